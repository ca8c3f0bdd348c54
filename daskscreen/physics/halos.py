"""A halo's τ, κ and tSZ, before any beam: Gaussians by ℓ, or those of a mass and a redshift.

A profile by ℓ has ∫ profile dΩ, in sr, at ℓ = 0. The Gaussians' defaults are those of Schutt et al.
(2024), whose τ came from a detection since withdrawn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import divide, eigenvalues, multipoles
from daskscreen.physics.radial import Profile
from daskscreen.physics.spectra import SAMPLES
from daskscreen.physics.units import ARCMIN, FWHM_PER_SIGMA, Array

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
    """

    distance: float
    critical_density: float
    baryon_share: float
    lensing_density: float
    gas_density: float


@lru_cache(maxsize=256)
def epoch(redshift: float) -> Epoch:
    from astropy import constants
    from astropy.cosmology import Planck18

    lens, source = Planck18.comoving_distance([redshift, SOURCE_REDSHIFT])
    distance = lens / (1 + redshift)
    lensing = constants.c**2 / (4 * math.pi * constants.G) * source / (distance * (source - lens))
    gas = constants.m_p / (ELECTRONS_PER_PROTON_MASS * constants.sigma_T)
    return Epoch(
        distance.to_value("Mpc"),
        Planck18.critical_density(redshift).to_value("Msun / Mpc3"),
        Planck18.Ob0 / Planck18.Om0,
        lensing.to_value("Msun / Mpc2"),
        gas.to_value("Msun / Mpc2"),
    )


def gas_mass(tau_integral: float, redshift: float) -> float:
    """The ionised gas, in M☉, whose ∫τ dΩ is so many arcmin²."""
    then = epoch(redshift)
    return tau_integral * (ARCMIN * then.distance) ** 2 * then.gas_density


@dataclass(frozen=True)
class PhysicalHalo:
    """A halo whose `mass` is M200c, in M☉, in the Planck 2018 cosmology.

    With x = r/R200c, the gas follows the AGN fit of Battaglia (2016),

        ρ = (Ω_b/Ω_m)·ρ_crit·ρ₀·(x/0.5)^γ·[1 + (x/0.5)^α]^(−(β + γ)/α),

    out to where it holds (Ω_b/Ω_m)·M. With this sign of γ in the exponent, ρ falls as r^−β far out.
    The mass follows an NFW profile out to R200c.
    """

    mass: float
    redshift: float

    @property
    def radius(self) -> float:
        """R200c, in arcmin."""
        then = epoch(self.redshift)
        volume = self.mass / (200 * then.critical_density)
        return (3 * volume / (4 * math.pi)) ** (1 / 3) / then.distance / ARCMIN

    @property
    def slope(self) -> float:
        """Battaglia's β."""
        return self._scaling(3.83, 0.04, -0.025)

    @property
    def gas_edge(self) -> float:
        """Where the gas ends, in R200c."""
        x, held = self._enclosed_gas
        return float(np.interp(1, held, x))

    def tau(self, slope: float | None = None) -> Profile:
        """The gas's optical depth. Another `slope` β moves the same gas inside the same edge."""
        beta, share = self.slope if slope is None else slope, min(self._enclosed_gas[1][-1], 1)
        mass = share * epoch(self.redshift).baryon_share * self.mass
        total = mass / gas_mass(1, self.redshift)
        return self._projected(lambda x: self._gas(x, beta), self.gas_edge, total)

    def kappa(self) -> Profile:
        """The convergence with which the halo lenses the CMB."""
        then = epoch(self.redshift)
        total = self.mass / then.lensing_density / (ARCMIN * then.distance) ** 2
        return self._projected(lambda x: 1 / (x * (1 + CONCENTRATION * x) ** 2), 1.0, total)

    def _scaling(self, value: float, with_mass: float, with_redshift: float) -> float:
        return value * (self.mass / 1e14) ** with_mass * (1 + self.redshift) ** with_redshift

    def _gas(self, x: Array, beta: float) -> Array:
        """ρ over (Ω_b/Ω_m)·ρ_crit."""
        central, alpha = self._scaling(4000, 0.29, -0.66), self._scaling(0.88, -0.03, 0.19)
        y = x / CORE
        return central * y**GAMMA * (1 + y**alpha) ** (-(beta + GAMMA) / alpha)

    @cached_property
    def _enclosed_gas(self) -> tuple[Array, Array]:
        """Radii in R200c, and the gas inside each over (Ω_b/Ω_m)·M."""
        edges = np.linspace(0, FARTHEST, 1001)
        middles = (edges[1:] + edges[:-1]) / 2
        return edges[1:], np.cumsum(self._gas(middles, self.slope) * np.diff(edges**3)) / 200

    def _projected(self, density: Callable[[Array], Array], edge: float, total: float) -> Profile:
        """A sphere that ends at `edge` R200c, seen from afar, with an integral in arcmin²."""
        # Along a line of sight, r = R·cosh u takes the cusp out of the integrand.
        ends = np.arccosh(1 / _RADII)
        r = edge * _RADII[:, None] * np.cosh(ends[:, None] * (1 + _NODES) / 2)
        shape = Profile(_RADII * edge * self.radius, (density(r) * r) @ _WEIGHTS * ends)
        return shape.scaled(total / float(shape.within(math.inf)))
