"""The fit of a model to a stored result: from the options and the stack's own model to the fit."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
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
from daskscreen.models.joint import fit_jointly
from daskscreen.options import commands, describe, each, flag, takes
from daskscreen.options.fitting import ModelOptions, ParameterOptions
from daskscreen.options.measurement import PlotOptions
from daskscreen.physics.halo_model import HaloModel, measured_field
from daskscreen.physics.radial import Profile
from daskscreen.physics.units import quantity_of
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import check_folder
from daskscreen.storage.results import fit_table, portable
from daskscreen.storage.stores import STAMP
from daskscreen.tasks.cluster import one_blas_thread

# What a fit repeats of the stack's attributes.
INHERITED = ("map", "catalog", "filters", "covariance", "split_by", "bins", "map_unit")
# The variables of a result that are the same for all its estimators.
SHARED = re.compile(
    "n_samples|n_used|density|velocity_rms|neighbour_spectrum|halo_|joint_|coverage"
)
# Objects per arcmin² above which a real catalog's neighbours add a tenth to the amplitude.
DENSE = 0.2
NOT_CMB = "τ is fitted as if the map were the CMB's temperature in µK, and it is not."
PARAMETERS = ("amplitude", "width", "slope", "two_halo")
# The other names by which the parameters are known.
SYNONYMS = {"fwhm": "width", "tau_fwhm": "width", "beta": "slope", "tau_peak": "amplitude"}
SLOPES, NARROWEST = (0.5, 10.0), 0.5
# ∫κ in arcmin² at amplitude 1, where κ is free and the model has none: 2e13 M☉ at z = 0.55.
TYPICAL_KAPPA = 0.088

Result = xr.Dataset | PathLike


@with_progress
@takes(*commands.FIT)
@one_blas_thread()
def fit(
    result: Result | Sequence[Result] | Mapping[str, Result],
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
    result : xarray.Dataset or path, or a list or dict of these
        What `stack` returned or wrote, or a selection of its estimators or bins. Several need
        `joint`, and a dict's keys name them.
    out : path, optional
        A folder in which to write fit.ecsv, fit.zarr and the plot.

    Returns
    -------
    xarray.Dataset
        By `estimator`: `amplitude`, any `width` or `slope`, `tau_integral` and `gas_mass`, each
        with an `_error`; `upper_limit_95`; `chi2`, `dof` and `pte`; and the `best_fit`. The bins
        of a split have the same as `split_*`. A `joint` fit has one value of each, its profiles by
        `part`, and from screening with kSZ the `velocity_bias`.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", beam=1.6, covariance="analytic")
    >>> best = ds.fit(result, free="amplitude,width").sel(estimator="ti")
    >>> bool(abs(best["width"] - 5) < 3 * best["width_error"])
    True
    """
    if out is not None:
        check_folder(out, names := [*figure_files(out, "fit"), "fit.ecsv", "fit.zarr"], overwrite)
    given, rms = ParameterOptions.pick(options), ModelOptions.pick(options).velocity_rms
    stored = _opened(result, rms)
    refuse_if(
        len(stored) > 1 and not given.joint, "Several results need --joint. Or fit each alone."
    )
    chosen = _choose(stored, given)
    check_velocity_rms(rms, any("ksz" in own["estimator"].values for own in chosen.values()))
    models, resolved = _fit_models(list(chosen.values()), options)
    results = [with_velocity_rms(own, rms) for own in chosen.values()]
    if given.joint:
        found, doubts = fit_jointly(list(zip(chosen, results, models, strict=True)))
    else:
        found, doubts = fit_result(results[0], models[0]), []
        if all(np.all(found.get(name, "absent") != "") for name in ("withheld", "split_withheld")):
            raise InputError(f"This result cannot be fitted. {found['withheld'].values[0]}")
    for doubt in doubts:
        warn(doubt)
    attrs = _inherited(results) | recorded(commands.FIT, options, **resolved)
    cautions = [_cautions(*pair, options) for pair in zip(results, models, strict=True)]
    if caution := " ".join(filter(None, dict.fromkeys(sum(cautions, doubts)))):
        attrs["caution"] = caution
    found = without_idle_filters(found.assign_attrs(portable(attrs) | STAMP))
    if out is not None:
        from daskscreen.plot.fit import draw_fit

        entries = {"fit.ecsv": fit_table(found), "fit": draw_fit([("", found)]), "fit.zarr": found}
        write_entries(out, names, overwrite, entries, PlotOptions.pick(options).plot_format)
    return found if given.joint or "estimator" in stored[""].dims else found.squeeze("estimator")


