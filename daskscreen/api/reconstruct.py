"""From a CMB map to the quadratic estimator's τ map, and its cross-spectrum with a catalog."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.maps import (
    beam_of,
    catalog_name,
    check_resampling,
    input_paths,
    open_map,
    transfer_of,
)
from daskscreen.api.profiles import halo_model
from daskscreen.api.record import beam_used, history_used, recorded
from daskscreen.api.reports import figure_files, write_entries
from daskscreen.checks import report
from daskscreen.checks.maps import tau_map_checks
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, check_limit, log
from daskscreen.harmonic.tau_map import CrossSpectrum, Reconstruction, null_skies
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.curves import read_spectrum
from daskscreen.objects.selection import Selection, check_overlap, count_pixel
from daskscreen.options import Source, commands, describe, flag, takes
from daskscreen.options.inputs import CatalogOptions, MapOptions
from daskscreen.options.measurement import MarginOptions, PlotOptions
from daskscreen.options.theory import CrossOptions, ReconstructOptions, SignalOptions
from daskscreen.physics.filters import Filters, pixel_window
from daskscreen.physics.grid import Grid
from daskscreen.physics.map_power import MapPower
from daskscreen.physics.margins import Margins
from daskscreen.physics.quadratic import HARDENINGS, MapWeights, QuadraticEstimator
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.settings import LegSettings
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.sources import listed_sources, without_sources
from daskscreen.storage.fields import Formula
from daskscreen.storage.layout import grid_of, map_dataset
from daskscreen.storage.locations import Location, PathLike
from daskscreen.storage.outputs import (
    check_folder,
    check_store,
    draft_beside,
    new_entries,
    new_store,
)
from daskscreen.storage.stores import finish_store, open_store
from daskscreen.tasks import Scratch, Workspace, check_workers, open_scratch

FAINTEST_BEAM = 1e-6
CAUTIONS = {
    "qe": "The plain QE is biased by CMB lensing, for a CMASS halo by about three times the "
    "signal, and by tSZ. --estimator hardened removes lensing and point sources.",
    "lhqe": "lhqe is biased by the objects' own emission; --estimator hardened is far less so.",
}


@with_progress
@takes(*commands.RECONSTRUCT)
def reconstruct(
    sky: Source,
    out: PathLike,
    *,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Make a map of τ with the quadratic estimator: eq. 9 of Schutt et al. (2024).

    Parameters
    ----------
    out : path
        The zarr store to write.

    Returns
    -------
    xarray.Dataset
        The store, opened: τ in `I`, with its `normalisation` and `noise`. With a `catalog`, it also
        holds the binned C_L^τg and its `amplitude`, and a plot of them is written beside it.

    Examples
    --------
    >>> tau = ds.reconstruct("act.fits", "tau.zarr", beam=1.6, n_sims=4)
    >>> tau["I"].dims
    ('dec', 'ra')
    """
    inputs = input_paths(sky, *options.values())
    settings, path = ReconstructOptions.pick(options), check_store(out, overwrite, inputs)
    opened = open_map(sky, **vars(MapOptions.pick(options)))
    grid, source = grid_of(opened), describe(sky)
    _check_map(opened, source)
    _check_multipoles(opened, source, settings)
    given = None if settings.spectrum is None else read_spectrum(settings.spectrum, settings.lmax)
    observed = _observed(opened, settings.lmax, options)
    check_workers(inputs, Scratch(path.parent))
    if cross := _cross_spectrum(options, grid, settings.highest_tau_multipole):
        check_folder(path.parent, figure_files(path.parent, _plot_name(path)), overwrite)

    with (
        draft_beside(path) as beside,
        new_store(path, overwrite) as draft,
        open_scratch(scratch, beside) as kept,
        kept.temporary() as work,
    ):
        space = Workspace(work, "Reconstructing")
        (observed,) = without_sources(observed.imported(kept), kept).components(kept)
        observed = replace(observed, space=space)
        footprint = observed.footprint
        edges = cross.bin_edges(footprint, settings.tau_lmin) if cross else np.empty(0)
        model, spectrum = null_skies(observed, given, settings.lmax)
        checks = tau_map_checks(observed, spectrum, settings.lmax)
        estimator = _estimator(settings, observed, spectrum, checks[0].value)
        method = Reconstruction(footprint, spectrum, estimator)
        mean_field = method.mean_field(kept, observed.key, model, settings.n_sims, settings.seed)
        tau = method.tau(space, observed.fields["map"], mean_field)

        resolved = {
            "tau_lmax": settings.highest_tau_multipole,
            "map": source,
            "beam": beam_used(opened, options),
        }
        resolved |= history_used(opened, options)
        attrs = recorded(commands.RECONSTRUCT, options, **asdict(footprint.margins), **resolved)
        header = _header(grid, estimator, settings, attrs)
        header = header.assign(report(checks).variables).assign(
            listed_sources(observed.header).variables
        )
        if cross:
            spectra = cross.measure(space, footprint, tau, edges)
            header = header.merge(spectra, combine_attrs="no_conflicts")
        inside = Formula(_inside, [tau, footprint.apodisation, footprint.weight])
        store = Workspace(Scratch(draft), space.label)
        finish_store(draft, header, {"I": store.keep(inside, grid.shape, "I")})

    if settings.estimator in CAUTIONS:
        log.info(CAUTIONS[settings.estimator])
    result = open_store(path)
    _replace_plot(result, path, overwrite, PlotOptions.pick(options))
    return result


