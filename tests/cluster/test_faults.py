"""Workers and clients die, join, leave and compete, and the result stays the same."""

import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pandas as pd
import pytest
from distributed import Event, WorkerPlugin

import daskscreen as ds
from daskscreen.sky import monte_carlo
from tests.cluster.checks import assert_same_result
from tests.cluster.processes import PATIENCE, Cluster, addresses, wait_for

pytestmark = pytest.mark.slow
SIMULATIONS = {"covariance": "simulations", "n_sims": 12}
# The name that dask gives to the task that grids one partition.
GRIDDING = "chunk"


@contextmanager
def killing_a_worker(cluster, folder, task):
    """Kill the first worker that finishes such a task, before it can tell the scheduler.

    The task's files are then written, so doing it again is the chance to count a row twice.
    """
    journal, verdict = folder / "finished.txt", folder / "killed.txt"

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if start in ("executing", "long-running") and finish == "memory":
                with journal.open("a") as file:
                    file.write(f"{key}\n")
                if task in str(key):
                    with suppress(FileExistsError), verdict.open("x") as file:
                        print(key, file=file, flush=True)
                        os.kill(os.getpid(), signal.SIGKILL)

    before = cluster.living()
    with cluster.client() as client:
        client.register_plugin(Killer(), name="killer")
        try:
            yield
        finally:
            client.unregister_worker_plugin("killer")
    assert verdict.exists(), f"no {task} among {journal.read_text()}"
    (dead,) = before - cluster.living()
    assert cluster.workers[dead].returncode == -signal.SIGKILL
    _, later = journal.read_text().split(verdict.read_text(), 1)
    assert task in later, "the stage must go on after the kill"


def stack_command(processes, name, survey, cluster, *options, program=("daskscreen",)):
    arguments = survey.sky, survey.catalog, "--out", name, "--scheduler", cluster.file, *options
    return processes.start(name, *program, "stack", *arguments)


@pytest.mark.parametrize(
    ("task", "options"),
    [
        pytest.param("synthesis", {}, id="filtering"),
        pytest.param(GRIDDING, {"covariance": "analytic"}, id="gridding"),
        pytest.param("in_memory", SIMULATIONS, id="simulations"),
    ],
)
def test_a_killed_worker_changes_nothing(cluster, survey, tmp_path, task, options):
    with killing_a_worker(cluster, tmp_path, task):
        result = ds.stack(survey.sky, survey.frame, scratch=tmp_path, **options)
    assert_same_result(result, survey.on_threads(**options))


def test_a_worker_killed_in_a_sky_that_is_spread_over_workers_changes_nothing(
    cluster, survey, tmp_path, monkeypatch
):
    options = {"covariance": "simulations", "n_sims": 3}
    expected = survey.on_threads(**options)
    monkeypatch.setattr(monte_carlo, "MOST_PIXELS_IN_TASK", 0)
    with killing_a_worker(cluster, tmp_path, "band_of_tiles"):
        result = ds.stack(survey.sky, survey.frame, scratch=tmp_path, **options)
    assert_same_result(result, expected)


@pytest.mark.parametrize("task", ["shuffle-transfer", GRIDDING])
def test_a_worker_killed_in_the_shuffle_loses_no_row(cluster, long_survey, tmp_path, task):
    options = {"estimator": ("mean",)}
    with killing_a_worker(cluster, tmp_path, task):
        result = ds.stack(long_survey.sky, long_survey.frame, scratch=tmp_path, **options)
    assert "shuffle-barrier" in (tmp_path / "finished.txt").read_text()
    assert_same_result(result, long_survey.on_threads(**options))


@pytest.mark.parametrize("task", ["shuffle-transfer", "write_part"])
def test_a_worker_killed_in_a_catalogs_import_loses_no_row(cluster, survey, tmp_path, task):
    ds.import_catalog(survey.frame, tmp_path / "threads")
    with killing_a_worker(cluster, tmp_path, task):
        ds.import_catalog(survey.frame, tmp_path / "cluster")
    found, expected = (pd.read_parquet(tmp_path / name) for name in ("cluster", "threads"))
    assert sorted(found["id"]) == list(range(len(survey.rows)))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_worker_killed_under_lazy_photometry_changes_nothing(cluster, survey, tmp_path):
    expected = ds.photometry(survey.sky, survey.frame, scratch=tmp_path / "threads").compute()
    with killing_a_worker(cluster, tmp_path, "synthesis"):
        found = ds.photometry(survey.sky, survey.frame, scratch=tmp_path / "cluster").compute()
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_workers_may_all_leave_and_others_join(cluster, survey, tmp_path):
    with cluster.client() as client, ThreadPoolExecutor(1) as pool:
        job = pool.submit(ds.stack, survey.sky, survey.frame, scratch=tmp_path, **SIMULATIONS)
        wait_for(lambda: list(tmp_path.glob("*legs*")) or job.done(), "the filtering")
        # One is retired, and the other told to stop, as by a batch system at its time limit.
        retired, stopped = cluster.living()
        cluster.workers[stopped].terminate()
        # The scheduler declines to retire the last worker while it holds results.
        if not client.retire_workers([addresses(client)[retired]], close_workers=True):
            cluster.workers[retired].terminate()
        for name in (retired, stopped):
            cluster.workers[name].wait(PATIENCE)
        assert not job.done()
        cluster.add_worker()
        cluster.add_worker()
        result = job.result(PATIENCE)
    assert not {retired, stopped} & cluster.living()
    assert_same_result(result, survey.on_threads(**SIMULATIONS))


