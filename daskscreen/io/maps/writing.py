"""A FITS image, written band by band: pixell writes only a map that is whole in memory."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from daskscreen.io.drafts import draft_beside
from daskscreen.io.hdus import BLOCK
from daskscreen.io.layout import wcs_header
from daskscreen.io.paths import PathLike
from daskscreen.physics.grid import Grid


def write_fits(path: PathLike, grid: Grid, bands: Iterable[ArrayLike]) -> None:
    """Write consecutive bands of whole rows as float32 µK. The file appears whole or not at all."""
    rows, columns = grid.shape
    header = fits.Header(
        {"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": columns, "NAXIS2": rows}
    )
    header.extend(wcs_header(grid))
    header["BUNIT"] = "uK"
    with draft_beside(Path(path)) as folder:
        draft, written = folder / "map.fits", 0
        with draft.open("wb") as file:
            file.write(header.tostring().encode())
            for band in bands:
                stored = np.ascontiguousarray(band, ">f4")
                if stored.shape[1:] != (columns,):
                    raise ValueError(f"A band of shape {stored.shape} is not {columns} wide.")
                file.write(stored.data)
                written += len(stored)
            file.write(bytes(-file.tell() % BLOCK))
        if written != rows:
            raise ValueError(f"The bands hold {written} rows, and the grid has {rows}.")
        draft.replace(path)
