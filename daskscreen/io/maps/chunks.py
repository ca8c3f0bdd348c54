"""Lazy arrays on a grid, whose chunks are filled from one shared source."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from daskscreen.io.layout import CHUNK
from daskscreen.io.paths import Origin
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

# 46 MB of float32: half of a band of the full sky at 0.5′.
CHUNK_SHAPE = (CHUNK, 44 * CHUNK)


def boxes(shape: tuple[int, ...], size: tuple[int, int]) -> Iterator[tuple[slice, slice]]:
    for top in range(0, shape[0], size[0]):
        for left in range(0, shape[1], size[1]):
            yield (
                slice(top, min(top + size[0], shape[0])),
                slice(left, min(left + size[1], shape[1])),
            )


def lazy_array(
    name: str,
    grid: Grid,
    dtype: type,
    load: Callable[[], Any],
    fill: Callable[[Any, slice, slice], Array],
    origin: Origin | None = None,
) -> da.Array:
    """The array whose chunks are fill(load(), rows, columns). One task does the loading.

    `origin` is the file that they read, if any. It is an error if that changes.
    """
    if origin:
        load, fill = partial(_unchanged, origin, load), partial(_unchanged, origin, fill)
    source = f"open-{name}"
    graph: dict[Any, Task] = {source: Task(source, load)}
    for rows, columns in boxes(grid.shape, CHUNK_SHAPE):
        key = name, rows.start // CHUNK_SHAPE[0], columns.start // CHUNK_SHAPE[1]
        graph[key] = Task(key, fill, TaskRef(source), rows, columns)
    chunks = da.core.normalize_chunks(CHUNK_SHAPE, grid.shape)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))


def same(source: Any) -> Any:
    """The `load` of a source that is ready as it is."""
    return source


def _unchanged(origin: Origin, read: Callable[..., Any], *args: Any) -> Any:
    try:
        return read(*args)
    finally:  # After a change, a failure to read is only its symptom.
        origin.check()
