"""Outputs that appear whole or not at all, and replace only what this program wrote."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from daskscreen.errors import InputError
from daskscreen.io.drafts import draft_beside, hidden
from daskscreen.io.paths import PathLike, absolute, is_url

FORMAT_VERSION = 1
# Lists what this program wrote in a folder. Parquet and zarr readers pass over it.
MANIFEST = ".daskscreen.json"


def check_version(version: object, source: PathLike) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this daskscreen reads up to "
            f"{FORMAT_VERSION}. Upgrade daskscreen."
        )


def check_store(out: PathLike, overwrite: bool) -> Path:
    """Refuse a store that could not be published, before any work is done for it."""
    path = _local(out)
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        _check_replaceable(path, overwrite, ours=_is_all_ours(path))
    check_writable(path.parent)
    return path


def check_folder(out: PathLike, names: Sequence[str], overwrite: bool) -> Path:
    """The same for the entries `names` of a folder, which may hold the user's files too."""
    folder = _local(out)
    check_writable(folder)
    for name in names:
        if (folder / name).exists():
            _check_replaceable(folder / name, overwrite, ours=name in _listed(folder))
    return folder


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror} ({nearest}). Choose another place."
        ) from None


@contextmanager
def new_store(out: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, which becomes `out` if the block ends without an error."""
    path = check_store(out, overwrite)
    with draft_beside(path) as draft:
        yield draft
        _write_manifest(draft, _contents(draft))
        check_store(path, overwrite)
        _move_over(draft, path)


@contextmanager
def new_entries(out: PathLike, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, whose entries take the place of `names` in `out` at the end."""
    folder = check_folder(out, names, overwrite)
    with draft_beside(folder / "outputs") as draft:
        yield draft
        check_folder(folder, names, overwrite)
        written = [name for name in names if (draft / name).exists()]
        _write_manifest(folder, sorted({*_listed(folder), *written}))
        for name in names:
            if name in written:
                _move_over(draft / name, folder / name)
            elif (folder / name).exists():
                (folder / name).rename(draft / name)  # It describes the result that is replaced.
        _write_manifest(folder, sorted(set(_listed(folder)) - set(names) | set(written)))


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write one file so that no reader ever sees a part of it."""
    draft = hidden(path, "partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def _local(out: PathLike) -> Path:
    if is_url(out):
        raise InputError(f"{out}: outputs cannot go to a URL. Write to a folder, then upload it.")
    return Path(absolute(out))


def _check_replaceable(path: Path, overwrite: bool, ours: bool) -> None:
    if not ours:
        raise InputError(
            f"{path} exists and holds something that daskscreen did not write, which even "
            "--overwrite does not remove. Move it away, or choose another output."
        )
    if not overwrite:
        raise InputError(
            f"{path} exists. Pass --overwrite to replace it, or choose another output."
        )


def _contents(folder: Path) -> list[str]:
    return sorted(entry.name for entry in folder.iterdir() if entry.name != MANIFEST)


def _is_all_ours(path: Path) -> bool:
    return path.is_dir() and set(_contents(path)) <= set(_listed(path))


def _listed(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, KeyError):
        return json.loads((folder / MANIFEST).read_text())["entries"]
    return []


def _write_manifest(folder: Path, entries: list[str]) -> None:
    manifest = {"format_version": FORMAT_VERSION, "entries": entries}
    write_whole(folder / MANIFEST, json.dumps(manifest).encode())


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
