"""Which HDU of a FITS file is the map, the mask or the inverse variance."""

import math
import re

from daskscreen.errors import InputError, check_limit, log
from daskscreen.io.files import open_bytes
from daskscreen.io.hdus import Hdu, walk_hdus

# What the HDU or column that holds each kind of map is usually called.
USUAL_NAMES = {
    "map": {"I", "T", "I_STOKES", "TEMPERATURE", "SIGNAL", "MAP", "SCI", "IMAGE"},
    "mask": {"MASK", "TMASK"},
    "ivar": {"IVAR", "INVVAR", "WEIGHT", "WEIGHTS", "WHT", "HITS", "N_OBS", "TT"},
}
# Cards that would move the pixels of an extension that has a WCS of its own.
_MOVING = re.compile(r"(CD|PC|PV)\d_\d+|CROTA\d|EPOCH")


def find_hdu(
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
