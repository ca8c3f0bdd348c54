"""A catalog on a grid gives what its objects give one by one, and is read only once."""

import shutil
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pixell import enmap

import daskscreen as ds
from daskscreen.objects.gridding import Gridding
from daskscreen.objects.spreading import Spreader
from daskscreen.physics import estimators
from daskscreen.physics.spectra import experiment
from daskscreen.sums import catalog_pass
from tests.skies import ARCMIN, SMALL, Harmonics, geometry, positions

pytestmark = pytest.mark.filterwarnings("ignore::daskscreen.errors.InputWarning")
SLOW = pytest.mark.slow

# Each is (RA, Dec, shape, the axes' directions). No chunk divides a side.
PLACES = [
    (0, -52, (401, 733), (-1, 1)),
    (359.5, 41, (557, 523), (1, -1)),
]
ESTIMATORS = {
    "schutt24": ["ti", "signed", "qe", "mean", "ksz"],
    "lensing-safe": ["ti", "signed", "qe"],
    "hardened": ["ti", "ksz"],
}
COVARIANCES = {
    "jackknife": {},
    "bootstrap": {"n_resamples": 200},
    "analytic": {},
    "simulations": {"n_sims": 6},
}


def survey(place, seed=0):
    """A band-limited sky by plain FFTs, a mask with holes and a ragged edge, and two depths."""
    ra, dec, shape, signs = PLACES[place]
    rng, (_, wcs) = np.random.default_rng(seed), geometry(ra, dec, shape, signs=signs)
    sides = 0.5 * ARCMIN * np.array([1, np.cos(np.radians(dec))])
    ly, lx = np.fft.fftfreq(shape[0], sides[0]), np.fft.rfftfreq(shape[1], sides[1])
    ell = 2 * np.pi * np.hypot(ly[:, None], lx)
    power = np.interp(ell, np.arange(5401), experiment("act").observed(5400), right=0)
    white = np.fft.rfft2(rng.normal(size=shape)) / np.sqrt(sides.prod())
    sky = np.fft.irfft2(white * np.sqrt(power), shape)
    (y, x), rng = np.indices(shape), np.random.default_rng(place)
    mask = x + y / 3 > 90
    for top, left in rng.uniform(0, shape, (6, 2)):
        mask &= np.hypot(y - top, x - left) > rng.uniform(3, 12)
    smooth = (1.3 + np.sin(y / 150) * np.cos(x / 200)) / 800
    maps = {"sky": sky, "mask": mask, "smooth": smooth}
    maps["rough"] = smooth * rng.uniform(0.7, 1.3, shape)
    found = {name: enmap.ndmap(np.float32(values), wcs) for name, values in maps.items()}
    return SimpleNamespace(**found, shape=shape, wcs=wcs)


@contextmanager
def method(on_grid):
    """Every tile is spread, or none is. It gives the numbers of objects that were spread."""
    add, counts = Spreader.add, []

    def counted(self, objects):
        counts.append(len(objects.y))
        return add(self, objects)

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(Gridding, "_crowd", 1 if on_grid else np.inf)
        patched.setattr(Spreader, "add", counted)
        # At objects, the jackknife's windows are otherwise constant over a few pixels.
        patched.setattr("daskscreen.sums.stacker.cell_side", lambda *_: 1)
        yield counts


def keeping_signs(*inputs, stacker=catalog_pass._stacker):
    return replace(stacker(*inputs), by_sign=True)


def assert_alike(found, expected, errors=0.02):
    """Profiles agree to 0.01σ, errors to 2%, and counts exactly."""
    for prefix in [p for p in ("", "split_", "null_") if f"{p}profile" in expected]:
        error = expected[f"{prefix}error"]
        assert (abs(found[f"{prefix}profile"] - expected[f"{prefix}profile"]) < 0.01 * error).all()
        np.testing.assert_allclose(found[f"{prefix}error"], error, rtol=errors)
        xr.testing.assert_equal(found[f"{prefix}n_used"], expected[f"{prefix}n_used"])
    xr.testing.assert_equal(found["n_dropped"], expected["n_dropped"])


