import threading
import time

import dask
import pytest

from daskscreen.tasks import compute, cores

GROUPS = {
    "a container": ("0::/", {"memory.max": 3000}),
    "a batch job": (
        "0::/slurm/job_7/step_0",
        {"slurm/job_7/memory.max": 3000, "slurm/job_7/step_0/memory.max": "max"},
    ),
    "the first version": (
        "5:cpu,cpuacct:/other\n4:memory:/job_7\n0::/",
        {"memory/job_7/memory.limit_in_bytes": 3000, "memory/memory.limit_in_bytes": 2**63},
    ),
    "a container that sees its host's name for it": (
        "4:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 3000},
    ),
}


@pytest.fixture(autouse=True)
def no_limit(monkeypatch):
    for name in ("MEM_LIMIT", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("kind", GROUPS)
def test_the_limit_of_a_control_group_is_found(tmp_path, kind):
    own, limits = GROUPS[kind]
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cores.memory_limits(tmp_path)) == 3000


@pytest.mark.parametrize(
    ("settings", "chosen", "expected"),
    [
        ({"MEM_LIMIT": 2**32}, None, 2),
        ({"MEM_LIMIT": 2**29}, None, 1),
        ({"MEM_LIMIT": 2**29}, 3, 3),
        ({"SLURM_MEM_PER_NODE": 4096}, None, 2),
        ({"SLURM_MEM_PER_CPU": 512, "SLURM_CPUS_ON_NODE": 8}, None, 2),
    ],
)
def test_no_more_threads_run_than_memory_has_room_for(monkeypatch, settings, chosen, expected):
    monkeypatch.setattr(dask.system, "CPU_COUNT", 64)
    for name, value in settings.items():
        monkeypatch.setenv(name, str(value))
    together = threading.Barrier(expected, timeout=30)

    def meet():
        together.wait()
        time.sleep(0.005)
        return threading.get_ident()

    with dask.config.set(num_workers=chosen):
        threads = compute([dask.delayed(meet)() for _ in range(12)], label="")
    assert len(set(threads)) == expected


def test_no_task_outlives_a_graph_that_fails():
    begun, ended = threading.Event(), []

    def slow():
        begun.set()
        time.sleep(0.1)
        ended.append(True)

    def fail():
        begun.wait(30)
        raise KeyboardInterrupt

    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        compute([dask.delayed(slow)(), dask.delayed(fail)()], label="")
    assert ended
