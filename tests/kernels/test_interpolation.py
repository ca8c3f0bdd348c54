import numpy as np
import pytest

from daskscreen.kernels import interpolation
from daskscreen.physics import quadrature


def wave(band, y, x):
    return np.cos(np.pi * band * (0.6 * y + 0.8 * x) + 1)


@pytest.mark.parametrize("fit", [quadrature.fit_interpolation, quadrature.fit_sharpened])
@pytest.mark.parametrize(
    ("band", "step"), [*((b, 1) for b in (0.05, 0.15, 0.275, 0.33, 0.4, 0.55)), (0.1, 2), (0.28, 2)]
)
def test_interpolating_is_exact_for_a_wave_at_the_band_limit(fit, band, step):
    rule, (y, x) = fit(band), np.random.default_rng(0).uniform(10, 30, (2, 200))
    weights = quadrature.pair_weights(rule.sharpening, step)
    reach = weights.shape[1] // 2 * step
    rows, columns = np.mgrid[-reach : 40 + reach : step, -reach : 56 + reach : step]
    values = (wave(band, rows, columns)[..., None] * np.linspace(0.5, 1, 24)).astype(np.float32)
    across, pixels = (np.empty((n, 56, 24), np.float32) for n in (len(rows), 40))
    interpolation.filter_in_pairs(values, weights, 2 // step, across)
    interpolation.filter_in_pairs(
        across.reshape(1, len(rows), -1), weights, 2 // step, pixels.reshape(1, 40, -1)
    )
    found = np.empty((200, 24), np.float32)
    sets = np.stack(np.split(pixels, 3, axis=-1))
    assert interpolation.interpolate(sets, (0, 0), rule.table, rule.taps, y, x, found).all()
    np.testing.assert_allclose(
        found.T, np.outer(np.linspace(0.5, 1, 24), wave(band, y, x)), atol=2e-5
    )


@pytest.mark.parametrize("band", [0.05, 0.275, 0.4, 0.55])
def test_spreading_is_exact_for_a_wave_at_the_band_limit(band):
    rule, pixels = quadrature.fit_interpolation(band), np.zeros((40, 56), np.float32)
    y, x, weight = np.random.default_rng(0).uniform(10, 30, (3, 200))
    interpolation.spread(rule.table, rule.taps, y, x, weight, pixels)
    assert np.sum(pixels * wave(band, *np.indices(pixels.shape))) == pytest.approx(
        weight @ wave(band, y, x), abs=2e-5 * weight.sum()
    )
