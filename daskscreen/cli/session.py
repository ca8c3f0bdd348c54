"""What surrounds every command: its workers, its progress bars, its notes and its errors."""

import errno
import functools
import json
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from daskscreen.cli.flags import RunOptions
from daskscreen.cli.terminal import say, spell_out_symbols
from daskscreen.errors import InputError, InputWarning, log, text_of, without_secrets

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS)

notes = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def session(options: dict[str, Any]) -> Iterator[None]:
    """Run a command. This takes the RunOptions out of `options`."""
    # Dask is the only parallelism. These are read when numpy and pyarrow are first imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    try:
        run = RunOptions(**{name: options.pop(name) for name in ("workers", "scheduler", "quiet")})
        with _messages(run.quiet), _workers(run):
            yield
    except InputError as error:
        _fail(error.text)
    except OSError as error:
        if error.errno == errno.EMFILE:
            _fail(f"{error}. Raise the limit with `ulimit -n`, or give fewer --workers.")
        if error.errno not in DISK_ERRORS:
            raise
        _fail(f"{error}. Free some space, or choose another place for the output and --scratch.")


def prepare_process() -> None:
    """Settings of the whole process, which only the command line may make."""
    # A batch system's SIGTERM then clears away half-written files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.excepthook = _show_traceback
    spell_out_symbols()


def _show_traceback(kind: Any, error: BaseException, trace: Any) -> None:
    sys.stderr.write(without_secrets("".join(traceback.format_exception(error))))


def _fail(message: str) -> None:
    say(f"Error: {message}", "red", to=notes)
    raise typer.Exit(2)


@contextmanager
def _messages(quiet: bool) -> Iterator[None]:
    """Show each note and warning once, without Python's decoration."""

    @functools.cache
    def show(text: str, style: str) -> None:
        say(text, style, to=notes)

    def show_note(record: logging.LogRecord) -> bool:
        show(vars(record)["text"], "dim")
        return True

    def show_warning(message: object, *_: object) -> None:
        show(f"Warning: {text_of(message)}", "yellow")

    level = log.level
    log.addFilter(show_note)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=InputWarning):
            warnings.showwarning = show_warning  # type: ignore[assignment]
            yield
    finally:
        log.removeFilter(show_note)
        log.setLevel(level)


@contextmanager
def _workers(run: RunOptions) -> Iterator[None]:
    import dask.threaded

    from daskscreen.tasks.cluster import reporting

    if run.scheduler and run.workers:
        raise InputError("--workers counts local cores, and --scheduler uses none. Give one.")
    # Given its scheduler, dask does not import `distributed` to look for a cluster.
    local = {"scheduler": dask.threaded.get} | ({"num_workers": run.workers} if run.workers else {})
    workers = _cluster(run.scheduler) if run.scheduler else dask.config.set(local)
    with workers, reporting(None if run.quiet else _bar):
        yield


@contextmanager
def _cluster(scheduler: str) -> Iterator[None]:
    from distributed import Client, KilledWorker
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    from daskscreen.tasks.cluster import seconds_to_wait

    # The client logs a traceback for each try at reconnecting. What matters is also raised.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    address = _address(scheduler)
    name = scheduler if address == scheduler else f"{address} (from {scheduler})"
    patience = seconds_to_wait()
    try:
        client = Client(address, timeout=patience)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach the scheduler at {name}: {_cause(error)}. Check that it runs, that "
            "this machine can reach it, and that dask's TLS settings match its own."
        ) from None
    again = "run the command again: what is finished in --scratch is reused."
    with client:
        try:
            yield
        except KilledWorker as error:
            raise InputError(
                f"Every worker that ran {error.task} died, most likely for lack of memory. "
                f"Give the workers 4 GB for each thread, and {again}"
            ) from None
        except Exception as error:
            lost = isinstance(error, CommClosedError | FutureCancelledError)
            if not lost and client.status == "running":
                raise
            raise InputError(f"Lost the scheduler at {name}. Restart it, and {again}") from None


def _address(scheduler: str) -> str:
    if not Path(scheduler).is_file():
        if ":" in scheduler:
            return scheduler
        raise InputError(f"--scheduler: there is no file {scheduler}. Start the scheduler first.")
    try:
        return str(json.loads(Path(scheduler).read_text())["address"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{scheduler} is not a scheduler file: it holds no address. "
            "Give the file that `dask scheduler --scheduler-file` wrote."
        ) from None


def _cause(error: BaseException) -> str:
    """The first failure, such as a refused connection, without the layers that passed it on."""
    return _cause(error.__cause__) if error.__cause__ else str(error) or "no answer"


@contextmanager
def _bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal. A batch job's log gets one line for each step."""
    if not notes.is_terminal:
        log.info(f"{label}…")
        yield lambda done, total: None
        return
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=notes, transient=True) as progress:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)
