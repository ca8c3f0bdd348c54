"""Values halfway between the pixels of each HEALPix ring.

A ring alone cannot be interpolated: at the equator its Nyquist frequency is only 2·nside, and the
staggered rings beside it hold the rest. So each midpoint is the best linear estimate from all
the pixels around it. With the midpoints in, every ring is oversampled.
"""

from functools import cache

import numpy as np

from daskscreen.kernels.compile import Array, kernel, reordering_kernel

# Distances are in units of 1/nside radians, about one pixel.
RADIUS = 7
MAX_NEIGHBOURS = 256
RINGS_AROUND = 11
# The spectrum that the estimate suits best: layers of (highest ℓ over nside, power), and noise.
SPECTRUM = ((0.5, 300.0), (1.2, 10.0), (2.05, 1.0), (3.0, 1e-4))
NOISE = 1e-7
TABLE_STEPS = 256
# In the polar caps the pattern of neighbours shears along a ring. It is solved at this many
# places in a quadrant, and blended between them.
NODES = 32


@cache
def covariance_table() -> Array:
    """The covariance of SPECTRUM, Σ power·3j₁(ℓr)/ℓr, at r² = 0, 1/TABLE_STEPS, …."""
    distance = np.sqrt(np.arange((2 * RADIUS + 1) ** 2 * TABLE_STEPS) / TABLE_STEPS)
    table = np.zeros(len(distance))
    for edge, power in SPECTRUM:
        x = edge * distance[1:]
        table += power * np.append(1, 3 * (np.sin(x) - x * np.cos(x)) / x**3)
    return table


@kernel
def fill_midpoints(
    pairs: Array,
    held: Array,
    starts: Array,
    lengths: Array,
    phases: Array,
    theta: Array,
    table: Array,
) -> None:
    """Set pairs[p, 1], the value after pixel p, from the pixels pairs[:, 0], on the `held` rings.

    Ring r has colatitude theta[r] and pixels starts[r] + j, at φ = 2π(j + phases[r])/lengths[r].
    The first and last rings are the poles.
    """
    last = len(theta) - 1
    offsets = np.empty((MAX_NEIGHBOURS, 2), np.int64)
    for north in range(last // 2 + 1):
        # One solution serves four quadrants in each hemisphere.
        rings = [r for r in range(north, last - north + 1, max(last - 2 * north, 1)) if held[r]]
        if not rings:
            continue
        levels = [_levels(pairs[starts[r] : starts[r] + lengths[r], 0]) for r in rings]
        for ring, level in zip(rings, levels):  # noqa: B905
            pairs[starts[ring] : starts[ring] + lengths[ring], 1] = level
        quarter = lengths[north] // 4
        sheared = north - RINGS_AROUND < last // 4
        spacing = max(quarter / NODES, 1.0) if sheared else np.inf
        for node in range(min(NODES + 1, quarter) if sheared else 1):
            place = node * spacing if sheared else 0.0
            first, stop = (
                int(max(place - spacing + 1, 0)),
                int(min(np.ceil(place + spacing), quarter)),
            )
            shares = 1 - np.abs(np.arange(first, stop) - place) / spacing
            weights = np.empty(0)
            for ring, level in zip(rings, levels):  # noqa: B905
                for quadrant in range(4):
                    run = level[quadrant * quarter + first : quadrant * quarter + stop]
                    if np.isnan(run).all():
                        continue
                    if not len(weights):
                        points = _neighbours(north, place, lengths, phases, theta, offsets)
                        weights = _best_weights(points, table)
                    sums = np.zeros(len(run))
                    for i in range(len(weights)):
                        other = ring + (offsets[i, 0] if ring == north else -offsets[i, 0])
                        at = quadrant * (lengths[other] // 4) + first + offsets[i, 1]
                        _add(sums, weights[i], pairs, starts[other], lengths[other], at, run)
                    start = starts[ring] + quadrant * quarter + first
                    for i in range(len(run)):
                        pairs[start + i, 1] += shares[i] * sums[i]


@kernel
def _levels(ring: Array) -> Array:
    """A pixel beside each midpoint. Blank neighbours count as equal to it, to make no step."""
    levels = np.empty(len(ring), np.float32)
    for i in range(len(ring)):
        levels[i] = ring[(i + 1) % len(ring)] if np.isnan(ring[i]) else ring[i]
    return levels


@kernel
def _add(
    sums: Array, weight: float, pairs: Array, start: int, length: int, at: int, levels: Array
) -> None:
    """Add weight × (pixel − level), for a run of pixels from number `at` of one ring."""
    if 0 <= at <= length - len(sums):
        pixels = pairs[start + at :].ravel()
        for i in range(len(sums)):
            excess = pixels[2 * i] - levels[i]
            sums[i] += 0.0 if np.isnan(excess) else weight * excess
    else:
        for i in range(len(sums)):
            excess = pairs[start + (at + i) % length, 0] - levels[i]
            sums[i] += 0.0 if np.isnan(excess) else weight * excess


@kernel
def _neighbours(
    ring: int, column: float, lengths: Array, phases: Array, theta: Array, offsets: Array
) -> Array:
    """Vectors from the midpoint after `column` to the pixels near it, whose offsets it notes."""
    nside = len(theta) // 4
    turn = (column + 0.5 + phases[ring]) / lengths[ring]
    points, count = np.empty((MAX_NEIGHBOURS, 3)), 0
    for other in range(max(ring - RINGS_AROUND, 1), min(ring + RINGS_AROUND + 1, len(theta) - 1)):
        centre = turn * lengths[other] - phases[other] - column
        span = min(lengths[other], 4 * RINGS_AROUND)
        radius = np.sin(theta[other])
        z = nside * (np.cos(theta[other]) - np.cos(theta[ring]))
        for step in range(1 - span // 2, span // 2 + 1):
            offset = int(np.floor(centre)) + step
            phi = 2 * np.pi * (offset - centre) / lengths[other]
            x = nside * (radius * np.cos(phi) - np.sin(theta[ring]))
            y = nside * radius * np.sin(phi)
            if x * x + y * y + z * z < RADIUS**2:
                points[count, 0], points[count, 1], points[count, 2] = x, y, z
                offsets[count, 0], offsets[count, 1] = other - ring, offset
                count += 1
    return points[:count]


@reordering_kernel
def _best_weights(points: Array, table: Array) -> Array:
    """Solve C·w = c for the value at the origin, by Cholesky: LAPACK's threads would cost more."""
    count = len(points)
    # With the origin as a last point, the factor's last row is the forward substitution.
    lower = np.empty((count + 1, count + 1))
    for i in range(count + 1):
        for j in range(min(i + 1, count)):
            square = 0.0
            for axis in range(3):
                square += (points[j, axis] - (points[i, axis] if i < count else 0.0)) ** 2
            rest = _look_up(table, square * TABLE_STEPS)
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest + NOISE) if i == j else rest / lower[j, j]
    weights = lower[count, :count].copy()
    for i in range(count - 1, -1, -1):
        weights[i] /= lower[i, i]
        for j in range(i):
            weights[j] -= lower[i, j] * weights[i]
    return weights


@reordering_kernel
def _look_up(table: Array, position: float) -> float:
    """Cubic interpolation: any error acts as noise, and must stay under NOISE."""
    i = max(int(position), 1)
    t = position - i
    inner = (t + 1) * (t - 2) * (table[i] * (t - 1) - table[i + 1] * t) / 2
    return inner + t * (t - 1) * (table[i + 2] * (t + 1) - table[i - 1] * (t - 2)) / 6
