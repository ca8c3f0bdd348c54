"""A cluster that cannot do the job is refused at the start, in one message."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import daskscreen as ds
from tests.cluster.checks import assert_refused
from tests.cluster.processes import Cluster, free_ports, require, run

pytestmark = pytest.mark.slow


def stack(sky, catalog, out, scheduler):
    return run(
        "daskscreen", "stack", sky, catalog, "--out", out, "--scheduler", scheduler, "--quiet"
    )


def package(folder, code):
    """The environment in which `import daskscreen` runs this code."""
    (folder / "daskscreen").mkdir(parents=True)
    (folder / "daskscreen/__init__.py").write_text(code)
    return {"PYTHONPATH": folder}


@pytest.fixture(scope="module")
def other_node(tmp_path_factory, survey):
    """One of two workers has its own empty `local` folder, and can only read `read-only`."""
    require(run("unshare", "-rm", "true").returncode == 0, "needs a mount namespace")
    folder = tmp_path_factory.mktemp("node")
    shutil.copytree(survey.catalog, folder / "local/parts")
    shutil.copy(survey.sky, folder / "local")
    (folder / "read-only").mkdir()
    mounts = (
        'mount -t tmpfs none ../local && mount -o bind,ro ../read-only ../read-only && exec "$@"'
    )
    with Cluster(folder / "cluster") as cluster:
        cluster.add_worker("unshare", "-rm", "sh", "-c", mounts, "sh")
        cluster.fill(2)
        yield cluster, folder


def test_the_command_names_all_that_a_worker_cannot_see(other_node, survey):
    cluster, folder = other_node
    sky, out = folder / "local/map.fits", folder / "local/out"
    done = stack(sky, survey.catalog, out, cluster.file)
    assert_refused(done, "1 of 2 workers", f"{sky} is not visible", f"{out}/scratch is not visible")
    assert str(survey.catalog) not in done.stderr
    assert not out.exists()


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (lambda s: ds.stack(s.sky, "local/parts", scratch="a"), "parts is not visible"),
        (lambda s: ds.stack(s.sky, "local/parts/*", scratch="a"), "parquet is not visible"),
        (lambda s: ds.stack(s.sky, s.catalog, scratch="local"), "local is not visible"),
        (lambda s: ds.stack(s.sky, s.catalog, scratch="read-only"), "read-only is not writable"),
        (lambda s: ds.photometry("local/map.fits", s.catalog), "fits is not visible"),
        (lambda s: ds.filter_map(s.sky, "local/legs.zarr"), "is not visible"),
        (lambda s: ds.import_map("local/map.fits", "map.zarr"), "fits is not visible"),
        (lambda s: ds.import_catalog("local/parts", "rows"), "parts is not visible"),
        (lambda s: ds.import_catalog(s.catalog, "local/rows"), "local is not visible"),
        (lambda s: ds.simulate("local/sky"), "sky is not visible"),
    ],
)
def test_every_step_checks_its_inputs_and_its_folder(other_node, survey, monkeypatch, call, fault):
    cluster, folder = other_node
    monkeypatch.chdir(folder)
    with cluster.client(), pytest.raises(ds.InputError, match=f"1 of 2 workers.*{fault}"):
        call(survey)


def test_workers_with_another_version_or_none_are_refused(survey, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_worker(**package(tmp_path / "old", "__version__ = '0.0.1'"))
        cluster.add_worker(**package(tmp_path / "none", "raise ModuleNotFoundError"))
        cluster.fill(3)
        done = stack(survey.sky, survey.catalog, tmp_path / "out", cluster.address)
    assert_refused(done, "2 of 3 workers", f"0.0.1, not {ds.__version__}", "not installed")


def test_a_scheduler_without_the_package_is_refused(survey, tmp_path):
    missing = package(tmp_path / "none", "raise ModuleNotFoundError")
    with Cluster(tmp_path / "cluster", **missing) as cluster:
        done = stack(survey.sky, survey.catalog, tmp_path / "out", cluster.address)
    assert_refused(done, "On the scheduler, daskscreen is not installed")


def test_an_unreachable_scheduler_is_named(survey, tmp_path):
    closed = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    (tmp_path / "stale.json").write_text(json.dumps({"address": closed}))
    (tmp_path / "empty.json").touch()
    cases = {
        closed: "Cannot reach the scheduler",
        tmp_path / "stale.json": closed,
        tmp_path / "empty.json": "not a scheduler file",
        tmp_path / "absent.json": "no file",
        "tcp://127.0.0.1:port": "Cannot reach the scheduler",
    }
    # Side by side, since each waits for its time limit.
    with ThreadPoolExecutor(len(cases)) as pool:
        runs = pool.map(
            lambda scheduler: stack(survey.sky, survey.catalog, tmp_path / "out", scheduler), cases
        )
    for done, (scheduler, phrase) in zip(runs, cases.items(), strict=True):
        assert_refused(done, scheduler, phrase)
