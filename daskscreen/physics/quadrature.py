"""Weights that turn sums over the pixels of a band-limited map into exact integrals and values."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import erfc, j0, roots_legendre

from daskscreen.errors import InputError
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.units import ARCMIN, Array

# The largest error in the response to any mode, over the aperture's largest response.
TOLERANCE = 5e-6
ROLLOFF_TOLERANCE = 0.02
ROUNDING = 3e-8
# The shape of an interpolation table, as the kernels read it.
DEGREE, MOST_TAPS = 6, 16
# The taps of the sharpened interpolation, and the length of its filter.
SHARPENED = 6, 9
# Sums skip rows and columns while the field's band stays under this share of their Nyquist.
THINNED_BAND = 0.56
# The share of a grid's Nyquist up to which weights are spread onto it to 1e-4.
SPREADING_BAND = 0.65


@dataclass(frozen=True, eq=False)
class Kernel:
    """The radial weights that turn a sum over pixels into exact aperture values.

    g_i(θ) = s⁴·Σ_k coefficients[k, i]·T_k(2s − 1), where s = 1 − hav θ / hav radius is positive.
    Σ g_i(θ)·T·dA over pixels is aperture i. The radius is in radians.
    """

    radius: float
    coefficients: Array

    def windows(self, ell: Array) -> Array:
        """The response to each multipole, over (aperture, ℓ), roll-off and all."""
        knots = np.arange(0, ell.max() + 1 / self.radius, 0.05 / self.radius)
        basis = _basis_windows(knots, self.radius, len(self.coefficients))
        responses = math.pi * self.radius**2 * (basis @ self.coefficients).T
        return np.array([np.interp(ell, knots, response) for response in responses])


@dataclass(frozen=True, eq=False)
class RadialModes:
    """Fewer combinations of some apertures, from which all follow for a band-limited map.

    modes = apertures @ `to_modes`, and apertures = modes @ `to_apertures`. The first mode is the
    first aperture. The paper's nine rings are seven modes.
    """

    to_modes: Array
    to_apertures: Array


@dataclass(frozen=True, eq=False)
class Interpolation:
    """A rule for the value of a band-limited map between its pixels.

    It holds the weights of `taps` pixels, as polynomials in the offset from the middle of a step.
    `table` is (power, tap), with the highest power first and MOST_TAPS columns. The weights act on
    pixels that were convolved with `sharpening` along each axis.
    """

    taps: int
    table: Array
    error: float
    sharpening: Array

    @property
    def margin(self) -> int:
        """The pixels that it needs beyond the two on either side of a position."""
        return self.taps // 2 - 1

    @property
    def is_exact(self) -> bool:
        return self.error < 2 * TOLERANCE


@lru_cache(maxsize=64)
def fit_kernel(
    apertures: Annuli, band: float, nyquist: float, group: int, band_limited: bool = True
) -> Kernel:
    """A short kernel with each aperture's window up to ℓ = band, and no response to aliases.

    A pixel sum sees a mode ℓ again at 2·nyquist − ℓ and beyond. In between, the response to a map
    that is not `band_limited` rolls off smoothly around Nyquist. Terms come in sets of `group`.
    """
    pixel, outer = math.pi / nyquist, apertures.outer_arcmin * ARCMIN
    for padding in np.geomspace(3, 150, 16):
        radius = outer + pixel * padding
        ell = np.arange(0, 3 * nyquist + 100 / radius, 0.7 / radius)
        ell = np.concatenate([ell, np.linspace(0, band, 16), [2 * nyquist - band]])
        windows = apertures.windows(ell).T
        peak = np.abs(windows).max(axis=0)
        rolloff = erfc((ell - nyquist) / (nyquist - band) * 3.3) / 2
        between = (band < ell) & (ell < 2 * nyquist - band)
        weight = np.where(between, TOLERANCE / (1 if band_limited else ROLLOFF_TOLERANCE), 1)
        target = (weight * rolloff)[:, None] * windows / peak

        groups = math.ceil((2 * nyquist - band) * radius / 2 / group)
        basis = weight[:, None] * _basis_windows(ell, radius, groups * group)
        for terms in group * np.unique(np.geomspace(1, groups, 10).round().astype(int)):
            # Terms that cancel each other magnify float32's rounding, which counts as error.
            system = np.vstack([basis[:, :terms], ROUNDING * np.eye(terms)])
            wanted = np.vstack([target, np.zeros((terms, len(apertures)))])
            solution = np.linalg.lstsq(system, wanted, rcond=None)[0]
            if np.abs(system @ solution - wanted).max() < TOLERANCE:
                return Kernel(radius, solution * peak / (math.pi * radius**2))
    raise InputError(
        f"Apertures out to {apertures.outer_arcmin:g}′ cannot be made exact on these pixels for "
        f"ℓ < {band:.0f}. Lower --lmax, or use --method bilinear."
    )


@lru_cache(maxsize=64)
def fit_modes(apertures: Annuli, band: float) -> RadialModes:
    """The leading singular vectors of the apertures' windows up to ℓ = band."""
    windows = apertures.windows(np.linspace(0, band, 400))
    peak = np.abs(windows).max(axis=1)
    vectors = np.linalg.svd(scaled := windows.T / peak, full_matrices=False)[2]
    bases = (vectors[:count] for count in range(1, len(peak) + 1))
    basis = next(b for b in bases if np.abs(scaled @ b.T @ b - scaled).max() < TOLERANCE)
    # Turn the basis until its first vector points along the first aperture.
    turned = basis.T @ np.linalg.qr(basis[:, :1], mode="complete")[0]
    first = turned[0, 0] * peak[0]
    return RadialModes(turned / peak[:, None] * first, turned.T * peak / first)


