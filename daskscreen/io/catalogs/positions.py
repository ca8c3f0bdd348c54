"""A catalog's positions: which columns hold them, in what frame and unit, and as ICRS degrees."""

import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskscreen.errors import InputError, log, warn
from daskscreen.io.catalogs.contents import Contents
from daskscreen.io.catalogs.declarations import (
    Declared,
    Pair,
    frame_of,
    frames_named,
    plausible_pairs,
    unit_in_name,
)
from daskscreen.physics.units import Array

FRAMES = {
    "icrs": "icrs",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
    "fk4": "fk4",
}
DEGREES_IN = {"deg": 1, "rad": 180 / np.pi, "hour": 15, "arcmin": 1 / 60, "arcsec": 1 / 3600}

_DECIMAL = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_SEXAGESIMAL = (
    r"^(?P<sign>[+-]?) ?(?P<whole>\d{1,3})(?P<mark>[:hd° ]) *(?P<minutes>\d\d?(?:\.\d*)?)"
    r"(?:[:m'′ ] *(?P<seconds>\d\d?(?:\.\d*)?)?(?:s|\"|″|'')?)?$"
)

Column: TypeAlias = pa.Array | pa.ChunkedArray

_SPELLINGS = {
    "deg": r"(decimal)?deg(rees?|s)?|°|d|dms|ddmmss+",
    "rad": r"rad(ians?|s)?",
    "hour": r"h|h(ou)?rs?|hourangle|hms|hhmmss+",
    "arcmin": r"arcmin(utes?)?",
    "arcsec": r"arcsec(onds?)?",
}
_NO_UNIT = r"|none|null|na|unknown|unitless|sexagesimal|j?2000|b?1950|icrs|fk5"
# Arcsec by which two pairs may differ and be one position. Derived columns are often rounded.
_SAME, _SAME_IF_ROUNDED = 2, 60


@dataclass(frozen=True)
class Positions:
    """A catalog's two position columns, with their frame and their units.

    A unit is a key of DEGREES_IN, or None if it was not declared.
    """

    columns: tuple[str, str] = ("ra", "dec")
    units: tuple[str | None, str | None] = (None, None)
    frame: str = "icrs"

    def degrees(self, table: pa.Table) -> tuple[Array, Array]:
        """Longitude and latitude in the catalog's own frame, as they stand."""
        longitude = _degrees(table[self.columns[0]], self.units[0], self.frame in ("icrs", "fk4"))
        return longitude, _degrees(table[self.columns[1]], self.units[1], in_hours=False)

    def icrs(self, table: pa.Table, source: str) -> tuple[Array, Array]:
        """RA in [0, 360) and Dec; NaN in both where either is missing or impossible."""
        longitude, latitude = self.degrees(table)
        if not _in_range(longitude, latitude):
            self.check_latitude(longitude, latitude, source, fewest=10)
            longitude, latitude = _tidy(longitude, latitude)
        if self.frame == "icrs":
            return longitude, latitude
        from astropy.coordinates import SkyCoord

        sky = SkyCoord(longitude, latitude, unit="deg", frame=FRAMES[self.frame]).icrs
        return _tidy(sky.ra.deg, sky.dec.deg)

    def check_latitude(self, longitude: Array, latitude: Array, source: str, fewest: int) -> None:
        """Refuse latitudes that are something else.

        Markers such as −99 repeat, so the evidence is `fewest` different values beyond the poles.
        """
        known = np.isfinite(longitude) & np.isfinite(latitude)
        beyond = known & (np.abs(latitude) > 90)
        values = np.unique(latitude[beyond])
        if len(values) < fewest:
            return
        first, second = self.columns
        found = f"{source}: column {second!r} reaches {values[np.abs(values).argmax()]:g}°"
        fits_swapped = beyond & (np.abs(longitude) <= 90) & (latitude >= -180) & (latitude <= 360)
        could_be_dec = np.mean(np.abs(longitude[beyond | known]) <= 90) > 0.9
        if could_be_dec and fits_swapped.sum() > known.sum() / 4:
            raise InputError(
                f"{found}, while {first!r} stays within ±90°: RA and Dec look swapped. "
                f"Pass --ra {second} --dec {first}."
            )
        if beyond.sum() > known.sum() / 2:
            raise InputError(
                f"{found}, and most of it is beyond ±90°, so it is not a declination. "
                "Name the positions with --ra and --dec, or their unit with --position-unit."
            )


def is_text(column: Column) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return str(kind).endswith(("string", "string_view", "binary"))


def _in_range(ra: Array, dec: Array) -> bool:
    """Whether every position is known and in range, so that the columns need no copy."""
    # A block is then read from memory only once.
    blocks = (slice(start, start + 2**17) for start in range(0, len(ra), 2**17))
    return all(
        ra[b].min() >= 0 and ra[b].max() < 360 and dec[b].min() >= -90 and dec[b].max() <= 90
        for b in blocks
    )


