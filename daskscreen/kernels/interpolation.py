"""Values between pixels, and the adjoint: weights spread onto pixels.

`table` holds, for each of `taps` pixels along an axis, its weight as a polynomial of DEGREE in
the offset.
Positions are fractional pixels of the given array, and must leave room for the taps.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import Floats, inline, kernel
from daskscreen.kernels.lanes import LANES, any_nan, load, scalar, splat, store

DEGREE = 6
# Objects whose weights are worked out together, ahead of their sums.
RUN = 32


@inline
def _weigh(table: Floats, y: float, x: float, weights: Floats, at: int) -> None:
    """Store the weights of the rows, then of the columns."""
    dy, dx = y - int(y) - 0.5, x - int(x) - 0.5
    along = across = load(table, 0)
    for power in range(1, DEGREE + 1):
        coefficient = load(table, power * LANES)
        along, across = along * dy + coefficient, across * dx + coefficient
    store(weights, at, along)
    store(weights, at + LANES, across)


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
    weights, corners = np.empty((RUN, 2 * LANES), np.float32), np.empty(RUN, np.intp)
    finite, back = np.ones(len(y), np.bool_), taps // 2 - 1
    for start in range(0, len(y), RUN):
        ys, xs = y[start : start + RUN], x[start : start + RUN]
        for n in range(len(ys)):
            row, column = ys[n] - origin[0], xs[n] - origin[1]
            _weigh(table, row, column, weights, 2 * LANES * n)
            corners[n] = ((int(row) - back) * width + int(column) - back) * depth
        for first in range(0, depth, LANES):
            for n in range(len(ys)):
                at = corners[n] + first
                if taps == 8:  # The usual case, which is unrolled as its size is then known.
                    summed = _weighted_sum(values, at, weights, 2 * LANES * n, 8)
                else:
                    summed = _weighted_sum(values, at, weights, 2 * LANES * n, taps)
                store(out, (start + n) * depth + first, summed)
                finite[np.uintp(start + n)] &= not any_nan(summed)
    return finite


@inline
def _weighted_sum(values: Floats, corner: int, weights: Floats, own: int, taps: int) -> Any:
    _, width, depth = values.shape
    summed = splat(0)
    for column in range(0, taps, 4):
        s0 = s1 = s2 = s3 = splat(0)
        for row in range(taps):
            at, weight = corner + (row * width + column) * depth, scalar(weights, own + row)
            s0, s1 = s0 + weight * load(values, at), s1 + weight * load(values, at + depth)
            s2 += weight * load(values, at + 2 * depth)
            s3 += weight * load(values, at + 3 * depth)
        at = own + LANES + column
        summed += (s0 * scalar(weights, at) + s1 * scalar(weights, at + 1)) + (
            s2 * scalar(weights, at + 2) + s3 * scalar(weights, at + 3)
        )
    return summed


@kernel
def spread(table: Floats, taps: int, y: Floats, x: Floats, weight: Floats, out: Floats) -> None:
    """Add each object's weight to out[row, column], which has LANES spare columns."""
    weights = np.empty(2 * LANES, np.float32)
    back = taps // 2 - 1
    for i in range(len(y)):
        _weigh(table, y[i], x[i], weights, 0)
        across = weight[i] * load(weights, LANES)
        for row in range(taps):
            at = (int(y[i]) - back + row) * out.shape[1] + int(x[i]) - back
            store(out, at, load(out, at) + weights[row] * across)


@inline
def bilinear_at(pixels: Floats, y: float, x: float) -> float:
    dy, dx = y - int(y), x - int(x)
    row, column = np.uintp(int(y)), np.uintp(int(x))
    below, right = np.uintp(int(y) + 1), np.uintp(int(x) + 1)
    top = pixels[row, column] + dx * (pixels[row, right] - pixels[row, column])
    bottom = pixels[below, column] + dx * (pixels[below, right] - pixels[below, column])
    return top + dy * (bottom - top)


@kernel
def times_bilinear(
    pixels: Floats, origin: tuple[int, int], y: Floats, x: Floats, out: Floats
) -> None:
    """Multiply `out` by the value at each object, from pixels that start at `origin`."""
    for i in range(len(y)):
        out[i] *= bilinear_at(pixels, y[i] - origin[0], x[i] - origin[1])
