"""Removing a map's mean, inpainting its holes and apodising its edges, before a transform."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskscreen.errors import LIMITS, refuse_if
from daskscreen.kernels.holes import summed_covariance
from daskscreen.physics.inpainting import conditional_mean, pixel_covariance, surrounding_cells
from daskscreen.physics.spectra import experiment
from daskscreen.physics.statistics import smoothed_spectrum
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.footprint import GAP, HOLE, Footprint, hole_halo, integrals
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Box, Computed, Field, widened, window
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Workspace

# The height of the strip whose spectrum inpaints a large map, in bands of rows.
STRIP_BANDS = 2


@dataclass(frozen=True, eq=False)
class HoleSolution:
    """A hole's conditional mean: `mean` of the sums of the pixels `around` it, cell by cell.

    `hole` and `around` are (rows, columns) in the window of the hole's band.
    """

    hole: tuple[Array, Array]
    around: tuple[Array, Array]
    cell: Array
    mean: Callable[[Array], Array]


# The solutions of each band, by its first row. They are worth keeping when many skies share a mask.
HoleSolutions = dict[int, list[HoleSolution]]


@dataclass(frozen=True, eq=False)
class InpaintedMap:
    """A map ready for a transform, (inpainted map − mean) × apodisation, made as it is read.

    `areas` is the observed sky in each band of rows. Holes are copied from an `earlier` map with
    the same mean and spectrum, given as its footprint and values, where nothing near them changed.
    """

    footprint: Footprint
    sky: Field
    mean: float
    areas: Array
    spectrum: Array | None
    kept: HoleSolutions | None
    earlier: tuple[Footprint, Field] | None = None

    def __getitem__(self, box: Box) -> Array:
        rows, footprint = box[0], self.footprint
        band, zone = _observed_part(footprint, rows)
        out = np.zeros((len(zone), footprint.grid.shape[1]), np.float32)
        if not zone.size:
            return out[:, box[1]]
        if self.spectrum is not None and (zone & HOLE).any():
            halo, span = _band_window(footprint, band)
            values = window(self.sky, footprint.grid, *span, np.nan)
            values -= np.float32(self.mean)
            for solution in self._solutions(band, self.spectrum):
                sums = np.bincount(solution.cell, values[solution.around])
                values[solution.hole] = solution.mean(sums)
            values = values[halo[0] : -halo[0], halo[1] : -halo[1]]
        else:
            values = self.sky[band] - np.float32(self.mean)
        apodisation, own = footprint.apodisation[band], out[:, band[1]]
        np.multiply(values, apodisation, out=own, where=apodisation != 0)
        if self.earlier:
            np.copyto(own, self.earlier[1][band], where=np.isnan(own))
        return out[:, box[1]]

    def _solutions(self, band: Box, spectrum: Array) -> Iterable[HoleSolution]:
        solutions = _band_solutions(
            self.footprint, band, spectrum, self.kept is not None, self.earlier and self.earlier[0]
        )
        if self.kept is None:
            return solutions
        if band[0].start not in self.kept:
            self.kept[band[0].start] = list(solutions)
        return self.kept[band[0].start]


def inpaint(
    space: Workspace,
    footprint: Footprint,
    sky: Field,
    spectrum: Array | None,
    kept: HoleSolutions | None = None,
) -> InpaintedMap:
    """A masked map, ready for a transform. Holes are filled for a sky of this `spectrum`."""
    sums = np.array(space.map_bands(partial(_band_sum, footprint, sky), footprint.grid.shape[0]))
    mean, spectrum = np.divide(*sums.sum(axis=0)), spectrum if footprint.has_holes else None
    return InpaintedMap(footprint, sky, mean, sums[:, 1], spectrum, kept)


def roughly_inpainted(
    space: Workspace, footprint: Footprint, sky: Field, lmax: int
) -> InpaintedMap:
    """A map whose spectrum is not known yet, with its holes inpainted as if it were ACT's."""
    return inpaint(space, footprint, sky, rough_spectrum(lmax))


def rough_spectrum(lmax: int) -> Array:
    return experiment("act").observed(lmax)


def measure_spectrum(space: Workspace, footprint: Footprint, sky: Field, lmax: int) -> Array:
    """The smoothed C_ℓ of a masked map."""
    rough = roughly_inpainted(space, footprint, sky, lmax)
    return smoothed_spectrum(Sphere(footprint.grid, lmax).power_of(space, rough), footprint.area)


def inpainted_by_own_spectrum(
    space: Workspace, footprint: Footprint, sky: Field, lmax: int
) -> InpaintedMap:
    """The map with its holes inpainted, by a spectrum from its best-observed strip of rows.

    That is enough for the holes, and spares a large map a whole transform. A small one is all used.
    """
    rough = roughly_inpainted(space, footprint, sky, lmax)
    field: Field = rough
    grid, area = footprint.grid, footprint.area
    if is_large(footprint):
        top = int(np.convolve(rough.areas, np.ones(STRIP_BANDS), "valid").argmax()) * CHUNK
        height = min(STRIP_BANDS * CHUNK, grid.shape[0] - top)
        grid = replace(grid, shape=(height, grid.shape[1]), y0=grid.y0 + top * grid.y_step)
        taper = np.sin(np.pi / 2 * np.minimum(2 - np.abs(np.linspace(-2, 2, height)), 1)) ** 2
        field, apodisation = (
            Computed(partial(_strip, whole, top, taper)) for whole in (rough, footprint.apodisation)
        )
        (area,) = integrals(space, grid, lambda weight: [weight**2], apodisation)
    power = Sphere(grid, lmax).power_of(space, field)
    return replace(rough, spectrum=smoothed_spectrum(power, area))


