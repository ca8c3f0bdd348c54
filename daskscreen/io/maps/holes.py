"""A mask with a round hole at each of a list of positions."""

from functools import partial

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from daskscreen.io.maps.chunks import lazy_array, same
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import ARCMIN, Array


def outside_holes(grid: Grid, ra: Array, dec: Array, radius: float) -> da.Array:
    """False at each pixel whose centre is within `radius` arcmin of a position, or that holds one.

    The positions are ICRS degrees.
    """
    name = f"holes-{tokenize(grid, ra, dec, radius)}"
    fill = partial(_chunk, grid, radius * ARCMIN)
    return lazy_array(name, grid, bool, partial(same, np.stack([ra, dec])), fill)


def _chunk(grid: Grid, radius: float, positions: Array, rows: slice, columns: slice) -> Array:
    keep = np.ones((rows.stop - rows.start, columns.stop - columns.start), bool)
    ra, dec = positions[:, np.argsort(positions[1])]
    y, x, latitude = np.round(grid.y(dec)), grid.x(ra) - columns.start, np.radians(dec)
    reach = np.array([-1, 1]) * (radius + grid.pixel)
    for row, line in enumerate(keep, rows.start):
        here = np.radians(grid.dec(row))
        near = slice(*np.searchsorted(latitude, here + reach))
        # The haversine formula gives the half width in RA of each hole on this row.
        spare = np.sin(radius / 2) ** 2 - np.sin((latitude[near] - here) / 2) ** 2
        share = np.clip(spare / (np.cos(latitude[near]) * np.cos(here)), 0, 1)
        half = np.degrees(2 * np.arcsin(np.sqrt(share))) / abs(grid.ra_step)
        holds = y[near] == row
        half = np.where(holds, np.maximum(half, 0.5), half)
        cut = holds | (spare >= 0)
        # A hole may also reach the row from the turn of the circle before or after.
        centres = x[near][cut] + grid.circle * np.array([[-1], [0], [1]])
        starts = np.ceil(centres - half[cut]).clip(0, len(line)).astype(int)
        stops = np.floor(centres + half[cut] + 1).clip(0, len(line)).astype(int)
        for start, stop in zip(starts[starts < stops], stops[starts < stops], strict=True):
            line[start:stop] = False
    return keep
