"""From a catalog's rows to its CatalogGrid, by a map–reduce whose outcome is kept in scratch.

Partitions are gridded in any order, each into files of its own. A tile that is left in many pieces
is then gathered into one.
"""

import itertools
import math
import random
import uuid
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.errors import log
from daskscreen.io.catalogs.partitions import identity_of
from daskscreen.objects.apertures import Apertures
from daskscreen.objects.catalog_grid import CatalogGrid, Content, Piece
from daskscreen.objects.overview import Draw
from daskscreen.objects.selection import Selection, in_sky_order, is_count_map
from daskscreen.objects.spreading import Cells, Spreader, TileWeights, grid_stride, tile_pixels
from daskscreen.objects.tiles import (
    Objects,
    Status,
    Tile,
    by_tile,
    count_statuses,
    reading_order,
    tile_counts,
    tile_numbers,
)
from daskscreen.storage.fields import blocks, keeping_chunks
from daskscreen.storage.layout import CHUNK
from daskscreen.storage.locations import Location
from daskscreen.tasks import Scratch, Workspace, compute, key_of, spare_threads
from daskscreen.tasks.cluster import thread_count
from daskscreen.tasks.scratch import CATALOG

# Above this many objects for each of a grid's pixels, a plane of weights is quicker than they are.
CROWDED = 0.12
# Rows that are spread at once, and the fewest that are worth a thread of their own.
AT_ONCE, IN_THREAD = 2**17, 2**19
# A tile is left in up to this many pieces of weights, and so many pieces are read at once.
MOST_PIECES = 8
# The pixels of all the planes, for one sign, that a task may fill at once.
MOST_HELD = 2**24
# The tiles whose Cells are remembered, for partitions that cover the same sky.
REMEMBERED = 32


