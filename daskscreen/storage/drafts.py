"""Hidden folders in which outputs are written, and the clearing of those that killed jobs left.

A draft is dead if a job on this machine has let go of its lock, which the system does when a
process ends, however it ends. Locks may not cross nodes, so any other is dead only after a week
without a write, and a job writes in each of its drafts every hour.
"""

import json
import os
import re
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from daskscreen.errors import InputError, StoreError, warn
from daskscreen.storage.locations import Location, digest

ABANDONED_AFTER_SECONDS, PULSE_SECONDS = 7 * 86400, 3600
PULSE = ".alive"
_DRAFT = re.compile(r"\..+\.[0-9a-f]{8}(-[0-9a-f]{12})?\.partial")
# Lists what this program wrote in a folder. Parquet and zarr readers pass over it.
MANIFEST = ".daskscreen.json"


def draft_beside(path: Location) -> AbstractContextManager[Location]:
    """A hidden folder on the same disk or in the same bucket as `path`, removed afterwards."""
    clear_abandoned(path.parent)
    return holding(path.hidden(), keep=False)


@contextmanager
def holding(folder: Location, keep: bool = True) -> Iterator[Location]:
    """Show other jobs that a new folder is in use, which may rename it. A failure removes it."""
    lock = _lock_for(folder)
    new = Path(folder if folder.renames else lock.hidden())
    new.mkdir(parents=True)
    with ExitStack() as stack:
        # The machine's name promises a lock, so the folder takes that name once it has one.
        with suppress(OSError, ImportError):
            stack.enter_context(_locked(new))
            new = new.rename(lock)
        folder = Location(new) if folder.renames else folder
        try:
            with _beating(folder):
                yield folder
        except BaseException as error:
            # If the store is at fault, the lock stays, and tells the next job to clear up.
            if not (isinstance(error, StoreError) and folder.is_slow) and _discard(folder):
                Location(new).remove()
            raise
        if keep or _discard(folder):
            Location(new).remove()


@contextmanager
def _beating(folder: Location) -> Iterator[None]:
    def beat() -> None:
        while not ended.wait(PULSE_SECONDS):
            with suppress(OSError, InputError), writing:
                if folder.exists() and not ended.is_set():
                    (folder / PULSE).write_bytes(b"")

    ended, writing = threading.Event(), threading.Lock()
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        with writing:
            ended.set()


def _discard(draft: Location) -> bool:
    """Remove a draft, and say whether it went. One that stays spoils no output."""
    try:
        # A store that was being rewritten in its own place names the draft that is its only copy.
        with suppress(FileNotFoundError):
            manifest = draft.parent / draft.name[1:].rsplit(".", 2)[0] / MANIFEST
            if not draft.renames and json.dumps(draft.name).encode() in manifest.read_bytes():
                return False
        draft.remove()
    except InputError as error:
        warn(f"The draft {draft} is left for the next run to remove. {error.text}")
        return False
    return True


def clear_if_abandoned(folder: Location) -> None:
    """Remove a folder that was held by a job that has ended, or that nothing writes to."""
    with suppress(OSError, ImportError):
        if (lock := _lock_for(folder)).exists():
            with _locked(Path(lock)):
                if _discard(folder):
                    lock.remove()
            return
        long_ago = (time.time() - ABANDONED_AFTER_SECONDS) * 1e9
        files = [*folder.files().values(), *([folder.facts()] if folder.renames else [])]
        # If the store does not say when a file was written, it counts as new.
        if files and all(facts.written and facts.written < long_ago for facts in files):
            _discard(folder)


def clear_abandoned(folder: Location) -> None:
    """Remove the drafts in a folder whose jobs have ended without doing so."""
    for name in filter(_DRAFT.fullmatch, folder.names()):
        clear_if_abandoned(folder / name)


def _lock_for(folder: Location) -> Location:
    """What a job on this machine locks: the folder itself, or for a bucket's a temporary one."""
    mark = f"-{this_machine()}.partial"
    if folder.renames:
        return Location(folder.removesuffix(mark).removesuffix(".partial") + mark)
    return Location(tempfile.gettempdir()) / f"daskscreen-{digest(folder)}-{this_machine()}.lock"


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


@cache
def this_machine() -> str:
    """A digest of the host's name, which may not be unique, and of Linux's name for this boot."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return digest((socket.gethostname(), boot.read_bytes() if boot.exists() else None))[:12]
