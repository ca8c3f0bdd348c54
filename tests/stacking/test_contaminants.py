"""Lensing, foregrounds and uneven noise, and the options that control them."""

import json

import numpy as np
import pytest
from pixell import enmap

import daskscreen as ds
from daskscreen.physics.spectra import cmb, experiment
from tests.real_skies import RealSky, stack
from tests.skies import ARCMIN, RESPONSE, FlatSky, large_filter, positions

pytestmark = pytest.mark.filterwarnings("ignore:The catalog is:daskscreen.InputWarning")

PRESETS = {
    "schutt24": ({}, RESPONSE, np.array([1.10, 0.57, 0.04, -0.28]) * 1e-5),
    "lensing-safe": (
        {"filters": "lensing-safe", "lmax": 7000},
        np.array([12.16, 9.83, 6.85, 3.70]) * 1e-5,
        np.array([-0.42, -0.37, -0.31, -0.23]) * 1e-5,
    ),
}


def odd_part(measure):
    """Half the difference between an effect added and subtracted, in which the CMB cancels."""
    return (measure(1) - measure(-1)) / 2


@pytest.mark.parametrize("preset", PRESETS)
def test_the_model_of_a_run_is_the_independent_integral(patch, preset):
    options, response, lensing = PRESETS[preset]
    ell = np.arange(8001)
    noiseless = cmb(8000) * np.exp(-ell * (ell + 1) * (1.6 * ARCMIN) ** 2 / (8 * np.log(2)))
    result = ds.stack(
        patch.map, patch.catalog, beam=1.6, fit=True, kappa=0.05, spectrum=noiseless, **options
    ).isel(radius=slice(4))
    assert abs(result["model"] - response).max() < 0.02 * response[0]
    bias = result["lensing_bias_small"] + result["lensing_bias_large"]
    assert abs(bias - lensing).max() < 0.02 * response[0]
    assert ("lensing" in result.attrs.get("caution", "")) == (preset == "schutt24")


@pytest.mark.slow
@pytest.mark.parametrize(("effect", "side", "skies"), [("tau", 15, 3), ("kappa", 30, 4)])
@pytest.mark.study("kappa")
def test_simulated_maps_give_each_presets_response_and_lensing_bias(tmp_path, effect, side, skies):
    box = {"ra_range": (0, side), "dec_range": (-side / 2, side / 2), "pixel": 1, "density": 0.2}
    # A faint effect flips so few signs of T_L that their chance would swamp the signed estimator.
    boost = 8
    # lensing-safe's lensing is too faint for these skies, and has a test of its own.
    presets = list(PRESETS.values())[: 2 if effect == "tau" else 1]

    def profiles(sign, seed):
        strength = boost * sign
        halos = (
            {"tau_peak": 2.45e-4 * strength}
            if effect == "tau"
            else {"tau_peak": 0, "kappa": 0.05 * strength}
        )
        ds.simulate(tmp_path, overwrite=True, noise_scale=0, seed=seed, **box, **halos)
        files = tmp_path / "map.fits", tmp_path / "catalog.parquet"
        runs = [ds.stack(*files, beam=1.6, **options) for options, _, _ in presets]
        return np.array([run["profile"][:, :4] for run in runs]) / boost

    found = np.array([odd_part(lambda sign, n=n: profiles(sign, n)) for n in range(skies)])
    # The bound is 3σ or more of these skies' noise.
    for own, (_, response, lensing) in zip(found.mean(axis=0), presets, strict=True):
        expected = response if effect == "tau" else lensing
        assert np.abs(own - expected).max() < 0.03 * response[0]


@pytest.mark.slow
def test_lensing_safe_keeps_just_the_lensing_of_its_large_leg():
    """The CMB starts above T_L's band, so T_L holds nothing but what lensing moves into it."""
    flat, found, (options, _, expected) = RealSky(9), [], PRESETS["lensing-safe"]
    variance = (2 * np.arange(651) + 1) * cmb(650) @ large_filter(np.arange(651), 600, 650) ** 2
    for seed in range(8):
        counts, sky = flat.counts(0.004, seed), flat.filtered(flat.cmb([seed, 1]), flat.ell > 650)
        lensing, objects = flat.lensing(sky, counts, 0.05), flat.rows(counts)
        plus, minus = (
            stack(flat.filtered(sky + s * lensing, flat.beam), objects, estimator="ti", **options)
            for s in (1, -1)
        )
        total = np.sum(flat.stack_weights(counts, sky, **options))
        found.append((plus["numerator"] - minus["numerator"])[0, :4] / (2 * total))
    found = np.array(found) * 4 * np.pi / variance
    error = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert (abs(found.mean(axis=0) - expected) < 3 * error).all()  # 3σ
    assert error[0] < 0.08 * abs(expected[0])


