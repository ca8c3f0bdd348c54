"""Masks and inverse variances, on a map's grid."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from daskscreen.errors import InputError, check_limit, log, refuse_if, warn
from daskscreen.io.maps import healpix
from daskscreen.io.maps.chunks import TILE, Box, fill_by_tiles, lazy_array, nearest
from daskscreen.io.maps.datasets import conformed
from daskscreen.io.maps.frames import Frames, covering_grid
from daskscreen.io.maps.geometry import native_grid, outline
from daskscreen.io.maps.images import Image, memory_image
from daskscreen.io.maps.sources import Opened, Source, open_source
from daskscreen.io.maps.tables import Table
from daskscreen.io.maps.values import declared_unit, is_fractional, parse_unit
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.layout import DIMS, grid_of, wcs_header

# Over nside, in degrees: the root of a HEALPix pixel's area, and the least width of any.
HEALPIX_SIDE, HEALPIX_WIDTH = 58.6, 38
# Up to this many pixels, a mask is read on opening to see whether it is apodised.
READ_AT_ONCE = 2**23
NO_FRAME = Frames()

Meaning = Callable[[Array], Array]


def read_mask(source: Source, grid: Grid, frames: Frames = NO_FRAME) -> tuple[da.Array, bool]:
    """A mask's values on `grid`, 0 off its footprint, and whether some may be between 0 and 1.

    A pixel of the grid takes the least value of any finer pixels that it holds.
    """
    values, survey = _read(_open(source, grid, "mask", frames), grid, "mask", _not_negative)
    _check_overlap(survey, grid, "mask")
    return values, survey.fractional()


def read_exclusion(source: Source, grid: Grid, frames: Frames = NO_FRAME) -> da.Array:
    """True on `grid` where a map in which 1 means drop keeps the sky, as it does off its edges."""
    values, survey = _read(_open(source, grid, "mask", frames), grid, "mask", _not_flagged)
    _check_overlap(survey, grid, "--exclude map", needed=False)
    return values > 0


def read_ivar(source: Source, grid: Grid, frames: Frames = NO_FRAME) -> tuple[da.Array, bool]:
    """The inverse variance of the nearest pixel on `grid`, and whether its own have one area.

    It is 0 where unknown or negative, and keeps the file's unit, as only its ratios are used.
    All pixels but ICRS CAR's are taken to have one area.
    """
    opened = _open(source, grid, "ivar", frames)
    values, survey = _read(opened, grid, "ivar", _not_negative)
    _check_overlap(survey, grid, "ivar")
    if np.sum(survey.sample < 0) > 0.01 * np.sum(survey.sample > 0):
        raise InputError(
            f"{survey.label} has negative values, so it is not an inverse variance. "
            "Give --ivar a map of 1/σ², with 0 where it is unknown."
        )
    power = _power_of_temperature(survey.unit)
    said = f"{survey.label} is in {survey.unit!r}, unlike an inverse variance"
    if power == 2:
        warn(f"{said}, so it is inverted. If it holds 1/σ² already, correct its unit.")
        values = values.map_blocks(_inverse, dtype=np.float32)
    elif power == 1:  # Many a noise map has just kept the header of its map.
        warn(f"{said}. Check that it holds 1/σ².")
    own = native_grid(opened.content.geometry) if isinstance(opened.content, Image) else None
    return values, own is None or own.equal_area


class _Survey(NamedTuple):
    """A first look at a mask or a noise map."""

    label: str
    unit: str
    outline: tuple[Array, Array, float]
    sample: Array
    fractional: Callable[[], bool]


def _open(source: Any, grid: Grid, role: str, frames: Frames) -> Opened:
    """Open a file or an ndmap, or an array that has the map's shape or its own RA and Dec."""
    if not hasattr(source, "shape") or hasattr(source, "wcs"):
        return open_source(source, role, frames)
    if isinstance(source, xr.DataArray) and set(source.dims) == set(DIMS):
        placed = set(DIMS) <= set(source.coords)
        if placed:
            source = conformed(source.to_dataset(name=role), f"The {role} array")[role]
            grid = grid_of(source.to_dataset())
        source = source.transpose(*DIMS)
    if source.shape != grid.shape:
        raise InputError(
            f"The {role} array has shape {source.shape}, and the map {grid.shape}. "
            "Give an array of the map's shape, an ndmap or a file."
        )
    array = np.asanyarray(source)
    return Opened(memory_image(array, wcs_header(grid), f"The {role} array"), tokenize(array, grid))


