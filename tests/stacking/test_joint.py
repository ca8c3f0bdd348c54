"""One covariance over a run's samples and estimators, the test of a split, and pooled skies."""

import subprocess
import sys
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import kstest

import daskscreen as ds
from daskscreen.covariances.analytic import cholesky_rows
from daskscreen.physics.statistics import correlation
from tests.compatibility.stores import RINGS, SCALES, inputs
from tests.real_skies import SIGNAL, WHITE, RealSky, stack
from tests.skies import positions

METHODS = {
    "jackknife": {},
    "bootstrap": {"covariance": "bootstrap"},
    "analytic": {"covariance": "analytic"},
    "simulations": {"covariance": "simulations", "n_sims": 100},
    "pooled": {"covariance": "simulations", "pool": True, "n_sims": 8},
}
SPLIT = {"split_by": "z", "bins": [0, 1, 2]}


def twins(flat, density):
    """Objects in two bins. Half of the second lie 1′ from one of the first, and share its noise."""
    first, second = flat.counts(density, 0), flat.counts(density / 2, 1)
    second = second + np.roll(first, 1, axis=1) * (flat.y % 2)
    rows = [flat.rows(counts).assign(z=z) for z, counts in enumerate((first, second))]
    return pd.concat(rows)


@pytest.mark.parametrize("method", METHODS)
def test_the_diagonal_blocks_are_each_profiles_own_covariance(patch, method):
    options = METHODS[method] | ({"n_sims": 3} if "n_sims" in METHODS[method] else {})
    catalog = (
        ds.open_catalog(patch.catalog).compute().assign(z=lambda rows: np.arange(len(rows)) % 2)
    )
    result = stack(
        patch.map, catalog, scratch=patch.scratch, **options, split_by="z", bins=[0, 1, 2, 3]
    )
    joint, own = (
        result["joint_covariance"].values,
        [result["covariance"], *result["split_covariance"]],
    )
    for name, covariance in zip(("all", "bin 0", "bin 1", "bin 2"), own, strict=True):
        for estimator in ("ti", "signed"):
            rows = (
                (result["entry_sample"] == name) & (result["entry_estimator"] == estimator)
            ).values
            block = covariance.sel(estimator=estimator).values
            np.testing.assert_allclose(joint[rows][:, rows], block, atol=1e-9 * np.nanmax(own[0]))
            assert result["entry_radius"][rows].values.tolist() == result["radius"].values.tolist()
    known = joint[:54, :54]
    assert np.isnan(joint[54:]).all() and np.linalg.eigvalsh(correlation(known)).min() > -1e-9
    np.testing.assert_array_equal(
        result["joint_profile"][18:36], result["split_profile"][0].values.ravel()
    )


@pytest.fixture(scope="module")
def nulls():
    flat = RealSky(5)
    objects, options = twins(flat, 0.03), {"estimator": "ti,signed,mean", "beam": None, **SPLIT}
    return flat, objects, options, [stack(flat.sky(seed), objects, **options) for seed in range(80)]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_off_diagonal_blocks_are_the_scatter_of_independent_skies(nulls, method):
    flat, objects, options, results = nulls
    true = np.corrcoef([result["joint_profile"] for result in results], rowvar=False)
    if method != "jackknife":
        results = [stack(flat.sky(0), objects, **options, **METHODS[method])]
    found = correlation(np.mean([result["joint_covariance"] for result in results], axis=0))
    true, found = (
        np.einsum("aibi->abi", m.reshape(9, 9, 9, 9))[..., :4].mean(axis=-1) for m in (true, found)
    )
    # Entries are (all, bin 0, bin 1) × (ti, signed, mean). The bootstrap ignores neighbours.
    pairs = [(0, 1), (0, 3), (1, 6), (2, 5), (3, 4), (0, 2)] + [(3, 6), (5, 8)] * (
        method != "bootstrap"
    )
    for pair in pairs:
        # 3.5σ, for four rings of 80 skies and as many samples behind the estimate.
        assert found[pair] == pytest.approx(
            true[pair], abs=0.3 * (1 - true[pair] ** 2) + 0.07 * (method == "bootstrap")
        ), pair
    assert true[3, 6] > 0.2


@pytest.mark.slow
def test_bins_with_one_profile_are_consistent(nulls):
    chances = np.array([result["split_consistency_pte"] for result in nulls[-1]])
    assert min(kstest(column, "uniform").pvalue for column in chances.T) > 0.001  # 3σ, for three.


def test_bins_with_other_profiles_are_not():
    flat = RealSky(6)
    first, second = flat.counts(0.08, 0), flat.counts(0.08, 1)
    objects = pd.concat([flat.rows(first).assign(z=0), flat.rows(second).assign(z=1)])
    for other, agrees in ((second, True), (0 * second, False)):
        sky = flat.map(flat.sky(0) * (1 - flat.tau(first + other, 0.04)))
        chances = stack(sky, objects, **SPLIT)["split_consistency_pte"]
        assert ((chances > 0.003) if agrees else (chances < 1e-4)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("density", "like"), [(0.012, None), (34, "lsst")])
def test_a_pooled_covariance_is_the_exact_one(density, like):
    flat = RealSky(8)
    counts = flat.counts(density, 0, like)
    u, skies = flat.stack_weights(counts, flat.sky(0)), [flat.sky(seed) for seed in range(24)]
    exact = np.mean([flat.exact_error(sky, u, "schutt24") ** 2 for sky in skies], axis=0)
    options = {"covariance": "simulations", "pool": True, "estimator": "ti", "n_sims": 40}
    result = stack(
        skies[0], flat.weighted(counts), spectrum=(SIGNAL + 225 * WHITE)[:7000], **options
    )
    assert result["n_samples"] > 500
    np.testing.assert_allclose(np.sqrt(np.mean(result["error"] ** 2 / exact)), 1, atol=0.05)
    np.testing.assert_allclose(result["error"][0], np.sqrt(exact), rtol=0.1)  # 3.5σ in each ring.


