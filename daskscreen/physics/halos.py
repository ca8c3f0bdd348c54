"""A halo's τ, κ and tSZ, before any beam: Gaussians by ℓ, or those of a mass and a redshift.

A profile by ℓ has ∫ profile dΩ, in sr, at ℓ = 0. The Gaussians' defaults are those of Schutt et al.
(2024), whose τ came from a detection since withdrawn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import divide, eigenvalues, multipoles
from daskscreen.physics.radial import Profile
from daskscreen.physics.spectra import SAMPLES
from daskscreen.physics.units import ARCMIN, FWHM_PER_SIGMA, Array

# The halos that the fits to simulations are trusted with: M200c in M☉, and redshifts.
MASSES, REDSHIFTS = (1e10, 1e16), (0.005, 10)
TAU_PEAK = 2.45e-4
KAPPA_SIGMA = 0.53
# Each model's integral in µK arcmin² at 150 GHz, and its σ in arcmin.
TSZ = {"low": (-10.0, 2.46), "high": (-13.0, 0.88)}
CORE, GAMMA = 0.5, -0.2
CONCENTRATION = 4.0
SOURCE_REDSHIFT = 1089.0
ELECTRONS_PER_PROTON_MASS = 0.88
# Gas that never adds up to the halo's share of baryons ends here, in R200c.
FARTHEST = 10.0
# Where the pressure ends, in R200c, and the electrons' share of it.
PRESSURE_EDGE, ELECTRON_PRESSURE = 2.5, 0.518
# T_CMB in µK, and k·T_CMB/h in GHz.
CMB_TEMPERATURE, CMB_FREQUENCY = 2.7255e6, 56.790
# Radii as shares of a sphere's. They crowd at its cusp and its rim, where a projection bends most.
_RADII = np.sin(np.pi / 2 * np.linspace(0, 1, 301)[1:] ** 2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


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


def tsz_per_y(frequency: float) -> float:
    """ΔT/y = T_CMB·(x·coth(x/2) − 4) in µK, where x = hν/kT_CMB, for ν in GHz."""
    x = frequency / CMB_FREQUENCY
    return CMB_TEMPERATURE * (x / math.tanh(x / 2) - 4)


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


class Epoch(NamedTuple):
    """The cosmology at one redshift, in Mpc and M☉.

    `lensing_density` is Σ_crit for the CMB, and `gas_density` the surface density at which τ = 1.
    `matter_density` is comoving, and `y_per_energy` is σ_T·G/(m_e·c²).
    """

    distance: float
    critical_density: float
    baryon_share: float
    lensing_density: float
    gas_density: float
    matter_density: float
    y_per_energy: float


@lru_cache(maxsize=256)
def epoch(redshift: float) -> Epoch:
    from astropy import constants
    from astropy.cosmology import Planck18

    lens, source = Planck18.comoving_distance([redshift, SOURCE_REDSHIFT])
    distance = lens / (1 + redshift)
    lensing = constants.c**2 / (4 * math.pi * constants.G) * source / (distance * (source - lens))
    gas = constants.m_p / (ELECTRONS_PER_PROTON_MASS * constants.sigma_T)
    compton = constants.sigma_T * constants.G / (constants.m_e * constants.c**2)
    return Epoch(
        distance.to_value("Mpc"),
        Planck18.critical_density(redshift).to_value("Msun / Mpc3"),
        Planck18.Ob0 / Planck18.Om0,
        lensing.to_value("Msun / Mpc2"),
        gas.to_value("Msun / Mpc2"),
        Planck18.Om0 * Planck18.critical_density0.to_value("Msun / Mpc3"),
        compton.to_value("Mpc3 / Msun2"),
    )


def gas_mass(tau_integral: Any, redshift: float) -> Any:
    """The ionised gas, in M☉, whose ∫τ dΩ is so many arcmin²."""
    then = epoch(redshift)
    return tau_integral * (ARCMIN * then.distance) ** 2 * then.gas_density


class Sphere(NamedTuple):
    """A `density` of any height against r/R200c, its `edge` there, and its ∫ dΩ in arcmin².

    The density also takes a slope β, or None for its own.
    """

    density: Callable[[Array, float | None], Array]
    edge: Any
    total: Any


@dataclass(frozen=True)
class PhysicalHalo:
    """A halo whose `mass` is M200c, in M☉, in the Planck 2018 cosmology; or a column of them.

    With x = r/R200c, the gas follows the AGN fit of Battaglia (2016),

        ρ = (Ω_b/Ω_m)·ρ_crit·ρ₀·(x/0.5)^γ·[1 + (x/0.5)^α]^(−(β + γ)/α),

    out to where it holds (Ω_b/Ω_m)·M. With this sign of γ in the exponent, ρ falls as r^−β far out.
    The mass follows an NFW profile out to R200c, and the pressure Battaglia et al. (2012),

        P = P200·P₀·(x/x_c)^−0.3·(1 + x/x_c)^−β,   P200 = G·M·200·ρ_crit·(Ω_b/Ω_m)/(2·R200c).
    """

    mass: Any
    redshift: float

    @property
    def radius(self) -> Any:
        """R200c, in arcmin."""
        then = epoch(self.redshift)
        volume = self.mass / (200 * then.critical_density)
        return (3 * volume / (4 * math.pi)) ** (1 / 3) / then.distance / ARCMIN

    def profile(self, field: str, slope: float | None = None) -> Profile:
        """One halo's "tau", its "y", or the "kappa" with which it lenses the CMB.

        Another `slope` β moves the same gas or heat inside the same edge.
        """
        density, edge, total = self.sphere(field)
        # Along a line of sight, r = R·cosh u takes the cusp out of the integrand.
        ends = np.arccosh(1 / _RADII)
        r = edge * _RADII[:, None] * np.cosh(ends[:, None] * (1 + _NODES) / 2)
        shape = Profile(_RADII * edge * self.radius, (density(r, slope) * r) @ _WEIGHTS * ends)
        return shape.scaled(total / float(shape.within(math.inf)))

    def sphere(self, field: str) -> Sphere:
        """The "tau", "y" or "kappa" in three dimensions."""
        then = epoch(self.redshift)
        if field == "tau":
            edge, share = self._gas_edge()
            total = share * then.baryon_share * self.mass / gas_mass(1, self.redshift)
            return Sphere(self._gas, edge, total)
        area = (ARCMIN * then.distance) ** 2
        if field == "kappa":
            return Sphere(_nfw, 1.0, self.mass / then.lensing_density / area)
        # P200 times the volume within R200c is G·M²·(Ω_b/Ω_m)/(2·R200c).
        energy = self.mass**2 * then.baryon_share / (2 * self.radius * ARCMIN * then.distance)
        held = self._enclosed(self._pressure, PRESSURE_EDGE)[1][..., -1].reshape(np.shape(energy))
        total = ELECTRON_PRESSURE * then.y_per_energy * energy * held / area
        return Sphere(self._pressure, PRESSURE_EDGE, total)

    def _scaling(self, value: float, with_mass: float, with_redshift: float) -> Any:
        return value * (self.mass / 1e14) ** with_mass * (1 + self.redshift) ** with_redshift

    def _gas(self, x: Array, beta: float | None = None) -> Array:
        """ρ over (Ω_b/Ω_m)·ρ_crit."""
        central, alpha = self._scaling(4000, 0.29, -0.66), self._scaling(0.88, -0.03, 0.19)
        y, slope = x / CORE, beta or self._scaling(3.83, 0.04, -0.025)
        return central * y**GAMMA * (1 + y**alpha) ** (-(slope + GAMMA) / alpha)

    def _pressure(self, x: Array, beta: float | None = None) -> Array:
        """P over P200."""
        y = x / self._scaling(0.497, -0.00865, 0.731)
        slope = beta or self._scaling(4.35, 0.0393, 0.415)
        return self._scaling(18.1, 0.154, -0.758) * y**-0.3 * (1 + y) ** -slope

    def _gas_edge(self) -> tuple[Any, Any]:
        """Where the gas ends, in R200c, and the share of (Ω_b/Ω_m)·M that it then holds."""
        x, held = self._enclosed(self._gas, FARTHEST)
        ends = [(np.interp(1, own, x), min(own[-1], 1)) for own in np.atleast_2d(held / 200)]
        edge, share = np.reshape(np.transpose(ends), (2, *np.shape(self.mass)))
        return edge, share

    @staticmethod
    def _enclosed(density: Callable[[Array], Array], edge: float) -> tuple[Array, Array]:
        """Radii in R200c, and a density's integral inside each, over the volume within R200c."""
        edges = np.linspace(0, edge, 1001)
        middles = (edges[1:] + edges[:-1]) / 2
        return edges[1:], np.cumsum(density(middles) * np.diff(edges**3), axis=-1)


def _nfw(x: Array, _: float | None) -> Array:
    return 1 / (x * (1 + CONCENTRATION * x) ** 2)
