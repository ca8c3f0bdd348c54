import numpy as np
import pytest
from ducc0.misc import wigner3j_int

from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import convolve, integrate, multipoles
from daskscreen.physics.units import ARCMIN, FWHM_PER_SIGMA


def test_convolution_equals_the_double_sum_over_3j_symbols():
    rng = np.random.default_rng(0)
    first, second, expected = rng.normal(size=12), rng.normal(size=31), np.zeros(50)
    for l1, l2 in np.ndindex(12, 31):
        start, symbols = wigner3j_int(l1, l2, 0, 0)
        pairs = (2 * l1 + 1) * (2 * l2 + 1) / (4 * np.pi) * first[l1] * second[l2]
        expected[start : start + len(symbols)] += pairs * symbols**2
    for lmax in (0, 20, 49):
        np.testing.assert_allclose(convolve(first, second, lmax), expected[: lmax + 1], atol=1e-11)


def test_gaussians_integrate_and_multiply_as_on_the_plane():
    ell = multipoles(10_000)
    peak = 1 / (2 * np.pi * (5 * ARCMIN / FWHM_PER_SIGMA) ** 2)
    assert integrate(gaussian(ell, 5)) == pytest.approx(peak, rel=1e-6)
    square = convolve(gaussian(ell, 5), gaussian(ell, 5), 6000)
    np.testing.assert_allclose(square, peak / 2 * gaussian(ell[:6001], 5 / 2**0.5), rtol=1e-4)
