"""Telling a file's format from its first bytes, and the formats that are read whole."""

import io
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.catalogs.columns import from_astropy
from daskscreen.io.catalogs.contents import Contents, Piece, Read
from daskscreen.io.catalogs.delimited import open_text
from daskscreen.io.catalogs.finding import File
from daskscreen.io.catalogs.fits import open_fits
from daskscreen.io.catalogs.names import choose_table
from daskscreen.io.catalogs.parquet import open_parquet
from daskscreen.io.files import damaged, first_bytes, open_bytes
from daskscreen.io.text import decode, find_encoding

_IPAC = re.compile(r"\\|\|.*\n\| *(char|int|long|double|float|real|[cildfr]) *\|")
_REFUSED = {
    b"\x80": "a pickle, which could run any code when read",
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x93NUMPY": "a numpy array",
}


def open_file(source: File, hdu: int | str | None, encoding: str | None) -> Contents:
    with open_bytes(source.address) as file:
        contents = _open(source.address, file, hdu, encoding)
    if source.positions and set(source.positions) <= set(contents.schema.names):
        contents = replace(contents, positions=source.positions)
    for name, text in source.labels:
        if name not in contents.schema.names:
            contents = _with_label(contents, name, unquote(text))
    return contents


def _open(address: str, file: IO[bytes], hdu: int | str | None, encoding: str | None) -> Contents:
    start = first_bytes(file, 2048)
    if start.startswith(b"PAR1"):
        return open_parquet(address, file)
    if start.startswith(b"SIMPLE  ="):
        return open_fits(address, file, hdu)
    if start.startswith(b"\x89HDF"):
        return _open_hdf5(address, file, hdu)
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"{address} is {what}. Save the table as parquet, FITS or CSV.")
    codec = find_encoding(address, first_bytes(file, 2**16), encoding)
    opening = start.decode(codec, "ignore").lstrip("\ufeff \r\n")
    if opening.startswith(("<?xml", "<VOTABLE")):
        return _open_votable(address, file, hdu)
    if opening.startswith("# %ECSV"):
        return _open_with_astropy(address, decode(address, file.read(), codec), "ascii.ecsv")
    if _IPAC.match(opening):
        return _open_with_astropy(address, decode(address, file.read(), codec), "ascii.ipac")
    return open_text(address, file, codec)


def _open_with_astropy(address: str, text: str, form: str) -> Contents:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            return from_astropy(address, Table.read(text.splitlines(), format=form))
    except (KeyError, TypeError) as error:
        raise damaged(address, error) from error


def _open_votable(address: str, file: IO[bytes], hdu: int | str | None) -> Contents:
    from astropy.io import votable

    text = file.read()
    if b"<STREAM" in text and any(
        b"href" in tag.split(b">")[0] for tag in text.split(b"<STREAM")[1:]
    ):
        raise InputError(f"{address} only points to rows kept elsewhere. Give that file instead.")
    document = votable.parse(io.BytesIO(text), verify="ignore")
    tables = {
        (str(index), *filter(None, [table.name])): table.to_table(use_names_over_ids=True)
        for index, table in enumerate(document.iter_tables())
    }
    chosen = choose_table(address, {key: table.colnames for key, table in tables.items()}, hdu)
    systems = {system.system for system in document.iter_coosys()}
    return from_astropy(address, tables[chosen], "fk4" if systems == {"eq_FK4"} else None)


def _open_hdf5(address: str, file: IO[bytes], hdu: int | str | None) -> Contents:
    """A table is a dataset of records, or a group with a dataset for each column."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"{address} is HDF5, which needs h5py: pip install h5py.") from None
    from astropy.table import Column, Table

    tables: dict[tuple[str, ...], Any] = {}

    def note(path: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(
                f"{address} was written by pandas, whose HDF5 files hold pickles. "
                "Save the table with to_parquet."
            )
        if not isinstance(item, h5py.Dataset) or not item.shape or "__table_column" in path:
            return
        if item.dtype.names:
            tables[item.name,] = item.dtype.names
        else:
            tables.setdefault((item.parent.name,), []).append(path.rpartition("/")[2])

    with h5py.File(file) as root:
        root.visititems(note)
        (path,) = key = choose_table(address, tables, hdu)
        if isinstance(root[path], h5py.Dataset):
            return from_astropy(address, Table.read(root, path=path, format="hdf5"))
        columns = {name: root[path][name] for name in tables[key]}
        if len({len(column) for column in columns.values()}) > 1:
            raise InputError(
                f"{address}: the datasets of {path} differ in length, so they are not one "
                "table. Put the catalog's columns in a group of their own, and pass --hdu."
            )
        table = Table([Column(column[()], name) for name, column in columns.items()], copy=False)
        units = {
            name: np.asarray(column.attrs[word]).astype(str).item()
            for name, column in columns.items()
            for word in ("unit", "units")
            if word in column.attrs
        }
        return replace(from_astropy(address, table), units=units)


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
