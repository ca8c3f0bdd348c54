"""The fit of a model to a stored result: from the options and the stack's own model to the fit."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api import profiles
from daskscreen.api.profiles import KAPPA, REDSHIFTS, TAU, physical_halo, read_profile
from daskscreen.api.record import recorded
from daskscreen.api.reports import figure_files, open_result, write_entries
from daskscreen.checks.stacks import check_neighbours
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
from daskscreen.options import commands, flag, takes
from daskscreen.options.fitting import ModelOptions, ParameterOptions
from daskscreen.options.measurement import FitOptions, PlotOptions
from daskscreen.physics.halos import KAPPA_SIGMA
from daskscreen.physics.radial import Profile, check_radii
from daskscreen.physics.units import FWHM_PER_SIGMA, quantity_of
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import check_folder
from daskscreen.storage.results import fit_table, portable
from daskscreen.storage.stores import STAMP

# What a fit repeats of the stack's attributes.
INHERITED = ("map", "catalog", "filters", "covariance", "split_by", "bins", "map_unit")
# Objects per arcmin² above which a real catalog's neighbours add a tenth to the amplitude.
DENSE = 0.2
NOT_CMB = "τ is fitted as if the map were the CMB's temperature in µK, and it is not."
# The other names by which the parameters are known.
SYNONYMS = {"fwhm": "width", "tau_fwhm": "width", "beta": "slope", "tau_peak": "amplitude"}
# The model that each option describes.
MODELS = {"halo": "gnfw", "tau_peak": "gaussian", "tau_fwhm": "gaussian", "tau_profile": "table"}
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
    cautions = [NO_LENSING] if biased and not model.kappa.values.any() else []
    if not model.neighbours and options.get("neighbours") is None:
        cautions.append(_neighbours(stored))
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


def _neighbours(result: xr.Dataset) -> str:
    """Warn if the catalog's clustering is known to matter. If it only may, give a caution."""
    if "neighbour_boost" in result:
        if not (check := check_neighbours(result["neighbour_boost"].max().item(), False)).passed:
            warn(check.message)
    elif (density := float(result.get("object_density", 0))) > DENSE:
        return (
            f"With {density:.2g} objects per arcmin², their neighbours' halos may be much of the "
            "amplitude: 1.4 times one halo's for unWISE, and 6 for LSST. Stack with --neighbours."
        )
    return ""


def _selected(result: xr.Dataset, given: ParameterOptions) -> xr.Dataset:
    """The estimators and the bin that are asked for, always with an `estimator` dimension."""
    if "estimator" not in result.dims:
        shared = ("n_samples", "split_n_samples", "neighbour_spectrum", "split_neighbour_spectrum")
        shared += ("velocity_rms", "split_velocity_rms")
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
    given, chosen = ParameterOptions.pick(options), _chosen(result, ModelOptions.pick(options))
    halo = None if chosen["halo"] is None else physical_halo(chosen["halo"])
    shape, outer = _free_shape(given, chosen["model"]), float(result["radius"].max())
    tau: Callable[[float], Profile]
    if halo is not None and shape == "slope":
        tau, bounds = halo.tau, SLOPES
    else:
        tau, bounds = _by_width(chosen, shape, outer)
    if given.bounds is not None:
        refuse_if(not shape, "--bounds acts only with --free width or --free slope.")
        bounds = float(given.bounds[0]), float(given.bounds[1])
        most = 300 if shape == "width" else 30
        refuse_if(not bounds[0] < bounds[1] <= most, f"Give rising --bounds, up to {most}.")

    refuse_if(
        given.redshift and options.get("halo") is not None,
        "--halo and --redshift both set the redshift. Give one of them.",
    )
    refuse_if((given.redshift or 0) > REDSHIFTS[1], f"--redshift is over {REDSHIFTS[1]}. Check it.")
    redshift, within = given.redshift or (halo.redshift if halo else None), given.within or outer
    kappa_error = given.kappa_error or (math.inf if given.marginalise_kappa else 0)
    kappa = _kappa(chosen, kappa_error)
    model = FitModel(tau, shape, bounds, kappa, kappa_error, chosen["neighbours"], within, redshift)
    resolved = {"free": ["amplitude", shape] if shape else ["amplitude"], "redshift": redshift}
    return model, chosen | resolved | {"bounds": bounds if shape else None, "within": within}


def _chosen(result: xr.Dataset, given: ModelOptions) -> dict[str, Any]:
    """The model's options. What they leave unsaid of τ or of κ is as in the stack's own model."""
    own, inherited = _own(given), _stacks_model(result)
    if {"halo", *KAPPA} & set(own):
        inherited = {name: value for name, value in inherited.items() if name not in KAPPA}
    chosen = dict.fromkeys(("halo", *TAU, *KAPPA)) | inherited | own
    if chosen["model"] != "table":
        chosen["tau_profile"] = None
    for name in ("tau_profile", "kappa_profile"):
        if name not in own and chosen[name] is not None:
            _check_stacks_table(result, name, chosen[name])
    _check_model(result, chosen, own)
    for name in ("tau_peak", "tau_fwhm"):
        value = chosen[name] or getattr(FitOptions, name)
        chosen[name] = value if chosen["model"] == "gaussian" else None
    return chosen | {"neighbours": bool(own.get("neighbours", result.attrs.get("neighbours")))}


