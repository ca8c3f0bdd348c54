"""The samples of a stack: the whole catalog, its bins, and null tests, which hold no signal."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import dask.dataframe as dd
import numpy as np
from scipy.special import ndtri

from daskscreen.objects.gridding import GriddedCatalog
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects, locate, scramble, tile_numbers
from daskscreen.physics.grid import Grid


@dataclass(frozen=True)
class Sample:
    """A set of objects that gets a profile of its own.

    It selects the objects with these `labels`. For a null test, they are what `derive` makes of
    each partition's objects, which are the user's unless it has a `catalog` of its own.
    """

    name: str
    role: Literal["data", "bin", "null"]
    labels: tuple[int, ...]
    derive: Callable[[Objects], Objects] | None = None
    catalog: tuple[dd.DataFrame, Selection] | None = field(default=None, compare=False)

    def objects(self, catalog: Objects) -> Objects:
        """A null test's own objects, with its label."""
        derived, (label,) = self.derive(catalog) if self.derive else catalog, self.labels
        return derived._replace(label=np.broadcast_to(np.int16(label), len(derived.y)))

    def among(self, objects: GriddedCatalog) -> GriddedCatalog:
        """Its own share of a gridded catalog."""
        return {tile: partial(_labelled, load, self.labels) for tile, load in objects.items()}


def shifted(objects: Objects, *, grid: Grid, arcmin: float, seed: int) -> Objects:
    """Each object moved by a fixed distance, in a direction that its position and the seed pick."""
    angle = 2 * np.pi / 2**64 * scramble(objects.y, objects.x, np.full(len(objects.y), seed))
    dec = grid.dec(objects.y)
    ra = grid.ra(objects.x) + arcmin / 60 * np.sin(angle) / np.cos(np.radians(dec))
    dec = np.where(tile_numbers(grid, objects) >= 0, dec + arcmin / 60 * np.cos(angle), np.nan)
    moved = locate(grid, ra, np.where(np.abs(dec) <= 90, dec, np.nan))
    return objects._replace(y=moved.y, x=moved.x)


def shuffled(objects: Objects, *, seed: int) -> Objects:
    """The objects of a partition, with their velocities permuted."""
    objects = objects.take(np.flatnonzero(np.isfinite(objects.y)))
    # After a shuffle by tile, rows are in whatever order they arrived.
    objects = objects.take(np.argsort(scramble(objects.y, objects.x, objects.velocity)))
    own = scramble(objects.y[:1], objects.x[:1]).tolist()
    velocity = np.random.default_rng([seed, *own]).permutation(objects.velocity)
    return objects._replace(velocity=velocity)


def with_random_velocities(objects: Objects, *, seed: int) -> Objects:
    """Gaussian velocities of unit variance. A kSZ profile does not depend on their scale."""
    bits = scramble(objects.y, objects.x, np.full(len(objects.y), seed))
    return objects._replace(velocity=ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52))


def _labelled(load: Callable[[], Objects], labels: tuple[int, ...]) -> Objects:
    objects = load()
    return objects.take(np.flatnonzero(np.isin(objects.label, labels)))
