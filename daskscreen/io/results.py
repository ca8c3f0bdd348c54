"""A stack's result or a fit: what a selection of it holds, its store, and its tables."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import InputError, plain
from daskscreen.io.layout import ZARR_FORMAT
from daskscreen.io.outputs import check_version
from daskscreen.io.paths import PathLike, absolute
from daskscreen.physics.estimators import is_filtered, measured_by

# The most values that a variable may have, to stand in a table's header.
HEADER_VALUES = 400
# The most entries whose joint covariance is held, stored and printed as a matrix.
MOST_ENTRIES = 1024
_CHI2_NOTE = (
    "Do not invert this as it is: neighbouring rings are nearly degenerate, and the result's",
    "chi2 keeps only the leading modes. daskscreen.log_likelihood uses the same ones.",
)
LENSING_CAUTION = (
    "is biased by CMB lensing, by about 17% in the first ring for a CMASS halo; "
    "--filters hardened removes that."
)
NO_LENSING = "Lensing biases these filters, and the model has none. Give --kappa or --halo."
# By the dimension of some parts of a run: their variables' prefix, and the option that made them.
PARTS = {"bin": ("split_", "bins"), "null": ("null_", "null"), "compare": ("compare_", "compare")}
# What is still true of a part, and what else is true of another map at the same objects.
OF_ANY_PART, OF_ANY_MAP = ("unit", "check_", "source_"), ("n_used", "n_input", "n_dropped")


def selections(result: xr.Dataset, but: str = "") -> list[xr.Dataset]:
    """The bins, null tests or compared maps that were selected, each as a result of its own.

    `sel` and `isel` leave the whole catalog's `profile` beside the selected `split_profile`. Here
    the part's variables take its place, and the attribute `selection` names the part. A result
    with all its parts stays as it is, and so does the dimension `but`.
    """
    chosen = [dim for dim in PARTS if _is_selected(result, dim)]
    if {"bin", "null"} <= set(chosen):  # A null test is of the whole catalog, and not of a bin.
        apart = [_without(result, other) for other in ("null", "bin") if other != but]
        return [part for some in apart for part in selections(some, but)]
    found = [without_idle_filters(result)]
    for dim in (dim for dim in chosen if dim != but):
        if dim in result.dims:
            found = [some.isel({dim: n}) for some in found for n in range(result.sizes[dim])]
        found = [_part(some, dim) for some in found]
    return found


def without_idle_filters(result: xr.Dataset) -> xr.Dataset:
    """A result or a fit. If it has only mean and ksz, it names no filters and no bias of theirs."""
    if any(map(is_filtered, np.atleast_1d(result["estimator"]))):
        return result
    attrs = result.attrs | {"filters": ""}
    caution = attrs.pop("caution", "").replace(NO_LENSING, "").strip()
    plain = result.copy()
    plain.attrs = attrs | ({"caution": caution} if caution and attrs.get("kind") == "fit" else {})
    return plain


def _without(result: xr.Dataset, dim: str) -> xr.Dataset:
    return result.drop_vars([name for name in result if str(name).startswith(PARTS[dim][0])])


def _is_selected(result: xr.Dataset, dim: str) -> bool:
    prefix, option = PARTS[dim]
    count = np.size(result.attrs.get(option, [])) - (dim == "bin")
    return f"{prefix}profile" in result and result.sizes.get(dim, 0) < max(count, 1)


def _part(result: xr.Dataset, dim: str) -> xr.Dataset:
    prefix, names = PARTS[dim][0], list(map(str, result))
    kept = [name for name in names if name.startswith(OF_ANY_PART)]
    kept += [name for name in names if dim == "compare" and name.endswith(OF_ANY_MAP)]
    # These are of the agreement between parts, and so keep their names.
    kept += [name for name in names if dim == "compare" and name == "compare_pte"]
    own = [n for n in names if prefix in n and n not in (*kept, "split_consistency_pte")]
    part = result[kept + own].rename({name: name.replace(prefix, "") for name in own})
    if dim == "bin":
        label = f"{part['bin_low']:g} ≤ {part.attrs['split_by']} < {part['bin_high']:g}"
    elif dim == "compare":
        label = part["compare_name"].item().rstrip("/").rpartition("/")[2]
    else:
        label = f"{part['null'].item()} null"
        if label == "shuffled null" and "estimator" in part.dims:  # Only ksz uses velocities.
            part = part.sel(estimator=part["estimator"] == "ksz")
    earlier = part.attrs.get("selection")
    return part.assign_attrs(selection=f"{earlier}, {label}" if earlier else label)


def with_joint_covariance(result: xr.Dataset) -> xr.Dataset:
    """A result with `joint_covariance` = dᵀ·d, if it has only the `joint_deviations` d.

    A small matrix replaces them. A large one is a dask array, whose blocks are made when read.
    """
    if "joint_covariance" in result or "joint_deviations" not in result:
        return result
    rows = result["joint_deviations"].values
    if rows.shape[1] > MOST_ENTRIES:
        rows = da.from_array(rows, (-1, MOST_ENTRIES))
    else:
        result = result.drop_vars("joint_deviations")
    return result.assign(joint_covariance=(("entry", "entry_2"), rows.T @ rows))


def without_lazy(result: xr.Dataset) -> xr.Dataset:
    """A result without its joint covariance, if that is lazy."""
    return result.drop_vars(["joint_covariance"] if "joint_deviations" in result else [])


def write_result(result: xr.Dataset, path: Path) -> None:
    without_lazy(result).to_zarr(path, zarr_format=ZARR_FORMAT, consolidated=True)


def portable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as netCDF can hold them too: "" for None, 0 or 1 for a switch, and else JSON."""
    return {name: _portable(value) for name, value in attrs.items()}


