"""Random access to the bytes of a file, local or remote, gzipped or not.

The gzip module starts again from the top to seek, which each chunk of a map would pay for.
"""

import bisect
import io
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import IO, Any, NamedTuple

import fsspec

from daskscreen.io.files import damaged
from daskscreen.io.paths import fingerprint, is_url

PIECE = 2**18
BOOKMARK_SPACING = 2**23
GZIP_WINDOW = 31
_scanning = threading.Lock()


class _Bookmark(NamedTuple):
    """A place from which decompression can resume."""

    position: int
    packed_position: int
    inflater: Any


@contextmanager
def open_seekable(path: str) -> Iterator[IO[bytes]]:
    """The file's content. A process scans a gzipped file once, and can then start anywhere."""
    with _open_raw(path) as file:
        if file.read(2) == b"\x1f\x8b":
            with _scanning:
                bookmarks = _scan(path, fingerprint(path))
            yield io.BufferedReader(_Unzipped(file, bookmarks))
        else:
            file.seek(0)
            yield file


def _open_raw(path: str) -> Any:
    # fsspec.open would take the brackets or stars in a local name for a pattern.
    return fsspec.open(path) if is_url(path) else open(path, "rb")  # noqa: PTH123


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
def _scan(path: str, version: str) -> list[_Bookmark]:
    """Bookmarks through one `version` of a file. The last is at its end."""
    bookmarks = [_Bookmark(0, 0, zlib.decompressobj(GZIP_WINDOW))]
    try:
        with _open_raw(path) as file:
            for _, state in _inflate(file, bookmarks[0]):
                if state.position - bookmarks[-1].position >= BOOKMARK_SPACING:
                    bookmarks.append(state._replace(inflater=state.inflater.copy()))
    except (EOFError, zlib.error) as error:
        raise damaged(path, error) from None
    return [*bookmarks, state]


class _Unzipped(io.RawIOBase):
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
