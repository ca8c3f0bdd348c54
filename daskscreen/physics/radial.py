"""A round profile on the sky, as a table against the angle from its centre."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from daskscreen.physics.units import FWHM_PER_SIGMA, Array


class Profile(NamedTuple):
    """Values at radii in arcmin: flat inside the first, linear between, and 0 past the last."""

    radii: Array
    values: Array

    @classmethod
    def gaussian(cls, peak: float, fwhm: float) -> Self:
        x = np.linspace(0, 6, 1500)
        return cls(x * fwhm / FWHM_PER_SIGMA, peak * np.exp(-(x**2) / 2))

    def within(self, radius: Array | float) -> Any:
        """∫ value dΩ in a disk, with dΩ in arcmin²."""
        edges = np.union1d(np.r_[0, self.radii], np.minimum(radius, self.radii[-1]))
        values, inner, outer = np.interp(edges, *self), edges[:-1], edges[1:]
        moments = values[:-1] * (2 * inner + outer) + values[1:] * (inner + 2 * outer)
        rings = math.pi / 3 * (outer - inner) * moments
        return np.interp(radius, edges, np.r_[0, np.cumsum(rings)])

    @property
    def width(self) -> float:
        """The diameter that holds half of the integral, in arcmin. For a Gaussian, its FWHM."""
        radii = np.union1d(self.radii, np.linspace(0, self.radii[-1], 2000))
        held = self.within(radii)
        return 2 * float(np.interp(0.5, np.maximum.accumulate(held / held[-1]), radii))

    def scaled(self, height: float = 1.0, stretch: float = 1.0) -> "Profile":
        return Profile(self.radii * stretch, self.values * height)
