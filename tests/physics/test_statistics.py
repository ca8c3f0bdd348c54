import math

import numpy as np
import pytest
from scipy.stats import kstest

from daskscreen.physics.fitting import ProfileFit
from daskscreen.physics.statistics import Modes, degrees_of_freedom, procrustes_aligned

# Nine rings that hold only four modes.
MIXING = np.random.default_rng(0).normal(size=(4, 9))


def test_a_singular_covariance_keeps_only_its_real_modes():
    modes, amplitudes = Modes.of(MIXING.T @ MIXING, math.inf, 1e-6), np.array([1, -2, 0.5, 3])
    assert (len(modes), modes.hartlap) == (4, 1)
    assert modes.test(amplitudes @ MIXING)[0] == pytest.approx(amplitudes @ amplitudes)


def test_a_sample_covariance_gives_unbiased_chi2_uniform_probabilities_and_fair_errors():
    rng, trials, samples, found = np.random.default_rng(1), 3000, 20, []
    for _ in range(trials):
        data, *skies = rng.normal(size=(samples + 1, 4)) @ MIXING
        modes = Modes.of(np.cov(np.array(skies).T), samples, 1e-9)
        fit = ProfileFit.of_amplitude(modes, data + MIXING[0], MIXING[0])
        (amplitude,), (error,) = fit.scan.amplitude, fit.scan.error
        found.append([*modes.test(data), fit.goodness()[1], amplitude - 1, error])
    chi2, pte, fit_pte, offset, error = np.transpose(found)
    assert modes.hartlap == pytest.approx((20 - 4 - 2) / (20 - 1))
    assert abs(chi2.mean() - 4) < 4 * chi2.std() / np.sqrt(trials)  # 4σ
    assert min(kstest(p, "uniform").pvalue for p in (pte, fit_pte)) > 1e-3  # 3.3σ
    assert np.mean(offset**2) / np.mean(error**2) == pytest.approx(1, abs=4 * np.sqrt(2.5 / trials))


def test_turned_deviations_keep_one_covariance_and_follow_the_other_set():
    rng = np.random.default_rng(0)
    like = rng.normal(size=(400, 5)) * [1, 2, 3, 4, 1e-6]
    own = 1.1 * rng.normal(size=(300, 5)) * [1, 2, 3, 4, 1e-6]
    found = procrustes_aligned(own, like)
    np.testing.assert_allclose(found.T @ found, own.T @ own, rtol=1e-9)
    assert np.diag(np.corrcoef(found.T, like.T), 5).min() > 0.99


def test_unequal_samples_give_uniform_probabilities_for_many_modes():
    rng, weights = np.random.default_rng(0), 0.89 ** np.arange(50)
    assert degrees_of_freedom(np.ones(30), 9) == pytest.approx(30)
    n_samples, found = 1 + degrees_of_freedom(weights, 9), []
    for _ in range(1500):
        deviations = rng.normal(size=(50, 9)) * np.sqrt(weights / weights.sum())[:, None]
        found.append(
            Modes.of(deviations.T @ deviations, n_samples, 1e-9).test(rng.normal(size=9))[1]
        )
    assert np.median(found) == pytest.approx(0.5, abs=0.04)  # 3σ; (Σ w)²/Σ w² would give 0.62.
