"""A user's map as a lazy Dataset."""

import math
from functools import partial

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from daskscreen.errors import InputError
from daskscreen.io.layout import map_dataset
from daskscreen.io.maps.chunks import lazy_array, same
from daskscreen.io.maps.sources import Source, open_source
from daskscreen.io.maps.values import ZERO_HALO, blank_zeros, check_sample, stated_unit


def read_map(
    source: Source, *, unit=None, frame=None, hdu=None, field=None, keep_zeros=False
) -> xr.Dataset:
    image, token = open_source(source, "map", hdu)
    if getattr(image.geometry, "grid", None) is None or image.geometry.frame != "icrs":
        raise InputError(f"{image.label} is not an ICRS CAR or CEA map.")
    stated = stated_unit(str(image.header.get("BUNIT", "")), unit, image.label)
    check_sample(image.sample(0), stated is not None, image.label)
    scale, name = stated or (1.0, "uK")
    grid = image.geometry.grid
    arrays = {
        stokes: lazy_array(
            f"map-{tokenize(token, plane, scale)}",
            grid,
            np.float32,
            partial(same, image),
            partial(_sky, plane, scale),
        )
        for plane, stokes in enumerate("IQU"[: math.prod(image.planes)])
    }
    return map_dataset(grid, arrays, unit=name, source=image.label)


def _sky(plane, scale, image, rows, columns):
    window = image.read(
        plane, *(slice(s.start - ZERO_HALO, s.stop + ZERO_HALO) for s in (rows, columns))
    )
    blank_zeros(window, image.quantised)
    return window[ZERO_HALO:-ZERO_HALO, ZERO_HALO:-ZERO_HALO] * np.float32(scale)
