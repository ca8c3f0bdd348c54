"""Where an image's pixels are on the sky, from its WCS."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from daskscreen.errors import InputError
from daskscreen.io.maps.frames import frame_named, from_icrs, to_icrs, with_equinox
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.layout import wcs_header

AXIS_FRAMES = {("RA--", "DEC-"): "icrs", ("GLON", "GLAT"): "galactic", ("ELON", "ELAT"): "ecliptic"}
DEGREES = {"": 1, "deg": 1, "degree": 1, "degrees": 1, "arcmin": 1 / 60, "arcsec": 1 / 3600}
DEGREES["rad"] = math.degrees(1)
# The range of a pixel's side, in degrees.
SIDES = (1e-6, 180)


@dataclass(frozen=True)
class Cylindrical:
    """The geometry of an image on a CAR or CEA grid about the poles of `frame`."""

    grid: Grid
    frame: str
    swapped: bool  # The file's rows are the grid's columns.

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape

    @property
    def wraps(self) -> bool:
        return self.grid.wraps

    @property
    def sides(self) -> tuple[float, float]:
        """The shorter step and the longest side of a pixel, in degrees."""
        grid = self.grid
        return min(abs(grid.ra_step), abs(grid.y_step)), math.degrees(grid.pixel)

    def locate(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """The fractional row and column of ICRS positions in degrees."""
        lon, lat = from_icrs(self.frame, ra, dec)
        return self.grid.y(lat), self.grid.x(lon)

    def position(self, y: Array, x: Array) -> tuple[Array, Array]:
        return to_icrs(self.frame, self.grid.ra(x), self.grid.dec(y))


@dataclass(frozen=True)
class Projected:
    """The geometry of an image in any other projection. Positions off the image are NaN."""

    cards: str  # Each call builds its own WCS: threads cannot share one.
    shape: tuple[int, int]
    frame: str
    wraps: bool
    sides: tuple[float, float]
    swapped = False

    def locate(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        wcs = _wcs(self.cards)
        world = np.broadcast_arrays(*from_icrs(self.frame, ra, dec))
        x, y = wcs.wcs_world2pix(world[wcs.wcs.lng], world[wcs.wcs.lat], 0)
        return y, x

    def position(self, y: Array, x: Array) -> tuple[Array, Array]:
        wcs = _wcs(self.cards)
        world = wcs.wcs_pix2world(x, y, 0)
        return to_icrs(self.frame, world[wcs.wcs.lng], world[wcs.wcs.lat])


Geometry = Cylindrical | Projected


def geometry_of(header: fits.Header, shape: tuple[int, int], label: str) -> Geometry:
    types = [str(header.get(f"CTYPE{axis}", "")).upper() for axis in (1, 2)]
    names = types[0][:4], types[1][:4]
    swapped = names[::-1] in AXIS_FRAMES
    frame = AXIS_FRAMES.get(names[::-1] if swapped else names)
    scaled = any(key in header for key in ("CDELT1", "CD1_1", "CD1_2", "PC1_1"))
    if frame is None or not scaled or len(types[0]) < 8:
        raise InputError(
            f"{label} has no WCS that places it on the sky (CTYPE1 = {types[0]!r}, CTYPE2 = "
            f"{types[1]!r}). Write it with CTYPE, CRVAL, CRPIX and CDELT, as enmap.write_map does."
        )
    try:
        grid = None
        other = str(header.get("COORDSYS") or header.get("COORDREF"))
        # E has been written for both equatorial and ecliptic.
        if other != "E" and frame_named(other) not in (None, frame):
            raise ValueError(f"its axes are {types[0]} and {types[1]}, but its frame is {other!r}")
        frame = with_equinox(frame, header)
        if types[0][4:] == types[1][4:] and types[0][4:] in ("-CAR", "-CEA"):
            grid = _upright_grid(header, shape, swapped, equal_area=types[0].endswith("CEA"))
        geometry = Cylindrical(grid, frame, swapped) if grid else _projected(header, shape, frame)
        if not all(SIDES[0] < side < SIDES[1] for side in geometry.sides):
            raise ValueError("its pixels have an impossible size")
        return geometry
    except (ValueError, TypeError, KeyError) as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(f"{label} has an unusable WCS: {cause}. Correct its header.") from None


def native_grid(geometry: Geometry) -> Grid | None:
    """The image's own grid, if that needs no resampling."""
    return geometry.grid if isinstance(geometry, Cylindrical) and geometry.frame == "icrs" else None


