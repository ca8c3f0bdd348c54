"""`expected_profile` and `log_likelihood`, against what a stack itself finds."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import eval_legendre
from scipy.stats import t

import daskscreen as ds
from daskscreen.physics.apertures import RADII
from tests.real_skies import RealSky, stack
from tests.skies import ARCMIN

RADIUS = np.array([0.3, 1, 2.5, 7])
TAU = RADIUS, np.array([9e-4, 5e-4, 1e-4, 2e-5])
KAPPA = RADIUS / 3, np.array([0.1, 0.03, 0.01, 0])
MODEL = {"fit": True, "tau_profile": TAU, "kappa_profile": KAPPA}


@pytest.fixture(scope="module")
def inputs():
    flat = RealSky(5)
    rows = flat.rows(flat.counts(0.3, 0, "unwise"))
    return flat.sky(0), rows.assign(z=np.arange(len(rows)) % 2, velocity=rows.index % 7 * 100.0)


@pytest.fixture(scope="module")
def result(inputs):
    return stack(*inputs, neighbours=True, split_by="z", bins=[0, 1, 2], **MODEL)


def assert_close(found, expected, share):
    scale = abs(expected).max("radius")
    assert (abs(found - expected) <= share * scale).all() and scale.all()


def bias(result, prefix=""):
    return result[f"{prefix}lensing_bias_small"] + result[f"{prefix}lensing_bias_large"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"filters": "schutt24", "estimator": "ti,signed,qe"},
        {"filters": "lensing-safe"},
        {"filters": "lensing-safe", "threshold": 40, "fourier_cut": (90, 50)},
        {"filters": "hardened", "estimator": "ti"},
    ],
    ids=str,
)
def test_a_plain_result_gives_the_model_of_a_new_stack(inputs, options, tmp_path):
    stack(*inputs, out=tmp_path, **options)
    plain, new = ds.open_result(tmp_path), stack(*inputs, **MODEL, **options)
    assert_close(ds.expected_profile(plain, tau=TAU), new["model"], 1e-4)
    assert_close(ds.expected_profile(plain, TAU, KAPPA), new["model"] + bias(new), 1e-4)
    xr.testing.assert_allclose(-2 * ds.log_likelihood(plain, 0), new["chi2"])


def test_the_model_has_the_neighbours_if_the_stacks_had(result):
    assert_close(ds.expected_profile(result, tau=TAU), result["model"], 1e-4)
    assert_close(ds.expected_profile(result, kappa=KAPPA), bias(result), 1e-4)
    alone = ds.expected_profile(result, tau=TAU, neighbours=False)
    assert (result["model"][:, 0] > 1.05 * alone[:, 0]).all()


def test_a_selection_has_its_own_model_and_likelihood(result):
    part = result.isel(bin=1).sel(estimator="signed")
    expected = ds.expected_profile(part, TAU, KAPPA)
    assert expected.dims == ("radius",)
    assert_close(expected, part["split_model"] + bias(part, "split_"), 1e-4)
    assert -2 * ds.log_likelihood(part, 0 * expected) == pytest.approx(part["split_chi2"].item())


@pytest.mark.parametrize("end", [0.2, 31, 100, 600])
def test_a_disk_of_any_size_has_the_response_of_its_multipoles(result, end):
    ell, cos = result["ell"].values, np.cos(end * ARCMIN)
    disk = 2 * np.pi * (eval_legendre(ell - 1, cos) - eval_legendre(ell + 1, cos)) / (2 * ell + 1)
    found = ds.expected_profile(result, tau=([0, end], [1, 1]), neighbours=False)
    np.testing.assert_allclose(found, result["tau_response"].values @ disk, atol=1e-5 * min(end, 1))


def test_a_changed_response_is_not_mistaken_for_the_one_before(result):
    before, changed = ds.expected_profile(result, TAU), result.copy(deep=True)
    changed["tau_response"].values *= 2
    assert_close(ds.expected_profile(changed, TAU), 2 * before, 1e-9)


@pytest.mark.parametrize("n_parameters", [None, 2])
def test_a_model_of_zero_has_the_results_chi2(result, n_parameters):
    found = ds.log_likelihood(result, 0 * result["profile"], n_parameters=n_parameters)
    xr.testing.assert_allclose(-2 * found, result["chi2"])


def test_the_posterior_of_an_amplitude_is_rao_s_t_distribution(result):
    """Given the residual q, (A − Â)²·F·(n − p)/(n − 1 + q) is t² with n − p degrees."""
    own = result.sel(estimator="ti")
    data, model = (own["whitening"].values @ own[name].values for name in ("profile", "model"))
    best, n, p = data @ model / (model @ model), own["n_samples"].item(), own["n_modes"].item()
    scale = np.sqrt((n - 1 + np.sum((data - best * model) ** 2)) / (n - p) / (model @ model))
    steps = np.array([0, 1, 3])
    models = ((best + step * scale) * own["model"] for step in steps)
    found = np.array([ds.log_likelihood(own, one, n_parameters=1) for one in models])
    np.testing.assert_allclose(found - found[0], t.logpdf(steps, n - p) - t.logpdf(0, n - p))


def test_a_model_is_matched_to_the_result_by_its_labels(result):
    expected = 100 * ds.expected_profile(result, TAU)
    found = ds.log_likelihood(result, expected)
    xr.testing.assert_equal(ds.log_likelihood(result, expected[::-1, ::-1].T), found)
    xr.testing.assert_allclose(ds.log_likelihood(result.isel(estimator=1), expected), found[1])
    assert not ds.log_likelihood(result, result["profile"].values).any()
    with pytest.raises(ds.InputError, match="Select the same"):
        ds.log_likelihood(result, expected[0])


def test_mean_and_ksz_give_a_gaussians_disk_minus_its_ring(inputs):
    result, radii = stack(*inputs, estimator="mean,ksz"), np.linspace(0, 20, 600)
    found = ds.expected_profile(result, tau=(radii, 0.5 ** ((radii / 3.15) ** 2)))
    # A FWHM of 6.3′ through the beam's 1.6′ is one of 6.5′.
    caps = np.pi * 3.15**2 / np.log(2) * (1 - 0.5 ** ((np.array(RADII) / 3.25) ** 2)) ** 2
    np.testing.assert_allclose(found.sel(estimator="mean"), caps, rtol=1e-3)
    doppler = 2.7255e6 * 200 / 299_792.458
    np.testing.assert_allclose(found.sel(estimator="ksz"), doppler * caps, rtol=3e-3)
    with pytest.raises(ds.InputError, match="halos give the tSZ"):
        ds.expected_profile(result, halo=(2e13, 0.55))


def test_a_result_of_the_release_is_refused_with_the_remedy():
    old = ds.open_result(Path(__file__).parents[1] / "compatibility/format-1/result.zarr")
    for call in (ds.fit, lambda r: ds.expected_profile(r, TAU), lambda r: ds.log_likelihood(r, 0)):
        with pytest.raises(ds.InputError, match=r"first release.*Stack again"):
            call(old)


def test_a_result_with_no_beam_has_a_likelihood_but_no_model(inputs):
    result = stack(*inputs, beam=None, estimator="ti")
    xr.testing.assert_allclose(-2 * ds.log_likelihood(result, 0), result["chi2"])
    with pytest.raises(ds.InputError, match="had no beam"):
        ds.expected_profile(result, TAU)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: ds.expected_profile(r), "Give tau="),
        (lambda r: ds.expected_profile(r, TAU, halo=(2e13, 0.5)), "or else halo"),
        (lambda r: ds.expected_profile(r, (RADIUS - 1, RADIUS)), "from 0 or more"),
        (lambda r: ds.expected_profile(r, (RADIUS, RADIUS * np.nan)), "τ profile"),
        (lambda r: ds.expected_profile(r["profile"], TAU), "not a stack's result"),
        (lambda r: ds.log_likelihood(r, np.zeros(4)), "shape"),
        (lambda r: ds.log_likelihood(r, 0, n_parameters=40), "n_modes"),
        (lambda r: ds.log_likelihood(r.isel(radius=[0, 1], radius_2=[0, 1]), 0), "`radii`"),
    ],
)
def test_mistakes_are_refused(result, call, message):
    with pytest.raises(ds.InputError, match=message):
        call(result)
