"""A stack's result as an xarray Dataset."""

import math
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, warn
from daskscreen.objects.photometer import Status
from daskscreen.objects.samples import Sample
from daskscreen.objects.selection import count_pixel
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.history import pixel_window
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.statistics import Modes, in_sigmas
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.checks import report
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.checks import StackChecks, check_neighbours
from daskscreen.stacking.covariance import Covariance, covariance_method
from daskscreen.stacking.image import stacked_images
from daskscreen.stacking.model import Halo, stack_model
from daskscreen.stacking.neighbours import neighbour_spectra

PROFILE = ("estimator", "radius")
SIGNIFICANCE = ("chi2", "pte", "significance", "snr", "n_modes", "hartlap")
FIT = ("amplitude", "amplitude_error", "fit_chi2", "fit_pte", "neighbour_boost")
FILTERED_MODE_CUT, UNFILTERED_MODE_CUT = 3e-3, 1e-6

LENSING_CAUTION = (
    "schutt24 is biased by CMB lensing, by about 17% in the first ring for a CMASS halo; "
    "--filters lensing-safe repairs it."
)


def stack_result(stack: Stack, samples: list[Sample], halo: Halo | None) -> xr.Dataset:
    """The profiles of all the samples, the first of which is the whole catalog."""
    settings, counts = stack.settings, stack.passes[0].sums.counts
    nodes = {sample: stack.nodes(sample) for sample in samples}
    if (whole := nodes[samples[0]]) is None:
        reasons = ", ".join(f"{n:,} {s.name}" for s, n in zip(Status, counts, strict=True) if n)
        raise InputError(
            f"No object can be used: {reasons}. Objects need observed, unmasked sky around them; "
            "see --edge-margin and --hole-margin."
        )
    method, nothing = covariance_method(stack), Covariance(None, reason="There are no objects.")
    models = {} if halo is None else _models(stack, samples, halo, whole)
    summaries = {
        sample: _summary(
            settings, sample, own, method(sample, own) if own else nothing, models.get(sample)
        )
        for sample, own in nodes.items()
    }
    result = _assembled(settings, summaries, counts, stack.sky.attrs.get("unit", "uK"))
    checks = list(StackChecks(stack, whole, summaries[samples[0]]))
    if halo is not None:
        checks.append(check_neighbours(result["neighbour_boost"].max().item(), halo.neighbours))
    result = result.merge(report(checks)).merge(stack.passes[0].legs.sources or xr.Dataset())
    if settings.image:
        result = result.merge(stacked_images(stack, samples[0], whole.total))
    return result


def _models(
    stack: Stack, samples: list[Sample], halo: Halo, whole: Nodes
) -> dict[Sample, dict[str, Array]]:
    """Each sample's model, its lensing bias, and its profile without and with its neighbours."""
    settings, lmax = stack.settings, len(halo.tau) - 1
    model = stack_model(settings, stack.maps[0], whole)
    if side := count_pixel(stack.catalog):
        halo = halo.times(pixel_window(lmax, side))
    alone = halo.expected(model, settings)
    # A null test's positions hold no halo, so it has no lensing to subtract, and no neighbours.
    nothing = {name: row * (name == "model") for name, row in alone.items()}
    models = dict.fromkeys(
        samples, nothing | {"alone": alone["model"], "clustered": alone["model"]}
    )
    real = [sample for sample in samples if sample.role != "null"]
    for sample, boost in neighbour_spectra(stack, real, lmax).items():
        clustered = halo.times(boost).expected(model, settings)
        both = {"alone": alone["model"], "clustered": clustered["model"]}
        models[sample] = (clustered if halo.neighbours else alone) | both
    return models


def _summary(
    settings: StackSettings, sample: Sample, nodes: Nodes | None, errors: Covariance, model: Any
) -> xr.Dataset:
    """One profile for each channel, with its errors, its significance and any fit."""
    channels, size = settings.ratio.reported, len(settings.apertures.radii)
    empty = np.zeros((2, len(settings.channels), size + SCALARS))
    sums = empty if nodes is None else nodes.total
    numerator, denominator = settings.ratio.fraction(sums)
    profile, covariance = settings.ratio.profile(sums), errors.matrix
    if covariance is None:
        warn(("" if sample.role == "data" else "In a bin or a null test: ") + errors.reason)
        covariance = np.full((len(channels), size, size), np.nan)
    elif not np.isfinite(profile).all():
        warn("A profile has nothing to divide by: all velocities are equal, or T_L has one sign.")
    result = xr.Dataset(
        {
            "profile": (PROFILE, profile),
            "error": (PROFILE, np.sqrt(np.einsum("eii->ei", covariance))),
            "covariance": ((*PROFILE, "radius_2"), covariance),
            "numerator": (PROFILE, numerator),
            "denominator": ("estimator", denominator[:, 0]),
            "n_used": 0 if nodes is None else nodes.count,
            "n_samples": float(errors.n_samples),
        }
    )
    if errors.profiles is not None:
        result["sim_profiles"] = ("realisation", *PROFILE), errors.profiles
        result["sim_mean"] = PROFILE, errors.profiles.mean(axis=0)
    if model:
        with np.errstate(invalid="ignore"):
            response = settings.ratio.response(sums)[:, None]
        result = result.assign({name: (PROFILE, response * row) for name, row in model.items()})
    rows = [
        _statistics(settings, channel, result.isel(estimator=i), errors)
        for i, channel in enumerate(channels)
    ]
    result = result.assign({key: ("estimator", [row[key] for row in rows]) for key in rows[0]})
    return result.drop_vars(["alone", "clustered"], errors="ignore")


