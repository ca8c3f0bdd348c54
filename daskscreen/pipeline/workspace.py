"""Where a computation keeps its arrays, and how it runs its tasks."""

import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import dask
import numpy as np

from daskscreen.io.fields import ChunkFiles, Field, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.io.outputs import draft_beside
from daskscreen.pipeline import engine

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workspace:
    """With a folder, arrays are chunk files and tasks go to dask, so no one holds a whole map.

    With none, arrays are in memory and tasks run in turn: a whole small job inside one task.
    """

    folder: Path | None = None
    label: str = "Working"

    def array(
        self,
        shape: tuple[int, int],
        dtype: Any = np.float32,
        *,
        chunks: tuple[int, int] = (CHUNK, CHUNK),
        name: str | None = None,
    ) -> Any:
        """A new array, to be written in whole chunks. Only a named one outlives the work."""
        if self.folder is None:
            return np.empty(shape, dtype)
        path = self.folder / (name or f"work/{uuid.uuid4().hex}")
        chunks = min(chunks[0], shape[0]), min(chunks[1], shape[1])
        return ChunkFiles(str(path), shape, chunks, np.dtype(dtype))

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if self.folder is None:
            return [task(item) for item in items]
        # As one opaque callable, the task is neither searched for dask objects nor hashed.
        work = [dask.delayed(partial(task, item))(dask_key_name=_key(task)) for item in items]
        return engine.compute(work, label=self.label)

    def keep(self, field: Field, shape: tuple[int, int], name: str | None = None) -> Any:
        """Evaluate a lazy field once, band by band, and hold its values."""
        target = self.array(shape, name=name)
        self.map(partial(_copy, field, target), blocks(shape[0], CHUNK))
        return target

    def free(self, *arrays: Any) -> None:
        for array in arrays:
            if isinstance(array, ChunkFiles):
                shutil.rmtree(array.folder)

    def tidy(self) -> None:
        """Remove the unnamed arrays."""
        if self.folder is not None:
            shutil.rmtree(self.folder / "work", ignore_errors=True)


@contextmanager
def temporary_workspace(scratch: Path, label: str) -> Iterator[Workspace]:
    with draft_beside(scratch / "work") as folder:
        yield Workspace(folder, label)


def _key(task: Any) -> str:
    """A unique key whose first word names the task on the dashboard."""
    function = getattr(task, "func", task)
    return f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"


def _copy(field: Field, target: Any, rows: slice) -> None:
    target[rows, :] = field[rows, slice(None)]
