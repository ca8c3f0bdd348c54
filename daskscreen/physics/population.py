"""The halos of a galaxy sample, and the mean τ, κ and y around its galaxies.

With N_c centrals and N_s satellites in a halo of mass M, whose NFW profile u_ℓ they follow,

    first term    Σ_M n·(N_c + N_s·u_ℓ)·τ_ℓ(M) / Σ_M n·(N_c + N_s)
    second term   b_g·σ_T·n̄_e0·(1 + z)²·P_lin(ℓ/χ, z)/χ²

The second has all baryons follow the linear field. For κ all matter does, and for y it is
b_g·P_lin·Σ_M n·b·y_ℓ(M). colossus gives n(M) and b(M) (Tinker et al. 2008, 2010), and P_lin.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc

from daskscreen.physics.halos import MASSES, PhysicalHalo, Sphere, epoch
from daskscreen.physics.radial import ELLS, LOG_STEP, soft_end
from daskscreen.physics.units import ARCMIN, Array

# The edges in log₁₀ M of the cells over which the mass function is summed, and their masses.
EDGES = np.linspace(math.log10(MASSES[0]), math.log10(MASSES[1]), 121)
MASS_GRID = 10 ** ((EDGES[1:] + EDGES[:-1]) / 2)
# A dN/dz is summed over this many redshifts.
SHELLS = 12
# A sphere's transform is summed over these shares of its radius, at these ℓ × its angular radius.
_SHARES = np.exp(-0.02 * (np.arange(500) + 0.5))
_PHASES = 0.01 * np.exp(LOG_STEP * np.arange(460))
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Shell:
    """A sample at one redshift: for each mass, its shares that are centrals and satellites."""

    redshift: float
    masses: Array
    centrals: Array
    satellites: Array
    _terms: dict[tuple[str, float | None], Array] = field(default_factory=dict, repr=False)

    @cached_property
    def share(self) -> float:
        return float(self.centrals.sum() + self.satellites.sum())

    @cached_property
    def bias(self) -> float:
        """The galaxies' linear bias b_g."""
        of_halos = _bias(self.redshift, self.masses.tobytes())
        return float((self.centrals + self.satellites) @ of_halos) / self.share

    def first_term(self, name: str, slope: float | None = None) -> Array:
        """This shell's part of the mean profile of a galaxy's own halo, at ELLS, in arcmin²."""
        if (name, slope) not in self._terms:
            halos = self.redshift, self.masses.tobytes()
            # The tables of a scan over slopes are used once, and would crowd out the others.
            centred = (_transforms.__wrapped__ if slope else _transforms)(name, *halos, slope)
            term = np.einsum("m,ml->l", self.centrals, centred)  # BLAS would start threads.
            if self.satellites.any():
                lens = _transforms("kappa", *halos, None)
                term += np.einsum("m,ml,ml->l", self.satellites / lens[:, 0], lens, centred)
            self._terms[name, slope] = term
        return self._terms[name, slope]

    def second_term(self, name: str) -> Array:
        """This shell's part of the mean profile outside a galaxy's halo, at ELLS, in arcmin²."""
        return self.share * self.bias * _linear_term(name, self.redshift)


class Occupation(NamedTuple):
    """N_c = ½·[1 + erf((log M − log_m_min)/σ)] and N_s = N_c·(M/10^log_m1)^α, with M in M☉."""

    log_m_min: float
    sigma: float
    log_m1: float
    alpha: float

    def galaxies(self, redshift: float) -> Array:
        """Centrals and satellites per comoving Mpc³, in the halos of each cell of MASS_GRID."""
        # N_c is averaged over a cell, so that even a sharp step moves smoothly with its mass.
        sigma = max(self.sigma, 1e-6)
        x = (EDGES - self.log_m_min) / sigma
        below = sigma / 2 * (x * erfc(-x) + np.exp(-(x**2)) / math.sqrt(math.pi))
        centrals = _abundance(redshift) * np.maximum(np.diff(below), 0) / np.diff(EDGES)
        return np.array([centrals, centrals * (MASS_GRID / 10**self.log_m1) ** self.alpha])

    def shell(self, redshift: float, share: float = 1.0) -> Shell:
        galaxies = self.galaxies(redshift)
        return Shell(redshift, MASS_GRID, *(galaxies * share / galaxies.sum()))


