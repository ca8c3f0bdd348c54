"""The whole measurement: from a map and a catalog to a profile with errors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import xarray as xr

from daskscreen.api.legs import aperture_settings, on_grid, open_alike, open_map_set
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.api.profiles import check_emission, halo_columns, halo_model
from daskscreen.api.record import with_record
from daskscreen.api.reports import check_outputs, write_outputs
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, check_limit, log, refuse_if, warn
from daskscreen.io.catalogs import read_catalog
from daskscreen.models.fits import check_velocity_rms
from daskscreen.objects.gridding import is_kept
from daskscreen.objects.overview import overview
from daskscreen.objects.selection import (
    Sample,
    Selection,
    check_overlap,
    shifted,
    shuffled,
    with_random_velocities,
)
from daskscreen.objects.tiles import Status
from daskscreen.options import Source, commands, each, flag, takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.options.measurement import CovarianceOptions, FitOptions, StackOptions
from daskscreen.physics.estimators import Channel
from daskscreen.physics.halo_model import HaloModel, map_per_y
from daskscreen.physics.units import SYMBOLS, quantity_of
from daskscreen.results import stack_result
from daskscreen.settings import LegSettings, StackSettings
from daskscreen.sky.map_set import MapSet
from daskscreen.storage.layout import grid_of
from daskscreen.storage.locations import PathLike, absolute, matches
from daskscreen.sums.catalog_pass import CatalogPass
from daskscreen.tasks import check_workers, open_scratch

# A catalog that misses a map of more pixels than this is refused before the map is filtered.
QUICKLY_FILTERED = 2**22


@with_progress
@takes(*commands.STACK)
def stack(
    sky: Source,
    catalog: Source,
    *,
    out: PathLike | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Stack a map on a catalog, for the objects' mean τ in rings and its covariance.

    The profile is −Σ u·a(T_L)·T_S / Σ u·b(T_L): eqs. 24 and 27 of Schutt et al. (2024).

    Parameters
    ----------
    out : path, optional
        A folder in which to write the result, its table and its plots.

    Returns
    -------
    xarray.Dataset
        `profile`, `error`, `covariance`, `pte` and more, by `estimator` and `radius`.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", mask="mask.fits")
    >>> result["profile"].sel(estimator="ti").shape
    (9,)
    """
    inputs = input_paths(sky, catalog, *options.values())
    folder = None if out is None else check_outputs(out, overwrite, inputs)
    maps, channels = open_map_set(sky, options)
    opened, settings = maps.first.header, _stack_settings(maps, channels, options)
    halo, grid = _fitted_halo(maps, settings, options), settings.legs.grid
    frame, selection, samples = _stack_samples(catalog, settings, options)

    with open_scratch(scratch, folder and folder / "scratch") as kept, kept.temporary() as work:
        check_workers(inputs, kept)
        is_slow = not maps.first.is_legs_store and grid.size > QUICKLY_FILTERED
        if is_slow and not is_kept(frame, selection, kept):
            check_overlap(frame, grid, catalog_name(catalog))
        first, *_ = passes = [
            CatalogPass.of(settings, part, samples, work, kept, draws=folder is not None)
            for part in maps.prepared(kept)
        ]
        if not first.sums.counts[Status.used]:
            check_overlap(frame, grid, catalog_name(catalog))
        drawn = first.maps.first, first.stacker.apertures, first.sums.draw
        view = None if folder is None else overview(work, *drawn)
        result = stack_result(passes, samples, halo)
    if bins := list(selection.bins):
        result = result.assign_coords(bin_low=("bin", bins[:-1]), bin_high=("bin", bins[1:]))
    result = with_record(result, settings, (sky, catalog), opened, options)
    if folder is not None:
        write_outputs(result, folder, overwrite, view)
    return result


def _stack_settings(
    maps: MapSet, channels: tuple[Channel, ...], options: Mapping[str, Any]
) -> StackSettings:
    given, errors = StackOptions.pick(options), CovarianceOptions.pick(options)
    sky, legs = maps.first.header, maps.first.settings
    apertures, model = aperture_settings(legs, options), FitOptions.pick(options)
    resolved: Any = vars(errors) | {
        "null_shift": given.null_shift or 5 * apertures.radii[-1],
        "n_sims": errors.n_sims if options.get("n_sims") else None,
        "sim_maps": _simulated_maps(sky, legs, errors, options),
        "fit": model.fit,
        "neighbours": model.neighbours,
    }
    resolved |= {
        name: getattr(given, name)
        for name in (
            "balance",
            "threshold",
            "image",
            "clip",
            "velocity_correlation",
            "velocity_rms",
        )
    }
    if any(c.hardened for c in channels):  # It is balanced anyway, with no need of exact signs.
        resolved["balance"] &= any(c.estimator.filtered and not c.hardened for c in channels)
    settings = StackSettings(legs, apertures, channels, **resolved)
    _check_estimators(settings)
    held = quantity_of(sky.attrs)
    if held in ("y", "tau") and any(c.estimator.tracer != "none" for c in channels):
        warn(
            f"The map holds {SYMBOLS[held]}, and only a map of the CMB's temperature has screening "
            "or a kSZ signal. For the objects' own profile, give --estimator mean."
        )
    _check_errors(maps, settings, errors)
    return settings