@SLOW
@pytest.mark.parametrize("covariance", COVARIANCES)
@settings(max_examples=3)
@example(0, "schutt24", True, True, "rough", 3, 0)
@example(1, "hardened", True, False, "smooth", 1, 1)
@given(
    place=st.sampled_from(range(len(PLACES))),
    filters=st.sampled_from(list(ESTIMATORS)),
    holes=st.booleans(),
    bins=st.booleans(),
    depth=st.sampled_from([None, "smooth", "rough"]),
    partitions=st.integers(1, 4),
    seed=st.integers(0, 100),
)
def test_the_grid_gives_the_direct_sum(
    covariance, place, filters, holes, bins, depth, partitions, seed
):
    maps = survey(place, seed)
    objects = positions(maps.shape, maps.wcs, 120_000, -15, seed)
    objects.loc[::97, "w"] = np.nan
    sky = ds.open_map(maps.sky, mask=maps.mask if holes else None, ivar=vars(maps).get(depth))
    options = {"filters": filters, "estimator": ESTIMATORS[filters], "beam": 1.6, "weight": "w"}
    options |= {"covariance": covariance, "radii": [1.5, 3, 5], **COVARIANCES[covariance]}
    options |= {"split_by": "z", "bins": [0.05, 0.4, 1]} if bins else {}
    if filters == "hardened" and depth:  # TI and kSZ would need two weightings, and so the objects.
        options["estimator"] = "ti"
    results, rows = {}, dd.from_pandas(objects, partitions)
    for on_grid in (True, False):
        with method(on_grid) as spread, pytest.MonkeyPatch.context() as patched:
            # The mean term evens out the signs of the pixels, unless those of the objects are kept.
            if filters == "hardened":
                patched.setattr(catalog_pass, "_stacker", keeping_signs)
            results[on_grid] = ds.stack(sky.assign_attrs(band_limit=5950), rows, **options)
        # The bootstrap draws objects, so it never takes a grid.
        assert (sum(spread) > 80_000) == (on_grid and covariance != "bootstrap")
    if covariance == "simulations" and filters == "schutt24":
        # There the grid takes the sign of T_L by pixel, which moves a sky's profile by 0.1σ.
        signed = [result.sel(estimator=["signed"]) for result in results.values()]
        assert_alike(*signed, errors=3.5 * 0.1 / np.sqrt(6))
        results = {key: result.drop_sel(estimator="signed") for key, result in results.items()}
    # The mean term on a simulated sky also takes its signs by pixel, which moves it by 0.05σ.
    by_pixel = covariance == "simulations" and filters == "hardened"
    assert_alike(results[True], results[False], 3.5 * 0.05 / np.sqrt(6) if by_pixel else 0.02)


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    """A catalog that is crowded enough for a grid, in three files, and maps on one footprint."""
    folder, maps = tmp_path_factory.mktemp("dense"), survey(0)
    objects = positions(maps.shape, maps.wcs, 150_000, -15)
    for part in range(3):
        objects[part::3].to_parquet(folder / f"part-{part}.parquet", index=False)
    files = str(folder / "part-*.parquet")
    second = survey(0, seed=1).sky
    return SimpleNamespace(**vars(maps), second=second, objects=objects, files=files, folder=folder)


@pytest.fixture
def readings(monkeypatch):
    """The numbers of rows in the partitions that have been gridded."""
    of_partition, counts = Gridding.of_partition, []

    def counted(self, rows, **options):
        counts.append(len(rows))
        return of_partition(self, rows, **options)

    monkeypatch.setattr(Gridding, "of_partition", counted)
    return counts


