"""Maps of counts as catalogs: a row at the centre of each pixel that holds objects."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError, log, warn
from daskscreen.io.catalogs.contents import Contents, Piece, load_of
from daskscreen.io.catalogs.declarations import is_alias, plausible_pairs
from daskscreen.io.catalogs.positions import Stated
from daskscreen.io.hdus import FitsColumn, Hdu
from daskscreen.io.maps.frames import Frames, frame_named, to_icrs
from daskscreen.io.maps.geometry import Cylindrical, Geometry
from daskscreen.io.maps.images import Image, fits_image
from daskscreen.io.maps.tables import Table, healpix_table, pixelisation
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.storage.fields import blocks

COUNT = "count"
# In arcmin: the side of the square that has the same second moment as the pixel.
PIXEL_SIDE = "pixel_side"
# That side over √area for HEALPix, as an rms over the sphere. Single pixels have 1.00 to 1.19.
HEALPIX_SIDE = 1.034
PIECE_PIXELS = 2**20

_SCHEMA = pa.schema(
    {"ra": pa.float64(), "dec": pa.float64(), COUNT: pa.float64(), PIXEL_SIDE: pa.float32()}
)
_SAMPLED_PIECES = 5
_COUNT_NAMES = re.compile(r"(NUM_?)?COUNTS?|N|N_?(GAL|OBJ)S?")
_NOT_COUNTS = re.compile(r"(?i)^(m|u|mu|micro|n)?k(elvin|_?cmb|_?rj|\b)|jy|deg|arcmin|\bsr\b")

# Gives a stretch of a map's values, and a function from indices among them to RA, Dec and side.
Stretch = Callable[[], tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]]


def find_count_map(
    hdus: list[Hdu], tables: Mapping[tuple[str, ...], list[str]], choice: int | str | None
) -> Hdu | None:
    """The map to read as counts, or None if the catalog is a table. `tables` names columns."""
    placed = [key for key, names in tables.items() if plausible_pairs(names)]
    maps = [
        hdu
        for hdu in hdus
        if (hdu.is_image and "CTYPE1" in hdu.header)
        or (hdu.is_healpix and hdu.header.get("PIXTYPE") == "HEALPIX")
        or (hdu.is_healpix and "ORDERING" in hdu.header and hdu.aliases not in placed)
    ]
    if choice is not None and (chosen := [hdu for hdu in hdus if is_alias(choice, hdu.aliases)]):
        return chosen[0] if chosen[0] in maps else None
    if not maps or set(placed) - {hdu.aliases for hdu in maps}:
        return None
    if len(maps) > 1:
        names = ", ".join(" ".join(hdu.aliases) for hdu in maps)
        raise InputError(
            f"{maps[0].path} holds several maps: {names}. Choose the counts with --hdu."
        )
    return maps[0]


def open_count_map(hdu: Hdu, stated: Stated) -> Contents:
    """A map of counts as a table of `ra`, `dec`, COUNT and PIXEL_SIDE. Opening reads little."""
    field = None if stated.table is None or is_alias(stated.table, hdu.aliases) else stated.table
    stretches = _healpix(hdu, field, stated.frame) if hdu.is_healpix else _image(hdu, field)
    sampled = np.unique(np.linspace(0, len(stretches) - 1, _SAMPLED_PIECES).round().astype(int))
    values = np.concatenate([stretches[index]()[0] for index in sampled])
    _check_counts(hdu.path, values)
    rows = float(np.count_nonzero(values > 0)) / len(sampled)
    if len(sampled) < len(stretches):
        rows = max(rows, PIECE_PIXELS / 4)  # The other stretches may be much fuller.
    log.info(f"{hdu.path} is a map, so its values are read as counts of objects in its pixels.")
    pieces = [Piece(partial(_read, hdu.path, at), load_of(rows, 0)) for at in stretches]
    return Contents(hdu.path, _SCHEMA, pieces, pieces[0].read, is_settled=True)


def _read(address: str, stretch: Stretch, columns: list[str]) -> pa.Table:
    values, place = stretch()
    _check_counts(address, values)
    filled = np.flatnonzero(values > 0)
    ra, dec, side = place(filled)
    arrays = [ra % 360, dec, values[filled].astype("f8"), side.astype("f4")]
    return pa.table(arrays, schema=_SCHEMA).select(columns)


def _check_counts(address: str, values: Array) -> None:
    """Refuse a map with many negative pixels. A few may be markers, and hold no objects."""
    negative, positive = np.count_nonzero(values < 0), np.count_nonzero(values > 0)
    if negative > max(0.05 * (negative + positive), 3):
        raise InputError(
            f"{address} was given as the catalog, but it is no map of counts: {negative:,} of "
            f"{len(values):,} pixels that were read are negative. If it is the CMB map, give the "
            "map first, then the catalog. If it is an overdensity δ, save the counts n̄(1 + δ); "
            "and mark masked pixels with 0, NaN or UNSEEN."
        )


def _check_unit(address: str, unit: str) -> None:
    if _NOT_COUNTS.search(unit):
        raise InputError(
            f"{address} was given as the catalog, but it is a map in {unit!r}, not of counts. "
            "If it is the CMB map, give the map first, then the catalog. If it is a density, "
            "multiply it by the pixels' areas, and remove the unit."
        )


def _healpix(hdu: Hdu, field: int | str | None, frame: str | None) -> list[Stretch]:
    keys = "COORDSYS", "SKYCOORD", "COORD"
    declared = next(filter(None, (frame_named(hdu.header.get(key)) for key in keys)), None)
    table = healpix_table(hdu, Frames(declared or "icrs"))
    column = _count_column(table, field)
    _check_unit(hdu.path, column.unit)
    if frame is not None:
        table = replace(table, frame="fk4 1950" if frame == "fk4" else frame)
        if declared not in (None, frame):
            warn(
                f"{hdu.path} says that it is {declared}; following --catalog-frame {frame} instead."
            )
    elif declared is None:
        warn(
            f"{hdu.path} names no known frame in COORDSYS, so it is taken to be ICRS. Many maps "
            "of counts are Galactic. Pass --catalog-frame galactic, ecliptic or icrs to settle it."
        )
    parts = blocks(hdu.shape[0], max(PIECE_PIXELS // column.repeat, 1))
    return [partial(_healpix_stretch, table, column, rows) for rows in parts]


def _count_column(table: Table, field: int | str | None) -> FitsColumn:
    names = [column.name for column in table.columns]
    listing = ", ".join(names)
    if field is None:
        column = next((at for at in table.columns if _COUNT_NAMES.fullmatch(at.name)), None)
        column = column or table.columns[0]
        if len(names) > 1:
            log.info(
                f"{table.label}: of columns {listing}, reading {column.name!r} as the "
                "counts. FILE[NAME] picks another."
            )
        return column
    if str(field).upper() not in names:
        raise InputError(f"{table.label} has no HDU or column {field!r}. It has: {listing}.")
    return table.columns[names.index(str(field).upper())]


def _healpix_stretch(table: Table, column: FitsColumn, rows: slice) -> tuple[Array, Callable]:
    pixels, values = map(np.concatenate, zip(*table.blocks(column, rows=rows), strict=True))
    side = HEALPIX_SIDE * math.sqrt(math.pi / 3) / table.nside / ARCMIN

    def place(indices: Array) -> tuple[Array, Array, Array]:
        theta, phi = np.degrees(pixelisation(table.nside).pix2ang(pixels[indices])).T
        return *to_icrs(table.frame, phi, 90 - theta), np.full(len(indices), side)

    return values, place


def _image(hdu: Hdu, field: int | str | None) -> list[Stretch]:
    image = fits_image(hdu)
    _check_unit(hdu.path, str(hdu.header.get("BUNIT") or ""))
    if field is not None:
        raise InputError(f"{hdu.path} has no HDU {field!r}. Its map is in HDU {hdu.index}.")
    if (planes := math.prod(image.planes)) > 1:
        raise InputError(
            f"{hdu.path} was given as the catalog, but it is a map with {planes} planes. If it is "
            "the CMB map, give the map first. If they are counts, save the plane to stack alone."
        )
    height, width = image.geometry.shape
    parts = blocks(height, max(PIECE_PIXELS // width, 1))
    return [partial(_image_stretch, image, rows) for rows in parts]


def _image_stretch(image: Image, rows: slice) -> tuple[Array, Callable]:
    geometry = image.geometry
    width = geometry.shape[1]

    def place(indices: Array) -> tuple[Array, Array, Array]:
        y, x = np.divmod(indices, width)
        if isinstance(geometry, Cylindrical):  # All the pixels of a row have one shape.
            every = np.arange(rows.start, rows.stop)
            side = _side(geometry, every, 0 * every)[y]
        else:
            side = _side(geometry, rows.start + y, x)
        return *geometry.position(rows.start + y, x), side

    return image.read(0, rows, slice(0, width)).ravel(), place


def _side(geometry: Geometry, y: Array, x: Array) -> Array:
    """√((h² + w²)/2) in arcmin, for pixels of height h and width w on the sky."""

    def vectors(y: Array, x: Array) -> Array:
        lon, lat = np.radians(geometry.position(y, x))
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    step = 0.01
    height = (vectors(y + step, x) - vectors(y - step, x)) / (2 * step)
    width = (vectors(y, x + step) - vectors(y, x - step)) / (2 * step)
    return np.sqrt((height**2 + width**2).sum(axis=0) / 2) / ARCMIN
