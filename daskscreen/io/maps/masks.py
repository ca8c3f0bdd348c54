"""Masks and inverse variances, on a map's grid."""

from functools import partial

import numpy as np

from daskscreen.errors import InputError
from daskscreen.io.maps.chunks import lazy_array, same
from daskscreen.io.maps.sources import open_source


def read_mask(source, grid, *, frame=None):
    return (_read(source, grid, "mask") > 0.5).astype(np.uint8)


def read_ivar(source, grid, *, frame=None, unit=None):
    return np.fmax(_read(source, grid, "ivar"), np.float32(0))


def _read(source, grid, role):
    image, token = open_source(source, role)
    if image.geometry.shape != grid.shape:
        raise InputError(f"{image.label} is not on the map's grid.")
    return lazy_array(f"{role}-{token}", grid, np.float32, partial(same, image), _plane)


def _plane(image, rows, columns):
    return image.read(0, rows, columns)
