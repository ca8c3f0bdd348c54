"""On a part of the sky, the cut at lmin is blurred, and T_L is correlated with what was cut.

Halos screen the whole CMB, so a stack's numerator follows ⟨T_L·T⟩, and its denominator ⟨T_L²⟩.
On the whole sky they are equal. On a square of 12° the first is 2.4% larger, and on 30° 1.4%.
"""

import itertools
import math
from functools import partial

import numpy as np

from daskscreen.physics.grid import unit_vectors
from daskscreen.physics.harmonics import multipoles, to_angles
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.small_scales import SmallScales
from daskscreen.storage.fields import window
from daskscreen.tasks import Workspace

# A footprint is divided into a number of cells between about these.
FEWEST_CELLS, MOST_CELLS = 700, 3000
# A cell's side in radians times lmin: what is wanted, and beyond what the cut is not resolved.
FINE_CELL, COARSEST_CELL = 1.2, 1.5


def leaked_by_block(
    space: Workspace, footprint: Footprint, scales: SmallScales, spectrum: Array, lmin: float
) -> Array:
    """⟨T_L·(T − T_L)⟩ in µK², in each of the small scales' blocks. It is 0 on the widest maps."""
    grid, leaked = footprint.grid, np.zeros(scales.count.shape)
    if (finest := math.sqrt(footprint.area / MOST_CELLS)) * lmin > COARSEST_CELL:
        return leaked
    task = partial(_at_middles, footprint, scales.side)
    apodisation = np.concatenate(space.map_bands(task, grid.shape[0]))
    areas = apodisation * scales.side**2 * np.abs(grid.areas()[scales.rows])
    # A slice of stored legs does not show the edges that they were filtered with.
    if np.sum(areas * apodisation) < 0.9 * footprint.area:
        return leaked

    block, seen = scales.side * grid.pixel, areas > 0
    wanted = min(FINE_CELL / max(lmin, 1), math.sqrt(footprint.area / FEWEST_CELLS))
    for step in itertools.count(math.ceil(max(wanted, finest) / block)):
        rows, columns = np.array(np.nonzero(seen)) // step
        _, cell = np.unique(rows * areas.shape[1] + columns, return_inverse=True)
        if cell.max() < MOST_CELLS:
            break
    if step * block * lmin <= COARSEST_CELL:
        y, x = (np.broadcast_to(axis, seen.shape)[seen] for axis in scales.centres)
        total, y, x = (np.bincount(cell, areas[seen] * each) for each in (1, y, x))
        points = unit_vectors(grid.ra(x / total), grid.dec(y / total))
        leaked[seen] = leaked_power(points, total, step * block, spectrum, lmin)[cell]
    return leaked


def leaked_power(points: Array, areas: Array, side: float, spectrum: Array, lmin: float) -> Array:
    """⟨T_L·(T − T_L)⟩ in µK², in cells `side` radians wide around the unit vectors `points`.

    `areas` are the cells' in sr, times the apodisation. T − T_L is linear in the map: its mean, and
    the modes of the rest up to `lmin`. With that as a matrix S, and ξ the CMB's correlation
    function, the result is the diagonal of S·ξ − S·ξ·Sᵀ.
    """
    chords = np.sqrt(np.maximum(2 - 2 * points @ points.T, 0))
    steps = np.linspace(0, min(chords.max(), 2), 2000)
    low_pass, correlation = (
        np.interp(chords, steps, to_angles(power, 2 * np.arcsin(steps / 2)))
        for power in (multipoles(int(lmin) + 1) <= lmin, spectrum[: round(math.pi / side)])
    )
    cut = low_pass * areas
    cut += np.outer(1 - cut.sum(axis=1), areas / areas.sum())
    return np.sum(cut @ correlation * (np.eye(len(cut)) - cut), axis=1)


def _at_middles(footprint: Footprint, side: int, rows: slice) -> Array:
    spans = rows, slice(0, footprint.grid.shape[1])
    y, x = (range(span.start + side // 2, span.stop + side // 2, side) for span in spans)
    return window(footprint.apodisation, footprint.grid, y, x, 0)
