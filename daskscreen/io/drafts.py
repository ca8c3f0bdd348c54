"""Hidden folders in which outputs are written, and the clearing of those that killed jobs left."""

import hashlib
import itertools
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

# Another machine's locks may not show here, so its drafts go only after a week with no write.
ABANDONED_AFTER_SECONDS = 7 * 86400
_DRAFT = re.compile(r"\..+\.[0-9a-f]{8}(-(?P<machine>[0-9a-f]{12}))?\.partial")


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """A hidden folder on the same disk as `path`, removed afterwards."""
    clear_abandoned(path.parent)
    draft = hidden(path, "partial")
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


def clear_abandoned(folder: Path) -> None:
    """Remove the drafts in a folder whose jobs have ended without doing so."""
    for draft in folder.glob(".*.partial"):
        if (named := _DRAFT.fullmatch(draft.name)) and draft.is_dir():
            # The system drops a lock when its process ends, however it ends.
            with suppress(OSError, ImportError):
                if named["machine"] == _this_machine() or _is_idle(draft):
                    with _locked(draft):
                        shutil.rmtree(draft)


def hidden(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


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
    """A host's name may not be unique, so Linux's own name for this boot is added."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    names = socket.gethostname(), boot.read_bytes() if boot.exists() else None
    return hashlib.sha256(repr(names).encode()).hexdigest()[:12]
