"""The columns of a small table of numbers: text, numpy or FITS, or arrays in memory."""

import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError, log
from daskscreen.io.cells import convert, cut_cells
from daskscreen.io.dialect import find_dialect
from daskscreen.io.files import damaged, format_of, open_bytes
from daskscreen.io.hdus import DTYPES, Hdu, read_table, table_columns, walk_hdus
from daskscreen.io.text import decode, find_encoding, find_layout
from daskscreen.physics.units import Array

MAX_BYTES = 2**28
MULTIPOLE = re.compile(r"(l|ells?|ls|ℓ|multipoles?)([_ ]?(eff|cent(er|re)s?|mean|bins?))?", re.I)
RADIUS = re.compile(
    r"(r|radius|theta|θ)([\W_]*(arc ?(min|sec)\w*|deg\w*|rad(ians?)?|[km]pc\S*)?\W*"
    r"| ?\[.*\]|/r_?(\d00|vir)\w*)",
    re.I,
)


@dataclass(frozen=True)
class Columns:
    """The columns of a small table, by name or else by number, and what it says of them.

    `is_header_doubtful` means that the names may be any comment with the right number of words.
    """

    values: dict[str, Any]
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    comments: str = ""
    is_header_doubtful: bool = False

    def said_of(self, label: str) -> str:
        return f"{self.descriptions.get(label, '')}\n{self.comments}"

    def numbered(self) -> "Columns":
        """The columns under their numbers, with their names kept as a comment."""
        numbers = {label: str(index) for index, label in enumerate(self.values)}
        return Columns(
            {numbers[label]: values for label, values in self.values.items()},
            {numbers[label]: unit for label, unit in self.units.items()},
            comments=f"{self.comments}\n{' '.join(self.values)}",
        )


def read_columns(address: str, choice: str | None = None) -> tuple[Columns, str | None]:
    """A file's columns, and the name of the one that `choice` picks.

    In a FITS file, `choice` is an HDU, a column, or both with a comma between them.
    """
    with open_bytes(address) as file:
        if (kind := format_of(file)) == "FITS":
            return _fits_columns(address, file, choice)
        data = file.read(MAX_BYTES + 1)
        _check_size(address, len(data))
        read = _numpy_columns if kind in ("numpy", "zip", "pickle") else _text_columns
        return read(address, data), choice


def columns_of(name: str, table: Any) -> Columns:
    """The Columns of a table, a list of columns or pairs, or an array that lies either way."""
    values = _values_of(name, table)
    units, descriptions = {}, {}
    for label, column in values.items():
        holder = table if len(values) == 1 or hasattr(table, "to_series") else column
        unit = getattr(column, "unit", None) or getattr(holder, "attrs", {}).get("units")
        if isinstance(unit, str) or hasattr(unit, "to"):
            units[label] = str(unit)
        if isinstance(description := getattr(column, "description", None), str):
            descriptions[label] = description
    meta = getattr(table, "meta", None)
    return Columns(
        values, units, descriptions, _as_comments(meta if isinstance(meta, dict) else {})
    )


def as_numbers(name: str, label: str, column: Any) -> Array:
    try:
        values = np.asarray(column, float)
        return np.where(np.ma.getmask(column), np.nan, values).reshape(-1)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name}: column {label!r} is not all numbers ({error}). Mend it."
        ) from None


def _values_of(name: str, table: Any) -> dict[str, Any]:
    if hasattr(table, "to_series") and table.ndim == 1:
        table = table.to_series().rename(table.name or "values")
    if any(getattr(getattr(table, "index", None), "names", ())):
        table = table.reset_index()  # A named index is the axis.
    labels = getattr(getattr(table, "dtype", None), "names", None)
    if labels or hasattr(table, "columns") or isinstance(table, dict):
        return {str(label): table[label] for label in labels or table}
    is_nested = isinstance(table, tuple | list) and table and np.ndim(table[0]) == 1
    if is_nested and not (len(table) > 2 and {np.size(row) for row in table} == {2}):
        return {str(index): column for index, column in enumerate(table)}
    array = np.asanyarray(table)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {array.shape}. Give one column, or ℓ and a column.")
    columns = [array] if array.ndim == 1 else array if array.shape[0] < array.shape[1] else array.T
    return {str(index): column for index, column in enumerate(columns)}


def _as_comments(settings: dict) -> str:
    """A table's attributes as lines of "key = value"."""
    lines = []
    for key, value in settings.items():
        if isinstance(value, dict):
            lines.append(_as_comments({key: value["value"]} if "value" in value else value))
        elif isinstance(value, list):
            lines += map(str, value)
        else:
            lines.append(f"{key} = {value}")
    return "\n".join(lines)


