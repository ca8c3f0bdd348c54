"""Real schedulers, workers and services, as processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from pathlib import Path

import psutil
import pytest
from distributed import Client

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PATIENCE = 120


def require(present, remedy):
    if not present:
        (pytest.fail if os.environ.get("DASKSCREEN_REQUIRE_ALL") else pytest.skip)(remedy)


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def environment(**more):
    """This Python's commands come first, as in an activated environment."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = {"PATH": path, "OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1} | more
    return os.environ | {name: str(value) for name, value in settings.items()}


def run(*command, cwd=None, timeout=PATIENCE, **env):
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment(**env),
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def listening(process):
    """The addresses at which a process and its descendants accept connections."""
    found = set()
    for member in family(process):
        with suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in member.net_connections() if c.status == psutil.CONN_LISTEN}
    return found


def exposed(addresses):
    return [address for address in addresses if not ip_address(address.ip).is_loopback]


class Processes(ExitStack):
    """Starts commands in a folder, which takes their logs, and ends them and their children."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        folder.mkdir(exist_ok=True)

    def start(self, name, *command, **env):
        log = self.folder / f"{name}.log"
        with log.open("w") as file:
            process = psutil.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=environment(**env),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
            )
        process.log = log
        self.callback(_end, process)
        return process


class Cluster(Processes):
    """A scheduler and its workers, whose working directory is not the tests'."""

    LOOPBACK = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"

    def __init__(self, folder, **env):
        super().__init__(folder)
        self.file, self.workers = folder / "scheduler.json", {}
        self.options = *self.LOOPBACK, "--scheduler-file", self.file
        self.scheduler = self.start(
            "scheduler", "dask", "scheduler", "--port", 0, *self.options, **env
        )

    @property
    def address(self):
        wait_for(lambda: self.file.exists() and self.file.read_text(), "the scheduler")
        return json.loads(self.file.read_text())["address"]

    def client(self):
        return Client(self.address)

    def add_worker(self, *wrapper, **env):
        name = f"worker-{len(self.workers)}"
        options = "--name", name, "--nthreads", 1, "--no-nanny", "--local-directory", self.folder
        self.workers[name] = self.start(
            name, *wrapper, "dask", "worker", *self.options, *options, **env
        )
        return name

    def living(self):
        return {name for name, worker in self.workers.items() if worker.poll() is None}

    def fill(self, count):
        """Replace the dead, and wait until all have joined."""
        for _ in range(count - len(self.living())):
            self.add_worker()
        with self.client() as client:
            wait_for(lambda: set(addresses(client)) == self.living(), "the workers")


def addresses(client):
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return {worker["name"]: address for address, worker in workers.items()}


def _end(process):
    members = family(process) if process.poll() is None else []
    for member in members[:1]:
        member.terminate()
        with suppress(psutil.TimeoutExpired):
            member.wait(20)
    for member in members:
        with suppress(psutil.NoSuchProcess):
            member.kill()
