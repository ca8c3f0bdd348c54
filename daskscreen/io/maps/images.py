"""Stacks of image planes, of which any rectangle can be read; and FITS images written by bands."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from daskscreen.errors import InputError, check_limit
from daskscreen.io.files import damaged, holding_pages, open_bytes
from daskscreen.io.hdus import BLOCK, DTYPES, Hdu, open_hdus
from daskscreen.io.maps.geometry import Geometry, geometry_of
from daskscreen.io.maps.values import LIMITS, as_float32
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.fields import Field, blocks, overlaps, widened
from daskscreen.storage.layout import CHUNK, wcs_header

# Reads the rows and columns of one plane, as they are stored.
Reader = Callable[[tuple[int, ...], slice, slice], Array]
SAMPLED_ROWS = 32
# The FITS cards that say what these attributes of an HDF5 file do.
HDF_CARDS = {"scale_factor": "BSCALE", "add_offset": "BZERO", "_FillValue": "BLANK"}
HDF_CARDS |= {"missing_value": "BAD_DATA", "units": "UNITS", "unit": "UNIT", "frame": "COORDSYS"}
HDF_CARDS |= {"bunit": "BUNIT", "weighted": "WEIGHTED", "polcconv": "POLCCONV"}


@dataclass(frozen=True)
class Image:
    """A stack of image planes on the sky, in a file or in memory."""

    label: str
    header: fits.Header
    planes: tuple[int, ...]  # the lengths of the axes before the last two
    geometry: Geometry
    reader: Reader
    quantised: bool = False
    limits: tuple[float, float] = LIMITS

    def read(self, plane: int, rows: slice, columns: slice) -> Array:
        """A float32 rectangle. It wraps with the sky, and is NaN off the image or where blank."""
        height, width = self.geometry.shape
        window = np.full((rows.stop - rows.start, columns.stop - columns.start), np.nan, np.float32)
        index = tuple(int(i) for i in np.unravel_index(plane, self.planes)) if self.planes else ()
        laps = overlaps(widened(rows, 0), height), overlaps(widened(columns, 0), width)
        for (lap, y, y_out), (turn, x, x_out) in itertools.product(*laps):
            if not lap and (self.geometry.wraps or not turn):
                swapped = self.geometry.swapped
                stored = self.reader(index, x, y).T if swapped else self.reader(index, y, x)
                as_float32(stored, window[y_out, x_out], self.limits)
        return window

    @holding_pages()
    def sample(self, plane: int) -> Array:
        """The values in a few rows, spread over the image."""
        height, width = self.geometry.shape
        rows = np.unique(((np.arange(SAMPLED_ROWS) + 0.5) * height / SAMPLED_ROWS).astype(int))
        return np.concatenate(
            [self.read(plane, slice(row, row + 1), slice(0, width))[0] for row in rows.tolist()]
        )


def fits_image(hdu: Hdu) -> Image:
    header = hdu.header
    if hdu.is_tiled:
        quantised = header.get("ZBITPIX") not in (-32, -64) or "ZSCALE" in header.values()
        return _image(hdu.path, header, hdu.shape, partial(_read_tiles, hdu), quantised)
    return _image(hdu.path, header, hdu.shape, partial(_read_rows, hdu), header["BITPIX"] > 0)


def hdf_image(path: str) -> Image:
    """A map as pixell writes it to HDF5: `data`, the WCS cards under `wcs`, and others beside."""
    import h5py

    with open_bytes(path, jumping=True) as stream, h5py.File(stream) as file:
        if not isinstance(file.get("data"), h5py.Dataset) or "wcs" not in file:
            raise InputError(
                f"{path} has no `data` and `wcs` at its top, so it is not a pixell map. "
                "Write it with enmap.write_map."
            )
        beside = {key: item[()] for key, item in file.items() if getattr(item, "shape", 1) == ()}
        notes = {**file.attrs, **beside, **file["data"].attrs}
        cards = {
            card: _plain(value)
            for key, value in notes.items()
            if (card := HDF_CARDS.get(key, key.upper())) in HDF_CARDS.values()
        }
        cards |= {key: _plain(value[()]) for key, value in file["wcs"].items()}
        shape, dtype = file["data"].shape, file["data"].dtype
    _check_real(dtype, path)
    # A header cannot hold NaN, which is blank in any case.
    header = fits.Header({key: value for key, value in cards.items() if value == value})
    return _image(path, header, shape, partial(_read_hdf, path), dtype.kind != "f")


def memory_image(array: Array, header: fits.Header, label: str) -> Image:
    _check_real(array.dtype, label)
    reader = partial(_read_memory, np.ma.filled(np.ma.array(array, np.float32, copy=True), np.nan))
    return _image(label, header, array.shape, reader, array.dtype.kind != "f")


def _image(
    label: str, header: fits.Header, shape: tuple[int, ...], reader: Reader, quantised: bool
) -> Image:
    check_limit("pixels", math.prod(shape), label)
    if len(shape) < 2 or min(shape[-2:]) < 2 or 0 in shape:
        raise InputError(f"{label} has shape {shape}. A map needs at least two pixels a side.")
    geometry = geometry_of(header, (shape[-2], shape[-1]), label)
    # In tiles of floats, ZBLANK marks the rounded values, and astropy has applied it.
    marks = ["BLANK", "BAD_DATA", *(["ZBLANK"] if header.get("ZBITPIX", 0) > 0 else [])]
    blanks = [mark for key in marks if isinstance(mark := header.get(key), int | float)]
    reader = partial(_scaled, reader, header.get("BSCALE", 1), header.get("BZERO", 0), blanks)
    return Image(label, header, shape[:-2], geometry, reader, quantised)


def _scaled(reader: Reader, scale: float, zero: float, blanks: list[float], *where: Any) -> Array:
    stored = reader(*where)
    values = stored if (scale, zero) == (1, 0) else stored * np.float64(scale) + zero
    for blank in blanks:
        marked = stored == blank
        # Whoever changes the unit of a map of floats seldom changes its mark too.
        for factor in (1e-6, 1e-3, 1e3, 1e6) if stored.dtype.kind == "f" and blank <= -99 else ():
            marked |= np.abs(stored / np.float64(blank * factor) - 1) < 2e-7
        values = np.where(marked, np.float32(np.nan), values)
    return values


def _check_real(dtype: np.dtype, label: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{label} holds {dtype} values. Give a map of real numbers.")


def _plain(value: Any) -> Any:
    value = np.ravel(value).tolist()[0]
    return value.decode() if isinstance(value, bytes) else value


def _read_rows(hdu: Hdu, plane: tuple[int, ...], rows: slice, columns: slice) -> Array:
    shape = rows.stop - rows.start, columns.stop - columns.start
    stored = np.empty(shape, DTYPES[hdu.header["BITPIX"]])
    first = int(np.ravel_multi_index((*plane, rows.start, columns.start), hdu.shape))
    width = hdu.shape[-1]
    with open_bytes(hdu.path, jumping=True) as file:
        for number, row in enumerate(stored.view(np.uint8)):
            file.seek(hdu.offset + (first + number * width) * stored.itemsize)
            if file.readinto(row) < len(row):  # type: ignore[attr-defined]
                raise damaged(hdu.path, "it ends within the image")
    return stored


def _read_tiles(hdu: Hdu, plane: tuple[int, ...], rows: slice, columns: slice) -> Array:
    with open_hdus(hdu.path, do_not_scale_image_data=True) as file:
        return file[hdu.index].section[(*plane, rows, columns)]


def _read_hdf(path: str, plane: tuple[int, ...], rows: slice, columns: slice) -> Array:
    import h5py

    with open_bytes(path, jumping=True) as stream, h5py.File(stream) as file:
        return file["data"][(*plane, rows, columns)]


def _read_memory(array: Array, plane: tuple[int, ...], rows: slice, columns: slice) -> Array:
    return np.asarray(array[plane][rows, columns])


def write_fits(path: Path, grid: Grid, field: Field, unit: str) -> None:
    """Write a field as a float32 image. pixell writes only a map that is whole in memory."""
    rows, columns = grid.shape
    header = fits.Header(
        {"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": columns, "NAXIS2": rows}
    )
    header.extend(wcs_header(grid))
    header["BUNIT"] = unit
    with path.open("wb") as file:
        file.write(header.tostring().encode())
        for band in blocks(rows, CHUNK):
            file.write(np.ascontiguousarray(field[band, :], ">f4").data)
        file.write(bytes(-file.tell() % BLOCK))
