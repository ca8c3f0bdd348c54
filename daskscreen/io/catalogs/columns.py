"""Columns on their way from numpy and astropy, through arrow, to pandas."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskscreen.io.catalogs.contents import Contents, held_whole, with_attributes
from daskscreen.physics.units import Array


def from_numpy(values: Array) -> pa.Array:
    """A column in native byte order, which is null where it is masked. Bytes become text.

    A vector for each row becomes a list, unless it has one value.
    """
    if values.ndim > 1:
        width, flat = int(np.prod(values.shape[1:])), from_numpy(values.reshape(-1))
        offsets = np.arange(len(values) + 1) * width
        return flat if width == 1 else pa.LargeListArray.from_arrays(offsets, flat)
    mask = getattr(values, "mask", False)
    blank = np.asarray(mask) if np.any(mask) else None
    values = np.asarray(getattr(values, "unmasked", values))
    if values.dtype.kind == "c":
        return from_numpy(np.stack([values.real, values.imag], axis=1))
    if values.dtype.kind == "O":
        return _from_objects(values, blank)
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    column = pa.array(native, mask=blank)
    return pc.utf8_rtrim(as_text(column), " ") if values.dtype.kind in "SU" else column


def from_pandas(name: str, frame: pd.DataFrame) -> Contents:
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    columns = [
        _from_objects(values.to_numpy(), None) if values.dtype == object else pa.array(values)
        for _, values in in_native_order(frame).items()
    ]
    table = pa.table(columns, names=[str(label) for label in frame.columns])
    return with_attributes(held_whole(name, table), frame.attrs, {})


def in_native_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame in native byte order: pandas and arrow cannot use FITS's big-endian columns."""
    swapped = {
        label: kind.newbyteorder("=")
        for label, kind in frame.dtypes.items()
        if isinstance(kind, np.dtype) and not kind.isnative
    }
    return frame.astype(swapped) if swapped else frame


def common_field(name: str, fields: list[pa.Field | None]) -> pa.Field:
    """The field that holds a column of several files, where None is a file without it."""
    types = dict.fromkeys(_plain(column.type) for column in fields if column is not None)
    try:
        schemas = [pa.schema([(name, kind)]) for kind in types]
        kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        kind = pa.large_string()
    blanks = any(column is None or column.nullable for column in fields)
    return pa.field(name, pa.float64() if pa.types.is_null(kind) else kind, blanks)


def to_pandas(values: pa.ChunkedArray, column: pa.Field) -> Any:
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


def as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        texts = [text and text.decode("latin-1") for text in column.to_pylist()]
        return pa.array(texts, pa.large_string())


def _from_objects(values: Array, blank: Array | None) -> pa.Array:
    items = [item.tolist() if isinstance(item, np.ndarray) else item for item in values]
    for kind in (None, pa.uint64()):
        try:
            column = pa.array(items, kind, mask=blank, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            continue
        return as_text(column) if pa.types.is_binary(column.type) else column
    return pa.array([None if item is None else str(item) for item in items], mask=blank)
