"""Output folders, whose stores, tables and figures may stand beside files of the user's."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import xarray as xr

from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, warn
from daskscreen.options.config import RUN_FILE
from daskscreen.options.measurement import PLOT_FORMATS
from daskscreen.storage import results
from daskscreen.storage.locations import PathLike, locate, place
from daskscreen.storage.outputs import check_folder, free_names, listed, new_entries
from daskscreen.storage.stores import INDEX, open_zarr

FIGURES = ("profile", "correlation", "split", "null", "image", "bands", "compare", "sky")
OUTPUTS = (
    "profile.ecsv",
    "covariance.txt",
    "joint_covariance.txt",
    "masked_sources.ecsv",
    *(f"{name}.{suffix}" for name in FIGURES for suffix in PLOT_FORMATS),
    RUN_FILE,
    "result.zarr",  # The last is replaced in one step.
)
FIT_OUTPUTS = ("fit.ecsv", "fit.zarr", *(f"fit.{suffix}" for suffix in PLOT_FORMATS))
# A user may well keep files of their own under the other names, and those are left alone.
_ALWAYS_OURS = {"profile.ecsv", "masked_sources.ecsv", "result.zarr"}
_ALWAYS_OURS |= {f"{name}.png" for name in FIGURES[:5]}


def check_outputs(out: Any, overwrite: bool, inputs: Collection[str] = ()) -> Any:
    """Refuse a folder that a stack could not write in, before any work is done for it."""
    return check_folder(out, _replaced(out), overwrite, inputs)


def _replaced(out: Any) -> list[str]:
    """The names that a stack takes in a folder. A fit goes with the result that it lies beside."""
    ours = listed(place(out))
    fit = [name for name in FIT_OUTPUTS if name in ours and "result.zarr" in ours]
    return [*fit, *free_names(out, OUTPUTS, _ALWAYS_OURS)]


def write_outputs(
    result: xr.Dataset, folder: Any, overwrite: bool, view: xr.Dataset | None = None
) -> None:
    """Write a result with its tables and figures. `view` is what the figure of the sky shows."""
    # A stack that writes nothing does not wait for matplotlib.
    from daskscreen.plot import sky, stack

    entries = {"result.zarr": result, RUN_FILE: result.encoding["run"].encode()}
    entries |= results.as_tables(result) | stack.figures(result)
    entries |= {} if view is None else {"sky": sky.draw_sky(view)}
    write_entries(folder, _replaced(folder), overwrite, entries, result.attrs["plot_format"])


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
                    content.write(draft / name, dpi=200 if stem == "sky" else 300)
                elif isinstance(content, bytes):
                    (draft / name).write_bytes(content)
                else:
                    results.write_result(content, draft / name)


def figure_files(folder: Any, name: str) -> list[str]:
    """The files in a folder that one figure may take."""
    return free_names(folder, [f"{name}.{suffix}" for suffix in PLOT_FORMATS], [f"{name}.png"])


@with_progress
def open_result(source: PathLike) -> xr.Dataset:
    """Read a stack's result into memory.

    Parameters
    ----------
    source : path
        The folder that `stack` wrote, or its result.zarr, or a file that `to_netcdf` saved.
        Each may be at a URL.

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
    is_file = (at := locate(source)).is_file()
    result = results.read_netcdf(at) if is_file else open_zarr(result_inside(source) or source)
    if result.attrs.get("kind") != "result":
        raise InputError(f"{source} is not a result. Give the folder that stack wrote.")
    return results.with_joint_covariance(result.load())


def result_inside(folder: PathLike) -> str | None:
    """The address of a folder's result.zarr, if it has one."""
    inside = locate((at := locate(folder)) / "result.zarr")
    is_there = inside.exists() if at.is_listed else at.holds(f"result.zarr/{INDEX}")
    return str(inside) if is_there else None
