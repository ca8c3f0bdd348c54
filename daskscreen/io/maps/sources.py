"""From whatever a user calls a map to an image or a HEALPix table."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from dask.tokenize import tokenize

from daskscreen.errors import InputError
from daskscreen.io.files import open_bytes
from daskscreen.io.maps.frames import checked_frame
from daskscreen.io.maps.images import Image, fits_image, hdf_image, memory_image
from daskscreen.io.maps.roles import find_hdu
from daskscreen.io.maps.tables import Table, healpix_table
from daskscreen.io.paths import PathLike, absolute, fingerprint
from daskscreen.physics.units import Array

Source = PathLike | Array


def open_source(
    source: Any, role: str, frame: str | None, hdu: int | str | None = None
) -> tuple[Image | Table, str]:
    """A map, mask or ivar (`role`), and a token that changes with its content."""
    frame = checked_frame(frame)
    if isinstance(source, np.ndarray) and hasattr(source, "wcs"):
        header = source.wcs.to_header()
        token = tokenize(np.asarray(source), header.tostring())
        return memory_image(np.asarray(source), header, "ndmap"), token
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {role} is a {type(source).__name__}, which cannot be placed on the sky. "
            "Give a file's path or a pixell ndmap, which has a WCS."
        )
    path = absolute(source)
    if Path(path).is_dir():
        raise InputError(
            f"{path} is a folder, not a {role}. If it is a catalog, give the map first."
        )
    with open_bytes(path) as file:
        magic = file.read(8)
    if magic == b"\x89HDF\r\n\x1a\n":
        return hdf_image(path), fingerprint(path)
    if magic.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} is a bare array, with no WCS. Write it with enmap.write_map.")
    if not magic.startswith(b"SIMPLE"):
        cause = "is neither FITS nor HDF5" if magic else "is empty"
        raise InputError(f"{path} {cause}. Give a FITS image, a HEALPix file or a pixell map.")
    found = find_hdu(path, role, hdu)
    if found.is_healpix:
        table = healpix_table(found, frame)
        return table, tokenize(fingerprint(path), found.index, table.frame)
    return fits_image(found), tokenize(fingerprint(path), found.index)
