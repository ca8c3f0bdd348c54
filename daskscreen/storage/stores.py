"""Zarr stores of maps and legs, with their checksums. They open with plain xarray."""

import asyncio
import json
import os
import tempfile
import uuid
import zlib
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize
from google_crc32c import extend
from xarray.backends import ZarrStore

from daskscreen import __version__
from daskscreen.errors import InputError, StoreError, check_limit, refuse_if
from daskscreen.storage.fields import (
    PACKING,
    ChunkFiles,
    Field,
    blocks,
    damaged_chunk,
    warn_of_absent_chunks,
)
from daskscreen.storage.half_sampled import HalfSampled
from daskscreen.storage.layout import CHUNK, DIMS, ZARR_FORMAT, dtype_of, over_sky
from daskscreen.storage.locations import Facts, Location, PathLike, digest, locate
from daskscreen.storage.origins import Origin
from daskscreen.storage.outputs import (
    FORMAT_VERSION,
    MANIFEST,
    check_version,
    chunks_among,
    copy_files,
)

INDEX, THINNED = ".zmetadata", "thinned"
STAMP = {"format_version": FORMAT_VERSION, "daskscreen_version": __version__}
LEGS, PRODUCT = ("large", "small"), "product_"
# In scratch, a field may be held as its samples, in an array with this suffix.
SAMPLES, SAMPLE_DIMS = "_samples", ("sample_row", "sample_column")
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, RuntimeError, EOFError, zlib.error)


