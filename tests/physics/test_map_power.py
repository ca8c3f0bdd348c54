import numpy as np
import pytest
from pixell import enmap

from daskscreen.physics.filters import TransferFunction, pixel_window
from daskscreen.physics.harmonics import integrate
from daskscreen.physics.map_power import MapPower, end_of_power
from daskscreen.physics.spectra import experiment
from daskscreen.physics.statistics import smoothed_spectrum
from tests.real_skies import ATMOSPHERE, SIGNAL, WHITE, RealSky

AREA, CMB, LARGE = np.radians(10) ** 2, SIGNAL[:5951], (np.arange(5951) - 340) ** 2 < 310**2
WHOLE = np.ones(5951)


def measured(spectrum, seed):
    """With the cosmic variance of 100 deg²."""
    modes = (2 * np.arange(5951) + 1) * AREA / (4 * np.pi)
    return smoothed_spectrum(spectrum * np.random.default_rng(seed).chisquare(modes), AREA)


def signal_share(power):
    return integrate(LARGE * power.signal) / integrate(LARGE * power.observed)


@pytest.mark.parametrize("noise", [225 * WHITE[:5951], experiment("act").noise(5950)])
def test_cosmic_variance_is_not_taken_for_noise_or_for_lost_signal(noise):
    """The variance of these large scales scatters by 7% from sky to sky."""
    true = integrate(LARGE * CMB) / integrate(LARGE * (CMB + noise))
    found = [MapPower.of(measured(CMB + noise, seed), CMB, WHOLE, AREA) for seed in range(30)]
    assert np.mean([(power.kept == 1).all() for power in found]) == 1
    assert np.mean([signal_share(power) for power in found]) == pytest.approx(true, abs=0.005)


def test_an_atmosphere_is_taken_for_noise():
    noise = 225 * ATMOSPHERE[:5951]
    true = integrate(LARGE * CMB) / integrate(LARGE * (CMB + noise))
    found = [
        signal_share(MapPower.of(measured(CMB + noise, n), CMB, WHOLE, AREA)) for n in range(30)
    ]
    assert 1 - true > 0.1
    # One sky scatters by 3%, so this is 4σ.
    assert np.mean(found) == pytest.approx(true, abs=0.022)


def test_a_fourier_cut_keeps_the_share_of_modes_that_a_plain_grid_has():
    flat, history = RealSky(30), TransferFunction(WHOLE, (90, 50))
    for low in (120, 300, 2000):
        ring = (flat.ell > low) & (flat.ell < 1.5 * low)
        expected = history.kept_share[flat.ell[ring].round().astype(int)].mean()
        assert flat.fourier_cut()[ring].mean() == pytest.approx(expected, abs=8 / low)
    power = MapPower.of((CMB + 225 * WHITE[:5951]) * history.kept_share, CMB, WHOLE, 4 * np.pi)
    np.testing.assert_allclose(power.kept[30:], history.kept_share[30:], atol=0.02)


def test_the_pixel_window_is_pixells():
    flat = RealSky(4)
    wy, wx = enmap.calc_window(flat.shape)
    ell = np.hypot(flat.ly, 2 * np.pi * np.fft.fftfreq(flat.shape[1], flat.pixel))
    ring = abs(ell - 5000) < 50
    expected = np.outer(wy, wx)[ring].mean()
    assert 1 - pixel_window(5000, flat.pixel)[-1] == pytest.approx(1 - expected, rel=0.005)


@pytest.mark.parametrize("end", [3000, 4000, 5200])
def test_the_end_of_a_maps_power_is_found_from_below(end):
    spectrum = CMB + 225 * WHITE[:5951]
    cut = measured(spectrum * np.where(np.arange(5951) < end, 1, 1e-4), 0)
    assert 0.93 * end < end_of_power(cut, CMB, 1500) <= end
    assert end_of_power(measured(spectrum, 0), CMB, 1500) is None
    assert end_of_power(measured(CMB, 0), CMB, 1500) is None
