"""One fit of several profiles, whose covariance may rest on too few samples to be inverted whole.

Unless the samples are many, each profile is compressed to the few numbers that bear on the
parameters: its own modes, projected on the model's templates. Only their covariance is inverted. If
even they are too many, the profiles of one estimator, of one probe, or all, are compressed
together. Their weights then ignore their correlations, but the errors do not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, chdtri

from daskscreen.errors import refuse_if
from daskscreen.physics.fitting import ProfileFit, Scan, Term
from daskscreen.physics.harmonics import divide
from daskscreen.physics.statistics import Modes, correlation
from daskscreen.physics.units import Array

# The ways to compress, finest first: what the parts that go together share, and the share of its
# SNR² that any shape of the model may lose. A ratio keeps the probes apart, and its shape is rough.
LEVELS = (("number", 0), ("number", 1e-3), ("estimator", 1e-3), ("probe", 1e-3), ("nothing", 1e-3))
RATIO_LEVELS = (*LEVELS[:-1], ("probe", 0.02))
# Each number that is inverted beyond the parameters adds 2/samples to their variance.
SAMPLES_PER_NUMBER = 20
# Two estimators that differ by less than this share of their variance differ by their models'
# errors as much as by noise, and count as one.
ALIKE = 0.02

Levels = Sequence[tuple[str, float]]


class Part(NamedTuple):
    """One estimator's profile of one sample, with the fit that it would have alone."""

    fit: ProfileFit
    estimator: str
    probe: str


@dataclass(frozen=True, eq=False)
class SharedSky:
    """Parts of one stack, and their `covariance` end to end, from `n_samples` regions or skies."""

    parts: Sequence[Part]
    covariance: Array
    n_samples: float

    @cached_property
    def owners(self) -> Array:
        """The part that each entry of the covariance belongs to."""
        return np.repeat(range(len(self.parts)), [len(part.fit.profile) for part in self.parts])

    def whitening(self, n_parameters: int, levels: Levels) -> tuple[Array, float]:
        """The matrix that takes the profiles to independent numbers of unit variance.

        That variance allows for the covariance's own noise, and comes with the degrees of freedom
        of Student's t.
        """
        if len(self.parts) == 1:
            modes, student = self.parts[0].fit.modes, self.parts[0].fit.modes.n_samples - 1
        else:
            for field, loss in levels:
                labels = [
                    (part._asdict() | {"number": n}).get(field) for n, part in enumerate(self.parts)
                ]
                groups = (np.flatnonzero(np.array(labels) == own) for own in dict.fromkeys(labels))
                found = [self._compressed(group, loss) for group in groups]
                rows, widened = (np.vstack([own[n] for own in found]) for n in (0, 1))
                if SAMPLES_PER_NUMBER * (len(rows) - n_parameters) <= self.n_samples:
                    break
            covariance = widened @ self.covariance @ widened.T
            largest = np.linalg.eigvalsh(correlation(covariance))[-1]
            modes = Modes.of(covariance, self.n_samples, ALIKE / largest)
            refuse_if(
                self.n_samples < modes.samples_needed,
                f"A covariance from {self.n_samples:.0f} samples is too poor for this joint fit. "
                "Fit fewer estimators or parameters, or stack with --covariance analytic.",
            )
            modes = replace(modes, whiten=modes.whiten @ rows)
            student = min(own[2] for own in found)
        spare = max(len(modes) - n_parameters, 0)
        return modes.whiten / math.sqrt(modes.widening(spare)), max(student - spare, 1)

    def repeated_modes(self) -> float:
        """Σ ρ² over the pairs of modes of different parts, less what the samples' noise adds."""
        sizes = np.array([len(part.fit.modes) for part in self.parts])
        whiten = block_diag(*(part.fit.modes.whiten for part in self.parts))
        squares, starts = (whiten @ self.covariance @ whiten.T) ** 2, np.cumsum(sizes) - sizes
        squares = np.add.reduceat(np.add.reduceat(squares, starts, 0), starts, 1)
        noise = np.minimum(np.maximum.outer(sizes, sizes) / (self.n_samples - 1), 0.9)
        pairs = (squares - noise * np.minimum.outer(sizes, sizes)) / (1 - noise)
        return max(float(pairs.sum() - pairs.trace()), 0)

    def _compressed(self, group: Array, loss: float) -> tuple[Array, Array, float]:
        """The rows that compress some parts, those rows widened, and the samples that are left.

        The samples that choose a row understate its variance, and the widening restores that.
        """
        fits = [self.parts[n].fit for n in group]
        whole = _end_to_end(fits, Modes(block_diag(*(fit.modes.whiten for fit in fits)), math.inf))
        shapes = np.linspace(*whole.bounds, 30 if whole.has_shape else 1)
        terms = [term.values for term in whole.free_terms.values()]
        wanted = np.array([*whole.template(shapes), *terms]) @ whole.modes.whiten.T
        wanted = divide(wanted, np.linalg.norm(wanted, axis=1, keepdims=True))
        basis = np.linalg.svd(wanted).Vh
        lost = np.sum(wanted**2, axis=1, keepdims=True) - np.cumsum((wanted @ basis.T) ** 2, axis=1)
        enough = 1 + int(np.argmax(lost.max(axis=0) < loss)) if loss else len(basis)
        count = max(enough, whole.n_parameters)
        rows, widths = np.zeros((len(basis[:count]), len(self.owners))), np.ones(len(self.owners))
        rows[:, np.isin(self.owners, group)] = basis[:count] @ whole.modes.whiten
        # The parts' noisy variances set their shares, which costs as up to two modes do.
        shares = np.array(
            [
                np.sum(own**2)
                for own in np.split(basis[0], np.cumsum([len(fit.modes) for fit in fits]))
            ]
        )
        student, merged = self.n_samples - 1, 2 * (1 - float(shares @ shares))
        for n, fit in zip(group, fits, strict=True):
            spare = max(len(fit.modes) - count, 0)
            widths[self.owners == n] = fit.modes.widening(spare) * fit.modes.widening(merged)
            student = min(student, fit.modes.n_samples - 1 - spare)
        return rows, rows * np.sqrt(widths), student