def _check_size(address: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{address} is over {MAX_BYTES >> 20} MB. Is it the right file?")


def _text_columns(address: str, data: bytes) -> Columns:
    text = decode(address, data, find_encoding(address, data[:2048]))
    lines = text.split("\n")
    if text.lstrip().startswith(("<?xml", "<VOTABLE")):
        raise InputError(f"{address} is a VOTable. Save the curve as ECSV, FITS or plain text.")
    if layout := find_layout(address, lines[:2000]):
        return columns_of(address, layout(text))
    dialect = find_dialect(address, lines[:2000], _names_an_axis)
    rows = "\n".join(line for line in lines[dialect.lines_above :] if line.strip(",; \t"))
    cells = cut_cells(address, rows, dialect, list(dialect.names))
    values = {}
    for name in dialect.names:
        if dialect.delimiter == "|" and cells[name].null_count == len(cells):
            continue  # The table's border.
        try:
            values[name] = convert(cells[name], pa.float64(), dialect.decimal_comma).to_numpy()
        except pa.ArrowInvalid:
            values[name] = cells[name].to_numpy()  # A fault only if this column is used.
    comments = "\n".join(dialect.comments(lines))
    is_wide = len(values) > 2 and 0 < 2 * len(cells) <= min(len(values), 12)
    if is_wide and not _names_an_axis(dialect.names):
        log.info(f"{address} has {len(cells)} long rows, which are read as its columns.")
        turned = np.column_stack(list(values.values()))
        return Columns(_values_of(address, turned), comments=f"{comments}\n{dialect.header or ''}")
    units = {
        name: at for name, at in zip(dialect.names, dialect.units, strict=False) if name in values
    }
    is_comment = bool(re.match(r"\s*([#%!]|//)", dialect.header or ""))
    has_units = any(name.endswith("]") for name in dialect.names)
    is_doubtful = is_comment and not (_names_an_axis(dialect.names) or has_units)
    return Columns(values, units, {}, comments, is_doubtful)


def _names_an_axis(names: Sequence[str]) -> bool:
    return any(MULTIPOLE.fullmatch(name) or RADIUS.fullmatch(name) for name in names)


def _numpy_columns(address: str, data: bytes) -> Columns:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return columns_of(address, loaded)
        arrays = {key: array for key, array in loaded.items() if np.ndim(array)}
        settings = {key: array.item() for key, array in loaded.items() if not np.ndim(array)}
    except (ValueError, zipfile.BadZipFile, MemoryError) as error:
        if "pickle" not in str(error):
            raise damaged(address, error) from None
        raise InputError(
            f"{address} holds pickled objects, which could run any code when read. "
            "Save plain arrays, or text columns."
        ) from None
    is_table = len(arrays) == 1 and any(at.ndim > 1 or at.dtype.names for at in arrays.values())
    columns = columns_of(address, next(iter(arrays.values())) if is_table else arrays)
    return replace(columns, comments=_as_comments(settings))


def _fits_columns(address: str, file: IO[bytes], choice: str | None) -> tuple[Columns, str | None]:
    """The columns of one HDU. No other is read, since a beam may follow a map of gigabytes."""
    hdu, column = _choose_hdu(address, list(walk_hdus(address, file)), choice)
    _check_size(address, hdu.length)
    remarks = {"COMMENT": list(hdu.header.get("COMMENT", ())), "HISTORY": []}
    comments = _as_comments(hdu.keywords | remarks)
    if not hdu.is_table:
        return replace(_image_columns(hdu, hdu.read(file)), comments=comments), column
    described = table_columns(hdu)
    units = {at.name: at.unit for at in described}
    descriptions = {at.name: hdu.description(number) for number, at in enumerate(described, 1)}
    values = dict(zip((at.name for at in described), read_table(hdu, described, file), strict=True))
    return Columns(values, units, descriptions, comments), column


def _choose_hdu(address: str, hdus: list[Hdu], choice: str | None) -> tuple[Hdu, str | None]:
    filled = [hdu for hdu in hdus if hdu.length and not hdu.is_tiled]
    # A beam's header may be a copy of its map's, but a map has many more values.
    maps = [
        hdu
        for hdu in filled
        if (hdu.is_healpix and "ORDERING" in hdu.header and hdu.length >= 2**12)
        or str(hdu.header.get("CTYPE2"))[:4] in ("DEC-", "GLAT")
    ]
    curves = [hdu for hdu in filled if hdu not in maps] or filled
    if not curves:
        raise InputError(f"{address} holds no table. Check that it is the right file.")
    if choice is not None:
        wanted, _, column = (part.strip() for part in choice.partition(","))
        if named := [hdu for hdu in filled if wanted.upper() in hdu.aliases]:
            return named[0], column or None
        having = [hdu for hdu in curves if choice.upper() in map(str.upper, hdu.column_names)]
        curves = having or curves
    names = ", ".join(" ".join(hdu.aliases) for hdu in curves)
    if len(curves) > 1 and choice is not None:
        raise InputError(
            f"{address}: [{choice}] is not one of its HDUs, or a column of just one. "
            f"Give FILE[HDU] or FILE[HDU,COLUMN], with one of the HDUs {names}."
        )
    if len(filled) > 1 and choice is None:
        log.info(
            f"{address}: reading HDU {' '.join(curves[0].aliases)}. FILE[NAME] picks one of: "
            + ", ".join(" ".join(hdu.aliases) for hdu in filled)
        )
    return curves[0], choice


def _image_columns(hdu: Hdu, data: bytes) -> Columns:
    header = hdu.header
    stored = np.frombuffer(data, DTYPES[header["BITPIX"]]).reshape(hdu.shape)
    values = stored * np.float64(header.get("BSCALE", 1)) + header.get("BZERO", 0)
    if "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    columns = _values_of(hdu.path, values)
    units = dict.fromkeys(columns, str(header.get("BUNIT") or ""))
    if ("CRVAL1" in header or "CDELT1" in header) and hdu.shape[-1] == len(columns["0"]):
        pixels = np.arange(hdu.shape[-1]) + 1 - header.get("CRPIX1", 1)
        axis = header.get("CRVAL1", 0) + pixels * header.get("CDELT1", 1)
        return Columns({"axis": axis} | columns, units | {"axis": str(header.get("CUNIT1") or "")})
    if len(columns) > 1:
        del units["0"]  # This one may be the axis.
    return Columns(columns, units)
