"""From a stack's options to its settings, its samples and its model's halo, all checked."""

import glob
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.leg_options import aperture_settings, leg_settings
from daskscreen.api.maps import open_map
from daskscreen.api.profiles import assumed_tau, profile_from
from daskscreen.errors import check_limit, refuse_if, warn
from daskscreen.io.layout import grid_of
from daskscreen.io.paths import absolute, is_url
from daskscreen.io.stores import is_store
from daskscreen.objects.samples import Sample, shifted, shuffled
from daskscreen.objects.selection import Selection
from daskscreen.options import each, flag
from daskscreen.options.measurement import CovarianceOptions, FitOptions, StackOptions
from daskscreen.physics.halos import kappa_profile
from daskscreen.settings import LegSettings, StackSettings
from daskscreen.sky.user_legs import same_grid
from daskscreen.stacking.model import Halo


def stack_settings(sky: xr.Dataset, options: Mapping[str, Any]) -> StackSettings:
    given, errors = StackOptions.pick(options), CovarianceOptions.pick(options)
    legs, channels = leg_settings(sky, options)
    own = given.balance, given.threshold, given.image
    resolved: Any = vars(errors) | {"sim_maps": _simulated_maps(sky, legs, errors, options)}
    settings = StackSettings(legs, aperture_settings(legs, options), channels, *own, **resolved)
    check_limit("realisations", errors.n_sims, "--n-sims")
    check_limit("realisations", errors.n_resamples, "--n-resamples")
    for channel in channels:
        refuse_if(
            channel.estimator.needs_threshold and not given.threshold,
            f"{channel.name} diverges where T_L = 0. Give --threshold, such as 20 µK.",
        )
    refuse_if(
        settings.stacks_unfiltered_map and (given.balance or given.threshold or options.get("fit")),
        "--balance, --threshold and --fit concern T_L and τ, which mean and ksz do not use. "
        "Stack those two in a run of their own.",
    )
    refuse_if(
        settings.stacks_unfiltered_map and len(legs.stokes) > 1,
        "Averaging Q with U has no meaning for mean and ksz. Give --stokes Q, then U.",
    )
    refuse_if(
        (errors.mode_cut or 0) >= 1,
        "--mode-cut is a share of the largest eigenvalue. Give a number below 1.",
    )
    owners = {"n_regions": "jackknife", "n_resamples": "bootstrap", "n_sims": "simulations"}
    for name in errors.changed():
        if owners.get(name, errors.covariance) != errors.covariance:
            warn(f"{flag(name)} acts only with --covariance {owners[name]}.")
    return settings


def stack_samples(
    settings: StackSettings, options: Mapping[str, Any]
) -> tuple[Selection, list[Sample]]:
    """The columns to read, and the samples: the whole catalog, its bins, then its null tests."""
    given, grid = StackOptions.pick(options), settings.legs.grid
    moving = any(channel.estimator.tracer == "velocity" for channel in settings.channels)
    bins = tuple(map(float, given.bins or ()))
    check_limit("split bins", len(bins) - 1, "--bins")
    refuse_if(
        bool(given.split_by) != bool(bins) or len(bins) == 1 or (np.diff(bins) <= 0).any(),
        "--split-by needs --bins, two or more rising edges, and --bins needs --split-by.",
    )
    refuse_if(
        "shuffled" in given.null and not moving,
        "--null shuffled permutes the velocities, which only ksz uses. Add --estimator ksz, "
        "or use --null shifted.",
    )
    if given.null_shift and "shifted" not in given.null:
        warn("--null-shift acts only with --null shifted.")
    labels = range(max(len(bins) - 1, 1))
    samples = [Sample("all", "data", tuple(labels))]
    samples += [Sample(f"bin {label}", "bin", (label,)) for label in labels if bins]
    shift = partial(shifted, grid=grid, arcmin=null_shift(settings, options))
    for label, name in enumerate(given.null, len(labels)):
        derive = partial(shift if name == "shifted" else shuffled, seed=settings.seed)
        samples.append(Sample(name, "null", (label,), derive))
    velocity = given.velocity if moving else None
    return Selection(grid, options.get("weight"), velocity, given.split_by, bins), samples


def null_shift(settings: StackSettings, options: Mapping[str, Any]) -> float:
    return StackOptions.pick(options).null_shift or 5 * settings.apertures.radii[-1]


def fitted_halo(settings: StackSettings, options: Mapping[str, Any]) -> Halo | None:
    # The product of two legs reaches past lmax, though never twice as far.
    given, lmax = FitOptions.pick(options), 2 * settings.legs.filters.lmax
    if not given.fit:
        refuse_if(given.changed(), "The model's options act only with --fit.")
        return None
    refuse_if(
        settings.legs.beam is None,
        "--fit needs the map's beam, and it has none. Give --beam, as a FWHM in arcmin (0 for "
        "no beam) or a file.",
    )
    if given.kappa_profile is None:
        return Halo(assumed_tau(given, lmax), kappa_profile(lmax, given.kappa), given.neighbours)
    refuse_if(given.kappa, "--kappa-profile and --kappa both set κ. Give one of them.")
    kappa = profile_from(given.kappa_profile, "κ profile", lmax)
    return Halo(assumed_tau(given, lmax), kappa, given.neighbours)


def _simulated_maps(
    sky: xr.Dataset, legs: LegSettings, errors: CovarianceOptions, options: Mapping[str, Any]
) -> list[xr.Dataset]:
    """The maps of --sim-maps, read as the data's file is, in the order of their names."""
    if not (sources := each(errors.sim_maps)):
        return []
    refuse_if(errors.covariance != "simulations", "--sim-maps needs --covariance simulations.")
    refuse_if(legs.origin == "user", "--sim-maps are filtered here, so leave out --large.")
    refuse_if("n_sims" in errors.changed(), "--sim-maps and --n-sims both count skies. Give one.")
    reading = {name: options.get(name) for name in ("unit", "frame", "map_hdu", "map_field")}
    maps = []
    for source in sources:
        is_pattern = isinstance(source, str | Path) and not (
            is_url(source) or Path(source).exists()
        )
        found = sorted(glob.glob(absolute(source))) if is_pattern else [source]  # noqa: PTH207
        refuse_if(not found, f"--sim-maps: no file matches {source}. Check the pattern.")
        for one in found:
            opened = isinstance(one, xr.Dataset) or is_store(one)
            maps.append(open_map(one, **{} if opened else reading))
    refuse_if(len(maps) < 2, "--sim-maps: a covariance needs at least two maps. Quote the glob.")
    for simulated in maps:
        name = f"--sim-maps: {simulated.attrs.get('source', 'a map')}"
        refuse_if(
            not all(part in simulated for part in legs.stokes),
            f"{name} has no Stokes {legs.stokes}. Give unfiltered maps like the data.",
        )
        refuse_if(
            not same_grid(grid_of(simulated), grid_of(sky)),
            f"{name} covers {grid_of(simulated)}, on other pixels than the data's. Give maps on "
            "the data's grid.",
        )
    return maps
