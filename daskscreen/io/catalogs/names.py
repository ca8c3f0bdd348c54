"""What the names of columns say: which hold positions, in what frame and in what unit."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from daskscreen.errors import InputError, log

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
    for column, key in keys.items():
        for match in re.finditer(stem, key):
            after = re.sub(rf"({_UNIT})$", "", key[match.end() :])
            found.setdefault((key[: match.start()], after), []).append(column)
    return found
