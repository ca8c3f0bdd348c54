"""The fit of a model to a stored result: from the options and the stack's own model to the fit."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.profiles import halo_model
from daskscreen.api.record import recorded
from daskscreen.api.reports import figure_files, open_result, write_entries
from daskscreen.checks.neighbours import check_neighbours
from daskscreen.display.notebook import with_progress
from daskscreen.display.parts import NO_LENSING, without_idle_filters
from daskscreen.errors import InputError, refuse_if, warn
from daskscreen.models.fits import (
    FitModel,
    StoredSample,
    check_velocity_rms,
    fit_result,
    with_velocity_rms,
)
from daskscreen.options import commands, takes
from daskscreen.options.fitting import ModelOptions, ParameterOptions
from daskscreen.options.measurement import PlotOptions
from daskscreen.physics.halo_model import HaloModel, measured_field
from daskscreen.physics.radial import Profile
from daskscreen.physics.units import quantity_of
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import check_folder
from daskscreen.storage.results import fit_table, portable
from daskscreen.storage.stores import STAMP

# What a fit repeats of the stack's attributes.
INHERITED = ("map", "catalog", "filters", "covariance", "split_by", "bins", "map_unit")
# Objects per arcmin² above which a real catalog's neighbours add a tenth to the amplitude.
DENSE = 0.2
NOT_CMB = "τ is fitted as if the map were the CMB's temperature in µK, and it is not."
PARAMETERS = ("amplitude", "width", "slope", "two_halo")
# The other names by which the parameters are known.
SYNONYMS = {"fwhm": "width", "tau_fwhm": "width", "beta": "slope", "tau_peak": "amplitude"}
SLOPES, NARROWEST = (0.5, 10.0), 0.5
# ∫κ in arcmin² at amplitude 1, where κ is free and the model has none: 2e13 M☉ at z = 0.55.
TYPICAL_KAPPA = 0.088


@with_progress
@takes(*commands.FIT)
def fit(
    result: xr.Dataset | PathLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Fit a model to a stack's result: its amplitude, and perhaps its width or its slope.

    The model is amplitude × τ through the run's own response, plus the lensing bias. It needs
    neither the map nor the catalog.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `stack` returned or wrote, or a selection of its estimators or of one bin.
    out : path, optional
        A folder in which to write fit.ecsv, fit.zarr and the plot.

    Returns
    -------
    xarray.Dataset
        By `estimator`: `amplitude`, any `width` or `slope`, `tau_integral` and `gas_mass`, each
        with an `_error`; `upper_limit_95`; `chi2`, `dof` and `pte`; and the `best_fit`. The bins
        of a split have the same as `split_*`.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", beam=1.6, covariance="analytic")
    >>> best = ds.fit(result, free="amplitude,width").sel(estimator="ti")
    >>> bool(abs(best["width"] - 5) < 3 * best["width_error"])
    True
    """
    if out is not None:
        check_folder(out, names := [*figure_files(out, "fit"), "fit.ecsv", "fit.zarr"], overwrite)
    stored: Any = open_result(result) if isinstance(result, str | os.PathLike) else result
    rms = ModelOptions.pick(options).velocity_rms
    StoredSample(with_velocity_rms(stored, rms)).require("tau_response")
    chosen = _selected(stored, ParameterOptions.pick(options))
    check_velocity_rms(rms, "ksz" in chosen["estimator"].values)
    model, resolved = _fit_model(chosen, options)
    chosen = with_velocity_rms(chosen, rms)
    resolved["velocity_rms"] = rms or stored.attrs.get("velocity_rms") or None
    found = fit_result(chosen, model)
    if all(np.all(found.get(name, "absent") != "") for name in ("withheld", "split_withheld")):
        raise InputError(f"This result cannot be fitted. {found['withheld'].values[0]}")
    attrs = {name: stored.attrs.get(name) for name in INHERITED} | {"kind": "fit"}
    attrs["map_quantity"] = quantity_of(stored.attrs)
    attrs |= recorded(commands.FIT, options, **resolved)
    biased = "caution" in stored.attrs and chosen["kappa_response"].any()
    cautions = [NO_LENSING] if biased and model.halo.options["kappa"] == 0 else []
    if model.halo.neighbours or options.get("neighbours") is None:
        cautions.append(_neighbours(stored, model.halo))
    if attrs["map_quantity"] != "temperature" and (chosen["estimator"] != "mean").any():
        cautions.append(NOT_CMB)
    if caution := " ".join(filter(None, cautions)):
        attrs["caution"] = caution
    found = without_idle_filters(found.assign_attrs(portable(attrs) | STAMP))
    if out is not None:
        from daskscreen.plot.fit import draw_fit

        entries = {"fit.ecsv": fit_table(found), "fit": draw_fit([("", found)]), "fit.zarr": found}
        write_entries(out, names, overwrite, entries, PlotOptions.pick(options).plot_format)
    return found if "estimator" in stored.dims else found.squeeze("estimator")