@pytest.mark.slow
def test_a_pooled_covariance_of_two_skies_gives_uniform_probabilities():
    flat, found = RealSky(5), []
    objects = flat.rows(flat.counts(0.05, 0))
    options = {
        "covariance": "simulations",
        "pool": True,
        "estimator": "ti",
        "n_sims": 2,
        "beam": None,
    }
    for seed in range(50):
        found.append(stack(flat.sky(seed), objects, seed=seed, **options)["pte"].item())
    assert kstest(found, "uniform").pvalue > 0.003  # 3σ


def test_pooling_takes_as_many_skies_as_it_needs_and_changes_none_of_them(patch, monkeypatch):
    monkeypatch.setattr("daskscreen.covariances.simulations.POOLED_SAMPLES", 60)
    options = {"covariance": "simulations", "scratch": patch.scratch, "null": "shifted"}
    pooled = stack(patch.map, patch.catalog, pool=True, **options)
    skies = pooled.sizes["realisation"]
    assert 2 <= skies < 8 and 60 <= pooled["n_samples"] < 120 and pooled["null_pte"].notnull().all()
    plain = stack(patch.map, patch.catalog, n_sims=skies, **options)
    np.testing.assert_allclose(pooled["sim_profiles"], plain["sim_profiles"], rtol=1e-6)
    for more in ({"covariance": "analytic"}, {"estimator": "mean", "aperture": "ring"}):
        with pytest.raises(ds.InputError, match="`pool=True`"):
            stack(patch.map, patch.catalog, pool=True, **options | more)


@pytest.mark.parametrize("method", METHODS)
def test_a_lazy_covariance_is_the_matrix_and_is_stored_without_it(method, monkeypatch, tmp_path):
    sky, _ = inputs()
    catalog = positions(sky.shape, sky.wcs, 600, 0)
    catalog = catalog.assign(z=np.arange(len(catalog)) % 2)
    options = METHODS[method] | ({"n_sims": 2} if "n_sims" in METHODS[method] else {})
    options |= {"split_by": "z", "bins": [0, 1, 2, 3], **SCALES, **RINGS}
    with warnings.catch_warnings(action="ignore", category=ds.InputWarning):  # A bin is empty.
        whole = ds.stack(sky, catalog, **options)
        monkeypatch.setattr("daskscreen.storage.results.MOST_ENTRIES", 7)
        out = tmp_path if method == "analytic" else None
        lazy = ds.stack(sky, catalog, out=out, **options)
    assert whole["joint_covariance"].chunks is None and "joint_deviations" not in whole
    assert whole["joint_covariance"].notnull().any()
    found = [lazy]
    if out:
        assert not (out / "joint_covariance.txt").exists() and (out / "covariance.txt").exists()
        assert "joint_covariance" not in xr.open_zarr(out / "result.zarr")
        lazy.to_netcdf(out / "result.nc")
        found += [ds.open_result(out), ds.open_result(out / "result.nc")]
        assert found[1]["joint_covariance"].chunks
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("The matrix was made.")):
            assert list(ds.info(out).pictures())
    assert lazy["joint_covariance"].chunks
    for result in found:
        xr.testing.assert_allclose(result[list(whole)], whole, rtol=1e-9, atol=1e-20)


def test_an_exact_covariance_survives_as_deviations_whatever_its_rank_units_and_gaps():
    rows = np.random.default_rng(0).normal(size=(7, 24)) * np.geomspace(1e-12, 1e6, 24)
    rows[:, 3], rows[:, 8:12] = 0, np.nan
    matrix = rows.T @ rows
    found = cholesky_rows(matrix.copy())
    assert len(found) < 10
    np.testing.assert_allclose(found.T @ found, matrix, rtol=1e-9)


MANY_BINS = """
import sys, dask, numpy as np, pandas as pd, daskscreen as ds
dask.config.set(num_workers=1)
ds.simulate("sky", ra_range=(0, 4), dec_range=(0, 4), density=0.06, pixel=1, tau_peak=0)
rows = pd.read_parquet("sky/catalog.parquet")
rows["z"] = np.arange(len(rows)) % 100
options = {"radii": np.linspace(1, 20, 64), "split_by": "z", "bins": np.arange(101)}
ds.stack("sky/map.fits", rows, covariance=sys.argv[1], n_sims=2, out="out", **options)
ds.info(result := ds.open_result("out"))
assert result["joint_covariance"].shape == (12_928, 12_928)
last, own = result["joint_covariance"][-64:, -64:], result["split_covariance"][-1, -1]
np.testing.assert_allclose(last, own, atol=1e-9 * own.max().item(), equal_nan=False)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak memory in /proc.")
@pytest.mark.parametrize(
    "method",
    [
        "jackknife",
        *(pytest.param(n, marks=pytest.mark.study) for n in ("bootstrap", "simulations")),
        pytest.param("analytic", marks=pytest.mark.study),
    ],
)
def test_a_hundred_bins_of_64_rings_take_little_memory_and_disk(method, tmp_path):
    script = MANY_BINS if method == "simulations" else MANY_BINS.replace(" n_sims=2,", "")
    words = [sys.executable, "-W", "ignore", "-c", script, method]
    assert int(subprocess.check_output(words, cwd=tmp_path)) < 2e6  # kB
    files = [path for path in (tmp_path / "out").rglob("*") if "scratch" not in path.parts]
    # The matrix is 1.3 GB. An exact one has thousands of deviations, and the others far fewer.
    assert sum(path.stat().st_size for path in files) < (4e8 if method == "analytic" else 2e8)
