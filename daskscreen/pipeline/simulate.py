"""A simulated sky with halos in it, written as ordinary files."""

import itertools
import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen import __version__
from daskscreen.errors import InputError, check_limit, warn
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.io.curves import read_beam, read_spectrum
from daskscreen.io.fields import Box, Field, Formula, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.io.maps import write_fits
from daskscreen.io.outputs import FORMAT_VERSION, new_entries
from daskscreen.io.paths import PathLike
from daskscreen.options import commands, flag, takes
from daskscreen.options.measurement import CatalogOptions
from daskscreen.options.simulation import HaloOptions, SkyOptions
from daskscreen.physics import halos, spectra
from daskscreen.physics.filters import Filters
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.positions import lognormal_spectrum, scatter
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.pipeline import engine
from daskscreen.pipeline.condensed import condense_catalog
from daskscreen.pipeline.maps import input_paths
from daskscreen.pipeline.profiles import assumed_tau
from daskscreen.pipeline.selection import Selection, check_overlap
from daskscreen.pipeline.settings import recorded
from daskscreen.pipeline.skies import CLUSTERING, CMB, NOISE, POSITIONS, SkyModel
from daskscreen.pipeline.sphere import Alm, Sphere
from daskscreen.pipeline.tiles import Density, Objects
from daskscreen.pipeline.workspace import Workspace, temporary_workspace

OUTPUTS = ("map.fits", "catalog.parquet", "spectrum.txt", "truth.json")
# The CMB and the halos end here: past all that the presets' two legs can couple.
SKY_LMAX = 9000
# The mean convergence of all the halos, up to which ∇φ·∇T is a fair account of lensing.
WEAK_LENSING = 0.1


@takes(*commands.SIMULATE)
def simulate(out: PathLike, *, overwrite: bool = False, **options: Any) -> dict[str, Any]:
    """Write map.fits, catalog.parquet, the map's spectrum.txt and truth.json; return the truth.

    The map is beam ∗ [T·exp(−δτ) + ∇φ·∇T + foregrounds] + noise, in µK, on a CAR grid.
    """
    sky, halo = SkyOptions.pick(options), HaloOptions.pick(options)
    generating = {"sample", "density", "clustered"} & set(halo.changed())
    if halo.catalog is not None and generating:
        raise InputError(
            f"--catalog and {flag(min(generating))} both set the positions. Give one of them."
        )
    grid = _grid(sky)
    sphere = Sphere(grid, min(SKY_LMAX, grid.lmax))
    beam, cmb, noise = _spectra(sky, sphere.lmax)
    profiles = _profiles(halo, sphere.lmax)
    with new_entries(out, OUTPUTS, overwrite) as draft:
        engine.check_workers(input_paths(halo.catalog), draft.parent)
        with temporary_workspace(draft, "Simulating the sky") as space:
            if halo.catalog is None:
                frame = generate_catalog(space, sphere, halo, sky.seed)
            else:
                frame = read_catalog(halo.catalog, **vars(CatalogOptions.pick(options)))
                check_overlap(frame, grid, halo.catalog)
            (folder := draft / "catalog.parquet").mkdir()
            rows = engine.compute(write_catalog(frame, folder), label="Writing the catalog").sum()

            alm = sphere.draw(space, cmb, [sky.seed, CMB])
            parts: list[Field] = [sphere.synthesise(space, alm, beam)]
            if noise.any():
                parts.append(SkyModel.split(grid, noise).draw(space, [sky.seed, NOISE]))
            if profiles:
                imprint = _imprint(space, sphere, alm, read_catalog(folder), profiles)
                parts.append(sphere.synthesise(space, imprint, beam))
            total = space.keep(Formula(_add, parts), grid.shape)
            bands = (total[band, :] for band in blocks(grid.shape[0], CHUNK))
            write_fits(draft / "map.fits", grid, bands)

        observed = np.column_stack([sphere.ell, cmb * beam**2 + noise])
        np.savetxt(draft / "spectrum.txt", observed, "%d %.6e", header="ell C_ell [uK^2 sr]")
        truth = recorded((SkyOptions, HaloOptions), options, beam=_beam_source(sky)) | {
            "n_objects": int(rows),
            "lmax": sphere.lmax,
            "kind": "truth",
            "format_version": FORMAT_VERSION,
            "daskscreen_version": __version__,
        }
        (draft / "truth.json").write_text(json.dumps(truth, indent=2) + "\n")
    return truth


