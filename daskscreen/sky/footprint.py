"""Where a map is observed: its holes, its apodised edges, and the weight of an object anywhere."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from daskscreen.errors import InputError
from daskscreen.kernels.holes import distance_to
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import Margins
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.storage.fields import Box, Field, Formula, blocks, widened, window
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Workspace

# The bits of `zone`: a pixel is in a hole, in a gap too large to inpaint, or in a gap's border.
HOLE, GAP, BORDER = 1, 2, 4
# Towards a pole a hole spans ever more columns; past this many times its due, it is a gap.
MOST_STRETCH = 10
# A mask above this dims a map too little to matter.
WHOLE = 0.985

# The rows and the columns that a window has on each side of its box.
Halo = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Footprint:
    """The observed part of a map, as three fields.

    `apodisation` multiplies the inpainted map, `weight` multiplies an object's weight, and `zone`
    marks holes and gaps. `area` is ∫ apodisation² dΩ, in sr, and the holes have a share `filled`
    of that.
    """

    grid: Grid
    margins: Margins
    apodisation: Field
    weight: Field
    zone: Field
    area: float
    has_holes: bool
    filled: float

    @classmethod
    def stored(
        cls, grid: Grid, margins: Margins, fields: Mapping[str, Field], attrs: Mapping[Any, Any]
    ) -> Self:
        """The footprint whose `fields` and `attrs` are in a store."""
        maps, has_holes = (fields["taper"], fields["weight"], fields["zone"]), attrs["has_holes"]
        filled = attrs.get("filled", 0.03 * has_holes)  # An early store does not say.
        return cls(grid, margins, *maps, attrs["area"], has_holes, filled)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"area": self.area, "has_holes": self.has_holes, "filled": self.filled}

    @property
    def fields(self) -> dict[str, Field]:
        return {"taper": self.apodisation, "weight": self.weight, "zone": self.zone}

    def missing(self, rows: range, columns: range) -> Array:
        """Which pixels of a window are in a hole or a gap."""
        return window(self.zone, self.grid, rows, columns, GAP).astype(np.uint8) & (HOLE | GAP) > 0

    def integral(self, space: Workspace, field: Field) -> float:
        """∫ field dΩ over the observed pixels, in sr."""
        return integrals(space, self.grid, _where_observed, field, self.zone)[0]

    def is_cut(self, space: Workspace) -> bool:
        """Whether the store was sliced after filtering."""
        area = self.integral(space, Formula(np.square, [self.apodisation]))
        return not math.isclose(area, self.area, rel_tol=1e-6)

    def dimming(self, space: Workspace, sky: Field, mask: Field, ivar: Field | None) -> Array:
        """The evidence that a map was multiplied by its apodised mask, where that is below 1.

        That is the share of such pixels, their mean mask, the number that could be tested, and
        their small-scale variance over their neighbours': as they are, and divided by the mask.
        """
        task = partial(_band_dimming, (sky, mask, self.apodisation), ivar)
        kept, dimmed, total, *tested = np.sum(space.map_bands(task, self.grid.shape[0]), axis=0)
        ratios = np.divide(tested[1:], max(tested[0], 1))
        return np.array([dimmed / max(kept, 1), total / max(dimmed, 1), tested[0], *ratios])


def integrals(
    space: Workspace, grid: Grid, integrands: Callable[..., Sequence[Array]], *fields: Field
) -> list[float]:
    """∫ f dΩ over a grid, in sr, for each f that `integrands` makes of the fields' values."""
    task = partial(_band_integrals, grid, integrands, fields)
    return np.sum(space.map_bands(task, grid.shape[0]), axis=0).tolist()


def trace_footprint(
    space: Workspace,
    grid: Grid,
    sky: Field,
    margins: Margins,
    earlier: Footprint | None = None,
    packed: bool = True,
) -> Footprint:
    """The footprint of a field that is NaN where it is unobserved or masked.

    Wherever an `earlier` one with these margins lacks the same pixels, it is copied. A `packed`
    one is quicker to write, and any other to read from memory.
    """
    chunks = space.map_chunks(grid.shape)
    targets = [
        space.array(grid.shape, dtype, chunks=chunks, name=name, packed=packed)
        for name, dtype in (("taper", np.float32), ("weight", np.float32), ("zone", np.uint8))
    ]
    boxes = itertools.product(blocks(grid.shape[0], CHUNK), blocks(grid.shape[1], 4 * CHUNK))
    area, filled, usable, holes = np.sum(
        space.map(partial(_trace, grid, sky, margins, earlier, targets), boxes), axis=0
    )
    if not usable:
        raise InputError(
            f"No part of the map ({grid}) is observed, unmasked and well inside its "
            f"{margins.edge_margin:.0f}′ edge margin. Check the mask, in which 1 means keep; "
            "use a larger map; or lower --edge-margin."
            + (" If its holes are very dense, set --hole-margin." if holes else "")
        )
    apodisation, weight, zone = targets
    return Footprint(
        grid, margins, apodisation, weight, zone, float(area), bool(holes), float(filled / area)
    )


