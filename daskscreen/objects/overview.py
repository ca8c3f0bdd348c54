"""A small view of a map and a catalog together, for a figure: thumbnails, and a draw of objects."""

import math
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import xarray as xr

from daskscreen.io.fields import Field, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.objects.photometer import Photometer, Status
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects, by_patch, locate, tile_numbers
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import GAP, HOLE
from daskscreen.sky.legs import Legs
from daskscreen.tasks import Workspace, compute

# The most pixels along a thumbnail's side, rows that are drawn from a partition, and objects shown.
SIDE, DRAWN, SHOWN = 900, 50_000, 6000


def overview(
    space: Workspace, legs: Legs, photometer: Photometer, frame: dd.DataFrame, selection: Selection
) -> xr.Dataset:
    """The map or its T_L, its holes and an object's weight; and some objects, with their status.

    The images hold every so many pixels, so that most of a large map is never read.
    """
    grid, name = photometer.grid, "map" if "map" in legs.fields else "large"
    stride = math.ceil(max(grid.shape) / SIDE)
    fields = [
        legs.fields[name],
        *photometer.weights,
        *([photometer.zone] if photometer.zone is not None else []),
    ]
    bands = blocks(grid.shape[0], stride * math.ceil(CHUNK / stride))
    sky, *others = np.concatenate(space.map(partial(_thinned, fields, stride), bands), axis=1)
    zone = np.zeros(sky.shape, int) if photometer.zone is None else others.pop().astype(int)
    unseen = (zone & (HOLE | GAP) > 0) | np.isnan(sky)
    weight = np.prod([np.ones(sky.shape), *others], axis=0)

    rows = _draw_of(frame, selection)
    objects, status = selection.objects(rows)
    patches = by_patch(grid, objects._replace(row=np.arange(len(rows), dtype=np.uint32)))
    runs = (patches[run] for run in blocks(len(patches), len(patches) // 32 + 1))
    for index, found in space.map(partial(_statuses, photometer), runs):
        status[index] = found
    ra, dec = grid.axes()
    view = xr.Dataset(
        {
            "sky": (
                ("dec", "ra"),
                np.where(unseen, np.nan, sky),
                {"is_large_leg": name == "large"},
            ),
            "hole": (("dec", "ra"), zone & HOLE > 0),
            "weight": (("dec", "ra"), np.where(unseen, np.nan, weight)),
            # On the turn of the circle that the map's own axis takes.
            "object_ra": ("object", grid.ra(grid.x(rows["ra"].to_numpy()))),
            "object_dec": ("object", rows["dec"].to_numpy()),
            "object_status": ("object", np.array([some.name for some in Status])[status]),
        },
        {"ra": ra[::stride], "dec": dec[::stride]},
    )
    if legs.sources and "source_ra" in legs.sources:
        view["source_ra"] = "source", grid.ra(grid.x(legs.sources["source_ra"].values))
        view["source_dec"] = "source", legs.sources["source_dec"].values
    return view


def _thinned(fields: list[Field], stride: int, rows: slice) -> Array:
    box = slice(rows.start, rows.stop, stride), slice(0, None, stride)
    return np.array([field[box] for field in fields], np.float32)


def _draw_of(frame: dd.DataFrame, selection: Selection) -> pd.DataFrame:
    """Rows on the map, each as likely as any other to be among them."""
    work = [dask.delayed(_drawn)(part, selection) for part in frame.to_delayed()]
    parts, limits = zip(*compute(work, label="Looking at the catalog"), strict=True)
    rows = pd.concat(parts)
    return rows[rows["__rank__"] <= min(limits)].nsmallest(SHOWN, "__rank__")


def _drawn(rows: pd.DataFrame, selection: Selection) -> tuple[pd.DataFrame, float]:
    """Rows in random order, ranked by the share of the partition so far; and where that stops."""
    index = np.random.default_rng(len(rows)).choice(len(rows), min(len(rows), DRAWN), replace=False)
    some = rows.iloc[index].assign(__rank__=np.arange(len(index)) / max(len(rows), 1))
    places = locate(selection.grid, some["ra"].to_numpy(), some["dec"].to_numpy())
    some = some[tile_numbers(selection.grid, places) >= 0]
    return some[:SHOWN], len(index) / len(rows) if len(rows) else 1


def _statuses(photometer: Photometer, patches: list[Objects]) -> tuple[Array, Array]:
    batches = [
        (batch.objects.row, batch.status)
        for patch in patches
        for batch in photometer.measure(patch)
    ]
    index, status = map(np.concatenate, zip(*batches, strict=True))
    return index, status
