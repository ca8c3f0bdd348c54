"""Zarr stores of maps and legs. They open with plain xarray."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import dask.array as da
import fsspec
import numpy as np
import xarray as xr
import zarr

from daskscreen import __version__
from daskscreen.errors import InputError, check_limit
from daskscreen.io.fields import ChunkFiles, Field
from daskscreen.io.layout import CHUNK, DIMS
from daskscreen.io.outputs import FORMAT_VERSION, check_version
from daskscreen.io.paths import PathLike, absolute, fingerprint, is_url

# Format 2 has standard consolidated metadata, which a server that lists no folders needs.
ZARR_FORMAT: Final = 2
INDEX, THINNED = ".zmetadata", "thinned"


def is_store(source: Any) -> bool:
    if not isinstance(source, str | Path):
        return False
    if is_url(source):
        system, path = fsspec.url_to_fs(absolute(source))
        return path.endswith(".zarr") or system.exists(f"{path}/{INDEX}")
    path = Path(absolute(source))
    return path.is_dir() and (
        path.suffix == ".zarr" or any((path / name).exists() for name in (".zgroup", "zarr.json"))
    )


def stamp(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_attrs(format_version=FORMAT_VERSION, daskscreen_version=__version__)


def open_zarr(source: PathLike) -> xr.Dataset:
    """Any finished store of ours, with its format version checked."""
    try:
        dataset = xr.open_zarr(absolute(source), consolidated=True, chunks=None)
    except (OSError, ValueError, KeyError, TypeError) as error:
        _check_unreadable_version(source)
        raise InputError(
            f"{source} is missing, unfinished or not a daskscreen store ({error}). "
            "Check the address, or make the store again."
        ) from None
    if "format_version" not in dataset.attrs:
        raise InputError(f"{source} is not a daskscreen store. Make one with import-map.")
    check_version(dataset.attrs["format_version"], source)
    return dataset


def open_store(source: PathLike) -> xr.Dataset:
    """A map or legs store, dask-backed. Its arrays are named after the state of its files.

    The encoding's `fields` gives each such name's array as tasks read it.
    """
    address, sky = absolute(source), open_zarr(source)
    if sky.attrs.get("kind") not in ("map", "legs"):
        raise InputError(f"{source} holds a {sky.attrs.get('kind')}, not a map. Give a map.")
    check_limit("pixels", sky.sizes["ra"] * sky.sizes["dec"], str(source))
    state = fingerprint(f"{address}/{INDEX}" if is_url(address) else address)
    fields, arrays = {}, {}
    for name, field in open_fields(address).items():
        key, meta = f"{name}-{state}", np.empty((0, 0), sky[name].dtype)
        arrays[name] = DIMS, da.from_array(field, (CHUNK, 16 * CHUNK), name=key, meta=meta)
        fields[key] = field
    sky.update(arrays)
    sky.encoding |= {"source": address, "fields": fields}
    return sky


def open_fields(address: str) -> dict[str, Field]:
    """The map-shaped arrays of a store, as tasks read them."""
    group = zarr.open_group(address, mode="r")
    fields = {name: _field(address, array) for name, array in group.arrays() if array.ndim == 2}
    copies: Any = {} if is_url(address) else group.get(THINNED)
    for name, copy in copies.arrays() if copies else ():
        # A copy of an array that was edited since, or may have been, is left alone.
        whole, thinned = fields.get(name), _field(address, copy)
        plain = isinstance(whole, ChunkFiles) and isinstance(thinned, ChunkFiles)
        if plain and copy.attrs["made_from"] == _last_writes(fields[name]):
            fields[name] = replace(fields[name], thinned=(copy.attrs["stride"], thinned))
    return fields


def is_whole(folder: Path) -> bool:
    """Whether a store that this program wrote still has all its parts."""
    try:
        open_zarr(folder).drop_dims(DIMS).load()
        fields = open_fields(str(folder)).values()
    except (InputError, OSError):
        return False
    return all(isinstance(field, ChunkFiles) and field.is_whole() for field in fields)


def finish_store(folder: Path, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
    """Finish a store whose chunks are written, with `header`'s coordinates and attributes."""
    # The folder's name is unique, and tells a remote reader that the store was made anew.
    header = stamp(header).assign_attrs(id=folder.name.split(".")[-2:][0]).drop_encoding()
    group = zarr.open_group(folder, mode="a", zarr_format=ZARR_FORMAT)
    for name, field in fields.items():
        _declare(group, name, field, DIMS)
        if field.thinned:
            stride, copy = field.thinned
            dims, state = [f"{dim}_{stride}" for dim in DIMS], _last_writes(field)
            _declare(group, f"{THINNED}/{name}", copy, dims, stride=stride, made_from=state)
    header.to_zarr(folder, mode="a", zarr_format=ZARR_FORMAT, consolidated=True)


def _declare(group: Any, name: str, field: ChunkFiles, dims: Sequence[str], **attrs: Any) -> None:
    group.create_array(
        name,
        shape=field.shape,
        chunks=field.chunks,
        dtype=field.dtype,
        compressors=None,
        fill_value=np.nan if field.dtype.kind == "f" else None,
        attributes={"_ARRAY_DIMENSIONS": list(dims), **attrs},
    )


def _field(address: str, array: Any) -> Any:
    plain = not (array.compressors or array.filters) and array.order == "C"
    if plain and array.metadata.encode_chunk_key((0, 0)) == "0.0":
        return ChunkFiles(f"{address}/{array.path}", array.shape, array.chunks, array.dtype)
    return array


def _last_writes(field: ChunkFiles) -> str:
    """The sum of the times at which its chunks were written."""
    with os.scandir(field.folder) as entries:
        return str(sum(file.stat().st_mtime_ns for file in entries if file.name[0].isdigit()))


def _check_unreadable_version(source: PathLike) -> None:
    """A later format may not open at all; then its version is the cause to report."""
    try:
        attrs = zarr.open_group(absolute(source), mode="r", use_consolidated=False).attrs
    except (OSError, ValueError, KeyError, TypeError):
        return
    check_version(attrs.get("format_version", FORMAT_VERSION), source)
