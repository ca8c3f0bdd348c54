"""A map's `mask`, `apodisation` and `ivar`, from the files and catalogs that the options name."""

import functools
import operator
import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import log, refuse_if, warn
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.layout import DIMS, grid_of
from daskscreen.io.maps import read_exclusion, read_ivar, read_mask
from daskscreen.io.maps.frames import Frames
from daskscreen.io.maps.holes import outside_holes
from daskscreen.io.maps.sources import split_choices
from daskscreen.io.paths import Origin
from daskscreen.options import Source, describe, each
from daskscreen.options.inputs import MapOptions
from daskscreen.physics.grid import Grid
from daskscreen.sky.stored import Origins, origins_of
from daskscreen.tasks.cluster import compute

MASK_OPTIONS = {"mask", "mask_threshold", "exclude", "mask_catalog", "mask_radius"}
DEFAULT_THRESHOLD = 0.5


def add_masks(sky: xr.Dataset, given: MapOptions, frames: Frames) -> None:
    """Set `mask` to what all the masks keep, the map's own among them.

    If any is apodised, `apodisation` is the product of their values, each held within 0 and 1.
    """
    own = {name: da.asarray(sky[name].data) for name in ("mask", "apodisation") if name in sky}
    is_ready = "mask" not in own or own["mask"].dtype.kind != "f"
    if is_ready and not MASK_OPTIONS & set(given.changed()):
        return
    threshold = _threshold(sky, given, has_values=bool(own or each(given.mask)))
    parts = [origins_of(sky, name) for name in own]
    parts += [file_origins(source) for source in each(given.mask) + each(given.exclude)]
    origins = None if None in parts else tuple(origin for part in parts for origin in part or ())

    grid = grid_of(sky)
    masks = [read_mask(source, grid, frames) for source in each(given.mask)]
    keep = [own["mask"] > 0] if "mask" in own and is_ready else []
    masks += [] if is_ready else [(da.fmax(own["mask"], 0), True)]
    masks += [(own["apodisation"], True)] if "apodisation" in own else []
    # The map's own mask has had its threshold. Only a new one is applied to its apodisation.
    settled = own.get("apodisation") if given.mask_threshold is None else None
    keep += [values > threshold for values, _ in masks if values is not settled]
    keep += [read_exclusion(source, grid, frames) for source in each(given.exclude)]
    keep += [_holes(grid, catalog, radius) for catalog, radius in _catalogs(given)]
    assign(sky, "mask", functools.reduce(operator.and_, keep).astype(np.uint8), origins)
    if any(apodised for _, apodised in masks):
        factors = (da.minimum(values.astype(np.float32), 1) for values, _ in masks)
        assign(sky, "apodisation", functools.reduce(operator.mul, factors), origins)
        sky.attrs["mask_threshold"] = max(threshold, sky.attrs.get("mask_threshold", 0))


def add_ivar(sky: xr.Dataset, source: Source, frames: Frames) -> None:
    origins = file_origins(source)
    values, sky.attrs["ivar_equal_area"] = read_ivar(source, grid_of(sky), frames)
    assign(sky, "ivar", values, origins)


def assign(sky: xr.Dataset, name: str, values: da.Array, origins: Origins | None) -> None:
    """Set a variable, and note the files that its dask name stands for, if they are known."""
    sky[name] = DIMS, values
    if origins is not None:
        sky.encoding["origins"] = sky.encoding.get("origins", {}) | {values.name: origins}


def file_origins(source: Any) -> Origins:
    """The file that a source names, with its state. An array in memory has none."""
    is_file = isinstance(source, str | os.PathLike)
    return (Origin.of(split_choices(source)[0]),) if is_file else ()


def _threshold(sky: xr.Dataset, given: MapOptions, has_values: bool) -> float:
    if (threshold := given.mask_threshold) is None:
        return DEFAULT_THRESHOLD
    refuse_if(not has_values, "--mask-threshold acts on a mask, and there is none. Give --mask.")
    refuse_if(
        threshold == 1, "A mask keeps what is above --mask-threshold, so 1 keeps nothing. Try 0.99."
    )
    earlier = sky.attrs.get("mask_threshold", 0)
    refuse_if(
        threshold < earlier and given.mask is None,
        f"The map's mask was cut at {earlier:g}, and a lower --mask-threshold cannot bring its "
        "pixels back. Give it with the original files.",
    )
    return threshold


def _catalogs(given: MapOptions) -> list[tuple[Source, float]]:
    """Each --mask-catalog with its radius."""
    catalogs, radii = each(given.mask_catalog), each(given.mask_radius)
    refuse_if(
        bool(catalogs) != bool(radii) or len(radii) not in (1, len(catalogs)),
        "--mask-catalog and --mask-radius go together. Give one radius in arcmin for all the "
        "catalogs, or one for each.",
    )
    refuse_if(max(radii, default=0) > 10800, "--mask-radius is over 180°. Give it in arcmin.")
    return list(zip(catalogs, radii * len(catalogs), strict=False))


def _holes(grid: Grid, catalog: Source, radius: float) -> da.Array:
    rows = compute(read_catalog(catalog)[["ra", "dec"]], label="Reading the sources to mask")
    placed, name = rows.dropna(), f"--mask-catalog {describe(catalog)}"
    if len(placed) < len(rows):
        warn(
            f"{name}: {len(rows) - len(placed):,} rows have no position, and get no hole. "
            "Mend or remove them."
        )
    ra, dec = placed.to_numpy(float).T
    y, x = grid.y(dec) + 0.5, grid.x(ra) + 0.5
    inside = np.count_nonzero((y >= 0) & (y < grid.shape[0]) & (x >= 0) & (x < grid.shape[1]))
    if inside:
        log.info(f"{name}: cutting holes of radius {radius:g}′ at {inside:,} positions on the map.")
    else:
        warn(f"{name} has no position on the map, which covers {grid}. Check its columns.")
    return outside_holes(grid, ra, dec, radius)
