"""Objects as weights on the pixels of their tiles, with the fate of each counted exactly.

On a field that ends well below the grid's Nyquist, Σ weights·field is the sum over the objects.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from daskscreen.kernels.compile import read_only
from daskscreen.kernels.spreading import (
    BLOCK,
    BRIM,
    LOOSE,
    NEGATIVE,
    UNSURE,
    WEIGHTED,
    sharpen,
    spread_on_planes,
)
from daskscreen.objects.apertures import Apertures, Pixels, bilinear_product
from daskscreen.objects.overview import Draw
from daskscreen.objects.tiles import (
    Objects,
    Status,
    Tile,
    by_tile,
    count_statuses,
    distinct,
    tile_counts,
)
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import THINNED_BAND, fit_interpolation, fit_spreading
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import BORDER
from daskscreen.storage.fields import Field, widened, window
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import key_of

# The grid's pixels around an object that hold nearly all of its weight.
CORE = 4
# The cells that can hold objects: the tile's, and one before for those on the map's very rim.
INNER = np.s_[BRIM - 1 : -BRIM, BRIM - 1 : -BRIM]
# The highest ℓ of T_L·T_S, as a share of the grid's Nyquist. Hardly any power is near that end.
PRODUCT_BAND = 0.76
# ivar is smooth enough to multiply a grid if its second differences are under this share of it.
SMOOTH = 4e-3
# Objects that may wait to be dropped or left loose.
MOST_WAITING = 2**18


class TileWeights(NamedTuple):
    """A tile's objects on its `pixels`, for each of some `labels`.

    `planes` are over (label, sign of T_L, k, row, column), and hold u·vᵏ/`scale` for velocities v.
    There is one sign unless the objects were told apart by it. `tallies` are over (label, k, block
    row, block column), and hold the count and Σ (u·vᵏ/scale)². u lacks the map's ivar unless
    `has_ivar`. `t_large` is T_L at the pixels, once that has been measured.
    """

    pixels: Pixels
    labels: Array
    planes: Array
    tallies: Array
    scale: float
    has_ivar: bool
    t_large: Array = np.zeros(0, np.float32)

    @classmethod
    def total_of(cls, parts: Sequence["TileWeights"]) -> "TileWeights":
        """Several parts of one tile's objects, together."""
        if len(parts) == 1:
            return parts[0]
        labels = np.unique(np.concatenate([part.labels for part in parts]))
        first, scale = parts[0], max(part.scale for part in parts)
        planes = np.zeros((len(labels), *first.planes.shape[1:]), np.float32)
        tallies = np.zeros((len(labels), *first.tallies.shape[1:]))
        for part in parts:
            factor = float(part.scale / scale)
            for own, place in enumerate(np.searchsorted(labels, part.labels)):
                planes[place] += part.planes[own] * factor if factor != 1 else part.planes[own]
                tallies[place] += part.tallies[own] * [1, factor**2]
        return first._replace(labels=labels, planes=planes, tallies=tallies, scale=scale)

    def with_ivar(self, apertures: Apertures) -> "TileWeights":
        """The whole weights, on the map of these apertures."""
        if self.has_ivar or apertures.ivar is None:
            return self
        ivar = np.nan_to_num(window(apertures.ivar, apertures.grid, *self.pixels, 0))
        ivar /= (greatest := float(ivar.max()) or 1.0)
        squares = ivar[BLOCK // 2 :: BLOCK, BLOCK // 2 :: BLOCK, None].astype(float) ** [0, 2]
        planes, tallies = self.planes * ivar, self.tallies * squares
        return TileWeights(self.pixels, self.labels, planes, tallies, self.scale * greatest, True)

    @property
    def tile(self) -> Tile:
        return self.pixels[0][BRIM] // CHUNK, self.pixels[1][BRIM] // CHUNK

    @property
    def total(self) -> Array:
        """The weights u of all its objects, over (row, column)."""
        return self.planes[:, :, 0].sum(axis=(0, 1)) * np.float32(self.scale)

    @property
    def points(self) -> tuple[Array, Array, Array]:
        """The y, x and total weight of each pixel that has any."""
        rows, columns = np.nonzero(total := self.total)
        y, x = (np.array(axis, float) for axis in self.pixels)
        return y[rows], x[columns], total[rows, columns]


def grid_stride(grid: Grid, band: float, product_band: float = 0) -> int | None:
    """How many pixels apart a grid may be, for fields and products that end at these multipoles."""
    needed = max(band / THINNED_BAND, product_band / PRODUCT_BAND)
    return next((stride for stride in (4, 2, 1) if stride * needed <= grid.nyquist), None)


def tile_pixels(grid: Grid, stride: int, tile: Tile) -> Pixels:
    """Every `stride`-th row and column of a tile and its brim: a whole number of blocks."""
    brim, block = BRIM * stride, BLOCK * stride
    ends = (min((n + 1) * CHUNK, size) for n, size in zip(tile, grid.shape, strict=True))
    rows, columns = (
        range(n * CHUNK - brim, math.ceil(end / block) * block + brim, stride)
        for n, end in zip(tile, ends, strict=True)
    )
    return rows, columns


class Cells(NamedTuple):
    """What a map makes of the objects between a tile's `pixels`, as `flags` for each such cell.

    An object's weight is multiplied by each of the `maps`, which rise to 1, and by `scale`. They
    include the ivar if `has_ivar`. `t_large` is T_L at the pixels if its sign is wanted, in units
    of its `_sag`. The first of the `digests` changes with anything that the weights take from the
    map, and the second with T_L.
    """

    pixels: Pixels
    flags: Array
    maps: list[Array]
    scale: float
    has_ivar: bool
    t_large: Array | None
    digests: list[str]

    @classmethod
    def of(cls, apertures: Apertures, stride: int, by_sign: bool, tile: Tile) -> Self:
        grid = apertures.grid
        pixels = tile_pixels(grid, stride, tile)
        loose = _near_missing(apertures, pixels)
        maps = _unless_ones(apertures.weight, grid, pixels)
        weighted = _at_any_corner(maps[0] > 0, stride) if maps else True
        # A smooth ivar multiplies the grid later, so that the grid serves other maps too.
        has_ivar = bool((_near_rough_ivar(apertures, pixels) & ~loose)[INNER].any(where=weighted))
        maps += _unless_ones(apertures.ivar, grid, pixels) if has_ivar else []
        greatest = [float(np.fmax.reduce(values, None)) or 1.0 for values in maps]
        maps = [values / np.float32(top) for values, top in zip(maps, greatest, strict=True)]

        flags, loose = np.zeros(loose.shape, np.uint8), loose[INNER]
        for values in maps:
            flags[INNER] |= _at_any_corner(values != 1, stride) * np.uint8(WEIGHTED)
            if loose.any():  # Objects with no weight are dropped, wherever they are.
                loose = loose & _at_any_corner(values > 0, stride)
        flags[INNER] |= loose * np.uint8(LOOSE)
        parts = [(np.packbits(m == 1), np.packbits(m == 0), m[(m != 1) & (m != 0)]) for m in maps]
        border = None
        if apertures.zone is not None and not all(values.all() for values in maps):
            border = np.packbits(window(apertures.zone, grid, *_inner(pixels), BORDER) >= BORDER)
        digests, t_large = [key_of(parts, greatest, border, np.packbits(loose))], None
        if by_sign:
            t_large = apertures.against_grid(pixels, "large")[0]
            t_large /= _sag(t_large)
            flags[INNER] |= _sign_flags(t_large)
            digests.append(key_of(t_large))
        return cls(pixels, flags, maps, math.prod(greatest), has_ivar, t_large, digests)

    def has_weight(self, objects: Objects) -> Array:
        """Whether the map gives each object any weight."""
        corner = self.pixels[0][BRIM - 1], self.pixels[1][BRIM - 1]
        return bilinear_product([[(values, corner)] for values in self.maps], *objects[:2]) > 0


class Spreader:
    """Adds objects, in any order, to planes of weights on the tiles whose `cells` it has.

    Their weights are multiplied by the map's, and those with none are counted, just as `apertures`
    does at objects. Each of the `labels` has its own planes, which hold weights in multiples of
    `scale`, and velocities too if the objects are `moving`. One object in `step` is drawn.
    """

    def __init__(
        self,
        apertures: Apertures,
        cells: Mapping[Tile, Cells],
        labels: Sequence[int],
        moving: bool,
        scale: float,
        step: int,
    ) -> None:
        self.apertures, self.cells, self.labels = apertures, cells, np.array(labels)
        self.scale, self.step = scale, step
        self.counts, self.loose = np.zeros(len(Status), np.int64), list[tuple[Tile, Objects]]()
        self._waiting, self._drawn = list[Objects](), list[list[Array]]()

        first = next(iter(cells.values()))
        stride, self._signs = first.pixels[0].step, 1 + (first.t_large is not None)
        side, count = CHUNK // stride + 2 * BRIM, len(cells) * len(labels) * self._signs
        self._planes = np.zeros((3 if moving else 1, count, side, side), np.float32)
        self._tallies = np.zeros((1 + moving, count, side // BLOCK, side // BLOCK, 2))
        # One more slot, all LOOSE, serves the other tiles, and a row of them beyond the map.
        flags = np.full((len(cells) + 1, side, side), LOOSE, np.uint8)
        t_large, (down, across) = np.empty(flags.shape, np.float32), tile_counts(apertures.grid)
        layers, width = max(len(own.maps) for own in cells.values()), CHUNK + stride + 1
        maps = np.empty((len(cells), layers, width, width), np.float32)
        slots = np.full((down + 1, across), len(cells), np.int32)
        for slot, (tile, own) in enumerate(cells.items()):
            slots[tile], box = slot, tuple(map(slice, own.flags.shape))
            flags[slot][box] = own.flags
            for layer, values in itertools.zip_longest(maps[slot], own.maps) if own.maps else ():
                layer[tuple(map(slice, own.maps[0].shape))] = 1 if values is None else values
            if own.t_large is not None:
                t_large[slot][box] = own.t_large
        band = apertures.measured["large"].band if self._signs > 1 else 0
        rule = fit_interpolation(stride * band / apertures.grid.nyquist)
        ends = tuple(size - 0.5 for size in apertures.grid.shape)
        by_slot = flags, (t_large, rule.table, rule.taps), maps.reshape(-1, width, width)
        self._tiles = slots, *by_slot, ends, 1 / stride, len(labels) * self._signs

    def add(self, objects: Objects) -> None:
        """Most objects are spread, counted and drawn at once. The others wait, to be sorted out."""
        others, drawn = self._spread(objects), np.arange(0, len(objects.y), self.step)
        self.counts[Status.used] += len(objects.y) - len(others)
        if len(others):
            drawn = drawn[others.searchsorted(drawn) == others.searchsorted(drawn, "right")]
            self._waiting.append(objects.take(others))
        self._drawn.append([objects.y[drawn], objects.x[drawn], np.zeros(len(drawn), np.uint8)])
        if sum(len(some.y) for some in self._waiting) > MOST_WAITING:
            self._sort_out()

    def finish(self) -> Iterator[tuple[Tile, TileWeights]]:
        """Each tile's weights. After this, `loose`, `counts` and `draw` are complete."""
        self._sort_out()
        by_label = len(self.cells), len(self.labels), self._signs
        planes, tallies = (
            np.moveaxis(some.reshape(len(some), *by_label, *some.shape[2:]), 0, 3)
            for some in (self._planes, self._tallies)
        )
        for slot, (tile, own) in enumerate(self.cells.items()):
            height, width = own.flags.shape
            tally = tallies[slot, ..., : height // BLOCK, : width // BLOCK, :].sum(axis=1)
            found = np.flatnonzero(tally.any(axis=(1, 2, 3, 4)))
            weights = np.ascontiguousarray(planes[slot, ..., :height, :width][found])
            sharpen(weights.reshape(-1, height, width), fit_spreading().sharpening)
            held = self.labels[found], weights, tally[found]
            yield tile, TileWeights(own.pixels, *held, self.scale * own.scale, own.has_ivar)

    @property
    def draw(self) -> Draw:
        y, x, status = map(np.concatenate, zip(*self._drawn, strict=True))
        return Draw.of(y, x, status, self.step)

    def _sort_out(self) -> None:
        """Drop each waiting object that the map gives no weight, and leave the others loose."""
        apertures, waiting, self._waiting = self.apertures, self._waiting, []
        tiles = by_tile(apertures.grid, Objects.joined(waiting)) if waiting else {}
        for tile, some in tiles.items():
            if cells := self.cells.get(tile):
                weighted = cells.has_weight(some)
                dropped, some = (some.take(np.flatnonzero(own)) for own in (~weighted, weighted))
                if len(dropped.y):
                    status = apertures.why_unweighted(dropped)
                    self.counts += count_statuses(status)
                    self._drawn.append([own[:: self.step] for own in (*dropped[:2], status)])
            self.loose.append((tile, some))

    def _spread(self, objects: Objects) -> Array:
        """Add the objects that can be spread to the planes, and return the others' numbers."""
        further = np.zeros(0, np.int16)
        if len(self.labels) > 1:
            further = (objects.label - self.labels[0].item()) * self._signs
        with np.errstate(over="ignore"):
            weight = distinct(objects.weight) / self.scale
        velocity = objects.velocity if len(self._planes) > 1 else np.zeros(0)
        columns = *map(read_only, (objects.y, objects.x, weight, velocity)), further
        table = fit_spreading().table
        return np.sort(spread_on_planes(table, self._tiles, columns, self._planes, self._tallies))


def _inner(pixels: Pixels) -> Pixels:
    """All the map's pixels around the INNER cells."""
    rows, columns = (range(axis[BRIM - 1], axis[-BRIM] + 1) for axis in pixels)
    return rows, columns


def _unless_ones(field: Field | None, grid: Grid, pixels: Pixels) -> list[Array]:
    """A map of weights around the INNER cells, unless it is 1 everywhere there."""
    values = np.ones(1) if field is None else window(field, grid, *_inner(pixels), 0)
    return [values] if (values != 1).any() else []


def _near_missing(apertures: Apertures, pixels: Pixels) -> Array:
    """The cells whose objects' weights would reach pixels whose apertures lack some sky."""
    grid, stride = apertures.grid, pixels[0].step
    down, across = (math.ceil(n / stride) for n in apertures.reach(pixels[0]) or ())
    rows, columns = widened(pixels[0], down * stride), widened(pixels[1], across * stride)
    missing = np.zeros((len(rows) // stride, len(columns) // stride), bool)
    fields = [(apertures.fields[name], own.whole) for name, own in apertures.measured.items()]
    for field, whole in fields or [(np.broadcast_to(0.0, grid.shape), True)]:
        if whole:
            missing |= np.isnan(window(field, grid, rows[::stride], columns[::stride], np.nan))
        else:
            values = window(field, grid, widened(rows, 0, 1), widened(columns, 0, 1), np.nan)
            missing |= _at_any_corner(np.isnan(values), stride)
    near = _grown(missing, (max(down + CORE, BRIM), max(across + CORE, BRIM)))
    return near[down : len(near) - down, across : near.shape[1] - across]


def _near_rough_ivar(apertures: Apertures, pixels: Pixels) -> Array:
    """The cells whose objects' weights would reach a step or a kink in the ivar."""
    if apertures.ivar is None:
        return np.zeros((1, 1), bool)
    rows, columns = (widened(axis, 0, 1) for axis in pixels)
    ivar = window(apertures.ivar, apertures.grid, rows, columns, 0)
    rough = ~(ivar > 0)
    rough[1:-1] |= np.abs(np.diff(ivar, 2, 0)) > SMOOTH * ivar[1:-1]
    rough[:, 1:-1] |= np.abs(np.diff(ivar, 2, 1)) > SMOOTH * ivar[:, 1:-1]
    return _grown(_at_any_corner(rough, pixels[0].step), (BRIM, BRIM))


def _sag(t_large: Array) -> float:
    """A bound on how far T_L strays from a bilinear surface: an eighth of its curvature does."""
    inner = t_large[BRIM - 2 : 2 - BRIM, BRIM - 2 : 2 - BRIM]
    return sum(float(np.abs(np.diff(inner, 2, axis)).max()) for axis in (0, 1)) / 6 or 1.0


def _sign_flags(t_large: Array) -> Array:
    """NEGATIVE or UNSURE for each of the INNER cells, from T_L/`_sag` at its corners."""
    corners = t_large[BRIM - 1 : 1 - BRIM, BRIM - 1 : 1 - BRIM]
    low, high = _at_any_corner(corners <= 1, 1), _at_any_corner(corners >= -1, 1)
    return ~high * np.uint8(NEGATIVE) | (low & high) * np.uint8(UNSURE)


def _at_any_corner(marked: Array, side: int) -> Array:
    """The cells of `side` × `side` pixels that have a marked one within them or on their rim."""
    rows, columns = (length - side for length in marked.shape)
    marked = functools.reduce(np.logical_or, (marked[n : n + rows : side] for n in range(side + 1)))
    marked = functools.reduce(np.logical_or, (marked[:, n : n + columns] for n in range(side + 1)))
    return marked[:, ::side].copy()


def _grown(marked: Array, reach: Sequence[int]) -> Array:
    """All that lies within so many rows and columns of a marked pixel."""
    for lines, wanted in zip((marked, marked.T), reach, strict=True):
        done = 0 if marked.any() else wanted
        while step := min(done + 1, wanted - done):
            lines[step:] |= lines[:-step]
            lines[:-step] |= lines[step:]
            done += step
    return marked
