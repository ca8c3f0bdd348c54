"""A catalog's sums on a lattice over the sky, from which any smooth window's sum follows."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from daskscreen.physics.grid import Grid
from daskscreen.physics.units import ARCMIN, Array

MOST_NODES = 4096


@dataclass(frozen=True, eq=False)
class Nodes:
    """The sums and the counts of objects at the occupied nodes of a square lattice.

    Each object is shared linearly between the four nodes around it. `places` are their (row,
    column): node 0 is the map's corner, and the others are `spacing` pixels apart. The spacing is
    doubled until there are at most MOST_NODES. That gives just what sharing on the wider lattice
    would have, so the result does not depend on the order in which the objects came.
    """

    spacing: int
    places: Array
    counts: Array
    sums: Array

    @classmethod
    def merged(cls, parts: Sequence["Nodes"], most: int = MOST_NODES, spacing: int = 1) -> Self:
        spacing = max(spacing, *(part.spacing for part in parts))
        first, *others = parts
        in_order = not others and (np.diff(_keys(first.places)) > 0).all()
        if in_order and first.spacing == spacing and len(first.places) <= most:
            return cls(spacing, first.places, first.counts, first.sums)
        pixels = np.concatenate([part.places * part.spacing for part in parts])
        places = _around(pixels / spacing)
        while len(places) > most:
            spacing, places = 2 * spacing, _around(places / 2)
        sharing = _sharing(pixels / spacing, places)
        sums = np.concatenate([part.sums for part in parts])
        counts = sharing @ np.concatenate([part.counts for part in parts])
        sums = (sharing @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
        return cls(spacing, places, counts, sums)

    def on(self, other: "Nodes") -> "Nodes":
        """These sums moved onto another's nodes, which cover them and are no closer together."""
        own = Nodes.merged([self], sys.maxsize, other.spacing)
        index, found = own._find(other.places)
        counts, sums = own.counts[index] * found, (own.sums[index].T * found).T
        return Nodes(other.spacing, other.places, counts, sums)

    @property
    def count(self) -> int:
        return round(self.counts.sum())

    @property
    def total(self) -> Array:
        return self.sums.sum(axis=0)

    def positions(self, grid: Grid) -> tuple[Array, Array]:
        """RA and Dec in degrees."""
        y, x = (self.places * self.spacing - 0.5).T
        return grid.ra(x), grid.dec(y)

    def areas(self, grid: Grid) -> Array:
        """The sky that each node stands for, in arcmin²."""
        rows = np.minimum(self.places[:, 0] * self.spacing, grid.shape[0] - 1)
        return np.abs(grid.areas()[rows]) * (self.spacing / ARCMIN) ** 2

    def coverage(self, grid: Grid) -> Array:
        """Where the objects are: each node's RA, Dec and spacing in degrees, and its count.

        Rows of zeros make it MOST_NODES long, so that xarray can join the results that hold it.
        """
        spacing = np.full(len(self.counts), math.degrees(self.spacing * grid.pixel))
        rows = np.column_stack([*self.positions(grid), spacing, self.counts])
        return np.pad(rows, [(0, MOST_NODES - len(rows)), (0, 0)])

    def density(self, grid: Grid) -> float:
        """The objects per arcmin², around a typical one."""
        return float(self.counts**2 @ (1 / self.areas(grid)) / self.counts.sum())

    def counts_at(self, y: Array, x: Array) -> Array:
        """The count of the node that is nearest to each pixel."""
        nearest = np.rint((np.array(np.broadcast_arrays(y, x)) + 0.5) / self.spacing).astype(int)
        index, found = self._find(np.moveaxis(nearest, 0, -1))
        return self.counts[index] * found

    def overlaps(self) -> Any:
        """The covariance of the nodes' sums for even white noise, as a sparse matrix."""
        steps, shares = np.mgrid[-1:2, -1:2].reshape(2, -1).T, np.array([1, 4, 1]) / 6
        index, found = self._find(self.places + steps[:, None])
        values = np.outer(shares, shares).reshape(-1, 1) * found
        return scipy.sparse.csr_array(
            (values.T.ravel(), index.T.ravel(), np.arange(0, index.size + 1, 9))
        )

    def _find(self, places: Array) -> tuple[Array, Array]:
        own, wanted = _keys(self.places), _keys(places)
        index = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        return index, own[index] == wanted


def relative_scale(outer_radius: float, lmax: float) -> float:
    """How much coarser a stack is than the paper's, whose rings end at 6′ and its band at 5950."""
    return max(outer_radius / 6, 5950 / lmax)


def first_spacing(grid: Grid, scale: float) -> int:
    """The spacing in pixels at which sums are first taken: 8′ times the stack's relative scale."""
    spacing = 2 ** round(np.clip(math.log2(8 * scale * ARCMIN / grid.pixel), 2, 8))
    if grid.size > 4 * MOST_NODES * spacing**2:
        return 2 * spacing
    return spacing // 2 if grid.size < MOST_NODES * spacing**2 / 4 else spacing


def cell_side(grid: Grid, band: float) -> int:
    """The pixels over which a window may be constant: about half of the shortest wave."""
    return 2 ** max(round(math.log2(grid.nyquist / band)), 0)


def _keys(places: Array) -> Array:
    return (places[..., 0] << 32) + places[..., 1]


def _corners(positions: Array) -> Array:
    """The keys of the four nodes around each position. On a line of nodes, some are the same."""
    ends = np.floor(positions).astype(np.int64).T, np.ceil(positions).astype(np.int64).T
    return np.column_stack([(y << 32) + x for y, _ in ends for _, x in ends])


def _around(positions: Array) -> Array:
    """The nodes around positions, in order."""
    keys = np.sort(_corners(positions), axis=None)
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=keys[:1] - 1) != 0], 2**32))


def _sharing(positions: Array, places: Array) -> Any:
    """Each position's share in the nodes at `places`, as a matrix over (node, position)."""
    up, across = (positions - np.floor(positions)).T
    shares = np.column_stack([y * x for y in (1 - up, up) for x in (1 - across, across)])
    nodes = np.searchsorted(_keys(places), _corners(positions).ravel())
    entries = shares.ravel(), nodes, 4 * np.arange(len(positions) + 1)
    matrix = scipy.sparse.csc_array(entries, (len(places), len(positions)))
    matrix.eliminate_zeros()
    return matrix
