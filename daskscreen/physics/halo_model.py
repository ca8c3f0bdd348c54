"""The one description of what lies around a sample's objects, for fits, forecasts and mocks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from daskscreen.physics.halos import PhysicalHalo, gas_mass, tsz_per_y
from daskscreen.physics.population import Shell
from daskscreen.physics.radial import ELLS, Harmonics, Profile, RoundProfile
from daskscreen.physics.units import Array, quantity_of

NOTHING = Harmonics(ELLS, 0 * ELLS)


@dataclass(frozen=True, eq=False)
class HaloModel:
    """A sample's mean profiles with no beam: of "tau", of "kappa", and of its "emission".

    Each is that of the halos in its `shells`, unless a table or a Gaussian, `tau` or `kappa`, takes
    its place. Such a `tau` is also the emission, in the map's unit. The halos emit their y, of
    which the map holds `per_y` times as much. A model `of_catalog` takes each sample's own shells.

    Around an object's own halo lie the `two_halo` term, or copies of that halo at its `neighbours`.
    A fit may give the halos another `slope` β, or `stretch` the profile. `options` are those that
    describe the model, as they were resolved.
    """

    shells: tuple[Shell, ...] = ()
    tau: Profile | None = None
    kappa: Profile | None = None
    two_halo: bool = False
    neighbours: bool = False
    of_catalog: bool = False
    redshift: float | None = None
    per_y: float = math.nan
    slope: float | None = None
    stretch: float = 1.0
    options: Mapping[str, Any] = field(default_factory=dict)

    def own(self, name: str) -> RoundProfile:
        """The first term: the profile of an object's own halo."""
        if name == "kappa":
            return self._of_halos(name, None) if self.kappa is None else self.kappa
        if self.tau is not None:  # A table keeps its peak as it widens, and a halo its gas.
            return self.tau.scaled(1, self.stretch)
        physical, factor = self._physical(name)
        return self._of_halos(physical, self.slope).scaled(factor / self.stretch**2, self.stretch)

    def around(self, name: str) -> Harmonics:
        """The second term: the profile of all that is correlated with an object's halo."""
        if not self.two_halo:
            return NOTHING
        physical, factor = self._physical(name)
        parts = (own.second_term(physical) for own in self.shells)
        return Harmonics(ELLS, factor * sum(parts, 0 * ELLS))

    def by_multipole(self, name: str, lmax: int) -> Array:
        """Both terms' ∫ profile·P_ℓ dΩ, with dΩ in sr."""
        return self.own(name).by_multipole(lmax) + self.around(name).by_multipole(lmax)

    def gas_within(self, radius: float) -> float:
        """The mean ionised gas of an object's own halo, in M☉, within a radius in arcmin."""
        if self.tau is not None or self.is_one_halo:
            redshift = self.mean_redshift
            return gas_mass(self.own("tau").within(radius), redshift) if redshift else math.nan
        parts = (gas_mass(own.first_term("tau", self.slope), own.redshift) for own in self.shells)
        return Harmonics(ELLS, sum(parts, 0 * ELLS)).within(radius / self.stretch)

    def with_shells(self, shells: tuple[Shell, ...]) -> Self:
        """The model of a sample whose catalog gave these halos."""
        return replace(self, shells=shells) if self.of_catalog else self

    @property
    def is_one_halo(self) -> bool:
        return len(self.shells) == 1 and len(self.shells[0].masses) == 1

    @property
    def has_distance(self) -> bool:
        return bool(self.redshift or self.shells or self.of_catalog)

    @property
    def mean_redshift(self) -> float:
        return self.redshift or sum(own.share * own.redshift for own in self.shells)

    @property
    def bias(self) -> float:
        """The galaxies' linear bias."""
        return sum(own.share * own.bias for own in self.shells)

    @property
    def satellite_share(self) -> float:
        return float(sum(own.satellites.sum() for own in self.shells))

    def _physical(self, name: str) -> tuple[str, float]:
        return ("y", self.per_y) if name == "emission" else (name, 1.0)

    def _of_halos(self, name: str, slope: float | None) -> RoundProfile:
        if self.is_one_halo:
            (only,) = self.shells
            halo = PhysicalHalo(float(only.masses[0]), only.redshift)
            return halo.profile(name, slope).scaled(only.share)
        return Harmonics(ELLS, sum((own.first_term(name, slope) for own in self.shells), 0 * ELLS))


def map_per_y(attrs: Mapping[Any, Any]) -> float:
    """What a map, or that of a result, holds for y = 1, from its attributes. NaN if not known."""
    if (quantity := quantity_of(attrs)) == "temperature" and attrs.get("frequency"):
        return tsz_per_y(attrs["frequency"])
    return 1.0 if quantity == "y" else math.nan


def one_halo(mass: float, redshift: float) -> tuple[Shell, ...]:
    """A sample whose objects are all at the centres of identical halos."""
    return (Shell(redshift, np.array([mass]), np.ones(1), np.zeros(1)),)


def measured_field(estimator: str) -> str:
    """The profile of a HaloModel that an estimator measures."""
    return "emission" if estimator == "mean" else "tau"
