"""Where a computation keeps its arrays, and how it runs its tasks."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np

from daskscreen.io.fields import ChunkFiles, Field, blocks, keeping_rows
from daskscreen.io.half_sampled import held
from daskscreen.io.layout import CHUNK
from daskscreen.io.paths import is_url, place
from daskscreen.tasks.cluster import compute
from daskscreen.tasks.scratch import Scratch

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workspace:
    """The arrays and the tasks of one computation.

    With scratch, arrays are chunk files and tasks go to dask, so no one holds a whole map. With
    none, arrays are in memory and tasks run in turn: a whole small job inside one task. A job
    that is `one_of_many` fills the workers with the others, so it spares scratch and the scheduler.
    """

    scratch: Scratch | None = None
    label: str = "Working"
    one_of_many: bool = False

    def map_chunks(self, shape: tuple[int, int]) -> tuple[int, int]:
        """The chunks of a map that is written four tiles or more at a time.

        A request to a bucket is costly, and so are the many files of a wide map.
        """
        in_bucket = self.scratch is not None and is_url(self.scratch.prefix)
        return CHUNK, (4 if in_bucket or shape[1] > 12 * CHUNK else 1) * CHUNK

    def array(
        self,
        shape: tuple[int, int],
        dtype: Any = np.float32,
        *,
        chunks: tuple[int, int] = (CHUNK, CHUNK),
        name: str | None = None,
        packed: bool = False,
    ) -> Any:
        """A new array, to be written in whole chunks. Only a named one outlives the work.

        One that is mostly constant may be `packed`.
        """
        if self.scratch is None:
            return np.empty(shape, dtype)
        chunks = min(chunks[0], shape[0]), min(chunks[1], shape[1])
        folder = self.scratch / (name or f"work/{uuid.uuid4().hex}")
        return folder.array(shape, chunks, dtype, packed)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if self.scratch is None:
            return [task(item) for item in items]
        # As one opaque callable, the task is neither searched for dask objects nor hashed.
        work = [dask.delayed(partial(task, item))(dask_key_name=_key(task)) for item in items]
        return compute(work, label=self.label)

    def map_tiles(
        self, task: Callable[[Item], Result], items: Mapping[tuple[int, int], Item]
    ) -> list[Result]:
        """A task's results on the item of each tile, in the order of the tiles.

        In one of many jobs a whole band is one task, so its fields need not be held as pixels.
        """
        if not self.one_of_many:
            return self.map(task, (items[tile] for tile in sorted(items)))
        bands = itertools.groupby(sorted(items), key=lambda tile: tile[0])
        runs = [[items[tile] for tile in band] for _, band in bands]
        return [result for run in self.map(partial(_band_of_tiles, task), runs) for result in run]

    def map_bands(self, task: Callable[[slice], Result], rows: int) -> list[Result]:
        """A task's results on each band of a map's rows."""
        return self.map(task, blocks(rows, CHUNK))

    def keep(self, field: Field, shape: tuple[int, int], name: str | None = None) -> Any:
        """Evaluate a lazy field once, band by band, and hold its values."""
        target = self.array(shape, chunks=self.map_chunks(shape), name=name)
        self.map_bands(partial(_copy, field, target), shape[0])
        return target

    def free(self, *arrays: Any) -> None:
        for array in arrays:
            if isinstance(files := held(array), ChunkFiles):
                Scratch(place(files.folder)).remove()

    @contextmanager
    def inner(self) -> Iterator["Workspace"]:
        """A workspace like this one, whose arrays are removed when the block ends."""
        with self.scratch.temporary() if self.scratch else nullcontext() as own:
            yield replace(self, scratch=own)

    def tidy(self) -> None:
        """Remove the unnamed arrays."""
        if self.scratch is not None:
            (self.scratch / "work").remove()


def _key(task: Any) -> str:
    """A unique key whose first word names the task on the dashboard."""
    function = getattr(task, "func", task)
    return f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"


@keeping_rows()
def _band_of_tiles(task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    return [task(item) for item in items]


def _copy(field: Field, target: Any, rows: slice) -> None:
    target[rows, :] = field[rows, slice(None)]
