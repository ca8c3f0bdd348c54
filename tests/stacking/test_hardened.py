"""The hardened stack, against plain sums over modes and on pairs of skies made by plain FFTs."""

import re
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from scipy.special import j1

import daskscreen as ds
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.quadratic import MapWeights, QuadraticEstimator
from daskscreen.physics.spectra import cmb, experiment
from daskscreen.sums.catalog_pass import CatalogPass
from tests.hardened_by_hand import CELL, Pairs, at, tau_map
from tests.real_skies import BEAM, SIGNAL, WHITE, RealSky, failed, stack
from tests.skies import ARCMIN, edge, error_over_rms
from tests.studies import hardened, holes

CMB, SPECTRUM = cmb(5950), (SIGNAL + 225 * WHITE)[:5951]


def pair_weights(terms, beam, pairs, big_l):
    return sum(
        at(t.large * beam, pairs.first) * at(t.small * beam, pairs.second) * at(t.on_product, big_l)
        for t in terms
    )


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    flat = RealSky(6)
    counts, scratch = flat.counts(0.05, 0), tmp_path_factory.mktemp("scratch")
    options = {"filters": "hardened", "spectrum": SPECTRUM, "scratch": scratch}
    return flat, flat.sky(0), counts, options


def test_the_map_and_its_filter_are_those_of_a_plain_estimator(tmp_path):
    """The sky fades out well inside the map, so that it is the same whether periodic or not."""
    flat, options = RealSky(8), {"filters": "hardened", "spectrum": SPECTRUM, "scratch": tmp_path}
    fading = np.exp(-((np.hypot(flat.x - flat.x.mean(), flat.y - flat.y.mean()) / 70) ** 2))
    sky = flat.map(fading * flat.filtered(flat.sky(0), edge(flat.ell, 200, 400)))
    counts, options["keep_zeros"] = flat.counts(0.1, 0) * (fading > 0.2), True
    result, objects = stack(sky, flat.weighted(counts), **options), flat.weighted(counts)
    modes, (knots, weight), large, variance = tau_map(flat, sky, CMB, BEAM[:5951], SPECTRUM)
    np.testing.assert_allclose(result["tau_filter"].interp(ell=knots[:-3]), weight[:-3], atol=0.005)
    rows = ds.photometry(sky, objects, beam=1.6, **options).compute()
    inner = (rows["stack_weight"] == 1).values
    ring = -variance * np.fft.irfft2(modes * flat.ring_windows()[0], flat.shape)
    for name, plain in (("product_ti_0", ring), ("t_large", large)):
        assert error_over_rms(rows[name][inner], plain[counts > 0][inner]) < 0.03


@pytest.mark.parametrize("name", ["act", "cmb-s4"])
def test_by_an_exact_sum_over_modes_it_is_blind_to_lensing_and_to_emission(name):
    """Shifts of the amplitude of the paper's halo and of a compact one, under a matched filter."""
    survey, knots = experiment(name), np.arange(1650, 5850, 200.0)
    beam = gaussian(np.arange(5951), survey.beam)
    weights = MapWeights(beam, survey.observed(5950))
    estimator = QuadraticEstimator.on_two_bands(Filters.preset("hardened"), CMB, weights, weights)
    terms, tau_filter = estimator.terms, estimator.responses["tau"]
    widths, found = np.array([0, 1, 2, 4, 6]) / 2.355 * ARCMIN, []
    for big_l in knots:
        pairs = Pairs(big_l, CMB)
        weight = pair_weights(terms, beam, pairs, big_l)
        emission = np.exp(-np.outer(widths**2, pairs.first**2 + pairs.second**2) / 2)
        found.append(
            CELL * np.vstack([pairs.tau, pairs.kappa, (13 * ARCMIN**2) ** 2 * emission]) @ weight
        )
    tau, kappa, *emissions = np.transpose(found)
    assert np.ptp(tau / at(tau_filter, knots)) < 0.005 * abs(tau / at(tau_filter, knots)).mean()
    lensing = kappa * 0.088 * ARCMIN**2 * np.exp(-((knots * 0.53 * ARCMIN) ** 2) / 2)
    for integral, sigma in ((6.94e-3, 2.12), (1.467e-3, 0.7)):
        signal = tau * integral * ARCMIN**2 * np.exp(-((knots * sigma * ARCMIN) ** 2) / 2)
        shifts = np.array([lensing, *emissions]) @ (knots * signal) / (knots @ signal**2)
        assert abs(shifts[0]) < 0.003 and abs(shifts[1:]).max() < 0.01


