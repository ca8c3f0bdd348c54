"""Aperture values Σ g(θ)·T·dA, summed at each object or at every pixel centre.

The kernel is g = s⁴·Σ_k c_k T_k(2s − 1), with s = 1 − hav θ / hav R and T_k Chebyshev's
polynomials. `pixels` is a window of the map with LANES spare columns; `dec` (radians) and `area`
(sr) belong to its rows; `step` is the RA between columns, and `reach` is R, in radians.
"""

import math

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import kernel
from daskscreen.kernels.lanes import LANES, load, splat, store, total, where_positive

Floats = NDArray[np.floating]

# Terms of the series, and apertures, that are held in registers at once.
TERM_GROUP = 6
APERTURE_GROUP = 3


@kernel
def sum_at_objects(
    pixels: Floats,
    dec: Floats,
    area: Floats,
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
    out = channels[:, span[0] : span[1]]
    width = pixels.shape[1]
    scale = 1 / math.sin(reach / 2) ** 2
    circle = round(2 * math.pi / step)
    row_sin, row_cos, row_width = np.sin(dec / 2), np.cos(dec / 2), np.cos(dec)
    column_sin, column_cos = (
        np.sin(np.arange(width) * step / 2),
        np.cos(np.arange(width) * step / 2),
    )
    across = np.empty(2 * halo[1] + 2 + LANES, np.float32)
    series = np.empty(3 * (2 * halo[0] + 2) * len(across), np.float32)
    moments = np.empty(len(coefficients), np.float32)
    values = np.empty(coefficients.shape[1], np.float32)
    for i in range(len(y)):
        dec_sin, dec_cos = math.sin(object_dec[i] / 2), math.cos(object_dec[i] / 2)
        narrowing = dec_cos * dec_cos - dec_sin * dec_sin
        half = math.pi
        if narrowing > math.sin(reach):
            half = math.asin(math.sin(reach) / narrowing)
        left = math.ceil(x[i] - half / step)
        count = min(math.floor(x[i] + half / step) + 1 - left, circle)
        ra_sin, ra_cos = math.sin(x[i] * step / 2), math.cos(x[i] * step / 2)
        sines, cosines = column_sin[left : left + count], column_cos[left : left + count]
        for column in range(count):
            across[column] = (sines[column] * ra_cos - cosines[column] * ra_sin) ** 2
        store(across, count, splat(np.inf))

        end = 0
        for row in range(int(y[i]) - halo[0], int(y[i]) + halo[0] + 2):
            along = 1 - scale * (row_sin[row] * dec_cos - row_cos[row] * dec_sin) ** 2
            if along <= 0:
                continue
            stretch = scale * narrowing * row_width[row]
            for column in range(0, count, LANES):
                s = along - stretch * load(across, column)
                s = where_positive(s, s)
                value = where_positive(s, load(pixels, row * width + left + column))
                value = (value * area[row]) * ((s * s) * (s * s))
                z = 2 * s - 1
                store(series, end, z + z)
                store(series, end + LANES, value * z)
                store(series, end + 2 * LANES, value)
                end += 3 * LANES

        _chebyshev_moments(series, end, moments)
        for first in range(0, out.shape[1], LANES):
            summed = splat(0)
            for term in range(len(moments)):
                summed += moments[term] * load(coefficients, term * len(values) + first)
            store(values, first, summed)
        for aperture in range(out.shape[1]):
            out[i, aperture] = values[aperture]


@kernel
def _chebyshev_moments(series: Floats, end: int, moments: Floats) -> None:
    """Σ v·T_k(z), from triples (2z, v·T_−1, v·T_0) that are advanced in place."""
    for term in range(0, len(moments), TERM_GROUP):
        m0 = m1 = m2 = m3 = m4 = m5 = splat(0)
        for at in range(0, end, 3 * LANES):
            z2, t0 = load(series, at), load(series, at + 2 * LANES)
            t1 = z2 * t0 - load(series, at + LANES)
            t2 = z2 * t1 - t0
            t3 = z2 * t2 - t1
            t4 = z2 * t3 - t2
            t5 = z2 * t4 - t3
            store(series, at + LANES, t5)
            store(series, at + 2 * LANES, z2 * t5 - t4)
            m0, m1, m2, m3, m4, m5 = m0 + t0, m1 + t1, m2 + t2, m3 + t3, m4 + t4, m5 + t5
        for offset, moment in enumerate((m0, m1, m2, m3, m4, m5)):
            moments[term + offset] = total(moment)


@kernel
def sum_at_pixels(
    pixels: Floats,
    dec: Floats,
    area: Floats,
    step: float,
    reach: float,
    coefficients: Floats,
    halo: tuple[int, int],
    channels: Floats,
    span: tuple[int, int],
) -> None:
    """Set the `span` of channels[row, column, :], for the window less its halo."""
    out = channels[:, :, span[0] : span[1]]
    width, padded = pixels.shape[1], coefficients.shape[1]
    scale = 1 / math.sin(reach / 2) ** 2
    across = np.sin(np.arange(halo[1] + 1) * step / 2) ** 2
    most = (2 * halo[0] + 1) * len(across)
    east, west = np.empty(most, np.int64), np.empty(most, np.int64)
    weights = np.empty((most, padded), np.float32)
    sums = np.empty((APERTURE_GROUP, LANES), np.float32)
    for line in range(out.shape[0]):
        # All the pixels of a row share one stencil.
        centre, taps = line + halo[0], 0
        for row in range(line, centre + halo[0] + 1):
            along = 1 - scale * math.sin((dec[row] - dec[centre]) / 2) ** 2
            stretch = scale * math.cos(dec[row]) * math.cos(dec[centre])
            for column in range(len(across)):
                s = along - stretch * across[column]
                if s <= 0:
                    break
                east[taps], west[taps] = row * width + column, row * width - column
                # The pair of mirrored pixels is the same pixel twice in the central column.
                factor = area[row] * s**4 * (1 if column else 0.5)
                for first in range(0, padded, LANES):
                    before, term, weight = factor * (2 * s - 1), factor, splat(0)
                    for k in range(len(coefficients)):
                        weight += term * load(coefficients, k * padded + first)
                        before, term = term, (4 * s - 2) * term - before
                    store(weights, taps * padded + first, weight)
                taps += 1

        for start in range(0, out.shape[1], LANES):
            for first in range(0, out.shape[2], APERTURE_GROUP):
                s0 = s1 = s2 = splat(0)
                at = start + halo[1]
                for tap in range(taps):
                    pair = load(pixels, east[tap] + at) + load(pixels, west[tap] + at)
                    s0 += weights[tap, first] * pair
                    s1 += weights[tap, first + 1] * pair
                    s2 += weights[tap, first + 2] * pair
                for index, summed in enumerate((s0, s1, s2)):
                    store(sums, index * LANES, summed)
                for aperture in range(min(APERTURE_GROUP, out.shape[2] - first)):
                    for lane in range(min(LANES, out.shape[1] - start)):
                        out[line, start + lane, first + aperture] = sums[aperture, lane]
