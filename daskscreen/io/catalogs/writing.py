"""A dataframe as a folder of parquet parts."""

import json
import os
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from daskscreen.io.outputs import FORMAT_VERSION, write_whole
from daskscreen.io.paths import PathLike, absolute, place

_GROUP_ROWS = 2**19


def write_catalog(frame: dd.DataFrame, folder: PathLike, kind: str = "catalog") -> dd.Series:
    """Writes a part for each partition when computed, and gives the number of rows in each."""
    if isinstance(where := place(folder), Path):
        where.mkdir(exist_ok=True)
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
    path = place(folder) / f"part-{partition_info['number']:0{digits}}.parquet"
    names, is_local = table.column_names, isinstance(path, Path)
    with pa.OSFile(os.fsencode(path), "wb") if is_local else pa.BufferOutputStream() as target:
        pq.write_table(
            table.replace_schema_metadata(notes),
            target,
            row_group_size=_GROUP_ROWS,
            use_dictionary=[name for name in names if name not in measured],
            compression={name: "none" if name in measured else "snappy" for name in names},
        )
        if not is_local:
            write_whole(path, memoryview(target.getvalue()))
    return pd.Series([len(rows)], name="rows")
