"""An image's value at any position, and a grid's chunks filled from such values."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from daskscreen.io.maps.chunks import boxes
from daskscreen.io.maps.geometry import Geometry
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

Window = Callable[[slice, slice], Array]
TILE = 512
# A position this near a border, in pixels, is on it: headers give steps to few digits.
TIE = 0.001


def fill_by_tiles(
    value_at: Callable[[Array, Array], Array],
    grid: Grid,
    rows: slice,
    columns: slice,
    tile: tuple[int, int] = (TILE, TILE),
    split: int = 1,
) -> Array:
    """A chunk of `grid` from value_at(ra, dec): the least of split × split points in each pixel."""
    chunk = np.empty((rows.stop - rows.start, columns.stop - columns.start), np.float32)
    for box in boxes(chunk.shape, tile):
        y, x = (
            origin + (np.arange(side.start * split, side.stop * split) + 0.5) / split - 0.5
            for origin, side in zip((rows.start, columns.start), box, strict=True)
        )
        values = value_at(grid.ra(x), grid.dec(y)[:, None])
        if split > 1:
            values = values.reshape(len(y) // split, split, -1, split).min(axis=1).min(axis=2)
        chunk[box] = values
    return chunk


def nearest(window: Window, geometry: Geometry, ra: Array, dec: Array) -> Array:
    """The value of the pixel under ICRS positions in degrees; NaN off the image."""
    y, x = geometry.locate(ra, dec)
    if y.shape == x.shape:
        return _surroundings(window, geometry, y, x, reach=0)[0]
    # Where rows match rows, a whole row or column can lie on the border between two pixels.
    # It takes the lesser of them, since rounding would otherwise choose.
    sides = ([v - TIE, v + TIE] if (np.abs(v % 1 - 0.5) < TIE).any() else [v] for v in (y, x))
    values = (_surroundings(window, geometry, y, x, 0)[0] for y, x in itertools.product(*sides))
    return functools.reduce(np.fmin, values)


def interpolated(window: Window, geometry: Geometry, ra: Array, dec: Array) -> Array:
    from daskscreen.kernels.resampling import REACH, interpolate, tap_weights

    y, x = geometry.locate(ra, dec)
    under, pixels, y, x = _surroundings(window, geometry, y, x, reach=REACH)
    height, width = pixels.shape
    rows = np.arange(height) * width, np.full(height, width), np.zeros(height)
    y, turn = (np.broadcast_to(axis, under.shape).flatten() for axis in (y, x / width))
    values = interpolate(pixels.ravel(), *rows, tap_weights(), y, turn, under.ravel())
    return values.reshape(under.shape)


def _surroundings(
    window: Window, geometry: Geometry, y: Array, x: Array, reach: int
) -> tuple[Array, Array, Array, Array]:
    """The values at rows y and columns x, the pixels within `reach`, and y and x in those."""
    height, width = geometry.shape
    on_y = np.abs(y - (height - 1) / 2) <= height / 2
    on_x = np.abs(x - (width - 1) / 2) <= width / 2 + geometry.wraps
    on_image = on_y & on_x
    if not on_image.any():
        return np.full(on_image.shape, np.nan, np.float32), np.empty((1, 1), np.float32), y, x
    if y.shape == x.shape:
        on_y = on_x = on_image
    y, x = np.where(on_y, y, y[on_y][0]), np.where(on_x, x, x[on_x][0])
    if geometry.wraps:  # Keep both sides of the seam together.
        x = x - width * np.round((x - x.flat[0]) / width)
    rows, columns = (
        slice(math.floor(v.min()) - reach, math.ceil(v.max()) + reach + 1) for v in (y, x)
    )
    pixels = window(rows, columns)
    row = np.minimum(np.floor(y + 0.5).astype(int), height - 1) - rows.start
    column = np.floor(x + 0.5).astype(int) - columns.start
    # Whole rows and then whole columns are much quicker to pick than single pixels.
    under = pixels[row, column] if y.shape == x.shape else pixels[row[:, 0]].take(column, axis=1)
    under[~on_image] = np.nan
    return under, pixels, y - rows.start, x - columns.start
