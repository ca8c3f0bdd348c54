"""Scratch: what tasks hand to each other, and what later runs may reuse. It is safe to delete."""

import hashlib
import io
import json
import re
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from daskscreen import __version__
from daskscreen.errors import StoreError, log
from daskscreen.physics.units import Array
from daskscreen.storage.buckets import Url
from daskscreen.storage.drafts import clear_abandoned, clear_if_abandoned, draft_beside, holding
from daskscreen.storage.fields import ChunkFiles
from daskscreen.storage.locations import Origin, PathLike, Place, place
from daskscreen.storage.outputs import check_writable, write_whole
from daskscreen.storage.stores import INDEX, finish_store, is_whole

# In a bucket a store cannot be renamed, so it has a name of its own, which a marker gives.
_STORE_IN_BUCKET = re.compile(r"[a-z]+-[0-9a-f]{32}(\.zarr)?")
# A catalog's grid is no zarr store. Its files' names and sizes are in one that is written last.
CATALOG, LISTING = "catalog", "listing.json"


@dataclass
class Usage:
    """The bytes of the arrays that one job has in scratch, by folder, and their largest sum."""

    arrays: dict[str, int] = field(default_factory=dict)
    peak: int = 0

    def add(self, files: ChunkFiles) -> None:
        padded = np.ceil(np.divide(files.shape, files.chunks)) * files.chunks
        self.arrays[f"{files.folder}/"] = int(padded.prod()) * files.dtype.itemsize
        self.peak = max(self.peak, sum(self.arrays.values()))

    def drop(self, folder: Place) -> None:
        self.arrays = {at: n for at, n in self.arrays.items() if not at.startswith(f"{folder}/")}


# Set by a job that runs beside others, in a context of its own.
job_usage: ContextVar[Usage | None] = ContextVar("usage", default=None)


