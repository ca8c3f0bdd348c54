"""Scratch: what tasks hand to each other, and what later runs may reuse. It is safe to delete."""

import hashlib
import io
import itertools
import json
import math
import re
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pyarrow as pa
import xarray as xr
from numpy.lib import format as npy

from daskscreen import __version__
from daskscreen.errors import StoreError, log
from daskscreen.physics.units import Array
from daskscreen.storage import drafts
from daskscreen.storage.fields import ChunkFiles, blocks
from daskscreen.storage.locations import Facts, Location, PathLike, digest, place
from daskscreen.storage.origins import Origin
from daskscreen.storage.stores import checksum, finish_store
from daskscreen.tasks.cluster import compute

# Where a store cannot be renamed, it has a name of its own, which a marker gives.
_OWN_NAME = re.compile(r"[a-z]+-[0-9a-f]{32}(\.zarr)?")
# A catalog's grid is no zarr store. A listing says what its files hold.
CATALOG, LISTING = "catalog", "listing.json"
# Written last in each store, with a checksum of each of its files.
SEAL = ".checksums.json"
# The checksums of a store are shared out as tasks of about so many bytes.
BYTES_IN_TASK = 2**27


@dataclass
class Usage:
    """The bytes of the arrays that one job has in scratch, by folder, and their largest sum."""

    arrays: dict[str, int] = field(default_factory=dict)
    peak: int = 0

    def add(self, files: ChunkFiles) -> None:
        padded = np.ceil(np.divide(files.shape, files.chunks)) * files.chunks
        self.arrays[f"{files.folder}/"] = int(padded.prod()) * files.dtype.itemsize
        self.peak = max(self.peak, sum(self.arrays.values()))

    def drop(self, folder: Location) -> None:
        self.arrays = {at: n for at, n in self.arrays.items() if not at.startswith(f"{folder}/")}


# Set by a job that runs beside others, in a context of its own.
job_usage: ContextVar[Usage | None] = ContextVar("usage", default=None)