@pytest.mark.slow
@pytest.mark.study
def test_the_fitted_amplitude_is_unbiased_and_its_interval_covers():
    flat, skies, peak, amplitudes, errors = FlatSky(5, pixel=1), 150, 2.45e-2, [], []
    sigma = 5 / np.sqrt(8 * np.log(2))
    halo = peak * 2 * np.pi * sigma**2 * flat.profile(sigma)
    for seed in range(skies):
        objects, density = flat.on_pixels(10_000, 0, seed)
        screened = flat.cmb([seed, 1]) * np.exp(-flat.filtered(density - density.mean(), halo))
        noise = flat.gaussian(experiment("act").noise(20_000), [seed, 2])
        sky = flat.filtered(screened, flat.beam) + noise
        result = ds.stack(sky, objects, beam=1.6, fit=True, tau_peak=peak)
        amplitudes.append(result["amplitude"].values)
        errors.append(result["amplitude_error"].values)
    offsets = np.array(amplitudes) - 1
    covered = np.mean(np.abs(offsets) < errors, axis=0)
    assert (np.abs(offsets.mean(axis=0)) < 3 * offsets.std(axis=0) / np.sqrt(skies)).all()  # 3σ
    assert (np.abs(covered - 0.683) < 3 * np.sqrt(0.683 * 0.317 / skies)).all()  # 3σ


def test_an_equal_foreground_cancels_under_balancing():
    flat = FlatSky(5)
    objects = positions(flat.shape, flat.wcs, 500, 40)
    large, small = (
        flat.filtered(flat.cmb(0), flat.ell < 2000),
        flat.filtered(flat.observed(1), (flat.ell > 2400) & (flat.ell < 5900)),
    )

    def shift(balance):
        runs = (ds.stack(small + level, objects, large=large, balance=balance) for level in (50, 0))
        return np.abs(np.subtract(*(run["profile"].values for run in runs)))

    assert shift(balance=False).min() > 1e-3
    assert shift(balance=True).max() < 1e-6


def test_the_threshold_removes_a_foreground_in_both_legs_only_with_balancing():
    """Objects are chosen by their contaminated T_L, so more of one sign pass any threshold.

    That leaves the same −f_L·f_S/σ² as no threshold does, until the signs are balanced.
    """
    flat, f_large, f_small = FlatSky(8), 3.0, 2.0
    objects = positions(flat.shape, flat.wcs, 300_000, 30)
    large, small = flat.filtered(flat.cmb(0), flat.ell < 2000), flat.cmb(0) * 0 + f_small

    def bias(**options):
        """The CMB is added and subtracted, so that its own imbalance cancels."""
        runs = [
            ds.stack(small, objects, large=s * large + f_large, disk=0, unit="uK", **options)
            for s in (1, -1)
        ]
        return np.mean([run["profile"][:, 0] for run in runs], axis=0)

    expected = -f_large * f_small / large.var()
    # One sky's T_L is Gaussian to about 5%, so this is 4σ.
    np.testing.assert_allclose(bias(), expected, rtol=0.2)
    np.testing.assert_allclose(bias(threshold=20), expected, rtol=0.2)
    assert np.abs(bias(threshold=20, balance=True)).max() < 1e-4 * abs(expected)


