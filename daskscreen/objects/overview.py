"""A small view of a map and a catalog together, for a figure: thumbnails, and a draw of objects."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from daskscreen.objects.apertures import Apertures
from daskscreen.objects.tiles import Status, scramble
from daskscreen.physics.units import Array, quantity_of, unit_attrs
from daskscreen.sky.footprint import GAP, HOLE
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.sources import listed_sources
from daskscreen.storage.fields import Field, blocks
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Scratch, Workspace

# The most pixels along a thumbnail's side, and the most objects that are shown.
SIDE, SHOWN = 600, 6000


class Draw(NamedTuple):
    """Some objects' pixel positions and statuses. Those of the lowest ranks are a fair sample."""

    y: Array
    x: Array
    status: Array
    rank: Array

    @staticmethod
    def step(among: int) -> int:
        """One in how many objects is a candidate, in a group of `among`."""
        return among // (2 * SHOWN) + 1

    @classmethod
    def of(cls, y: Array, x: Array, status: Array, step: int) -> Self:
        """From candidates that were each taken from `step` objects."""
        return cls(y.copy(), x.copy(), status.copy(), scramble(y, x) / 2**64 / step)

    @classmethod
    def merged(cls, parts: Sequence["Draw"]) -> "Draw":
        if not (parts := [part for part in parts if len(part.y)]):
            return NO_DRAW
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        if len(joined.rank) <= SHOWN:
            return joined
        kept = np.argpartition(joined.rank, SHOWN)[:SHOWN]
        return cls(*(column[kept] for column in joined))


NO_DRAW = Draw(np.zeros(0), np.zeros(0), np.zeros(0, np.uint8), np.zeros(0))


def overview(
    scratch: Scratch, observed: ObservedMap, apertures: Apertures, draw: Draw
) -> xr.Dataset:
    """The map or its T_L, its holes and an object's weight; and some objects, with their status.

    The images hold every so many pixels, so that most of a large map is never read.
    """
    grid, name = apertures.grid, "map" if "map" in observed.fields else "large"
    stride = math.ceil(max(grid.shape) / SIDE)
    fields = [
        observed.fields[name],
        *apertures.weights,
        *([apertures.zone] if apertures.zone is not None else []),
    ]
    space = Workspace(scratch, "Drawing the sky")
    bands = blocks(grid.shape[0], stride * math.ceil(CHUNK / stride))
    sky, *others = np.concatenate(space.map(partial(_thinned, fields, stride), bands), axis=1)
    zone = np.zeros(sky.shape, int) if apertures.zone is None else others.pop().astype(int)
    unseen = (zone & (HOLE | GAP) > 0) | np.isnan(sky)
    weight = np.prod([np.ones(sky.shape), *others], axis=0)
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
            "object_ra": ("object", grid.ra(draw.x)),
            "object_dec": ("object", grid.dec(draw.y)),
            "object_status": ("object", np.array([some.name for some in Status])[draw.status]),
        },
        {"ra": ra[::stride], "dec": dec[::stride]},
        unit_attrs(quantity_of(observed.header.attrs)),
    )
    if sources := listed_sources(observed.header):
        # On the turn of the circle that the map's own axis takes.
        view["source_ra"] = "source", grid.ra(grid.x(sources["source_ra"].values))
        view["source_dec"] = "source", sources["source_dec"].values
    return view


def _thinned(fields: list[Field], stride: int, rows: slice) -> Array:
    box = slice(rows.start, rows.stop, stride), slice(0, None, stride)
    return np.array([field[box] for field in fields], np.float32)
