"""A map's smallest scales, block by block. They show its sources, and the pattern of its noise."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from daskscreen.kernels.sums import block_statistics
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.map_power import mode_area
from daskscreen.physics.quadrature import stride_for
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import synthesised
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.inpainting import roughly_inpainted
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Box, Field, Formula, blocks, window
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Workspace

# A block's side in radians, times the highest multipole: 8′ for ℓ = 5950.
BLOCK_SIDE = 13.8
# The local variance is this quantile of the blocks' within NEAR of a peak, over its usual value.
# So a source does not raise it, and a deep field next door does not lower it.
NEAR, QUANTILE, USUAL_QUANTILE = 3, 0.7, 1.17
TILES_IN_TASK = 8
# The Gaussian width, in blocks, over which the noise is measured.
SMOOTHING = 1.0
# The widths over which it is tested, and the rms of its variance there that still counts as even.
# Halos that lens and screen the CMB ripple the variance too, and so little hardly moves an error.
RIPPLES = {2.0: 0.1, 8.0: 0.04}


def high_passed(space: Workspace, footprint: Footprint, sky: Field, window: Array) -> Field:
    """A masked map through a high-pass filter."""
    sphere = Sphere(footprint.grid, len(window) - 1)
    alm = sphere.analyse(space, roughly_inpainted(space, footprint, sky, sphere.lmax))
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
        """Measure the field `fine`, or only its `tiles`, unless the whole's `sums` are `known`."""
        lmax = len(high_pass) - 1
        side = block_side(grid, lmax)
        stride = min(stride_for(grid.nyquist, lmax), side // 4)
        boxes = _boxes(grid, tiles)
        places = [np.s_[:, *(slice(p.start // side, -(-p.stop // side)) for p in b)] for b in boxes]
        task = partial(_block_sums, grid, [fine, zone, ivar], side, stride)
        parts = space.map(task, boxes) if known is None else [known[place] for place in places]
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

    def peaks(self, least: float) -> Array:
        """Rows (y, x, S/N) of the peaks over about `least` times the local rms, and the highest."""
        from scipy.ndimage import uniform_filter

        size, seen = 2 * NEAR + 1, self.count > 0
        # A rough first look, against the plain mean, leaves few blocks for the quantile.
        count, square = (uniform_filter(sums, size) for sums in (self.count, self.square))
        rough = self.peak_square * count / np.where(seen & (square > 0), square, np.inf)
        found = np.flatnonzero((rough >= min((0.6 * least) ** 2, rough.max())) & (rough > 0))
        y, x = np.unravel_index(found, seen.shape)
        padded = np.full(np.add(seen.shape, 2 * NEAR), np.nan, np.float32)
        np.divide(self.square, self.count, out=padded[NEAR:-NEAR, NEAR:-NEAR], where=seen)
        around = np.lib.stride_tricks.sliding_window_view(padded, (size, size))[y, x]
        around = np.sort(around.reshape(len(y), size**2))
        rank = (QUANTILE * np.isfinite(around).sum(axis=1)).astype(int)
        local = np.maximum(around[np.arange(len(y)), rank], 1e-30) / USUAL_QUANTILE
        snr = np.sqrt(self.peak_square[y, x] / local)
        return np.column_stack([self.peak_y[y, x], self.peak_x[y, x], snr]).astype(float)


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


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The pattern of a map's noise: √(N/⟨N⟩), where N is its power around a pixel.

    N is area/`ivar`, or even without one. `areas` are those of the pixels that `ivar` refers to,
    by row and in any unit, and `mean_power` is ⟨N⟩ across the footprint.

    Where the map shows otherwise, its small-scale variance is `correction` times that. The part
    of that variance that is the same everywhere is `even` times ⟨N⟩'s.
    """

    areas: Array
    ivar: Field | None = None
    mean_power: float = 1.0
    correction: Upsampled | None = None
    even: float = 0.0

    @classmethod
    def of(
        cls,
        space: Workspace,
        sky: xr.Dataset,
        ivar: Field | None,
        footprint: Footprint,
        mean_power: float | None = None,
    ) -> Self:
        grid = footprint.grid
        equal = ivar is None or sky.attrs.get("ivar_equal_area", grid.equal_area)
        areas = np.ones(grid.shape[0]) if equal else np.cos(np.radians(grid.axes()[1]))
        level = cls(areas, ivar, mean_power or 1.0)
        if ivar is None or mean_power:
            return level
        apodised = Formula(np.multiply, [level, footprint.apodisation])
        power = footprint.integral(space, Formula(np.square, [apodised]))
        return replace(level, mean_power=power / footprint.area)

    @property
    def is_even(self) -> bool:
        return self.ivar is None and self.correction is None

    def block_sums(self, scales: SmallScales, weighted: bool = False) -> Array:
        """Each block's sum of the level² that `ivar` gives, `weighted` by it if asked."""
        plain = scales.count if weighted else scales.inverse_ivar
        return plain * self.areas[scales.rows] / self.mean_power

    def corrected(self, scales: SmallScales, parts: Array, exact: bool) -> Self:
        """The level that agrees with the map's small scales, if they differ by more than chance.

        `parts` are the map's spectrum: what is the same everywhere, and the noise. One that was
        measured should be `exact`; of a given one, only the pattern is put right.
        """
        fine = scales.window**2 * parts[:, : len(scales.window)]
        steady, varying = integrate(fine)
        if varying <= 1e-3 * steady or not scales.count.any():
            return self
        ratio = divide(scales.square, steady * scales.count + varying * self.block_sums(scales))
        modes = scales.areas / mode_area(fine.sum(axis=0))
        if not _is_uneven(ratio, modes, exact):
            return self
        correction = Upsampled(_smoothed(ratio, modes, SMOOTHING), scales.side, scales.grid.shape)
        return replace(self, correction=correction, even=steady / varying)

    def __getitem__(self, box: Box) -> Array:
        power: Array = np.ones(1, np.float32)
        if self.ivar is not None:
            ivar, scale = self.ivar[box], self.areas[box[0], None] / self.mean_power
            power = scale.astype(np.float32) / np.where(ivar > 0, ivar, np.inf)
        if self.correction is not None:
            even = np.float32(self.even)
            power = np.maximum(self.correction[box] * (even + power) - even, 0)
        return np.sqrt(power)


@dataclass(frozen=True, eq=False)
class TotalVarianceWeight:
    """An object's weight 1/(1 − s + s·level²), for an estimator with a `share` s of white noise.

    The rest of its variance is the CMB and foregrounds, so a deep field's weight has a limit.
    """

    level: NoiseLevel
    share: float

    def __getitem__(self, box: Box) -> Array:
        assert self.level.ivar is not None
        ivar = np.fmax(self.level.ivar[box], 0)
        return ivar * self.over_ivar(ivar, box[0])

    def over_ivar(self, ivar: Array, rows: slice | Array) -> Array:
        """The weight divided by the `ivar` of pixels in these rows."""
        noise = self.share * self.level.areas[rows, None] / self.level.mean_power
        return 1 / (np.float32(1 - self.share) * ivar + noise.astype(np.float32))


def _smoothed(ratio: Array, modes: Array, width: float) -> Array:
    """A weighted mean around each block. One with no data near it takes the nearest one's."""
    from scipy.ndimage import distance_transform_edt, gaussian_filter

    total, weight = (gaussian_filter(a, width, mode="constant") for a in (ratio * modes, modes))
    nearest = distance_transform_edt(weight <= 0, return_distances=False, return_indices=True)
    return divide(total, weight)[tuple(nearest)]


def _is_uneven(ratio: Array, modes: Array, exact: bool) -> bool:
    """Whether blocks with so many modes scatter, or stray from 1, more than Gaussian noise does."""
    mean = np.average(ratio, weights=modes)
    if exact and abs(mean - 1) > 0.02 + 5 * math.sqrt(2 / modes.sum()):
        return True
    return any(_scatters(divide(ratio, mean), modes, *test) for test in RIPPLES.items())


def _scatters(ratio: Array, modes: Array, width: float, ripple: float) -> bool:
    """Whether ratios, smoothed over `width` blocks, vary by more than chance and this `ripple`."""
    from scipy.ndimage import gaussian_filter

    blocks = 4 * math.pi * width**2
    weight, squared = (
        gaussian_filter(modes, own, mode="constant")[modes > 0]
        for own in (width, width / math.sqrt(2))
    )
    # The cube root of a χ² is nearly Gaussian.
    local = np.cbrt(_smoothed(ratio, modes, width)[modes > 0])
    pulls = 3 * (local - 1) / np.sqrt(2 * squared / (blocks * weight**2) + ripple**2)
    scatter = 1.1 + 5 * math.sqrt(blocks / len(pulls))
    return bool(np.mean(pulls**2) > scatter or np.abs(pulls).max() > 6)
