"""Apertures: their harmonic windows, and their weights on a stamp."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import j0, j1

from daskscreen.errors import InputError
from daskscreen.physics.units import ARCMIN, Array

RADII = tuple(np.linspace(1.0, 6.0, 9).tolist())
# Points of a stamp lie exactly on some edges. This, not rounding, decides their side.
EDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Stamp:
    """The points at which a map is sampled around an object.

    `points` are unit vectors (towards the object, east, north), and `weights` are over (point,
    aperture). `pixel` is the side of the map's pixels, in radians.
    """

    points: Array
    weights: Array
    pixel: float

    @classmethod
    def at(cls, east: Array, north: Array, weights: Array, pixel: float) -> Self:
        """The stamp with these offsets in arcmin, on an equal-area grid centred on the object."""
        longitude, height = east * ARCMIN, north * ARCMIN
        width = np.sqrt(1 - height**2)
        points = np.column_stack([width * np.cos(longitude), width * np.sin(longitude), height])
        return cls(points, weights.astype(np.float32), pixel)

    @property
    def radius(self) -> float:
        """The angle to the furthest point, in radians."""
        return math.acos(self.points[:, 0].min())

    def windows(self, ell: Array) -> Array:
        """Each aperture's response, with the smoothing that bilinear interpolation brings."""
        angles, which = np.unique(np.arccos(self.points[:, 0]).round(10), return_inverse=True)
        weights = np.array([np.bincount(which, aperture) for aperture in self.weights.T])
        return weights @ j0(np.outer(angles, ell)) * np.exp(-((ell * self.pixel) ** 2) / 12)


@dataclass(frozen=True)
class Annuli:
    """A set of round apertures, each the mean in an annulus (inner, outer) in arcmin.

    One that is `compensated` is instead the area of its annulus, in arcmin², times the difference
    between that mean and the mean in the annulus of equal area around it.
    """

    annuli: tuple[tuple[float, float], ...]
    compensated: bool = False

    @classmethod
    def disk(cls, radius: float) -> Self:
        """The mean in one disk; radius 0 is the value at the object."""
        return cls(((0.0, radius),))

    @classmethod
    def rings(cls, outer: tuple[float, ...] = RADII) -> Self:
        """Means in adjacent rings, the first of which starts at 0."""
        return cls(tuple(itertools.pairwise((0.0, *outer))))

    @classmethod
    def caps(cls, radii: tuple[float, ...] = RADII) -> Self:
        """Integrals over a disk, minus those over the ring of equal area around it."""
        return cls(tuple((0.0, radius) for radius in radii), compensated=True)

    def __len__(self) -> int:
        return len(self.annuli)

    @property
    def outer_arcmin(self) -> float:
        """The outermost radius, in arcmin."""
        return max(outer for _, outer in self.annuli) * (math.sqrt(2) if self.compensated else 1)

    def windows(self, ell: Array) -> Array:
        """Each aperture's response to multipole ℓ, (aperture, ℓ). A disk's is 2·J₁(ℓr)/ℓr."""

        def disk_integral(radius: float) -> tuple[Array, float]:
            x = np.sqrt(ell * (ell + 1.0)) * radius * ARCMIN + 1e-30
            area = 4 * math.pi * (math.sin(radius * ARCMIN / 2) / ARCMIN) ** 2
            return 2 * j1(x) / x * area, area

        return self._combine(disk_integral, smallest=1e-6)

    def stamp(self, step: float, pixel: float) -> Stamp:
        """The paper's method: a disk is the points with r < radius, on a grid of `step` arcmin.

        A compensating ring has both its edges.
        """
        half = math.ceil(self.outer_arcmin / step)
        north, east = step * np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)

        def disk_integral(radius: float) -> tuple[Array, float]:
            inside = np.hypot(east, north) < radius * (1 - EDGE)
            return inside * step**2, inside.sum() * step**2

        weights = self._combine(disk_integral, smallest=step / 2).T
        kept = weights.any(axis=1)
        return Stamp.at(east[kept], north[kept], weights[kept], pixel)

    def _combine(self, disk: Callable[[float], tuple[Array, float]], smallest: float) -> Array:
        """The apertures, from a disk's integral and its area."""

        def mean(inner: float, outer: float) -> tuple[Array, float]:
            (small, small_area), (large, area) = disk(inner), disk(max(outer, smallest))
            if area == small_area:
                raise InputError(
                    f"The stamp has no point from {inner:g}′ to {outer:g}′. Widen --radii."
                )
            return (large - small) / (area - small_area), area - small_area

        rows = []
        for inner, outer in self.annuli:
            row, area = mean(inner, outer)
            if self.compensated:
                row = area * (row - mean(outer, math.sqrt(2) * outer * (1 + 2 * EDGE))[0])
            rows.append(row)
        return np.array(rows)