@pytest.mark.slow
@pytest.mark.study
def test_the_fitted_amplitude_and_the_band_powers_are_those_of_the_halo():
    """A compact halo is measured against the paper's, on skies whose scatter they share."""
    flat = RealSky(10)
    (wide, bands), (compact, _) = (
        hardened.amplitudes(flat, 50, 5),
        hardened.amplitudes(flat, 2, 1.5),
    )
    for amplitude in (wide.mean(), wide.mean() * np.mean(compact / wide[:2])):
        assert amplitude == pytest.approx(1, abs=0.02)  # 3.7σ, for 3.8% a pair.
    np.testing.assert_allclose(bands.mean(axis=0), 1, atol=0.06)  # 3σ, for up to 7% a pair.


@pytest.mark.slow
def test_two_pairs_of_skies_give_the_amplitude_and_the_band_powers():
    found, bands = hardened.amplitudes(RealSky(10), 2, 1.5)
    assert found.mean() == pytest.approx(1, abs=0.075)  # 3σ, for 3.5% a pair.
    np.testing.assert_allclose(bands.mean(axis=0), 1, atol=0.15)  # 3σ, for up to 7% a pair.


@pytest.mark.slow
def test_emission_at_the_objects_shifts_lensing_safe_and_not_hardened():
    flat = RealSky(7)
    shifts = hardened.emission_shifts(flat, [0, 2, 6], "hardened", estimator="qe")
    assert abs(shifts).max() < 0.01 and hardened.emission_shifts(flat, [2], "lensing-safe") < -0.02


@pytest.mark.slow
def test_the_mean_term_does_not_bring_the_emission_back():
    assert abs(hardened.emission_shifts(RealSky(7), [2], "hardened")) < 0.01
    shifts = [hardened.emission_shifts(RealSky(7), [0], "hardened", seed) for seed in range(4)]
    assert abs(np.mean(shifts)) < 0.033  # 3σ, for 2.2% a sky. The plain mean term gives 0.13.


@pytest.mark.slow
def test_the_mean_term_leaves_the_emission_out_of_the_bands_and_of_a_users_skies(tmp_path):
    flat = RealSky(7)
    counts, options = flat.counts(0.05, 0), {"filters": "hardened", "spectrum": hardened.SPECTRUM}
    glow = flat.filtered(flat.painted(counts, -130, 0), flat.beam)
    skies = [flat.map(flat.sky(0) + sign * glow) for sign in (1, -1, 0)]
    plus, minus, plain = (stack(sky, flat.rows(counts), fit=True, **options) for sky in skies)
    change = (plus["band_power"] + minus["band_power"]) / 2 - plain["band_power"]
    weights = plain["band_power_model"] / plain["band_power_error"] ** 2
    shift = (weights * change).sum() / (weights * plain["band_power_model"]).sum() / 100
    assert abs(shift) < 0.066  # 3σ

    files = [str(tmp_path / f"{number}.fits") for number in range(3)]
    for file, sky in zip(files, skies, strict=True):
        sky.write(file)
    options |= {"covariance": "simulations", "sim_maps": files}
    simulated = stack(skies[0], flat.rows(counts), **options)
    difference = simulated["sim_profiles"][0] - plus["profile"]
    assert abs(difference / plus["error"]).max() < 0.01


@pytest.mark.slow
def test_a_rich_cluster_shifts_lensing_safe_and_not_hardened():
    shifts = [hardened.cluster_shift(RealSky(10), name) for name in ("hardened", "lensing-safe")]
    assert abs(shifts[0]) < 0.1 < abs(shifts[1])


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["holes", "footprint", "uneven noise"])
def test_a_surveys_troubles_leave_the_amplitude_as_it_is(shared, trouble):
    ratios = hardened.troubled_ratios(RealSky(8), 1, trouble, shared)
    assert ratios.mean() == pytest.approx(1, abs=0.01)  # 3σ