def _observed(sky: xr.Dataset, lmax: int, options: dict[str, Any]) -> ObservedMap:
    """The temperature map, to be measured past `lmax`.

    Inpainting, and telling the noise from the CMB, both need the smaller scales.
    """
    grid, limit, given = grid_of(sky), _band_limit(sky), MarginOptions.pick(options).changed()
    margins = Margins.suiting(Filters(), grid.pixel / ARCMIN, **given)
    band = max(lmax, min(Filters.lmax, limit))
    beam = np.pad(beam_of(sky, lmax)[: lmax + 1], (0, band - lmax), "edge")
    declared = margins, beam, transfer_of(sky, band)
    return ObservedMap(sky, LegSettings(grid, limit, "I", Filters(lmax=band), *declared))


def _check_map(sky: xr.Dataset, source: str) -> None:
    if "I" not in sky or sky.attrs.get("unit", "uK") != "uK":
        raise InputError(f"{source} is not an unfiltered temperature map. Give one in K, mK or µK.")
    if "beam" not in sky and "beam_fwhm" not in sky.attrs:
        raise InputError(
            f"{source} has no beam, which the estimator divides out. "
            "Give --beam, as a FWHM in arcmin (0 for no beam) or a file."
        )


def _check_multipoles(sky: xr.Dataset, source: str, settings: ReconstructOptions) -> None:
    grid, lmax, highest = grid_of(sky), settings.lmax, settings.highest_tau_multipole
    check_limit("lmax", lmax, "--lmax")
    check_limit("realisations", settings.n_sims, "--n-sims")
    if lmax < settings.lmin + 2:
        raise InputError(f"No ℓ lies between --lmin {settings.lmin} and --lmax {lmax}. Widen them.")
    if not settings.tau_lmin < highest < 2 * lmax - 1:
        raise InputError(
            f"τ cannot run from L = {settings.tau_lmin} to {highest}. "
            f"It needs --tau-lmin < --tau-lmax < 2·lmax − 1 = {2 * lmax - 1}."
        )
    check_resampling(sky, lmax)
    # The legs' product reaches 2·lmax, and must not alias to below L = highest.
    if lmax > min(_band_limit(sky), grid.nyquist - highest / 2) or highest > grid.lmax:
        raise InputError(
            f"{source} is too coarse for legs to ℓ = {lmax} and τ to L = {highest}. "
            f"Lower --lmax and --tau-lmax to {min(_band_limit(sky), int(grid.nyquist / 1.5))}."
        )


def _band_limit(sky: xr.Dataset) -> int:
    return min(grid_of(sky).lmax, sky.attrs.get("band_limit", math.inf))


