"""Values between pixels, and the adjoint: weights spread onto pixels.

`table` holds, for each of `taps` pixels along an axis, its weight as a polynomial in the offset.
Positions are fractional pixels of the given array, and must leave room for the taps.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import Floats, Integers, inline, kernel
from daskscreen.kernels.lanes import (
    HALF,
    LANES,
    any_nan,
    halves,
    load,
    load_half,
    scalar,
    scalar_half,
    splat,
    splat_half,
    store,
)

# Objects whose weights are worked out together, ahead of their sums.
RUN = 4 * LANES


@kernel
def filter_in_pairs(values: Floats, weights: Floats, step: int, out: Floats) -> None:
    """out[line, 2i + p] = Σ_t weights[p, t]·values[line, step·i + t], for p = 0 and 1.

    With a step of 1, that doubles the sampling. `out` has a multiple of 8 in its second axis.
    """
    (lines, count, size), taps = values.shape, weights.shape[1]
    jump = step * size
    for line in range(lines):
        for pair in range(0, out.shape[1] // 2, 4):
            for lane in range(0, size, HALF):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat_half(0)
                at = (line * count + step * pair) * size + lane
                for tap in range(taps):
                    even, odd = scalar_half(weights, tap), scalar_half(weights, taps + tap)
                    a, b = load_half(values, at), load_half(values, at + jump)
                    c, d = load_half(values, at + 2 * jump), load_half(values, at + 3 * jump)
                    a0, a1, b0, b1 = a0 + even * a, a1 + odd * a, b0 + even * b, b1 + odd * b
                    c0, c1, d0, d1 = c0 + even * c, c1 + odd * c, d0 + even * d, d1 + odd * d
                    at += size
                at = (line * out.shape[1] + 2 * pair) * size + lane
                for index, summed in enumerate((a0, a1, b0, b1, c0, c1, d0, d1)):
                    store(out, at + index * size, summed)


@kernel
def double_sampling(samples: Floats, weights: Floats) -> Floats:
    """Twice the rows and columns: each sample, and then the `weights`' sum of those around it.

    The result starts where the weights have room. `samples` has LANES spare columns.
    """
    (count, line), taps = samples.shape, len(weights)
    width, middle = (line - taps + 1) // LANES * LANES, taps // 2 - 1
    wide, between = np.empty((count, 2 * width), np.float32), np.empty(width, np.float32)
    for row in range(count):
        for x in range(0, width, LANES):
            store(between, x, _along(samples, row * line + x, 1, weights))
        own, target = samples[row, middle:], wide[row]
        for x in range(width):
            target[2 * x], target[2 * x + 1] = own[x], between[x]
    out = np.empty((2 * (count - taps + 1), 2 * width), np.float32)
    for row in range(count - taps + 1):
        for x in range(0, 2 * width, LANES):
            at, to = row * 2 * width + x, row * 4 * width + x
            store(out, to, load(wide, at + middle * 2 * width))
            store(out, to + 2 * width, _along(wide, at, 2 * width, weights))
    return out


@inline
def _along(values: Floats, first: int, jump: int, weights: Floats) -> Any:
    """Σ_t weights[t]·values[first + t·jump], for symmetric weights."""
    summed, last = splat(0), len(weights) - 1
    for tap in range(len(weights) // 2):
        pair = load(values, first + tap * jump) + load(values, first + (last - tap) * jump)
        summed += scalar(weights, tap) * pair
    return summed


@kernel
def combine_rows(
    matrix: tuple[Integers, Integers, Floats], values: Floats, first: int, out: Floats
) -> None:
    """out = matrix @ values, for a sparse matrix's (indptr, indices, data).

    `values` start at the matrix's column `first`, and have at least 4·LANES columns.
    """
    (ends, indices, weights), width = matrix, values.shape[1]
    for start in range(0, width, 4 * LANES):
        left = min(start, width - 4 * LANES)
        for row in range(len(out)):
            a = b = c = d = splat(0)
            for entry in range(ends[row], ends[row + 1]):
                at, weight = (
                    (indices[np.uintp(entry)] - first) * width + left,
                    scalar(weights, entry),
                )
                a, b = a + weight * load(values, at), b + weight * load(values, at + LANES)
                c += weight * load(values, at + 2 * LANES)
                d += weight * load(values, at + 3 * LANES)
            for index, summed in enumerate((a, b, c, d)):
                store(out, row * width + left + index * LANES, summed)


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
    """Set out[object, channel] from values[set, row, column, :], and say which have no NaN.

    The values start at pixel `origin`, and a set holds HALF channels.
    """
    sets, height, width, _ = values.shape
    offsets, weights = np.zeros((2, RUN), np.float32), np.empty((taps, 2, RUN), np.float32)
    corners, finite = np.empty(RUN, np.int32), np.ones(len(y), np.bool_)
    top, left = origin[0] + taps // 2 - 1, origin[1] + taps // 2 - 1
    for start in range(0, len(y), RUN):
        count = min(RUN, len(y) - start)
        for n in range(count):
            i = np.uintp(start + n)
            row, column = np.floor(y[i]), np.floor(x[i])
            offsets[0, n], offsets[1, n] = y[i] - row - 0.5, x[i] - column - 0.5
            corners[n] = (row - top) * width + column - left
        for tap in range(taps):
            for at in range(0, 2 * RUN, 4 * LANES):
                a = b = c = d = scalar(table, tap)
                for power in range(1, len(table)):
                    k = scalar(table, power * LANES + tap)
                    a, b = a * load(offsets, at) + k, b * load(offsets, at + LANES) + k
                    c = c * load(offsets, at + 2 * LANES) + k
                    d = d * load(offsets, at + 3 * LANES) + k
                for index, weight in enumerate((a, b, c, d)):
                    store(weights, tap * 2 * RUN + at + index * LANES, weight)
        for own in range(sets):
            for n in range(count):
                at = (own * height * width + corners[n]) * HALF
                if taps == 6:  # The usual case, whose loops are then unrolled.
                    summed = _weighted_sum(values, at, weights, n, 6)
                else:
                    summed = _weighted_sum(values, at, weights, n, taps)
                store(out, ((start + n) * sets + own) * HALF, summed)
                if any_nan(summed):
                    finite[start + n] = False
    return finite


@inline
def _weighted_sum(values: Floats, corner: int, weights: Floats, own: int, taps: int) -> Any:
    """Down two columns at a time, which lie side by side and fill the lanes; then across."""
    summed, line = splat_half(0), values.shape[2] * HALF
    for column in range(0, taps, 2):
        at = corner + column * HALF
        pair = scalar(weights, own) * load(values, at)
        for row in range(1, taps):
            pair += scalar(weights, 2 * row * RUN + own) * load(values, at + row * line)
        (left, right), at = halves(pair), (2 * column + 1) * RUN + own
        summed += left * scalar_half(weights, at) + right * scalar_half(weights, at + 2 * RUN)
    return summed


@inline
def _tap_weights(table: Floats, position: float) -> Any:
    """The weights of the pixels around a position along one axis, one in each lane."""
    offset, weights = position - int(position) - 0.5, load(table, 0)
    for power in range(1, len(table)):
        weights = weights * offset + load(table, power * LANES)
    return weights


@kernel
def values_at(table: Floats, taps: int, y: Floats, x: Floats, pixels: Floats) -> Floats:
    """The value at each position, from pixels[row, column], which has LANES spare columns."""
    lanes, out = np.empty(LANES, np.float32), np.empty(len(y), np.float32)
    for i in range(len(y)):
        out[i] = value_at(table, taps, y[i], x[i], pixels, lanes)
    return out


@inline
def value_at(table: Floats, taps: int, y: float, x: float, pixels: Floats, lanes: Floats) -> float:
    """The value at one position. It overwrites `lanes`, an array of LANES values."""
    back, width, summed = taps // 2 - 1, pixels.shape[-1], splat(0)
    store(lanes, 0, _tap_weights(table, y))
    for row in range(taps):
        summed += scalar(lanes, row) * load(pixels, (int(y) - back + row) * width + int(x) - back)
    store(lanes, 0, summed * _tap_weights(table, x))
    return lanes[:taps].sum()


@kernel
def spread(table: Floats, taps: int, y: Floats, x: Floats, weight: Floats, out: Floats) -> None:
    """Add each object's weight to out[row, column], which has LANES spare columns."""
    down, back = np.empty(LANES, np.float32), taps // 2 - 1
    for i in range(len(y)):
        store(down, 0, _tap_weights(table, y[i]))
        across = weight[i] * _tap_weights(table, x[i])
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


@kernel
def sample_stamps(
    pixels: Floats,
    steps: tuple[float, float],
    equal_area: bool,
    points: Floats,
    y: Floats,
    x: Floats,
    dec: Floats,
) -> Floats:
    """A map sampled bilinearly at fixed offsets, over (object, point).

    `points` are unit vectors (towards the object, east, north); `steps` are the grid's signed
    steps in height and in RA. Angles are in radians. Successive objects with the same `dec` share
    their offsets.
    """
    out = np.empty((len(y), len(points)), np.float32)
    dy, dx = np.empty(len(points)), np.empty(len(points))
    for i in range(len(y)):
        if i == 0 or dec[i] != dec[i - 1]:
            sin, cos = math.sin(dec[i]), math.cos(dec[i])
            for p in range(len(points)):
                forward, east, north = points[p, 0], points[p, 1], points[p, 2]
                height = forward * sin + north * cos
                dy[p] = (height - sin if equal_area else math.asin(height) - dec[i]) / steps[0]
                dx[p] = math.atan2(east, forward * cos - north * sin) / steps[1]
        for p in range(len(points)):
            out[i, p] = bilinear_at(pixels, y[i] + dy[p], x[i] + dx[p])
    return out