def _tidy(ra: Array, dec: Array) -> tuple[Array, Array]:
    # An RA more than a turn out of range is a marker such as −999.
    bad = ~((ra >= -360) & (ra <= 720) & (dec >= -90) & (dec <= 90))
    ra, dec = np.where(bad, np.nan, ra), np.where(bad, np.nan, dec)
    np.add(ra, 360, out=ra, where=ra < 0)
    for _ in range(2):
        np.subtract(ra, 360, out=ra, where=ra >= 360)
    return ra, dec


def _degrees(column: Column, unit: str | None, in_hours: bool) -> Array:
    scale = DEGREES_IN[unit or "deg"]
    if not is_text(column):
        return _floats(column) if scale == 1 else _floats(column) * scale
    text = pc.replace_substring(pc.utf8_trim_whitespace(column.cast(pa.large_string())), "−", "-")
    decimal = _floats(pc.if_else(pc.match_substring_regex(text, _DECIMAL), text, None))
    parts = pc.extract_regex(pc.replace_substring(text, ",", "."), _SEXAGESIMAL)
    sign, whole, mark, minutes, seconds = (pc.struct_field(parts, index) for index in range(5))
    minutes = _floats(minutes)
    seconds = _floats(pc.if_else(pc.equal(seconds, ""), "0", seconds))
    angle = _floats(whole) + minutes / 60 + seconds / 3600
    angle[(minutes > 60) | (seconds > 60)] = np.nan
    angle[_among(sign, "-")] *= -1
    hours = _among(mark, "h") | (~_among(mark, "d", "°") & in_hours & (unit != "deg"))
    angle[hours] = np.where(angle[hours] <= 24, 15 * angle[hours], np.nan)
    return np.where(np.isnan(decimal), angle, decimal * scale)


def _floats(column: Column) -> Array:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _among(column: Column, *texts: str) -> Array:
    return pc.is_in(column, pa.array(texts, column.type)).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Stated:
    """What the user has said of a catalog: its positions, which table, and its encoding."""

    ra: str | int | None = None
    dec: str | int | None = None
    frame: str | None = None
    unit: str | None = None
    table: int | str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if (self.ra is None) != (self.dec is None):
            raise InputError("--ra and --dec go together. Give both, or neither.")
        if self.frame is not None and self.frame not in FRAMES:
            raise InputError(f"--catalog-frame {self.frame}: choose one of {', '.join(FRAMES)}.")
        if self.unit is not None and not _unit_named(self.unit):
            raise InputError(f"--position-unit {self.unit}: choose one of {', '.join(DEGREES_IN)}.")

    @property
    def of_positions(self) -> tuple[object, ...]:
        return tuple(at for at in (self.ra, self.dec, self.frame, self.unit) if at is not None)