def _own(given: ModelOptions) -> dict[str, Any]:
    """The options that were given, with the `model` that they imply: gaussian, gnfw or table.

    A halo still gives κ and the redshift to a --model of another kind, and gives way to --kappa.
    """
    own = given.changed()
    profiles.refuse_contradictions([name for name in KAPPA if name in own])
    setters = [name for name in ("halo", *TAU) if name in own]
    if (model := given.model) is None:
        profiles.refuse_contradictions(setters)
        return own | ({"model": MODELS[setters[0]]} if setters else {})
    named = isinstance(model, str) and model in ("gaussian", "gnfw")
    refuse_if(
        isinstance(model, str) and model.isalpha() and not (named or Path(model).exists()),
        f"--model: '{model}' is unknown. Choose gaussian, gnfw, or a file of radius and τ.",
    )
    for name in setters:
        refuse_if(
            name != "halo" and not (named and MODELS[name] == model),
            f"--model and {flag(name)} both set τ. Give one of them.",
        )
    return own if named else own | {"model": "table", "tau_profile": model}


def _stacks_model(result: xr.Dataset) -> dict[str, Any]:
    """The options of `stack --fit` that took effect."""
    attrs = result.attrs if result.attrs.get("fit") else {}
    found = {name: attrs[name] for name in ("halo", *TAU, *KAPPA) if str(attrs.get(name, ""))}
    found = {"halo": found["halo"]} if "halo" in found else found
    setter = next((name for name in ("halo", "tau_profile") if name in found), "tau_peak")
    return found | {"model": MODELS[setter]}


def _check_model(result: xr.Dataset, chosen: dict[str, Any], own: dict[str, Any]) -> None:
    refuse_if(
        chosen["model"] == "gnfw" and chosen["halo"] is None,
        "--model gnfw needs the halo's mass and redshift. Give --halo, such as 2e13,0.55.",
    )
    refuse_if(
        not 0 < abs(own.get("tau_peak", 1)) < math.inf, "Give --tau-peak a finite number, not 0."
    )
    if "mean" in result["estimator"].values:
        refuse_if(chosen["halo"] is not None, profiles.NO_HALO_FOR_MEAN)
        refuse_if(
            chosen["model"] == "gaussian" and chosen["tau_peak"] is None,
            "mean measures emission, so the default τ is no model of it. Give --tau-peak or a "
            "--model table in the map's unit, or choose another --estimator.",
        )


def _check_stacks_table(result: xr.Dataset, name: str, source: Any) -> None:
    """Refuse a table that no longer gives the stack's model. A result holds only its name."""
    sample, kind = StoredSample(result), name.removesuffix("_profile")
    parts = ["model"] if kind == "tau" else ["lensing_bias_small", "lensing_bias_large"]
    stacks, same = np.nan_to_num(sum(sample[part] for part in parts)), False
    with suppress(InputError, OSError):
        found = np.nan_to_num(sample.expected(kind, read_profile(source, "profile"), None))
        same = np.allclose(found, stacks, atol=1e-3 * np.nan_to_num(abs(sample[parts[0]])).max())
    refuse_if(
        not same,
        f"The stack's own model had {flag(name)} {source!s:.80}, which is not here or has changed. "
        f"Give {flag(name)} again, or another model.",
    )


def _free_shape(given: ParameterOptions, model: str) -> str:
    names = {SYNONYMS.get(name.replace("-", "_"), name) for name in given.free} - {"amplitude"}
    for name in sorted(names - {"width", "slope"}):
        remedy = "Use --marginalise-kappa" if name == "kappa" else "Choose amplitude, width, slope"
        raise InputError(f"--free: '{name}' is unknown. {remedy}.")
    refuse_if(
        len(names) > 1,
        "--free: a stack cannot tell the width from the slope. Choose one, or sample "
        "log_likelihood with priors of your own.",
    )
    refuse_if(
        "slope" in names and model != "gnfw",
        "--free slope is the β of --model gnfw, which needs --halo. Other models have a width.",
    )
    return "".join(names)


def _by_width(
    chosen: dict[str, Any], shape: str, outer: float
) -> tuple[Callable[[float], Profile], tuple[float, float]]:
    """τ for each width, and the widths to try. gnfw keeps its mass, and the others their peak."""
    if chosen["model"] == "gnfw":
        tau = physical_halo(chosen["halo"]).tau()
    elif chosen["model"] == "gaussian":
        tau = Profile.gaussian(chosen["tau_peak"], chosen["tau_fwhm"])
    else:
        tau = read_profile(chosen["tau_profile"], "τ profile")
    check_radii(tau.radii)
    if not shape:
        return lambda _: tau, (1.0, 1.0)
    refuse_if(
        abs(tau.within(math.inf)) < 0.01 * Profile(tau.radii, abs(tau.values)).within(math.inf),
        "The table's integral is about 0, so it has no width to fit. Leave out --free width.",
    )
    own, power = tau.width, -2 if chosen["model"] == "gnfw" else 0
    bounds = min(NARROWEST, own / 2), max(2 * outer, 2 * own)
    return lambda width: tau.scaled((width / own) ** power, width / own), bounds


def _kappa(chosen: dict[str, Any], error: float) -> Profile:
    """The model's κ. A default that it takes is noted in `chosen`."""
    if chosen["kappa_profile"] is not None:
        kappa, chosen["kappa"] = read_profile(chosen["kappa_profile"], "κ profile"), None
        return Profile(check_radii(kappa.radii), kappa.values)
    if chosen["kappa"] is None and chosen["halo"] is not None:
        return physical_halo(chosen["halo"]).kappa()
    refuse_if(
        not chosen["kappa"] and 0 < error < math.inf,
        "--kappa-error is a share of the model's κ, and it has none. Give --kappa or --halo.",
    )
    chosen["kappa"] = chosen["kappa"] or (TYPICAL_KAPPA if error else 0.0)
    peak = chosen["kappa"] / (2 * math.pi * KAPPA_SIGMA**2)
    return Profile.gaussian(peak, KAPPA_SIGMA * FWHM_PER_SIGMA)