def _cross_spectrum(options: dict[str, Any], grid: Grid, tau_lmax: int) -> CrossSpectrum | None:
    given, halo = CrossOptions.pick(options), SignalOptions.pick(options)
    reading = CatalogOptions.pick(options)
    if given.catalog is None:
        if idle := given.changed() | reading.changed() | halo.changed():
            raise InputError(f"{flag(next(iter(idle)))} acts only with --catalog. Add it.")
        return None
    selection = Selection(grid, given.weight)
    frame = selection.columns(read_catalog(given.catalog, **vars(reading)))
    check_overlap(frame, grid, catalog_name(given.catalog))
    tau = halo_model(options).by_multipole("tau", tau_lmax)
    model = tau * pixel_window(tau_lmax, count_pixel(frame))
    return CrossSpectrum(frame, selection, model, given.bin_width)


def _estimator(
    settings: ReconstructOptions, sky: ObservedMap, spectrum: Array, cleanest: float
) -> QuadraticEstimator:
    """The estimator, normalised for the CMB as seen through the beam and the transfer function."""
    band, used = slice(settings.lmin + 1, settings.lmax), slice(settings.lmax + 1)
    beam, transfer, observed = sky.settings.assumed_beam, sky.settings.transfer, spectrum[used]
    if settings.spectrum is None:  # Weights with its cosmic variance lower τ by several per cent.
        cmb, kept = sky.settings.expected_cmb[used], transfer.kept_share[used]
        observed = MapPower.of(observed, cmb, kept, sky.footprint.area).observed
    if beam[band].min() <= FAINTEST_BEAM or not observed[band].any():
        raise InputError(
            f"The beam or the spectrum vanishes before ℓ = {settings.lmax}. "
            "Lower --lmax, or check that --beam is in arcmin."
        )
    if cleanest < 0.01:
        raise InputError(
            f"The map has {cleanest:.2g} times the CMB's power, so τ cannot be normalised. "
            "Give an unfiltered CMB map, and check --unit and --spectrum."
        )
    bands = (settings.lmin, settings.lmax), (settings.tau_lmin, settings.highest_tau_multipole)
    weights = MapWeights((beam * transfer.mean)[used], observed)
    nuisances = HARDENINGS[settings.estimator]
    return QuadraticEstimator.on_one_band(*bands, sky.settings.cmb, weights, nuisances)


def _header(
    grid: Grid, estimator: QuadraticEstimator, settings: ReconstructOptions, attrs: dict[str, Any]
) -> xr.Dataset:
    # These describe the temperature map, and must not be taken for the τ map's own.
    theirs = ("unit", "fourier_cut", "pixel_window", "mask_sources", "mask_threshold", "frequency")
    attrs = {f"map_{name}" if name in theirs else name: value for name, value in attrs.items()}
    attrs |= {"unit": "", "quantity": "tau", "band_limit": estimator.tau_lmax}
    if settings.estimator == "qe":
        attrs["caution"] = CAUTIONS["qe"]
    noise = estimator.noise
    # The mean field brings the noise of its own skies.
    curves = {"normalisation": noise, "noise": noise * (1 + 1 / settings.n_sims)}
    header = map_dataset(grid, {}, **attrs)
    return header.assign({name: ("ell", curve, {"units": "sr"}) for name, curve in curves.items()})


def _inside(tau: Array, apodisation: Array, weight: Array) -> Array:
    """τ, blanked where the map was apodised or inpainted, since it is not normalised there."""
    return np.where((apodisation >= 1) & (weight > 0), tau, np.nan)


def _plot_name(store: Location) -> str:
    return store.name.removesuffix(".zarr")


def _replace_plot(result: xr.Dataset, store: Location, overwrite: bool, plots: PlotOptions) -> None:
    names = figure_files(store.parent, name := _plot_name(store))
    if "cross" in result:
        from daskscreen.api.plots import plot_cross_spectrum

        figure = {name: plot_cross_spectrum(result)}
        write_entries(store.parent, names, overwrite, figure, plots.plot_format)
    elif any((store.parent / file).exists() for file in names):
        # This removes the plot of a replaced store, and leaves a user's own file alone.
        with suppress(InputError), new_entries(store.parent, names, overwrite):
            pass
