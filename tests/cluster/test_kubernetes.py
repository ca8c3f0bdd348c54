"""The manifest under Kubernetes and the dask operator, and the image's steps without Docker."""

import json
import os
import re
import shlex
import shutil
import sys
import time
from importlib.util import find_spec

import fsspec
import pytest

import daskscreen as ds
from benchmarks.object_store import client_settings, make_bucket, server_command
from tests.cluster.checks import assert_only_key_holders_enter, assert_refused, assert_same_result
from tests.cluster.control_plane import PROGRAMS, ControlPlane
from tests.cluster.hosts import Network
from tests.cluster.processes import DEPLOY, ROOT, require, run

pytestmark = pytest.mark.slow
MANIFEST = (DEPLOY / "kubernetes/job.yaml").read_text().replace("BUCKET", "bucket")


@pytest.fixture
def kubernetes(tmp_path, tmp_path_factory, s3_installed):
    """A node with room for the command, the scheduler and two workers, and the job's secrets."""
    require(find_spec("dask_kubernetes"), "the extra kubernetes is not installed")
    require(all(map(shutil.which, PROGRAMS)), f"needs {', '.join(PROGRAMS)} on the path")
    require(run("unshare", "--net", "--mount", "ip", "link").returncode == 0, "needs root and ip")
    with Network(tmp_path, tmp_path_factory.getbasetemp()) as network:
        network.settings = {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "*", "no_proxy": "*"}
        store = network.add_host("store")
        store.start(*server_command(store.disk, range(9001, 9010)))
        store.start(sys.executable, ROOT / "tests/cluster/front.py", store.ip, 9000, 9001)
        plane, settings = ControlPlane(network, cores=4), client_settings(f"http://{store.ip}:9000")
        plane.call = store.agent()
        plane.call(lambda: os.environ.update(settings))
        plane.call(make_bucket, "bucket")
        lines = "\n".join(f"{name}={value}" for name, value in settings.items())
        file = plane.host.write("bucket.env", lines)
        plane.kubectl("create", "secret", "generic", "daskscreen-bucket", "--from-env-file", file)
        plane.host.shell(f"{DEPLOY}/make-tls.sh tls")
        key = "--cert", "tls/tls.crt", "--key", "tls/tls.key"
        plane.kubectl("create", "secret", "tls", "daskscreen-tls", *key)
        yield plane


def test_the_operator_runs_the_job_and_removes_its_cluster_however_it_ends(kubernetes, survey):
    def outcome():
        status = kubernetes.get("daskjob", "daskscreen").get("status", {})
        return "endTime" in status and status["jobStatus"]

    def has_no_cluster():
        left = kubernetes.kubectl("get", "daskclusters,deployments,pods", "-o", "name")
        return left == "pod/daskscreen-runner\n"

    def running(role):
        return [process for process in kubernetes.pods.values() if process.role == role]

    def is_late(pod):
        """The scheduler's pod starts long after the command's."""
        waited = [time.monotonic() - process.start for process in running("stack")]
        return pod["spec"]["containers"][0]["name"] != "scheduler" or max(waited, default=0) > 15

    misspelt = kubernetes.host.write("job.yaml", MANIFEST.replace("volumeMounts", "volumeMount"))
    assert "unknown field" in kubernetes.ask("apply", "-f", misspelt).stderr
    job = kubernetes.host.write("job.yaml", MANIFEST)

    # The bucket is still empty.
    kubernetes.kubectl("apply", "-f", job)
    assert kubernetes.run_node(until=outcome) == "Failed"
    (command,) = running("stack")
    assert command.returncode == 2 and "s3://bucket/map.fits" in command.log.read_text()
    kubernetes.run_node(until=has_no_cluster)

    inputs = {"bucket/map.fits": survey.sky.read_bytes()}
    inputs |= {f"bucket/catalog.parquet/{p.name}": p.read_bytes() for p in survey.catalog.iterdir()}
    kubernetes.call(lambda: fsspec.filesystem("s3").pipe(inputs))
    kubernetes.kubectl("delete", "-f", job)
    kubernetes.run_node(until=lambda: not kubernetes.get("pods"))
    kubernetes.kubectl("apply", "-f", job)
    kubernetes.run_node(
        until=lambda: any("Register worker" in p.log.read_text() for p in running("scheduler")),
        may_start=is_late,
    )
    address = f"tls://{running('scheduler')[0].host.ip}:8786"
    kubernetes.call(assert_only_key_holders_enter, address)
    keyless = "daskscreen", "info", "map.fits", "--scheduler", address
    assert_refused(run(*kubernetes.host.words(*keyless)), address, "TLS")
    assert len(running("worker")) == 2 and len(kubernetes.get("deployments")) == 33

    assert kubernetes.run_node(until=outcome) == "Successful", running("stack")[0].log.read_text()
    assert_same_result(
        kubernetes.call(lambda: ds.open_result("s3://bucket/out")), survey.on_threads()
    )
    kubernetes.run_node(until=has_no_cluster)


def test_the_images_steps_install_a_working_command(survey, tmp_path, s3):
    # Compiling every module would take most of the time.
    env = {"PIP_COMPILE": "false", "PYTHONPATH": ""}
    image, venv = tmp_path / "image", tmp_path / "venv"
    image.mkdir()
    assert run(sys.executable, "-m", "venv", venv).returncode == 0
    steps = re.findall(r"^([A-Z]+) (.*)", (DEPLOY / "kubernetes/Dockerfile").read_text(), re.M)
    for step, text in steps:
        words = json.loads(text) if text.startswith("[") else shlex.split(text)
        if step == "COPY":
            for source in words[:-1]:
                copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
                copy(ROOT / source, image / words[-1])
        elif step == "ENV":
            env |= dict(word.replace("=/", f"={tmp_path}/").split("=") for word in words)
        elif step in ("RUN", "CMD"):
            done = run(venv / "bin" / words[0], *words[1:], cwd=image, timeout=900, **env)
            assert done.returncode == 0, done.stderr
    shutil.rmtree(image)
    compiled = set((tmp_path / "opt/numba").rglob("*.nbc"))
    arguments = "stack", survey.sky, survey.catalog, "--out", s3
    done = run(venv / "bin/daskscreen", *arguments, cwd=tmp_path, **env)
    assert done.returncode == 0, done.stderr
    assert compiled and set((tmp_path / "opt/numba").rglob("*.nbc")) == compiled
    assert_same_result(ds.open_result(s3), survey.on_threads())
    shutil.rmtree(venv)
