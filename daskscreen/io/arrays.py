"""The columns of a small table (text, numpy, FITS or in memory), and the units that it declares."""

import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError, log
from daskscreen.io.cells import convert, cut_cells
from daskscreen.io.dialect import find_dialect
from daskscreen.io.files import damaged, format_of, open_bytes
from daskscreen.io.hdus import DTYPES, Hdu, read_table, table_columns, walk_hdus
from daskscreen.io.text import (
    ANGLE_UNITS,
    decode,
    find_encoding,
    find_layout,
    units_in,
    without_asides,
)
from daskscreen.physics.units import Array

MAX_BYTES = 2**28
MULTIPOLE = re.compile(r"(l|ells?|ls|ℓ|multipoles?)([_ ]?(eff|cent(er|re)s?|mean|bins?))?", re.I)
RADIUS = re.compile(
    r"(r|radius|theta|θ)([\W_]*(arc ?(min|sec)\w*|deg\w*|rad(ians?)?|[km]pc\S*)?\W*"
    r"| ?\[.*\]|/r_?(\d00|vir)\w*)",
    re.I,
)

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


@dataclass(frozen=True)
class Columns:
    """The columns of a small table, by name or else by number, and what it says of them.

    `is_header_doubtful` means that the names may be any comment with the right number of words.
    """

    values: dict[str, Any]
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    comments: str = ""
    is_header_doubtful: bool = False

    def said_of(self, label: str) -> str:
        return f"{self.descriptions.get(label, '')}\n{self.comments}"

    def numbered(self) -> "Columns":
        """The columns under their numbers, with their names kept as a comment."""
        numbers = {label: str(index) for index, label in enumerate(self.values)}
        return Columns(
            {numbers[label]: values for label, values in self.values.items()},
            {numbers[label]: unit for label, unit in self.units.items()},
            comments=f"{self.comments}\n{' '.join(self.values)}",
        )


def read_columns(address: str, choice: str | None = None) -> tuple[Columns, str | None]:
    """A file's columns, and the name of the one that `choice` picks.

    In a FITS file, `choice` is an HDU, a column, or both with a comma between them.
    """
    with open_bytes(address) as file:
        if (kind := format_of(file)) == "FITS":
            return _fits_columns(address, file, choice)
        data = file.read(MAX_BYTES + 1)
        _check_size(address, len(data))
        read = _numpy_columns if kind in ("numpy", "zip", "pickle") else _text_columns
        return read(address, data), choice


def columns_of(name: str, table: Any) -> Columns:
    """The Columns of a table, a list of columns or pairs, or an array that lies either way."""
    values = _values_of(name, table)
    units, descriptions = {}, {}
    for label, column in values.items():
        holder = table if len(values) == 1 or hasattr(table, "to_series") else column
        unit = getattr(column, "unit", None) or getattr(holder, "attrs", {}).get("units")
        if isinstance(unit, str) or hasattr(unit, "to"):
            units[label] = str(unit)
        if isinstance(description := getattr(column, "description", None), str):
            descriptions[label] = description
    meta = getattr(table, "meta", None)
    return Columns(
        values, units, descriptions, _as_comments(meta if isinstance(meta, dict) else {})
    )


def as_numbers(name: str, label: str, column: Any) -> Array:
    try:
        values = np.asarray(column, float)
        return np.where(np.ma.getmask(column), np.nan, values).reshape(-1)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name}: column {label!r} is not all numbers ({error}). Mend it."
        ) from None


def _values_of(name: str, table: Any) -> dict[str, Any]:
    if hasattr(table, "to_series") and table.ndim == 1:
        table = table.to_series().rename(table.name or "values")
    if any(getattr(getattr(table, "index", None), "names", ())):
        table = table.reset_index()  # A named index is the axis.
    labels = getattr(getattr(table, "dtype", None), "names", None)
    if labels or hasattr(table, "columns") or isinstance(table, dict):
        return {str(label): table[label] for label in labels or table}
    is_nested = isinstance(table, tuple | list) and table and np.ndim(table[0]) == 1
    if is_nested and not (len(table) > 2 and {np.size(row) for row in table} == {2}):
        return {str(index): column for index, column in enumerate(table)}
    array = np.asanyarray(table)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {array.shape}. Give one column, or ℓ and a column.")
    columns = [array] if array.ndim == 1 else array if array.shape[0] < array.shape[1] else array.T
    return {str(index): column for index, column in enumerate(columns)}


