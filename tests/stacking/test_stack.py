import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pixell import enmap

import daskscreen as ds
from daskscreen.storage.layout import DIMS
from daskscreen.sums.stacker import CatalogSums
from tests.skies import RESPONSE, SMALL, FlatSky, positions

pytestmark = pytest.mark.filterwarnings("ignore:The catalog is:daskscreen.InputWarning")


@pytest.fixture(scope="module")
def objects(patch):
    shape, wcs = enmap.read_map_geometry(str(patch.map))
    objects = positions(shape, wcs, 4000, -10)
    objects.loc[::50, "w"], objects.loc[::70, "ra"] = np.nan, np.nan
    return objects


@pytest.fixture(scope="module")
def rows(patch, objects):
    rows = ds.photometry(patch.map, objects, weight="w", scratch=patch.scratch).compute().dropna()
    return (
        rows["stack_weight"].to_numpy(),
        rows["t_large"].to_numpy(float),
        rows[SMALL].to_numpy(float),
    )


@pytest.fixture
def stack(patch, objects):
    def run(catalog=objects, **options):
        return ds.stack(patch.map, catalog, **{"weight": "w", "scratch": patch.scratch} | options)

    return run


def assert_same_sums(found, expected):
    """A stack adds up radial modes, of which the first is the first ring itself.

    In the rows, the other rings are combinations of modes that were rounded to float32.
    """
    found, expected = np.atleast_2d(found, expected)
    np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=1e-9)
    rounding = 2 * np.finfo(np.float32).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding)


def test_the_profiles_are_the_plain_sums_over_the_rows(stack, rows):
    u, large, small = rows
    result = stack()
    expected = [-(u * a) @ small / (u @ (a * large)) for a in (large, np.sign(large))]
    assert_same_sums(result["profile"], expected)
    assert_same_sums(result["numerator"] / result["denominator"], expected)
    assert result["n_used"] == len(u)
    assert result["n_input"] == 4000 == result["n_used"] + result["n_dropped"].sum()
    assert result["n_dropped"].sel(reason="bad_position") == 58


def test_objects_below_the_threshold_leave_both_sums(stack, rows):
    u, large, small = rows
    result, u = stack(estimator="signed", threshold=30), u * (np.abs(large) >= 30)
    expected = -(u * np.sign(large)) @ small / (u @ np.abs(large))
    assert_same_sums(result["profile"][0], expected)
    assert result["n_dropped"].sel(reason="below_threshold") == np.count_nonzero(u == 0)


def test_the_quadratic_stacks_use_the_maps_variance_not_the_objects(patch, stack, rows):
    u, large, small = rows
    shape, wcs = enmap.read_map_geometry(str(patch.map))
    everywhere = ds.photometry(patch.map, positions(shape, wcs, 200_000, 0), scratch=patch.scratch)
    everywhere = everywhere.compute().dropna()
    variance = np.average(everywhere["t_large"] ** 2, weights=everywhere["stack_weight"])
    u = u * (np.abs(large) >= 20)
    expected = [
        -(u * large) @ small / (variance * u.sum()),
        -(u / large) @ small / (variance * u @ large**-2),
    ]
    result = stack(estimator=["qe", "qe-local"], threshold=20)
    # 4σ of the variance from 130,000 random points.
    np.testing.assert_allclose(result["profile"], expected, rtol=4 * np.sqrt(2 / 130_000))


def test_mean_and_ksz_are_the_plain_sums(patch, stack, objects):
    rows = ds.photometry(patch.map, objects, estimator="mean", weight="w").compute().dropna()
    u, caps = rows["stack_weight"].to_numpy(), rows.filter(like="cap_").to_numpy(float)
    v = rows["velocity"].to_numpy() - np.average(rows["velocity"], weights=u)
    expected = [u @ caps / u.sum(), -np.sqrt(u @ v**2 / u.sum()) * (u * v) @ caps / (u @ v**2)]
    result = stack(estimator=["mean", "ksz"])
    np.testing.assert_allclose(result["profile"], expected, rtol=1e-8)
    assert result["unit"].values.tolist() == ["uK arcmin2"] * 2
    mixed = stack(estimator=["ti", "ksz"], aperture="ring")
    assert mixed["unit"].values.tolist() == ["", "uK"]
    xr.testing.assert_allclose(mixed["profile"][0], stack()["profile"][0], rtol=1e-9)


