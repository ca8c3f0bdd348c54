"""Several jobs of many graphs each, run at once within a bound on their scratch."""

import contextvars
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait

from dask.utils import parse_bytes

from daskscreen.storage.configuration import configured
from daskscreen.tasks.cluster import sharing, thread_count
from daskscreen.tasks.scratch import Scratch, Usage, job_usage
from daskscreen.tasks.workspace import Workspace

SCRATCH_LIMIT = 10**12
# Beyond this, the client and the scheduler could not keep up.
MOST_AT_ONCE = 128


def side_by_side(
    scratch: Scratch,
    jobs: Sequence[Callable[[Workspace], object]],
    *,
    tasks: int,
    size: int,
    finished: Callable[[int, int], None],
) -> None:
    """Run each job in a workspace of its own, as many at once as the workers and scratch allow.

    A job's narrowest graph has `tasks` tasks. It counts as `size` bytes of scratch until one has
    finished, and then as the most that any has held. `finished` is told how many jobs are done, and
    how many run at once.
    """
    limit, stop = scratch_limit(scratch), threading.Event()
    usages: list[Usage] = []
    running: set[Future[None]] = set()

    def width() -> int:
        seen = max((usage.peak for usage in usages), default=0)
        room = limit // max(seen, 1 if len(usages) > len(running) else size)
        # Twice the tasks that the workers can take, since each job pauses between its graphs.
        return max(min(math.ceil(2 * thread_count() / tasks), room, len(jobs), MOST_AT_ONCE), 1)

    def check(*_: object) -> None:
        if stop.is_set():
            raise CancelledError

    def run(job: Callable[[Workspace], object], usage: Usage) -> None:
        sharing.set((cores, check))
        job_usage.set(usage)
        with scratch.temporary() as own:
            job(Workspace(own, one_of_many=True))

    with (
        ThreadPoolExecutor(max(thread_count(), 1)) as cores,
        ThreadPoolExecutor(MOST_AT_ONCE) as drivers,
    ):
        try:
            while (done := len(usages) - len(running)) < len(jobs):
                at_once = width()
                for job in jobs[len(usages) : done + at_once]:
                    usages.append(Usage())
                    context = contextvars.copy_context()
                    running.add(drivers.submit(context.run, run, job, usages[-1]))
                # Workers may join meanwhile.
                ended, running = wait(running, 1, FIRST_COMPLETED)
                for future in ended:
                    future.result()
                finished(done + len(ended), at_once)
        finally:
            stop.set()


def scratch_limit(scratch: Scratch) -> int:
    """The bytes that jobs which run at once may hold together. One job runs whatever it needs."""
    default = int(min(SCRATCH_LIMIT, scratch.prefix.free_bytes() / 2))
    return int(configured("scratch-limit", default, parse_bytes))
