"""Small tables of one quantity against another, such as power spectra and beams."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io import arrays
from daskscreen.io.arrays import MULTIPOLE, RADIUS, Columns, as_numbers, columns_of, read_columns
from daskscreen.io.files import split_choice
from daskscreen.io.text import settings_in
from daskscreen.physics.filters import gaussian
from daskscreen.physics.units import Array
from daskscreen.storage.locations import absolute

_TEMPERATURE = re.compile(r"([cdb]_?(l|ell|ℓ)s?_?)?(tt|t|temperature)(\W.*|_\w*k2)?", re.I)
_BIN_EDGE = re.compile(r"(l|ell|ℓ)_?(min|max|lo|hi|low|high)", re.I)
# In arcmin, the range of the radius that holds half of a halo's integrated profile.
_USUAL_SIZES = (0.1, 60)


@dataclass(frozen=True)
class _Curve:
    """A curve as its table has it, before any change of unit.

    `axis` and `label` name the columns of x and y. With no such axis, x counts the rows.
    """

    name: str
    x: Array
    y: Array
    columns: Columns
    axis: str | None
    label: str


def read_curve(source: Any, *, what: str) -> tuple[Array, Array]:
    """x, rising, and y from a file, an (x, y) pair, or values alone, which are at x = 0, 1, ….

    `what` names the curve in messages, and says how to take its units. A "… profile" has radii in
    arcmin and, unless it is a foreground's, plain numbers. A "galaxy spectrum" is C_ℓ in sr.
    """
    curve = _read(source, what)
    if what.endswith("profile"):
        has_unit = "foreground" in what
        scale = 1 if has_unit else arrays.number_factor(curve.name, curve.columns, curve.label)
        return _radii(curve, _is_file(source)), curve.y * scale
    if what == "galaxy spectrum":
        factor = arrays.power_factor(curve.name, curve.columns, curve.label, "")
        return curve.x, curve.y * (factor or 1)
    if what == "redshift distribution":
        is_picked = _is_file(source) and split_choice(source)[1] is not None
        if curve.axis is None or (len(curve.columns.values) > 2 and not is_picked):
            raise InputError(
                f"{curve.name} needs two columns, z and dN/dz, with z rising. In a wider file, z "
                "is the first, and FILE[NAME] picks dN/dz by its name or its number from 0."
            )
    return curve.x, curve.y


def read_spectrum(source: Any, lmax: int) -> Array:
    """C_ℓ in µK² sr at ℓ = 0, 1, … up to `lmax` or the end of the table, whichever is later."""
    curve = _read(source, "spectrum")
    name, ell = curve.name, curve.x
    _check_multipoles(curve, lmax)
    factor = arrays.power_factor(name, curve.columns, curve.label, "uK2")
    if factor is None and _is_file(source):
        log.info(
            f"{name} states no unit: taking C_ℓ in µK² sr. A header such as '# ell TT [K^2]' "
            "gives another."
        )
    elif factor not in (None, 1):
        log.info(f"{name}: multiplied by {factor:.6g}, to go from its stated unit to µK² sr")
    power = curve.y * (factor or 1)
    if (power < 0).any():
        raise InputError(
            f"{name} is negative at ℓ = {ell[power < 0][0]:g}. Give the map's total temperature "
            "power, noise included, not a cross spectrum."
        )
    if (power >= ell).all() and (power[:-1] <= ell[1:]).all():
        raise InputError(f"{name} has the edges of its bins in front. Give columns ℓ and C_ℓ.")
    if not power[ell >= 2].any():
        raise InputError(f"{name} is zero everywhere. Give C_ℓ in µK² in the second column.")
    _check_power_unit(name, ell, power, is_converted=factor not in (None, 1))
    return _interpolate(ell, power, max(lmax, int(ell[-1])))


def read_beam(source: Any, lmax: int) -> Array:
    """b_ℓ at ℓ = 0 … `lmax`, with b_0 = 1, from a Gaussian's FWHM in arcmin or a table."""
    if (fwhm := _as_number(source)) is not None:
        if not 0 <= fwhm < 10800:
            raise InputError(f"--beam {source}: give a FWHM in arcmin, 0 or more, or a file.")
        return gaussian(np.arange(lmax + 1), fwhm)
    curve = _read(source, "beam")
    name, ell, beam = curve.name, curve.x, curve.y
    _check_multipoles(curve, lmax)
    arrays.check_beam_scale(name, curve.columns, curve.label)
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


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _radii(curve: _Curve, is_file: bool) -> Array:
    """A profile's radii in arcmin."""
    name, axis = curve.name, curve.axis
    if axis is not None and MULTIPOLE.fullmatch(axis):
        raise InputError(f"{name} is given against ℓ. Give it against the radius, in arcmin.")
    if factor := axis and arrays.arcmin_in(name, curve.columns, axis):
        return curve.x * factor
    enclosed = np.cumsum(np.abs(curve.x * curve.y) * np.gradient(curve.x))
    size = curve.x[np.searchsorted(enclosed, enclosed[-1] / 2)]
    note = f"{name} states no unit for its radii: taking arcmin"
    remedy = "A header such as '# r [deg] value' gives another, and 'r [arcmin]' confirms this one."
    if is_file and size and not _USUAL_SIZES[0] <= size <= _USUAL_SIZES[1]:
        warn(f"{note}, but then half of it lies within {size:.2g}′, unlike a halo. {remedy}")
    elif is_file:
        log.info(f"{note}. {remedy}")
    return curve.x