def test_bilinear_mean_and_ksz_agree_with_thumbstack(shared):
    base = shared / "reference" / "north"
    sky = enmap.read_map(f"{base}_large.fits") + enmap.read_map(f"{base}_small.fits")
    result = ds.stack(sky, f"{base}_galaxies.csv", estimator=["mean", "ksz"], method="bilinear")
    mean = [0.365, 3.231, 10.273, 23.845, 40.016, 60.189, 82.915, 112.195, 138.792]
    ksz = [0.220, 0.899, 0.445, -2.185, -4.477, -4.151, -1.719, -0.569, 1.047]
    np.testing.assert_allclose(
        result["profile"][:, 1::2], [mean[1::2], ksz[1::2]], rtol=1e-3, atol=2e-3
    )
    np.testing.assert_allclose(result["profile"][:, ::2], [mean[::2], ksz[::2]], rtol=0.15)


@given(
    partitions=st.integers(1, 9),
    order=st.integers(0, 100),
    workers=st.integers(1, 3),
    chunk=st.sampled_from([100, 257, 512, 1000]),
    dense=st.booleans(),
    covariance=st.sampled_from(["jackknife", "bootstrap"]),
)
def test_the_result_does_not_depend_on_how_the_work_is_cut(
    patch, objects, partitions, order, workers, chunk, dense, covariance
):
    options = {"weight": "w", "balance": True, "covariance": covariance}
    options |= {"n_resamples": 100} if covariance == "bootstrap" else {}
    if dense:  # A corner that is dense when whole, and sparse in a small partition.
        objects = objects.assign(ra=objects["ra"] % 1 - 0.5, dec=objects["dec"] % 1 - 48)
    expected = ds.stack(patch.map, objects, scratch=patch.scratch, **options)
    sky = ds.open_map(patch.map)
    sky["I"] = DIMS, sky["I"].data.rechunk(chunk)
    shuffled = objects.sample(frac=1, random_state=order, ignore_index=True)
    with dask.config.set(num_workers=workers):
        found = ds.stack(
            sky, dd.from_pandas(shuffled, partitions), scratch=patch.scratch, **options
        )
    for name in ("profile", "error"):
        assert (abs(found[name] - expected[name]) < 1e-4 * expected["error"]).all()
    xr.testing.assert_equal(found["n_dropped"], expected["n_dropped"])


@pytest.mark.filterwarnings("ignore::daskscreen.errors.InputWarning")  # The legs are white noise.
def test_nodes_that_widen_during_a_pass_give_the_errors_of_those_widened_after_it(monkeypatch):
    flat, spacings, spacing = FlatSky(45, pixel=1), set(), CatalogSums.spacing
    leg = enmap.ndmap(np.random.default_rng(0).normal(0, 50, flat.shape), flat.wcs)
    objects = positions(flat.shape, flat.wcs, 300_000, 20)
    # In the south, one bin is too sparse for its nodes to widen.
    objects = objects[(objects["dec"] > -5) | (objects["z"] > 0.499)]
    options = {"large": leg, "split_by": "z", "bins": [0, 0.5, 1], "null": "shifted"}
    monkeypatch.setattr("daskscreen.objects.tiles.FIRST_HELD", 8)
    results = []
    for rule in (lambda *a: spacings.add(spacing(*a)) or spacing(*a), lambda *_: 1):
        monkeypatch.setattr(CatalogSums, "spacing", rule)
        results.append(ds.stack(leg, objects, **options))
    assert max(spacings) >= 32
    for name in ("error", "split_error", "null_error"):
        np.testing.assert_allclose(results[0][name], results[1][name], rtol=1e-7)


