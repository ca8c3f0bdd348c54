"""HEALPix maps in FITS tables, read a block at a time.

The columns are decoded here because astropy reads a gzipped or remote table whole.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io.files import open_bytes
from daskscreen.io.hdus import Hdu
from daskscreen.io.maps.frames import Frames
from daskscreen.io.maps.roles import USUAL_NAMES
from daskscreen.io.maps.values import as_float32, declared_unit
from daskscreen.physics.units import Array

BLOCK_PIXELS = 2**20
NUMBERS = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
OTHER_BITS = {"X": 1, "A": 8, "C": 64, "M": 128, "P": 64, "Q": 128}
INDEX_NAMES = {"PIXEL", "PIX", "IPIX", "HPIX", "HPXPIX", "HEALPIX"}


@dataclass(frozen=True)
class Column:
    """A column of numbers in a FITS table: where its bytes lie, and how they are scaled."""

    name: str
    unit: str
    start: int  # in bytes, within a row
    repeat: int
    dtype: np.dtype
    scale: float
    zero: float
    blank: float | None

    def decode(self, rows: Array) -> Array:
        """This column's numbers, from the bytes of some rows."""
        width = self.repeat * self.dtype.itemsize
        stored = np.ascontiguousarray(rows[:, self.start : self.start + width]).view(self.dtype)
        if self.dtype.kind == "S":
            return stored.ravel() == b"T"
        values = stored
        if (self.scale, self.zero) != (1, 0):
            values = stored * np.float64(self.scale) + self.zero
        if self.blank is not None:
            values = np.where(stored == self.blank, np.nan, values)
        return values.ravel()


@dataclass(frozen=True)
class Table:
    """A FITS table whose columns are HEALPix maps."""

    hdu: Hdu
    nside: int
    nested: bool
    frame: str
    index: Column | None  # The pixel numbers of a partial map.
    first_pixel: int
    columns: tuple[Column, ...]

    @property
    def label(self) -> str:
        return self.hdu.path

    @property
    def header(self) -> Any:
        return self.hdu.header

    def blocks(self, *columns: Column) -> Iterator[tuple[Array, ...]]:
        """RING pixel numbers, and the float32 values of `columns` there, with NaN for blanks."""
        count, width = self.hdu.shape
        step, done = max(BLOCK_PIXELS // columns[0].repeat, 1), self.first_pixel
        with open_bytes(self.hdu.path, jumping=True) as file:
            file.seek(self.hdu.offset)
            for row in range(0, count, step):
                raw = np.frombuffer(file.read(min(step, count - row) * width), np.uint8)
                stored = [column.decode(raw.reshape(-1, width)) for column in columns]
                listed = self.index.decode(raw.reshape(-1, width)) if self.index else None
                for start in range(0, len(stored[0]), BLOCK_PIXELS):  # One row may hold it all.
                    part = slice(start, start + BLOCK_PIXELS)
                    values = [as_float32(v[part], np.empty(len(v[part]), "f4")) for v in stored]
                    implied = np.arange(done, done := done + len(values[0]))
                    yield self._in_ring_order(implied if listed is None else listed[part]), *values

    def _in_ring_order(self, pixels: Array) -> Array:
        if not 0 <= pixels.min() <= pixels.max() < 12 * self.nside**2:
            raise InputError(
                f"{self.label} lists pixels that NSIDE = {self.nside} does not have. "
                "Correct NSIDE, or write the file again."
            )
        pixels = pixels.astype(np.int64)
        return pixelisation(self.nside, "NEST").nest2ring(pixels) if self.nested else pixels

    def column(self, role: str, choice: int | str | None = None) -> Column:
        """The column with this name or number (from 0), or else the likeliest for `role`."""
        listing = ", ".join(f"{n} {column.name}" for n, column in enumerate(self.columns))
        option = "--map-field" if role == "map" else f"{self.label}[COLUMN]"
        if choice is not None:
            for number, column in enumerate(self.columns):
                if str(choice).upper() in (str(number), column.name):
                    return column
            raise InputError(f"{self.label} has no column {choice}. Set {option} to: {listing}.")
        named = [column for column in self.columns if column.name in USUAL_NAMES[role]]
        column = (named or self.columns)[0]
        if len(self.columns) > 1:
            # Planck's masks are alternatives, and the first keeps a fifth of the sky.
            likely = named or role == "map" or column.name in USUAL_NAMES["map"]
            (log.info if likely else warn)(
                f"{self.label}: of columns {listing}, reading {column.name} as the {role}. "
                f"{option} chooses another."
            )
        return column


def pixelisation(nside: int, ordering: str = "RING") -> Any:
    from ducc0.healpix import Healpix_Base

    return Healpix_Base(nside, ordering)


def healpix_table(hdu: Hdu, frame: str | Frames) -> Table:
    try:
        return _parse(hdu, Frames.of(frame))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{hdu.path} is not a usable HEALPix map: {error}. "
            "Correct its header, or write it again with healpy.write_map."
        ) from None


