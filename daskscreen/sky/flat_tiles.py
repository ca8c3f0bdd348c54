"""Stereographic tiles of a map, on which a filter of short reach is a plain FFT.

The projection keeps angles, and its scale changes by only θ²/4 at θ from its centre: 0.1% across a
tile's core. So a mode with wavenumber k on a tile is one of ℓ = |k| − ½ on the sphere.
"""

import itertools
import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from daskscreen.kernels.interpolation import interpolate, spread, values_at
from daskscreen.kernels.lanes import HALF, LANES, aligned
from daskscreen.physics.filters import rise
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import (
    SPREADING_BAND,
    fit_interpolation,
    fit_spreading,
    stride_for,
)
from daskscreen.physics.units import Array
from daskscreen.storage.fields import Box, Field, widened, window
from daskscreen.storage.layout import CHUNK

# The longest side of a tile's core, in radians and in pixels.
WIDEST_CORE, MOST_PIXELS = math.radians(8.6), 4096
# A filter is looked up in a table with this many entries for each multipole.
TABLE_STEPS = 8
DOUBLING_TAPS = 64

# The row and the column of a square block of pixels.
Block = tuple[int, int]
# The rows and the columns of a grid that one flat tile serves.
Core = tuple[range, range]


@dataclass(frozen=True)
class FlatTile:
    """A plane that touches the sky amid a core: some `rows` and `columns` of a grid.

    It holds a `halo` around them, in radians, whose outer half is tapered. Its pixels resolve
    multipoles up to `nyquist`. Positions (y, x) are the grid's fractional pixels.
    """

    grid: Grid
    rows: range
    columns: range
    halo: float
    nyquist: float

    def sampled(self, field: Field, band: float) -> Array:
        """A field that ends at ℓ = `band`, on the plane's pixels and tapered."""
        return interpolated(field, self.grid, band, *self.on_grid).reshape(self.shape) * self._taper

    def on_modes(self, curve: Array) -> Array:
        """A function of ℓ at each mode of a real FFT of the plane. It keeps its last value."""
        ell = np.arange(TABLE_STEPS * len(curve)) / TABLE_STEPS
        table = np.interp(ell, ell[::TABLE_STEPS], curve)
        return table.astype(np.float32).take(self._entries, mode="clip")

    def in_bins(self, edges: Array) -> list[Array]:
        """The flat indices of the modes between each two multipoles, one of each mirrored pair."""
        down, across = self._frequencies
        ell = np.where((across > 0) | (down > 0), self._entries, -1).ravel()
        order = np.argsort(ell)
        return np.split(order, ell[order].searchsorted(TABLE_STEPS * edges))[1:-1]

    def filtered(self, modes: Array, curves: Array) -> "Filtered":
        """The plane's field with these `modes` through each of up to HALF filters by ℓ."""
        shape, low = self._finer(curves.shape[1] - 1), (self.shape[0] + 1) // 2
        modes = modes * self._sharpening(shape) / np.float32(math.prod(self.shape))
        values = aligned((*shape, HALF if len(curves) > 1 else 1), np.float32)
        for number, curve in enumerate(curves):
            # The columns of modes past a filter's end need no transform.
            end = (np.flatnonzero(curve).max(initial=0) + 1) * self.shape[1] / self.nyquist
            own = (modes * self.on_modes(np.append(curve, 0)))[:, : int(end / 2) + 2]
            padded = np.zeros((shape[0], own.shape[1]), np.complex64)
            padded[:low], padded[low - len(own) :] = own[:low], own[low:]
            padded = scipy.fft.ifft(padded, axis=0, norm="forward", overwrite_x=True)
            values[..., number] = scipy.fft.irfft(padded, shape[1], norm="forward")
        return Filtered(self, values, len(curves))

    def modes_of(self, points: Iterable[tuple[Array, Array, Array]]) -> Array:
        """Σ weight·exp(−ik·x) over sets of points (y, x, weight), at the modes of a real FFT."""
        rule, shape, low = fit_spreading(), self._finer(self.nyquist), (self.shape[0] + 1) // 2
        pixels = np.zeros(shape, np.float32)
        for y, x, weight in points:
            spread(rule.table, rule.taps, *self.places(y, x, shape), weight, pixels)
        modes = scipy.fft.fft(scipy.fft.rfft(pixels)[:, : self.shape[1] // 2 + 1], axis=0)
        return np.vstack([modes[:low], modes[low - self.shape[0] :]]) * self._sharpening(shape)

    def places(self, y: Array, x: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Where positions lie, as flat lists, among pixels that fill the plane with this shape."""
        axes = zip(self._projected(y, x), self._corner, shape, self.shape, strict=True)
        scale = self._frame[0] * self.step
        up, across = (
            np.clip((a.ravel() / scale - start) * (n / own), LANES, n - LANES)
            for a, start, n, own in axes
        )
        return up, across

    @property
    def on_grid(self) -> tuple[Array, Array]:
        """The grid's y and x at each of the plane's pixels, as flat lists."""
        y, x = _pixels_on_grid(replace(self, columns=range(len(self.columns))))
        return y, x + self.columns.start

    @property
    def area(self) -> float:
        return math.prod(self.shape) * self.step**2

    @property
    def step(self) -> float:
        """The side of the plane's pixels, in radians."""
        return math.pi / self.nyquist

    @cached_property
    def shape(self) -> tuple[int, int]:
        sides = np.ptp(self._frame[1], axis=1) + 2 * self._margin
        rows, columns = (scipy.fft.next_fast_len(math.ceil(side), real=True) for side in sides)
        return rows, columns

    @property
    def _margin(self) -> float:
        """The halo in the plane's pixels, with room for the taps of an interpolation."""
        return max(self.halo / self.step, 2 * LANES)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """The Dec, in radians, and the column at which the plane touches the sky."""
        y, x = ((axis[0] + axis[-1]) / 2 for axis in (self.rows, self.columns))
        return math.radians(self.grid.dec(y)), x

    @cached_property
    def _frame(self) -> tuple[float, Array]:
        """The projection's mean scale over the core, and the core's ends in the plane's pixels."""
        y, x = (np.linspace(axis[0], axis[-1], 17) for axis in (self.rows, self.columns))
        core = np.array(self._projected(y[:, None], x)).reshape(2, -1)
        ends = np.column_stack([core.min(axis=1), core.max(axis=1)])
        scale = 1 + np.sum(np.ptp(ends, axis=1) ** 2) / 48
        return scale, ends / scale / self.step

    @cached_property
    def _corner(self) -> Array:
        return self._frame[1].mean(axis=1) - (np.array(self.shape) - 1) / 2

    @cached_property
    def _taper(self) -> Array:
        distances = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in self.shape)
        up, across = (rise(some, (0, self._margin / 2)).astype("f4") ** 2 for some in distances)
        return np.outer(up, across)

    @cached_property
    def _frequencies(self) -> tuple[Array, Array]:
        """The modes' cycles over the plane's two sides."""
        rows, columns = self.shape
        return scipy.fft.fftfreq(rows, 1 / rows)[:, None], np.arange(columns // 2 + 1.0)

    @cached_property
    def _entries(self) -> Array:
        ky, kx = (
            2 * self.nyquist * f / n for f, n in zip(self._frequencies, self.shape, strict=True)
        )
        return np.maximum(TABLE_STEPS * (np.sqrt(ky**2 + kx**2) - 0.5) + 0.5, 0).astype(np.intp)

    def _projected(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The offsets north and along the columns, in radians at the centre."""
        (centre, middle), dec = self._centre, np.radians(self.grid.dec(y))
        turn = (x - middle) * math.radians(abs(self.grid.ra_step))
        forward, height = np.cos(dec) * np.cos(turn), np.sin(dec)
        scale = 2 / (forward * math.cos(centre) + (1 + height * math.sin(centre)))
        north = height * math.cos(centre) - forward * math.sin(centre)
        return scale * north, scale * (np.cos(dec) * np.sin(turn))

    def _finer(self, lmax: float) -> tuple[int, int]:
        """The shape of pixels between which a field that ends at lmax can be interpolated."""
        factor = max(lmax / SPREADING_BAND / self.nyquist, 1)
        rows, columns = (scipy.fft.next_fast_len(math.ceil(factor * n), True) for n in self.shape)
        return rows, columns

    def _sharpening(self, shape: tuple[int, int]) -> Array:
        """The filter on the modes that undoes the smoothing of the rule, on the finer pixels."""
        taps = fit_spreading().sharpening
        phases = 2 * np.pi * (np.arange(len(taps)) - len(taps) // 2)
        axes = zip(self._frequencies, shape, strict=True)
        up, across = (np.cos(f[..., None] * phases / n).astype("f4") @ taps for f, n in axes)
        return up * across


@dataclass(frozen=True, eq=False)
class Filtered:
    """Some filtered copies of a tile's field, as `values` that are ready to be interpolated."""

    tile: FlatTile
    values: Array
    count: int

    def at(self, y: Array, x: Array) -> Array:
        """Their values over (position, copy), at positions in or near the tile's core."""
        rule, places = fit_spreading(), self.tile.places(y, x, self.values.shape[:2])
        if self.count == 1:
            return values_at(rule.table, rule.taps, *places, self.values[..., 0])[:, None]
        out = np.empty((len(places[0]), HALF), np.float32)
        interpolate(self.values[None], (0, 0), rule.table, rule.taps, *places, out)
        return out[:, : self.count]


@dataclass(frozen=True, eq=False)
class Mosaic:
    """A field of which only some blocks were made. It is 0 elsewhere.

    The blocks are `side` pixels wide, and reach a `brim` further, across which they fade into each
    other. They lie one below another in `held`, each in its slot.
    """

    held: Field
    slots: Mapping[Block, int]
    side: int
    brim: int
    shape: tuple[int, int]

    def __getitem__(self, box: Box) -> Array:
        out = np.empty([len(range(n)[s]) for n, s in zip(self.shape, box, strict=True)], np.float32)
        self.read_into(out, box)
        return out

    def read_into(self, out: Array, box: Box) -> None:
        out[:] = 0
        axes = (self._overlaps(range(n)[part]) for n, part in zip(self.shape, box, strict=True))
        for (row, y, y_out), (column, x, x_out) in itertools.product(*axes):
            if (row, column) in self.slots:
                top = self.slots[row, column] * (self.side + 2 * self.brim)
                out[y_out, x_out] += self.held[slice(top + y.start, top + y.stop, y.step), x]

    def fading(self, axis: int, block: int) -> tuple[Array, Array]:
        """The field's rows or columns that a block holds, and its share in each."""
        start, stop = block * self.side, (block + 1) * self.side
        pixels = np.arange(start - self.brim, min(stop + self.brim, self.shape[axis]))
        first, second = (
            rise(pixels + 0.5 - end, (-self.brim, self.brim)) ** 2 for end in (start, stop)
        )
        share = (first if block else np.ones(len(pixels))) - second * (stop < self.shape[axis])
        return pixels, share.astype(np.float32)

    def _overlaps(self, part: range) -> Iterator[tuple[int, slice, slice]]:
        """Each block that holds some of these rows or columns, and where, in it and in them."""
        side, brim = self.side, self.brim
        for block in range((part.start - brim) // side, (part.stop + brim) // side + 1):
            first, end = (
                bisect(part, n - 1) for n in (block * side - brim, (block + 1) * side + brim)
            )
            if own := part[first:end]:
                start = own.start - block * side + brim
                yield block, slice(start, start + own[-1] - own[0] + 1, own.step), slice(first, end)


@dataclass(frozen=True)
class Tiling:
    """A grid's pixels in square blocks, of which a run along a row is a flat tile's core.

    The blocks start `before` the first row and column, and go on as far past the last.
    """

    grid: Grid
    before: int = 0

    @cached_property
    def side(self) -> int:
        widest = min(WIDEST_CORE / self.grid.pixel, MOST_PIXELS, 2 * max(self._shape))
        return 2 ** max(int(math.log2(widest)), 1)

    def blocks_near(self, tiles: Iterable[Block] | None, angle: float) -> list[Block]:
        """The blocks within an angle in radians of some of a catalog's tiles, or all of them."""
        if tiles is None:
            return list(np.ndindex(*(-(-n // self.side) for n in self._shape)))
        found = {block for tile in tiles for block in self._blocks_near(tile, angle)}
        return sorted(found)

    def cores(self, blocks: Iterable[Block]) -> dict[Core, list[Block]]:
        """Each core that holds any of some blocks, with those."""
        found = defaultdict(list)
        for row, column in blocks:
            run = self._run(row)
            found[self.pixels(0, row), self.pixels(1, column // run * run, run)].append(
                (row, column)
            )
        return found

    def around(self, tiles: Iterable[Block], angle: float) -> dict[Core, list[Block]]:
        """Each core that has any of a catalog's tiles within an angle in radians, with those."""
        found = defaultdict(list)
        for tile in sorted(tiles):
            for core in self.cores(self._blocks_near(tile, angle)):
                found[core].append(tile)
        return found

    def share(self, core: Core, y: Array, x: Array, angle: float) -> Array:
        """A core's share of each position. Within an angle of a border, it passes to the next."""
        grid, total = self.grid, np.ones(len(y))
        widest = np.cos(np.radians(grid.dec(widened(core[0], grid.halo(core[0], angle)[0])))).max()
        across = min(angle / widest / math.radians(abs(grid.ra_step)), grid.circle / 4)
        for axis, (places, half) in enumerate(((y, angle / grid.pixel), (x, across))):
            size, wraps = grid.shape[axis], axis and grid.wraps
            start, stop = core[axis].start - 0.5, core[axis].stop - 0.5
            if not wraps:  # No other core lies beyond the map's ends.
                start, stop = start - 2 * half * (start < 0), stop + 2 * half * (stop > size - 1)
            turns = places + size * np.arange(-wraps, wraps + 1)[:, None]
            first, second = (_smooth_step((turns - end) / half) for end in (start, stop))
            total *= np.sum(first - second, axis=0)
        return np.maximum(total, 0)

    def pixels(self, axis: int, block: int, count: int = 1) -> range:
        """The rows or the columns of some blocks in a run."""
        stop = min((block + count) * self.side, self._shape[axis])
        return range(block * self.side - self.before, stop - self.before)

    @property
    def _shape(self) -> list[int]:
        # Even, so that every second pixel gives the whole of a `sample_grid`.
        return [n + (2 * self.before + n % 2 if self.before else 0) for n in self.grid.shape]

    def _run(self, row: int) -> int:
        """How many blocks a core takes. They narrow towards a pole."""
        widest = np.cos(np.radians(self.grid.dec(self.pixels(0, row)))).max()
        return max(
            int(WIDEST_CORE / (self.side * math.radians(abs(self.grid.ra_step)) * widest)), 1
        )

    def _blocks_near(self, tile: Block, angle: float) -> list[Block]:
        own = [range(n * CHUNK, (n + 1) * CHUNK) for n in tile]
        halo, found = self.grid.halo(own[0], angle), []
        for axis, size in enumerate(self.grid.shape):
            pixels = np.arange(own[axis].start - halo[axis], min(own[axis].stop, size) + halo[axis])
            pixels = pixels % size if axis and self.grid.wraps else pixels.clip(0, size - 1)
            ends = np.append(pixels, pixels + 2 * self.before).clip(0, self._shape[axis] - 1)
            found.append(np.flatnonzero(np.bincount(ends // self.side)).tolist())
        return [(row, column) for row in found[0] for column in found[1]]


def interpolated(field: Field, grid: Grid, band: float, y: Array, x: Array) -> Array:
    """A field that ends at ℓ = `band`, at positions. Past an edge, it keeps its value there."""
    stride, last = stride_for(grid.nyquist, band), np.subtract(grid.shape, 1)
    y = y.clip(0.0 - grid.reaches_pole(0), last[0] + grid.reaches_pole(-1))
    x = x if grid.wraps else x.clip(0, last[1])
    share = stride * band / grid.nyquist
    spare = LANES + DOUBLING_TAPS // 2 * (doubled := share > SPREADING_BAND)
    rows, columns = (
        range((int(a.min()) // stride - spare) * stride, int(a.max()) + 2 * spare * stride, stride)
        for a in (y, x)
    )
    pixels, step = _continued(field, grid, rows, columns), stride / (1 + doubled)
    if doubled:  # No short rule is exact this close to the Nyquist multipole.
        pixels, share = _doubled(_doubled(pixels).T).T.copy(), share / 2
    rule, places = fit_interpolation(share), ((y - rows.start) / step, (x - columns.start) / step)
    return values_at(rule.table, rule.taps, *places, pixels)


def _doubled(pixels: Array) -> Array:
    """Each row, and then the one halfway to the next: to 1e-4, up to 0.9 of the Nyquist."""
    from scipy.ndimage import correlate1d

    offsets = np.arange(DOUBLING_TAPS) - (DOUBLING_TAPS - 1) / 2
    between = correlate1d(pixels, np.sinc(offsets) * np.kaiser(DOUBLING_TAPS, 9), 0, origin=-1)
    return np.stack([pixels, between], axis=1).reshape(-1, pixels.shape[1])


def _smooth_step(x: Array) -> Array:
    """A rise from 0 at x = −1 to 1 at x = 1, whose square root has no kink either."""
    x = np.clip(x, -1, 1)
    return np.sin(np.pi / 2 * (0.5 + x * (0.75 - 0.25 * x * x))) ** 2


@lru_cache(maxsize=4)  # The tiles of a row share them.
def _pixels_on_grid(tile: FlatTile) -> tuple[Array, Array]:
    """The grid's (y, x) at each pixel of a plane."""
    (centre, middle), grid = tile._centre, tile.grid
    half = tile._frame[0] * tile.step / 2
    up, across = (half * (np.arange(n) + a) for n, a in zip(tile.shape, tile._corner, strict=True))
    up, outward = up[:, None], 1 - up[:, None] ** 2 - across**2
    forward = outward * math.cos(centre) - 2 * up * math.sin(centre)
    height = outward * math.sin(centre) + 2 * up * math.cos(centre)
    y = grid.y(np.degrees(np.arctan2(height, np.sqrt(forward**2 + 4 * across**2))))
    x = middle + np.arctan2(2 * across, forward) / math.radians(abs(grid.ra_step))
    return y.ravel(), x.ravel()


def _continued(field: Field, grid: Grid, rows: range, columns: range) -> Array:
    """A window that goes on over a pole, and with the last values past an edge.

    A step to 0 there would ring, since T_L does not vanish with the map.
    """
    pixels, (height, width) = window(field, grid, rows, columns, 0), grid.shape
    if not grid.wraps:
        first, *_, last = np.repeat(np.flatnonzero(_within(columns, width)), 2)
        pixels[:, :first], pixels[:, last:] = pixels[:, [first]], pixels[:, [last]]
    inside = np.flatnonzero(_within(rows, height))
    opposite = range(columns.start + width // 2, columns.stop + width // 2, columns.step)
    for number in np.flatnonzero(~_within(rows, height)):
        if grid.reaches_pole(end := -(rows[number] > 0)):
            pole = grid.y(math.copysign(90, grid.dec(rows[number])))
            row = int(np.clip(np.rint(2 * pole - rows[number]), 0, height - 1))
            pixels[number] = window(field, grid, range(row, row + 1), opposite, 0)
        else:
            pixels[number] = pixels[inside[end]]
    pixels[np.isnan(pixels)] = 0
    return pixels


def _within(axis: range, size: int) -> Array:
    return (np.array(axis) >= 0) & (np.array(axis) < size)
