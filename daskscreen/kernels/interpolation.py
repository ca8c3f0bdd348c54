"""Values between pixels, and the adjoint: weights spread onto pixels.

`table` holds, for each of `taps` pixels along an axis, its weight as a polynomial in the offset.
Positions are fractional pixels of the given array, and must leave room for the taps.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import Floats, inline, kernel
from daskscreen.kernels.lanes import LANES, any_nan, load, scalar, splat, store

# Objects whose weights are worked out together, ahead of their sums.
RUN = 4 * LANES


@kernel
def sharpen(values: Floats, weights: Floats) -> None:
    """Convolve values[row, column, channel] along both axes, in place.

    The result moves up and left by half the filter, and what is left beyond it means nothing.
    """
    height, line, depth = len(values), values[0].size, values.shape[2]
    extra = len(weights) - 1
    for row in range(height):
        _convolve(values, weights, row * line, line - extra * depth, depth, 0)
        if row >= extra:
            _convolve(values, weights, (row - extra) * line, line - extra * depth, line, 0)


@kernel
def fill_odd_rows(values: Floats, weights: Floats) -> None:
    """Set each odd row that has enough even ones around it to their weighted sum."""
    line, reach = values[0].size, len(weights) - 1
    for row in range(reach, len(values) - reach, 2):
        _convolve(values, weights, (row - reach) * line, line, 2 * line, reach * line)


@inline
def _convolve(
    values: Floats, weights: Floats, start: int, size: int, step: int, shift: int
) -> None:
    for at in range(start, start + size, LANES):
        summed = splat(0)
        for tap in range(len(weights)):
            summed += scalar(weights, tap) * load(values, at + tap * step)
        store(values, at + shift, summed)


@kernel
def interpolate(
    values: Floats,
    origin: tuple[int, int],
    table: Floats,
    taps: int,
    y: Floats,
    x: Floats,
    out: Floats,
) -> NDArray[np.bool_]:
    """Set out[object, channel] from values[row, column, channel], and say which have no NaN.

    The values start at pixel `origin`, and their channels fill whole lanes.
    """
    _, width, depth = values.shape
    offsets, weights = np.zeros((2, RUN), np.float32), np.empty((taps, 2, RUN), np.float32)
    corners, finite, back = np.empty(RUN, np.intp), np.ones(len(y), np.bool_), taps // 2 - 1
    for start in range(0, len(y), RUN):
        ys, xs = y[start : start + RUN], x[start : start + RUN]
        for n in range(len(ys)):
            row, column = np.floor(ys[n]), np.floor(xs[n])
            offsets[0, n], offsets[1, n] = ys[n] - row - 0.5, xs[n] - column - 0.5
            corners[n] = ((row - origin[0] - back) * width + column - origin[1] - back) * depth
        for tap in range(taps):
            for at in range(0, 2 * RUN, 2 * LANES):
                left = right = scalar(table, tap)
                for power in range(1, len(table)):
                    coefficient = scalar(table, power * LANES + tap)
                    left = left * load(offsets, at) + coefficient
                    right = right * load(offsets, at + LANES) + coefficient
                store(weights, tap * 2 * RUN + at, left)
                store(weights, tap * 2 * RUN + at + LANES, right)
        for first in range(0, depth, LANES):
            for n in range(len(ys)):
                if taps == 6:  # The usual case, which is unrolled as its size is then known.
                    summed = _weighted_sum(values, corners[n] + first, weights, n, 6)
                else:
                    summed = _weighted_sum(values, corners[n] + first, weights, n, taps)
                store(out, (start + n) * depth + first, summed)
                finite[np.uintp(start + n)] &= not any_nan(summed)
    return finite


@inline
def _weighted_sum(values: Floats, corner: int, weights: Floats, own: int, taps: int) -> Any:
    _, width, depth = values.shape
    summed = splat(0)
    for column in range(0, taps, 2):
        left = right = splat(0)
        for row in range(taps):
            at = corner + (row * width + column) * depth
            weight = scalar(weights, 2 * row * RUN + own)
            left, right = (
                left + weight * load(values, at),
                right + weight * load(values, at + depth),
            )
        at = (2 * column + 1) * RUN + own
        summed += left * scalar(weights, at) + right * scalar(weights, at + 2 * RUN)
    return summed


@kernel
def spread(table: Floats, taps: int, y: Floats, x: Floats, weight: Floats, out: Floats) -> None:
    """Add each object's weight to out[row, column], which has LANES spare columns."""
    down, back = np.empty(LANES, np.float32), taps // 2 - 1
    for i in range(len(y)):
        dy, dx = y[i] - int(y[i]) - 0.5, x[i] - int(x[i]) - 0.5
        along = across = load(table, 0)
        for power in range(1, len(table)):
            coefficient = load(table, power * LANES)
            along, across = along * dy + coefficient, across * dx + coefficient
        store(down, 0, along)
        across = weight[i] * across
        for row in range(taps):
            at = (int(y[i]) - back + row) * out.shape[1] + int(x[i]) - back
            store(out, at, load(out, at) + down[row] * across)


@inline
def bilinear_at(pixels: Floats, y: float, x: float) -> float:
    dy, dx = y - int(y), x - int(x)
    row, column = np.uintp(int(y)), np.uintp(int(x))
    below, right = np.uintp(int(y) + 1), np.uintp(int(x) + 1)
    top = pixels[row, column] + dx * (pixels[row, right] - pixels[row, column])
    bottom = pixels[below, column] + dx * (pixels[below, right] - pixels[below, column])
    return top + dy * (bottom - top)


@kernel
def add_bilinear(
    pixels: Floats, origin: tuple[int, int], y: Floats, x: Floats, out: Floats
) -> None:
    """Add the value at each object, from pixels that start at `origin` and are 0 all around."""
    height, width = pixels.shape
    for i in range(len(y)):
        down, across = y[i] - origin[0], x[i] - origin[1]
        if 0 <= down < height - 1 and 0 <= across < width - 1:
            out[i] += bilinear_at(pixels, down, across)
        elif -1 < down < height and -1 < across < width:
            for row in range(int(down), min(int(down + 1) + 1, height)):
                for column in range(int(across), min(int(across + 1) + 1, width)):
                    share = (1 - abs(down - row)) * (1 - abs(across - column))
                    out[i] += share * pixels[row, column]