@dataclass(frozen=True, eq=False)
class JointFit:
    """One set of parameters for the parts of some stacks, whose `skies` are independent."""

    skies: Sequence[SharedSky]
    levels: Levels = LEVELS

    @cached_property
    def parts(self) -> list[Part]:
        return [part for sky in self.skies for part in sky.parts]

    @cached_property
    def fit(self) -> ProfileFit:
        """The fit of all the parts' profiles, end to end."""
        whole = _end_to_end([part.fit for part in self.parts], Modes(np.zeros(0), math.inf))
        rows, students = zip(
            *(sky.whitening(whole.n_parameters, self.levels) for sky in self.skies), strict=True
        )
        student = min(whole.student, *students)
        return replace(whole, modes=Modes(block_diag(*rows), math.inf), student=student)

    def by_part(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(part.fit.profile) for part in self.parts])[:-1])

    @cached_property
    def misfits(self) -> list[tuple[float, float]]:
        """Each part's χ² against the joint model, in all its modes, and the PTE."""
        residuals = self.by_part(self.fit.profile - self.fit.best_fit)
        return [part.fit.modes.test(own) for part, own in zip(self.parts, residuals, strict=True)]

    @cached_property
    def alone(self) -> list[Scan]:
        """Each part's own amplitude, at the joint shape."""
        return [part.fit.at(self.fit.scan.shape[[self.fit.best]]) for part in self.parts]

    def goodness(self) -> tuple[float, float, float]:
        """χ², its degrees of freedom and the PTE, over all the modes of all the parts.

        The sum of correlated χ² is scaled to have the mean and the variance of one (Satterthwaite),
        so a mode that two parts share counts once, and the degrees of freedom need not be whole.
        """
        if len(self.parts) == 1:
            chi2, pte = self.parts[0].fit.goodness()
            return chi2, self.parts[0].fit.dof, pte
        sizes = np.array([len(part.fit.modes) for part in self.parts])
        squares, chances = np.transpose(self.misfits)
        # Against a sample covariance, a part has the χ² that would be as unlikely.
        total = np.where(chances > 1e-300, chdtri(sizes, chances), squares).sum()
        # Each parameter takes up a mode, which counts for more in the sum if the parts share it.
        weight = sum(alone.error[0] ** -2 for alone in self.alone)
        shared, count = (
            max(self.fit.scan.error[self.fit.best] ** 2 * weight, 1),
            self.fit.n_parameters,
        )
        mean = sizes.sum() - count * shared
        spread = sizes.sum() + sum(sky.repeated_modes() for sky in self.skies) - count * shared**2
        repeats = max(spread / mean, 1) if mean > 0 else 1
        priors = (
            (self.fit.term_amplitudes[n] - 1) / t.error for n, t in self.fit.free_terms.items()
        )
        chi2 = float(total / repeats + sum(pull**2 for pull in priors))
        dof = max(round(float(mean / repeats), 9), 0)
        return chi2, dof, float(chdtrc(dof, chi2)) if dof else math.nan

    def ratio(self, above: str, below: str) -> "Ratio | None":
        """The fit in which two probes have an amplitude each, and any other probe is left out.

        There is none if either is absent, or the data cannot bear another parameter.
        """
        if not {above, below} <= {part.probe for part in self.parts}:
            return None

        def apart(part: Part) -> Part:
            terms = {f"{name} of {part.probe}": term for name, term in part.fit.terms.items()}
            return part._replace(fit=replace(part.fit, terms=terms))

        skies = []
        for sky in self.skies:
            if kept := [n for n, part in enumerate(sky.parts) if part.probe in (above, below)]:
                entries = np.ix_(*[np.isin(sky.owners, kept)] * 2)
                parts = [apart(sky.parts[n]) for n in kept]
                skies.append(SharedSky(parts, sky.covariance[entries], sky.n_samples))
        both = JointFit(skies, RATIO_LEVELS)
        probes = [part.probe for part in both.parts for _ in part.fit.profile]
        return Ratio(both.fit, np.array(probes) == above) if both.fit.dof > 0 else None