def _read(opened: Opened, grid: Grid, role: str, meaning: Meaning) -> tuple[da.Array, _Survey]:
    """A file on a grid, and a first look at it. `meaning` converts its values, NaN among them."""
    content = opened.content
    source: object = content
    part: object
    if isinstance(content, Table):
        column = content.column(role, opened.part)
        found = healpix.find_coverage(content, column, skip_zeros=False)
        label, unit = content.label, column.unit
        survey = _Survey(label, unit, found.outline, found.sample, lambda: found.fractional)
        source = partial(healpix.load_pixels, content, column, found.pixels)
        split = _split(grid, HEALPIX_SIDE / content.nside, HEALPIX_WIDTH / content.nside, role)
        fill, part = partial(_healpix_chunk, grid, split, meaning), column.span.start
    elif isinstance(content, healpix.Sparse):
        label, unit = content.hdu.path, declared_unit(content.hdu.header)
        sample = next(content.runs(np.flatnonzero(content.covered)[:1], 2**20))
        fractional = partial(content.is_fractional, READ_AT_ONCE)
        survey = _Survey(label, unit, content.outline(), sample, fractional)
        # Pixels under half of the grid's are merged, or the work would grow as nside².
        enough = 2 ** math.ceil(math.log2(2 * HEALPIX_SIDE / math.degrees(grid.pixel)))
        nside = min(max(enough, content.coarse), content.nside)
        split = _split(grid, HEALPIX_SIDE / nside, HEALPIX_WIDTH / nside, role)
        fill, part = partial(_sparse_chunk, grid, nside, split, meaning), content.field
        log.info(
            f"{label} (HealSparse, nside {content.nside}{f', field {part}' if part else ''}) is "
            "put on the map's grid. --mask keeps the pixels that it sets; --exclude drops them."
        )
    else:
        part, geometry = _plane(content, opened.part, role), content.geometry
        unit, fractional = declared_unit(content.header), partial(_may_be_fractional, content, part)
        survey = _Survey(content.label, unit, outline(geometry), content.sample(part), fractional)
        if corner := _corner(native_grid(geometry), grid):
            fill = partial(_aligned_chunk, corner, part, meaning)
        else:
            split = _split(grid, geometry.sides[0], geometry.sides[0], role)
            fill = partial(_resampled_chunk, grid, split, part, meaning)
            log.info(f"{content.label} is resampled to the map's grid.")
    name = f"{role}-{tokenize(opened.token, part, grid, meaning.__name__)}"
    return lazy_array(name, grid, source, fill, opened.origin), survey


def _plane(image: Image, choice: str | None, role: str) -> int:
    count = math.prod(image.planes)
    if choice is None:
        if count > 1:
            log.info(
                f"{image.label}: of {count} planes, reading the first as the {role}. "
                f"{image.label}[HDU][PLANE] chooses another."
            )
        return 0
    if choice not in map(str, range(count)):
        raise InputError(f"{image.label} has no plane {choice}. Choose from 0 to {count - 1}.")
    return int(choice)


def _may_be_fractional(image: Image, plane: int) -> bool:
    height, width = image.geometry.shape
    if image.quantised and image.header.get("BSCALE", 1) == 1 and "ZQUANTIZ" not in image.header:
        return False
    if height * width > READ_AT_ONCE:
        return True
    return is_fractional(image.read(plane, slice(0, height), slice(0, width)))


def _not_negative(values: Array) -> Array:
    return np.fmax(values, np.float32(0))


def _not_flagged(values: Array) -> Array:
    return (~(values > 0.5)).astype(np.float32)


