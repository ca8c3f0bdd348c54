"""Which of a map's small scales carry the SNR of a typical halo, and what follows from that."""

import math

import numpy as np

from daskscreen.physics.filters import Filters
from daskscreen.physics.harmonics import divide, mode_density, multipoles
from daskscreen.physics.units import Array

# The gas around a galaxy has about τ_ℓ ∝ 1/(1 + (ℓ/this)²).
HALO_SCALE = 4500
# That of a halo of 1e13 M☉ at z = 0.7, or lighter, is as compact as this.
COMPACT_SCALE = 7000
# The smooth ends of the hardened filters cost about so many multipoles.
END_COST = 300
# White noise is taken to be at least this share of the noise's floor.
LEAST_WHITE = 0.4


def information(
    filters: Filters, response: Array, observed: Array, scale: float = HALO_SCALE
) -> Array:
    """Each multipole's part in the SNR², for a map with this `response` to the sky and spectrum.

    It is (2ℓ + 1)·(τ_ℓ·response)²/C_ℓ, from where T_S and any filter on the product begin.
    """
    ell = multipoles(len(observed) - 1)
    start = max(filters.small_edge[1], (filters.product_edge or (0, 0))[1])
    signal = (ell >= min(start, len(ell) // 2)) * response / (1 + (ell / scale) ** 2)
    return mode_density(len(ell) - 1) * divide(signal**2, observed)


def white_share(filters: Filters, response: Array, observed: Array, noise: Array) -> float:
    """The share of the estimator's variance that is white noise, and so falls with depth.

    The CMB does not, nor do the foregrounds in the `noise`: power laws, and point sources.
    """
    from scipy.optimize import nnls

    ell = np.arange(round(0.45 * len(noise)), len(noise))
    shapes = [ell**0, response[ell] ** 2, *((ell / ell[-1]) ** -slope for slope in (2, 5))]
    bins = np.array_split(np.array([*shapes, noise[ell]]), min(10, len(ell)), axis=1)
    *shapes, levels = np.transpose([part.mean(axis=1) for part in bins])
    fitted = nnls(divide(np.array(shapes), levels).T, np.ones(len(levels)))[0][0]
    # A small map hardly tells these shapes apart, and a factor of 2 costs under 1% of the SNR.
    white = np.clip(fitted, LEAST_WHITE * levels.min(), levels.min())
    weights = information(filters, response, observed)
    return float(np.average(np.clip(divide(white, observed), 0, 1), weights=weights))


def snr_gain(filters: Filters, response: Array, signal: Array, noise: Array) -> float:
    """Compact gas's SNR with T_S out to the end of the CMB's `signal`, over that to lmax.

    The `noise` ends at lmax, and is taken to stay at its last level.
    """
    last = noise[round(0.9 * len(noise)) :].mean()
    observed = signal + np.pad(noise, (0, len(signal) - len(noise)), constant_values=last)
    parts = information(filters, response, observed, COMPACT_SCALE)
    now, then = (parts[: len(some) - END_COST].sum() for some in (noise, signal))
    return math.sqrt(divide(then, now))