def test_the_grids_profiles_are_the_plain_sums_over_the_rows(dense):
    options = {"mask": dense.mask, "ivar": dense.smooth, "weight": "w"}
    rows = ds.photometry(dense.sky, dense.files, **options).compute()
    with method(on_grid=True):
        result = ds.stack(dense.sky, dense.files, **options)
    counts, rows = rows["status"].value_counts(), rows.dropna()
    u, large = rows["stack_weight"].to_numpy(), rows["t_large"].to_numpy(float)
    for name, a in {"ti": large, "signed": np.sign(large)}.items():
        own = result.sel(estimator=name)
        expected = -(u * a) @ rows[SMALL].to_numpy(float) / (u @ (a * large))
        assert (abs(own["profile"] - expected) < 0.002 * own["error"]).all()
        np.testing.assert_allclose(own["denominator"], u @ (a * large), rtol=1e-4)
    assert result["n_used"] == len(rows)
    assert all(counts[r] == n for r, n in result["n_dropped"].to_series().items())
    assert min(counts["near_hole"], counts["near_edge"], counts["off_map"]) > 500


@pytest.mark.parametrize("powers", [(0, 2), (1, 1), (2, 3)])
def test_a_new_estimator_of_any_powers_gives_the_plain_sum(dense, powers, monkeypatch):
    a, b = (lambda t, _, p=p: np.abs(t) ** p * np.where(t < 0, 0.5, 2) for p in powers)
    monkeypatch.setitem(estimators.ESTIMATORS, "new", estimators.Estimator(a, b, powers=powers))
    rows = ds.photometry(dense.sky, dense.files, mask=dense.mask).compute().dropna()
    with method(on_grid=True) as spread:
        found = ds.stack(dense.sky, dense.files, mask=dense.mask, estimator="new").squeeze()
    assert bool(spread) == (powers != (2, 3))
    u, large = rows["stack_weight"].to_numpy(), rows["t_large"].to_numpy(float)
    expected = -(u * a(large, 1)) @ rows[SMALL].to_numpy(float) / (u @ b(large, 1))
    assert (abs(found["profile"] - expected) < 0.01 * found["error"]).all()


@SLOW
@pytest.mark.parametrize("order", ["random", "by Dec"])
@pytest.mark.parametrize("partitions", [3, 13, 60])
def test_the_grid_does_not_depend_on_the_partitions(dense, partitions, order, tmp_path):
    """A tile is crowded in each partition, in some of them, or only in all together."""
    ds.filter_map(dense.sky, legs := tmp_path / "legs.zarr", mask=dense.mask)
    rows = pd.concat([dense.objects, positions(dense.shape, dense.wcs, 250_000, -15, seed=1)])
    rows = rows.sort_values("dec" if order == "by Dec" else "z", ignore_index=True)
    expected = ds.stack(legs, rows, weight="w")
    found = ds.stack(legs, dd.from_pandas(rows, partitions), weight="w", scratch=tmp_path)
    assert (abs(found["profile"] - expected["profile"]) < 1e-3 * expected["error"]).all()
    assert_alike(found, expected, errors=1e-3)
    assert len(list(tmp_path.glob("catalog-*/*.npy"))) < 20, "There are two tiles."


@pytest.mark.parametrize("axis", [0, 1])
def test_objects_on_the_seam_between_tiles_are_spread_where_they_are(axis):
    """They all lie within a pixel of it, beside a hole and on rough depth."""
    own, rng = survey(1 - axis), np.random.default_rng(axis)
    seam, along = 511.5 + rng.integers(-4, 5, 4000) / 4, rng.uniform(150, 350, 4000)
    own.mask[(np.s_[505:509, 300:304], np.s_[300:304, 505:509])[axis]] = 0
    dec, ra = np.degrees(own.sky.pix2sky(np.roll([seam, along], axis, 0)))
    rows, results = pd.DataFrame({"ra": ra, "dec": dec}), []
    options = {"mask": own.mask, "ivar": own.rough, "edge_margin": 4, "radii": [1, 2]}
    for on_grid in (True, False):
        with method(on_grid):
            results.append(ds.stack(own.sky, rows, covariance="analytic", **options))
    assert_alike(*results)


