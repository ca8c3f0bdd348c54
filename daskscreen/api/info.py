"""What a map, a catalog or a result holds."""

import json
import math
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from daskscreen.api.maps import open_map
from daskscreen.errors import InputError, StoreError
from daskscreen.io.buckets import Url, file_system, is_bucket
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.layout import grid_of
from daskscreen.io.maps.sources import split_choices
from daskscreen.io.paths import PathLike, absolute, is_url, place, reaching
from daskscreen.io.results import read_netcdf
from daskscreen.io.stores import INDEX, is_store, open_zarr
from daskscreen.options import commands, takes
from daskscreen.options.inputs import CatalogOptions, MapOptions
from daskscreen.physics.units import ARCMIN
from daskscreen.tasks import compute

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
    return result.load()


@takes(*commands.INFO)
def info(source: PathLike, **options: Any) -> dict[str, Any]:
    """Say what a map, a catalog or a result holds.

    Parameters
    ----------
    source : path
        A map, a catalog, or the folder that `stack` wrote.

    Returns
    -------
    dict
        The main facts by name, the first of which is the `kind`.

    Examples
    --------
    >>> ds.info("act.fits")["kind"]
    'map'
    """
    stored = is_store(source)
    if (
        _result_inside(source)
        or _is_saved_result(source)
        or (stored and open_zarr(source, foreign=True).attrs.get("kind") == "result")
    ):
        return _result(open_result(source))
    not_a_map = None
    path, _ = split_choices(source)
    found = is_url(path) or Path(path).exists()
    # A link's own name may have the suffix that tells, and a URL has it before its query.
    names = (Path(name.partition("?")[0].lower()) for name in (path, str(source)))
    if stored or (found and any(MAP_SUFFIXES & set(name.suffixes) for name in names)):
        try:
            return _map(open_map(source, **vars(MapOptions.pick(options))))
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
    ra, dec = frame["ra"], frame["dec"]
    work = [ra.size, ra.count(), ra.min(), ra.max(), dec.min(), dec.max()]
    rows, placed, *bounds = compute(work, label="Reading the catalog")
    return {
        "kind": "catalog",
        "rows": int(rows),
        "rows with no position": int(rows - placed),
        "covers": "RA {:.2f}° to {:.2f}°, Dec {:.2f}° to {:.2f}°".format(*bounds),
        "partitions": frame.npartitions,
        "columns": list(frame.columns),
    }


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


def _map(sky: xr.Dataset) -> dict[str, Any]:
    grid = grid_of(sky)
    beam, cut = sky.attrs.get("beam_fwhm", math.nan), sky.attrs.get("fourier_cut")
    facts = {
        "kind": sky.attrs.get("kind", "map"),
        "holds": [str(name) for name, values in sky.items() if values.ndim == 2],
        "grid": f"{'CEA' if grid.equal_area else 'CAR'}, {grid.shape[1]} × {grid.shape[0]} pixels "
        f"of up to {grid.pixel / ARCMIN:.3g}′",
        "covers": str(grid),
        "unit": sky.attrs.get("unit") or "none",
        "band limit": f"ℓ = {sky.attrs.get('band_limit', grid.lmax)}",
        "beam": "tabulated" if "beam" in sky else "none" if math.isnan(beam) else f"{beam:g}′",
        "mask threshold": sky.attrs.get("mask_threshold"),
        "Fourier cut": None if cut is None else "|ℓx| < {:g}, |ℓy| < {:g}".format(*cut),
        "transfer function": "tabulated" if "transfer" in sky else None,
        "pixel window": "in the map" if sky.attrs.get("pixel_window") else None,
        "format version": sky.attrs.get("format_version"),
    }
    facts |= json.loads(sky.attrs.get("settings", "{}"))
    return {name: fact for name, fact in facts.items() if fact is not None}


def _result(result: xr.Dataset) -> dict[str, Any]:
    names = ("kind", "map", "catalog", "filters", "method", "covariance", "versions")
    facts = {name: result.attrs[name] for name in names}
    return facts | {"format version": result.attrs["format_version"]}
