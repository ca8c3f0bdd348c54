"""From what the user typed to the files of a catalog: lists, globs, folders and HATS."""

import glob
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import fsspec

from daskscreen.errors import InputError, as_unicode, log, warn
from daskscreen.io.catalogs.declarations import plausible_pairs
from daskscreen.io.catalogs.delimited import read_head
from daskscreen.io.dialect import find_dialect
from daskscreen.io.files import damaged, first_bytes, format_of, open_bytes, split_choice
from daskscreen.io.text import find_encoding, find_layout
from daskscreen.storage.buckets import file_system
from daskscreen.storage.locations import absolute, is_litter, is_url, reaching
from daskscreen.storage.outputs import MANIFEST, check_version

_LABEL = re.compile(r"([^/=]+)=([^/]*)/")
_WEB = ("http://", "https://")

_PACKED = r"(\.(gz|gzip|bz2|xz))?$"
_PARQUET = re.compile(rf"\.(parquet|parq|pqt?){_PACKED}", re.IGNORECASE)
_OTHER_TABLE = re.compile(rf"\.(fits?|[ect]+sv|vot|hdf5|h5){_PACKED}", re.IGNORECASE)
# Hidden files, and what writers of parquet leave beside the parts.
_BOOKKEEPING = re.compile(r"(^|/)(\.|_(metadata|common_metadata|SUCCESS|started_|committed_))")
_DOCUMENT = re.compile(
    r"(?i)(^|/)(readme|licen[cs]e|changelog)[^/]*$"
    r"|\.(md|pdf|png|jpe?g|log|py|ipynb|sh|toml|ya?ml|md5|sha\d*)(sum)?$"
)


class File(NamedTuple):
    """One file of a catalog.

    `labels` are the columns that folders such as field=north stand for, `positions` the columns
    that HATS calls RA and Dec, and `choice` the NAME of FILE[NAME].
    """

    address: str
    labels: tuple[tuple[str, str], ...] = ()
    positions: tuple[str, str] | None = None
    choice: str | None = None


def find_files(sources: Iterable[str]) -> list[File]:
    """The files in the order given, each once; a glob's or a folder's in natural order."""
    found, skipped = _search(sources)
    files = list({(_without_links(file.address), file.choice): file for file in found}.values())
    if not files:
        raise InputError("No catalog was given. Name at least one file.")
    if len(files) < len(found):
        warn(f"{len(found) - len(files)} catalog files were given twice. Each is read once.")
    skipped = sorted(set(skipped) - {file.address for file in found}, key=_natural)
    if documents := list(filter(_DOCUMENT.search, skipped)):
        log.info(f"Not read as part of the catalog: {_some(documents)}.")
    if others := [address for address in skipped if not _DOCUMENT.search(address)]:
        warn(
            f"Not read as part of the catalog: {_some(others)}. A folder gives only its parquet "
            "files if it has any, and otherwise its tables with named positions; names that start "
            "with _ are passed over. To read these files too, name them beside the folder."
        )
    return files


def check_listing(sources: list[str], addresses: list[str]) -> None:
    """Refuse a catalog whose `sources` have come to stand for more files than `addresses`."""
    try:
        files, _ = _search(sources)
    except InputError:
        return  # A file that has gone fails when it is read.
    others = sorted({file.address for file in files}.difference(addresses))
    known = set(map(_without_links, addresses)) if others else set()
    if added := [address for address in others if _without_links(address) not in known]:
        raise InputError(
            f"The catalog has changed since it was opened: {added[0]} is new. Open it again."
        )


def _search(sources: Iterable[str]) -> tuple[list[File], list[str]]:
    """The files that absolute addresses stand for, and the visible ones that are passed over."""
    files: list[File] = []
    skipped: list[str] = []
    for source in sources:
        with reaching(source):
            files += _expand(source, skipped)
    return files, skipped


