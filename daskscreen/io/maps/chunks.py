"""Lazy arrays on a grid, whose chunks are filled from an image or from a list of holes."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.core import literal
from dask.task_spec import DataNode, Task, TaskRef
from dask.tokenize import tokenize

from daskscreen.io.files import holding_pages
from daskscreen.io.maps.geometry import Geometry
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.storage.fields import blocks
from daskscreen.storage.layout import CHUNK
from daskscreen.storage.origins import Origin

# 46 MB of float32: half of a band of the full sky at 0.5′.
CHUNK_SHAPE = (CHUNK, 44 * CHUNK)
# How the key of a task that loads a source begins.
SOURCE = "open-"
# Some rows and columns, and a function that reads them.
Box = tuple[slice, slice]
Window = Callable[[Box], Array]
TILE = 512
# A position this near a border, in pixels, is on it: headers give steps to few digits.
TIE = 0.001


def boxes(shape: tuple[int, ...], size: tuple[int, int]) -> Iterator[Box]:
    return itertools.product(blocks(shape[0], size[0]), blocks(shape[1], size[1]))


def lazy_array(
    name: str, grid: Grid, source: Any, fill: Callable, origin: Origin | None, dtype: str = "f4"
) -> da.Array:
    """The array whose chunks are fill(source, box). A callable source is called, by one task.

    `origin` is the file that they read, if any. It is an error if that changes.
    """
    load = source if callable(source) else literal(source)
    if origin:
        load, fill = partial(_unchanged, origin, load), partial(_unchanged, origin, fill)
    loaded = SOURCE + name
    graph: dict[Any, Task] = {loaded: Task(loaded, load)}
    # Two tasks that shared the rows of a remote file would both fetch them whole.
    size = CHUNK_SHAPE[0], CHUNK_SHAPE[1] * (4 if origin and origin.address.is_slow else 1)
    for rows, columns in boxes(grid.shape, size):
        key = name, rows.start // size[0], columns.start // size[1]
        graph[key] = Task(key, fill, TaskRef(loaded), (rows, columns))
    chunks = da.core.normalize_chunks(size, grid.shape)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))


def in_step(arrays: dict[str, da.Array]) -> dict[str, da.Array]:
    """Load now the sources that these arrays combine, so that threads read them chunk by chunk.

    Dask's threads would otherwise fill every chunk of one source before they load the next.
    """
    sources = [{key for key in a.dask if str(key).startswith(SOURCE)} for a in arrays.values()]
    if not (combined := set().union(*(keys for keys in sources if len(keys) > 1))):
        return arrays
    graph = {key: task for array in arrays.values() for key, task in array.dask.items()}
    graph |= {key: DataNode(key, graph[key]()) for key in combined}
    return {name: da.Array(graph, a.name, a.chunks, meta=a) for name, a in arrays.items()}


def _unchanged(origin: Origin, read: Callable[..., Any], *args: Any) -> Any:
    try:
        with holding_pages():
            return read(*args)
    finally:  # After a change, a failure to read is only its symptom.
        origin.check()


def fill_by_tiles(
    value_at: Callable, grid: Grid, box: Box, tile: tuple[int, int] = (TILE, TILE), split: int = 1
) -> Array:
    """A box of `grid` from value_at(ra, dec): the least of split × split points in each pixel."""
    chunk = np.empty([side.stop - side.start for side in box], np.float32)
    for part in boxes(chunk.shape, tile):
        y, x = (
            whole.start + (np.arange(side.start * split, side.stop * split) + 0.5) / split - 0.5
            for whole, side in zip(box, part, strict=True)
        )
        values = value_at(grid.ra(x), grid.dec(y)[:, None])
        if split > 1:
            values = values.reshape(len(y) // split, split, -1, split).min(axis=1).min(axis=2)
        chunk[part] = values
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
    return reduce(np.fmin, values)


def interpolated(window: Window, geometry: Geometry, ra: Array, dec: Array) -> Array:
    """An image's band-limited value at ICRS positions in degrees; NaN off it, or where blank."""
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
    pixels = window((rows, columns))
    row = np.minimum(np.floor(y + 0.5).astype(int), height - 1) - rows.start
    column = np.floor(x + 0.5).astype(int) - columns.start
    # Whole rows and then whole columns are much quicker to pick than single pixels.
    under = pixels[row, column] if y.shape == x.shape else pixels[row[:, 0]].take(column, axis=1)
    under[~on_image] = np.nan
    return under, pixels, y - rows.start, x - columns.start


def outside_holes(grid: Grid, ra: Array, dec: Array, radius: Array | float) -> da.Array:
    """False at each pixel whose centre is within `radius` arcmin of a position, or that holds one.

    The positions are ICRS degrees, and each may have a radius of its own.
    """
    name = f"holes-{tokenize(grid, ra, dec, radius)}"
    holes = np.stack(np.broadcast_arrays(ra, dec, radius * ARCMIN))
    return lazy_array(name, grid, holes, partial(_holes_chunk, grid), None, "bool")


def _holes_chunk(grid: Grid, holes: Array, box: Box) -> Array:
    rows, columns = box
    keep = np.ones((rows.stop - rows.start, columns.stop - columns.start), bool)
    ra, dec, radius = holes[:, np.argsort(holes[1])]
    y, x, latitude = np.round(grid.y(dec)), grid.x(ra) - columns.start, np.radians(dec)
    reach = np.array([-1, 1]) * (radius.max(initial=0) + grid.pixel)
    for row, line in enumerate(keep, rows.start):
        here = np.radians(grid.dec(row))
        near = slice(*np.searchsorted(latitude, here + reach))
        # The haversine formula gives the half width in RA of each hole on this row.
        spare = np.sin(radius[near] / 2) ** 2 - np.sin((latitude[near] - here) / 2) ** 2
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
