"""Maps, legs and stacked images as pixell's maps."""

import os
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.info import info
from daskscreen.api.maps import open_map
from daskscreen.api.reports import open_result
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, refuse_if
from daskscreen.options import Names, each
from daskscreen.physics.grid import Grid
from daskscreen.storage.layout import DIMS, grid_of, wcs_header

OFFSETS = ("north", "east")


@with_progress
def to_ndmap(source: Any, name: Names | None = None) -> Any:
    """Read a map, a leg or a stacked image into memory, as a pixell map.

    Parameters
    ----------
    source : path, xarray.Dataset or xarray.DataArray
        A map, a store of legs, a τ map or a result; or one variable or a slice of one.
    name : str or list of str, optional
        The variable, such as ``"small"`` or ``"mask"``, or several for a map with planes. By
        default it is a map's `I`, or a result's `image`.

    Returns
    -------
    pixell.enmap.ndmap
        The values as they are stored, so temperatures are in µK and NaN where unobserved. A stacked
        image is centred on RA = Dec = 0, with a plane for each estimator.

    Examples
    --------
    >>> ds.to_ndmap(ds.open_map("act.fits")).wcs.wcs.ctype[0]
    'RA---CAR'
    >>> ds.to_ndmap("stacked").shape
    (2, 25, 25)
    """
    from astropy.wcs import WCS

    try:
        from pixell import enmap
    except ModuleNotFoundError as error:
        raise ImportError(
            "to_ndmap needs pixell, which is installed with daskscreen only where it has wheels. "
            "Run `pip install pixell`, which needs C and Fortran compilers."
        ) from error

    if isinstance(source, str | os.PathLike):
        source = open_result(source) if info(source)["kind"] == "result" else open_map(source)
    array = _chosen(source, each(name))
    if set(OFFSETS) <= set(array.dims):
        # RA falls along a row, as in the maps that pixell makes.
        array = array.sortby("east", ascending=False).rename(north="dec", east="ra")
        grid = Grid.from_axes(array["ra"].values / 60, array["dec"].values / 60)
    else:
        refuse_if(
            not set(DIMS) <= set(array.dims),
            f"{array.name!r} is over {array.dims}, and so is no map or image. Choose another.",
        )
        grid = grid_of(array.coords.to_dataset())
    return enmap.ndmap(np.array(array.transpose(..., *DIMS)), WCS(wcs_header(grid)))


def _chosen(source: Any, names: list[str]) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        return source
    refuse_if(
        not isinstance(source, xr.Dataset),
        f"A {type(source).__name__} cannot be converted. Give a path, a Dataset or a DataArray.",
    )
    held = [n for n, v in source.items() if set(v.dims) >= set(DIMS) or set(v.dims) >= set(OFFSETS)]
    refuse_if(not held, "This holds no map or image. For a result, stack with image=True.")
    names = names or [name for name in ("I", "image") if name in held]
    if not names or not set(names) <= set(held):
        raise InputError(f"Name the variable to convert, from: {', '.join(held)}.")
    return source[names[0]] if len(names) == 1 else source[names].to_dataarray()