def hole_halo(grid: Grid, rows: slice, margins: Margins, beyond: float) -> Halo:
    """Rows and columns that hold every hole that comes within `beyond` arcmin of these rows."""
    near = grid.halo(range(rows.start, rows.stop), beyond * ARCMIN)
    whole = grid.halo(widened(rows, near[0]), margins.max_hole * ARCMIN)
    return near[0] + whole[0] + 2, near[1] + min(whole[1], _most_columns(grid, margins)) + 2


def _band_integrals(grid: Grid, integrands: Callable, fields: Sequence[Field], rows: slice) -> list:
    values = integrands(*(field[rows, :] for field in fields))
    return [some.sum(axis=1, dtype=float) @ grid.areas()[rows] for some in values]


def _where_observed(values: Array, zone: Array) -> list[Array]:
    return [np.where(zone & (HOLE | GAP), 0, values)]


def _trace(
    grid: Grid,
    sky: Field,
    margins: Margins,
    earlier: Footprint | None,
    targets: list[Array],
    box: Box,
) -> Array:
    # A hole's margin depends on its neighbours, and every box must see the same ones.
    smooth_reach = margins.clearance + margins.smoothing + margins.neighbourhood
    reach = max(margins.edge_margin, margins.hole_margin[1], smooth_reach)
    halo = hole_halo(grid, box[0], margins, 1.05 * reach)
    rows, columns = widened(box[0], halo[0]), widened(box[1], halo[1])
    missing = np.isnan(window(sky, grid, rows, columns, np.nan))
    inner = slice(halo[0], -halo[0]), slice(halo[1], -halo[1])
    apodisation, weight = np.ones((2, *missing[inner].shape), np.float32)
    zone = np.zeros(apodisation.shape, np.uint8)
    pixel = grid.pixel / ARCMIN

    def near(marked: Array, furthest: float) -> tuple[Array, Array]:
        """The pixels no further than this from the marked ones, and their distance from the rim."""
        distance = _from_rim(marked, grid, rows, halo, furthest + pixel / 2)
        close = distance < furthest
        return close, distance[close]

    if missing.all():
        apodisation[:], weight[:], zone[:] = 0, 0, GAP | BORDER
    elif earlier and np.array_equal(missing, earlier.missing(rows, columns)):
        apodisation, weight, zone = (field[box] for field in earlier.fields.values())
    elif missing.any():
        small, smooth = _holes(missing, grid, rows, margins)
        gaps = missing & ~(small | smooth)
        if gaps.any():
            close, distance = near(gaps, margins.edge_margin)
            apodisation[close] = margins.apodisation(distance)
            weight[close] = margins.edge_weight(distance, pixel)
            zone[weight == 0] = BORDER
            zone[gaps[inner]] |= GAP
        if small.any():
            close, distance = near(small, margins.hole_margin[1])
            weight[close] *= margins.hole_weight(distance)
        if smooth.any():
            weight *= _smooth_weight(smooth, grid, box[0], halo, margins)
        zone[small[inner] | smooth[inner]] |= HOLE
    for target, values in zip(targets, (apodisation, weight, zone), strict=True):
        target[box] = values
    squares, in_hole = apodisation**2, zone & HOLE > 0
    areas = (
        np.sum(squares, axis=1, where=where, dtype=float) @ grid.areas()[box[0]]
        for where in (~missing[inner], in_hole)
    )
    return np.array([*areas, weight.any(), in_hole.any()])


def _from_rim(marked: Array, grid: Grid, rows: range, halo: Halo, furthest: float) -> Array:
    """Arcmin from the rim of the marked pixels, up to `furthest`, in a window less its halo."""
    dec, step = np.radians(grid.dec(rows)), math.radians(abs(grid.ra_step))
    half = grid.pixel / ARCMIN / 2
    return distance_to(marked, dec, step, halo, (furthest + half) * ARCMIN) / ARCMIN - half


