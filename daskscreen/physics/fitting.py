"""The fit of a profile by amplitude × template(shape) + further terms, such as the lensing bias.

At each shape the amplitude, and those of any free terms, follow from linear least squares. So one
scan over the shape gives the whole profile likelihood, with no starting guess to go wrong.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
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


class Term(NamedTuple):
    """A profile that is added to the model, times an amplitude of its own.

    `error` is the width of a Gaussian prior on that amplitude, around 1: 0 fixes it, and infinity
    leaves it free.
    """

    values: Array
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """A fit of one `profile`, or of several end to end, in its `modes`.

    `template` gives the model of amplitude 1 over (shape, radius), and the shape is free within
    `bounds` unless they are equal. If the modes' variances already allow for the noise in a sample
    covariance, `student` is the degrees of freedom that are left to Student's t.
    """

    modes: Modes
    profile: Array
    template: Callable[[Array], Array]
    bounds: tuple[float, float] = (0.0, 0.0)
    terms: Mapping[str, Term] = field(default_factory=dict)
    student: float = 1e9

    @classmethod
    def of_amplitude(cls, modes: Modes, profile: Array, model: Array) -> "ProfileFit":
        """The fit of a model that has no free shape."""
        return cls(modes, profile, lambda shapes: np.tile(model, (len(shapes), 1)))

    @property
    def free_terms(self) -> dict[str, Term]:
        return {name: term for name, term in self.terms.items() if term.error}

    @property
    def n_parameters(self) -> int:
        return 1 + self.has_shape + sum(math.isinf(term.error) for term in self.terms.values())

    @property
    def has_shape(self) -> bool:
        return self.bounds[0] < self.bounds[1]

    @property
    def dof(self) -> int:
        return len(self.modes) - self.n_parameters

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

    @property
    def significance(self) -> float:
        """The amplitude against zero in σ: √(χ² at no amplitude − the least χ²), with its sign."""
        return float(self.scan.amplitude[self.best] / self.scan.error[self.best])

    def at(self, shapes: Array) -> Scan:
        data = self.marginal @ self.excess
        templates = self.template(shapes) @ self.marginal.T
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
        detection = self.significance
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
        """The best-fitting profile, without the further terms."""
        return self.scan.amplitude[self.best] * self.template(self.scan.shape[[self.best]])[0]

    @cached_property
    def term_amplitudes(self) -> dict[str, float]:
        changes = np.linalg.pinv(self._nuisances).T @ self._whiten @ (self.excess - self.signal)
        found = dict(zip(self.free_terms, 1 + changes, strict=True))
        return dict.fromkeys(self.terms, 1.0) | found

    @property
    def fitted_terms(self) -> dict[str, Array]:
        return {name: self.term_amplitudes[name] * term.values for name, term in self.terms.items()}

    @property
    def best_fit(self) -> Array:
        return self.signal + sum(self.fitted_terms.values())

    def covariance(self) -> Array:
        """The Fisher covariance of the free parameters, in the order amplitude, shape, terms."""
        shape, step = self.scan.shape[self.best], 1e-4
        before, here, after = self.template(shape + np.array([-step, 0, step])) @ self._whiten.T
        slopes = [here]
        if self.has_shape:
            slopes.append(self.scan.amplitude[self.best] * (after - before) / (2 * step))
        slopes += list(self._nuisances)
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-150)[:, None]
        inverse = np.linalg.pinv(np.array(slopes) / sizes).T / sizes
        return inverse @ inverse.T

    @property
    def _spare(self) -> float:
        """The degrees of freedom of Student's t."""
        return min(self.modes.n_samples - 1 - self.dof, self.student)

    @cached_property
    def excess(self) -> Array:
        """The profile less the further terms, at amplitude 1."""
        return self.profile - sum(term.values for term in self.terms.values())

    @cached_property
    def _whiten(self) -> Array:
        """The matrix that whitens a profile, with a row of zeros for each free term's prior."""
        padded = np.pad(self.modes.whiten, ((0, len(self.free_terms)), (0, 0)))
        return padded / self.modes.widening(self.dof) ** 0.5

    @cached_property
    def _nuisances(self) -> Array:
        """Each free term, whitened, and followed by its prior."""
        rows = np.zeros((len(self.free_terms), len(self._whiten)))
        for n, term in enumerate(self.free_terms.values()):
            rows[n] = self._whiten @ term.values
            rows[n, len(self.modes) + n] = 1 / term.error
        return rows

    @cached_property
    def marginal(self) -> Array:
        """The matrix that whitens a profile, and removes what changes in the free terms explain."""
        directions = np.linalg.qr(self._nuisances.T).Q
        return self._whiten - directions @ (directions.T @ self._whiten)
