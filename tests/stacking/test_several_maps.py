"""T_L from another map, and maps that are compared."""

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from scipy.stats import kstest

import daskscreen as ds
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.data_vector import difference_at_common_beam
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.halos import gaussian_profile
from daskscreen.physics.harmonics import mode_density
from tests.real_skies import WHITE, RealSky, failed, stack

ALL = ("schutt24", "lensing-safe", "hardened")
SLOW = ["schutt24", *(pytest.param(name, marks=pytest.mark.slow) for name in ALL[1:])]


def observed(flat, sky, fwhm, depth, seed, **options):
    noise = depth * flat.gaussian(WHITE, [seed, round(10 * fwhm)])
    values = flat.filtered(sky, gaussian(flat.ell, fwhm)) + noise
    return ds.open_map(flat.map(values), beam=fwhm, **options)


@pytest.fixture(scope="module")
def pair():
    flat = RealSky(6)
    counts = flat.counts(0.05, 0)
    sky = flat.cmb(0) * (1 - flat.tau(counts, 0.06))
    objects = flat.rows(counts).assign(velocity=lambda rows: 300 * np.sin(np.arange(len(rows))))
    return flat, observed(flat, sky, 1.4, 10, 0), observed(flat, sky, 2.2, 20, 0), objects


@pytest.mark.parametrize("filters", SLOW)
def test_a_compared_map_is_stacked_as_it_is_alone_with_the_first_maps_large_leg(
    pair, filters, tmp_path
):
    _, first, second, objects = pair
    options = {"filters": filters, "beam": None, "scratch": tmp_path, "fit": True, "tau_peak": 0.06}
    both, alone = (
        stack(first, objects, **options, **more) for more in ({"compare": [second, first]}, {})
    )
    for name in ("profile", "error", "amplitude"):
        np.testing.assert_allclose(both[name], alone[name], rtol=1e-4)
    # A further hardened map is made from the finished legs, which differ a little near the border.
    tolerance = (0.15 if filters == "hardened" else 1e-3) * alone["error"]
    assert (abs(both["compare_profile"][1] - alone["profile"]) < tolerance).all()
    other = stack(second, objects, large_from=first, **options)
    if filters != "hardened":  # Alone, it would have a filter on τ of its own.
        assert (abs(both["compare_profile"][0] - other["profile"]) < 1e-3 * other["error"]).all()
        np.testing.assert_allclose(both["compare_model"][0], other["model"], rtol=1e-3)
    assert not failed(both) and not failed(other)
    for amplitude, error in (
        both[["compare_amplitude", "compare_amplitude_error"]].values(),
        other[["amplitude", "amplitude_error"]].values(),
    ):
        assert (abs(amplitude - 1) < 4 * error).all() and (error < 0.2).all()
    assert both["entry_map"].values[:: both.sizes["estimator"] * 9].tolist() == [
        "map",
        "compare 0",
        "compare 1",
    ]


def test_the_large_leg_is_the_other_maps(pair):
    _, first, second, objects = pair
    mixed, small, large = (
        ds.photometry(sky, objects, **more).compute()
        for sky, more in ((first, {"large_from": second}), (first, {}), (second, {}))
    )
    np.testing.assert_array_equal(mixed["t_large"], large["t_large"])
    np.testing.assert_array_equal(mixed["t_small_3"], small["t_small_3"])
    assert abs(mixed["t_large"] - small["t_large"]).max() > 1


@pytest.mark.slow
@pytest.mark.parametrize("filters", ALL)
def test_a_coarse_map_can_give_the_large_leg_and_its_beam_is_in_the_model(filters):
    flat, found = RealSky(8), []
    for seed in range(2):
        counts, cmb = flat.counts(0.3, seed), flat.cmb(seed)
        skies = [cmb * (1 - sign * flat.tau(counts, 2e-3)) for sign in (1, -1)]
        options = {
            "filters": filters,
            "beam": None,
            "estimator": "ti",
            "fit": True,
            "tau_peak": 2e-3,
        }
        plus, minus = (
            stack(
                observed(flat, sky, 1.4, 15, seed),
                flat.rows(counts),
                large_from=observed(flat, sky, 9.6, 40, seed),
                **options,
            )
            for sky in skies
        )
        found.append((plus["amplitude"] - minus["amplitude"]).item() / 2)
    assert np.mean(found) == pytest.approx(1, abs=0.05)  # 3σ, for 2.5% a pair.


