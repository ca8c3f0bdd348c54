"""A catalog on a map's grid, tile by tile: all that a stack and its errors need of it.

A stack is linear in the catalog, so the objects of a crowded tile are held as weights on its
pixels, and those of a sparse one are left loose. Partitions are gridded in any order, each into
files of its own, and then the pieces of a crowded tile are added up.
"""

import itertools
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.errors import log
from daskscreen.io.catalogs.partitions import identity_of
from daskscreen.io.fields import Box, blocks, keeping_chunks
from daskscreen.io.layout import CHUNK
from daskscreen.io.outputs import write_whole
from daskscreen.io.paths import place
from daskscreen.kernels.interpolation import spread
from daskscreen.objects.apertures import Apertures
from daskscreen.objects.overview import Draw
from daskscreen.objects.selection import Selection, in_sky_order, is_count_map
from daskscreen.objects.spreading import Spreader, TileWeights, grid_stride
from daskscreen.objects.tiles import (
    Objects,
    Status,
    Tile,
    by_tile,
    count_statuses,
    distinct,
    reading_order,
)
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import fit_interpolation
from daskscreen.physics.units import Array
from daskscreen.tasks import Scratch, Workspace, compute, key_of, spare_threads
from daskscreen.tasks.cluster import thread_count
from daskscreen.tasks.scratch import CATALOG

# Above this many objects for each of a grid's pixels, a plane of weights is quicker than they are.
CROWDED = 0.12
# A task takes about this many loose objects. A tile of weights counts as SPREAD_COST of them.
IN_TASK, SPREAD_COST = 2**18, 2**14
# Pieces of loose objects that are read at once, to be spread.
PIECES_AT_ONCE = 32
# Pixels around a tile that its weights may reach.
MARGIN = 64

# What a tile holds of a catalog.
Content = Objects | TileWeights


