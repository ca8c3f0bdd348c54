"""Where an input is, and whether it has changed."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import fsspec

from daskscreen.errors import InputError

PathLike = str | os.PathLike[str]
# What servers say of a file's state. The rest, such as the address of a redirect, may vary.
_REMOTE_STATE = ("size", "ETag", "etag", "Last-Modified", "LastModified", "mtime", "created")


def is_url(address: PathLike) -> bool:
    return "://" in str(address) and not str(address).startswith("file://")


def absolute(address: PathLike) -> str:
    """An address that means the same on a worker with another working directory."""
    if is_url(address):
        return str(address).rstrip("/")
    return str(Path(os.fspath(address).removeprefix("file://")).expanduser().resolve())


@contextmanager
def reaching(address: PathLike) -> Iterator[None]:
    """Report a server's failure as an InputError. A traceback would quote the URL's secrets."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{address} does not exist, or cannot be reached. Check it.") from None
    except Exception as error:  # Each protocol has exceptions of its own.
        if not is_url(address):
            raise
        raise InputError(
            f"{address} cannot be read ({type(error).__name__}: {error}). "
            "Check the address and your access to it, or download it."
        ) from None


def fingerprint(address: PathLike) -> str:
    """A key that changes whenever a file, or any file in a folder, is written.

    At a URL it changes with what the server tells, so there an equal key proves nothing.
    """
    with reaching(address):
        if is_url(address):
            system, path = fsspec.url_to_fs(str(address))
            system.invalidate_cache()
            info = system.info(path)
            with system.open(path, block_size=2**16) as file:
                state: object = [info.get(key) for key in _REMOTE_STATE], file.read(2**16)
        else:
            path = absolute(address)
            inside = [f"{folder}/{name}" for folder, _, names in os.walk(path) for name in names]
            stats = map(os.stat, sorted(inside) or [path])
            # ctime, unlike mtime, cannot be set back.
            state = [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
    return hashlib.sha256(repr((absolute(address), state)).encode()).hexdigest()[:20]


@dataclass(frozen=True, repr=False)
class Origin:
    """A file or folder that a lazy array reads, and its fingerprint when it was opened."""

    address: str
    state: str

    @classmethod
    def of(cls, address: PathLike) -> Self:
        return cls(absolute(address), fingerprint(address))

    def check(self) -> None:
        if fingerprint(self.address) != self.state:
            raise changed(self.address)


def changed(address: str) -> InputError:
    return InputError(f"{address} has changed since it was opened. Open it again.")