def _as_comments(settings: dict) -> str:
    """A table's attributes as lines of "key = value"."""
    lines = []
    for key, value in settings.items():
        if isinstance(value, dict):
            lines.append(_as_comments({key: value["value"]} if "value" in value else value))
        elif isinstance(value, list):
            lines += map(str, value)
        else:
            lines.append(f"{key} = {value}")
    return "\n".join(lines)


def _check_size(address: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{address} is over {MAX_BYTES >> 20} MB. Is it the right file?")


def _text_columns(address: str, data: bytes) -> Columns:
    text = decode(address, data, find_encoding(address, data[:2048]))
    lines = text.split("\n")
    if text.lstrip().startswith(("<?xml", "<VOTABLE")):
        raise InputError(f"{address} is a VOTable. Save the curve as ECSV, FITS or plain text.")
    if layout := find_layout(address, lines[:2000]):
        return columns_of(address, layout(text))
    dialect = find_dialect(address, lines[:2000], _names_an_axis)
    rows = "\n".join(line for line in lines[dialect.lines_above :] if line.strip(",; \t"))
    cells = cut_cells(address, rows, dialect, list(dialect.names))
    values = {}
    for name in dialect.names:
        if dialect.delimiter == "|" and cells[name].null_count == len(cells):
            continue  # The table's border.
        try:
            values[name] = convert(cells[name], pa.float64(), dialect.decimal_comma).to_numpy()
        except pa.ArrowInvalid:
            values[name] = cells[name].to_numpy()  # A fault only if this column is used.
    comments = "\n".join(dialect.comments(lines))
    is_wide = len(values) > 2 and 0 < 2 * len(cells) <= min(len(values), 12)
    if is_wide and not _names_an_axis(dialect.names):
        log.info(f"{address} has {len(cells)} long rows, which are read as its columns.")
        turned = np.column_stack(list(values.values()))
        return Columns(_values_of(address, turned), comments=f"{comments}\n{dialect.header or ''}")
    units = {
        name: at for name, at in zip(dialect.names, dialect.units, strict=False) if name in values
    }
    is_comment = bool(re.match(r"\s*([#%!]|//)", dialect.header or ""))
    has_units = any(name.endswith("]") for name in dialect.names)
    is_doubtful = is_comment and not (_names_an_axis(dialect.names) or has_units)
    return Columns(values, units, {}, comments, is_doubtful)


def _names_an_axis(names: Sequence[str]) -> bool:
    return any(MULTIPOLE.fullmatch(name) or RADIUS.fullmatch(name) for name in names)


def _numpy_columns(address: str, data: bytes) -> Columns:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return columns_of(address, loaded)
        arrays = {key: array for key, array in loaded.items() if np.ndim(array)}
        settings = {key: array.item() for key, array in loaded.items() if not np.ndim(array)}
    except (ValueError, zipfile.BadZipFile, MemoryError) as error:
        if "pickle" not in str(error):
            raise damaged(address, error) from None
        raise InputError(
            f"{address} holds pickled objects, which could run any code when read. "
            "Save plain arrays, or text columns."
        ) from None
    is_table = len(arrays) == 1 and any(at.ndim > 1 or at.dtype.names for at in arrays.values())
    columns = columns_of(address, next(iter(arrays.values())) if is_table else arrays)
    return replace(columns, comments=_as_comments(settings))


def _fits_columns(address: str, file: IO[bytes], choice: str | None) -> tuple[Columns, str | None]:
    """The columns of one HDU. No other is read, since a beam may follow a map of gigabytes."""
    hdu, column = _choose_hdu(address, list(walk_hdus(address, file)), choice)
    _check_size(address, hdu.length)
    remarks = {"COMMENT": list(hdu.header.get("COMMENT", ())), "HISTORY": []}
    comments = _as_comments(hdu.keywords | remarks)
    if not hdu.is_table:
        return replace(_image_columns(hdu, hdu.read(file)), comments=comments), column
    described = table_columns(hdu)
    units = {at.name: at.unit for at in described}
    descriptions = {at.name: hdu.description(number) for number, at in enumerate(described, 1)}
    values = dict(zip((at.name for at in described), read_table(hdu, described, file), strict=True))
    return Columns(values, units, descriptions, comments), column


def _choose_hdu(address: str, hdus: list[Hdu], choice: str | None) -> tuple[Hdu, str | None]:
    filled = [hdu for hdu in hdus if hdu.length and not hdu.is_tiled]
    # A beam's header may be a copy of its map's, but a map has many more values.
    maps = [
        hdu
        for hdu in filled
        if (hdu.is_healpix and "ORDERING" in hdu.header and hdu.length >= 2**12)
        or str(hdu.header.get("CTYPE2"))[:4] in ("DEC-", "GLAT")
    ]
    curves = [hdu for hdu in filled if hdu not in maps] or filled
    if not curves:
        raise InputError(f"{address} holds no table. Check that it is the right file.")
    if choice is not None:
        wanted, _, column = (part.strip() for part in choice.partition(","))
        if named := [hdu for hdu in filled if wanted.upper() in hdu.aliases]:
            return named[0], column or None
        having = [hdu for hdu in curves if choice.upper() in map(str.upper, hdu.column_names)]
        curves = having or curves
    names = ", ".join(" ".join(hdu.aliases) for hdu in curves)
    if len(curves) > 1 and choice is not None:
        raise InputError(
            f"{address}: [{choice}] is not one of its HDUs, or a column of just one. "
            f"Give FILE[HDU] or FILE[HDU,COLUMN], with one of the HDUs {names}."
        )
    if len(filled) > 1 and choice is None:
        log.info(
            f"{address}: reading HDU {' '.join(curves[0].aliases)}. FILE[NAME] picks one of: "
            + ", ".join(" ".join(hdu.aliases) for hdu in filled)
        )
    return curves[0], choice


def _image_columns(hdu: Hdu, data: bytes) -> Columns:
    header = hdu.header
    stored = np.frombuffer(data, DTYPES[header["BITPIX"]]).reshape(hdu.shape)
    values = stored * np.float64(header.get("BSCALE", 1)) + header.get("BZERO", 0)
    if "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    columns = _values_of(hdu.path, values)
    units = dict.fromkeys(columns, str(header.get("BUNIT") or ""))
    if ("CRVAL1" in header or "CDELT1" in header) and hdu.shape[-1] == len(columns["0"]):
        pixels = np.arange(hdu.shape[-1]) + 1 - header.get("CRPIX1", 1)
        axis = header.get("CRVAL1", 0) + pixels * header.get("CDELT1", 1)
        return Columns({"axis": axis} | columns, units | {"axis": str(header.get("CUNIT1") or "")})
    if len(columns) > 1:
        del units["0"]  # This one may be the axis.
    return Columns(columns, units)


def _declared_unit(columns: Columns, label: str) -> str | None:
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
    if (unit := _declared_unit(columns, label)) is None:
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
    if (unit := _declared_unit(columns, label)) is None and wanted:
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
    if (unit := _declared_unit(columns, label)) is None:
        subject = rf"tau|τ|kappa|κ|values?|units?|{re.escape(label)}"
        found = units_in(columns.said_of(label), subject, rf"{_FACTOR}|%|ppm")
        unit = _only(name, {at: at for at in found}, "tau [1e-5]")
    _check_no_factor(name, label)
    if (factor := 1 if unit is None else _factor(unit, "")) is None:
        raise InputError(f"{name} is in {unit!r}, but should have no unit. Give plain numbers.")
    return factor


def check_beam_scale(name: str, columns: Columns, label: str) -> None:
    """Refuse a beam in b_ℓ² or decibels. Any linear unit will do, since it is normalised."""
    text = f"{label} {_declared_unit(columns, label)} {columns.descriptions.get(label, '')}"
    if re.search(rf"\bdB\b|(?i:\bb(_?{_ELL}|\({_ELL}\))?({_POWER}|(?<=l)2\b)|TT_2_TT)", text):
        raise InputError(
            f"{name}: column {label!r} holds b_ℓ² or decibels. Give the amplitude b_ℓ itself; if "
            "another column holds that, pick it with FILE[NAME]."
        )


def is_angle(columns: Columns, label: str) -> bool:
    unit = _declared_unit(columns, label)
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