@pytest.mark.slow
@pytest.mark.parametrize("filters", ["schutt24", "hardened"])
def test_a_galactic_healpix_map_gives_the_large_leg_of_the_same_sky_on_the_maps_pixels(
    filters, tmp_path
):
    flat = RealSky(7)
    counts, cmb = flat.counts(0.1, 0), flat.cmb(0)
    first = observed(flat, cmb * (1 - flat.tau(counts, 0.02)), 1.4, 10, 0)
    large = flat.filtered(cmb, gaussian(flat.ell, 5)) + 30 * flat.gaussian(WHITE, 1)
    large = flat.filtered(large, flat.ell < 3500)
    flat.write_healpix(tmp_path / "planck.fits", large, 2048)
    mask = flat.map(np.hypot(flat.x - 150, flat.y - 200) > 8)
    options = {"filters": filters, "beam": None, "estimator": "ti", "fit": True, "tau_peak": 0.02}
    other, same = (
        stack(first, flat.rows(counts), large_from=ds.open_map(sky, beam=5, mask=mask), **options)
        for sky in (tmp_path / "planck.fits", flat.map(large))
    )
    assert (abs(other["profile"] - same["profile"]) < 0.1 * same["error"]).all()
    np.testing.assert_allclose(other["model"][0, :2], same["model"][0, :2], rtol=0.01)
    assert not failed(other) and "is 1.4′, 5′ in T_L's map" in str(ds.info(other))


@pytest.mark.parametrize("estimator", ["ti", "mean"])
def test_a_compared_map_may_be_a_part_of_the_sky_and_run_the_other_way(pair, estimator):
    _, first, second, objects = pair
    part = second.isel(dec=slice(20, None), ra=slice(None, 30, -1))
    padded = second.assign(I=part["I"].reindex_like(second))
    result = stack(first, objects, compare=[part, padded], estimator=estimator, beam=None)
    change = result["compare_profile"][0] - result["compare_profile"][1]
    assert (abs(change) < 1e-3 * result["error"]).all()


@pytest.mark.slow
def test_sources_are_masked_and_checked_in_every_map(pair, tmp_path):
    flat, first, second, objects = pair
    lit = second.assign(I=second["I"] + flat.source(170, 190, 3000, 0.93).astype("f4"))
    for option in ("compare", "large_from"):
        bare = stack(first, objects, beam=None, **{option: lit})
        assert "bright_sources" in failed(bare)
        masked = stack(
            first, objects, beam=None, mask_sources=7, out=tmp_path / option, **{option: lit}
        )
        (found,) = Table.read(tmp_path / option / "masked_sources.ecsv")
        assert found["dec"] == pytest.approx(flat.at([170], [190])["dec"].item(), abs=0.02)
        assert "bright_sources" not in failed(masked) and masked["n_used"] < bare["n_used"]


@pytest.mark.parametrize("covariance", ["jackknife", "bootstrap"])
def test_objects_keep_clear_of_every_maps_holes_for_mean_and_ksz(pair, covariance):
    flat, first, second, objects = pair
    holed = second.assign(I=second["I"].where(np.hypot(flat.x - 150, flat.y - 200) > 40))
    options = {"estimator": "mean,ksz", "beam": None, "covariance": covariance, "n_resamples": 500}
    both, alone = stack(first, objects, compare=holed, **options), stack(holed, objects, **options)
    assert both["n_used"] == alone["n_used"] < stack(first, objects, **options)["n_used"]
    np.testing.assert_allclose(both["compare_profile"][0], alone["profile"], rtol=1e-4)
    np.testing.assert_allclose(both["compare_error"][0], alone["error"], rtol=0.1)
    # The CMB dominates the wide apertures, and cancels in the difference.
    assert (both["compare_difference_error"][0, :, -1] < 0.5 * both["error"][:, -1]).all()