def _check_estimators(settings: StackSettings) -> None:
    estimators = [channel.estimator for channel in settings.channels]
    for channel in settings.channels:
        refuse_if(
            channel.estimator.needs_threshold and not settings.threshold,
            f"{channel.name} diverges where T_L = 0. Give --threshold, such as 20 µK.",
        )
    refuse_if(
        settings.legs.unfiltered and (settings.balance or settings.threshold),
        "--balance and --threshold concern T_L, which mean and ksz do not use. Stack those two in "
        "a run of their own.",
    )
    refuse_if(
        settings.legs.unfiltered and len(settings.legs.stokes) > 1,
        "Averaging Q with U has no meaning for mean and ksz. Give --stokes Q, then U.",
    )
    refuse_if(
        settings.clip and any(estimator.filtered for estimator in estimators),
        "--clip is for mean and ksz. Selecting objects by their apertures would bias a screening "
        "estimator; give --mask-sources instead.",
    )
    refuse_if(
        settings.velocity_correlation != 1 and all(e.tracer != "velocity" for e in estimators),
        "--velocity-correlation acts only on ksz. Add --estimator ksz, or leave it out.",
    )
    check_velocity_rms(settings.velocity_rms, any(e.tracer == "velocity" for e in estimators))
    refuse_if(
        not 0 < settings.velocity_correlation <= 1,
        "--velocity-correlation is a correlation. Give a number above 0, and at most 1.",
    )


def _check_errors(maps: MapSet, settings: StackSettings, errors: CovarianceOptions) -> None:
    name = settings.covariance
    check_limit("realisations", errors.n_sims, "--n-sims")
    check_limit("realisations", errors.n_resamples, "--n-resamples")
    refuse_if(
        maps.compared and name in ("analytic", "simulations"),
        f"--covariance {name} needs a model of the sky, and the noise and foregrounds that "
        "compared maps share are not known. Use the jackknife or the bootstrap.",
    )
    refuse_if(
        maps.large_from and name == "simulations",
        "--covariance simulations would need a model of what the map shares with that of "
        "--large-from. Use analytic, which takes T_L as it is, or the jackknife.",
    )
    refuse_if(errors.pool and name != "simulations", "--pool needs --covariance simulations.")
    refuse_if(
        errors.pool and settings.shares_largest_scales,
        "Ring means of an unfiltered map share the largest scales, so a sky's regions are not "
        "independent samples of them. Leave out --pool, or use --aperture cap.",
    )
    refuse_if(
        (errors.mode_cut or 0) >= 1,
        "--mode-cut is a share of the largest eigenvalue. Give a number below 1.",
    )
    owners = {"n_regions": "jackknife", "n_resamples": "bootstrap", "n_sims": "simulations"}
    for option in errors.changed():
        if owners.get(option, name) != name:
            warn(f"{flag(option)} acts only with --covariance {owners[option]}.")


def _stack_samples(
    catalog: Source, settings: StackSettings, options: Mapping[str, Any]
) -> tuple[dd.DataFrame, Selection, list[Sample]]:
    """The catalog's rows, their selection, and the samples: all objects, bins, and null tests."""
    given, grid = StackOptions.pick(options), settings.legs.grid
    moving = any(channel.estimator.tracer == "velocity" for channel in settings.channels)
    bins = tuple(map(float, given.bins or ()))
    check_limit("split bins", len(bins) - 1, "--bins")
    refuse_if(
        len(bins) == 1 or (np.diff(bins) <= 0).any(),
        "--bins takes the bins' rising edges, and not their number: --bins 0.4,0.5,0.6 makes two.",
    )
    refuse_if(
        bool(given.split_by) != bool(bins),
        "--split-by needs --bins, two or more rising edges, and --bins needs --split-by.",
    )
    refuse_if(
        "shuffled" in given.null and not moving,
        "--null shuffled permutes the velocities, which only ksz uses. Add --estimator ksz, "
        "or use --null shifted.",
    )
    refuse_if(
        ("randoms" in given.null) != (given.randoms is not None),
        "--null randoms needs --randoms, a random catalog, and --randoms needs --null randoms.",
    )
    if given.null_shift and "shifted" not in given.null:
        warn("--null-shift acts only with --null shifted.")
    velocity = given.velocity if moving else None
    selection = Selection(grid, options.get("weight"), velocity, given.split_by, bins)
    selection = replace(selection, halo_columns=halo_columns(options.get("halo_columns")))
    frame = selection.columns(read_catalog(catalog, **vars(CatalogOptions.pick(options))))
    samples = [Sample("all", "data", selection.labels, (frame, selection))]
    samples += [Sample(f"bin {label}", "bin", (label,)) for label in selection.labels if bins]
    derived = {
        "shifted": partial(shifted, grid=grid, arcmin=settings.null_shift, seed=settings.seed),
        "shuffled": partial(shuffled, seed=settings.seed),
    }
    for label, name in enumerate(given.null, len(selection.labels)):
        rows, own = frame, replace(selection, derive=derived.get(name))
        if name == "randoms":
            rows, own = _randoms(selection, settings.seed, options)
        samples.append(Sample(name, "null", (label,), (rows, replace(own, label=label))))
    return frame, selection, samples


