"""A FITS image, written band by band: pixell writes only a map that is whole in memory."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from daskscreen.io.fields import Field, blocks
from daskscreen.io.hdus import BLOCK
from daskscreen.io.layout import CHUNK, wcs_header
from daskscreen.physics.grid import Grid


def write_fits(path: Path, grid: Grid, field: Field, unit: str) -> None:
    """Write a field as a float32 image."""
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
