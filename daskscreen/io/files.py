"""Opening a user's file, on a disk or at a URL, compressed or not."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import fsspec

from daskscreen.errors import InputError
from daskscreen.io.paths import is_url

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def open_bytes(address: str) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked. A failure to read or parse them becomes an InputError."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(_remote(address) if is_url(address) else _local(address))
            start = first_bytes(file, 8)
            for mark, unpack in _UNPACKERS.items():
                if start.startswith(mark):
                    file = stack.enter_context(unpack(file))
            yield file
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{address} does not exist, or cannot be reached. Check it.") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{address}: {error.strerror}. Give a file that you can read.") from None
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise damaged(address, error) from error


def damaged(address: str, cause: object) -> InputError:
    return InputError(f"{address} is cut off or damaged ({cause}). Copy or write it again.")


def first_bytes(file: IO[bytes], count: int) -> bytes:
    start = file.read(count)
    file.seek(0)
    return start


def can_jump(file: IO[bytes]) -> bool:
    """Whether the end of an open file is as cheap to reach as its start."""
    return not isinstance(file, io.BytesIO | gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile)


def _local(address: str) -> IO[bytes]:
    return Path(address).open("rb")


def _remote(address: str) -> IO[bytes]:
    system, path = fsspec.url_to_fs(address)
    file = system.open(path, block_size=2**16)
    try:
        file.seek(1)
        file.read(1)
        file.seek(0)
    except ValueError:  # The server sends whole files only.
        file.close()
        return io.BytesIO(system.cat_file(path))
    return file
