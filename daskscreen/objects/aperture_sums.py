"""Exact aperture values: a field's pixels, read around a place and handed to the kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from daskscreen.io.fields import Field, window
from daskscreen.kernels.exact import sum_at_objects, sum_at_pixels
from daskscreen.kernels.interpolation import filter_in_pairs
from daskscreen.kernels.lanes import HALF, LANES, aligned, whole_lanes
from daskscreen.objects.tiles import Objects
from daskscreen.physics.grid import POLAR_ROWS, Grid
from daskscreen.physics.quadrature import Kernel, pair_weights
from daskscreen.physics.units import Array

# Windows start and end on multiples of this many rows, so that neighbours share their geometry.
ROW_GROUP = 16
# A kernel's series whose weight lies mostly in the outer half of its disk.
OUTSKIRTS = (Polynomial([1, -0.7]) ** 5).convert([0, 1], Chebyshev).coef[:, None]
# However small an aperture is, its value depends on the pixels within this many.
LEAST_REACH = 2.5


@dataclass(frozen=True, eq=False)
class ApertureSum:
    """One field's apertures, as a sum of a kernel over every `stride`-th row and column.

    Its values go to a `span` of the photometer's columns. Pixels go through `prepare` first.
    """

    field: Field
    grid: Grid
    kernel: Kernel
    stride: int
    span: tuple[int, int]
    prepare: Callable[[Array], Array] = np.asarray

    def fits(self, rows: range) -> bool:
        """Rows near a pole close on themselves and have corrected areas: none may be skipped."""
        radius = self.kernel.radius + POLAR_ROWS * self.grid.pixel
        return 4 * _halo(self.grid, _grouped(rows), radius)[1] < self.grid.circle

    def at_objects(self, box: tuple[range, range], y: Array, x: Array, values: Array) -> None:
        """Set values[object, span], for objects inside a box of pixels."""
        rows, stride = _grouped(box[0]), self.stride
        halo = [-(-n // stride) for n in _halo(self.grid, rows, self.kernel.radius)]
        rows = range(rows.start - halo[0] * stride, rows.stop + (halo[0] + 1) * stride, stride)
        left = (box[1].start // stride - halo[1] - 1) * stride
        columns = range(left, box[1].stop + (halo[1] + LANES + 2) * stride, stride)
        places = (y - rows.start) / stride, (x - left) / stride, np.radians(self.grid.dec(y))
        sum_at_objects(*self._arguments(rows, columns), tuple(halo), *places, values, self.span)

    def about_mean(self, y: Array, x: Array, reach: float) -> Array:
        """Values over (object, aperture), or NaN if a pixel within `reach` radians is unobserved.

        The sum is of departures from the mean within that reach. So unobserved pixels in the
        kernel's faint tail count as that mean, and the weights at a pole do not leak a monopole.
        """

        def summed(kernel: Kernel, prepare: Callable[[Array], Array]) -> Array:
            values = np.zeros((len(y), kernel.coefficients.shape[1]), np.float32)
            own = replace(self, kernel=kernel, span=(0, values.shape[1]), prepare=prepare)
            own.at_objects(Objects.plain(y, x).box(), y, x, values)
            return values

        within = Kernel(max(reach, LEAST_REACH * self.grid.pixel), OUTSKIRTS)
        mean = summed(within, np.asarray) / summed(within, np.ones_like)
        missed = self.kernel.windows(np.zeros(1)).T - summed(self.kernel, np.isfinite)
        return summed(self.kernel, np.nan_to_num) + mean * missed

    def at_pixels(self, box: tuple[range, range], values: Array) -> None:
        """Set values[row, column, span], for the pixels of a box, which may skip some."""
        step = box[0].step
        halo = [-(-n // step) for n in _halo(self.grid, box[0], self.kernel.radius)]
        rows, columns = (
            range(axis.start - n * step, axis.stop + (n + spare) * step, step)
            for axis, n, spare in zip(box, halo, (0, 2 * LANES), strict=True)
        )
        stride = self.stride // step
        sum_at_pixels(*self._arguments(rows, columns), tuple(halo), stride, values, self.span)

    def _arguments(self, rows: range, columns: range) -> tuple[Any, ...]:
        return (
            np.asarray(self.prepare(window(self.field, self.grid, rows, columns, np.nan)), "f4"),
            *_rows(self.grid, rows),
            math.radians(abs(self.grid.ra_step)) * columns.step,
            self.kernel.radius,
            _coefficients(self.kernel),
        )


def at_all_pixels(
    sums: Sequence[ApertureSum],
    box: tuple[range, range],
    depth: int,
    whole: bool,
    sharpening: Array,
) -> tuple[Array, tuple[int, int]] | None:
    """Sharpened values over (set, row, column, aperture) that cover a box, and their first pixel.

    Where the band allows, and no lone NaN can hide, only every other row and column is summed, and
    the rest are interpolated. A box that is too near a pole gives None.
    """
    step = 2 if whole and all(some.stride > 1 for some in sums) else 1
    weights = pair_weights(sharpening, step)
    first = box[0].start // 2 * 2, box[1].start // 2 * 2
    height, width = (whole_lanes(a.stop - start, 8) for a, start in zip(box, first, strict=True))
    reach = weights.shape[1] // 2 * step
    rows, columns = (
        range(start - reach, start + size + reach, step)
        for start, size in zip(first, (height, width), strict=True)
    )
    if not all(some.fits(rows) for some in sums):
        return None
    summed = aligned((len(rows), len(columns), depth), np.float32)
    for some in sums:
        some.at_pixels((rows, columns), summed)
    sets = depth // HALF
    by_set = summed.reshape(-1, sets, HALF).swapaxes(0, 1).reshape(-1, len(columns), HALF)
    across = aligned((sets * len(rows), width, HALF), np.float32, np.empty)
    filter_in_pairs(np.ascontiguousarray(by_set), weights, 2 // step, across)
    values = aligned((sets, height, width * HALF), np.float32, np.empty)
    filter_in_pairs(across.reshape(sets, len(rows), -1), weights, 2 // step, values)
    return values.reshape(sets, height, width, HALF), first


def _grouped(rows: range) -> range:
    return range(rows.start // ROW_GROUP * ROW_GROUP, -(-rows.stop // ROW_GROUP) * ROW_GROUP)


_halo = lru_cache(maxsize=256)(Grid.halo)
_areas = lru_cache(maxsize=4)(Grid.areas)


@lru_cache(maxsize=256)
def _rows(grid: Grid, rows: range) -> tuple[Array, Array]:
    """The rows' Dec in radians, and the area that a pixel of each stands for."""
    numbers = np.arange(rows.start, rows.stop, rows.step)
    dec, area = np.radians(grid.dec(numbers)), _areas(grid).take(numbers, mode="clip")
    past_pole = ((numbers < 0) | (numbers >= grid.shape[0])) & (np.abs(dec) >= math.pi / 2)
    return dec, np.where(past_pole, 0, area * rows.step**2)


def _coefficients(kernel: Kernel) -> Array:
    count = kernel.coefficients.shape[1]
    padded = np.zeros((len(kernel.coefficients), whole_lanes(count)), np.float32)
    padded[:, :count] = kernel.coefficients
    return padded
