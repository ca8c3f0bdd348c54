"""Aperture values and weights at objects, patch by patch."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import block_diag

from daskscreen.io.fields import Field, Formula, blocks, pieces, widened, window
from daskscreen.kernels.exact import TERM_GROUP
from daskscreen.kernels.interpolation import add_bilinear, interpolate
from daskscreen.kernels.lanes import HALF, whole_lanes
from daskscreen.kernels.stamps import sample_stamps
from daskscreen.objects.aperture_sums import ApertureSum, at_all_pixels
from daskscreen.objects.tiles import Objects
from daskscreen.physics import quadrature
from daskscreen.physics.apertures import Annuli, Stamp
from daskscreen.physics.estimators import Channel, field_of_map
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import COARSE_PIXEL
from daskscreen.physics.quadrature import Interpolation, Kernel, RadialModes, fit_kernel, stride_for
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.settings import ApertureSettings, LegSettings
from daskscreen.sky.footprint import BORDER
from daskscreen.sky.legs import MapSet

# Above this many objects a pixel, it is quicker to sum at every pixel and interpolate.
DENSE = 0.12
# Objects that go through numpy at once, few enough to stay in the cache.
BATCH = 2**15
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
    clipped = 9


class FieldApertures(NamedTuple):
    """The apertures on one field, exact up to ℓ = `band`. A `whole` field has no NaN."""

    apertures: Annuli
    band: float
    band_limited: bool = True
    whole: bool = False


class Batch(NamedTuple):
    """Measured objects: a part of a patch's, with weights u and values over (object, column)."""

    part: slice
    objects: Objects
    values: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Photometer:
    """Measures the apertures of several fields at objects, and gives each object its weight.

    Each field takes a span of columns in the values, which hold its `modes`. `weights` are maps
    that multiply an object's own weight.
    """

    grid: Grid
    measured: Mapping[str, FieldApertures]
    fields: Mapping[str, Field]
    stamp_step: float | None = None
    weights: tuple[Field, ...] = ()
    zone: Field | None = None

    @classmethod
    def of(cls, maps: MapSet, apertures: ApertureSettings, channels: Sequence[Channel]) -> Self:
        """Objects keep clear of every map's holes and edges, and take the first map's depth."""
        fields: dict[str, Field] = {}
        measured: dict[str, FieldApertures] = {}
        for number, some in enumerate((maps.first, *maps.compared)):
            own = field_apertures(some.settings, apertures, channels)
            for name in own.keys() - ({"large"} if number else set()):
                fields[field_of_map(name, number)] = some.fields[name]
            measured |= {n: a for f, a in own.items() if (n := field_of_map(f, number)) in fields}
        first, weights, zone = maps.first, [], None
        if footprints := maps.footprints:
            weights = [_combined(np.minimum, [some.weight for some in footprints])]
            zone = _combined(np.maximum, [some.zone for some in footprints])
        if first.ivar is not None and apertures.ivar_weights:
            weights.append(first.ivar)
        return cls(
            first.settings.grid, measured, fields, apertures.stamp_step, tuple(weights), zone
        )

    @cached_property
    def rules(self) -> dict[str, Kernel | Stamp]:
        """Exact kernels, or bilinear stamps if they have a step."""
        if not self.stamp_step:
            return {name: self._kernel(name, 1) for name in self.measured}
        stamp = self.stamp_step, self.grid.pixel
        return {name: some.apertures.stamp(*stamp) for name, some in self.measured.items()}

    @cached_property
    def spans(self) -> dict[str, tuple[int, int]]:
        counts = (len(modes.to_apertures) for modes in self.modes.values())
        ends = itertools.accumulate(counts, initial=0)
        return dict(zip(self.measured, itertools.pairwise(ends), strict=True))

    @cached_property
    def modes(self) -> dict[str, RadialModes]:
        """What each field's columns hold: a leg's few radial modes, or else the apertures."""
        return {
            name: quadrature.fit_modes(apertures, band)
            if not self.stamp_step and name != "large" and whole
            else RadialModes(np.eye(len(apertures)), np.eye(len(apertures)))
            for name, (apertures, band, _, whole) in self.measured.items()
        }

    @cached_property
    def to_apertures(self) -> Array:
        """The matrix from the columns to all the fields' apertures."""
        parts = [some.to_apertures for some in self.modes.values()]
        return block_diag(parts, dtype=np.float32).toarray()

    @cached_property
    def smoothness(self) -> float | None:
        """The apertures' band as a share of Nyquist, if their values can be interpolated."""
        measured = self.measured.values()
        band = max(some.band for some in measured) / self.grid.nyquist
        limited = not self.stamp_step and all(some.band_limited for some in measured)
        return band if limited and quadrature.fit_interpolation(band).is_exact else None

    @cached_property
    def depth(self) -> int:
        """The number of columns, rounded up to whole lanes."""
        return whole_lanes(max(end for _, end in self.spans.values()), HALF)

    @cached_property
    def coarse_fields(self) -> list[str]:
        """The fields with gaps whose kernels reach so far past the apertures that few miss one."""
        coarse = not self.stamp_step and self.grid.pixel > 1.001 * COARSE_PIXEL * ARCMIN
        return [name for name, some in self.measured.items() if coarse and not some.whole]

    def aperture_sum(self, name: str, thinned: bool) -> ApertureSum:
        """The sum over every pixel, or over as few as the field's band allows."""
        stride = stride_for(self.grid.nyquist, self.measured[name].band) if thinned else 1
        kernel, modes = self._kernel(name, stride), self.modes[name]
        kernel = Kernel(kernel.radius, kernel.coefficients @ modes.to_modes)
        return ApertureSum(self.fields[name], self.grid, kernel, stride, self.spans[name])

    def measure(self, objects: Objects, box: tuple[range, range] | None = None) -> Iterator[Batch]:
        """Photometry of objects that lie close together. Their `box` may be known already."""
        patch = Patch(self, objects, box or objects.box())
        for part in blocks(len(objects.y), BATCH):
            some = objects.take(part)
            weight = patch.weight(some.y, some.x)
            values, status = patch.measure(some.y, some.x, weight > 0)
            weight *= some.weight
            yield Batch(part, some._replace(weight=weight), values, status)

    def _kernel(self, name: str, stride: int) -> Kernel:
        apertures, band, band_limited, _ = self.measured[name]
        return fit_kernel(apertures, band, self.grid.nyquist / stride, TERM_GROUP, band_limited)


