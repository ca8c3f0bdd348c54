"""The long studies at a small size, so that they keep working. No time is judged here."""

import math

import pytest

from benchmarks import against, floors, scale, speed

pytestmark = pytest.mark.slow


def test_the_scale_benchmark_stacks_every_row():
    parts = "tenth", "order", "parquet", "graph", "realisation", "workers"
    parts += "transforms", "presets", "ksz"
    figures = scale.main(["--scale", "0.003", "--rounds", "1", "--also", *parts])
    assert figures["rows from parquet, with the legs filtered"]["rows"] == 1_200_000
    sky = figures["one sky"]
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


def test_the_speed_benchmark_gives_its_figures_and_its_plot(tmp_path):
    words = ["--side", "3", "--only", "photometry", "filtering", "--plot", str(tmp_path / "t.png")]
    figures = speed.main(words)
    assert all(0 < figure < math.inf for figure in figures.values())
    assert (tmp_path / "t.png").exists()


def test_a_commit_and_the_tree_are_run_in_turn_and_agree():
    figures = against.main(["HEAD", "--only", "dense", "--side", "3", "--rounds", "1"])
    before, now, shift = figures["dense: s"]
    assert before > 0 and now > 0 and shift < 0.01


def test_the_floors_find_each_compiled_step_within_the_whole():
    figures = floors.main(["--side", "3", "--repeats", "1"])
    for step in floors.STEPS:  # A step whose function was renamed would take no time in any case.
        assert max(own[step] for own in figures.values()) > 0, step
