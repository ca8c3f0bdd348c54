"""Aperture values Σ g(θ)·T·dA, summed at each object or at every pixel centre.

The kernel is g = s⁴·Σ_k c_k T_k(2s − 1), with s = 1 − hav θ / hav R and T_k Chebyshev's
polynomials. `pixels` is a window of the map with spare columns for whole lanes. `rows` holds its
rows' sin ½δ, cos ½δ, cos δ and pixel area (sr). `step` is the RA between columns, and `reach` is R,
in radians.
"""

import math
from typing import Any

import numpy as np

from daskscreen.kernels.compile import Floats, kernel
from daskscreen.kernels.lanes import LANES, load, scalar, splat, store, total, where_positive

# Terms of the series, and apertures, come in sets that are held in registers.
TERM_GROUP = 6
APERTURE_GROUP = 3


@kernel
def sum_at_objects(
    pixels: Floats,
    rows: Floats,
    step: float,
    reach: float,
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
    scale, circle = 1 / math.sin(reach / 2) ** 2, round(2 * math.pi / step)
    row_sin, row_cos, row_width, area = rows[0], rows[1], rows[2], rows[3]
    reach_sin, angles = math.sin(reach), np.arange(width) * step / 2
    column_sin, column_cos = np.sin(angles), np.cos(angles)
    across = np.empty(2 * halo[1] + 2 + LANES, np.float32)
    lines = np.empty((3, 2 * halo[0] + 2), np.float32)
    moments, values = np.empty(terms + TERM_GROUP, np.float32), np.empty(padded, np.float32)
    for i in range(len(y)):
        dec_sin, dec_cos = math.sin(object_dec[i] / 2), math.cos(object_dec[i] / 2)
        narrowing = dec_cos * dec_cos - dec_sin * dec_sin
        # The tangent of the kernel's half width in RA bounds it, and is quicker than its arcsine.
        room = max(narrowing**2 - reach_sin**2, 1e-30)
        half = min(reach_sin / (math.sqrt(room) * step), halo[1])
        left = math.ceil(x[i] - half)
        count = min(math.floor(x[i] + half) + 1 - left, circle)
        ra_sin, ra_cos = math.sin(x[i] * step / 2), math.cos(x[i] * step / 2)
        sines, cosines = column_sin[left : left + count], column_cos[left : left + count]
        for column in range(count):
            across[column] = (sines[column] * ra_cos - cosines[column] * ra_sin) ** 2
        store(across, count, splat(np.inf))

        top = int(y[i]) - halo[0]
        for line in range(lines.shape[1]):
            row = np.uintp(top + line)
            lines[0, line] = 1 - scale * (row_sin[row] * dec_cos - row_cos[row] * dec_sin) ** 2
            lines[1, line] = scale * narrowing * row_width[row]
            lines[2, line] = area[row]

        for first in range(0, terms, 2 * TERM_GROUP):
            _moments(pixels, top * width + left, lines, across, count, first, terms, moments)
        for first in range(0, span[1] - span[0], LANES):
            summed = splat(0)
            for term in range(terms):
                summed += moments[term] * load(coefficients, term * padded + first)
            store(values, first, summed)
        for aperture in range(span[1] - span[0]):
            channels[i, span[0] + aperture] = values[aperture]


@kernel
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
    """Σ T·dA·s⁴·T_k(2s − 1) for up to twelve k from `first`, where s = line₀ − line₁·across.

    Even and odd k advance apart, by T_k+2 = 2·T_2·T_k − T_k−2, so that neither waits for the other.
    """
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = m9 = m10 = m11 = splat(0)
    for line in range(lines.shape[1]):
        along, stretch, area = lines[0, line], lines[1, line], lines[2, line]
        for column in range(0, count if along > 0 else 0, LANES):
            s = along - stretch * load(across, column)
            value = where_positive(s, load(pixels, corner + line * pixels.shape[1] + column))
            s = where_positive(s, s)
            z = 2 * s - 1
            z2 = 4 * z * z - 2
            t0 = (value * area) * ((s * s) * (s * s))
            t1 = t0 * z
            t2, t3 = (z + z) * t1 - t0, z2 * t1 - t1
            for _ in range(first // 2):
                t0, t1, t2, t3 = t2, t3, z2 * t2 - t0, z2 * t3 - t1
            t4, t5 = z2 * t2 - t0, z2 * t3 - t1
            m0, m1, m2, m3, m4, m5 = m0 + t0, m1 + t1, m2 + t2, m3 + t3, m4 + t4, m5 + t5
            if terms > first + TERM_GROUP:
                t0, t1 = z2 * t4 - t2, z2 * t5 - t3
                t2, t3 = z2 * t0 - t4, z2 * t1 - t5
                t4, t5 = z2 * t2 - t0, z2 * t3 - t1
                m6, m7, m8, m9, m10, m11 = m6 + t0, m7 + t1, m8 + t2, m9 + t3, m10 + t4, m11 + t5
    for offset, moment in enumerate((m0, m1, m2, m3, m4, m5, m6, m7, m8, m9, m10, m11)):
        moments[first + offset] = total(moment)


@kernel
def sum_at_pixels(
    pixels: Floats,
    rows: Floats,
    step: float,
    reach: float,
    coefficients: Floats,
    halo: tuple[int, int],
    stride: int,
    channels: Floats,
    span: tuple[int, int],
) -> None:
    """Set the `span` of channels[row, column, :], for the window less its halo.

    The pixels of a row share one stencil, which takes every `stride`-th row and column.
    """
    (height, columns, _), width = channels.shape, pixels.shape[1]
    scale, count = 1 / math.sin(reach / 2) ** 2, span[1] - span[0]
    row_sin, row_cos, row_width, area = rows[0], rows[1], rows[2], rows[3]
    across = np.sin(np.arange(0, halo[1] + 1, stride) * step / 2) ** 2
    most = (2 * halo[0] + 1) * len(across) + LANES
    east, west = np.empty(most, np.intp), np.empty(most, np.intp)
    shape, factor = np.zeros(most, np.float32), np.zeros(most, np.float32)
    weights = np.zeros((count + APERTURE_GROUP, most), np.float32)
    sums = np.empty((count + APERTURE_GROUP, 2 * LANES), np.float32)
    for line in range(height):
        centre, taps = line + halo[0], 0
        for row in range(centre - halo[0] // stride * stride, centre + halo[0] + 1, stride):
            rise = row_sin[row] * row_cos[centre] - row_cos[row] * row_sin[centre]
            along, stretch = 1 - scale * rise**2, scale * row_width[row] * row_width[centre]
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
