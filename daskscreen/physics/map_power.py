"""How much of a map's power is the CMB and how much is noise, and T_L's weights from that."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtr, chdtrc

from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.spectra import cmb
from daskscreen.physics.units import Array

# Above this multipole, a map's excess over the CMB is its noise and not cosmic variance.
NOISE_FROM = 2500
# Calibration and cosmology leave the CMB's power uncertain by this share, in each bin.
SYSTEMATIC = 0.02
# No simple curve follows a map's noise to better than this share.
SHAPE_ERROR = 0.003
# A bin departs from what is expected if it is off by over TOLERANCE, with under this chance.
TOLERANCE, CHANCE = 0.05, 3e-5
# Red noise is allowed for where it adds this share to the variance of the large scales.
NOTABLE_NOISE = 0.01
# From this area up, in sr, the spectrum's shape tells an atmosphere from a cleaned map's noise.
TELLING_AREA = math.radians(9) ** 2


@dataclass(frozen=True, eq=False)
class MapPower:
    """A map's spectrum as `signal` plus `noise`, in µK² sr, free of cosmic variance if it can be.

    `kept` is the share of the CMB that should be there and is, at each ℓ. `transfer` is the part
    of that loss that must be the map-maker's: a Fourier cut, or the end of the map's power.
    """

    signal: Array
    noise: Array
    kept: Array
    transfer: Array

    @classmethod
    def of(cls, spectrum: Array, expected: Array, kept_share: Array, area: float) -> Self:
        """Split a `spectrum` that was measured on `area` sr, given the CMB `expected` in it.

        The signal is never more than the map's power, and an excess is noise. On large scales,
        though, a small excess is the CMB's own cosmic variance. So the noise there is a smooth
        curve, fitted where it stands out, and the spectrum itself is used only if that fails.
        `kept_share` is the share of the modes, and so of the noise, that a Fourier cut leaves.
        """
        start, bins = noise_from(len(spectrum)), _Bins(len(spectrum) - 1, area)
        ell = multipoles(len(spectrum) - 1)
        large = ell < start
        noise = without_cosmic_variance(spectrum, expected) - expected
        noise[:start] *= divide(kept_share[:start], kept_share[start])
        curve, is_red = _noise_curve(spectrum, expected, kept_share, bins)
        curve, scales = np.where(large, curve, noise), slice(start // 4)
        excess = integrate((curve - noise)[scales])
        if is_red and excess > NOTABLE_NOISE * integrate(expected[scales]):
            noise = curve
        # On small scales, only a deep shortfall is no mere error in the beam or the cosmology.
        signal = np.where(large | (spectrum > 0.5 * expected), expected, spectrum)
        low, high = bins.departures(spectrum, expected + noise)
        if high and not any(bins.departures(spectrum, expected + curve)):
            noise, high = curve, False
        transfer = 1.0 * (ell < (end_of_power(spectrum, expected, len(ell) // 4 + 10) or np.inf))
        if low:
            lost = _lost_strip(spectrum, expected + noise, start) / np.maximum(ell, start / 8)
            transfer *= 1 - lost
            signal = signal * (1 - lost * (ell > start / 2))
            signal = np.where(large, np.minimum(signal, spectrum), signal)
            noise = np.where(large, noise, np.maximum(spectrum - signal, 0))
        if low or high:
            noise = np.where(large, spectrum - signal, noise)
        return cls(signal, noise, np.where(expected > 0, divide(signal, expected), 1), transfer)

    def extended(self, lmax: int) -> Self:
        """The curves up to `lmax`, with their last values beyond their end."""
        curves = vars(self).values()
        return type(self)(*(np.pad(curve, (0, lmax + 1 - len(curve)), "edge") for curve in curves))

    @property
    def observed(self) -> Array:
        return self.signal + self.noise


def cmb_spectrum(stokes: str, lmax: int) -> Array:
    """The CMB's C_ℓ in one Stokes component. Q and U each hold half of the E modes' power."""
    return cmb(lmax) if stokes == "I" else cmb(lmax, "EE") / 2


def noise_from(length: int) -> int:
    """The ℓ above which an excess over the CMB is noise: NOISE_FROM, or half of `length`."""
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


def completed(given: Array, own: Callable[[], Array]) -> Array:
    """A given spectrum, with the map's `own` below its first bin.

    A table that starts late is read as constant up to there, which would leave out most of T_L.
    """
    first = int(np.argmax(given != given[0]))
    if 30 < first < noise_from(len(given)):
        return np.concatenate([own()[:first], given[first:]])
    return given


def departures(measured: Array, expected: Array, area: float) -> tuple[bool, bool]:
    """Whether a spectrum that was measured on `area` sr is anywhere too low, or too high."""
    size = min(len(measured), len(expected))
    return _Bins(size - 1, area).departures(measured[:size], expected[:size])


def end_of_power(spectrum: Array, expected: Array, start: int) -> int | None:
    """The ℓ past `start` at which a map's power falls off a cliff, if it does.

    Noise makes the power rise against that of the CMB, and a beam lowers it only slowly.
    """
    ratio = divide(spectrum, expected * (expected > 1e-200))  # A wide beam may underflow.
    ell = np.arange(start, len(ratio), max(len(ratio) // 500, 1))
    spans = np.column_stack([(0.8 * ell).astype(int), ell])
    for low, end in spans[ratio[ell] < 0.2 * np.maximum.reduceat(ratio, spans.ravel())[::2]]:
        return int(low + np.flatnonzero(ratio[low:end] > 0.8 * ratio[low:end].max())[-1])
    return None


def mode_area(power: Array) -> float:
    """∫P²/(∫P)², in sr: over an area A, a Gaussian field's variance scatters by √(2·this/A)."""
    return float(divide(integrate(power**2), integrate(power) ** 2))


