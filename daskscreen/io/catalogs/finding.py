"""From what the user typed to the files of a catalog: lists, globs, folders and HATS."""

import json
import re
from collections.abc import Iterable
from typing import NamedTuple

import pyarrow.parquet as pq

from daskscreen.errors import InputError, as_unicode, log, warn
from daskscreen.io.catalogs.declarations import plausible_pairs
from daskscreen.io.catalogs.delimited import read_head
from daskscreen.io.dialect import find_dialect
from daskscreen.io.files import damaged, first_bytes, format_of, open_bytes, split_choice
from daskscreen.io.text import find_encoding, find_layout
from daskscreen.storage.locations import Location, absolute, is_litter, reaching
from daskscreen.storage.outputs import MANIFEST, check_version, listed

_LABEL = re.compile(r"([^/=]+)=([^/]*)/")
_OUR_PART = re.compile(r"part-\d+\.parquet")
# The files of zarr stores, and all else that scratch holds.
_IN_STORE = re.compile(
    r"(^|/)([^/]+\.zarr|(catalog|realisations|mean-field)-[0-9a-f]{20,32}|\w+-\w{20}\.whole)(/|$)"
)
# Of the tables that a folder or a pattern gives, only those of the first of these kinds are read.
_USERS, _IMPORTED, _PHOTOMETRY, _REPORT = range(4)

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
    files = list({(absolute(file.address), file.choice): file for file in found}.values())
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
    known = set(map(absolute, addresses)) if others else set()
    if added := [address for address in others if absolute(address) not in known]:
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
    at, (file, choice) = Location(address), split_choice(address)
    if choice is not None and not at.is_listed:
        return [File(file, choice=choice)]
    if at.is_file():
        return [File(address)]
    if described := _described_folder(at, skipped):
        return described
    if at.is_dir():
        return _listed_folder(at, skipped)
    if not re.search(r"[*?\[]" if at.is_listed else r"\*", address):
        if at.is_listed:
            raise FileNotFoundError(address)
        return [File(address)]  # Opening it gives the cause.
    if not (matches := sorted(at.glob(), key=_natural)) and choice is not None:
        return [found._replace(choice=choice) for found in _expand(absolute(file), skipped)]
    if not matches:
        raise InputError(f"{address} matches no file. Check the pattern.")
    files, fixed = [], re.split(r"[*?\[]", address)[0].rfind("/")
    for match in map(Location, matches):
        if _is_bookkeeping(match.name) or is_litter(match) or _IN_STORE.search(match[fixed:]):
            continue
        if _is_set_aside(match.name):
            skipped.append(match)
        elif len(matches) == 1 or not match.is_dir() or _visible_files(match):
            files += _expand(str(match), skipped)
    kept = set(_without_outputs([file.address for file in files], skipped))
    return [file for file in files if file.address in kept]


def _without_outputs(addresses: list[str], skipped: list[str], folder: str = "") -> list[str]:
    """These tables, less our outputs that lie among a catalog's files and would spoil its rows."""
    folders, ranks = list({Location(at).parent for at in addresses}), dict.fromkeys(addresses, 0)
    for inner, entries in zip(folders, Location(folder).each(_entries, folders), strict=True):
        ranks |= {inner / name: _REPORT for name in entries if inner / name in ranks}
        if parts := [str(inner / name) for name in entries if _OUR_PART.fullmatch(name)]:
            is_photometry = b"photometry" in _notes(parts[0])
            rank = _USERS if inner == folder else _PHOTOMETRY if is_photometry else _IMPORTED
            # A folder stands for all its parts, and one that is missing fails when it is opened.
            added = [at for at in addresses if Location(at).parent == inner]
            ranks |= dict.fromkeys([*added, *(parts if folder else ())], rank)
    if folder and _IMPORTED in ranks.values():
        ranks = {at: rank for at, rank in ranks.items() if rank or not _is_map(at)}
    first = min(ranks.values(), default=_USERS)
    skipped += [at for at in addresses if first < ranks.get(at, _PHOTOMETRY) < _REPORT]
    return [address for address, rank in ranks.items() if rank == first]


def _notes(part: str) -> Iterable[bytes]:
    with open_bytes(part) as file:
        return (pq.read_schema(file).metadata or {}).values()


def _is_map(address: str) -> bool:
    with open_bytes(address) as file:
        start = first_bytes(file, 2**16)
        return format_of(file) == "FITS" and (b"TTYPE1" not in start or b"ORDERING=" in start)


def _some(addresses: list[str]) -> str:
    more = f" and {len(addresses) - 20} more" if addresses[20:] else ""
    return ", ".join(addresses[:20]) + more


def _entries(folder: Location) -> list[str]:
    """What daskscreen wrote in a folder. A catalog that is unfinished is refused."""
    if (text := _text_of(folder, MANIFEST)) is None:
        return []
    try:
        manifest = json.loads(text)
        version, entries = manifest["format_version"], manifest["entries"]
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(folder / MANIFEST, error) from None
    check_version(version, folder)
    if any(name.endswith(".parquet") for name in manifest.get("unfinished", ())):
        raise InputError(f"{folder} is unfinished. Run the command that writes it again.")
    return entries


