"""Gaussian skies with a map's spectrum and its pattern of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskscreen.io.fields import Box, Field
from daskscreen.physics.filters import TransferFunction
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.sky.noise import NoiseLevel
from daskscreen.sky.transforms import Sphere, Synthesis
from daskscreen.tasks import Workspace

# The random streams of one seed. numpy pads a seed with zeros, so (seed, 0) is no new stream.
CMB, NOISE, CLUSTERING, POSITIONS, MEAN_FIELD = range(5)


@dataclass(frozen=True, eq=False)
class SkyModel:
    """A Gaussian sky, with spectra in µK² sr.

    Its `smooth` part is the same everywhere. `white` noise, and the `red` noise above that floor,
    follow a `level`. A map with a `transfer` loses the modes of its Fourier cut.
    """

    grid: Grid
    smooth: Array
    white: float = 0.0
    level: NoiseLevel | None = None
    red: Array | None = None
    transfer: TransferFunction | None = None

    @classmethod
    def split(cls, grid: Grid, spectrum: Array) -> Self:
        """An even sky. The floor is the spectrum's least value, past its first twentieth."""
        white = _floor(spectrum)
        return cls(grid, np.maximum(spectrum - white, 0), white)

    @classmethod
    def like_map(
        cls,
        spectrum: Array,
        noise: Array,
        level: NoiseLevel,
        grid: Grid,
        transfer: TransferFunction,
    ) -> Self:
        """Skies with a map's `spectrum`, of which `noise` is the part that follows the level."""
        if level.is_even:
            return replace(cls.split(grid, spectrum), transfer=transfer)
        noise = np.clip(np.concatenate([noise, spectrum[len(noise) :]]), 0, spectrum)
        white = _floor(noise)
        red = np.maximum(noise - white, 0)
        return cls(grid, np.maximum(spectrum - white - red, 0), white, level, red, transfer)

    @property
    def noise(self) -> Array:
        """The spectrum of all that follows the level."""
        return self.white + (np.zeros(len(self.smooth)) if self.red is None else self.red)

    @property
    def key(self) -> list[object]:
        correction = self.level and self.level.correction
        level = self.level and f"{self.level.mean_power:.9g}", correction and correction.values
        return [self.smooth, self.white, self.red, level, self.transfer and self.transfer.cut]

    def draw(self, space: Workspace, seed: Sequence[int]) -> Field:
        smooth = self._field(space, self.smooth, [*seed, 0])
        red = None if self.red is None else self._field(space, self.red, [*seed, 2])
        sky = space.keep(_WithNoise(self, smooth, red, (*seed, 1)), self.grid.shape)
        space.free(smooth.rings, red and red.rings)
        return sky

    def _field(self, space: Workspace, spectrum: Array, seed: Sequence[int]) -> Synthesis:
        sphere, transfer = Sphere(self.grid, len(spectrum) - 1), self.transfer
        if transfer and any(transfer.cut):
            # The spectrum is a mean over all directions, those that were cut among them.
            share = np.interp(sphere.ell, np.arange(len(transfer.amplitude)), transfer.kept_share)
            spectrum = spectrum / np.maximum(share, 0.2)
        alm = sphere.draw(space, spectrum, seed)
        field = sphere.synthesise(space, alm)
        space.free(alm)
        return (
            sphere.cut_modes(space, field, *transfer.cut)
            if transfer and any(transfer.cut)
            else field
        )


@dataclass(frozen=True, eq=False)
class _WithNoise:
    """A smooth field plus its noise, whose white part is drawn as each band of rows is read."""

    model: SkyModel
    smooth: Field
    red: Field | None
    seed: tuple[int, ...]

    def __getitem__(self, box: Box) -> Array:
        values, model = self.smooth[box], self.model
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[box[0].start]))
        noise = rng.standard_normal(values.shape, np.float32)
        noise *= np.sqrt(model.white / np.abs(model.grid.areas()[box[0], None])).astype(np.float32)
        if self.red is not None:
            noise += self.red[box]
        if model.level is not None:
            noise *= model.level[box]
        return np.add(noise, values, out=noise)


def _floor(spectrum: Array) -> float:
    return float(spectrum[len(spectrum) // 20 :].min())
