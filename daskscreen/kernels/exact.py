"""Aperture values Σ g(θ)·T·dA, summed at each object or at every pixel centre.

The kernel is g = s⁴·Σ_k c_k T_k(2s − 1), with s = 1 − hav θ / hav R and T_k Chebyshev's
polynomials. `pixels` is a window of the map with spare columns for whole lanes. `dec` (radians)
and `area` (sr) belong to its rows; `step` is the RA between columns, and `radius` is R, in radians.
"""

import math
from typing import Any

import numpy as np

from daskscreen.kernels.compile import Floats, inline, kernel
from daskscreen.kernels.lanes import (
    LANES,
    NATIVE,
    load,
    load_native,
    scalar,
    scalar_native,
    splat,
    splat_native,
    sqrt,
    store,
    store_totals,
    where_positive,
)

# Terms of the series, and apertures, come in sets that are held in registers.
TERM_GROUP = 6
APERTURE_GROUP = 4


@kernel
def sum_at_objects(
    pixels: Floats,
    dec: Floats,
    area: Floats,
    step: float,
    radius: float,
    coefficients: Floats,
    halo: tuple[int, int],
    y: Floats,
    x: Floats,
    object_dec: Floats,
    channels: Floats,
    span: tuple[int, int],
) -> None:
    """Set the `span` of channels[object, :]; it is NaN where the kernel covers a NaN pixel.

    The pixels under the kernel are packed into whole lanes, and reduced to moments that all the
    apertures share.
    """
    width, terms, padded = pixels.shape[1], len(coefficients), coefficients.shape[1]
    scale, height = 1 / math.sin(radius / 2) ** 2, 2 * halo[0] + 2
    count = min(2 * halo[1] + 2, round(2 * math.pi / step))
    # float32 is exact enough for angles from the object, and for Dec as the sum of two parts.
    angles = (np.arange(count + 2 * LANES) - count // 2) * step / 2
    column_sin, column_cos = np.sin(angles).astype(np.float32), np.cos(angles).astype(np.float32)
    table = np.zeros((4, len(dec) + LANES), np.float32)
    for row in range(len(dec)):
        table[0, row], table[1, row] = dec[row], dec[row] - np.float32(dec[row])
        table[2, row], table[3, row] = math.cos(dec[row]), area[row]
    across, lines = np.empty(len(angles), np.float32), np.empty((5, height + LANES), np.float32)
    moments, values = np.empty(terms + 2 * LANES, np.float32), np.empty(padded, np.float32)
    packed = np.empty((3, (height * count // LANES + 2) * LANES), np.float32)
    products = _in_product_basis(coefficients)
    for i in range(len(y)):
        top, left = int(y[i]) - halo[0], math.ceil(x[i] - count / 2)
        centre = x[i] - left
        sine = _sine((centre - count // 2) * step / 2)
        cosine = math.sqrt(1 - sine * sine)
        for column in range(0, count, LANES):
            apart = load(column_sin, column) * cosine - load(column_cos, column) * sine
            store(across, column, apart * apart)
        _describe_lines(table, top, object_dec[i], scale, centre, step, lines)
        size = _pack(pixels, top * width + left, lines, across, count, packed)
        for first in range(0, terms, 3 * TERM_GROUP):
            _moments(packed, size, first, moments)
        for first in range(0, span[1] - span[0], LANES):
            summed = splat(0)
            for term in range(terms):
                summed += scalar(moments, term) * load(products, term * padded + first)
            store(values, first, summed)
        for aperture in range(span[1] - span[0]):
            channels[i, span[0] + aperture] = values[aperture]


@inline
def _describe_lines(
    table: Floats, top: int, dec: float, scale: float, centre: float, step: float, lines: Floats
) -> None:
    """For each row from `top`: s = line₀ − line₁·across, its area, and the ends of s > 0."""
    rough, narrowing = np.float32(dec), scale * math.cos(dec)
    size, room = table.shape[1], lines.shape[1]
    for line in range(0, room - LANES, LANES):
        at = top + line
        rise = _sine(((load(table, at) - rough) + (load(table, size + at) - (dec - rough))) * 0.5)
        along, stretch = 1 - scale * rise * rise, narrowing * load(table, 2 * size + at)
        # The tangent bounds the chord's half angle, and needs no arcsine.
        spare = where_positive(stretch - along, stretch - along) + 1e-12
        half = sqrt(where_positive(along, along) / spare) * (2 / step)
        store(lines, line, along)
        store(lines, room + line, stretch)
        store(lines, 2 * room + line, load(table, 3 * size + at))
        store(lines, 3 * room + line, (centre + 1) - half)
        store(lines, 4 * room + line, (centre + 1) + half)


@inline
def _sine(angle: Any) -> Any:
    """To float32's precision up to 45°, and rising up to 90°."""
    u = angle * angle
    return angle - angle * u * (1 / 6 - u * (1 / 120 - u * (1 / 5040 - u * (1 / 362880))))


@inline
def _pack(
    pixels: Floats, corner: int, lines: Floats, across: Floats, count: int, packed: Floats
) -> int:
    """Lay the rows' chords end to end in `packed`, as 2s − 1 and T·dA·s⁴, and count the pixels."""
    size, room = 0, packed.shape[1]
    for line in range(lines.shape[1] - LANES):
        along, stretch, area = lines[0, line], lines[1, line], lines[2, line]
        column, stop = max(int(lines[3, line]), 0), min(int(lines[4, line]), count)
        while column < stop:
            s = along - stretch * load(across, column)
            value = load(pixels, corner + line * pixels.shape[1] + column) * area
            store(packed, size, where_positive(s, s) * 2 - 1)
            store(packed, room + size, where_positive(s, value * ((s * s) * (s * s))))
            taken = min(stop - column, LANES)
            size, column = size + taken, column + taken
    store(packed, size, splat(0))
    store(packed, room + size, splat(0))
    return size


@inline
def _moments(packed: Floats, size: int, first: int, moments: Floats) -> None:
    """Set moments[6j + i] = Σ T·dA·s⁴·T_6j·T_i, for i < 6 and three j, from 6j = `first`.

    The last two of T·dA·s⁴·T_6j are left in `packed`, for the next call's recurrence.
    """
    zero, room = splat_native(0), packed.shape[1]
    low = middle = high = (zero, zero, zero, zero, zero, zero)
    for at in range(0, size, NATIVE):
        z, value = load_native(packed, at), load_native(packed, room + at)
        t2 = (z + z) * z - 1
        t3 = (z + z) * t2 - z
        t6 = (t3 + t3) * t3 - 1
        t = z, t2, t3, (t2 + t2) * t2 - 1, (t2 + t2) * t3 - z
        second = value * t6
        if first:
            before = load_native(packed, 2 * room + at)
            value = (t6 + t6) * before - value
            second = (t6 + t6) * value - before
        third = (t6 + t6) * second - value
        low, middle, high = _added(low, value, t), _added(middle, second, t), _added(high, third, t)
        store(packed, room + at, second)
        store(packed, 2 * room + at, third)
    store_totals(moments, first, low + middle + high)


@inline
def _added(m: Any, v: Any, t: Any) -> Any:
    a, b, c, d, e, f = m
    return a + v, b + v * t[0], c + v * t[1], d + v * t[2], e + v * t[3], f + v * t[4]


@inline
def _in_product_basis(coefficients: Floats) -> Floats:
    """The coefficients of T_6j·T_i from those of T_k, by T_6j+i = 2·T_6j·T_i − T_6j−i."""
    changed = coefficients.astype(np.float64)
    for k in range(len(changed) - 1, TERM_GROUP, -1):
        for aperture in range(changed.shape[1] if k % TERM_GROUP else 0):
            changed[k - 2 * (k % TERM_GROUP), aperture] -= changed[k, aperture]
            changed[k, aperture] *= 2
    return changed.astype(np.float32)


@kernel
def sum_at_pixels(
    pixels: Floats,
    dec: Floats,
    area: Floats,
    step: float,
    radius: float,
    coefficients: Floats,
    halo: tuple[int, int],
    stride: int,
    channels: Floats,
    span: tuple[int, int],
) -> None:
    """Set the `span` of channels[:, row, column], for the pixels inside the halo.

    The pixels of a row share one stencil, which takes every `stride`-th row and column.
    """
    (_, height, columns), width = channels.shape, pixels.shape[1]
    scale, count = 1 / math.sin(radius / 2) ** 2, span[1] - span[0]
    across = np.sin(np.arange(0, halo[1] + 1, stride) * step / 2) ** 2
    most, cosines = (2 * halo[0] + 1) * len(across) + LANES, np.cos(dec)
    east, west = np.empty(most, np.intp), np.empty(most, np.intp)
    shape, factor = np.zeros(most, np.float32), np.zeros(most, np.float32)
    weights = np.zeros((count + APERTURE_GROUP, most), np.float32)
    sums = np.empty((count + APERTURE_GROUP, 2 * NATIVE), np.float32)
    for line in range(height):
        centre, taps = line + halo[0], 0
        for row in range(centre - halo[0] // stride * stride, centre + halo[0] + 1, stride):
            along = 1 - scale * math.sin((dec[row] - dec[centre]) / 2) ** 2
            stretch = scale * cosines[row] * cosines[centre]
            for column in range(len(across)):
                s = along - stretch * across[column]
                if s > 0:
                    at = row * width + halo[1]
                    east[taps], west[taps] = at + column * stride, at - column * stride
                    # The pair of mirrored pixels is the same pixel twice in the central column.
                    shape[taps], factor[taps] = s, area[row] * stride**2 * (1 if column else 0.5)
                    taps += 1
        for aperture in range(count):
            for tap in range(0, taps, LANES):
                series = _series(coefficients[:, aperture], load(shape, tap))
                store(weights, aperture * most + tap, load(factor, tap) * series)

        for start in range(0, columns, 2 * NATIVE):
            for first in range(0, count, APERTURE_GROUP):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat_native(0)
                for tap in range(taps):
                    right, left, at = east[tap] + start, west[tap] + start, first * most + tap
                    a = load_native(pixels, right) + load_native(pixels, left)
                    b = load_native(pixels, right + NATIVE) + load_native(pixels, left + NATIVE)
                    w0, w1 = scalar_native(weights, at), scalar_native(weights, at + most)
                    w2 = scalar_native(weights, at + 2 * most)
                    w3 = scalar_native(weights, at + 3 * most)
                    a0, a1, a2, a3 = a0 + w0 * a, a1 + w1 * a, a2 + w2 * a, a3 + w3 * a
                    b0, b1, b2, b3 = b0 + w0 * b, b1 + w1 * b, b2 + w2 * b, b3 + w3 * b
                for index, summed in enumerate((a0, b0, a1, b1, a2, b2, a3, b3)):
                    store(sums, (2 * first + index) * NATIVE, summed)
            for aperture in range(count):
                target, own = channels[span[0] + aperture, line, start:], sums[aperture]
                for lane in range(min(2 * NATIVE, columns - start)):
                    target[lane] = own[lane]


@kernel
def _series(coefficients: Floats, s: Any) -> Any:
    """s⁴·Σ_k c_k T_k(2s − 1), lane by lane."""
    z = 2 * s - 1
    term = (s * s) * (s * s)
    before, summed = term * z, splat(0)
    for coefficient in coefficients:
        summed += coefficient * term
        before, term = term, (z + z) * term - before
    return summed
