"""A stack's result as an xarray Dataset."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import warn
from daskscreen.physics.estimators import ESTIMATORS, SCALARS, with_needs
from daskscreen.physics.regions import Cells
from daskscreen.physics.statistics import Modes
from daskscreen.physics.units import Array
from daskscreen.pipeline.covariance import Errors
from daskscreen.pipeline.photometer import Status
from daskscreen.pipeline.run import Plan, Samples

PROFILE = ("estimator", "radius")
SIGNIFICANCE = ("chi2", "pte", "snr", "n_modes", "hartlap")
FIT = ("amplitude", "amplitude_error", "fit_chi2", "fit_pte")
FILTERED_MODE_CUT, UNFILTERED_MODE_CUT = 3e-3, 1e-6

LENSING_CAUTION = (
    "schutt24 is biased by CMB lensing, by about 17% in the first ring for a CMASS halo; "
    "--filters lensing-safe repairs it."
)


def summarise(
    plan: Plan, samples: Samples, cells: Cells | None, errors: Errors, expected: Mapping[str, Array]
) -> xr.Dataset:
    """One profile for each estimator, with its errors, its significance and any fit."""
    names, size = plan.method.estimators, len(plan.method.radii)
    empty = np.zeros((2, len(with_needs(names)), size + SCALARS))
    sums = empty if cells is None else cells.sums.sum(axis=0)
    numerator, denominator = plan.reduction.fraction(sums)
    profile, covariance = plan.reduction.profile(sums), errors.covariance
    if covariance is None:
        warn(("" if samples == plan.profiles[0] else "In a bin or a null test: ") + errors.reason)
        covariance = np.full((len(names), size, size), np.nan)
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
            "n_samples": float(errors.samples),
        }
    )
    if errors.profiles is not None:
        result["sim_profiles"] = ("realisation", *PROFILE), errors.profiles
        result["sim_mean"] = PROFILE, errors.profiles.mean(axis=0)
    if expected:
        if samples[0] >= plan.bin_count:
            # A null test's positions hold no halo, so it has no lensing to subtract.
            expected = {name: row * (name == "model") for name, row in expected.items()}
        with np.errstate(invalid="ignore"):
            response = plan.reduction.response(sums)[:, None]
        result = result.assign({name: (PROFILE, response * row) for name, row in expected.items()})
    rows = [
        _statistics(plan, name, result.isel(estimator=i), errors) for i, name in enumerate(names)
    ]
    return result.assign({key: ("estimator", [row[key] for row in rows]) for key in rows[0]})


def _only_with_velocities(plan: Plan, null: xr.Dataset) -> xr.Dataset:
    """Shuffled velocities leave the other estimators' signal in place, and so test nothing."""
    moving = [ESTIMATORS[name].tracer == "velocity" for name in plan.method.estimators]
    numbers = [key for key in null if "estimator" in null[key].dims and key != "withheld"]
    return null.assign(null[numbers].where(xr.DataArray(moving, dims="estimator")))


def assemble(plan: Plan, summaries: list[xr.Dataset], counts: Array, unit: str) -> xr.Dataset:
    """The whole catalog's summary, with the bins' as `split_*` and the null tests' as `null_*`."""
    method, result = plan.method, summaries[0]
    bins = plan.selection.bins
    split, nulls = summaries[1 : len(bins)], summaries[max(len(bins), 1) :]
    nulls = [
        _only_with_velocities(plan, null) if name == "shuffled" else null
        for name, null in zip(plan.stack.null, nulls, strict=True)
    ]
    for prefix, dim, parts in (("split", "bin", split), ("null", "null", nulls)):
        if parts:
            joined = xr.concat(parts, dim, data_vars="all")
            result = result.merge(joined.rename({name: f"{prefix}_{name}" for name in joined}))
    if split:
        result = result.assign_coords(
            bin_low=("bin", list(bins[:-1])), bin_high=("bin", list(bins[1:]))
        )
    if nulls:
        result = result.assign_coords(null=list(plan.stack.null))

    area = f"{unit} arcmin2".strip() if method.aperture == "cap" else unit
    radii, arcmin = np.array(method.radii), {"units": "arcmin"}
    result = result.assign(
        n_input=counts.sum(),
        n_dropped=("reason", counts[1:]),
        unit=(
            "estimator",
            ["" if ESTIMATORS[name].filtered else area for name in method.estimators],
        ),
    )
    return result.assign_coords(
        estimator=list(method.estimators),
        reason=[status.name for status in Status][1:],
        radius=("radius", radii, arcmin),
        radius_2=("radius_2", radii, arcmin),
    )


def _statistics(plan: Plan, name: str, row: xr.Dataset, errors: Errors) -> dict[str, Any]:
    """χ² against zero and the fit, or the reason why they are `withheld`."""
    keys = SIGNIFICANCE + (FIT if "model" in row else ())
    found: dict[str, Any] = dict.fromkeys(keys, math.nan)
    profile, covariance = row["profile"].values, row["covariance"].values
    if not (np.isfinite(covariance).all() and np.isfinite(profile).all() and row["error"].all()):
        return found | {"withheld": errors.reason or "The errors are zero or undefined."}
    default = FILTERED_MODE_CUT if ESTIMATORS[name].filtered else UNFILTERED_MODE_CUT
    modes = Modes.of(covariance, errors.samples, plan.errors.mode_cut or default)
    if errors.samples < modes.samples_needed:
        kind = {"jackknife": "regions", "simulations": "realisations"}.get(plan.errors.covariance)
        return found | {
            "withheld": f"Too few {kind or 'objects'} ({errors.samples:.0f}) for χ² and SNR: "
            f"{len(modes)} modes need at least {modes.samples_needed}."
        }
    chi2, pte = modes.test(profile)
    values = [chi2, pte, math.sqrt(max(chi2 - len(modes), 0)), len(modes), modes.hartlap]
    if "model" in row:
        bias = row["lensing_bias_small"].values + row["lensing_bias_large"].values
        values += modes.fit(profile - bias, row["model"].values)
    return dict(zip(keys, map(float, values), strict=True)) | {"withheld": ""}
