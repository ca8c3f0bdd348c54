"""Whatever runs on threads gives the same on worker processes in another working directory."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pixell import enmap

import daskscreen as ds
from daskscreen.physics.estimators import ESTIMATORS, Estimator
from daskscreen.tasks.cluster import compute, reporting
from tests.cluster.checks import assert_same_result
from tests.cluster.processes import environment, exposed, listening, wait_for

slow = pytest.mark.slow
SIMULATIONS = {"covariance": "simulations", "n_sims": 12}


def test_a_cluster_gives_the_stack_that_threads_give(cluster, survey, tmp_path):
    with cluster.client() as client:
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        result = ds.stack(survey.sky, survey.frame, scratch=tmp_path)
        after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(after[worker] > count for worker, count in before.items())
    assert_same_result(result, survey.on_threads())


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "bootstrap"},
        {"covariance": "analytic", "image": True, "null": ("shifted",)},
        SIMULATIONS,
        {"filters": "lensing-safe", "beam": 1.6, "edge_margin": 60},
    ],
    ids=["bootstrap", "analytic", "simulations", "lensing-safe"],
)
def test_every_covariance_and_filter_agrees(cluster, survey, tmp_path, options):
    with cluster.client():
        result = ds.stack(survey.sky, survey.frame, scratch=tmp_path, **options)
    assert_same_result(result, survey.on_threads(**options))


@slow
def test_shuffled_velocities_do_not_depend_on_the_order_in_which_rows_arrive(
    cluster, long_survey, tmp_path
):
    options = {"estimator": ("ksz",), "velocity": "velocity", "null": ("shuffled",)}
    with cluster.client():
        result = ds.stack(long_survey.sky, long_survey.frame, scratch=tmp_path, **options)
    assert_same_result(result, long_survey.on_threads(**options))


@slow
def test_lazy_photometry_filters_from_inside_a_task(cluster, survey, tmp_path):
    expected = ds.photometry(survey.sky, survey.frame, scratch=tmp_path / "threads").compute()
    with cluster.client():
        rows = ds.photometry(survey.sky, survey.frame, scratch=tmp_path / "cluster")
        assert not list(tmp_path.glob("cluster/legs-*"))
        found = rows.compute()
    assert (expected["status"] == "used").sum() > 1000
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@slow
def test_imported_maps_agree(cluster, survey, tmp_path):
    expected = ds.import_map(survey.sky, tmp_path / "threads.zarr").load()
    with cluster.client():
        found = ds.import_map(survey.sky, tmp_path / "cluster.zarr").load()
    xr.testing.assert_equal(found, expected)


@slow
def test_imported_catalogs_agree_row_by_row(cluster, survey, tmp_path):
    ds.import_catalog(survey.frame, tmp_path / "threads")
    with cluster.client():
        ds.import_catalog(survey.frame, tmp_path / "cluster")
    found, expected = (pd.read_parquet(tmp_path / name) for name in ("cluster", "threads"))
    assert sorted(found["id"]) == list(range(len(survey.rows)))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@slow
def test_simulated_skies_agree(cluster, tmp_path):
    options = {"ra_range": (200, 205), "dec_range": (10, 12), "clustered": True, "kappa": 0.05}
    folders = tmp_path / "cluster", tmp_path / "threads"
    with cluster.client():
        truth = ds.simulate(folders[0], **options)
    assert truth == ds.simulate(folders[1], **options)
    pd.testing.assert_frame_equal(*(pd.read_parquet(f / "catalog.parquet") for f in folders))
    np.testing.assert_array_equal(*(enmap.read_map(str(f / "map.fits")) for f in folders))


@slow
def test_reconstructed_maps_agree(cluster, survey, tmp_path):
    options = {"beam": 1.6, "n_sims": 2}
    expected = ds.reconstruct(survey.sky, tmp_path / "threads.zarr", **options).load()
    with cluster.client():
        found = ds.reconstruct(survey.sky, tmp_path / "cluster.zarr", **options).load()
    assert np.isfinite(expected["I"]).any()
    xr.testing.assert_equal(found, expected)


@slow
def test_relative_paths_mean_the_same_on_workers(cluster, survey, tmp_path, monkeypatch):
    shutil.copy(survey.sky, tmp_path / "map.fits")
    shutil.copytree(survey.catalog, tmp_path / "parts")
    monkeypatch.chdir(tmp_path)
    with cluster.client() as client:
        assert str(tmp_path) not in client.run(os.getcwd).values()
        ds.stack("map.fits", "parts/*.parquet", out="direct", scratch="cache")
        ds.import_map("map.fits", "map.zarr")
        ds.import_catalog("parts", "catalog.parquet")
        ds.filter_map("map.zarr", "legs.zarr")
        ds.photometry("legs.zarr", "catalog.parquet", out="rows.parquet")
        ds.stack("legs.zarr", "catalog.parquet", out="stepwise")
    assert_same_result(Path("direct"), survey.on_threads())
    assert_same_result(Path("stepwise"), survey.on_threads())
    used = pd.read_parquet("rows.parquet")["status"] == "used"
    assert used.sum() == survey.on_threads()["n_used"]


@slow
def test_a_users_own_estimator_travels_to_the_workers(cluster, survey, tmp_path, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "mine", Estimator(lambda t, _: 2 * t, lambda t, _: 2 * t * t))
    with cluster.client():
        result = ds.stack(survey.sky, survey.frame, estimator="mine", scratch=tmp_path)
    expected = survey.on_threads().sel(estimator="ti")
    assert (abs(result["profile"] - expected["profile"]) < 1e-4 * expected["error"]).all()


@slow
def test_progress_counts_a_clusters_tasks_to_the_end(cluster, survey, tmp_path):
    bars = []

    @contextmanager
    def bar(label):
        bars.append((label, counts := []))
        yield lambda *count: counts.append(count)

    with cluster.client(), reporting(bar):
        result = ds.stack(survey.sky, survey.frame, scratch=tmp_path)
        compute([dask.delayed(time.sleep)(n / 2) for n in range(4)], label="Sleeping")
        with pytest.raises(ZeroDivisionError):
            compute([dask.delayed(divmod)(1, 0)], label="Failing")
    assert_same_result(result, survey.on_threads())
    assert {"Importing the map", "Filtering", "Stacking"} <= {label for label, _ in bars}
    for label, counts in bars[:-1]:
        assert counts[-1][0] == counts[-1][1] > 0, label
    assert any(0 < done < total for done, total in bars[-2][1])


@slow
def test_the_command_draws_its_bars_from_a_cluster(cluster, survey, tmp_path):
    command = ["daskscreen", "stack", survey.sky, survey.catalog, "--out", tmp_path]
    terminal = environment(TTY_COMPATIBLE=1, TTY_INTERACTIVE=1, TERM="xterm")
    done = subprocess.run(
        [*command, "--scheduler", cluster.file], env=terminal, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert any("Stacking" in line and "100%" in line for line in done.stderr.decode().splitlines())
    assert_same_result(tmp_path, survey.on_threads())


@slow
def test_a_local_run_listens_nowhere_but_on_loopback(cluster, survey, processes, tmp_path):
    assert listening(cluster.scheduler), "the check must be able to see a socket"
    arguments = survey.sky, survey.catalog, "--out", tmp_path / "out", "--workers", 2
    command, seen = processes.start("local", "daskscreen", "stack", *arguments), set()
    wait_for(lambda: seen.update(listening(command)) or command.poll() is not None, "the run")
    assert not exposed(seen)
    assert_same_result(tmp_path / "out", survey.on_threads())
