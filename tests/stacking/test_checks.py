"""Each check fails on its own trouble, and the remedy that it names gives the right value."""

import re

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from scipy.ndimage import distance_transform_edt

import daskscreen as ds
from tests.real_skies import ELL, SIGNAL, WHITE, RealSky, failed, stack
from tests.studies import clean_skies

FLAT = RealSky(6)
ONE_RING = {"estimator": "ti", "radii": [1]}
SAFE = {"filters": "lensing-safe"}


def first(result, name="profile"):
    return result[name].values[0, 0]


def message(result, check):
    return result["check_message"].sel(check=check).item()


@pytest.fixture(scope="module")
def sparse():
    return FLAT.rows(FLAT.counts(0.05, 0))


@pytest.fixture(scope="module")
def everywhere():
    """An object on each pixel: it has no shot noise, so it shows a bias on few skies."""
    return FLAT.rows(np.ones(FLAT.shape, int))


def test_a_clean_stack_stores_its_checks_and_shows_one_line(cli, tmp_path, sparse):
    FLAT.sky(0).write(str(tmp_path / "map.fits"))
    sparse.to_parquet(tmp_path / "objects.parquet")
    options = "--beam", 1.6, "--fit", "--covariance", "analytic", "--out", tmp_path
    run = cli("stack", tmp_path / "map.fits", tmp_path / "objects.parquet", *options)
    result = ds.open_result(tmp_path)
    assert "Warning" not in run.output and "All 9 checks passed." in run.output
    assert result["check_passed"].all() and result["check_value"].dims == ("check",)
    np.testing.assert_allclose(result["neighbour_boost"], 1, atol=0.06)  # 4σ, for 2,000 modes.
    assert Table.read(tmp_path / "profile.ecsv").meta["check"] == result["check"].values.tolist()


@pytest.mark.slow
def test_sources_of_either_sign_are_named_and_then_masked(cli, tmp_path):
    objects, clean = FLAT.weighted(FLAT.counts(34, 0)), FLAT.sky(0)
    places = {(180, 170): (5000, 0.68), (185, 181): (400, 0.68), (120, 230): (-600, 1.6)}
    sky = FLAT.map(clean + sum(FLAT.source(*at, *shape) for at, shape in places.items()))
    objects = objects[
        np.hypot(*(objects[["ra", "dec"]] - FLAT.at([180], [170]).values).T.values) > 0.03
    ]
    with pytest.warns(ds.InputWarning, match=r"RA 0\.037°, Dec 0\.212°.*σ.*`mask_sources=6`"):
        bare = ds.stack(sky, objects, weight="w", **ONE_RING)
    masked = stack(sky, objects, mask_sources=6, out=tmp_path, **ONE_RING)
    found, true = Table.read(tmp_path / "masked_sources.ecsv"), FLAT.at(*np.transpose([*places]))
    assert len(found) == masked.sizes["source"] == 3 and not failed(masked)
    for column in ("ra", "dec"):
        np.testing.assert_allclose(sorted(found[column]), sorted(true[column]), atol=1.01 / 60)

    mask = np.ones(FLAT.shape)
    for ra, dec, _, radius in found:
        x, y = FLAT.wcs.wcs_world2pix(ra, dec, 0)
        mask[np.hypot(FLAT.y - y, FLAT.x - x) <= radius] = 0
    control = stack(clean, objects, mask=mask, **ONE_RING)
    assert abs(first(bare) - first(control)) > 3 * first(control, "error")
    assert abs(first(masked) - first(control)) < 0.1 * first(control, "error")

    legs = ds.filter_map(sky, tmp_path / "legs.zarr", mask_sources=6, beam=1.6)
    xr.testing.assert_allclose(stack(legs, objects, **ONE_RING), masked, rtol=1e-6)
    assert "Masked 3 sources" in cli("info", tmp_path).output


