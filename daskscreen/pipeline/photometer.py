"""Aperture values and weights at objects, tile by tile."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from daskscreen.io.fields import Field, blocks, widened, window
from daskscreen.kernels.exact import APERTURE_GROUP, TERM_GROUP, sum_at_objects, sum_at_pixels
from daskscreen.kernels.interpolation import bilinear, interpolate
from daskscreen.kernels.lanes import LANES
from daskscreen.kernels.stamps import sample_stamps
from daskscreen.kernels.sums import finite_rows
from daskscreen.physics.apertures import Apertures, Stamp
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import Interpolation, Kernel, fit_interpolation, fit_kernel
from daskscreen.physics.units import Array
from daskscreen.pipeline.footprint import BORDER
from daskscreen.pipeline.tiles import BATCH, Objects

# Above this many objects a pixel, it is quicker to sum at every pixel and interpolate.
DENSE = 0.1
# Stamps that are held in memory at once.
STAMPS = 256


class Status(IntEnum):
    """What became of a catalog's row."""

    used = 0
    bad_position = 1
    bad_value = 2
    outside_bins = 3
    off_map = 4
    near_edge = 5
    near_hole = 6
    unobserved = 7
    below_threshold = 8


@dataclass(frozen=True)
class Probe:
    """Apertures on one field, which are exact up to ℓ = `band`."""

    apertures: Apertures
    band: float
    band_limited: bool = True


class Batch(NamedTuple):
    """Some of a tile's objects, with their whole weight u, and values over (object, channel)."""

    rows: Array
    objects: Objects
    values: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Photometer:
    """Each field's apertures take a span of channels. `weights` multiply an object's own."""

    grid: Grid
    fields: Mapping[str, Field]
    rules: Mapping[str, Kernel | Stamp]
    spans: Mapping[str, tuple[int, int]]
    interpolation: Interpolation | None
    weights: tuple[Field, ...] = ()
    zone: Field | None = None

    @classmethod
    def fit(
        cls, grid: Grid, probes: Mapping[str, Probe], stamp_step: float | None = None, **rest: Any
    ) -> Self:
        """With exact kernels, or with bilinear stamps of a step in arcmin."""
        rules: dict[str, Kernel | Stamp] = {
            name: probe.apertures.stamp(stamp_step, grid.pixel)
            if stamp_step
            else fit_kernel(
                probe.apertures, probe.band, grid.nyquist, TERM_GROUP, probe.band_limited
            )
            for name, probe in probes.items()
        }
        ends = np.cumsum([len(probe.apertures) for probe in probes.values()]).tolist()
        spans = dict(zip(probes, zip([0, *ends], ends, strict=False), strict=False))
        rule = fit_interpolation(max(probe.band for probe in probes.values()) / grid.nyquist)
        smooth = rule.is_exact and not stamp_step and all(p.band_limited for p in probes.values())
        return cls(grid, rules=rules, spans=spans, interpolation=rule if smooth else None, **rest)

    @property
    def depth(self) -> int:
        """The number of channels, rounded up to whole lanes."""
        return _whole_lanes(max(end for _, end in self.spans.values()))

    @cached_property
    def areas(self) -> Array:
        return self.grid.areas()

    def measure(self, objects: Objects, index: Array) -> Iterator[Batch]:
        """Photometry of the objects at `index`, which lie in one tile."""
        batches = [(index[part], objects.take(index[part])) for part in blocks(len(index), BATCH)]
        patch = Patch(self, [some for _, some in batches])
        for some_index, some in batches:
            weight = patch.weight(some.y, some.x)
            values, status = patch.measure(some.y, some.x, weight > 0)
            yield Batch(some_index, some._replace(weight=weight * some.weight), values, status)


