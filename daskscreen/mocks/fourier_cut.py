"""Removing a cross of Fourier modes from a map, as is done against pickup from the ground."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from daskscreen.io.fields import Field, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.tasks import Workspace


@dataclass(frozen=True)
class FourierCut:
    """The removal of the modes with |ℓx| < `lx` or |ℓy| < `ly` from the FFT of a whole CAR map.

    As in pixell's `enmap.lmap`, a pixel's width is its mean over the map.
    """

    grid: Grid
    lx: float
    ly: float

    def apply(self, space: Workspace, field: Field) -> Field:
        """The cut is a filter on rows times one on columns, so no task needs the whole map."""
        shape = self.grid.shape
        by_rows, by_both = space.array(shape), space.array(shape)
        space.map_bands(partial(self._filter, 1, field, by_rows), shape[0])
        space.map(partial(self._filter, 0, by_rows, by_both), blocks(shape[1], CHUNK))
        space.free(by_rows)
        return by_both

    def kept_share(self, ell: Array) -> Array:
        """The share of an isotropic field's power that is left at each multipole."""
        # Each mode that is removed stands for a strip one step wide.
        ly, lx = (max(self._removed(axis) - 0.5, 0) * self._step(axis) for axis in (0, 1))
        # In a row nearer the pole, the same wave along RA is a higher multipole.
        widths = np.cos(np.radians(self.grid.dec((np.arange(64) + 0.5) * self.grid.shape[0] / 64)))
        ell = np.maximum(ell, 1e-9)[:, None]
        first = np.arcsin(np.minimum(ly / ell, 1))
        last = np.arccos(np.minimum(lx * self._mean_cosine / widths / ell, 1))
        return np.average(np.maximum(last - first, 0), axis=1, weights=widths) / (np.pi / 2)

    @property
    def _mean_cosine(self) -> float:
        ends = np.radians(self.grid.dec([-0.5, self.grid.shape[0] - 0.5]))
        return float(np.diff(np.sin(ends))[0] / np.diff(ends)[0])

    def _step(self, axis: int) -> float:
        """The step in ℓ between the modes along Dec (0) or RA (1)."""
        side = self.grid.ra_step * self._mean_cosine if axis else self.grid.y_step
        return 360 / abs(side * self.grid.shape[axis])

    def _removed(self, axis: int) -> int:
        """How many of a real FFT's first modes go."""
        ell = self._step(axis) * np.arange(self.grid.shape[axis] // 2 + 1)
        # A mode that is on the cut, to within rounding, stays.
        return int(np.sum(ell < (self.ly, self.lx)[axis] * (1 - 1e-12)))

    def _filter(self, axis: int, field: Field, target: Any, part: slice) -> None:
        box = (part, slice(None)) if axis else (slice(None), part)
        modes = scipy.fft.rfft(field[box], axis=axis)
        np.moveaxis(modes, axis, 0)[: self._removed(axis)] = 0
        target[box] = scipy.fft.irfft(modes, self.grid.shape[axis], axis=axis)
