"""A stack's sums in bands of L. Each band is one more aperture on a hardened product map.

Their kernels are a degree wide, so they are applied by FFT on flat tiles, and read at the objects.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.fft
import scipy.sparse

from daskscreen.objects.apertures import Pixels
from daskscreen.objects.catalog_grid import Content, labelled
from daskscreen.objects.selection import Sample
from daskscreen.objects.tiles import Objects, Tile
from daskscreen.physics.estimators import Sums
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import Array
from daskscreen.sky.flat_tiles import Core, FlatTile, Tiling, interpolated
from daskscreen.storage.fields import keeping_chunks
from daskscreen.storage.layout import CHUNK
from daskscreen.sums.at_objects import lattice_place
from daskscreen.sums.stacker import Stacker
from daskscreen.tasks import Workspace

# The whole catalog once more, with bands in place of its rings, under a label that no object has.
IN_BANDS = Sample("bands", "bands", (-1,))


@dataclass(frozen=True, eq=False)
class Bands:
    """`filters` over (band, L) on one `channel`'s product map, for objects with these `labels`.

    They have died away within `reach` radians.
    """

    filters: Array
    channel: int
    labels: tuple[int, ...]
    reach: float

    def sums(
        self,
        space: Workspace,
        stacker: Stacker,
        used: Mapping[Tile, Iterable[Content]],
        like: Mapping[str, Nodes],
    ) -> dict[str, Array]:
        """Σ u·(filter ∗ product) over (node, sign of T_L, band), on each grouping's nodes."""
        from scipy.spatial import KDTree

        spacings = {grouping: nodes.spacing for grouping, nodes in like.items()}
        cores = Tiling(stacker.apertures.grid).around(used, 0)
        work = [(core, {tile: used[tile] for tile in tiles}) for core, tiles in cores.items()]
        parts = space.map(partial(self._tile_sums, stacker, spacings), work)
        sums = {name: np.zeros((len(n.places), 2, len(self.filters))) for name, n in like.items()}
        trees = {name: KDTree(nodes.places) for name, nodes in like.items()}
        for grouping, places, own in (some for part in parts for some in part):
            # The ripples of spread weights may reach a node that has no object.
            np.add.at(sums[grouping], trees[grouping].query(places)[1], own)
        return sums

    def in_place_of_rings(self, nodes: Nodes, sums: Array) -> Nodes:
        """A sample's nodes, with these `sums` as the channel's apertures."""
        product = np.zeros((*nodes.sums.shape[:-1], len(self.filters)))
        product[:, :, self.channel] = sums
        return replace(nodes, sums=Sums.unpack(nodes.sums)._replace(product=product).pack())

    @keeping_chunks()
    def _tile_sums(
        self,
        stacker: Stacker,
        spacings: Mapping[str, int],
        work: tuple[Core, Mapping[Tile, Iterable[Content]]],
    ) -> list[tuple[str, Array, Array]]:
        (core, used), apertures = work, stacker.apertures
        lmax, field = self.filters.shape[1] - 1, stacker.channels[self.channel].source
        tile, filtered, found = FlatTile(apertures.grid, *core, self.reach, lmax), None, []
        for y, x, weights in self._points(stacker, core, used):
            if filtered is None:
                modes = scipy.fft.rfft2(tile.sampled(apertures.fields[field], lmax))
                filtered = tile.filtered(modes, self.filters)
            values = filtered.at(y, x)
            for grouping, spacing in spacings.items():
                if grouping == "whole":
                    found.append((grouping, np.zeros((1, 2), int), (weights @ values)[None]))
                    continue
                places = (y, x) if grouping == "sky" else lattice_place(grouping, _listed(y, x))
                positions = [(axis + 0.5) / spacing for axis in places]
                found.append((grouping, *_on_nodes(positions, weights, values)))
        return found

    def _points(
        self, stacker: Stacker, core: Core, used: Mapping[Tile, Iterable[Content]]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """The y and x of a core's objects or pixels, and their weights over (sign of T_L, point).

        Pixels come as a column of y and a row of x. Those in a tile's brim go with the tile.
        """
        apertures, grid = stacker.apertures, stacker.apertures.grid
        large = partial(
            interpolated, apertures.fields["large"], grid, apertures.measured["large"].band
        )

        def on_pixels(pixels: Pixels, rows: Array, columns: Array) -> Array:
            return apertures.against_grid(pixels, "large")[0][rows][:, columns].ravel()

        def in_core(tile: Tile, axis: int, places: Array) -> Array:
            last = min((tile[axis] + 1) * CHUNK, grid.shape[axis]) - 1
            own = np.clip(places, tile[axis] * CHUNK, last)
            return np.flatnonzero((core[axis].start <= own) & (own < core[axis].stop))

        for tile, contents in used.items():
            for some in contents:
                if isinstance(some, Objects):
                    some = labelled(self.labels, some)
                    some = some.take(in_core(tile, 0, some.y))
                    y, x, weights = some.take(in_core(tile, 1, some.x))[:3]
                    weights = weights[None]
                    t_large = partial(large, y, x)
                else:
                    some = labelled(self.labels, some)
                    y, x = (np.array(axis, float) for axis in some.pixels)
                    rows, columns = in_core(tile, 0, y), in_core(tile, 1, x)
                    planes = some.planes[:, :, 0].sum(axis=0)[:, rows][..., columns] * some.scale
                    y, x, weights = y[rows, None], x[columns], planes.reshape(len(planes), -1)
                    t_large = partial(on_pixels, some.pixels, rows, columns)
                if not weights.any():
                    continue
                if len(weights) == 1 or not stacker.by_sign:
                    negative = t_large() < 0
                    weights = weights.sum(axis=0) * np.array([~negative, negative])
                yield y, x, weights


def _listed(y: Array, x: Array) -> Objects:
    return Objects.plain(*(axis.ravel() for axis in np.broadcast_arrays(y, x)))


def _on_nodes(positions: list[Array], weights: Array, values: Array) -> tuple[Array, Array]:
    """Some nodes' places, and their linear shares of weights·values, over (node, sign, band)."""
    first = [int(np.floor(axis.min())) for axis in positions]
    down, across = (
        _shares(axis.ravel() - start) for axis, start in zip(positions, first, strict=True)
    )
    shape = down.shape[0], across.shape[0]
    terms = (weights.T[:, :, None] * values[:, None]).reshape(len(values), -1)
    if positions[0].ndim == 2:
        by_row = (down @ terms.reshape(down.shape[1], -1)).reshape(shape[0], across.shape[1], -1)
        sums = across.toarray() @ by_row
    else:
        shares = down.data.reshape(-1, 2, 1) * across.data.reshape(-1, 1, 2)
        nodes = down.indices.reshape(-1, 2, 1) * shape[1] + across.indices.reshape(-1, 1, 2)
        entries = shares.ravel(), nodes.ravel(), 2 * down.indptr
        sums = scipy.sparse.csc_array(entries, (shape[0] * shape[1], len(terms))) @ terms
    sums = sums.reshape(*shape, 2, -1)
    occupied = sums.any(axis=(2, 3))
    return np.argwhere(occupied) + first, sums[occupied]


def _shares(positions: Array) -> scipy.sparse.csc_array:
    """Each position's share in the two nodes around it along one axis, over (node, position)."""
    low, part = np.divmod(positions, 1)
    nodes = low.astype(int)[:, None] + [0, 1]
    shares = np.column_stack([1 - part, part]).astype(np.float32)
    return scipy.sparse.csc_array((shares.ravel(), nodes.ravel(), 2 * np.arange(len(low) + 1)))
