"""Exact aperture values: a field's pixels, read around a place and handed to the kernels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from daskscreen.io.fields import Field, widened, window
from daskscreen.kernels.exact import sum_at_objects, sum_at_pixels
from daskscreen.kernels.interpolation import fill_odd_rows
from daskscreen.kernels.lanes import LANES, aligned_zeros, whole_lanes
from daskscreen.physics.grid import POLAR_ROWS, Grid
from daskscreen.physics.quadrature import THINNED_BAND, Kernel, fit_interpolation
from daskscreen.physics.units import Array

# Windows start and end on multiples of this many rows, so that neighbours share their geometry.
ROW_GROUP = 16


@dataclass(frozen=True, eq=False)
class ApertureSum:
    """One field's apertures, as a sum of a kernel over every `stride`-th row and column.

    Its values go to a `span` of the photometer's columns.
    """

    field: Field
    grid: Grid
    kernel: Kernel
    stride: int
    span: tuple[int, int]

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

    def at_pixels(self, box: tuple[range, range], every: int, values: Array) -> None:
        """Set values[row, column, span], for all pixels in `every` so many rows of a box."""
        halo = _halo(self.grid, box[0], self.kernel.radius)
        rows, columns = widened(box[0], halo[0]), widened(box[1], halo[1], halo[1] + 2 * LANES)
        sum_at_pixels(*self._arguments(rows, columns), halo, self.stride, every, values, self.span)

    def _arguments(self, rows: range, columns: range) -> tuple[Any, ...]:
        return (
            window(self.field, self.grid, rows, columns, np.nan),
            *_rows(self.grid, rows),
            math.radians(abs(self.grid.ra_step)) * columns.step,
            self.kernel.radius,
            _coefficients(self.kernel),
        )


def at_all_pixels(
    sums: Sequence[ApertureSum], box: tuple[range, range], depth: int, whole: bool
) -> Array | None:
    """Values over (row, column, aperture) of a box, or None if it is too near a pole.

    Where the band allows, and no lone NaN can hide, every other row is interpolated.
    """
    rule, rows = fit_interpolation(THINNED_BAND), box[0]
    halved = whole and all(some.stride > 1 for some in sums)
    if halved:
        rows = widened(rows, rule.taps + rows.start % 2, rule.taps)
    if not all(some.fits(rows) for some in sums):
        return None
    values = aligned_zeros((len(rows), len(box[1]), depth), np.float32)
    for some in sums:
        some.at_pixels((rows, box[1]), 1 + halved, values)
    if halved:
        fill_odd_rows(values, rule.table[-1, : rule.taps])
    return values[box[0].start - rows.start :][: len(box[0])]


def _grouped(rows: range) -> range:
    return range(rows.start // ROW_GROUP * ROW_GROUP, -(-rows.stop // ROW_GROUP) * ROW_GROUP)


_halo = lru_cache(maxsize=256)(Grid.halo)
_areas = lru_cache(maxsize=4)(Grid.areas)


@lru_cache(maxsize=256)
def _rows(grid: Grid, rows: range) -> tuple[Array, Array]:
    """The rows' Dec in radians, and the area that a pixel of each stands for."""
    numbers = np.arange(rows.start, rows.stop, rows.step)
    dec, area = np.radians(grid.dec(numbers)), _areas(grid).take(numbers, mode="clip")
    return dec, area * rows.step**2


@lru_cache(maxsize=64)
def _coefficients(kernel: Kernel) -> Array:
    count = kernel.coefficients.shape[1]
    padding = (0, 0), (0, whole_lanes(count) - count)
    return np.pad(kernel.coefficients, padding).astype(np.float32, order="C")
