"""Zarr stores of maps and legs, with their checksums. They open with plain xarray."""

import hashlib
import json
import os
import re
import tempfile
import uuid
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from xarray.backends import ZarrStore

from daskscreen import __version__
from daskscreen.errors import InputError, StoreError, check_limit
from daskscreen.storage.buckets import Url, file_system, is_bucket
from daskscreen.storage.fields import PACKING, ChunkFiles, Field, blocks, warn_of_absent_chunks
from daskscreen.storage.half_sampled import HalfSampled, held
from daskscreen.storage.layout import CHUNK, DIMS, ZARR_FORMAT, dtype_of, over_sky
from daskscreen.storage.locations import (
    Origin,
    PathLike,
    Place,
    absolute,
    is_url,
    place,
    reaching,
    tags_of,
)
from daskscreen.storage.outputs import FORMAT_VERSION, MANIFEST, check_version, copy_files, files_in

INDEX, THINNED = ".zmetadata", "thinned"
STAMP = {"format_version": FORMAT_VERSION, "daskscreen_version": __version__}
LEGS, PRODUCT = ("large", "small"), "product_"
# In scratch, a field may be held as its samples, in an array with this suffix.
SAMPLES, SAMPLE_DIMS = "_samples", ("sample_row", "sample_column")
_CHUNK = re.compile(r"/(c\.)?[\d.]+$")


class _Store(ZarrStore):
    """Reads small arrays from a disk at once. zarr would hand each between three threads."""

    def open_store_variable(self, name: str) -> xr.Variable:
        values = super().open_store_variable(name)
        array: Any = self.members[name]
        small = values.ndim != 2 and values.size < 2**21 and values.shape == array.chunks
        plain = array.metadata.zarr_format == 2 and not array.filters and array.order == "C"
        root, chunk = getattr(array.store, "root", None), f"{name}/{'.'.join('0' * values.ndim)}"
        if root and small and plain and values.dtype.kind == "f" and (root / chunk).is_file():
            raw: Any = np.fromfile(root / chunk, np.uint8)
            raw = bytearray(array.compressors[0].decode(raw)) if array.compressors else raw
            values.data = np.frombuffer(raw, array.dtype).reshape(array.shape)
        return values


def is_store(source: Any) -> bool:
    if not isinstance(source, str | Path):
        return False
    if is_url(source):
        with reaching(source):
            system, path = file_system(absolute(source))
            marks = (INDEX, "zarr.json", *[".zgroup"] * is_bucket(source))
            # A server that ignores what follows a query would seem to have the index.
            return "?" not in path and (
                path.endswith(".zarr") or any(system.exists(f"{path}/{name}") for name in marks)
            )
    folder = Path(absolute(source))
    return folder.is_dir() and (
        folder.suffix == ".zarr"
        or any((folder / name).exists() for name in (".zgroup", "zarr.json"))
    )


def open_zarr(source: PathLike, *, foreign: bool = False) -> xr.Dataset:
    """Any finished store of ours, with its format version checked; or a `foreign` one."""
    return _opened(source, foreign)[0]


def _opened(source: PathLike, foreign: bool) -> tuple[xr.Dataset, ZarrStore]:
    # Our own stores are unfinished until they have their index.
    indexed = not foreign or _is_web(source) or _has(source, MANIFEST) or _has(source, INDEX)
    try:
        with reaching(source):
            store = _Store.open_group(_for_zarr(source), consolidated=indexed)
            dataset = xr.open_dataset(store, engine="store")
    except StoreError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, zlib.error) as error:
        if is_bucket(source):
            Url(source).check_bucket()
        _check_unreadable_version(source)
        cause = str(error).partition(". Check ")[0]
        raise InputError(
            f"{source} is missing, unfinished or not a daskscreen store ({cause}). "
            "Check the address, or make the store again."
        ) from None
    if "format_version" in dataset.attrs:
        check_version(dataset.attrs["format_version"], source)
    elif not (foreign and set(DIMS) <= set(dataset.coords)):
        raise InputError(f"{source} is not a daskscreen store. Make one with import-map.")
    dataset.encoding["source"] = absolute(source)
    return dataset, store