@dataclass(frozen=True)
class Scratch:
    """A folder that all the workers can reach, on a shared disk or in a bucket.

    What is made here is kept only if the `watched` inputs are still as they were. One that
    `lasts` beyond the run keeps checksums.
    """

    prefix: Location
    watched: set[Origin] = field(default_factory=set, compare=False, repr=False)
    lasts: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "prefix", Location(self.prefix))

    def __truediv__(self, name: str) -> "Scratch":
        return Scratch(self.prefix / name)

    def array(
        self, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any, packed: bool = False
    ) -> ChunkFiles:
        files = ChunkFiles(self.prefix, shape, chunks, np.dtype(dtype), packed=packed)
        if usage := job_usage.get():
            usage.add(files)
        return files

    def save(self, *arrays: Array) -> int:
        """Write small arrays and their checksum, whole or not at all. It returns the bytes."""
        parts: list[Any] = []
        for array in map(np.asarray, arrays):
            # np.save would copy each array twice more.
            array, header = array if array.flags.c_contiguous else array.copy(), io.BytesIO()
            npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(array))
            parts += [header.getbuffer(), array.reshape(-1).view(np.uint8)]
        parts.append(checksum(*parts).to_bytes(4))
        self.prefix.write_bytes(*parts)
        return sum(map(len, parts))

    def load(self) -> Iterator[Array]:
        """The arrays that were saved, read-only. np.load would copy each twice."""
        file = pa.BufferReader(self.prefix.mapped())
        while file.tell() < file.size() - 4:
            npy.read_magic(file)
            shape, _, dtype = npy.read_array_header_1_0(file)
            content = file.read_buffer(math.prod(shape) * dtype.itemsize)
            yield np.frombuffer(memoryview(content).toreadonly(), dtype).reshape(shape)

    def saved(self, names: Iterable[str]) -> set[str]:
        """The files among `names` that `save` wrote here, and that match their checksums."""

        def is_whole(name: str) -> bool:
            content = (self.prefix / name).read_bytes()
            return len(content) > 4 and checksum(content[:-4]).to_bytes(4) == content[-4:]

        there = sorted(set(names).intersection(self.prefix.names()))
        return set(itertools.compress(there, self.prefix.each(is_whole, there)))

    def remove(self) -> None:
        self.prefix.remove()
        self.uncount()

    def uncount(self) -> None:
        """Take the arrays here off the job's use of scratch."""
        if usage := job_usage.get():
            usage.drop(self.prefix)

    @contextmanager
    def temporary(self) -> Iterator["Scratch"]:
        with drafts.draft_beside(self.prefix / "work") as folder:
            yield Scratch(folder)
        Scratch(folder).uncount()

    def finish_store(self, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
        """Make a zarr store of the arrays that were written here."""
        finish_store(self.prefix, header, fields)

    def finish_listing(self, content: Any) -> None:
        """Make a store of the files that were written here, with what JSON can say of them."""
        (self.prefix / LISTING).write_bytes(json.dumps(content).encode())

    def listing(self) -> Any:
        return json.loads((self.prefix / LISTING).read_bytes())

    def cached_store(self, kind: str, key: str, build: Callable[["Scratch"], object]) -> str:
        """The address of a store, which is built first unless a whole one is there."""

        def keyed(store: Scratch) -> str:
            build(store)
            return key

        return self._reused(kind, key) or self.store_by_content(kind, keyed)[0]

    def store_by_content(self, kind: str, build: Callable[["Scratch"], str]) -> tuple[str, str]:
        """The address and key of a store whose key is known only once `build` has returned it."""
        renames = self.prefix.renames
        own = self.prefix / (kind if renames else _name(kind, uuid.uuid4().hex))
        with (drafts.draft_beside if renames else drafts.holding)(own) as draft:
            key = build(Scratch(draft))
            self.check_watched()
            if earlier := self._reused(kind, key):
                draft.remove()
                return earlier, key
            if self.lasts:
                _seal(draft, files := _files(draft), _checksums(draft, files))
            if not renames:
                (self.prefix / f"{kind}-{key}.whole").write_bytes(draft.name.encode())
                return str(draft), key
            # Another job may have finished the same store and be reading it. A rename leaves that.
            try:
                Path(draft).rename(path := self.prefix / _name(kind, key))
            except OSError:
                if not _is_whole(path):
                    raise
        return str(path), key

    def check_watched(self) -> None:
        # A lazy result's scratch closes as Python exits, when no request can be made any more.
        for origin in self.watched if threading.main_thread().is_alive() else ():
            origin.check()

    def find_store(self, kind: str, key: str) -> str | None:
        """The address of a whole store, if one is there. A damaged one is removed."""
        path = self.prefix / _name(kind, key)
        if not path.renames:
            try:
                name = (self.prefix / f"{kind}-{key}.whole").read_bytes().decode(errors="replace")
            except FileNotFoundError:
                return None
            if not _OWN_NAME.fullmatch(name):
                return None
            path = self.prefix / name
        elif not path.exists():
            return None
        if self.lasts and not _is_whole(path):
            log.info(f"The {kind} in {path} is damaged, and is made again.")
            Scratch(path).remove()
            return None
        return str(path)

    def _reused(self, kind: str, key: str) -> str | None:
        if address := self.find_store(kind, key):
            log.info(f"Reusing the {kind} in {address}.")
        return address


def _name(kind: str, key: str) -> str:
    return f"{kind}-{key}" + ("" if kind == CATALOG else ".zarr")


def _files(store: Location) -> dict[str, Facts]:
    return store.files(lambda name: name.startswith(f".{SEAL}") or name in (SEAL, drafts.PULSE))


def _state(files: Mapping[str, Facts]) -> str:
    """What changes when a file is written, and when this machine restarts, as after a crash."""
    return digest((drafts.this_machine(), sorted((n, facts[:2]) for n, facts in files.items())))


def _checksums(store: Location, files: Mapping[str, Facts]) -> dict[str, Any]:
    """Each file's CRC-32C. An object store guards its bytes itself, so its tag will do."""
    if store.is_slow and all(facts.tag for facts in files.values()):
        return {name: facts.tag for name, facts in files.items()}
    paths, size = [store / name for name in files], sum(facts.size for facts in files.values())
    runs = blocks(len(paths), len(paths) // (size // BYTES_IN_TASK + 1) + 1)
    tasks = [partial(_checksums_of, paths[run]) for run in runs]
    if len(tasks) > 1:
        work = [dask.delayed(task)(dask_key_name=f"sum-{uuid.uuid4().hex}") for task in tasks]
        return dict(zip(files, itertools.chain(*compute(work, label="Checksums")), strict=True))
    return dict(zip(files, _checksums_of(paths), strict=True))


def _checksums_of(paths: Iterable[Location]) -> list[int]:
    return [checksum(path.mapped()) for path in paths]


def _seal(store: Location, files: Mapping[str, Facts], sums: Mapping[str, Any]) -> None:
    (store / SEAL).write_bytes(json.dumps([_state(files), sums]).encode())


def _is_whole(store: Location) -> bool:
    """Whether its files match their checksums. They are read only if their state is new."""
    try:
        state, sums = json.loads((store / SEAL).read_bytes())
        files = {name: facts for name, facts in _files(store).items() if name in sums}
        if state == _state(files) and all(facts.tag for facts in files.values()):
            return True
        if not sums or _checksums(store, files) != sums:
            return False
    except StoreError:
        raise
    except (FileNotFoundError, ValueError, TypeError):
        return False
    with suppress(OSError):
        _seal(store, files, sums)
    return True


@contextmanager
def open_scratch(scratch: PathLike | None, default: Location | None = None) -> Iterator[Scratch]:
    """The user's folder, else the default, else a temporary one. It is not left behind empty."""
    if scratch is None and default is None:
        with tempfile.TemporaryDirectory(prefix="daskscreen-", ignore_cleanup_errors=True) as name:
            yield (kept := Scratch(Location(name), lasts=False))
            kept.check_watched()
        return
    folder = place(scratch or default or "")
    folder.check_writable()
    drafts.clear_abandoned(folder)
    above = (Path(folder), *Path(folder).parents) if folder.renames else ()
    new = [path for path in above if not path.exists()]
    for name in () if above else filter(_OWN_NAME.fullmatch, folder.names()):
        if not (folder / name).holds(SEAL):
            drafts.clear_if_abandoned(folder / name)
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
