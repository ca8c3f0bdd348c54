"""The halo profiles that options describe, in harmonic space."""

from daskscreen.errors import InputError, refuse_if
from daskscreen.io.curves import read_curve
from daskscreen.options import Source, describe, flag
from daskscreen.options.measurement import FitOptions
from daskscreen.options.simulation import HaloOptions
from daskscreen.options.theory import SignalOptions
from daskscreen.physics.halos import gaussian_profile, tabulated_profile
from daskscreen.physics.units import Array


def profile_from(source: Source, what: str, lmax: int) -> Array:
    """∫ value·P_ℓ(cos θ) dΩ with dΩ in sr, from a table of radius in arcmin and value."""
    radius, values = read_curve(source, what=what)
    refuse_if(not values.any(), f"{describe(source)}: the {what} is 0 at every radius.")
    return tabulated_profile(radius, values, lmax)


def assumed_tau(options: FitOptions | HaloOptions | SignalOptions, lmax: int) -> Array:
    """One halo's τ_ℓ in sr: a Gaussian's, or a table's."""
    if options.tau_profile is None:
        return gaussian_profile(options.tau_peak, options.tau_fwhm, lmax)
    if both := sorted({"tau_peak", "tau_fwhm"} & set(options.changed())):
        raise InputError(f"--tau-profile and {flag(both[0])} both set τ. Give one of them.")
    return profile_from(options.tau_profile, "τ profile", lmax)
