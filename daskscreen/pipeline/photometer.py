"""Aperture values and weights at objects, tile by tile."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskscreen.io.fields import Field, blocks, widened, window
from daskscreen.kernels.exact import TERM_GROUP, sum_at_objects, sum_at_pixels
from daskscreen.kernels.interpolation import interpolate, times_bilinear
from daskscreen.kernels.lanes import LANES, aligned_zeros
from daskscreen.kernels.stamps import sample_stamps
from daskscreen.physics.apertures import Apertures, Stamp
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadrature import Interpolation, Kernel, fit_interpolation, fit_kernel
from daskscreen.physics.units import Array
from daskscreen.pipeline.footprint import BORDER
from daskscreen.pipeline.tiles import Objects

# Above this many objects a pixel, it is quicker to sum at every pixel and interpolate.
DENSE = 0.05
# A stencil skips rows and columns while the field's band stays under this share of their Nyquist.
STENCIL_BAND = 0.56
# Objects that go through numpy at once, few enough to stay in the cache.
BATCH = 2**14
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


class Probe(NamedTuple):
    """Apertures on one field, which are exact up to ℓ = `band`."""

    apertures: Apertures
    band: float
    band_limited: bool = True


class Batch(NamedTuple):
    """Some of a tile's objects, with their whole weight u, and values over (object, channel)."""

    objects: Objects
    values: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Photometer:
    """Each field's apertures take a span of channels. `weights` multiply an object's own.

    There is an `interpolation` only if the apertures' values are smooth enough for one.
    """

    grid: Grid
    probes: Mapping[str, Probe]
    fields: Mapping[str, Field]
    stamp_step: float | None = None
    weights: tuple[Field, ...] = ()
    zone: Field | None = None

    @cached_property
    def rules(self) -> dict[str, Kernel | Stamp]:
        """Exact kernels, or bilinear stamps if they have a step."""
        if not self.stamp_step:
            return {name: self.kernel(name, 1) for name in self.probes}
        stamp = self.stamp_step, self.grid.pixel
        return {name: probe.apertures.stamp(*stamp) for name, probe in self.probes.items()}

    @cached_property
    def spans(self) -> dict[str, tuple[int, int]]:
        ends = itertools.accumulate((len(p.apertures) for p in self.probes.values()), initial=0)
        return dict(zip(self.probes, itertools.pairwise(ends), strict=True))

    @cached_property
    def interpolation(self) -> Interpolation | None:
        probes = self.probes.values()
        rule = fit_interpolation(max(probe.band for probe in probes) / self.grid.nyquist)
        smooth = rule.is_exact and not self.stamp_step and all(p.band_limited for p in probes)
        return rule if smooth else None

    @cached_property
    def depth(self) -> int:
        """The number of channels, rounded up to whole lanes."""
        return _whole_lanes(max(end for _, end in self.spans.values()))

    @cached_property
    def areas(self) -> Array:
        return self.grid.areas()

    def kernel(self, name: str, stride: int) -> Kernel:
        """For a sum over every `stride`-th row and column."""
        apertures, band, band_limited = self.probes[name]
        return fit_kernel(apertures, band, self.grid.nyquist / stride, TERM_GROUP, band_limited)

    def measure(self, objects: Objects) -> Iterator[Batch]:
        """Photometry of objects that lie in one tile."""
        patch = Patch(self, objects)
        for some in map(objects.take, blocks(len(objects.y), BATCH)):
            weight = patch.weight(some.y, some.x)
            values, status = patch.measure(some.y, some.x, weight > 0)
            weight *= some.weight
            yield Batch(some._replace(weight=weight), values, status)


