"""HEALPix maps in FITS tables, read a block at a time.

The columns are decoded here because astropy reads a gzipped or remote table whole.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io.files import open_bytes
from daskscreen.io.hdus import FitsColumn, Hdu, table_columns
from daskscreen.io.maps.frames import Frames
from daskscreen.io.maps.values import LIMITS, as_float32, declared_unit
from daskscreen.physics.units import Array

BLOCK_PIXELS = 2**20
# What the HDU or column that holds each kind of map is usually called.
USUAL_NAMES = {
    "map": {"I", "T", "I_STOKES", "TEMPERATURE", "SIGNAL", "MAP", "SCI", "IMAGE"},
    "mask": {"MASK", "TMASK"},
    "ivar": {"IVAR", "INVVAR", "WEIGHT", "WEIGHTS", "WHT", "HITS", "N_OBS", "TT"},
}
INDEX_NAMES = {"PIXEL", "PIX", "IPIX", "HPIX", "HPXPIX", "HEALPIX"}


@dataclass(frozen=True)
class Table:
    """A FITS table whose columns are HEALPix maps."""

    hdu: Hdu
    nside: int
    nested: bool
    frame: str
    index: FitsColumn | None  # The pixel numbers of a partial map.
    first_pixel: int
    columns: tuple[FitsColumn, ...]
    limits: tuple[float, float] = LIMITS

    @property
    def label(self) -> str:
        return self.hdu.path

    @property
    def header(self) -> Any:
        return self.hdu.header

    def blocks(self, *columns: FitsColumn, rows: slice = np.s_[:]) -> Iterator[tuple[Array, ...]]:
        """RING pixel numbers, and the float32 values of `columns` there, with NaN for blanks."""
        (first, stop, _), width = rows.indices(self.hdu.shape[0]), self.hdu.shape[1]
        repeat = columns[0].repeat
        step, done = max(BLOCK_PIXELS // repeat, 1), self.first_pixel + first * repeat
        with open_bytes(self.hdu.path, jumping=True) as file:
            file.seek(self.hdu.offset + first * width)
            for row in range(first, stop, step):
                raw = np.frombuffer(file.read(min(step, stop - row) * width), np.uint8)
                stored = [_numbers(column, raw.reshape(-1, width)) for column in columns]
                listed = _numbers(self.index, raw.reshape(-1, width)) if self.index else None
                for start in range(0, len(stored[0]), BLOCK_PIXELS):  # One row may hold it all.
                    part = slice(start, start + BLOCK_PIXELS)
                    values = [
                        as_float32(v[part], np.empty(len(v[part]), "f4"), self.limits)
                        for v in stored
                    ]
                    implied = np.arange(done, done := done + len(values[0]))
                    yield self._in_ring_order(implied if listed is None else listed[part]), *values

    def bad_index(self, fault: str, culprit: str) -> InputError:
        """The error for pixel numbers that cannot be right. They may be no pixel numbers at all."""
        if self.index and self.index.name not in INDEX_NAMES:
            fault += f", in the column {self.index.name!r} that INDXSCHM = EXPLICIT makes its index"
            culprit += " or INDXSCHM"
        return InputError(f"{self.label} {fault}. Correct {culprit}, or write the file again.")

    def _in_ring_order(self, pixels: Array) -> Array:
        is_whole = pixels.dtype.kind != "f" or not (pixels % 1).any()
        if not (is_whole and 0 <= pixels.min() <= pixels.max() < 12 * self.nside**2):
            raise self.bad_index(f"lists pixels that NSIDE = {self.nside} does not have", "NSIDE")
        pixels = pixels.astype(np.int64)
        return pixelisation(self.nside, "NEST").nest2ring(pixels) if self.nested else pixels

    def column(self, role: str, choice: int | str | None = None) -> FitsColumn:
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


def healpix_table(hdu: Hdu, frames: Frames) -> Table:
    try:
        return _parse(hdu, frames)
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
        is_full = columns[0].repeat * hdu.shape[0] == 12 * int(header.get("NSIDE", 0)) ** 2
        if is_full and (len(columns) == 1 or columns[0].dtype.kind == "f"):
            warn(
                f"{hdu.path} says INDXSCHM = EXPLICIT, but has a value for every pixel and no "
                "column of pixel numbers, so it is read in order. Set INDXSCHM to IMPLICIT."
            )
        elif len(columns) == 1:
            raise ValueError("INDXSCHM = EXPLICIT calls for pixel numbers beside its one column")
        else:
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


def _columns(hdu: Hdu) -> Iterator[FitsColumn]:
    """The columns of numbers, with the unit and the blank that the whole HDU may give them."""
    for number, column in enumerate(table_columns(hdu), 1):
        if column.code in "LBIJKED" and not column.pointer:
            blank = hdu.header.get("BAD_DATA") if column.null is None else column.null
            yield replace(
                column,
                name=str(hdu.header.get(f"TTYPE{number}", "")).strip().upper(),
                unit=declared_unit(hdu.header, f"TUNIT{number}"),
                null=None if blank is None else float(blank),
            )


def _numbers(column: FitsColumn, rows: Array) -> Array:
    """A column's values in a (rows, bytes) array, flat, with NaN for its blanks."""
    values = column.decode(rows).ravel()
    return np.where(values.mask, np.nan, values.data) if np.ma.isMA(values) else values
