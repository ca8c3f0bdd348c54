"""A catalog on a map's grid, tile by tile: all that a stack and its errors need of it.

A stack is linear in the catalog, so the objects of a crowded tile are held as weights on its
pixels. Those of a sparse tile are left loose.
"""

import hashlib
import itertools
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from daskscreen.kernels.interpolation import spread
from daskscreen.objects.apertures import Pixels
from daskscreen.objects.overview import NO_DRAW, Draw
from daskscreen.objects.spreading import TileWeights
from daskscreen.objects.tiles import Objects, Status, Tile, distinct, reading_order, scramble
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import fit_interpolation
from daskscreen.physics.units import Array
from daskscreen.storage.fields import Box
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Scratch
from daskscreen.tasks.cluster import thread_count

# A task takes about this many loose objects, or 32 bytes of weights for each.
IN_TASK = 2**18
# Pixels around a tile that its weights may reach.
MARGIN = 64

# What a tile holds of a catalog.
Content = Objects | TileWeights
Some = TypeVar("Some", Objects, TileWeights)


class Piece(NamedTuple):
    """Some of a tile's objects, in a `file` of `size` bytes.

    Loose ones are `n_loose` rows of these `columns`, from row `start` on. With none, the file holds
    TileWeights. A piece that depends on a map bears the `digests` of its tile's Cells.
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
    draw: Draw = NO_DRAW
    unit: float = 1.0
    change: Callable[[Content], Content] | None = None

    @classmethod
    def saved(cls, grid: Grid, folder: Scratch, contents: Iterable[tuple[Tile, Content]]) -> Self:
        """Each tile's weights go in a file of their own, and all the loose objects in one."""
        pieces, loose = [], []
        for tile, some in contents:
            if isinstance(some, TileWeights):
                pieces.append(_save_weights(folder, tile, some))
            elif len(some.y):
                loose.append((tile, some))
        loose.sort(key=lambda pair: reading_order(pair[0]))
        return cls(grid, folder, pieces + _save_objects(folder, loose))

    @classmethod
    def joined(cls, parts: Sequence["CatalogGrid"]) -> "CatalogGrid":
        """Parts that lie in one folder, together."""
        pieces = [piece for part in parts for piece in part.pieces]
        counts = np.sum([part.counts for part in parts], axis=0)
        draw = Draw.merged([part.draw for part in parts])
        return replace(parts[0], pieces=pieces, counts=counts, draw=draw)

    @property
    def tiles(self) -> frozenset[Tile]:
        return frozenset(piece.tile for piece in self.pieces)

    def __iter__(self) -> Iterator[Content]:
        """Each tile's weights in turn, and then all the loose objects."""
        change = self.change or (lambda content: content)
        spread = (piece for piece in self.pieces if not piece.n_loose)
        for _, pieces in itertools.groupby(sorted(spread, key=_place), _place):
            weights = TileWeights.total_of([_load_weights(self.folder, piece) for piece in pieces])
            yield change(weights._replace(scale=weights.scale / self.unit))
        if loose := [piece for piece in self.pieces if piece.n_loose]:
            objects = Objects.joined(list(_load_objects(self.folder, loose)))
            weight = np.broadcast_to(distinct(objects.weight) / self.unit, len(objects.y))
            yield change(objects._replace(weight=weight.copy() if weight.strides[0] else weight))

    def by_tile(self) -> dict[Tile, "CatalogGrid"]:
        tiles = defaultdict(list)
        for piece in self.pieces:
            tiles[piece.tile].append(piece)
        return {tile: self._part(pieces) for tile, pieces in sorted(tiles.items())}

    def parts(self) -> list["CatalogGrid"]:
        """Neighbouring tiles, in shares of equal work that fill the workers."""
        tiles = [list(own) for _, own in itertools.groupby(sorted(self.pieces, key=_place), _place)]
        # A tile's weights are added up first, so their largest piece sets the work.
        spread = [max(0 if piece.n_loose else piece.size for piece in own) for own in tiles]
        work = np.divide(spread, 32) + [sum(piece.n_loose for piece in own) for own in tiles]
        threads = max(thread_count(), 1)
        count = threads * math.ceil(work.sum() / IN_TASK / threads)
        numbers = (np.cumsum(work) - work / 2) * count // max(work.sum(), 1)
        runs = itertools.groupby(zip(numbers, tiles, strict=True), lambda pair: pair[0])
        return [self._part([piece for _, own in run for piece in own]) for _, run in runs]

    def among(self, labels: Sequence[int]) -> "CatalogGrid":
        """The objects that have one of these labels."""
        return replace(self, change=partial(labelled, labels))

    def density(self, lmax: float, unit: float = 1.0) -> "Density":
        """The map of its weights per sr, each times `unit`."""
        return Density(self.grid, lmax, unit, self.by_tile())

    def _part(self, pieces: Sequence[Piece]) -> "CatalogGrid":
        return CatalogGrid(self.grid, self.folder, pieces, unit=self.unit, change=self.change)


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
        per_area = self.unit / self.grid.areas()[top:bottom, None]
        return values[:, box[1]] * per_area.astype(np.float32)

    def _on_pixels(
        self, tile: Tile, objects: Objects, top: int, bottom: int
    ) -> tuple[Pixels, Array]:
        """Loose objects as weights on all the pixels around a tile, if they are near these rows."""
        rule, brim = fit_interpolation(self.lmax / self.grid.nyquist), MARGIN // 2
        rows, columns = (range(n * CHUNK - brim, (n + 1) * CHUNK + brim) for n in tile)
        near = objects.take(np.flatnonzero((top - brim < objects.y) & (objects.y < bottom + brim)))
        # Sums in float32 would otherwise show the order in which the objects were read.
        near = near.take(np.argsort(scramble(near.y, near.x)))
        pixels = np.zeros((len(rows), len(columns)), np.float32)
        places = near.y - rows.start, near.x - columns.start
        spread(rule.table, rule.taps, *places, np.array(near.weight, float), pixels)
        return (rows, columns), pixels


