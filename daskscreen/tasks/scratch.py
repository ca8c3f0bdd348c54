"""Scratch: what tasks hand to each other, and what later runs may reuse. It is safe to delete."""

import hashlib
import io
import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen import __version__
from daskscreen.errors import log, refuse_if
from daskscreen.io.drafts import clear_abandoned, draft_beside
from daskscreen.io.fields import ChunkFiles
from daskscreen.io.outputs import check_writable, write_whole
from daskscreen.io.paths import PathLike, absolute, is_url
from daskscreen.io.stores import finish_store, is_whole
from daskscreen.physics.units import Array


@dataclass(frozen=True)
class Scratch:
    """A place for files that all the workers can reach. No other code knows what kind it is."""

    prefix: Path

    def __truediv__(self, name: str) -> "Scratch":
        return Scratch(self.prefix / name)

    def array(self, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any) -> ChunkFiles:
        return ChunkFiles(str(self.prefix), shape, chunks, np.dtype(dtype))

    def save(self, *arrays: Array) -> None:
        """Write small arrays here, one after another, whole or not at all."""
        content = io.BytesIO()
        for array in arrays:
            np.save(content, array)
        write_whole(self.prefix, content.getbuffer())

    def load(self) -> Iterator[Array]:
        with self.prefix.open("rb") as file:
            while file.peek(1):
                yield np.load(file)

    def is_saved(self) -> bool:
        with suppress(OSError, ValueError, EOFError):
            return bool(list(self.load()))
        return False

    def remove(self) -> None:
        shutil.rmtree(self.prefix, ignore_errors=True)

    @contextmanager
    def temporary(self) -> Iterator["Scratch"]:
        with draft_beside(self.prefix / "work") as folder:
            yield Scratch(folder)

    def finish_store(self, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
        """Make a zarr store of the arrays that were written here."""
        finish_store(self.prefix, header, fields)

    def cached_store(self, kind: str, key: str, build: Callable[["Scratch"], object]) -> str:
        """The address of a store, which is built first unless a whole one is there."""
        path = self.prefix / f"{kind}-{key}.zarr"
        if not _is_reusable(path, kind):
            with draft_beside(path) as draft:
                build(Scratch(draft))
                _publish(draft, path)
        return str(path)

    def store_by_content(self, kind: str, build: Callable[["Scratch"], str]) -> tuple[str, str]:
        """The address and key of a store whose key is known only once `build` has returned it."""
        with draft_beside(self.prefix / kind) as draft:
            key = build(Scratch(draft))
            if not _is_reusable(path := self.prefix / f"{kind}-{key}.zarr", kind):
                _publish(draft, path)
        return str(path), key


def _is_reusable(path: Path, kind: str) -> bool:
    """Whether a whole store is there. A damaged one is removed."""
    if not path.exists():
        return False
    if not is_whole(path):
        shutil.rmtree(path, ignore_errors=True)
        return False
    log.info(f"Reusing the {kind} in {path}.")
    return True


def _publish(draft: Path, path: Path) -> None:
    # Another job may have finished the same store and be reading it. A rename leaves that one.
    try:
        draft.rename(path)
    except OSError:
        if not is_whole(path):
            raise


@contextmanager
def open_scratch(scratch: PathLike | None, default: Path | None = None) -> Iterator[Scratch]:
    """The user's folder, else the default, else a temporary one. It is not left behind empty."""
    if scratch is None and default is None:
        with tempfile.TemporaryDirectory(prefix="daskscreen-", ignore_cleanup_errors=True) as name:
            yield Scratch(Path(name))
        return
    refuse_if(
        is_url(scratch or ""),
        f"--scratch {scratch} is a URL. Give a folder on a disk that all the workers share.",
    )
    folder = Path(absolute(scratch or default or ""))
    check_writable(folder)
    clear_abandoned(folder)
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield Scratch(folder)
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