def test_weights_that_no_plane_can_hold_stay_exact(dense):
    """The first bin's are 10⁶⁰ times fainter than the others, and one object is far too fast."""
    rows = dense.objects.assign(w=np.where(dense.objects["z"] < 0.1, 1e-60, 1.0))
    rows.loc[rows["z"].idxmax(), "velocity"] = 1e25
    sky, results = ds.open_map(dense.sky).assign_attrs(band_limit=5950), []
    options = {"weight": "w", "split_by": "z", "bins": [0, 0.1, 0.9, 1], "radii": [2, 4]}
    for on_grid in (True, False):
        with method(on_grid):
            results.append(ds.stack(sky, rows, estimator="ksz", **options))
    found, expected = (result["split_profile"] for result in results)
    np.testing.assert_allclose(found[::2], expected[::2], rtol=1e-3)
    assert np.isfinite(found).all()


@SLOW
def test_the_grid_goes_round_the_sky_and_keeps_off_the_pole():
    shape, wcs = geometry(180, 0, (620, 2160), 10.0)
    wcs.wcs.crpix = [1080.5, 620.5 - 540]
    leg, objects = Harmonics(0, 20, [30, 100, 140]).map(shape, wcs), positions(shape, wcs, 10**5, 0)
    options = {"large": Harmonics(0, 20, [20, 25], seed=1).map(shape, wcs), "lmax": 150}
    options |= {"radii": [40, 80], "disk": 170, "estimator": "ti", "covariance": "analytic"}
    results = []
    for on_grid in (True, False):
        with method(on_grid) as spread:
            results.append(ds.stack(leg, objects, **options))
        assert bool(spread) == on_grid
    assert_alike(*results)


@pytest.mark.parametrize("estimator", ["mean", "ksz"])
def test_on_a_band_limited_map_the_grid_keeps_the_velocities(dense, estimator):
    sky = ds.open_map(dense.sky, mask=dense.mask).assign_attrs(band_limit=5950)
    options = {"radii": [1.5, 4], "weight": "w"}
    rows = ds.photometry(sky, dense.objects, estimator="mean", **options).compute().dropna()
    with method(on_grid=True) as spread:
        result = ds.stack(sky, dense.objects, estimator=estimator, **options)
    assert spread
    u, caps = rows["stack_weight"].to_numpy(), rows.filter(like="cap_").to_numpy(float)
    v = rows["velocity"].to_numpy() - np.average(rows["velocity"], weights=u)
    moving = -np.sqrt(u @ v**2 / u.sum()) * (u * v) @ caps / (u @ v**2)
    expected = moving if estimator == "ksz" else u @ caps / u.sum()
    assert (abs(result["profile"] - expected) < 0.01 * result["error"]).all()
    assert result["n_used"] == len(rows)


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({}, {"ivar": "smooth"}),
        pytest.param({}, {"lmax": 5000}, marks=SLOW),
        pytest.param({"filters": "lensing-safe"}, {"filters": "hardened"}, marks=SLOW),
        pytest.param({}, {"covariance": "simulations", "n_sims": 2}, marks=SLOW),
    ],
    ids=["depth", "cuts", "preset", "skies"],
)
def test_a_second_map_does_not_read_the_catalog_again(dense, readings, first, then, tmp_path):
    options = {"mask": dense.mask, "estimator": "ti", "weight": "w", "beam": 1.6}
    ds.stack(dense.sky, dense.files, scratch=tmp_path, **options, **first)
    options |= {"ivar": dense.smooth} if "ivar" in then else then
    kept = ds.stack(dense.second, dense.files, scratch=tmp_path, **options)
    assert sum(readings) == len(dense.objects)
    fresh = ds.stack(dense.second, dense.files, **options)
    assert (abs(kept["profile"] - fresh["profile"]) < 1e-4 * fresh["error"]).all()


