"""Outputs that appear whole or not at all, and replace only what this program wrote.

On a disk, a draft is renamed. In a bucket nothing can be, so it is copied, and a marker goes last.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from daskscreen.errors import InputError, StoreError, refuse_if
from daskscreen.storage.buckets import Url, at_once, file_system
from daskscreen.storage.drafts import draft_beside, hidden
from daskscreen.storage.locations import PathLike, Place, is_litter, place

FORMAT_VERSION = 1
# Lists what this program wrote in a folder. Parquet and zarr readers pass over it.
MANIFEST = ".daskscreen.json"
# No reader takes a folder for a zarr store until it has one of these.
_ZARR_ROOTS = (".zgroup", ".zmetadata")


def check_version(version: object, source: PathLike) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this daskscreen reads up to "
            f"{FORMAT_VERSION}. Upgrade daskscreen."
        )


def check_store(out: PathLike, overwrite: bool) -> Place:
    """Refuse a store that could not be published, before any work is done for it."""
    path = place(out)
    refuse_if(
        isinstance(path, Url) and path == path.parent,
        f"{path} is a whole bucket. Give a name within it, such as {path}/name.",
    )
    if entries := _contents(path):
        ours = set(entries) <= set(_listed(path))
        _check_replaceable(path, overwrite or "unfinished" in read_manifest(path), ours)
    check_writable(path.parent)
    return path


def check_folder(out: PathLike, names: Sequence[str], overwrite: bool) -> Place:
    """Refuse a folder whose entries `names` could not be written. It may hold other files too."""
    folder = place(out)
    check_writable(folder)
    manifest = read_manifest(folder)
    for name in _present(folder, names):
        free = overwrite or name in manifest.get("unfinished", ())
        _check_replaceable(folder / name, free, ours=name in manifest.get("entries", ()))
    return folder


def free_names(out: PathLike, names: Sequence[str], needed: Collection[str]) -> list[str]:
    """The names that no file of the user's has in a folder, and those that are `needed` anyway."""
    taken = set(_present(folder := place(out), names)).difference(_listed(folder))
    return [name for name in names if name in needed or name not in taken]


def check_writable(folder: Place) -> None:
    if isinstance(folder, Url):
        probe = hidden(folder / "probe", "partial")
        try:
            # Some servers make a bucket that is written to, and so would hide a misspelt name.
            folder.check_bucket()
            probe.write_bytes(b"")
            probe.unlink()
        except StoreError as error:
            raise StoreError(error.text.replace(probe, folder)) from None
        return
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror} ({nearest}). Choose another place."
        ) from None


def access_faults(name: str, address: str, *, write: bool) -> list[str]:
    """What keeps this process from a file or a folder in a bucket, which another process sees."""
    try:
        system, path = file_system(address)
        if not system.exists(path):
            return [f"{name} is not visible"]
        if write:
            hidden(Url(address) / "probe", "partial").write_bytes(b"")
    except StoreError as error:
        return [error.text.partition(". Check")[0].replace(address, name).rstrip(".")]
    return []


@contextmanager
def new_store(out: PathLike, overwrite: bool) -> Iterator[Place]:
    """Yield an empty folder, which becomes `out` if the block ends without an error."""
    path = check_store(out, overwrite)
    with draft_beside(path) as draft:
        yield draft
        check_store(path, overwrite)
        if isinstance(path, Url):
            publish(draft, path)
        else:
            _write_manifest(draft, _contents(draft))
            _move_over(Path(draft), path)


