"""A stack's result or a fit: its store, and its tables as text."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import InputError, StoreError, plain
from daskscreen.physics.estimators import measured_by
from daskscreen.storage.layout import ZARR_FORMAT
from daskscreen.storage.locations import Location
from daskscreen.storage.outputs import check_version
from daskscreen.storage.stores import add_checksums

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
EMISSION_CAUTION = (
    "hardened keeps a bias from the objects' emission, of up to about 10% of τ at 150 GHz and more "
    "at 90; docs/hardened.md, under What is left, has the sizes and the remedies."
)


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
    add_checksums(Location(path))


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


def read_netcdf(path: Location) -> xr.Dataset:
    """What `to_netcdf` saved, with the attributes that it had before."""
    try:
        result = xr.load_dataset(io.BytesIO(path.read_bytes()))
    except StoreError:
        raise
    except (OSError, ValueError):
        raise InputError(f"{path} is not a result. Give the folder that stack wrote.") from None
    for name, value in result.attrs.items():
        # netCDF does not tell a list of one value from that value.
        is_list = name in ("estimator", "null", "radii", "plot_format")
        is_list |= name.endswith("_beam_fwhm")
        result.attrs[name] = (np.atleast_1d(value) if is_list else np.asarray(value)).tolist()
    check_version(result.attrs.get("format_version", 1), path)
    return result


def as_tables(result: xr.Dataset) -> dict[str, bytes]:
    """A stack's text files, by name."""
    files = {"profile.ecsv": _profiles(result)} | _covariances(result)
    if "source" in result.dims:
        found = {str(n).removeprefix("source_"): v for n, v in result.items() if "source" in v.dims}
        columns = {name: (v.values, v.attrs.get("units", ""), None) for name, v in found.items()}
        files["masked_sources.ecsv"] = _ecsv(columns, {})
    return files


def _ecsv(columns: Mapping[str, tuple[Any, Any, Any]], meta: Mapping[str, Any]) -> bytes:
    """An ECSV table of columns, each of which is its values, its unit and its description."""
    from astropy.table import Column, Table

    table = Table(meta=meta)
    for name, (values, unit, description) in columns.items():
        table[name] = Column(values, unit=unit or None, description=description)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    return text.getvalue().encode()


def _covariances(result: xr.Dataset) -> dict[str, bytes]:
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
        entries = zip(*labels, strict=True)
        rows = (f"{n}: {', '.join(map(str, entry))}" for n, entry in enumerate(entries))
        head = "The joint covariance. Each row is an entry: sample, map, estimator, outer radius."
        files["joint_covariance.txt"] = _commented(head, *rows) + _rows(result["joint_covariance"])
    return files


def _commented(*lines: str) -> bytes:
    return "".join(f"# {plain(line)}\n" for line in lines).encode()


def _rows(matrix: xr.DataArray) -> bytes:
    np.savetxt(text := io.BytesIO(), matrix.values, "% .16e")
    return text.getvalue()


def _profiles(result: xr.Dataset) -> bytes:
    """One row a ring, with a profile and an error column for each estimator, bin, null and map."""
    outer = result["radius"].values
    radii = {"radius_inner": np.r_[0, outer[:-1]], "radius": outer}
    columns: dict[str, Any] = {name: (values, "arcmin", None) for name, values in radii.items()}
    for name in result["estimator"].values.tolist():
        own = result.sel(estimator=name)
        curves = {name: own["profile"], f"{name}_error": own["error"]}
        if "model" in own:
            curves[f"{name}_model"] = own["model"]
        for prefix, dim in (("split", "bin"), ("null", "null"), ("compare", "compare")):
            for number in range(own.sizes.get(dim, 0)):
                part = own.isel({dim: number})
                label = part["null"].item() if dim == "null" else number
                curves[f"{name}_{dim}_{label}"] = part[f"{prefix}_profile"]
                curves[f"{name}_{dim}_{label}_error"] = part[f"{prefix}_error"]
        meaning = own["unit"].item(), measured_by(name, result.attrs)
        columns |= {column: (curve.values, *meaning) for column, curve in curves.items()}
    apart = {"radius", "radius_2", "north", "source", "entry"}
    small = [n for n, v in result.items() if v.size <= HEADER_VALUES and apart.isdisjoint(v.dims)]
    dims = {dim for name in small for dim in result[name].dims}
    labels = [name for name, value in result.coords.items() if dims >= set(value.dims)]
    meta = {str(name): result[name].values.tolist() for name in [*small, *labels]}
    return _ecsv(columns, meta | {"settings": dict(result.attrs)})


def fit_table(fit: xr.Dataset) -> bytes:
    """A fit as ECSV: one row for each estimator in the whole catalog, then in each bin.

    A joint fit has one row.
    """
    if "part" in fit.dims:
        scalars = ((str(name), own) for name, own in fit.items() if not own.dims)
        row = {n: ([v.item()], v.attrs.get("units"), v.attrs.get("long_name")) for n, v in scalars}
        parts = [f"{own['estimator'].item()} {own['sample'].item()}".strip() for own in fit["unit"]]
        return _ecsv(row, {"parts": parts, "settings": dict(fit.attrs)})
    names, bins = fit["estimator"].values.astype(str), fit.sizes.get("bin", 0)
    columns: dict[str, Any] = {"estimator": (np.tile(names, 1 + bins), None, None)}
    for edge in ("bin_low", "bin_high") if "bin_low" in fit.coords else ():
        edges = np.r_[[np.nan] * bool(bins), fit[edge].values]
        columns[edge] = edges.repeat(len(names)), None, None
    for name, values in fit.items():
        if values.dims == ("estimator",) and name != "unit":
            column = np.r_[values.values, fit[f"split_{name}"].values.ravel() if bins else []]
            column = column.astype(str if name == "withheld" else float)
            columns[str(name)] = column, values.attrs.get("units"), values.attrs.get("long_name")
    return _ecsv(columns, {"settings": dict(fit.attrs)})