def test_a_killed_client_resumes_with_its_legs_and_realisations(
    cluster, survey, processes, tmp_path
):
    def finished():
        files = tmp_path.glob("out/scratch/realisations-*/*.npy")
        return {path: path.stat().st_mtime_ns for path in files}

    def legs():
        files = tmp_path.glob("out/scratch/legs-*/*/*")
        return {path: path.stat().st_mtime_ns for path in files}

    options = "--covariance", "simulations", "--n-sims", 32
    first = stack_command(processes, "out", survey, cluster, *options)
    wait_for(lambda: finished() or first.poll() is not None, "a realisation")
    first.kill()
    assert first.wait(PATIENCE) == -signal.SIGKILL, first.log.read_text()
    assert not (tmp_path / "out/result.zarr").exists()
    kept = finished() | legs()

    second = stack_command(processes, "out", survey, cluster, *options)
    assert second.wait(PATIENCE) == 0, second.log.read_text()
    assert "Reusing the legs" in (said := second.log.read_text())
    assert 0 < int(re.search(r"Reusing (\d+) of 32 realisations", said)[1]) < 32
    assert legs() and kept.items() <= (finished() | legs()).items()
    assert_same_result(tmp_path / "out", survey.on_threads(covariance="simulations", n_sims=32))


# The command, which stops in the middle of making the legs until the other user has come as far.
FILTERING_USER = """
import sys, distributed
from daskscreen.cli.app import main
from daskscreen.errors import log

def meet(record):
    if "Filtering" in record.getMessage():
        distributed.Event(f"filtering-{me}").set()
        assert distributed.Event(f"filtering-{other}").wait(patience)
    return True

patience, me, other = (sys.argv.pop(1) for _ in range(3))
log.addFilter(meet)
main()
"""


@pytest.mark.parametrize("seeds", [(0, 1), (0, 0)], ids=["apart", "same job, same scratch"])
def test_two_users_at_once_get_their_own_results(cluster, survey, processes, tmp_path, seeds):
    jobs, names = {}, [f"{user}{sum(seeds)}" for user in "ab"]
    for name, other, seed in zip(names, names[::-1], seeds, strict=True):
        script = sys.executable, "-c", FILTERING_USER, f"{PATIENCE} s", name, other
        options = "--covariance", "simulations", "--n-sims", 12, "--seed", seed, "--scratch", seed
        jobs[name] = stack_command(processes, name, survey, cluster, *options, program=script)
    for (name, job), seed in zip(jobs.items(), seeds, strict=True):
        assert job.wait(2 * PATIENCE) == 0, job.log.read_text()
        assert "Filtering" in job.log.read_text()
        assert_same_result(tmp_path / name, survey.on_threads(**SIMULATIONS, seed=seed))


SHUFFLING_USER = """
import sys, distributed
from daskscreen import stack
from daskscreen.io.catalogs import contents

contents.PARTITION_ROWS = 1200
scheduler, sky, catalog, out, aperture = sys.argv[1:]
with distributed.Client(scheduler):
    distributed.Event(f"ready-{out}").set()
    distributed.Event("go").wait()
    stack(sky, catalog, out=out, scratch="scratch", estimator="mean", aperture=aperture)
"""


def test_two_users_may_shuffle_the_same_catalog_at_once(cluster, long_survey, processes, tmp_path):
    script = sys.executable, "-c", SHUFFLING_USER, cluster.address
    inputs = long_survey.sky, long_survey.catalog
    jobs = {name: processes.start(name, *script, *inputs, name, name) for name in ("cap", "ring")}
    shuffles = cluster.scheduler.log.read_text().count("initialized by task")
    with cluster.client():
        assert all(Event(f"ready-{name}").wait(PATIENCE) for name in jobs)
        Event("go").set()
        for job in jobs.values():
            assert job.wait(PATIENCE) == 0, job.log.read_text()
    assert cluster.scheduler.log.read_text().count("initialized by task") > shuffles
    for name in jobs:
        expected = long_survey.on_threads(estimator=("mean",), aperture=name)
        assert_same_result(tmp_path / name, expected)


def test_a_scheduler_lost_in_the_run_ends_it_with_a_message(survey, processes, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.fill(1)
        job = stack_command(processes, "out", survey, cluster, "--covariance", "simulations")
        wait_for(lambda: "Simulating" in job.log.read_text(), "the simulations")
        cluster.scheduler.kill()
        assert job.wait(PATIENCE) == 2, job.log.read_text()
    assert "Traceback" not in (said := job.log.read_text())
    assert said.splitlines()[-1].startswith("Error: Lost the scheduler")


def test_a_task_that_kills_every_worker_ends_the_run_with_a_message(survey, processes, tmp_path):
    with Cluster(tmp_path / "cluster", DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=0) as cluster:
        cluster.fill(1)
        job = stack_command(processes, "out", survey, cluster, "--covariance", "simulations")
        wait_for(lambda: list(tmp_path.glob("out/scratch/realisations-*/*")), "a realisation")
        cluster.workers["worker-0"].kill()
        assert job.wait(PATIENCE) == 2, job.log.read_text()
    assert "Traceback" not in (said := job.log.read_text())
    assert "memory" in said.splitlines()[-1]
