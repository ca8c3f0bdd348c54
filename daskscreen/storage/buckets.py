"""Object stores: requests that are tried again, URLs that are used as paths are, and a cache.

A bucket is any fsspec file system but the web. It has no rename, and a folder there is only the
start of some names.
"""

import glob
import os
import random
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from dask.utils import parse_timedelta
from fsspec.spec import AbstractBufferedFile

from daskscreen.errors import InputError, StoreError, log
from daskscreen.storage.configuration import configured

Item = TypeVar("Item")
Result = TypeVar("Result")

WEB = ("http://", "https://")
RETRY_FOR = "2 minutes"
REQUESTS_AT_ONCE = 10
_PASSING_STATUS = (408, 429, 500, 502, 503, 504)
# Each library has exceptions of its own for a broken connection, and they share no base class.
_PASSING_KIND = re.compile(r"Connect|Timeout|Payload|Incomplete|HTTPClientError|ResponseParser")
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
CACHE_BYTES = 2**30
# A chunk's address, and the version of its array. What such a pair stands for never changes.
Key = tuple[str, str]


class Refused(StoreError):
    """The store does not accept the credentials for this request."""


class Bucket(fsspec.AbstractFileSystem):
    """The file system at a URL, with no memory of listings, and patient with passing faults.

    A failure is a FileNotFoundError or a StoreError. fsspec's own `isfile` and `isdir` would take
    any failure for a no.
    """

    cachable = False

    def __init__(self, root: str) -> None:
        super().__init__()
        self.root = root

    @property
    def inner(self) -> Any:
        return _connect(self.root)[0]

    def request(self, method: str, path: Any, *args: Any, **more: Any) -> Any:
        patience = configured("retry-for", RETRY_FOR, parse_timedelta)
        deadline, pause = time.monotonic() + patience, 0.25
        while True:
            system = self.inner
            try:
                if not system.async_impl:
                    system.invalidate_cache()
                return getattr(system, method)(path, *args, **more)
            except (FileNotFoundError, MemoryError):
                raise
            except Exception as error:
                if not _may_pass(error) or time.monotonic() > deadline:
                    name = self.unstrip_protocol(path if isinstance(path, str) else path[0])
                    raise _failure(name, error, patience) from None
                if pause == 0.25:
                    log.info(f"The object store is failing. Trying for up to {patience:g} s…")
            time.sleep(pause * random.uniform(0.5, 1.5))  # Workers must not all return at once.
            pause = min(2 * pause, 4)

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return self.request("info", path)

    def ls(self, path: str, detail: bool = True, **_: Any) -> Any:
        return self.request("ls", path, detail=detail)

    def find(self, path: str, *args: Any, **more: Any) -> Any:
        return self.request("find", path, *args, **more)

    def glob(self, path: str, *args: Any, **more: Any) -> Any:
        return self.request("glob", path, *args, **more)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        return self.request("cat_file", path, start=start, end=end)

    def exists(self, path: str, **_: Any) -> bool:
        return self._kind(path) is not None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._kind(path) == "directory"

    def unstrip_protocol(self, name: str) -> str:
        return self.inner.unstrip_protocol(name)

    def _kind(self, path: str) -> str | None:
        with suppress(FileNotFoundError):
            return self.info(path)["type"]
        return None

    def _open(self, path: str, mode: str = "rb", block_size: Any = None, **_: Any) -> Any:
        if self.inner.async_impl:  # Each range then comes through `cat_file`.
            return AbstractBufferedFile(self, path, block_size=block_size)
        return self.request("open", path, block_size=block_size)


