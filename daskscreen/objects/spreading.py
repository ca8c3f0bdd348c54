"""The objects of a crowded tile, as weights on its pixels.

For a band-limited f, Σ u·f(object) = Σ weight·f(pixel). Such a sum then costs the same for any
number of objects. The weights are the adjoint of an interpolation: each object is spread over 6 × 6
pixels, and one filter then undoes the smoothing.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from daskscreen.io.fields import Field, blocks, widened, window
from daskscreen.io.layout import CHUNK
from daskscreen.kernels import spreading
from daskscreen.kernels.compile import read_only
from daskscreen.kernels.interpolation import values_at
from daskscreen.kernels.spreading import BLOCK
from daskscreen.objects.apertures import BATCH, Apertures, Pixels, bilinear_product
from daskscreen.objects.overview import Draw
from daskscreen.objects.tiles import Objects, Status, Tile, count_statuses, distinct
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import THINNED_BAND, fit_interpolation, fit_spreading
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import BORDER
from daskscreen.tasks import key_of

# The grid's pixels around a tile that its weights reach, and those that hold nearly all of them.
BRIM, CORE = 12, 4
# The cells that can hold objects: the tile's, and one before for those on the map's very rim.
INNER = np.s_[BRIM - 1 : -BRIM, BRIM - 1 : -BRIM]
# The highest ℓ of T_L·T_S, as a share of the grid's Nyquist. Hardly any power is near that end.
PRODUCT_BAND = 0.76
# ivar is smooth enough to multiply a grid if its second differences are under this share of it.
SMOOTH = 4e-3
# Objects whose weight is under this share of their tile's greatest are too faint for float32.
FAINTEST = 2.0**-60
# The bits of a cell: T_L is negative, or may have either sign; the map's weight is not 1;
# unobserved sky is so near that its objects are measured one by one.
NEGATIVE, UNSURE, WEIGHTED, LOOSE = 1, 2, 4, 8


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

    def plus(self, other: Self) -> "TileWeights":
        labels, scale = np.union1d(self.labels, other.labels), max(self.scale, other.scale)
        planes, tallies = (np.zeros_like(a, shape=(len(labels), *a.shape[1:])) for a in self[2:4])
        for part in (self, other):
            own, factor = np.searchsorted(labels, part.labels), part.scale / scale
            planes[own] += part.planes * np.float32(factor)
            tallies[own] += part.tallies * [1, factor**2]
        return self._replace(labels=labels, planes=planes, tallies=tallies, scale=scale)

    def with_ivar(self, apertures: Apertures) -> "TileWeights":
        """The whole weights, on the map of these apertures."""
        if self.has_ivar or apertures.ivar is None:
            return self
        ivar = np.nan_to_num(window(apertures.ivar, apertures.grid, *self.pixels, 0))
        ivar /= (greatest := ivar.max() or 1)
        squares = ivar[BLOCK // 2 :: BLOCK, BLOCK // 2 :: BLOCK, None].astype(float) ** [0, 2]
        weighted = {"planes": self.planes * ivar, "tallies": self.tallies * squares}
        return self._replace(**weighted, scale=self.scale * float(greatest), has_ivar=True)  # type: ignore[arg-type]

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


@dataclass(frozen=True, eq=False)
class Spreader:
    """Spreads objects onto every `stride`-th row and column of one `tile`.

    Their weights are multiplied by the map's, and those with none are counted, just as `apertures`
    does at objects. They are told apart `by_sign` of T_L if asked.
    """

    apertures: Apertures
    stride: int
    by_sign: bool
    tile: Tile

    def spread(self, objects: Objects, moving: bool) -> tuple[TileWeights, Objects, Array]:
        """The weights, the objects that are left loose, and the others' counts by Status.

        Velocities are kept if the objects are `moving`.
        """
        labels = np.flatnonzero(np.bincount(distinct(objects.label)))
        signs, shape = 1 + self.by_sign, tuple(map(len, self.pixels))
        first_plane = (signs * np.searchsorted(labels, np.arange(labels[-1] + 1))).astype(np.int16)
        planes = np.zeros((1 + 2 * moving, len(labels) * signs, *shape), np.float32)
        tallies = np.zeros((1 + moving, planes.shape[1], shape[0] // BLOCK, shape[1] // BLOCK, 2))
        heaviest, rule = float(distinct(objects.weight).max()), fit_spreading()
        counts, loose = np.zeros(len(Status), np.int64), []
        for part in blocks(len(objects.y), 2 * BATCH):
            some = objects.take(part)
            weight, plane, dropped, left = self._weighed(some, heaviest)
            if len(labels) > 1:
                plane += first_plane.take(some.label)
            for k, target in enumerate(planes):
                own = read_only(some.y), read_only(some.x), weight, plane
                spreading.spread_on_planes(rule.table, self._frame, own, target, tallies[k : k + 1])
                weight = weight * some.velocity if moving else weight
            if dropped.size:
                counts += count_statuses(self.apertures.why_unweighted(some.take(dropped)))
            counts[Status.used] += len(weight) - len(dropped) - len(left)
            loose.append(some.take(left))
        spreading.sharpen(planes.reshape(-1, *shape), rule.sharpening)
        planes = np.moveaxis(planes.reshape(len(planes), len(labels), signs, *shape), 0, 2)
        tallies = tallies.reshape(len(tallies), len(labels), signs, *tallies.shape[2:]).sum(axis=2)
        scale = heaviest * self._greatest
        found = planes, tallies.swapaxes(0, 1), scale, self._takes_ivar
        return TileWeights(self.pixels, labels, *found), Objects.joined(loose), counts

    def draw(self, objects: Objects, among: int) -> Draw:
        """A draw of those that `spread` does not leave loose, as a part of `among` objects."""
        some = objects.take(np.arange(0, len(objects.y), step := Draw.step(among)))
        *_, dropped, left = self._weighed(some, float(distinct(objects.weight).max()))
        status = np.zeros(len(some.y), np.uint8)
        if dropped.size:
            status[dropped] = self.apertures.why_unweighted(some.take(dropped))
        y, x, status = (np.delete(column, left) for column in (some.y, some.x, status))
        return Draw.of(y, x, status, step)

    @property
    def digests(self) -> list[str]:
        """What changes with all that the weights take from the map, and with any signs of T_L."""
        maps, zone, border = self._maps, self.apertures.zone, None
        if zone is not None and not all(values.all() for values in maps):
            border = np.packbits(window(zone, self.apertures.grid, *self._inner, BORDER) >= BORDER)
        parts = [(np.packbits(m == 1), np.packbits(m == 0), m[(m != 1) & (m != 0)]) for m in maps]
        weights = key_of(parts, border, np.packbits(self._cells & LOOSE))
        return [weights, key_of(self._t_large)] if self.by_sign else [weights]

    @cached_property
    def pixels(self) -> Pixels:
        """The grid's pixels in the tile and its brim: a whole number of blocks."""
        brim, step = BRIM * self.stride, BLOCK * self.stride
        rows, columns = (
            range(
                n * CHUNK - brim, -(-min((n + 1) * CHUNK, size) // step) * step + brim, self.stride
            )
            for n, size in zip(self.tile, self.apertures.grid.shape, strict=True)
        )
        return rows, columns

    def _weighed(self, objects: Objects, heaviest: float) -> tuple[Array, Array, Array, Array]:
        """Each object's scaled weight and whether T_L is negative; those dropped; those left."""
        y, x, (top, left, scale) = objects.y, objects.x, self._frame
        cells = spreading.look_up(self._cells, self._frame, read_only(y), read_only(x))
        weight, negative = objects.weight / heaviest, (cells & NEGATIVE).astype(np.int16)
        if distinct(objects.weight).min() < FAINTEST * heaviest:
            cells[weight < FAINTEST] |= LOOSE
        index = np.flatnonzero(cells > NEGATIVE)
        cells, dropped = cells[index], index[:0]
        if (unsure := index[cells & UNSURE > 0]).size:
            band = self.apertures.measured["large"].band * self.stride
            rule = fit_interpolation(band / self.apertures.grid.nyquist)
            places = (y[unsure] - top) * scale, (x[unsure] - left) * scale
            negative[unsure] = values_at(rule.table, rule.taps, *places, self._t_large) < 0
        if (weighted := index[cells & (WEIGHTED | LOOSE) == WEIGHTED]).size:
            maps = [[(m, (self._inner[0].start, self._inner[1].start))] for m in self._maps]
            factor = bilinear_product(maps, y[weighted], x[weighted])
            weight[weighted] *= factor / self._greatest
            weight[dropped := weighted[~(factor > 0)]] = 0
        weight[loose := index[cells & LOOSE > 0]] = 0
        return weight, negative, dropped, loose

    @cached_property
    def _cells(self) -> Array:
        """The bits of each cell, which lies between four of the grid's pixels."""
        cells = np.zeros(self._near_missing.shape, np.uint8)
        inner, loose = cells[INNER], self._near_missing[INNER]
        for values in self._maps:
            inner |= self._at_any_corner(values != 1) * np.uint8(WEIGHTED)
            if loose.any():  # Objects with no weight are dropped, wherever they are.
                loose = loose & self._at_any_corner(values > 0)
        inner |= loose * np.uint8(LOOSE)
        if self.by_sign:
            large = self._t_large[BRIM - 2 : 2 - BRIM, BRIM - 2 : 2 - BRIM]
            # Between its pixels, T_L strays from a bilinear surface by an eighth of its curvature.
            margin = sum(np.abs(np.diff(large, 2, axis)).max() for axis in (0, 1)) / 6
            low, high = (
                _at_any_corner(m[1:-1, 1:-1], 1) for m in (large < margin, large > -margin)
            )
            inner |= ~high * np.uint8(NEGATIVE) | (low & high) * np.uint8(UNSURE)
        return cells

    @cached_property
    def _maps(self) -> list[Array]:
        """The map's weights that are applied to each object, on the `_inner` pixels."""
        ivar = self._window(self.apertures.ivar) if self._takes_ivar else []
        return self._footprint + ivar

    @cached_property
    def _footprint(self) -> list[Array]:
        return self._window(self.apertures.weight)

    @cached_property
    def _greatest(self) -> float:
        return math.prod(float(np.fmax.reduce(values, None)) or 1 for values in self._maps)

    @cached_property
    def _takes_ivar(self) -> bool:
        """A smooth ivar multiplies the grid later, so that the grid serves other maps too."""
        if self.apertures.ivar is None:
            return False
        rows, columns = (widened(axis, 0, 1) for axis in self.pixels)
        ivar = window(self.apertures.ivar, self.apertures.grid, rows, columns, 0)
        rough = ~(ivar > 0)
        rough[1:-1] |= np.abs(np.diff(ivar, 2, 0)) > SMOOTH * ivar[1:-1]
        rough[:, 1:-1] |= np.abs(np.diff(ivar, 2, 1)) > SMOOTH * ivar[:, 1:-1]
        near = _widened(self._at_any_corner(rough), (BRIM, BRIM)) & ~self._near_missing
        weighted = (self._at_any_corner(values > 0) for values in self._footprint)
        return bool((near[INNER] & next(weighted, True)).any())

    @cached_property
    def _near_missing(self) -> Array:
        """The cells whose objects' weights would reach pixels whose apertures lack some sky."""
        apertures, stride = self.apertures, self.stride
        halo = [-(-n // stride) for n in apertures.reach(self.pixels[0]) or ()]
        rows, columns = (widened(a, n * stride) for a, n in zip(self.pixels, halo, strict=True))
        missing = np.zeros((len(rows) // stride, len(columns) // stride), bool)
        fields = [(apertures.fields[name], own.whole) for name, own in apertures.measured.items()]
        for field, whole in fields or [(np.broadcast_to(0.0, apertures.grid.shape), True)]:
            step, end = (stride, 0) if whole else (1, 1)
            y, x = (range(axis.start, axis.stop + end, step) for axis in (rows, columns))
            unseen = np.isnan(window(field, apertures.grid, y, x, np.nan))
            missing |= unseen if whole else self._at_any_corner(unseen)
        near = _widened(missing, [max(n + CORE, BRIM) for n in halo])
        return near[halo[0] : len(near) - halo[0], halo[1] : near.shape[1] - halo[1]]

    @cached_property
    def _t_large(self) -> Array:
        return self.apertures.against_grid(self.pixels, "large")["large"][0]

    @property
    def _frame(self) -> tuple[int, int, float]:
        return self.pixels[0].start, self.pixels[1].start, 1 / self.stride

    @property
    def _inner(self) -> Pixels:
        """All the map's pixels around the INNER cells."""
        rows, columns = (range(axis[BRIM - 1], axis[-BRIM] + 1) for axis in self.pixels)
        return rows, columns

    def _window(self, field: Field | None) -> list[Array]:
        """A map of weights on the `_inner` pixels, unless it is 1 on them all."""
        values = 1 if field is None else window(field, self.apertures.grid, *self._inner, 0)
        return [np.asarray(values)] if np.any(values != 1) else []

    def _at_any_corner(self, marked: Array) -> Array:
        return _at_any_corner(marked, self.stride)


def _at_any_corner(marked: Array, side: int) -> Array:
    """The cells of `side` × `side` pixels that have a marked one within them or on their rim."""
    rows, columns = (length - side for length in marked.shape)
    marked = functools.reduce(np.logical_or, (marked[n : n + rows : side] for n in range(side + 1)))
    marked = functools.reduce(np.logical_or, (marked[:, n : n + columns] for n in range(side + 1)))
    return marked[:, ::side].copy()


def _widened(marked: Array, reach: Sequence[int]) -> Array:
    """All that lies within so many rows and columns of a marked pixel."""
    for lines, wanted in zip((marked, marked.T), reach, strict=True):
        done = 0 if marked.any() else wanted
        while step := min(done + 1, wanted - done):
            lines[step:] |= lines[:-step]
            lines[:-step] |= lines[step:]
            done += step
    return marked
