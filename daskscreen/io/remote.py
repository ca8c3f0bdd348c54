"""Jumping about in a remote file, so that each of its bytes is fetched about once.

A map is read in windows, each of which takes a little of many rows. fsspec would fetch all that
lies between those, and much beyond them, again for each window.
"""

import io
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import IO, Any

from daskscreen.storage.locations import Facts, Location

PAGE, LONGEST_RUN, MOST_HELD = 2**16, 2**8, 2**13  # The last two count pages.
_held: ContextVar[dict[str, "_Pages"]] = ContextVar("held")
_copying = threading.Lock()


@contextmanager
def holding_pages() -> Iterator[None]:
    """Within this block, a remote file that is opened again still has what was fetched of it."""
    token = _held.set({})
    try:
        yield
    finally:
        _held.reset(token)


def open_remote(location: Location) -> IO[bytes]:
    held = _held.get({})
    if location not in held:
        held[location] = _Pages(location.open(2**10))
    return io.BufferedReader(_Reader(held[location]))


def nearest_copy(location: Location) -> Location:
    """This process's own copy of a file that can only be read from its start, or else the file."""
    if location in _held.get({}) or not _is_settled(facts := location.facts()):
        return location
    with _copying:
        copy = _copy(location, facts)
    return location if copy is None else Location(copy.name)


def _is_settled(facts: Facts) -> bool:
    """Whether a change would show in the tag. A web server's may be a date, in whole seconds."""
    with suppress(ValueError):
        return time.time() - parsedate_to_datetime(facts.tag).timestamp() > 2
    return bool(facts.tag)


@lru_cache(maxsize=8)
def _copy(location: Location, facts: Facts) -> IO[bytes] | None:
    with location.open(2**10) as file:
        # A server that knows no ranges has sent it all. gzip must be gone through before a jump.
        if not isinstance(file, io.BytesIO) and file.read(2) != b"\x1f\x8b":
            return None
        file.seek(0)
        copy = tempfile.NamedTemporaryFile(prefix="daskscreen-")  # noqa: SIM115
        shutil.copyfileobj(file, copy, PAGE * LONGEST_RUN)
    copy.flush()
    return copy


class _Pages:
    """The pages of a file that have been fetched. The more there are, the further it reads on."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.size = file, file.seek(0, io.SEEK_END)
        self.pages: dict[int, bytes] = {}

    def page(self, number: int, wanted: int) -> bytes:
        """One page, of which the reader will go on to want this many in all."""
        if number not in self.pages:
            run = range(number, number + min(max(wanted, len(self.pages) // 8), LONGEST_RUN))
            stop = next((later for later in run if later in self.pages), run.stop)
            self.file.seek(number * PAGE)
            content = self.file.read((stop - number) * PAGE)
            for later, start in enumerate(range(0, len(content), PAGE), number):
                self.pages[later] = content[start : start + PAGE]
            while len(self.pages) > MOST_HELD:
                del self.pages[next(iter(self.pages))]
        return self.pages.get(number, b"")


class _Reader(io.RawIOBase):
    """One reader's place in those pages."""

    def __init__(self, pages: _Pages) -> None:
        self.pages, self.position = pages, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.pages.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        number, start = divmod(self.position, PAGE)
        page = self.pages.page(number, (start + len(buffer) - 1) // PAGE + 1)
        part = memoryview(page)[start : start + len(buffer)]
        buffer[: len(part)] = part
        self.position += len(part)
        return len(part)
