"""A simulated sky with halos in it, written as ordinary files."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from daskscreen import __version__
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.api.profiles import halo_model
from daskscreen.api.record import recorded
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, check_limit, refuse_if
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.io.curves import read_beam, read_spectrum
from daskscreen.io.maps import write_fits
from daskscreen.mocks.catalog import mock_catalog
from daskscreen.mocks.sky import ksz_map, mock_map
from daskscreen.mocks.survey import Depth, Spots, atmosphere_spectrum, fourier_cut, mock_noise
from daskscreen.objects.selection import Selection, check_overlap
from daskscreen.options import commands, flag, takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.options.simulation import HaloOptions, SkyOptions, SurveyEffectOptions
from daskscreen.physics import halos, spectra
from daskscreen.physics.filters import Filters
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Field, Formula
from daskscreen.storage.locations import Location, PathLike, place
from daskscreen.storage.outputs import FORMAT_VERSION, free_names, new_entries
from daskscreen.tasks import Scratch, Workspace, check_workers, compute

OUTPUTS = ("map.fits", "catalog.parquet", "spectrum.txt", "truth.json")
# The files that are written only with an option.
EXTRA_OUTPUTS = {"depth_contrast": "ivar.fits", "holes": "mask.fits", "sources": "sources.ecsv"}
# The CMB and the halos end here: past all that the presets' two legs can couple.
SKY_LMAX = 9000
SOURCE_PEAK = 3000.0
HOLE_RADIUS = 5.0
MOST_SPOTS = 1_000_000


@with_progress
@takes(*commands.SIMULATE)
def simulate(out: PathLike, *, overwrite: bool = False, **options: Any) -> dict[str, Any]:
    """Simulate a screened CMB map, and the catalog of its halos.

    The map is beam ∗ [T·exp(−δτ) + ∇φ·∇T + kSZ + foregrounds] + noise, in µK, on a CAR grid.
    It may also have uneven depth, an atmosphere, bright sources, a Fourier cut and holes.

    Parameters
    ----------
    out : path
        The folder for map.fits, catalog.parquet, the map's spectrum.txt and truth.json, and for
        ivar.fits, mask.fits and sources.ecsv if the options call for them.

    Returns
    -------
    dict
        The truth: every setting, and `n_objects`.

    Examples
    --------
    >>> ds.simulate("sim", ra_range=(0, 2), dec_range=(0, 2), tau_peak=1e-3)["tau_peak"]
    0.001
    """
    sky, halo = SkyOptions.pick(options), HaloOptions.pick(options)
    generating = {"sample", "density", "clustered"} & set(halo.changed())
    if halo.catalog is not None and generating:
        raise InputError(
            f"--catalog and {flag(min(generating))} both set the positions. Give one of them."
        )
    refuse_if(
        "velocity" in halo.changed() and not (halo.ksz and halo.catalog is not None),
        "--velocity acts only with --ksz and --catalog. Add them, or leave this out.",
    )
    grid = _grid(sky)
    sphere = Sphere(grid, min(SKY_LMAX, grid.lmax))
    beam, cmb, noise_spectrum = _spectra(sky, sphere.lmax)
    effects = _effects(SurveyEffectOptions.pick(options), grid, beam)
    white = SkyModel.split(grid, noise_spectrum).white
    atmosphere = _atmosphere(effects, white, sphere.ell)
    noise_seed = sky.seed if sky.noise_seed is None else sky.noise_seed
    profiles = _profiles(options, sphere.lmax)
    refuse_if(halo.ksz and "tau" not in profiles, "--ksz needs gas, and τ is 0. Raise --tau-peak.")
    needed = [*OUTPUTS, *(n for option, n in EXTRA_OUTPUTS.items() if getattr(effects, option))]
    # An earlier sky's other files go too, but a user's own mask.fits may stay.
    names = free_names(out, [*OUTPUTS, *EXTRA_OUTPUTS.values()], needed)
    with new_entries(out, names, overwrite, input_paths(*options.values())) as draft:
        check_workers(input_paths(halo.catalog), shared := Scratch(place(out)))
        with shared.temporary() as work:
            space, folder = Workspace(work, "Simulating the sky"), work.prefix / "catalog.parquet"
            if halo.catalog is None:
                sample = spectra.SAMPLES[halo.sample]
                clustering = sample.clustering(sphere.lmax) if halo.clustered else None
                density = halo.density or sample.density
                frame = mock_catalog(space, sphere, density, clustering, sky.seed)
            else:
                frame = read_catalog(halo.catalog, **vars(CatalogOptions.pick(options)))
                check_overlap(frame, grid, catalog_name(halo.catalog))
                Selection(grid, velocity=halo.velocity if halo.ksz else None).columns(frame)
            rows = compute(write_catalog(frame, folder), label="Writing the catalog").sum()

            noise = mock_noise(space, grid, noise_spectrum, atmosphere, noise_seed)
            if effects.depth_contrast:
                depth = Depth.normalised(space, grid, effects.depth_contrast)
                noise = [Formula(np.multiply, [part, depth]) for part in noise]
                write_fits(draft / "ivar.fits", grid, depth.inverse_variance(white), "uK-2")
            frame = read_catalog(folder)
            total = mock_map(space, sphere, (beam, cmb), noise, frame, profiles, sky.seed)
            if halo.ksz:
                total = Formula(np.add, [total, _ksz(space, grid, options, beam, frame)])
            power = cmb * beam**2 + noise_spectrum + atmosphere
            total, power = _with_effects(
                space, sphere, total, power, beam, effects, sky.seed, draft
            )
            write_fits(draft / "map.fits", grid, total, "uK")
            folder.move_to(Location(draft / "catalog.parquet"))

        observed = np.column_stack([sphere.ell, power])
        np.savetxt(draft / "spectrum.txt", observed, "%d %.6e", header="ell C_ell [uK^2 sr]")
        resolved = {"beam": _beam_source(sky), "noise_seed": noise_seed, **vars(effects)}
        truth = recorded((SkyOptions, HaloOptions), options, **resolved) | {
            "n_objects": int(rows),
            "lmax": sphere.lmax,
            "kind": "truth",
            "format_version": FORMAT_VERSION,
            "daskscreen_version": __version__,
        }
        (draft / "truth.json").write_text(json.dumps(truth, indent=2) + "\n")
    return truth


def _ksz(space: Workspace, grid: Grid, options: dict[str, Any], beam: Array, frame: Any) -> Field:
    """The kSZ map. It is stacked unfiltered, so it runs to the ℓ that pixels and beam allow."""
    sky, halo = SkyOptions.pick(options), HaloOptions.pick(options)
    with suppress(InputError):
        beam = read_beam(_beam_source(sky), grid.lmax)
    lmax = int(np.flatnonzero(beam > 1e-4).max(initial=2))
    tau = halo_model(options).by_multipole("tau", lmax) * beam[: lmax + 1]
    return ksz_map(space, Sphere(grid, lmax), frame, halo.velocity, tau)


def _with_effects(
    space: Workspace,
    sphere: Sphere,
    sky: Field,
    power: Array,
    beam: Array,
    effects: SurveyEffectOptions,
    seed: int,
    folder: Path,
) -> tuple[Field, Array]:
    """A map and its spectrum with sources, the Fourier cut and holes, whose files it writes."""
    grid = sphere.grid
    if effects.source_peak:
        sources = Spots.sources(grid, effects.sources, effects.source_peak, beam, seed)
        peaks = np.full(effects.sources, effects.source_peak)
        columns = {"ra": sources.ra, "dec": sources.dec, "peak": peaks}
        Table(columns, units=("deg", "deg", "uK")).write(folder / "sources.ecsv")
        sky, power = Formula(np.add, [sky, sources]), power + sources.spectrum(sphere.lmax)
    if effects.fourier_cut:
        sky, kept = fourier_cut(space, sphere, sky, *map(float, effects.fourier_cut))
        power = power * kept
    # Holes come last, so that the Fourier cut does not smear what they hide over the kept pixels.
    if effects.hole_radius:
        holes = Spots.holes(grid, effects.holes, effects.hole_radius, seed)
        write_fits(folder / "mask.fits", grid, Formula(np.logical_not, [holes]), "")
        sky = Formula(np.add, [sky, holes])
    return sky, power


def _effects(given: SurveyEffectOptions, grid: Grid, beam: Array) -> SurveyEffectOptions:
    """The options checked, with a peak if there are sources and a radius if there are holes."""
    for count, size, default in (
        ("sources", "source_peak", SOURCE_PEAK),
        ("holes", "hole_radius", HOLE_RADIUS),
    ):
        number, value = getattr(given, count), getattr(given, size)
        refuse_if(number > MOST_SPOTS, f"{flag(count)} is {number}. Give {MOST_SPOTS:,} or fewer.")
        refuse_if(
            value is not None and not number,
            f"{flag(size)} acts only with {flag(count)}. Add it, or leave this out.",
        )
        if number and value is None:
            given = replace(given, **{size: default})  # type: ignore[arg-type]
    pixel, radius, peak = grid.pixel / ARCMIN, given.hole_radius, given.source_peak
    refuse_if(
        radius is not None and not pixel * (1 - 1e-9) <= radius <= 600,
        f"--hole-radius is {radius}′. Give one from the side of a pixel, {pixel:g}′, to 600′.",
    )
    refuse_if(
        peak is not None and not 0 < abs(peak) <= 1e7,
        f"--source-peak is {peak}. Give it in µK, within ±1e7 and not 0.",
    )
    # A Gaussian beam whose FWHM is 1.25 pixels has fallen to a quarter at the Nyquist multipole.
    refuse_if(
        given.sources and beam[-1] > 0.25 ** (((len(beam) - 1) / grid.nyquist) ** 2),
        f"Pixels of {pixel:g}′ are too coarse for --sources, whose power would be aliased. "
        "Lower --pixel to under 0.8 of the beam's FWHM.",
    )
    refuse_if(
        given.fourier_cut and max(map(float, given.fourier_cut)) > grid.nyquist / 2,
        f"--fourier-cut {given.fourier_cut} removes most of the map. "
        f"Give multipoles under {grid.nyquist / 2:.0f}; ACT's are 90,50.",
    )
    return given


def _atmosphere(effects: SurveyEffectOptions, white: float, ell: Array) -> Array:
    """The atmosphere's spectrum, once the effects that scale with the `white` noise are checked."""
    for name in ("depth_contrast", "atmosphere"):
        refuse_if(
            getattr(effects, name) and not white,
            f"{flag(name)} is relative to the white noise, and this map has none. "
            "Raise --noise-scale, or give a --spectrum with noise in it.",
        )
    refuse_if(
        (effects.depth_contrast or 1) > 1000,
        f"--depth-contrast is {effects.depth_contrast}. Give a ratio of rms, from 1 to 1000.",
    )
    if not effects.atmosphere:
        return 0 * ell
    knee, slope = map(float, effects.atmosphere)
    refuse_if(
        not (10 <= knee <= 20_000 and 0 < abs(slope) <= 6),
        f"--atmosphere is {knee:g},{slope:g}. Give a knee from ℓ = 10 to 20000 and then a "
        "slope of up to 6, such as 3000,3.",
    )
    return atmosphere_spectrum(white, knee, slope, ell)


