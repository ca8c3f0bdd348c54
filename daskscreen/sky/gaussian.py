"""Gaussian skies with a map's spectrum and its pattern of noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from daskscreen.io.fields import Box, Field, Formula
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Workspace

# The random streams of one seed. numpy pads a seed with zeros, so (seed, 0) is no new stream.
CMB, NOISE, CLUSTERING, POSITIONS, MEAN_FIELD = range(5)


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The pattern of a map's noise: √(N/⟨N⟩), where N = area/ivar is its power around a pixel.

    `areas` are those of the pixels that `ivar` refers to, by row and in any unit. `mean_power` is
    ⟨N⟩ across the footprint.
    """

    ivar: Field
    areas: Array
    mean_power: float = 1.0

    @classmethod
    def of(cls, space: Workspace, sky: xr.Dataset, ivar: Field, footprint: Footprint) -> Self:
        grid = footprint.grid
        equal = sky.attrs.get("ivar_equal_area", grid.equal_area)
        areas = np.ones(grid.shape[0]) if equal else np.cos(np.radians(grid.axes()[1]))
        apodised = Formula(np.multiply, [cls(ivar, areas), footprint.apodisation])
        power = footprint.integral(space, Formula(np.square, [apodised]))
        return cls(ivar, areas, power / footprint.area)

    def __getitem__(self, box: Box) -> Array:
        ivar, scale = self.ivar[box], self.areas[box[0], None] / self.mean_power
        return np.sqrt(scale.astype(np.float32) / np.where(ivar > 0, ivar, np.inf))


@dataclass(frozen=True, eq=False)
class SkyModel:
    """A Gaussian sky: a `smooth` spectrum in µK² sr, and `white` noise that follows a `level`."""

    grid: Grid
    smooth: Array
    white: float = 0.0
    level: NoiseLevel | None = None

    @classmethod
    def split(cls, grid: Grid, spectrum: Array, level: NoiseLevel | None = None) -> Self:
        """The floor is the spectrum's least value, past its first twentieth."""
        white = float(spectrum[len(spectrum) // 20 :].min())
        return cls(grid, np.maximum(spectrum - white, 0), white, level)

    @classmethod
    def like_map(
        cls, space: Workspace, sky: xr.Dataset, where: Footprint, power: Array, ivar: Field | None
    ) -> Self:
        """Skies with a map's spectrum, whose noise follows its inverse variance if it has one."""
        level = None if ivar is None else NoiseLevel.of(space, sky, ivar, where)
        return cls.split(where.grid, power, level)

    @property
    def key(self) -> list[object]:
        return [self.smooth, self.white, self.level and f"{self.level.mean_power:.9g}"]

    def draw(self, space: Workspace, seed: Sequence[int]) -> Field:
        sphere = Sphere(self.grid, len(self.smooth) - 1)
        alm = sphere.draw(space, self.smooth, [*seed, 0])
        smooth = sphere.synthesise(space, alm)
        sky = space.keep(_WithNoise(self, smooth, (*seed, 1)), self.grid.shape)
        space.free(alm, smooth.rings)
        return sky


@dataclass(frozen=True, eq=False)
class _WithNoise:
    """A smooth field plus white noise, which is drawn as each band of rows is read."""

    model: SkyModel
    smooth: Field
    seed: tuple[int, ...]

    def __getitem__(self, box: Box) -> Array:
        values, model = self.smooth[box], self.model
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[box[0].start]))
        noise = rng.standard_normal(values.shape, np.float32)
        noise *= np.sqrt(model.white / np.abs(model.grid.areas()[box[0], None])).astype(np.float32)
        return values + (noise if model.level is None else noise * model.level[box])
