"""A round profile as a table against angle or against ℓ, and a stack's response to it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import j1

from daskscreen.errors import InputError
from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import divide, eigenvalues, multipoles, to_angles, to_spectrum
from daskscreen.physics.units import ARCMIN, FWHM_PER_SIGMA, Array

# A kernel reaches one of these radii, in arcmin. A wider table goes through its multipoles.
REACHES = (32, 128, 512)
# A kernel's step, in radians of its fastest wave. A cubic spline is then good to 1e-5.
STEP = 0.25
# The multipoles at which a halo model is tabulated, in even steps of ln ℓ.
LOG_STEP = 0.03
ELLS = 0.1 * np.exp(LOG_STEP * np.arange(600))
# Kernels are kept by their response's values, so that a copy of a result finds the same ones.
_kernels: dict[tuple[bytes, int], tuple[Any, Any]] = {}


class Profile(NamedTuple):
    """Values at radii in arcmin: flat inside the first, linear between, and 0 past the last."""

    radii: Array
    values: Array

    @staticmethod
    def gaussian(peak: float, fwhm: float) -> "Profile":
        x = np.linspace(0, 6, 1500)
        return _Gaussian(x * fwhm / FWHM_PER_SIGMA, peak * np.exp(-(x**2) / 2))

    def by_multipole(self, lmax: int) -> Array:
        """∫ value·P_ℓ dΩ, with dΩ in sr."""
        return tabulated_profile(self.radii, self.values, lmax)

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
        return type(self)(self.radii * stretch, self.values * height)


class _Gaussian(Profile):
    """A Gaussian out to 6σ, whose transform needs no sum."""

    def by_multipole(self, lmax: int) -> Array:
        sigma = self.radii[-1] / 6
        integral = 2 * math.pi * sigma**2 * self.values[0] * ARCMIN**2
        return integral * gaussian(multipoles(lmax), sigma * FWHM_PER_SIGMA)


class Harmonics(NamedTuple):
    """A profile by its flat-sky transform in arcmin², at wavenumbers spaced as ELLS are."""

    ell: Array
    values: Array

    def by_multipole(self, lmax: int) -> Array:
        """∫ value·P_ℓ dΩ, with dΩ in sr."""
        return np.interp(np.sqrt(eigenvalues(lmax)), self.ell, self.values * ARCMIN**2)

    def within(self, radius: Array | float) -> Any:
        """∫ value dΩ in a disk, with dΩ in arcmin²."""
        if np.all(np.isinf(radius)):
            return self.values[0]
        phases = np.multiply.outer(radius * ARCMIN, self.ell)
        return (phases * j1(phases) * soft_end(phases)) @ self.values * LOG_STEP

    @property
    def width(self) -> float:
        """The diameter that holds half of the integral, in arcmin."""
        radii = np.geomspace(0.01, 3000, 400)
        held = np.maximum.accumulate(divide(self.within(radii), self.values[0]))
        return 2 * float(np.interp(0.5, held, radii))

    def scaled(self, height: float = 1.0, stretch: float = 1.0) -> "Harmonics":
        return Harmonics(self.ell / stretch, self.values * height * stretch**2)


RoundProfile = Profile | Harmonics


def soft_end(phases: Array) -> Array:
    """A window that ends a wave before logarithmic steps fail to follow it. It blurs rims by 3%."""
    return np.exp(-(np.minimum(phases / 50, 4) ** 4))


def check_radii(radii: Array) -> Array:
    """A profile's radii in arcmin, refused unless they rise from 0 or more."""
    if radii[0] < 0 or not 0 < radii[-1] <= 180 * 60 or (radii[1:] <= radii[:-1]).any():
        raise InputError(
            f"A profile's radii run from {radii[0]:g} to {radii[-1]:g}. "
            "Give them in arcmin, from 0 or more, in rising order."
        )
    return radii


def tabulated_profile(radius_arcmin: Array, values: Array, lmax: int) -> Array:
    """∫ profile·P_ℓ dΩ in sr, for a table of values that is read as a `Profile` is."""
    radii = check_radii(np.asarray(radius_arcmin)) * ARCMIN
    # Four Gauss nodes on steps that span neither a kink nor over two radians of the fastest wave.
    edges = np.union1d(radii, np.arange(0, radii[-1], 2 / (lmax + 1)))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    theta = (edges[:-1, None] + half * (1 + nodes)).ravel()
    areas = 2 * math.pi * np.sin(theta) * (half * weights).ravel()
    return to_spectrum(np.interp(theta, radii, values) * areas, theta, lmax)


def respond(response: Array, boost: Array | None, profile: RoundProfile) -> Array:
    """Σ_ℓ response·boost·profile_ℓ over the last axis, with profile_ℓ in sr.

    This is ∫ K·profile dΩ, where K(θ) = Σ_ℓ response·boost·P_ℓ(cos θ). The profile is linear
    between its radii, so integrating by parts twice leaves a sum over those radii.
    """
    (radii, values), rows = profile, response.reshape(-1, response.shape[-1])
    boost = np.ones(rows.shape[1]) if boost is None else boost
    reach = next((reach for reach in REACHES if radii[-1] <= reach), None)
    if reach is None or isinstance(profile, Harmonics):
        return response @ (boost * profile.by_multipole(rows.shape[1] - 1))
    key = (rows @ (boost * _probe(len(boost))).astype(rows.dtype)).tobytes(), reach
    if len(_kernels) > 256:
        _kernels.clear()
    once, twice = _kernels[key] = _kernels.get(key) or _integrals(rows.astype(float) * boost, reach)
    slopes = np.zeros(len(radii) + 1)
    slopes[1:-1] = (values[1:] - values[:-1]) / (radii[1:] - radii[:-1])
    total = values[-1] * once(radii[-1]) + (slopes[1:] - slopes[:-1]) @ twice(radii)
    return total.reshape(response.shape[:-1])


@lru_cache(maxsize=16)
def _probe(length: int) -> Array:
    return np.random.default_rng(0).random(length)


def _integrals(response: Array, reach: int) -> tuple[Any, Any]:
    """∫ K dΩ within a radius in arcmin, and the integral of that over the radius, as splines."""
    from scipy.interpolate import CubicSpline

    ell = multipoles(response.shape[1] - 1)
    radii = np.linspace(0, reach, math.ceil(reach * ARCMIN * ell[-1] / STEP) + 4)
    spectra = response * 4 * math.pi / (2 * ell + 1)
    # A sample with no objects has no response.
    known = np.isfinite(spectra).all(axis=1)
    kernels = np.array([to_angles(row, radii * ARCMIN) for row in np.nan_to_num(spectra)])
    spline = CubicSpline(radii, (kernels * 2 * math.pi * np.sin(radii * ARCMIN) * ARCMIN).T)
    spline.c[..., ~known] = np.nan
    return spline.antiderivative(), spline.antiderivative(2)
