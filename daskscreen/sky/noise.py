"""How a map's noise varies across it: as its inverse variance says, and as the map itself shows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from daskscreen.io.fields import Box, Field, Formula
from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.map_power import mode_area
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.small_scales import SmallScales, Upsampled
from daskscreen.tasks import Workspace

# The Gaussian widths, in blocks, over which the noise is measured and over which it is tested.
SMOOTHING, TEST_SMOOTHING = 1.0, 2.0


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The pattern of a map's noise: √(N/⟨N⟩), where N is its power around a pixel.

    N is area/`ivar`, or even without one. `areas` are those of the pixels that `ivar` refers to,
    by row and in any unit, and `mean_power` is ⟨N⟩ across the footprint.

    Where the map shows otherwise, its small-scale variance is `correction` times that. The part
    of that variance that is the same everywhere is `even` times ⟨N⟩'s.
    """

    areas: Array
    ivar: Field | None = None
    mean_power: float = 1.0
    correction: Upsampled | None = None
    even: float = 0.0

    @classmethod
    def of(
        cls, space: Workspace, sky: xr.Dataset, ivar: Field | None, footprint: Footprint
    ) -> Self:
        grid = footprint.grid
        equal = ivar is None or sky.attrs.get("ivar_equal_area", grid.equal_area)
        areas = np.ones(grid.shape[0]) if equal else np.cos(np.radians(grid.axes()[1]))
        level = cls(areas, ivar)
        if ivar is None:
            return level
        apodised = Formula(np.multiply, [level, footprint.apodisation])
        power = footprint.integral(space, Formula(np.square, [apodised]))
        return replace(level, mean_power=power / footprint.area)

    @property
    def is_even(self) -> bool:
        return self.ivar is None and self.correction is None

    def block_sums(self, scales: SmallScales, weighted: bool = False) -> Array:
        """Each block's sum of the level² that `ivar` gives, `weighted` by it if asked."""
        plain = scales.count if weighted else scales.inverse_ivar
        return plain * self.areas[scales.rows] / self.mean_power

    def corrected(self, scales: SmallScales, parts: Array, exact: bool) -> Self:
        """Made to agree with the map's small scales, if they differ by more than chance.

        `parts` are the map's spectrum: what is the same everywhere, and the noise. One that was
        measured should be `exact`; of a given one, only the pattern is put right.
        """
        fine = scales.window**2 * parts[:, : len(scales.window)]
        steady, varying = integrate(fine)
        if varying <= 1e-3 * steady or not scales.count.any():
            return self
        ratio = divide(scales.square, steady * scales.count + varying * self.block_sums(scales))
        modes = scales.areas / mode_area(fine.sum(axis=0))
        if not _is_uneven(ratio, modes, exact):
            return self
        correction = Upsampled(_smoothed(ratio, modes, SMOOTHING), scales.side, scales.grid.shape)
        return replace(self, correction=correction, even=steady / varying)

    def __getitem__(self, box: Box) -> Array:
        power: Array = np.ones(1, np.float32)
        if self.ivar is not None:
            ivar, scale = self.ivar[box], self.areas[box[0], None] / self.mean_power
            power = scale.astype(np.float32) / np.where(ivar > 0, ivar, np.inf)
        if self.correction is not None:
            even = np.float32(self.even)
            power = np.maximum(self.correction[box] * (even + power) - even, 0)
        return np.sqrt(power)


def _smoothed(ratio: Array, modes: Array, width: float) -> Array:
    """A weighted mean around each block. One with no data near it takes the nearest one's."""
    from scipy.ndimage import distance_transform_edt, gaussian_filter

    total, weight = (gaussian_filter(a, width, mode="constant") for a in (ratio * modes, modes))
    nearest = distance_transform_edt(weight <= 0, return_distances=False, return_indices=True)
    return divide(total, weight)[tuple(nearest)]


def _is_uneven(ratio: Array, modes: Array, exact: bool) -> bool:
    """Whether blocks with so many modes scatter, or stray from 1, more than Gaussian noise does."""
    from scipy.ndimage import gaussian_filter

    mean = np.average(ratio, weights=modes)
    if exact and abs(mean - 1) > 0.02 + 5 * math.sqrt(2 / modes.sum()):
        return True
    blocks = 4 * math.pi * TEST_SMOOTHING**2
    weight, squared = (
        gaussian_filter(modes, width, mode="constant")[modes > 0]
        for width in (TEST_SMOOTHING, TEST_SMOOTHING / math.sqrt(2))
    )
    # The cube root of a χ² is nearly Gaussian.
    local = np.cbrt(divide(_smoothed(ratio, modes, TEST_SMOOTHING)[modes > 0], mean))
    pulls = 3 * (local - 1) * weight * np.sqrt(blocks / (2 * squared))
    scatter = 1.1 + 5 * math.sqrt(blocks / len(pulls))
    return bool(np.mean(pulls**2) > scatter or np.abs(pulls).max() > 6)