def _described_folder(folder: Location, skipped: list[str]) -> list[File] | None:
    """The parts of a folder that lists them itself: one that daskscreen wrote, or HATS."""
    if parts := set(filter(_OUR_PART.fullmatch, _entries(folder))):
        # Files may have been added since. A part that is missing fails when it is opened.
        others = _visible_files(folder) if folder.is_dir() else []
        return _parts(folder, sorted(parts.union(others), key=_natural), skipped)
    for name in ("collection.properties", "hats.properties", "properties"):
        if (text := _text_of(folder, name)) is not None:
            settings = dict(re.findall(r"^(\w+) *= *(.*?)\s*$", text.replace("\\", ""), re.M))
            if primary := name.startswith("collection") and settings.get("hats_primary_table_url"):
                is_beside = not Location(primary).is_slow
                return _expand(f"{folder}/{primary}" if is_beside else primary, skipped)
            if "dataproduct_type" in settings:
                return _hats_catalog(folder, settings, skipped)
    return None


def _hats_catalog(folder: Location, settings: dict[str, str], skipped: list[str]) -> list[File]:
    if (kind := settings["dataproduct_type"]) not in ("object", "source"):
        raise InputError(
            f"{folder} is a HATS {kind} table, not a catalog of objects. "
            "Give the collection, or its primary catalog."
        )
    names = settings.get("hats_col_ra"), settings.get("hats_col_dec")
    positions = (names[0], names[1]) if names[0] and names[1] else None
    suffix = settings.get("hats_npix_suffix", ".parquet")
    index = _text_of(folder, "partition_info.csv") or ""
    dataset = folder / "dataset"
    if index.startswith("Norder,Npix") and suffix != "/":
        parts = [
            f"Norder={order}/Dir={int(pixel) // 10000 * 10000}/Npix={pixel}{suffix}"
            for order, pixel in re.findall(r"^(\d+),(\d+)", index, re.M)
        ]
        # To list a remote survey would take longer than to open it.
        present = [] if folder.is_slow else _visible_files(dataset)
    else:
        present = _visible_files(dataset)
        parts = _choose_parts(dataset, [name for name in present if "Norder=" in name], [])
    skipped += [f"{dataset}/{name}" for name in {*present} - {*parts, "data_thumbnail.parquet"}]
    return [File(f"{dataset}/{name}", positions=positions) for name in parts]


def _listed_folder(folder: Location, skipped: list[str]) -> list[File]:
    names = _visible_files(folder)
    for name in (name for name in names if name.endswith((".properties", "/properties"))):
        if "hats_" in (_text_of(folder, name) or ""):
            raise InputError(
                f"{folder} holds HATS tables, whose margins and indexes repeat rows. "
                f"Give one catalog or collection, such as {folder}/{name.split('/')[0]}."
            )
    return _parts(folder, names, skipped)


def _parts(folder: str, names: list[str], skipped: list[str]) -> list[File]:
    if not (parts := _choose_parts(folder, names, skipped)):
        raise InputError(
            f"{folder} is a folder with no catalog files in it. "
            f"Name the files, or give a pattern such as '{folder}/*.txt'."
        )
    return [File(f"{folder}/{name}", tuple(_LABEL.findall(as_unicode(name)))) for name in parts]


def _text_of(folder: Location, name: str) -> str | None:
    return (folder / name).read_bytes().decode(errors="replace") if folder.holds(name) else None


def _visible_files(folder: Location) -> list[str]:
    """The files at any depth, links followed, by their paths within the folder."""
    files = folder.files(lambda name: _is_bookkeeping(name) or bool(_IN_STORE.search(name)))
    return sorted(files, key=_natural)


def _choose_parts(folder: str, names: list[str], skipped: list[str]) -> list[str]:
    """A folder's parquet files, or else its other tables. Beside parquet, those may be copies."""
    kinds = {f"{folder}/{n}": not _is_set_aside(n) and _kind(f"{folder}/{n}") for n in names}
    tables = _without_outputs([at for at, kind in kinds.items() if kind], skipped, folder)
    parts = [at for at in tables if kinds.get(at, "parquet") == "parquet"] or tables
    others = [at for at, kind in kinds.items() if not kind]
    ours = {inner / n for inner in {Location(at).parent for at in others} for n in listed(inner)}
    skipped += {*others, *tables}.difference(parts, ours)
    return [address[len(folder) + 1 :] for address in parts]


def _is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.search(name)) or is_litter(name)


def _is_set_aside(name: str) -> bool:
    """Whether a part of a path starts with _, which in a parquet folder marks it as no data."""
    return any(part.startswith("_") for part in name.split("/"))


def _natural(name: str) -> list[str]:
    """A sort key that puts part.2 before part.10."""
    return [part.zfill(24) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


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