def _grid(sky: SkyOptions) -> Grid:
    (west, east), (south, north) = map(float, sky.ra_range), map(float, sky.dec_range)
    if not (-90 <= south < north <= 90 and math.isfinite(east - west) and east != west):
        raise InputError("Give --dec-range from south to north, within ±90, and two different RA.")
    grid = Grid.covering((west, east), (south, north), sky.pixel)
    check_limit("pixels", grid.size, "--ra-range, --dec-range and --pixel")
    if min(grid.shape) < 32:
        raise InputError(f"The patch has {grid.shape} pixels. Widen it, or lower --pixel.")
    return grid


def _beam_source(sky: SkyOptions) -> Any:
    return spectra.experiment(sky.experiment).beam if sky.beam is None else sky.beam


def _spectra(sky: SkyOptions, lmax: int) -> tuple[Array, Array, Array]:
    """The beam, the CMB, and the noise. A user's spectrum is CMB as far as there is one."""
    beam, cmb = read_beam(_beam_source(sky), lmax), spectra.cmb(lmax)
    noise = spectra.experiment(sky.experiment).noise(lmax)
    if sky.spectrum is not None:
        observed = read_spectrum(sky.spectrum, min(lmax, Filters.lmax))[: lmax + 1]
        observed = np.pad(observed, (0, lmax + 1 - len(observed)), mode="edge")
        cmb = np.minimum(cmb, divide(observed, beam**2))
        noise = np.maximum(observed - cmb * beam**2, 0)
    return beam, cmb, noise * sky.noise_scale**2


def _profiles(options: dict[str, Any], lmax: int) -> dict[str, Array]:
    """One halo's τ_ℓ and φ_ℓ in sr, and its emission in µK sr: those that are not 0."""
    halo = HaloOptions.pick(options)
    refuse_if(not math.isfinite(halo.point_source), "Give a finite number for --point-source.")
    tau, kappa = (halo_model(options).by_multipole(name, lmax) for name in ("tau", "kappa"))
    emission = halos.tsz_profile(halo.tsz, lmax) if halo.tsz else np.zeros(lmax + 1)
    profiles = {
        "tau": tau,
        "potential": halos.potential(kappa),
        "emission": emission + halo.point_source * ARCMIN**2,
    }
    return {name: profile for name, profile in profiles.items() if profile.any()}
