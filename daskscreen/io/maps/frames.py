"""Celestial frames, as rotations from ICRS, and the ICRS grid that covers a footprint."""

import math
from functools import cache

import numpy as np

from daskscreen.errors import InputError, check_limit
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

SPELLINGS = {
    "icrs": {"icrs", "c", "q", "equatorial", "celestial", "equ", "cel", "fk5", "j2000"},
    "galactic": {"galactic", "g", "gal"},
    "ecliptic": {"ecliptic", "e", "ecl"},
}
# A resampled map's band limit over its grid's Nyquist ℓ.
BAND_OVER_NYQUIST = 0.6


def frame_named(name: object) -> str | None:
    word = str(name).strip().lower()
    return next((frame for frame, words in SPELLINGS.items() if word in words), None)


def checked_frame(option: str | None) -> str | None:
    if option is not None and frame_named(option) is None:
        raise InputError(f"--frame {option} is unknown. Choose from: {', '.join(SPELLINGS)}.")
    return frame_named(option)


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


def covering_grid(ra: Array, dec: Array, margin: float, band_limit: int, label: str) -> Grid:
    """The part of a full-sky Fejér grid that holds everything within `margin` of these points.

    Angles are in degrees. The grid oversamples `band_limit`, and its rings suit an FFT.
    """
    from ducc0.fft import good_size

    rows = good_size(math.ceil((band_limit + 1) / BAND_OVER_NYQUIST), True)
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
