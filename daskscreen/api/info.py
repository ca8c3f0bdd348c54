"""What a file or an object is, and a result read back."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskscreen.api import contents
from daskscreen.api.maps import open_map
from daskscreen.display.info import Info
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, StoreError
from daskscreen.io.buckets import Url, file_system, is_bucket
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.maps.sources import split_choices
from daskscreen.io.paths import PathLike, absolute, is_url, place, reaching
from daskscreen.io.results import read_netcdf, with_joint_covariance
from daskscreen.io.stores import INDEX, is_store, open_zarr
from daskscreen.options import commands, takes
from daskscreen.options.inputs import CatalogOptions, MapOptions

FITS_SUFFIXES = {".fits", ".fit", ".fts", ".fz"}
# pixell keeps maps in these too.
MAP_SUFFIXES = FITS_SUFFIXES | {".hdf", ".h5", ".hdf5", ".npy"}


def open_result(source: PathLike) -> xr.Dataset:
    """Read a stack's result into memory.

    Parameters
    ----------
    source : path
        The folder that `stack` wrote, or its result.zarr, which may be at a URL; or a local file
        that `to_netcdf` saved.

    Returns
    -------
    xarray.Dataset
        What `stack` returned.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", out="out")
    >>> ds.open_result("out")["profile"].equals(result["profile"])
    True
    """
    if is_bucket(source) and (saved := Url(absolute(source))).is_file():
        with tempfile.TemporaryDirectory(prefix="daskscreen-") as folder:
            saved.download(copy := Path(folder, saved.name))
            try:
                return open_result(copy)
            except InputError as error:
                raise InputError(error.text.replace(str(copy), saved)) from None
    is_file = not is_url(source) and Path(absolute(source)).is_file()
    result = read_netcdf(source) if is_file else open_zarr(_result_inside(source) or source)
    if result.attrs.get("kind") != "result":
        raise InputError(f"{source} is not a result. Give the folder that stack wrote.")
    return with_joint_covariance(result.load())


@with_progress
@takes(*commands.INFO)
def info(source: Any, **options: Any) -> Info:
    """Say what a file holds, or anything that the package returns.

    A notebook displays the answer as tables, with any checks and cautions, and a picture. `print`
    gives the same as text.

    Parameters
    ----------
    source : path or object
        A map, legs, a catalog, photometry, a result, a fit, a forecast, a τ map or a simulation's
        truth; or a selection from one, or one of its variables.

    Returns
    -------
    dict
        The main facts by name, the first of which is the `kind`.

    Examples
    --------
    >>> ds.info("act.fits")["kind"]
    'map'
    >>> "Significance against zero" in str(ds.info(ds.open_result("stacked")))
    True
    """
    if isinstance(source, str | os.PathLike):
        return _of_path(source, options)
    reading = MapOptions.pick(options)
    if isinstance(source, xr.Dataset):
        return contents.of_dataset(
            open_map(source, **vars(reading)) if reading.changed() else source
        )
    if isinstance(source, xr.DataArray):
        return contents.of_array(source)
    if isinstance(source, np.ndarray) and hasattr(source, "wcs"):
        return _of_ndmap(source, reading)
    if isinstance(source, pd.DataFrame) and len(source) and set(source) >= contents.FORECAST:
        return contents.of_forecast(source)
    if isinstance(source, Info):
        return source
    if isinstance(source, dict) and source.get("kind") == "truth":
        return Info({"kind": "truth"} | {n: fact for n, fact in source.items() if fact is not None})
    if hasattr(source, "savefig"):
        return Info({"kind": "figure"}, (), lambda: [source])
    return contents.of_catalog(read_catalog(source, **vars(CatalogOptions.pick(options))))


def _of_ndmap(sky: Any, reading: MapOptions) -> Info:
    """Describe a pixell map. It may be a mask or an image, so only options make it a CMB map."""
    if reading.changed() or not sky.wcs.wcs.ctype[0].startswith("RA---CAR") or sky.wcs.wcs.crval[1]:
        return contents.of_map(open_map(sky, **vars(reading)))
    dec, ra = np.degrees(sky.posaxes())
    dims = (*(f"plane {number}" for number in range(sky.ndim - 2)), "dec", "ra")
    return contents.of_array(xr.DataArray(np.asarray(sky), {"dec": dec, "ra": ra}, dims))


def _of_path(source: PathLike, options: dict[str, Any]) -> Info:
    stored = is_store(source)
    kind = open_zarr(source, foreign=True).attrs.get("kind") if stored else None
    if kind == "result" or _result_inside(source) or _is_saved_result(source):
        return contents.of_dataset(open_result(source))
    if kind == "fit":
        return contents.of_dataset(open_zarr(source).load())
    not_a_map = None
    path, _ = split_choices(source)
    found = is_url(path) or Path(path).exists()
    # A link's own name may have the suffix that tells, and a URL has it before its query.
    names = (Path(name.partition("?")[0].lower()) for name in (path, str(source)))
    if stored or (found and any(MAP_SUFFIXES & set(name.suffixes) for name in names)):
        try:
            return contents.of_map(open_map(source, **vars(MapOptions.pick(options))))
        except InputError as error:
            if stored or isinstance(error, StoreError):
                raise
            not_a_map = error.text
    try:
        frame = read_catalog(source, **vars(CatalogOptions.pick(options)))
    except InputError as error:
        if not_a_map in (None, error.text):
            raise
        raise InputError(f"As a map: {not_a_map} As a catalog: {error.text}") from None
    return contents.of_catalog(frame)


def _result_inside(folder: PathLike) -> str | None:
    inside = f"{absolute(folder)}/result.zarr"
    if is_bucket(inside) or not is_url(inside):
        return inside if place(inside).exists() else None
    # A web server need not list its folders, and may ignore what follows a query.
    with reaching(folder):
        system, path = file_system(inside)
        return inside if "?" not in inside and system.exists(f"{path}/{INDEX}") else None


def _is_saved_result(path: PathLike) -> bool:
    with suppress(InputError):
        return Path(path).suffix == ".nc" and bool(open_result(path))
    return False
