"""What a notebook shows: a running function's progress and notes, and the report of `info`."""

import contextvars
import functools
import html
import logging
import multiprocessing
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic
from typing import Any, TypeVar, cast

from daskscreen.display.blocks import Block, Facts, Note, as_html, as_text
from daskscreen.errors import log
from daskscreen.tasks.cluster import is_reported, reporting

# In seconds: how long work runs before it gets a bar, and the time between two drawings.
SHORT, INTERVAL = 1.5, 0.5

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
    """One display for a call and all that it calls. A logger that was set above INFO has none."""
    if not in_notebook() or log.level > logging.INFO or is_reported():
        yield
        return
    with Watch(name) as watch, reporting(watch.step):
        yield


class Watch:
    """A bar that is redrawn in place. A thread draws it, so that its clock runs between graphs."""

    def __init__(self, name: str) -> None:
        self.name, self.start, self.level = name, monotonic(), log.level
        self.state: tuple[str, int, int] = "", 0, 0
        self.notes: deque[str] = deque()
        self.seen: set[str] = set()
        self.handle: Any = None
        self.ended = threading.Event()
        # The context tells the kernel to which cell the output belongs.
        self.thread = threading.Thread(target=contextvars.copy_context().run, args=[self._run])

    def __enter__(self) -> "Watch":
        # A user who has set up logging for these notes gets them there.
        if not (log.isEnabledFor(logging.INFO) and log.hasHandlers()):
            log.addFilter(self._take)
            log.setLevel(logging.INFO)
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        log.removeFilter(self._take)
        log.setLevel(self.level)
        self.thread.join()
        self._show_notes()
        if self.handle:
            self.handle.update({"text/plain": "", "text/html": ""}, raw=True)

    @contextmanager
    def step(self, label: str) -> Iterator[Callable[[int, int], None]]:
        def count(done: int, total: int) -> None:
            self.state = label, done, total

        outer = self.state
        count(0, 0)
        try:
            yield count
        finally:
            self.state = outer

    def _take(self, record: logging.LogRecord) -> bool:
        if record.levelno > logging.INFO:
            return True
        self.notes.append(vars(record)["text"])
        return False

    def _run(self) -> None:
        while not self.ended.wait(INTERVAL):
            self._show_notes()
            if (seconds := monotonic() - self.start) > SHORT:
                self._show_bar(int(seconds))

    def _show_notes(self) -> None:
        from IPython.display import display

        while self.notes:
            if (text := self.notes.popleft()) not in self.seen:
                self.seen.add(text)
                note = [Note(text, "dim")]
                display({"text/plain": as_text(note), "text/html": as_html(note)}, raw=True)

    def _show_bar(self, seconds: int) -> None:
        from IPython.display import display

        label, done, total = self.state
        clock = f"{seconds // 60}:{seconds % 60:02}"
        words = (self.name, clock, label, f"{done / total:.0%}" if total else "")
        text = " · ".join(filter(None, words))
        amount = f' value="{done}" max="{total}"' if total else ""
        bar = f'<progress{amount} style="width: 16em; vertical-align: middle"></progress>'
        bundle = {"text/plain": text, "text/html": f"{bar} {html.escape(text)}"}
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

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display({"text/plain": repr(self), "text/html": self._repr_html_()}, raw=True)
        if in_notebook():
            with watching("ds.info"):
                figures = list(self.pictures())
            display(*figures)
