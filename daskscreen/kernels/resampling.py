"""Band-limited interpolation between rows of evenly spaced samples."""

from functools import cache

import numpy as np

from daskscreen.kernels.compile import Array, reordering_kernel

TAPS = 16
# Samples that are needed on either side of a position.
REACH = TAPS // 2
STEPS = 4096
# The spectrum that the weights suit best: flat layers of (edge over Nyquist, power).
SPECTRUM = ((0.2, 100.0), (0.7, 1.0), (0.9, 3e-5))


@cache
def tap_weights() -> Array:
    """Least-squares weights of samples 1 − REACH … REACH, for positions 0, 1/STEPS, … 1."""

    def covariance(lag: Array) -> Array:
        return np.sum([power * np.sinc(edge * lag) for edge, power in SPECTRUM], axis=0)

    taps = np.arange(1 - REACH, REACH + 1)[:, None]
    positions = np.linspace(0, 1, STEPS + 1)
    weights = np.linalg.solve(covariance(taps - taps.T), covariance(taps - positions))
    return np.ascontiguousarray(weights.T, np.float32)


@reordering_kernel
def interpolate(
    samples: Array,
    starts: Array,
    lengths: Array,
    phases: Array,
    weights: Array,
    y: Array,
    turn: Array,
    nearest: Array,
) -> Array:
    """Values at fractional rows `y`, a fraction `turn` of the way along them.

    Row r is samples[starts[r]:][:lengths[r]]. It is periodic, and its sample j lies at
    turn = (j + phases[r]) / lengths[r]. The value is NaN where `nearest`, that of the pixel
    underneath, is. Blank samples count as equal to it, so an edge makes no step.
    """
    values = nearest.copy()
    for point in range(len(y)):
        level = nearest[point]
        if np.isnan(level):
            continue
        below = int(y[point])
        across = int((y[point] - below) * STEPS + 0.5)
        for tap in range(TAPS):
            row = below + 1 - REACH + tap
            x = turn[point] * lengths[row] - phases[row]
            left = int(np.floor(x))
            # Unsigned indices spare a test for negative ones.
            along = np.uint64((x - left) * STEPS + 0.5)
            first = left + 1 - REACH
            total = np.float32(np.nan)
            if 0 <= first <= lengths[row] - TAPS:
                total, start = np.float32(0), np.uint64(starts[row] + first)
                for i in range(weights.shape[1]):  # With TAPS it is unrolled, not vectorised.
                    total += weights[along, i] * (samples[start + np.uint64(i)] - level)
            if np.isnan(total):  # Rarely: a blank, or the end of the row.
                total = np.float32(0)
                for i in range(TAPS):
                    excess = samples[starts[row] + (first + i) % lengths[row]] - level
                    if not np.isnan(excess):
                        total += weights[along, i] * excess
            values[point] += weights[across, tap] * total
    return values
