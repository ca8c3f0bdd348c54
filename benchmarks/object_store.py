"""A real S3 server on this machine, SeaweedFS, for benchmarks and tests. Its keys are dummies."""

import os
import re
import socket
import subprocess
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import fsspec

KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}
SERVICES = ("s3", "master", "volume", "filer")


def server_command(folder, ports):
    """A server on loopback. The first of nine ports is S3's, and the last has its counters."""
    flags = [f"-{name}.port{kind}" for kind in ("", ".grpc") for name in SERVICES]
    return [
        *("env", *(f"{name}={value}" for name, value in KEYS.items())),
        *("weed", "server", "-s3", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *(f"{flag}={port}" for flag, port in zip([*flags, "-metricsPort"], ports, strict=True)),
        *(f"-{name}.localSocket={folder}/{name}.sock" for name in ("s3", "filer")),
        *("-s3.port.iceberg=0", "-master.telemetry=false", "-master.electionTimeout=1s"),
        *("-volume.max=200", "-master.volumeSizeLimitMB=1000", "-volume.minFreeSpace=10MiB"),
    ]


def client_settings(endpoint):
    """The environment in which a client knows this server alone, and asks no one for keys."""
    return KEYS | {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "*",
        "no_proxy": "*",
    }


def make_bucket(name, patience=120):
    """Make a bucket, as soon as the server that the environment names can take a file."""
    deadline = time.monotonic() + patience
    system = fsspec.filesystem("s3", skip_instance_cache=True)
    while True:
        try:
            system.makedirs(name, exist_ok=True)
            system.pipe_file(f"{name}/first", bytes(2**16))
            return system.rm_file(f"{name}/first")
        except Exception:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


@contextmanager
def object_store(folder, bucket):
    """Serve one bucket to this process and its children. Yields a function that counts traffic."""
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(9)]
        ports = [server.getsockname()[1] for server in held]

    def traffic():
        with urllib.request.urlopen(f"http://127.0.0.1:{ports[-1]}/metrics") as answer:
            text = answer.read().decode()
        counters = {"requests": "request_total"} | {
            f"bytes {way}": f"bucket_traffic_{way}_bytes_total" for way in ("received", "sent")
        }
        return {
            name: sum(map(float, re.findall(rf"^SeaweedFS_s3_{counter}\S* (\S+)", text, re.M)))
            for name, counter in counters.items()
        }

    folder.mkdir(exist_ok=True)
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(server_command(folder, ports), stdout=log, stderr=log) as server,
        patch.dict(os.environ, client_settings(f"http://127.0.0.1:{ports[0]}")),
    ):
        try:
            fsspec.get_filesystem_class("s3").clear_instance_cache()
            make_bucket(bucket)
            yield traffic
        finally:
            server.kill()
