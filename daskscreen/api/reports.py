"""Output folders, whose stores, tables and figures may stand beside files of the user's."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from daskscreen.errors import InputError, warn
from daskscreen.options.config import RUN_FILE
from daskscreen.options.measurement import PLOT_FORMATS
from daskscreen.storage import results
from daskscreen.storage.buckets import Url, file_system, is_bucket
from daskscreen.storage.locations import PathLike, absolute, is_url, place, reaching
from daskscreen.storage.outputs import check_folder, free_names, new_entries
from daskscreen.storage.stores import INDEX, open_zarr

FIGURES = ("profile", "correlation", "split", "null", "image", "bands", "compare", "sky")
OUTPUTS = (
    "profile.ecsv",
    "covariance.txt",
    "joint_covariance.txt",
    "masked_sources.ecsv",
    *(f"{name}.{suffix}" for name in FIGURES for suffix in PLOT_FORMATS),
    RUN_FILE,
    "result.zarr",  # Last, so that a new result means that its companions are in place.
)
# A user may well keep files of their own under the other names, and those are left alone.
_ALWAYS_OURS = {"profile.ecsv", "masked_sources.ecsv", "result.zarr"}
_ALWAYS_OURS |= {f"{name}.png" for name in FIGURES[:5]}


def check_outputs(out: Any, overwrite: bool) -> Any:
    """Refuse a folder that a stack could not write in, before any work is done for it."""
    return check_folder(out, free_names(out, OUTPUTS, _ALWAYS_OURS), overwrite)


def write_outputs(
    result: xr.Dataset, folder: Any, overwrite: bool, view: xr.Dataset | None = None
) -> None:
    """Write a result with its tables and figures. `view` is what the figure of the sky shows."""
    # A stack that writes nothing does not wait for matplotlib.
    from daskscreen.plot import sky, stack

    entries = {"result.zarr": result, RUN_FILE: result.encoding["run"].encode()}
    entries |= results.as_tables(result) | stack.figures(result)
    entries |= {} if view is None else {"sky": sky.draw_sky(view)}
    names = free_names(folder, OUTPUTS, _ALWAYS_OURS)
    write_entries(folder, names, overwrite, entries, result.attrs["plot_format"])


def write_entries(
    out: Any, names: list[str], overwrite: bool, entries: Mapping[str, Any], formats: Iterable[str]
) -> None:
    """Replace the `names` in a folder by bytes, by Datasets as stores, and by figures.

    A figure's entry has no suffix, and is written in each of the `formats`.
    """
    with new_entries(out, names, overwrite) as draft:
        for stem, content in entries.items():
            is_figure = not isinstance(content, bytes | xr.Dataset)
            for name in [f"{stem}.{suffix}" for suffix in formats] if is_figure else [stem]:
                if name not in names:
                    warn(f"{name} was not written, as a file of yours has that name.")
                elif is_figure:
                    content.write(draft / name, dpi=110 if stem == "sky" else 200)
                elif isinstance(content, bytes):
                    (draft / name).write_bytes(content)
                else:
                    results.write_result(content, draft / name)


def figure_files(folder: Any, name: str) -> list[str]:
    """The files in a folder that one figure may take."""
    return free_names(folder, [f"{name}.{suffix}" for suffix in PLOT_FORMATS], [f"{name}.png"])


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
    result = results.read_netcdf(source) if is_file else open_zarr(result_inside(source) or source)
    if result.attrs.get("kind") != "result":
        raise InputError(f"{source} is not a result. Give the folder that stack wrote.")
    return results.with_joint_covariance(result.load())


def result_inside(folder: PathLike) -> str | None:
    """The address of a folder's result.zarr, if it has one."""
    inside = f"{absolute(folder)}/result.zarr"
    if is_bucket(inside) or not is_url(inside):
        return inside if place(inside).exists() else None
    # A web server need not list its folders, and may ignore what follows a query.
    with reaching(folder):
        system, path = file_system(inside)
        return inside if "?" not in inside and system.exists(f"{path}/{INDEX}") else None
