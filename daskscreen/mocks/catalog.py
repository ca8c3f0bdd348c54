"""A simulated catalog of halos, Poisson or clustered."""

import itertools
import math
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.errors import InputError
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import integrate, quadrature, to_angles, to_spectrum
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.gaussian import CLUSTERING, POSITIONS, SkyModel
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Box, Field, blocks
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Workspace


def mock_catalog(
    space: Workspace, sphere: Sphere, density: float, clustering: Array | None, seed: int
) -> dd.DataFrame:
    """A catalog of `density` objects per arcmin², lognormal if they have a `clustering` C_ℓ.

    Each has a random `velocity` in km/s, and a random `z` that affects nothing.
    """
    grid = sphere.grid
    if (count := density * grid.area / ARCMIN**2) > 1e11 or density > 1e3:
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
    """A Poisson draw in a box of pixels, with `density` × exp(field) objects per arcmin²."""
    rng = np.random.default_rng([seed, POSITIONS, box[0].start, box[1].start])
    shape = [part.stop - part.start for part in box]
    edges = np.sin(np.radians(grid.dec(np.arange(box[0].start, box[0].stop + 1) - 0.5)))
    areas = np.abs(np.diff(edges) * np.radians(grid.ra_step)) / ARCMIN**2
    expected = density * np.exp(np.zeros(shape) if field is None else field[box]) * areas[:, None]
    counts = rng.poisson(expected)
    row, column = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    dec = np.degrees(np.arcsin(edges[row] + rng.random(len(row)) * np.diff(edges)[row]))
    ra = grid.ra(box[1].start + column + rng.random(len(row)) - 0.5) % 360
    columns = {"z": rng.uniform(0.2, 1.2, len(ra)), "velocity": rng.normal(0, 300, len(ra))}
    return pd.DataFrame({"ra": ra, "dec": dec, **columns})


def lognormal_spectrum(clustering: Array) -> Array:
    """The spectrum of the Gaussian field g for which exp(g − σ²/2) − 1 has this C_ℓ."""
    lmax = len(clustering) - 1
    theta, areas = quadrature(3 * lmax)
    correlation = np.log1p(to_angles(clustering, theta))
    return np.maximum(to_spectrum(correlation * areas, theta, lmax), 0)
