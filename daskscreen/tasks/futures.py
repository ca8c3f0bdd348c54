"""Seeing a graph through on a cluster: its progress, its want of workers, and stopping it."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dask.utils import parse_timedelta

from daskscreen.errors import InputError, log
from daskscreen.storage.configuration import configured

# In seconds: the time between two looks at a graph, the time in which a cluster that means to ask
# for workers does so, and the longest wait for tasks that are already running when a graph stops.
POLL, GRACE, LAST_TASKS = 0.2, 5, 60


def gathered(
    client: Any,
    submit: Callable[[], Any],
    show: Callable[[int, int], None] | None = None,
    check: Callable[[], None] = lambda: None,
) -> Any:
    """The results of the futures that `submit` returns. `check` may raise to stop them.

    However it ends, none of their tasks goes on, so their files may be removed.
    """
    from distributed import futures_of, span

    futures: Any = []
    # A span is the scheduler's tally of the tasks that were submitted within it.
    with span("daskscreen") as name:
        try:
            futures = submit()
            total, staffed, told = len(futures_of(futures)), time.monotonic(), False
            while total and not _has_ended(futures):
                check()
                if client.nthreads():
                    staffed = time.monotonic()
                else:
                    _check_prospects(client.cluster, waited := time.monotonic() - staffed)
                    if waited > 1 and not told:
                        told = True
                        log.info("Waiting for the cluster's first worker…")
                if show:
                    done, known = _tally(client, name)
                    show(done, total := max(total, known))
            if show:
                show(total, total)
            return client.gather(futures)
        except BaseException:
            # A scheduler that is lost has dropped the tasks already.
            if client.status == "running" and futures_of(futures):
                with suppress(OSError):
                    _stop(client, futures, name)
            raise


def _has_ended(futures: Any) -> bool:
    """Whether all the tasks end within POLL, or one has failed."""
    from distributed import futures_of, wait

    with suppress(TimeoutError):
        wait(futures, timeout=POLL)
        return True
    return any(future.status == "error" for future in futures_of(futures))


def _tally(client: Any, span: str) -> tuple[int, int]:
    """How many of a span's tasks the scheduler is done with, and how many it has been given."""

    def count(dask_scheduler: Any) -> tuple[int, int]:
        known = dask_scheduler.extensions["spans"].spans.get(span)
        states = known.states if known else {}
        ended = sum(states.get(state, 0) for state in ("memory", "erred", "released", "forgotten"))
        return ended, sum(states.values())

    return client.run_on_scheduler(count)


def _stop(client: Any, futures: Any, span: str) -> None:
    """Cancel the futures, and wait for the tasks that have begun: dask cannot end a thread."""

    def is_busy(dask_worker: Any) -> bool:
        tasks = dask_worker.state.tasks.values()
        return any(t.span_id == span and t.state not in ("memory", "error") for t in tasks)

    client.cancel(futures)
    start = time.monotonic()
    while (waited := time.monotonic() - start) < LAST_TASKS:
        done, known = _tally(client, span)
        # With none known, the graph may still be on its way, ahead of its cancellation.
        is_dropped = done == known and (known or waited > GRACE)
        if is_dropped and not any(client.run(is_busy, on_error="ignore").values()):
            return
        time.sleep(POLL / 2)


def _check_prospects(cluster: Any, waited: float) -> None:
    """Refuse a cluster that has had no worker for `waited` seconds, if none is on its way."""
    if not hasattr(cluster, "worker_spec"):  # Someone else starts them, for all that we know.
        if waited > configured("wait-for-workers", "1 hour", parse_timedelta):
            raise InputError(
                f"The cluster has had no worker for {waited:.0f} s. Start some; or, if they are "
                "in a queue, raise dask's setting daskscreen.wait-for-workers."
            )
        return
    # `workers` lacks those that are still starting.
    started = {*cluster.workers.values(), *cluster._created}
    if waited < GRACE or any(w.status.name not in ("closed", "failed") for w in started):
        return
    if cluster.worker_spec:
        raise InputError(
            "The cluster's workers have all stopped, and it will start no others. Jupyter's Stop "
            "button does that to a local cluster. Call client.shutdown(), and then make a new "
            "Client, or go on without one."
        )
    if not getattr(getattr(cluster, "_adaptive", None), "periodic_callback", None):
        raise InputError(
            "The cluster has no worker, and has asked for none. Call cluster.scale(N) or "
            "cluster.adapt() first."
        )
