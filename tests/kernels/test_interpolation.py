import numpy as np
import pytest

from daskscreen.kernels import interpolation
from daskscreen.physics import quadrature


def wave(band, y, x):
    return np.cos(np.pi * band * (0.6 * y + 0.8 * x) + 1)


@pytest.mark.parametrize("fit", [quadrature.fit_interpolation, quadrature.fit_sharpened])
@pytest.mark.parametrize("band", [0.05, 0.15, 0.275, 0.33, 0.4, 0.55])
def test_interpolating_is_exact_for_a_wave_at_the_band_limit(fit, band):
    rule, (y, x) = fit(band), np.random.default_rng(0).uniform(10, 30, (2, 200))
    values = (wave(band, *np.indices((40, 56)))[..., None] * np.ones(32)).astype(np.float32)
    found, origin = np.empty((200, 32), np.float32), (len(rule.sharpening) // 2,) * 2
    interpolation.sharpen(values, rule.sharpening)
    assert interpolation.interpolate(values, origin, rule.table, rule.taps, y, x, found).all()
    np.testing.assert_allclose(found.T, [wave(band, y, x)] * 32, atol=2e-5)


@pytest.mark.parametrize("band", [0.05, 0.275, 0.4, 0.55])
def test_spreading_is_exact_for_a_wave_at_the_band_limit(band):
    rule, pixels = quadrature.fit_interpolation(band), np.zeros((40, 56), np.float32)
    y, x, weight = np.random.default_rng(0).uniform(10, 30, (3, 200))
    interpolation.spread(rule.table, rule.taps, y, x, weight, pixels)
    assert np.sum(pixels * wave(band, *np.indices(pixels.shape))) == pytest.approx(
        weight @ wave(band, y, x), abs=2e-5 * weight.sum()
    )
