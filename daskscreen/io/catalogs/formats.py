"""Telling a catalog's format from its first bytes, and opening it with that format's reader."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO
from urllib.parse import unquote

import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.astropy_text import ASTROPY_LOCK, find_layout, read_layout
from daskscreen.io.catalogs.columns import from_astropy
from daskscreen.io.catalogs.contents import Contents, Piece, Read, Request
from daskscreen.io.catalogs.delimited import open_text, read_head
from daskscreen.io.catalogs.finding import File
from daskscreen.io.catalogs.fits import open_fits
from daskscreen.io.catalogs.hdf5 import open_hdf5
from daskscreen.io.catalogs.parquet import open_parquet
from daskscreen.io.catalogs.votable import open_votable
from daskscreen.io.files import first_bytes, open_bytes
from daskscreen.io.text import decode, find_encoding

_REFUSED = {
    b"\x80": "a pickle, which could run any code when read",
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x93NUMPY": "a numpy array",
}


def open_file(source: File, request: Request) -> Contents:
    if source.choice is not None:
        request = replace(request, table=source.choice)
    with open_bytes(source.address) as file:
        start = first_bytes(file, 2048)
        contents = _open(source.address, file, request)
    if source.choice is not None and not start.startswith((b"SIMPLE", b"\x89HDF", b"<")):
        raise InputError(
            f"{source.address} holds one table, so [{source.choice}] picks nothing. Remove it."
        )
    if source.positions and set(source.positions) <= set(contents.schema.names):
        contents = replace(contents, positions=source.positions)
    for name, text in source.labels:
        if name not in contents.schema.names:
            contents = _with_label(contents, name, unquote(text))
    return contents


def _open(address: str, file: IO[bytes], request: Request) -> Contents:
    start = first_bytes(file, 2048)
    if start.startswith(b"PAR1"):
        return open_parquet(address, file)
    if start.startswith(b"SIMPLE  ="):
        return open_fits(address, file, request)
    if start.startswith(b"\x89HDF"):
        with ASTROPY_LOCK:
            return open_hdf5(address, file, request.table)
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"{address} is {what}. Save the table as parquet, FITS or CSV.")
    codec = find_encoding(address, first_bytes(file, 2**16), request.encoding)
    if re.match(r"[\ufeff\s]*<(\?xml|VOTABLE)", start.decode(codec, "ignore")):
        with ASTROPY_LOCK:
            return open_votable(address, file, request.table)
    head = read_head(address, file, codec)
    if (layout := find_layout(address, head)) is None:
        try:
            return open_text(address, file, codec, head)
        except InputError as error:
            if not head[0].startswith(("!", "READ ")):
                raise
            raise InputError(
                f"{error.text} If it is a QDP table, save it as ECSV instead."
            ) from None
    file.seek(0)
    text = decode(address, file.read(), codec)
    with ASTROPY_LOCK:
        return from_astropy(address, read_layout(address, text, layout))


def _with_label(contents: Contents, name: str, text: str) -> Contents:
    """Add the column that a folder such as field=north stands for."""
    label = pa.scalar(None if text == "__HIVE_DEFAULT_PARTITION__" else text)
    # Not Python's int, which reads tile=1_23 and tile=12_3 as one number.
    for kind in (pa.int64(), pa.uint64(), pa.float64()) if label.is_valid else ():
        with suppress(pa.ArrowInvalid):
            label = label.cast(kind)
            break
    return replace(
        contents,
        schema=contents.schema.append(pa.field(name, label.type, not label.is_valid)),
        pieces=[
            Piece(
                partial(_read_labelled, piece.read, contents.schema.names[0], name, label),
                piece.load,
            )
            for piece in contents.pieces
        ],
    )


def _read_labelled(
    read: Read, any_column: str, name: str, label: pa.Scalar, columns: list[str]
) -> pa.Table:
    table = read([column for column in columns if column != name] or [any_column])
    return table.append_column(name, pa.repeat(label, len(table))).select(columns)