@pytest.mark.slow
def test_a_declared_fourier_cut_is_in_the_response(tmp_path):
    """The exact sum over the modes that the cut leaves, at every direction of L."""
    flat = RealSky(6)
    sky = flat.map(flat.filtered(flat.sky(0), flat.fourier_cut()))
    legs = ds.filter_map(
        sky, tmp_path / "legs.zarr", beam=1.6, fourier_cut=(90, 50), filters="hardened"
    )
    result = stack(legs, flat.rows(flat.counts(0.02, 0)))
    weights = MapWeights(legs["sky_response"].values, legs["weighting_spectrum"].values)
    terms = QuadraticEstimator.on_two_bands(Filters.preset("hardened"), CMB, weights, weights).terms
    large = legs["large_filter"].values / BEAM[:5951]
    first = Pairs(2000, CMB)
    variance = CELL * np.sum(first.kept(90, 50, both=False) * at(large**2 * SPECTRUM, first.first))
    knots, found = np.arange(1800, 5800, 700), []
    for big_l in knots:
        pairs = Pairs(big_l, CMB)
        weight = (
            -CELL * pair_weights(terms, BEAM[:5951], pairs, big_l) * pairs.kept(90, 50) / variance
        )
        stored = result["tau_response"][0, 0, big_l].item() * 4 * np.pi / (2 * big_l + 1)
        ring = 2 * j1(big_l * ARCMIN) / (big_l * ARCMIN)
        assert weight @ pairs.tau * ring == pytest.approx(stored, rel=0.01)
        found.append([weight @ pairs.tau, weight @ pairs.kappa])
    tau, kappa = np.transpose(found)
    signal = tau * 6.94e-3 * np.exp(-((knots * 2.12 * ARCMIN) ** 2) / 2)
    assert abs((0.088 * kappa) @ (knots * signal) / (knots @ signal**2)) < 0.01


@pytest.mark.slow
def test_holes_add_under_a_hundredth_of_the_signal():
    for keep in (holes.scattered(3, 5), holes.scattered(8, 1)):
        with_margins, _ = holes.exact_biases(keep, presets=["hardened"])["hardened"]
        assert abs(with_margins) < 1


def test_stored_legs_give_the_same_stack_with_its_splits_nulls_and_image(small, tmp_path):
    flat, sky, counts, options = small
    objects = flat.weighted(counts).assign(z=lambda rows: np.arange(len(rows)) % 2)
    extras = {"split_by": "z", "bins": [0, 1, 2], "null": "shifted", "image": True, "fit": True}
    direct = stack(sky, objects, **options, **extras)
    assert direct["estimator"].values.tolist() == ["ti"] == direct.attrs["estimator"]
    assert "emission" in direct.attrs["caution"] and not failed(direct)
    assert "Lensing" not in ds.fit(direct).attrs.get("caution", "")
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", beam=1.6, **options)
    xr.testing.assert_allclose(stack(legs, objects, **extras)["profile"], direct["profile"])
    assert np.isfinite(direct[["split_amplitude", "null_pte", "band_power"]].to_dataarray()).all()
    rows = ds.photometry(legs, objects, weight="w").compute().dropna()
    u, large = rows["stack_weight"], rows["t_large"]
    u = u / abs(u * large).groupby(large < 0).transform("sum")  # The mean term.
    by_hand = -(u @ rows["product_ti_0"]) / (u @ large**2)
    with patch.object(CatalogPass, "own_emission", None):
        plain = stack(legs, objects)["profile"][0, 0].item()
    assert by_hand == pytest.approx(plain, rel=1e-4)
    # These objects do not emit, so only noise is taken out of their mean T_L.
    assert abs(direct["profile"][0, 0] - plain) < 0.01 * direct["error"][0, 0]


@pytest.mark.slow
def test_emission_does_not_inflate_the_errors_and_balance_changes_nothing():
    flat = RealSky(6)
    counts, sky = flat.counts(0.3, 0), flat.sky(0)
    glow = flat.filtered(flat.painted(counts - counts.mean(), -13, 0.6), flat.beam)
    objects, options = flat.weighted(counts), {"filters": "hardened", "estimator": "ti,qe"}
    dark, lit = (stack(flat.map(values), objects, **options) for values in (sky, sky + glow))
    ti, qe = (lit["error"] / dark["error"]).values[:, 0]
    assert ti < 2 and qe > 2 * ti  # qe keeps the mean term.
    balanced = stack(flat.map(sky + glow), objects, filters="hardened", balance=True)
    assert (abs(balanced["profile"][0] - lit["profile"][0]) < 0.02 * lit["error"][0]).all()


def test_objects_on_one_sign_of_the_large_leg_still_have_a_profile(small):
    flat, sky, counts, options = small
    rows = ds.photometry(sky, flat.weighted(counts), beam=1.6, **options).compute().dropna()
    hot = rows[rows["t_large"] > 20]
    found = stack(sky, hot[["ra", "dec"]], **options)["profile"][0, 0]
    u = hot["stack_weight"]
    assert found == pytest.approx(-(u @ hot["product_ti_0"]) / (u @ hot["t_large"] ** 2), rel=1e-2)


