"""Where a map is observed: its holes, its apodised edges, and the weight of an object anywhere."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from daskscreen.errors import InputError
from daskscreen.io.fields import Box, Field, Formula, blocks, widened, window
from daskscreen.io.layout import CHUNK
from daskscreen.kernels.holes import distance_to
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import Margins
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.tasks import Workspace

# The bits of `zone`: a pixel is in a hole, in a gap too large to inpaint, or in a gap's border.
HOLE, GAP, BORDER = 1, 2, 4
# Towards a pole a hole spans ever more columns; past this many times its due, it is a gap.
MOST_STRETCH = 10


@dataclass(frozen=True, eq=False)
class Footprint:
    """The observed part of a map, as three fields.

    `apodisation` multiplies the inpainted map, `weight` multiplies an object's weight, and `zone`
    marks holes and gaps. `area` is ∫ apodisation² dΩ, in sr.
    """

    grid: Grid
    margins: Margins
    apodisation: Field
    weight: Field
    zone: Field
    area: float
    has_holes: bool

    @property
    def fields(self) -> dict[str, Field]:
        return {"taper": self.apodisation, "weight": self.weight, "zone": self.zone}

    def integral(self, space: Workspace, field: Field) -> float:
        """∫ field dΩ over the observed pixels, in sr."""
        return sum(space.map_bands(partial(self._band_integral, field), self.grid.shape[0]))

    def is_cut(self, space: Workspace) -> bool:
        """Whether it has lost some of the area that it was traced with."""
        area = self.integral(space, Formula(np.square, [self.apodisation]))
        return not math.isclose(area, self.area, rel_tol=1e-6)

    def _band_integral(self, field: Field, rows: slice) -> float:
        observed = self.zone[rows, :] & (HOLE | GAP) == 0
        by_row = np.sum(field[rows, :], axis=1, where=observed, dtype=float)
        return float(by_row @ self.grid.areas()[rows])


def trace_footprint(space: Workspace, grid: Grid, sky: Field, margins: Margins) -> Footprint:
    """The footprint of a field that is NaN where it is unobserved or masked."""
    targets = [
        space.array(grid.shape, dtype, name=name)
        for name, dtype in (("taper", np.float32), ("weight", np.float32), ("zone", np.uint8))
    ]
    boxes = itertools.product(blocks(grid.shape[0], CHUNK), blocks(grid.shape[1], 4 * CHUNK))
    area, usable, holes = np.sum(
        space.map(partial(_trace, grid, sky, margins, targets), boxes), axis=0
    )
    if not usable:
        raise InputError(
            f"No part of the map ({grid}) is observed, unmasked and well inside its "
            f"{margins.edge_margin:.0f}′ edge margin. Check the mask, in which 1 means keep; "
            "use a larger map; or lower --edge-margin."
        )
    apodisation, weight, zone = targets
    return Footprint(grid, margins, apodisation, weight, zone, float(area), bool(holes))


def hole_halo(grid: Grid, rows: slice, margins: Margins, beyond: float) -> tuple[int, int]:
    """Rows and columns that hold every hole that comes within `beyond` arcmin of these rows."""
    near = grid.halo(range(rows.start, rows.stop), beyond * ARCMIN)
    whole = grid.halo(widened(rows, near[0]), margins.max_hole * ARCMIN)
    return near[0] + whole[0] + 2, near[1] + min(whole[1], _most_columns(grid, margins)) + 2


def _trace(grid: Grid, sky: Field, margins: Margins, targets: list[Array], box: Box) -> Array:
    halo = hole_halo(grid, box[0], margins, max(margins.edge_margin, margins.hole_margin[1]) * 1.05)
    rows = widened(box[0], halo[0])
    missing = np.isnan(window(sky, grid, rows, widened(box[1], halo[1]), np.nan))
    inner = slice(halo[0], -halo[0]), slice(halo[1], -halo[1])
    apodisation, weight = np.ones((2, *missing[inner].shape), np.float32)
    zone = np.zeros(apodisation.shape, np.uint8)
    pixel = grid.pixel / ARCMIN

    def near(marked: Array, furthest: float) -> tuple[Array, Array]:
        """The pixels no further than this from the marked ones, and their distance from the rim."""
        dec, step = np.radians(grid.dec(rows)), math.radians(abs(grid.ra_step))
        distance = distance_to(marked, dec, step, halo, (furthest + pixel) * ARCMIN) / ARCMIN
        close = distance < furthest + pixel / 2
        return close, distance[close] - pixel / 2

    if missing.all():
        apodisation[:], weight[:], zone[:] = 0, 0, GAP | BORDER
    elif missing.any():
        holes = _holes(missing, grid, rows, margins)
        gaps = missing & ~holes
        if gaps.any():
            close, distance = near(gaps, margins.edge_margin)
            apodisation[close] = margins.apodisation(distance)
            weight[close] = margins.edge_weight(distance, pixel)
            zone[weight == 0] = BORDER
            zone[gaps[inner]] |= GAP
        if holes.any():
            close, distance = near(holes, margins.hole_margin[1])
            weight[close] *= margins.hole_weight(distance)
            zone[holes[inner]] |= HOLE
    for target, values in zip(targets, (apodisation, weight, zone), strict=True):
        target[box] = values
    area = np.sum(apodisation**2, axis=1, where=~missing[inner], dtype=float) @ grid.areas()[box[0]]
    return np.array([area, np.count_nonzero(weight), np.count_nonzero(zone & HOLE)])


def _holes(missing: Array, grid: Grid, rows: range, margins: Margins) -> Array:
    """The missing pixels that belong to a patch small enough to inpaint."""
    from scipy import ndimage

    labels, _ = ndimage.label(missing, np.ones((3, 3)))
    holes = np.zeros_like(missing)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        low, high = grid.dec([rows.start + box[0].start - 0.5, rows.start + box[0].stop - 0.5])
        columns = box[1].stop - box[1].start
        width = columns * abs(grid.ra_step) * math.cos(math.radians(low + high) / 2)
        enclosed = all(s.start > 0 and s.stop < n for s, n in zip(box, missing.shape, strict=True))
        small = 60 * max(abs(high - low), width) <= margins.max_hole
        if enclosed and small and columns <= _most_columns(grid, margins):
            holes[box] |= labels[box] == label
    return holes


def _most_columns(grid: Grid, margins: Margins) -> int:
    return int(MOST_STRETCH * margins.max_hole * ARCMIN / grid.pixel)
