"""The layout of a map as an xarray Dataset: its grid, variables and attributes."""

from collections.abc import Mapping
from typing import Any, Final

import xarray as xr
from astropy.io import fits

from daskscreen.errors import InputError
from daskscreen.physics.grid import Grid

CHUNK = 512
DIMS = ("dec", "ra")
# Format 2 has standard consolidated metadata, which a server that lists no folders needs.
ZARR_FORMAT: Final = 2


def map_dataset(grid: Grid, arrays: Mapping[str, Any], **attrs: Any) -> xr.Dataset:
    """A map from arrays of the grid's shape. Its attributes include `unit` and `band_limit`."""
    ra, dec = grid.axes()
    return xr.Dataset(
        {name: (DIMS, array) for name, array in arrays.items()},
        coords={"ra": ("ra", ra, {"units": "deg"}), "dec": ("dec", dec, {"units": "deg"})},
        attrs={"kind": "map", "unit": "uK", "band_limit": grid.lmax}
        | attrs
        | {"wcs": wcs_header(grid).tostring()},
    )


def over_sky(sky: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables that lie over dec and ra, and perhaps more."""
    return {str(n): own for n, own in sky.data_vars.variables.items() if set(DIMS) <= set(own.dims)}


def dtype_of(name: str) -> str:
    """The type in which a variable over (dec, ra) is stored."""
    return "uint8" if name in ("mask", "zone") else "float32"


def grid_of(sky: xr.Dataset) -> Grid:
    """The grid, from the coordinates: unlike the `wcs` attribute, they follow a user's slicing."""
    if not set(DIMS) <= set(sky.coords):
        raise InputError("This Dataset has no ra and dec coordinates. Make it with open_map.")
    return Grid.from_axes(sky["ra"].values, sky["dec"].values)


def wcs_header(grid: Grid) -> fits.Header:
    projection = "CEA" if grid.equal_area else "CAR"
    # With the reference at the centre, no pixel is over 180° away from it.
    centre = (grid.shape[1] - 1) / 2
    cards = {
        "CTYPE1": f"RA---{projection}",
        "CTYPE2": f"DEC--{projection}",
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CRVAL1": float(grid.ra(centre)) % 360,
        "CRVAL2": 0.0,
        "CRPIX1": centre + 1,
        "CRPIX2": 1 - grid.y0 / grid.y_step,
        "CDELT1": grid.ra_step,
        "CDELT2": grid.y_step,
        "RADESYS": "ICRS",
    }
    return fits.Header(cards | ({"PV2_1": 1.0} if grid.equal_area else {}))
