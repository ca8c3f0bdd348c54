"""The public functions and the dask graphs that they build."""

from daskscreen.pipeline.memory import reuse_freed_memory

# Every worker that gets a task comes through here, whenever it joins.
reuse_freed_memory()