def _inverse(variance: Array) -> Array:
    return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 1e-37)


def _power_of_temperature(unit: str) -> int | None:
    base = re.sub(r"(\^|\*\*)?[2²]$", "", unit)
    parsed = parse_unit(base) if "-" not in unit else None
    return (1 if base == unit else 2) if parsed and parsed[1] == "temperature" else None


def _corner(own: Grid | None, grid: Grid) -> tuple[float, int] | None:
    """Where the first pixel of `grid` is in `own`, if they are cut from the same pixels.

    They may also be half a row apart, as ACT's masks are from its maps.
    """
    if own is None or own.equal_area != grid.equal_area:
        return None
    y, x = (np.arange(length) for length in grid.shape)
    dy, dx = own.y(grid.dec(y)) - y, own.x(grid.ra(x)) - x
    top, left = round(2 * dy[0]) / 2, round(dx[0])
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


def _aligned_chunk(
    corner: tuple[float, int], plane: int, meaning: Meaning, image: Image, box: Box
) -> Array:
    (top, left), (rows, columns) = corner, box
    rows = slice(rows.start + math.floor(top), rows.stop + math.ceil(top))
    values = meaning(image.read(plane, rows, slice(columns.start + left, columns.stop + left)))
    if top % 1 == 0:
        return values
    # Each row takes the lesser of the two that it overlaps, or the only one at the image's edge.
    before, after, number = values[:-1], values[1:], np.arange(rows.start + 1, rows.stop)
    values, first, last = np.minimum(before, after), number == 0, number == image.geometry.shape[0]
    values[first], values[last] = after[first], before[last]
    return values


def _resampled_chunk(
    grid: Grid, split: int, plane: int, meaning: Meaning, image: Image, box: Box
) -> Array:
    # Tiles shrink as the image gets finer, so that each reads a bounded part of it.
    fineness = max(split, math.degrees(grid.pixel) / image.geometry.sides[0])
    side = math.ceil(TILE / fineness)
    # Where rows match rows, strips read each row of the file once.
    tile = (math.ceil(side / 8), side * 64) if native_grid(image.geometry) else (side, side)
    outside = meaning(np.full(1, np.nan, np.float32))

    def value_at(ra: Array, dec: Array) -> Array:
        values = nearest(lambda part: meaning(image.read(plane, *part)), image.geometry, ra, dec)
        np.copyto(values, outside, where=np.isnan(values))
        return values

    return fill_by_tiles(value_at, grid, box, tile, split)


def _healpix_chunk(
    grid: Grid, split: int, meaning: Meaning, rings: healpix.Rings, box: Box
) -> Array:
    tile = (math.ceil(TILE / split),) * 2
    return fill_by_tiles(lambda *at: meaning(rings.nearest(*at)), grid, box, tile, split)


def _sparse_chunk(
    grid: Grid, nside: int, split: int, meaning: Meaning, sparse: healpix.Sparse, box: Box
) -> Array:
    # Upright strips, taken from left to right, need few blocks at a time, and each only once.
    strip = TILE, math.ceil(TILE / split**2)
    return fill_by_tiles(sparse.lookup(nside, meaning), grid, box, strip, split)


def _check_overlap(survey: _Survey, grid: Grid, role: str, needed: bool = True) -> None:
    """Refuse a file that has no pixel on the map, or only warn if it is not `needed`."""
    ra, dec, margin = survey.outline
    y = np.clip(grid.y(dec), -0.5, grid.shape[0] - 0.5)
    x = np.clip(grid.x(ra), -0.5, grid.shape[1] - 0.5)
    # From each point to the nearest place on the map.
    across = (grid.x(ra) - x) * grid.ra_step * np.cos(np.radians(dec))
    if np.hypot(grid.dec(y) - dec, across).min() > margin:
        own = covering_grid(ra, dec, margin, 10_000, survey.label)
        message = (
            f"The {role} {survey.label} covers {own}, and misses the map, which covers {grid}. "
            "Check that they belong together, and a HEALPix file's frame (--frame)."
        )
        refuse_if(needed, message)
        warn(message)
