"""The units of a curve's columns, wherever its file declares them, and their factors to ours."""

import re
import unicodedata
from typing import Any

from daskscreen.errors import InputError
from daskscreen.io.arrays import Columns
from daskscreen.io.text import ANGLE_UNITS, units_in, without_asides

_POWER = r"(?:\^\{?2\}?|\*\*2|²)"
# K, mK, muK_CMB.
_KELVIN = r"(?:\\?mu ?|micro ?|milli|[munµμ])?K(?:elvin)?(?:_?\{?(?i:cmb)\}?)?"
# 1e-5, 10^-5.
_FACTOR = r"(?:1(?:\.0)?[eE]|10\^\{?|10\*\*)[+-]?\d+\}?"
# uK^2, K2 sr, (uK arcmin)^2.
_SQUARED = (
    rf"(?:{_KELVIN}(?:{_POWER}|2\b(?! *=))(?:[ .*-]?(?:sr\b|(?:{ANGLE_UNITS})(?:{_POWER}|2)))?"
    rf"|\({_KELVIN}(?:[ .*-](?:{ANGLE_UNITS}))?\){_POWER})"
)
_LENGTHS = r"(?:h\^?-1 ?)?[cp]?[km]pc(?: ?/ ?h)?|r_?(?:\d00[cm]?|vir)|pix(?:els?)?"
_ELL = r"(?:\\?ell|l|ℓ)"
# D_ell, Dl_TT, l(l+1)C_l, l^2 C_l; but not the width of a bin, dl = 20.
_D_ELL = (
    rf"(?i:(?<![a-z])d_?\{{?{_ELL}s?(?:tt)?(?![a-z]| *= *\d+\b(?!/))"
    rf"|{_ELL} ?\*? ?\({_ELL} ?\+ ?1\)(?:.{{0,8}}?c_?{_ELL})?|{_ELL}{_POWER} ?\*? ?c_?{_ELL})"
)
_C_ELL = rf"(?i:(?<![a-z])c_?\{{?{_ELL}s?(?:tt)?(?![a-z]))"
_UNSTATED = re.compile(r"(?i)|-+|1|none|unknown|n/a|dimensionless|unitless|arb.*|a\.u\.|one of .*")


def declared_unit(columns: Columns, label: str) -> str | None:
    """A column's own unit, or that in its name: r [deg], r_deg, TT (K^2)."""
    known = rf"{_SQUARED}|(?<=\(){_FACTOR}.*?|%|ppm|dB|(?i:{ANGLE_UNITS}|{_LENGTHS})"
    in_name = re.search(r"\[(.*)\]$", label) or re.search(rf"[_ (/]({known})\)?$", label)
    in_name = in_name or re.fullmatch(rf"(?i)(?:r|radius|theta)({ANGLE_UNITS})", label)
    for spelling in (columns.units.get(label, ""), in_name[1] if in_name else ""):
        if not _UNSTATED.fullmatch(spelling := spelling.strip("[] ")):
            return spelling
    return None


def arcmin_in(name: str, columns: Columns, label: str) -> float | None:
    """The factor that takes a column of radii to arcmin, or None if they have no unit."""
    if (unit := declared_unit(columns, label)) is None:
        units, text = f"{ANGLE_UNITS}|{_LENGTHS}", columns.said_of(label)
        subject = rf"r|radi(?:us|i)|theta|θ|angles?|x|units?|col(?:umn)? *1|{re.escape(label)}"
        found = units_in(text, subject, units)
        found = found or {*re.findall(rf"(?im)^\W*(?:in )?({units})\W*$", text)}
        unit = _only(name, {_factor(at, "arcmin") or at: at for at in found}, "r [arcmin]")
    if unit is None:
        return None
    if (factor := _factor(unit, "arcmin")) is None:
        raise InputError(
            f"{name} has its radii in {unit!r}, which is not an angle. Give them in arcmin."
        )
    return factor