def generate_catalog(
    space: Workspace, sphere: Sphere, halo: HaloOptions, seed: int
) -> dd.DataFrame:
    """Positions with a `velocity` in km/s and a `z`, which are random and affect nothing."""
    sample, grid = spectra.sample(halo.sample), sphere.grid
    density = halo.density or sample.density
    if (count := density * grid.areas().sum() * grid.shape[1] / ARCMIN**2) > 1e11 or density > 1e3:
        raise InputError(
            f"--density {density:g} per arcmin² would be {count:.2g} objects. Lower it."
        )
    field, variance = None, 0.0
    if halo.clustered:
        power = lognormal_spectrum(sample.clustering(sphere.lmax))
        field = SkyModel(grid, power).draw(space, [seed, CLUSTERING])
        variance = float(integrate(power))
    # Partitions of about two million rows.
    width = CHUNK * max(1, int(2e6 / (density * (CHUNK * grid.pixel / ARCMIN) ** 2)))
    boxes = list(itertools.product(blocks(grid.shape[0], CHUNK), blocks(grid.shape[1], width)))
    draw = partial(_draw_objects, grid, field, density * math.exp(-variance / 2), seed)
    return dd.from_map(draw, boxes, meta=dict.fromkeys(("ra", "dec", "z", "velocity"), "f8"))


def _draw_objects(
    grid: Grid, field: Field | None, density: float, seed: int, box: Box
) -> pd.DataFrame:
    rng = np.random.default_rng([seed, POSITIONS, box[0].start, box[1].start])
    shape = [part.stop - part.start for part in box]
    ra, dec = scatter(
        grid, box, density * np.exp(np.zeros(shape) if field is None else field[box]), rng
    )
    columns = {"z": rng.uniform(0.2, 1.2, len(ra)), "velocity": rng.normal(0, 300, len(ra))}
    return pd.DataFrame({"ra": ra, "dec": dec, **columns})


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


def _profiles(halo: HaloOptions, lmax: int) -> dict[str, Array]:
    """One halo's τ_ℓ and φ_ℓ in sr, and its emission in µK sr: those that are not 0."""
    if not math.isfinite(halo.tau_peak + halo.kappa + halo.point_source):
        raise InputError("Give finite numbers for --tau-peak, --kappa and --point-source.")
    emission = halos.tsz_profile(halo.tsz, lmax) if halo.tsz else np.zeros(lmax + 1)
    profiles = {
        "tau": assumed_tau(halo, lmax),
        "potential": halos.potential(halos.kappa_profile(lmax, halo.kappa)),
        "emission": emission + halo.point_source * ARCMIN**2,
    }
    return {name: profile for name, profile in profiles.items() if profile.any()}


def _imprint(
    space: Workspace, sphere: Sphere, cmb: Alm, frame: dd.DataFrame, profiles: dict[str, Array]
) -> Alm:
    """What the halos add to the sky, before the beam."""
    grid = sphere.grid
    objects = condense_catalog(Path(space.folder or ""), frame, Selection(grid), sphere.lmax)
    count = sum(space.map(_total_weight, objects.values()))
    mean_density = float(count / grid.areas().sum() / grid.shape[1])
    density = Density(grid, sphere.lmax, objects)
    # The mean τ is already in the CMB's observed spectrum, and a uniform sheet lenses nothing.
    excess = sphere.analyse(space, Formula(partial(np.add, -mean_density), [density]))
    parts: list[Field] = []
    if "tau" in profiles:
        tau = sphere.synthesise(space, excess, profiles["tau"])
        parts.append(Formula(_screening, [sphere.synthesise(space, cmb), tau]))
    if "potential" in profiles:
        # κ = ℓ(ℓ + 1)·φ/2, and a halo's κ_ℓ at ℓ = 1 is its integral.
        if abs(mean_density * profiles["potential"][1]) > WEAK_LENSING:
            warn("These halos overlap so much that lensing to first order is rough. Lower --kappa.")
        deflection = sphere.gradient(space, excess, profiles["potential"])
        pairs = zip(deflection, sphere.gradient(space, cmb), strict=True)
        parts += [Formula(np.multiply, pair) for pair in pairs]
    if "emission" in profiles:
        parts.append(sphere.synthesise(space, sphere.analyse(space, density), profiles["emission"]))
    return sphere.analyse(space, Formula(_add, parts))


def _total_weight(load: Callable[[], Objects]) -> float:
    return float(load().weight.sum())


def _screening(cmb: Array, tau: Array) -> Array:
    return cmb * np.expm1(-tau)


def _add(*parts: Array) -> Array:
    return np.sum(parts, axis=0)
