"""The scratch folder: stores that are keyed by their inputs, made once and safe to delete."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskscreen import __version__
from daskscreen.errors import log
from daskscreen.io.outputs import check_writable, draft_beside
from daskscreen.io.paths import PathLike, absolute
from daskscreen.io.stores import is_whole


@contextmanager
def scratch_folder(scratch: PathLike | None, default: Path | None = None) -> Iterator[Path]:
    """The user's folder, else the default, else a temporary one. It is not left behind empty."""
    if scratch is None and default is None:
        with tempfile.TemporaryDirectory(prefix="daskscreen-", ignore_cleanup_errors=True) as name:
            yield Path(name)
        return
    folder = Path(absolute(scratch or default or ""))
    check_writable(folder)
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield folder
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


def cached_store(scratch: Path, kind: str, key: str, build: Callable[[Path], None]) -> str:
    """The address of a store, which is built first unless a whole one is there."""
    path = scratch / f"{kind}-{key}.zarr"
    if path.exists():
        if is_whole(path):
            log.info(f"Reusing the {kind} in {path}.")
            return str(path)
        shutil.rmtree(path, ignore_errors=True)
    with draft_beside(path) as draft:
        build(draft)
        # Another job may have finished the same store and be reading it. A rename leaves that one.
        try:
            draft.rename(path)
        except OSError:
            if not is_whole(path):
                raise
    return str(path)