def outline(geometry: Geometry) -> tuple[Array, Array, float]:
    """ICRS points all over an image, and a distance from them that covers the rest, in degrees."""
    y, x = (np.linspace(0, length - 1, min(length, 400)) for length in geometry.shape)
    ra, dec = np.broadcast_arrays(*geometry.position(y[:, None], x))
    on_sky = np.isfinite(ra + dec)
    return ra[on_sky], dec[on_sky], max(y[1], x[1]) * geometry.sides[1]


def wcs_cards(geometry: Geometry) -> str:
    """An image's pixels as a header, from which `pixel_side` finds their size later."""
    if isinstance(geometry, Cylindrical):
        header = wcs_header(geometry.grid)
    else:
        header = fits.Header.fromstring(geometry.cards)
    header["NAXIS2"], header["NAXIS1"] = geometry.shape
    return header.tostring(padding=False)


def unthinned_wcs(grid: Grid, cards: Any) -> str | None:
    """The header `cards`, if the grid is every n-th of its pixels, and no mean over blocks of n."""
    try:
        header = fits.Header.fromstring(cards)
        steps = np.array([header["CDELT1"], header["CDELT2"]])
        origin = [header[f"CRVAL{n}"] - (header[f"CRPIX{n}"] - 1) * steps[n - 1] for n in (1, 2)]
    except (KeyError, TypeError):
        return None
    strides = np.abs([grid.ra_step, grid.y_step] / steps)
    first = [(grid.ra0 - origin[0] + 180) % 360 - 180, grid.y0 - origin[1]] / steps
    on_pixels = np.allclose([strides, first], np.round([strides, first]), rtol=0, atol=1e-3)
    centred = np.allclose(np.round(first) % np.round(strides).clip(1), (strides - 1) / 2)
    return cards if on_pixels and not centred else None


def pixel_side(grid: Grid, cards: str | None, frame: str) -> float:
    """The rms side, in radians, of the pixels of the header `cards` where a grid covers them.

    With no header, they are the grid's own. A pixel spanned by the vectors a and b has the window
    1 − ℓ²(a² + b²)/48 + …, averaged over direction, however it is sheared.
    """
    if cards is None:
        dec = np.radians(grid.axes()[1])
        height, width = np.ptp(dec) / (len(dec) - 1), np.radians(grid.ra_step) * np.cos(dec)
        return math.sqrt((height**2 + np.average(width**2, weights=np.cos(dec))) / 2)
    from astropy.coordinates import angular_separation

    header = fits.Header.fromstring(cards)
    image = Projected(cards, (0, 0), frame, False, (0, 0))
    rows, columns = ((np.arange(100) + 0.5) * length / 100 - 0.5 for length in grid.shape)
    y, x = image.locate(grid.ra(columns), grid.dec(rows)[:, None])
    squares = sum(
        angular_separation(*np.radians([*image.position(y, x), *image.position(y + dy, x + dx)]))
        ** 2
        for dy, dx in ((0.01, 0), (0, 0.01))
    )
    area = np.isfinite(squares) * grid.areas()[np.round(rows).astype(int), None]
    height, width = header.get("NAXIS2", np.inf), header.get("NAXIS1", np.inf)
    on_image = area * ((y > -0.5) & (y < height - 0.5) & (x > -0.5) & (x < width - 0.5))
    weights = on_image if on_image.any() else area
    return 100 * math.sqrt(np.average(np.nan_to_num(squares), weights=weights) / 2)


