"""One lazy dataframe from the pieces of a catalog's files."""

import os
from collections import Counter
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from daskscreen.errors import InputError, log, warn
from daskscreen.io.catalogs.contents import Contents, Read, even_runs
from daskscreen.io.catalogs.positions import Positions, Stated, find_positions
from daskscreen.storage.locations import Location

_PURE_STEPS = {
    "FromPandas",
    "FromMap",
    "Elemwise",
    "Filter",
    "MapPartitions",
    "Concat",
    "Partitions",
}
# How to read files that have the same columns: their positions, and their names by ours.
Plan = tuple[Positions, dict[str, str]]


@dataclass(frozen=True)
class Partition:
    """The pieces that one task reads, each as its file, its reader and its plan."""

    pieces: list[tuple[str, Read, Plan]]
    schema: pa.Schema
    token: tuple[object, ...] = ()

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return self.token


def lazy_frame(files: list[Contents], stated: Stated, stamp: str) -> dd.DataFrame:
    """The files' rows as one dataframe, named by a `stamp` of the files' state and the options."""
    schema, plans = _plan(files, stated)
    pieces = [
        (file.name, piece.read, plan)
        for file, plan in zip(files, plans, strict=True)
        for piece in file.pieces
    ]
    runs = even_runs([piece.load for file in files for piece in file.pieces])
    return dd.from_map(
        _read,
        [Partition(pieces[run], schema, (stamp, run.start, run.stop)) for run in runs],
        meta=_to_frame(schema.empty_table(), schema),
        label="read-catalog",
        enforce_metadata=False,
    )


def identity_of(frame: dd.DataFrame) -> str | None:
    """A name that changes whenever the frame's rows do, or None if dask's name is no proof of it.

    It is one for a table in memory, for files that we opened on a disk or in a bucket, and for
    what pandas' operators make of those. A user's function could give other rows each time.
    """
    for step in frame.expr.walk():
        owners = (getattr(f, "__module__", "") or "" for f in step.operands if callable(f))
        is_ours = all(owner.startswith("daskscreen.") for owner in owners)
        if not (is_ours and _kinds(step) & _PURE_STEPS):
            return None
    return frame._name if all(Location(at).is_listed for at in files_of(frame)) else None


def files_of(frame: dd.DataFrame) -> list[str]:
    """The files or folders that a frame reads, if we or dask's parquet reader opened them."""
    found: list[Any] = []
    for step in frame.expr.walk():
        if "ReadParquetFSSpec" in (kinds := _kinds(step)):
            # With keys or a file system of its own, a path may mean another place to us.
            if not step.operand("storage_options") and step.operand("filesystem") == "fsspec":
                found += np.ravel(step.operand("path")).tolist()
        elif "FromMap" in kinds and step.operand("func") is _read:
            found += [at for some in step.operand("iterables")[0] for at, *_ in some.pieces]
    return [os.fspath(at) for at in found if isinstance(at, str | os.PathLike)]


def _kinds(step: Any) -> set[str]:
    return {kind.__name__ for kind in type(step).__mro__}


def whole_frame(contents: Contents, stated: Stated) -> pd.DataFrame:
    schema, (plan,) = _plan([contents], stated)
    return _read(Partition([(contents.name, contents.pieces[0].read, plan)], schema))


def output_names(columns: list[str], positions: Positions) -> dict[str, str]:
    """The catalog's columns under their new names, in order, the positions as `ra` and `dec`."""
    new = dict(zip(positions.columns, ("ra", "dec"), strict=True))
    for name in sorted({"ra", "dec"}.intersection(columns).difference(positions.columns)):
        new[name] = f"{name}_original"
        while new[name] in columns:
            new[name] += "_"
        log.info(f"The catalog's own column {name!r} is now {new[name]!r}")
    return {new.get(name, name): name for name in columns}


