"""What a file or an object is: the facts, tables and pictures of each kind.

matplotlib is imported only once a picture is wanted, which in a terminal is never.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import xarray as xr

from daskscreen.api.maps import open_map
from daskscreen.api.reports import open_result, result_inside
from daskscreen.display import tables
from daskscreen.display.blocks import Block, Table
from daskscreen.display.notebook import Info, with_progress
from daskscreen.display.parts import selections
from daskscreen.errors import InputError, StoreError
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.maps.sources import split_choices
from daskscreen.options import commands, takes
from daskscreen.options.inputs import CatalogOptions, MapOptions
from daskscreen.physics.units import ARCMIN, quantity_of
from daskscreen.storage.layout import DIMS, grid_of
from daskscreen.storage.locations import Location, PathLike
from daskscreen.storage.results import without_lazy
from daskscreen.storage.stores import is_store, open_zarr
from daskscreen.tasks import compute

FITS_SUFFIXES = {".fits", ".fit", ".fts", ".fz"}
# pixell keeps maps in these too.
MAP_SUFFIXES = FITS_SUFFIXES | {".hdf", ".h5", ".hdf5", ".npy"}
# The most pixels along a picture's side, positions in a picture, and rows in an array's table.
SIDE, POSITIONS, ROWS = 600, 300_000, 40
WHOLE = {
    "result": {"profile", "error", "unit", "withheld", "chi2"},
    "fit": {"amplitude", "amplitude_error", "withheld", "best_fit", "chi2"},
}
NAMES = {"temperature": "temperature", "y": "Compton y", "tau": "optical depth τ", "other": "other"}
FORECAST = {"experiment", "sample", "estimator", "lmax", "clustering", "snr", *tables.BIASES}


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
        return _of_dataset(open_map(source, **vars(reading)) if reading.changed() else source)
    if isinstance(source, xr.DataArray):
        return _of_array(source)
    if isinstance(source, np.ndarray) and hasattr(source, "wcs"):
        return _of_ndmap(source, reading)
    if isinstance(source, pd.DataFrame) and len(source) and set(source) >= FORECAST:
        return _of_forecast(source)
    if isinstance(source, Info):
        return source
    if isinstance(source, dict) and source.get("kind") == "truth":
        return Info({"kind": "truth"} | {n: fact for n, fact in source.items() if fact is not None})
    if hasattr(source, "savefig"):
        return Info({"kind": "figure"}, (), lambda: [source])
    return _of_catalog(read_catalog(source, **vars(CatalogOptions.pick(options))))


def _of_ndmap(sky: Any, reading: MapOptions) -> Info:
    """Describe a pixell map. It may be a mask or an image, so only options make it a CMB map."""
    if reading.changed() or not sky.wcs.wcs.ctype[0].startswith("RA---CAR") or sky.wcs.wcs.crval[1]:
        return _of_map(open_map(sky, **vars(reading)))
    dec, ra = map(np.degrees, sky.posaxes())
    dims = (*(f"plane {number}" for number in range(sky.ndim - 2)), "dec", "ra")
    return _of_array(xr.DataArray(np.asarray(sky), {"dec": dec, "ra": ra}, dims))


def _of_path(source: PathLike, options: dict[str, Any]) -> Info:
    stored = is_store(source)
    kind = open_zarr(source, foreign=True).attrs.get("kind") if stored else None
    if kind == "result" or result_inside(source) or _is_saved_result(source):
        return _of_dataset(open_result(source))
    if kind == "fit":
        return _of_dataset(open_zarr(source).load())
    not_a_map = None
    path, _ = split_choices(source)
    found = Location(path).is_slow or Location(path).exists()
    # A link's own name may have the suffix that tells, and a URL has it before its query.
    names = (Path(name.partition("?")[0].lower()) for name in (path, str(source)))
    if stored or (found and any(MAP_SUFFIXES & set(name.suffixes) for name in names)):
        try:
            return _of_map(open_map(source, **vars(MapOptions.pick(options))))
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
    return _of_catalog(frame)


def _is_saved_result(path: PathLike) -> bool:
    with suppress(InputError):
        return Path(path).suffix == ".nc" and bool(open_result(path))
    return False


def _of_dataset(data: xr.Dataset) -> Info:
    """A result, a fit or a map. Of what is only a part of one, the variables are listed."""
    kind, names = data.attrs.get("kind"), set(data.variables)
    if kind in WHOLE and names >= WHOLE[kind] | {"estimator", "radius"}:
        return _of_result(without_lazy(data).compute())
    if set(DIMS) <= set(data.dims):
        return _of_map(data)
    facts = {"kind": f"part of a {kind}" if kind else "dataset", "holds": list(map(str, data))}
    return Info(facts | {"over": _sizes(data)}, tables.of_caution(data))


def _of_map(sky: xr.Dataset) -> Info:
    grid = grid_of(sky)
    beam, cut = sky.attrs.get("beam_fwhm", math.nan), sky.attrs.get("fourier_cut")
    facts = {
        "kind": sky.attrs.get("kind", "map"),
        "holds": [str(name) for name, values in sky.items() if values.ndim == 2],
        "grid": f"{'CEA' if grid.equal_area else 'CAR'}, {grid.shape[1]} × {grid.shape[0]} pixels "
        f"of up to {grid.pixel / ARCMIN:.3g}′",
        "covers": str(grid),
        "quantity": NAMES[quantity_of(sky.attrs)],
        "unit": sky.attrs.get("unit") or "none",
        "band limit": f"ℓ = {min(sky.attrs.get('band_limit', grid.lmax), grid.lmax)}",
        "beam": "tabulated" if "beam" in sky else "none" if math.isnan(beam) else f"{beam:g}′",
        "frequency": f"{sky.attrs['frequency']:g} GHz" if sky.attrs.get("frequency") else None,
        "mask threshold": sky.attrs.get("mask_threshold"),
        "Fourier cut": None if cut is None else "|ℓx| < {:g}, |ℓy| < {:g}".format(*cut),
        "transfer function": "tabulated" if "transfer" in sky else None,
        "pixel window": "in the map" if sky.attrs.get("pixel_window") else None,
        "format version": sky.attrs.get("format_version"),
    }
    facts |= json.loads(sky.attrs.get("settings", "{}"))
    more = [*tables.of_checks(sky, in_full=True), *tables.of_cross_spectrum(sky)]
    known = {name: fact for name, fact in facts.items() if fact is not None}
    return Info(known, [*more, *tables.of_caution(sky)], partial(_map_pictures, sky))


def _of_array(array: xr.DataArray) -> Info:
    """One variable of a map or a result, or a model's profile."""
    name = str(array.name or "values")
    if set(DIMS) <= set(array.dims) and min(array.sizes[dim] for dim in DIMS) > 1:
        array = array.transpose(..., *DIMS)
        planes = {
            " ".join([name, *map(str, index)]): array[index].reset_coords(drop=True)
            for index in np.ndindex(array.shape[:-2])
        }
        found = _of_map(xr.Dataset(planes))
        # An array does not say what its map's unit, beam and band limit are.
        known = {key: found[key] for key in ("kind", "holds", "grid", "covers")}
        return Info(known, (), found.pictures)
    array = compute(array, label="Reading the values") if array.chunks else array
    facts = {"kind": "array", "name": name, "over": _sizes(array)}
    if array.dtype.kind in "fiu" and array.ndim and array.notnull().any():
        facts["range"] = f"{array.min().item():.4g} to {array.max().item():.4g}"
    if not array.ndim:
        facts["value"] = _cell(array.item())
    return Info(facts, _values(array), partial(_array_pictures, array))


