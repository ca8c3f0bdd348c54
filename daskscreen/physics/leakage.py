"""On a part of the sky, the cut at lmin is blurred, and T_L is correlated with what was cut.

Halos screen the whole CMB, so a stack's numerator follows ⟨T_L·T⟩, and its denominator ⟨T_L²⟩.
On the whole sky they are equal. On a square of 12° the first is 2.4% larger, and on 30° 1.4%.
"""

import math

import numpy as np

from daskscreen.physics.harmonics import multipoles, to_angles
from daskscreen.physics.units import Array

# A footprint is divided into a number of cells between about these.
FEWEST_CELLS, MOST_CELLS = 250, 2500
# A cell's side in radians times lmin: what is wanted, and beyond what the cut is not resolved.
FINE_CELL, COARSEST_CELL = 0.6, 1.5


def cell_side(area: float, lmin: float) -> float:
    """In radians, for a footprint of `area` sr."""
    wanted = min(FINE_CELL / max(lmin, 1), math.sqrt(area / FEWEST_CELLS))
    return max(wanted, math.sqrt(area / MOST_CELLS))


def leaked_power(points: Array, areas: Array, side: float, spectrum: Array, lmin: float) -> Array:
    """⟨T_L·(T − T_L)⟩ in µK², at the cells of a footprint, whose unit vectors are `points`.

    `areas` are the cells' in sr, times the apodisation. T − T_L is linear in the map: its mean, and
    the modes of the rest up to `lmin`. With that as a matrix S, and ξ the CMB's correlation
    function, the result is the diagonal of S·ξ − S·ξ·Sᵀ.
    """
    if side * lmin > COARSEST_CELL:  # So wide a footprint has under half a per cent of it.
        return np.zeros(len(points))
    chords = np.sqrt(np.maximum(2 - 2 * points @ points.T, 0))
    steps = np.linspace(0, min(chords.max(), 2), 2000)
    low_pass, correlation = (
        np.interp(chords, steps, to_angles(power, 2 * np.arcsin(steps / 2)))
        for power in (multipoles(int(lmin) + 1) <= lmin, spectrum[: round(math.pi / side)])
    )
    cut = low_pass * areas
    cut += np.outer(1 - cut.sum(axis=1), areas / areas.sum())
    return np.sum(cut @ correlation * (np.eye(len(cut)) - cut), axis=1)