def find_positions(alike: list[Contents], stated: Stated) -> Positions:
    """The positions of files that have the same columns, judged on a sample of their rows."""
    first = alike[0]
    # An imported or HATS catalog was judged when it was written.
    judged = first.positions == ("ra", "dec") and first.declared == Declared()
    if first.is_settled or (judged and not stated.of_positions):
        return Positions()
    candidates = [_describe(first, pair, stated) for pair in _pairs(first, stated)]
    names = list(dict.fromkeys(name for found in candidates for name in found.columns))
    probed = sorted({0, len(alike) // 2, len(alike) - 1})
    sample = pa.concat_tables(alike[index].sample(names) for index in probed)

    filled = [found for found in candidates if np.isfinite(found.degrees(sample)).all(axis=0).any()]
    chosen, *others = sorted(filled or candidates, key=lambda at: is_text(sample[at.columns[0]]))
    _check_values(first, chosen, sample)
    for other in others:
        _check_agreement(first.name, chosen, other, sample)
    if chosen.columns != ("ra", "dec") or chosen.frame != "icrs" or any(chosen.units):
        longitude, latitude = chosen.columns
        unit = "sexagesimal or decimal text" if is_text(sample[longitude]) else "deg"
        log.info(
            f"{first.name}: positions from {longitude!r} and {latitude!r} "
            f"({chosen.frame}, {chosen.units[0] or unit}). --ra, --dec, --catalog-frame and "
            "--position-unit change this."
        )
    return chosen


def _pairs(contents: Contents, stated: Stated) -> list[Pair]:
    names = contents.schema.names
    if stated.ra is not None and stated.dec is not None:
        pair = _column(contents, stated.ra, "--ra"), _column(contents, stated.dec, "--dec")
        if pair[0] == pair[1]:
            raise InputError(f"{contents.name}: --ra and --dec are both {pair[0]!r}. Change one.")
        return [Pair(*pair, frame_of(*pair))]
    if contents.positions:
        return [Pair(*contents.positions, "icrs")]
    pairs = plausible_pairs([item.name for item in contents.schema if _could_be_angle(item.type)])
    if pairs:
        # A stated frame picks its own columns, where there are such.
        return [pair for pair in pairs if pair.frame == stated.frame] or pairs
    if names == [str(index) for index in range(len(names))]:
        raise InputError(
            f"{contents.name} has no header that names its {len(names)} columns, so the position "
            "columns are unknown. Give their numbers, counted from 0, as in --ra 0 --dec 1. "
            "A sexagesimal angle must be one column: write 12:29:06.7, or quote it."
        )
    raise InputError(
        f"{contents.name} has no position columns (RA and Dec) by any usual name. "
        f"Name them with --ra and --dec. Its columns: {_quoted(names)}."
    )


def _column(contents: Contents, wanted: str | int, flag: str) -> str:
    """A column by its name, in any case, or by its number."""
    names, wanted = contents.schema.names, str(wanted)
    found = [name for name in names if name == wanted]
    found = found or [name for name in names if name.lower() == wanted.lower()]
    found = found or [name for index, name in enumerate(names) if str(index) == wanted]
    if len(found) != 1:
        raise InputError(
            f"{contents.name} has no column {wanted!r}. Pass {flag} one of: {_quoted(names)}."
        )
    if not _could_be_angle(kind := contents.schema.field(found[0]).type):
        raise InputError(
            f"{contents.name}: column {found[0]!r} holds {kind}, not an angle for each row. "
            f"Pass {flag} another."
        )
    return found[0]


def _could_be_angle(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_temporal(kind) or pa.types.is_boolean(kind))


def _quoted(names: list[str]) -> str:
    more = f" and {len(names) - 40} more" if len(names) > 40 else ""
    return ", ".join(repr(name[:40]) for name in names[:40]) + more


def _describe(contents: Contents, pair: Pair, stated: Stated) -> Positions:
    frame = stated.frame or _declared_frame(contents, pair)
    if frame not in FRAMES:
        raise InputError(
            f"{contents.name}: {pair} are in {frame.upper()}, which is not converted. Convert "
            "them to ICRS; or, if the file is wrong, pass --catalog-frame."
        )
    if pair.frame not in ("icrs", frame):
        warn(
            f"{contents.name}: {pair} are {pair.frame} by their names; following "
            f"--catalog-frame {stated.frame} instead."
        )
    if stated.unit is not None:
        unit = _unit_named(stated.unit)
        return Positions(pair[:2], (unit, "deg" if unit == "hour" else unit), frame)
    first = _declared_unit(contents, pair.longitude, is_longitude=True)
    second = _declared_unit(contents, pair.latitude, is_longitude=False)
    if (first == "rad") != (second == "rad") and None in (first, second):
        raise InputError(
            f"{contents.name}: one of {pair} is in radians, and the other has no unit. "
            "Pass --position-unit."
        )
    return Positions(pair[:2], (first, second), frame)


def _declared_frame(contents: Contents, pair: Pair) -> str:
    """The frame by the columns' own attributes, their names, the table's header or its comments."""
    declared = contents.declared
    own = declared.frames_described(pair.longitude) or declared.frames_described(pair.latitude)
    if pair.frame in ("galactic", "ecliptic"):
        # Such columns are often filed under the equinox of the table's RA and Dec.
        return next((frame for frame in own if pair.frame in frame), pair.frame)
    if pair.frame != "icrs" or re.search("2000|icrs", pair.longitude, re.IGNORECASE):
        own = {pair.frame} if pair.frame in own else {pair.frame, *own}
    if len(own) == 1:
        return own.pop()

    is_ra = bool(plausible_pairs(pair[:2]))
    # What the header says of another frame may be meant for other columns.
    elsewhere = frames_named(contents.schema.names) - {"icrs"}
    if own:
        doubtful = own
    elif declared.frame is None:
        doubtful = declared.frames_in_comments(is_ra) - elsewhere
    elif is_ra and re.search("galactic|ecliptic", declared.frame):
        doubtful = {declared.frame} - elsewhere
    else:
        return declared.frame
    if doubtful:
        raise InputError(
            f"{contents.name}: the frame of {pair} is in doubt, since the file speaks of "
            f"{' and '.join(sorted(doubtful)).upper()}. Pass --catalog-frame with one of "
            f"{', '.join(FRAMES)} (which is B1950); convert any other frame to ICRS first."
        )
    return "icrs"


def _declared_unit(contents: Contents, column: str, is_longitude: bool) -> str | None:
    for spelling in (contents.declared.units.get(column, ""), unit_in_name(column)):
        if unit := _unit_named(spelling):
            return unit
        if not re.fullmatch(_NO_UNIT, _squeezed(spelling)):
            raise InputError(
                f"{contents.name}: column {column!r} is in {spelling!r}, which is not a known "
                "unit of angle. Pass --position-unit, or other columns with --ra and --dec."
            )
    said = set(map(_unit_named, contents.declared.units_in_words(column, is_longitude)))
    # Arcsec may be the unit of the positions' errors, and "degrees" is said of 12:29:06.7 too.
    if len(said) > 1 or said & {"arcmin", "arcsec"}:
        raise InputError(
            f"{contents.name}: the unit of {column!r} is in doubt, since the file speaks of "
            f"{' and '.join(sorted(map(str, said)))}. Pass --position-unit."
        )
    kind = contents.schema.field(column).type
    is_number = pa.types.is_floating(kind) or pa.types.is_integer(kind)
    return said.pop() if said and (is_number or said != {"deg"}) else None


def _unit_named(spelling: str) -> str | None:
    squeezed = re.sub(r"j2000|icrs", "", _squeezed(spelling))
    return next((unit for unit, known in _SPELLINGS.items() if re.fullmatch(known, squeezed)), None)


def _squeezed(spelling: str) -> str:
    return re.sub(r"[^\w°]|_", "", spelling.lower())


def _check_values(contents: Contents, positions: Positions, sample: pa.Table) -> None:
    source, (first, second) = contents.name, positions.columns
    longitude, latitude = positions.degrees(sample)
    for name, angles in zip(positions.columns, (longitude, latitude), strict=True):
        if is_text(sample[name]):
            _check_readable(source, name, sample[name], angles)
    known = np.isfinite(longitude) & np.isfinite(latitude)
    longitude, latitude = longitude[known], latitude[known]
    if not len(longitude):
        return
    none_possible = (np.abs(latitude) > 90).all()
    positions.check_latitude(longitude, latitude, source, fewest=1 if none_possible else 4)
    if len(np.unique(longitude[np.abs(longitude - 180) > 540])) > max(len(longitude) / 2, 3):
        raise InputError(
            f"{source}: column {first!r} reaches {np.abs(longitude).max():g}°, so it is not an "
            "RA. Name the positions with --ra and --dec, or their unit with --position-unit."
        )
    possible = np.abs(latitude) <= 90
    longitude, latitude = longitude[possible], latitude[possible]
    if any(positions.units) or is_text(sample[first]) or contents.positions == positions.columns:
        return
    if np.abs(longitude).max() <= 2 * np.pi and np.abs(latitude).max() <= np.pi / 2:
        warn(
            f"{source}: {first!r} and {second!r} have no unit and look like radians. They were "
            "read as degrees. Pass --position-unit rad, or deg if that is right."
        )
    elif longitude.min() >= 0 and 12 < longitude.max() <= 24 and np.ptp(latitude) > 45:
        warn(
            f"{source}: {first!r} has no unit and looks like hours. It was read as degrees. "
            "Pass --position-unit hour, or deg if that is right."
        )


def _check_readable(source: str, name: str, column: pa.ChunkedArray, angles: Array) -> None:
    texts = column.cast(pa.large_string()).filter(np.isnan(angles)).drop_null().to_pylist()
    unread = [text for text in texts if re.search(r"\d", text)]
    if len(unread) > np.isfinite(angles).sum() / 10 or (texts and np.isnan(angles).all()):
        raise InputError(
            f"{source}: {(unread or texts)[0][:40]!r} in column {name!r} is not an angle. Write "
            "187.25 or 12:29:00.0, pass --position-unit deg if RA is in degrees:minutes:seconds, "
            "or name other columns with --ra and --dec."
        )
    if unread:
        warn(f"{source}: {unread[0][:40]!r} in column {name!r} is not an angle: no position there.")


def _check_agreement(source: str, chosen: Positions, other: Positions, sample: pa.Table) -> None:
    (ra, dec), (ra_2, dec_2) = (np.radians(at.icrs(sample, source)) for at in (chosen, other))
    haversine = np.sin((dec - dec_2) / 2) ** 2
    haversine += np.cos(dec) * np.cos(dec_2) * np.sin((ra - ra_2) / 2) ** 2
    apart = np.degrees(2 * np.arcsin(np.sqrt(haversine[np.isfinite(haversine)].clip(0, 1)))) * 3600
    derived = other.frame != chosen.frame or is_text(sample[other.columns[0]])
    if np.sum(apart > (_SAME_IF_ROUNDED if derived else _SAME)) > len(apart) / 100:
        choices = [f"--ra {at.columns[0]} --dec {at.columns[1]}" for at in (chosen, other)]
        raise InputError(
            f"{source} has two pairs of position columns that disagree, by up to "
            f"{apart.max():,.0f}″. Choose one: {' or '.join(choices)}."
        )
