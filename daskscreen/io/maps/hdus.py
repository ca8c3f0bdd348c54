"""The headers of a FITS file, checked against its size, and which of them is the map."""

import io
import math
import warnings
from dataclasses import dataclass
from typing import IO

from astropy.io import fits

from daskscreen.errors import InputError, check_limit, log
from daskscreen.io.maps.streams import cut_off, open_bytes

BLOCK = 2880
DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
MAX_HEADER_BLOCKS = 2000
# What the HDU or column that holds each kind of map is usually called.
USUAL_NAMES = {
    "map": {"I", "T", "I_STOKES", "TEMPERATURE", "SIGNAL", "MAP", "SCI", "IMAGE"},
    "mask": {"MASK", "TMASK"},
    "ivar": {"IVAR", "INVVAR", "WEIGHT", "WEIGHTS", "WHT", "HITS", "N_OBS"},
}


@dataclass(frozen=True)
class Hdu:
    path: str
    index: int
    header: fits.Header
    offset: int  # of the data, in bytes

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "")).strip().upper()

    @property
    def is_tiled(self) -> bool:
        return bool(self.header.get("ZIMAGE"))

    @property
    def shape(self) -> tuple[int, ...]:
        return _axes(self.header, "ZNAXIS" if self.is_tiled else "NAXIS")

    @property
    def is_image(self) -> bool:
        plain = self.header.get("XTENSION", "IMAGE") == "IMAGE"
        return (plain or self.is_tiled) and len(self.shape) >= 2 and 0 not in self.shape

    @property
    def is_healpix(self) -> bool:
        marked = self.header.get("PIXTYPE") == "HEALPIX" or "ORDERING" in self.header
        return self.header.get("XTENSION") == "BINTABLE" and (marked or "NSIDE" in self.header)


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
        found[0].header.extend(hdus[0].header, unique=True)
    return found[0]


def _axes(header: fits.Header, key: str) -> tuple[int, ...]:
    axes = tuple(header[f"{key}{axis}"] for axis in range(header[key], 0, -1))
    if not all(isinstance(length, int) and length >= 0 for length in axes):
        raise ValueError(f"its axes have lengths {axes}")
    return axes


def _list_hdus(path: str) -> list[Hdu]:
    hdus: list[Hdu] = []
    with open_bytes(path) as file:
        size, start = file.seek(0, io.SEEK_END), 0
        while start < size:
            file.seek(start)
            if hdus and not b"XTENSION".startswith(file.read(8)):
                break  # The standard allows other records after the last HDU.
            file.seek(start)
            try:
                hdu = Hdu(path, len(hdus), _read_header(file, path), file.tell())
                length = _data_length(hdu)
            except InputError:
                raise
            except (KeyError, TypeError, ValueError, fits.VerifyError) as error:
                raise InputError(
                    f"{path} has a damaged FITS header ({error}). Download or write it again."
                ) from None
            if hdu.offset + length > size:
                raise InputError(
                    f"{path} is cut off: its header calls for {hdu.offset + length:,} bytes, "
                    f"and it has {size:,}. Download or write it again."
                )
            hdus.append(hdu)
            start = hdu.offset + length + -length % BLOCK
    return hdus


def _read_header(file: IO[bytes], path: str) -> fits.Header:
    blocks = []
    for _ in range(MAX_HEADER_BLOCKS):
        blocks.append(block := file.read(BLOCK))
        if len(block) < BLOCK:
            break
        if any(block[start : start + 8] == b"END     " for start in range(0, BLOCK, 80)):
            with warnings.catch_warnings(action="ignore"):
                header = fits.Header.fromstring(b"".join(blocks))
                for card in header.cards:
                    card.verify("silentfix+ignore")
            return header
    raise cut_off(path)


def _data_length(hdu: Hdu) -> int:
    header = hdu.header
    if hdu.is_image:
        check_limit("pixels", math.prod(hdu.shape), hdu.path)
    if hdu.is_healpix:
        check_limit("pixels", 12 * int(header.get("NSIDE", 0)) ** 2, hdu.path)
    possible = {"BITPIX": DTYPES, "PCOUNT": range(2**50), "TFIELDS": range(1000)}
    for key, values in possible.items():
        if key in header and not (isinstance(header[key], int) and header[key] in values):
            raise ValueError(f"{key} = {header[key]} is impossible")
    axes = _axes(header, "NAXIS")
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0