@pytest.mark.parametrize("filters", PRESETS)
def test_the_deprojected_leg_has_no_response_to_its_foreground(filters):
    flat = FlatSky(5)
    objects, density = flat.on_pixels(1, np.array(flat.shape) // 2 - 10)
    sky, source = flat.observed(0), flat.filtered(density, 150 * flat.beam * flat.profile(1))
    options = {"filters": filters, "beam": 1.6, "spectrum": experiment("act").observed(6000)}
    options["position_unit"] = "deg"

    def response(**more):
        runs = (ds.photometry(sky + s * source, objects, **options, **more) for s in (1, 0))
        return np.subtract(*(run.compute()["t_large"].item() for run in runs))

    assert abs(response(deproject=np.sqrt(8 * np.log(2)))) < 0.01 * response()


def test_deprojection_removes_the_bias_of_sources_in_both_legs():
    flat = FlatSky(8)
    objects, density = flat.on_pixels(1500, 0)
    sky, sources = flat.observed(0), flat.filtered(density, 150 * flat.beam)

    def bias(**options):
        """The CMB is added and subtracted, so that only the sources' own product is left."""
        maps = (sources + sky, sources - sky, sky)
        plus, minus, clean = (
            ds.stack(m, objects, beam=1.6, estimator="ti", **options) for m in maps
        )
        return ((plus["profile"] + minus["profile"]) / 2 - clean["profile"])[0, 0].item()

    plain = bias()
    assert plain < -1e-3
    # Neighbouring sources leave a scatter of about 2% of the bias; 5σ.
    assert abs(bias(deproject=0)) < 0.1 * abs(plain)


def test_the_wiener_filter_weights_down_a_noisy_large_leg(tmp_path):
    flat, ell = FlatSky(5), np.arange(6001)
    signal = cmb(6000) * np.exp(-ell * (ell + 1) * (1.6 * ARCMIN) ** 2 / (8 * np.log(2)))
    spectrum = signal + 0.02
    sky = flat.gaussian(spectrum, 0)
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", wiener=True, beam=1.6, spectrum=spectrum)
    np.testing.assert_allclose(
        legs["large_filter"][31:2000], (signal / spectrum)[31:2000], rtol=1e-6
    )
    measured = ds.filter_map(sky, tmp_path / "measured.zarr", wiener=True, beam=1.6)
    # 4σ, for the noise level from 350 modes.
    np.testing.assert_allclose(
        measured["large_filter"][:2000], legs["large_filter"][:2000], rtol=0.08 * 4
    )


@pytest.mark.slow
def test_inverse_variance_weights_lower_the_errors_by_just_what_is_due():
    flat = RealSky(6)
    counts, depth = flat.counts(0.02, 0), np.where(flat.x < 180, 12.0, 60.0)

    def errors(seed, weighted):
        sky = flat.sky(seed, depth)
        options = {"ivar": flat.map(depth**-2), "ivar_weights": weighted}
        exact = flat.exact_error(sky, flat.stack_weights(counts, sky, **options), "schutt24", depth)
        result = stack(sky, flat.weighted(counts), estimator="ti", covariance="analytic", **options)
        return result["error"].values[0], exact

    runs = np.array([[errors(seed, weighted) for seed in range(4)] for weighted in (False, True)])
    found, exact = np.moveaxis(runs, 2, 0)
    # One sky's noise level, which is measured, scatters by 1.3%.
    np.testing.assert_allclose(np.mean(found / exact, axis=(1, 2)), 1, atol=0.04)
    # The rings share one level of noise, though the outer ones reach further over the step.
    np.testing.assert_allclose(found / exact, 1, atol=0.1)
    assert (exact[1] < 0.75 * exact[0]).all()


def test_simulate_paints_foregrounds_with_the_papers_fluxes(tmp_path):
    box = {"ra_range": (0, 2), "dec_range": (59, 60), "tau_peak": 0}
    catalog = positions(*FlatSky(1).observed(0).geometry, 1, 0).assign(ra=1.0, dec=59.5)

    def sky(**options):
        ds.simulate(tmp_path, overwrite=True, catalog=catalog, **box, **options)
        return enmap.read_map(str(tmp_path / "map.fits")).astype(float)

    empty = sky()
    near = empty.modrmap(np.radians([59.5, 1])) < 15 * ARCMIN
    for options, flux in (
        ({"tsz": "low"}, -10),
        ({"tsz": "high"}, -13),
        ({"point_source": 40}, 40),
    ):
        added = (sky(**options) - empty) * empty.pixsizemap() / ARCMIN**2
        assert added[near].sum() == pytest.approx(flux, rel=0.05)
    assert json.loads((tmp_path / "truth.json").read_text())["point_source"] == 40
