"""From what the user typed to the files of a catalog: lists, globs, folders and HATS."""

import glob
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import fsspec

from daskscreen.errors import InputError, as_unicode, log, warn
from daskscreen.io.buckets import file_system
from daskscreen.io.catalogs.folders import (
    choose_parts,
    is_bookkeeping,
    is_document,
    is_set_aside,
    natural,
    visible_files,
)
from daskscreen.io.choices import split_choice
from daskscreen.io.files import damaged, open_bytes
from daskscreen.io.outputs import MANIFEST, check_version
from daskscreen.io.paths import absolute, is_litter, is_url, reaching

_LABEL = re.compile(r"([^/=]+)=([^/]*)/")
_WEB = ("http://", "https://")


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
    found, skipped = search(sources)
    files = list({(without_links(file.address), file.choice): file for file in found}.values())
    if not files:
        raise InputError("No catalog was given. Name at least one file.")
    if len(files) < len(found):
        warn(f"{len(found) - len(files)} catalog files were given twice. Each is read once.")
    skipped = sorted(set(skipped) - {file.address for file in found}, key=natural)
    if documents := list(filter(is_document, skipped)):
        log.info(f"Not read as part of the catalog: {_some(documents)}.")
    if others := [address for address in skipped if not is_document(address)]:
        warn(
            f"Not read as part of the catalog: {_some(others)}. A folder gives only its parquet "
            "files if it has any, and otherwise its tables with named positions; names that start "
            "with _ are passed over. To read these files too, name them beside the folder."
        )
    return files


def search(sources: Iterable[str]) -> tuple[list[File], list[str]]:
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
    for match in sorted(matches, key=natural):
        name = PurePosixPath(match).name
        if not (is_bookkeeping(name) or is_litter(match)):
            if is_set_aside(name):
                skipped.append(match)
            else:
                files += _expand(match, skipped)
    return files


def without_links(address: str) -> str:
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
            return _parts(folder, sorted([*parts, *others], key=natural), skipped)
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
        present = [] if is_url(folder) else visible_files(dataset)
    else:
        present = visible_files(dataset)
        parts = choose_parts(dataset, [name for name in present if "Norder=" in name])
    skipped += [f"{dataset}/{name}" for name in {*present} - {*parts, "data_thumbnail.parquet"}]
    return [File(f"{dataset}/{name}", positions=positions) for name in parts]


def _listing_if_any(folder: str) -> list[str]:
    if folder.startswith(_WEB) and not _is_listing(*file_system(folder)):
        return []
    return visible_files(folder)


def _listed_folder(folder: str, skipped: list[str]) -> list[File]:
    names = visible_files(folder)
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
    if not (parts := choose_parts(folder, names)):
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