def test_a_catalog_in_random_order_is_shuffled_by_tile_and_nothing_is_lost(monkeypatch):
    flat = FlatSky(40, pixel=1)
    leg = enmap.ndmap(np.random.default_rng(0).normal(0, 50, flat.shape), flat.wcs)
    objects = positions(flat.shape, flat.wcs, 5000, -100)
    shuffles = []
    shuffle = dd.DataFrame.shuffle
    monkeypatch.setattr(
        dd.DataFrame, "shuffle", lambda *a, **k: shuffles.append(1) or shuffle(*a, **k)
    )
    whole = ds.stack(leg, objects, estimator="mean")
    in_order = ds.stack(
        leg, dd.from_pandas(objects.sort_values("dec", ignore_index=True), 5), estimator="mean"
    )
    assert not shuffles
    scattered = ds.stack(leg, dd.from_pandas(objects, 5), estimator="mean")
    assert shuffles
    xr.testing.assert_allclose(scattered, whole, rtol=1e-9)
    xr.testing.assert_allclose(in_order, whole, rtol=1e-9)


@pytest.mark.slow
def test_an_injected_tau_comes_back_as_the_expected_response():
    """Skies screened by plain FFTs, in pairs with τ added and subtracted."""
    flat, sigma, parts = FlatSky(8, pixel=1), 5 / np.sqrt(8 * np.log(2)), []
    for seed in range(16):  # One sky scatters by up to 4%, so the bound is 3σ.
        objects, density = flat.on_pixels(20_000, 0, seed)
        tau = flat.filtered(
            density - density.mean(), 2.45e-4 * 2 * np.pi * sigma**2 * flat.profile(sigma)
        )
        cmb = flat.cmb([seed, 1])
        plus, minus = (
            ds.stack(flat.filtered(cmb * np.exp(-s * tau), flat.beam), objects) for s in (1, -1)
        )
        parts.append((plus["profile"] - minus["profile"])[:, :4] / 2)
    assert np.abs(np.mean(parts, axis=0) - RESPONSE).max() < 0.03 * RESPONSE[0]


def test_an_unscreened_sky_gives_zero_within_its_errors():
    flat = FlatSky(8)
    result = ds.stack(flat.observed(0), positions(flat.shape, flat.wcs, 20_000, 0))
    assert (abs(result["profile"]) < 4 * result["error"]).all()  # 4σ, over 18 values
    assert (result["pte"] > 1e-3).all()  # 3.3σ


@pytest.mark.parametrize("covariance", ["jackknife", "bootstrap", "simulations", "analytic"])
def test_each_bin_of_a_split_equals_a_run_on_that_bin(stack, objects, covariance):
    options = {"covariance": covariance, "balance": True}
    options |= {"simulations": {"n_sims": 10}, "bootstrap": {"n_resamples": 200}}.get(
        covariance, {}
    )
    split = stack(split_by="z", bins=[0.1, 0.4, 0.9], **options)
    inside = objects["z"].between(0.1, 0.9, "left")
    assert (
        split["n_dropped"].sel(reason="outside_bins")
        == (~inside & objects.notna().all(axis=1)).sum()
    )
    alone = stack(objects[objects["z"].between(0.4, 0.9, "left")], **options)
    for name in ("profile", "error", "n_used", "chi2"):
        np.testing.assert_allclose(split[f"split_{name}"][1], alone[name], rtol=1e-5)
    np.testing.assert_allclose(
        split["error"], stack(objects[inside], **options)["error"], rtol=1e-5
    )


def test_an_empty_bin_is_nan_with_a_warning(stack):
    with pytest.warns(ds.InputWarning, match="no objects"):
        result = stack(split_by="z", bins=[0, 1, 2])
    assert result["split_profile"][1].isnull().all() and result["split_n_used"][1] == 0


def test_too_few_objects_still_give_a_profile(stack):
    with pytest.warns(ds.InputWarning, match="Too few objects"):
        result = stack(pd.DataFrame({"ra": [359.5, 0, 0.5], "dec": -48, "w": 1}))
    assert result["profile"].notnull().all() and result["error"].isnull().all()
    assert "Too few" in result["withheld"].values[0]


def test_a_two_degree_patch_gets_a_jackknife():
    flat = FlatSky(2)
    result = ds.stack(flat.observed(0), positions(flat.shape, flat.wcs, 2000, 0))
    assert result["n_samples"] > 14 and result["pte"].notnull().all()
    assert result["error"].notnull().all()


