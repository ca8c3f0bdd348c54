"""Exact aperture values on a map's fields: at objects, or at the pixels of a catalog's grid."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.sparse import block_diag

from daskscreen.kernels.exact import TERM_GROUP, sum_at_objects, sum_at_pixels
from daskscreen.kernels.interpolation import (
    add_bilinear,
    filter_in_pairs,
    interpolate,
    sample_stamps,
)
from daskscreen.kernels.lanes import HALF, LANES, aligned, whole_lanes
from daskscreen.objects.tiles import Objects, Status
from daskscreen.physics import quadrature
from daskscreen.physics.apertures import Annuli, Stamp
from daskscreen.physics.estimators import Channel, field_of_map
from daskscreen.physics.grid import POLAR_ROWS, Grid
from daskscreen.physics.harmonics import divide
from daskscreen.physics.margins import COARSE_PIXEL
from daskscreen.physics.quadrature import Interpolation, Kernel, RadialModes, fit_kernel, stride_for
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.settings import ApertureSettings, LegSettings
from daskscreen.sky.footprint import BORDER
from daskscreen.sky.map_set import MapSet
from daskscreen.storage.fields import Corner, Field, Formula, blocks, pieces, widened, window

# Above this many objects a pixel, it is quicker to sum at every pixel and interpolate.
DENSE = 0.12
# Objects that go through numpy at once, few enough to stay in the cache.
BATCH = 2**15
# Stamps that are held in memory at once.
STAMPS = 256
# Windows start and end on multiples of this many rows, so that neighbours share their geometry.
ROW_GROUP = 16
# A kernel's series whose weight lies mostly in the outer half of its disk.
OUTSKIRTS = (Polynomial([1, -0.7]) ** 5).convert([0, 1], Chebyshev).coef[:, None]
# However small an aperture is, its value depends on the pixels within this many.
LEAST_REACH = 2.5

# The rows and the columns of some pixels, which may pass the map's edges or skip.
Pixels = tuple[range, range]


class FieldApertures(NamedTuple):
    """The apertures on one field, exact up to ℓ = `band`. A `whole` field has no NaN."""

    annuli: Annuli
    band: float
    band_limited: bool = True
    whole: bool = False


class Batch(NamedTuple):
    """Measured objects, with their whole weights u and their values over (object, column)."""

    objects: Objects
    values: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Apertures:
    """The apertures on several fields, and the map's part in an object's weight.

    Each field takes a span of columns in the values, which hold its `modes`. An object's own
    weight is multiplied by the footprint's `weight` and by `ivar`. `zone` tells edges from holes.
    For a hardened TI, `ivar` is one over its total variance. Channels beside it are weighted by the
    map's own inverse variance, so `reweight` has that and `ivar`, for their ratio.
    """

    grid: Grid
    measured: Mapping[str, FieldApertures]
    fields: Mapping[str, Field]
    stamp_step: float | None = None
    weight: Field | None = None
    zone: Field | None = None
    ivar: Field | None = None
    reweight: tuple[Field, Field] | None = None

    @classmethod
    def of(cls, maps: MapSet, settings: ApertureSettings, channels: Sequence[Channel]) -> Self:
        """Objects keep clear of every map's holes and edges, and take the first map's depth."""
        fields: dict[str, Field] = {}
        measured: dict[str, FieldApertures] = {}
        for number, some in enumerate((maps.first, *maps.compared)):
            own = field_apertures(some.settings, settings, channels)
            for name in own.keys() - ({"large"} if number else set()):
                fields[field_of_map(name, number)] = some.fields[name]
            measured |= {n: a for f, a in own.items() if (n := field_of_map(f, number)) in fields}
        weight = zone = None
        if footprints := maps.footprints:
            weight = _combined(np.minimum, [some.weight for some in footprints])
            zone = _combined(np.maximum, [some.zone for some in footprints])
        grid, ivar = maps.first.settings.grid, maps.first.ivar if settings.ivar_weights else None
        reweight = None
        if ivar is not None and any(channel.hardened for channel in channels):
            plain, ivar = ivar, maps.first.total_variance_weight()
            reweight = None if all(channel.hardened for channel in channels) else (plain, ivar)
        return cls(grid, measured, fields, settings.stamp_step, weight, zone, ivar, reweight)

    def weight_in(self, channel: Channel, objects: Objects) -> Array:
        """The weights in one channel, of objects that lie close together and have whole ones."""
        if channel.hardened or self.reweight is None or not len(objects.y):
            return objects.weight
        maps = (pieces(field, self.grid, *objects.box()) for field in self.reweight)
        own, shared = (bilinear_product([some], objects.y, objects.x) for some in maps)
        return objects.weight * np.nan_to_num(divide(own, shared))

    def at_objects(self, objects: Objects) -> Iterator[Batch]:
        """The photometry of objects that lie close together, batch by batch."""
        box = objects.box()
        crowded = len(objects.y) > DENSE * len(box[0]) * len(box[1])
        rule = self._interpolation if crowded else None
        everywhere = self._sharpened(box, rule) if rule else None
        weights = [pieces(field, self.grid, *box) for field in self.weights]
        for part in blocks(len(objects.y), BATCH):
            some = objects.take(part)
            weight = bilinear_product(weights, some.y, some.x)
            values = np.empty((len(weight), self.depth), np.float32)
            pending = wanted = weight > 0
            if everywhere and rule:
                arguments = *everywhere, rule.table, rule.taps, some.y, some.x, values
                pending = wanted & ~interpolate(*arguments)
            status = np.zeros(len(weight), np.uint8)
            status[self._measure(some, np.flatnonzero(pending), values)] = Status.unobserved
            if (index := np.flatnonzero(~wanted)).size:
                status[index], values[index] = self.why_unweighted(some.take(index)), np.nan
            yield Batch(some._replace(weight=weight * some.weight), values, status)

    def against_grid(self, pixels: Pixels, *names: str) -> Array:
        """The fields' modes in turn, over (mode, row, column), for a grid of weights to multiply.

        Unobserved sky counts as 0, since a catalog's grid has no weight near it.
        """
        counts = {name: len(self.modes[name].to_apertures) for name in names or self.measured}
        values, first = np.empty((sum(counts.values()), *map(len, pixels)), np.float32), 0
        for name, count in counts.items():
            self._at_pixels(name, pixels, values, first, missing=0)
            first += count
        return values

    def stamps(self, name: str, stamp: Stamp, y: Array, x: Array) -> Iterator[tuple[Array, Array]]:
        """Indices into some objects, with their stamps over (object, point)."""
        grid, box = self.grid, Objects.plain(y, x).box()
        halo = grid.halo(box[0], stamp.radius)
        rows, columns = widened(box[0], halo[0] + 1), widened(box[1], halo[1] + 1)
        pixels = window(self.fields[name], grid, rows, columns, np.nan)
        pixels[(np.array(rows) < 0) | (np.array(rows) >= grid.shape[0])] = np.nan
        # Away from the poles, the objects of a row can share their offsets.
        dec = np.radians(np.where(np.abs(grid.dec(y)) < 80, grid.dec(np.round(y)), grid.dec(y)))
        steps, order = (math.radians(grid.y_step), math.radians(grid.ra_step)), np.argsort(y)
        for index in (order[part] for part in blocks(len(y), STAMPS)):
            local = y[index] - rows.start, x[index] - columns.start, dec[index]
            found = sample_stamps(pixels, steps, grid.equal_area, stamp.points, *local)
            yield index, found

    def why_unweighted(self, objects: Objects) -> Array:
        """The status of objects to which the map gives no weight."""
        if self.zone is None:
            return np.full(len(objects.y), Status.unobserved, np.uint8)
        rows, columns = objects.box()
        zone = window(self.zone, self.grid, rows, columns, BORDER)
        y, x = np.floor(np.array(objects[:2]) + 0.5).astype(int)
        at_edge = zone[y - rows.start, x - columns.start] >= BORDER
        return np.where(at_edge, Status.near_edge, Status.near_hole).astype(np.uint8)

    def reach(self, rows: range) -> tuple[int, int] | None:
        """The rows and columns that a sum at these rows reads on each side; None near a pole.

        There the rows close on themselves and have corrected areas, so none may be skipped.
        """
        kernels = [self._kernel(name, self.stride(name)) for name in self.measured]
        radius = max((kernel.radius for kernel in kernels), default=0)
        around = _halo(self.grid, _grouped(rows), radius + POLAR_ROWS * self.grid.pixel)[1]
        return _halo(self.grid, rows, radius) if 4 * around < self.grid.circle else None

    def stride(self, name: str) -> int:
        """How many pixels apart a field may be read."""
        return stride_for(self.grid.nyquist, self.measured[name].band)

    @property
    def weights(self) -> list[Field]:
        """The maps that multiply an object's own weight."""
        return [field for field in (self.weight, self.ivar) if field is not None]

    @cached_property
    def rules(self) -> dict[str, Kernel | Stamp]:
        """Exact kernels, or bilinear stamps if they have a step."""
        if not self.stamp_step:
            return {name: self._kernel(name, 1) for name in self.measured}
        stamp = self.stamp_step, self.grid.pixel
        return {name: some.annuli.stamp(*stamp) for name, some in self.measured.items()}

    @cached_property
    def modes(self) -> dict[str, RadialModes]:
        """What each field's columns hold: a leg's few radial modes, or else the apertures."""
        return {
            name: quadrature.fit_modes(annuli, band)
            if not self.stamp_step and name != "large" and whole
            else RadialModes(np.eye(len(annuli)), np.eye(len(annuli)))
            for name, (annuli, band, _, whole) in self.measured.items()
        }

    @cached_property
    def spans(self) -> dict[str, tuple[int, int]]:
        counts = (len(modes.to_apertures) for modes in self.modes.values())
        ends = itertools.accumulate(counts, initial=0)
        return dict(zip(self.measured, itertools.pairwise(ends), strict=True))

    @cached_property
    def depth(self) -> int:
        """The number of columns, rounded up to whole lanes."""
        return whole_lanes(max(end for _, end in self.spans.values()), HALF)

    @cached_property
    def to_apertures(self) -> Array:
        """The matrix from the columns to all the fields' apertures."""
        parts = [some.to_apertures for some in self.modes.values()]
        return block_diag(parts, dtype=np.float32).toarray()

    @cached_property
    def _interpolation(self) -> Interpolation | None:
        """The rule for the values between pixels, if one is exact."""
        measured = self.measured.values()
        band = max(some.band for some in measured) / self.grid.nyquist
        limited = not self.stamp_step and all(some.band_limited for some in measured)
        exact = limited and quadrature.fit_interpolation(band).is_exact
        return quadrature.fit_sharpened(band) if exact else None

    def _kernel(self, name: str, stride: int) -> Kernel:
        annuli, band, band_limited, _ = self.measured[name]
        return fit_kernel(annuli, band, self.grid.nyquist / stride, TERM_GROUP, band_limited)

    def _mode_kernel(self, name: str, stride: int) -> Kernel:
        kernel = self._kernel(name, stride)
        return Kernel(kernel.radius, kernel.coefficients @ self.modes[name].to_modes)

    def _measure(self, objects: Objects, index: Array, values: Array) -> Array:
        """Set values[index] from the pixels around each object; return those that lack some."""
        y, x, lacking = objects.y, objects.x, index
        # Sums that skip pixels reach further than the plain kernel, which decides who is dropped.
        for thinned in (True, False):
            if lacking.size:
                values[lacking] = direct = self._direct(y[lacking], x[lacking], thinned)
                lacking = lacking[np.isnan(direct @ np.ones(self.depth, np.float32))]
        # On coarse pixels a kernel reaches so far past the apertures that few would miss a gap.
        coarse = not self.stamp_step and self.grid.pixel > 1.001 * COARSE_PIXEL * ARCMIN
        for name in (name for name, own in self.measured.items() if coarse and not own.whole):
            to_pole = np.radians(90 - np.abs(self.grid.dec(y[index])))
            polar = index[to_pole < 1.3 * self._kernel(name, 1).radius]
            if (again := np.union1d(lacking, polar)).size:
                values[again, slice(*self.spans[name])] = self._about_mean(name, y[again], x[again])
                lacking = again[np.isnan(values[again]).any(axis=1)]
        return lacking

    def _direct(self, y: Array, x: Array, thinned: bool) -> Array:
        """Values over (object, column), each from the pixels around that object."""
        values = np.zeros((len(y), self.depth), np.float32)
        thinned = thinned and bool(self.reach(Objects.plain(y, x).box()[0]))
        for name, rule in self.rules.items():
            own = values[:, slice(*self.spans[name])]
            if isinstance(rule, Stamp):
                for index, stamps in self.stamps(name, rule, y, x):
                    own[index] = stamps @ rule.weights
            else:  # A sum that skips pixels could miss a lone NaN.
                stride = self.stride(name) if thinned and self.measured[name].whole else 1
                own[:] = self._summed(name, self._mode_kernel(name, stride), stride, y, x)
        return values

    def _about_mean(self, name: str, y: Array, x: Array) -> Array:
        """Values over (object, aperture), or NaN if a pixel within the apertures is unobserved.

        The sum is of departures from the mean within them. So unobserved pixels in the kernel's
        faint tail count as that mean, and the weights at a pole do not leak a monopole.
        """
        reach = max(self.measured[name].annuli.outer_arcmin * ARCMIN, LEAST_REACH * self.grid.pixel)
        kernel, within = self._kernel(name, 1), Kernel(reach, OUTSKIRTS)

        def summed(kernel: Kernel, prepare: Callable[[Array], Array]) -> Array:
            return self._summed(name, kernel, 1, y, x, prepare)

        mean = summed(within, np.asarray) / summed(within, np.ones_like)
        missed = kernel.windows(np.zeros(1)).T - summed(kernel, np.isfinite)
        return summed(kernel, np.nan_to_num) + mean * missed

    def _summed(
        self,
        name: str,
        kernel: Kernel,
        stride: int,
        y: Array,
        x: Array,
        prepare: Callable[[Array], Array] = np.asarray,
    ) -> Array:
        """A kernel's sums over (object, column), on every `stride`-th row and column of a field."""
        rows, columns = Objects.plain(y, x).box()
        rows = _grouped(rows)
        down, across = halo = _halo(self.grid, rows, kernel.radius, stride)
        rows = range(rows.start - down * stride, rows.stop + (down + 1) * stride, stride)
        left = (columns.start // stride - across - 1) * stride
        columns = range(left, columns.stop + (across + LANES + 2) * stride, stride)
        pixels = prepare(window(self.fields[name], self.grid, rows, columns, np.nan))
        places = (y - rows.start) / stride, (x - left) / stride, np.radians(self.grid.dec(y))
        values = np.zeros((len(y), kernel.coefficients.shape[1]), np.float32)
        arguments = _arguments(self.grid, (rows, columns), np.asarray(pixels, np.float32), kernel)
        sum_at_objects(*arguments, halo, *places, values, (0, values.shape[1]))
        return values

    def _at_pixels(self, name: str, pixels: Pixels, out: Array, first: int, missing: float) -> None:
        """Set out[first + mode, row, column], with `missing` for unobserved sky."""
        step, stride = pixels[0].step, self.stride(name)
        kernel = self._mode_kernel(name, stride)
        down, across = halo = _halo(self.grid, pixels[0], kernel.radius, step)
        rows = widened(pixels[0], down * step)[::step]
        columns = widened(pixels[1], across * step, (across + 2 * LANES) * step)[::step]
        values = window(self.fields[name], self.grid, rows, columns, np.nan)
        values[np.isnan(values)] = missing
        span = first, first + kernel.coefficients.shape[1]
        arguments = _arguments(self.grid, (rows, columns), values, kernel)
        sum_at_pixels(*arguments, halo, stride // step, out, span)

    def _sharpened(self, box: Pixels, rule: Interpolation) -> tuple[Array, Corner] | None:
        """Values over (set, row, column, lane) for the rule to interpolate, and their first pixel.

        Where the band allows, and no lone NaN can hide, only every other row and column is summed.
        """
        thinned = all(some.whole and self.stride(name) > 1 for name, some in self.measured.items())
        step = 2 if thinned else 1
        weights = quadrature.pair_weights(rule.sharpening, step)
        top, left = ((axis.start - rule.margin) // 2 * 2 for axis in box)
        height = whole_lanes(box[0].stop + rule.margin - top, 8)
        width = whole_lanes(box[1].stop + rule.margin - left, 8)
        reach = weights.shape[1] // 2 * step
        rows = range(top - reach, top + height + reach, step)
        columns = range(left - reach, left + width + reach, step)
        if not self.reach(rows):
            return None
        summed = np.zeros((self.depth, len(rows), len(columns)), np.float32)
        for name, (start, _) in self.spans.items():
            self._at_pixels(name, (rows, columns), summed, start, np.nan)
        sets = self.depth // HALF
        by_set = np.moveaxis(summed.reshape(sets, HALF, -1), 1, 2).reshape(-1, len(columns), HALF)
        across = aligned((sets * len(rows), width, HALF), np.float32, np.empty)
        filter_in_pairs(np.ascontiguousarray(by_set), weights, 2 // step, across)
        values = aligned((sets, height, width * HALF), np.float32, np.empty)
        filter_in_pairs(across.reshape(sets, len(rows), -1), weights, 2 // step, values)
        return values.reshape(sets, height, width, HALF), (top, left)


def field_apertures(
    legs: LegSettings, apertures: ApertureSettings, channels: Sequence[Channel]
) -> dict[str, FieldApertures]:
    """The apertures on each field that these channels read."""
    grid, radii, measured = legs.grid, apertures.radii, {}
    for name in ["large"] * legs.has_legs + [channel.field for channel in channels]:
        shape = Annuli.disk(legs.disk) if name == "large" else Annuli.rings(radii)
        measured[name] = FieldApertures(shape, legs.band(name), whole=legs.filtered)
    if "map" in measured:
        shape = Annuli.caps(radii) if apertures.kind == "cap" else Annuli.rings(radii)
        band = np.clip(legs.filters.lmax / grid.nyquist, 0.3, 0.6) * grid.nyquist
        limited = legs.band_limit < grid.lmax
        measured["map"] = FieldApertures(
            shape, float(legs.band_limit if limited else band), limited
        )
    return measured


def bilinear_product(maps: Sequence[Sequence[tuple[Array, Corner]]], y: Array, x: Array) -> Array:
    """The product of some maps at each position. Each map is in pieces, with their first pixels."""
    product = np.ones(len(y))
    for parts in maps:
        factor = np.zeros(len(y))
        for pixels, corner in parts:
            # Read-only like a mapped chunk, so that one compiled kernel serves both.
            add_bilinear(np.broadcast_to(pixels, pixels.shape), corner, y, x, factor)
        product *= factor.astype(np.float32)  # This rounds away the seams between the pieces.
    return product


def _combined(function: np.ufunc, fields: list[Field]) -> Field:
    return functools.reduce(lambda first, second: Formula(function, [first, second]), fields)


def _grouped(rows: range) -> range:
    return range(rows.start // ROW_GROUP * ROW_GROUP, -(-rows.stop // ROW_GROUP) * ROW_GROUP)


def _arguments(grid: Grid, pixels: Pixels, values: Array, kernel: Kernel) -> tuple[Any, ...]:
    """What the compiled sums take: a field's values, their pixels' geometry, and a kernel."""
    terms, count = kernel.coefficients.shape
    padded = np.zeros((terms, whole_lanes(count)), np.float32)
    padded[:, :count] = kernel.coefficients
    step = math.radians(abs(grid.ra_step) * pixels[1].step)
    return values, *_rows(grid, pixels[0]), step, kernel.radius, padded


@lru_cache(maxsize=256)
def _halo(grid: Grid, rows: range, radius: float, step: int = 1) -> tuple[int, int]:
    """The steps down and across that hold a radius around these rows."""
    down, across = grid.halo(rows, radius)
    return -(-down // step), -(-across // step)


_areas = lru_cache(maxsize=4)(Grid.areas)


@lru_cache(maxsize=256)
def _rows(grid: Grid, rows: range) -> tuple[Array, Array]:
    """The rows' Dec in radians, and the area that a pixel of each stands for."""
    numbers = np.arange(rows.start, rows.stop, rows.step)
    dec, area = np.radians(grid.dec(numbers)), _areas(grid).take(numbers, mode="clip")
    past_pole = ((numbers < 0) | (numbers >= grid.shape[0])) & (np.abs(dec) >= math.pi / 2)
    return dec, np.where(past_pole, 0, area * rows.step**2)
