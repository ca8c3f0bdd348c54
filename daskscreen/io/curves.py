"""Small tables of one quantity against another, such as power spectra and beams."""

import os
import re
from typing import Any

import numpy as np

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io.arrays import MULTIPOLE, RADIUS, as_numbers, columns_of, read_columns
from daskscreen.io.paths import absolute
from daskscreen.physics.filters import gaussian
from daskscreen.physics.units import ARCMIN, Array

_TEMPERATURE = re.compile(r"([cdb]_?(l|ell|ℓ)s?_?)?(tt|t|temperature)(\W.*)?", re.I)
_BIN_EDGE = re.compile(r"(l|ell|ℓ)_?(min|max|lo|hi|low|high)", re.I)
_D_ELL = re.compile(r"d_?(l|ell|ℓ)s?([\W_].*|tt)?", re.I)
_ARCMIN_IN = {"arcsec": 1 / 60, "deg": 60, "rad": 1 / ARCMIN}


def read_curve(source: Any, *, what: str) -> tuple[Array, Array]:
    """x, rising, and y from a file, an (x, y) pair, or values alone, which are at x = 0, 1, ….

    An x that is an angle comes in arcmin. `what` names the curve in messages.
    """
    return _read(source, what)[:2]


def read_spectrum(source: Any, lmax: int) -> Array:
    """C_ℓ in µK² sr at ℓ = 0, 1, … up to `lmax` or the end of the table, whichever is later."""
    ell, power, axis, label = _read(source, "spectrum")
    name = _name(source, "spectrum")
    _check_multipoles(name, axis, ell, lmax)
    if (power < 0).any():
        raise InputError(
            f"{name} is negative at ℓ = {ell[power < 0][0]:g}. Give the map's total temperature "
            "power, noise included, not a cross spectrum."
        )
    if (power >= ell).all() and (power[:-1] <= ell[1:]).all():
        raise InputError(f"{name} has the edges of its bins in front. Give columns ℓ and C_ℓ.")
    if not power[ell >= 2].any():
        raise InputError(f"{name} is zero everywhere. Give C_ℓ in µK² in the second column.")
    _check_power_unit(name, ell, power, label)
    return _interpolate(ell, power, max(lmax, int(ell[-1])))


def read_beam(source: Any, lmax: int) -> Array:
    """b_ℓ at ℓ = 0 … `lmax`, with b_0 = 1, from a Gaussian's FWHM in arcmin or a table."""
    if (fwhm := _as_number(source)) is not None:
        if not 0 <= fwhm < 10800:
            raise InputError(f"--beam {source}: give a FWHM in arcmin, 0 or more, or a file.")
        return gaussian(np.arange(lmax + 1), fwhm)
    ell, beam, axis, _ = _read(source, "beam")
    name = _name(source, "beam")
    _check_multipoles(name, axis, ell, lmax)
    # Some files hold 0 for the monopole and the dipole.
    kept = (ell >= 2) | (beam != 0)
    ell, beam = ell[kept], beam[kept]
    if len(ell) < 2 or beam[0] <= 0 or beam[ell <= max(lmax, ell[0])].max() > 2 * beam[0]:
        raise InputError(
            f"{name} does not start at its peak, as a beam does. Give columns ℓ and b_ℓ."
        )
    # ln b is linear in ℓ(ℓ+1) for a Gaussian, and for any beam as ℓ → 0.
    if ell[0] > 0:
        later = min(int(np.searchsorted(ell, 2 * ell[0])), len(ell) - 1)
        low, high = ell[[0, later]] * (ell[[0, later]] + 1)
        fall = (beam[later] / beam[0]) ** (low / (high - low)) if beam[later] > 0 else 0
        if not 0.8 < fall < 1.2:
            raise InputError(
                f"{name} starts at ℓ = {ell[0]:g}, too late to be normalised. Give it from ℓ ≤ 2."
            )
        ell, beam = np.r_[0, ell], np.r_[beam[0] / fall, beam]
    if abs(beam[0] - 1) > 1e-3:
        log.info(f"{name}: divided by {beam[0]:.6g}, so that it is 1 at ℓ = 0")
    return _interpolate(ell, beam / beam[0], lmax)


def _as_number(source: Any) -> float | None:
    if getattr(source, "isscalar", False):
        return float(source.to_value("arcmin"))
    try:
        return float(source) if np.isscalar(source) else None  # type: ignore[arg-type]
    except ValueError:
        return None


def _name(source: Any, what: str) -> str:
    return f"The {what} {source}" if isinstance(source, str | os.PathLike) else f"The {what}"


def _check_multipoles(name: str, axis: str, ell: Array, lmax: int) -> None:
    check_limit("lmax", lmax, "--lmax")
    if RADIUS.fullmatch(axis):
        raise InputError(f"{name} is given against an angle, {axis!r}. Give it against ℓ.")
    if ell[0] < 0 or ell[-1] > 1e7:
        raise InputError(f"{name} runs from {ell[0]:g} to {ell[-1]:g}. Give ℓ as its first column.")
    if 2 * ell[-1] - ell[-2] < lmax:
        raise InputError(
            f"{name} is too short: it ends at ℓ = {ell[-1]:g}, and is needed up to ℓ = {lmax}. "
            "Give a longer one, with ℓ as its first column, or lower --lmax."
        )