class _Files(zarr.storage.MemoryStore):
    """A store as zarr reads it, under our policy for requests. A result is `held` in memory.

    Blosc decodes a chunk that was cut short to other numbers, so those of the arrays `in_blosc`
    are held to the length in their header.
    """

    def __init__(self, folder: Location) -> None:
        super().__init__(read_only=True)
        self.folder, self.in_blosc = folder, set[str]()
        self.held: dict[str, bytes] = {}
        self.is_all_held = False

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return self.folder

    def fetch(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        if key in self.held or self.is_all_held:
            return self.held.get(key)
        try:
            content = (self.folder / key).read_bytes(start, end)
        except (FileNotFoundError, NotADirectoryError):
            return None
        is_blosc = key.partition("/")[0] in self.in_blosc and key[-1].isdigit() and start is None
        if is_blosc and int.from_bytes(content[12:16], "little") != max(len(content), 16):
            raise damaged_chunk(self.folder / key)
        return content

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        def read() -> bytes | None:
            if hasattr(byte_range, "suffix"):  # The index of a shard.
                with suppress(FileNotFoundError):
                    return self.fetch(key, (self.folder / key).facts().size - byte_range.suffix)
            return self.fetch(key, *vars(byte_range).values()) if byte_range else self.fetch(key)

        content = await asyncio.to_thread(read) if self.folder.is_slow else read()
        return None if content is None else prototype.buffer.from_bytes(content)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in (self.folder / prefix).names():
            yield name

    def hold_result(self) -> None:
        """Read each file whose checksum the index has, and refuse any that differs."""

        def read(name: str) -> bytes:
            content = self.fetch(name)
            refuse_if(
                content is None or checksum(content) != sums[name],
                f"{self.folder / name} is missing, cut off or changed, so the result is damaged. "
                "Copy it again, or run again.",
            )
            return content or b""

        if (raw := self.fetch(INDEX)) is None:
            return
        self.held[INDEX] = raw
        try:
            sums = (index := json.loads(raw)).pop("checksums", None)
            is_whole = sums is None or sums.pop(INDEX) == digest((index, sums))
        except (ValueError, AttributeError, KeyError, TypeError):
            is_whole = False
        if not is_whole:
            raise damaged_chunk(self.folder / INDEX)
        if sums:
            self.held |= dict(zip(sums, self.folder.each(read, sums), strict=True))
            self.is_all_held = True


def checksum(*parts: Any) -> int:
    """The CRC-32C of some buffers, one after another."""
    return reduce(extend, (np.frombuffer(part, np.uint8) for part in parts), 0)


def add_checksums(folder: Location) -> None:
    """Have a store's index list its files. zarr passes over that, and drops it with the index."""
    index = json.loads((folder / INDEX).read_bytes())
    sums = {name: checksum((folder / name).read_bytes()) for name in folder.files(INDEX.__eq__)}
    index["checksums"] = sums | {INDEX: digest((index, sums))}
    (folder / INDEX).write_bytes(json.dumps(index, indent=1).encode())


class _Store(ZarrStore):
    """Reads small arrays that are near at once. zarr would hand each between three threads."""

    def open_store_variable(self, name: str) -> xr.Variable:
        values = super().open_store_variable(name)
        array: Any = self.members[name]
        small = values.ndim != 2 and values.size < 2**21 and values.shape == array.chunks
        plain = array.metadata.zarr_format == 2 and not array.filters and array.order == "C"
        files, chunk = array.store, f"{name}/{'.'.join('0' * values.ndim) or 0}"
        near = files.is_all_held or not files.folder.is_slow
        if near and small and plain and values.dtype.kind == "f" and (raw := files.fetch(chunk)):
            with _decoding(files.folder / chunk):
                raw = bytearray(array.compressors[0].decode(raw) if array.compressors else raw)
                values.data = np.frombuffer(raw, array.dtype).reshape(array.shape)
        return values


@contextmanager
def _decoding(address: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _UNREADABLE:
        raise damaged_chunk(address) from None


@dataclass(frozen=True, eq=False)
class _Coded:
    """An array of a store that only zarr can decode."""

    values: xr.Variable
    folder: str
    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)
    ndim = property(lambda self: self.values.ndim)

    def __getitem__(self, index: Any) -> Any:
        with _decoding(f"A chunk of {self.folder}"):
            return self.values[index].values


def is_store(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike) or (folder := locate(source)).is_file():
        return False
    is_named = folder.endswith(".zarr") and (folder.is_slow or folder.exists())
    return is_named or any(map(folder.holds, (INDEX, "zarr.json", ".zgroup")))


def open_zarr(source: PathLike, *, foreign: bool = False) -> xr.Dataset:
    """Any finished store of ours, with its format version checked; or a `foreign` one."""
    return _opened(source, foreign)[0]


def _opened(source: PathLike, foreign: bool) -> tuple[xr.Dataset, ZarrStore]:
    files = _Files(folder := locate(source))
    try:
        files.hold_result()
        # Our own stores are unfinished until they have their index.
        indexed = bool(files.held) or not (foreign and folder.is_listed) or folder.holds(MANIFEST)
        store = _Store.open_group(files, consolidated=indexed)
        for name, array in store.members.items():
            if "blosc" in repr(getattr(array, "compressors", ())[-1:]).lower():
                files.in_blosc.add(name)
        dataset = xr.open_dataset(store, engine="store")
    except InputError:
        raise
    except _UNREADABLE as error:
        if isinstance(absence := folder.missing(), StoreError):
            raise absence from None
        # A store may not open because its format is a later one.
        attrs: Any = {}
        with suppress(*_UNREADABLE):
            attrs = zarr.open_group(files, mode="r", use_consolidated=False).attrs
        check_version(attrs.get("format_version", FORMAT_VERSION), source)
        cause = str(error).partition(". Check ")[0]
        raise InputError(
            f"{source} is missing, unfinished or not a daskscreen store ({cause}). "
            "Check the address, or make the store again."
        ) from None
    if "format_version" in dataset.attrs:
        check_version(dataset.attrs["format_version"], source)
    elif not (foreign and set(DIMS) <= set(dataset.coords)):
        raise InputError(f"{source} is not a daskscreen store. Make one with import-map.")
    dataset.encoding["source"] = str(folder)
    return dataset, store


def open_store(source: PathLike) -> xr.Dataset:
    """A map or legs store, dask-backed, with the values that xarray reads from it.

    Its arrays are named after the state of their files. For each such name, the encoding's
    `origins` has those files, and its `fields` has the array if tasks can read it as it lies.
    """
    sky, store = _opened(source, foreign=True)
    address, kind = Location(sky.encoding["source"]), sky.attrs.get("kind", "map")
    if kind not in ("map", "legs") or not set(DIMS) <= set(sky.dims):
        raise InputError(f"{source} holds a {kind}, not a map. Give a map.")
    check_limit("pixels", sky.sizes["ra"] * sky.sizes["dec"], str(source))
    group, fields, origins = store.zarr_group, {}, {}
    index_name = INDEX if group.metadata.zarr_format == 2 else "zarr.json"
    index = None if address.is_listed else Origin.of(address / index_name)
    thin = store.members.get(THINNED)
    copies: Any = dict(thin.arrays()) if isinstance(thin, zarr.Group) and not index else {}
    for name, values in over_sky(sky).items():
        array, listing = store.members[name], {} if index else (address / name).files()
        origin, stored = index or Origin.of(address / name, listing), chunks_among(listing)
        key, chunks = f"{name}-{tokenize(origin.state, repr(array.metadata))}", (CHUNK, 16 * CHUNK)
        fill, written = _check_chunks(address, array, stored, kind)
        # The version keeps a cache from serving the chunks of an earlier store at this address.
        version = origin.state if origin.proof else uuid.uuid4().hex
        if (files := _chunk_files(address, array, version)) and _is_plain(values, files, name):
            # A copy of an array that was edited since, or may have been, is left alone.
            if (copy := copies.get(name)) and copy.attrs["made_from"] == address.stamp(stored):
                thinned = _chunk_files(address, copy, version)
                files = replace(files, thinned=(copy.attrs["stride"], thinned) if thinned else None)
            fields[key] = replace(files, fill=fill, written=written)
            data = da.from_array(fields[key], chunks, name=key, meta=np.empty((0, 0), files.dtype))
        else:
            coded = _Coded(values.copy(False), address / name)
            sizes = tuple(dict(zip(DIMS, chunks, strict=True)).get(str(d), -1) for d in values.dims)
            meta = np.empty((0,) * values.ndim, values.dtype)
            data = da.from_array(coded, sizes, name=key, meta=meta)
        values.data, values.encoding, origins[key] = data, {}, (origin,)
    sky.encoding |= {"fields": fields, "origins": origins}
    return sky


def open_fields(address: str) -> dict[str, Field]:
    """The map-shaped arrays of a store in scratch, as tasks read them."""
    group = zarr.open_group(_Files(folder := Location(address)), mode="r", zarr_format=ZARR_FORMAT)
    fields: dict[str, Field] = {}
    for name, array in [(name, array) for name, array in group.arrays() if array.ndim == 2]:
        field: Any = _chunk_files(folder, array) or array
        if name.endswith(SAMPLES):
            shape: Any = array.attrs["map_shape"]
            field = HalfSampled(field, tuple(shape))
        fields[name.removesuffix(SAMPLES)] = field
    return fields


def finish_store(folder: Location, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
    """Finish a store whose chunks are written, with `header`'s coordinates and attributes."""
    header = header.assign_attrs(STAMP).drop_encoding()
    # A user may edit the legs in a store of their own, which alone holds the footprint too.
    if "taper" in fields and (products := [name for name in fields if name.startswith(PRODUCT)]):
        (sums,) = dask.compute(lazy_checksums({n: fields[n] for n in (*LEGS, *products)}))
        states = {name: [last_writes(fields[name]), sums[name]] for name in sums}
        header.attrs["checksums"] = json.dumps(states)
    temporary: Any = tempfile.TemporaryDirectory if folder.is_slow else partial(nullcontext, folder)
    with temporary() as local:
        _describe(str(local), header, fields)
        if local != folder:
            copy_files(Location(local), folder, Location(local).files())


def _describe(folder: str, header: xr.Dataset, fields: Mapping[str, Any]) -> None:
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


def _chunk_files(address: Location, array: Any, version: str = "") -> ChunkFiles | None:
    """An array's chunks, if tasks can read them as they lie."""
    packed = address.is_listed and array.compressors == (PACKING,)
    coded = (array.compressors and not packed) or array.filters or array.order != "C"
    if coded or array.ndim != 2 or array.metadata.encode_chunk_key((0, 0)) != "0.0":
        return None
    layout = array.shape, array.chunks, array.dtype
    return ChunkFiles(address / array.path, *layout, version=version, packed=packed)


def _is_plain(values: xr.Variable, files: ChunkFiles, name: str) -> bool:
    """Whether xarray would change nothing in the bytes, and they are laid out as ours are."""
    coded = {"scale_factor", "add_offset", "missing_value", "_Unsigned"} & set(values.encoding)
    blank = values.encoding.get("_FillValue")
    laid_out = values.dims == DIMS and values.dtype == files.dtype == dtype_of(name)
    return laid_out and not coded and (blank is None or bool(np.isnan(blank)))


def _check_chunks(
    address: Location, array: Any, stored: Mapping[str, Facts], kind: str
) -> tuple[float | None, range | None]:
    """The `fill` and `written` of an array's ChunkFiles. This speaks up if chunks are absent.

    zarr writes no chunk that holds only its fill value. Legs are never blank, and our own lack
    no chunk, so there an absent one is damage.
    """
    folder, fill = address / array.path, float(array.fill_value or 0)
    if not folder.is_listed:
        return (fill if kind == "map" else None), None
    times = [facts.written or 0 for facts in stored.values()]
    written = range(min(times), max(times) + 1) if times else None
    if len(times) >= np.prod(np.ceil(np.divide(array.shape, array.shards or array.chunks))):
        return None, written
    if kind == "map":
        warn_of_absent_chunks(folder)
    elif address.holds(MANIFEST) or np.isnan(fill):
        raise InputError(f"A chunk of {folder} is missing, so the legs are damaged. Filter again.")
    return fill, written


def last_writes(field: ChunkFiles) -> str:
    """What changes when a chunk is written: the sum of their times, or in a bucket their tags."""
    return field.folder.stamp(chunks_among(field.folder.files()) if field.folder.is_listed else {})


def lazy_checksums(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A dask task for each field's checksum, which does not depend on its chunks."""
    return {
        name: dask.delayed(digest)(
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
