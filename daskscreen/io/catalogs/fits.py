"""FITS tables. A plain binary table is read by ranges of rows, any other kind whole."""

import io
import warnings
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.catalogs.columns import from_numpy
from daskscreen.io.catalogs.contents import SAMPLE_ROWS, Contents, Piece, held_whole, load_of
from daskscreen.io.catalogs.names import choose_table
from daskscreen.io.files import can_jump, damaged, open_bytes

PIECE_BYTES = 2**24
_BLOCK = 2880


def open_fits(address: str, file: IO[bytes], hdu: int | str | None) -> Contents:
    from astropy.io import fits

    if not can_jump(file):
        file = io.BytesIO(file.read())
    size = file.seek(0, io.SEEK_END)
    try:
        tables = _find_tables(address, file, size)
        labels = {
            key: [header.get(f"TTYPE{index + 1}", "") for index in range(header["TFIELDS"])]
            for key, (header, _) in tables.items()
        }
        header, start = tables[choose_table(address, labels, hdu)]
        if "PIXTYPE" in header and "NSIDE" in header and header["PIXTYPE"] == "HEALPIX":
            raise InputError(f"{address} is a HEALPix map. Give the map first, then the catalog.")
        for index in range(1, header["TFIELDS"] + 1):
            header.setdefault(f"TTYPE{index}", str(index - 1))
        columns = _parse(header, b"", rows=0).columns
    except (KeyError, TypeError, AssertionError, fits.VerifyError) as error:
        raise damaged(address, error) from error
    units = {column.name: column.unit for column in columns if column.unit}
    frame = "fk4" if header.get("EQUINOX") == 1950 or header.get("RADESYS") == "FK4" else None
    rows, width = header["NAXIS2"], max(header["NAXIS1"], 1)

    if not can_jump(file) or header["PCOUNT"] or header["XTENSION"] != "BINTABLE" or not rows:
        file.seek(start)
        whole = _parse(header, file.read(_data_size(header)), rows)
        return held_whole(address, _to_arrow(whole, columns.names), units, frame)

    read = partial(_read, address, header.tostring(), start)
    step = max(min(PIECE_BYTES // width, 2**18), 1)
    spans = [range(rows)[first : first + step] for first in range(0, rows, step)]
    count = min(SAMPLE_ROWS, step)
    ends = [range(rows)[:count], range(rows)[count:][-count:]]
    first_row = read(range(1), columns.names)
    return Contents(
        address,
        pa.schema(
            found.with_nullable(column.null is not None)
            for found, column in zip(first_row.schema, columns, strict=True)
        ),
        [Piece(partial(read, span), load_of(len(span), len(span) * width)) for span in spans],
        lambda names: pa.concat_tables(read(span, names) for span in ends if span),
        units,
        frame=frame,
    )


def _find_tables(address: str, file: IO[bytes], size: int) -> dict[tuple[str, ...], Any]:
    """Each table's header and the offset of its rows, under its number and name."""
    from astropy.io import fits

    tables: dict[tuple[str, ...], Any] = {}
    offset = index = 0
    while file.seek(offset) < size and file.read(8) in (b"SIMPLE  ", b"XTENSION"):
        file.seek(offset)
        with warnings.catch_warnings(action="ignore"):
            header = fits.Header.fromfile(file)
        start, length = file.tell(), _data_size(header)
        if not 0 <= length <= size - start:
            raise damaged(address, f"HDU {index} needs {length:,} bytes and has {size - start:,}")
        if header.get("XTENSION") in ("BINTABLE", "TABLE") and not header.get("ZIMAGE"):
            if header.get("ZTABLE"):
                raise InputError(
                    f"{address} holds a tile-compressed table. Unpack it with funpack."
                )
            name = str(header.get("EXTNAME", "")).strip()
            tables[(str(index), name) if name else (str(index),)] = header, start
        offset, index = start + length + -length % _BLOCK, index + 1
    return tables


def _data_size(header: Any) -> int:
    cells = int(header["NAXIS"] > 0)
    for axis in range(header["NAXIS"]):
        cells *= header[f"NAXIS{axis + 1}"]
    return abs(header["BITPIX"]) // 8 * (cells + header.get("PCOUNT", 0))


def _read(address: str, cards: str, start: int, rows: range, columns: list[str]) -> pa.Table:
    from astropy.io import fits

    header = fits.Header.fromstring(cards)
    with open_bytes(address) as file:
        file.seek(start + rows.start * header["NAXIS1"])
        data = file.read(len(rows) * header["NAXIS1"])
        if len(data) < len(rows) * header["NAXIS1"]:
            raise damaged(address, f"it ends before row {rows.stop:,}")
        return _to_arrow(_parse(header, data, len(rows)), columns)


def _parse(header: Any, data: bytes, rows: int) -> Any:
    """A table of its own from some rows of a file, so that astropy decodes only those."""
    from astropy.io import fits

    header = header.copy()
    header["NAXIS2"] = rows
    kind = fits.BinTableHDU if header["XTENSION"] == "BINTABLE" else fits.TableHDU
    parts = header.tostring().encode("ascii", "replace"), data, bytes(-len(data) % _BLOCK)
    return kind.fromstring(b"".join(parts), uint=True)


def _to_arrow(table: Any, names: list[str]) -> pa.Table:
    arrays = {}
    stored = np.asarray(table.data)
    for name in names:
        column = table.columns[name]
        is_text = column.format.format == "A"
        values = stored[name] if is_text else np.asarray(table.data[name])
        has_blanks = column.null is not None and stored[name].dtype.kind in "iu"
        arrays[name] = from_numpy(values, stored[name] == column.null if has_blanks else None)
    return pa.table(arrays)
