"""Celestial frames, as rotations from ICRS, and the ICRS grid that covers a footprint."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io.hdus import equatorial_frame
from daskscreen.io.maps.values import UNSTATED
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

SPELLINGS = {
    "icrs": {"icrs", "c", "q", "equatorial", "celestial", "equ", "cel", "fk5", "j2000"},
    "galactic": {"galactic", "g", "gal"},
    "ecliptic": {"ecliptic", "e", "ecl"},
}
_FRAME_CARDS = ("COORDSYS", "SKYCOORD", "COORD", "COORDREF")
# A resampled map's band limit over its grid's Nyquist ℓ.
BAND_OVER_NYQUIST = 0.6


def frame_named(name: object) -> str | None:
    word = str(name).strip().lower()
    return next((frame for frame, words in SPELLINGS.items() if word in words), None)


@dataclass(frozen=True)
class Frames:
    """The choices of frame for a HEALPix file whose header names none.

    `option` is --frame, and `guess` stands in without it. If the option is `shared` with other
    files, it is no surprise that this one names another frame.
    """

    option: str | None = None
    guess: str = "icrs"
    shared: bool = False

    def __post_init__(self) -> None:
        if self.option is not None and frame_named(self.option) is None:
            raise InputError(
                f"--frame {self.option} is unknown. Choose from: {', '.join(SPELLINGS)}."
            )

    def of_healpix(self, header: Any, label: str) -> str:
        option = frame_named(self.option)
        cards = (str(header.get(key) or "").strip() for key in _FRAME_CARDS)
        stated = next((card for card in cards if card.lower() not in UNSTATED), None)
        declared = frame_named(stated)
        if stated and not declared and not option:
            raise InputError(
                f"{label} is in the frame {stated!r}, which is unknown here. Rotate it to ICRS; "
                "or, if that is another name for icrs, galactic or ecliptic, say so with --frame."
            )
        if not declared and not option:
            guess = "ICRS" if self.guess == "icrs" else f"{self.guess}, like the map"
            warn(
                f"{label} names no frame in COORDSYS, so it is taken to be {guess}. "
                "Pass --frame galactic, ecliptic or icrs to settle it."
            )
        elif declared and option and declared != option:
            (log.info if self.shared else warn)(
                f"{label} says that it is {declared}, and is read so: --frame {option} applies "
                "only to HEALPix files that name no frame. If its COORDSYS is wrong, correct it."
            )
        # Beside a HEALPix map, EPOCH may well be the date of the observations.
        dates = {key: header[key] for key in ("RADESYS", "RADECSYS", "EQUINOX") if key in header}
        try:
            return with_equinox(declared or option or self.guess, dates)
        except ValueError as error:
            raise InputError(f"{label}: {error}. Rotate it to ICRS.") from None


def with_equinox(frame: str, header: Any) -> str:
    """A frame's name, dated as in "fk4 1950" if the header says so. A ValueError if unknown."""
    dated = equatorial_frame(header)
    if frame == "icrs" and not dated.startswith(("icrs", "fk4 ", "fk5 ")):
        raise ValueError(f"{dated.upper()} is not ICRS, FK5 or FK4")
    if frame == "ecliptic" and "EQUINOX" in header and dated != "icrs":
        raise ValueError(f"its ecliptic is that of {header['EQUINOX']}, not J2000")
    return dated if frame == "icrs" else frame


@cache
def rotation(frame: str) -> Array:
    """The matrix that takes ICRS vectors to a frame: one of SPELLINGS, or such as "fk4 1950"."""
    if frame == "icrs":
        return np.eye(3)
    from astropy import coordinates

    name, _, year = frame.partition(" ")
    if name == "fk4":
        target = coordinates.FK4NoETerms(equinox=f"B{year}")
    elif name == "fk5":
        target = coordinates.FK5(equinox=f"J{year}")
    elif name == "ecliptic":
        target = coordinates.BarycentricMeanEcliptic()
    else:
        target = coordinates.Galactic()
    axes = coordinates.SkyCoord([0, 90, 0], [0, 0, 90], unit="deg")
    return axes.transform_to(target).cartesian.xyz.value


def from_icrs(frame: str, ra: Array, dec: Array) -> tuple[Array, Array]:
    return (ra, dec) if frame == "icrs" else _rotate(rotation(frame), ra, dec)


def to_icrs(frame: str, lon: Array, lat: Array) -> tuple[Array, Array]:
    return (lon, lat) if frame == "icrs" else _rotate(rotation(frame).T, lon, lat)


def _rotate(matrix: Array, lon: Array, lat: Array) -> tuple[Array, Array]:
    lon, lat = np.radians(lon), np.radians(lat)
    cos_lon, sin_lon, cos_lat, sin_lat = np.cos(lon), np.sin(lon), np.cos(lat), np.sin(lat)
    x, y, z = (cos_lat * (a * cos_lon + b * sin_lon) + c * sin_lat for a, b, c in matrix)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))


def rows_for(band_limit: int) -> int:
    """The rings of the full-sky grid to which a map with this band limit is resampled."""
    from ducc0.fft import good_size

    return good_size(math.ceil((band_limit + 1) / BAND_OVER_NYQUIST), True)


def covering_grid(ra: Array, dec: Array, margin: float, band_limit: int, label: str) -> Grid:
    """The part of a full-sky Fejér grid that holds everything within `margin` of these points.

    Angles are in degrees. The grid oversamples `band_limit`, and its rings suit an FFT.
    """
    rows = rows_for(band_limit)
    step = 180 / rows
    south = max(math.floor((dec.min() - margin + 90) / step), 0)
    north = min(math.ceil((dec.max() + margin + 90) / step), rows)
    east, columns = 2 * rows, 2 * rows
    if (highest := np.abs(dec).max() + margin) < 90:
        around = np.sort(ra % 360)
        gaps = np.diff(around, append=around[0] + 360)
        widest = gaps.argmax()
        reach = margin / math.cos(math.radians(highest))
        width = math.ceil((360 - gaps[widest] + 2 * reach) / step) + 1
        if width < 0.95 * columns:
            east, columns = math.ceil((around[widest] + reach) / step), width
    check_limit("pixels", (north - south) * columns, label)
    return Grid(
        (north - south, columns), (east - 0.5) * step, -step, (south + 0.5) * step - 90, step
    )
