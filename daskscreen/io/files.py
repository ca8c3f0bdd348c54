"""Opening a user's file, on a disk or at a URL, compressed or not."""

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
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

from daskscreen.errors import InputError
from daskscreen.io.remote import nearest_copy, open_remote
from daskscreen.storage.locations import Location, PathLike, locate, reaching
from daskscreen.storage.origins import fingerprint

_CHOICE = re.compile(r"(?P<file>.*[^/])\[(?P<name>[^\[\]]+)\]")

PIECE, BOOKMARK_SPACING, GZIP_WINDOW = 2**18, 2**23, 31
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FORMATS = {b"PAR1": "parquet", b"SIMPLE  =": "FITS", b"\x89HDF": "HDF5"}
_FORMATS |= {b"\x93NUMPY": "numpy", b"PK\x03\x04": "zip", b"\x80": "pickle"}
# These are faults of the machine, and not of the file.
_SHORTAGES = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENOMEM)
_first_pass = threading.Lock()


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
            source = nearest_copy(source) if jumping and source.is_slow else source
            opened = open_remote(source) if jumping and source.is_slow else source.open(2**16)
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
                        file = io.BufferedReader(_Unzipped(raw, _scan(source, version)))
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


@lru_cache(maxsize=8)
def _unpacked_copy(address: str, version: str) -> IO[bytes]:
    """A temporary file with the content, as bzip2 and xz cannot resume in the middle."""
    copy = tempfile.NamedTemporaryFile(prefix="daskscreen-")  # noqa: SIM115
    with open_bytes(address) as file:
        shutil.copyfileobj(file, copy)
    copy.flush()
    return copy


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


class _Unzipped(io.RawIOBase):
    """The content of a gzipped file, in which a jump resumes from the nearest bookmark."""

    def __init__(self, file: IO[bytes], bookmarks: list[_Bookmark]) -> None:
        self.file, self.bookmarks, self.position = file, bookmarks, 0
        self._resume(bookmarks[0])

    def _resume(self, bookmark: _Bookmark) -> None:
        self.pieces = _inflate(self.file, bookmark)
        self.piece, self.piece_end = b"", bookmark.position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.bookmarks[-1].position)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        if self.position >= self.bookmarks[-1].position:
            return 0
        after = bisect.bisect(self.bookmarks, self.position, key=lambda mark: mark.position)
        bookmark = self.bookmarks[after - 1]
        if self.position < self.piece_end - len(self.piece) or bookmark.position > self.piece_end:
            self._resume(bookmark)
        while self.piece_end <= self.position:
            self.piece, state = next(self.pieces)
            self.piece_end = state.position
        part = memoryview(self.piece)[self.position - self.piece_end :][: len(buffer)]
        buffer[: len(part)] = part
        self.position += len(part)
        return len(part)
