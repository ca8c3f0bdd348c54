"""Sums by small sky cell, and the jackknife regions that are made from them afterwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse

from daskscreen.physics.grid import Grid
from daskscreen.physics.units import ARCMIN, Array

# The side of the smallest cell, in pixels.
CELL = 16
MOST_CELLS = 4096
FEWEST_REGIONS, MOST_REGIONS = 16, 100
OBJECTS_PER_REGION = 5


@dataclass(frozen=True, eq=False)
class Cells:
    """A catalog's sums in small square cells of the sky, each CELL·2^level pixels wide.

    `places` are the (row, column) of the occupied cells, and `counts` their numbers of objects.
    Cells are merged four to one until there are at most MOST_CELLS. Where that ends depends only
    on the objects, and not on the order in which they came.
    """

    level: int
    places: Array
    counts: Array
    sums: Array

    @classmethod
    def merged(cls, parts: Sequence["Cells"], level: int = 0, most: int = MOST_CELLS) -> Self:
        level = max(level, *(part.level for part in parts))
        places = np.concatenate([part.places >> (level - part.level) for part in parts])
        while True:
            keys = (places[:, 0] << 32) + places[:, 1]
            _, first, label = np.unique(keys, return_index=True, return_inverse=True)
            if len(first) <= most:
                break
            places, level = places >> 1, level + 1
        counts = np.bincount(label, np.concatenate([part.counts for part in parts]))
        sums = add_by_label(label, np.concatenate([part.sums for part in parts]))
        return cls(level, places[first], counts.astype(np.int64), sums)

    def centres(self, grid: Grid) -> tuple[Array, Array]:
        """RA and Dec in degrees."""
        y, x = ((self.places + 0.5) * (CELL << self.level)).T
        return grid.ra(np.minimum(x, grid.shape[1] - 1)), grid.dec(np.minimum(y, grid.shape[0] - 1))

    def area(self, grid: Grid) -> float:
        """The sky that the objects cover, in arcmin², from cells large enough to hold several."""
        cells = Cells.merged([self], most=max(self.counts.sum() // 4, 1))
        side = CELL << cells.level
        rows = np.minimum(cells.places[:, 0] * side + side // 2, grid.shape[0] - 1)
        return float(grid.areas()[rows].sum()) * side**2 / ARCMIN**2


def add_by_label(label: Array, values: Array) -> Array:
    """The sum of the values, along their first axis, for each label from 0 to the largest."""
    chooser = scipy.sparse.csr_array((np.ones(len(label)), (label, np.arange(len(label)))))
    return (chooser @ values.reshape(len(label), -1)).reshape(-1, *values.shape[1:])


def region_count(objects: int, area: float, unfiltered: bool) -> int:
    """How many regions suit objects on `area` arcmin², for apertures of the paper's size.

    Borders break the cancellation of noise between neighbours, so regions grow with the density.
    An unfiltered map is correlated over degrees.
    """
    smallest = 3600 * (0.25 + 0.8 * math.sqrt(objects / area) + 4 * unfiltered)
    count = np.clip(area / smallest, FEWEST_REGIONS, MOST_REGIONS)
    return int(min(count, objects // OBJECTS_PER_REGION))


def split_into_regions(ra: Array, dec: Array, counts: Array, regions: int) -> Array:
    """A region number for each cell: compact pieces of about equal count, by repeated halving."""
    label = np.zeros(len(counts), int)
    if regions > 1 and len(counts) > 1:
        width = np.ptp(ra) * np.cos(np.radians(dec)).mean()
        order = np.lexsort((dec, ra) if width > np.ptp(dec) else (ra, dec))
        running = np.cumsum(counts[order])
        cut = 1 + np.argmin(np.abs(running[:-1] - running[-1] * (regions // 2) / regions))
        for part, share in ((order[:cut], regions // 2), (order[cut:], regions - regions // 2)):
            start = 0 if part[0] == order[0] else label.max() + 1
            label[part] = start + split_into_regions(ra[part], dec[part], counts[part], share)
    return label
