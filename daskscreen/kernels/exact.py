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
    splat,
    splat_native,
    sqrt,
    store,
    total,
    where_positive,
)

# Terms of the series, and apertures, come in sets that are held in registers.
TERM_GROUP = 6
APERTURE_GROUP = 3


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
    """Set the `span` of channels[object, :]; it is NaN where the kernel covers a NaN pixel."""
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
    moments, values = np.empty(terms + 2 * TERM_GROUP, np.float32), np.empty(padded, np.float32)
    for i in range(len(y)):
        top, left = int(y[i]) - halo[0], math.ceil(x[i] - count / 2)
        centre = x[i] - left
        sine = _sine((centre - count // 2) * step / 2)
        cosine = math.sqrt(1 - sine * sine)
        for column in range(0, count, LANES):
            apart = load(column_sin, column) * cosine - load(column_cos, column) * sine
            store(across, column, apart * apart)
        store(across, count, splat(np.inf))
        _describe_lines(table, top, object_dec[i], scale, centre, step, lines)

        for first in range(0, terms, 3 * TERM_GROUP):
            _moments(pixels, top * width + left, lines, across, count, first, terms, moments)
        for first in range(0, span[1] - span[0], LANES):
            summed = splat(0)
            for term in range(terms):
                summed += moments[term] * load(coefficients, term * padded + first)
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
def _moments(
    pixels: Floats,
    corner: int,
    lines: Floats,
    across: Floats,
    count: int,
    first: int,
    terms: int,
    moments: Floats,
) -> None:
    """Σ T·dA·s⁴·T_k(2s − 1) for three sets of k from `first`."""
    zero = splat_native(0)
    low = middle = high = (zero, zero, zero, zero, zero, zero)
    for line in range(lines.shape[1] - LANES):
        along, stretch, area = lines[0, line], lines[1, line], lines[2, line]
        column, stop = max(int(lines[3, line]), 0), min(int(lines[4, line]), count)
        while column < stop:
            s = along - stretch * load_native(across, column)
            value = where_positive(s, load_native(pixels, corner + line * pixels.shape[1] + column))
            s = where_positive(s, s)
            z = 2 * s - 1
            z2 = 4 * z * z - 2
            t0 = (value * area) * ((s * s) * (s * s))
            t1 = t0 * z
            t2, t3 = (z + z) * t1 - t0, z2 * t1 - t1
            some = t0, t1, t2, t3, z2 * t2 - t0, z2 * t3 - t1
            for _ in range(first // TERM_GROUP):
                some = _following(some, z2)
            low = _added(low, some)
            if terms > first + TERM_GROUP:
                some = _following(some, z2)
                middle = _added(middle, some)
                if terms > first + 2 * TERM_GROUP:
                    high = _added(high, _following(some, z2))
            column += NATIVE
    _store_totals(low, moments, first)
    _store_totals(middle, moments, first + TERM_GROUP)
    if terms > first + 2 * TERM_GROUP:
        _store_totals(high, moments, first + 2 * TERM_GROUP)


@inline
def _following(t: Any, z2: Any) -> Any:
    """The next six terms. By T_k+2 = 2·T_2·T_k − T_k−2, even and odd k advance side by side."""
    t6, t7 = z2 * t[4] - t[2], z2 * t[5] - t[3]
    t8, t9 = z2 * t6 - t[4], z2 * t7 - t[5]
    return t6, t7, t8, t9, z2 * t8 - t6, z2 * t9 - t7


@inline
def _added(m: Any, t: Any) -> Any:
    return m[0] + t[0], m[1] + t[1], m[2] + t[2], m[3] + t[3], m[4] + t[4], m[5] + t[5]


@inline
def _store_totals(m: Any, moments: Floats, first: int) -> None:
    totals = total(m[0]), total(m[1]), total(m[2]), total(m[3]), total(m[4]), total(m[5])
    for offset in range(TERM_GROUP):
        moments[np.uintp(first + offset)] = totals[offset]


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
    """Set the `span` of channels[row, column, :], for the pixels inside the halo.

    The pixels of a row share one stencil, which takes every `stride`-th row and column.
    """
    (height, columns, _), width = channels.shape, pixels.shape[1]
    scale, count = 1 / math.sin(radius / 2) ** 2, span[1] - span[0]
    across = np.sin(np.arange(0, halo[1] + 1, stride) * step / 2) ** 2
    most = (2 * halo[0] + 1) * len(across) + LANES
    east, west = np.empty(most, np.intp), np.empty(most, np.intp)
    shape, factor = np.zeros(most, np.float32), np.zeros(most, np.float32)
    weights = np.zeros((count + APERTURE_GROUP, most), np.float32)
    sums = np.empty((count + APERTURE_GROUP, 2 * LANES), np.float32)
    for line in range(height):
        centre, taps = line + halo[0], 0
        for row in range(centre - halo[0] // stride * stride, centre + halo[0] + 1, stride):
            along = 1 - scale * math.sin((dec[row] - dec[centre]) / 2) ** 2
            stretch = scale * math.cos(dec[row]) * math.cos(dec[centre])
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

        for start in range(0, columns, 2 * LANES):
            for first in range(0, count, APERTURE_GROUP):
                a0 = a1 = a2 = b0 = b1 = b2 = splat(0)
                for tap in range(taps):
                    right, left, at = east[tap] + start, west[tap] + start, first * most + tap
                    a = load(pixels, right) + load(pixels, left)
                    b = load(pixels, right + LANES) + load(pixels, left + LANES)
                    w0, w1 = scalar(weights, at), scalar(weights, at + most)
                    w2 = scalar(weights, at + 2 * most)
                    a0, a1, a2 = a0 + w0 * a, a1 + w1 * a, a2 + w2 * a
                    b0, b1, b2 = b0 + w0 * b, b1 + w1 * b, b2 + w2 * b
                for index, summed in enumerate((a0, b0, a1, b1, a2, b2)):
                    store(sums, (2 * first + index) * LANES, summed)
            for lane in range(min(2 * LANES, columns - start)):
                for aperture in range(count):
                    place = np.uintp(start + lane), np.uintp(span[0] + aperture)
                    channels[line, place[0], place[1]] = sums[aperture, lane]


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