@contextmanager
def new_entries(out: PathLike, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, whose entries take the place of `names` in `out` at the end.

    It is on this machine's disk, even if `out` is in a bucket.
    """
    folder = check_folder(out, names, overwrite)
    if isinstance(folder, Url):
        with tempfile.TemporaryDirectory(prefix="daskscreen-") as local:
            yield Path(local)
            check_folder(folder, names, overwrite)
            _upload_entries(Path(local), folder, names)
        return
    with draft_beside(folder / "outputs") as draft:
        yield draft
        check_folder(folder, names, overwrite)
        written = [name for name in names if (draft / name).exists()]
        _write_manifest(folder, {*_listed(folder), *written})
        for name in names:
            if name in written:
                _move_over(draft / name, folder / name)
            elif (folder / name).exists():
                (folder / name).rename(draft / name)  # It describes the result that is replaced.
        _write_manifest(folder, set(_listed(folder)) - set(names) | set(written))


def bring(folder: Place, target: Path) -> None:
    """Move a folder that tasks wrote into one that `new_entries` gave."""
    if isinstance(folder, Url):
        at_once(lambda name: (folder / name).download(target / name), folder.files())
    else:
        folder.rename(target)


def write_whole(path: Place, content: bytes | memoryview) -> None:
    """Write one file so that no reader ever sees a part of it."""
    if isinstance(path, Url):
        path.write_bytes(content)
        return
    draft = hidden(path, "partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _upload_entries(draft: Path, folder: Url, names: Sequence[str]) -> None:
    """Replace a bucket's entries. The old all go first, so none is ever seen beside a new one."""
    written, listed = [name for name in names if (draft / name).exists()], set(_listed(folder))
    both = [name for name in names if name in listed or name in written]
    _write_manifest(folder, listed.union(written), unfinished=both)
    for name in reversed(both):
        if name in listed:
            if (folder / name / MANIFEST).is_file():
                _write_manifest(folder / name, [], unfinished=[name])
            clear(folder / name)
            (folder / name).remove()
    for name in written:
        if (draft / name).is_dir():
            publish(draft / name, folder / name)
        else:
            (folder / name).copy_from(draft / name)
    _write_manifest(folder, [*listed - set(names), *written])


def _check_replaceable(path: Place, overwrite: bool, ours: bool) -> None:
    if not ours:
        raise InputError(
            f"{path} exists and holds something that daskscreen did not write, which even "
            "--overwrite does not remove. Move it away, or choose another output."
        )
    if not overwrite:
        raise InputError(
            f"{path} exists. Pass --overwrite to replace it, or choose another output."
        )


def _contents(path: Place) -> list[str]:
    """The entries of a folder but its manifest and any litter. A file has one, with no name."""
    if isinstance(path, Url):
        names = {name.partition("/")[0] for name in path.files()}
    elif path.is_dir():
        names = {entry.name for entry in path.iterdir()}
    else:
        names = {""} if path.exists() else set()
    return sorted(name for name in names - {MANIFEST} if not is_litter(name))


def _present(folder: Place, names: Sequence[str]) -> list[str]:
    if isinstance(folder, Path):
        return [name for name in names if os.path.exists(folder / name)]  # noqa: PTH110
    # One listing spares a request for each name, but some servers list folders that are empty.
    there = {entry.name for entry in folder.iterdir()}
    return [name for name in names if name in there and (folder / name).exists()]


def _listed(folder: Place) -> list[str]:
    return read_manifest(folder).get("entries", [])


def _move_over(new: Path, path: Path) -> None:
    if not path.is_dir():
        new.replace(path)
        return
    old = hidden(path, "old")
    try:
        path.rename(old)
        new.rename(path)
    finally:
        if not path.exists():
            old.rename(path)
    shutil.rmtree(old)


def _write_manifest(folder: Place, entries: Iterable[str], unfinished: Sequence[str] = ()) -> None:
    """List what is ours. The `unfinished` entries are being copied, or their copy was cut short."""
    manifest = {"format_version": FORMAT_VERSION, "entries": sorted(entries)}
    manifest |= {"unfinished": unfinished} if unfinished else {}
    write_whole(folder / MANIFEST, json.dumps(manifest).encode())


def read_manifest(folder: Place) -> dict[str, Any]:
    """A folder's manifest, which is empty if it has none that can be read."""
    with suppress(OSError, json.JSONDecodeError, UnicodeError, TypeError):
        return {**json.loads((folder / MANIFEST).read_bytes())}
    return {}


def files_in(folder: Place) -> list[str]:
    if isinstance(folder, Url):
        return list(folder.files())
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def copy_files(source: Place, target: Url, names: Sequence[str]) -> None:
    """Copy files of one folder to another, with those that make it a zarr store last."""
    plain = [name for name in names if name not in _ZARR_ROOTS]
    for group in (plain, *([root] for root in _ZARR_ROOTS if root in names)):
        at_once(lambda name: (target / name).copy_from(source / name), group)


def clear(folder: Url) -> None:
    """Remove all that a folder holds but its manifest. A zarr store stops being one first."""
    names = set(folder.files()) - {MANIFEST}
    folder.remove(names.intersection(_ZARR_ROOTS))
    folder.remove(names.difference(_ZARR_ROOTS))


def publish(source: Place, target: Url) -> None:
    """Put a copy of a folder in the place of another. Meanwhile it is marked as unfinished."""
    names = [name for name in files_in(source) if name != MANIFEST]
    entries = sorted({name.partition("/")[0] for name in names})
    both = sorted({*entries, *_listed(target)})
    _write_manifest(target, both, unfinished=both)
    clear(target)
    copy_files(source, target, names)
    _write_manifest(target, entries)