def labelled(labels: Sequence[int] | Array, content: Some) -> Some:
    """The part of a tile's content that has one of these labels."""
    if isinstance(content, Objects):
        return content.take(np.flatnonzero(np.isin(content.label, labels)))
    own = np.isin(content.labels, labels)
    planes, tallies = content.planes[own], content.tallies[own]
    return content._replace(labels=content.labels[own], planes=planes, tallies=tallies)


def checksum(content: Content) -> int:
    """A number that changes with any object, and for loose ones not with their order."""
    if isinstance(content, TileWeights):
        digest = hashlib.sha256(np.ascontiguousarray(content.planes).data)
        digest.update(repr((content.pixels, content.labels.tolist(), content.scale)).encode())
        return int.from_bytes(digest.digest()[:8])
    # The last digits of a weight depend on the partitioning.
    digits, power = np.frexp(content.weight)
    columns = content.y, content.x, digits.astype("f4"), power, content.velocity, content.label
    return int(scramble(*columns).sum())


def _place(piece: Piece) -> tuple[int, ...]:
    return reading_order(piece.tile)


def _save_weights(folder: Scratch, tile: Tile, weights: TileWeights) -> Piece:
    name, ends = f"{uuid.uuid4().hex}.npy", [(a.start, a.stop, a.step) for a in weights.pixels]
    numbers = np.array([*np.ravel(ends), weights.scale, weights.has_ivar, *weights.labels])
    size = (folder / name).save(numbers, weights.planes, weights.tallies, weights.t_large)
    return Piece(tile, name, size, 0, weights.scale)


def _load_weights(folder: Scratch, piece: Piece) -> TileWeights:
    numbers, planes, tallies, t_large = (folder / piece.file).load()
    ends, (scale, has_ivar), labels = np.split(numbers, [6, 8])
    rows, columns = (range(*axis) for axis in ends.astype(int).reshape(2, 3).tolist())
    held = labels.astype(int), planes, tallies
    return TileWeights((rows, columns), *held, float(scale), bool(has_ivar), t_large)


def _save_objects(folder: Scratch, tiles: Sequence[tuple[Tile, Objects]]) -> list[Piece]:
    """One file of rows, with only the columns in which the objects are not plain."""
    if not tiles:
        return []
    objects, name = Objects.joined([some for _, some in tiles]), uuid.uuid4().hex
    plain = Objects.plain(np.full(1, np.nan), np.full(1, np.nan))
    pairs = zip(Objects._fields, objects, plain, strict=True)
    columns = [column for column, own, usual in pairs if (distinct(own) != usual).any()]
    rows = np.stack([getattr(objects, column) for column in columns], axis=1, dtype=float)
    (folder.prefix / name).write_bytes(rows.data.cast("B"))
    starts = itertools.accumulate((len(some.y) for _, some in tiles), initial=0)
    heaviest = float(distinct(objects.weight).max())
    return [
        Piece(tile, name, rows.nbytes, len(some.y), heaviest, columns, start)
        for (tile, some), start in zip(tiles, starts, strict=False)
    ]


def _load_objects(folder: Scratch, pieces: Sequence[Piece]) -> Iterator[Objects]:
    """Pieces that follow each other in a file are read as one."""
    runs: list[Piece] = []
    turn = {name: n for n, name in enumerate(dict.fromkeys(piece.file for piece in pieces))}
    for piece in sorted(pieces, key=lambda piece: (turn[piece.file], piece.start)):
        last = runs[-1] if runs else piece._replace(file="")
        if (last.file, last.start + last.n_loose) == (piece.file, piece.start):
            runs[-1] = last._replace(n_loose=last.n_loose + piece.n_loose)
        else:
            runs.append(piece)
    for run in runs:
        row, path = 8 * len(run.columns), folder.prefix / run.file
        content = path.read_bytes(row * run.start, row * (run.start + run.n_loose))
        values = np.frombuffer(content).reshape(run.n_loose, -1).T.copy()
        columns = dict(zip(run.columns, values, strict=True))
        if "label" in columns:
            columns["label"] = columns["label"].astype(np.int16)
        yield Objects.plain(columns["y"], columns["x"])._replace(**columns)
