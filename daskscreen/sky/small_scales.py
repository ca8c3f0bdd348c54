"""A map's smallest scales, block by block. They show its pattern of noise, and its sources."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from daskscreen.io.fields import Box, Field, blocks, window
from daskscreen.io.layout import CHUNK
from daskscreen.kernels.sums import block_statistics
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import stride_for
from daskscreen.physics.spectra import experiment
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.inpainting import inpaint
from daskscreen.sky.products import synthesised
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Workspace

# A block's side in radians, times the highest multipole: 8′ for ℓ = 5950.
BLOCK_SIDE = 13.8
# The local variance is this quantile of the blocks' within NEAR of a peak, over its usual value.
# So a source does not raise it, and a deep field next door does not lower it.
NEAR, QUANTILE, USUAL_QUANTILE = 3, 0.7, 1.17
TILES_IN_TASK = 8


def high_passed(space: Workspace, footprint: Footprint, sky: Field, window: Array) -> Field:
    """A masked map through a high-pass filter. Its holes are inpainted as if it were ACT's."""
    sphere = Sphere(footprint.grid, len(window) - 1)
    guess = experiment("act").observed(sphere.lmax)
    alm = sphere.analyse(space, inpaint(space, footprint, sky, guess))
    field = synthesised(space, sphere, alm, window)
    space.free(alm)
    return field


@dataclass(frozen=True, eq=False)
class Upsampled:
    """A field of this `shape`, linear between the `values` of its blocks of `side` pixels."""

    values: Array
    side: int
    shape: tuple[int, int]

    def __getitem__(self, box: Box) -> Array:
        values = self.values.astype(np.float32)
        for axis, (part, length) in enumerate(zip(box, self.shape, strict=True)):
            last = values.shape[axis] - 1
            place = np.clip((np.arange(length)[part] + 0.5) / self.side - 0.5, 0, last)
            low, high = (values.take(f(place).astype(int), axis) for f in (np.floor, np.ceil))
            values = low + (high - low) * np.expand_dims(place % 1, 1 - axis).astype(np.float32)
        return values


class Peaks(NamedTuple):
    """The highest pixel of some blocks: the blocks' (row, column), its (y, x), and its S/N."""

    blocks: Array
    pixels: Array
    snr: Array


@dataclass(frozen=True, eq=False)
class SmallScales:
    """Sums over the observed pixels of a high-passed map, in square blocks of `side` pixels.

    `window` is its filter. Every `stride`-th row and column is read. `ivar` is 1 if there is none.
    """

    grid: Grid
    window: Array
    side: int
    stride: int
    count: Array
    square: Array
    inverse_ivar: Array
    ivar: Array
    weighted_square: Array
    peak_square: Array
    peak_y: Array
    peak_x: Array

    @classmethod
    def of(
        cls,
        space: Workspace,
        grid: Grid,
        fine: Field,
        high_pass: Array,
        zone: Field | None,
        ivar: Field | None,
        tiles: Iterable[tuple[int, int]] | None = None,
        known: Array | None = None,
    ) -> Self:
        """Over the whole map, or only its `tiles`. With the whole's `sums` known, none is read."""
        lmax = len(high_pass) - 1
        side = block_side(grid, lmax)
        stride = min(stride_for(grid.nyquist, lmax), side // 4)
        boxes = _boxes(grid, tiles)
        places = [np.s_[:, *(slice(p.start // side, -(-p.stop // side)) for p in b)] for b in boxes]
        if known is None:
            task = partial(_block_sums, grid, [fine, zone, ivar], side, stride)
            parts = space.map(task, boxes)
        else:
            parts = [known[place] for place in places]
        sums = np.zeros((8, *(-(-n // side) for n in grid.shape)), np.float32)
        for place, part in zip(places, parts, strict=True):
            sums[place] = part
        return cls(grid, high_pass, side, stride, *sums)

    @property
    def sums(self) -> Array:
        """Every statistic, over (statistic, row, column)."""
        return np.array([some for some in vars(self).values() if np.ndim(some) == 2])

    @property
    def centres(self) -> tuple[Array, Array]:
        """The pixel at the middle of each row of blocks, as a column, and of each column."""
        y, x = ((np.arange(n) + 0.5) * self.side - 0.5 for n in self.count.shape)
        return y[:, None], x

    @property
    def rows(self) -> Array:
        """A row of the map in each row of blocks, as a column."""
        return np.minimum(self.centres[0].astype(int), self.grid.shape[0] - 1)

    @property
    def areas(self) -> Array:
        """The observed sky in each block, in sr."""
        return self.count * self.stride**2 * self.grid.areas()[self.rows]

    def peaks(self, least: float) -> Peaks:
        """The peaks of at least about `least` times the local rms, and the highest in any case."""
        from scipy.ndimage import uniform_filter

        size, seen = 2 * NEAR + 1, self.count > 0
        # A rough first look, against the plain mean, leaves few blocks for the quantile.
        count, square = (uniform_filter(sums, size) for sums in (self.count, self.square))
        rough = self.peak_square * count / np.where(seen & (square > 0), square, np.inf)
        y, x = np.nonzero((rough >= min((0.6 * least) ** 2, rough.max())) & (rough > 0))
        variance = np.where(seen, self.square, np.nan) / np.maximum(self.count, 1)
        padded = np.pad(variance, NEAR, constant_values=np.nan)
        around = np.lib.stride_tricks.sliding_window_view(padded, (size, size))[y, x]
        around = np.sort(around.reshape(len(y), size**2))
        rank = (QUANTILE * np.isfinite(around).sum(axis=1)).astype(int)
        local = np.maximum(around[np.arange(len(y)), rank], 1e-30) / USUAL_QUANTILE
        pixels = np.column_stack([self.peak_y[y, x], self.peak_x[y, x]]).astype(float)
        return Peaks(np.column_stack([y, x]), pixels, np.sqrt(self.peak_square[y, x] / local))


def block_side(grid: Grid, lmax: int) -> int:
    return 2 ** round(np.clip(math.log2(BLOCK_SIDE / lmax / grid.pixel), 2, 8))


def _boxes(grid: Grid, tiles: Iterable[tuple[int, int]] | None) -> list[Box]:
    """Runs of tiles along the rows."""
    rows, columns = (blocks(n, CHUNK) for n in grid.shape)
    every = itertools.product(range(len(rows)), range(len(columns)))
    wanted = sorted(set(every) & set(tiles) if tiles is not None else every)
    runs = itertools.groupby(wanted, lambda tile: (tile[0], tile[1] // TILES_IN_TASK))
    return [
        (rows[run[0][0]], slice(columns[run[0][1]].start, columns[run[-1][1]].stop))
        for run in (list(tiles) for _, tiles in runs)
    ]


def _block_sums(grid: Grid, fields: list[Field | None], side: int, stride: int, box: Box) -> Array:
    rows, columns = (range(part.start, part.stop, stride) for part in box)
    values, zone, ivar = (
        np.full((len(rows), len(columns)), absent, np.float32)
        if field is None
        else window(field, grid, rows, columns, np.nan)
        for field, absent in zip(fields, (0, 0, 1), strict=True)
    )
    sums = np.zeros((*(-(-(part.stop - part.start) // side) for part in box), 8))
    block_statistics(values, zone, ivar, side // stride, sums)
    sums[..., -2:] = stride * sums[..., -2:] + [rows.start, columns.start]
    return np.moveaxis(sums, -1, 0)