@lru_cache(maxsize=64)
def fit_interpolation(band: float) -> Interpolation:
    """The fewest taps that interpolate exactly up to `band`, a fraction of Nyquist; or the most."""
    rules = (_fit_taps(band, taps, 1) for taps in range(4, MOST_TAPS + 1, 4))
    return next(rule for rule in rules if rule.is_exact or rule.taps == MOST_TAPS)


@lru_cache(maxsize=64)
def fit_sharpened(band: float) -> Interpolation:
    """An exact interpolation up to `band`, with fewer taps if sharpening the pixels allows it."""
    plain, sharpened = fit_interpolation(band), _fit_taps(band, *SHARPENED)
    return sharpened if sharpened.taps < plain.taps and sharpened.error < TOLERANCE else plain


@lru_cache(maxsize=1)
def fit_spreading() -> Interpolation:
    """The rule by which a catalog goes onto a grid, for multipoles within SPREADING_BAND."""
    rule = _fit_taps(SPREADING_BAND, 6, 17, degree=4)
    # On average over its place in a pixel, an object keeps its whole weight.
    total = np.diff(np.polyval(np.polyint(rule.table.sum(axis=1, dtype=float)), [-0.5, 0.5]))
    return replace(rule, table=(rule.table / total).astype(np.float32))


def pair_weights(sharpening: Array, step: int) -> Array:
    """The taps, over (even or odd pixel, tap), that sharpen pixels `step` apart, 1 or 2.

    The middle tap is on the even pixel.
    """
    if step == 1:
        return np.array([np.pad(sharpening, (1, 1)), np.pad(sharpening, (2, 0))])
    rule = fit_interpolation(THINNED_BAND)
    doubling = np.zeros(2 * rule.taps + 1)
    doubling[1::2], doubling[rule.taps] = rule.table[-1, : rule.taps], 1
    both = np.convolve(doubling, sharpening)
    return np.array([both[::2], np.append(0, both[1::2])], np.float32)


def stride_for(nyquist: float, band: float) -> int:
    """How many pixels apart a field that ends at ℓ = `band` may be read."""
    return next((n for n in (4, 2) if n * band <= THINNED_BAND * nyquist), 1)


def _fit_taps(band: float, taps: int, length: int, degree: int = DEGREE) -> Interpolation:
    """The sharpening filter undoes the smoothing of a Kaiser–Bessel window of `taps` pixels."""
    frequency = math.pi * min(band, 0.7) * np.cos(np.linspace(0, math.pi, 64))
    offsets = np.cos(np.linspace(0, math.pi, 24)) / 2
    wanted = np.exp(1j * np.outer(frequency, offsets))

    def waves(count: int) -> Array:
        return np.exp(1j * np.outer(frequency, np.arange(count) - (count - 1) / 2))

    root = taps / 2 * np.sqrt((2 * math.pi - frequency[0]) ** 2 - frequency**2)
    sharpening = np.linalg.lstsq(waves(length).real, root / np.sinh(root), rcond=1e-9)[0]
    sharpening /= sharpening.sum()
    responses = (waves(length) @ sharpening)[:, None] * waves(taps)
    table = np.polyfit(offsets, np.linalg.lstsq(responses, wanted, rcond=1e-9)[0].real.T, degree)
    error = np.abs(responses @ (np.vander(offsets, degree + 1) @ table).T - wanted).max()
    table = np.pad(table, [(0, 0), (0, MOST_TAPS - taps)]).astype(np.float32, order="C")
    error = error if band <= 0.7 else math.inf
    return Interpolation(taps, table, error, sharpening.astype(np.float32))


def _basis_windows(ell: Array, radius: float, terms: int) -> Array:
    """∫ s⁴·T_k(2s − 1)·P_ℓ(cos θ) dΩ / πR², over (ℓ, k), with Hilb's form of P_ℓ."""
    nodes, weights = roots_legendre(int(ell.max() * radius / 3) + terms + 32)
    theta = (nodes + 1) * radius / 2
    s = 1 - (np.sin(theta / 2) / math.sin(radius / 2)) ** 2
    shapes = np.polynomial.chebyshev.chebvander(2 * s - 1, terms - 1)
    legendre = j0(np.outer(np.sqrt(ell * (ell + 1)), theta))
    return legendre @ (shapes * (s**4 * np.sin(theta) * weights / radius)[:, None])
