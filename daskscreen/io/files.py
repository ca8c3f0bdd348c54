"""Opening a user's file, on a disk or at a URL, compressed or not.

A map is read in windows, each of which takes a little of many rows. For each window again, fsspec
would fetch all that lies between those rows, and gzip would unpack all that lies before them.
"""

import bisect
import bz2
import errno
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

from daskscreen.errors import InputError
from daskscreen.storage.locations import Facts, Location, PathLike, locate, reaching
from daskscreen.storage.origins import fingerprint

_CHOICE = re.compile(r"(?P<file>.*[^/])\[(?P<name>[^\[\]]+)\]")

PIECE, BOOKMARK_SPACING, GZIP_WINDOW = 2**18, 2**23, 31
PAGE, LONGEST_RUN, MOST_HELD = 2**16, 2**8, 2**13  # The last two count pages.
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FORMATS = {b"PAR1": "parquet", b"SIMPLE  =": "FITS", b"\x89HDF": "HDF5"}
_FORMATS |= {b"\x93NUMPY": "numpy", b"PK\x03\x04": "zip", b"\x80": "pickle"}
# These are faults of the machine, and not of the file.
_SHORTAGES = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENOMEM)
_first_pass, _copying = threading.Lock(), threading.Lock()
_held: ContextVar[dict[str, "_Pages"]] = ContextVar("held")


def split_choice(address: PathLike) -> tuple[str, str | None]:
    """The file and the name in FILE[NAME], or the whole address and None.

    A file whose own name ends in brackets is taken as it is.
    """
    address = os.fspath(address)
    choice = _CHOICE.fullmatch(address)
    # A web address spells its own brackets as %5B and %5D.
    if choice is None or ((whole := locate(address)).is_listed and whole.exists()):
        return address, None
    return choice["file"], choice["name"].strip()


@contextmanager
def open_bytes(address: str, *, jumping: bool = False) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked. A failure to read or parse them becomes an InputError.

    With `jumping`, a process goes through a packed file once, and can then start anywhere in it.
    """
    with reaching(address), ExitStack() as stack:
        try:
            source = Location(address)
            source = _nearest_copy(source) if jumping and source.is_slow else source
            opened = _open_remote(source) if jumping and source.is_slow else source.open(2**16)
            file = raw = stack.enter_context(opened)
        except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
            cause = error.strerror or error
            raise InputError(f"{address}: {cause}. Give a file that you can read.") from None
        try:
            start = first_bytes(file, 8)
            for mark, unpack in _UNPACKERS.items():
                if start.startswith(mark):
                    file = stack.enter_context(unpack(file))
            if jumping and file is not raw:
                version = fingerprint(address)
                with _first_pass:
                    if isinstance(file, gzip.GzipFile):
                        file = io.BufferedReader(_Reader(_Unzipped(raw, _scan(source, version))))
                    else:
                        copy = Path(_unpacked_copy(address, version).name)
                        file = stack.enter_context(copy.open("rb"))
            yield file
        except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
            if isinstance(error, InputError) or getattr(error, "errno", None) in _SHORTAGES:
                raise
            raise damaged(address, error) from None


def damaged(address: str, cause: object) -> InputError:
    return InputError(f"{address} is cut off or damaged ({cause}). Copy or write it again.")


def first_bytes(file: IO[bytes], count: int) -> bytes:
    start = file.read(count)
    file.seek(0)
    return start


def format_of(file: IO[bytes]) -> str | None:
    """The binary format that an open file's first bytes mark, or None if it may be text."""
    start = first_bytes(file, 9)
    return next((name for mark, name in _FORMATS.items() if start.startswith(mark)), None)


def can_jump(file: IO[bytes]) -> bool:
    """Whether the end of an open file is as cheap to reach as its start."""
    return not isinstance(file, io.BytesIO | gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile)


@contextmanager
def holding_pages() -> Iterator[None]:
    """Within this block, a remote file that is opened again still has what was fetched of it."""
    token = _held.set({})
    try:
        yield
    finally:
        _held.reset(token)


def _open_remote(location: Location) -> IO[bytes]:
    held = _held.get({})
    if location not in held:
        held[location] = _Pages(location.open(2**10))
    return io.BufferedReader(_Reader(held[location]))


def _nearest_copy(location: Location) -> Location:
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
        return _temporary_copy(file, PAGE * LONGEST_RUN)