def _check_multipoles(curve: _Curve, lmax: int) -> None:
    check_limit("lmax", lmax, "--lmax")
    name, ell = curve.name, curve.x
    if ell[0] < 0 or ell[-1] > 1e7:
        raise InputError(f"{name} runs from {ell[0]:g} to {ell[-1]:g}. Give ℓ as its first column.")
    if 2 * ell[-1] - ell[-2] < lmax:
        raise InputError(
            f"{name} is too short: it ends at ℓ = {ell[-1]:g}, and is needed up to ℓ = {lmax}. "
            "Give a longer one, with ℓ as its first column, or lower --lmax."
        )


def _check_power_unit(name: str, ell: Array, power: Array, is_converted: bool) -> None:
    """Refuse or doubt a D_ℓ or a K². Over 100 < ℓ < 1500 the CMB's C_ℓ is 0.002 to 2 µK² sr."""
    remedy = "Give C_ℓ = 2π D_ℓ / ℓ(ℓ+1), in µK² sr."
    low, peak, tail = np.interp([30, 220, 1500], ell, power)
    peaked = ell[0] < 200 and ell[-1] >= 1500 and peak > 2 * low and peak > 2 * tail
    if peak > 500 and (peaked or np.ptp(power[ell >= 2]) > 0):
        message = f"{name} is {peak:.3g} at ℓ = 220, which looks like D_ℓ, not C_ℓ. {remedy}"
        if peaked or is_converted:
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


def _read(source: Any, what: str) -> _Curve:
    name, choice = f"The {what} {source}" if _is_file(source) else f"The {what}", None
    if _is_file(source):
        address, choice = split_choice(source)
        columns, choice = read_columns(absolute(address), choice)
    else:
        columns = columns_of(name, source)
    is_radial = what.endswith("profile")
    has_axis = _has_axis(name, columns, is_radial)
    is_chosen = str(choice).lower() in map(str.lower, columns.values)
    if columns.is_header_doubtful and has_axis and not is_chosen:
        columns = columns.numbered()
    axis, others = _sort_columns(list(columns.values), has_axis, is_radial)
    if not others:
        raise InputError(f"{name} has no column 2. Give columns of ℓ and of the {what}.")
    if choice is not None:
        label = _chosen(name, list(columns.values), others, choice)
    else:
        label = next(filter(_TEMPERATURE.fullmatch, others), others[0])
        if len(others) > 1:
            log.info(
                f"{name}: of its {len(columns.values)} columns, reading {label!r}. "
                "FILE[NAME] picks another, by its name or its number from 0."
            )
    y = as_numbers(name, label, columns.values[label])
    if axis is None:
        x = _implied_axis(name, columns, len(y), is_radial, _is_file(source))
    else:
        x = as_numbers(name, axis, columns.values[axis])
        if not is_radial and (arrays.is_angle(columns, axis) or RADIUS.fullmatch(axis)):
            raise InputError(f"{name} is given against an angle, {axis!r}. Give it against ℓ.")
    return _Curve(name, *_in_order(name, x, y), columns, axis, label)