class _Bins:
    """Bins of ℓ, each a quarter wider than the last, up to where noise has long since won."""

    def __init__(self, lmax: int, area: float) -> None:
        self.area, self.resolution = area, 2 * math.pi / math.sqrt(area)
        edges = [min(2 * noise_from(lmax + 1), 0.9 * lmax)]
        while edges[-1] > max(40, 3 * self.resolution):
            edges.append(edges[-1] - max(0.2 * edges[-1], self.resolution))
        self.edges, self.ell = np.array(edges[::-1], int), multipoles(lmax)
        self.centres = divide(self.means(self.ell), self.means(np.ones(lmax + 1)))
        self.modes = np.diff(self.edges**2) * area / (4 * math.pi)

    def means(self, power: Array) -> Array:
        # In D_ℓ, the modes of a bin count about equally.
        return np.diff(np.cumsum(power * self.ell**3, axis=-1)[..., self.edges], axis=-1)

    def departures(self, spectrum: Array, expected: Array) -> tuple[bool, bool]:
        """Whether any bin of a spectrum is surely too low, and whether any is surely too high."""
        ratio = divide(self.means(spectrum), self.means(expected))
        # The map's edges blur a falling spectrum, which mostly raises it.
        blur = (self.resolution / self.edges[1:]) ** 2
        counts = (self.means(expected) > 0) & (self.edges[:-1] < noise_from(len(spectrum)))
        modes = self.modes * counts
        raised = modes * ratio * (1 + TOLERANCE + blur)
        # Lost modes are the largest ones, so bins are also tested together with all below them.
        low = np.fmin(chdtr(modes, raised), chdtr(modes.cumsum(), raised.cumsum())) < CHANCE
        high = chdtrc(modes, modes * ratio / (1 + TOLERANCE + 10 * blur)) < CHANCE
        return bool((low & counts).any()), bool((high & counts).any())


def _lost_strip(spectrum: Array, expected: Array, start: int) -> float:
    """The c for which a spectrum lacks a share c/ℓ of its power, as after a Fourier cut."""
    ell = np.arange(start // 8, start // 2)
    lost = np.median((1 - divide(spectrum[ell], expected[ell])) * ell)
    return float(lost) if 0 < lost < start / 10 else 0.0


def _noise_curve(spectrum: Array, cmb: Array, kept_share: Array, bins: _Bins) -> tuple[Array, bool]:
    """White noise plus a power law with a knee, and whether it keeps rising at large scales."""
    measured, signal = bins.means(spectrum), bins.means(cmb)
    if len(measured) < 4 or not measured.all():
        return np.zeros(len(spectrum)), False
    sampling = np.maximum(measured, signal) * np.sqrt(2 / bins.modes + SHAPE_ERROR**2)
    sigma, top = np.hypot(sampling, SYSTEMATIC * signal), bins.edges[-1]
    excess, white = (measured - signal) / sigma, bins.means(kept_share) / sigma

    def fit(shapes: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """The misfit of each shape of red noise, and the levels of white and red that fit."""
        red = shapes(bins.centres) * white
        apart = red - np.outer(red @ white, white) / (white @ white)
        level = np.maximum(divide(apart @ excess, np.sum(apart**2, axis=1)), 0)
        floor = np.maximum((excess - level[:, None] * red) @ white / (white @ white), 0)
        level = np.where(floor > 0, level, np.maximum(red @ excess, 0) / np.sum(red**2, axis=1))
        residuals = excess - level[:, None] * red - np.outer(floor, white)
        return np.sum(residuals**2, axis=1), floor, level

    # An atmosphere rises to ℓ of about 100, where it is filtered. A cleaned map's noise stops
    # rising by 1400. A knee between the two must fit far better to be believed.
    knees = top * np.repeat(np.geomspace(0.05, 0.8, 48), 17)[:, None]
    slopes = np.tile(np.linspace(2, 6, 17), 48)[:, None]
    cleaned = knees[:, 0] > top / 3.5

    def atmospheres(ell: Array) -> Array:
        return np.maximum(ell * 50 / top, 1) ** -np.linspace(2.6, 3.6, 11)[:, None]

    def gentle(ell: Array, chosen: Any = slice(None)) -> Array:
        return 1 / (1 + (ell / knees[chosen]) ** slopes[chosen])

    (misfits, floor, level), (own, own_floor, own_level) = fit(gentle), fit(atmospheres)
    if (
        np.sum((excess - white * (white @ excess) / (white @ white)) ** 2)
        < min(*misfits, *own) + 16
    ):
        return np.zeros(len(spectrum)), False  # White noise will do.
    best = int(np.argmin(misfits))
    is_between = misfits[best] + 20 < min(own.min(), misfits[cleaned].min())
    # On a small patch the two are hard to tell apart, and a cleaned map is the likelier.
    if is_between or own.min() + max(6 - bins.area / TELLING_AREA * 7.5, -1.5) > min(
        misfits[cleaned]
    ):
        best = best if is_between else int(np.argmin(np.where(cleaned, misfits, np.inf)))
        return kept_share * (floor[best] + level[best] * gentle(bins.ell, best)), bool(is_between)
    curves = own_floor[:, None] + own_level[:, None] * atmospheres(bins.ell)
    return kept_share * np.average(curves, axis=0, weights=np.exp((own.min() - own) / 2)), True
