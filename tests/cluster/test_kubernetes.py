"""The manifest and the image, as far as they can be tried without Kubernetes or Docker."""

import inspect
import json
import re
import shlex
import shutil
import sys
import time
from contextlib import nullcontext
from importlib.resources import files
from importlib.util import find_spec

import dask
import pytest
import yaml
from distributed import Client

import daskscreen as ds
from daskscreen.tasks.cluster import compute, reporting
from tests.cluster.checks import (
    assert_only_key_holders_enter,
    assert_refused,
    assert_same_result,
    upload,
)
from tests.cluster.processes import (
    DEPLOY,
    PATIENCE,
    ROOT,
    free_ports,
    listening,
    require,
    run,
    wait_for,
)

pytestmark = pytest.mark.slow
MANIFEST = (DEPLOY / "kubernetes/job.yaml").read_text()


@pytest.fixture
def operator():
    require(find_spec("dask_kubernetes"), "the extra kubernetes is not installed")
    from dask_kubernetes.operator.controller import controller

    return controller


def closed(schema):
    """Kubernetes drops a field that it does not know; here such a field is an error."""
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if schema.get("type") == "object" else {}
    return (strict if "properties" in schema else {}) | {k: closed(v) for k, v in schema.items()}


def faults(resource):
    from jsonschema import Draft4Validator

    crds = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds"
    crd = yaml.safe_load((crds / f"{resource['kind'].lower()}.yaml").read_text())["spec"]
    versions = {f"{crd['group']}/{version['name']}": version for version in crd["versions"]}
    schema = versions[resource["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    return [
        error.message for error in Draft4Validator(closed(schema)).iter_errors(resource["spec"])
    ]


def test_the_job_and_its_cluster_fit_the_operators_schemas(operator):
    job = yaml.safe_load(MANIFEST)
    parts = job["spec"]["cluster"]["spec"]
    cluster = operator.build_cluster_spec("name", parts["worker"], parts["scheduler"], {}, {})
    assert faults(job) == faults(cluster) == []
    assert faults(yaml.safe_load(MANIFEST.replace("volumeMounts", "volumeMount")))


def test_the_cluster_goes_when_the_job_fails_and_no_pod_needs_a_claim(operator):
    import kopf

    phases = {
        handler.new
        for handler in kopf.get_default_registry()._changing.get_all_handlers()
        if handler.fn.__name__.startswith("handle_runner")
        and "cluster.delete()" in inspect.getsource(handler.fn)
    }
    assert phases == {"Succeeded", "Failed"}
    runner = yaml.safe_load(MANIFEST)["spec"]["job"]["spec"]
    # Only then does a container that fails, or hangs, put its pod in one of those phases.
    assert runner["restartPolicy"] == "Never" and runner["activeDeadlineSeconds"] > 0
    assert "persistentVolumeClaim" not in MANIFEST


def test_the_pods_commands_stack_in_a_bucket_over_tls(operator, survey, processes, tmp_path, s3):
    job, (port,) = yaml.safe_load(MANIFEST), free_ports(1)
    name, parts = job["metadata"]["name"], job["spec"]["cluster"]["spec"]
    service = operator.build_scheduler_service_spec(name, parts["scheduler"]["service"], {}, {})
    scheduler, worker = (
        deployment["spec"]["template"]
        for deployment in (
            operator.build_scheduler_deployment_spec(name, parts["scheduler"]["spec"], {}, {}),
            operator.build_worker_deployment_spec(
                "a", "b", name, 0, parts["worker"]["spec"], {}, {}
            ),
        )
    )
    runner = operator.build_job_pod_spec(name, name, "b", job["spec"]["job"]["spec"], {}, {})
    assert service["spec"]["selector"].items() <= scheduler["metadata"]["labels"].items()

    assert run(DEPLOY / "make-tls.sh", tmp_path / "tls").returncode == 0
    upload(survey, s3)

    def start(pod):
        """Stand in for the kubelet: volumes are folders, and the pod and service are loopback."""
        (container,) = pod["spec"]["containers"]
        mounts = tuple(mount["mountPath"] for mount in container["volumeMounts"])

        def here(text):
            text = text.replace("8786", str(port)).replace(":8787", ":0").replace("s3://BUCKET", s3)
            text = text.replace(f"//{service['metadata']['name']}:", "//127.0.0.1:")
            return f"{tmp_path}{text}" if text.startswith(mounts) else text

        env = {entry["name"]: here(entry.get("value", "127.0.0.1")) for entry in container["env"]}
        args = [re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], here(a)) for a in container["args"]]
        if container.get("envFrom") != [{"secretRef": {"name": "daskscreen-bucket"}}]:
            env["AWS_SECRET_ACCESS_KEY"] = "absent"
        return processes.start(container["name"], *args, **env)

    # The operator starts all the pods at once, and the scheduler's may be the last to run.
    command = start(runner)
    time.sleep(15)
    assert command.poll() is None, command.log.read_text()
    pod, address = start(scheduler), f"tls://127.0.0.1:{port}"
    wait_for(lambda: port in {found.port for found in listening(pod)}, "the scheduler")
    start(worker)
    assert_only_key_holders_enter(address)
    keyless = run("daskscreen", "info", survey.catalog, "--scheduler", address)
    assert_refused(keyless, address, "TLS")
    # A step with no tasks, as when every realisation is reused, has a progress bar too.
    bars = reporting(lambda label: nullcontext(lambda done, total: None))
    settings = yaml.safe_load((tmp_path / "tls/dask.yaml").read_text())
    with dask.config.set(dask.config.merge(dask.config.config, settings)), Client(address), bars:
        assert compute([], label="Simulating") == []
    assert command.wait(PATIENCE) == 0, command.log.read_text()
    assert_same_result(ds.open_result(s3 / "out"), survey.on_threads())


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
