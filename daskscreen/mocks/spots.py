"""Round spots at random places on a map: bright sources, and what spoils the inside of holes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daskscreen.io.fields import Box
from daskscreen.physics.grid import Grid
from daskscreen.physics.halos import tabulated_profile
from daskscreen.physics.harmonics import multipoles, to_angles
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.gaussian import POSITIONS

# The random streams of the positions. The halos' are numbered by their first row: 0, 512, ….
SOURCES, HOLES = 1, 2
# What is left of a masked source at the centre of its hole, in µK.
RESIDUAL = 3000.0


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
        """Their mean power over the patch, in µK² sr."""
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
