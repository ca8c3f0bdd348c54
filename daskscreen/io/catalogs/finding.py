"""From what the user typed to the files of a catalog: lists, globs, folders and HATS."""

import json
import re
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple

import fsspec

from daskscreen.errors import InputError, warn
from daskscreen.io.files import damaged, open_bytes
from daskscreen.io.outputs import MANIFEST, check_version
from daskscreen.io.paths import PathLike, absolute, is_url

_PARQUET = re.compile(r"\.(parquet|parq|pqt?)$", re.IGNORECASE)
_OTHER_TABLE = re.compile(r"\.(fits?|[ect]+sv|vot|hdf5|h5)(\.gz)?$", re.IGNORECASE)


class File(NamedTuple):
    """`labels` are the columns that folders such as field=north stand for."""

    address: str
    labels: tuple[tuple[str, str], ...] = ()
    positions: tuple[str, str] | None = None


def find_files(sources: Iterable[PathLike]) -> list[File]:
    """The files in the order given, each once; a glob's or a folder's in natural order."""
    found = [file for source in sources for file in _expand(absolute(source))]
    files = list({file.address: file for file in found}.values())
    if not files:
        raise InputError("No catalog was given. Name at least one file.")
    if len(files) < len(found):
        warn(f"{len(found) - len(files)} catalog files were given twice. Each is read once.")
    return files


def _expand(address: str) -> list[File]:
    try:
        system, path = fsspec.url_to_fs(address)
    except (ImportError, ValueError) as error:
        raise InputError(f"{address} cannot be opened: {error}. Check the URL.") from None
    on_web = address.startswith(("http://", "https://"))
    # A web server calls everything a file, and a folder may have no listing.
    if not on_web and system.isfile(path):
        return [File(address)]
    if not (on_web and "?" in address) and (described := _described_folder(address)) is not None:
        return described
    if on_web and "*" not in address and not _is_listing(system, path):
        return [File(address)]
    if (on_web and "*" not in address) or system.isdir(path):
        return _listed_folder(address)
    if not re.search(r"[*?\[]", address):
        raise InputError(f"{address} does not exist. Check the path.")
    matches = sorted(system.glob(path), key=_natural)
    if not matches:
        raise InputError(f"{address} matches no file. Check the pattern.")
    if is_url(address):
        matches = [system.unstrip_protocol(match) for match in matches]
    return [file for match in matches if not _is_hidden(match) for file in _expand(match)]


def _is_listing(system: fsspec.AbstractFileSystem, path: str) -> bool:
    try:
        return system.info(path).get("mimetype") == "text/html"
    except OSError:
        return False


def _described_folder(folder: str) -> list[File] | None:
    """The parts of a folder that lists them itself: one that daskscreen wrote, or HATS."""
    if (text := _text_of(f"{folder}/{MANIFEST}")) is not None:
        try:
            manifest = json.loads(text)
            version, entries = manifest["format_version"], manifest["entries"]
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(f"{folder}/{MANIFEST}", error) from None
        check_version(version, folder)
        if parts := [name for name in entries if re.fullmatch(r"part-\d+\.parquet", name)]:
            return [File(f"{folder}/{name}") for name in sorted(parts, key=_natural)]
    for name in ("collection.properties", "hats.properties", "properties"):
        if (text := _text_of(f"{folder}/{name}")) is not None:
            settings = dict(re.findall(r"^(\w+) *= *(.*?)\s*$", text.replace("\\", ""), re.M))
            if primary := name.startswith("collection") and settings.get("hats_primary_table_url"):
                return _expand(primary if is_url(primary) else f"{folder}/{primary}")
            if "dataproduct_type" in settings:
                return _hats_catalog(folder, settings)
    return None


def _hats_catalog(folder: str, settings: dict[str, str]) -> list[File]:
    if (kind := settings["dataproduct_type"]) not in ("object", "source"):
        raise InputError(
            f"{folder} is a HATS {kind} table, not a catalog of objects. "
            "Give the collection, or its primary catalog."
        )
    names = settings.get("hats_col_ra"), settings.get("hats_col_dec")
    positions = (names[0], names[1]) if names[0] and names[1] else None
    suffix = settings.get("hats_npix_suffix", ".parquet")
    listing = _text_of(f"{folder}/partition_info.csv") or ""
    if listing.startswith("Norder,Npix") and suffix != "/":
        addresses = [
            f"{folder}/dataset/Norder={order}/Dir={int(pixel) // 10000 * 10000}/"
            f"Npix={pixel}{suffix}"
            for order, pixel in re.findall(r"^(\d+),(\d+)", listing, re.M)
        ]
    else:
        found = _listed_folder(f"{folder}/dataset")
        addresses = [file.address for file in found if "/Norder=" in file.address]
    return [File(address, positions=positions) for address in addresses]


def _listed_folder(folder: str) -> list[File]:
    system, path = fsspec.url_to_fs(folder)
    names = [found[len(path) :].lstrip("/") for found in system.find(path)]
    names = [name for name in names if not any(map(_is_hidden, name.split("/")))]
    for name in names:
        if name.endswith((".properties", "/properties")) and "hats_" in (
            _text_of(f"{folder}/{name}") or ""
        ):
            raise InputError(
                f"{folder} holds HATS tables, whose margins and indexes repeat rows. "
                f"Give one catalog or collection, such as {folder}/{name.split('/')[0]}."
            )
    parts = [name for name in names if _PARQUET.search(name)]
    others = [name for name in names if _OTHER_TABLE.search(name)]
    if not parts and not others:
        raise InputError(
            f"{folder} is a folder with no catalog files in it. "
            f"Name the files, or give a pattern such as '{folder}/*.txt'."
        )
    if parts and others:
        warn(f"{folder}: only its parquet files are read, not {others[0]!r} and the like.")
    return [
        File(f"{folder}/{name}", tuple(re.findall(r"([^/=]+)=([^/]*)/", name)))
        for name in sorted(parts or others, key=_natural)
    ]


def _text_of(address: str) -> str | None:
    system, path = fsspec.url_to_fs(address)
    if not system.isfile(path):
        return None
    with open_bytes(address) as file:
        return file.read().decode(errors="replace")


def _is_hidden(path: str) -> bool:
    return PurePosixPath(path).name.startswith((".", "_"))


def _natural(name: str) -> list[str]:
    """A sort key that puts part.2 before part.10."""
    return [part.zfill(24) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
