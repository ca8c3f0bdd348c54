"""A client, a scheduler, three workers and an S3 server, on hosts that share no disk."""

import os
import re
import signal
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import dask
import pytest
import xarray as xr
from distributed import Client, WorkerPlugin, get_client, get_task_stream

import daskscreen as ds
from benchmarks.object_store import client_settings, make_bucket, server_command
from daskscreen.sky import monte_carlo
from daskscreen.storage.locations import Location
from daskscreen.tasks import workspace
from daskscreen.tasks.cluster import reporting
from tests.cluster.checks import assert_same_result
from tests.cluster.hosts import Network, pause
from tests.cluster.processes import PATIENCE, ROOT, addresses, require, run, wait_for

pytestmark = pytest.mark.slow
SIMULATIONS = {"covariance": "simulations", "n_sims": 6}
INPUTS = Location("s3://bucket/inputs")
STAGES = ("Importing the map", "Importing the catalog", "Filtering", "Stacking", "Simulating")


@pytest.fixture(scope="module")
def hosts(tmp_path_factory, survey, s3_installed):
    require(run("unshare", "--net", "--mount", "ip", "link").returncode == 0, "needs root and ip")
    with Network(tmp_path_factory.mktemp("hosts"), tmp_path_factory.getbasetemp()) as network:
        store, head, client, *nodes = map(network.add_host, ["store", "head", "client", *"abc"])
        # With one attempt, it is not the S3 library that gets over a fault.
        network.settings = client_settings(f"http://{store.ip}:9000") | {"AWS_MAX_ATTEMPTS": 1}
        store.start(*server_command(store.disk, range(9001, 9010)))
        front = store.start(sys.executable, ROOT / "tests/cluster/front.py", store.ip, 9000, 9001)
        quiet = "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}
        scheduler = head.start("dask", "scheduler", "--host", head.ip, *quiet, **impatient)
        address, call, workers = f"tcp://{head.ip}:8786", client.agent(), {}

        def fill():
            for node in nodes:
                if node.name not in workers or workers[node.name].poll() is not None:
                    own = "--host", node.ip, "--name", node.name, "--nthreads", 1, "--no-nanny"
                    workers[node.name] = node.start("dask", "worker", address, *own, *quiet)
            call(connect, address, len(nodes))

        fill()
        call(make_bucket, "bucket")
        for path in (survey.sky, *survey.catalog.iterdir()):
            call(
                Location.write_bytes,
                INPUTS / f"{path.relative_to(survey.sky.parent)}",
                path.read_bytes(),
            )
        yield SimpleNamespace(**locals())


@pytest.fixture
def folder(hosts):
    hosts.fill()
    return Location(f"s3://bucket/{uuid.uuid4().hex}")


@cache
def client_of(address):
    return Client(address, timeout=PATIENCE)


def connect(address, count):
    client_of(address).wait_for_workers(count, PATIENCE)


def pipeline(folder, spread=False, doomed=()):
    """On the client: import, filter, stack and simulate. It pauses at the start of each stage."""
    seen = set()

    @contextmanager
    def stage(label):
        if label in STAGES and label not in seen:
            seen.add(label)
            if label in doomed:
                get_client().run(doom, workers=[addresses(get_client())[doomed[label]]])
            pause(label)
        yield lambda done, total: None

    size = 0 if spread else monte_carlo.MOST_PIXELS_IN_TASK
    with reporting(stage), patch.object(monte_carlo, "MOST_PIXELS_IN_TASK", size):
        ds.import_map(INPUTS / "map.fits", folder / "map.zarr")
        ds.import_catalog(INPUTS / "parts", folder / "rows")
        ds.filter_map(folder / "map.zarr", folder / "legs.zarr")
        ds.stack(folder / "legs.zarr", folder / "rows", out=folder / "out", **SIMULATIONS)
    assert seen == set(STAGES)
    return ds.open_result(folder / "out")


def doom(dask_worker):
    """This worker dies when it has next written a task's files, before it can tell anyone."""

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory"):
                os.kill(os.getpid(), signal.SIGKILL)

    dask_worker.plugins["killer"] = Killer()


def test_the_hosts_share_no_path(hosts, folder, survey):
    def refusal():
        with pytest.raises(ds.InputError) as caught:
            ds.stack(INPUTS / "map.fits", INPUTS / "parts", out="out")
        return str(caught.value)

    assert not hosts.call(os.path.exists, survey.sky)
    assert re.search("3 of 3 workers.*scratch is not visible.*bucket", hosts.call(refusal))


