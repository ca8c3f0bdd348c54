"""The SLURM recipes, on a private one-node SLURM."""

import json
import os
import re
import shutil
import sys
from importlib.util import find_spec

import pandas as pd
import psutil
import pytest

from tests.cluster.checks import assert_only_key_holders_enter, assert_same_result
from tests.cluster.processes import (
    DEPLOY,
    PATIENCE,
    Processes,
    exposed,
    free_ports,
    listening,
    require,
    run,
    wait_for,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """The environment in which SLURM's commands reach it."""
    require(shutil.which("slurmctld"), "SLURM is not installed; run deploy/slurm/install.sh")
    require(os.geteuid() == 0, "SLURM's daemons need root")
    folder = tmp_path_factory.mktemp("slurm")
    env = {"SLURM_CONF": folder / "slurm.conf"}
    with Processes(folder) as processes:
        service = processes.start("slurm", DEPLOY / "slurm/one-node.sh", folder, *free_ports(2))
        wait_for(lambda: len(listening(service)) >= 2 or service.poll() is not None, "SLURM")
        assert service.poll() is None, service.log.read_text()
        assert not exposed(listening(service))
        wait_for(lambda: "idle" in run("sinfo", **env).stdout, "the node")
        yield env
        run("scancel", "--me", **env)
        wait_for(lambda: not queue(env), "the jobs to end")


def queue(slurm):
    return run("squeue", "--noheader", "--format=%i", **slurm).stdout.split()


def sockets_of_jobs(folder):
    """A job's processes are not the test's descendants, but they work in its folder."""
    jobs = [job for job in psutil.process_iter(["cwd"]) if job.info["cwd"] == str(folder)]
    return {address for job in jobs for address in listening(job)}


def submit(slurm, folder, key, *arguments, flags=()):
    """Start the batch script with two workers. Returns the job's number."""
    command = "sbatch", "--parsable", "--ntasks=2", *flags, DEPLOY / "slurm/job.sbatch", *arguments
    done = run(*command, cwd=folder, **slurm, DASK_CONFIG=key, INTERFACE="lo")
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def outcome(slurm, folder, job):
    """The job's exit status and its output."""
    wait_for(lambda: job not in queue(slurm), "the job to end")
    status = re.search(r"ExitCode=(\d+):0", run("scontrol", "show", "job", job, **slurm).stdout)
    return int(status[1]), (folder / f"slurm-{job}.out").read_text()


def memory_of_workers(folder, job):
    return re.findall(r"Memory: +(\S+) GiB", (folder / f"dask-{job}.log").read_text())


def wait_for_workers(folder, job):
    log = folder / f"dask-{job}.log"
    wait_for(lambda: log.exists() and log.read_text().count("Registered to") == 2, "the workers")


@pytest.fixture
def key(tmp_path):
    assert run(DEPLOY / "make-tls.sh", tmp_path / "tls").returncode == 0
    return tmp_path / "tls"


def test_the_batch_script_stacks_over_tls(slurm, key, survey, tmp_path):
    job = submit(slurm, tmp_path, key, "stack", survey.sky, survey.catalog, "--out", "out")
    wait_for_workers(tmp_path, job)
    file = tmp_path / f"scheduler-{job}.json"
    address, sockets = json.loads(file.read_text())["address"], sockets_of_jobs(tmp_path)
    assert_only_key_holders_enter(address)
    assert int(address.split(":")[-1]) in {port for _, port in sockets}
    assert not exposed(sockets)

    status, said = outcome(slurm, tmp_path, job)
    assert status == 0, said
    assert_same_result(tmp_path / "out", survey.on_threads())
    assert not file.exists()
    assert len(memory_of_workers(tmp_path, job)) == 2


@pytest.mark.parametrize(("flags", "gib"), [(["--mem=3G"], "1.50"), (["--mem=0"], None)])
def test_the_workers_share_the_memory_however_it_is_asked_for(
    slurm, key, survey, tmp_path, flags, gib
):
    arguments = "import-catalog", survey.catalog, "rows"
    job = submit(slurm, tmp_path, key, *arguments, flags=flags)
    status, said = outcome(slurm, tmp_path, job)
    assert status == 0, said
    assert len(pd.read_parquet(tmp_path / "rows")) == len(survey.rows)
    (found,) = set(memory_of_workers(tmp_path, job))
    assert found == gib if gib else float(found) > 2


def test_a_job_that_loses_all_its_workers_fails_and_does_not_idle(slurm, key, survey, tmp_path):
    arguments = survey.sky, survey.catalog, "--out", "out", "--covariance", "simulations"
    job = submit(slurm, tmp_path, key, "stack", *arguments, flags=["--mem-per-cpu=3G"])
    wait_for_workers(tmp_path, job)
    assert memory_of_workers(tmp_path, job) == ["3.00"] * 2
    wait_for(lambda: "Filtering" in (tmp_path / f"slurm-{job}.out").read_text(), "the stack")
    run("scancel", "--signal=KILL", f"{job}.0", **slurm)
    status, said = outcome(slurm, tmp_path, job)
    assert status == 2, said
    assert "Lost the scheduler" in said and "Traceback" not in said


def test_the_batch_script_does_not_start_without_a_key(slurm, tmp_path):
    status, said = outcome(slurm, tmp_path, submit(slurm, tmp_path, ""))
    assert status != 0 and "make-tls.sh" in said


def test_an_adaptive_cluster_grows_from_nothing_and_leaves_no_job(
    slurm, survey, processes, tmp_path
):
    require(find_spec("dask_jobqueue"), "dask-jobqueue is not installed; it is in the extra slurm")
    script = DEPLOY / "slurm/adaptive.py", survey.sky, survey.catalog, "out"
    user = processes.start(
        "adaptive", sys.executable, *script, **slurm, DASK_JOBQUEUE__SLURM__INTERFACE="lo"
    )

    def has_worker():
        return any("Registered to" in log.read_text() for log in tmp_path.glob("slurm-*.out"))

    wait_for(lambda: user.poll() is not None or has_worker(), "a worker")
    assert user.poll() is None, user.log.read_text()
    assert not exposed(sockets_of_jobs(tmp_path))
    assert_only_key_holders_enter(re.search(r"The scheduler is at (\S+)", user.log.read_text())[1])

    assert user.wait(PATIENCE) == 0, user.log.read_text()
    assert_same_result(tmp_path / "out", survey.on_threads())
    wait_for(lambda: not queue(slurm), "the jobs to end")
