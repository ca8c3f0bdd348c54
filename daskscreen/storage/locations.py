"""A place on a disk, in a bucket or on the web."""

import ctypes
import glob
import hashlib
import io
import os
import re
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any, NamedTuple, Self, TypeVar

import pyarrow as pa
from fsspec.asyn import sync
from fsspec.spec import AbstractBufferedFile

from daskscreen.errors import InputError, StoreError, refuse_if
from daskscreen.storage.requests import S3, Refused, Unsupported, connect, request

Item = TypeVar("Item")
Result = TypeVar("Result")
PathLike = str | os.PathLike[str]

REQUESTS_AT_ONCE = 10
# A range of so many bytes is worth sparing a copy.
LONG_RANGE = 2**20
# What macOS, Windows and Linux desktops leave in a folder that was looked at, copied or unzipped.
_LITTER = re.compile(
    r"(?i)(^|/)(\.DS_Store|\._[^/]*|__MACOSX|\.AppleDouble|\.localized|Icon\r|\.Spotlight-V100"
    r"|\.Trash(es|-\d+)|\.fseventsd|\.TemporaryItems|\.directory|(eh)?thumbs\.db|desktop\.ini"
    r"|\$RECYCLE\.BIN|System Volume Information|[^/]*[:\uf03a]Zone\.Identifier)(/|\Z)"
)
_SPELT_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")


def is_litter(name: str) -> bool:
    """Whether a path within a folder is an operating system's own, and so nobody's data."""
    return bool(_LITTER.search(name))


def digest(state: object) -> str:
    return hashlib.sha256(repr(state).encode()).hexdigest()[:20]


class Facts(NamedTuple):
    """A file's size, a `tag` that changes with its bytes, and when it was written, in ns."""

    size: Any
    tag: str
    written: int | None
    is_folder: bool = False


