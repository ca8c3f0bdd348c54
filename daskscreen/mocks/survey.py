"""What a survey adds to a simulated sky: noise of uneven depth, sources, holes, a Fourier cut."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.fft

from daskscreen.physics.filters import share_outside_cut
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import multipoles, to_angles
from daskscreen.physics.radial import tabulated_profile
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.footprint import integrals
from daskscreen.sky.gaussian import NOISE, POSITIONS, SkyModel
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Box, Field, Formula, blocks
from daskscreen.storage.layout import CHUNK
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
        (total,) = integrals(space, grid, lambda depth: [depth**2], cls(grid, contrast))
        return cls(grid, contrast, math.sqrt(grid.area / total))

    def __getitem__(self, box: Box) -> Array:
        y, x = (np.arange(n)[part] / n - 0.5 for n, part in zip(self.grid.shape, box, strict=True))
        outside = 1 - np.exp(-((np.hypot(y[:, None], x) / DEEP_FIELD) ** 4))
        ripples = 0.75 + 0.25 * np.outer(np.cos(4 * np.pi * y), np.cos(4 * np.pi * x))
        return (self.deepest * self.contrast ** (outside * ripples)).astype(np.float32)

    def inverse_variance(self, white: float) -> Field:
        """1/σ² of each pixel in 1/µK², for white noise whose mean power is `white`, in µK² sr."""
        areas = np.broadcast_to(self.grid.areas()[:, None], self.grid.shape)
        return Formula(lambda area, depth: area / (white * depth**2), [areas, self])


def mock_noise(
    space: Workspace, grid: Grid, experiment: Array, atmosphere: Array, seed: int
) -> list[Field]:
    """Maps of an experiment's noise and of the atmosphere, from their spectra in µK² sr."""
    parts = []
    if experiment.any():
        parts.append(SkyModel.split(grid, experiment).draw(space, [seed, NOISE]))
    if atmosphere.any():
        parts.append(SkyModel(grid, atmosphere).draw(space, [seed, NOISE, 2]))
    return parts


def atmosphere_spectrum(white: float, knee: float, slope: float, ell: Array) -> Array:
    """1/f noise that equals the white noise at the knee. The slope's sign is only a convention."""
    return white * (knee / np.maximum(ell, ATMOSPHERE_FLAT)) ** abs(slope)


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
        return len(self.ra) / self.grid.area * tabulated_profile(self.radii, self.values, lmax) ** 2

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


def fourier_cut(
    space: Workspace, sphere: Sphere, field: Field, lx: float, ly: float
) -> tuple[Field, Array]:
    """A CAR map without its FFT's modes of |ℓx| < lx or |ℓy| < ly, and the power's share left by ℓ.

    As in pixell's `enmap.lmap`, a pixel's width is its mean over the map.
    """
    grid, shape = sphere.grid, sphere.grid.shape
    ends = np.radians(grid.dec([-0.5, shape[0] - 0.5]))
    mean_cosine = np.diff(np.sin(ends))[0] / np.diff(ends)[0]
    steps = 360 / np.abs([grid.y_step * shape[0], grid.ra_step * mean_cosine * shape[1]])
    # A mode that is on the cut, to within rounding, stays.
    removed = np.ceil(np.array([ly, lx]) * (1 - 1e-12) / steps).astype(int)
    # Rows and columns are cut in turn, so that no task needs the whole map.
    by_rows, by_both = space.array(shape), space.array(shape)
    space.map_bands(partial(_high_pass, 1, removed[1], field, by_rows), shape[0])
    space.map(partial(_high_pass, 0, removed[0], by_rows, by_both), blocks(shape[1], CHUNK))
    space.free(by_rows)

    # Each mode that is removed stands for a strip one step wide.
    ly, lx = np.maximum(removed - 0.5, 0) * steps
    # In a row nearer the pole, the same wave along RA is a higher multipole.
    widths = np.cos(np.radians(grid.dec((np.arange(64) + 0.5) * shape[0] / 64)))
    shares = share_outside_cut(sphere.ell[:, None], lx * mean_cosine / widths, ly)
    return by_both, np.average(shares, axis=1, weights=widths)


def _high_pass(axis: int, removed: int, field: Field, target: Any, part: slice) -> None:
    """Write some rows (axis 1) or columns (0) without their first modes along that axis."""
    box = (part, slice(None)) if axis else (slice(None), part)
    modes = scipy.fft.rfft(values := field[box], axis=axis)
    np.moveaxis(modes, axis, 0)[:removed] = 0
    target[box] = scipy.fft.irfft(modes, values.shape[axis], axis=axis)
