"""A stack's result as an xarray Dataset."""

import math
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, warn
from daskscreen.objects.photometer import Status
from daskscreen.objects.samples import Sample
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.regions import Cells
from daskscreen.physics.statistics import Modes
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.covariance import Covariance, covariance_method
from daskscreen.stacking.image import stacked_images
from daskscreen.stacking.model import Halo

PROFILE = ("estimator", "radius")
SIGNIFICANCE = ("chi2", "pte", "snr", "n_modes", "hartlap")
FIT = ("amplitude", "amplitude_error", "fit_chi2", "fit_pte")
FILTERED_MODE_CUT, UNFILTERED_MODE_CUT = 3e-3, 1e-6

LENSING_CAUTION = (
    "schutt24 is biased by CMB lensing, by about 17% in the first ring for a CMASS halo; "
    "--filters lensing-safe repairs it."
)


def stack_result(stack: Stack, samples: list[Sample], halo: Halo | None) -> xr.Dataset:
    """The profiles of all the samples, the first of which is the whole catalog."""
    settings, counts = stack.settings, stack.passes[0].sums.counts
    cells = {sample: stack.cells(sample) for sample in samples}
    if (whole := cells[samples[0]]) is None:
        reasons = ", ".join(f"{n:,} {s.name}" for s, n in zip(Status, counts, strict=True) if n)
        raise InputError(
            f"No object can be used: {reasons}. Objects need observed, unmasked sky around them; "
            "see --edge-margin and --hole-margin."
        )
    expected = {} if halo is None else halo.expected(stack.passes[0].legs, settings.apertures)
    method, nothing = covariance_method(stack), Covariance(None, reason="There are no objects.")
    summaries = {
        sample: _summary(settings, sample, own, method(sample, own) if own else nothing, expected)
        for sample, own in cells.items()
    }
    result = _assembled(settings, summaries, counts, stack.sky.attrs.get("unit", "uK"))
    if settings.image:
        result = result.merge(stacked_images(stack, samples[0], whole.sums.sum(axis=0)))
    return result


def _summary(
    settings: StackSettings, sample: Sample, cells: Cells | None, errors: Covariance, model: dict
) -> xr.Dataset:
    """One profile for each channel, with its errors, its significance and any fit."""
    channels, size = settings.ratio.reported, len(settings.apertures.radii)
    empty = np.zeros((2, len(settings.channels), size + SCALARS))
    sums = empty if cells is None else cells.sums.sum(axis=0)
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
            "n_used": 0 if cells is None else cells.counts.sum(),
            "n_samples": float(errors.n_samples),
        }
    )
    if errors.profiles is not None:
        result["sim_profiles"] = ("realisation", *PROFILE), errors.profiles
        result["sim_mean"] = PROFILE, errors.profiles.mean(axis=0)
    if model:
        if sample.role == "null":
            # A null test's positions hold no halo, so it has no lensing to subtract.
            model = {name: row * (name == "model") for name, row in model.items()}
        with np.errstate(invalid="ignore"):
            response = settings.ratio.response(sums)[:, None]
        result = result.assign({name: (PROFILE, response * row) for name, row in model.items()})
    rows = [
        _statistics(settings, channel, result.isel(estimator=i), errors)
        for i, channel in enumerate(channels)
    ]
    return result.assign({key: ("estimator", [row[key] for row in rows]) for key in rows[0]})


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
    values = [chi2, pte, math.sqrt(max(chi2 - len(modes), 0)), len(modes), modes.hartlap]
    if "model" in row:
        bias = row["lensing_bias_small"].values + row["lensing_bias_large"].values
        values += modes.fit(profile - bias, row["model"].values)
    return dict(zip(keys, map(float, values), strict=True)) | {"withheld": ""}
