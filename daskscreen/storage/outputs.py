"""Outputs that appear whole or not at all, and replace only what this program wrote.

On a disk, a draft is renamed. In a bucket nothing can be, so it is copied, and a marker goes last.
"""

import json
import os
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from daskscreen.errors import InputError, StoreError, refuse_if
from daskscreen.storage.drafts import MANIFEST, PULSE, draft_beside
from daskscreen.storage.locations import Facts, Location, PathLike, is_litter, locate, place

FORMAT_VERSION = 1
# No reader takes a folder for a zarr store until it has one of these.
_ZARR_ROOTS = (".zgroup", ".zmetadata")
_CHUNK = re.compile(r"(c[./])?[\d./]+")


def check_version(version: object, source: PathLike) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this daskscreen reads up to "
            f"{FORMAT_VERSION}. Upgrade daskscreen."
        )


def check_store(out: PathLike, overwrite: bool, inputs: Iterable[str] = ()) -> Location:
    """Refuse a store that could not be published, before any work is done for it."""
    path = place(out)
    refuse_if(
        path == path.parent,
        f"{path} is a whole bucket or disk. Give a name within it, such as {path / 'name'}.",
    )
    if entries := _contents(path):
        manifest = read_manifest(path)
        ours = set(entries) <= set(manifest.get("entries", ()))
        _check_replaceable(path, overwrite or "unfinished" in manifest, ours, inputs)
    path.parent.check_writable()
    return path


def check_folder(
    out: PathLike, names: Sequence[str], overwrite: bool, inputs: Collection[str] = ()
) -> Location:
    """Refuse a folder whose entries `names` could not be written. It may hold other files too."""
    (folder := place(out)).check_writable()
    manifest = read_manifest(folder)
    for name in _present(folder, names):
        free = overwrite or name in manifest.get("unfinished", ())
        _check_replaceable(folder / name, free, name in manifest.get("entries", ()), inputs)
    return folder


def free_names(out: PathLike, names: Sequence[str], needed: Collection[str]) -> list[str]:
    """The names that no file of the user's has in a folder, and those that are `needed` anyway."""
    taken = set(_present(folder := place(out), names)).difference(listed(folder))
    return [name for name in names if name in needed or name not in taken]


def access_faults(name: str, address: str, *, write: bool) -> list[str]:
    """What keeps this process from a file or a folder, which another process sees."""
    try:
        if not (found := Location(address)).exists():
            return [f"{name} is not visible"]
        if write:
            (found / "probe").hidden().write_bytes(b"")
        elif not (found.is_slow or os.access(found, os.R_OK)):
            raise PermissionError
    except OSError:
        return [f"{name} is not {'writable' if write else 'readable'}"]
    except StoreError as error:
        return [error.text.partition(". Check")[0].replace(address, name).rstrip(".")]
    return []


@contextmanager
def new_store(
    out: PathLike, overwrite: bool, inputs: Iterable[str] = (), source: object = None
) -> Iterator[Location]:
    """Yield an empty folder, which becomes `out` if the block ends without an error.

    It replaces none of the `inputs`, but for a `source` all of which it holds again.
    """
    path = place(out)
    in_place = isinstance(source, str | os.PathLike) and locate(source) == path
    if in_place and (kept := read_manifest(path).get("draft")):
        publish(draft := path.parent / Path(kept).name, path, needed=True)
        draft.remove()
    check_store(path, overwrite, (at for at in inputs if not (in_place and locate(at) == path)))
    with draft_beside(path) as draft:
        yield draft
        check_store(path, overwrite)
        publish(draft, path, needed=in_place)


@contextmanager
def new_entries(
    out: PathLike, names: Sequence[str], overwrite: bool, inputs: Collection[str] = ()
) -> Iterator[Path]:
    """Yield an empty folder, whose entries take the place of `names` in `out` at the end.

    It is on this machine's disk, even if `out` is in a bucket. No old entry is ever seen beside a
    new one: the others go, then the last of the `names` is replaced, and then the others come.
    """
    folder = check_folder(out, names, overwrite, inputs)
    nearby = folder if folder.renames else Location(tempfile.gettempdir())
    with draft_beside(nearby / "daskscreen") as draft:
        yield Path(draft)
        check_folder(folder, names, overwrite)
        new, before = _present(draft, names), listed(folder)
        old = [name for name in _present(folder, names) if name not in new[-1:]]
        _write_manifest(folder, {*before, *new}, unfinished=[*old, *new])
        for name in old:
            if folder.renames:
                (folder / name).move_to((draft / name).hidden())
            else:
                _clear(folder / name)
                (folder / name).remove()
        for name in reversed(new):
            publish(draft / name, folder / name)
        _write_manifest(folder, set(before) - set(names) | set(new))


