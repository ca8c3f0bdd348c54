"""The joint fit, on toy profiles of seven points whose shared covariance is known or estimated."""

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares

from daskscreen.physics.fitting import ProfileFit, Term
from daskscreen.physics.joint import JointFit, Part, SharedSky
from daskscreen.physics.statistics import Modes
from tests.physics.test_fitting import FIXED, FREE, LENSING, ROOT, bell

TRUE = bell(np.zeros(1))[0]


def root(count, rho):
    """The Cholesky factor for parts of unequal noise, each two of which have this correlation."""
    mixing = np.linalg.cholesky(rho + (1 - rho) * np.eye(count))
    return np.kron(np.linspace(1, 1.5, count)[:, None] * mixing, ROOT)


def sky(values, covariance, samples, bounds=FIXED, probes=None, terms=None):
    parts = []
    for n, profile in enumerate(values.reshape(-1, 7)):
        modes = Modes.of(covariance[7 * n : 7 * n + 7, 7 * n : 7 * n + 7], samples, 1e-9)
        probe = probes[n] if probes else "screening"
        fit = ProfileFit(modes, profile, bell, bounds, terms or {})
        parts.append(Part(fit, f"{probe} {n % 2}", probe))
    return SharedSky(parts, covariance, samples)


def test_with_a_known_covariance_it_is_a_general_minimisers_fit():
    factor, rng = root(4, 0.6), np.random.default_rng(0)
    values = np.tile(300 * TRUE + 2 * LENSING, 4) + factor @ rng.normal(size=28)
    shared = sky(values, factor @ factor.T, np.inf, FREE, terms={"kappa": Term(LENSING, np.inf)})
    fit = JointFit([shared]).fit

    def residual(p):
        return np.linalg.solve(factor, values - np.tile(p[0] * bell(p[1:2])[0] + p[2] * LENSING, 4))

    best = least_squares(residual, [300, 0, 1])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    found = fit.scan.amplitude[fit.best], fit.scan.shape[fit.best], fit.term_amplitudes["kappa"]
    assert (abs(found - best.x) < 0.01 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance())), errors, rtol=0.01)


def test_compression_keeps_what_is_known_of_the_parameters():
    """It costs less than the noise in the inverse of all 14 modes would."""
    factor = root(2, 0)
    exact, fit = (
        JointFit([sky(np.tile(300 * TRUE, 2), factor @ factor.T, n, FREE)]).fit
        for n in (np.inf, 150)
    )
    assert len(fit.modes) < 10 and len(exact.modes) == 14
    ratios = np.sqrt(np.diag(fit.covariance()) / np.diag(exact.covariance()))
    assert ((ratios > 1) & (ratios**2 < Modes(ROOT, 150).widening(12))).all()


def test_a_profile_that_is_given_twice_counts_once():
    values, covariance = 5 * TRUE + ROOT @ np.random.default_rng(1).normal(size=7), ROOT @ ROOT.T
    once = sky(values, covariance, np.inf).parts[0].fit
    twice = JointFit([sky(np.tile(values, 2), np.kron(np.ones((2, 2)), covariance), np.inf)])
    assert twice.fit.scan.error == pytest.approx(once.scan.error)
    assert twice.goodness() == pytest.approx((once.goodness()[0], 6, once.goodness()[1]))


@pytest.mark.parametrize("bounds", [FIXED, FREE], ids=["fixed", "free"])
def test_a_ratios_interval_is_where_the_profile_likelihood_rises_by_one(bounds):
    factor = root(2, 0.4)
    values = np.r_[6 * TRUE, 9 * TRUE] + factor @ np.random.default_rng(2).normal(size=14)
    shared = sky(values, factor @ factor.T, np.inf, bounds, ["screening", "ksz"])
    ratio = JointFit([shared]).ratio("ksz", "screening")

    def chi2(b):
        def residual(p):
            shape = bell(p[1:] * (bounds == FREE))[0]
            return np.linalg.solve(factor, values - p[0] * np.r_[shape, b * shape])

        return 2 * least_squares(residual, [6, 0]).cost

    best = np.divide(*ratio.amplitudes)
    ends = [brentq(lambda b: chi2(b) - chi2(best) - 1, best, far) for far in (0.1, 10)]
    assert ratio.interval(1) == pytest.approx(ends, abs=0.01 * np.diff(ends)[0])


def test_with_no_screening_the_ratio_has_only_a_lower_limit():
    factor = root(2, 0)
    shared = sky(np.r_[0 * TRUE, 1000 * TRUE], factor @ factor.T, np.inf, FIXED, ["a", "b"])
    low, high = JointFit([shared]).ratio("b", "a").interval(1)
    assert low == pytest.approx(1000 / shared.parts[0].fit.scan.error[0], rel=1e-3)
    assert np.isnan(high)


def coverage(count, rho, samples, bounds, trials):
    """How often the 68% intervals of the amplitude and the ratio hold, and the PTE is under 0.1."""
    factor, rng, hits = root(count, rho), np.random.default_rng(3), []
    probes = ["screening"] * (count - count // 3) + ["ksz"] * (count // 3)
    for _ in range(trials):
        covariance = np.cov(factor @ rng.normal(size=(7 * count, samples)))
        values = np.tile(20 * TRUE, count) + factor @ rng.normal(size=7 * count)
        joint = JointFit([sky(values, covariance, samples, bounds, probes)])
        low, high = joint.fit.interval(np.ones(1), joint.fit.sigmas_68)
        ratio = joint.ratio("ksz", "screening")
        least, most = ratio.interval(ratio.fit.sigmas_68)
        hits.append([low < 20 < high, least < 1 < most, joint.goodness()[2] < 0.1])
    return np.mean(hits, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "rho", "samples"), [(6, 0.5, 30), (3, 0.9, 25), (12, 0.3, 41)])
@pytest.mark.study("0.9", "0.3")
def test_intervals_cover_though_the_samples_are_too_few_for_the_whole_covariance(
    count, rho, samples
):
    """To 3.5σ. Taken as independent, the parts would cover under half of the trials."""
    claimed, trials = np.array([0.683, 0.683, 0.1]), 1200
    sigma = np.sqrt(claimed * (1 - claimed) / trials)
    assert (abs(coverage(count, rho, samples, FIXED, trials) - claimed) < 3.5 * sigma).all()
