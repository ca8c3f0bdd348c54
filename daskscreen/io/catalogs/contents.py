"""What every format's reader hands over: a file's columns, their attributes, and rows in pieces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskscreen.errors import InputError
from daskscreen.io.catalogs.declarations import Declared
from daskscreen.io.text import ASTROPY_LOCK

PARTITION_ROWS = 3_000_000
PARTITION_BYTES = 2**28
SAMPLE_ROWS = 20_000

Read = Callable[[list[str]], pa.Table]

Attributes = dict[str, Any]

_FILL_KEYS = "_FILLVALUE", "MISSING_VALUE", "FILL_VALUE"


class Piece(NamedTuple):
    """Consecutive rows that can be read on their own. `load` is their share of a partition."""

    read: Read
    load: float


@dataclass(frozen=True)
class Contents:
    """One table of a catalog, opened but not yet read.

    A field of `schema` is nullable only if it may have blanks. `sample` reads some rows, from both
    ends if that is cheap. `positions` are the columns that the file itself calls RA and Dec.
    `is_settled` says that `ra` and `dec` are ICRS degrees, whatever the options say, and
    `is_held` that the rows are in memory.
    """

    name: str
    schema: pa.Schema
    pieces: list[Piece]
    sample: Read
    declared: Declared = field(default_factory=Declared)
    positions: tuple[str, str] | None = None
    is_settled: bool = False
    is_held: bool = False

    def through(self, step: Callable[[Read, list[str]], pa.Table], **changes: Any) -> Self:
        """The contents with each read(columns) done by step(read, columns), and other `changes`."""
        pieces = [Piece(partial(step, read), load) for read, load in self.pieces]
        return replace(self, pieces=pieces, sample=partial(step, self.sample), **changes)


def load_of(rows: float, size: float) -> float:
    """The share of a partition that `rows` rows of `size` bytes in all take."""
    return rows and max(rows / PARTITION_ROWS, size / PARTITION_BYTES)


def even_runs(loads: Sequence[float], limit: float = 1) -> list[slice]:
    """Cut a sequence into runs of about equal load up to `limit`: one, or an even number."""
    total = sum(loads)
    if total <= limit:
        return [slice(0, len(loads))]
    count = 2 * np.ceil(total / limit / 2)
    run = (np.cumsum(loads) - np.divide(loads, 2)) * count // total
    cuts = np.flatnonzero(np.diff(run)) + 1
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(loads)])]


def held_whole(name: str, table: pa.Table) -> Contents:
    """The contents of a table that is in memory."""
    schema = pa.schema(
        column.with_nullable(values.null_count > 0)
        for column, values in zip(table.schema, table.columns, strict=True)
    )
    rows = np.arange(0, len(table), len(table) // SAMPLE_ROWS + 1)
    piece = Piece(table.select, load_of(len(table), table.nbytes))
    return Contents(
        name, schema, [piece], lambda columns: table.select(columns).take(rows), is_held=True
    )


@dataclass(frozen=True)
class Packing:
    """How a column's stored numbers become its values, in the manner of netCDF and xarray.

    `mask` names a column that is true where this one is blank, as astropy writes it.
    """

    fills: tuple[float, ...] = ()
    scale: float = 1
    offset: float = 0
    mask: str | None = None

    def field(self, stored: pa.Field) -> pa.Field:
        is_scaled = (self.scale, self.offset) != (1, 0)
        return pa.field(stored.name, pa.float64() if is_scaled else stored.type)

    def unpack(self, table: pa.Table, name: str) -> pa.ChunkedArray:
        values = table[name]
        if self.mask is not None:
            values = pc.if_else(table[self.mask], None, values)
        for fill in self.fills:
            # numpy rounds the fill value to the column's precision, as the file's writer did.
            values = pc.if_else(values.fill_null(0).to_numpy() == fill, None, values)
        if (self.scale, self.offset) != (1, 0):
            values = pc.multiply(values.cast(pa.float64(), safe=False), self.scale)
            values = pc.add(values, self.offset)
        return values


def with_attributes(
    contents: Contents, table: Mapping, columns: Mapping[str, Mapping], comments: str = ""
) -> Contents:
    """The contents with their frames and units noted, and their scales and fill values applied."""
    table = plain_attributes(table)
    names = contents.schema.names
    columns = {name: plain_attributes(columns[name]) for name in names if columns.get(name)}
    if isinstance(units := table.get("UNITS"), list) and len(units) == len(names):
        units = dict(zip(names, units, strict=True))
    if isinstance(units, dict):
        columns = {name: {"UNIT": units.get(name), **columns.get(name, {})} for name in names}
    if isinstance(listed := table.get("COMMENTS", table.get("COMMENT")), list | str):
        comments = comments or "\n".join(map(str, [listed] if isinstance(listed, str) else listed))
    contents = replace(contents, declared=Declared.of(table, columns, comments))

    found = {name: _packing(contents, name, given) for name, given in columns.items()}
    packings = {name: packing for name, packing in found.items() if packing != Packing()}
    if not packings:
        return contents
    fields = [packings[at.name].field(at) if at.name in packings else at for at in contents.schema]
    return contents.through(partial(_read_unpacked, packings), schema=pa.schema(fields))


def plain_attributes(attributes: Mapping) -> Attributes:
    """Attributes with their keys in upper case, and Python's own types for their values."""
    return {str(_plain(key)).upper(): _plain(value) for key, value in attributes.items()}


