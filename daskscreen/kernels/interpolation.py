"""Values between pixels, and the adjoint: weights spread onto pixels.

`table` holds, for each of `taps` pixels along an axis, its weight as a polynomial in the offset.
Positions are fractional pixels of the given array, and must leave room for the taps.
"""

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import kernel
from daskscreen.kernels.lanes import LANES, load, store

Floats = NDArray[np.floating]


@kernel
def _weigh(table: Floats, y: float, x: float, weights: Floats) -> None:
    dy, dx = y - int(y) - 0.5, x - int(x) - 0.5
    along = across = load(table, 0)
    for power in range(1, len(table)):
        coefficient = load(table, power * LANES)
        along, across = along * dy + coefficient, across * dx + coefficient
    store(weights, 0, along)
    store(weights, LANES, across)


@kernel
def interpolate(
    values: Floats, table: Floats, taps: int, y: Floats, x: Floats, out: Floats
) -> None:
    """Set out[object, channel] from values[row, column, channel]. Channels fill whole lanes."""
    _, width, depth = values.shape
    weights = np.empty(2 * LANES, np.float32)
    across, back = weights[LANES:], taps // 2 - 1
    for i in range(len(y)):
        _weigh(table, y[i], x[i], weights)
        corner = ((int(y[i]) - back) * width + int(x[i]) - back) * depth
        for first in range(0, depth, LANES):
            summed = 0 * load(weights, 0)
            for column in range(0, taps, 4):
                w0, w1, w2, w3 = (
                    across[column],
                    across[column + 1],
                    across[column + 2],
                    across[column + 3],
                )
                at = corner + column * depth + first
                for row in range(taps):
                    line = w0 * load(values, at) + w1 * load(values, at + depth)
                    line = line + w2 * load(values, at + 2 * depth)
                    summed += weights[row] * (line + w3 * load(values, at + 3 * depth))
                    at += width * depth
            store(out, i * depth + first, summed)


@kernel
def spread(table: Floats, taps: int, y: Floats, x: Floats, weight: Floats, out: Floats) -> None:
    """Add each object's weight to out[row, column], which has LANES spare columns."""
    weights = np.empty(2 * LANES, np.float32)
    back = taps // 2 - 1
    for i in range(len(y)):
        _weigh(table, y[i], x[i], weights)
        across = weight[i] * load(weights, LANES)
        for row in range(taps):
            at = (int(y[i]) - back + row) * out.shape[1] + int(x[i]) - back
            store(out, at, load(out, at) + weights[row] * across)


@kernel
def bilinear_at(pixels: Floats, y: float, x: float) -> float:
    row, column = np.uintp(y), np.uintp(x)
    below, right = np.uintp(y + 1), np.uintp(x + 1)
    dy, dx = y - row, x - column
    top = pixels[row, column] + dx * (pixels[row, right] - pixels[row, column])
    bottom = pixels[below, column] + dx * (pixels[below, right] - pixels[below, column])
    return top + dy * (bottom - top)


@kernel
def bilinear(pixels: Floats, y: Floats, x: Floats) -> Floats:
    out = np.empty(len(y))
    for i in range(len(y)):
        out[i] = bilinear_at(pixels, y[i], x[i])
    return out
