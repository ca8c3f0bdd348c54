"""Masks and inverse variances, on a map's grid."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from daskscreen.errors import InputError, check_limit, log, warn
from daskscreen.io.layout import wcs_header
from daskscreen.io.maps import healpix
from daskscreen.io.maps.chunks import lazy_array, same
from daskscreen.io.maps.frames import covering_grid
from daskscreen.io.maps.geometry import native_grid, outline
from daskscreen.io.maps.images import Image, memory_image
from daskscreen.io.maps.sampling import TILE, fill_by_tiles, nearest
from daskscreen.io.maps.sources import Source, open_source
from daskscreen.io.maps.tables import Table
from daskscreen.io.maps.values import parse_unit
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

# Over nside, in degrees: the root of a HEALPix pixel's area, and the least width of any.
HEALPIX_SIDE, HEALPIX_WIDTH = 58.6, 38


def read_mask(source: Source, grid: Grid, *, frame: str | None = None) -> da.Array:
    """uint8 on `grid`: 1 where the mask is above 0.5, and 0 elsewhere and off its footprint.

    A mask with finer pixels removes each pixel of the grid that holds a masked one.
    `frame` is that of a HEALPix file that names none.
    """
    return _read(source, grid, frame, "mask", np.uint8, _keep)


def read_ivar(source: Source, grid: Grid, *, frame: str | None = None) -> da.Array:
    """float32 inverse variance of the nearest pixel, on `grid`; 0 where unknown or negative.

    It keeps the file's unit, as only its ratios are used. Of a cube, the first plane is read.
    """
    return _read(source, grid, frame, "ivar", np.float32, _weight)


def has_equal_pixels(source: Any, grid: Grid, *, frame: str | None = None) -> bool:
    """Whether an ivar's own pixels have one area, as all but ICRS CAR's are taken to."""
    if _is_bare(source):
        return grid.equal_area
    opened, _ = open_source(source, "ivar", frame)
    own = None if isinstance(opened, Table) else native_grid(opened.geometry)
    return own is None or own.equal_area


def _is_bare(source: Any) -> bool:
    return hasattr(source, "shape") and not hasattr(source, "wcs")


def _keep(values: Array) -> Array:
    return (values > 0.5).view(np.uint8)


def _weight(values: Array) -> Array:
    return np.fmax(values, np.float32(0))


def _read(
    source: Any,
    grid: Grid,
    frame: str | None,
    role: str,
    dtype: type,
    finish: Callable[[Array], Array],
) -> da.Array:
    opened: Image | Table
    if _is_bare(source):
        if source.shape != grid.shape:
            raise InputError(
                f"The {role} array has shape {source.shape}, and the map {grid.shape}. "
                "Give an array of the map's shape, an ndmap or a file."
            )
        array = np.asanyarray(source)
        opened, token = memory_image(array, wcs_header(grid), f"The {role} array"), tokenize(array)
    else:
        opened, token = open_source(source, role, frame)

    if isinstance(opened, Table):
        column = opened.column(role)
        found = healpix.find_coverage(opened, column, skip_zeros=False)
        _check_overlap(found.outline, grid, opened.label, role)
        unit, sample = column.unit, found.sample
        load: Callable[[], Any] = partial(healpix.load_pixels, opened, column, found.pixels)
        split = _split(grid, HEALPIX_SIDE / opened.nside, HEALPIX_WIDTH / opened.nside, role)
        fill = partial(_healpix_chunk, grid, split)
    else:
        unit, sample = str(opened.header.get("BUNIT") or ""), opened.sample(0)
        load = partial(same, opened)
        if corner := _corner(native_grid(opened.geometry), grid):
            fill = partial(_aligned_chunk, corner)
        else:
            side = opened.geometry.sides[0]
            fill = partial(_resampled_chunk, grid, _split(grid, side, side, role))
            log.info(f"{opened.label} is resampled to the map's grid.")
        _check_overlap(outline(opened.geometry), grid, opened.label, role)
    if role == "ivar":
        _check_ivar(sample, unit, opened.label)
    name = f"{role}-{tokenize(token, grid)}"
    return lazy_array(name, grid, dtype, load, partial(_finished, finish, fill))


def _finished(finish: Callable[[Array], Array], fill: Callable[..., Array], *args: Any) -> Array:
    return finish(fill(*args))


def _corner(own: Grid | None, grid: Grid) -> tuple[int, int] | None:
    """Where the first pixel of `grid` is in `own`, if they are cut from the same pixels."""
    if own is None or own.equal_area != grid.equal_area:
        return None
    y, x = (np.arange(length) for length in grid.shape)
    dy, dx = own.y(grid.dec(y)) - y, own.x(grid.ra(x)) - x
    top, left = round(dy[0]), round(dx[0])
    across = (dx - left + 0.5) % own.shape[1] - 0.5 if own.wraps else dx - left
    return (top, left) if max(np.abs(dy - top).max(), np.abs(across).max()) < 0.01 else None


def _split(grid: Grid, side: float, width: float, role: str) -> int:
    """Points along a pixel of `grid` that leave no pixel of a finer mask untouched."""
    longest = math.degrees(grid.pixel)
    if role != "mask" or side > 0.999 * longest:
        return 1
    split = math.ceil(math.sqrt(2) * longest / width)
    check_limit("pixels", grid.size * split**2, "The map's area at the mask's resolution")
    return split


def _aligned_chunk(corner: tuple[int, int], image: Image, rows: slice, columns: slice) -> Array:
    top, left = corner
    return image.read(
        0,
        slice(rows.start + top, rows.stop + top),
        slice(columns.start + left, columns.stop + left),
    )


def _resampled_chunk(grid: Grid, split: int, image: Image, rows: slice, columns: slice) -> Array:
    # Tiles shrink as the image gets finer, so that each reads a bounded part of it.
    fineness = max(split, math.degrees(grid.pixel) / image.geometry.sides[0])
    side = math.ceil(TILE / fineness)
    # Where rows match rows, strips read each row of the file once.
    tile = (math.ceil(side / 8), side * 64) if native_grid(image.geometry) else (side, side)
    value_at = partial(nearest, partial(image.read, 0), image.geometry)
    return fill_by_tiles(value_at, grid, rows, columns, tile, split)


def _healpix_chunk(
    grid: Grid, split: int, rings: healpix.Rings, rows: slice, columns: slice
) -> Array:
    side = math.ceil(TILE / split)
    return fill_by_tiles(rings.nearest, grid, rows, columns, (side, side), split)


def _check_overlap(points: tuple[Array, Array, float], grid: Grid, label: str, role: str) -> None:
    ra, dec, margin = points
    y = np.clip(grid.y(dec), -0.5, grid.shape[0] - 0.5)
    x = np.clip(grid.x(ra), -0.5, grid.shape[1] - 0.5)
    # From each point to the nearest place on the map.
    distance = np.hypot(
        grid.dec(y) - dec, (grid.x(ra) - x) * grid.ra_step * np.cos(np.radians(dec))
    )
    if distance.min() > margin:
        own = covering_grid(ra, dec, margin, 10_000, label)
        raise InputError(
            f"The {role} {label} covers {own}, and misses the map, which covers {grid}. "
            "Check that they belong together, and a HEALPix file's frame (--frame)."
        )


def _check_ivar(sample: Array, unit: str, label: str) -> None:
    parsed = parse_unit(re.sub(r"(\^|\*\*)?[2²]$", "", unit.strip())) if "-" not in unit else None
    if parsed and parsed[1]:
        warn(f"{label} is in {unit!r}, unlike an inverse variance. Check that it holds 1/σ².")
    if np.sum(sample < 0) > 0.01 * np.sum(sample > 0):
        raise InputError(
            f"{label} has negative values, so it is not an inverse variance. "
            "Give --ivar a map of 1/σ², with 0 where it is unknown."
        )
