"""A stack's output folder: its store, tables and figures, beside any files of the user's."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from daskscreen.errors import warn
from daskscreen.io.outputs import check_folder, new_entries, users_own
from daskscreen.io.results import as_ecsv, covariances_as_text, sources_as_ecsv, write_result
from daskscreen.options.config import RUN_FILE
from daskscreen.options.outputs import PLOT_FORMATS

Files = dict[str, bytes]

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
    files = _tables(result) | _figures(result, view) | {RUN_FILE: result.encoding["run"].encode()}
    names = free_names(folder, OUTPUTS, _ALWAYS_OURS)
    with new_entries(folder, names, overwrite) as draft:
        write_result(result, draft / "result.zarr")
        write_files(files, draft, names)


def figure_files(folder: Any, name: str) -> list[str]:
    """The files in a folder that one figure may take."""
    return free_names(folder, [f"{name}.{suffix}" for suffix in PLOT_FORMATS], [f"{name}.png"])


def free_names(folder: Any, names: Sequence[str], needed: Collection[str]) -> list[str]:
    """The names that no file of the user's has in a folder, and those that are `needed` anyway."""
    taken = users_own(folder, names)
    return [name for name in names if name in needed or name not in taken]


def write_files(files: Files, draft: Path, free: Collection[str]) -> None:
    for name, content in files.items():
        if name in free:
            (draft / name).write_bytes(content)
        else:
            warn(f"{name} was not written, as the output folder has a file of yours by that name.")


def _tables(result: xr.Dataset) -> Files:
    files = {"profile.ecsv": as_ecsv(result)} | covariances_as_text(result)
    if "source" in result.dims:
        files["masked_sources.ecsv"] = sources_as_ecsv(result)
    return files


def _figures(result: xr.Dataset, view: xr.Dataset | None) -> Files:
    # A stack that writes nothing does not wait for matplotlib.
    from daskscreen.plot.layout import as_files
    from daskscreen.plot.sky import draw_sky
    from daskscreen.plot.stack import figures

    formats = result.attrs["plot_format"]
    files = {} if view is None else as_files("sky", draw_sky(view), formats, dpi=110)
    for name, figure in figures(result).items():
        files |= as_files(name, figure, formats)
    return files
