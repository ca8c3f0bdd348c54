"""The fit of a spectrum with Planck's CMB finds each fault, and none in a clean one."""

import numpy as np
import pytest

from daskscreen.physics.calibration import CmbComparison
from daskscreen.physics.filters import Filters, TransferFunction, gaussian
from daskscreen.physics.sensitivity import snr_gain
from daskscreen.physics.spectra import cmb, experiment
from daskscreen.physics.statistics import smoothed_spectrum
from tests.real_skies import ATMOSPHERE, WHITE

ELL = np.arange(5951)
NOISES = {
    "white": 225 * WHITE[ELL],
    "atmosphere": 225 * ATMOSPHERE[ELL],
    "cleaned": experiment("act").noise(5950),
}


def fit(response, noise, declared=1.6, square_degrees=np.inf, seed=0):
    spectrum, area = cmb(5950) * response**2 + noise, square_degrees * np.radians(1) ** 2
    if np.isfinite(area):
        modes = np.random.default_rng(seed).chisquare((2 * ELL + 1) * area / (4 * np.pi))
        spectrum = smoothed_spectrum(spectrum * modes, area)
    curves = spectrum, cmb(5950), gaussian(ELL, declared), TransferFunction(np.ones(len(ELL)))
    return CmbComparison(*curves, (30, 5400), area).fit()


@pytest.mark.parametrize("noise", NOISES)
def test_each_fault_is_told_from_the_others(noise):
    beam, noise = gaussian(ELL, 1.6), NOISES[noise]
    for declared in (1.6 / 60, 2.1, 96):
        found = fit(beam, noise, declared)
        assert found.faults == ("beam",) and found.fwhm == pytest.approx(1.6, abs=0.05)
    found = fit(0.95 * beam, noise)
    assert found.faults == ("gain",) and found.gain == pytest.approx(0.95, abs=0.003)
    found = fit(beam * (1 - 0.1 / (1 + (ELL / 400) ** 2)), noise)
    assert found.faults == ("loss",) and found.lost[200] == pytest.approx(0.08, abs=0.01)


@pytest.mark.parametrize("noise", NOISES)
def test_chance_is_no_fault(noise):
    for seed, area in enumerate(np.geomspace(20, 15_000, 40)):
        assert not fit(gaussian(ELL, 1.6), NOISES[noise], 1.6, area, seed).faults


@pytest.mark.parametrize(("name", "gain"), [("act", 1.15), ("so", 1.28)])
def test_the_gain_from_a_higher_lmax_is_that_of_a_full_forecast(name, gain):
    beam, noise = gaussian(np.arange(10_001), experiment(name).beam), experiment(name).noise(5950)
    found = snr_gain(Filters.preset("hardened"), beam, cmb(10_000) * beam**2, noise)
    assert found == pytest.approx(gain, abs=0.03)
