"""Where a computation keeps its arrays, and how it runs its tasks."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskscreen.storage.fields import ChunkFiles, Field, blocks, keeping_rows
from daskscreen.storage.half_sampled import held
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks.cluster import compute, task_key
from daskscreen.tasks.scratch import Scratch

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class _Graph:
    """Steps that have not run yet. Each is some tasks, and a barrier that waits for them all.

    The next step follows the barriers `after`, and nothing follows the `ends` so far. The steps
    write the arrays `made`. Older arrays that are `spent` are removed once the graph has run,
    because a task that is lost with its worker reads them again.
    """

    tasks: dict[Any, Task] = field(default_factory=dict)
    after: list[str] = field(default_factory=list)
    ends: set[str] = field(default_factory=set)
    made: set[str] = field(default_factory=set)
    spent: list[Scratch] = field(default_factory=list)

    def add(self, task: Callable[[Any], Any], items: Iterable[Any]) -> list[tuple[str, int]]:
        """Add a step, and return its tasks' keys."""
        name = task_key(task)
        before, keys = [TaskRef(key) for key in self.after if key in self.tasks], []
        for number, item in enumerate(items):
            keys.append(key := (name, number))
            # As one opaque callable, the task is neither searched for dask objects nor hashed.
            # As a producer of data it goes to any free worker, and not to the barrier's.
            call = partial(_call, task, item)
            self.tasks[key] = Task(key, call, *before, _data_producer=bool(before))
        barrier = task_key(_barrier)
        self.tasks[barrier] = Task(barrier, _barrier, *(map(TaskRef, keys) if keys else before))
        self.after, self.ends = [barrier], self.ends.difference(self.after) | {barrier}
        return keys

    def run(self, label: str, wanted: Sequence[tuple[str, int]] = ()) -> list[Any]:
        """Run every step. Only the last one's results can be `wanted`."""
        name, spent = uuid.uuid4().hex, self.spent
        graph = HighLevelGraph({name: self.tasks}, {name: set()})
        keys = [*wanted, *self.ends.difference(self.after if wanted else ())]
        self.tasks, self.ends, self.made, self.spent = {}, set(), set(), []
        work = [Delayed(key, graph, layer=name) for key in keys]
        results = compute(work, label=label) if work else []
        for folder in spent:
            folder.remove()
        return results[: len(wanted)]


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
    graph: _Graph | None = None

    @contextmanager
    def chained(self) -> Iterator["Workspace"]:
        """A workspace whose steps wait, and run as one graph when a `map` needs their results.

        Until then, or the end of the block, only its own tasks may read what they write.
        """
        if self.graph is not None or self.scratch is None:
            yield self
            return
        yield replace(self, graph=(graph := _Graph()))
        graph.run(self.label)

    def each(
        self, job: Callable[["Workspace", Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        """Jobs of several steps, none of which reads what another writes, side by side."""
        with self.chained() as space:
            if (graph := space.graph) is None or self.one_of_many:
                return [job(space, item) for item in items]
            start, ends, results = graph.after, [], []
            for item in items:
                graph.after = start
                results.append(job(space, item))
                ends += graph.after
            graph.after = list(dict.fromkeys(ends)) or start
            return results

    @property
    def is_slow(self) -> bool:
        """Whether each of its chunks is a request to a server."""
        return self.scratch is not None and self.scratch.prefix.is_slow

    def map_chunks(self, shape: tuple[int, int]) -> tuple[int, int]:
        """The chunks of a map that is written four tiles or more at a time.

        A request to a bucket is costly, and so are the many files of a wide map.
        """
        return CHUNK, (4 if self.is_slow or shape[1] > 12 * CHUNK else 1) * CHUNK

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
        if self.graph is not None:
            self.graph.made.add(str(folder.prefix))
        return folder.array(shape, chunks, dtype, packed)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """A task's result on each item."""
        if self.scratch is None:
            return [task(item) for item in items]
        graph = self.graph or _Graph()
        return graph.run(self.label, graph.add(task, items))

    def write(self, task: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Run a task that only fills arrays on each item. In a chain, that is put off."""
        if self.graph is None:
            self.map(task, items)
        else:
            self.graph.add(task, items)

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
        self.write(partial(_copy, field, target), blocks(shape[0], CHUNK))
        return target

    def free(self, *arrays: Any) -> None:
        """Remove arrays, once the steps so far have run."""
        for files in filter(lambda files: isinstance(files, ChunkFiles), map(held, arrays)):
            folder, graph = Scratch(files.folder), self.graph
            if graph is None or not graph.tasks:
                folder.remove()
            elif files.folder in graph.made:
                graph.add(Scratch.remove, [folder])
                folder.uncount()
            else:
                graph.spent.append(folder)

    @contextmanager
    def inner(self) -> Iterator["Workspace"]:
        """A workspace like this one, whose arrays are removed when the block ends."""
        with self.scratch.temporary() if self.scratch else nullcontext() as own:
            yield replace(self, scratch=own)
            self.finish()

    def finish(self) -> None:
        """Run the steps that were put off."""
        if self.graph is not None:
            self.graph.run(self.label)

    def tidy(self) -> None:
        """Remove the unnamed arrays."""
        self.finish()
        if self.scratch is not None:
            (self.scratch / "work").remove()


def _call(task: Callable[[Item], Result], item: Item, *barriers: None) -> Result:
    return task(item)


def _barrier(*results: object) -> None:
    """A task that does nothing, and so only waits for all the tasks of a step."""


@keeping_rows()
def _band_of_tiles(task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    return [task(item) for item in items]


def _copy(field: Field, target: Any, rows: slice) -> None:
    target[rows, :] = field[rows, slice(None)]
