"""Covariances from resampling, and what may be said with a covariance that is singular."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr, fdtrc, ndtri

from daskscreen.errors import refuse_if
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import Array

# A sample covariance needs this many more samples than modes before it is inverted.
SPARE_SAMPLES = 5
# A check fails on what has less than this chance in a clean sky.
CHANCE = 5e-5


def procrustes_aligned(own: Array, like: Array) -> Array:
    """The deviations that have the covariance of one set, and are as near as can be to another.

    Both are over (resample, …). `like` needs at least as many rows as a row has entries.
    """
    first, second = (np.nan_to_num(some).reshape(len(some), -1) for some in (own, like))
    root, variance = np.linalg.qr(first).R, np.sum(first**2, axis=0)
    left, _, right = np.linalg.svd(second @ divide(root, variance).T, full_matrices=False)
    return (left @ right @ root).reshape(like.shape) + 0 * own.sum(axis=0)  # NaN stays NaN.


def degrees_of_freedom(weights: Array, modes: int) -> float:
    """How many equal samples bias an inverse covariance of so many modes as these weighted ones.

    For few modes that is (Σ w)²/Σ w². The light samples count for more where there are many.
    """
    shares = divide(np.maximum(weights, 0), np.maximum(weights, 0).sum())
    few = float(divide(1, np.sum(shares**2)))
    if not 0 < modes < few - 1:
        return few
    # The bias is 1/(modes·x), where Σ w/(w + x) = modes. For n equal samples, it is n/(n − modes).
    x = 1 / modes
    for _ in range(100):
        x *= (factor := np.sum(shares / (shares + x)) / modes)
        if abs(factor - 1) < 1e-13:
            break
    return float(modes / (1 - modes * x))


def correlation(covariance: Array) -> Array:
    sigma = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return covariance / (sigma[..., None] * sigma[..., None, :])


def check_covariance(matrix: Array, size: int) -> Array:
    """Someone's covariance of so many values, refused if it cannot be one. Rounding is forgiven."""
    refuse_if(
        matrix.shape != (size, size),
        f"The covariance has the shape {matrix.shape}, and the profile {size} values. Give the "
        "whole matrix: errors alone leave out the strong correlations between radii.",
    )
    refuse_if(
        not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()),
        "This is no covariance: it must be finite, and above 0 on its diagonal. Check the matrix.",
    )
    scaled = correlation(matrix)
    refuse_if(
        abs(scaled - scaled.T).max() > 1e-3,
        "This is no covariance, for it is not symmetric. Give both of its triangles.",
    )
    least, *_, largest = np.linalg.eigvalsh(scaled + scaled.T).repeat(2) / 2
    refuse_if(
        least < 1e-14 * largest,
        f"This is no covariance, for it is not positive definite: its correlations have the "
        f"eigenvalue {least:.2g}. Check its order, and give it with all its digits, from more "
        "samples than radii.",
    )
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class Modes:
    """The well-measured modes of a covariance: `whiten` @ profile has unit variance in each.

    `n_samples` is the number of skies or regions behind the covariance, and infinite for none.
    """

    whiten: Array
    n_samples: float

    @classmethod
    def of(cls, covariance: Array, n_samples: float, cut: float) -> Self:
        """Keep the correlation matrix's eigenvalues above `cut` times the largest."""
        eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
        kept = eigenvalues > cut * eigenvalues[-1]
        whiten = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T / np.sqrt(np.diag(covariance))
        return cls(whiten, n_samples)

    def __len__(self) -> int:
        return len(self.whiten)

    @property
    def samples_needed(self) -> int:
        return len(self) + SPARE_SAMPLES

    @property
    def hartlap(self) -> float:
        """(n − p − 2)/(n − 1), which takes the bias out of an inverse sample covariance."""
        return 1 - (len(self) + 1) / (self.n_samples - 1)

    def test(self, profile: Array) -> tuple[float, float]:
        """χ² against zero, with the Hartlap factor, and the probability to exceed it."""
        return self.goodness(float(np.sum((self.whiten @ profile) ** 2)), len(self))

    def goodness(self, square: float, dof: int) -> tuple[float, float]:
        """χ² with the Hartlap factor, and its PTE, for a whitened residual's squared length.

        Against a sample covariance, that length follows Hotelling's T², not χ².
        """
        n = self.n_samples
        if math.isinf(n):
            probability = chdtrc(dof, square)
        else:
            probability = fdtrc(dof, n - dof, square * (n - dof) / (max(dof, 1) * (n - 1)))
        return (1 - (dof + 1) / (n - 1)) * square, float(probability) if dof else math.nan

    def widening(self, dof: float) -> float:
        """The factor on a fit's variance for a sample covariance (Dodelson and Schneider 2013)."""
        return (1 + dof / (self.n_samples - 1 - dof)) * (1 + dof / (self.n_samples - 2 - dof))


def in_sigmas(probability: float, chi2: float) -> float:
    """The Gaussian deviation, of either sign, that has this probability to exceed."""
    # Where the probability underflows, √χ² is within a per cent.
    return abs(float(ndtri(probability / 2))) if probability > 1e-300 else math.sqrt(chi2)


def is_chance(ratio: float, modes: float, slack: float, against: float = math.inf) -> bool:
    """Whether a ratio of variances, with so many degrees of freedom, may be within `slack` of 1."""
    below = partial(chdtr, modes) if math.isinf(against) else partial(fdtr, modes, against)
    scale = modes if math.isinf(against) else 1
    low, high = below(scale * ratio * (1 + slack)), 1 - below(scale * ratio / (1 + slack))
    return not min(low, high) < CHANCE


def smoothed_spectrum(power: Array, area: float) -> Array:
    """C_ℓ from Σ_m |a_ℓm|² over `area` sr, in bands of 3% of ℓ or the map's resolution."""
    ell = np.arange(len(power))
    narrowest = max(2 * math.pi / math.sqrt(area), 2)
    edges = [float(len(power))]
    while edges[-1] > 2 * narrowest:
        edges.append(edges[-1] - max(0.03 * edges[-1], narrowest))
    starts = np.array([0, *edges[:0:-1]], dtype=int)
    modes = np.add.reduceat(2 * ell + 1.0, starts)
    centres = np.add.reduceat((2 * ell + 1.0) * ell, starts) / modes
    means = np.add.reduceat(power, starts) / modes * 4 * math.pi / area
    return np.exp(np.interp(ell, centres, np.log(np.maximum(means, 1e-60))))
