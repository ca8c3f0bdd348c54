"""Parquet files, read by row groups, and a dataframe written as a folder of parts."""

import json
from functools import partial
from typing import IO

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from daskscreen.io.catalogs.contents import (
    SAMPLE_ROWS,
    Contents,
    Piece,
    astropy_attributes,
    even_runs,
    load_of,
    plain_attributes,
    with_attributes,
)
from daskscreen.io.catalogs.tables import votable_attributes
from daskscreen.io.files import can_jump, open_bytes
from daskscreen.storage.locations import Location, PathLike, absolute
from daskscreen.storage.outputs import FORMAT_VERSION, check_version

# Where pandas and dask save an index that has no name.
_ROW_LABELS = ("__index_level_0__", "__null_dask_index__")

_GROUP_ROWS = 2**19


def open_parquet(address: str, file: IO[bytes]) -> Contents:
    parquet = pq.ParquetFile(file)
    schema, footer = parquet.schema_arrow, parquet.metadata
    notes = schema.metadata or {}
    ours = b"format_version" in notes and b"kind" in notes
    if ours:
        version = notes[b"format_version"].decode(errors="replace")
        check_version(int(version) if version.isdecimal() else version, address)

    groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
    loads = [load_of(group.num_rows, group.total_byte_size) for group in groups]
    # To join pieces would copy them, so a large file is cut straight into partitions, as ours are.
    limit = 5 / 4 if ours else 1 if sum(loads) > 1 else 1 / 8
    runs = even_runs(loads, limit) if can_jump(file) else [slice(None)]
    indices = range(len(groups))
    leaves = {footer.schema.column(index).path: index for index in range(footer.num_columns)}
    fields = [column for column in schema if column.name not in _ROW_LABELS]
    filled = [index for index in indices if groups[index].num_rows]
    contents = Contents(
        address,
        pa.schema(
            pa.field(column.name, column.type, _may_be_blank(column, groups, leaves))
            for column in fields
        ),
        [Piece(partial(_read, address, indices[run]), sum(loads[run])) for run in runs],
        partial(_sample, address, sorted({*filled[:1], *filled[-1:]})),
        positions=("ra", "dec") if ours and {"ra", "dec"} <= set(schema.names) else None,
    )
    return with_metadata(contents, schema)


def with_metadata(contents: Contents, schema: pa.Schema) -> Contents:
    """Apply what an arrow schema declares, with the notes of astropy, pandas and the IVOA."""
    table = plain_attributes(schema.metadata or {})
    columns = {column.name: dict(column.metadata or {}) for column in schema}
    noted: dict[str, dict] = {}
    if "TABLE_META_YAML" in table:
        meta, noted = astropy_attributes(table["TABLE_META_YAML"].splitlines())
        table |= plain_attributes(meta)
    if "IVOA.VOTABLE-PARQUET.CONTENT" in table:
        described = votable_attributes(table["IVOA.VOTABLE-PARQUET.CONTENT"].encode())
        noted = {name: noted.get(name, {}) | described.get(name, {}) for name in columns}
    if "PANDAS_ATTRS" in table:
        table |= plain_attributes(json.loads(table["PANDAS_ATTRS"]))
    columns = {name: noted.get(name, {}) | own for name, own in columns.items()}
    return with_attributes(contents, table, columns)


def _read(address: str, groups: range, columns: list[str]) -> pa.Table:
    with open_bytes(address) as file, (at := Location(address)).for_arrow(file) as source:
        # From a server, it joins neighbouring columns into one request.
        parquet = pq.ParquetFile(source, pre_buffer=at.is_slow)
        return parquet.read_row_groups(groups, columns, use_threads=False)


def _sample(address: str, groups: list[int], columns: list[str]) -> pa.Table:
    with open_bytes(address) as file:
        parquet = pq.ParquetFile(file, pre_buffer=False)
        heads = [
            next(parquet.iter_batches(SAMPLE_ROWS, [group], columns, use_threads=False))
            for group in groups
        ]
        return pa.Table.from_batches(heads) if heads else parquet.read(columns)


def _may_be_blank(column: pa.Field, groups: list[pq.RowGroupMetaData], leaves: dict) -> bool:
    """Whether a column may hold nulls, for which whole numbers and booleans need another dtype."""
    if not (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        return True
    counts = (group.column(leaves[column.name]).statistics for group in groups if group.num_rows)
    return column.nullable and any(count is None or count.null_count != 0 for count in counts)


def write_catalog(frame: dd.DataFrame, folder: PathLike, kind: str = "catalog") -> dd.Series:
    """Writes a part for each partition when computed, and gives the number of rows in each."""
    digits = max(5, len(str(frame.npartitions)))
    return frame.map_partitions(
        _write_part, absolute(folder), kind, digits, meta=("rows", "i8"), clear_divisions=True
    )


def _write_part(
    rows: pd.DataFrame, folder: str, kind: str, digits: int, partition_info: dict | None = None
) -> pd.Series:
    assert partition_info is not None
    table = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
    described = table.schema.pandas_metadata
    for column, dtype in zip(described["columns"], rows.dtypes, strict=True):
        if isinstance(dtype, pd.ArrowDtype) and not pa.types.is_primitive(dtype.pyarrow_dtype):
            column["numpy_type"] = "object"  # pandas cannot read back its own name for a list.
    notes = {"pandas": json.dumps(described), "format_version": str(FORMAT_VERSION), "kind": kind}
    # Measurements hardly repeat, so a dictionary or compression of them only costs time.
    measured = [at.name for at in table.schema if pa.types.is_floating(at.type)]
    path = Location(folder) / f"part-{partition_info['number']:0{digits}}.parquet"
    pq.write_table(
        table.replace_schema_metadata(notes),
        target := pa.BufferOutputStream(),
        row_group_size=_GROUP_ROWS,
        use_dictionary=[name for name in table.column_names if name not in measured],
        compression={name: "none" if name in measured else "snappy" for name in table.column_names},
    )
    path.write_bytes(memoryview(target.getvalue()))
    return pd.Series([len(rows)], name="rows")
