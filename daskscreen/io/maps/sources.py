"""From whatever a user calls a map to an image or a HEALPix table."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dask.tokenize import tokenize

from daskscreen.errors import InputError, refuse_if
from daskscreen.io.files import open_bytes, split_choice
from daskscreen.io.maps.frames import Frames
from daskscreen.io.maps.healpix import Sparse
from daskscreen.io.maps.images import Image, fits_image, hdf_image, memory_image
from daskscreen.io.maps.roles import find_hdu
from daskscreen.io.maps.tables import Table, healpix_table
from daskscreen.io.paths import Origin, PathLike, absolute
from daskscreen.physics.units import Array

Source = PathLike | Array


@dataclass(frozen=True)
class Opened:
    """A map, a mask or a noise map whose header has been read."""

    content: Image | Table | Sparse
    token: str  # It changes with the content.
    origin: Origin | None = None
    part: str | None = None  # the column or plane that FILE[NAME] chose


def open_source(source: Any, role: str, frames: Frames, hdu: int | str | None = None) -> Opened:
    """`role` is "map", "mask" or "ivar". A file may be FILE[HDU], FILE[COLUMN] or both in turn."""
    if isinstance(source, np.ndarray) and hasattr(source, "wcs"):
        header = source.wcs.to_header()
        token = tokenize(np.asarray(source), header.tostring())
        return Opened(memory_image(np.asarray(source), header, "ndmap"), token)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {role} is a {type(source).__name__}, which cannot be placed on the sky. "
            "Give a file's path or a pixell ndmap, which has a WCS."
        )
    path, names = split_choices(source)
    names = names if hdu is None else [str(hdu), *names]
    refuse_if(len(names) > 2, f"{source} makes too many choices. Give one HDU and one column.")
    refuse_if(
        Path(path).is_dir(),
        f"{path} is a folder, not a {role}. If it is a catalog, give the map first.",
    )
    origin = Origin.of(path)
    with open_bytes(path) as file:
        magic = file.read(8)
    if magic == b"\x89HDF\r\n\x1a\n":
        return Opened(hdf_image(path), origin.state, origin, names[-1] if names else None)
    if magic.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} is a bare array, with no WCS. Write it with enmap.write_map.")
    if not magic.startswith(b"SIMPLE"):
        cause = "is neither FITS nor HDF5" if magic else "is empty"
        raise InputError(f"{path} {cause}. Give a FITS image, a HEALPix file or a pixell map.")
    found, part = find_hdu(path, role, *names)
    if found.is_healsparse:
        refuse_if(
            role == "map",
            f"{path} is a HealSparse map, which is read only as --mask, --exclude or --ivar. "
            "To stack on it, convert it to HEALPix.",
        )
        return Opened(Sparse.of(found, part, as_flags=role == "mask"), origin.state, origin)
    if found.is_healpix:
        table = healpix_table(found, frames)
        return Opened(table, tokenize(origin.state, found.index, table.frame), origin, part)
    return Opened(fits_image(found), tokenize(origin.state, found.index), origin, part)


def split_choices(source: PathLike) -> tuple[str, list[str]]:
    """The file's full address, and the names in brackets after it."""
    path, name = split_choice(source)
    if name is None:
        return absolute(path), []
    path, before = split_choices(path)
    return path, [*before, name]
