"""A simulated map's noise: the experiment's own, an atmosphere, and the depth that both follow."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from daskscreen.io.fields import Box, Field, Formula
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.sky.gaussian import NOISE, SkyModel
from daskscreen.tasks import Workspace

# The atmosphere's power is flat below this multipole.
ATMOSPHERE_FLAT = 100
# The deep field's radius, as a share of the patch's sides.
DEEP_FIELD = 0.2


@dataclass(frozen=True)
class Depth:
    """A pattern of noise rms: a deep field in the middle of the patch, and ripples around it.

    The rms is `deepest` at the field's centre, and `contrast` times that on the ripples' crests.
    """

    grid: Grid
    contrast: float
    deepest: float = 1.0

    @classmethod
    def normalised(cls, space: Workspace, grid: Grid, contrast: float) -> Self:
        """The pattern whose mean square over the patch is 1, so that it keeps the mean spectrum."""
        total = sum(space.map_bands(cls(grid, contrast)._integrated_square, grid.shape[0]))
        return cls(grid, contrast, math.sqrt(grid.areas().sum() * grid.shape[1] / total))

    def __getitem__(self, box: Box) -> Array:
        y, x = (np.arange(n)[part] / n - 0.5 for n, part in zip(self.grid.shape, box, strict=True))
        outside = 1 - np.exp(-((np.hypot(y[:, None], x) / DEEP_FIELD) ** 4))
        ripples = 0.75 + 0.25 * np.outer(np.cos(4 * np.pi * y), np.cos(4 * np.pi * x))
        return (self.deepest * self.contrast ** (outside * ripples)).astype(np.float32)

    def _integrated_square(self, rows: slice) -> float:
        return float(np.sum(self[rows, :] ** 2, axis=1, dtype=float) @ self.grid.areas()[rows])


@dataclass(frozen=True, eq=False)
class Noise:
    """All of a map that is neither CMB nor halos nor sources. Its spectra are in µK² sr."""

    grid: Grid
    experiment: Array
    atmosphere: Array
    seed: int
    depth: Depth | None = None

    @property
    def spectrum(self) -> Array:
        return self.experiment + self.atmosphere

    def draw(self, space: Workspace) -> list[Field]:
        """Its parts. Each has its own random stream, so adding one does not change the other."""
        parts = []
        if self.experiment.any():
            model = SkyModel.split(self.grid, self.experiment)
            parts.append(model.draw(space, [self.seed, NOISE]))
        if self.atmosphere.any():
            parts.append(SkyModel(self.grid, self.atmosphere).draw(space, [self.seed, NOISE, 2]))
        if self.depth is None:
            return parts
        return [Formula(np.multiply, [part, self.depth]) for part in parts]

    def inverse_variance(self, depth: Depth) -> Field:
        """1/σ² of each pixel's white noise, in 1/µK²."""
        areas = np.broadcast_to(self.grid.areas()[:, None], self.grid.shape)
        white = white_level(self.grid, self.experiment)
        return Formula(partial(_inverse_variance, white), [areas, depth])


def white_level(grid: Grid, spectrum: Array) -> float:
    """The power of the part of a noise spectrum that is drawn pixel by pixel."""
    return SkyModel.split(grid, spectrum).white


def atmosphere_spectrum(white: float, knee: float, slope: float, ell: Array) -> Array:
    """1/f noise that equals the white noise at the knee. The slope's sign is only a convention."""
    return white * (knee / np.maximum(ell, ATMOSPHERE_FLAT)) ** abs(slope)


def _inverse_variance(white: float, areas: Array, depth: Array) -> Array:
    return areas / (white * depth**2)
