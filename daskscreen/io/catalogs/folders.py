"""Which of the files in a folder are parts of a catalog, and which are passed over."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from daskscreen.errors import InputError
from daskscreen.io.astropy_text import find_layout
from daskscreen.io.buckets import file_system
from daskscreen.io.catalogs.delimited import read_head
from daskscreen.io.catalogs.names import plausible_pairs
from daskscreen.io.dialect import find_dialect
from daskscreen.io.files import first_bytes, open_bytes
from daskscreen.io.paths import is_litter, is_url
from daskscreen.io.text import find_encoding

_PACKED = r"(\.(gz|gzip|bz2|xz))?$"
_PARQUET = re.compile(rf"\.(parquet|parq|pqt?){_PACKED}", re.IGNORECASE)
_OTHER_TABLE = re.compile(rf"\.(fits?|[ect]+sv|vot|hdf5|h5){_PACKED}", re.IGNORECASE)
# Hidden files, and what writers of parquet leave beside the parts.
_BOOKKEEPING = re.compile(r"(^|/)(\.|_(metadata|common_metadata|SUCCESS|started_|committed_))")
_DOCUMENT = re.compile(
    r"(?i)(^|/)(readme|licen[cs]e|changelog)[^/]*$"
    r"|\.(md|pdf|png|jpe?g|log|py|ipynb|sh|toml|ya?ml|md5|sha\d*)(sum)?$"
)


def visible_files(folder: str) -> list[str]:
    """The files at any depth, links followed, by their paths within the folder."""
    if is_url(folder):
        system, path = file_system(folder)
        system.invalidate_cache()
        names = [found[len(path) :].lstrip("/") for found in system.find(path)]
    else:
        names = [str(found.relative_to(folder)) for found in _walk(Path(folder), ())]
    return sorted((name for name in names if not is_bookkeeping(name)), key=natural)


def choose_parts(folder: str, names: list[str]) -> list[str]:
    """A folder's parquet files, or else its other tables. Beside parquet, those may be copies."""
    kinds = {name: _kind(f"{folder}/{name}") for name in names if not is_set_aside(name)}
    parquet = [name for name, kind in kinds.items() if kind == "parquet"]
    return parquet or [name for name, kind in kinds.items() if kind]


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.search(name)) or is_litter(name)


def is_set_aside(name: str) -> bool:
    """Whether a part of a path starts with _, which in a parquet folder marks it as no data."""
    return any(part.startswith("_") for part in name.split("/"))


def is_document(name: str) -> bool:
    return bool(_DOCUMENT.search(name))


def natural(name: str) -> list[str]:
    """A sort key that puts part.2 before part.10."""
    return [part.zfill(24) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """The files under a folder. Unlike os.walk, it stops at a loop, and refuses the unreadable."""
    if (real := folder.resolve()) in above:
        return
    try:
        entries = list(os.scandir(folder))
    except OSError as error:
        raise InputError(f"{folder} cannot be listed: {error.strerror}. Check it.") from None
    for entry in entries:
        if not entry.is_dir():
            yield Path(entry)
        elif not is_bookkeeping(entry.name):
            yield from _walk(Path(entry), (*above, real))


def _kind(address: str) -> str | None:
    """Whether a file is "parquet" or another "table". Its content decides if its name does not."""
    if _PARQUET.search(address):
        return "parquet"
    if _OTHER_TABLE.search(address):
        return "table"
    if is_document(address):
        return None
    with open_bytes(address) as file:
        start = first_bytes(file, 2**16)
        if start.startswith(b"PAR1"):
            return "parquet"
        if start.startswith((b"SIMPLE  =", b"\x89HDF")) or b"<VOTABLE" in start:
            return "table"
        try:
            head = read_head(address, file, find_encoding(address, start))
            if find_layout(address, head):
                return "table"
            names = find_dialect(address, head, plausible_pairs).names
        except InputError:
            return None
    return "table" if plausible_pairs(names) else None
