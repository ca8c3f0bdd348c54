"""A catalog reduced to what later passes need, in files by tile.

Where a sample has more objects than pixels, they are replaced by weights on the pixels. So a pass
over these files costs no more for a billion objects than for as many as the map has pixels.
"""

import io
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.io.layout import CHUNK
from daskscreen.io.outputs import write_whole
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import Interpolation, fit_interpolation
from daskscreen.physics.units import Array
from daskscreen.pipeline import engine
from daskscreen.pipeline.selection import Selection
from daskscreen.pipeline.tiles import BRIM, Objects, Tile, by_tile, spread_on_tile
from daskscreen.pipeline.workspace import Workspace

# One partition's objects in one tile, and the file that holds them.
Piece = tuple[Tile, str]
# For each tile, a function that reads its objects.
Condensed = dict[Tile, Callable[[], Objects]]


@dataclass(frozen=True, eq=False)
class Condenser:
    """Objects are spread onto pixels for fields whose `band` is this share of Nyquist.

    With no band, or too wide a one, every object is kept as it is.
    """

    folder: Path
    grid: Grid
    band: float | None

    def save(self, tile: Tile, objects: Objects, counts: Array | None = None) -> Piece:
        """`counts` is how many objects of each sample these stand for, if not one each."""
        counts = np.bincount(objects.sample) if counts is None else counts
        pixels = np.prod(np.minimum(CHUNK, np.subtract(self.grid.shape, np.multiply(tile, CHUNK))))
        rule = fit_interpolation(self.band) if self.band else None
        if rule is not None and rule.is_exact and (crowded := counts > pixels).any():
            parts = [objects.take(np.flatnonzero(~crowded[objects.sample]))]
            for sample in np.flatnonzero(crowded):
                some = objects.take(np.flatnonzero(objects.sample == sample))
                parts.append(_on_pixels(rule, tile, some))
            objects = Objects.joined(parts)
        path, content = self.folder / f"{uuid.uuid4().hex}.npz", io.BytesIO()
        np.savez(content, counts=counts, **objects._asdict())
        write_whole(path, content.getbuffer())
        return tile, str(path)

    def save_by_tile(self, objects: Objects) -> tuple[Piece, ...]:
        return tuple(self.save(*item) for item in by_tile(self.grid, objects).items())

    def merge(self, pieces: Iterable[Piece]) -> Condensed:
        paths = defaultdict(list)
        for tile, path in pieces:
            paths[tile].append(path)
        space = Workspace(self.folder, "Gridding the catalog")
        merged = space.map(self._merge_tile, sorted(paths.items()))
        return {tile: partial(_load, path) for tile, path in merged}

    def _merge_tile(self, item: tuple[Tile, list[str]]) -> Piece:
        tile, paths = item
        if len(paths) == 1:
            return tile, paths[0]
        counts = [np.load(path)["counts"] for path in paths]
        size = max(map(len, counts))
        total = np.sum([np.pad(count, (0, size - len(count))) for count in counts], axis=0)
        return self.save(tile, Objects.joined([_load(path) for path in paths]), total)


def condense_catalog(
    folder: Path, frame: dd.DataFrame, selection: Selection, lmax: float
) -> Condensed:
    """A catalog's objects on the map, with their own weights, for fields that end at lmax."""
    condenser = Condenser(folder, selection.grid, lmax / selection.grid.nyquist)
    save = dask.delayed(partial(_save_partition, condenser, selection))
    work = [save(part) for part in selection.columns(frame).to_delayed()]
    pieces = engine.compute(work, label="Reading the catalog")
    return condenser.merge(piece for some in pieces for piece in some)


def _save_partition(
    condenser: Condenser, selection: Selection, rows: pd.DataFrame
) -> tuple[Piece, ...]:
    return condenser.save_by_tile(selection.objects(rows)[0])


def _on_pixels(rule: Interpolation, tile: Tile, objects: Objects) -> Objects:
    pixels = spread_on_tile(rule, tile, objects.y, objects.x, objects.weight)
    # Weights already on pixels spread no further, but for rounding, which must not creep outwards.
    brim = rule.taps // 2
    pixels = pixels[BRIM - brim : brim - BRIM, BRIM - brim : brim - BRIM]
    y, x = np.nonzero(pixels)
    placed = Objects.plain(y + (tile[0] * CHUNK - brim + 0.0), x + (tile[1] * CHUNK - brim + 0.0))
    sample = np.broadcast_to(objects.sample[:1], len(y))
    return placed._replace(weight=pixels[y, x].astype(float), sample=sample)


def _load(path: str) -> Objects:
    with np.load(path) as columns:
        return Objects(*(columns[name] for name in Objects._fields))
