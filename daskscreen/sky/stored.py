"""A map as tasks read it: chunk files, in the user's store or imported into scratch."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if
from daskscreen.io.fields import Field, Masked
from daskscreen.io.layout import CHUNK, DIMS, grid_of, map_dataset
from daskscreen.io.stores import open_fields
from daskscreen.tasks import Scratch, Workspace, compute, key_of


@dataclass(frozen=True, eq=False)
class StoredMap:
    """A map's arrays by name, the Dataset that describes them, and a key that changes with them."""

    header: xr.Dataset
    fields: dict[str, Field]
    key: str

    @classmethod
    def of(cls, sky: xr.Dataset, scratch: Scratch) -> Self:
        arrays = _arrays(sky)
        key = key_of({name: array.name for name, array in arrays.items()}, asdict(grid_of(sky)))
        # An array that the user has not touched still has the name that its store gave it.
        known = sky.encoding.get("fields", {})
        fields = {name: known[array.name] for name, array in arrays.items() if array.name in known}
        if rest := sorted(set(arrays) - set(fields)):
            fields |= open_fields(scratch.cached_store("map", key, partial(write_map, sky[rest])))
        return cls(sky, fields, key)

    def masked(self, stokes: str) -> Field:
        """One component, with NaN where the mask or the inverse variance is 0."""
        refuse_if(stokes not in self.fields, f"The map has no Stokes {stokes}. Give an IQU map.")
        keep = tuple(self.fields[name] for name in ("mask", "ivar") if name in self.fields)
        return Masked(self.fields[stokes], keep) if keep else self.fields[stokes]


def write_map(sky: xr.Dataset, store: Scratch) -> None:
    grid, space = grid_of(sky), Workspace(store)
    arrays, targets = _arrays(sky), {}
    for name, array in arrays.items():
        if any(size % CHUNK for sizes in array.chunks for size in sizes[:-1]):
            array = array.rechunk((CHUNK, 16 * CHUNK))
        flags = name in ("mask", "zone")
        arrays[name] = array > 0.5 if name == "mask" else array
        targets[name] = space.array(grid.shape, np.uint8 if flags else np.float32, name=name)
    work = da.store(list(arrays.values()), list(targets.values()), lock=False, compute=False)
    compute(work, label="Importing the map")
    store.finish_store(map_dataset(grid, {}, **sky.attrs).merge(sky.drop_dims(DIMS)), targets)


def _arrays(sky: xr.Dataset) -> dict[str, da.Array]:
    return {
        str(name): da.asarray(variable.transpose(*DIMS).data)
        for name, variable in sky.data_vars.items()
        if set(variable.dims) == set(DIMS)
    }
