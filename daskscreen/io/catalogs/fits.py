"""FITS tables. A plain binary table is read by ranges of rows, any other kind whole."""

import io
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.catalogs.columns import from_numpy
from daskscreen.io.catalogs.contents import (
    SAMPLE_ROWS,
    Contents,
    Piece,
    held_whole,
    load_of,
    stated_frame,
)
from daskscreen.io.catalogs.names import choose_table
from daskscreen.io.files import can_jump, damaged, open_bytes
from daskscreen.io.hdus import BLOCK, Hdu, walk_hdus
from daskscreen.physics.units import Array

PIECE_BYTES = 2**24


def open_fits(address: str, file: IO[bytes], hdu: int | str | None) -> Contents:
    from astropy.io import fits

    if not can_jump(file):
        file = io.BytesIO(file.read())
    try:
        tables = _find_tables(address, file)
        labels = {
            key: [at.header.get(f"TTYPE{index + 1}", "") for index in range(at.header["TFIELDS"])]
            for key, at in tables.items()
        }
        table = tables[choose_table(address, labels, hdu)]
        header = table.header
        if header.get("PIXTYPE") == "HEALPIX" and "NSIDE" in header:
            raise InputError(f"{address} is a HEALPix map. Give the map first, then the catalog.")
        for index in range(1, header["TFIELDS"] + 1):
            header.setdefault(f"TTYPE{index}", str(index - 1))
        columns = _parse(header, b"", rows=0).columns
    except (KeyError, TypeError, AssertionError, fits.VerifyError) as error:
        raise damaged(address, error) from error
    units = {column.name: column.unit for column in columns if column.unit}
    frame = stated_frame(header, "".join(header.get("COMMENT", ())))
    rows, width = header["NAXIS2"], max(header["NAXIS1"], 1)

    if not can_jump(file) or header["PCOUNT"] or header["XTENSION"] != "BINTABLE" or not rows:
        file.seek(table.offset)
        whole = _parse(header, file.read(table.length), rows)
        return held_whole(address, _to_arrow(whole, columns.names), units, frame)

    read = partial(_read, address, header.tostring(), table.offset)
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


def _find_tables(address: str, file: IO[bytes]) -> dict[tuple[str, ...], Hdu]:
    """Each table under its number and name."""
    tables = [hdu for hdu in walk_hdus(address, file) if hdu.is_table]
    if any(hdu.header.get("ZTABLE") for hdu in tables):
        raise InputError(f"{address} holds a tile-compressed table. Unpack it with funpack.")
    return {(str(hdu.index), *filter(None, [hdu.name])): hdu for hdu in tables}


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
    parts = header.tostring().encode("ascii", "replace"), data, bytes(-len(data) % BLOCK)
    return kind.fromstring(b"".join(parts), uint=True)


def _to_arrow(table: Any, names: list[str]) -> pa.Table:
    arrays = {}
    stored = np.asarray(table.data)
    for name in names:
        column = table.columns[name]
        is_text = column.format.format == "A"
        values = stored[name] if is_text else np.asarray(table.data[name])
        arrays[name] = from_numpy(values, _blanks(values, stored[name], column.null))
    return pa.table(arrays)


def _blanks(values: Array, stored: Array, null: int | str | None) -> Array | None:
    """The missing whole numbers. astropy leaves them as stored, or as 0 in an ASCII table."""
    if stored.dtype.kind in "SU" and values.dtype.kind in "iuf":
        return np.isin(np.strings.strip(stored).astype(str), ["", str(null).strip()])
    return stored == null if null is not None and stored.dtype.kind in "iu" else None
