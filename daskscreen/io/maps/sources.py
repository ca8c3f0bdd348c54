"""From whatever a user calls a map, a mask or a noise map to its image or its HEALPix table."""

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dask.tokenize import tokenize

from daskscreen.errors import InputError, check_limit, log, refuse_if
from daskscreen.io.files import open_bytes, split_choice
from daskscreen.io.hdus import Hdu, walk_hdus
from daskscreen.io.maps.frames import Frames
from daskscreen.io.maps.healpix import Sparse
from daskscreen.io.maps.images import Image, fits_image, hdf_image, memory_image
from daskscreen.io.maps.tables import USUAL_NAMES, Table, healpix_table
from daskscreen.physics.units import Array
from daskscreen.storage.locations import PathLike, absolute
from daskscreen.storage.origins import Origin

Source = PathLike | Array
# Cards that would move the pixels of an extension that has a WCS of its own.
_MOVING = re.compile(r"(CD|PC|PV)\d_\d+|CROTA\d|EPOCH")


class Opened(NamedTuple):
    """A map, a mask or a noise map whose header has been read."""

    content: Image | Table | Sparse
    token: str  # It changes with the content.
    origin: Origin | None = None
    part: str | None = None  # the column or plane that FILE[NAME] chose


def open_source(source: Any, role: str, frames: Frames, hdu: int | str | None = None) -> Opened:
    """`role` is "map", "mask" or "ivar". A file may be FILE[HDU], FILE[COLUMN] or both in turn."""
    if isinstance(source, np.ndarray) and hasattr(source, "wcs"):
        header = source.wcs.to_header()
        token = tokenize(np.asarray(source), header.tostring())
        return Opened(memory_image(np.asarray(source), header, "ndmap"), token)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {role} is a {type(source).__name__}, which cannot be placed on the sky. "
            "Give a file's path or a pixell ndmap, which has a WCS."
        )
    path, names = split_choices(source)
    names = names if hdu is None else [str(hdu), *names]
    refuse_if(len(names) > 2, f"{source} makes too many choices. Give one HDU and one column.")
    refuse_if(
        Path(path).is_dir(),
        f"{path} is a folder, not a {role}. If it is a catalog, give the map first.",
    )
    origin = Origin.of(path)
    with open_bytes(path, jumping=True) as file:
        magic = file.read(8)
    if magic == b"\x89HDF\r\n\x1a\n":
        return Opened(hdf_image(path), origin.state, origin, names[-1] if names else None)
    if magic.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} is a bare array, with no WCS. Write it with enmap.write_map.")
    if not magic.startswith(b"SIMPLE"):
        cause = "is neither FITS nor HDF5" if magic else "is empty"
        raise InputError(f"{path} {cause}. Give a FITS image, a HEALPix file or a pixell map.")
    found, part = _find_hdu(path, role, *names)
    if found.is_healsparse:
        refuse_if(
            role == "map",
            f"{path} is a HealSparse map, which is read only as --mask, --exclude or --ivar. "
            "To stack on it, convert it to HEALPix.",
        )
        return Opened(Sparse.of(found, part, as_flags=role == "mask"), origin.state, origin)
    if found.is_healpix:
        table = healpix_table(found, frames)
        return Opened(table, tokenize(origin.state, found.index, table.frame), origin, part)
    return Opened(fits_image(found), tokenize(origin.state, found.index), origin, part)


def split_choices(source: PathLike) -> tuple[str, list[str]]:
    """The file's full address, and the names in brackets after it."""
    path, name = split_choice(source)
    if name is None:
        return absolute(path), []
    path, before = split_choices(path)
    return path, [*before, name]


def _find_hdu(
    path: str, role: str, choice: str | None = None, part: str | None = None
) -> tuple[Hdu, str | None]:
    """The HDU that holds the map, mask or ivar (`role`), and the column that was chosen in it.

    `choice` is the number or name of an HDU, or else the name of a column.
    """
    hdus = _list_hdus(path)
    if hdus[-1].is_healsparse:
        return hdus[-1], part or choice
    maps = [hdu for hdu in hdus if hdu.is_image or hdu.is_healpix]
    if not maps:
        raise InputError(
            f"{path} holds neither an image nor a HEALPix table (one with NSIDE and ORDERING). "
            "If it is a catalog, give the map first."
        )
    listing = ", ".join(f"{hdu.index} {_name(hdu)}".strip() for hdu in maps)
    option = "--map-hdu" if role == "map" else f"{path}[HDU]"
    if choice is None:
        found = [hdu for hdu in maps if hdu.is_healpix or "CTYPE1" in hdu.header] or maps
    else:
        found = [hdu for hdu in maps if choice.upper() in (str(hdu.index), _name(hdu))]
        if not found and part is None:
            found, part = [hdu for hdu in maps if choice.upper() in _columns(hdu)], choice
        if not found:
            columns = ", ".join(dict.fromkeys(name for hdu in maps for name in _columns(hdu)))
            raise InputError(
                f"{path} has no map called {choice}. With {option}, choose one of: {listing}."
                + (f" Or give {path}[COLUMN], one of: {columns}." if columns else "")
            )
    if len(found) > 1:
        named = [hdu for hdu in found if _name(hdu) in USUAL_NAMES[role]]
        found = named or [hdu for hdu in found if hdu.index == 0 and not _name(hdu)]
        option = f"{path}[HDU][{part}]" if part else option
        if len(found) != 1:
            raise InputError(f"{path} holds several maps, in HDUs {listing}. Choose with {option}.")
        log.info(
            f"{path}: of HDUs {listing}, reading {found[0].index} as the {role}. "
            f"{option} chooses another."
        )
    if not hdus[0].shape:  # An empty primary HDU describes the whole file.
        _inherit(found[0], hdus[0])
    return found[0], part


def _name(hdu: Hdu) -> str:
    """SPT-3G's files may name a weight or a Stokes component in cards of their own."""
    return hdu.name or str(hdu.header.get("WTYPE") or hdu.header.get("POLTYPE") or "").upper()


def _columns(hdu: Hdu) -> list[str]:
    names = hdu.header["TTYPE*"].values() if hdu.is_healpix else []
    return [str(name).strip().upper() for name in names]


def _list_hdus(path: str) -> list[Hdu]:
    hdus = []
    with open_bytes(path, jumping=True) as file:
        for hdu in walk_hdus(path, file):
            if hdu.is_image:
                check_limit("pixels", math.prod(hdu.shape), path)
            hdus.append(hdu)
    return hdus


def _inherit(hdu: Hdu, primary: Hdu) -> None:
    placed = "CTYPE1" in hdu.header
    cards = [c for c in primary.header.cards if not (placed and _MOVING.fullmatch(c.keyword))]
    hdu.header.extend([card for card in cards if card.keyword != "BLANK"], unique=True)
