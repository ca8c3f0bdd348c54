from dataclasses import replace

import numpy as np
import pytest
from scipy import fft
from scipy.special import j0

from daskscreen.physics import halos
from daskscreen.physics.apertures import RADII, Annuli
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.response import MapModel, StackModel
from daskscreen.physics.spectra import SAMPLES, cmb, experiment
from daskscreen.physics.units import ARCMIN

LMAX = 10_000
ELL = np.arange(LMAX + 1.0)
TAU = halos.gaussian_profile(halos.TAU_PEAK, 5, LMAX)
KAPPA = halos.kappa_profile(LMAX, 0.05)


def noiseless(preset, **cuts):
    filters, beam = Filters.preset(preset, **cuts), gaussian(ELL, 1.6)
    disk = Annuli.disk(0 if filters.on_product else 6 * 2**0.5)
    rings, sky = Annuli.rings(), cmb(LMAX)
    return StackModel(filters, MapModel(beam, sky, sky * beam**2), filters.large(ELL), rings, disk)


def assert_matches(profile, reference, peak):
    """Against independent flat-sky integrals, in units of 1e-5, to 1% of the peak response."""
    np.testing.assert_allclose(profile[:4] * 1e5, reference, rtol=0, atol=0.01 * peak)


def test_schutt24_has_the_reference_response_and_lensing_bias():
    model = noiseless("schutt24")
    assert_matches(model.tau_response(TAU), [6.46, 4.65, 2.44, 0.32], 6.46)
    assert_matches(sum(model.lensing_bias(KAPPA)), [1.10, 0.57, 0.04, -0.28], 6.46)


def test_lensing_safe_has_the_reference_response_and_nulls_only_the_small_leg():
    model = noiseless("lensing-safe", lmax=7000)
    small, large = model.lensing_bias(KAPPA)
    assert_matches(model.tau_response(TAU), [12.16, 9.83, 6.85, 3.70], 12.16)
    assert np.abs(small).max() < 1e-10
    np.testing.assert_allclose(large[:4] * 1e5, [-0.42, -0.37, -0.31, -0.23], atol=0.02)


def test_higher_cuts_bring_the_large_leg_bias_under_one_per_cent():
    model = noiseless("lensing-safe", lmax=7000, small_edge=(1700, 1750), product_edge=(2400, 2500))
    assert 0.005 < abs(model.lensing_bias(KAPPA)[1][0] / model.tau_response(TAU)[0]) < 0.01


@pytest.mark.parametrize("preset", ["schutt24", "lensing-safe"])
def test_noise_in_the_large_leg_dilutes_the_response(preset):
    model = noiseless(preset)
    noisy = replace(model, sky=model.sky._replace(observed=1.25 * model.sky.observed))
    np.testing.assert_allclose(noisy.tau_response(TAU), 0.8 * model.tau_response(TAU))


@pytest.mark.parametrize("preset", ["schutt24", "lensing-safe"])
def test_foreground_bias_is_the_product_of_the_filtered_profiles(preset):
    model, tsz = noiseless(preset), halos.tsz_profile("high", LMAX)
    filters, ell = model.filters, ELL[:6000:4] + 0.5
    beam, emission = model.sky.beam[:6000:4], tsz[:6000:4]
    step = 0.125 * ARCMIN
    theta = np.arange(step / 2, 150 * ARCMIN, step)
    waves = j0(np.outer(theta, ell))

    def in_angle(spectrum):
        return waves @ (spectrum * 4 * ell / (2 * np.pi))

    def means(profile, edges):
        sums, areas = (
            np.histogram(theta / ARCMIN, edges, weights=w * theta)[0] for w in (profile, 1)
        )
        return sums / areas

    if filters.on_product:
        product = in_angle(filters.large(ell) * emission) * in_angle(filters.small(ell) * emission)
        spectrum = (2 * np.pi * theta * step * product) @ waves
        numerator = means(in_angle(spectrum * filters.product(ell) * beam), [0, *RADII])
    else:
        large = means(in_angle(filters.large(ell) * emission * beam), [0, 6 * 2**0.5])
        numerator = large * means(in_angle(filters.small(ell) * emission * beam), [0, *RADII])
    expected = -numerator / np.sum(model.large_power * (ELL[:5951] + 0.5) / (2 * np.pi))
    np.testing.assert_allclose(model.foreground_bias(tsz), expected, atol=0.02 * abs(expected[0]))


def test_a_profile_that_ends_too_early_is_refused():
    with pytest.raises(ValueError, match="ends before"):
        noiseless("schutt24").tau_response(TAU[:5951])


def test_the_filtered_profile_has_the_reference_values():
    assert_matches(noiseless("schutt24").filtered_profile(TAU), [5.88, 4.24, 2.24, 0.31], 5.88)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["schutt24", "lensing-safe"])
def test_the_covariance_is_the_scatter_of_flat_skies_at_lsst_density(preset):
    """Both estimators on 400 periodic skies. A variance from them has σ = 7%; this allows 3σ."""
    model = noiseless(preset)
    model = replace(model, sky=model.sky._replace(observed=experiment("act").observed(LMAX)))
    filters, size, rng = model.filters, 256, np.random.default_rng(0)
    density, clustering = 34.1 / ARCMIN**2, SAMPLES["lsst"].clustering(LMAX)
    axes = np.fft.fftfreq(size, ARCMIN), np.fft.rfftfreq(size, ARCMIN)
    ell = 2 * np.pi * np.hypot(*np.meshgrid(*axes, indexing="ij"))

    def on_grid(values):
        return np.interp(ell, ELL, values).astype(np.float32)

    def draw(spectrum):
        return fft.rfft2(rng.standard_normal((size, size), np.float32)) * spectrum**0.5 / ARCMIN

    gain = 1 / model.sky.beam if filters.on_product else 1
    after = filters.product(ELL) * model.sky.beam if filters.on_product else 1
    large = on_grid(gain * model.large * model.disk.windows(ELL)[0])
    small, ring = on_grid(gain * filters.small(ELL)), on_grid(after * model.rings.windows(ELL)[0])
    sky_power, galaxy_power = on_grid(model.sky.observed), on_grid(clustering + 1 / density)
    numerators, denominators = np.zeros((2, 400, 2))
    for numerator, denominator in zip(numerators, denominators, strict=True):
        sky, galaxies = draw(sky_power), 1 + fft.irfft2(draw(galaxy_power))
        t_large = fft.irfft2(sky * large)
        weights = np.array([t_large, np.sign(t_large)])
        if filters.on_product:
            values = fft.irfft2(ring * fft.rfft2(weights * fft.irfft2(sky * small)))
        else:
            values = weights * fft.irfft2(sky * small * ring)
        numerator[:] = (galaxies * values).mean(axis=(1, 2))
        denominator[:] = (weights * t_large).mean(axis=(1, 2))
    scatter = numerators.var(axis=0) / denominators.mean(axis=0) ** 2 * (size * ARCMIN) ** 2
    expected = [model.covariance(density, clustering, signed)[0, 0] for signed in (False, True)]
    np.testing.assert_allclose(scatter, expected, rtol=3 * (2 / 400) ** 0.5)
