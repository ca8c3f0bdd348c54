"""What a notebook shows: a call's progress, notes and warnings, a Dataset, and `info`'s report."""

import contextvars
import functools
import html
import inspect
import logging
import multiprocessing
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any, TypeVar, cast

import daskscreen
from daskscreen.display.blocks import Block, Facts, Note, as_html, as_text
from daskscreen.errors import InputWarning, log
from daskscreen.tasks.cluster import is_reported, reporting

# In seconds: how long work runs before it gets a bar, and the time between two drawings.
SHORT, INTERVAL = 1.5, 0.5
# No call knows its graphs beforehand, so each takes this share of what is left of the bar.
SHARE, SHARES = 0.1, {"Simulating": 0.9}
# A page that was reloaded gets no more drawings, and so its last one gives way to a notice.
BAR = """<style>
@keyframes daskscreen-go {{ to {{ visibility: hidden; position: absolute }} }}
@keyframes daskscreen-come {{ to {{ font-size: 90% }} }}
</style><span style="animation: daskscreen-go 0s 10s forwards"><progress value="{percent}" \
max="100" style="width: 16em; vertical-align: middle"></progress> {text}</span>\
<span style="font-size: 0; animation: daskscreen-come 0s 10s forwards">This page has lost sight \
of {name}, as after a reload. It goes on for as long as the kernel is busy.</span>"""
SUMMARISED = ("result", "fit", "map", "legs")
# The warnings that this kernel has shown.
_warned: set[str] = set()

Function = TypeVar("Function", bound=Callable[..., Any])


def in_notebook() -> bool:
    """Whether this is a cell's own thread in a Jupyter kernel, which has imported IPython."""
    ipython = sys.modules.get("IPython")
    return (
        ipython is not None
        and hasattr(ipython.get_ipython(), "kernel")
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )


def with_progress(function: Function) -> Function:
    """Make a public function show its progress and its notes in a notebook."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        with watching(f"ds.{function.__name__}"):
            return function(*args, **keywords)

    return cast(Function, call)


@contextmanager
def watching(name: str) -> Iterator[None]:
    """One display for a call and all that it calls. A logger above INFO leaves only warnings."""
    if not in_notebook() or is_reported():
        yield
        return
    _prepare_kernel()
    with Watch(name) as watch, reporting(watch.step):
        yield


@functools.cache
def _prepare_kernel() -> None:
    import xarray as xr

    shell = sys.modules["IPython"].get_ipython()
    formatter = shell.display_formatter.formatters["text/html"]
    if xr.Dataset not in formatter:
        formatter.for_type(xr.Dataset, _dataset_html)
    # A local cluster warns of the start and the end of every shuffle.
    logging.getLogger("distributed.shuffle._scheduler_plugin").addFilter(
        lambda record: not str(record.msg).startswith(("Shuffle %s init", "Shuffle %s deact"))
    )


def _dataset_html(data: Any) -> str:
    """xarray's own view of a Dataset, below a summary if it is one of ours."""
    summary = ""
    if str(data.attrs.get("kind")) in SUMMARISED:
        with suppress(Exception):  # Whatever the user has made of it, it can still be seen.
            pointer = Note("`ds.info(…)` shows this with a picture. The Dataset itself:", "dim")
            summary = as_html([*daskscreen.info(data).unseen(), pointer])
            if header := data.attrs.get("wcs"):
                cards = (header[at : at + 80].replace(" ", "") for at in range(0, len(header), 80))
                data = data.assign_attrs(wcs=", ".join(card for card in cards if "=" in card))
    return summary + data._repr_html_()


