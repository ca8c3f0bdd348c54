"""A halo's profiles in harmonic space, before any beam. The value at ℓ = 0 is ∫ profile dΩ, in sr.

The defaults are those of Schutt et al. (2024). Their τ came from a detection since withdrawn.
"""

import math

import numpy as np

from daskscreen.errors import InputError
from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import divide, eigenvalues, multipoles, to_spectrum
from daskscreen.physics.spectra import SAMPLES
from daskscreen.physics.units import ARCMIN, FWHM_PER_SIGMA, Array

TAU_PEAK = 2.45e-4
KAPPA_SIGMA = 0.53
# Each model's integral in µK arcmin² at 150 GHz, and its σ in arcmin.
TSZ = {"low": (-10.0, 2.46), "high": (-13.0, 0.88)}


def gaussian_profile(peak: float, fwhm: float, lmax: int) -> Array:
    """A Gaussian with this central value, and a FWHM in arcmin."""
    sigma = fwhm / FWHM_PER_SIGMA
    return _gaussian(2 * math.pi * sigma**2 * peak, sigma, lmax)


def kappa_profile(lmax: int, integral: float) -> Array:
    """The lensing convergence of a halo whose ∫κ dΩ is given in arcmin²."""
    return _gaussian(integral, KAPPA_SIGMA, lmax)


def tsz_profile(model: str, lmax: int) -> Array:
    """The thermal Sunyaev–Zel'dovich decrement, in µK sr."""
    return _gaussian(*TSZ[model], lmax)


def check_radii(radii: Array) -> Array:
    """A profile's radii in arcmin, if they can be that."""
    if radii[0] < 0 or not 0 < radii[-1] <= 180 * 60 or (radii[1:] <= radii[:-1]).any():
        raise InputError(
            f"A profile's radii run from {radii[0]:g} to {radii[-1]:g}. "
            "Give them in arcmin, from 0 or more, in rising order."
        )
    return radii


def tabulated_profile(radius_arcmin: Array, values: Array, lmax: int) -> Array:
    """A profile that is flat inside its first radius, linear between radii, and 0 past the last."""
    radii = check_radii(np.asarray(radius_arcmin)) * ARCMIN
    # Four Gauss nodes on steps that span neither a kink nor over two radians of the fastest wave.
    edges = np.union1d(radii, np.arange(0, radii[-1], 2 / (lmax + 1)))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    theta = (edges[:-1, None] + half * (1 + nodes)).ravel()
    areas = 2 * math.pi * np.sin(theta) * (half * weights).ravel()
    return to_spectrum(np.interp(theta, radii, values) * areas, theta, lmax)


def with_neighbours(profile: Array) -> Array:
    """A halo's profile plus its neighbours', × (1 + n̄·C^g), for CMASS whatever the sample.

    A denser sample's neighbours are not more halos of the same mass.
    """
    cmass = SAMPLES["cmass"]
    return profile * (1 + cmass.density / ARCMIN**2 * cmass.clustering(len(profile) - 1))


def potential(kappa: Array) -> Array:
    """The lensing potential φ of a convergence κ = −∇²φ/2."""
    return 2 * divide(kappa, eigenvalues(len(kappa) - 1))


def _gaussian(integral: float, sigma: float, lmax: int) -> Array:
    return integral * ARCMIN**2 * gaussian(multipoles(lmax), sigma * FWHM_PER_SIGMA)
