"""Distances to unobserved pixels, and the covariances that inpaint them."""

import math

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import Floats, Integers, kernel
from daskscreen.kernels.lanes import HALF, add_difference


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
    sideways, limit = np.empty((rows, inner), np.float32), np.float32((furthest / 2) ** 2)
    has_mark, columns_away = np.zeros(rows, np.bool_), np.empty(width, np.int64)
    for row in range(rows):
        for column in range(width):
            has_mark[row] |= marked[row, column]
        if not has_mark[row]:
            continue
        away = width
        for column in range(width):
            away = 0 if marked[row, column] else min(away + 1, width)
            columns_away[column] = away
        away = width
        for column in range(width - 1, halo[1] - 1, -1):
            away = min(away + 1, columns_away[column])
            if column < halo[1] + inner:
                sideways[row, column - halo[1]] = haversine[away]

    nearest, cosines = np.full((height, inner), limit, np.float32), np.cos(dec)
    for row in range(rows):
        if not has_mark[row]:
            continue
        lines = range(max(row - 2 * halo[0], 0), min(row + 1, height))
        least = cosines[row] * cosines[lines.start + halo[0] : lines.stop + halo[0]].min()
        # Only the runs of columns that have one of this row's marks within reach can change.
        near = np.zeros(inner + 2, np.int8)
        near[1:-1] = least * sideways[row] < limit
        ends = np.flatnonzero(near[1:] != near[:-1])
        for line in lines:
            along = np.float32(math.sin((dec[row] - dec[line + halo[0]]) / 2) ** 2)
            stretch = np.float32(cosines[row] * cosines[line + halo[0]])
            for run in range(0, len(ends) if along < limit else 0, 2):
                best = nearest[line, ends[run] : ends[run + 1]]
                across = sideways[row, ends[run] : ends[run + 1]]
                for column in range(len(best)):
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
    line, pitch = (width + HALF - 1) // HALF * HALF, 2 * width + HALF
    # From these sums along its rows, a run of pixels costs no more than a single one.
    running = np.zeros((len(correlation), pitch))
    for y in range(len(correlation)):
        running[y, 1 : 2 * width] = np.cumsum(correlation[y])
    out, by_pixel = np.zeros((count, pixels[-1, 2] + 1)), np.zeros(height * line)
    places, starts = np.empty(len(pixels), np.uint32), np.zeros(out.shape[1] + 1, np.uint32)
    for i in range(len(pixels)):
        places[i], starts[pixels[i, 2] + 1] = pixels[i, 0] * line + pixels[i, 1], i + 1
    for own in range(count):
        by_pixel[:] = 0
        run = 1
        for i in range(starts[own], starts[own + 1]):
            goes_on = i + 1 < starts[own + 1] and pixels[i + 1, 0] == pixels[i, 0]
            if goes_on and pixels[i + 1, 1] == pixels[i, 1] + 1:
                run += 1
                continue
            top, left = height - 1 - pixels[i, 0], width - 1 - pixels[i, 1]
            # Adding whole rows vectorises, and so costs less than picking the pixels needed.
            for y in range(height):
                at = (top + y) * pitch + left
                for x in range(0, line, HALF):
                    add_difference(by_pixel, y * line + x, running, at + x + run, at + x)
            run = 1
        for other in range(own, out.shape[1]):
            total = 0.0
            for i in range(starts[other], starts[other + 1]):
                total += by_pixel[places[i]]
            out[own, other] = total
    return out