@pytest.mark.slow
def test_a_deep_field_is_weighted_by_total_variance_and_ksz_beside_it_by_its_noise(tmp_path):
    flat = RealSky(7)
    depth = 4 + 2 * np.tanh((np.hypot(flat.x - 220, flat.y - 200) - 60) / 15)
    foregrounds = flat.gaussian(5000 * WHITE / (1 + (np.arange(len(WHITE)) / 500) ** 2), 7)
    sky, objects = flat.map(flat.sky(0, depth) + foregrounds), flat.rows(flat.counts(0.05, 0))
    objects["velocity"] = 300 * np.sin(np.arange(len(objects)))
    options = {"ivar": flat.map(depth**-2), "covariance": "analytic", "scratch": tmp_path}
    both = stack(sky, objects, filters="hardened", estimator="ti,ksz", **options)
    ti, even, qe = (
        stack(sky, objects, filters="hardened", **options, **more)
        for more in ({}, {"ivar_weights": False}, {"estimator": "qe,ksz"})
    )
    # qe is ti with weights of 1/σ².
    assert ti["error"][0, 0] < 1.01 * even["error"][0, 0] < 0.9 * qe["error"][0, 0]
    for name in ("profile", "error"):
        expected = np.array([ti[name][0], qe[name][1]])
        assert (abs(both[name] - expected) < 0.02 * both["error"]).all()
    hits = stack(sky, objects, filters="hardened", ivar=flat.map(1e6 * depth**-2))
    assert (abs(hits["profile"] - ti["profile"]) < 1e-3 * ti["error"]).all()


@pytest.mark.slow
def test_a_note_names_a_higher_lmax_only_where_it_would_gain(caplog):
    flat = RealSky(5)
    objects = flat.rows(flat.counts(0.02, 0))

    def advised(sky, **options):
        caplog.clear()
        with caplog.at_level("INFO", "daskscreen"):
            stack(sky, objects, filters="hardened", **options)
        return re.findall(r"lmax=(\d+)` would raise", caplog.text)

    (lmax,) = advised(flat.sky(0, 3))
    assert 7000 <= int(lmax) <= 9720 and not advised(flat.sky(0, 3), lmax=int(lmax))
    blurred = flat.filtered(flat.cmb(0), np.exp(-((flat.ell / 3000) ** 2) / 2))
    assert not advised(flat.map(blurred + 15 * flat.gaussian(WHITE, 1)), beam=2.7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": "ti,signed"}, "signed has no hardened form"),
        ({"threshold": 20}, "`threshold` selects"),
        ({"deproject": 0}, "Leave out `wiener=True`, `deproject`"),
        ({"beam": None}, "need the map's beam"),
        ({"product_edge": (100, 150)}, "from L = 150"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(small, options, cause):
    flat, sky, counts, _ = small
    with pytest.raises(ds.InputError, match=cause):
        stack(sky, flat.weighted(counts), filters="hardened", **options)


@pytest.mark.parametrize(
    ("halo", "snrs"), [({"halo": "2e13,0.55"}, [10.6, 18.8, 88]), ({}, [6.8, 9.0, 15.8])]
)
def test_the_forecast_is_that_of_an_independent_calculation(halo, snrs):
    names = ["act", "so", "cmb-s4"]
    table = ds.forecast(
        filters="hardened", experiment=names, sample="unwise", estimator="ti", **halo
    )
    table = table[table["clustering"]].set_index("experiment").loc[names]
    np.testing.assert_allclose(table["snr"], snrs, rtol=0.05)
    assert table["lensing"].abs().max() < 1e-3


@pytest.mark.slow
def test_a_fit_attains_the_forecast():
    assert hardened.share_of_forecast(RealSky(10), "act") > 0.95


@pytest.mark.slow
def test_null_skies_whose_objects_emit_scatter_as_the_errors_say():
    methods = {name: hardened.METHODS[name] for name in ("jackknife", "analytic")}
    for ratios in hardened.null_scatter(RealSky(5), 0.05, 30, methods).values():
        # 3σ, for the variance of four modes, of four bands and of their sum, on each of 30 skies.
        assert (abs(ratios - 1) < 3 * np.sqrt(2 / 30 / np.array([4, 4, 1]))).all()
