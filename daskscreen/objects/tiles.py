"""Objects on a map's pixels, and by sky tile."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from typing import NamedTuple, Self, TypeVar

import numpy as np

from daskscreen.kernels.compile import read_only
from daskscreen.kernels.spreading import cell_numbers, places_by_key, put, to_pixels
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.fields import keeping_chunks
from daskscreen.storage.layout import CHUNK

# Objects are sorted into cells of this side, in pixels, so that neighbours meet in the cache.
CELL = 16
# Up to STRIP tiles of a row are measured as one, if each holds a count of objects in SPARSE.
# With fewer, most of the pixels between them would be read for nothing.
STRIP, SPARSE = 16, range(16, 3000)
# Patches whose results are held apart before they are merged: the first two times, and after that.
FIRST_HELD, HELD = 2, 32

Tile = tuple[int, int]
Result = TypeVar("Result")


class Status(IntEnum):
    """What became of a catalog's row."""

    used = 0
    bad_position = 1
    bad_value = 2
    outside_bins = 3
    off_map = 4
    near_edge = 5
    near_hole = 6
    unobserved = 7
    below_threshold = 8
    clipped = 9


def count_statuses(status: Array, usual: Status = Status.used) -> Array:
    """How many rows have each status. It is quickest if most have the `usual` one."""
    # As a plain int, it is compared byte by byte.
    counts = np.bincount(others := status[status != int(usual)], minlength=len(Status))
    counts[usual] = len(status) - len(others)
    return counts


class Objects(NamedTuple):
    """Objects on a map: their fractional pixel positions, weights and velocities.

    `label` tells the samples apart, and `row` is an object's place in its partition. `t_large` is
    its T_L, once that has been measured.
    """

    y: Array
    x: Array
    weight: Array
    velocity: Array
    label: Array
    row: Array
    t_large: Array

    @classmethod
    def plain(cls, y: Array, x: Array) -> Self:
        one, zero, first = (constant(value, len(y)) for value in (1.0, 0.0, np.int16(0)))
        return cls(y, x, one, zero, first, first, zero)

    @classmethod
    def joined(cls, parts: list["Objects"]) -> Self:
        return cls(*map(_joined, zip(*parts, strict=True)))

    def box(self) -> tuple[range, range]:
        """The rows and the columns on either side of every object."""
        rows, columns = (range(math.floor(a.min()), math.floor(a.max()) + 2) for a in self[:2])
        return rows, columns

    def take(self, index: Array | slice) -> "Objects":
        """Some of the objects. A constant column stays one number in memory."""
        if isinstance(index, slice):
            return Objects(*(column[index] for column in self))
        return Objects(*(c.take(index) if c.strides[0] else constant(c, len(index)) for c in self))


def locate(grid: Grid, ra: Array, dec: Array) -> Objects:
    """Objects at `grid.y(dec)` and `grid.x(ra)`, worked out in one pass each."""
    y, x = np.empty(len(ra)), np.empty(len(ra))
    to_pixels(read_only(grid.height(dec)), grid.y0, grid.y_step, 0.0, 0.0, y)
    circle = float(grid.shape[1]) if grid.wraps else grid.circle
    to_pixels(read_only(ra), grid.ra0, grid.ra_step, (grid.shape[1] - 1 - circle) / 2, circle, x)
    return Objects.plain(y, x)


def tile_numbers(grid: Grid, objects: Objects) -> Array:
    """Each object's tile, counted along rows, or −1 if it is off the map."""
    numbers = _cell_numbers(grid, objects, CHUNK).astype(np.int32)
    return np.where(numbers < math.prod(tile_counts(grid)), numbers, np.int32(-1))


def by_tile(grid: Grid, objects: Objects) -> dict[Tile, Objects]:
    """The objects of each tile, in the order in which they came."""
    ordered, places = _in_order(grid, objects, CHUNK)
    return {tile: ordered.take(place) for tile, place in places.items()}


def reading_order(tile: Tile) -> tuple[int, int, int]:
    """A key by which tiles follow each other so that their chunks stay open."""
    return tile[1] // STRIP, *tile