class Patch:
    """The pixels around a group of objects."""

    def __init__(self, photometer: Photometer, groups: list[Objects]) -> None:
        self.photometer, self.grid = photometer, photometer.grid
        self.rows = _extent([group.y for group in groups])
        self.columns = _extent([group.x for group in groups])
        self.weights = [self._read(weights, 0) for weights in photometer.weights]
        self.weights = [w if w.min() < w.max() else w.flat[0] for w in self.weights]
        rule, count = photometer.interpolation, sum(len(group.y) for group in groups)
        self.back = 0 if rule is None else rule.taps // 2 - 1
        rows, columns = widened(self.rows, self.back), widened(self.columns, self.back)
        self.span = rows, columns
        self.halos = {name: self.grid.halo(rows, r.reach) for name, r in photometer.rules.items()}
        self.windows: dict[str, Array] = {}
        # Next to a pole, the rows of a stencil close on themselves.
        polar = any(4 * halo[1] > self.grid.circle for halo in self.halos.values())
        dense = rule is not None and not polar and count > DENSE * len(rows) * len(columns)
        self.dense = dense

    def weight(self, y: Array, x: Array) -> Array:
        weight = np.ones(len(y))
        for pixels in self.weights:
            flat = pixels.ndim == 0
            weight *= (
                pixels if flat else bilinear(pixels, y - self.rows.start, x - self.columns.start)
            )
        return weight

    def measure(self, y: Array, x: Array, wanted: Array) -> tuple[Array, Array]:
        """Values over (object, channel), and each object's status."""
        rule, depth = self.photometer.interpolation, self.photometer.depth
        status = np.zeros(len(y), np.uint8)
        values, pending = np.empty((len(y), depth), np.float32), wanted
        if self.dense and rule is not None and wanted.any():
            local = y - self.span[0].start, x - self.span[1].start
            interpolate(self._at_pixels, rule.table, rule.taps, *local, values)
            # The taps reach further than the kernel, which alone decides who is dropped.
            pending = wanted & ~finite_rows(values)
        if (index := np.flatnonzero(pending)).size:
            values[index] = direct = self._at_objects(y[index], x[index])
            status[index[~finite_rows(direct)]] = Status.unobserved
        if (index := np.flatnonzero(~wanted)).size:
            status[index], values[index] = self._why_unweighted(y[index], x[index]), np.nan
        return values, status

    def stamps(self, name: str, stamp: Stamp, y: Array, x: Array) -> Iterator[tuple[Array, Array]]:
        """Indices into the objects, with their stamps over (object, point)."""
        grid, halo = self.grid, self.grid.halo(self.span[0], stamp.reach)
        rows, columns = widened(self.span[0], halo[0] + 1), widened(self.span[1], halo[1] + 1)
        pixels = window(self.photometer.fields[name], grid, rows, columns, np.nan)
        pixels[(np.array(rows) < 0) | (np.array(rows) >= grid.shape[0])] = np.nan
        # Away from the poles, the objects of a row can share their offsets.
        dec = np.radians(np.where(np.abs(grid.dec(y)) < 80, grid.dec(np.round(y)), grid.dec(y)))
        steps, order = (math.radians(grid.y_step), math.radians(grid.ra_step)), np.argsort(y)
        for index in (order[part] for part in blocks(len(y), STAMPS)):
            local = y[index] - rows.start, x[index] - columns.start
            yield (
                index,
                sample_stamps(pixels, steps, grid.equal_area, stamp.points, *local, dec[index]),
            )

    @cached_property
    def _at_pixels(self) -> Array:
        values = np.zeros((*map(len, self.span), self.photometer.depth), np.float32)
        for name, span in self.photometer.spans.items():
            sum_at_pixels(*self._kernel_arguments(name), values, span)
        return values

    def _at_objects(self, y: Array, x: Array) -> Array:
        values = np.zeros((len(y), self.photometer.depth), np.float32)
        for name, rule in self.photometer.rules.items():
            span, halo = self.photometer.spans[name], self.halos[name]
            if isinstance(rule, Stamp):
                for index, stamps in self.stamps(name, rule, y, x):
                    values[index, slice(*span)] = stamps @ rule.weights
            else:
                local = y - (self.span[0].start - halo[0]), x - (self.span[1].start - halo[1])
                dec = np.radians(self.grid.dec(y))
                sum_at_objects(*self._kernel_arguments(name), *local, dec, values, span)
        return values

    def _kernel_arguments(self, name: str) -> tuple[Any, ...]:
        kernel: Any = self.photometer.rules[name]
        halo = self.halos[name]
        rows, columns = (
            widened(self.span[0], halo[0]),
            widened(self.span[1], halo[1], halo[1] + LANES),
        )
        if name not in self.windows:
            self.windows[name] = window(
                self.photometer.fields[name], self.grid, rows, columns, np.nan
            )
        numbers = np.arange(rows.start, rows.stop)
        dec, area = (
            np.radians(self.grid.dec(numbers)),
            self.photometer.areas.take(numbers, mode="clip"),
        )
        terms, count = kernel.coefficients.shape
        coefficients = np.zeros((terms, _whole_lanes(count + APERTURE_GROUP - 1)), np.float32)
        coefficients[:, :count] = kernel.coefficients
        step = math.radians(abs(self.grid.ra_step))
        return self.windows[name], dec, area, step, kernel.reach, coefficients, halo

    def _why_unweighted(self, y: Array, x: Array) -> Array | int:
        if self.photometer.zone is None:
            return Status.unobserved
        nearest = (
            np.round(y).astype(int) - self.rows.start,
            np.round(x).astype(int) - self.columns.start,
        )
        return np.where(self._border[nearest], Status.near_edge, Status.near_hole)

    @cached_property
    def _border(self) -> Array:
        assert self.photometer.zone is not None
        return self._read(self.photometer.zone, BORDER) >= BORDER

    def _read(self, field: Field, outside: float) -> Array:
        return window(field, self.grid, self.rows, self.columns, outside)


def _extent(positions: list[Array]) -> range:
    """The pixels on either side of every position."""
    low, high = min(p.min() for p in positions), max(p.max() for p in positions)
    return range(math.floor(low), math.floor(high) + 2)


def _whole_lanes(count: int) -> int:
    return LANES * math.ceil(count / LANES)
