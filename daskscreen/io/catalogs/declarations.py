"""What a catalog's names, attributes and comments say of its positions, frame and units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

from daskscreen.errors import InputError, log
from daskscreen.io.hdus import equatorial_frame
from daskscreen.io.text import ANGLE_UNITS, settings_in, units_in, without_asides

# Longitude, latitude and frame. Any prefix or suffix may go with them, if both have the same.
_STEMS = [
    ("ra", "dec", "icrs"),
    ("ra", "de", "icrs"),
    ("ra", "decl", "icrs"),
    ("rightascension", "declination", "icrs"),
    ("alpha", "delta", "icrs"),
    ("α", "δ", "icrs"),
    ("glon", "glat", "galactic"),
    ("gallon", "gallat", "galactic"),
    ("lii", "bii", "galactic"),
    ("l", "b", "galactic"),
    ("elon", "elat", "ecliptic"),
]
# Enough to tell the frame of columns that the user has named.
_LATITUDES = {"galactic": r"g(al|alactic)?lat.*", "ecliptic": r"e(cl|cliptic)?lat.*"}
_UNIT = r"deg(?:rees?)?|rad(?:ians?)?|h(?:ou)?rs?|[hd]ms"
# What may stand around the stem of the object's own position, as against its host's or plate's.
_USUAL = re.compile(
    r"(coords?|skycoord|target|obj|object|gal|galactic)?(win)?"
    rf"(j?2000|icrs|fk5|b?1950|gal)?({_UNIT}|d)?"
)
_NOT_POSITION = re.compile(r"err|sig|ivar|std|rms|cov|unc|offset|pm|^[ed]$|^delta")
_BRACKETS = re.compile(r"\s*[\[(](.*)[\])]\s*$")

# The keys under which files name their frame. Only the first two can mean nothing else.
_FRAME_KEYS = (
    *("RADESYS", "RADECSYS", "COORDSYS", "COORD_SYS", "COOSYS", "SKYCOORD", "COORD", "COORDS"),
    *("COORDINATES", "COORD_SYSTEM", "COORDINATE_SYSTEM", "FRAME", "COORD_FRAME"),
    *("COORDINATE_FRAME", "REFERENCE_FRAME"),
)
# The values of such keys, as FITS, HEALPix, VOTable and astropy spell them.
_SYSTEMS = {
    "icrs": r"icr[sf]\w*",
    "fk5": r"(eq_)?fk5|j2000.*",
    "fk4": r"(eq_)?fk4.*|b1950.*",
    "equatorial": r"c|q|equ(atorial)?|cel(estial)?",
    "galactic": r"g|gal(actic)?",
    "ecliptic": r"e|ecl(iptic)?|ecl_fk5|barycentricmeanecliptic",
}
_UNCONVERTED = (
    r"supergal\w*|\w+ecliptic|ecl_fk4|gappt|geo_app|[cgh]crs|cirs|tete|precessed\w*|altaz"
)

# Not a name, such as J2031.8-4037.
_EQUINOX = r"[bj](?:19|20)\d\d(?![.\d]*[+−-]\d)(?:\.\d+)?"
_EQUATORIAL_WORDS = rf"(?i:\b(?:{_EQUINOX}|icrs|(?:eq_)?fk[45]|equinox\W+\d{{4}})\b)"
_OTHER_WORDS = r"(?i:\b(?:supergalactic|galactic|ecliptic)\b)"
_ANGLES = r"r\.?a\.?|right ascension|decl?\.?|declination"
_POSITIONS = r"(?:sky )?(?:positions?|coord(?:inate)?s?|angles)"
_UNITS = rf"{ANGLE_UNITS}|h(?:ou)?rs?"
_TELLING = re.compile(rf"{_EQUATORIAL_WORDS}|{_OTHER_WORDS}|\b(?i:{_UNITS})\b")


class Pair(NamedTuple):
    """The names of a longitude and a latitude column, and the frame that they imply."""

    longitude: str
    latitude: str
    frame: str

    def __str__(self) -> str:
        return f"{self.longitude!r} and {self.latitude!r}"


def plausible_pairs(columns: Sequence[str]) -> list[Pair]:
    """The pairs with the usual names of positions, best first; failing those, less usual ones."""
    ranked = _ranked_pairs(columns)
    return [pair for rank, pair in ranked if rank == ranked[0][0]]


def frames_named(columns: Sequence[str]) -> set[str]:
    """The frames of all the pairs of columns that could be positions by their names."""
    return {pair.frame for _, pair in _ranked_pairs(columns)}


def frame_of(longitude: str, latitude: str) -> str:
    """The frame that the names of two columns imply."""
    pairs = plausible_pairs([longitude, latitude])
    if pairs:
        return pairs[0].frame
    named = (frame for frame, word in _LATITUDES.items() if re.fullmatch(word, _key(latitude)))
    return next(named, "icrs")


def unit_in_name(column: str) -> str:
    """The unit in a name such as RA [rad], RADeg or ra_hours, or nothing."""
    if bracketed := _BRACKETS.search(column):
        return bracketed[1]
    ending = re.search(rf"(?:ra|dec?l?|lon|lat|2000|_)({_UNIT}|arcmin|arcsec)$", column.lower())
    return ending[1] if ending else ""


def choose_table(
    address: str, tables: Mapping[tuple[str, ...], Sequence[str]], hdu: int | str | None
) -> tuple[str, ...]:
    """Among a file's tables, each under its aliases, the one asked for or with positions."""
    if not tables:
        raise InputError(f"{address} holds no table, and no map of counts with a WCS. Check it.")
    names = ", ".join(" ".join(aliases) for aliases in tables)
    if hdu is not None:
        for aliases in tables:
            if is_alias(hdu, aliases):
                return aliases
        raise InputError(f"{address} has no table {hdu!r}. Pass --hdu with one of: {names}.")
    fitting = [key for key, columns in tables.items() if plausible_pairs(columns)] or list(tables)
    if len(fitting) > 1:
        raise InputError(f"{address} holds several tables: {names}. Choose one with --hdu.")
    if len(tables) > 1:
        log.info(
            f"{address}: reading table {' '.join(fitting[0])}, the one with positions. "
            "--hdu picks another."
        )
    return fitting[0]