def publish(source: Location, target: Location, needed: bool = False) -> None:
    """Put a file or a folder in the place of another, which in a bucket is meanwhile unfinished.

    A `needed` folder is kept if that is cut short, and the manifest has its name.
    """
    if target.renames:
        if source.is_dir():
            _write_manifest(source, _contents(source))
        return source.move_to(target)
    if source.is_file():
        return target.copy_from(source)
    files = source.files(lambda name: name in (MANIFEST, PULSE))
    entries = {name.partition("/")[0] for name in files}
    both = sorted(entries.union(listed(target)))
    _write_manifest(target, both, unfinished=both, draft=needed and source.name)
    _clear(target)
    copy_files(source, target, files)
    _write_manifest(target, entries)


def copy_files(source: Location, target: Location, files: dict[str, Facts]) -> None:
    """Copy files of one folder to another, with those that make it a zarr store last."""
    notes = [name for name in files if name.endswith((".zattrs", *_ZARR_ROOTS))]
    target.each(lambda name: (target / name).copy_from(source / name), files.keys() - notes)
    # A store has its arrays' stamps on record. On GCS, and under KMS, a copy gets other tags.
    copies, stamps = target.files() if notes and source.is_slow else {}, {}
    for array in {name.rpartition("/")[0] for name in copies}:
        was, now = (target.stamp(chunks_among(own, f"{array}/")) for own in (files, copies))
        stamps[was.encode()] = now.encode()

    def restamp(name: str) -> None:
        content = (source / name).read_bytes()
        for was, now in stamps.items():
            content = content.replace(was, now)
        (target / name).write_bytes(content)

    target.each(restamp, set(notes).difference(_ZARR_ROOTS))
    for name in filter(files.__contains__, _ZARR_ROOTS):
        restamp(name)


def chunks_among(files: dict[str, Facts], array: str = "") -> dict[str, Facts]:
    """The files that are chunks of one zarr array, by their names within it."""
    inside = {n.removeprefix(array): own for n, own in files.items() if n.startswith(array)}
    return {name: own for name, own in inside.items() if _CHUNK.fullmatch(name)}


def _clear(folder: Location) -> None:
    """Remove all that a folder holds but its manifest. A zarr store stops being one first."""
    folder.remove(_ZARR_ROOTS.__contains__)
    folder.remove(MANIFEST.__ne__)


def _check_replaceable(path: Location, overwrite: bool, ours: bool, inputs: Iterable[str]) -> None:
    refuse_if(
        not ours,
        f"{path} exists and holds something that daskscreen did not write, which even "
        "--overwrite does not remove. Move it away, or choose another output.",
    )
    for given in inputs:
        refuse_if(
            f"{locate(given)}/".startswith(f"{path}/"),
            f"{given} is an input of this run, and its outputs would replace it. Choose another "
            "output, or give a copy of it that lies elsewhere.",
        )
    refuse_if(
        not overwrite, f"{path} exists. Pass --overwrite to replace it, or choose another output."
    )


def _contents(path: Location) -> list[str]:
    """The entries of a folder but its manifest and any litter. A file has one, with no name."""
    if path.is_slow or path.is_file():
        names = {name.partition("/")[0] for name in path.files()}
    else:
        names = set(path.names())
    return sorted(name for name in names - {MANIFEST, PULSE} if not is_litter(name))


def _present(folder: Location, names: Sequence[str]) -> list[str]:
    # One listing spares a request for each name, but some servers list folders that are empty.
    there = set(folder.names())
    return [n for n in names if n in there and (folder.renames or (folder / n).files())]


def listed(folder: Location) -> list[str]:
    """The entries of a folder that this program wrote."""
    return read_manifest(folder).get("entries", [])


def _write_manifest(folder: Location, entries: Iterable[str], **more: Any) -> None:
    """List what is ours. The `unfinished` entries are being copied, or their copy was cut short."""
    manifest = {"format_version": FORMAT_VERSION, "entries": sorted(entries)}
    manifest |= {name: value for name, value in more.items() if value}
    (folder / MANIFEST).write_bytes(json.dumps(manifest).encode())


def read_manifest(folder: Location) -> dict[str, Any]:
    """A folder's manifest, which is empty if it has none that can be read."""
    with suppress(OSError, json.JSONDecodeError, UnicodeError, TypeError):
        return {**json.loads((folder / MANIFEST).read_bytes())}
    return {}