def _upright_grid(
    header: fits.Header, shape: tuple[int, int], swapped: bool, equal_area: bool
) -> Grid | None:
    """The grid of a CAR or CEA header, unless it is tilted or turned.

    It is read by hand: wcslib refuses pixels over 180° from CRPIX, which pixell's cutouts have.
    """

    def pair(key: str, default: float) -> Array:
        return np.array([float(header.get(f"{key}{axis}", default)) for axis in (1, 2)])

    if any(re.fullmatch(r"PC[12]_[12]", key) for key in header):
        turn = np.array([pair("PC1_", 0), pair("PC2_", 0)])
        np.fill_diagonal(turn, [header.get("PC1_1", 1), header.get("PC2_2", 1)])
        matrix = pair("CDELT", 1)[:, None] * turn
    elif any(re.fullmatch(r"CD[12]_[12]", key) for key in header):
        matrix = np.array([pair("CD1_", 0), pair("CD2_", 0)])
    elif pair("CROTA", 0).any() or "PC001001" in header:
        return None
    else:
        matrix = np.diag([float(header["CDELT1"]), float(header["CDELT2"])])
    units = [str(header.get(f"CUNIT{axis}", "")).strip().lower() for axis in (1, 2)]
    if not set(units) <= set(DEGREES):
        raise ValueError(f"CUNIT = {units} is not an angle")
    degrees = np.array([DEGREES[unit] for unit in units])
    lon, lat = (1, 0) if swapped else (0, 1)
    matrix, value = matrix * degrees[:, None], pair("CRVAL", 0) * degrees
    if not np.isfinite(matrix).all() or np.linalg.det(matrix) == 0:
        raise ValueError("its pixels have no size")
    skew = max(abs(matrix[0, 1] / shape[1]), abs(matrix[1, 0] / shape[0])) * shape[0] * shape[1]
    tilted = value[lat] or header.get("LONPOLE", 0) % 360 or header.get("LATPOLE", 90) < 0
    moved = any(header.get(f"PV{lon + 1}_{number}") for number in (1, 2, 3))
    if tilted or moved or skew > 1e-6 * np.abs(np.diag(matrix)).min():
        return None

    step, first = np.diag(matrix).copy(), 1 - pair("CRPIX", 0)
    if equal_area:
        step[lat] *= header.get(f"PV{lat + 1}_1", 1)
    rows, columns = shape[::-1] if swapped else shape
    start = value + first * step
    pole = math.degrees(1) if equal_area else 90
    if np.abs(start[lat] + np.array([0, rows - 1]) * step[lat]).max() > pole + abs(step[lat]) / 2:
        raise ValueError("its rows run past a pole")
    # Columns past a full turn repeat the first ones.
    columns = min(columns, math.floor(360 / abs(step[lon]) + 0.05))
    if columns < 2 or not step[lat]:
        raise ValueError("its pixels have an impossible size")
    west, east = np.sort(start[lon] + np.array([0, columns - 1]) * step[lon])
    if east < 0 or west >= 360:
        start[lon] -= west // 360 * 360
    steps = start[lon], step[lon], start[lat], step[lat]
    ra0, ra_step, y0, y_step = (float(number) for number in steps)
    return Grid((rows, columns), ra0, ra_step, y0, y_step, equal_area)


def _projected(header: fits.Header, shape: tuple[int, int], frame: str) -> Projected:
    from astropy.wcs import Wcsprm

    if any(key in header for key in ("A_ORDER", "CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")):
        raise ValueError("it has the distortion terms of a camera frame")
    # WCS would warn of each card that it mends, and threads cannot safely silence warnings.
    parsed = Wcsprm(header.tostring().encode(), relax=True, warnings=False).sub(2)
    parsed.fix()
    wcs = _wcs(parsed.to_header())
    steps = np.linalg.norm(wcs.pixel_scale_matrix, axis=0)
    around = wcs.wcs.ctype[0][5:] in ("CAR", "CEA") and abs(360 / steps[0] - shape[1]) < 0.05
    sides = float(steps.min()), float(steps.max())
    geometry = Projected(wcs.to_header_string(), shape, frame, bool(around), sides)
    if not outline(geometry)[0].size:
        raise ValueError("no pixel is on the sky")
    return geometry


def _wcs(cards: str) -> Any:
    from astropy.wcs import WCS

    return WCS(fits.Header.fromstring(cards), fix=False)
