import numpy as np
import pytest
from ducc0.misc import wigner3j_int

from daskscreen.physics import halos
from daskscreen.physics.filters import gaussian
from daskscreen.physics.quadratic import MapWeights, QuadraticEstimator
from daskscreen.physics.spectra import cmb, experiment

ELL = np.arange(6001.0)
BEAM, CMB, OBSERVED = gaussian(ELL, 1.6), cmb(6000), experiment("act").observed(6000)
KAPPA, TSZ = halos.kappa_profile(6000, 0.05), halos.tsz_profile("high", 6000)


def estimator(lmax, tau_lmax, nuisances):
    weights = MapWeights(BEAM, OBSERVED)
    return QuadraticEstimator.on_one_band((60, lmax), (2, tau_lmax), CMB, weights, nuisances)


@pytest.mark.parametrize("big_l", [100, 1000, 2500, 4000])
def test_noise_and_biases_equal_plain_sums_over_a_flat_grid(big_l):
    step = 8.0
    x, y = np.meshgrid(*2 * [np.arange(-3000, 3000, step) + step / 2])
    first, second = np.hypot(x, y), np.hypot(big_l - x, y)

    def at(spectrum):
        return np.interp([first, second], ELL + 0.5, spectrum)

    weight = at(BEAM**2 / OBSERVED * (ELL > 60) * (ELL < 3000)).prod(axis=0)
    c1, c2 = at(CMB)
    tau, phi, tsz = -(c1 + c2), big_l * (c1 * x + c2 * (big_l - x)), at(TSZ).prod(axis=0)

    def response(a, b):
        return np.sum(a * b * weight) / 2 * (step / (2 * np.pi)) ** 2

    hardened = tau - phi * response(tau, phi) / response(phi, phi)
    fields = np.array([tau, phi / big_l**2, np.ones_like(tau)])
    shares = np.linalg.inv([[response(a, b) for a in fields] for b in fields])[0]
    blind = np.tensordot(shares / shares[0], fields, 1)
    for harden, kernel in enumerate((tau, hardened, blind)):
        noise = 1 / response(kernel, tau)
        lensing = noise * response(kernel, phi) * 2 * KAPPA[big_l] / big_l**2
        own = estimator(3000, 5000, harden)
        assert own.noise[big_l] == pytest.approx(noise, rel=0.01)
        assert own.responses["kappa"][big_l] * KAPPA[big_l] == pytest.approx(
            lensing, rel=0.02, abs=1e-20
        )
        assert own.foreground_bias(BEAM * TSZ)[big_l] == pytest.approx(
            noise * response(kernel, tsz), rel=0.02, abs=0
        )


def test_hardening_never_lowers_the_noise_even_where_the_response_vanishes():
    plain, hardened = (estimator(6000, 11_998, nuisances).noise for nuisances in (0, 1))
    measured = hardened != 0
    assert measured[2:6000].all()
    assert (hardened[measured] >= plain[measured]).all()
    assert (plain[measured] > 0).all()


@pytest.mark.parametrize("big_l", [2, 5, 60])
def test_hardened_noise_equals_the_double_sum_on_the_sphere_at_low_l(big_l):
    """Here R^φφ is a small difference of large terms, so rounding grows as 1/L²."""
    weight, squared = BEAM**2 / OBSERVED * (ELL > 60) * (ELL < 6000), ELL * (ELL + 1)
    responses = np.zeros((2, 2))
    for l1 in range(61, 6000):
        start, symbols = wigner3j_int(l1, big_l, 0, 0)
        l2 = np.arange(start, min(start + len(symbols), 6000))
        pairs = (2 * l1 + 1) * (2 * l2 + 1) / (8 * np.pi) * symbols[: len(l2)] ** 2
        total, contrast = CMB[l1] + CMB[l2], (CMB[l1] - CMB[l2]) * (squared[l1] - squared[l2])
        couplings = np.array([-total, (squared[big_l] * total + contrast) / 2])
        responses += couplings * pairs * weight[l1] * weight[l2] @ couplings.T
    noise = estimator(6000, 100, 1).noise
    assert noise[big_l] == pytest.approx(np.linalg.inv(responses)[0, 0], rel=0.01 / big_l**2, abs=0)
