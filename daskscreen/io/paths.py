"""Where an input is, and whether it has changed."""

import hashlib
import os
from pathlib import Path

import fsspec

PathLike = str | os.PathLike[str]


def is_url(address: PathLike) -> bool:
    return "://" in str(address) and not str(address).startswith("file://")


def absolute(address: PathLike) -> str:
    """An address that means the same on a worker with another working directory."""
    if is_url(address):
        return str(address).rstrip("/")
    return str(Path(os.fspath(address).removeprefix("file://")).expanduser().resolve())


def fingerprint(address: PathLike) -> str:
    """A key that changes whenever a file, or any file in a folder, is written."""
    if is_url(address):
        with fsspec.open(str(address)) as file:
            state: object = file.fs.info(file.path), file.read(2**16)
    else:
        path = absolute(address)
        inside = [f"{folder}/{name}" for folder, _, names in os.walk(path) for name in names]
        stats = map(os.stat, sorted(inside) or [path])
        # ctime, unlike mtime, cannot be set back.
        state = [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
    return hashlib.sha256(repr((absolute(address), state)).encode()).hexdigest()[:20]