def test_a_worker_with_a_wrong_key_is_named_at_the_start(hosts, folder):
    def set_secret(secret):
        import fsspec

        fsspec.config.conf["s3"] = {"key": "dummy", "secret": secret} if secret else {}

    def refusal():
        first = [addresses(get_client())["a"]]
        get_client().run(set_secret, "wrong", workers=first)
        try:
            with pytest.raises(ds.InputError) as caught:
                ds.stack(INPUTS / "map.fits", INPUTS / "parts", out=folder)
        finally:
            get_client().run(set_secret, None, workers=first)
        return str(caught.value)

    assert re.search("1 of 3 workers, Access to s3://.* is refused", hosts.call(refusal))


def test_from_bucket_to_bucket_the_result_is_the_local_one(hosts, folder, survey):
    result = hosts.call(pipeline, folder, on_pause=lambda stage: None)
    assert_same_result(result, survey.on_threads(**SIMULATIONS))
    assert not [name for name in hosts.call(Location.files, folder) if ".partial" in name]


def test_killed_workers_change_nothing(hosts, folder, survey):
    doomed = {"Filtering": "a", "Simulating": "b"}
    result = hosts.call(pipeline, folder, True, doomed, on_pause=lambda stage: None)
    assert [hosts.workers[name].poll() for name in "abc"] == [-signal.SIGKILL] * 2 + [None]
    assert_same_result(result, survey.on_threads(**SIMULATIONS))


def test_hosts_that_are_cut_off_change_nothing(hosts, folder, survey):
    """The store is cut off briefly, and a worker until the scheduler has given it up."""
    node, log = hosts.nodes[0], hosts.scheduler.log
    removals = log.read_text().count("Remove worker")

    def given_up():
        wait_for(lambda: log.read_text().count("Remove worker") > removals, "the worker's removal")

    def cut_off(host, wait):
        host.cut_off()
        try:
            wait()
        finally:
            host.plug_in()

    def cut_off_within_a_task():
        with stalling(hosts, r"PUT .*realisations.*/0\.0") as stalled:
            # Every worker is then in the middle of writing a sky.
            stalled(3)
            node.cut_off()
        cut_off(node, given_up)

    def act(stage):
        if stage == "Filtering":
            hosts.store.cut_off()
            cuts.append(pool.submit(cut_off, hosts.store, lambda: time.sleep(4)))
        if stage == "Simulating":
            cuts.append(pool.submit(cut_off_within_a_task))

    with ThreadPoolExecutor() as pool:
        cuts = []
        result = hosts.call(pipeline, folder, True, on_pause=act)
    assert [cut.result() for cut in cuts] == [None, None]
    assert_same_result(result, survey.on_threads(**SIMULATIONS))
    hosts.workers[node.name].kill()
    hosts.workers[node.name].wait()


def test_a_store_that_returns_errors_for_a_while_changes_nothing(hosts, folder, survey):
    def failures():
        return hosts.front.log.read_text().count("failed")

    def recover(before):
        try:
            wait_for(lambda: failures() > before, "a request")
            time.sleep(2.5)
        finally:
            hosts.store.shell("rm failing")

    def act(stage):
        hosts.store.shell("touch failing")
        outages.append(pool.submit(recover, failures()))

    with ThreadPoolExecutor() as pool:
        outages = []
        result = hosts.call(pipeline, folder, on_pause=act)
    assert [outage.result() for outage in outages] == [None] * len(STAGES)
    assert_same_result(result, survey.on_threads(**SIMULATIONS))


@contextmanager
def stalling(hosts, pattern):
    """The store leaves such requests unanswered. Yields a function that waits for some."""

    def count():
        return hosts.front.log.read_text().count("stalled")

    before = count()
    hosts.store.shell(f"printf %s '{pattern}' > next && mv next stalling")
    try:
        yield lambda more: wait_for(lambda: count() >= before + more, f"the request {pattern}")
    finally:
        hosts.store.shell("rm stalling")


