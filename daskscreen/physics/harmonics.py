"""Integrals and convolutions of isotropic spectra, by Legendre transforms.

∫_ℓ is Σ (2ℓ + 1)/4π, the sphere's ∫d²ℓ/(2π)². An array starts at ℓ = 0 and is zero past its end.
"""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from daskscreen.physics.units import Array


def multipoles(lmax: int) -> Array:
    return np.arange(lmax + 1.0)


def eigenvalues(lmax: int) -> Array:
    """ℓ(ℓ + 1), the eigenvalues of −∇²."""
    return multipoles(lmax) * (multipoles(lmax) + 1)


def integrate(spectrum: Array) -> Array:
    """∫_ℓ over the last axis: a field's variance, or a profile's value at its centre."""
    return spectrum @ mode_density(spectrum.shape[-1] - 1)


def convolve(first: Array, second: Array, lmax: int) -> Array:
    """∫_ℓ first(ℓ)·second(|L − ℓ|) for L up to lmax: the spectrum of the product of two fields."""
    first, second = _trimmed(first), _trimmed(second)
    theta, areas = quadrature(len(first) + len(second) + lmax)
    return to_spectrum(to_angles(first, theta) * to_angles(second, theta) * areas, theta, lmax)


@lru_cache(maxsize=32)
def quadrature(degree: int) -> tuple[Array, Array]:
    """Angles in radians and their rings' areas in sr, exact for polynomials in cos θ."""
    count = degree // 2 + 1
    return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1)


def to_angles(spectrum: Array, theta: Array, slope: bool = False) -> Array:
    """∫_ℓ spectrum·P_ℓ(cos θ), a correlation function at θ in radians, or its `slope` d/dθ."""
    lmax = len(spectrum) - 1
    alm = (spectrum * np.sqrt(mode_density(lmax))).astype(complex)
    return ducc0.sht.alm2leg(alm=alm[None], **_layout(theta, lmax, slope))[0, :, 0].real


def to_spectrum(integrals: Array, theta: Array, lmax: int, slope: bool = False) -> Array:
    """Σ integrals·P_ℓ(cos θ), or its `slope`, for a function's integrals over the rings at θ."""
    leg = np.zeros((1 + slope, len(theta), 1), complex)
    leg[0, :, 0] = integrals
    alm = ducc0.sht.leg2alm(leg=leg, **_layout(theta, lmax, slope))
    return alm[0].real / np.sqrt(mode_density(lmax))


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The ratio, and 0 where the denominator is 0: a mode that is absent gets no weight."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def mode_density(lmax: int) -> Array:
    return (2 * multipoles(lmax) + 1) / (4 * np.pi)


def _trimmed(spectrum: Array) -> Array:
    return spectrum[: np.flatnonzero(spectrum).max(initial=0) + 1]


def _layout(theta: Array, lmax: int, slope: bool) -> dict[str, Any]:
    only_m_zero = dict.fromkeys(("mval", "mstart"), np.zeros(1, np.uintp))
    mode = {"spin": 1, "mode": "DERIV1"} if slope else {}
    return {"theta": theta, "lmax": lmax, **only_m_zero, **mode}
