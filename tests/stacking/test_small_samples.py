"""A few dozen or a few hundred objects get a significance, and it holds."""

import logging

import numpy as np
import pytest
import xarray as xr
from scipy.stats import f, kstest

import daskscreen as ds
from tests.real_skies import ELL, WHITE, RealSky, stack

FLAT = RealSky(8)
# An integration on the file's own pixels, in 1e-5 arcmin².
SPT_PROFILE = [0.37944, 1.62875, 2.88895, 3.01896, 2.61327, 2.74324, 3.03826, 2.74522, 2.18463]


def y_noise(seed):
    """Noise that rises towards large scales, as a Compton y map's does."""
    return FLAT.gaussian(WHITE * (1 + 2000 / np.maximum(ELL, 100)), [seed, 4])


def peaks(objects, rng, signs=(1,)):
    """A peak at each object. The share that is brighter than x falls as x^−1.5, as for clusters."""
    heights = (len(objects) / (1 + rng.permutation(len(objects)))) ** (1 / 1.5)
    x, y = np.rint(FLAT.wcs.wcs_world2pix(objects["ra"], objects["dec"], 0)).astype(int)
    counts = np.zeros(FLAT.shape)
    np.add.at(counts, (y, x), heights * rng.choice(signs, len(objects)))
    return FLAT.painted(counts, 30, 1.2)


def catalogs(rng, number, size, clustered):
    """So many catalogs, as the bins of column `n`. Clustered objects come in pairs 7′ apart."""
    places = rng.uniform(60, 420, (2, number, size))
    if clustered:
        places = np.repeat(places[..., ::2], 2, axis=-1) + rng.normal(0, 3.5, places.shape)
    return FLAT.at(*places.reshape(2, -1), n=np.repeat(np.arange(number), size))


def test_a_few_bright_clusters_do_not_withhold_the_significance(caplog):
    rng = np.random.default_rng(0)
    objects = catalogs(rng, 1, 200, clustered=False)
    sky = FLAT.map(y_noise(0) + peaks(objects, rng))
    with caplog.at_level(logging.INFO, "daskscreen"):
        result = stack(sky, objects, estimator="mean")
    assert result["small_sample"] and "Small sample (all)" in caplog.text
    assert result["significance"] > 4 and result["withheld"] == ""
    # The objects are independent, so their own scatter gives the error. 3σ of the regions'.
    rows = ds.photometry(sky, objects, estimator="mean").compute().filter(like="cap_").dropna()
    tolerance = 3 / np.sqrt(2 * result["n_samples"].item())
    np.testing.assert_allclose(result["error"][0], rows.sem(), rtol=tolerance)


def test_only_a_sample_with_no_chi2_is_treated_as_small():
    sky, objects = FLAT.sky(0), catalogs(np.random.default_rng(0), 10, 50, clustered=False)
    whole = stack(sky, objects, estimator="mean")
    split = stack(sky, objects, estimator="mean", split_by="n", bins=[0, 1, 10])
    assert not split["small_sample"] and list(split["split_small_sample"]) == [True, False]
    assert split["split_pte"].notnull().all()
    xr.testing.assert_allclose(split["covariance"], whole["covariance"])

    for options in ({"n_regions": 8}, {"aperture": "ring"}):
        kept = stack(sky, objects[:50], estimator="mean", **options)
        assert not kept["small_sample"] and "--covariance analytic" in kept["withheld"].item()


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True], ids=["unclustered", "clustered"])
@pytest.mark.parametrize(
    ("kind", "estimator", "size"),
    [("y", "mean", 60), ("peaks", "mean", 90), ("cmb", "mean", 60), ("cmb", "ti", 40)],
)
@pytest.mark.study("ti-40-unclustered", "cmb-mean-60-unclustered", "90-clustered", "y-mean-60-cl")
def test_small_samples_have_uniform_probabilities_on_null_skies(kind, estimator, size, clustered):
    """Peaks of either sign give the objects a mean of zero, and the heavy tails of clusters."""
    found = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        sky = FLAT.sky(seed) if kind == "cmb" else y_noise(seed)
        objects, bins = catalogs(rng, 20, size, clustered), list(range(21))
        if kind == "peaks":
            sky = sky + peaks(objects, rng, (-1, 1))
        result = stack(FLAT.map(sky), objects, estimator=estimator, split_by="n", bins=bins)
        names = ["pte", "chi2", "hartlap", "n_modes", "n_samples", "small_sample"]
        found.append([result[f"split_{name}"].values.ravel() for name in names])
    found = np.concatenate(found, axis=1)
    pte, chi2, hartlap, modes, samples, small = found[:, np.isfinite(found[0])]
    assert len(pte) > 0.9 * 320 and small.mean() > 0.5
    assert kstest(pte, "uniform").pvalue > 1e-4  # 3.9σ
    assert np.mean(pte < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(pte))  # 3σ
    # Errors that were a quarter too large, or a fifth too small, would have failed.
    for wrong in (1.25, 0.8):
        ratio = chi2 / hartlap / wrong**2 * (samples - modes) / (modes * (samples - 1))
        assert kstest(f.sf(ratio, modes, samples - modes), "uniform").pvalue < 1e-4


@pytest.fixture
def spt(shared):
    """The path of one of SPT's y maps, by its name."""
    return lambda name: shared / f"data/maps/ymv_{name}_proj0.fits"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*says that it is in:daskscreen.InputWarning")
class TestOnSptsMap:
    def test_its_own_clusters_are_detected_and_shifted_ones_are_not(
        self, spt, shared, cli, tmp_path
    ):
        inputs = spt("full"), shared / "data/catalogs/spt3Gdeep.csv.gz"
        options = "--estimator", "mean", "--unit", "1", "--null", "shifted"
        run = cli("stack", *inputs, *options, "--out", tmp_path / "spt")
        result = xr.open_zarr(tmp_path / "spt/result.zarr").load()
        assert run.exit_code == 0 and f"{result['significance'].item():.1f}" in run.output
        assert result["n_used"] == 179 and result["significance"] > 4 and result["small_sample"]
        np.testing.assert_allclose(1e5 * result["profile"][0], SPT_PROFILE, rtol=2e-4)
        assert result["null_significance"] < 3

    def test_des_clusters_are_detected_on_the_usual_regions(self, spt, shared):
        objects = shared / "data/catalogs/DESy3_redmapper.csv.gz"
        result = ds.stack(spt("full"), objects, estimator="mean", unit="1")
        assert result["n_used"] == 154 and result["significance"] > 3
        assert not result["small_sample"]

    def test_its_halves_agree(self, spt, shared):
        first, second = (ds.open_map(spt(half), unit="1") for half in ("half1", "half2"))
        objects = shared / "data/catalogs/spt3Gdeep.csv.gz"
        result = ds.stack(first, objects, estimator="mean", compare=second)
        assert result["compare_pte"] > 0.003  # 3σ
        # The test would tell halves that differ by a quarter.
        assert result["compare_difference_error"][0, 0, 1] < result["profile"][0, 1] / 12
