"""Objects by sky tile, and objects spread onto pixels."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from daskscreen.io.fields import Box, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.kernels.interpolation import spread
from daskscreen.kernels.sums import order_by_key
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import Interpolation, fit_interpolation
from daskscreen.physics.units import Array

# Objects that go through numpy at once, few enough to stay in the cache.
BATCH = 2**16
# Within a tile, objects are taken strip by strip, for the same reason.
STRIPS = 16
# Pixels around a tile that weights may be spread onto, with room for the widest store.
BRIM = 32

Tile = tuple[int, int]


class Objects(NamedTuple):
    """Fractional pixel positions, and each object's weight, velocity and sample number."""

    y: Array
    x: Array
    weight: Array
    velocity: Array
    sample: Array

    @classmethod
    def plain(cls, y: Array, x: Array) -> Self:
        one, zero = np.broadcast_to(1.0, len(y)), np.broadcast_to(0.0, len(y))
        return cls(y, x, one, zero, np.broadcast_to(np.int16(0), len(y)))

    @classmethod
    def joined(cls, parts: list["Objects"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Array) -> "Objects":
        """The objects at an integer index. A constant column stays one number in memory."""
        return Objects(
            *(c.take(index) if c.strides[0] else np.broadcast_to(c[:1], len(index)) for c in self)
        )


def locate(grid: Grid, ra: Array, dec: Array) -> Objects:
    y, x = np.empty((2, len(ra)))
    for batch in blocks(len(ra), BATCH):
        y[batch], x[batch] = grid.y(dec[batch]), grid.x(ra[batch])
    return Objects.plain(y, x)


def tile_counts(grid: Grid) -> tuple[int, int]:
    return -(-grid.shape[0] // CHUNK), -(-grid.shape[1] // CHUNK)


def strip_numbers(grid: Grid, y: Array, x: Array) -> Array:
    """tile × STRIPS + strip. Objects off the map get the number after the last."""
    down, across = tile_counts(grid)
    numbers = np.empty(len(y), np.int32)
    for batch in blocks(len(y), BATCH):
        with np.errstate(invalid="ignore"):
            strip = y[batch].astype(np.int32) // (CHUNK // STRIPS)
            column = x[batch].astype(np.int32) // CHUNK
        number = strip + (strip // STRIPS * (across - 1) + column) * STRIPS
        numbers[batch] = np.where(grid.holds(y[batch], x[batch]), number, down * across * STRIPS)
    return numbers


def by_tile(grid: Grid, objects: Objects) -> Iterator[tuple[Tile, Array]]:
    """Each tile that has objects, and their index. Those off the map are left out."""
    down, across = tile_counts(grid)
    order, starts = order_by_key(
        strip_numbers(grid, objects.y, objects.x), down * across * STRIPS + 1
    )
    starts = starts[::STRIPS]
    for tile in np.flatnonzero(np.diff(starts)).tolist():
        yield divmod(tile, across), order[starts[tile] : starts[tile + 1]]


def spread_on_tile(rule: Interpolation, tile: Tile, y: Array, x: Array, weight: Array) -> Array:
    """Weights on the tile's pixels and BRIM more all round, such that Σ weight·f(object) is
    Σ pixel·f(pixel) for every band-limited f."""
    pixels = np.zeros((CHUNK + 2 * BRIM, CHUNK + 2 * BRIM), np.float32)
    y, x = y - (tile[0] * CHUNK - BRIM), x - (tile[1] * CHUNK - BRIM)
    spread(rule.table, rule.taps, y, x, np.array(weight, float), pixels)
    return pixels


@dataclass(frozen=True, eq=False)
class Density:
    """Weighted objects per sr, as a field whose transform is exact up to `lmax`.

    `tiles` gives, for each tile, a function that returns its objects.
    """

    grid: Grid
    lmax: float
    tiles: Mapping[Tile, Callable[[], Objects]]

    def __getitem__(self, box: Box) -> Array:
        grid, rule = self.grid, fit_interpolation(self.lmax / self.grid.nyquist)
        top, bottom, _ = box[0].indices(grid.shape[0])
        width = grid.shape[1]
        band = np.zeros((bottom - top, width + 2 * CHUNK), np.float32)
        for tile, load in self.tiles.items():
            first, left = tile[0] * CHUNK - BRIM, tile[1] * CHUNK
            start, stop = max(first, top), min(first + CHUNK + 2 * BRIM, bottom)
            if start < stop:
                objects = load()
                near = objects.take(
                    np.flatnonzero((top - BRIM < objects.y) & (objects.y < bottom + BRIM))
                )
                pixels = spread_on_tile(rule, tile, near.y, near.x, near.weight)
                band[start - top : stop - top, left : left + pixels.shape[1]] += pixels[
                    start - first : stop - first
                ]
        values = band[:, BRIM : BRIM + width]
        if grid.wraps:
            values[:, :BRIM] += band[:, BRIM + width : 2 * BRIM + width]
            values[:, -BRIM:] += band[:, :BRIM]
        return (values / grid.areas()[top:bottom, None].astype(np.float32))[:, box[1]]


def scramble(*columns: Array) -> Array:
    """A random-looking uint64 for each row, which depends on nothing but the row's values."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state += np.asarray(column, float).view(np.uint64)
        for _ in range(2):
            state ^= state >> np.uint64(31)
            state *= np.uint64(0x9E3779B97F4A7C15)
    return state ^ (state >> np.uint64(31))