def _portable(value: Any) -> Any:
    if value is None or isinstance(value, bool):
        return "" if value is None else int(value)
    kinds = set(map(type, value)) if isinstance(value, list) else set()
    is_mixed = not (kinds <= {str} or kinds <= {int, float})
    is_wide = isinstance(value, int) and abs(value) >= 2**63
    return json.dumps(value) if is_mixed or is_wide or isinstance(value, dict) else value


def read_netcdf(path: PathLike) -> xr.Dataset:
    """What `to_netcdf` saved, with the attributes that it had before."""
    try:
        result = xr.load_dataset(absolute(path))
    except (OSError, ValueError):
        raise InputError(f"{path} is not a result. Give the folder that stack wrote.") from None
    for name, value in result.attrs.items():
        # netCDF does not tell a list of one value from that value.
        is_list = name in ("estimator", "null", "radii", "plot_format")
        result.attrs[name] = (np.atleast_1d(value) if is_list else np.asarray(value)).tolist()
    check_version(result.attrs.get("format_version", 1), path)
    return result


def covariances_as_text(result: xr.Dataset) -> dict[str, bytes]:
    """The covariances that a result has, by file name, as `numpy.loadtxt` reads them."""
    files, radii = {}, " ".join(f"{radius:g}" for radius in result["radius"].values)
    if result["covariance"].notnull().any():
        blocks = (result.sel(estimator=name) for name in result["estimator"].values)
        head = f"The covariance of each estimator's profile ({result.attrs['covariance']} errors)."
        text = _commented(head, f"Outer radii in arcmin: {radii}", *_CHI2_NOTE)
        for own in blocks:
            unit = f", in ({own['unit'].item()})^2" if own["unit"].item() else ""
            name = own["estimator"].item()
            text += _commented(f"{name}{unit}: {measured_by(name, own.attrs)}")
            text += _rows(own["covariance"])
        files["covariance.txt"] = text
    if "joint_covariance" in without_lazy(result) and result["joint_covariance"].notnull().any():
        labels = [result[f"entry_{n}"].values for n in ("sample", "map", "estimator", "radius")]
        rows = (
            f"{n}: {', '.join(map(str, row))}" for n, row in enumerate(zip(*labels, strict=True))
        )
        head = "The joint covariance. Each row is an entry: sample, map, estimator, outer radius."
        files["joint_covariance.txt"] = _commented(head, *rows) + _rows(result["joint_covariance"])
    return files


def _commented(*lines: str) -> bytes:
    return "".join(f"# {plain(line)}\n" for line in lines).encode()


def _rows(matrix: xr.DataArray) -> bytes:
    np.savetxt(text := io.BytesIO(), matrix.values, "% .16e")
    return text.getvalue()


def as_ecsv(result: xr.Dataset) -> bytes:
    """One row a ring, with a profile and an error column for each estimator, bin, null and map."""
    from astropy.table import Table

    outer = result["radius"].values
    table = Table({"radius_inner": np.r_[0, outer[:-1]], "radius": outer}, units=["arcmin"] * 2)
    for name in result["estimator"].values:
        own = result.sel(estimator=name)
        columns = {name: own["profile"], f"{name}_error": own["error"]}
        if "model" in own:
            columns[f"{name}_model"] = own["model"]
        for prefix, dim in (("split", "bin"), ("null", "null"), ("compare", "compare")):
            for number in range(own.sizes.get(dim, 0)):
                part = own.isel({dim: number})
                label = part["null"].item() if dim == "null" else number
                columns[f"{name}_{dim}_{label}"] = part[f"{prefix}_profile"]
                columns[f"{name}_{dim}_{label}_error"] = part[f"{prefix}_error"]
        for column, values in columns.items():
            table[str(column)] = values.values
            table[str(column)].unit = own["unit"].item() or None
            table[str(column)].description = measured_by(name, result.attrs)
    scalars = [
        name
        for name, value in result.items()
        if value.size <= HEADER_VALUES
        and not any(
            "radius" in d or d in ("north", "source", "entry") for d in map(str, value.dims)
        )
    ]
    dims = {dim for name in scalars for dim in result[name].dims}
    labels = [name for name, value in result.coords.items() if dims >= set(value.dims)]
    table.meta = {str(name): result[name].values.tolist() for name in [*scalars, *labels]}
    table.meta["settings"] = dict(result.attrs)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    return text.getvalue().encode()


def write_fit_table(fit: xr.Dataset, path: Path) -> None:
    """One row for each estimator in the whole catalog, then in each bin."""
    from astropy.table import Table

    count, bins = fit.sizes["estimator"], fit.sizes.get("bin", 0)
    table = Table({"estimator": np.tile(fit["estimator"].values.astype(str), 1 + bins)})
    for edge in ("bin_low", "bin_high") if "bin_low" in fit.coords else ():
        table[edge] = np.r_[[np.nan] * bool(bins), fit[edge].values].repeat(count)
    for name, values in fit.items():
        if values.dims == ("estimator",) and name != "unit":
            column = np.r_[values.values, fit[f"split_{name}"].values.ravel() if bins else []]
            table[name] = column.astype(str if name == "withheld" else float)
            table[name].unit = values.attrs.get("units")
            table[name].description = values.attrs.get("long_name")
    table.meta["settings"] = dict(fit.attrs)
    table.write(path, format="ascii.ecsv")


def sources_as_ecsv(result: xr.Dataset) -> bytes:
    """The sources that were masked, brightest first."""
    from astropy.table import Table

    columns = {str(n).removeprefix("source_"): v for n, v in result.items() if "source" in v.dims}
    units = [column.attrs["units"] or None for column in columns.values()]
    table = Table({name: column.values for name, column in columns.items()}, units=units)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    return text.getvalue().encode()
