"""The long studies at a small size, so that they keep working. No time is judged here."""

import math

import pytest

from benchmarks import scale, speed

pytestmark = pytest.mark.slow


def test_the_scale_benchmark_stacks_every_row():
    figures = scale.main(["--scale", "0.003", "--rounds", "1"])
    assert figures["full run"]["rows"] == 4_860_000
    assert figures["full run"]["largest |profile| / error"] < 4  # An unscreened sky, at 4σ.
    assert figures["graph of 100 partitions"]["MB"] < 10


def test_the_speed_benchmark_gives_its_figures_and_its_plot(tmp_path):
    words = ["--side", "3", "--only", "photometry", "filtering", "--plot", str(tmp_path / "t.png")]
    figures = speed.main(words)
    assert all(0 < figure < math.inf for figure in figures.values())
    assert (tmp_path / "t.png").exists()