@dataclass(frozen=True, eq=False)
class Ratio:
    """A `fit` whose entries `above` have one amplitude, and the rest another, at one shape."""

    fit: ProfileFit
    above: Array

    @property
    def amplitudes(self) -> Array:
        """The best amplitudes, above and below."""
        amplitudes, _, chi2 = self._scan
        return amplitudes[chi2.argmin()]

    @property
    def pte_of_one(self) -> float:
        """The chance of amplitudes as unlike as these, if they are the same."""
        return float(chdtrc(1, max(self.fit.scan.chi2.min() - self._scan[2].min(), 0)))

    def interval(self, sigmas: float) -> tuple[float, float]:
        """The range of the ratio where Δχ² < sigmas², by Fieller's theorem.

        If the amplitude below may be zero, there is no upper end, and the lower is that for a
        positive amplitude. An end that the data do not set is NaN.
        """
        amplitudes, covariance, chi2 = self._scan
        room = sigmas**2 - (chi2 - chi2.min())
        form = amplitudes[:, :, None] * amplitudes[:, None] - room[:, None, None] * covariance
        (top, mixed), (_, bottom) = form[room >= 0].transpose(1, 2, 0)
        root = np.sqrt(np.maximum(mixed**2 - top * bottom, 0))
        if (bottom > 0).all():
            return float(np.min((mixed - root) / bottom)), float(np.max((mixed + root) / bottom))
        is_limit = (top > 0).all() and (mixed + root > 0).all() and self.amplitudes[0] > 0
        return float(np.min(top / (mixed + root))) if is_limit else math.nan, math.nan

    @cached_property
    def _scan(self) -> tuple[Array, Array, Array]:
        """At each shape: the two amplitudes, their covariance, and χ²."""
        marginal, templates = self.fit.marginal, self.fit.template(self.fit.scan.shape)
        design = np.stack([templates * own @ marginal.T for own in (self.above, ~self.above)], 1)
        data, covariance = marginal @ self.fit.excess, np.linalg.inv(design @ design.swapaxes(1, 2))
        amplitudes = np.einsum("sij,sj->si", covariance, design @ data)
        residuals = data - np.einsum("si,sim->sm", amplitudes, design)
        return amplitudes, covariance, np.sum(residuals**2, axis=1)


def _end_to_end(fits: Sequence[ProfileFit], modes: Modes) -> ProfileFit:
    """Several fits as one. Terms of one name share an amplitude, free if any of them is."""
    terms = {}
    for name in dict.fromkeys(name for fit in fits for name in fit.terms):
        own = [fit.terms.get(name, Term(0 * fit.profile)) for fit in fits]
        terms[name] = Term(np.concatenate([t.values for t in own]), max(t.error for t in own))

    def template(shapes: Array) -> Array:
        return np.hstack([fit.template(shapes) for fit in fits])

    return ProfileFit(
        modes, np.hstack([fit.profile for fit in fits]), template, fits[0].bounds, terms
    )
