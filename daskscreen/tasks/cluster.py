"""Where graphs run: on the active dask client if there is one, else on local threads."""

import asyncio
import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.utils import parse_timedelta
from threadpoolctl import ThreadpoolController

import daskscreen
from daskscreen.errors import InputError
from daskscreen.storage.configuration import configured
from daskscreen.storage.locations import Location
from daskscreen.tasks.cores import local_threads
from daskscreen.tasks.futures import gathered

if TYPE_CHECKING:
    from daskscreen.tasks.scratch import Scratch

# A progress bar takes the counts of finished and of all tasks, and is opened with its label.
Show = Callable[[int, int], None]
Progress = Callable[[str], AbstractContextManager[Show]]
_libraries = cache(ThreadpoolController)
_lock = threading.Lock()
# The limits on BLAS that are in force, oldest first. Only the oldest knows what there was before.
_limits: list[Any] = []
DASK_TRIM_THRESHOLD = "65536"
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)
# For graphs that run side by side: the local cores, and a check that raises if they are to stop.
sharing: ContextVar[tuple[Executor, Callable[..., None]]] = ContextVar("sharing")


@contextmanager
def reporting(progress: Progress | None) -> Iterator[None]:
    """Show the progress of the graphs that run in this block."""
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


def is_reported() -> bool:
    return _progress.get() is not None


def progress_bar(label: str) -> AbstractContextManager[Show]:
    progress = _progress.get()
    return progress(label) if progress else nullcontext(lambda done, total: None)


def active_client() -> Any:
    # No client can exist before `distributed` is imported, and importing it takes time.
    if "distributed" not in sys.modules:
        return None
    from distributed import Client, get_client

    if isinstance(chosen := dask.config.get("scheduler", None), Client):
        return chosen
    with suppress(ValueError):
        return client if (client := get_client()).get == dask.base.get_scheduler() else None
    return None


def seconds_to_wait() -> float:
    """How long a command waits for its scheduler to answer."""
    return configured("wait-for-scheduler", "10 s", parse_timedelta)


def thread_count() -> int:
    """How many tasks can run at once just now."""
    if (client := active_client()) is not None:
        return sum(client.nthreads().values())
    return spare_threads(1)