def _of_catalog(frame: dd.DataFrame) -> Info:
    """A catalog, or photometry's rows. One pass gives the facts and the picture."""
    measured = {"status", "stack_weight"} <= set(frame.columns)
    parts = frame[["ra", "dec", *["status"] * measured]].to_delayed()
    work = [dask.delayed(_summary)(part, max(POSITIONS // len(parts), 1)) for part in parts]
    summaries = compute(work, label="Reading the catalog")
    counts, ends, drawn = map(pd.concat, zip(*summaries, strict=True))
    counts = counts.groupby(level=0, sort=False).sum()
    facts = {
        "kind": "catalog",
        "rows": int(counts.pop("rows")),
        "rows with no position": int(counts.pop("unplaced")),
        "covers": ", ".join(
            f"{label} {ends[name].min():.2f}° to {ends[name].max():.2f}°"
            for name, label in (("ra", "RA"), ("dec", "Dec"))
        ),
        "partitions": frame.npartitions,
        "columns": list(frame.columns),
    }
    rows = [[str(status), f"{count:,}"] for status, count in counts.items() if count]

    def pictures() -> Iterator[Any]:
        from daskscreen.plot.sky import draw_positions

        if len(drawn):
            title = "the objects that were measured" if measured else "the objects"
            ra, dec, count = drawn.to_numpy(float).T
            yield draw_positions(ra, dec, count, title)

    return Info(facts, [Table("Photometry", ["status", "rows"], rows)] * measured, pictures)


def _of_forecast(table: pd.DataFrame) -> Info:
    def pictures() -> Iterator[Any]:
        from daskscreen.plot.forecast import draw_forecast

        yield draw_forecast([("", table)])

    return Info({"kind": "forecast", "rows": len(table)}, tables.of_forecast(table), pictures)


def _of_result(data: xr.Dataset) -> Info:
    """A stack's result or a fit, or the parts of one that were selected."""
    parts, is_fit = selections(data), data.attrs["kind"] == "fit"

    def pictures() -> Iterator[Any]:
        from daskscreen.api.plots import plot_fit, plot_profile

        with suppress(InputError):  # A profile may have no values.
            yield plot_fit(data) if is_fit else plot_profile(data)

    attrs = parts[0].attrs | {
        "quantity": NAMES[quantity_of(data.attrs)],
        "selection": [part.attrs["selection"] for part in parts if "selection" in part.attrs],
        "format version": data.attrs.get("format_version"),
    }
    names = ["kind", "selection", "map", "quantity", "catalog", "filters"]
    names += ["model", "free"] if is_fit else ["method", "covariance", "versions", "format version"]
    describe = tables.of_fit if is_fit else partial(tables.of_result, stored=True)
    blocks = (block for part in parts for block in describe(part))
    return Info({name: attrs[name] for name in names if attrs.get(name)}, blocks, pictures)


def _summary(rows: pd.DataFrame, most: int) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame]:
    """A partition's counts, its extremes, and some positions with the rows that each stands for."""
    counts = pd.Series({"rows": len(rows), "unplaced": rows["ra"].isna().sum()})
    places = rows[["ra", "dec"]]
    ends = places.agg(["min", "max"])
    if "status" in rows:
        counts = pd.concat([counts, rows["status"].value_counts(sort=False)])
        places = places[(rows["status"] == "used").to_numpy()]
    step = len(places) // most + 1
    return counts, ends, places.iloc[::step].dropna().assign(count=step)


def _map_pictures(sky: xr.Dataset) -> Iterator[Any]:
    from daskscreen.api.plots import plot_cross_spectrum
    from daskscreen.plot.sky import draw_maps

    fields = [str(name) for name, field in sky.items() if set(field.dims) == set(DIMS)]
    names = [n for n in ("I", "large", "small", "mask", "ivar") if n in fields] or fields
    step = math.ceil(max(sky.sizes[dim] for dim in DIMS) / SIDE)
    # A narrow strip keeps enough of its rows to be drawn.
    thinned = sky[names[:3]].thin({dim: min(step, max(sky.sizes[dim] // 50, 1)) for dim in DIMS})
    if names:
        yield draw_maps(compute(thinned, label="Reading the map"))
    if "cross" in sky:
        yield plot_cross_spectrum(sky)


def _values(array: xr.DataArray) -> Iterator[Block]:
    if array.ndim not in (1, 2) or array.shape[-1] > ROWS or array.size > 10 * array.shape[-1]:
        return
    labels = [[_cell(value) for value in array[dim].values] for dim in array.dims]
    header = [str(array.dims[-1]), *(labels[0] if array.ndim == 2 else ["value"])]
    rows = zip(labels[-1], np.atleast_2d(array.values).T, strict=True)
    yield Table("Values", header, [[label, *map(_cell, row)] for label, row in rows])


def _array_pictures(array: xr.DataArray) -> Iterator[Any]:
    from daskscreen.plot.pictures import draw_array

    has_values = array.dtype.kind == "f" and array.ndim and array.notnull().any()
    if has_values and (figure := draw_array(array)):
        yield figure


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _sizes(data: xr.Dataset | xr.DataArray) -> str:
    return ", ".join(f"{dim} ({size:,})" for dim, size in data.sizes.items()) or "nothing"
