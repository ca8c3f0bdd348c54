"""What a survey adds to a simulated sky: noise of uneven depth, sources, holes, a Fourier cut."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.fft

from daskscreen.io.fields import Box, Field, Formula, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.physics.grid import Grid
from daskscreen.physics.halos import tabulated_profile
from daskscreen.physics.harmonics import multipoles, to_angles
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.gaussian import NOISE, POSITIONS, SkyModel
from daskscreen.tasks import Workspace

# The atmosphere's power is flat below this multipole.
ATMOSPHERE_FLAT = 100
# The deep field's radius, as a share of the patch's sides.
DEEP_FIELD = 0.2
# The random streams of the positions. The halos' are numbered by their first row: 0, 512, ….
SOURCES, HOLES = 1, 2
# What is left of a masked source at the centre of its hole, in µK.
RESIDUAL = 3000.0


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
        """Maps of the experiment's noise and of the atmosphere, each from its own random stream."""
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


@dataclass(frozen=True, eq=False)
class Spots:
    """A field with the same profile at each position: `values` in µK at `radii` in arcmin."""

    grid: Grid
    ra: Array
    dec: Array
    radii: Array
    values: Array

    @classmethod
    def sources(cls, grid: Grid, count: int, peak: float, beam: Array, seed: int) -> Self:
        """Point sources, as the beam shows them.

        The beam is continued as a Gaussian past its last multipole. Cut off there, it would ring
        far outside any hole that masks the source.
        """
        ell = multipoles(5 * (len(beam) - 1))
        tail = max(beam[-1], 0) ** ((ell[len(beam) :] / (len(beam) - 1)) ** 2)
        whole = np.concatenate([beam, tail])
        # For a Gaussian beam this reaches 10σ.
        radii = np.linspace(0, 12 / np.argmax(whole < 0.5), 500)
        profile = to_angles(whole, radii)
        places = _random_places(grid, count, [seed, POSITIONS, SOURCES])
        return cls(grid, *places, radii / ARCMIN, peak * profile / profile[0])

    @classmethod
    def holes(cls, grid: Grid, count: int, radius: float, seed: int) -> Self:
        """Bright cones, which are above 0 inside the holes and exactly 0 outside."""
        places = _random_places(grid, count, [seed, POSITIONS, HOLES])
        return cls(grid, *places, np.array([0, radius]), np.array([RESIDUAL, 0]))

    def spectrum(self, lmax: int) -> Array:
        """The spots' mean power over the patch, in µK² sr."""
        density = len(self.ra) / (self.grid.areas().sum() * self.grid.shape[1])
        return density * tabulated_profile(self.radii, self.values, lmax) ** 2

    def __getitem__(self, box: Box) -> Array:
        ra, dec = np.radians(self.grid.axes()[0][box[1]]), np.radians(self.grid.axes()[1][box[0]])
        out, reach = np.zeros((len(dec), len(ra)), np.float32), self.radii[-1] * ARCMIN
        places = np.radians([self.ra, self.dec]).T
        near = (places[:, 1] > dec.min() - reach) & (places[:, 1] < dec.max() + reach)
        for spot_ra, spot_dec in places[near]:
            # The haversine formula, which also holds across RA = 0 and over a pole.
            rows = np.flatnonzero(np.abs(dec - spot_dec) <= reach)
            along = np.sin((dec[rows, None] - spot_dec) / 2) ** 2
            stretch = np.cos(dec[rows, None]) * np.cos(spot_dec)
            across = np.sin((ra - spot_ra) / 2) ** 2
            columns = np.flatnonzero(across * stretch.min(initial=1) <= np.sin(reach / 2) ** 2)
            angle = 2 * np.arcsin(np.sqrt(np.minimum(along + stretch * across[columns], 1)))
            out[np.ix_(rows, columns)] += np.interp(
                angle / ARCMIN, self.radii, self.values, right=0
            )
        return out


def _random_places(grid: Grid, count: int, seed: list[int]) -> tuple[Array, Array]:
    """RA and Dec in degrees, uniform over the patch's area."""
    x, height = np.random.default_rng(seed).random((count, 2)).T
    south, north = np.sin(np.radians(grid.dec([-0.5, grid.shape[0] - 0.5])))
    dec = np.degrees(np.arcsin(south + height * (north - south)))
    return grid.ra(x * grid.shape[1] - 0.5) % 360, dec


@dataclass(frozen=True)
class FourierCut:
    """The removal of the modes with |ℓx| < `lx` or |ℓy| < `ly` from the FFT of a whole CAR map.

    As in pixell's `enmap.lmap`, a pixel's width is its mean over the map.
    """

    grid: Grid
    lx: float
    ly: float

    def apply(self, space: Workspace, field: Field) -> Field:
        """A map without these modes. Rows and columns are cut in turn, so no task needs it all."""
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