def is_large(footprint: Footprint) -> bool:
    return footprint.grid.shape[0] > 3 * STRIP_BANDS * CHUNK


def _strip(field: Field, top: int, taper: Array, box: Box) -> Array:
    """A piece of a field's rows from `top` on, each times its `taper`."""
    rows = slice(top + box[0].start, top + box[0].stop)
    return field[rows, box[1]] * taper[box[0], None].astype(np.float32)


def _observed_part(footprint: Footprint, rows: slice) -> tuple[Box, Array]:
    """Some rows without the gaps at their ends, and their zones. A survey may fill half a map."""
    zone = footprint.zone[rows, slice(None)]
    seen = np.flatnonzero(np.bitwise_and.reduce(zone) & GAP == 0)
    columns = slice(int(seen[0]), int(seen[-1]) + 1) if seen.size else slice(0, 0)
    return (rows, columns), zone[:, columns]


def _band_sum(footprint: Footprint, sky: Field, rows: slice) -> tuple[float, float]:
    band, zone = _observed_part(footprint, rows)
    if not zone.size:
        return 0.0, 0.0
    weight, areas = footprint.apodisation[band], footprint.grid.areas()[rows]
    observed = zone & (HOLE | GAP) == 0
    total, weight = (
        values.sum(axis=1, where=observed, dtype=float) @ areas
        for values in (weight * sky[band], weight)
    )
    return total, weight


def _band_window(footprint: Footprint, band: Box) -> tuple[tuple[int, int], tuple[range, range]]:
    """A window that holds each hole that meets a band, and all that it is inpainted from."""
    grid, margins = footprint.grid, footprint.margins
    halo = hole_halo(grid, band[0], margins, margins.fill_reach + 3 * grid.pixel / ARCMIN)
    return halo, (widened(band[0], halo[0]), widened(band[1], halo[1]))


def _band_solutions(
    footprint: Footprint, band: Box, spectrum: Array, reused: bool, earlier: Footprint | None
) -> Iterator[HoleSolution]:
    from scipy import ndimage

    grid, radius = footprint.grid, footprint.margins.fill_reach * ARCMIN
    halo, span = _band_window(footprint, band)
    zone = window(footprint.zone, grid, *span, GAP).astype(np.uint8)
    zone[(np.array(span[0]) < 0) | (np.array(span[0]) >= grid.shape[0])] = GAP
    labels, _ = ndimage.label(zone & HOLE, np.ones((3, 3)))
    boxes = ndimage.find_objects(labels)
    inner = labels[halo[0] : -halo[0], halo[1] : -halo[1]]
    longest = footprint.margins.max_hole * ARCMIN + 2 * radius + 8 * grid.pixel
    covariance = pixel_covariance(spectrum, 1.5 * longest)

    changed = np.broadcast_to(True, zone.shape)
    if earlier:
        now, before = (window(own.apodisation, grid, *span, 0) for own in (footprint, earlier))
        changed = (now != before) | (footprint.missing(*span) != earlier.missing(*span))
    for label in np.unique(inner[inner > 0]):
        box = boxes[label - 1]
        middle = span[0].start + (box[0].start + box[0].stop - 1) / 2
        low, centre, high = np.radians(grid.dec(middle + np.array([-0.5, 0, 0.5])))
        sides = abs(high - low), math.radians(abs(grid.ra_step)) * max(math.cos(centre), 1e-3)
        pads = (math.ceil(max(radius, 2 * max(sides)) / side) for side in sides)
        stamp = tuple(
            slice(max(s.start - n, 0), s.stop + n) for s, n in zip(box, pads, strict=True)
        )
        if not changed[stamp].any():
            continue
        hole, observed = labels[stamp] == label, zone[stamp] & (HOLE | GAP) == 0
        cells = surrounding_cells(hole, observed, sides, radius, len(spectrum) - 1)
        inside = np.column_stack([*np.nonzero(hole), np.arange(hole.sum())])
        table, count = covariance(hole.shape, sides), cells[-1, 2] + 1
        refuse_if(
            count * (count + len(inside)) > LIMITS["a hole's covariances"],
            f"A hole of {len(inside):,} pixels at Dec {math.degrees(centre):.1f}° is too large to "
            "inpaint. Lower --max-hole, so that it counts as an edge.",
        )
        pixels = np.vstack([cells, inside + np.array([0, 0, count])])
        mean = conditional_mean(summed_covariance(table, pixels, count), reused)
        places = [(p[:, 0] + stamp[0].start, p[:, 1] + stamp[1].start) for p in (inside, cells)]
        yield HoleSolution(places[0], places[1], cells[:, 2], mean)
