"""The columns of a small table of numbers: text, numpy or FITS, or arrays in memory."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.cells import convert, cut_cells
from daskscreen.io.dialect import find_dialect
from daskscreen.io.files import damaged, open_bytes
from daskscreen.io.text import decode, find_encoding
from daskscreen.physics.units import Array

MAX_BYTES = 2**28
MULTIPOLE = re.compile(r"(l|ells?|ls|ℓ|multipoles?)([_ ]?(eff|cent(er|re)s?|mean|bins?))?", re.I)
RADIUS = re.compile(r"(r|radius|theta|θ)[\W_]*(?P<unit>arcmin|arcsec|deg|rad)?\W*", re.I)


def read_columns(address: str) -> dict[str, Any]:
    """Columns by name, or by number where they have none."""
    with open_bytes(address) as file:
        data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{address} is over {MAX_BYTES >> 20} MB. Is it the right file?")
        if data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"\x80")):
            return _numpy_columns(address, data)
        if data.startswith(b"SIMPLE  ="):
            return _fits_columns(address, data)
        return _text_columns(address, data)


def columns_of(name: str, table: Any) -> dict[str, Any]:
    """For a table, a list of columns or of pairs, or an array with its columns either way."""
    labels = getattr(getattr(table, "dtype", None), "names", None)
    if labels or hasattr(table, "columns") or isinstance(table, dict):
        return {str(label): table[label] for label in labels or table}
    is_nested = isinstance(table, tuple | list) and table and np.ndim(table[0]) == 1
    if is_nested and not (len(table) > 2 and {np.size(row) for row in table} == {2}):
        return {str(index): column for index, column in enumerate(table)}
    array = np.asanyarray(table)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {array.shape}. Give one column, or ℓ and a column.")
    array = np.atleast_2d(array)
    columns = array if array.shape[0] < array.shape[1] else array.T
    return {str(index): column for index, column in enumerate(columns)}


def as_numbers(name: str, label: str, column: Any) -> Array:
    try:
        values = np.asarray(column, float)
        return np.where(np.ma.getmask(column), np.nan, values).reshape(-1)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name}: column {label!r} is not all numbers ({error}). Mend it."
        ) from None


def _text_columns(address: str, data: bytes) -> dict[str, Any]:
    lines = decode(address, data, find_encoding(address, data[:2048])).split("\n")
    if lines[0].startswith("# %ECSV"):
        return _table_columns(address, lines, format="ascii.ecsv")
    dialect = find_dialect(address, lines[:2000], _names_an_axis)
    text = "\n".join(line for line in lines[dialect.lines_above :] if line.strip(",; \t"))
    cells = cut_cells(address, text, dialect, list(dialect.names))
    columns = {}
    # Only a header that names an axis is trusted: any comment may have the right number of words.
    named = _names_an_axis(dialect.names)
    for index, name in enumerate(dialect.names):
        try:
            values = convert(cells[name], pa.float64(), dialect.decimal_comma)
        except pa.ArrowInvalid:
            values = cells[name]  # A fault only if this column is used.
        columns[name if named else str(index)] = values.to_numpy()
    return columns


def _names_an_axis(names: Sequence[str]) -> bool:
    return any(MULTIPOLE.fullmatch(name) or RADIUS.fullmatch(name) for name in names)


def _table_columns(address: str, source: Any, **options: str) -> dict[str, Any]:
    """Through astropy's Table, whose columns keep their units."""
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            return columns_of(address, Table.read(source, **options))
    except (KeyError, TypeError) as error:
        raise damaged(address, error) from None


def _numpy_columns(address: str, data: bytes) -> dict[str, Any]:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return columns_of(address, loaded)
        arrays = {key: array for key, array in loaded.items() if np.ndim(array)}
    except (ValueError, zipfile.BadZipFile, MemoryError) as error:
        if "pickle" not in str(error):
            raise damaged(address, error) from None
        raise InputError(
            f"{address} holds pickled objects, which could run any code when read. "
            "Save plain arrays, or text columns."
        ) from None
    return columns_of(address, next(iter(arrays.values()))) if len(arrays) == 1 else arrays


def _fits_columns(address: str, data: bytes) -> dict[str, Any]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(data)) as hdus:
            for hdu in hdus:
                if hdu.data is not None:
                    if hdu.is_image:
                        return columns_of(address, hdu.data)
                    return _table_columns(address, hdu)
    except TypeError as error:
        raise damaged(address, error) from None
    raise InputError(f"{address} holds no table. Check that it is the right file.")