def _randoms(
    selection: Selection, seed: int, options: Mapping[str, Any]
) -> tuple[dd.DataFrame, Selection]:
    """The rows of --randoms, cut and weighted as the objects are where they have the columns."""
    source, reading = options["randoms"], vars(CatalogOptions.pick(options))
    frame, grid = read_catalog(source, **reading | {"where": None}), selection.grid
    if reading.get("where"):
        try:
            frame = read_catalog(source, **reading)
        except InputError:
            log.info("The randoms lack a column of --where, so all of them are used.")
    own = Selection(grid, selection.weight)
    try:
        own.columns(frame)
    except InputError:
        own = Selection(grid)
        log.info("The randoms lack a column of --weight, so they count equally.")
    if selection.velocity in frame.columns:
        own = replace(own, velocity=selection.velocity)
    elif selection.velocity:
        own = replace(own, derive=partial(with_random_velocities, seed=seed))
    frame = own.columns(frame)
    check_overlap(frame, grid, f"--randoms: {catalog_name(source)}")
    return frame, own


def _fitted_halo(
    maps: MapSet, settings: StackSettings, options: Mapping[str, Any]
) -> HaloModel | None:
    """The model that --fit assumes around each object."""
    given, legs = FitOptions.pick(options), settings.legs
    if not given.fit:
        refuse_if(
            given.changed().keys() - {"neighbours", "halo_columns"},
            "The model's options act only with --fit.",
        )
    refuse_if(
        (given.fit or given.neighbours) and legs.beam is None,
        "--fit needs the map's beam, and it has none. Give --beam, as a FWHM in arcmin (0 for "
        "no beam) or a file.",
    )
    if not given.fit:
        return None
    refuse_if(
        maps.large_from and maps.large_from.settings.beam is None,
        "--fit needs the beam of --large-from, and it has none. Give it with import-map --beam.",
    )
    model, names = halo_model(options), [channel.name for channel in settings.ratio.reported]
    if "mean" in names:
        refuse_if(
            model.tau is not None and len(names) > 1,
            "mean measures emission, and the other estimators τ, so one profile cannot be the "
            "model of both. Stack mean alone, or give --halo or --halo-columns.",
        )
        has_peak = options.get("tau_peak") is not None
        per_y = map_per_y(maps.first.header.attrs)
        check_emission(model.options["model"], has_peak, model.two_halo, per_y)
    return model


def _simulated_maps(
    sky: xr.Dataset, legs: LegSettings, errors: CovarianceOptions, options: Mapping[str, Any]
) -> list[xr.Dataset]:
    """The maps of --sim-maps, read as the data's file is, in the order of their names."""
    if not (sources := each(errors.sim_maps)):
        return []
    refuse_if(errors.covariance != "simulations", "--sim-maps needs --covariance simulations.")
    refuse_if(
        legs.has_legs and not legs.filtered, "--sim-maps are filtered here, so leave out --large."
    )
    refuse_if("n_sims" in errors.changed(), "--sim-maps and --n-sims both count skies. Give one.")
    skies: dict[object, Source] = {}
    for source in sources:
        found = matches(source) if isinstance(source, str | Path) else [source]
        refuse_if(not found, f"--sim-maps: no file matches {source}. Check the pattern.")
        # A file that two patterns match, or a link to it, is one sky.
        skies |= {absolute(one) if isinstance(one, str) else id(one): one for one in found}
    maps = [open_alike(one, options) for one in skies.values()]
    refuse_if(len(maps) < 2, "--sim-maps: a covariance needs at least two maps. Quote the glob.")
    for number, simulated in enumerate(maps):
        name = f"--sim-maps: {simulated.attrs.get('source', 'a map')}"
        refuse_if(
            not all(part in simulated for part in legs.stokes),
            f"{name} has no Stokes {legs.stokes}. Give unfiltered maps like the data.",
        )
        # It takes on the data's mask, so its own must not blank any pixel.
        own = simulated.drop_vars(["mask", "ivar", "apodisation"], errors="ignore")
        maps[number] = own = on_grid(own, grid_of(sky), name)
        refuse_if(
            (limit := own.attrs.get("band_limit", legs.band_limit)) < legs.filters.lmax,
            f"{name} supports ℓ up to {limit}, so it lacks the data's noise from there to "
            f"{legs.filters.lmax}. Give finer maps, or lower --lmax.",
        )
    return maps
