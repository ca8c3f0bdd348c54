"""A sample's profiles with their covariance and their response, and tests that profiles agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from daskscreen.physics.estimators import Channel
from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import mode_density, multipoles
from daskscreen.physics.statistics import SPARE_SAMPLES, Modes
from daskscreen.physics.units import Array

FILTERED_MODE_CUT, UNFILTERED_MODE_CUT = 3e-3, 1e-6
# With fewer samples of the covariance for each mode, a test of consistency loses its power.
SAMPLES_PER_MODE = 4


@dataclass(frozen=True, eq=False)
class DataVector:
    """One sample's profiles: `values` over (channel, radius), labelled by their `channels`.

    Their covariance is Σ d·dᵀ over the rows of the `deviations` d, and rests on `n_samples` regions
    or skies. A catalog and its bins share their rows, which gives their correlations, on at most
    `n_shared` samples. With no errors, d is NaN and there is a `reason`. A `small_sample` had too
    few of the jackknife's usual regions for a χ². `simulated` holds the profiles of any skies.

    Around halos, the values are `gain` × `response` @ profile. The response is over (kernel,
    channel, radius, ℓ), and its kernels take τ_ℓ, κ_ℓ through T_S, and κ_ℓ through T_L, in sr.
    """

    channels: Sequence[Channel]
    values: Array
    deviations: Array
    n_samples: float = math.inf
    n_shared: float = math.inf
    reason: str = ""
    small_sample: bool = False
    simulated: Array | None = None
    mode_cut: float | None = None
    gain: Array = field(default_factory=lambda: np.ones(1))
    response: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def covariance(self) -> Array:
        """Each channel's own covariance, over (channel, radius, radius)."""
        return np.array([own.T @ own for own in self.deviations.swapaxes(0, 1)])

    @property
    def error(self) -> Array:
        return np.sqrt(np.einsum("cii->ci", self.covariance))

    def has_errors(self, channel: int) -> bool:
        return bool(np.isfinite(self.values[channel]).all() and (self.error[channel] > 0).all())

    def modes(self, channel: int) -> Modes:
        """The modes of one channel's covariance that its χ² and fits keep."""
        filtered = self.channels[channel].estimator.filtered
        cut = self.mode_cut or (FILTERED_MODE_CUT if filtered else UNFILTERED_MODE_CUT)
        return Modes.of(self.covariance[channel], self.n_samples, cut)

    def has_chi2(self, channel: int) -> bool:
        """Whether a channel's covariance has enough samples behind it to be inverted."""
        return self.has_errors(channel) and self.n_samples >= self.modes(channel).samples_needed

    def expected(self, halo: Array, boost: Array | float = 1.0) -> Array:
        """What each kernel gives for a `halo` that its neighbours `boost`.

        The halo is over (τ or κ, channel, ℓ). For `mean`, its τ is the emission.
        """
        profiles = halo[[0, 1, 1]] * boost
        return self.gain[:, None] * np.einsum("kcil,kcl->kci", self.response, profiles)

    def difference(self, first: int, second: int, outer_radius: float) -> Self:
        """One channel less another, at the wider of their beams. With no beams, as they are."""
        pair, size = [first, second], self.values.shape[1]
        mixing = np.kron([-1, 1], np.eye(size))
        if np.isfinite(responses := self.response[0, pair]).all():
            mixing = difference_at_common_beam(responses[0], responses[1], outer_radius)
        return replace(
            self,
            channels=[self.channels[second]],
            values=self.values[pair].reshape(1, -1) @ mixing.T,
            deviations=self.deviations[:, pair].reshape(-1, 1, 2 * size) @ mixing.T,
        )


def joint_deviations(whole: DataVector, bins: Sequence[DataVector]) -> Array:
    """The deviations of a catalog and its bins, over (row, sample, channel, radius)."""
    unknown = np.full(whole.deviations.shape, np.nan)
    own = [unknown if whole.reason or some.reason else some.deviations for some in (whole, *bins)]
    return np.stack(own, axis=1)


def consistency(whole: DataVector, bins: Sequence[DataVector], channel: int) -> float:
    """The chance of bins as unlike as these, if they share one profile in this channel.

    They are compared in the modes of the whole catalog, or in as many of the best known of those as
    the number of samples allows. Bins with no errors are left out.
    """
    bins = [some for some in bins if some.has_errors(channel)]
    n_samples = min(min(some.n_samples, some.n_shared) for some in (whole, *bins))
    others = len(bins) - 1
    if not whole.has_errors(channel) or others < 1 or n_samples < others + SPARE_SAMPLES:
        return math.nan
    whiten = whole.modes(channel).whiten
    best = whiten[-int(np.clip(n_samples / (SAMPLES_PER_MODE * others), 1, len(whiten))) :].T
    steps = np.diff([some.values[channel] @ best for some in bins], axis=0)
    rows = np.hstack([*np.diff([some.deviations[:, channel] @ best for some in bins], axis=0)])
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
