import logging
import shutil
import threading
import time
from functools import partial

import dask
import numpy as np
import pytest

import daskscreen as ds
from daskscreen.physics.grid import Grid
from daskscreen.sky import monte_carlo as module
from daskscreen.sky.monte_carlo import Pace, monte_carlo
from daskscreen.storage.fields import read_by_rows
from daskscreen.tasks import Scratch, Workspace, side_by_side

# Two bands, and more pixels than a task holds.
GRID = Grid((1024, 20_000), 10, -1 / 120, 0, 1 / 120)
SKY = 2**20


class Gauge:
    """The most that were ever inside at once."""

    def __init__(self):
        self.now, self.most, self.lock = 0, 0, threading.Lock()

    def __enter__(self):
        with self.lock:
            self.now += 1
            self.most = max(self.most, self.now)

    def __exit__(self, *_):
        with self.lock:
            self.now -= 1


@pytest.mark.parametrize(
    ("workers", "limit", "expected"), [(1, "1TB", 1), (4, "1TB", 4), (6, 3.5 * SKY, 3), (4, 1, 1)]
)
def test_as_many_skies_run_as_the_workers_and_the_bound_allow(tmp_path, workers, limit, expected):
    skies, tasks, together = Gauge(), Gauge(), threading.Barrier(expected)
    # Until a sky has been measured, a small bound lets only one run.
    alone = int(limit != "1TB")

    def task(_):
        with tasks:
            time.sleep(0.002)

    def measure(space, numbers, common):
        with skies:
            for _ in range(2):  # What has been freed does not count.
                with space.inner() as own:
                    own.array((512, 512))[:, :] = np.ones((512, 512))
                    if numbers[0] >= alone:
                        together.wait(20)
            space.map(task, range(8))
        return np.array(numbers)

    with dask.config.set({"num_workers": workers, "daskscreen.scratch-limit": limit}):
        found = list(monte_carlo(Scratch(tmp_path), GRID, measure, 12 + alone))
    assert np.ravel(found).tolist() == list(range(12 + alone))
    assert skies.most == expected and tasks.most <= workers
    assert not list(tmp_path.glob(".*"))


def test_a_failure_stops_the_other_skies_and_the_rerun_resumes(tmp_path):
    started = []

    def measure(space, numbers, common):
        started.append(number := numbers[0])
        if failing and number == 3:
            raise ZeroDivisionError
        while failing and number == 2:
            space.map(time.sleep, [0.002])
        return np.array(numbers)

    failing = True
    with dask.config.set(num_workers=2):
        with pytest.raises(ZeroDivisionError):
            monte_carlo(Scratch(tmp_path), GRID, measure, 6)
        assert sorted(started) == [0, 1, 2, 3] and not list(tmp_path.glob(".*"))
        failing, started[:] = False, []
        found = list(monte_carlo(Scratch(tmp_path), GRID, measure, 6))
    assert sorted(started) == [2, 3, 4, 5] and np.ravel(found).tolist() == list(range(6))


def test_one_of_many_jobs_makes_the_rows_of_each_band_of_tiles_once(tmp_path):
    values, made = np.random.default_rng(0).random((300, 40), np.float32), []

    def make(rows):
        made.append(rows.start)
        return values[rows]

    boxes = {(y, x): np.s_[100 * y + 3 : 100 * y + 120 : 2, x::4] for y in (2, 0) for x in range(3)}
    space = Workspace(Scratch(tmp_path), one_of_many=True)
    found = space.map_tiles(partial(read_by_rows, make, values.shape), boxes)
    for tile, pixels in zip(sorted(boxes), found, strict=True):
        np.testing.assert_array_equal(pixels, values[boxes[tile]])
    assert sorted(made) == [0, 64, 192, 256]


def test_the_bound_is_half_of_the_free_space_unless_it_is_set(tmp_path):
    half = min(shutil.disk_usage(tmp_path).free / 2, 1e12)
    assert side_by_side.scratch_limit(Scratch(tmp_path / "new")) == pytest.approx(half, rel=0.2)
    with dask.config.set({"daskscreen.scratch-limit": "much"}), pytest.raises(ds.InputError):
        side_by_side.scratch_limit(Scratch(tmp_path))


@pytest.mark.parametrize(
    ("at_once", "seconds", "said"),
    [
        (1, 84, ["about 3.0 hours more. Try this."]),
        (32, 100, ["about 5 minutes more. Try this."]),
        (1, 0.5, []),
    ],
)
def test_a_long_run_says_once_how_long_it_will_take(monkeypatch, caplog, at_once, seconds, said):
    clock = [0.0]
    monkeypatch.setattr(module, "monotonic", lambda: clock[0])
    pace = Pace(128, 128, "Try this.")
    with caplog.at_level(logging.INFO, "daskscreen"):
        for done in range(1, 129):
            clock[0] = seconds * np.ceil(done / at_once)
            pace.note(done, at_once)
            assert len(caplog.messages) == len(said) * (done >= at_once)
    assert all(line.endswith(end) for line, end in zip(caplog.messages, said, strict=True))


@pytest.mark.parametrize("grid", [GRID, Grid.covering((0, 1), (0, 1), 5)], ids=["spread", "small"])
def test_skies_of_any_size_give_the_estimate_and_the_hint(tmp_path, monkeypatch, caplog, grid):
    monkeypatch.setattr(module, "LONG_SECONDS", 0)
    with caplog.at_level(logging.INFO, "daskscreen"), dask.config.set(num_workers=1):
        monte_carlo(Scratch(tmp_path), grid, lambda *_: np.zeros(1), 12, hint="Try this.")
    assert "12 simulated skies will take" in caplog.messages[0]
    assert caplog.text.count("Try this.") == 1


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_how_many_skies_run_at_once(patch, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "MOST_PIXELS_IN_TASK", 0)
    usages, found = [], []
    usage = side_by_side.Usage
    monkeypatch.setattr(side_by_side, "Usage", lambda: usages.append(usage()) or usages[-1])
    options = {"covariance": "simulations", "n_sims": 12, "filters": "lensing-safe", "beam": 1.6}
    for workers in (1, 6):
        with dask.config.set(num_workers=workers):
            stack = ds.stack(patch.map, patch.catalog, edge_margin=60, **options)
            out = tmp_path / f"{workers}.zarr"
            tau = ds.reconstruct(patch.map, out, beam=1.6, n_sims=9, estimator="lhqe")
            found.append((stack["sim_mean"].values, tau["I"].values))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-9)
    np.testing.assert_array_equal(found[0][1], found[1][1])
    # This small map is padded to whole chunks.
    assert 0 < max(usage.peak for usage in usages) < module.BYTES_PER_PIXEL * 1024**2
