"""From a CMB map to the quadratic estimator's τ map, and its cross-spectrum with a catalog."""

import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io.curves import read_spectrum
from daskscreen.io.fields import Field, Formula
from daskscreen.io.layout import grid_of, map_dataset
from daskscreen.io.outputs import check_folder, check_store, draft_beside, new_entries, new_store
from daskscreen.io.paths import PathLike
from daskscreen.io.stores import finish_store, open_store
from daskscreen.options import Source, commands, describe, takes
from daskscreen.options.measurement import MapOptions, MarginOptions
from daskscreen.options.theory import ReconstructOptions
from daskscreen.physics.filters import Filters
from daskscreen.physics.large_leg import without_cosmic_variance
from daskscreen.physics.margins import Margins
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.spectra import cmb
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.pipeline import engine
from daskscreen.pipeline.cross_spectrum import Tracers
from daskscreen.pipeline.footprint import Footprint, trace_footprint
from daskscreen.pipeline.maps import (
    beam_of,
    check_resampling,
    input_paths,
    masked,
    open_map,
    stored,
)
from daskscreen.pipeline.preparation import measure_spectrum
from daskscreen.pipeline.quadratic import Reconstruction
from daskscreen.pipeline.scratch import scratch_folder
from daskscreen.pipeline.settings import beam_used, recorded
from daskscreen.pipeline.skies import NoiseLevel, SkyModel
from daskscreen.pipeline.workspace import Workspace, temporary_workspace

FAINTEST_BEAM = 1e-6
LENSING_CAUTION = (
    "The plain QE is biased by CMB lensing, for a CMASS halo by about three times the signal; "
    "--estimator lhqe removes that. Both are biased by tSZ."
)