def is_alias(choice: int | str, aliases: Sequence[str]) -> bool:
    return str(choice).strip("/").lower() in [alias.strip("/").lower() for alias in aliases]


def _ranked_pairs(columns: Sequence[str]) -> list[tuple[int, Pair]]:
    keys = {column: _key(column) for column in columns}
    found = []
    for order, (first, second, frame) in enumerate(_STEMS):
        latitudes = _surroundings(keys, second)
        for around, longitudes in _surroundings(keys, first).items():
            rest = "".join(around)
            usual = _USUAL.fullmatch(rest) is not None
            if _NOT_POSITION.search(rest) or (first == "l" and not usual):
                continue
            if rest in ("m", "s") and "rah" in keys.values():
                continue  # The minutes or seconds of RAh, RAm, RAs.
            # l and b may be a luminosity and a magnitude, alpha and delta anything.
            vague = first in ("l", "alpha") and not rest
            rank = 2 if vague or frame == "ecliptic" else 0 if usual else 1
            for x, y in product(longitudes, latitudes.get(around, [])):
                pair = Pair(x, y, _equinox_in(x) if frame == "icrs" else frame)
                found.append((rank, pair.frame != "icrs", len(rest), order, pair))
    return [(entry[0], entry[-1]) for entry in sorted(found)]


def _key(column: str) -> str:
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", column).lower())


def _equinox_in(column: str) -> str:
    """The frame of an RA such as RAB1950 or RA1900."""
    if "1950" in column:
        return "fk4"
    year = re.search(r"(?<!\d)1[89]\d[05](?!\d)", column)
    return f"fk4 {year[0]}" if year else "icrs"


def _surroundings(keys: dict[str, str], stem: str) -> dict[tuple[str, str], list[str]]:
    """The columns that hold `stem`, by what stands before and after it, units aside."""
    found: dict[tuple[str, str], list[str]] = {}
    pattern = re.compile(stem)
    for column, key in keys.items():
        for match in pattern.finditer(key):
            after = re.sub(rf"({_UNIT})$", "", key[match.end() :])
            found.setdefault((key[: match.start()], after), []).append(column)
    return found


