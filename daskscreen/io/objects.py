"""What tells one input in Python's memory from another: its size and a checksum."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskscreen.io.catalogs.reading import table_in_memory


def identity(value: Any) -> dict[str, Any]:
    """A table's rows or an array's shape, and a CRC-32 of its values.

    An object that is `lazy` is not read. Its checksum is of dask's name for it, which follows from
    the state of its files and from the steps that make it.
    """
    found: dict[str, Any] = {"object": type(value).__name__}
    value = getattr(value, "_ddf", value) if hasattr(value, "hc_structure") else value
    if isinstance(value, xr.Dataset):
        found["shape"] = [value.sizes[axis] for axis in ("dec", "ra") if axis in value.sizes]
    elif _is_table(value):
        value = table_in_memory(value)
        found["rows"] = len(value)
    elif isinstance(value, list | tuple):
        found["shape"] = [len(value), *np.shape(value[0] if value else 0)]
    elif hasattr(value, "shape") and not hasattr(value, "divisions"):
        found["shape"] = list(value.shape)
    checksum = 0
    for part in _parts(value):
        checksum = zlib.crc32(part, checksum)
    lazy = {"lazy": True} if dask.is_dask_collection(value) else {}
    return found | {"checksum": f"{checksum:08x}"} | lazy


def _is_table(value: Any) -> bool:
    named = isinstance(value, np.ndarray) and value.dtype.names
    astropy = any(hasattr(type(value), name) for name in ("colnames", "transform_to"))
    return isinstance(value, pd.DataFrame | pa.Table | dict) or bool(named) or astropy


def _parts(value: Any) -> Iterator[Any]:
    """Buffers that together hold all of an object."""
    inner: Iterable[Any] = ()
    if isinstance(value, xr.Dataset):
        inner = {name: some.data for name, some in value.variables.items()}, value.attrs
    elif isinstance(value, Mapping):
        inner = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, pa.Table):
        inner = value.column_names, *(chunk for column in value.columns for chunk in column.chunks)
    elif isinstance(value, pa.Array):
        if pa.types.is_integer(value.type) or pa.types.is_floating(value.type):
            inner = [value.to_numpy(zero_copy_only=False)]
        else:
            yield pa.record_batch([value], [""]).serialize()
    elif hasattr(value, "__array__") and not dask.is_dask_collection(value):
        yield _bytes_of(value)
        inner = (
            [value.wcs.to_header_string()]
            if isinstance(value, np.ndarray) and hasattr(value, "wcs")
            else ()
        )
    elif isinstance(value, xr.DataArray):
        inner = [value.data]
    else:
        name = value.__dask_keys__() if dask.is_dask_collection(value) else value
        yield repr(name).encode()
    for item in inner:
        yield from _parts(item)


def _bytes_of(array: Any) -> Any:
    values = np.ascontiguousarray(array)
    return (
        repr(values.tolist()).encode() if values.dtype == object else values.reshape(-1).view("u1")
    )