@takes(*commands.RECONSTRUCT)
def reconstruct(
    sky: Source,
    out: PathLike,
    *,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Write the quadratic estimator's τ as a map store, with its `normalisation` and `noise`.

    With a `catalog`, the store also holds the binned C_L^τg and its `amplitude`, and a plot of
    them is written beside it.
    """
    settings, path = ReconstructOptions.pick(options), check_store(out, overwrite)
    opened = open_map(sky, **vars(MapOptions.pick(options)))
    grid, source = grid_of(opened), describe(sky)
    _check_map(opened, source)
    _check_multipoles(opened, source, settings)
    given = None if settings.spectrum is None else read_spectrum(settings.spectrum, settings.lmax)
    margins = Margins.suiting(
        Filters(), grid.pixel / ARCMIN, **MarginOptions.pick(options).changed()
    )
    engine.check_workers(input_paths(sky, *options.values()), path.parent)
    if tracers := Tracers.of(options, grid, settings.reach):
        check_folder(path.parent, [_plot_name(path)], overwrite)

    with (
        draft_beside(path) as beside,
        new_store(path, overwrite) as draft,
        scratch_folder(scratch, beside) as cache,
        temporary_workspace(cache, "Reconstructing") as space,
    ):
        fields, _ = stored(opened, cache)
        field = masked(fields, "I")
        footprint = trace_footprint(space, grid, field, margins)
        edges = tracers.bin_edges(footprint, settings.tau_lmin) if tracers else np.empty(0)
        skies, spectrum = _null_skies(
            space, opened, footprint, field, fields.get("ivar"), settings.lmax, given
        )
        estimator = _estimator(settings, beam_of(opened, settings.lmax), spectrum)
        hardened = settings.estimator == "lhqe"
        method = Reconstruction(footprint, spectrum, estimator, hardened, settings.tau_lmin)
        mean_field = method.mean_field(space, skies, settings.n_sims, settings.seed)
        tau = method.tau(space, method.products(space, field), mean_field)

        resolved = {"tau_lmax": settings.reach, "map": source, "beam": beam_used(opened, options)}
        attrs = recorded(commands.RECONSTRUCT, options, **asdict(margins), **resolved)
        header = _header(method, settings.n_sims, attrs)
        if tracers:
            cross = tracers.cross_spectrum(space, footprint, tau, edges)
            header = header.merge(cross, combine_attrs="no_conflicts")
        inside = Formula(_inside, [tau, footprint.taper, footprint.weight])
        finish_store(
            draft, header, {"I": Workspace(draft, space.label).keep(inside, grid.shape, "I")}
        )

    if not hardened:
        log.info(LENSING_CAUTION)
    result = open_store(path)
    _replace_plot(result, path, overwrite)
    return result


def _check_map(sky: xr.Dataset, source: str) -> None:
    if "I" not in sky or sky.attrs.get("unit", "uK") != "uK":
        raise InputError(f"{source} is not an unfiltered temperature map. Give one in K, mK or µK.")
    if "beam" not in sky and "beam_fwhm" not in sky.attrs:
        raise InputError(
            f"{source} has no beam, which the estimator divides out. "
            "Give --beam, as a FWHM in arcmin (0 for no beam) or a file."
        )


def _check_multipoles(sky: xr.Dataset, source: str, settings: ReconstructOptions) -> None:
    grid, lmax, reach = grid_of(sky), settings.lmax, settings.reach
    check_limit("lmax", lmax, "--lmax")
    check_limit("realisations", settings.n_sims, "--n-sims")
    if lmax < settings.lmin + 2:
        raise InputError(f"No ℓ lies between --lmin {settings.lmin} and --lmax {lmax}. Widen them.")
    if not settings.tau_lmin < reach < 2 * lmax - 1:
        raise InputError(
            f"τ cannot run from L = {settings.tau_lmin} to {reach}. "
            f"It needs --tau-lmin < --tau-lmax < 2·lmax − 1 = {2 * lmax - 1}."
        )
    check_resampling(sky, lmax)
    # The legs' product reaches 2·lmax, and must not alias to below L = reach.
    if lmax > min(_band_limit(sky), grid.nyquist - reach / 2) or reach > grid.lmax:
        raise InputError(
            f"{source} is too coarse for legs to ℓ = {lmax} and τ to L = {reach}. "
            f"Lower --lmax and --tau-lmax to {min(_band_limit(sky), int(grid.nyquist / 1.5))}."
        )


def _band_limit(sky: xr.Dataset) -> int:
    return min(grid_of(sky).lmax, sky.attrs.get("band_limit", math.inf))


def _null_skies(
    space: Workspace,
    sky: xr.Dataset,
    footprint: Footprint,
    field: Field,
    ivar: Field | None,
    lmax: int,
    given: Array | None,
) -> tuple[SkyModel, Array]:
    """Skies like the map, and its spectrum."""
    band, grid = lmax, footprint.grid
    # Filling holes, and telling the noise from the CMB, both need the smaller scales.
    if footprint.has_holes or ivar is not None:
        band = max(lmax, min(Filters.lmax, _band_limit(sky)))
    spectrum = (
        measure_spectrum(space, footprint, field, band) if given is None else given[: band + 1]
    )
    level = None if ivar is None else NoiseLevel.of(space, sky, ivar, footprint)
    return SkyModel.split(grid, spectrum, level), spectrum


def _estimator(settings: ReconstructOptions, beam: Array, observed: Array) -> QuadraticEstimator:
    """Its normalisation takes the map to hold the CMB, through this beam, so that is checked."""
    signal, band = cmb(settings.lmax), slice(settings.lmin + 1, settings.lmax)
    if min(observed[band].min(), beam[band].min() - FAINTEST_BEAM) <= 0:
        raise InputError(
            f"The beam or the spectrum vanishes before ℓ = {settings.lmax}. "
            "Lower --lmax, or check that --beam is in arcmin."
        )
    ratio = np.quantile(observed[band] / (signal * beam**2)[band], 0.2)
    if ratio < 0.01:
        raise InputError(
            f"The map has {ratio:.2g} times the CMB's power, so τ cannot be normalised. "
            "Give an unfiltered CMB map, and check --unit and --spectrum."
        )
    if not 0.7 < ratio < 2:
        warn(
            f"Where it is cleanest, the map has {ratio:.2g} times the CMB's power. Unless that is "
            "noise, τ's normalisation is wrong. Check --unit, --beam and --spectrum."
        )
    if settings.spectrum is None:
        # Weights that followed the map's own cosmic variance would lower τ by several per cent.
        observed = without_cosmic_variance(observed[: len(signal)], signal * beam**2)
    return QuadraticEstimator(settings.lmin, settings.lmax, settings.reach, beam, signal, observed)


def _header(method: Reconstruction, n_sims: int, settings: dict[str, Any]) -> xr.Dataset:
    attrs = settings | {
        "map_unit": settings["unit"],
        "unit": "",
        "band_limit": method.estimator.reach,
    }
    if not method.hardened:
        attrs["caution"] = LENSING_CAUTION
    # The mean field brings the noise of its own skies.
    curves = {
        "normalisation": method.normalisation,
        "noise": method.normalisation * (1 + 1 / n_sims),
    }
    header = map_dataset(method.footprint.grid, {}, **attrs)
    return header.assign({name: ("ell", curve, {"units": "sr"}) for name, curve in curves.items()})


def _inside(tau: Array, taper: Array, weight: Array) -> Array:
    """Where the map was tapered or filled, τ does not have its normalisation."""
    return np.where((taper >= 1) & (weight > 0), tau, np.nan)


def _plot_name(store: Path) -> str:
    return f"{store.name.removesuffix('.zarr')}.png"


def _replace_plot(result: xr.Dataset, store: Path, overwrite: bool) -> None:
    name = _plot_name(store)
    if "cross" in result:
        from daskscreen.plot.cross_spectrum import plot_cross_spectrum

        with new_entries(store.parent, [name], overwrite) as folder:
            plot_cross_spectrum(result).savefig(folder / name, dpi=200)
    elif (store.parent / name).exists():
        # This removes the plot of a replaced store, and leaves a user's own file alone.
        with suppress(InputError), new_entries(store.parent, [name], overwrite):
            pass