@dataclass(frozen=True)
class Declared:
    """What a file says of its own columns.

    `frame` is the whole table's, and `frames` are those of single columns. `descriptions` and
    `comments` are free text, kept only where they name a frame or a unit of angle.
    """

    frame: str | None = None
    frames: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    comments: str = ""

    @classmethod
    def of(
        cls, table: Mapping[str, Any], columns: Mapping[str, Mapping[str, Any]], comments: str
    ) -> "Declared":
        """What the attributes of a table and its columns declare. Their keys are in upper case."""
        frames, units, descriptions = {}, {}, {}
        for name, attributes in columns.items():
            if frame := stated_frame(attributes):
                frames[name] = frame
            if unit := attributes.get("UNIT") or attributes.get("UNITS"):
                units[name] = str(unit)
            keys = "DESCRIPTION", "LONG_NAME", "UCD"
            if _TELLING.search(text := " ".join(str(attributes.get(key, "")) for key in keys)):
                descriptions[name] = text.strip()
        # An attribute such as "ra_unit" or "units" reads like a comment.
        noted = [
            f"{key}: {value}"
            for key, value in table.items()
            if isinstance(value, str) and re.search("UNIT|DESCRIPTION", key)
        ]
        telling = "\n".join(filter(_TELLING.search, [*comments.splitlines(), *noted]))
        frame = stated_frame(table) or stated_frame(settings_in(comments))
        return cls(frame, frames, units, descriptions, telling)

    def frames_described(self, column: str) -> set[str]:
        """The frames that a column's own attributes or its description name."""
        if column in self.frames:
            return {self.frames[column]}
        text = self.descriptions.get(column, "")
        others = _others_in(text, r"{}[ ._](?:lon|lat|coord)")
        return others or _equatorial_in(text)

    def frames_in_comments(self, named_ra: bool) -> set[str]:
        """The frames that comments on the positions name, other than ICRS."""
        about = rf"(?i)\b(?:{_ANGLES}|{_POSITIONS}|equinox|frame|system|coosys)\b"
        text = "\n".join(line for line in self.comments.splitlines() if re.search(about, line))
        found = _equatorial_in(text) | _others_in(text, rf"{_POSITIONS}(?: (?:are|is|in))+ {{}}")
        if not named_ra:
            found |= _others_in(self.comments, r"{} (?:lon|lat|coord)")
        return found - {"icrs"}

    def units_in_words(self, column: str, is_longitude: bool) -> set[str]:
        """The units that a column's description, or else the comments, give it."""
        description = self.descriptions.get(column, "")
        own = rf"(?i)(?:\bin +|[\[(])(?:decimal +)?({_UNITS})(?![\w/])"
        found = {unit.lower() for unit in re.findall(own, description)}
        usual = r"r\.?a\.?|right ascension" if is_longitude else r"decl?\.?|declination"
        name = rf"col(?:umn)? *{int(column) + 1}" if column.isdecimal() else re.escape(column)
        found = found or units_in(self.comments, f"{name}|{usual}", _UNITS, beside=_ANGLES)
        found = found or units_in(self.comments, _POSITIONS, _UNITS)
        # Bare "units" of arcmin are more likely those of a radius.
        found = found or units_in(self.comments, "t?units?", r"rad(?:ians?)?")
        return {unit for unit in found if is_longitude or not unit.startswith("h")}


def stated_frame(attributes: Mapping[str, Any]) -> str | None:
    """The frame that keys such as RADESYS and EQUINOX give, if any does.

    It is "icrs", "galactic", "ecliptic" or "fk4", or else one that is not converted: "fk5 1975".
    """
    system = None
    for key in filter(attributes.__contains__, _FRAME_KEYS):
        word = str(attributes[key] or "").strip().lower()
        known = (name for name, pattern in _SYSTEMS.items() if re.fullmatch(pattern, word))
        system = next(known, None)
        if word and not system and (key.startswith("RADE") or re.fullmatch(_UNCONVERTED, word)):
            return word
        if system:
            break
    cards: dict[str, object] = {}
    if year := re.search(r"\d{4}(\.\d*)?", str(attributes.get("EQUINOX"))):
        cards["EQUINOX"] = float(year[0])
    elif re.fullmatch(r"B?1950(\.0*)?", str(attributes.get("EPOCH"))):
        cards["EQUINOX"] = 1950.0  # Any other epoch is more likely the date of the positions.
    if system == "ecliptic" and cards.get("EQUINOX", 2000) != 2000:
        return f"ecliptic {cards['EQUINOX']:g}"
    if system in ("galactic", "ecliptic") or not (system or cards):
        return system
    frame = equatorial_frame(cards | {"RADESYS": None if system == "equatorial" else system})
    return "fk4" if frame == "fk4 1950" else frame


def _equatorial_in(text: str) -> set[str]:
    """The frames that words such as "FK4" or "J2000" name."""
    text = re.sub(r"(?i)\bep(och)?\W+(of )?(?!b1950)[bj]?\d{4}(\.\d+)?", "", text)
    words = re.findall(_EQUATORIAL_WORDS, without_asides(text, _EQUATORIAL_WORDS))
    dated = [word for word in words if re.search(r"\d{4}", word)]
    if "icrs" in map(str.lower, words):
        # ICRS has no equinox, so a year such as J2016 is the date of the positions.
        dated = ["2000", *(word for word in dated if word[0] in "Bb")]
    found = {stated_frame({"EQUINOX": word}) for word in dated}
    return set(filter(None, found or {stated_frame({"FRAME": word}) for word in words}))


def _others_in(text: str, phrase: str) -> set[str]:
    """The frames other than equatorial ones that are named in the place of a phrase's {}."""
    pattern = phrase.format(f"({_OTHER_WORDS})")
    return {word.lower() for word in re.findall(pattern, without_asides(text, _OTHER_WORDS), re.I)}
