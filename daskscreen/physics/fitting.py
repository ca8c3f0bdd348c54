"""The fit of a profile by amplitude × template(shape) + the lensing bias.

At each shape the amplitude, and any amplitude of the lensing, follow from linear least squares. So
one scan over the shape gives the whole profile likelihood, with no starting guess to go wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from daskscreen.physics.statistics import Modes
from daskscreen.physics.units import Array

STEPS = 2000


class Scan(NamedTuple):
    """The best amplitude at each shape, its error, and χ² on the scale on which 1 is 1σ."""

    shape: Array
    amplitude: Array
    error: Array
    chi2: Array


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """A fit of `profile`, from which the assumed `lensing` bias is still to be subtracted.

    `template` gives the model of amplitude 1 over (shape, radius), and the shape is free within
    `bounds` unless they are equal. `lensing_error` is the width of a Gaussian prior on the
    lensing's amplitude, around 1: 0 fixes it, and infinity leaves it free.
    """

    modes: Modes
    profile: Array
    template: Callable[[Array], Array]
    bounds: tuple[float, float]
    lensing: Array
    lensing_error: float = 0.0

    @property
    def has_shape(self) -> bool:
        return self.bounds[0] < self.bounds[1]

    @property
    def dof(self) -> int:
        return len(self.modes) - 1 - self.has_shape - math.isinf(self.lensing_error)

    @property
    def sigmas_68(self) -> float:
        """The √Δχ² that holds 68.3%: over 1 against a sample covariance, as Student's t has it."""
        return float(stdtrit(self._spare, ndtr(1)))

    @cached_property
    def scan(self) -> Scan:
        """The fit at every shape within the bounds, in steps that shrink towards the best one."""
        low, high = self.bounds
        if not self.has_shape:
            return self.at(np.array([low]))
        shapes = everywhere = np.linspace(low, high, STEPS)
        for _ in range(3):
            step, best = shapes[1] - shapes[0], shapes[self.at(shapes).chi2.argmin()]
            shapes = np.linspace(max(best - step, low), min(best + step, high), 101)
        offsets = np.geomspace(1e-6, 1, 2 * STEPS) * (high - low)
        near = np.clip(best + np.r_[-offsets, 0, offsets], low, high)
        return self.at(np.union1d(everywhere, near))

    @cached_property
    def best(self) -> int:
        """The best fit's place in the scan."""
        return int(self.scan.chi2.argmin())

    def at(self, shapes: Array) -> Scan:
        data = self._marginal @ (self.profile - self.lensing)
        templates = self.template(shapes) @ self._marginal.T
        weight = np.sum(templates**2, axis=1)
        amplitude = templates @ data / weight
        chi2 = np.sum((data - amplitude[:, None] * templates) ** 2, axis=1)
        return Scan(shapes, amplitude, weight**-0.5, chi2)

    def interval(self, factor: Array, sigmas: float = 1) -> tuple[float, float]:
        """The range of amplitude × `factor`, which is over the scan, where Δχ² < sigmas²."""
        room = sigmas**2 - (self.scan.chi2 - self.scan.chi2[self.best])
        reach = self.scan.error * np.sqrt(np.maximum(room, 0))
        ends = (factor * (self.scan.amplitude + np.array([-reach, reach])))[:, room >= 0]
        return float(ends.min()), float(ends.max())

    def shape_interval(self, sigmas: float = 1) -> tuple[float, float]:
        """The range of shapes where Δχ² < sigmas². An end that only the bounds set is NaN."""
        allowed = self.scan.shape[self.scan.chi2 - self.scan.chi2[self.best] <= sigmas**2]
        low, high = (math.nan if end in self.bounds else float(end) for end in allowed[[0, -1]])
        return low, high

    def upper_limit(self, factor: Array) -> float:
        """The 95% CLs limit on amplitude × `factor`, which a low fluctuation cannot make negative.

        At a fixed shape it is also the limit from a flat prior on amplitudes above 0. Against a
        sample covariance, deviations follow Student's t.
        """
        detection = self.scan.amplitude[self.best] / self.scan.error[self.best]
        # Past −30σ the tail underflows, and the limit is as good as 0.
        tail = 0.05 * stdtr(self._spare, max(detection, -30))
        sigmas = max(-float(stdtrit(self._spare, tail)), -detection)
        return math.copysign(self.interval(np.abs(factor), sigmas)[1], factor[self.best])

    def goodness(self) -> tuple[float, float]:
        """The residual's χ², with the Hartlap factor, and the probability to exceed it."""
        square = float(self.scan.chi2[self.best]) * self.modes.widening(self.dof)
        return self.modes.goodness(square, self.dof)

    @cached_property
    def signal(self) -> Array:
        """The best-fitting profile, without the lensing bias."""
        return self.scan.amplitude[self.best] * self.template(self.scan.shape[[self.best]])[0]

    @property
    def lensing_amplitude(self) -> float:
        if not self.lensing_error:
            return 1.0
        residual = self._whiten @ (self.profile - self.lensing - self.signal)
        return 1 + float(residual @ self._nuisance / (self._nuisance @ self._nuisance))

    def covariance(self) -> Array:
        """The Fisher covariance of the free parameters, in the order amplitude, shape, lensing."""
        shape, step = self.scan.shape[self.best], 1e-4
        before, here, after = self.template(shape + np.array([-step, 0, step])) @ self._whiten.T
        slopes = [here]
        if self.has_shape:
            slopes.append(self.scan.amplitude[self.best] * (after - before) / (2 * step))
        if self.lensing_error:
            slopes.append(self._nuisance)
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-150)[:, None]
        inverse = np.linalg.pinv(np.array(slopes) / sizes).T / sizes
        return inverse @ inverse.T

    @property
    def _spare(self) -> float:
        """The degrees of freedom of Student's t."""
        return min(self.modes.n_samples - 1 - self.dof, 1e9)

    @cached_property
    def _whiten(self) -> Array:
        """The matrix that whitens a profile, with a last row of zeros for the lensing's prior."""
        return np.pad(self.modes.whiten, ((0, 1), (0, 0))) / self.modes.widening(self.dof) ** 0.5

    @cached_property
    def _nuisance(self) -> Array:
        return np.r_[self._whiten[:-1] @ self.lensing, 1 / self.lensing_error]

    @cached_property
    def _marginal(self) -> Array:
        """The matrix that whitens a profile, and removes what a change in the lensing explains."""
        if not self.lensing_error:
            return self._whiten
        direction = self._nuisance / np.linalg.norm(self._nuisance)
        return self._whiten - np.outer(direction, direction @ self._whiten)
