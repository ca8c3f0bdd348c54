"""Dask, the workspace in which tasks keep their arrays, and scratch."""

from daskscreen.tasks.cluster import (
    active_client,
    check_workers,
    compute,
    reuse_freed_memory,
    spare_threads,
)
from daskscreen.tasks.scratch import Scratch, key_of, open_scratch
from daskscreen.tasks.workspace import Workspace

__all__ = ["Scratch", "Workspace", "check_workers", "compute", "key_of", "open_scratch"]
__all__ += ["active_client", "spare_threads"]

# Every worker that gets a task comes through here, whenever it joins.
reuse_freed_memory()