def _parse(hdu: Hdu, frames: Frames) -> Table:
    header, columns = hdu.header, list(_columns(hdu))
    ordering = str(header.get("ORDERING", "")).upper()
    if ordering not in ("RING", "NEST", "NESTED"):
        raise ValueError(f"its ORDERING is {ordering or 'missing'}, not RING or NESTED")
    index = next((column for column in columns if column.name in INDEX_NAMES), None)
    if index is None and columns and str(header.get("INDXSCHM")).upper() == "EXPLICIT":
        index = columns[0]
    repeat = index.repeat if index else max((column.repeat for column in columns), default=0)
    columns = [column for column in columns if column is not index and column.repeat == repeat]
    count = repeat * hdu.shape[0]
    if not (columns and count):
        raise ValueError("it has no values")
    if index and "NSIDE" not in header:
        raise ValueError("it has no NSIDE")
    nside = int(header.get("NSIDE", math.isqrt(count // 12)))
    if nside < 1 or (ordering != "RING" and nside.bit_count() != 1):
        raise ValueError(f"NSIDE = {nside} is impossible")
    check_limit("pixels", 12 * nside**2, hdu.path)
    first = 0
    if index is None and count != 12 * nside**2:
        first = header.get("FIRSTPIX", 0)
        if header.get("LASTPIX") != first + count - 1 or header.get("OBJECT") != "PARTIAL":
            raise ValueError(
                f"it has {count:,} values, and NSIDE = {nside} needs {12 * nside**2:,}"
            )
    frame = frames.of_healpix(header, hdu.path)
    return Table(hdu, nside, ordering != "RING", frame, index, first, tuple(columns))


def _columns(hdu: Hdu) -> Iterator[Column]:
    header, start = hdu.header, 0
    for number in range(1, header["TFIELDS"] + 1):
        form = re.match(r"(\d*)([A-Z])", str(header[f"TFORM{number}"]).strip())
        if form is None:
            raise ValueError(f"TFORM{number} is no format")
        repeat, code = int(form[1] or 1), form[2]
        if code not in NUMBERS:
            start += math.ceil(repeat * OTHER_BITS[code] / 8)
            continue
        name = str(header.get(f"TTYPE{number}", "")).strip().upper()
        unit = declared_unit(header, f"TUNIT{number}")
        scale, zero = (float(header.get(f"T{k}{number}", v)) for k, v in (("SCAL", 1), ("ZERO", 0)))
        blank = header.get(f"TNULL{number}", header.get("BAD_DATA"))
        dtype = np.dtype(NUMBERS[code])
        blank = None if blank is None else float(blank)
        yield Column(name, unit, start, repeat, dtype, scale, zero, blank)
        start += repeat * dtype.itemsize
    if start != header["NAXIS1"]:
        raise ValueError("its columns do not add up to NAXIS1")