def _only_with_velocities(settings: StackSettings, null: xr.Dataset) -> xr.Dataset:
    """Shuffled velocities leave the other estimators' signal in place, and so test nothing."""
    moving = [channel.estimator.tracer == "velocity" for channel in settings.ratio.reported]
    numbers = [key for key in null if "estimator" in null[key].dims and key != "withheld"]
    return null.assign(null[numbers].where(xr.DataArray(moving, dims="estimator")))


def _assembled(
    settings: StackSettings, summaries: dict[Sample, xr.Dataset], counts: Array, unit: str
) -> xr.Dataset:
    """The whole catalog's summary, with the bins' as `split_*` and the null tests' as `null_*`."""
    result, channels = next(iter(summaries.values())), settings.ratio.reported
    for prefix, role in (("split", "bin"), ("null", "null")):
        if parts := [
            _only_with_velocities(settings, summary) if sample.name == "shuffled" else summary
            for sample, summary in summaries.items()
            if sample.role == role
        ]:
            joined = xr.concat(parts, role, data_vars="all")
            result = result.merge(joined.rename({name: f"{prefix}_{name}" for name in joined}))
    if nulls := [sample.name for sample in summaries if sample.role == "null"]:
        result = result.assign_coords(null=nulls)

    area = f"{unit} arcmin2".strip() if settings.apertures.kind == "cap" else unit
    radii, arcmin = np.array(settings.apertures.radii), {"units": "arcmin"}
    result = result.assign(
        n_input=counts.sum(),
        n_dropped=("reason", counts[1:]),
        unit=("estimator", ["" if channel.estimator.filtered else area for channel in channels]),
    )
    return result.assign_coords(
        estimator=[channel.name for channel in channels],
        reason=[status.name for status in Status][1:],
        radius=("radius", radii, arcmin),
        radius_2=("radius_2", radii, arcmin),
    )


def _statistics(
    settings: StackSettings, channel: Channel, row: xr.Dataset, errors: Covariance
) -> dict[str, Any]:
    """χ² against zero and the fit, or the reason why they are `withheld`."""
    keys = SIGNIFICANCE + (FIT if "model" in row else ())
    found: dict[str, Any] = dict.fromkeys(keys, math.nan)
    if "model" in row:  # With no modes to weigh the rings by, the first stands for all.
        found["neighbour_boost"] = (row["clustered"][0] / row["alone"][0]).item()
    profile, covariance = row["profile"].values, row["covariance"].values
    if not (np.isfinite(covariance).all() and np.isfinite(profile).all() and row["error"].all()):
        return found | {"withheld": errors.reason or "The errors are zero or undefined."}
    default = FILTERED_MODE_CUT if channel.estimator.filtered else UNFILTERED_MODE_CUT
    modes = Modes.of(covariance, errors.n_samples, settings.mode_cut or default)
    if errors.n_samples < modes.samples_needed:
        kind = {"jackknife": "regions", "simulations": "realisations"}.get(settings.covariance)
        return found | {
            "withheld": f"Too few {kind or 'objects'} ({errors.n_samples:.0f}) for χ² and SNR: "
            f"{len(modes)} modes need at least {modes.samples_needed}."
        }
    chi2, pte = modes.test(profile)
    values = [chi2, pte, in_sigmas(pte, chi2), math.sqrt(max(chi2 - len(modes), 0))]
    values += [len(modes), modes.hartlap]
    if "model" in row:
        bias = row["lensing_bias_small"].values + row["lensing_bias_large"].values
        values += modes.fit(profile - bias, row["model"].values)
        values.append(modes.fit(row["clustered"].values, row["alone"].values)[0])
    return dict(zip(keys, map(float, values), strict=True)) | {"withheld": ""}
