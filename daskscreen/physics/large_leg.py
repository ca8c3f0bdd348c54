"""Filters that shape the large leg: Wiener weights, and no response to a known foreground."""

import numpy as np

from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.spectra import cmb
from daskscreen.physics.units import Array

# Above this multipole, a map's excess over the CMB is its noise and not cosmic variance.
NOISE_FROM = 2500


def cmb_spectrum(stokes: str, lmax: int) -> Array:
    """Averaged over direction, Q and U each hold half of the E modes' power."""
    return cmb(lmax) if stokes == "I" else cmb(lmax, "EE") / 2


def noise_from(length: int) -> int:
    """NOISE_FROM, or less for a spectrum that is too short."""
    return min(NOISE_FROM, length // 2)


def without_cosmic_variance(measured: Array, signal: Array) -> Array:
    """The CMB as observed, plus the measured noise, which is held constant on large scales."""
    noise = np.maximum(measured - signal, 0)
    start = noise_from(len(noise))
    noise[:start] = noise[start : start + start // 10 + 1].mean()
    return signal + noise


def wiener(signal: Array, observed: Array) -> Array:
    """C_ℓ / (C_ℓ + N_ℓ)."""
    return np.minimum(divide(signal, observed), 1)


def deprojected(large: Array, band: Array, disk: Array, foreground: Array, total: Array) -> Array:
    """`large` less the foreground's matched filter, so that ∫ large·disk·foreground = 0.

    The matched filter, foreground/total, is held to the large leg's `band`: the legs must not
    share modes.
    """
    seen = disk * foreground
    matched = band * divide(seen, total)
    return large - matched * integrate(large * seen) / integrate(matched * seen)