def _smooth_weight(holes: Array, grid: Grid, rows: slice, halo: Halo, margins: Margins) -> Array:
    """The smooth margin of these holes, in a window less its halo."""
    pixel = grid.pixel / ARCMIN
    pad = grid.halo(widened(rows, 0), margins.smoothing * ARCMIN)
    rest = halo[0] - pad[0], halo[1] - pad[1]
    distance = _from_rim(holes, grid, widened(rows, halo[0]), rest, margins.clearance + pixel)
    too_close = np.clip((margins.clearance - distance) / pixel + 0.5, 0, 1).astype(np.float32)

    dec, padded_dec = grid.dec(widened(rows, 0)), grid.dec(widened(rows, pad[0]))
    widths = 60 * abs(grid.ra_step) * np.cos(np.radians(dec))
    weight = np.ones((len(dec), holes.shape[1] - 2 * halo[1]), np.float32)
    for row, line in enumerate(weight):
        around = slice(row, row + 2 * pad[0] + 1)
        lost = margins.smoothing_kernel(60 * (padded_dec[around] - dec[row])) @ too_close[around]
        if lost.any():
            half = int(min(margins.smoothing / widths[row], pad[1]))
            kernel = margins.smoothing_kernel(widths[row] * np.arange(-half, half + 1))
            line -= np.convolve(lost[pad[1] - half : len(lost) - pad[1] + half], kernel, "valid")
    # A weight this small is only the rounding of the sums.
    weight[(weight < 1e-5) | holes[halo[0] : -halo[0], halo[1] : -halo[1]]] = 0
    return weight


def _holes(missing: Array, grid: Grid, rows: range, margins: Margins) -> tuple[Array, Array]:
    """The pixels of the holes that have `hole_margin`, and of those with the smooth margin."""
    from scipy import ndimage

    labels, _ = ndimage.label(missing, np.ones((3, 3)))
    found, radii, centres = [], [], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        low, high = grid.dec([rows.start + box[0].start - 0.5, rows.start + box[0].stop - 0.5])
        columns, dec = box[1].stop - box[1].start, math.radians(low + high) / 2
        width, height = columns * abs(grid.ra_step) * math.cos(dec), abs(high - low)
        enclosed = all(s.start > 0 and s.stop < n for s, n in zip(box, missing.shape, strict=True))
        small = 60 * max(height, width) <= margins.max_hole
        if enclosed and small and columns <= _most_columns(grid, margins):
            own = labels[box] == label
            ra = math.radians(grid.ra_step * (box[1].start + columns / 2))
            found.append((box, own))
            radii.append(
                60 * math.sqrt(width * height * np.count_nonzero(own) / own.size / math.pi)
            )
            centres.append(
                (math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec))
            )
    holes = np.zeros((2, *missing.shape), bool)
    smooth = margins.needs_smooth_margin(np.array(radii), np.reshape(centres, (-1, 3)))
    for (box, own), kind in zip(found, smooth, strict=True):
        holes[int(kind)][box] |= own
    return holes[0], holes[1]


def _most_columns(grid: Grid, margins: Margins) -> int:
    return int(MOST_STRETCH * margins.max_hole * ARCMIN / grid.pixel)


def _band_dimming(fields: tuple, ivar: Field | None, rows: slice) -> Array:
    sums = np.zeros(6)
    sky, mask, apodisation = (field[rows, :] for field in fields)
    kept = np.isfinite(sky) & (apodisation > 0.5)
    dimmed = kept & (mask < WHOLE)
    sums[:3] = kept.sum(), dimmed.sum(), mask[dimmed].sum()
    for part in blocks(sky.shape[1], CHUNK):
        if not dimmed[:, part].any():
            continue
        weight = np.ones(sky[:, part].shape) if ivar is None else ivar[rows, part]
        both = np.array([sky[:, part], sky[:, part] / np.maximum(mask[:, part], 1e-6)])
        for axis, inner in ((1, np.s_[1:-1]), (2, np.s_[:, 1:-1])):
            rough = np.diff(both, 2, axis) ** 2 * weight[inner]
            known = np.isfinite(rough[0]) & kept[:, part][inner]
            tested = known & dimmed[:, part][inner]
            if (usual := rough[0][known & ~tested]).any():
                sums[3:] += tested.sum(), *rough[:, tested].sum(axis=1) / usual.mean()
    return sums
