"""The halo profiles that options describe, in harmonic space."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from daskscreen.errors import InputError, refuse_if
from daskscreen.io.curves import read_curve
from daskscreen.options import Source, describe, flag
from daskscreen.options.simulation import HaloOptions
from daskscreen.physics.halos import PhysicalHalo, gaussian_profile, kappa_profile
from daskscreen.physics.radial import Profile, tabulated_profile
from daskscreen.physics.units import Array

MASSES, REDSHIFTS = (1e10, 1e16), (0.005, 10)
TAU, KAPPA = ("tau_peak", "tau_fwhm", "tau_profile"), ("kappa", "kappa_profile")
NO_HALO_FOR_MEAN = (
    "--halo gives τ and κ, and mean measures neither. Give mean a table in the map's unit, or "
    "choose another estimator."
)
NUMBERS = ("tau_peak", "tau_fwhm", "kappa")


def assumed_halo(options: Mapping[str, Any], lmax: int, *, kappa: float = 0) -> tuple[Array, Array]:
    """One halo's τ_ℓ and κ_ℓ in sr, with no beam. `kappa` is the default ∫κ, in arcmin².

    `options` are those that the user gave, and any may be absent.
    """
    given = {n: options[n] for n in ("halo", *TAU, *KAPPA) if options.get(n) is not None}
    own, default = HaloOptions.pick({"kappa": kappa} | given), HaloOptions(kappa=kappa)
    if own.halo is not None:  # Beside a halo, even --kappa 0 is a wish that would not be met.
        refuse_contradictions(given)
        halo = physical_halo(own.halo)
        return tabulated_profile(*halo.tau(), lmax), tabulated_profile(*halo.kappa(), lmax)
    idle = {name for name in NUMBERS if getattr(own, name) == getattr(default, name)}
    refuse_contradictions(given.keys() - idle)
    for name in ("tau_peak", "kappa"):
        refuse_if(not math.isfinite(getattr(own, name)), f"Give a finite number for {flag(name)}.")
    tau = gaussian_profile(own.tau_peak, own.tau_fwhm, lmax)
    if "tau_profile" in given:
        tau = profile_from(given["tau_profile"], "τ profile", lmax)
    if "kappa_profile" in given:
        return tau, profile_from(given["kappa_profile"], "κ profile", lmax)
    return tau, kappa_profile(lmax, own.kappa)


def refuse_contradictions(given: Collection[str]) -> None:
    """Refuse two of these options that describe the same profile."""
    rivals = [("halo", TAU, "τ"), ("halo", KAPPA, "κ")]
    rivals += [("tau_profile", TAU[:2], "τ"), ("kappa_profile", KAPPA[:1], "κ")]
    for name, others, what in rivals:
        if name in given and (both := sorted(set(others) & set(given))):
            raise InputError(f"{flag(name)} and {flag(both[0])} both set {what}. Give one of them.")


def physical_halo(numbers: Any) -> PhysicalHalo:
    mass, redshift = map(float, HaloOptions(halo=numbers).halo or ())
    refuse_if(
        not (MASSES[0] <= mass <= MASSES[1] and REDSHIFTS[0] <= redshift <= REDSHIFTS[1]),
        f"--halo is {mass:g},{redshift:g}. Give M200c in M☉, from {MASSES[0]:g} to {MASSES[1]:g}, "
        f"and then a redshift from {REDSHIFTS[0]:g} to {REDSHIFTS[1]:g}, such as 2e13,0.55.",
    )
    return PhysicalHalo(mass, redshift)


def read_profile(source: Source, what: str) -> Profile:
    profile = Profile(*read_curve(source, what=what))
    refuse_if(not profile.values.any(), f"{describe(source)}: the {what} is 0 at every radius.")
    return profile


def profile_from(source: Source, what: str, lmax: int) -> Array:
    """∫ value·P_ℓ(cos θ) dΩ with dΩ in sr, from a table of radius in arcmin and value."""
    return tabulated_profile(*read_profile(source, what), lmax)
