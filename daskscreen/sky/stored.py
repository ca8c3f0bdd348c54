"""A map as tasks read it: chunk files, in the user's store or imported into scratch."""

import json
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if
from daskscreen.io.maps.chunks import in_step
from daskscreen.io.maps.datasets import TEMPERATURES
from daskscreen.io.maps.values import blanked
from daskscreen.storage.fields import Field, Masked
from daskscreen.storage.layout import CHUNK, DIMS, dtype_of, grid_of, map_dataset, over_sky
from daskscreen.storage.origins import Origin
from daskscreen.storage.stores import LEGS, PRODUCT, last_writes, lazy_checksums, open_fields
from daskscreen.tasks import Scratch, Workspace, active_client, compute, key_of

Origins = tuple[Origin, ...]
# The arrays that are constant over most of a map, and are packed where bytes are costly.
PACKED = ("mask", "apodisation", "taper", "weight", "zone")


def stored_fields(sky: xr.Dataset, scratch: Scratch) -> tuple[dict[str, Field], str]:
    """A map's arrays by name, and a key that changes with them.

    Whatever tasks cannot read as it lies is imported into scratch.
    A dask name goes into the key only if it stands for files that are proved to be as they were
    when opened, or for values in memory. Any other array is imported and known by its checksum.
    """
    arrays, grid = _arrays(sky), asdict(grid_of(sky))
    origins = {name: origins_of(sky, name) for name in arrays}
    _check_unchanged(sky)
    proved = {
        name: arrays[name].name
        for name, own in origins.items()
        if own is not None and all(origin.proof for origin in own)
    }
    keys = [key_of(proved, grid)]
    # An array that the user has not touched still has the name that its store gave it.
    known = sky.encoding.get("fields", {})
    fields = {name: known[array.name] for name, array in arrays.items() if array.name in known}
    # A chunk in a bucket does not tell whether it is new, so its store is looked at afterwards.
    read = (origin for name in fields for origin in origins[name] or ())
    scratch.watched.update(at for at in read if at.address.is_slow and at.address.is_listed)
    if remote := set(fields) - set(proved):
        if sky.attrs.get("kind") == "legs":
            keys.append(uuid.uuid4().hex)  # To fetch them whole would cost more than it saves.
        else:
            fields = {name: field for name, field in fields.items() if name not in remote}
    if rest := sorted(set(proved) - set(fields)):
        build = partial(write_map, sky[rest])
        fields |= open_fields(scratch.cached_store("map", key_of(keys, rest), build))
    if rest := sorted(set(arrays) - set(fields)):
        address, key = scratch.store_by_content("map", partial(_write_and_sum, sky[rest]))
        fields |= open_fields(address)
        keys.append(key)
    _check_products(sky, fields)
    return fields, key_of(keys)


def masked(fields: Mapping[str, Field], stokes: str) -> Field:
    """One component of a map, with NaN where its mask or its inverse variance is 0."""
    refuse_if(stokes not in fields, f"The map has no Stokes {stokes}. Give an IQU map.")
    keep = tuple(fields[name] for name in ("mask", "ivar") if name in fields)
    return Masked(fields[stokes], keep) if keep else fields[stokes]


def origins_of(sky: xr.Dataset, name: str) -> Origins | None:
    """The files that a variable reads, or None if it is a dask array that the user built."""
    values = sky.variables[name].data
    return sky.encoding.get("origins", {}).get(values.name) if hasattr(values, "dask") else ()


def write_map(sky: xr.Dataset, store: Scratch, **written: Field) -> dict[str, Field]:
    """Make a store of a map, and of any fields that were `written` there already."""
    grid, space = grid_of(sky), Workspace(store)
    arrays, targets = _arrays(sky) if active_client() else in_step(_arrays(sky)), {}
    for name, array in arrays.items():
        axes = zip(array.chunks, chunks := space.map_chunks(grid.shape), strict=True)
        if any(size % whole for sizes, whole in axes for size in sizes[:-1]):
            array = array.rechunk((CHUNK, 16 * CHUNK))
        if name in TEMPERATURES:  # A user's own lazy array has not been looked at before.
            array = array.astype(np.float32).map_blocks(blanked, meta=np.empty((0, 0), np.float32))
        arrays[name] = array > 0.5 if name == "mask" else array
        packed = name in PACKED and space.is_slow
        targets[name] = space.array(
            grid.shape, dtype_of(name), chunks=chunks, name=name, packed=packed
        )
    work = da.store(list(arrays.values()), list(targets.values()), lock=False, compute=False)
    compute(work, label="Importing the map")
    _check_unchanged(sky)
    header = map_dataset(grid, {}, **sky.attrs).merge(sky.drop_dims(DIMS))
    store.finish_store(header, targets | written)
    return targets


def _write_and_sum(sky: xr.Dataset, store: Scratch) -> str:
    return key_of(_checksums(write_map(sky, store)), asdict(grid_of(sky)))


def _checksums(fields: Mapping[str, Field]) -> dict[str, str]:
    sums = compute(list(lazy_checksums(fields).values()), label="Checking the map")
    return dict(zip(fields, sums, strict=True))


def _check_unchanged(sky: xr.Dataset) -> None:
    for origin in {origin for name in over_sky(sky) for origin in origins_of(sky, name) or ()}:
        origin.check()


def _check_products(sky: xr.Dataset, fields: dict[str, Any]) -> None:
    """Refuse legs that were edited, beside a product map that was made from them before."""
    recorded = json.loads(sky.attrs.get("checksums", "{}"))
    # An older store has no checksums, but can still be compared with an edited Dataset of it.
    originals = {files.folder.name: files for files in sky.encoding.get("fields", {}).values()}

    def is_edited(name: str) -> bool:
        field, original = fields[name], originals.get(name, fields[name])
        if name in recorded and field.folder.is_listed:
            times, checksum = recorded[name]
            return last_writes(field) != times and _checksums({name: field})[name] != checksum
        if field is original:
            return False
        return len(set(_checksums({"now": field, "before": original}).values())) > 1

    products = [name for name in fields if name.startswith(PRODUCT)]
    if products and (leg := next((n for n in LEGS if n in fields and is_edited(n)), None)):
        for product in products:
            refuse_if(
                not is_edited(product),
                f"The {leg} leg has been edited, but {product}, which the stack reads, was made "
                "from it as it was before. Edit the map instead, and run filter again.",
            )


def _arrays(sky: xr.Dataset) -> dict[str, da.Array]:
    planes = {name: at for name, at in over_sky(sky).items() if at.ndim == 2}
    return {n: da.asarray(at.data if at.dims == DIMS else at.T.data) for n, at in planes.items()}
