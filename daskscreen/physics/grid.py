"""The pixels of a cylindrical map: rows of constant Dec, columns of constant RA."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from daskscreen.errors import InputError
from daskscreen.physics.units import Array

# Rows next to a pole whose quadrature weights are corrected.
POLAR_ROWS = 12


@dataclass(frozen=True)
class Grid:
    """The pixels of a map.

    Their centres are at RA = ra0 + x·ra_step and height = y0 + y·y_step, all in degrees.
    The height is Dec (CAR), or sin Dec in degrees if `equal_area` (CEA). Steps have either sign.
    """

    shape: tuple[int, int]
    ra0: float
    ra_step: float
    y0: float
    y_step: float
    equal_area: bool = False

    @classmethod
    def from_axes(cls, ra: Array, dec: Array) -> Self:
        """The grid that has these pixel centres."""
        if min(len(ra), len(dec)) >= 2 and _is_even(ra):
            for equal_area, height in ((False, dec), (True, np.degrees(np.sin(np.radians(dec))))):
                if _is_even(height):
                    steps = float(ra[0]), _step(ra), float(height[0]), _step(height)
                    return cls((len(dec), len(ra)), *steps, equal_area)
        raise InputError(
            "The map's ra and dec are not the axes of a CAR or CEA grid. "
            "Cut a map with slices only, and keep at least two pixels a side."
        )

    @classmethod
    def covering(cls, ra: tuple[float, float], dec: tuple[float, float], pixel: float) -> Self:
        """A CAR grid over a box in degrees, with pixels in arcmin. RA runs east from ra[0]."""
        step = pixel / 60
        width = (ra[1] - ra[0]) % 360 or 360
        shape = round((dec[1] - dec[0]) / step), round(width / step)
        return cls(shape, ra[0] + width - step / 2, -step, dec[0] + step / 2, step)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def area(self) -> float:
        """The whole map's area, in sr."""
        return float(self.areas().sum() * self.shape[1])

    @property
    def circle(self) -> float:
        """Columns in 360° of RA."""
        return 360 / abs(self.ra_step)

    @property
    def wraps(self) -> bool:
        return abs(self.shape[1] - self.circle) < 0.05

    def ra(self, x: ArrayLike) -> Array:
        return self.ra0 + np.asarray(x) * self.ra_step

    def dec(self, y: ArrayLike) -> Array:
        height = self.y0 + np.asarray(y) * self.y_step
        if self.equal_area:
            return np.degrees(np.arcsin(np.clip(np.radians(height), -1, 1)))
        return np.clip(height, -90, 90)

    def axes(self) -> tuple[Array, Array]:
        """RA of every column, which may run past 0° or 360°, and Dec of every row."""
        return self.ra(np.arange(self.shape[1])), self.dec(np.arange(self.shape[0]))

    def height(self, dec: ArrayLike) -> Array:
        return np.degrees(np.sin(np.radians(dec))) if self.equal_area else np.asarray(dec)

    def y(self, dec: ArrayLike) -> Array:
        return (self.height(dec) - self.y0) / self.y_step

    def x(self, ra: ArrayLike) -> Array:
        """The fractional column, on the turn of the circle that is nearest the map's centre."""
        x = (np.asarray(ra) - self.ra0) / self.ra_step
        return x - self.circle * np.floor((x - (self.shape[1] - 1) / 2) / self.circle + 0.5)

    @cached_property
    def pixel(self) -> float:
        """The longest side of any pixel, in radians."""
        ends = self.dec([0, self.shape[0] - 1])
        nearest_equator = 0 if ends[0] * ends[1] <= 0 else np.abs(ends).min()
        width = abs(self.ra_step) * math.cos(math.radians(nearest_equator))
        heights = np.abs(self.dec([1, self.shape[0] - 2]) - ends)
        return math.radians(max(width, heights.max()))

    @property
    def nyquist(self) -> float:
        return math.pi / self.pixel

    @property
    def lmax(self) -> int:
        """The highest ℓ at which apertures are still exact."""
        return round(0.9 * self.nyquist)

    def halo(self, rows: range, angle: float) -> tuple[int, int]:
        """Rows and columns that hold all within an angle, in radians, of a point in these rows."""
        ends = np.radians(self.dec([rows.start - 1, rows.stop]))
        narrowest = max(np.cos(ends).min(), 1e-12)
        across = math.asin(math.sin(angle) / narrowest) if math.sin(angle) < narrowest else math.pi
        if self.equal_area:
            angle *= min(1 if ends[0] * ends[1] <= 0 else np.cos(ends).max() + angle, 1)
        steps = np.radians(np.abs([self.y_step, self.ra_step]))
        return math.ceil(angle / steps[0]), math.ceil(across / steps[1])

    def areas(self) -> Array:
        """The quadrature weight of a pixel in each row, in sr."""
        cell = math.radians(abs(self.ra_step)) * math.radians(abs(self.y_step))
        dec = self.axes()[1]
        if self.equal_area:
            return np.full(len(dec), cell)
        weights = np.cos(np.radians(dec))
        for end, inward in ((0, slice(None)), (-1, slice(None, None, -1))):
            if self.reaches_pole(end) and len(dec) >= 2 * POLAR_ROWS:
                offset = (90 - abs(dec[end])) / abs(self.y_step)
                step = math.radians(abs(self.y_step))
                weights[inward][:POLAR_ROWS] += step * _polar_correction(offset)
        return cell * weights

    def reaches_pole(self, end: int) -> bool:
        """Whether the sky closes over the first (0) or the last (−1) row."""
        height = self.y0 + (end % self.shape[0]) * self.y_step
        pole = math.degrees(1) if self.equal_area else 90
        return self.wraps and pole - abs(height) < 1.001 * abs(self.y_step)

    def __str__(self) -> str:
        west, east = np.sort(self.ra([-0.5, self.shape[1] - 0.5]))
        south, north = np.sort(self.dec([-0.5, self.shape[0] - 0.5]))
        ra = "all RA" if self.wraps else f"RA {west % 360:.2f}° to {east % 360:.2f}°"
        return f"{ra}, Dec {south:.2f}° to {north:.2f}°"


def unit_vectors(ra: Array, dec: Array) -> Array:
    """Unit vectors over (point, axis), for RA and Dec in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def _step(axis: Array) -> float:
    return float(axis[-1] - axis[0]) / (len(axis) - 1)


def _is_even(axis: Array) -> bool:
    step = _step(axis)
    return bool(np.abs(axis - axis[0] - step * np.arange(len(axis))).max() < 1e-5 * abs(step))


def _polar_correction(offset: float) -> Array:
    """Extra weights c that make Σ (θ + c) cos kθ equal ∫ θ cos kθ dθ, for θ = offset + 0, 1, ….

    The area element has a kink at a pole, where the plain sum is wrong by a part of one pixel.
    """
    k = np.linspace(0.01, 0.6 * math.pi, 200)
    turn = np.exp(1j * k)
    plain = np.exp(1j * k * offset) * (offset / (1 - turn) + turn / (1 - turn) ** 2)
    basis = np.cos(np.outer(k, offset + np.arange(POLAR_ROWS)))
    return np.linalg.lstsq(basis, -1 / k**2 - plain.real, rcond=1e-5)[0]