@lru_cache(maxsize=8)
def _unpacked_copy(address: str, version: str) -> IO[bytes]:
    """A temporary file with the content, as bzip2 and xz cannot resume in the middle."""
    with open_bytes(address) as file:
        return _temporary_copy(file, 2**16)


def _temporary_copy(file: IO[bytes], step: int) -> IO[bytes]:
    copy = tempfile.NamedTemporaryFile(prefix="daskscreen-")  # noqa: SIM115
    shutil.copyfileobj(file, copy, step)
    copy.flush()
    return copy


class _Pages:
    """The pages of a file that have been fetched. The more there are, the further it reads on."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.size = file, file.seek(0, io.SEEK_END)
        self.pages: dict[int, bytes] = {}

    def some(self, position: int, count: int) -> memoryview:
        """The rest of a page from `position` on. The reader wants `count` bytes in all."""
        number, within = divmod(position, PAGE)
        if number not in self.pages:
            wanted = (within + count - 1) // PAGE + 1
            run = range(number, number + min(max(wanted, len(self.pages) // 8), LONGEST_RUN))
            stop = next((later for later in run if later in self.pages), run.stop)
            self.file.seek(number * PAGE)
            content = self.file.read((stop - number) * PAGE)
            for later, start in enumerate(range(0, len(content), PAGE), number):
                self.pages[later] = content[start : start + PAGE]
            while len(self.pages) > MOST_HELD:
                del self.pages[next(iter(self.pages))]
        return memoryview(self.pages.get(number, b""))[within:]


class _Bookmark(NamedTuple):
    """A place from which decompression can resume. The gzip module would start from the top."""

    position: int
    packed_position: int
    inflater: Any


def _inflate(file: IO[bytes], start: _Bookmark) -> Iterator[tuple[bytes, _Bookmark]]:
    """Each piece of the content from `start` on, with the (live) state after it."""
    position, packed_position, inflater = start[0], start[1], start.inflater.copy()
    while True:
        file.seek(packed_position)
        packed = file.read(PIECE // 4)
        if inflater.eof:
            if not packed.strip(b"\0"):
                return
            inflater = zlib.decompressobj(GZIP_WINDOW)  # Parallel gzips write many members.
        piece = inflater.decompress(packed, PIECE)
        if not (packed or piece or inflater.eof):
            raise EOFError("its gzip stream has no end")
        left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        position += len(piece)
        packed_position += len(packed) - len(left)
        yield piece, _Bookmark(position, packed_position, inflater)


@lru_cache(maxsize=8)
def _scan(address: str, version: str) -> list[_Bookmark]:
    """Bookmarks through one `version` of a gzipped file. The last is at its end."""
    bookmarks = [_Bookmark(0, 0, zlib.decompressobj(GZIP_WINDOW))]
    with Location(address).open() as file:
        for _, state in _inflate(file, bookmarks[0]):
            if state.position - bookmarks[-1].position >= BOOKMARK_SPACING:
                bookmarks.append(state._replace(inflater=state.inflater.copy()))
    return [*bookmarks, state]


class _Unzipped:
    """The content of a gzipped file, in which a jump resumes from the nearest bookmark."""

    def __init__(self, file: IO[bytes], bookmarks: list[_Bookmark]) -> None:
        self.file, self.bookmarks, self.size = file, bookmarks, bookmarks[-1].position
        self._resume(bookmarks[0])

    def _resume(self, bookmark: _Bookmark) -> None:
        self.pieces = _inflate(self.file, bookmark)
        self.piece, self.piece_end = b"", bookmark.position

    def some(self, position: int, count: int) -> memoryview:
        """The rest of an unpacked piece from `position` on."""
        after = bisect.bisect(self.bookmarks, position, key=lambda mark: mark.position)
        bookmark = self.bookmarks[after - 1]
        if position < self.piece_end - len(self.piece) or bookmark.position > self.piece_end:
            self._resume(bookmark)
        while self.piece_end <= position:
            self.piece, state = next(self.pieces)
            self.piece_end = state.position
        return memoryview(self.piece)[position - self.piece_end :]


class _Reader(io.RawIOBase):
    """One reader's place in a remote or gzipped file."""

    def __init__(self, content: _Pages | _Unzipped) -> None:
        self.content, self.position = content, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.content.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        if self.position >= self.content.size:
            return 0
        part = self.content.some(self.position, len(buffer))[: len(buffer)]
        buffer[: len(part)] = part
        self.position += len(part)
        return len(part)
