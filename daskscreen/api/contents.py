"""The facts, tables and pictures of each kind of thing that `info` describes.

matplotlib is imported only once a picture is wanted, which in a terminal is never.
"""

import json
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import xarray as xr

from daskscreen.display import tables
from daskscreen.display.blocks import Block, Table
from daskscreen.display.info import Info
from daskscreen.io.layout import DIMS, grid_of
from daskscreen.io.results import selections, without_lazy
from daskscreen.physics.units import ARCMIN, quantity_of
from daskscreen.tasks import compute

# The most pixels along a picture's side, positions in a picture, and rows in an array's table.
SIDE, POSITIONS, ROWS = 600, 300_000, 40
# A result has one of each of these for all its estimators.
SHARED = ("n_used", "n_input", "n_dropped", "check_", "band_", "source_", "joint_")
BY_RADIUS = re.compile(r"(split_|null_)?(compare_)?(profile|error|model|best_fit|lensing_bias.*)")
WHOLE = {
    "result": {"profile", "error", "unit", "withheld", "chi2", "n_used", "n_dropped"},
    "fit": {"amplitude", "amplitude_error", "withheld", "best_fit", "chi2"},
}
NAMES = {"y": "Compton y", "tau": "optical depth τ"}
FORECAST = {"experiment", "sample", "estimator", "lmax", "clustering", "snr", *tables.BIASES}


def of_dataset(data: xr.Dataset) -> Info:
    """A result, a fit or a map. Of what is only a part of one, the variables are listed."""
    kind, names = data.attrs.get("kind"), set(data.variables)
    if kind in WHOLE and names >= WHOLE[kind] | {"estimator", "radius"}:
        return _of_result(without_lazy(data).compute())
    if set(DIMS) <= set(data.dims):
        return of_map(data)
    facts = {"kind": f"part of a {kind}" if kind else "dataset", "holds": list(map(str, data))}
    return Info(facts | {"over": _sizes(data)}, tables.of_caution(data))


def of_map(sky: xr.Dataset) -> Info:
    grid = grid_of(sky)
    beam, cut = sky.attrs.get("beam_fwhm", math.nan), sky.attrs.get("fourier_cut")
    facts = {
        "kind": sky.attrs.get("kind", "map"),
        "holds": [str(name) for name, values in sky.items() if values.ndim == 2],
        "grid": f"{'CEA' if grid.equal_area else 'CAR'}, {grid.shape[1]} × {grid.shape[0]} pixels "
        f"of up to {grid.pixel / ARCMIN:.3g}′",
        "covers": str(grid),
        "quantity": NAMES.get(held := quantity_of(sky.attrs), held),
        "unit": sky.attrs.get("unit") or "none",
        "band limit": f"ℓ = {min(sky.attrs.get('band_limit', grid.lmax), grid.lmax)}",
        "beam": "tabulated" if "beam" in sky else "none" if math.isnan(beam) else f"{beam:g}′",
        "mask threshold": sky.attrs.get("mask_threshold"),
        "Fourier cut": None if cut is None else "|ℓx| < {:g}, |ℓy| < {:g}".format(*cut),
        "transfer function": "tabulated" if "transfer" in sky else None,
        "pixel window": "in the map" if sky.attrs.get("pixel_window") else None,
        "format version": sky.attrs.get("format_version"),
    }
    facts |= json.loads(sky.attrs.get("settings", "{}"))
    more = (
        tables.of_checks(sky, in_full=True),
        tables.of_cross_spectrum(sky),
        tables.of_caution(sky),
    )
    known = {name: fact for name, fact in facts.items() if fact is not None}
    return Info(known, (block for some in more for block in some), partial(_map_pictures, sky))


def of_array(array: xr.DataArray) -> Info:
    """One variable of a map or a result, or a model's profile."""
    name = str(array.name or "values")
    if set(DIMS) <= set(array.dims) and min(array.sizes[dim] for dim in DIMS) > 1:
        array = array.transpose(..., *DIMS)
        planes = {
            " ".join([name, *map(str, index)]): array[index].reset_coords(drop=True)
            for index in np.ndindex(array.shape[:-2])
        }
        found = of_map(xr.Dataset(planes))
        # An array does not say what its map's unit, beam and band limit are.
        return Info(
            {key: found[key] for key in ("kind", "holds", "grid", "covers")}, (), found.pictures
        )
    array = compute(array, label="Reading the values") if array.chunks else array
    facts = {"kind": "array", "name": name, "over": _sizes(array)}
    if array.dtype.kind in "fiu" and array.ndim and array.notnull().any():
        facts["range"] = f"{array.min().item():.4g} to {array.max().item():.4g}"
    if not array.ndim:
        facts["value"] = _cell(array.item())
    return Info(facts, _values(array), partial(_array_pictures, array))


