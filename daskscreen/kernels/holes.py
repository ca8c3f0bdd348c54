"""Distances to unobserved pixels, and the covariances that inpaint them."""

import math

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import Floats, Integers, kernel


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
def summed_covariance(correlation: Floats, first: Integers, second: Integers) -> Floats:
    """The covariance between two sets of sums of a stamp's pixels.

    Each set has rows (y, x, which sum), in order of the last. `correlation` is over every (Δy, Δx)
    within the stamp, with (0, 0) in the middle.
    """
    height, width = correlation.shape[0] // 2 + 1, correlation.shape[1] // 2 + 1
    out = np.zeros((first[-1, 2] + 1, second[-1, 2] + 1))
    by_pixel = np.zeros((height, width))
    for i in range(len(first)):
        top, left = np.uintp(height - 1 - first[i, 0]), np.uintp(width - 1 - first[i, 1])
        # Adding whole rows vectorises, and so costs less than picking the pixels that are needed.
        for y in range(np.uintp(height)):
            for x in range(np.uintp(width)):
                by_pixel[y, x] += correlation[top + y, left + x]
        if i + 1 == len(first) or first[i + 1, 2] != first[i, 2]:
            for j in range(len(second)):
                out[first[i, 2], second[j, 2]] += by_pixel[second[j, 0], second[j, 1]]
            by_pixel[:] = 0
    return out