def test_after_a_killed_client_nothing_unfinished_opens_and_the_rerun_resumes(
    hosts, folder, survey
):
    def start(*words):
        return hosts.client.start("daskscreen", *words, "--scheduler", hosts.address)

    def kill_at(request, *words):
        with stalling(hosts, request) as stalled:
            job = start(*words)
            stalled(1)
            job.kill()
            job.wait()
        return job.log.read_text()

    def opens(function, source):
        try:
            return function(source) is not None
        except ds.InputError:
            return False

    importing = "import-map", INPUTS / "map.fits", folder / "map.zarr"
    kill_at(r"PUT .*/map\.zarr/I/0\.0", *importing)
    assert hosts.call(Location.exists, folder / "map.zarr")
    assert not hosts.call(opens, ds.open_map, folder / "map.zarr")
    hosts.call(lambda: ds.import_map(*importing[1:]) is None)

    stacking = "stack", folder / "map.zarr", INPUTS / "parts", "--out", folder / "out"
    stacking += "--covariance", "simulations", "--n-sims", 6
    kill_at(r"PUT .*/legs-.*/small_samples/0\.0", *stacking)
    said = kill_at(r"PUT .*/000003-000004\.npy", *stacking)
    assert "Reusing the footprint" in said and "Reusing the legs" not in said
    assert not hosts.call(opens, ds.open_result, folder / "out")

    last = start(*stacking)
    assert last.wait(PATIENCE) == 0, last.log.read_text()
    assert "Reusing the legs" in (said := last.log.read_text())
    assert int(re.search(r"Reusing (\d+) of 6 realisations", said)[1]) >= 3
    assert_same_result(hosts.call(ds.open_result, folder / "out"), survey.on_threads(**SIMULATIONS))
    names = hosts.call(Location.files, folder)
    assert not [name for name in names if ".partial" in name]
    assert sum(name.endswith("small_samples/0.0") for name in names) == 1


def watched(work, scratch, limit):
    """On the client: a result, the most skies with a task running, and the most bytes of skies."""
    key, sizes, over = workspace.task_key, [0], threading.Event()

    def keyed_by_sky(task):
        return f"{key(task)}-{threading.current_thread().name}"

    def watch():
        while not over.wait(0.2):
            of_skies = re.compile(r"(realisations|mean-field)-.*partial")
            sizes.append(sum(f.size for n, f in scratch.files().items() if of_skies.match(n)))

    with (
        patch.object(monte_carlo, "MOST_PIXELS_IN_TASK", 0),
        patch.object(workspace, "task_key", keyed_by_sky),
        dask.config.set({"daskscreen.scratch-limit": limit}),
        get_task_stream() as stream,
        ThreadPoolExecutor(1) as pool,
    ):
        watching = pool.submit(watch)
        try:
            result = work(scratch)
        finally:
            over.set()
        watching.result()
    spans = [
        (span["start"], span["stop"], str(task["key"]).partition("Thread")[2].partition("'")[0])
        for task in stream.data
        for span in task["startstops"]
        if span["action"] == "compute" and "ThreadPool" in str(task["key"])
    ]
    # The scheduler's corrections to the workers' clocks blur the ends of a task.
    cores = [
        (0.9 * start + 0.1 * stop, 0.1 * start + 0.9 * stop, sky) for start, stop, sky in spans
    ]
    skies = max(len({sky for a, b, sky in cores if a <= moment <= b}) for moment, _, _ in cores)
    return result, skies, max(sizes)


def test_skies_of_one_band_fill_three_workers_within_the_bound(hosts, folder, survey):
    def stack(scratch):
        return ds.stack(INPUTS / "map.fits", INPUTS / "parts", scratch=scratch, **SIMULATIONS)

    free, skies, unbounded = hosts.call(watched, stack, folder / "free", "1TB")
    assert skies >= 3
    bound, skies, size = hosts.call(watched, stack, folder / "bound", limit := 25e6)
    assert skies >= 2 and 0 < size <= limit < unbounded
    for result in (free, bound):
        assert_same_result(result, survey.on_threads(**SIMULATIONS))


def test_the_skies_of_a_reconstruction_run_side_by_side_too(hosts, folder, survey, tmp_path):
    options = {"beam": 1.6, "n_sims": 6}

    def reconstruct(scratch):
        tau = ds.reconstruct(INPUTS / "map.fits", folder / "tau.zarr", scratch=scratch, **options)
        return tau["I"].compute().reset_coords(drop=True)

    tau, skies, _ = hosts.call(watched, reconstruct, folder / "scratch", "1TB")
    expected = ds.reconstruct(survey.sky, tmp_path / "tau.zarr", **options)["I"].compute()
    assert skies >= 2
    xr.testing.assert_allclose(tau, expected, rtol=0, atol=1e-6 * float(abs(expected).max()))