class Piece(NamedTuple):
    """Some of a tile's objects, in a `file` of `size` bytes.

    Loose ones are `n_loose` rows of these `columns`, from row `start` on. With no columns, the file
    holds TileWeights. A piece that has been through a Spreader bears its `digests`.
    """

    tile: Tile
    file: str
    size: int
    n_loose: int
    heaviest: float
    columns: Sequence[str] = ()
    start: int = 0
    digests: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class CatalogGrid:
    """The objects of a sample and its bins, as `pieces` in a `folder` of scratch.

    `counts` holds, by Status, the rows that are not among the loose objects, and `draw` is a sample
    of those for a figure. Weights are read in multiples of `unit`, and then pass through `change`.
    """

    grid: Grid
    folder: Scratch
    pieces: Sequence[Piece] = ()
    counts: Array = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    draw: Draw = field(default_factory=lambda: Draw.merged([]))
    unit: float = 1.0
    change: Callable[[Content], Content] | None = None

    @classmethod
    def saved(
        cls,
        grid: Grid,
        folder: Scratch,
        contents: Iterable[tuple[Tile, Content]],
        digests: Sequence[str] = (),
    ) -> Self:
        """Each tile's weights go in a file of their own, and all the loose objects in one."""
        pieces, loose = [], []
        for tile, some in contents:
            if isinstance(some, Objects):
                loose += [(tile, some)] * bool(len(some.y))
                continue
            name, ends = f"{uuid.uuid4().hex}.npy", [(a.start, a.stop, a.step) for a in some.pixels]
            size = (folder / name).save(np.array(ends), *map(np.asarray, some[1:]))
            pieces.append(Piece(tile, name, size, 0, 0.0, digests=digests))
        if loose:
            objects, name = Objects.joined([some for _, some in loose]), uuid.uuid4().hex
            plain = Objects.plain(np.full(1, np.nan), np.full(1, np.nan))
            columns = [
                n
                for n, own, usual in zip(Objects._fields, objects, plain, strict=True)
                if (distinct(own) != usual).any()
            ]
            rows = np.stack([getattr(objects, name) for name in columns], axis=1, dtype=float)
            write_whole(folder.prefix / name, rows.data.cast("B"))
            starts = itertools.accumulate((len(some.y) for _, some in loose), initial=0)
            for (tile, some), start in zip(loose, starts, strict=False):
                heaviest = float(distinct(some.weight).max())
                pieces.append(
                    Piece(tile, name, rows.nbytes, len(some.y), heaviest, columns, start, digests)
                )
        return cls(grid, folder, pieces)

    @classmethod
    def joined(cls, parts: Sequence["CatalogGrid"]) -> "CatalogGrid":
        """Parts that lie in one folder, together."""
        pieces = [piece for part in parts for piece in part.pieces]
        counts, draws = (
            np.sum([part.counts for part in parts], axis=0),
            [part.draw for part in parts],
        )
        return replace(parts[0], pieces=pieces, counts=counts, draw=Draw.merged(draws))

    @property
    def tiles(self) -> frozenset[Tile]:
        return frozenset(piece.tile for piece in self.pieces)

    def __iter__(self) -> Iterator[Content]:
        """Each piece's weights in turn, and then all the loose objects."""
        loose: list[Objects] = []
        change = self.change or (lambda content: content)
        for name, run in itertools.groupby(
            sorted(self.pieces, key=lambda p: (p.file, p.start)), lambda p: p.file
        ):
            file, pieces = self.folder / name, list(run)
            if pieces[0].columns:
                loose += _loose_objects(file, pieces)
                continue
            ends, labels, planes, tallies, scale, has_ivar, t_large = file.load()
            rows, columns = (range(*axis) for axis in ends.tolist())
            found = labels, planes, tallies, float(scale) / self.unit, bool(has_ivar), t_large
            yield change(TileWeights((rows, columns), *found))
        if loose:
            objects = Objects.joined(loose)
            weight = np.broadcast_to(distinct(objects.weight) / self.unit, len(objects.y))
            yield change(
                objects._replace(weight=weight if not weight.strides[0] else weight.copy())
            )

    def by_tile(self) -> dict[Tile, "CatalogGrid"]:
        tiles = defaultdict(list)
        for piece in self.pieces:
            tiles[piece.tile].append(piece)
        return {tile: self._part(pieces) for tile, pieces in sorted(tiles.items())}

    def parts(self) -> list["CatalogGrid"]:
        """Neighbouring tiles, in shares of equal work that fill the workers."""
        pieces = sorted(self.pieces, key=lambda piece: reading_order(piece.tile))
        work, threads = np.array([p.n_loose or SPREAD_COST for p in pieces]), max(thread_count(), 1)
        count = threads * math.ceil(work.sum() / IN_TASK / threads)
        numbers = (np.cumsum(work) - work / 2) * count // max(work.sum(), 1)
        runs = itertools.groupby(zip(numbers, pieces, strict=True), lambda pair: pair[0])
        return [self._part([piece for _, piece in run]) for _, run in runs]

    def among(self, labels: Sequence[int]) -> "CatalogGrid":
        """The objects that have one of these labels."""
        return replace(self, change=partial(labelled, labels))

    def density(self, lmax: float, unit: float = 1.0) -> "Density":
        """The map of its weights per sr, each times `unit`."""
        return Density(self.grid, lmax, unit, self.by_tile())

    def _part(self, pieces: Sequence[Piece]) -> "CatalogGrid":
        return CatalogGrid(self.grid, self.folder, pieces, unit=self.unit, change=self.change)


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
        grid, (objects, status) = self.selection.grid, self.selection.objects(rows)
        tiles = by_tile(grid, objects)
        counts, on_map = (
            count_statuses(status, Status.off_map),
            sum(len(o.y) for o in tiles.values()),
        )
        counts[Status.off_map] -= on_map
        step = Draw.step(counts.sum() - counts[Status.off_map])
        y, x, reason = self.selection.unselected(rows, status)
        draw = Draw.of(y[::step], x[::step], reason[::step], step)
        crowded = [(t, tiles.pop(t)) for t in list(tiles) if self._is_crowded(t, len(tiles[t].y))]
        parts = [replace(CatalogGrid.saved(grid, folder, tiles.items()), counts=counts, draw=draw)]

        def spread_tile(item: tuple[Tile, Objects]) -> CatalogGrid:
            return self._spread(folder, item[0], [item[1]], on_map)

        with ThreadPoolExecutor(threads) as pool:
            parts += (pool.map if threads > 1 else map)(spread_tile, crowded)
        return pd.Series([CatalogGrid.joined(parts)])

    def _build(self, frame: dd.DataFrame, folder: Scratch) -> None:
        rows = in_sky_order(frame, self.selection.grid)
        task = partial(self.of_partition, folder=folder, threads=spare_threads(rows.npartitions))
        parts = rows.map_partitions(task, meta=(None, object), enforce_metadata=False)
        found = compute(
            parts.reduction(_joined, meta=(None, object), split_every=8),
            label="Reading the catalog",
        ).iloc[0]
        scattered = {t: part for t, part in found.by_tile().items() if self._needs_merging(t, part)}
        if scattered:
            merged = Workspace(folder, "Gridding the catalog").map(self._merged, scattered.items())
            rest = [piece for piece in found.pieces if not _is_merged(piece, scattered)]
            found = CatalogGrid.joined([replace(found, pieces=rest), *merged])
            needed = {piece.file for piece in found.pieces}
            for name in {p.file for part in scattered.values() for p in part.pieces} - needed:
                (folder.prefix / name).unlink()
        sizes = {piece.file: piece.size for piece in found.pieces}
        sizes["draw.npy"] = (folder / "draw.npy").save(*found.draw)
        folder.finish_listing(sizes, [self._layout, found.pieces, found.counts.tolist()])

    @property
    def _layout(self) -> str:
        return f"{self.stride} {self.crowded}"

    def _open(self, address: str) -> tuple[CatalogGrid, str]:
        """A stored grid, and the layout that it was made with."""
        folder = Scratch(place(address))
        layout, listed, counts = folder.listing()
        pieces = [Piece(tuple(tile), *others) for tile, *others in listed]
        # A power of two leaves every digit as it is, and keeps the weights' squares in range.
        unit = 2.0 ** (math.frexp(max((piece.heaviest for piece in pieces), default=1))[1] - 1)
        grid, draw = self.selection.grid, Draw(*(folder / "draw.npy").load())
        return CatalogGrid(grid, folder, pieces, np.array(counts), draw, unit), layout

    def _suits(self, catalog: CatalogGrid) -> bool:
        """Whether its weights are just what this map would give."""
        digests = {piece.tile: list(piece.digests) for piece in catalog.pieces if piece.digests}
        if any(len(own) <= self.by_sign for own in digests.values()):
            return False
        tiles = sorted(digests, key=reading_order)
        runs = [
            tiles[part]
            for part in blocks(len(tiles), min(len(tiles) // max(thread_count(), 1) + 1, 16))
        ]
        found = (
            Workspace(catalog.folder, "Checking the catalog's grid").map(self._digests, runs)
            if runs
            else []
        )
        pairs = zip(tiles, itertools.chain(*found), strict=True)
        return all(own == digests[tile][: len(own)] for tile, own in pairs)

    @keeping_chunks()
    def _digests(self, tiles: list[Tile]) -> list[list[str]]:
        return [self._spreader(tile).digests for tile in tiles]

    def _spreader(self, tile: Tile) -> Spreader:
        assert self.stride is not None
        return Spreader(self.apertures, self.stride, self.by_sign, tile)

    @property
    def _crowd(self) -> float:
        """The objects in a tile from which they are better spread. More planes need more."""
        planes = len(self.selection.labels) * (3 if self.selection.moving else 1)
        return self.crowded * (CHUNK / (self.stride or 1)) ** 2 * (1 + planes) / 2

    def _is_crowded(self, tile: Tile, count: int) -> bool:
        if not self.stride or count < self._crowd:
            return False
        return self.apertures.reach(self._spreader(tile).pixels[0]) is not None

    def _needs_merging(self, tile: Tile, part: CatalogGrid) -> bool:
        spread = sum(not piece.columns for piece in part.pieces)
        fresh = [piece.n_loose for piece in part.pieces if not piece.digests]
        return spread + len(fresh) > 1 and bool(spread or self._is_crowded(tile, sum(fresh)))

    def _merged(self, item: tuple[Tile, CatalogGrid]) -> CatalogGrid:
        """A tile's pieces as one. Objects that a Spreader has left loose stay where they are."""
        tile, part = item
        pieces = [piece for piece in part.pieces if _is_merged(piece, [tile])]
        groups = (
            replace(part, pieces=pieces[some]) for some in blocks(len(pieces), PIECES_AT_ONCE)
        )
        among = sum(piece.n_loose for piece in pieces)
        return self._spread(part.folder, tile, itertools.chain(*groups), among, pieces)

    @keeping_chunks()
    def _spread(
        self,
        folder: Scratch,
        tile: Tile,
        contents: Iterable[Content],
        among: int,
        earlier: Sequence[Piece] = (),
    ) -> CatalogGrid:
        """The contents of a tile as one piece of weights, and one of the objects left loose."""
        spreader, total, loose, draws = self._spreader(tile), None, [], []
        counts, heaviest = (
            np.zeros(len(Status), np.int64),
            max((p.heaviest for p in earlier), default=0.0),
        )
        for some in contents:
            if isinstance(some, Objects):
                draws.append(spreader.draw(some, among))
                heaviest = max(heaviest, float(distinct(some.weight).max()))
                some, left, more = spreader.spread(some, self.selection.moving)
                loose.append(left)
                counts += more
            total = some if total is None else total.plus(some)
        assert total is not None
        digests = [piece.digests for piece in earlier if piece.digests] or [spreader.digests]
        found: list[tuple[Tile, Content]] = [(tile, total), *((tile, left) for left in loose)]
        saved = CatalogGrid.saved(self.selection.grid, folder, found, digests[0])
        pieces = [piece._replace(heaviest=heaviest) for piece in saved.pieces]
        return replace(saved, pieces=pieces, counts=counts, draw=Draw.merged(draws))


@dataclass(frozen=True, eq=False)
class Density:
    """A catalog's weights per sr, times `unit`: a field whose transform is exact up to `lmax`."""

    grid: Grid
    lmax: float
    unit: float
    tiles: dict[Tile, CatalogGrid]

    def __getitem__(self, box: Box) -> Array:
        (top, bottom, _), width = box[0].indices(self.grid.shape[0]), self.grid.shape[1]
        band = np.zeros((bottom - top, width + CHUNK + 2 * MARGIN), np.float32)
        for tile, part in self.tiles.items():
            near = top - MARGIN < (tile[0] + 1) * CHUNK and tile[0] * CHUNK < bottom + MARGIN
            for some in part if near else ():
                if isinstance(some, Objects):
                    (rows, columns), weights = self._on_pixels(tile, some, top, bottom)
                else:
                    (rows, columns), weights = some.pixels, some.total
                inside = np.flatnonzero((top <= np.array(rows)) & (np.array(rows) < bottom))
                across = slice(columns.start + MARGIN, columns.stop + MARGIN, columns.step)
                band[np.array(rows)[inside] - top, across] += weights[inside]
        values = band[:, MARGIN : MARGIN + width]
        if self.grid.wraps:
            values[:, :MARGIN] += band[:, MARGIN + width : 2 * MARGIN + width]
            values[:, -MARGIN:] += band[:, :MARGIN]
        return (values * (self.unit / self.grid.areas()[top:bottom, None]).astype(np.float32))[
            :, box[1]
        ]

    def _on_pixels(
        self, tile: Tile, objects: Objects, top: int, bottom: int
    ) -> tuple[tuple[range, range], Array]:
        """Loose objects as weights on all the pixels around a tile, if they are near these rows."""
        rule, brim = fit_interpolation(self.lmax / self.grid.nyquist), MARGIN // 2
        rows, columns = (range(n * CHUNK - brim, (n + 1) * CHUNK + brim) for n in tile)
        near = objects.take(np.flatnonzero((top - brim < objects.y) & (objects.y < bottom + brim)))
        pixels = np.zeros((len(rows), len(columns)), np.float32)
        places = near.y - rows.start, near.x - columns.start
        spread(rule.table, rule.taps, *places, np.array(near.weight, float), pixels)
        return (rows, columns), pixels


def grid_catalog(
    frame: dd.DataFrame,
    selection: Selection,
    lmax: float,
    work: Scratch,
    kept: Scratch | None = None,
) -> CatalogGrid:
    """All of a catalog's objects, with their own weights and no map's, for fields up to lmax."""
    gridding = Gridding(
        selection, Apertures(selection.grid, {}, {}), grid_stride(selection.grid, lmax)
    )
    return gridding.of(selection.columns(frame), work, kept, ["no map"])


def is_kept(frame: dd.DataFrame, selection: Selection, kept: Scratch) -> bool:
    """Whether an earlier run has left a grid of these objects."""
    return bool((name := _key(frame, selection)) and kept.find_store(CATALOG, name))


def labelled(labels: Sequence[int] | Array, content: Content) -> Content:
    """The part of a tile's content that has one of these labels."""
    if isinstance(content, Objects):
        return content.take(np.flatnonzero(np.isin(content.label, labels)))
    own = np.isin(content.labels, labels)
    return content._replace(
        labels=content.labels[own], planes=content.planes[own], tallies=content.tallies[own]
    )


def _key(frame: dd.DataFrame, selection: Selection) -> str | None:
    return (name := identity_of(frame)) and key_of(name, selection.key)


def _is_merged(piece: Piece, tiles: Iterable[Tile]) -> bool:
    return piece.tile in tiles and not (piece.columns and piece.digests)


def _loose_objects(file: Scratch, pieces: Sequence[Piece]) -> Iterator[Objects]:
    """Pieces that follow each other in a file are read as one."""
    names, spans = pieces[0].columns, [[pieces[0].start] * 2]
    for piece in pieces:
        spans += [[piece.start] * 2] * (piece.start != spans[-1][1])
        spans[-1][1] += piece.n_loose
    for start, stop in spans:
        rows = np.frombuffer(file.read(8 * len(names) * start, 8 * len(names) * stop))
        columns = dict(zip(names, rows.reshape(stop - start, len(names)).T.copy(), strict=True))
        if "label" in columns:
            columns["label"] = columns["label"].astype(np.int16)
        yield Objects.plain(columns["y"], columns["x"])._replace(**columns)


def _joined(parts: pd.Series) -> pd.Series:
    found = [some for some in np.ravel(parts.to_numpy()) if isinstance(some, CatalogGrid)]
    return pd.Series([CatalogGrid.joined(found) if found else None])
