"""The columns of a FITS table, decoded from the bytes of any run of its rows.

astropy reads a remote table whole, and takes longer over a wide table's header than over its rows.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.cells import TEXT, convert
from daskscreen.io.hdus import Hdu
from daskscreen.physics.units import Array

# How each letter of a binary table's TFORM is stored. X is a bit, and P and Q point into the heap.
_STORED = {
    **{"L": "u1", "X": "u1", "A": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8"},
    **{"E": ">f4", "D": ">f8", "C": ">c8", "M": ">c16", "P": ">2i4", "Q": ">2i8"},
}
_BINARY_FORM = re.compile(r"(?P<repeat>\d*)(?P<pointer>[PQ]?)(?P<code>[LXABIJKEDCM]).*")
_ASCII_FORM = re.compile(r"(?P<code>[AIFED])(?P<width>\d+)(\.(?P<decimals>\d+))?")


@dataclass(frozen=True)
class FitsColumn:
    """One column of a FITS table: where its bytes lie in a row, and what they stand for."""

    path: str
    name: str
    unit: str
    span: slice
    code: str  # the letter of its TFORM
    scale: float
    zero: float
    null: int | float | str | None
    shape: tuple[int, ...] = ()  # of a cell; the last axis of text counts its characters
    pointer: str = ""  # P or Q, if the cells differ in length
    decimals: int | None = None  # given in an ASCII table only

    @property
    def repeat(self) -> int:
        """The number of values in a cell."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type that is stored, before any scaling."""
        return np.dtype(_STORED[self.code])

    def decode(self, rows: Array, heap: bytes | memoryview = b"") -> Array:
        """The column's values, from a (rows, bytes) array. Those that equal TNULL are masked."""
        cells = rows[:, self.span]
        if self.decimals is not None and self.code != "A":
            return self._parsed(cells)
        if not self.pointer:
            return self._values(cells, self.shape)
        ragged = np.empty(len(cells), object)
        stored = np.dtype(_STORED[self.pointer]).base
        for row, (count, start) in enumerate(cells.view(stored).tolist()):
            cell = np.frombuffer(heap, "u1", _width(self.code, count), start)
            ragged[row] = self._values(cell[None], (count,))[0]
        return ragged

    def _values(self, cells: Array, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        if self.code == "A":
            if not count:
                return np.zeros(len(cells), "S1")
            text = np.ascontiguousarray(cells[:, :count]).view(f"S{shape[-1]}")
            return text.reshape(len(cells), *shape[:-1])
        stored = np.unpackbits(cells, axis=1) if self.code == "X" else cells
        stored = stored.view(_STORED[self.code])[:, :count].reshape(len(cells), *shape)
        if self.code in "LX":
            return stored == (ord("T") if self.code == "L" else 1)
        values = self._scaled(stored)
        if not isinstance(self.null, int | float):
            return values
        return np.ma.array(values, mask=stored == self.null)

    def _scaled(self, stored: Array) -> Array:
        if (self.scale, self.zero) == (1, 0):
            return stored
        # Unsigned integers are stored less half their range, and no float holds the largest.
        half = 2 ** (8 * stored.itemsize - 1)
        if stored.dtype.kind == "i" and (self.scale, self.zero) == (1, half):
            return stored.astype(f"u{stored.itemsize}") + half
        return stored * np.float64(self.scale) + np.float64(self.zero)

    def _parsed(self, cells: Array) -> Array:
        """The numbers of an ASCII table."""
        text = np.strings.strip(cells.view(f"S{cells.shape[1]}")[:, 0])
        blank = (text == b"") | (text == str(self.null).strip().encode())
        plain = pa.array(np.strings.replace(text, b"D", b"E"), mask=blank)
        try:
            kind = pa.int64() if self.code == "I" else pa.float64()
            numbers = convert(pa.chunked_array([plain.cast(TEXT)]), kind, decimal_comma=False)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{self.path}: column {self.name!r} should hold numbers ({error}). Mend that "
                "value; or, if it marks a blank, give it as the column's TNULL."
            ) from None
        values = numbers.fill_null(0).to_numpy()
        if self.decimals and self.code != "I":
            # As in Fortran, a number that has no point has one implied by its format.
            values = np.where(np.strings.find(text, b".") < 0, values / 10**self.decimals, values)
        return np.ma.array(self._scaled(values), mask=numbers.is_null().to_numpy())


def table_columns(hdu: Hdu) -> list[FitsColumn]:
    """The columns that a table's header describes. One with no name is named by its number."""
    columns: list[FitsColumn] = []
    try:
        for number in range(1, hdu.header["TFIELDS"] + 1):
            columns.append(_column(hdu, number, columns[-1].span.stop if columns else 0))
        width = max((at.span.stop for at in columns), default=0)
        # Only an ASCII table may leave room beside its columns.
        is_loose = width < hdu.shape[1] and hdu.header["XTENSION"] == "BINTABLE"
        if is_loose or width > hdu.shape[1] or any(at.span.start < 0 for at in columns):
            raise ValueError(
                f"NAXIS1 = {hdu.shape[1]}, but the TFORMs of its TFIELDS = {len(columns)} columns "
                f"take {width} bytes"
            )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{hdu.path}: the header of HDU {hdu.index} contradicts its table ({error}). "
            "Correct the header, or write the file again."
        ) from None
    return columns


def decode_whole(hdu: Hdu, columns: list[FitsColumn], data: bytes) -> list[Array]:
    """Some columns of a table, from all the data of its HDU."""
    count, width = hdu.shape
    rows = np.frombuffer(data, "u1", count * width).reshape(count, width)
    heap = memoryview(data)[hdu.header.get("THEAP", count * width) :]
    return [column.decode(rows, heap) for column in columns]


def _column(hdu: Hdu, number: int, start: int) -> FitsColumn:
    def card(key: str, default: Any = None) -> Any:
        value = hdu.header.get(f"{key}{number}")
        return default if value in (None, "") else value

    is_ascii = hdu.header["XTENSION"] == "TABLE"
    form = (_ASCII_FORM if is_ascii else _BINARY_FORM).fullmatch(str(card("TFORM")).strip().upper())
    if card("TFORM") is None:
        raise ValueError(f"TFIELDS = {hdu.header['TFIELDS']}, but there is no TFORM{number}")
    if form is None:
        raise ValueError(f"TFORM{number} = {card('TFORM')!r} is no format")
    code = form["code"]
    if is_ascii:
        start, width = card("TBCOL") - 1, int(form["width"])
        layout = {"shape": (width,), "decimals": int(form["decimals"] or 0)}
    else:
        repeat = int(form["repeat"] or 1)
        width = _width(form["pointer"] or code, repeat)
        shape = tuple(map(int, re.findall(r"\d+", str(card("TDIM", "")))))[::-1]
        # CasJobs gives every column a TDIM of (1), which would cut text to its first character.
        if not shape or math.prod(shape) > repeat or (code == "A" and math.prod(shape[:-1]) == 1):
            shape = () if repeat == 1 and code not in "AX" else (repeat,)
        layout = {"shape": shape, "pointer": form["pointer"]}
    return FitsColumn(
        hdu.path,
        str(card("TTYPE", number - 1)),
        str(card("TUNIT", "")),
        slice(start, start + width),
        code,
        float(card("TSCAL", 1)),
        float(card("TZERO", 0)),
        card("TNULL"),
        **layout,  # type: ignore[arg-type]
    )


def _width(code: str, count: int) -> int:
    """The bytes that `count` values take."""
    return math.ceil(count / 8) if code == "X" else count * np.dtype(_STORED[code]).itemsize