def power_factor(name: str, columns: Columns, label: str, wanted: str) -> float | None:
    """The factor that takes a spectrum to `wanted`, with or without sr; None if it has no unit."""
    text = columns.said_of(label)
    statement = without_asides(text, _D_ELL)
    is_c_ell = re.search(_C_ELL, re.sub(_D_ELL, "", f"{label} {statement}"))
    if re.search(_D_ELL, label) or (re.search(_D_ELL, statement) and not is_c_ell):
        source = f"column's name {label!r}" if re.search(_D_ELL, label) else "header"
        raise InputError(
            f"{name} holds D_ℓ, by its {source}, not C_ℓ. Give C_ℓ = 2π D_ℓ / ℓ(ℓ+1); if another "
            "column holds that, pick it with FILE[NAME]."
        )
    if (unit := declared_unit(columns, label)) is None and wanted:
        # After any other number, a unit is that of a setting, such as the level of the noise.
        phrase = (
            rf"(?:(?<=[\[(])|\bin |\bof )({_FACTOR}[ *]*{_SQUARED})|(?<![\w\\])(?<!\d )({_SQUARED})"
        )
        found = {*map("".join, re.findall(phrase, without_asides(text, _SQUARED)))}
        found |= units_in(text, f"b?units?|{_C_ELL}", r"\S*(?:Jy|K_?RJ)\S*")
        unit = _only(name, {_factor(at, wanted, True): at for at in found}, "TT [uK^2]")
    _check_no_factor(name, label)
    if unit is None:
        return None
    if (factor := _factor(unit, wanted, solid_angles=True)) is None:
        ours = "µK² sr of CMB temperature" if wanted else "sr"
        raise InputError(f"{name} is in {unit!r}, which cannot be converted. Give C_ℓ in {ours}.")
    return factor


def number_factor(name: str, columns: Columns, label: str) -> float:
    """The factor that takes a column such as τ, perhaps in units of 1e-5, to plain numbers."""
    if (unit := declared_unit(columns, label)) is None:
        subject = rf"tau|τ|kappa|κ|values?|units?|{re.escape(label)}"
        found = units_in(columns.said_of(label), subject, rf"{_FACTOR}|%|ppm")
        unit = _only(name, {at: at for at in found}, "tau [1e-5]")
    _check_no_factor(name, label)
    if (factor := 1 if unit is None else _factor(unit, "")) is None:
        raise InputError(f"{name} is in {unit!r}, but should have no unit. Give plain numbers.")
    return factor


def check_beam_scale(name: str, columns: Columns, label: str) -> None:
    """Refuse a beam in b_ℓ² or decibels. Any linear unit will do, since it is normalised."""
    text = f"{label} {declared_unit(columns, label)} {columns.descriptions.get(label, '')}"
    if re.search(rf"\bdB\b|(?i:\bb(_?{_ELL}|\({_ELL}\))?({_POWER}|(?<=l)2\b)|TT_2_TT)", text):
        raise InputError(
            f"{name}: column {label!r} holds b_ℓ² or decibels. Give the amplitude b_ℓ itself; if "
            "another column holds that, pick it with FILE[NAME]."
        )


def is_angle(unit: str | None) -> bool:
    return unit is not None and _factor(unit, "arcmin") is not None


def _check_no_factor(name: str, label: str) -> None:
    """Refuse a name such as 1e5*tau: the factor may have been applied, or may be still due."""
    if re.search(rf"^{_FACTOR}|[*x×/] ?{_FACTOR}", re.sub(r"\[.*\]|\(.*\)", "", label)):
        raise InputError(
            f"{name}: column {label!r} has a factor in its name. Give the plain values, or their "
            "unit in brackets, as in tau [1e-5]."
        )


def _only(name: str, spellings: dict[Any, str], example: str) -> str | None:
    """The one unit that a file's comments name, given one spelling of each."""
    if len(spellings) > 1:
        raise InputError(
            f"{name} speaks of {' and '.join(sorted(spellings.values()))}, so its unit is in "
            f"doubt. Put the unit in the column's name, as in {example}."
        )
    return next(iter(spellings.values()), None)


def _factor(spelling: str, wanted: str, solid_angles: bool = False) -> float | None:
    """The number of `wanted` in a unit as people write it, or None if it is something else."""
    from astropy import units

    text = unicodedata.normalize("NFKC", spelling.replace("²", "^2"))
    plain = {
        r"\\(math)?rm|[${}\\]|_?(?i:cmb)": "",
        r"(μ|mu|micro) ?K": "uK",
        r"milliK": "mK",
        r"Kelvin": "K",
        r"(?i:arc ?(min|sec))[a-zA-Z]*": lambda found: f"arc{found[1].lower()}",
        r"(?i:(deg|rad))[a-zA-Z]*": lambda found: found[1].lower(),
        r"^(''|[\"″]|′′)$": "arcsec",
        r"^['′]$": "arcmin",
        r"°": "deg",
        r"ppm": "1e-6",
        r"10(\^|\*\*)([+-]?\d+)": r"1e\2",
        r"(?<=[K2])-(?=[a-z])": " ",
        r"\((\w+)(?:[ .*](\w+))?\)(\^|\*\*)?2": lambda found: " ".join(
            f"{base}2" for base in found.groups()[:2] if base
        ),
        r"^\((.*)\)$": r"\1",
    }
    for pattern, replacement in plain.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    try:
        equivalent = units.dimensionless_angles() if solid_angles else []
        return float(units.Unit(text).to(wanted, equivalencies=equivalent))
    except (ValueError, TypeError):
        return None
