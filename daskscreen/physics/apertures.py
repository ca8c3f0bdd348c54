"""Apertures, as weighted sums of disks."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import j1

from daskscreen.physics.units import ARCMIN, Array

RADII = tuple(np.linspace(1.0, 6.0, 9).tolist())


@dataclass(frozen=True)
class Apertures:
    """Aperture i is Σ_k mix[i][k] × (the mean in a disk of radii[k] arcmin)."""

    radii: tuple[float, ...]
    mix: tuple[tuple[float, ...], ...]

    @classmethod
    def disk(cls, radius: float) -> Self:
        """The mean in one disk; radius 0 is the value at the object."""
        return cls((radius,), ((1.0,),))

    @classmethod
    def rings(cls, outer: tuple[float, ...] = RADII) -> Self:
        """Means in adjacent rings, the first of which starts at 0."""
        areas = disk_area(np.array(outer))
        integrals = np.diff(np.diag(areas), axis=0, prepend=0)
        return cls(outer, _tuples(integrals / np.diff(areas, prepend=0)[:, None]))

    @classmethod
    def caps(cls, inner: tuple[float, ...] = RADII) -> Self:
        """Integrals, in arcmin², over a disk minus the ring of equal area around it."""
        areas = np.diag(2 * disk_area(np.array(inner)))
        radii = (*inner, *(math.sqrt(2) * radius for radius in inner))
        return cls(radii, _tuples(np.hstack([areas, -areas])))

    def __len__(self) -> int:
        return len(self.mix)

    def windows(self, ell: Array) -> Array:
        """Each aperture's response to multipole ℓ, (aperture, ℓ). A disk's is 2·J₁(ℓr)/ℓr."""
        x = np.outer(np.array(self.radii) * ARCMIN, np.sqrt(ell * (ell + 1.0))) + 1e-30
        return np.array(self.mix) @ (2 * j1(x) / x)


def disk_area(radius: Array) -> Array:
    """The area, in arcmin², of a disk on the sphere whose radius is in arcmin."""
    return 4 * np.pi * (np.sin(radius * ARCMIN / 2) / ARCMIN) ** 2


def _tuples(matrix: Array) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))