def by_patch(grid: Grid, objects: Objects) -> list[Objects]:
    """The objects of each tile, or of a strip of sparse tiles, cell by cell."""
    ordered, places = _in_order(grid, objects, CELL)
    patches: dict[tuple[int, ...], slice] = {}
    key: tuple[int, ...] = ()
    for (row, column), place in places.items():
        before = places.get((row, column - 1)) if column % STRIP else None
        if before is None or any(p.stop - p.start not in SPARSE for p in (before, place)):
            key = reading_order((row, column))
        patches[key] = slice(patches.get(key, place).start, place.stop)
    return [ordered.take(patches[key]) for key in sorted(patches)]


def reduce_patches(
    task: Callable[[Objects, Result | None], Result],
    merge: Callable[[list[Result]], Result],
    grid: Grid,
    objects: Objects,
    threads: int = 1,
) -> Result:
    """The merged results of a task on each patch. Each thread takes a run of neighbouring ones.

    The task also gets what has been merged so far in its run, if anything.
    """

    @keeping_chunks()
    def in_turn(run: list[Objects]) -> Result:
        held: list[Result] = []
        for count, patch in enumerate(run, 1):
            held.append(task(patch, held[0] if held else None))
            if count in (FIRST_HELD, 2 * FIRST_HELD) or len(held) > HELD:
                held = [merge(held)]
        return merge(held)

    patches = by_patch(grid, objects)
    if threads == 1 or len(patches) < 2:
        return in_turn(patches)
    counts = np.array([len(patch.y) for patch in patches])
    run = (np.cumsum(counts) - counts / 2) * threads // counts.sum()
    runs = [[patches[n] for n in np.flatnonzero(run == number)] for number in np.unique(run)]
    with ThreadPoolExecutor(threads) as pool:
        return merge(list(pool.map(in_turn, runs)))


def constant(value: Array | float | np.integer, count: int) -> Array:
    """A read-only column that repeats a value, or a column's first, in one number of memory."""
    first = np.atleast_1d(value)[:1]
    return np.ndarray(count, first.dtype, first.tobytes().ljust(8), strides=(0,))


def distinct(column: Array) -> Array:
    """A column, or its one value if it is a constant."""
    return column if column.strides[0] else column[:1]


def scramble(*columns: Array) -> Array:
    """A random-looking uint64 for each row, which depends on nothing but the row's values."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state += np.asarray(column, float).view(np.uint64)
        for _ in range(2):
            state ^= state >> np.uint64(31)
            state *= np.uint64(0x9E3779B97F4A7C15)
    return state ^ (state >> np.uint64(31))


def tile_counts(grid: Grid) -> tuple[int, int]:
    return -(-grid.shape[0] // CHUNK), -(-grid.shape[1] // CHUNK)


def _in_order(grid: Grid, objects: Objects, cell: int) -> tuple[Objects, dict[Tile, slice]]:
    """The objects sorted by tile and cell, and where those of each occupied tile are."""
    (down, across), cells = tile_counts(grid), (CHUNK // cell) ** 2
    places = _cell_numbers(grid, objects, cell)
    starts = places_by_key(places, down * across * cells + 1)[:-1:cells]
    ordered = Objects(*(np.empty_like(c) if c.strides[0] else c for c in objects))
    for column, target in zip(objects, ordered, strict=True):
        if target is not column:
            put(read_only(column), places, target)
    occupied = np.flatnonzero(np.diff(starts)).tolist()
    return ordered, {divmod(n, across): slice(*starts[n : n + 2].tolist()) for n in occupied}


def _cell_numbers(grid: Grid, objects: Objects, cell: int) -> Array:
    numbers, ends = np.empty(len(objects.y), np.uint32), (grid.shape[0] - 0.5, grid.shape[1] - 0.5)
    bits = cell.bit_length() - 1, CHUNK.bit_length() - 1
    cell_numbers(read_only(objects.y), read_only(objects.x), ends, tile_counts(grid), bits, numbers)
    return numbers


def _joined(columns: tuple[Array, ...]) -> Array:
    """Columns end to end. If they are all one constant, that stays one number in memory."""
    filled = [column for column in columns if len(column)] or [columns[0]]
    if len(filled) == 1:
        return filled[0]
    if all(not column.strides[0] and column[0] == filled[0][0] for column in filled):
        return constant(filled[0], sum(map(len, filled)))
    return np.concatenate(filled)
