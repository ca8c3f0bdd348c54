"""Folders that become whole in a bucket, where nothing can be renamed: a marker goes last."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from daskscreen.io.buckets import Url, at_once

FORMAT_VERSION = 1
# Lists what this program wrote in a folder. Parquet and zarr readers pass over it.
MANIFEST = ".daskscreen.json"
# No reader takes a folder for a zarr store until it has one of these.
_ZARR_ROOTS = (".zgroup", ".zmetadata")


def manifest_bytes(entries: Sequence[str], unfinished: Sequence[str] = ()) -> bytes:
    """A manifest's JSON. The `unfinished` entries are being copied, or their copy was cut short."""
    manifest = {"format_version": FORMAT_VERSION, "entries": sorted(entries)}
    return json.dumps(manifest | ({"unfinished": unfinished} if unfinished else {})).encode()


def read_manifest(folder: Path | Url) -> dict[str, Any]:
    """A folder's manifest, which is empty if it has none that can be read."""
    with suppress(OSError, json.JSONDecodeError, UnicodeError, TypeError):
        return {**json.loads((folder / MANIFEST).read_bytes())}
    return {}


def files_in(folder: Path | Url) -> list[str]:
    if isinstance(folder, Url):
        return list(folder.files())
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def copy_files(source: Path | Url, target: Url, names: Sequence[str]) -> None:
    """Copy files of one folder to another, with those that make it a zarr store last."""
    plain = [name for name in names if name not in _ZARR_ROOTS]
    for group in (plain, *([root] for root in _ZARR_ROOTS if root in names)):
        at_once(lambda name: (target / name).copy_from(source / name), group)


def clear(folder: Url) -> None:
    """Remove all that a folder holds but its manifest. A zarr store stops being one first."""
    names = set(folder.files()) - {MANIFEST}
    folder.remove(names.intersection(_ZARR_ROOTS))
    folder.remove(names.difference(_ZARR_ROOTS))


def publish(source: Path | Url, target: Url) -> None:
    """Put a copy of a folder in the place of another. Meanwhile it is marked as unfinished."""
    names = [name for name in files_in(source) if name != MANIFEST]
    entries = sorted({name.partition("/")[0] for name in names})
    both = sorted({*entries, *read_manifest(target).get("entries", ())})
    (target / MANIFEST).write_bytes(manifest_bytes(both, unfinished=both))
    clear(target)
    copy_files(source, target, names)
    (target / MANIFEST).write_bytes(manifest_bytes(entries))