def _in_order(name: str, x: Array, y: Array) -> tuple[Array, Array]:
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
    return x, y


def _has_axis(name: str, columns: Columns, is_radial: bool) -> bool:
    """Whether a column holds x. healpy writes beams and spectra with none, from ℓ = 0."""
    labels = list(columns.values)
    if any(MULTIPOLE.fullmatch(label) or RADIUS.fullmatch(label) for label in labels):
        return True
    if len(labels) < 2 or (_TEMPERATURE.fullmatch(labels[0]) and not columns.is_header_doubtful):
        return False
    if is_radial:
        return True
    # A column of ℓ rises or takes long steps, even if it is faulty. A beam falls in short ones.
    steps = np.diff(as_numbers(name, labels[0], columns.values[labels[0]]))
    return bool(len(steps) < 30 or np.mean(steps > 0) > 0.9 or np.mean(abs(steps) < 0.5) < 0.8)


def _sort_columns(
    labels: list[str], has_axis: bool, is_radial: bool
) -> tuple[str | None, list[str]]:
    """The column of x, if there is one, and those that may be y."""
    if not has_axis:
        return None, [label for label in labels if not _BIN_EDGE.fullmatch(label)]
    axes = [*filter(MULTIPOLE.fullmatch, labels), *filter(RADIUS.fullmatch, labels)]
    if is_radial:
        # A profile may be given against both an angle and a length.
        axes.sort(key=lambda label: bool(MULTIPOLE.fullmatch(label) or re.search("pc|/", label)))
    at = labels.index(axes[0]) if axes else 0
    others = labels[at + 1 :] + labels[:at]  # What stands before x may be a row number.
    others = [label for label in others if not _BIN_EDGE.fullmatch(label)]
    return labels[at], sorted(others, key=axes.__contains__)


def _chosen(name: str, labels: list[str], allowed: list[str], choice: str) -> str:
    """A column by its name, in any case and with or without its unit, or by its number."""
    for key in (str, str.lower, lambda label: label.partition("[")[0].strip().lower()):
        if found := [label for label in allowed if key(label) == key(choice)]:
            return found[0]
    if choice.isdecimal() and int(choice) < len(labels) and labels[int(choice)] in allowed:
        return labels[int(choice)]
    raise InputError(
        f"{name}: there is no column {choice!r} to read. "
        f"Put one of these in the brackets: {', '.join(map(repr, allowed))}."
    )


def _implied_axis(name: str, columns: Columns, count: int, is_radial: bool, is_file: bool) -> Array:
    """The x of a table that has no such column: 0, 1, 2, …, or from the header's LMIN."""
    settings = settings_in(columns.comments)
    stated = [settings[key] for key in ("LMIN", "L_MIN", "ELL_MIN") if key in settings]
    first = int(stated[0]) if stated and stated[0].isdecimal() and not is_radial else 0
    if is_file:
        axis, unit = ("radius", "′") if is_radial else ("ℓ", "")
        log.info(
            f"{name} has no column of {axis}, so its rows are taken to be at {axis} = "
            f"{first}{unit}, {first + 1}{unit}, …. Add such a column if they are not."
        )
    return first + np.arange(count, dtype=float)
