"""How many threads this process may run, within its cores and the memory that it was granted."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import dask.config
import dask.system

from daskscreen.errors import log

THREAD_BYTES = 2 * 10**9


def local_threads() -> int:
    """The number that the user chose, or else a thread for each core that memory has room for."""
    if chosen := dask.config.get("num_workers", None):
        return chosen
    cores, limit = dask.system.CPU_COUNT, min(memory_limits(), default=None)
    if limit is None or (fitting := max(limit // THREAD_BYTES, 1)) >= cores:
        return cores
    log.info(
        f"Using {fitting} of {cores} cores, as memory is limited to {limit / 1e9:.2g} GB and each "
        f"may take {THREAD_BYTES / 1e9:g}."
    )
    return fitting


def memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits in bytes that JupyterHub, SLURM, and any control group around this process set.

    dask reads only the outermost control group, which is not a batch job's.
    """
    per_cpu = _whole("SLURM_MEM_PER_CPU") * _whole("SLURM_CPUS_ON_NODE")
    yield from filter(None, [_whole("MEM_LIMIT"), (_whole("SLURM_MEM_PER_NODE") or per_cpu) << 20])
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / controllers
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        own = Path(group.lstrip("/"))
        for file in (mount / folder / name for folder in (own, *own.parents) for name in names):
            with suppress(OSError, ValueError):  # With no limit, it says "max".
                yield int(file.read_text())


def _whole(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0