def spare_threads(partitions: int) -> int:
    """The threads that a partition may use, where partitions are fewer than the local cores."""
    if not _on_threads():
        return 1
    return max(local_threads() // partitions, 1)


def task_key(task: Callable[..., Any]) -> str:
    """A unique key whose first word names the task on the dashboard."""
    function = getattr(task, "func", task)
    return f"{getattr(function, '__name__', 'task').strip('_')}-{uuid4().hex}"


def reduction(task: Callable[[Any], Any], merge: Callable[[Any], Any], items: Iterable[Any]) -> Any:
    """A task's results on some items, merged eight at a time, as one dask object."""

    def step(function: Callable[..., Any], *parts: Any) -> Any:
        # As an opaque callable, a task is neither searched for dask objects nor hashed.
        return dask.delayed(function)(*parts, dask_key_name=task_key(function))

    level = [step(partial(task, item)) for item in items]
    while len(level) != 1:
        groups = [level[start : start + 8] for start in range(0, len(level), 8)] or [[]]
        level = [step(partial(merge), group) for group in groups]
    return level[0]


def compute(work: Any, *, label: str) -> Any:
    """The value of a dask collection, or of a list of them."""
    # dask.compute leaves a dataframe's steps apart, so a partition could hop between workers.
    if hasattr(type(work), "optimize"):
        work = work.optimize(fuse=True)
    cores, check = sharing.get((None, _go_on))
    check()
    with ExitStack() as stack:
        show = stack.enter_context(progress_bar(label)) if is_reported() and not cores else None
        if (client := active_client()) is not None and not _in_task():
            return gathered(client, partial(client.compute, work), show, check)
        # The callbacks are named, since dask's global ones are not safe for threads.
        ours = None, None, check, show and partial(_count_tasks, show), None
        settings: dict[str, Any] = {"callbacks": [ours, *(() if cores else Callback.active)]}
        if _on_threads():
            stack.enter_context(one_blas_thread())
            pool = cores or dask.config.get("pool", None) or _threads(stack)
            settings |= {"scheduler": dask.threaded.get, "pool": pool}
        return dask.compute(work, **{} if client else settings)[0]


def _go_on(*_: object) -> None:
    """The check of a graph that nothing stops."""


def _threads(stack: ExitStack) -> Executor:
    """Threads that end with the stack, so that no task outlives a graph that is cut short."""
    pool = ThreadPoolExecutor(local_threads())
    stack.callback(pool.shutdown, cancel_futures=True)
    return pool


def check_workers(inputs: Iterable[str], scratch: "Scratch") -> None:
    """Refuse a cluster that runs another version, or cannot read the inputs or write scratch."""
    if (client := active_client()) is None:
        return
    version = daskscreen.__version__

    # A local function travels whole, so it also runs where the package is missing.
    def faults(needs: list[tuple[str, str, bool]]) -> list[str]:
        try:
            theirs = __import__("daskscreen").__version__
        except (ImportError, AttributeError):  # A bare folder of that name imports too.
            return ["daskscreen is not installed"]
        found = [] if theirs == version else [f"daskscreen is {theirs}, not {version}"]
        for name, path, write in needs if theirs == version else ():
            from daskscreen.storage.outputs import access_faults

            found += access_faults(name, path, write=write)
        return found

    async def faults_aside(needs: list[tuple[str, str, bool]]) -> list[str]:
        """A worker that waits for a bucket must go on answering its scheduler."""
        return await asyncio.to_thread(faults, needs)

    # The scheduler unpacks every graph, and so imports the package too.
    if found := client.run_on_scheduler(faults, []):
        raise InputError(f"On the scheduler, {found[0]}. Install daskscreen {version} there.")
    # A new name tells a shared folder from a node's own folder at the same path.
    with scratch.temporary() as probe:
        needs = [(str(path), str(path), False) for path in inputs if Location(path).is_listed]
        (probe / "client").save()
        needs.append((str(scratch.prefix), str(probe.prefix), True))
        # A worker that leaves just now is no fault.
        if not (reports := client.run(faults_aside, needs, on_error="ignore")):
            # An adaptive cluster starts one only when it is given a task.
            reports = {
                "first": gathered(client, partial(client.submit, lambda: faults(needs), pure=False))
            }
    if faulty := [found for found in reports.values() if found]:
        causes = "; ".join(dict.fromkeys(fault for found in faulty for fault in found))
        raise InputError(
            f"On {len(faulty)} of {len(reports)} workers, {causes}. Every worker needs daskscreen "
            f"{version}, and the inputs, outputs and --scratch on a file system that it shares, "
            "or in a bucket (s3://…) for which it has the credentials."
        )


def _on_threads() -> bool:
    # Asked for its scheduler, dask imports `distributed`, which takes a third of a second.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return True
    return dask.base.get_scheduler() in (None, dask.threaded.get)


def _count_tasks(show: Show, key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
    counts = [len(state[stage]) for stage in ("finished", "ready", "waiting", "running")]
    show(counts[0], sum(counts))


def _in_task() -> bool:
    """Whether this is a worker's task. dask's own compute then frees its thread while it waits."""
    return hasattr(sys.modules["distributed"].worker.thread_state, "key")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, unless the user chose a number: more compete with dask's threads."""
    if "OMP_NUM_THREADS" in os.environ:
        yield
        return
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


def reuse_freed_memory() -> None:
    """Keep the memory that one array frees for the next, which dask's workers turn off.

    New pages for each array over 128 kB would double the time of a stack. These limits are the ones
    that glibc reaches when left alone. A threshold that the user chose is kept.
    """
    as_dask_left_it = os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASK_TRIM_THRESHOLD
    if as_dask_left_it and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_TRIM_THRESHOLD, 2**26)