def test_each_maps_mask_weights_the_shared_objects(pair):
    flat, first, second, objects = pair
    mask = flat.map(np.hypot(flat.x - 150, flat.y - 200) > 6)
    both = stack(first, objects, beam=None, compare=ds.open_map(second, mask=mask))
    masked = stack(first, objects, beam=None, mask=mask)
    xr.testing.assert_equal(both["n_dropped"], masked["n_dropped"])
    assert both["n_dropped"].sel(reason="near_hole") > 0


@pytest.mark.parametrize("beams", [(1.0, 2.2), (2.2, 1.4), (1.6, 1.6)])
@pytest.mark.parametrize("apertures", [Annuli.rings(), Annuli.caps()])
def test_one_halo_through_two_beams_has_no_difference(beams, apertures):
    ell = np.arange(20_001.0)
    windows = apertures.windows(ell) * mode_density(20_000)
    windows *= 1 if apertures.compensated else Filters().small(ell)
    first, second = (windows * gaussian(ell, fwhm) for fwhm in beams)
    mixing = difference_at_common_beam(first, second, 6)
    for halo in (
        gaussian_profile(1, 0.2, 20_000),
        gaussian_profile(1, 5, 20_000),
        1 / (1 + (ell / 3000) ** 2) ** 1.5,
    ):
        profiles = np.concatenate([first @ halo, second @ halo])
        assert abs(mixing @ profiles).max() < 2e-3 * abs(profiles).max()
        assert (
            beams[0] == beams[1]
            or abs(profiles[9:] - profiles[:9]).max() > 0.02 * abs(profiles).max()
        )
    assert abs(mixing).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "filters", "skies"),
    [("mean", None, 40), ("ti", "schutt24", 30), ("ti", "hardened", 2)],
)
def test_maps_with_one_signal_agree_and_those_with_another_do_not(estimator, filters, skies):
    flat, chances = RealSky(6), []
    counts = flat.counts(0.05, 0)
    options = {"estimator": estimator, "filters": filters, "beam": None}
    for seed in range(skies):
        cmb = flat.cmb(seed)
        signal = (
            flat.painted(counts, -100, 1) if estimator == "mean" else -cmb * flat.tau(counts, 0.06)
        )
        maps = [observed(flat, cmb + signal, *survey, seed) for survey in ((1.2, 10), (2.2, 15))]
        maps += [observed(flat, cmb + 0.5 * signal, 2.0, 15, seed)] * (seed < 2)
        result = stack(maps[0], flat.rows(counts), compare=maps[1:], **options)
        chances.append(result["compare_pte"].values[0, 0])
        assert seed >= 2 or result["compare_pte"].values[1, 0] < 1e-3
    assert kstest(chances, "uniform").pvalue > 0.003 and min(chances) > 1e-4  # 3σ


def test_a_difference_needs_both_beams_or_neither(pair):
    flat, first, second, objects = pair
    bare = [flat.map(sky["I"].values) for sky in (first, second)]
    with pytest.warns(ds.InputWarning, match="needs the beam of every map"):
        result = ds.stack(bare[0], objects, compare=bare[1], beam=1.4, estimator="mean")
    assert result["compare_pte"].isnull().all() and result["compare_profile"].notnull().all()
    result = ds.stack(bare[0], objects, compare=bare[1], estimator="mean")
    np.testing.assert_allclose(
        result["compare_difference"], result["compare_profile"] - result["profile"]
    )


def test_what_cannot_be_done_is_refused_with_the_reason(pair):
    flat, first, second, objects = pair
    bare = flat.map(second["I"].values)
    for options, cause in (
        ({"compare": second, "covariance": "analytic"}, "Use the jackknife or the bootstrap"),
        ({"large_from": second, "covariance": "simulations"}, "Use analytic"),
        ({"compare": second.assign_coords(ra=second["ra"] + 90)}, "maps of the same sky"),
        ({"large_from": second.thin(6)}, "Lower `large_edge`"),
        ({"compare": bare, "filters": "hardened"}, "give it to `ds.import_map`"),
        ({"large_from": bare, "fit": True}, "beam of `large_from`"),
        ({"large_from": second, "estimator": "mean"}, "mean and ksz do not use"),
        ({"compare": second, "large": second}, "filtered yourself"),
    ):
        with pytest.raises(ds.InputError, match=cause):
            ds.stack(first, objects, **options)
