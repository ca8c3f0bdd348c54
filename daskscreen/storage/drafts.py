"""Hidden folders in which outputs are written, and the clearing of those that killed jobs left."""

import hashlib
import itertools
import os
import re
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from daskscreen.errors import StoreError
from daskscreen.storage.buckets import Url

Where = TypeVar("Where", bound=Path | Url)

# Another machine's locks may not show here, so its drafts go only after a week with no write.
ABANDONED_AFTER_SECONDS = 7 * 86400
_DRAFT = re.compile(r"\..+\.[0-9a-f]{8}(-(?P<machine>[0-9a-f]{12}))?\.partial")


@contextmanager
def draft_beside(path: Where) -> Iterator[Where]:
    """A hidden folder on the same disk or in the same bucket as `path`, removed afterwards."""
    clear_abandoned(path.parent)
    draft: Any = hidden(path, "partial")
    if isinstance(draft, Url):
        with holding(draft):
            yield draft  # type: ignore[misc]
            draft.remove()
            draft.remove()  # A busy store can miss a file when many are removed at once.
        return
    with ExitStack() as stack:
        try:
            draft.mkdir(parents=True)
            # The machine's name promises a lock, so the folder takes that name once it has one.
            with suppress(OSError, ImportError):
                stack.enter_context(_locked(draft))
                draft = draft.rename(draft.with_name(f"{draft.stem}-{_this_machine()}.partial"))
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def holding(folder: Url) -> Iterator[None]:
    """Show later jobs on this machine that a folder in a bucket is in use. A failure removes it."""
    with ExitStack() as stack:
        lock = _lock_for(folder)
        with suppress(OSError, ImportError):
            # The name promises a lock, so the folder takes that name once it has one.
            stack.enter_context(_locked(new := Path(tempfile.mkdtemp(prefix="daskscreen-"))))
            new.rename(lock)
        try:
            yield
        except BaseException as error:
            # If the store is at fault, the lock's folder stays, and tells the next job to clear up.
            if not isinstance(error, StoreError):
                with suppress(StoreError):
                    folder.remove()
                    shutil.rmtree(lock, ignore_errors=True)
            raise
        shutil.rmtree(lock, ignore_errors=True)


def clear_if_abandoned(folder: Url) -> None:
    """Remove a folder that was held by a job that has ended, or that nothing writes to."""
    if (lock := _lock_for(folder)).exists():
        with suppress(OSError, ImportError), _locked(lock):
            folder.remove()
            lock.rmdir()
        return
    files = folder.files()
    if all(_written(facts) < time.time() - ABANDONED_AFTER_SECONDS for facts in files.values()):
        folder.remove(files)


def clear_abandoned(folder: Path | Url) -> None:
    """Remove the drafts in a folder whose jobs have ended without doing so."""
    if isinstance(folder, Url):
        for entry in folder.iterdir():
            if _DRAFT.fullmatch(entry.name):
                clear_if_abandoned(entry)
        return
    for draft in folder.glob(".*.partial"):
        if (named := _DRAFT.fullmatch(draft.name)) and draft.is_dir():
            # The system drops a lock when its process ends, however it ends.
            with suppress(OSError, ImportError):
                if named["machine"] == _this_machine() or _is_idle(draft):
                    with _locked(draft):
                        shutil.rmtree(draft)


def hidden(path: Path | Url, suffix: str) -> Any:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def _lock_for(folder: Url) -> Path:
    name = hashlib.sha256(folder.encode()).hexdigest()[:20]
    return Path(tempfile.gettempdir(), f"daskscreen-{name}.lock")


def _written(facts: dict[str, Any]) -> float:
    """When a file in a bucket was written. If the store does not say, it counts as new."""
    for when in map(facts.get, ("LastModified", "last_modified", "mtime", "created")):
        if isinstance(when, datetime | float):
            return when.timestamp() if isinstance(when, datetime) else when
    return time.time()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock. It is an OSError if someone else does."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _is_idle(draft: Path) -> bool:
    paths = itertools.chain([draft], draft.rglob("*"))
    return all(path.stat().st_mtime < time.time() - ABANDONED_AFTER_SECONDS for path in paths)


@cache
def _this_machine() -> str:
    """A digest of the host's name, which may not be unique, and of Linux's name for this boot."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    names = socket.gethostname(), boot.read_bytes() if boot.exists() else None
    return hashlib.sha256(repr(names).encode()).hexdigest()[:12]
