"""A map's smallest scales, block by block. They show its pattern of noise, and its sources."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from daskscreen.io.fields import Box, Field, blocks, window
from daskscreen.io.layout import CHUNK
from daskscreen.kernels.sums import block_statistics
from daskscreen.physics.filters import fine_window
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
COLUMNS_IN_TASK = 4 * CHUNK


class FineMap(NamedTuple):
    """A map through a high-pass filter, and that filter by ℓ."""

    field: Field
    window: Array

    @classmethod
    def of(cls, space: Workspace, footprint: Footprint, sky: Field, lmax: int) -> Self:
        sphere, guess = Sphere(footprint.grid, lmax), experiment("act").observed(lmax)
        alm = sphere.analyse(space, inpaint(space, footprint, sky, guess))
        field = synthesised(space, sphere, alm, fine_window(lmax))
        space.free(alm)
        return cls(field, fine_window(lmax))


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
    """Sums over the observed pixels of a FineMap, in square blocks of `side` pixels.

    Every `stride`-th row and column is read. `ivar` is 1 for a map that has none. `apodisation`
    is the footprint's at each block's middle.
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
    apodisation: Array

    @classmethod
    def of(
        cls,
        space: Workspace,
        grid: Grid,
        fine: FineMap,
        footprint: Footprint | None,
        ivar: Field | None,
        sums: Array | None = None,
    ) -> Self:
        """Over the whole map, which is read unless its `sums` are known."""
        lmax = len(fine.window) - 1
        side = block_side(grid, lmax)
        stride = min(stride_for(grid.nyquist, lmax), side // 4)
        if sums is None:
            task = partial(_block_sums, grid, (fine.field, ivar), footprint, side, stride)
            rows, columns = blocks(grid.shape[0], CHUNK), blocks(grid.shape[1], COLUMNS_IN_TASK)
            parts = space.map(task, itertools.product(rows, columns))
            sums = np.block([parts[band] for band in blocks(len(parts), len(columns))])
        return cls(grid, fine.window, side, stride, *sums)

    @property
    def sums(self) -> dict[str, Array]:
        """The arrays over blocks, in order."""
        return {name: some for name, some in vars(self).items() if np.ndim(some) == 2}

    def within(self, tiles: Iterable[tuple[int, int]]) -> Self:
        """With sums from these tiles alone."""
        inside, step = np.zeros(self.count.shape, bool), CHUNK // self.side
        for row, column in tiles:
            inside[row * step : (row + 1) * step, column * step : (column + 1) * step] = True
        sums: Any = {name: some * inside for name, some in self.sums.items()}
        return replace(self, **sums | {"apodisation": self.apodisation})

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


def _block_sums(
    grid: Grid,
    fields: tuple[Field, Field | None],
    footprint: Footprint | None,
    side: int,
    stride: int,
    box: Box,
) -> Array:
    def read(field: Field | None, absent: float, step: int = stride, first: int = 0) -> Array:
        y, x = (range(part.start + first, part.stop + first, step) for part in box)
        if field is None:
            return np.full((len(y), len(x)), absent, np.float32)
        return window(field, grid, y, x, 0)

    zone, apodisation = (footprint.zone, footprint.apodisation) if footprint else (None, None)
    middles, zones = read(apodisation, 1, side, side // 2), read(zone, 0)
    sums = np.zeros((*middles.shape, 8))
    if not zones.all():
        block_statistics(read(fields[0], 0), zones, read(fields[1], 1), side // stride, sums)
    sums[..., -2:] = stride * sums[..., -2:] + [part.start for part in box]
    return np.array([*np.moveaxis(sums, -1, 0), middles], np.float32)
