"""A user's map as a lazy Dataset."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from daskscreen.errors import InputError, as_unicode, log, refuse_if, warn, without_secrets
from daskscreen.io.maps import healpix, values
from daskscreen.io.maps.chunks import Box, fill_by_tiles, interpolated, lazy_array
from daskscreen.io.maps.frames import Frames, covering_grid
from daskscreen.io.maps.geometry import native_grid, outline, wcs_cards
from daskscreen.io.maps.images import Image
from daskscreen.io.maps.sources import Opened, Source, open_source
from daskscreen.io.maps.tables import Table
from daskscreen.io.maps.values import ZERO_HALO, declared_unit, stated_unit
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array, unit_attrs
from daskscreen.storage.layout import map_dataset

SMALLEST_NSIDE = 8


def read_map(
    source: Source,
    *,
    unit: str | None = None,
    frame: str | Frames | None = None,
    hdu: int | str | None = None,
    field: int | str | None = None,
    keep_zeros: bool = False,
) -> xr.Dataset:
    """A FITS image, HEALPix file or pixell map as `I` (and `Q`, `U`) on an ICRS grid.

    Values are float32 µK, or dimensionless, and NaN where the sky is unobserved.

    unit: K, mK, uK, y or 1. It overrides the header's; with neither, the map is in µK.
    frame: icrs, galactic or ecliptic, for a HEALPix file that names none.
    hdu: the number or name of the HDU to read, in a file with several maps.
    field: the plane or column to read, alone, as `I`: its number from 0, its name, or I, Q or U.
    keep_zeros: take regions of zeros for sky.
    """
    frames = frame if isinstance(frame, Frames) else Frames(frame)
    opened = open_source(source, "map", frames, hdu)
    if opened.part is not None:
        refuse_if(field is not None, f"{source} and --map-field both choose a field. Give one.")
        field = opened.part
    content = opened.content
    assert not isinstance(content, healpix.Sparse)
    values.check_unweighted(content.header, content.label)
    if isinstance(content, Table):
        sky = _from_table(content, opened, unit, field, keep_zeros)
    else:
        if frames.option is not None and not frames.shared:
            log.info(f"{content.label} is placed by its WCS: --frame is for HEALPix files only.")
        sky = _from_image(content, opened, unit, field, keep_zeros)
    origins = (opened.origin,) if opened.origin else ()
    names = [array.data.name for array in sky.values()]
    sky.encoding = {"source": content.label, "origins": dict.fromkeys(names, origins)}
    return sky.assign_attrs(source=as_unicode(without_secrets(content.label)))


def _from_image(
    image: Image, opened: Opened, unit: str | None, field: int | str | None, keep_zeros: bool
) -> xr.Dataset:
    planes, geometry = _planes(image, field), image.geometry
    header = image.header
    declared = declared_unit(header, "BUNIT" if header.get("BUNIT") else "TUNIT1")
    declared = values.unit_in_names(declared, header.get("BTYPE"), header.get("EXTNAME"))
    stated = stated_unit(declared, unit, image.label)
    scale, quantity = stated or (1.0, "temperature")
    image = replace(image, limits=values.limits_of(stated))
    values.check_sample(image.sample(planes["I"]), declared, unit, keep_zeros, image.label)
    attrs: dict[str, Any] = unit_attrs(quantity) | {"source_frame": geometry.frame}
    if image.header.get("ZQUANTIZ") == "SUBTRACTIVE_DITHER_1" and image.quantised:
        warn(
            f"{image.label} was compressed with dithering, which turns zeros into noise. "
            "If it has zero-filled borders or holes, give them with --mask."
        )
    if grid := native_grid(geometry):
        band_limit = grid.lmax
    else:
        band_limit = round(0.9 * 180 / geometry.sides[1])
        grid = covering_grid(*outline(geometry), band_limit, image.label)
        attrs["source_wcs"] = wcs_cards(geometry)
        log.info(f"{image.label} is resampled to ICRS CAR pixels of {60 * grid.y_step:.3g}′.")

    def component(plane: int) -> da.Array:
        flipped = plane == 2 and _is_stokes(image) and _u_is_flipped(image)
        settings = grid, plane, -scale if flipped else scale, keep_zeros
        name = f"map-{tokenize(opened.token, settings, image.limits)}"
        fill = partial(_image_chunk, *settings)
        return lazy_array(name, grid, image, fill, opened.origin)

    arrays = {stokes: component(plane) for stokes, plane in planes.items()}
    return map_dataset(grid, arrays, band_limit=band_limit, **attrs)


def _is_stokes(image: Image) -> bool:
    """Whether the planes are I, Q and U. pixell leaves that axis unnamed."""
    if math.prod(image.planes) != 3:
        return False
    axis = 3 + image.planes[::-1].index(3)
    named = str(image.header.get(f"CTYPE{axis}", "")).upper()
    pixel, value, step = (image.header.get(f"{k}{axis}", 1) for k in ("CRPIX", "CRVAL", "CDELT"))
    # A Stokes axis counts I, Q, U and V from 1.
    return not named or (named == "STOKES" and value == pixel and step == 1)


def _u_is_flipped(image: Image) -> bool:
    """Whether U has IAU's sign. As in pixell, it has if a Stokes axis states no convention."""
    convention = values.polarisation_convention(image.header)
    if convention is None and "STOKES" in image.header["CTYPE*"].values():
        log.info(
            f"{image.label} has a Stokes axis and no POLCCONV: taking U to be IAU's. "
            "If it is not, set that card to COSMO."
        )
        return True
    return convention == "IAU"


