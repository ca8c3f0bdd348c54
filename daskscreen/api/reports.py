"""A stack's output folder. A second process can make ready for its tables and figures in advance.

Importing the libraries for them takes an eighth of a short run, while another core stands idle.
"""

import gc
import io
import os
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from multiprocessing import get_context
from multiprocessing.connection import wait
from pathlib import Path
from queue import SimpleQueue
from signal import SIG_IGN, SIGINT, signal
from typing import Any

from daskscreen.errors import warn
from daskscreen.options.config import RUN_FILE
from daskscreen.options.outputs import PLOT_FORMATS

Files = dict[str, bytes]

FIGURES = ("profile", "correlation", "split", "null", "image", "bands", "compare", "sky")
OUTPUTS = (
    "profile.ecsv",
    "covariance.txt",
    "joint_covariance.txt",
    "masked_sources.ecsv",
    *(f"{name}.{suffix}" for name in FIGURES for suffix in PLOT_FORMATS),
    RUN_FILE,
    "result.zarr",  # Last, so that a new result means that its companions are in place.
)
# A user may well keep files of their own under the other names, and those are left alone.
_ALWAYS_OURS = {"profile.ecsv", "masked_sources.ecsv", "result.zarr"}
_ALWAYS_OURS |= {f"{name}.png" for name in FIGURES[:5]}

_helper: ContextVar[Any] = ContextVar("helper", default=None)


def check_outputs(out: Any, overwrite: bool) -> Any:
    """Refuse a folder that a stack could not write in, before any work is done for it."""
    from daskscreen.io.outputs import check_folder

    return check_folder(out, free_names(out, OUTPUTS, _ALWAYS_OURS), overwrite)


def write_outputs(
    result: Any, folder: Any, overwrite: bool, sky: Callable[[], Files] = dict
) -> None:
    from daskscreen.io.outputs import new_entries
    from daskscreen.io.results import write_result

    reports, names = start(reports_of, result), free_names(folder, OUTPUTS, _ALWAYS_OURS)
    with new_entries(folder, names, overwrite) as draft:
        write_result(result, draft / "result.zarr")
        write_files(sky() | reports() | {RUN_FILE: result.encoding["run"].encode()}, draft, names)


def figure_files(folder: Any, name: str) -> list[str]:
    """The files in a folder that one figure may take."""
    return free_names(folder, [f"{name}.{suffix}" for suffix in PLOT_FORMATS], [f"{name}.png"])


def free_names(folder: Any, names: Sequence[str], needed: Collection[str]) -> list[str]:
    """The names that no file of the user's has in a folder, and those that are `needed` anyway."""
    from daskscreen.io.outputs import users_own

    taken = users_own(folder, names)
    return [name for name in names if name in needed or name not in taken]


def write_files(files: Files, draft: Path, free: Collection[str]) -> None:
    for name, content in files.items():
        if name in free:
            (draft / name).write_bytes(content)
        else:
            warn(f"{name} was not written, as the output folder has a file of yours by that name.")


def start(make: Callable[..., Files], *arguments: Any) -> Callable[[], Files]:
    """A function that gives the files' names and contents. With no helper, it also makes them."""
    if (helper := _helper.get()) is None:
        return lambda: make(*arguments)
    future = helper(make, arguments)

    def finish() -> Files:
        with suppress(EOFError, OSError):
            return future.result()
        return make(*arguments)

    return finish


@contextmanager
def reports_aside() -> Iterator[None]:
    """Start the helper, and threads that hand it two jobs at a time."""
    context, idle = get_context("spawn"), SimpleQueue[Any]()
    ours, theirs = zip(context.Pipe(), context.Pipe(), strict=True)
    process = context.Process(target=_serve, args=[list(theirs)], daemon=True)
    process.start()
    for own, other in zip(ours, theirs, strict=True):
        idle.put(own)
        other.close()

    def ask(*job: Any) -> Files:
        pipe = idle.get()
        try:
            pipe.send(job)
            return pipe.recv()
        finally:
            idle.put(pipe)

    with ours[0], ours[1], ThreadPoolExecutor(2) as threads:
        token = _helper.set(partial(threads.submit, ask))
        try:
            yield
        finally:
            _helper.reset(token)
            process.kill()
            process.join()


def _serve(pipes: list[Any]) -> None:
    """Make what is asked for, until the pipes close. Where forking is safe, a copy takes one."""
    signal(SIGINT, SIG_IGN)
    gc.disable()  # It imports much, and makes only a few figures.
    sys.modules["dask.array"] = None  # type: ignore[assignment]  # xarray would load it in vain.
    # Whatever fails here fails again in the main process, which reports it.
    with suppress(Exception):
        from astropy.table import Table
        from matplotlib.figure import Figure

        import daskscreen.io.results
        import daskscreen.plot.sky
        import daskscreen.plot.stack  # noqa: F401

        # A first table and a first figure load still more.
        Table([[0]], meta={"": 0}).write(io.StringIO(), format="ascii.ecsv")
        (figure := Figure()).add_subplot()
        figure.savefig(io.BytesIO())
        if sys.platform == "linux":
            pipes.pop(bool(os.fork())).close()
        while True:
            pipe: Any = wait(pipes)[0]
            make, arguments = pipe.recv()
            pipe.send(make(*arguments))
    os._exit(0)


def sky_figure(view: Any, formats: Sequence[str]) -> Files:
    from daskscreen.plot.layout import as_files
    from daskscreen.plot.sky import draw_sky

    return as_files("sky", draw_sky(view), formats, dpi=110)


def reports_of(result: Any) -> Files:
    from daskscreen.io.results import as_ecsv, covariances_as_text, sources_as_ecsv
    from daskscreen.plot.layout import as_files
    from daskscreen.plot.stack import figures

    files = {"profile.ecsv": as_ecsv(result)} | covariances_as_text(result)
    if "source" in result.dims:
        files["masked_sources.ecsv"] = sources_as_ecsv(result)
    for name, figure in figures(result).items():
        files |= as_files(name, figure, result.attrs["plot_format"])
    return files
