"""A result's table and figures, which a second process can make ready for in advance.

Importing the libraries for them takes an eighth of a short run, while another core stands idle.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing import get_context
from signal import SIG_IGN, SIGINT, signal
from typing import Any

Files = dict[str, bytes]

_helper: ContextVar[Any] = ContextVar("helper", default=None)


def start_reports(result: Any) -> Callable[[], Files]:
    """A function that gives the files' names and contents. With no helper, it also makes them."""
    if (pipe := _helper.get()) is None:
        return lambda: _reports(result)

    def finish() -> Files:
        with suppress(EOFError, OSError):
            return pipe.recv()
        return _reports(result)

    with suppress(OSError):
        pipe.send(result)
    return finish


@contextmanager
def reports_aside() -> Iterator[None]:
    """Start the helper, which serves one result."""
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=[theirs], daemon=True)
    process.start()
    theirs.close()
    token = _helper.set(ours)
    try:
        yield
    finally:
        _helper.reset(token)
        process.kill()
        process.join()


def _serve(pipe: Any) -> None:
    signal(SIGINT, SIG_IGN)
    # Whatever fails here fails again in the main process, which reports it.
    with suppress(Exception):
        from astropy.table import Table
        from matplotlib.figure import Figure

        import daskscreen.io.results
        import daskscreen.plot.stack  # noqa: F401

        # A first table and a first figure load still more.
        Table([[0]], meta={"": 0}).write(io.StringIO(), format="ascii.ecsv")
        (figure := Figure()).add_subplot()
        figure.savefig(io.BytesIO())
        pipe.send(_reports(pipe.recv()))


def _reports(result: Any) -> Files:
    from daskscreen.io.results import as_ecsv, sources_as_ecsv
    from daskscreen.plot.stack import figures

    files = {"profile.ecsv": as_ecsv(result)}
    if "source" in result.dims:
        files["masked_sources.ecsv"] = sources_as_ecsv(result)
    for name, figure in figures(result).items():
        figure.savefig(picture := io.BytesIO(), format="png", dpi=200)
        files[f"{name}.png"] = picture.getvalue()
    return files