class Patch:
    """The pixels around a group of objects."""

    def __init__(self, photometer: Photometer, objects: Objects) -> None:
        self.photometer, self.grid = photometer, photometer.grid
        self.rows, self.columns = _extent(objects.y), _extent(objects.x)
        self.weights = [self._read(weights, 0) for weights in photometer.weights]
        rule = photometer.interpolation
        back = 0 if rule is None else rule.taps // 2 - 1
        self.span = rows, columns = widened(self.rows, back), widened(self.columns, back)
        self.arguments: dict[tuple[str, int], tuple[Any, ...]] = {}
        self.zone: Array | None = None
        self.dense: Array | None = None
        if rule is not None and len(objects.y) > DENSE * len(rows) * len(columns):
            # Next to a pole, the rows of a stencil close on themselves.
            reach = max(photometer.kernel(n, self._stride(n)).reach for n in photometer.probes)
            if 4 * self.grid.halo(rows, reach)[1] < self.grid.circle:
                self.dense = self._at_pixels()

    def weight(self, y: Array, x: Array) -> Array:
        weight = np.ones(len(y))
        for pixels in self.weights:
            times_bilinear(pixels, (self.rows.start, self.columns.start), y, x, weight)
        return weight

    def measure(self, y: Array, x: Array, wanted: Array) -> tuple[Array, Array]:
        """Values over (object, channel), and each object's status."""
        rule, depth = self.photometer.interpolation, self.photometer.depth
        status = np.zeros(len(y), np.uint8)
        values, pending = np.empty((len(y), depth), np.float32), wanted
        if self.dense is not None and rule is not None:
            origin = self.span[0].start, self.span[1].start
            finite = interpolate(self.dense, origin, rule.table, rule.taps, y, x, values)
            # The taps reach further than the kernel, which alone decides who is dropped.
            pending = wanted & ~finite
        if (index := np.flatnonzero(pending)).size:
            values[index] = direct = self._at_objects(y[index], x[index])
            status[index[np.isnan(direct).any(axis=1)]] = Status.unobserved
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

    def _at_pixels(self) -> Array:
        values = aligned_zeros((*map(len, self.span), self.photometer.depth), np.float32)
        for name, span in self.photometer.spans.items():
            stride = self._stride(name)
            sum_at_pixels(*self._kernel_arguments(name, stride), stride, values, span)
        return values

    def _stride(self, name: str) -> int:
        oversampling = self.grid.nyquist / self.photometer.probes[name].band
        return int(np.clip(STENCIL_BAND * oversampling, 1, 3))

    def _at_objects(self, y: Array, x: Array) -> Array:
        values = np.zeros((len(y), self.photometer.depth), np.float32)
        dec = np.radians(self.grid.dec(y))
        for name, rule in self.photometer.rules.items():
            span = self.photometer.spans[name]
            if isinstance(rule, Stamp):
                for index, stamps in self.stamps(name, rule, y, x):
                    values[index, slice(*span)] = stamps @ rule.weights
            else:
                *arguments, halo = self._kernel_arguments(name, 1)
                local = y - (self.span[0].start - halo[0]), x - (self.span[1].start - halo[1])
                sum_at_objects(*arguments, halo, *local, dec, values, span)
        return values

    def _kernel_arguments(self, name: str, stride: int) -> tuple[Any, ...]:
        if (name, stride) not in self.arguments:
            grid, kernel = self.grid, self.photometer.kernel(name, stride)
            halo = grid.halo(self.span[0], kernel.reach)
            rows = widened(self.span[0], halo[0])
            columns = widened(self.span[1], halo[1], halo[1] + 2 * LANES)
            numbers, (terms, count) = np.arange(rows.start, rows.stop), kernel.coefficients.shape
            coefficients = np.zeros((terms, _whole_lanes(count)), np.float32)
            coefficients[:, :count] = kernel.coefficients
            self.arguments[name, stride] = (
                window(self.photometer.fields[name], grid, rows, columns, np.nan),
                np.radians(grid.dec(numbers)),
                self.photometer.areas.take(numbers, mode="clip"),
                math.radians(abs(grid.ra_step)),
                kernel.reach,
                coefficients,
                halo,
            )
        return self.arguments[name, stride]

    def _why_unweighted(self, y: Array, x: Array) -> Array | int:
        if self.photometer.zone is None:
            return Status.unobserved
        if self.zone is None:
            self.zone = self._read(self.photometer.zone, BORDER)
        row, column = np.round([y - self.rows.start, x - self.columns.start]).astype(int)
        return np.where(self.zone[row, column] >= BORDER, Status.near_edge, Status.near_hole)

    def _read(self, field: Field, outside: float) -> Array:
        return window(field, self.grid, self.rows, self.columns, outside)


def _extent(positions: Array) -> range:
    """The pixels on either side of every position."""
    return range(math.floor(positions.min()), math.floor(positions.max()) + 2)


def _whole_lanes(count: int) -> int:
    return LANES * math.ceil(count / LANES)