@dataclass(frozen=True, eq=False)
class Gridding:
    """The way from a catalog's rows to its CatalogGrid, on the map that `apertures` measure.

    A tile is spread onto every `stride`-th row and column, and `by_sign` of T_L if asked, once it
    has `crowded` objects for each of those pixels. With no stride, all the objects stay loose.
    """

    selection: Selection
    apertures: Apertures
    stride: int | None
    by_sign: bool = False
    crowded: float = CROWDED

    def __dask_tokenize__(self) -> str:
        """dask would otherwise pickle the apertures many times over, only to name the tasks."""
        return vars(self).setdefault("token", uuid.uuid4().hex)

    def of(
        self,
        frame: dd.DataFrame,
        work: Scratch,
        kept: Scratch | None = None,
        likenesses: Sequence[object] = (),
    ) -> CatalogGrid:
        """A grid that is `kept` if one suits this map, or else a new one.

        One is kept for the catalog, and one more for each of the map's ever closer `likenesses`
        if those before do not suit it. A catalog whose rows could have changed unseen is not kept.
        """
        if self.stride and is_count_map(frame):  # A lattice would beat against the grid's.
            return replace(self, stride=None).of(frame, work, kept, likenesses)
        if kept and (name := _key(frame, self.selection)):
            closer = [key_of(name, self._layout, likeness) for likeness in likenesses]
            for key in (name, *closer, key_of(closer, self.by_sign)):
                if not (address := kept.find_store(CATALOG, key)):
                    build = partial(self._build, frame)
                    return self._open(kept.cached_store(CATALOG, key, build))[0]
                found, layout = self._open(address)
                if layout == self._layout and self._suits(found):
                    log.info(f"Reusing the catalog in {address}.")
                    return found
        self._build(frame, folder := work / uuid.uuid4().hex)
        return self._open(str(folder.prefix))[0]

    def of_partition(self, rows: pd.DataFrame, folder: Scratch, threads: int) -> pd.Series:
        shares = blocks(len(rows), max(math.ceil(len(rows) / threads), IN_THREAD))
        if len(shares) < 2 or self.selection.derive:
            return pd.Series([self._of_rows(folder, rows)])
        with ThreadPoolExecutor(threads) as pool:
            parts = pool.map(partial(self._of_rows, folder), [rows.iloc[some] for some in shares])
            return pd.Series([CatalogGrid.joined(list(parts))])

    @keeping_chunks()
    def _of_rows(self, folder: Scratch, rows: pd.DataFrame) -> CatalogGrid:
        """A glance at the rows shows the crowded tiles, and then they pass through just once."""
        selection, step = self.selection, Draw.step(len(rows))
        glance, status = selection.objects(few := rows.iloc[::step])
        counts, draw = np.zeros(len(Status), int), Draw.of(*selection.unselected(few, status), step)
        if tiles := self._crowded_tiles(glance, step):
            spreader = self._spreader(tiles, float(glance.weight[glance.y > -1].max()), step)
            size = len(rows) if selection.derive else AT_ONCE  # A shuffle needs all of them.
            for objects, status in selection.in_blocks(rows, size):
                counts += count_statuses(status, Status.off_map)
                spreader.add(objects)
            found = self._saved(folder, spreader)
        else:
            objects, status = (glance, status) if step == 1 else selection.objects(rows)
            counts += count_statuses(status, Status.off_map)
            loose = by_tile(selection.grid, objects).items()
            found = CatalogGrid.saved(selection.grid, folder, loose)
        counts[Status.off_map] -= found.counts.sum() + sum(piece.n_loose for piece in found.pieces)
        return replace(found, counts=counts + found.counts, draw=Draw.merged([draw, found.draw]))

    def _build(self, frame: dd.DataFrame, folder: Scratch) -> None:
        rows = in_sky_order(frame, self.selection.grid)
        task = partial(self.of_partition, folder=folder, threads=spare_threads(rows.npartitions))
        parts = rows.map_partitions(task, meta=(None, object), enforce_metadata=False)
        whole = parts.reduction(_joined, meta=(None, object), split_every=8)
        found = compute(whole, label="Reading the catalog").iloc[0]
        scattered = [part for part in found.by_tile().values() if self._is_scattered(part)]
        if scattered:
            gathered = Workspace(folder, "Gridding the catalog").map(self._gathered, scattered)
            tiles, files = {p.pieces[0].tile for p in scattered}, {p.file for p in found.pieces}
            rest = [piece for piece in found.pieces if piece.tile not in tiles]
            found = CatalogGrid.joined([replace(found, pieces=rest), *gathered])
            for name in files - {piece.file for piece in found.pieces}:
                (folder.prefix / name).unlink()
        (folder / "draw.npy").save(*found.draw)
        _remembered_cells.cache_clear()
        folder.finish_listing([self._layout, found.pieces, found.counts.tolist()])

    def _open(self, address: str) -> tuple[CatalogGrid, str]:
        """A stored grid, and the layout that it was made with."""
        folder = Scratch(Location(address))
        layout, listed, counts = folder.listing()
        pieces = [Piece(tuple(tile), *others) for tile, *others in listed]
        # A power of two leaves every digit as it is, and keeps the weights' squares in range.
        # Its steps are so wide that each Stokes component finds the same one.
        heaviest = max((piece.heaviest for piece in pieces), default=1)
        unit = 2.0 ** min(16 * round(math.frexp(heaviest)[1] / 16), 1008)
        grid, draw = self.selection.grid, Draw(*(folder / "draw.npy").load())
        return CatalogGrid(grid, folder, pieces, np.array(counts), draw, unit), layout

    def _suits(self, catalog: CatalogGrid) -> bool:
        """Whether its weights are just what this map would give."""
        digests = {piece.tile: list(piece.digests) for piece in catalog.pieces if piece.digests}
        if any(len(own) <= self.by_sign for own in digests.values()):
            return False
        tiles = sorted(digests.items(), key=lambda item: reading_order(item[0]))
        runs = blocks(len(tiles), min(len(tiles) // max(thread_count(), 1) + 1, 16))
        space = Workspace(catalog.folder, "Checking the catalog's grid")
        return not tiles or all(space.map(self._has_digests, [tiles[run] for run in runs]))

    @keeping_chunks()
    def _has_digests(self, tiles: list[tuple[Tile, list[str]]]) -> bool:
        assert self.stride is not None
        cells = partial(Cells.of, self.apertures, self.stride, self.by_sign)
        found = ((cells(tile).digests, digests) for tile, digests in tiles)
        return all(own == digests[: len(own)] for own, digests in found)

    @property
    def _layout(self) -> str:
        return f"{self.stride} {self.crowded}"

    @property
    def _planes(self) -> int:
        """A tile's planes for each sign of T_L: u for each label, and u·v and u·v² if they move."""
        return len(self.selection.labels) * (3 if self.selection.moving else 1)

    @property
    def _crowd(self) -> float:
        """The objects in a tile from which they are better spread. More planes need more."""
        return self.crowded * (CHUNK / (self.stride or 1)) ** 2 * (1 + self._planes) / 2

    def _is_crowded(self, tile: Tile, count: float) -> bool:
        if not self.stride or count < self._crowd:
            return False
        rows, _ = tile_pixels(self.selection.grid, self.stride, tile)
        return self.apertures.reach(rows) is not None

    def _crowded_tiles(self, glance: Objects, step: int) -> list[Tile]:
        """The tiles that are surely crowded, by one object in `step`. `_gathered` finds others."""
        grid = self.selection.grid
        counts = np.bincount(tile_numbers(grid, glance) + 1, minlength=1)[1:] * (step + 1) / 2
        numbers = np.flatnonzero(counts >= self._crowd)
        tiles = {divmod(n, tile_counts(grid)[1]): counts[n] for n in numbers.tolist()}
        crowded = [tile for tile, count in tiles.items() if self._is_crowded(tile, count)]
        most = math.ceil(MOST_HELD / self._planes / (CHUNK / (self.stride or 1)) ** 2)
        return sorted(crowded, key=lambda tile: -tiles[tile])[:most]

    def _is_scattered(self, tile: CatalogGrid) -> bool:
        """Whether a tile has too many pieces of weights, or loose objects that belong in them."""
        spread = sum(not piece.n_loose for piece in tile.pieces)
        unseen = sum(piece.n_loose for piece in tile.pieces if not piece.digests)
        if spread:
            return spread > MOST_PIECES or unseen > 0
        return self._is_crowded(tile.pieces[0].tile, unseen)

    @keeping_chunks()
    def _gathered(self, part: CatalogGrid) -> CatalogGrid:
        """A tile's pieces, with its unseen objects spread, and its weights in a few."""
        tile, spread = part.pieces[0].tile, [piece for piece in part.pieces if not piece.n_loose]
        unseen = [piece for piece in part.pieces if not piece.digests]
        parts = [replace(part, pieces=[p for p in part.pieces if p.n_loose and p.digests])]
        if unseen:
            step = Draw.step(sum(piece.n_loose for piece in unseen))
            spreader = self._spreader([tile], max(piece.heaviest for piece in unseen), step)
            for objects in _in_turn(part, unseen):
                assert isinstance(objects, Objects)
                spreader.add(objects)
            parts.append(self._saved(part.folder, spreader))
        if len(spread) > MOST_PIECES:
            total: list[TileWeights] = []
            for weights in _in_turn(part, spread):
                assert isinstance(weights, TileWeights)
                total = [TileWeights.total_of([*total, weights])]
            (piece,) = CatalogGrid.saved(part.grid, part.folder, [(tile, total[0])]).pieces
            spread = [piece._replace(digests=spread[0].digests)]
        return CatalogGrid.joined([*parts, replace(part, pieces=spread)])

    def _spreader(self, tiles: Sequence[Tile], scale: float, step: int) -> Spreader:
        selection, layout = self.selection, (self.apertures, self.stride, self.by_sign)
        # In an order of its own, so that threads that need the same tiles share the work.
        shuffled = random.Random().sample(tiles, len(tiles))
        cells = dict(sorted((tile, _remembered_cells(*layout, tile)) for tile in shuffled))
        return Spreader(self.apertures, cells, selection.labels, selection.moving, scale, step)

    def _saved(self, folder: Scratch, spreader: Spreader) -> CatalogGrid:
        """All that has been added to a Spreader, in files."""
        weights = CatalogGrid.saved(self.selection.grid, folder, spreader.finish())
        loose = CatalogGrid.saved(weights.grid, folder, spreader.loose)
        digests = {tile: cells.digests for tile, cells in spreader.cells.items()}
        pieces = [*weights.pieces, *loose.pieces]
        pieces = [piece._replace(digests=digests.get(piece.tile, ())) for piece in pieces]
        return CatalogGrid(loose.grid, folder, pieces, spreader.counts, spreader.draw)


def grid_catalog(
    frame: dd.DataFrame,
    selection: Selection,
    lmax: float,
    work: Scratch,
    kept: Scratch | None = None,
) -> CatalogGrid:
    """All of a catalog's objects, with their own weights and no map's, for fields up to lmax."""
    no_map, stride = Apertures(selection.grid, {}, {}), grid_stride(selection.grid, lmax)
    return Gridding(selection, no_map, stride).of(selection.columns(frame), work, kept, ["no map"])


def is_kept(frame: dd.DataFrame, selection: Selection, kept: Scratch) -> bool:
    """Whether an earlier run has left a grid of these objects."""
    return bool((name := _key(frame, selection)) and kept.find_store(CATALOG, name))


def _key(frame: dd.DataFrame, selection: Selection) -> str | None:
    return (name := identity_of(frame)) and key_of(name, selection.key)


def _in_turn(catalog: CatalogGrid, pieces: Sequence[Piece]) -> Iterable[Content]:
    """What some pieces hold, a few of them at a time."""
    runs = (replace(catalog, pieces=pieces[run]) for run in blocks(len(pieces), MOST_PIECES))
    return itertools.chain.from_iterable(runs)


def _joined(parts: pd.Series) -> pd.Series:
    found = [some for some in np.ravel(parts.to_numpy()) if isinstance(some, CatalogGrid)]
    return pd.Series([CatalogGrid.joined(found) if found else None])


# Apertures are told apart by their identity, so no other run's are found here.
_remembered_cells = lru_cache(maxsize=REMEMBERED)(Cells.of)
