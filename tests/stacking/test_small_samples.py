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
def spt(shared, cli, tmp_path):
    """Runs the command on one of SPT's y maps, and gives what it printed and its result."""

    def run(name, catalog, *more):
        inputs = shared / f"data/maps/ymv_{name}_proj0.fits", shared / "data/catalogs" / catalog
        done = cli("stack", *inputs, "--estimator", "mean", "--unit", "y", *more, "--out", tmp_path)
        assert done.exit_code == 0 and "Warning" not in done.output
        return done.output, ds.open_result(tmp_path)

    return run


@pytest.mark.slow
def test_spts_own_clusters_are_detected_in_y(spt, shared):
    printed, result = spt("full", "spt3Gdeep.csv.gz")
    assert result["n_used"] == 179 and result["significance"] > 4 and result["small_sample"]
    assert f" {result['significance'].item():.1f} " in printed
    assert "mean: y [1e-5 arcmin2]" in printed and "says that it is in 'Tcmb'" in printed
    (axes,) = ds.plot_profile(result).axes
    assert axes.get_ylabel() == "y [10⁻⁵ arcmin²]"
    drawn = axes.containers[0][0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, SPT_PROFILE, rtol=2e-4)
    with pytest.warns(ds.InputWarning, match='likely Compton y: pass `unit="y"`'):
        ds.open_map(shared / "data/maps/ymv_full_proj0.fits")


@pytest.mark.slow
def test_des_clusters_are_detected_on_the_usual_regions(spt):
    _, result = spt("full", "DESy3_redmapper.csv.gz")
    assert result["n_used"] == 154 and result["significance"] > 3 and not result["small_sample"]


@pytest.mark.slow
def test_spts_halves_agree_and_shifted_clusters_are_not_detected(spt, shared):
    other = shared / "data/maps/ymv_half2_proj0.fits"
    _, result = spt("half1", "spt3Gdeep.csv.gz", "--compare", other, "--null", "shifted")
    assert result["compare_pte"] > 0.003  # 3σ
    assert result["null_significance"] < 3 and result["significance"] > 4
    # The test would tell halves that differ by a quarter.
    assert result["compare_difference_error"][0, 0, 1] < result["profile"][0, 1] / 12