def open_store(source: PathLike) -> xr.Dataset:
    """A map or legs store, dask-backed, with the values that xarray reads from it.

    Its arrays are named after the state of their files. For each such name, the encoding's
    `origins` has those files, and its `fields` has the array if tasks can read it as it lies.
    """
    sky, store = _opened(source, foreign=True)
    address, kind = sky.encoding["source"], sky.attrs.get("kind", "map")
    if kind not in ("map", "legs") or not set(DIMS) <= set(sky.dims):
        raise InputError(f"{source} holds a {kind}, not a map. Give a map.")
    check_limit("pixels", sky.sizes["ra"] * sky.sizes["dec"], str(source))
    group, fields, origins = store.zarr_group, {}, {}
    index_name = INDEX if group.metadata.zarr_format == 2 else "zarr.json"
    index = Origin.of(f"{address}/{index_name}") if _is_web(address) else None
    thin = store.members.get(THINNED)
    copies: Any = dict(thin.arrays()) if isinstance(thin, zarr.Group) and not index else {}
    for name, values in over_sky(sky).items():
        array, origin = store.members[name], index or Origin.of(f"{address}/{name}")
        key, chunks = f"{name}-{tokenize(origin.state, repr(array.metadata))}", (CHUNK, 16 * CHUNK)
        fill, written = _check_chunks(address, array, kind)
        # The version keeps a cache from serving the chunks of an earlier store at this address.
        version = origin.state if origin.proof else uuid.uuid4().hex
        if (files := _chunk_files(address, array, version)) and _is_plain(values, files, name):
            # A copy of an array that was edited since, or may have been, is left alone.
            if (copy := copies.get(name)) and copy.attrs["made_from"] == last_writes(files):
                thinned = _chunk_files(address, copy, version)
                files = replace(files, thinned=(copy.attrs["stride"], thinned) if thinned else None)
            fields[key] = replace(files, fill=fill, written=written)
            data = da.from_array(fields[key], chunks, name=key, meta=np.empty((0, 0), files.dtype))
        else:
            data = values.chunk(dict(zip(DIMS, chunks, strict=True)), name=key).data
        values.data, values.encoding, origins[key] = data, {}, (origin,)
    sky.encoding |= {"fields": fields, "origins": origins}
    return sky


def open_fields(address: str) -> dict[str, Field]:
    """The map-shaped arrays of a store in scratch, as tasks read them."""
    with reaching(address):
        group = zarr.open_group(_for_zarr(address), mode="r")
    fields: dict[str, Field] = {}
    for name, array in [(name, array) for name, array in group.arrays() if array.ndim == 2]:
        field: Any = _chunk_files(address, array) or array
        if name.endswith(SAMPLES):
            shape: Any = array.attrs["map_shape"]
            field = HalfSampled(field, tuple(shape))
        fields[name.removesuffix(SAMPLES)] = field
    return fields


def is_whole(folder: Place) -> bool:
    """Whether a store that this program wrote still has all its parts."""
    try:
        open_zarr(folder).drop_dims([*DIMS, *SAMPLE_DIMS], errors="ignore").load()
        fields = map(held, open_fields(str(folder)).values())
    except StoreError:
        raise
    except (InputError, OSError):
        return False
    return all(isinstance(field, ChunkFiles) and field.is_whole() for field in fields)