def _expand(address: str, skipped: list[str]) -> list[File]:
    system, path = file_system(address)
    on_web = address.startswith(_WEB)
    file, choice = split_choice(address)
    if on_web and choice is not None:
        return [File(file, choice=choice)]
    # A web server calls everything a file, and a folder may have no listing.
    if not on_web and system.isfile(path):
        return [File(address)]
    if not (on_web and "?" in address) and (described := _described_folder(address, skipped)):
        return described
    if on_web and "*" not in address and not _is_listing(system, path):
        return [File(address)]
    if (on_web and "*" not in address) or system.isdir(path):
        return _listed_folder(address, skipped)
    if not re.search(r"[*?\[]", address):
        if is_url(address):
            raise FileNotFoundError(address)  # It may be the bucket that is missing.
        raise InputError(f"{address} does not exist. Check the path.")
    if is_url(address):
        system.invalidate_cache()
        matches = [system.unstrip_protocol(match) for match in system.glob(path)]
    else:
        # A folder that exists is no pattern, whatever brackets its name has.
        folder = next(parent for parent in Path(path).parents if parent.is_dir())
        pattern = Path(glob.escape(str(folder))) / Path(path).relative_to(folder)
        matches = glob.glob(str(pattern), recursive=True)  # noqa: PTH207, as only this follows links
    if not matches and choice is not None:
        return [found._replace(choice=choice) for found in _expand(absolute(file), skipped)]
    if not matches:
        raise InputError(f"{address} matches no file. Check the pattern.")
    files = []
    for match in sorted(matches, key=_natural):
        name = PurePosixPath(match).name
        if not (_is_bookkeeping(name) or is_litter(match)):
            if _is_set_aside(name):
                skipped.append(match)
            else:
                files += _expand(match, skipped)
    return files


def _without_links(address: str) -> str:
    return address if is_url(address) else os.path.realpath(address)


def _some(addresses: list[str]) -> str:
    more = f" and {len(addresses) - 20} more" if addresses[20:] else ""
    return ", ".join(addresses[:20]) + more


def _is_listing(system: fsspec.AbstractFileSystem, path: str) -> bool:
    try:
        return system.info(path).get("mimetype") == "text/html"
    except OSError:
        return False


def _described_folder(folder: str, skipped: list[str]) -> list[File] | None:
    """The parts of a folder that lists them itself: one that daskscreen wrote, or HATS."""
    if (text := _text_of(f"{folder}/{MANIFEST}")) is not None:
        try:
            manifest = json.loads(text)
            version, entries = manifest["format_version"], manifest["entries"]
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(f"{folder}/{MANIFEST}", error) from None
        check_version(version, folder)
        if "unfinished" in manifest:
            raise InputError(f"{folder} is unfinished. Run the command that writes it again.")
        if parts := [name for name in entries if re.fullmatch(r"part-\d+\.parquet", name)]:
            # Files may have been added since. A part that is missing fails when it is opened.
            others = [name for name in _listing_if_any(folder) if name not in entries]
            return _parts(folder, sorted([*parts, *others], key=_natural), skipped)
    for name in ("collection.properties", "hats.properties", "properties"):
        if (text := _text_of(f"{folder}/{name}")) is not None:
            settings = dict(re.findall(r"^(\w+) *= *(.*?)\s*$", text.replace("\\", ""), re.M))
            if primary := name.startswith("collection") and settings.get("hats_primary_table_url"):
                return _expand(primary if is_url(primary) else f"{folder}/{primary}", skipped)
            if "dataproduct_type" in settings:
                return _hats_catalog(folder, settings, skipped)
    return None


