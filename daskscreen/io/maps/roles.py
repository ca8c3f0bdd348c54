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
    "ivar": {"IVAR", "INVVAR", "WEIGHT", "WEIGHTS", "WHT", "HITS", "N_OBS"},
}
# Cards that would move the pixels of an extension that has a WCS of its own.
_MOVING = re.compile(r"(CD|PC|PV)\d_\d+|CROTA\d|EPOCH")


def find_hdu(path: str, role: str, choice: int | str | None) -> Hdu:
    """The HDU that holds the map, mask or ivar (`role`); `choice` is a number or a name."""
    hdus = _list_hdus(path)
    maps = [hdu for hdu in hdus if hdu.is_image or hdu.is_healpix]
    if not maps:
        raise InputError(
            f"{path} holds neither an image nor a HEALPix table (one with NSIDE and ORDERING). "
            "If it is a catalog, give the map first."
        )
    listing = ", ".join(f"{hdu.index} {hdu.name}".strip() for hdu in maps)
    if choice is not None:
        found = [hdu for hdu in maps if str(choice).upper() in (str(hdu.index), hdu.name)]
        if not found:
            raise InputError(
                f"{path} has no map in HDU {choice}. Set --map-hdu to one of: {listing}."
            )
    else:
        found = [hdu for hdu in maps if hdu.is_healpix or "CTYPE1" in hdu.header] or maps
    if len(found) > 1:
        named = [hdu for hdu in found if hdu.name in USUAL_NAMES[role]]
        found = named or [hdu for hdu in found if hdu.index == 0 and not hdu.name]
        if len(found) != 1:
            remedy = "Choose with --map-hdu" if role == "map" else f"Save the {role} on its own"
            raise InputError(f"{path} holds several maps, in HDUs {listing}. {remedy}.")
        log.info(f"{path}: of HDUs {listing}, reading {found[0].index} as the {role}.")
    if not hdus[0].shape:  # An empty primary HDU describes the whole file.
        _inherit(found[0], hdus[0])
    return found[0]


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
    hdu.header.extend(cards, unique=True)