def test_q_and_u_stack_alone_and_together(patch, objects):
    sky = enmap.read_map(str(patch.map))
    cube = enmap.enmap([sky, sky[::-1] / 20, sky[:, ::-1] / 30], sky.wcs)
    q, u, both = (
        ds.stack(cube, objects, stokes=s, covariance="analytic") for s in ("Q", "U", "QU")
    )
    alone = ds.stack(enmap.ndmap(cube[2], sky.wcs), objects)
    np.testing.assert_allclose(u["profile"], alone["profile"], rtol=1e-9)
    total = q["denominator"] + u["denominator"]
    np.testing.assert_allclose(
        both["profile"], (q["numerator"] + u["numerator"]) / total, rtol=1e-9
    )
    variance = sum((part["error"] * part["denominator"]) ** 2 for part in (q, u)) / total**2
    np.testing.assert_allclose(both["error"] ** 2, variance, rtol=1e-5)
    assert both["n_used"] == q["n_used"]


def test_the_shifted_null_has_no_signal(tmp_path):
    """The halos' signal is about 9σ, so that any sky shows it."""
    ds.simulate(tmp_path, ra_range=(357, 4), dec_range=(-50, -45), density=0.04, tau_peak=0.05)
    files = tmp_path / "map.fits", tmp_path / "catalog.parquet"
    result = ds.stack(*files, null="shifted", covariance="analytic")
    assert result["pte"][0] < 1e-3
    assert (result["null_pte"] > 1e-3).all()  # 3.3σ
    xr.testing.assert_equal(result["n_input"], ds.stack(*files)["n_input"])


def test_shuffled_velocities_remove_a_ksz_signal():
    flat = FlatSky(5)
    objects, _ = flat.on_pixels(3000, 30)
    x, y = np.round(flat.wcs.wcs_world2pix(objects["ra"], objects["dec"], 0)).astype(int)
    doppler = np.zeros(flat.shape)
    np.add.at(doppler, (y, x), -objects["velocity"] / 2)
    sky = flat.observed(0) + flat.filtered(doppler, flat.beam)
    result = ds.stack(sky, objects, estimator="ksz", null=["shuffled", "shifted"])
    assert (result["profile"][0, :3] > 5 * result["error"][0, :3]).all()
    assert (result["null_pte"] > 1e-3).all()  # 3.3σ


def test_the_image_has_east_and_north_right_and_averages_to_the_profile(patch):
    flat = FlatSky(3)
    objects, density = flat.on_pixels(20, 40)
    # Columns run west, so this is 2′ north and 3′ east of each object.
    spots = flat.filtered(np.roll(density, (4, -6), (0, 1)), 100 * flat.beam) + 100
    image = ds.stack(spots, objects, estimator="mean", aperture="ring", image=True, unit="uK")[
        "image"
    ][0]
    peak = image.isel(image.argmax(...))
    assert (peak["north"].item(), peak["east"].item()) == pytest.approx((2, 3))

    result = ds.stack(patch.map, patch.catalog, image=True, scratch=patch.scratch)
    radius = np.hypot(result["image"]["north"], result["image"]["east"])
    first = result["image"].where(radius < 1.01).mean(["north", "east"])
    np.testing.assert_allclose(first, result["profile"][:, 0], rtol=0.06)  # Bilinear smoothing.


def test_options_may_be_numpy_numbers_but_counts_must_be_whole(stack):
    found = stack(lmax=np.float64(5950), n_regions=np.int64(20), edge_margin=np.float32(45))
    xr.testing.assert_equal(found, stack(n_regions=20))
    with pytest.raises(ds.InputError, match="whole number"):
        stack(lmax=5950.5)


def test_a_dense_mean_on_a_band_limited_map_is_the_plain_sum(patch, tmp_path):
    tau = ds.reconstruct(patch.map, out=tmp_path / "tau.zarr", beam=1.6, lmax=2000, n_sims=1)
    objects = positions(*enmap.read_map_geometry(str(patch.map)), 40_000, 0)
    options = {"estimator": "mean", "aperture": "ring"}
    rows = ds.photometry(tau, objects, **options).compute().dropna()
    expected = np.average(rows.filter(regex=r"_\d+$"), axis=0, weights=rows["stack_weight"])
    result = ds.stack(tau, objects, **options).isel(estimator=0)
    assert result["n_used"] == len(rows)
    assert (abs(result["profile"] - expected) < 0.01 * result["error"]).all()
