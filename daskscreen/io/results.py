"""A stack's result on disk: a zarr store for programs, and a table for people."""

import io
from pathlib import Path

import numpy as np
import xarray as xr

from daskscreen.io.stores import ZARR_FORMAT


def write_result(result: xr.Dataset, path: Path) -> None:
    result.to_zarr(path, zarr_format=ZARR_FORMAT, consolidated=True)


def as_ecsv(result: xr.Dataset) -> bytes:
    """One row a ring, with a profile and an error column for each estimator, bin and null test."""
    from astropy.table import Table

    outer = result["radius"].values
    table = Table({"radius_inner": np.r_[0, outer[:-1]], "radius": outer}, units=["arcmin"] * 2)
    for name in result["estimator"].values:
        own = result.sel(estimator=name)
        columns = {name: own["profile"], f"{name}_error": own["error"]}
        if "model" in own:
            columns[f"{name}_model"] = own["model"]
        for prefix, dim in (("split", "bin"), ("null", "null")):
            for label in own[dim].values if dim in own.dims else ():
                part = own.sel({dim: label})
                columns[f"{name}_{dim}_{label}"] = part[f"{prefix}_profile"]
                columns[f"{name}_{dim}_{label}_error"] = part[f"{prefix}_error"]
        for column, values in columns.items():
            table[str(column)] = values.values
            table[str(column)].unit = own["unit"].item() or None
    scalars = [
        name
        for name, value in result.items()
        if not any("radius" in d or d in ("north", "source") for d in map(str, value.dims))
    ]
    labels = [name for name in ("estimator", "reason", "check") if name in result.coords]
    table.meta = {str(name): result[name].values.tolist() for name in [*scalars, *labels]}
    table.meta["settings"] = dict(result.attrs)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    return text.getvalue().encode()


def sources_as_ecsv(result: xr.Dataset) -> bytes:
    """The sources that were masked, brightest first."""
    from astropy.table import Table

    columns = {str(n).removeprefix("source_"): v for n, v in result.items() if "source" in v.dims}
    units = [column.attrs["units"] or None for column in columns.values()]
    table = Table({name: column.values for name, column in columns.items()}, units=units)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    return text.getvalue().encode()