class Url(str):
    """A file or a folder in a bucket, with those methods of a Path that make sense there."""

    __slots__ = ()

    def __truediv__(self, name: str) -> "Url":
        return Url(f"{self}/{name}")

    @property
    def name(self) -> str:
        return self.rpartition("/")[2]

    @property
    def parent(self) -> "Url":
        return Url(self.rpartition("/")[0]) if "/" in self.partition("://")[2] else self

    def with_name(self, name: str) -> "Url":
        return self.parent / name

    def exists(self) -> bool:
        return bool(self.files())

    def is_file(self) -> bool:
        system, path = file_system(self)
        return system.isfile(path)

    def iterdir(self) -> list["Url"]:
        system, path = file_system(self)
        try:
            names = system.ls(path, detail=False)
        except FileNotFoundError:
            return []
        return [self / name.rstrip("/").rpartition("/")[2] for name in names]

    def files(self) -> dict[str, dict[str, Any]]:
        """The store's facts on each file at any depth, by its name within; "" is this very file."""
        system, path = file_system(self)
        try:
            found = system.find(path, detail=True)
        except FileNotFoundError:
            return {}
        return {
            name[len(path) :].lstrip("/"): facts
            for name, facts in found.items()
            if facts["type"] == "file" and not name.endswith("/")
        }

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        system, path = file_system(self)
        return system.cat_file(path, start, end)

    def write_bytes(self, content: bytes | memoryview) -> None:
        self._create("pipe_file", file_system(self)[1], bytes(content))

    def write_text(self, text: str) -> None:
        self.write_bytes(text.encode())

    def copy_from(self, source: "Path | Url") -> None:
        """Upload a file, or have the store copy one of its own."""
        if isinstance(source, Url):
            self._create("cp_file", file_system(source)[1], file_system(self)[1])
        else:
            self._create("put_file", str(source), file_system(self)[1])

    def download(self, target: Path) -> None:
        system, path = file_system(self)
        target.parent.mkdir(parents=True, exist_ok=True)
        system.request("get_file", path, str(target))

    def unlink(self) -> None:
        system, path = file_system(self)
        with suppress(FileNotFoundError):
            system.request("rm_file", path)

    def remove(self, names: Iterable[str] | None = None) -> None:
        """Remove this file or folder, or only the files with these names within it."""
        system, path = file_system(self)
        inside = self.files() if names is None else names
        paths = [f"{path}/{name}".rstrip("/") for name in inside]
        if system.inner.async_impl and not any(map(glob.has_magic, paths)):
            with suppress(FileNotFoundError):
                if paths:
                    system.request("rm", paths)
        else:
            for name in inside:
                (self / name if name else self).unlink()

    def check_bucket(self) -> None:
        system, path = file_system(self)
        # A key may be good for one folder only, so a refusal to show the bucket is no fault.
        with suppress(Refused):
            if system.inner.async_impl and not system.exists(path.partition("/")[0]):
                raise StoreError(
                    f"The bucket of {self} does not exist. Check its name, or make it first."
                )

    def _create(self, method: str, *args: Any) -> None:
        system, path = file_system(self)
        # Some file systems have real folders. An object store would make a whole new bucket.
        if not system.inner.async_impl:
            system.request("makedirs", path.rpartition("/")[0], exist_ok=True)
        try:
            system.request(method, *args)
        except FileNotFoundError as error:
            raise StoreError(
                f"Cannot write {self}: {str(error).rstrip('.')}. Check the name of the bucket, "
                "and make it if it is new."
            ) from None


def is_bucket(address: object) -> bool:
    text = str(address)
    return "://" in text and not text.startswith("file://") and not any(w in text for w in WEB)


def file_system(address: str) -> tuple[Any, str]:
    """The file system at an address, and the path in it. A bucket's is a `Bucket`."""
    if not is_bucket(address):
        return fsspec.url_to_fs(address)
    return Bucket(str(address)), _connect(str(address))[1]