def _neighbours(result: xr.Dataset, model: HaloModel) -> str:
    """Warn if the model does not suit the catalog's clustering. If it may not, give a caution."""
    if model.neighbours or "neighbour_boost" in result:
        if not (check := check_neighbours(result, StoredSample(result).own(model))).passed:
            warn(check.message)
    elif not model.two_halo and (density := float(result.get("object_density", 0))) > DENSE:
        return (
            f"With {density:.2g} objects per arcmin², the gas around their own halos may be much "
            "of the amplitude. Give --hod or --two-halo. Stack with --neighbours only if every "
            "object has a like halo of its own."
        )
    return ""


def _selected(result: xr.Dataset, given: ParameterOptions) -> xr.Dataset:
    """The estimators and the bin that are asked for, always with an `estimator` dimension."""
    if "estimator" not in result.dims:
        shared = ("n_samples", "split_n_samples", "neighbour_spectrum", "split_neighbour_spectrum")
        shared += ("velocity_rms", "split_velocity_rms")
        shared += tuple(name for name in map(str, result) if "halo_" in name)
        kept = {name: result[name].variable for name in shared if name in result}
        result = result.expand_dims("estimator").assign(kept)
    known = result["estimator"].values.tolist()
    for name in given.estimator or ():
        refuse_if(name not in known, f"The result has no '{name}'. Choose {', '.join(known)}.")
    result = result.sel(estimator=list(given.estimator or known))
    if given.bin is None:
        return result
    count = result.sizes.get("bin", 0)
    refuse_if(not count, "--bin needs a result with bins. Stack with --split-by, or leave it out.")
    refuse_if(given.bin >= count, f"--bin is {given.bin}. Give one from 0 to {count - 1}.")
    return result.isel(bin=given.bin)


def _fit_model(result: xr.Dataset, options: Mapping[str, Any]) -> tuple[FitModel, dict[str, Any]]:
    """The model, and the options as they were resolved."""
    given = ParameterOptions.pick(options)
    kappa_error = given.kappa_error or (math.inf if given.marginalise_kappa else 0)
    halo = halo_model(options, result, kappa=TYPICAL_KAPPA if math.isinf(kappa_error) else 0)
    refuse_if(
        given.kappa_error and halo.options["kappa"] == 0,
        "--kappa-error is a share of the model's κ, and it has none. Give --kappa or --halo.",
    )
    free, outer = _free(given, halo.options["model"]), float(result["radius"].max())
    shape = "".join(free - {"two_halo"})
    bounds = SLOPES if shape == "slope" else _widths(result, halo, outer) if shape else (1.0, 1.0)
    if given.bounds is not None:
        refuse_if(not shape, "--bounds acts only with --free width or --free slope.")
        bounds = float(given.bounds[0]), float(given.bounds[1])
        most = 300 if shape == "width" else 30
        refuse_if(not bounds[0] < bounds[1] <= most, f"Give rising --bounds, up to {most}.")
    frees_two_halo = "two_halo" in free
    refuse_if(frees_two_halo and not halo.two_halo, "--free two_halo needs --two-halo or --hod.")
    model = FitModel(halo, shape, bounds, kappa_error, given.within or outer, frees_two_halo)
    resolved = {"free": ["amplitude", *sorted(free, reverse=True)], "within": model.within}
    return model, {**halo.options, **resolved, "bounds": bounds if shape else None}


def _free(given: ParameterOptions, model: str) -> set[str]:
    """The parameters that are free beside the amplitude."""
    spelt = (name.replace("-", "_") for name in given.free)
    names = {SYNONYMS.get(name, name) for name in spelt} - {"amplitude"}
    for name in sorted(names - set(PARAMETERS)):
        remedy = "Use --marginalise-kappa" if name == "kappa" else f"Choose {', '.join(PARAMETERS)}"
        raise InputError(f"--free: '{name}' is unknown. {remedy}.")
    refuse_if(
        {"width", "slope"} <= names,
        "--free: a stack cannot tell the width from the slope. Choose one, or sample "
        "log_likelihood with priors of your own.",
    )
    refuse_if(
        "slope" in names and model != "gnfw",
        "--free slope is the β of --model gnfw, which needs --halo. Other models have a width.",
    )
    return names


def _widths(result: xr.Dataset, halo: HaloModel, outer: float) -> tuple[float, float]:
    """The range of widths to try, in arcmin."""
    if (tau := halo.tau) is not None:
        refuse_if(
            abs(tau.within(math.inf)) < 0.01 * Profile(tau.radii, abs(tau.values)).within(math.inf),
            "The table's integral is about 0, so it has no width to fit. Leave out --free width.",
        )
    sample = StoredSample(result)
    own = sample.own(halo).own(measured_field(sample.estimators[0])).width
    return min(NARROWEST, own / 2), max(2 * outer, 2 * own)