def _planes(image: Image, field: int | str | None) -> dict[str, int]:
    """The plane of the image that holds each Stokes component."""
    count, stokes = math.prod(image.planes), _is_stokes(image)
    names = {str(plane): plane for plane in range(count)} | {"I": 0, "T": 0}
    names |= {"Q": 1, "U": 2} if stokes else {}
    if (field is None and count > 1 and not stokes) or str(field or 0).upper() not in names:
        raise InputError(
            f"{image.label} has planes of shape {image.planes or (1,)}"
            + (", which are not I, Q and U" if field is None else f", and no plane {field}")
            + f". Choose one with --map-field, from 0 to {count - 1}."
        )
    plane = names[str(field or 0).upper()]
    if stokes and (field is None or plane) and not native_grid(image.geometry):
        reason = f"{image.label} is not on an ICRS CAR or CEA grid, so its Q and U have other axes"
        if plane:
            raise InputError(f"{reason}. Reproject it first, for example with pixell.")
        warn(f"{reason}, and only I is read. Pass --map-field I to say that this is enough.")
    elif stokes and field is None:
        return {"I": 0, "Q": 1, "U": 2}
    return {"I": plane}


def _image_chunk(
    grid: Grid, plane: int, scale: float, keep_zeros: bool, image: Image, box: Box
) -> Array:
    def window(part: Box) -> Array:
        wider = (slice(side.start - ZERO_HALO, side.stop + ZERO_HALO) for side in part)
        pixels = image.read(plane, *wider)
        if not keep_zeros:
            values.blank_zeros(pixels, image.quantised)
        return pixels[ZERO_HALO:-ZERO_HALO, ZERO_HALO:-ZERO_HALO] * np.float32(scale)

    if native_grid(image.geometry):
        return window(box)
    return fill_by_tiles(partial(interpolated, window, image.geometry), grid, box)


def _from_table(
    table: Table, opened: Opened, unit: str | None, field: int | str | None, keep_zeros: bool
) -> xr.Dataset:
    band_limit = 3 * table.nside - 1
    if table.nside < SMALLEST_NSIDE:
        raise InputError(
            f"{table.label} has NSIDE = {table.nside} and supports only ℓ ≤ {band_limit}. "
            "Give a finer map."
        )
    columns = dict(zip("QU", healpix.polarisation(table), strict=False))
    if field is None:
        columns = {"I": table.column("map")} | columns
    elif str(field).upper() in ("I", "T"):
        columns = {"I": table.column("map")}
    else:
        columns = {"I": columns.get(str(field).upper()) or table.column("map", field)}
    declared = values.unit_in_names(
        columns["I"].unit, columns["I"].name, table.header.get("EXTNAME")
    )
    stated = stated_unit(declared, unit, table.label)
    table = replace(table, limits=values.limits_of(stated))
    found = healpix.find_coverage(table, columns["I"], skip_zeros=not keep_zeros)
    values.check_sample(found.sample, declared, unit, keep_zeros, table.label)
    grid = covering_grid(*found.outline, band_limit, table.label)
    log.info(
        f"{table.label} (HEALPix, nside {table.nside}, {table.frame}) is resampled to ICRS CAR "
        f"pixels of {60 * grid.y_step:.3g}′."
    )
    scale, quantity = stated or (1.0, "temperature")
    arrays = {}
    for stokes, column in columns.items():
        own = stated if unit or stokes == "I" else stated_unit(column.unit, None, table.label)
        factor = own[0] if own else scale
        load = partial(healpix.load_sky, table, column, found.pixels, keep_zeros)
        token = tokenize(opened.token, grid, column.span.start, factor, keep_zeros, table.limits)
        name, fill = f"map-{token}", partial(_healpix_chunk, grid, factor)
        arrays[stokes] = lazy_array(name, grid, load, fill, opened.origin)
    attrs = {"band_limit": band_limit, "source_frame": table.frame, "exact_to": 2 * table.nside}
    return map_dataset(grid, arrays, **unit_attrs(quantity), **attrs)


def _healpix_chunk(grid: Grid, scale: float, rings: healpix.Rings, box: Box) -> Array:
    return fill_by_tiles(rings.interpolated, grid, box) * np.float32(scale)