def of_catalog(frame: dd.DataFrame) -> Info:
    """A catalog, or photometry's rows. One pass gives the facts and the picture."""
    measured = {"status", "stack_weight"} <= set(frame.columns)
    parts = frame[["ra", "dec", *["status"] * measured]].to_delayed()
    work = [dask.delayed(_summary)(part, max(POSITIONS // len(parts), 1)) for part in parts]
    counts, ends, drawn = map(
        pd.concat, zip(*compute(work, label="Reading the catalog"), strict=True)
    )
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
        from daskscreen.plot.glance import draw_positions

        if len(drawn):
            title = "the objects that were measured" if measured else "the objects"
            ra, dec, count = drawn.to_numpy(float).T
            yield draw_positions(ra, dec, count, title)

    return Info(facts, [Table("Photometry", ["status", "rows"], rows)] * measured, pictures)


def of_forecast(table: pd.DataFrame) -> Info:
    def pictures() -> Iterator[Any]:
        from daskscreen.plot.forecast import draw_forecast

        yield draw_forecast([("", table)])

    return Info({"kind": "forecast", "rows": len(table)}, tables.of_forecast(table), pictures)


def _of_result(data: xr.Dataset) -> Info:
    """A stack's result or a fit, or the parts of one that were selected."""
    parts, is_fit = list(map(_with_dimensions, selections(data))), data.attrs["kind"] == "fit"

    def pictures() -> Iterator[Any]:
        from daskscreen.plot.fit import draw_fit
        from daskscreen.plot.points import draw_points, overlaid
        from daskscreen.plot.stack import profile_panels, selection_of

        if is_fit:
            yield draw_fit([("", part) for part in parts])
        elif panels := overlaid([(selection_of(part), profile_panels(part)) for part in parts]):
            yield draw_points(panels)

    held = quantity_of(data.attrs)
    attrs = parts[0].attrs | {
        "quantity": NAMES.get(held, held),
        "selection": [part.attrs["selection"] for part in parts if "selection" in part.attrs],
        "format version": data.attrs.get("format_version"),
    }
    names = ["kind", "selection", "map", "quantity", "catalog", "filters"]
    names += ["model", "free"] if is_fit else ["method", "covariance", "versions", "format version"]
    describe = tables.of_fit if is_fit else partial(tables.of_result, stored=True)
    blocks = (block for part in parts for block in describe(part))
    return Info({name: attrs[name] for name in names if attrs.get(name)}, blocks, pictures)


def _with_dimensions(data: xr.Dataset) -> xr.Dataset:
    """A result with the dimensions that the selection of one estimator or radius took away."""
    data = data.reset_coords("unit") if "unit" in data.coords else data
    by_estimator = [name for name in data if not str(name).startswith(SHARED)]
    by_radius = [name for name in data if BY_RADIUS.fullmatch(str(name))]
    for dim, names in (("estimator", by_estimator), ("radius", by_radius)):
        if dim not in data.dims:
            place = [data[dim].item()]
            data = data.drop_vars(dim)
            own = {name: data[name].expand_dims(dim, -(dim == "radius")) for name in names}
            data = data.assign(own).assign_coords({dim: place})
    return data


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
    from daskscreen.plot.cross_spectrum import cross_spectrum_panels
    from daskscreen.plot.glance import draw_maps
    from daskscreen.plot.points import draw_points

    fields = [str(name) for name, field in sky.items() if set(field.dims) == set(DIMS)]
    names = [n for n in ("I", "large", "small", "mask", "ivar") if n in fields] or fields
    step = math.ceil(max(sky.sizes[dim] for dim in DIMS) / SIDE)
    # A narrow strip keeps enough of its rows to be drawn.
    thinned = sky[names[:3]].thin({dim: min(step, max(sky.sizes[dim] // 50, 1)) for dim in DIMS})
    if names:
        yield draw_maps(compute(thinned, label="Reading the map"))
    if panels := cross_spectrum_panels(sky):
        yield draw_points(panels)


def _values(array: xr.DataArray) -> Iterator[Block]:
    if not _has_few_rows(array) or array.shape[-1] > ROWS:
        return
    labels = [[_cell(value) for value in array[dim].values] for dim in array.dims]
    header = [str(array.dims[-1]), *(labels[0] if array.ndim == 2 else ["value"])]
    rows = zip(labels[-1], np.atleast_2d(array.values).T, strict=True)
    yield Table("Values", header, [[label, *map(_cell, row)] for label, row in rows])


def _array_pictures(array: xr.DataArray) -> Iterator[Any]:
    from daskscreen.plot.glance import draw_curves
    from daskscreen.plot.pictures import Picture, draw_pictures

    if array.dtype.kind != "f" or not array.ndim or not array.notnull().any():
        return
    if array.dims[-2:] == ("north", "east"):
        axes = array["east"].values, array["north"].values
        images = array.values.reshape(-1, *array.shape[-2:])[:3]
        names = np.atleast_1d(array.coords.get("estimator", [""] * 3))
        # Estimators differ in their units, so each has a scale of its own.
        yield draw_pictures(
            [Picture("", one, *axes, str(n)) for n, one in zip(names, images, strict=False)]
        )
    elif _has_few_rows(array) and array[array.dims[-1]].dtype.kind in "fi":
        yield draw_curves(array)


def _has_few_rows(array: xr.DataArray) -> bool:
    return array.ndim == 1 or (array.ndim == 2 and len(array) <= 10)


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _sizes(data: xr.Dataset | xr.DataArray) -> str:
    return ", ".join(f"{dim} ({size:,})" for dim, size in data.sizes.items()) or "nothing"