def _plan(files: list[Contents], stated: Stated) -> tuple[pa.Schema, list[Plan]]:
    """The schema that holds every file's columns, and each file's plan."""
    keys = [
        (tuple(file.schema), repr(file.declared), file.positions, file.is_settled) for file in files
    ]
    kinds: dict[tuple, list[Contents]] = {}
    for key, file in zip(keys, files, strict=True):
        kinds.setdefault(key, []).append(file)
    plans = {}
    for key, alike in kinds.items():
        names = alike[0].schema.names
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{alike[0].name} has two columns named {twice[0]!r}. Rename one.")
        positions = find_positions(alike, stated)
        plans[key] = positions, output_names(names, positions)

    fields, lacking = [], {}
    for name in dict.fromkeys(name for _, sources in plans.values() for name in sources):
        found = []
        for key, (file, *_) in kinds.items():
            source = plans[key][1].get(name)
            found.append(None if source is None else file.schema.field(source))
            if source is None:
                lacking[name] = file.name
        is_position = name in ("ra", "dec")
        fields.append(pa.field(name, pa.float64()) if is_position else _common_field(name, found))
    if lacking:
        name, address = next(iter(lacking.items()))
        warn(
            f"The catalog's files differ in {len(lacking)} of their columns: {address} has no "
            f"{name!r}. Such columns are blank in the rows of the files that lack them."
        )
    return pa.schema(fields), [plans[key] for key in keys]


def _read(partition: Partition, columns: list[str] | None = None) -> pd.DataFrame:
    """A partition's rows. dask passes `columns` when only some are used."""
    wanted = pa.schema(partition.schema.field(name) for name in columns or partition.schema.names)
    tables = [_read_piece(*piece, wanted) for piece in partition.pieces]
    return _to_frame(pa.concat_tables(tables), wanted)


def _read_piece(source: str, read: Read, plan: Plan, wanted: pa.Schema) -> pa.Table:
    positions, sources = plan
    others = [name for name in wanted.names if name in sources and name not in ("ra", "dec")]
    # The positions also give the length of a piece that has none of the wanted columns.
    angles = positions.columns if len(others) < len(wanted) else ()
    table = read([*angles, *(sources[name] for name in others)])
    arrays = {name: table[sources[name]] for name in others}
    if angles:
        arrays["ra"], arrays["dec"] = map(pa.array, positions.icrs(table, source))
    for column in wanted:
        try:
            values = arrays.get(column.name)
            found = pa.nulls(len(table), column.type) if values is None else values
            arrays[column.name] = found.cast(column.type)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(
                f"{source}: column {column.name!r} does not fit the type that it has in the "
                f"catalog's other files ({error}). Give it one type in all."
            ) from None
    return pa.table({name: arrays[name] for name in wanted.names})


def _to_frame(table: pa.Table, schema: pa.Schema) -> pd.DataFrame:
    return pd.DataFrame({at.name: _to_pandas(table[at.name], at) for at in schema}, copy=False)


def _common_field(name: str, fields: list[pa.Field | None]) -> pa.Field:
    """The field that holds a column of several files, where None is a file without it."""
    types = dict.fromkeys(_plain(column.type) for column in fields if column is not None)
    try:
        schemas = [pa.schema([(name, kind)]) for kind in types]
        kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        kind = pa.large_string()
    blanks = any(column is None or column.nullable for column in fields)
    return pa.field(name, pa.float64() if pa.types.is_null(kind) else kind, blanks)


def _to_pandas(values: pa.ChunkedArray, column: pa.Field) -> Any:
    """An array whose dtype follows from the field alone, so that all partitions share it."""
    kind = column.type
    if pa.types.is_large_string(kind):
        return pd.arrays.ArrowStringArray(values)
    if pa.types.is_floating(kind):
        return values.to_numpy()
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        if not column.nullable:
            return values.to_numpy()
        nullable = pd.array(np.empty(0, kind.to_pandas_dtype())).dtype
        return nullable.__from_arrow__(values)
    return pd.arrays.ArrowExtensionArray(values)


def _plain(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if pa.types.is_string(kind) or pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_fixed_size_list(kind):
        return pa.large_list(kind.value_type)
    return pa.float32() if pa.types.is_float16(kind) else kind