class Watch:
    """A bar that is redrawn in place. A thread draws it, so that its clock runs between graphs."""

    def __init__(self, name: str) -> None:
        self.name, self.start, self.level = name, monotonic(), log.level
        self.label, self.done, self.show_warning = "Opening the inputs", 0.0, warnings.showwarning
        self.notes: deque[Note] = deque()
        self.seen: set[Note] = set()
        self.handle: Any = None
        self.ended = threading.Event()
        # The context tells the kernel to which cell the output belongs.
        self.thread = threading.Thread(target=contextvars.copy_context().run, args=[self._run])

    def __enter__(self) -> "Watch":
        # A user who has set up logging for these notes gets them there.
        is_logged = log.isEnabledFor(logging.INFO) and log.hasHandlers()
        if self.level <= logging.INFO and not is_logged:
            log.addFilter(self._take)
            log.setLevel(logging.INFO)
        # So does one who logs the warnings, or records them with a list's `append`.
        is_recorded = inspect.isbuiltin(getattr(warnings, "_showwarnmsg_impl", None))
        if not is_recorded and getattr(self.show_warning, "__module__", "") != "logging":
            warnings.showwarning = self._take_warning
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        warnings.showwarning = self.show_warning
        log.removeFilter(self._take)
        log.setLevel(self.level)
        self.thread.join()
        self._show_notes()
        if self.handle:
            self.handle.update({"text/plain": "", "text/html": ""}, raw=True)

    @contextmanager
    def step(self, label: str) -> Iterator[Callable[[int, int], None]]:
        def count(done: int, total: int) -> None:
            self.done = max(self.done, start + share * done / max(total, 1))

        self.label, start = label, self.done
        share = (1 - start) * SHARES.get(label, SHARE)
        yield count

    def _take(self, record: logging.LogRecord) -> bool:
        if record.levelno > logging.INFO:
            return True
        # Which files of scratch are reused is of interest only in a log.
        if not (text := vars(record)["text"]).startswith("Reusing the "):
            self.notes.append(Note(text, "dim"))
        return False

    def _take_warning(self, message: Any, *more: Any, **rest: Any) -> None:
        if isinstance(message, InputWarning):
            self.notes.append(Note(text := f"Warning: {message.text}", "yellow"))
            _warned.add(text)
        # A table in memory can reach the workers in no other way.
        elif not str(message).startswith("Sending large graph"):
            self.show_warning(message, *more, **rest)

    def _run(self) -> None:
        while not self.ended.wait(INTERVAL):
            self._show_notes()
            if (seconds := monotonic() - self.start) > SHORT and self.level <= logging.INFO:
                self._show_bar(int(seconds))

    def _show_notes(self) -> None:
        from IPython.display import display

        while self.notes:
            if (note := self.notes.popleft()) not in self.seen:
                self.seen.add(note)
                display({"text/plain": as_text([note]), "text/html": as_html([note])}, raw=True)

    def _show_bar(self, seconds: int) -> None:
        from IPython.display import display

        percent = int(100 * self.done)
        text = f"{self.name} · {seconds // 60}:{seconds % 60:02} · {self.label} · {percent}%"
        bar = BAR.format(percent=percent, text=html.escape(text), name=self.name)
        bundle = {"text/plain": text, "text/html": bar}
        if self.handle:
            self.handle.update(bundle, raw=True)
        else:
            self.handle = display(bundle, raw=True, display_id=True)


class Info(dict[str, Any]):
    """A dict of facts, with the tables and the notes that follow them.

    Its `pictures` are drawn only when a notebook displays it, as they may need a map's pixels.
    """

    def __init__(
        self,
        facts: Mapping[str, Any],
        more: Iterable[Block] = (),
        pictures: Callable[[], Iterable[Any]] = tuple,
    ) -> None:
        super().__init__(facts)
        more = list(more)
        self.blocks, self.pictures = [Facts(facts), *[Note("")] * bool(more), *more], pictures

    def __repr__(self) -> str:
        return as_text(self.blocks).rstrip()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _repr_html_(self) -> str:
        return as_html(self.blocks)

    def unseen(self) -> list[Block]:
        """The blocks, but for the warnings that the run itself has shown in this notebook."""
        return [at for at in self.blocks if not (isinstance(at, Note) and at.text in _warned)]

    def _ipython_display_(self) -> None:
        from IPython.display import display

        blocks = self.unseen()
        display({"text/plain": as_text(blocks).rstrip(), "text/html": as_html(blocks)}, raw=True)
        if in_notebook():
            with watching("ds.info"):
                figures = list(self.pictures())
            display(*figures)