@SLOW
@pytest.mark.parametrize("change", ["mask", "ivar", "sign", "weight", "rows", "file", "damage"])
def test_a_kept_grid_never_stands_in_for_another(dense, change, tmp_path):
    for path in dense.folder.glob("*.parquet"):
        shutil.copy(path, tmp_path)
    sky, files, scratch = dense.sky, str(tmp_path / "*.parquet"), tmp_path / "scratch"
    options = {"mask": dense.mask, "estimator": "signed" if change == "sign" else "ti"}
    first = ds.stack(sky, files, scratch=scratch, **options)
    options |= {
        "mask": {"mask": np.roll(dense.mask, 1, axis=1)},
        "ivar": {"ivar": dense.rough},
        "weight": {"weight": "w"},
        "rows": {"where": "z > 0.1"},
    }.get(change, {})
    if change == "sign":
        sky = dense.second
    if change == "file":
        dense.objects[::2].to_parquet(tmp_path / "part-0.parquet", index=False)
    if change == "damage":
        largest = max(scratch.glob("catalog-*/*"), key=lambda path: path.stat().st_size)
        largest.write_bytes(largest.read_bytes()[:-100])
    found, fresh = ds.stack(sky, files, scratch=scratch, **options), ds.stack(sky, files, **options)
    assert found["profile"].equals(first["profile"]) == (change == "damage")
    xr.testing.assert_allclose(found["profile"], fresh["profile"], rtol=1e-9)
    xr.testing.assert_equal(found["n_dropped"], fresh["n_dropped"])


@SLOW
def test_a_grid_is_kept_in_a_bucket_too(dense, readings, s3):
    first, again = (ds.stack(dense.sky, dense.files, scratch=str(s3)) for _ in range(2))
    assert sum(readings) == len(dense.objects)
    xr.testing.assert_equal(first["profile"], again["profile"])
    assert_alike(first, ds.stack(dense.sky, dense.files), errors=1e-6)


def test_a_catalog_from_a_users_function_is_read_every_time(dense, tmp_path):
    path = tmp_path / "rows.parquet"
    counts = []
    for rows in (dense.objects, dense.objects[:100_000]):
        rows.to_parquet(path)
        frame = dd.from_map(pd.read_parquet, [str(path)], meta=rows[:0])
        counts.append(ds.stack(dense.sky, frame, estimator="ti", scratch=tmp_path)["n_input"])
    assert counts == [150_000, 100_000]


@SLOW
@pytest.mark.parametrize("count", [2000, 150_000], ids=["at objects", "on a grid"])
def test_weights_of_any_scale_give_the_same_result(dense, count, tmp_path):
    objects = dense.objects[:count]
    options = {"estimator": "ti", "radii": [2, 4], "covariance": "simulations", "n_sims": 2}

    def stacked(weights, scratch=tmp_path):
        rows = objects.assign(w=weights)
        return ds.stack(dense.sky, rows, weight="w", scratch=scratch, **options)

    plain = stacked(objects["w"])
    for scale in (1e-200, 1e43, 1e200):
        scaled = stacked(scale * objects["w"])
        assert (abs(scaled["profile"] - plain["profile"]) < 1e-3 * plain["error"]).all()
        np.testing.assert_allclose(scaled["error"], plain["error"], rtol=1e-3)
        np.testing.assert_allclose(scaled["denominator"] / scale, plain["denominator"], rtol=1e-6)
    steep = 1e43 * np.exp(60 * objects["z"])
    found, fresh = stacked(steep), stacked(steep, scratch=None)
    np.testing.assert_allclose(found["error"], fresh["error"], rtol=1e-6)
    assert not np.allclose(found["error"], plain["error"], rtol=0.05)
