"""From a catalog's position columns to ICRS degrees."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskscreen.errors import InputError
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
        longitude, latitude = (table[column] for column in self.columns)
        in_hours = self.frame in ("icrs", "fk4")
        return _degrees(longitude, self.units[0], in_hours), _degrees(
            latitude, self.units[1], False
        )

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
    return not len(ra) or (
        ra.min() >= 0 and ra.max() < 360 and dec.min() >= -90 and dec.max() <= 90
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