def at_once(request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Make a request for each item, side by side, since each mostly waits for the store."""
    if len(items := list(items)) < 2:
        return [request(item) for item in items]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        return list(pool.map(request, items))


def _connect(address: str) -> tuple[Any, str]:
    protocol = address.partition("://")[0]
    try:
        # Workers write behind this process's back, so a listing is never kept.
        more = {"use_listings_cache": False} if _is_object_store(protocol) else {}
        return fsspec.url_to_fs(address, **more, **_s3_settings(protocol))
    except ImportError as error:
        extra = _EXTRAS.get(protocol)
        remedy = f'Install the extra {extra}, with pip install ".[{extra}]"' if extra else error
        raise StoreError(
            f"{address} needs a package that is missing. {remedy}, here and on every worker."
        ) from None
    except (ValueError, TypeError) as error:
        raise StoreError(f"{address} cannot be opened: {error}. Check the URL.") from None


def _s3_settings(protocol: str) -> dict[str, Any]:
    """S3 options without the checksum that a signature makes needless: it costs a third more."""
    if protocol not in ("s3", "s3a"):
        return {}
    names = ("request_checksum_calculation", "response_checksum_validation")
    ours = {name: "when_required" for name in names if f"AWS_{name.upper()}" not in os.environ}
    return {"config_kwargs": ours | fsspec.config.conf.get(protocol, {}).get("config_kwargs", {})}


@lru_cache
def _is_object_store(protocol: str) -> bool:
    return "::" not in protocol and fsspec.get_filesystem_class(protocol).async_impl


def _may_pass(error: BaseException | None) -> bool:
    """Whether a fault is the network's or the server's, and not the request's."""
    if error is None or isinstance(error, PermissionError | InputError):
        return False
    statuses = [getattr(error, name, None) for name in ("status", "status_code", "code")]
    if isinstance(response := getattr(error, "response", None), dict):
        statuses.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
        # S3 gives this one the status of a bad request.
        statuses.append(408 if response.get("Error", {}).get("Code") == "RequestTimeout" else None)
    kinds = " ".join(kind.__name__ for kind in type(error).__mro__)
    if re.search("SSL|Certificate", kinds):
        return False
    passing = _PASSING_KIND.search(kinds) or any(status in _PASSING_STATUS for status in statuses)
    return bool(passing) or _may_pass(error.__cause__)


def _failure(address: str, error: Exception, patience: float) -> StoreError:
    cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
        return Refused(
            f"Access to {address} is refused ({cause}). Check the credentials, which come from "
            "the environment or from fsspec's configuration, here and on every worker."
        )
    if _may_pass(error):
        return StoreError(
            f"The store at {address} has failed for {patience:g} s ({cause}). Check its endpoint "
            "and the network, and run again: what is finished in --scratch is reused."
        )
    return StoreError(f"The store cannot serve {address} ({cause}). Check the URL.")


class ChunkCache:
    """Runs of the bytes of chunks that were read or written. The least recently used go first."""

    def __init__(self) -> None:
        self.runs: OrderedDict[Key, tuple[int, bytes]] = OrderedDict()
        self.size, self.lock = 0, threading.Lock()

    def held(self, key: Key, start: int, end: int) -> memoryview | None:
        with self.lock:
            first, content = self.runs.get(key, (0, b""))
            if not first <= start < end <= first + len(content):
                return None
            self.runs.move_to_end(key)
        return memoryview(content)[start - first : end - first]

    def read(self, key: Key, start: int, end: int) -> memoryview:
        self._keep(key, start, content := Url(key[0]).read_bytes(start, end))
        return memoryview(content)

    def whole(self, key: Key) -> bytes:
        """The bytes of a chunk that is never read in part."""
        with self.lock:
            _, content = self.runs.get(key, (0, b""))
        # Without a start, s3fs would first ask for the size.
        self._keep(key, 0, content := content or Url(key[0]).read_bytes(0))
        return content

    def write(self, key: Key, content: bytes) -> None:
        Url(key[0]).write_bytes(content)
        self._keep(key, 0, content)

    def _keep(self, key: Key, start: int, content: bytes) -> None:
        with self.lock:
            self.size += len(content) - len(self.runs.pop(key, (0, b""))[1])
            self.runs[key] = start, content
            while self.size > CACHE_BYTES:
                self.size -= len(self.runs.popitem(last=False)[1][1])


cache = ChunkCache()
