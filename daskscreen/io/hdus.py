"""The headers of a FITS file, where the data of each lies, and the columns of its tables.

astropy only warns of a file that is cut off, allocates whatever size a header claims, reads a
remote table whole, and takes longer over a wide table's header than over its rows.
"""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError, warn
from daskscreen.io.cells import TEXT, convert
from daskscreen.io.files import damaged, open_bytes
from daskscreen.physics.units import Array

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

BLOCK = 2880
DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
MAX_HEADER_BLOCKS = 2000
# The cards that astropy can read. It warns of any other, and ignores it.
_CARD = re.compile(rb"(?is)(comment |history |continue|end     | {8}|.{0,8}= |hierarch .*=).*")

# How each letter of a binary table's TFORM is stored. X is a bit, and P and Q point into the heap.
_STORED = {
    **{"L": "u1", "X": "u1", "A": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8"},
    **{"E": ">f4", "D": ">f8", "C": ">c8", "M": ">c16", "P": ">2i4", "Q": ">2i8"},
}
_BINARY_FORM = re.compile(r"(?P<repeat>\d*)(?P<pointer>[PQ]?)(?P<code>[LXABIJKEDCM]).*")
_ASCII_FORM = re.compile(r"(?P<code>[AIFED])(?P<width>\d+)(\.(?P<decimals>\d+))?")


@dataclass(frozen=True)
class Hdu:
    """One header of a FITS file, and the place of its data."""

    path: str
    index: int
    header: "Header"
    offset: int  # of the data, in bytes
    length: int  # of the data, without its padding
    shape: tuple[int, ...]  # of the unpacked image, if it is tiled

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "")).strip().upper()

    @property
    def aliases(self) -> tuple[str, ...]:
        """The HDU's number, and its name if it has one."""
        return str(self.index), *filter(None, [self.name])

    @cached_property
    def cards(self) -> dict[str, Any]:
        """The header's values, the first for each key. astropy is slow to look one up."""
        cards: dict[str, Any] = {}
        for key, value in self.header.items():
            cards.setdefault(key, value)
        return cards

    @property
    def column_names(self) -> list[str]:
        return [str(name) for key, name in self.cards.items() if key[:5] == "TTYPE"]

    @property
    def keywords(self) -> dict[str, Any]:
        """The cards that are not about one column."""
        return {key: at for key, at in self.cards.items() if not re.fullmatch(r"T[A-Z]+\d+", key)}

    @property
    def is_tiled(self) -> bool:
        return bool(self.header.get("ZIMAGE"))

    @property
    def is_table(self) -> bool:
        return self.header.get("XTENSION") in ("BINTABLE", "TABLE") and not self.is_tiled

    @property
    def is_image(self) -> bool:
        plain = self.header.get("XTENSION", "IMAGE") == "IMAGE"
        return (plain or self.is_tiled) and len(self.shape) >= 2 and 0 not in self.shape

    @property
    def is_healpix(self) -> bool:
        marked = self.header.get("PIXTYPE") == "HEALPIX" or "ORDERING" in self.header
        return self.header.get("XTENSION") == "BINTABLE" and (marked or "NSIDE" in self.header)

    @property
    def is_healsparse(self) -> bool:
        return self.header.get("PIXTYPE") == "HEALSPARSE"

    def read(self, file: IO[bytes]) -> bytes:
        file.seek(self.offset)
        return file.read(self.length)

    def description(self, number: int) -> str:
        """What the header says in words of a column, which is counted from 1."""
        name = f"TTYPE{number}"
        comment = self.header.comments[name] if name in self.cards else ""
        return f"{self.cards.get(f'TCOMM{number}', '')} {comment}".strip()


def walk_hdus(path: str, file: IO[bytes]) -> Iterator[Hdu]:
    """Each HDU in turn. That its data is all there is checked before the next is read."""
    from astropy.io import fits

    size, start, index = file.seek(0, io.SEEK_END), 0, 0
    while start < size:
        file.seek(start)
        if index and not b"XTENSION".startswith(file.read(8)):
            break  # The standard allows other records after the last HDU.
        file.seek(start)
        try:
            header = _read_header(file)
            shape = _axes(header, "ZNAXIS" if header.get("ZIMAGE") else "NAXIS")
            hdu = Hdu(path, index, header, file.tell(), _data_length(header), shape)
        except (KeyError, TypeError, ValueError, fits.VerifyError) as error:
            raise damaged(path, f"the header of HDU {index}: {error}") from None
        yield hdu
        if (end := hdu.offset + hdu.length) > size:
            axes = ", ".join(f"{key} = {value}" for key, value in header["NAXIS?"].items())
            raise damaged(
                path, f"HDU {index} calls for {end:,} bytes by {axes}, and it has {size:,}"
            )
        if hdu.is_table and not header.get("PCOUNT"):
            _check_last_row(hdu, file)
        start, index = end + -hdu.length % BLOCK, index + 1