class Histogram(NamedTuple):
    """A catalog's halos: `weight` and mean `mass` over (redshift, mass), and each mean redshift."""

    weight: Array
    mass: Array
    redshift: Array

    def shells(self) -> tuple[Shell, ...]:
        """The objects are taken to be central galaxies."""
        return tuple(
            Shell(float(z), mass[own > 0], own[own > 0] / self.weight.sum(), 0 * own[own > 0])
            for own, mass, z in zip(self.weight, self.mass, self.redshift, strict=True)
            if (own > 0).any()
        )


def redshift_quadrature(redshifts: Array, weights: Array) -> tuple[Array, Array]:
    """The few redshifts and shares that best stand for many: Gauss's rule for them, in ln z."""
    x, basis = np.log(redshifts), [np.sqrt(weights / weights.sum())]
    while len(basis) < SHELLS:
        step = x * basis[-1]
        for _ in range(2):
            step = step - (np.array(basis) @ step) @ np.array(basis)
        if (size := np.linalg.norm(step)) < 1e-6:
            break
        basis.append(step / size)
    nodes, vectors = np.linalg.eigh((np.array(basis) * x) @ np.array(basis).T)
    return np.exp(nodes), vectors[0] ** 2


@lru_cache(maxsize=256)
def _transforms(name: str, redshift: float, masses: bytes, slope: float | None) -> Array:
    """Each halo's profile over (mass, ELLS), in arcmin²."""
    halos, (density, edge, total) = _spheres(name, redshift, masses)
    held = np.atleast_2d(density(edge * _SHARES, slope) * _SHARES**3)
    shapes = held @ _waves() / held.sum(axis=1, keepdims=True)
    phases = ELLS * (edge * halos.radius * ARCMIN)
    rows = zip(phases, np.broadcast_to(shapes, (len(phases), len(_PHASES))), strict=True)
    return total * np.array([np.interp(own, _PHASES, shape, 1, 0) for own, shape in rows])


@lru_cache(maxsize=256)
def _spheres(name: str, redshift: float, masses: bytes) -> tuple[PhysicalHalo, Sphere]:
    halos = PhysicalHalo(np.frombuffer(masses)[:, None], redshift)
    return halos, halos.sphere(name)


@cache
def _waves() -> Array:
    phases = np.outer(_SHARES, _PHASES)
    return np.sin(phases) / phases * soft_end(phases)


@lru_cache(maxsize=256)
def _linear_term(name: str, redshift: float) -> Array:
    """The second term for a bias of 1, at ELLS, in arcmin²."""
    then = epoch(redshift)
    distance = then.distance * (1 + redshift)
    with _colossus() as cosmology:
        h = cosmology.h
        power = cosmology.matterPowerSpectrum(ELLS / distance / h, redshift) / h**3
    if name == "y":
        masses = MASS_GRID.tobytes()
        biased = _abundance(redshift) * _bias(redshift, masses)
        return power * (biased @ _transforms("y", redshift, masses, None))
    per_mass = {"tau": then.baryon_share / then.gas_density, "kappa": 1 / then.lensing_density}
    return power * then.matter_density * per_mass[name] / (then.distance * ARCMIN) ** 2


@lru_cache(maxsize=256)
def _abundance(redshift: float) -> Array:
    """Halos per comoving Mpc³ in each cell of MASS_GRID."""
    from colossus.lss.mass_function import massFunction

    with _colossus() as cosmology:
        h = cosmology.h
        per_ln = massFunction(MASS_GRID * h, redshift, "M", "dndlnM", "200c", "tinker08")
    return per_ln * h**3 * np.diff(EDGES) * math.log(10)


@lru_cache(maxsize=256)
def _bias(redshift: float, masses: bytes) -> Array:
    from colossus.lss.bias import haloBias

    with _colossus() as cosmology:
        return haloBias(np.frombuffer(masses) * cosmology.h, redshift, "200c", model="tinker10")


@contextmanager
def _colossus() -> Iterator[Any]:
    """Our cosmology as colossus's current one, which is a global that the user may have set."""
    from colossus.cosmology import cosmology

    with _lock:
        theirs = cosmology.current_cosmo
        cosmology.setCurrent(_planck18())
        try:
            yield _planck18()
        finally:
            cosmology.setCurrent(theirs)


@cache
def _planck18() -> Any:
    from astropy.cosmology import Planck18
    from colossus.cosmology.cosmology import Cosmology

    densities = {"H0": Planck18.H0.value, "Om0": Planck18.Om0, "Ob0": Planck18.Ob0}
    spectrum = {"sigma8": Planck18.meta["sigma8"], "ns": Planck18.meta["n"]}
    # With no persistence it writes no files in the user's home.
    return Cosmology(name="daskscreen", flat=True, persistence="", **densities, **spectrum)