def _hats_catalog(folder: str, settings: dict[str, str], skipped: list[str]) -> list[File]:
    if (kind := settings["dataproduct_type"]) not in ("object", "source"):
        raise InputError(
            f"{folder} is a HATS {kind} table, not a catalog of objects. "
            "Give the collection, or its primary catalog."
        )
    names = settings.get("hats_col_ra"), settings.get("hats_col_dec")
    positions = (names[0], names[1]) if names[0] and names[1] else None
    suffix = settings.get("hats_npix_suffix", ".parquet")
    index = _text_of(f"{folder}/partition_info.csv") or ""
    dataset = f"{folder}/dataset"
    if index.startswith("Norder,Npix") and suffix != "/":
        parts = [
            f"Norder={order}/Dir={int(pixel) // 10000 * 10000}/Npix={pixel}{suffix}"
            for order, pixel in re.findall(r"^(\d+),(\d+)", index, re.M)
        ]
        # To list a remote survey would take longer than to open it.
        present = [] if is_url(folder) else _visible_files(dataset)
    else:
        present = _visible_files(dataset)
        parts = _choose_parts(dataset, [name for name in present if "Norder=" in name])
    skipped += [f"{dataset}/{name}" for name in {*present} - {*parts, "data_thumbnail.parquet"}]
    return [File(f"{dataset}/{name}", positions=positions) for name in parts]


def _listing_if_any(folder: str) -> list[str]:
    if folder.startswith(_WEB) and not _is_listing(*file_system(folder)):
        return []
    return _visible_files(folder)


def _listed_folder(folder: str, skipped: list[str]) -> list[File]:
    names = _visible_files(folder)
    for name in names:
        if name.endswith((".properties", "/properties")) and "hats_" in (
            _text_of(f"{folder}/{name}") or ""
        ):
            raise InputError(
                f"{folder} holds HATS tables, whose margins and indexes repeat rows. "
                f"Give one catalog or collection, such as {folder}/{name.split('/')[0]}."
            )
    return _parts(folder, names, skipped)


def _parts(folder: str, names: list[str], skipped: list[str]) -> list[File]:
    if not (parts := _choose_parts(folder, names)):
        raise InputError(
            f"{folder} is a folder with no catalog files in it. "
            f"Name the files, or give a pattern such as '{folder}/*.txt'."
        )
    skipped += [f"{folder}/{name}" for name in set(names).difference(parts)]
    return [File(f"{folder}/{name}", tuple(_LABEL.findall(as_unicode(name)))) for name in parts]


def _text_of(address: str) -> str | None:
    system, path = file_system(address)
    if not system.isfile(path):
        return None
    with open_bytes(address) as file:
        return file.read().decode(errors="replace")


def _visible_files(folder: str) -> list[str]:
    """The files at any depth, links followed, by their paths within the folder."""
    if is_url(folder):
        system, path = file_system(folder)
        system.invalidate_cache()
        names = [found[len(path) :].lstrip("/") for found in system.find(path)]
    else:
        names = [str(found.relative_to(folder)) for found in _walk(Path(folder), ())]
    return sorted((name for name in names if not _is_bookkeeping(name)), key=_natural)


def _choose_parts(folder: str, names: list[str]) -> list[str]:
    """A folder's parquet files, or else its other tables. Beside parquet, those may be copies."""
    kinds = {name: _kind(f"{folder}/{name}") for name in names if not _is_set_aside(name)}
    parquet = [name for name, kind in kinds.items() if kind == "parquet"]
    return parquet or [name for name, kind in kinds.items() if kind]


def _is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.search(name)) or is_litter(name)


def _is_set_aside(name: str) -> bool:
    """Whether a part of a path starts with _, which in a parquet folder marks it as no data."""
    return any(part.startswith("_") for part in name.split("/"))


def _natural(name: str) -> list[str]:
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
        elif not _is_bookkeeping(entry.name):
            yield from _walk(Path(entry), (*above, real))


def _kind(address: str) -> str | None:
    """Whether a file is "parquet" or another "table". Its content decides if its name does not."""
    if _PARQUET.search(address):
        return "parquet"
    if _OTHER_TABLE.search(address):
        return "table"
    if _DOCUMENT.search(address):
        return None
    with open_bytes(address) as file:
        kind, start = format_of(file), first_bytes(file, 2**16)
        if kind in ("parquet", "FITS", "HDF5") or b"<VOTABLE" in start:
            return "parquet" if kind == "parquet" else "table"
        try:
            head = read_head(address, file, find_encoding(address, start))
            if find_layout(address, head):
                return "table"
            names = find_dialect(address, head, plausible_pairs).names
        except InputError:
            return None
    return "table" if plausible_pairs(names) else None