@dataclass(frozen=True)
class Scratch:
    """A folder that all the workers can reach, on a shared disk or in a bucket.

    What is made here is kept only if the `watched` inputs are still as they were.
    """

    prefix: Place
    watched: set[Origin] = field(default_factory=set, compare=False, repr=False)

    def __truediv__(self, name: str) -> "Scratch":
        return Scratch(self.prefix / name)

    def array(
        self, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any, packed: bool = False
    ) -> ChunkFiles:
        """An array is `packed` only in a bucket, where bytes are costly."""
        packed = packed and isinstance(self.prefix, Url)
        files = ChunkFiles(str(self.prefix), shape, chunks, np.dtype(dtype), packed=packed)
        if usage := job_usage.get():
            usage.add(files)
        return files

    def save(self, *arrays: Array) -> int:
        """Write small arrays here, one after another, whole or not at all. It returns the bytes."""
        parts: list[Any] = []
        for array in map(np.asarray, arrays):
            # np.save would copy each array twice more.
            array, header = array if array.flags.c_contiguous else array.copy(), io.BytesIO()
            npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(array))
            parts += [header.getbuffer(), array.reshape(-1).view(np.uint8)]
        write_whole(self.prefix, content := b"".join(parts))
        return len(content)

    def read(self, start: int, stop: int) -> bytes:
        """A run of a file's bytes."""
        if isinstance(self.prefix, Url):
            return self.prefix.read_bytes(start, stop)
        with self.prefix.open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def load(self) -> Iterator[Array]:
        path = self.prefix
        raw = io.BytesIO(path.read_bytes()) if isinstance(path, Url) else path.open("rb")
        with raw as file:
            size = file.seek(0, io.SEEK_END)
            file.seek(0)
            while file.tell() < size:
                yield np.load(file)

    def is_saved(self) -> bool:
        try:
            return bool(list(self.load()))
        except StoreError:
            raise
        except (OSError, ValueError, EOFError):
            return False

    def saved(self, names: Iterable[str]) -> set[str]:
        """The files among `names` that are here and whole. In a bucket, none is ever cut off."""
        if isinstance(self.prefix, Url):
            return set(names).intersection(self.prefix.files())
        return {name for name in names if (self / name).is_saved()}

    def remove(self) -> None:
        if isinstance(self.prefix, Url):
            self.prefix.remove()
        else:
            shutil.rmtree(self.prefix, ignore_errors=True)
        self.uncount()

    def uncount(self) -> None:
        """Take the arrays here off the job's use of scratch."""
        if usage := job_usage.get():
            usage.drop(self.prefix)

    @contextmanager
    def temporary(self) -> Iterator["Scratch"]:
        with draft_beside(self.prefix / "work") as folder:
            yield Scratch(folder)
        Scratch(folder).uncount()

    def finish_store(self, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
        """Make a zarr store of the arrays that were written here."""
        finish_store(self.prefix, header, fields)

    def finish_listing(self, sizes: Mapping[str, int], content: Any) -> None:
        """Make a store of the files that were written here, with what JSON can say of them."""
        write_whole(self.prefix / LISTING, json.dumps([sizes, content]).encode())

    def listing(self) -> Any:
        return json.loads((self.prefix / LISTING).read_bytes())[1]

    def cached_store(self, kind: str, key: str, build: Callable[["Scratch"], object]) -> str:
        """The address of a store, which is built first unless a whole one is there."""

        def keyed(store: Scratch) -> str:
            build(store)
            return key

        return self._reused(kind, key) or self.store_by_content(kind, keyed)[0]

    def store_by_content(self, kind: str, build: Callable[["Scratch"], str]) -> tuple[str, str]:
        """The address and key of a store whose key is known only once `build` has returned it."""
        if isinstance(self.prefix, Url):
            with holding(store := self.prefix / _name(kind, uuid.uuid4().hex)):
                key = build(Scratch(store))
                self.check_watched()
                if earlier := self._reused(kind, key):
                    store.remove()
                else:
                    (self.prefix / f"{kind}-{key}.whole").write_text(store.name)
            return earlier or str(store), key
        with draft_beside(self.prefix / kind) as draft:
            key = build(Scratch(draft))
            self.check_watched()
            if not self._reused(kind, key):
                _publish(draft, self.prefix / _name(kind, key))
        return str(self.prefix / _name(kind, key)), key

    def check_watched(self) -> None:
        # A lazy result's scratch closes as Python exits, when no request can be made any more.
        for origin in self.watched if threading.main_thread().is_alive() else ():
            origin.check()

    def find_store(self, kind: str, key: str) -> str | None:
        """The address of a whole store, if one is there. A damaged one is removed."""
        path = self.prefix / _name(kind, key)
        if isinstance(path, Url):
            try:
                name = path.with_name(f"{kind}-{key}.whole").read_bytes().decode(errors="replace")
            except FileNotFoundError:
                return None
            if not _STORE_IN_BUCKET.fullmatch(name):
                return None
            path = path.with_name(name)
        elif not path.exists():
            return None
        if not _is_whole(path):
            Scratch(path).remove()
            return None
        return str(path)

    def _reused(self, kind: str, key: str) -> str | None:
        if address := self.find_store(kind, key):
            log.info(f"Reusing the {kind} in {address}.")
        return address


def _name(kind: str, key: str) -> str:
    return f"{kind}-{key}" + ("" if kind == CATALOG else ".zarr")


def _is_whole(store: Place) -> bool:
    if store.name.endswith(".zarr"):
        return is_whole(store)
    try:
        sizes, _ = json.loads((store / LISTING).read_bytes())
        if isinstance(store, Url):
            return sizes.items() <= {n: file["size"] for n, file in store.files().items()}.items()
        return all((store / name).stat().st_size == size for name, size in sizes.items())
    except (FileNotFoundError, ValueError):
        return False


def _publish(draft: Path, path: Path) -> None:
    # Another job may have finished the same store and be reading it. A rename leaves that one.
    try:
        draft.rename(path)
    except OSError:
        if not _is_whole(path):
            raise


@contextmanager
def open_scratch(scratch: PathLike | None, default: Place | None = None) -> Iterator[Scratch]:
    """The user's folder, else the default, else a temporary one. It is not left behind empty."""
    if scratch is None and default is None:
        with tempfile.TemporaryDirectory(prefix="daskscreen-", ignore_cleanup_errors=True) as name:
            yield (kept := Scratch(Path(name)))
            kept.check_watched()
        return
    folder = place(scratch or default or "")
    check_writable(folder)
    clear_abandoned(folder)
    new = []
    if isinstance(folder, Url):
        for store in folder.iterdir():
            last = INDEX if store.name.endswith(".zarr") else LISTING
            if _STORE_IN_BUCKET.fullmatch(store.name) and not (store / last).is_file():
                clear_if_abandoned(store)
    else:
        new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield (kept := Scratch(folder))
        kept.check_watched()
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()


def key_of(*inputs: Any) -> str:
    """A digest of settings, arrays and names that is the same in every process."""

    def plain(value: Any) -> Any:
        if is_dataclass(value) and not isinstance(value, type):
            return asdict(value)
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()

    text = json.dumps([__version__, inputs], default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]
