"""Where an input is, and whether it has changed."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from daskscreen.errors import InputError
from daskscreen.storage.buckets import Url, file_system, is_bucket

PathLike = str | os.PathLike[str]
# What servers say of a file's state. The rest, such as the address of a redirect, may vary.
_REMOTE_STATE = ("size", "ETag", "etag", "Last-Modified", "LastModified", "mtime", "created")
# An object store changes these whenever it changes an object's bytes.
_TAGS = ("ETag", "etag", "generation")
# What macOS, Windows and Linux desktops leave in a folder that was looked at, copied or unzipped.
_LITTER = re.compile(
    r"(?i)(^|/)(\.DS_Store|\._[^/]*|__MACOSX|\.AppleDouble|\.localized|Icon\r|\.Spotlight-V100"
    r"|\.Trash(es|-\d+)|\.fseventsd|\.TemporaryItems|\.directory|(eh)?thumbs\.db|desktop\.ini"
    r"|\$RECYCLE\.BIN|System Volume Information|[^/]*[:\uf03a]Zone\.Identifier)(/|\Z)"
)
_SPELT_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")
Place = Path | Url


def is_url(address: PathLike) -> bool:
    return "://" in str(address) and not str(address).startswith("file://")


def is_litter(name: str) -> bool:
    """Whether a path within a folder is an operating system's own, and so nobody's data."""
    return bool(_LITTER.search(name))


def absolute(address: PathLike) -> str:
    """An address that means the same on a worker with another working directory.

    The bytes that `as_unicode` spelt out are restored, unless a file or folder is so named.
    """
    if is_url(address):
        return str(address).rstrip("/")
    path = Path(os.fspath(address).removeprefix("file://")).expanduser()
    if not any(_SPELT_BYTE.search(at.name) and os.path.lexists(at) for at in (path, *path.parents)):
        path = Path(_SPELT_BYTE.sub(lambda byte: chr(0xDC00 + int(byte[1], 16)), str(path)))
    return str(path.resolve())


def place(address: PathLike) -> Place:
    """An address as something that names can be joined to, and that can be written."""
    if is_url(address) and not is_bucket(address):
        raise InputError(
            f"{address} is a web address, which cannot be written to. Give a folder, or the URL "
            "of an object store, such as s3://bucket/name."
        )
    return Url(absolute(address)) if is_url(address) else Path(absolute(address))


def matches(pattern: PathLike) -> list[PathLike]:
    """The file of this very name, or else those that the pattern matches, in order."""
    if is_bucket(pattern) and glob.has_magic(str(pattern)):
        system, path = file_system(absolute(pattern))
        found = [path] if system.exists(path) else sorted(system.glob(path))
        found = list(map(system.unstrip_protocol, found))
    elif is_url(pattern) or Path(pattern).exists():
        return [pattern]
    else:
        found = sorted(glob.glob(absolute(pattern)))  # noqa: PTH207
    return [name for name in found if not is_litter(name)]


def tags_of(files: Mapping[str, Mapping[str, Any]]) -> str | None:
    """A digest of the tags of files in a bucket, or None if the store gives them none."""
    tags = [(name, _tag(facts), facts["size"]) for name, facts in sorted(files.items())]
    return _digest(tags) if all(tag for _, tag, _ in tags) else None


def _tag(facts: Mapping[str, Any]) -> str:
    return next((str(facts[key]).strip('"') for key in _TAGS if facts.get(key)), "")


def _digest(state: object) -> str:
    return hashlib.sha256(repr(state).encode()).hexdigest()[:20]


@contextmanager
def reaching(address: PathLike) -> Iterator[None]:
    """Report a server's failure as an InputError. A traceback would quote the URL's secrets."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        if is_bucket(address):
            Url(address).check_bucket()
        raise InputError(f"{address} does not exist, or cannot be reached. Check it.") from None
    except Exception as error:  # Each protocol has exceptions of its own.
        if not is_url(address):
            raise
        raise InputError(
            f"{address} cannot be read ({type(error).__name__}: {error}). "
            "Check the address and your access to it, or download it."
        ) from None


def fingerprint(address: PathLike) -> str:
    """A key that changes whenever a file, or any file in a folder, is written."""
    return Origin.of(address).state


@dataclass(frozen=True, repr=False)
class Origin:
    """A file or folder that a lazy array reads, and its fingerprint when it was opened.

    A disk's times and an object store's tags are `proof` that it is unchanged. What any other
    server tells can only show that it has changed.
    """

    address: str
    state: str
    proof: bool = True

    @classmethod
    def of(cls, address: PathLike) -> Self:
        path = absolute(address)
        with reaching(address):
            state, proof = _remote_state(path) if is_url(path) else (_local_state(path), True)
        return cls(path, _digest((path, state)), proof)

    def check(self) -> None:
        if fingerprint(self.address) != self.state:
            raise changed(self.address)


def _local_state(path: str) -> object:
    inside = [f"{folder}/{name}" for folder, _, names in os.walk(path) for name in names]
    stats = map(os.stat, sorted(at for at in inside if not is_litter(at[len(path) :])) or [path])
    # ctime, unlike mtime, cannot be set back.
    return [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]


def _remote_state(address: str) -> tuple[object, bool]:
    system, path = file_system(address)
    system.invalidate_cache()
    facts = system.info(path)
    if is_bucket(address):
        files = Url(address).files() if facts["type"] == "directory" else {"": facts}
        files = {name: own for name, own in files.items() if not is_litter(name)}
        if (tags := tags_of(files)) is not None:
            return tags, True
        if facts["type"] == "directory":
            return [(name, *map(files[name].get, _REMOTE_STATE)) for name in sorted(files)], False
    with system.open(path, block_size=2**16) as file:
        return ([facts.get(key) for key in _REMOTE_STATE], file.read(2**16)), False


def changed(address: str) -> InputError:
    return InputError(f"{address} has changed since it was opened. Open it again.")