class Location(str):
    """The address of a file or a folder. It is made as a `Disk`, a `Bucket` or a `Web`.

    What is missing is a FileNotFoundError, and a server's failure is a StoreError. Other code may
    ask what a place can do: whether each request `is_slow`, whether its folders can be listed in
    full (`is_listed`), and whether it `renames` one in a single step.
    """

    __slots__ = ()
    is_slow, is_listed, renames = True, True, False

    def __new__(cls, address: PathLike) -> "Location":
        if isinstance(address, Location):
            return address
        text = os.fspath(address).removeprefix("file://")
        is_web = text.startswith(("http://", "https://"))
        return str.__new__(Web if is_web else Bucket if "://" in text else Disk, text)

    def __truediv__(self, name: str) -> Self:
        return str.__new__(type(self), f"{self.removesuffix('/')}/{name}" if name else self)

    @property
    def name(self) -> str:
        return self.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        is_root = "/" not in self.rpartition("://")[2]
        return self if is_root else Location(self.rpartition("/")[0] or "/")

    def resolved(self) -> "Location":
        """An address that means the same on a worker with another working directory."""
        return Location(self.rstrip("/"))

    def hidden(self) -> "Location":
        """A new name for a draft of this, beside it."""
        return self.parent / f".{self.name}.{uuid.uuid4().hex[:8]}.partial"

    def each(self, ask: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Make a request for each item: side by side, if each mostly waits for the server."""
        if len(items := list(items)) < 2 or not self.is_slow:
            return [ask(item) for item in items]
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            return list(pool.map(ask, items))

    def facts(self) -> Facts:
        return _facts(request(self, lambda system, path: system.info(path)))

    def _is_folder(self) -> bool | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return self.facts().is_folder
        return None

    def exists(self) -> bool:
        return self._is_folder() is not None

    def is_file(self) -> bool:
        return self._is_folder() is False

    def is_dir(self) -> bool:
        return self._is_folder() is True

    def holds(self, name: str) -> bool:
        """Whether this is a folder with such a file in it."""
        return (self / name).is_file()

    def names(self) -> list[str]:
        """The entries of a folder. Some servers also list folders that have been emptied."""
        with suppress(FileNotFoundError):
            found = request(self, lambda system, path: system.ls(path, detail=False))
            return [name.rstrip("/").rpartition("/")[2] for name in found]
        return []

    def files(self, skip: Callable[[str], bool] = is_litter) -> dict[str, Facts]:
        """Each file at any depth, by its path within this folder; "" is this very file."""
        try:
            found = request(self, lambda system, path: system.find(path, detail=True))
        except FileNotFoundError:
            return {}
        start = len(connect(self)[1])
        files = ((n[start:].lstrip("/"), _facts(own)) for n, own in found.items() if n[-1] != "/")
        return {name: facts for name, facts in files if not (facts.is_folder or skip(name))}

    def glob(self) -> list[str]:
        """The addresses that this pattern matches."""
        return request(self, lambda system, at: list(map(system.unstrip_protocol, system.glob(at))))

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        return request(self, lambda system, path: system.cat_file(path, start=start, end=end))

    def mapped(self, written: range | None = None) -> Any:
        """A file's bytes. On a disk they are not copied, and must have been `written` by then."""
        return self.read_bytes()

    def open(self, block_size: int | None = None) -> IO[bytes]:
        if connect(self)[0].async_impl:
            return _Ranges(None, self, block_size=block_size, size=self.facts().size)
        file = request(self, lambda system, path: system.open(path, block_size=block_size))
        # memory:// hands every reader one file, with one position.
        return io.BytesIO(file.getvalue()) if isinstance(file, io.BytesIO) else file

    def for_arrow(self, file: IO[bytes]) -> Any:
        """This file, which is open, as arrow reads it most quickly."""
        return file

    def state(self, files: Mapping[str, Facts] | None = None) -> tuple[object, bool]:
        """What changes when one of the `files` here is written, and whether it is sure to."""
        if not files:
            own = self.facts()
            files = self.files() if own.is_folder and self.is_listed else {"": own}
        if self.is_listed and all(facts.tag for facts in files.values()):
            return sorted((name, facts[:2]) for name, facts in files.items()), True
        return (sorted(files.items()), "" in files and self.read_bytes(0, 2**16)), False

    def stamp(self, files: Mapping[str, Facts]) -> str:
        """What changes when one of these files is written. Stores of legs have it on record."""
        tags = [(name, facts.tag, facts.size) for name, facts in sorted(files.items())]
        return digest(tags) if tags and all(tag for _, tag, _ in tags) else uuid.uuid4().hex

    def missing(self) -> InputError:
        return InputError(f"{self} does not exist, or cannot be reached. Check the path.")

    def free_bytes(self) -> float:
        return float("inf")

    def write_bytes(self, *parts: Any) -> None:
        """Write some buffers, end to end, so that no reader ever sees an unfinished file."""
        content = b"".join(parts)
        self._create(lambda system, path: system.pipe_file(path, content), len(content))

    def copy_from(self, source: "Location") -> None:
        """Upload a file, or have the store copy one of its own."""
        if isinstance(source, Disk):
            size = source.facts().size
            self._create(lambda system, path: system.put_file(str(source), path), size)
        else:
            self._create(lambda system, path: system.cp_file(connect(source)[1], path), 0)

    def _create(self, ask: Callable[[Any, str], object], size: int) -> None:
        # Some file systems have real folders. An object store would make a whole new bucket.
        if not connect(self)[0].async_impl:
            request(self.parent, lambda system, path: system.makedirs(path, exist_ok=True), 0)
        try:
            request(self, ask, size)
        except FileNotFoundError:
            raise StoreError(
                f"Cannot write {self}: its bucket, or the file to copy there, does not exist. "
                "Check the name of the bucket, and make it if it is new."
            ) from None

    def move_to(self, target: "Location") -> None:
        """Put this folder on a disk, in the place of whatever is at `target`."""
        self.each(lambda name: (target / name).write_bytes((self / name).mapped()), self.files())

    def unlink(self) -> None:
        with suppress(FileNotFoundError):
            request(self, lambda system, path: system.rm_file(path), 0)

    def remove(self, among: Callable[[str], bool] = lambda _: True) -> None:
        """Remove this file or folder, or some files within it. It is an error if any stays."""
        # S3 answers 200 to a batch of which some keys failed, and s3fs drops their list. So what
        # a second look finds is removed singly, as is everything where batches are refused.
        for attempt in range(4):
            if not (left := [self / name for name in self.files(lambda name: not among(name))]):
                return
            if not attempt and self.startswith(S3) and not any(map(glob.has_magic, left)):
                with suppress(Unsupported, FileNotFoundError):
                    request(self, lambda system, _: system.rm(list(map(str, left))), 0)
            elif attempt < 3:
                self.each(Location.unlink, left)
        raise StoreError(
            f"{left[0]} is still there after it was deleted. Check the bucket's rules of "
            "retention, or remove it yourself, and run again."
        )

    def check_writable(self) -> None:
        # Some servers make a bucket that is written to, and so would hide a misspelt name.
        if isinstance(error := self.missing(), StoreError):
            raise error
        probe = (self / "probe").hidden()
        try:
            probe.write_bytes(b"")
            probe.unlink()
        except StoreError as error:
            raise StoreError(error.text.replace(probe, self)) from None


class Bucket(Location):
    """A place in any fsspec file system. A folder there is only the start of some names."""

    __slots__ = ()

    @property
    def is_listed(self) -> bool:  # type: ignore[override]
        return "::http" not in self

    def missing(self) -> InputError:
        # A key may be good for the objects of one folder only, so the bucket is not asked for.
        try:
            if connect(self)[0].async_impl:
                request((self / "probe").hidden(), lambda system, path: system.find(path))
        except FileNotFoundError:
            return StoreError(
                f"The bucket of {self} does not exist. Check its name, or make it first."
            )
        except Refused:
            pass
        return super().missing()


class Web(Location):
    """A web address. Its server may list no folders, serve no ranges, and ignore a query."""

    __slots__ = ()
    is_listed = False

    def _is_folder(self) -> bool | None:
        if "?" in self:
            return False
        # Servers have many ways to say that nothing is there, and a folder may be an empty file.
        with suppress(FileNotFoundError, Refused, Unsupported):
            return None if (facts := self.facts()).size == 0 else facts.is_folder
        return None

    def holds(self, name: str) -> bool:
        return "?" not in self and super().holds(name)

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        content, is_range = self._get(start or 0, end)
        return content if is_range else content[start:end]

    def open(self, block_size: int | None = None) -> IO[bytes]:
        if (size := self.facts().size) and self._get(1, 2)[1]:
            return _Ranges(None, self, block_size=block_size, size=size)
        return io.BytesIO(self.read_bytes())

    def _get(self, start: int, end: int | None) -> tuple[bytes, bool]:
        """The bytes of a range and True, or those up to its end if the server knows no ranges."""

        async def get(system: Any, url: str) -> tuple[bytes, bool]:
            span = {"Range": f"bytes={start}-{end - 1 if end else ''}"} if start or end else {}
            headers = system.kwargs.get("headers", {}) | {"Accept-Encoding": "identity"} | span
            session, more = await system.set_session(), system.kwargs | {"headers": headers}
            async with session.get(system.encode_url(url), **more) as answer:
                if answer.status == 416:
                    return b"", True
                answer.raise_for_status()
                content, is_range = bytearray(), "Content-Range" in answer.headers
                async for piece in answer.content.iter_any():
                    content += piece
                    if end and not is_range and len(content) >= end:
                        break
                return bytes(content), is_range

        return request(self, lambda system, url: sync(system.loop, get, system, url))


class Disk(Location):
    """A path of this machine's own file system."""

    __slots__ = ()
    is_slow, renames = False, True

    def resolved(self) -> Location:
        """The bytes that `as_unicode` spelt out are restored, unless a file is so named."""
        path = Path(self).expanduser()
        spelt = (at for at in (path, *path.parents) if _SPELT_BYTE.search(at.name))
        if "\\x" in self and not any(map(os.path.lexists, spelt)):
            path = Path(_SPELT_BYTE.sub(lambda byte: chr(0xDC00 + int(byte[1], 16)), str(path)))
        found = Location(path.resolve())
        if not os.path.lexists(found):
            with suppress(OSError):  # A job was killed between the two renames of `move_to`.
                Path(found.parent / f".{found.name}.old").rename(found)
        return found

    def facts(self) -> Facts:
        own = os.stat(self)  # noqa: PTH116
        # ctime, unlike mtime, cannot be set back.
        tag = f"{own.st_mtime_ns} {own.st_ctime_ns}"
        return Facts(own.st_size, tag, own.st_mtime_ns, stat.S_ISDIR(own.st_mode))

    def _is_folder(self) -> bool | None:
        with suppress(OSError, ValueError):  # An option's value may be too long for a name.
            return self.facts().is_folder
        return None

    def names(self) -> list[str]:
        return os.listdir(self) if self.is_dir() else []  # noqa: PTH208

    def files(self, skip: Callable[[str], bool] = is_litter) -> dict[str, Facts]:
        """Links are followed, but not round a loop, and a folder that cannot be read is refused."""

        def walk(name: str, above: tuple[str, ...]) -> Iterator[tuple[str, Facts]]:
            try:
                if not (facts := (at := self / name).facts()).is_folder:
                    yield name, facts
                elif (real := "{0.st_dev} {0.st_ino}".format(Path(at).stat())) not in above:
                    for inner in (f"{name}/{entry}".lstrip("/") for entry in at.names()):
                        yield from () if skip(inner) else walk(inner, (*above, real))
            except PermissionError as error:
                raise InputError(f"{at} cannot be listed: {error.strerror}. Check it.") from None
            except OSError:
                if name and os.path.lexists(at):  # A broken link fails when it is read.
                    yield name, Facts(0, "broken", None)

        return dict(walk("", ()))

    def glob(self) -> list[str]:
        # A folder that exists is no pattern, whatever brackets its name has.
        folder = next(parent for parent in Path(self).parents if Location(parent).is_dir())
        pattern = Path(glob.escape(str(folder))) / Path(self).relative_to(folder)
        return glob.glob(str(pattern), recursive=True)  # noqa: PTH207, as only this follows links

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        with self.open() as file:
            first = file.seek(start or 0)
            return file.read(-1 if end is None else end - first)

    def mapped(self, written: range | None = None) -> Any:
        # Python's mmap would hold a file open for each chunk, and a process may have few.
        with pa.memory_map(os.fsencode(self)) as file:
            if written and os.fstat(file.fileno()).st_mtime_ns not in written:
                raise changed(self)
            return file.read_buffer()

    def open(self, block_size: int | None = None) -> IO[bytes]:
        return open(str(self), "rb")  # noqa: PTH123

    def for_arrow(self, file: IO[bytes]) -> Any:
        # Arrow reads a mapped file without taking the GIL. It takes any name only as bytes.
        return pa.memory_map(os.fsencode(self)) if isinstance(file, io.BufferedReader) else file

    def stamp(self, files: Mapping[str, Facts]) -> str:
        return str(sum(facts.written or 0 for facts in files.values()))

    def _nearest(self) -> Path:
        return next(path for path in (Path(self), *Path(self).parents) if os.path.lexists(path))

    def free_bytes(self) -> float:
        return shutil.disk_usage(self._nearest()).free

    def write_bytes(self, *parts: Any) -> None:
        draft = Path(self.hidden())
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.writelines(parts)
            draft.replace(self)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise

    def move_to(self, target: Location) -> None:
        """A folder that was at `target` is left here, in exchange."""
        if not target.is_dir():
            Path(self).replace(target)
        elif not _exchanged(self, target):
            (old := target.parent / f".{target.name}.old").remove()
            try:
                Path(target).rename(old)
                Path(self).rename(target)
            finally:
                if old.exists():
                    Path(old).rename(self if target.exists() else target)

    def unlink(self) -> None:
        Path(self).unlink(missing_ok=True)

    def remove(self, among: Callable[[str], bool] = lambda _: True) -> None:
        shutil.rmtree(self, ignore_errors=True) if self.is_dir() else self.unlink()
        # NFS holds a file that is still mapped under such a name, and then removes it itself.
        if left := self.files(lambda name: ".nfs" in name):
            raise InputError(f"{self / min(left)} cannot be deleted. Check its permissions.")

    def check_writable(self) -> None:
        try:
            tempfile.TemporaryFile(dir=(nearest := self._nearest())).close()
        except OSError as error:
            raise InputError(
                f"Cannot write in {self}: {error.strerror} ({nearest}). Choose another place."
            ) from None


def _exchanged(one: str, other: str) -> bool:
    """Swap two folders in one step, if Linux or macOS can on this disk. NFS and Lustre cannot."""
    system, here, swap = ctypes.CDLL(None), -100, 2
    a, b = os.fsencode(one), os.fsencode(other)
    if hasattr(system, "renameat2"):
        return not system.renameat2(here, a, here, b, swap)
    return hasattr(system, "renamex_np") and not system.renamex_np(a, b, swap)


class _Ranges(AbstractBufferedFile):
    """A remote file, each of whose ranges is a request of its own."""

    def read(self, length: int | None = -1) -> bytes:
        if length is None or length < max(self.blocksize, LONG_RANGE):
            return super().read(length)
        # fsspec would copy so long a range out of its cache, and keep it there.
        content = self._fetch_range(self.tell(), self.tell() + length)
        self.seek(len(content), io.SEEK_CUR)
        return content

    def read_buffer(self, length: int) -> Any:
        """How arrow reads: into memory that it uses again. s3fs would take new pages twice over."""
        start, end = self.tell(), min(self.tell() + length, self.size)
        if end - start < LONG_RANGE or not self.path.startswith(S3):
            return self.read(length)

        async def get(system: Any, path: str) -> memoryview:
            names = zip(("Bucket", "Key", "VersionId"), system.split_path(path), strict=True)
            which = {name: value for name, value in names if value}
            answer = await system._call_s3("get_object", Range=f"bytes={start}-{end - 1}", **which)
            content, done = memoryview(pa.allocate_buffer(answer["ContentLength"])).cast("B"), 0
            with closing(answer["Body"]) as body:
                while piece := await body.read(LONG_RANGE):
                    content[done : (done := done + len(piece))] = piece
            return content[:done]

        content = request(self.path, lambda system, path: sync(system.loop, get, system, path))
        self.seek(len(content), io.SEEK_CUR)
        return content

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self.path.read_bytes(start, min(end, self.size)) if start < self.size else b""


def _facts(told: Mapping[str, Any]) -> Facts:
    tags = filter(None, map(told.get, ("ETag", "etag", "generation", "Last-Modified")))
    times = map(told.get, ("LastModified", "last_modified", "mtime", "created"))
    when = next((time for time in times if isinstance(time, datetime | float)), None)
    seconds = when.timestamp() if isinstance(when, datetime) else when
    is_folder = told["type"] == "directory" or told.get("mimetype") == "text/html"
    written = None if seconds is None else int(seconds * 1e9)
    return Facts(told.get("size"), str(next(tags, "")).strip('"'), written, is_folder)


def locate(address: PathLike) -> Location:
    return Location(address).resolved()


def absolute(address: PathLike) -> str:
    return str(locate(address))


def place(address: PathLike) -> Location:
    """Where an output goes."""
    refuse_if(
        not (found := locate(address)).is_listed,
        f"{address} is a web address, which cannot be written to. Give a folder, or the URL "
        "of an object store, such as s3://bucket/name.",
    )
    return found


def matches(pattern: PathLike) -> list[str]:
    """The file of this very name, or else those that the pattern matches, in order."""
    if not (found := locate(pattern)).is_listed or found.exists():
        return [os.fspath(pattern)]
    names = found.glob() if glob.has_magic(found) else []
    return sorted(name for name in names if not is_litter(name))


@contextmanager
def reaching(address: PathLike) -> Iterator[None]:
    """Report what is missing as an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise Location(address).missing() from None


def changed(address: str) -> InputError:
    return InputError(f"{address} has changed since it was opened. Open it again.")
