"""The long studies at a small size, so that they keep working. No time is judged here."""

import math
import subprocess

import pytest

import daskscreen as ds
from benchmarks import against, checksums, floors, inputs, scale, speed

pytestmark = pytest.mark.slow
RELEASE = "c6cc47f"


def test_the_scale_benchmark_stacks_every_row():
    parts = "tenth", "order", "parquet", "graph", "realisation", "workers"
    parts += "transforms", "presets", "ksz"
    figures = scale.main(["--scale", "0.003", "--rounds", "1", "--also", *parts])
    assert figures["rows from parquet, with the legs filtered"]["rows"] == 1_200_000
    sky = figures["one sky"]
    assert sky["tasks"] >= sky["graphs"] >= 1
    assert sky["GB read"] > sky["GB written"] >= sky["GB of scratch at most"] > 0
    assert figures["projection of 128 skies on 1,000 cores"]["if all overlap, s"] > 0
    assert figures["full run"]["rows"] == 4_860_000
    assert figures["full run"]["largest |profile| / error"] < 4  # An unscreened sky, at 4σ.
    assert figures["hardened over lensing-safe"] > 0 and figures["three bare transforms, s"] > 0
    assert figures["ksz of 42,000 objects"]["GB"] > 0
    assert figures["graph of 100 partitions"]["MB"] < 10


def test_the_bucket_benchmark_stacks_the_same_and_counts_its_traffic(s3_installed):
    (found,) = scale.main(["--scale", "0.03", "--rounds", "1", "--only", "bucket"]).values()
    assert found["bucket"]["first ring"] == pytest.approx(found["disk"]["first ring"], rel=1e-6)
    assert found["bucket"]["bytes sent"] > 16 * 4_860_000 and found["disk"]["requests"] == 0


def test_the_checksums_benchmark_finds_them_in_every_run():
    figures = checksums.main(["--side", "3", "--repeats", "1"])
    assert all(0 < percent < 100 for _, percent in figures.values())


def test_the_speed_benchmark_gives_its_figures_and_its_plot(tmp_path):
    words = ["--side", "3", "--only", "photometry", "filtering", "--plot", str(tmp_path / "t.png")]
    figures = speed.main(words)
    assert all(0 < figure < math.inf for figure in figures.values())
    assert (tmp_path / "t.png").exists()


def test_the_harmonic_peer_gives_our_profile(tmp_path):
    patch = inputs.Patch(tmp_path, 3)
    catalog = patch.catalog(30_000, 0.75)
    profile, *_ = speed.harmonic_peer(patch.legs, catalog, spare=1000)
    ours = ds.stack(patch.legs, catalog, estimator="ti").isel(estimator=0)
    assert abs((profile - ours["profile"]) / ours["error"]).max() < 0.01


@pytest.mark.parametrize(("case", "side"), [("second_map", "5"), ("sparse_ksz", "3")])
def test_the_tree_gives_the_results_of_the_release(tmp_path, case, side):
    """On under 10 deg², a few regions' borders move a jackknife's errors by percents."""
    known = subprocess.run(["git", "-C", against.ROOT, "cat-file", "-e", RELEASE], check=False)
    if known.returncode:
        pytest.skip("This copy lacks the history.")
    words = ["--only", case, "--side", side, "--rounds", "1"]
    figures = against.main([RELEASE, *words, "--folder", str(tmp_path)])
    ((_, _, sigmas, percent),) = figures.values()
    assert sigmas < 0.01 and percent < 2


def test_a_changed_result_and_a_missed_target_are_shown():
    before = {"profile": [1, 5], "error": [2, 10]}
    now = {"profile": [0, 6], "error": [2.02, 9]}
    assert against.shifts(before, now) == pytest.approx((0.5, 10))
    assert against.verdict("dense", "s", 2.4, 1) == "2.5 MISSED"
    assert against.verdict("whole_survey", "GB a worker", 1, 1.4) == "1.5 GB met"


def test_the_floors_find_each_compiled_step_within_the_whole():
    figures = floors.main(["--side", "3", "--repeats", "1"])
    for step in floors.STEPS:  # A step whose function was renamed would take no time in any case.
        assert max(own[step] for own in figures.values()) > 0, step
