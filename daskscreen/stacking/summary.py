"""One sample's profiles, with their errors, their significance and any fit."""

import math
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import warn
from daskscreen.objects.selection import Sample
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.statistics import in_sigmas
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.stacking.covariance import Errors, modes_of

PROFILE = ("estimator", "radius")
SIGNIFICANCE = ("chi2", "pte", "significance", "snr", "n_modes", "hartlap")
FIT = ("amplitude", "amplitude_error", "fit_chi2", "fit_pte", "neighbour_boost")
# What each method can have too few of for a χ², and the remedy.
SHORTAGES = {
    "jackknife": ("regions", "Give fewer --radii, or --covariance analytic."),
    "bootstrap": ("objects", "Give fewer --radii, or --covariance analytic."),
    "simulations": ("realisations", "Raise --n-sims."),
}
# What is kept of each compared map.
COMPARED = ("profile", "error", "covariance", "model", "amplitude", "amplitude_error")


def summary(
    settings: StackSettings,
    sample: Sample,
    nodes: Nodes | None,
    errors: Errors,
    model: dict[str, Array],
) -> xr.Dataset:
    """The first map's profiles, and the others' as `compare_*`.

    `model` holds what is expected of each channel, over (channel, radius, …).
    """
    ratio, size = settings.joint_ratio, len(settings.apertures.radii)
    channels = ratio.reported
    sums = np.zeros((2, len(settings.channels), size + SCALARS)) if nodes is None else nodes.total
    numerator, denominator = ratio.fraction(sums)
    profile, covariance = ratio.profile(sums), np.full((len(channels), size, size), np.nan)
    if errors.matrix is None:
        warn(("" if sample.role == "data" else "In a bin or a null test: ") + errors.reason)
    else:
        covariance = np.einsum("cicj->cij", errors.matrix)
        if not np.isfinite(profile).all():
            warn(
                "A profile has nothing to divide by: all velocities are equal, or T_L has one sign."
            )
    values: dict[str, Any] = {
        "profile": (PROFILE, profile),
        "error": (PROFILE, np.sqrt(np.einsum("eii->ei", covariance))),
        "covariance": ((*PROFILE, "radius_2"), covariance),
        "numerator": (PROFILE, numerator),
        "denominator": ("estimator", denominator[:, 0]),
        "n_used": 0 if nodes is None else nodes.count,
        "n_samples": float(errors.n_samples),
        "small_sample": errors.small_sample,
    }
    if errors.profiles is not None:
        values["sim_profiles"] = ("realisation", *PROFILE), errors.profiles
        values["sim_mean"] = PROFILE, errors.profiles.mean(axis=0)
    model = {
        name: (ratio.response(sums) * row.T).T.astype(row.dtype) for name, row in model.items()
    }
    rows = [
        _statistics(
            settings,
            channel,
            profile[n],
            covariance[n],
            errors,
            {k: v[n] for k, v in model.items()},
        )
        for n, channel in enumerate(channels)
    ]
    values |= {key: ("estimator", [row[key] for row in rows]) for key in rows[0]}
    values["whitening"] = ("estimator", "mode", "radius"), values["whitening"][1]
    for name in [name for name in model if name not in ("alone", "clustered")]:
        values[name] = (*PROFILE, "ell")[: model[name].ndim], model[name]
    return _by_map(xr.Dataset(values), channels)


def _by_map(result: xr.Dataset, channels: list[Channel]) -> xr.Dataset:
    numbers = np.array([channel.map for channel in channels])
    if not numbers.any():
        return result
    first, *others = (result.isel(estimator=numbers == n) for n in np.unique(numbers))
    kept = [name for name in COMPARED if name in result]
    compared = xr.concat([other[kept] for other in others], "compare")
    return first.merge(compared.rename({name: f"compare_{name}" for name in kept}))


def _statistics(
    settings: StackSettings,
    channel: Channel,
    profile: Array,
    covariance: Array,
    errors: Errors,
    model: dict[str, Array],
) -> dict[str, Any]:
    """χ² against zero and the fit, or the reason why they are `withheld`."""
    keys = SIGNIFICANCE + (FIT if "model" in model else ())
    found: dict[str, Any] = dict.fromkeys(keys, math.nan) | {"whitening": covariance * np.nan}
    if "model" in model:  # With no modes to weigh the rings by, the first stands for all.
        found["neighbour_boost"] = model["clustered"][0] / model["alone"][0]
    if not (
        np.isfinite(covariance).all() and np.isfinite(profile).all() and np.diag(covariance).all()
    ):
        return found | {"withheld": errors.reason or "The errors are zero or undefined."}
    modes = modes_of(settings, channel, covariance, errors.n_samples)
    if errors.n_samples < modes.samples_needed:
        kind, remedy = SHORTAGES[settings.covariance]
        return found | {
            "withheld": f"Too few {kind} ({errors.n_samples:.0f}) for χ² and SNR: "
            f"{len(modes)} modes need at least {modes.samples_needed}. {remedy}"
        }
    chi2, pte = modes.test(profile)
    values = [chi2, pte, in_sigmas(pte, chi2), math.sqrt(max(chi2 - len(modes), 0))]
    values += [len(modes), modes.hartlap]
    if "model" in model:
        bias = model["lensing_bias_small"] + model["lensing_bias_large"]
        values += modes.fit(profile - bias, model["model"])
        values.append(modes.fit(model["clustered"], model["alone"])[0])
    whitening = np.pad(modes.whiten, [(0, len(profile) - len(modes)), (0, 0)])
    return dict(zip(keys, map(float, values), strict=True)) | {
        "whitening": whitening,
        "withheld": "",
    }