def test_a_source_under_a_few_objects_is_named_for_mean(sparse):
    x, y = FLAT.wcs.wcs_world2pix(*sparse.iloc[len(sparse) // 2], 0)
    sky = FLAT.map(FLAT.sky(0) + FLAT.source(np.round(y), np.round(x), 30_000))
    assert failed(stack(sky, sparse, estimator="mean")) == {"one_place"}
    masked = stack(sky, sparse, estimator="mean", mask_sources=6)
    assert not failed(masked) and abs(first(masked)) < 4 * first(masked, "error")  # 4σ


@pytest.mark.slow
def test_a_map_that_was_multiplied_by_its_mask_is_told_from_one_that_was_not(everywhere):
    free = np.ones(FLAT.shape, bool)
    free[45::90, 45::90] = False
    mask = np.sin(np.pi / 2 * np.clip((distance_transform_edt(free) - 5) / 10, 0, 1)) ** 2
    options = {"mask": FLAT.map(mask), **SAFE, **ONE_RING}

    def pair(seed=0, **more):
        sky = FLAT.sky(seed)
        return [stack(FLAT.map(m), everywhere, **options, **more) for m in (sky * mask, sky)]

    # The smooth margin of these wide holes would hide most of the bias.
    multiplied, plain = pair(hole_margin=(0, 25))
    assert failed(multiplied) == {"apodised_mask"} and not failed(plain)
    assert "--mask-threshold 0.99" in message(multiplied, "apodised_mask")
    assert abs(first(multiplied) - first(plain)) > 2e-5
    pairs = [pair(seed, mask_threshold=0.99) for seed in range(3)]
    bias, error = mean_and_error([first(multiplied) - first(plain) for multiplied, plain in pairs])
    assert not failed(pairs[0][0]) and abs(bias) + 3 * error < 2e-6  # 3σ


def test_a_spectrum_in_the_wrong_unit_fails_and_one_that_starts_late_is_completed(sparse):
    spectrum, ell = (SIGNAL + 225 * WHITE)[:7000], np.arange(7000)
    options = {"covariance": "analytic", "fit": True, **ONE_RING}
    right, wrong, late = (
        stack(FLAT.sky(0), sparse, spectrum=given, **options)
        for given in (spectrum, spectrum * 2.7255**2, (ell[600:], spectrum[600:]))
    )
    assert failed(wrong) == {"large_scale_power", "small_scale_power", "errors"}
    assert not failed(right) and not failed(late)
    for result in (wrong, late):  # The model follows the map, to its cosmic variance of 10%.
        assert first(result, "model") == pytest.approx(first(right, "model"), rel=0.1)


@pytest.mark.parametrize(
    ("filters", "declared"),
    [("schutt24", 16), pytest.param("hardened", 4, marks=pytest.mark.slow)],
)
def test_a_wrong_beam_is_named_with_the_one_that_fits(sparse, filters, declared):
    result = stack(FLAT.sky(0), sparse, beam=declared, filters=filters, **ONE_RING)
    assert failed(result) == {"beam"} and f"FWHM is {declared}′" in str(ds.info(result))
    assert result["check_value"].sel(check="beam") == pytest.approx(1.6, abs=0.6)  # 3σ
    with pytest.raises(ds.InputError, match="A beam of 96′"):
        stack(FLAT.sky(0), sparse, beam=96, filters=filters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "named"),
    [(1.04 + 0 * ELL, "a calibration of 1.04"), (1 - 0.1 / (1 + (ELL / 400) ** 2), "8% of its")],
)
def test_a_spectrum_that_is_not_the_cmbs_fails_with_the_shift_that_it_makes(response, named):
    counts, cmb, noise = FLAT.counts(0.1, 0), FLAT.cmb(0), 15 * FLAT.gaussian(WHITE, 1)

    def amplitude(kept):
        window, tau = FLAT.beam * np.interp(FLAT.ell, ELL, kept), FLAT.tau(counts, 0.005)
        options = {"spectrum": (SIGNAL * kept**2 + 225 * WHITE)[:7000], "filters": "hardened"}
        maps = (FLAT.map(FLAT.filtered(cmb * (1 - s * tau), window) + noise) for s in (1, -1))
        plus, minus = (stack(m, FLAT.rows(counts), fit=True, **options) for m in maps)
        return (first(plus) - first(minus)) / first(plus, "model"), plus

    (right, clean), (wrong, faulty) = amplitude(1 + 0 * ELL), amplitude(response)
    assert not failed(clean) and named in message(faulty, "large_scale_power")
    said = faulty["check_value"].sel(check="large_scale_power").item()
    assert said > 1.05 and said == pytest.approx(wrong / right, abs=0.03)


@pytest.mark.slow
def test_no_source_that_the_search_leaves_fails_the_check_or_draws_the_same_advice(sparse):
    places = np.random.default_rng(0).integers(100, 260, (12, 2))
    peaks = np.linspace(70, 190, len(places))
    sources = sum(FLAT.source(*at, peak) for at, peak in zip(places, peaks, strict=True))
    sky = FLAT.map(FLAT.observed(0) + sources)
    for filters in ("schutt24", "hardened"):
        bare, lax, masked = (
            stack(sky, sparse, filters=filters, mask_sources=n) for n in (None, 50, 6)
        )
        assert "give --mask-sources 6" in message(bare, "bright_sources")
        assert "lower --mask-sources" in message(lax, "bright_sources")
        assert not failed(masked) and masked["check_value"].sel(check="bright_sources") < 6.2


def test_modelled_errors_of_mean_fail_where_the_sky_beside_the_objects_is_quieter():
    dust = FLAT.gaussian(100 * SIGNAL * (ELL < 1400), 3) * np.clip((FLAT.x - 240) / 40, 0, 1)
    objects = FLAT.at([100, 180, 260], [100, 120, 90])
    options = {"estimator": "mean", "covariance": "analytic"}
    assert failed(stack(FLAT.map(FLAT.sky(0) + dust), objects, **options)) == {"errors"}
    assert not failed(stack(FLAT.sky(0), objects, **options))


@pytest.mark.slow
def test_halos_that_ripple_the_small_scales_do_not_make_the_noise_uneven(tmp_path, caplog):
    patch = {"ra_range": (200, 212), "dec_range": (0, 12), "pixel": 1, "tau_peak": 2.45e-2}
    with pytest.warns(ds.InputWarning, match="overlap"):
        ds.simulate(tmp_path / "sky", density=0.04, kappa=5, **patch)
    with caplog.at_level("INFO", "daskscreen"):
        stack(tmp_path / "sky/map.fits", tmp_path / "sky/catalog.parquet", fit=True)
    assert "uneven" not in caplog.text


def lattice(seed):
    """Halos 20′ apart, so that their lensing stays apart."""
    places = np.mgrid[: FLAT.shape[0] : 20, : FLAT.shape[1] : 20].reshape(2, -1)
    places += np.random.default_rng(seed).integers(-6, 7, places.shape)
    counts = np.zeros(FLAT.shape, int)
    np.add.at(counts, tuple(places % np.c_[list(FLAT.shape)]), 1)
    return counts


def lensing_bias(seed, band=np.inf, **options):
    """From a pair with ±κ. The CMB ends at ℓ = 650, so that only the small leg is lensed."""
    counts, large = lattice(seed), FLAT.filtered(FLAT.cmb([seed, 0]), FLAT.ell < 650)
    lensing, noise = FLAT.lensing(large, counts, 0.088), FLAT.gaussian(WHITE / 100, [seed, 1])
    maps = (FLAT.filtered(large + s * lensing, FLAT.beam) + noise for s in (1, -1))
    options |= {"radii": [1], **SAFE}
    plus, minus = (
        stack(FLAT.map(FLAT.filtered(m, FLAT.ell < band)), FLAT.rows(counts), **options)
        for m in maps
    )
    return (plus["profile"] - minus["profile"]).values[:, 0] / 2, plus


def mean_and_error(values):
    return np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(len(values))


@pytest.mark.slow
def test_a_map_that_ends_early_lets_lensing_in_until_it_gets_the_lmax_that_is_named():
    noisy = FLAT.map(FLAT.filtered(FLAT.sky(0), FLAT.ell < 4000))
    result = stack(noisy, FLAT.rows(lattice(0)), **SAFE)
    assert failed(result) == {"end_of_power"}
    lmax = int(re.search(r"Give --lmax (\d+)", message(result, "end_of_power"))[1])
    assert 3700 <= lmax <= 4000 and not failed(
        stack(noisy, FLAT.rows(lattice(0)), lmax=lmax, **SAFE)
    )
    (bare, _), (mended, error) = (
        mean_and_error([lensing_bias(n, 4000, lmax=own, estimator="ti")[0] for n in range(6)])
        for own in (5950, lmax)
    )
    assert abs(mended) < 3 * error < abs(bare) / 2  # 3σ


@pytest.mark.slow
def test_the_lensing_that_a_threshold_lets_in_is_in_the_model():
    runs = [lensing_bias(seed, threshold=40) for seed in range(16)]
    found, error = mean_and_error([bias for bias, _ in runs])
    _, fitted = lensing_bias(0, threshold=40, fit=True, kappa=0.088)
    model = fitted["lensing_bias_small"].values[:, 0]
    assert (abs(found - model) < 3 * error).all() and (model > 3 * error).all()  # 3σ
    assert all("threshold_lensing" in failed(result) for _, result in runs)


@pytest.mark.slow
def test_a_rough_ivar_has_the_named_mean_field_and_no_weights_remove_it(everywhere, tmp_path):
    pattern = FLAT.gaussian((np.arange(6000) > 1000) / np.maximum(np.arange(6000), 1) ** 2, 0)
    pattern = np.asarray(FLAT.filtered(pattern, FLAT.ell < 6000))
    depth = 30 * np.exp(0.15 * pattern / pattern.std())
    options = {"ivar": FLAT.map(depth**-2), **ONE_RING}

    def bias(seed, **more):
        """The noise is added and subtracted, so that its product with the CMB cancels."""
        sky, noise = FLAT.sky(seed, 0), depth * FLAT.gaussian(WHITE, [seed, 1])
        maps = sky + noise, sky - noise, sky
        plus, minus, clean = (stack(FLAT.map(m), everywhere, **options, **more) for m in maps)
        excess = (plus["numerator"] + minus["numerator"]) / 2 - clean["numerator"]
        return excess.item() / plus["denominator"].item(), plus

    runs = [bias(seed) for seed in range(6)]
    found, error = mean_and_error([value for value, _ in runs])
    predicted = runs[0][1]["check_value"].sel(check="weights_mean_field").item()
    assert failed(runs[0][1]) == {"weights_mean_field"}
    assert abs(found - predicted) < 3 * error < abs(predicted) / 2  # 3σ
    found, error = mean_and_error([bias(seed, ivar_weights=False)[0] for seed in range(6)])
    # The taper at the edges makes the noise uneven too, which leaves 1% of that mean field.
    taper = ds.filter_map(FLAT.sky(0), tmp_path / "legs.zarr")["taper"].values
    left = FLAT.mean_field(FLAT.sky(0), taper * depth)
    assert abs(found - left) < 3 * error < abs(predicted) / 2  # 3σ
    assert abs(left) < abs(predicted) / 50


@pytest.mark.slow
def test_the_objects_own_emission_fails_the_modelled_errors_until_the_signs_are_balanced():
    counts = FLAT.counts(34, 0, "lsst")
    glow, objects = FLAT.painted(counts - counts.mean(), 0.5, 0.68), FLAT.weighted(counts)
    options = {"covariance": "analytic", **ONE_RING}
    skies = [FLAT.sky(seed, 6) for seed in range(6)]

    def true_over_analytic(**more):
        """The truth is the clean skies' error, and the scatter of what the emission adds."""
        runs = [stack(FLAT.map(sky + glow), objects, **options, **more) for sky in skies]
        clean = [stack(sky, objects, **options, **more) for sky in skies]
        added = [first(run) - first(other) for run, other in zip(runs, clean, strict=True)]
        lit, dark = (np.mean([first(run, "error") ** 2 for run in some]) for some in (runs, clean))
        return np.sqrt((dark + np.var(added, ddof=1)) / lit), runs

    ratio, runs = true_over_analytic()
    assert ratio > 1.4 and all("--balance" in message(run, "emission") for run in runs)
    ratio, runs = true_over_analytic(balance=True)
    assert abs(ratio - 1) < 0.15 and not any(failed(run) for run in runs)  # 3σ, for six skies.


@pytest.mark.slow
def test_clean_skies_draw_no_warning():
    assert clean_skies.warnings_drawn(skies=24, side=6) == []