class Patch:
    """The pixels around a group of objects."""

    def __init__(self, photometer: Photometer, objects: Objects, box: tuple[range, range]) -> None:
        self.photometer, self.grid = photometer, photometer.grid
        self.rows, self.columns = box
        self.rule = rule = _interpolation(photometer.smoothness, objects)
        margin = 0 if rule is None else rule.margin
        self.span = rows, columns = widened(self.rows, margin), widened(self.columns, margin)
        self.zone: Array | None = None
        self.dense: tuple[Array, tuple[int, int]] | None = None
        if rule is not None and len(objects.y) > DENSE * len(rows) * len(columns):
            self.dense = self._at_pixels(rule.sharpening)
        if self.dense is None:
            self.weights = [pieces(field, self.grid, *box) for field in photometer.weights]
        else:
            # So many objects repay a copy in one piece, and a look at whether it is all 1.
            whole = (window(field, self.grid, *box, 0) for field in photometer.weights)
            corner = self.rows.start, self.columns.start
            self.weights = [[(pixels, corner)] for pixels in whole if (pixels != 1).any()]

    def weight(self, y: Array, x: Array) -> Array:
        weight = np.ones(len(y))
        for parts in self.weights:
            factor = np.zeros(len(y))
            for pixels, corner in parts:
                add_bilinear(np.broadcast_to(pixels, pixels.shape), corner, y, x, factor)
            weight *= factor.astype(np.float32)  # This rounds away the seams between the parts.
        return weight

    def measure(self, y: Array, x: Array, wanted: Array) -> tuple[Array, Array]:
        """Values over (object, column), and each object's status."""
        rule, depth = self.rule, self.photometer.depth
        status = np.zeros(len(y), np.uint8)
        values, pending = np.empty((len(y), depth), np.float32), wanted
        if self.dense is not None and rule is not None:
            finite = interpolate(*self.dense, rule.table, rule.taps, y, x, values)
            pending = wanted & ~finite
        # Taps, and sums that skip pixels, reach further than the plain kernel, which
        # decides who is dropped, unless the pixels are coarse.
        (index,) = pending.nonzero()
        for thinned in (True, False):
            if index.size:
                values[index] = direct = self._at_objects(y[index], x[index], thinned)
                index = index[np.isnan(direct @ np.ones(depth, np.float32))]
        for name in self.photometer.coarse_fields:
            summed = self.photometer.aperture_sum(name, False)
            polar = np.radians(90 - np.abs(self.grid.dec(y))) < 1.3 * summed.kernel.radius
            if (again := np.union1d(index, np.flatnonzero(wanted & polar))).size:
                reach = self.photometer.measured[name].apertures.outer_arcmin * ARCMIN
                values[again, slice(*summed.span)] = summed.about_mean(y[again], x[again], reach)
                index = again[np.isnan(values[again]).any(axis=1)]
        status[index] = Status.unobserved
        if (index := np.flatnonzero(~wanted)).size:
            status[index], values[index] = self._why_unweighted(y[index], x[index]), np.nan
        return values, status

    def stamps(self, name: str, stamp: Stamp, y: Array, x: Array) -> Iterator[tuple[Array, Array]]:
        """Indices into the objects, with their stamps over (object, point)."""
        grid, halo = self.grid, self.grid.halo(self.span[0], stamp.radius)
        rows, columns = widened(self.span[0], halo[0] + 1), widened(self.span[1], halo[1] + 1)
        pixels = window(self.photometer.fields[name], grid, rows, columns, np.nan)
        pixels[(np.array(rows) < 0) | (np.array(rows) >= grid.shape[0])] = np.nan
        # Away from the poles, the objects of a row can share their offsets.
        dec = np.radians(np.where(np.abs(grid.dec(y)) < 80, grid.dec(np.round(y)), grid.dec(y)))
        steps, order = (math.radians(grid.y_step), math.radians(grid.ra_step)), np.argsort(y)
        for index in (order[part] for part in blocks(len(y), STAMPS)):
            local = y[index] - rows.start, x[index] - columns.start
            stamps = sample_stamps(pixels, steps, grid.equal_area, stamp.points, *local, dec[index])
            yield index, stamps

    def _at_pixels(self, sharpening: Array) -> tuple[Array, tuple[int, int]] | None:
        photometer = self.photometer
        stencils = [photometer.aperture_sum(name, True) for name in photometer.measured]
        whole = all(some.whole for some in photometer.measured.values())
        return at_all_pixels(stencils, self.span, photometer.depth, whole, sharpening)

    def _at_objects(self, y: Array, x: Array, thinned: bool) -> Array:
        photometer, box = self.photometer, Objects.plain(y, x).box()
        values = np.zeros((len(y), photometer.depth), np.float32)
        for name, rule in photometer.rules.items():
            if isinstance(rule, Stamp):
                for index, stamps in self.stamps(name, rule, y, x):
                    values[index, slice(*photometer.spans[name])] = stamps @ rule.weights
                continue
            # A sum that skips pixels could miss a lone NaN.
            summed = photometer.aperture_sum(name, thinned and photometer.measured[name].whole)
            if summed.stride > 1 and not summed.fits(box[0]):
                summed = photometer.aperture_sum(name, False)
            summed.at_objects(box, y, x, values)
        return values

    def _why_unweighted(self, y: Array, x: Array) -> Array | int:
        if self.photometer.zone is None:
            return Status.unobserved
        if self.zone is None:
            self.zone = window(self.photometer.zone, self.grid, self.rows, self.columns, BORDER)
        row, column = np.round([y - self.rows.start, x - self.columns.start]).astype(int)
        return np.where(self.zone[row, column] >= BORDER, Status.near_edge, Status.near_hole)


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


def _combined(function: np.ufunc, fields: list[Field]) -> Field:
    return functools.reduce(lambda first, second: Formula(function, [first, second]), fields)


def _interpolation(smoothness: float | None, objects: Objects) -> Interpolation | None:
    if smoothness is None:
        return None
    # A gridded catalog's weights are on the pixels.
    centred = (axis[0].is_integer() and (axis == np.floor(axis)).all() for axis in objects[:2])
    return quadrature.AT_CENTRES if all(centred) else quadrature.fit_sharpened(smoothness)
