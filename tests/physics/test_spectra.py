import numpy as np
import pytest

from daskscreen.physics.apertures import Annuli
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.harmonics import integrate, multipoles
from daskscreen.physics.spectra import EXPERIMENTS, SAMPLES, cmb, experiment


def rms_misfit(spectrum, ell, reference):
    return np.sqrt(
        np.mean((np.interp(ell, np.arange(len(spectrum)), spectrum) / reference - 1) ** 2)
    )


@pytest.mark.parametrize(("field", "column"), [("TT", 1), ("EE", 2)])
def test_the_cmb_agrees_with_a_public_camb_run_of_a_nearby_cosmology(shared, field, column):
    table = np.loadtxt(shared / "data/spectra/cosmo2017_10K_acc3_lensedCls.dat")[28:4000]
    ell = table[:, 0]
    reference = table[:, column] * 2 * np.pi / (ell * (ell + 1))
    assert rms_misfit(cmb(4001, field), ell, reference) < 0.03


@pytest.mark.parametrize("field", ["TT", "EE"])
def test_the_cmb_falls_smoothly_past_the_end_of_its_table(field):
    ell = multipoles(20_000)[7000::100]
    slopes = np.diff(np.log(cmb(20_000, field)[7000::100])) / np.diff(np.log(ell))
    assert ((slopes > -5) & (slopes < -3.5)).all()
    assert np.abs(np.diff(slopes)).max() < 0.1


def test_act_has_the_reference_noise_per_object():
    ell, filters, observed = multipoles(5950), Filters(), experiment("act").observed(5950)
    disk = Annuli.disk(6 * 2**0.5).windows(ell)[0]
    large = np.sqrt(integrate(observed * (filters.large(ell) * disk) ** 2))
    small = np.sqrt(integrate(observed * (filters.small(ell) * Annuli.rings().windows(ell)) ** 2))
    assert large == pytest.approx(90, rel=0.03)
    reference = [0.076, 0.048, 0.030, 0.025, 0.022, 0.024, 0.026, 0.024, 0.021]
    np.testing.assert_allclose(small / large, reference, rtol=0.04)


@pytest.mark.parametrize(("name", "pattern"), [("spt", "spt3g_*"), ("so", "SOV3_T_*")])
def test_the_observed_spectrum_follows_the_published_residuals(shared, name, pattern):
    ell, residual = np.loadtxt(next((shared / "data/spectra").glob(pattern)))[1000:, :2].T
    in_map = (cmb(8000)[ell.astype(int)] + residual) * gaussian(ell, experiment(name).beam) ** 2
    assert rms_misfit(experiment(name).observed(8000), ell, in_map) < 0.02


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_noise_is_white_past_the_fit(name):
    noise = experiment(name).noise(20_000)
    assert noise.min() > 0
    assert np.ptp(noise[8000:]) == 0


@pytest.mark.parametrize(
    ("name", "file"), [("cmass", "cmass"), ("unwise", "wise"), ("lsst", "lsstgold")]
)
def test_clustering_follows_the_halo_model(shared, name, file):
    table = np.loadtxt(shared / f"data/spectra/p2d_{file}.txt")
    ell, one, two = table[(table[:, 0] > 10) & (table[:, 0] < 12_000), :3].T
    assert rms_misfit(SAMPLES[name].clustering(12_000), ell, one + two) < 0.04
