"""Simulated data: a catalog of halos, and the CMB as they screen, lens and outshine it."""

import itertools
import math
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.errors import InputError, warn
from daskscreen.io.fields import Box, Field, Formula, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.objects.gridding import grid_catalog
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Density
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import integrate
from daskscreen.physics.positions import lognormal_spectrum, scatter
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.gaussian import CLUSTERING, CMB, NOISE, POSITIONS, SkyModel
from daskscreen.sky.transforms import Alm, Sphere
from daskscreen.tasks import Workspace

# The mean convergence of all the halos, up to which ∇φ·∇T is a fair account of lensing.
WEAK_LENSING = 0.1


def mock_map(
    space: Workspace,
    sphere: Sphere,
    spectra: tuple[Array, Array, Array],
    frame: dd.DataFrame,
    profiles: dict[str, Array],
    seed: int,
) -> Field:
    """A map with these (beam, CMB, noise), and a halo with these profiles at each object."""
    beam, cmb, noise = spectra
    alm = sphere.draw(space, cmb, [seed, CMB])
    parts: list[Field] = [sphere.synthesise(space, alm, beam)]
    if noise.any():
        parts.append(SkyModel.split(sphere.grid, noise).draw(space, [seed, NOISE]))
    if profiles:
        parts.append(sphere.synthesise(space, _imprint(space, sphere, alm, frame, profiles), beam))
    return space.keep(Formula(_add, parts), sphere.grid.shape)


def mock_catalog(
    space: Workspace, sphere: Sphere, density: float, clustering: Array | None, seed: int
) -> dd.DataFrame:
    """Positions with a `velocity` in km/s and a `z`, which are random and affect nothing."""
    grid = sphere.grid
    if (count := density * grid.areas().sum() * grid.shape[1] / ARCMIN**2) > 1e11 or density > 1e3:
        raise InputError(
            f"--density {density:g} per arcmin² would be {count:.2g} objects. Lower it."
        )
    field, variance = None, 0.0
    if clustering is not None:
        power = lognormal_spectrum(clustering)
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


def _imprint(
    space: Workspace, sphere: Sphere, cmb: Alm, frame: dd.DataFrame, profiles: dict[str, Array]
) -> Alm:
    """What the halos add to the sky, before the beam."""
    grid = sphere.grid
    objects = grid_catalog(space, frame, Selection(grid), sphere.lmax)
    count = sum(space.map(lambda load: load().weight.sum(), objects.values()))
    mean_density = float(count / grid.areas().sum() / grid.shape[1])
    density = Density(grid, sphere.lmax, objects)
    # The mean τ is already in the CMB's observed spectrum, and a uniform sheet lenses nothing.
    excess = sphere.analyse(space, Formula(partial(np.add, -mean_density), [density]))
    parts: list[Field] = []
    if "tau" in profiles:
        dimming = Formula(np.expm1, [sphere.synthesise(space, excess, -profiles["tau"])])
        parts.append(Formula(np.multiply, [sphere.synthesise(space, cmb), dimming]))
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


def _add(*parts: Array) -> Array:
    return np.sum(parts, axis=0)