def _opened(source: Any, rms: float | None) -> dict[str, xr.Dataset]:
    """The results, by names that tell them apart. A lone one has none."""
    is_named = isinstance(source, Mapping) and not isinstance(source, xr.Dataset)
    sources = list(source.values()) if is_named else each(source)
    refuse_if(not sources, "There is nothing to fit. Give a result, or its path.")
    names = [Path(one).name if isinstance(one, str | os.PathLike) else "" for one in sources]
    if is_named or not all(names) or len(set(names)) < len(names):
        names = [*map(str, source)] if is_named else [f"result {n + 1}" for n in range(len(names))]
    results = [open_result(one) if isinstance(one, str | os.PathLike) else one for one in sources]
    for result in results:
        StoredSample(with_velocity_rms(result, rms)).require("tau_response")
    return dict(zip(names if len(results) > 1 else [""], results, strict=True))


def _inherited(results: list[xr.Dataset]) -> dict[str, Any]:
    """What a fit repeats of its results' attributes. Names that differ between them are joined."""
    attrs = {name: results[0].attrs.get(name) for name in INHERITED}
    for name in ("map", "catalog", "filters", "covariance") if len(results) > 1 else ():
        words = (str(own.attrs.get(name, "")) for own in results)
        attrs[name] = " and ".join(filter(None, dict.fromkeys(words)))
    return attrs | {"kind": "fit", "map_quantity": quantity_of(results[0].attrs)}


def _cautions(result: xr.Dataset, model: FitModel, options: Mapping[str, Any]) -> list[str]:
    biased = "lensing" in result.attrs.get("caution", "") and result["kappa_response"].any()
    cautions = [NO_LENSING] if biased and model.halo.options["kappa"] == 0 else []
    if model.halo.neighbours or options.get("neighbours") is None:
        cautions.append(_neighbours(result, model.halo))
    if quantity_of(result.attrs) != "temperature" and (result["estimator"] != "mean").any():
        cautions.append(NOT_CMB)
    return cautions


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


def _choose(stored: dict[str, xr.Dataset], given: ParameterOptions) -> dict[str, xr.Dataset]:
    """What is asked for of each result that has any of it."""
    known = {name: StoredSample(result).estimators for name, result in stored.items()}
    every = list(dict.fromkeys(name for own in known.values() for name in own))
    for name in given.estimator or ():
        refuse_if(name not in every, f"The result has no '{name}'. Choose {', '.join(every)}.")
    wanted = {key: [n for n in given.estimator or own if n in own] for key, own in known.items()}
    return {key: _selected(stored[key], names, given) for key, names in wanted.items() if names}


def _selected(result: xr.Dataset, estimators: list[str], given: ParameterOptions) -> xr.Dataset:
    """Some estimators and any bin that is asked for, always with an `estimator` dimension."""
    if "estimator" not in result.dims:
        kept = {name: own.variable for name, own in result.items() if SHARED.search(str(name))}
        result = result.expand_dims("estimator").assign(kept)
    result = result.sel(estimator=estimators)
    if given.bin is None:
        return result
    count = result.sizes.get("bin", 0)
    refuse_if(not count, "--bin needs a result with bins. Stack with --split-by, or leave it out.")
    refuse_if(given.bin >= count, f"--bin is {given.bin}. Give one from 0 to {count - 1}.")
    return result.isel(bin=given.bin)


def _fit_models(
    results: list[xr.Dataset], options: Mapping[str, Any]
) -> tuple[list[FitModel], dict[str, Any]]:
    """Each result's model, with the same parameters for all, and the options as resolved."""
    has_mean = ["mean" in own["estimator"].values for own in results]
    # A frequency is meant for those results that stack a temperature map's mean.
    meant = [
        m and quantity_of(own.attrs) == "temperature"
        for m, own in zip(has_mean, results, strict=True)
    ]
    each_own = ({**options, "frequency": None} if any(meant) and not m else options for m in meant)
    models, every = zip(*map(_fit_model, results, each_own), strict=True)
    resolved = every[meant.index(True) if any(meant) else 0]
    for name in ("model", "tau_peak", "tau_fwhm", "tau_profile", "neighbours", "two_halo", "halo"):
        if any(describe(own[name]) != describe(resolved[name]) for own in every):
            refuse_if(
                name != "halo",
                f"These results' own models differ in {flag(name)}, so one amplitude would not "
                "mean the same for all. Give the model, such as --halo 2e13,0.55.",
            )
            resolved["halo"] = resolved["redshift"] = None
    bounds = min(own.bounds[0] for own in models), max(own.bounds[1] for own in models)
    within = min(own.within for own in models)
    resolved |= {"within": within, "bounds": bounds if models[0].shape else None}
    stated = [own.attrs.get("velocity_rms") for own in results if "ksz" in own["estimator"].values]
    resolved["velocity_rms"] = options.get("velocity_rms") or (
        stated[0] if stated and all(stated) else None
    )
    return [replace(own, bounds=bounds, within=within) for own in models], resolved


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
    return model, {**halo.options, "free": ["amplitude", *sorted(free, reverse=True)]}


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