def finish_store(folder: Place, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
    """Finish a store whose chunks are written, with `header`'s coordinates and attributes."""
    header = header.assign_attrs(STAMP).drop_encoding()
    # A user may edit the legs in a store of their own, which alone holds the footprint too.
    if "taper" in fields and (products := [name for name in fields if name.startswith(PRODUCT)]):
        (sums,) = dask.compute(lazy_checksums({n: fields[n] for n in (*LEGS, *products)}))
        states = {name: [last_writes(fields[name]), sums[name]] for name in sums}
        header.attrs["checksums"] = json.dumps(states)
    if isinstance(folder, Url):
        with tempfile.TemporaryDirectory(prefix="daskscreen-") as local:
            _describe(Path(local), header, fields)
            copy_files(Path(local), folder, files_in(Path(local)))
    else:
        _describe(folder, header, fields)


def _describe(folder: Path, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
    group = zarr.open_group(folder, mode="a", zarr_format=ZARR_FORMAT)
    for name, field in fields.items():
        if isinstance(field, HalfSampled):
            _declare(group, name + SAMPLES, field.samples, SAMPLE_DIMS, map_shape=field.shape)
            continue
        _declare(group, name, field, DIMS)
        if field.thinned:
            stride, copy = field.thinned
            dims, state = [f"{dim}_{stride}" for dim in DIMS], last_writes(field)
            _declare(group, f"{THINNED}/{name}", copy, dims, stride=stride, made_from=state)
    # Unpacked, these are quicker to read, and one that is cut short cannot pass for whole.
    for own in header.variables.values():
        own.encoding = {"compressors": None, "chunks": own.shape if own.ndim == 3 else None}
    header.to_zarr(folder, mode="a", zarr_format=ZARR_FORMAT, consolidated=True)


def _declare(group: Any, name: str, field: ChunkFiles, dims: Sequence[str], **attrs: Any) -> None:
    group.create_array(
        name,
        shape=field.shape,
        chunks=field.chunks,
        dtype=field.dtype,
        compressors=PACKING if field.packed else None,
        fill_value=np.nan if field.dtype.kind == "f" else None,
        attributes={"_ARRAY_DIMENSIONS": list(dims), **attrs},
    )


def _has(source: PathLike, name: str) -> bool:
    return (place(source) / name).is_file()


def _is_web(source: PathLike) -> bool:
    return is_url(source) and not is_bucket(source)


def _for_zarr(source: PathLike) -> Any:
    """An address as zarr takes it. zarr's own way into a bucket would not try a request again."""
    if not is_bucket(source):
        return absolute(source)
    system, path = file_system(absolute(source))
    wrapped = AsyncFileSystemWrapper(system, asynchronous=True)
    return zarr.storage.FsspecStore(wrapped, read_only=True, path=path)


def _chunk_files(address: str, array: Any, version: str = "") -> ChunkFiles | None:
    """An array's chunks, if tasks can read them as they lie."""
    packed = is_bucket(address) and array.compressors == (PACKING,)
    coded = (array.compressors and not packed) or array.filters or array.order != "C"
    if coded or array.ndim != 2 or array.metadata.encode_chunk_key((0, 0)) != "0.0":
        return None
    layout = array.shape, array.chunks, array.dtype
    return ChunkFiles(f"{address}/{array.path}", *layout, version=version, packed=packed)


def _is_plain(values: xr.Variable, files: ChunkFiles, name: str) -> bool:
    """Whether xarray would change nothing in the bytes, and they are laid out as ours are."""
    coded = {"scale_factor", "add_offset", "missing_value", "_Unsigned"} & set(values.encoding)
    blank = values.encoding.get("_FillValue")
    laid_out = values.dims == DIMS and values.dtype == files.dtype == dtype_of(name)
    return laid_out and not coded and (blank is None or bool(np.isnan(blank)))


def _check_chunks(address: str, array: Any, kind: str) -> tuple[float | None, range | None]:
    """The `fill` and `written` of an array's ChunkFiles. This speaks up if chunks are absent.

    zarr writes no chunk that holds only its fill value. Legs are never blank, and our own lack
    no chunk, so there an absent one is damage.
    """
    folder, fill = f"{address}/{array.path}", float(array.fill_value or 0)
    if _is_web(address):
        return (fill if kind == "map" else None), None
    times = [] if is_url(address) else _write_times(folder)
    written = range(min(times), max(times) + 1) if times else None
    count = len(_chunks_in_bucket(folder) if is_url(address) else times)
    if count >= np.prod(np.ceil(np.divide(array.shape, array.shards or array.chunks))):
        return None, written
    if kind == "map":
        warn_of_absent_chunks(folder)
    elif _has(address, MANIFEST) or np.isnan(fill):
        raise InputError(f"A chunk of {folder} is missing, so the legs are damaged. Filter again.")
    return fill, written


def _write_times(folder: str) -> list[int]:
    """The time at which each chunk of an array was written, in ns."""
    paths = (f"{inner}/{name}" for inner, _, names in os.walk(folder) for name in names)
    return [os.stat(path).st_mtime_ns for path in paths if _CHUNK.search(path)]  # noqa: PTH116


def _chunks_in_bucket(folder: str) -> dict[str, Any]:
    return {name: facts for name, facts in Url(folder).files().items() if _CHUNK.search(f"/{name}")}


def last_writes(field: ChunkFiles) -> str:
    """What changes when a chunk is written: the sum of their times, or in a bucket their tags."""
    if is_url(field.folder):
        tags = tags_of(_chunks_in_bucket(field.folder)) if is_bucket(field.folder) else None
        return tags or uuid.uuid4().hex
    return str(sum(_write_times(field.folder)))


def _check_unreadable_version(source: PathLike) -> None:
    """Refuse a store that does not open because its format is a later one."""
    try:
        with reaching(source):
            attrs = zarr.open_group(_for_zarr(source), mode="r", use_consolidated=False).attrs
    except (OSError, ValueError, KeyError, TypeError):
        return
    check_version(attrs.get("format_version", FORMAT_VERSION), source)


def lazy_checksums(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A dask task for each field's checksum, which does not depend on its chunks."""
    return {
        name: dask.delayed(_combined)(
            [
                # As one opaque callable, the task is neither searched for dask objects nor hashed.
                dask.delayed(partial(_band, field, rows))(dask_key_name=f"sum-{uuid.uuid4().hex}")
                for rows in blocks(field.shape[0], CHUNK)
            ]
        )
        for name, field in fields.items()
    }


def _band(field: Any, rows: slice) -> list[int]:
    pieces = (field[rows, columns] for columns in blocks(field.shape[1], CHUNK))
    return [zlib.crc32(np.ascontiguousarray(piece).data) for piece in pieces]


def _combined(bands: list[list[int]]) -> str:
    return hashlib.sha256(repr(bands).encode()).hexdigest()[:20]