def astropy_attributes(lines: list[str]) -> tuple[Attributes, dict[str, Attributes]]:
    """The attributes of a table and of its columns, from the YAML that astropy saves with it."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        with ASTROPY_LOCK:
            header = get_header_from_yaml(lines)
    except YamlParseError as error:
        raise ValueError("the notes that astropy saved with it cannot be read") from error
    table = dict(header.get("meta", {}))
    columns = {at["name"]: dict(at.get("meta", {})) | at for at in header["datatype"]}
    for name, saved in table.pop("__serialized_columns__", {}).items():
        own = {key: saved[key] for key in ("frame", "equinox", "description") if key in saved}
        for column in columns:
            if column == name or column.startswith(f"{name}."):
                columns[column] |= own | dict(saved.get("meta", {}))
            if f"{column}.mask" in columns:
                columns[column]["mask_column"] = f"{column}.mask"
    return table, columns


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _packing(contents: Contents, name: str, attributes: Attributes) -> Packing:
    mask = attributes.get("MASK_COLUMN")
    packing = Packing(mask=mask if mask and mask in contents.schema.names else None)
    if not attributes.keys() & {*_FILL_KEYS, "SCALE_FACTOR", "ADD_OFFSET"}:
        return packing
    kind = contents.schema.types[contents.schema.names.index(name)]
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return packing
    try:
        marks = [np.ravel(attributes[key]).tolist() for key in _FILL_KEYS if key in attributes]
        fills = tuple(_number(mark) for listed in marks for mark in listed)
        scale, offset = attributes.get("SCALE_FACTOR", 1), attributes.get("ADD_OFFSET", 0)
        return Packing(fills, float(scale), float(offset), packing.mask)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{contents.name}: the scale or the fill value of column {name!r} is not a number "
            f"({error}). Correct that attribute."
        ) from None


def _number(value: Any) -> float:
    """An attribute as a number. A whole one stays an int, and so exact."""
    return int(value) if str(value).lstrip("-").isdecimal() else float(value)


def _read_unpacked(packings: dict[str, Packing], read: Read, columns: list[str]) -> pa.Table:
    masks = [packings[name].mask for name in columns if name in packings]
    table = read(list(dict.fromkeys([*columns, *filter(None, masks)])))
    return pa.table({name: packings.get(name, Packing()).unpack(table, name) for name in columns})
