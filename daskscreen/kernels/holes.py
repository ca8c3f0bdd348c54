"""Distances to unobserved pixels, and the covariances that inpaint them."""

import math

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import Floats, Integers, kernel
from daskscreen.kernels.lanes import HALF, add_doubles


@kernel
def distance_to(
    marked: NDArray[np.bool_], dec: Floats, step: float, halo: tuple[int, int], furthest: float
) -> Floats:
    """The chord on the sphere to the nearest marked pixel, or `furthest` if that is less.

    The result is for the window less its halo. All angles are in radians.
    """
    rows, width = marked.shape
    height, inner = rows - 2 * halo[0], width - 2 * halo[1]
    haversine = np.sin(np.minimum(np.arange(width + 1) * step, np.pi) / 2) ** 2
    haversine[width] = np.inf
    sideways = np.empty((rows, inner), np.float32)
    has_mark = np.zeros(rows, np.bool_)
    columns_away = np.empty(width, np.int64)
    for row in range(rows):
        away = width
        for column in range(width):
            away = 0 if marked[row, column] else min(away + 1, width)
            columns_away[column] = away
            has_mark[row] |= marked[row, column]
        away = width
        for column in range(width - 1, halo[1] - 1, -1):
            away = min(away + 1, columns_away[column])
            if column < halo[1] + inner:
                sideways[row, column - halo[1]] = haversine[away]

    nearest = np.full((height, inner), (furthest / 2) ** 2, np.float32)
    for line in range(height):
        centre, best = line + halo[0], nearest[line]
        for row in range(line, centre + halo[0] + 1):
            along = np.float32(math.sin((dec[row] - dec[centre]) / 2) ** 2)
            if has_mark[row] and along < (furthest / 2) ** 2:
                stretch = np.float32(math.cos(dec[row]) * math.cos(dec[centre]))
                across = sideways[row]
                for column in range(inner):
                    found = along + stretch * across[column]
                    best[column] = found if found < best[column] else best[column]
    return 2 * np.sqrt(nearest)


@kernel
def summed_covariance(correlation: Floats, pixels: Integers, count: int) -> Floats:
    """The first `count` rows of the covariance between sums of a stamp's pixels: its upper part.

    `pixels` has rows (y, x, which sum), in order of the last. `correlation` is over every (Δy, Δx)
    within the stamp, with (0, 0) in the middle.
    """
    height, width = correlation.shape[0] // 2 + 1, correlation.shape[1] // 2 + 1
    line, table = (width + HALF - 1) // HALF * HALF, np.zeros(correlation.size + HALF)
    table[:-HALF] = correlation.ravel()
    out, by_pixel = np.zeros((count, pixels[-1, 2] + 1)), np.zeros(height * line)
    places, starts = np.empty(len(pixels), np.uint32), np.zeros(out.shape[1] + 1, np.uint32)
    for i in range(len(pixels)):
        places[i], starts[pixels[i, 2] + 1] = pixels[i, 0] * line + pixels[i, 1], i + 1
    for own in range(count):
        by_pixel[:] = 0
        for i in range(starts[own], starts[own + 1]):
            top, left = height - 1 - pixels[i, 0], width - 1 - pixels[i, 1]
            # Adding whole rows vectorises, and so costs less than picking the pixels needed.
            for y in range(height):
                at = (top + y) * correlation.shape[1] + left
                for x in range(0, line, HALF):
                    add_doubles(by_pixel, y * line + x, table, at + x, 1.0)
        for other in range(own, out.shape[1]):
            total = 0.0
            for i in range(starts[other], starts[other + 1]):
                total += by_pixel[places[i]]
            out[own, other] = total
    return out
