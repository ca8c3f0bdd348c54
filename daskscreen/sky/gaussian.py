"""Gaussian skies with a map's spectrum and its pattern of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from daskscreen.physics.filters import TransferFunction
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.sky.small_scales import NoiseLevel
from daskscreen.sky.transforms import Sphere, Synthesis
from daskscreen.storage.fields import Box, Computed, Field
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
        """An even sky with this spectrum, whose least value is drawn as white noise."""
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
        """The spectrum of the white and the red noise together."""
        return self.white + (np.zeros(len(self.smooth)) if self.red is None else self.red)

    @property
    def key(self) -> list[object]:
        correction = self.level and self.level.correction
        level = self.level and f"{self.level.mean_power:.9g}", correction and correction.values
        return [self.smooth, self.white, self.red, level, self.transfer and self.transfer.cut]

    def draw(self, space: Workspace, seed: Sequence[int]) -> Field:
        smooth = self._field(space, self.smooth, [*seed, 0])
        red = None if self.red is None else self._field(space, self.red, [*seed, 2])
        noisy = Computed(partial(self._with_noise, smooth, red, (*seed, 1)))
        sky = space.keep(noisy, self.grid.shape)
        space.free(smooth.rings, red and red.rings)
        return sky

    def _field(self, space: Workspace, spectrum: Array, seed: Sequence[int]) -> Synthesis:
        sphere = Sphere(self.grid, len(spectrum) - 1)
        if transfer := self.transfer if self.transfer and any(self.transfer.cut) else None:
            # The spectrum is a mean over all directions, those that were cut among them.
            share = np.interp(sphere.ell, np.arange(len(transfer.amplitude)), transfer.kept_share)
            spectrum = spectrum / np.maximum(share, 0.2)
        field = sphere.synthesise(space, sphere.draw(space, spectrum, seed))
        return sphere.cut_modes(space, field, *transfer.cut) if transfer else field

    def _with_noise(self, smooth: Field, red: Field | None, seed: Sequence[int], box: Box) -> Array:
        """A band of the smooth field plus its noise, whose white part is drawn here."""
        values = smooth[box]
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[box[0].start]))
        noise = rng.standard_normal(values.shape, np.float32)
        noise *= np.sqrt(self.white / np.abs(self.grid.areas()[box[0], None])).astype(np.float32)
        if red is not None:
            noise += red[box]
        if self.level is not None:
            noise *= self.level[box]
        return np.add(noise, values, out=noise)


def _floor(spectrum: Array) -> float:
    """A spectrum's least value, past its first twentieth."""
    return float(spectrum[len(spectrum) // 20 :].min())