@contextmanager
def open_hdus(path: str, **keywords: bool) -> Iterator["HDUList"]:
    """The file as astropy opens it, which can unpack tiles. A failure becomes an InputError."""
    from astropy.io import fits

    with open_bytes(path, jumping=True) as stream:
        try:
            with fits.open(stream, **keywords) as file:
                yield file
        except MemoryError:
            raise
        except Exception as error:  # Each codec has exceptions of its own.
            raise damaged(path, error) from error


def _check_last_row(hdu: Hdu, file: IO[bytes]) -> None:
    """Warn of rows that NAXIS2 does not count, as a writer that was stopped may leave."""
    file.seek(hdu.offset + hdu.length)
    padding = -hdu.length % BLOCK
    beyond = file.read(padding + 8)
    ends = b"XTENSION".startswith(beyond[padding:])
    if (beyond[:padding] if padding or ends else beyond).strip(b"\0 "):
        warn(
            f"{hdu.path}: HDU {hdu.index} goes on past the NAXIS2 = {hdu.shape[0]:,} rows that its "
            "header counts, and only those are read. If it has more, correct NAXIS2."
        )


def equatorial_frame(header: "Header | dict[str, object]") -> str:
    """The frame of a header's RA and Dec: "icrs", or a system and equinox such as "fk4 1950".

    An unknown system comes back as its card, which is the name of no frame.
    """
    equinox = re.search(r"\d{4}(\.\d*)?", str(header.get("EQUINOX", header.get("EPOCH"))))
    year = float(equinox[0]) if equinox else None
    implied = "icrs" if not year else "fk4" if year < 1984 else "fk5"
    system = str(header.get("RADESYS", header.get("RADECSYS")) or implied).lower()
    if system.startswith("fk4"):
        return f"fk4 {year or 1950:.10g}"
    if system.startswith("fk5"):
        # FK5 at J2000 is within 0.03″ of ICRS.
        return "icrs" if year in (None, 2000) else f"fk5 {year:.10g}"
    return "icrs" if system.startswith(("icr", "j2000")) else f"radesys = {system}"


def _read_header(file: IO[bytes]) -> "Header":
    from astropy.io import fits

    blocks = []
    for _ in range(MAX_HEADER_BLOCKS):
        blocks.append(block := file.read(BLOCK))
        if len(block) < BLOCK:
            break
        if any(block[start : start + 8] == b"END     " for start in range(0, BLOCK, 80)):
            text = b"".join(blocks)
            cards = (text[start : start + 80] for start in range(0, len(text), 80))
            header = fits.Header.fromstring(b"".join(filter(_CARD.fullmatch, cards)))
            for card in header.cards:
                card.verify("silentfix+ignore")
            return header
    raise ValueError("it has no end")


def _axes(header: "Header", key: str) -> tuple[int, ...]:
    axes = tuple(header[f"{key}{axis}"] for axis in range(header[key], 0, -1))
    if not all(isinstance(length, int) and length >= 0 for length in axes):
        raise ValueError(f"its axes have lengths {axes}")
    return axes


def _data_length(header: "Header") -> int:
    possible = {"BITPIX": DTYPES, "PCOUNT": range(2**50), "TFIELDS": range(1000)}
    for key, values in possible.items():
        if key in header and not (isinstance(header[key], int) and header[key] in values):
            raise ValueError(f"{key} = {header[key]} is impossible")
    axes = _axes(header, "NAXIS")
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0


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


def read_table(hdu: Hdu, columns: list[FitsColumn], file: IO[bytes]) -> list[Array]:
    """All the rows of some columns of a table."""
    (count, width), data = hdu.shape, hdu.read(file)
    rows = np.frombuffer(data, "u1", count * width).reshape(count, width)
    heap = memoryview(data)[hdu.header.get("THEAP", count * width) :]
    return [column.decode(rows, heap) for column in columns]


def _column(hdu: Hdu, number: int, start: int) -> FitsColumn:
    def card(key: str, default: Any = None) -> Any:
        value = hdu.cards.get(f"{key}{number}")
        return default if value in (None, "") else value

    is_ascii = hdu.cards["XTENSION"] == "TABLE"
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
