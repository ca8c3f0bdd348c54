"""The fit, on a toy profile of seven points whose covariance is estimated from few samples."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import f, kstest, norm

from daskscreen.physics.fitting import ProfileFit, Term
from daskscreen.physics.statistics import Modes

X = np.linspace(0, 3, 7)
LENSING = 3 * np.cos(2 * X)
ROOT = np.linalg.cholesky(0.5 ** abs(np.subtract.outer(range(7), range(7))))
EXACT = Modes.of(ROOT @ ROOT.T, np.inf, 1e-9)
FIXED, FREE, ONE = (0.0, 0.0), (-2.0, 2.0), np.ones(1)


def bell(log_widths):
    return np.exp(-((X / np.exp(log_widths)[:, None]) ** 2) / 2)


def draw(rng, amplitude, samples):
    """Noisy modes, and a profile whose shape is 0 and whose lensing amplitude is 1."""
    modes = Modes.of(np.cov(ROOT @ rng.normal(size=(7, samples))), samples, 1e-9)
    return modes, amplitude * bell(np.zeros(1))[0] + LENSING + ROOT @ rng.normal(size=7)


def test_an_amplitude_alone_is_that_of_least_squares():
    modes, profile = draw(np.random.default_rng(0), 5, 20)
    fit = ProfileFit(modes, profile, bell, FIXED, {"kappa": Term(LENSING)})
    found = (*fit.scan.amplitude, np.diff(fit.interval(ONE))[0] / 2, *fit.goodness())
    template, data = modes.whiten @ bell(np.zeros(1)).T, modes.whiten @ (profile - LENSING)
    (amplitude,), (square,), _, (size,) = np.linalg.lstsq(template, data)
    # With 20 samples and 6 degrees of freedom: Dodelson and Schneider's factor, and Hotelling's T².
    error, pte = np.sqrt(19 / 13 * 18 / 12) / size, f.sf(square * 14 / (6 * 19), 6, 14)
    assert found == pytest.approx((amplitude, error, 12 / 19 * square, pte))


@pytest.mark.parametrize("prior", [0.1, np.inf])
def test_three_parameters_are_those_of_a_general_minimiser(prior):
    """At this SNR the likelihood is Gaussian, and far narrower than the first scan's steps."""
    _, profile = draw(np.random.default_rng(1), 1e4, 20)
    fit = ProfileFit(EXACT, profile, bell, FREE, {"kappa": Term(LENSING, prior)})

    def residual(p):
        misfit = profile - p[0] * bell(p[1:2])[0] - p[2] * LENSING
        return np.r_[EXACT.whiten @ misfit, (p[2] - 1) / prior]

    best = least_squares(residual, [1e4, 0, 1], x_scale=[1, 1e-4, 1], jac="3-point")
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    errors = np.sqrt(np.diag(covariance))
    found = fit.scan.amplitude[fit.best], fit.scan.shape[fit.best], fit.term_amplitudes["kappa"]
    assert (abs(found - best.x) < 0.01 * errors).all()
    halves = np.diff([fit.interval(ONE), fit.shape_interval()])[:, 0] / 2
    np.testing.assert_allclose(halves, errors[:2], rtol=0.01)
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=0.01)
    assert fit.goodness()[0] == pytest.approx(2 * best.cost, abs=1e-3)
    assert fit.dof == (5 if prior < 1 else 4)


@pytest.mark.parametrize("sigmas", [-4, 0, 1, 10])
def test_the_limit_leaves_a_twentieth_of_a_flat_priors_posterior_above_it(sigmas):
    error = 1 / np.linalg.norm(EXACT.whiten @ bell(np.zeros(1))[0])
    fit = ProfileFit(EXACT, sigmas * error * bell(np.zeros(1))[0], bell, FIXED)
    above = norm.sf(fit.upper_limit(ONE) / error - sigmas) / norm.sf(-sigmas)
    assert above == pytest.approx(0.05, rel=1e-4)
    assert fit.upper_limit(-2 * ONE) == pytest.approx(-2 * fit.upper_limit(ONE))


def test_a_shape_that_the_data_do_not_bound_has_open_ends():
    fit = ProfileFit(EXACT, 1e-3 * bell(np.zeros(1))[0], bell, FREE)
    assert np.isnan(fit.shape_interval()).all()


@pytest.mark.slow
@pytest.mark.parametrize("lensing_error", [0, np.inf])
def test_intervals_and_limits_cover_with_a_covariance_from_twenty_samples(lensing_error):
    rng, hits, ptes = np.random.default_rng(2), [], []
    for _ in range(2000):
        fit = ProfileFit(*draw(rng, 20, 20), bell, FREE, {"kappa": Term(LENSING, lensing_error)})
        low, high = fit.interval(ONE, fit.sigmas_68)
        narrow, wide = fit.shape_interval(fit.sigmas_68)
        limit = fit.upper_limit(np.ones(len(fit.scan.shape)))
        hits.append([low < 20 < high, narrow < 0 < wide, limit > 20])
        ptes.append(fit.goodness()[1])
    claimed = np.array([0.683, 0.683, 0.95])
    sigma = np.sqrt(claimed * (1 - claimed) / len(hits))
    assert (abs(np.mean(hits, axis=0) - claimed) < 3.5 * sigma).all()
    assert kstest(ptes, "uniform").pvalue > 1e-3