def _check_power_unit(name: str, ell: Array, power: Array, label: str) -> None:
    """Over 100 < ℓ < 1500 the CMB has D_ℓ of 700 to 5700 µK², so C_ℓ of 0.002 to 2 µK² sr."""
    remedy = "Give C_ℓ = 2π D_ℓ / ℓ(ℓ+1), in µK² sr."
    if _D_ELL.fullmatch(label):
        raise InputError(f"{name} holds D_ℓ, by its column's name {label!r}, not C_ℓ. {remedy}")
    low, peak, tail = np.interp([30, 220, 1500], ell, power)
    peaked = ell[0] < 200 and ell[-1] >= 1500 and peak > 2 * low and peak > 2 * tail
    if peak > 500 and (peaked or np.ptp(power[ell >= 2]) > 0):
        message = f"{name} is {peak:.3g} at ℓ = 220, which looks like D_ℓ, not C_ℓ. {remedy}"
        if peaked:
            raise InputError(message)
        warn(message)
    # A noise of 0.1 µK arcmin, far below any survey's, is 8e-10 µK² sr.
    top = power[ell >= min(30, ell[-1])].max()
    if top < 5e-10 or (peaked and 1e-9 < peak < 2e-8):
        raise InputError(
            f"{name} is at most {top:.2g}, so it looks like K², or has no unit, and may be D_ℓ. "
            "Give C_ℓ in µK² sr: multiply K² by 1e12."
        )


def _interpolate(ell: Array, values: Array, lmax: int) -> Array:
    """Monotone cubics in ln y wherever both neighbours are positive; constant beyond the ends."""
    wanted = np.arange(lmax + 1).clip(ell[0], ell[-1])
    result = np.interp(wanted, ell, values)
    positive = values > 0
    between = ~np.isin(wanted, ell) & (np.interp(wanted, ell, positive) == 1)
    if between.any():
        from scipy.interpolate import PchipInterpolator

        smooth = PchipInterpolator(ell[positive], np.log(values[positive]))
        result[between] = np.exp(smooth(wanted[between]))
    return result


def _read(source: Any, what: str) -> tuple[Array, Array, str, str]:
    """x, y and the names of their columns."""
    name = _name(source, what)
    is_file = isinstance(source, str | os.PathLike)
    columns = read_columns(absolute(source)) if is_file else columns_of(name, source)
    first, others = _sort_columns(list(columns))
    if not others:
        raise InputError(f"{name} has no column 2. Give columns of ℓ and of the {what}.")
    label = next(filter(_TEMPERATURE.fullmatch, others), others[0])
    y = as_numbers(name, label, columns[label])
    if first is None:
        x = np.arange(len(y), dtype=float)
    else:
        x = as_numbers(name, first, columns[first]) * _arcmin_in(first, columns[first])
    if len(others) > 1 and not label.isdecimal():
        log.info(f"{name}: reading column {label!r}")
    if len(x) != len(y) or len(x) < 2:
        raise InputError(
            f"{name} has columns of {len(x)} and {len(y)} rows. Give two of one length."
        )
    if not (finite := np.isfinite(x) & np.isfinite(y)).all():
        raise InputError(
            f"{name} has a blank, NaN or infinite value in row {finite.argmin() + 1}. "
            "Mend or remove that row."
        )
    if (np.diff(x) < 0).all():
        x, y = x[::-1], y[::-1]
    if not (rises := np.diff(x) > 0).all():
        raise InputError(
            f"{name}: its first column does not rise at row {rises.argmin() + 2}. "
            "Give ℓ first, in order, each once."
        )
    return x, y, first or "", label


def _sort_columns(labels: list[str]) -> tuple[str | None, list[str]]:
    """The column of x, if there is one, and those that may be y."""
    axes = [*filter(MULTIPOLE.fullmatch, labels), *filter(RADIUS.fullmatch, labels)]
    if not axes and (len(labels) < 2 or _TEMPERATURE.fullmatch(labels[0])):
        return None, [label for label in labels if not _BIN_EDGE.fullmatch(label)]
    at = labels.index(axes[0]) if axes else 0
    others = labels[at + 1 :] + labels[:at]  # What stands before x may be a row number.
    return labels[at], [label for label in others if not _BIN_EDGE.fullmatch(label)]


def _arcmin_in(label: str, column: Any) -> float:
    """The factor to arcmin, if a column's unit or its name says that it is another angle."""
    named = RADIUS.fullmatch(label)
    unit = getattr(column, "unit", None) or (named and named["unit"])
    return _ARCMIN_IN.get(str(unit).lower(), 1)
