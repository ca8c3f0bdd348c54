"""Tests that profiles agree: those of a split's bins, and those of two maps at a common beam."""

import math

import numpy as np

from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import mode_density, multipoles
from daskscreen.physics.statistics import SPARE_SAMPLES, Modes
from daskscreen.physics.units import Array

# With fewer samples of the covariance for each mode, a test loses its power.
SAMPLES_PER_MODE = 4


def consistency(profiles: Array, deviations: Array, whiten: Array, n_samples: float) -> float:
    """The chance of bins as unlike as these, over (bin, radius), if they share one profile.

    Their covariance is Σ d·dᵀ of the `deviations` d, over (row, bin, radius). They are compared
    in the modes that `whiten` gives, or in as many of the last of them, which are the best known,
    as `n_samples` allows.
    """
    others = len(profiles) - 1
    if others < 1 or n_samples < others + SPARE_SAMPLES:
        return math.nan
    count = np.clip(n_samples / (SAMPLES_PER_MODE * others), 1, len(whiten))
    steps, scatter = (np.diff(d @ whiten[-int(count) :].T, axis=-2) for d in (profiles, deviations))
    rows = scatter.reshape(len(scatter), -1)
    return Modes.of(rows.T @ rows, n_samples, 1e-9).test(steps.ravel())[1]


def difference_at_common_beam(first: Array, second: Array, outer_radius: float) -> Array:
    """The matrix that takes two maps' profiles, end to end, to the second less the first.

    Each map has a response over (radius, ℓ). The sharper one's profile is mixed between radii until
    it has the other's response to halos of any width, and as far as it can to each multipole.
    """
    if np.sum(first**2) < np.sum(second**2):
        return -np.roll(difference_at_common_beam(second, first, outer_radius), len(first), axis=1)
    ell, scale = multipoles(first.shape[1] - 1), np.linalg.norm(first, axis=1, keepdims=True)
    halos = np.array([gaussian(ell, fwhm) for fwhm in outer_radius * np.geomspace(0.01, 2, 32)]).T
    sharp, change = first / scale, (second - first) / scale
    halos /= np.linalg.norm(sharp @ halos, axis=0)
    waves = mode_density(len(ell) - 1) ** -0.5
    waves *= 0.1 / np.linalg.norm(sharp * waves)
    known, wanted = (np.hstack([some @ halos, some * waves]) for some in (sharp, change))
    mixing = wanted @ np.linalg.pinv(known, 1e-4)
    return np.hstack([-np.eye(len(first)) - scale * mixing / scale.T, np.eye(len(first))])
