"""A catalog reduced to what later passes need, in files by tile.

Where a sample has more objects than pixels, they are replaced by weights on the pixels. So a pass
over these files costs no more for a billion objects than for as many as the map has pixels.
"""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np

from daskscreen.io.layout import CHUNK
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import BRIM, Objects, Tile, by_tile, spread_on_tile
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import Interpolation, fit_interpolation
from daskscreen.physics.units import Array
from daskscreen.tasks import Scratch, Workspace, compute

# One partition's objects in one tile, and the file that holds them.
TileFile = tuple[Tile, Scratch]
# For each tile, a function that reads its objects.
GriddedCatalog = dict[Tile, Callable[[], Objects]]


@dataclass(frozen=True, eq=False)
class Gridder:
    """Saves objects by tile, and turns those of a crowded tile into weights on its pixels.

    The weights give the same sums on any field whose `band` is this share of Nyquist. With no
    band, or too wide a one, every object is kept as it is.
    """

    scratch: Scratch
    grid: Grid
    band: float | None

    def save(self, tile: Tile, objects: Objects, counts: Array | None = None) -> TileFile:
        """`counts` is how many objects of each sample these stand for, if not one each."""
        counts = np.bincount(objects.label) if counts is None else counts
        pixels = np.prod(np.minimum(CHUNK, np.subtract(self.grid.shape, np.multiply(tile, CHUNK))))
        rule = fit_interpolation(self.band) if self.band else None
        if rule is not None and rule.is_exact and (crowded := counts > pixels).any():
            parts = [objects.take(np.flatnonzero(~crowded[objects.label]))]
            for label in np.flatnonzero(crowded):
                some = objects.take(np.flatnonzero(objects.label == label))
                parts.append(_on_pixels(rule, tile, some))
            objects = Objects.joined(parts)
        file = self.scratch / f"{uuid.uuid4().hex}.npy"
        file.save(counts, _narrowed(objects.y, False), *map(_narrowed, objects[1:]))
        return tile, file

    def save_by_tile(self, objects: Objects) -> tuple[TileFile, ...]:
        return tuple(self.save(*item) for item in by_tile(self.grid, objects).items())

    def merge(self, files: Iterable[TileFile]) -> GriddedCatalog:
        paths = defaultdict(list)
        for tile, path in files:
            paths[tile].append(path)
        space = Workspace(self.scratch, "Gridding the catalog")
        merged = space.map(self._merge_tile, sorted(paths.items()))
        return {tile: partial(_load, path) for tile, path in merged}

    def _merge_tile(self, item: tuple[Tile, list[Scratch]]) -> TileFile:
        tile, paths = item
        if len(paths) == 1:
            return tile, paths[0]
        counts = [next(path.load()) for path in paths]
        size = max(map(len, counts))
        total = np.sum([np.pad(count, (0, size - len(count))) for count in counts], axis=0)
        return self.save(tile, Objects.joined([_load(path) for path in paths]), total)


def grid_catalog(
    space: Workspace, frame: dd.DataFrame, selection: Selection, lmax: float
) -> GriddedCatalog:
    """A catalog's objects on the map, with their own weights, for fields that end at lmax."""
    assert space.scratch is not None
    gridder = Gridder(space.scratch, selection.grid, lmax / selection.grid.nyquist)
    save = dask.delayed(lambda rows: gridder.save_by_tile(selection.objects(rows)[0]))
    work = [save(part) for part in selection.columns(frame).to_delayed()]
    files = compute(work, label="Reading the catalog")
    return gridder.merge(file for some in files for file in some)


def _on_pixels(rule: Interpolation, tile: Tile, objects: Objects) -> Objects:
    pixels = spread_on_tile(rule, tile, objects.y, objects.x, objects.weight)
    # Weights already on pixels spread no further, but for rounding, which must not creep outwards.
    brim = rule.taps // 2
    pixels = pixels[BRIM - brim : brim - BRIM, BRIM - brim : brim - BRIM]
    y, x = np.nonzero(pixels)
    placed = Objects.plain(y + (tile[0] * CHUNK - brim + 0.0), x + (tile[1] * CHUNK - brim + 0.0))
    label = np.broadcast_to(objects.label[:1], len(y))
    return placed._replace(weight=pixels[y, x].astype(float), label=label)


def _narrowed(column: Array, may_be_one: bool = True) -> Array:
    """The same values in fewer bytes, since every simulated sky reads them again."""
    if may_be_one and (column[-1:] == column[:1]).all() and (column == column[:1]).all():
        return column[:1]
    for part in (column[:8], column):
        with np.errstate(over="ignore"):
            if column.dtype != float or (part.astype(np.float32) != part).any():
                return column
    return column.astype(np.float32)


def _load(file: Scratch) -> Objects:
    _, *columns = file.load()
    wide = (c.astype(float, copy=False) if c.dtype.kind == "f" else c for c in columns)
    count = len(columns[0])
    return Objects(*(c if len(c) == count else c.repeat(count) for c in wide))
