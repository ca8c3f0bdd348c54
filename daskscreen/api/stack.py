"""The whole measurement: from a map and a catalog to a profile with errors."""

from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from daskscreen import __version__
from daskscreen.api.leg_options import open_maps
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.api.record import beam_used, history_used, recorded
from daskscreen.api.reports import start_reports
from daskscreen.api.stack_options import fitted_halo, null_shift, stack_samples, stack_settings
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.outputs import check_folder, new_entries
from daskscreen.io.paths import PathLike
from daskscreen.io.results import write_result
from daskscreen.io.stores import stamp
from daskscreen.objects.photometer import Status
from daskscreen.objects.selection import check_overlap, is_scattered, shuffled_by_tile
from daskscreen.options import Source, commands, describe, takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.settings import StackSettings
from daskscreen.sky.legs import legs_of
from daskscreen.stacking.catalog_pass import CatalogPass, Stack, stacker_for
from daskscreen.stacking.results import LENSING_CAUTION, stack_result
from daskscreen.stacking.sums import sum_catalog
from daskscreen.tasks import check_workers, open_scratch

OUTPUTS = (
    "profile.ecsv",
    "profile.png",
    "correlation.png",
    "split.png",
    "null.png",
    "image.png",
    "masked_sources.ecsv",
    "result.zarr",  # Last, so that a new result means that its companions are in place.
)


@takes(*commands.STACK)
def stack(
    sky: Source,
    catalog: Source,
    *,
    out: PathLike | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Stack a map on a catalog, for the objects' mean τ in rings and its covariance.

    The profile is −Σ u·a(T_L)·T_S / Σ u·b(T_L): eqs. 24 and 27 of Schutt et al. (2024).

    Parameters
    ----------
    sky : path, xarray.Dataset or pixell.enmap.ndmap
        The map: a FITS or HEALPix file, a store, or what `open_map` returns.
    catalog : path, list of paths, DataFrame or astropy.table.Table
        The objects: anything that `open_catalog` takes or returns.
    out : path, optional
        A folder in which to write the result, its table and its plots.
    scratch : path, optional
        A folder that keeps filtered maps and simulations for later runs.
    overwrite : bool, default False
        Replace an earlier output.

    Returns
    -------
    xarray.Dataset
        `profile`, `error`, `covariance`, `pte` and more, by `estimator` and `radius`.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", mask="mask.fits")
    >>> result["profile"].sel(estimator="ti").shape
    (9,)
    """
    folder = None if out is None else check_folder(out, OUTPUTS, overwrite)
    opened, large = open_maps(sky, options)
    settings = stack_settings(opened, options)
    selection, samples = stack_samples(settings, options)
    halo, grid = fitted_halo(settings, options), settings.legs.grid
    frame = selection.columns(read_catalog(catalog, **vars(CatalogOptions.pick(options))))

    with open_scratch(scratch, folder and folder / "scratch") as kept, kept.temporary() as work:
        check_workers(input_paths(sky, catalog, *options.values()), kept)
        if opened.attrs.get("kind") != "legs":  # Before the long work on the map.
            check_overlap(frame, grid, catalog_name(catalog))
        rows, passes = shuffled_by_tile(frame, grid) if is_scattered(frame, grid) else frame, []
        for legs in legs_of(opened, large, settings.legs, kept, not settings.apertures.bilinear):
            stacker = stacker_for(settings, legs, samples, work)
            sums = sum_catalog(rows, selection, samples, stacker)
            passes.append(CatalogPass(legs, stacker, sums, work))
        if not passes[0].sums.counts[Status.used]:
            check_overlap(frame, grid, catalog_name(catalog))
        result = stack_result(
            Stack(settings, opened, frame, selection, passes, kept), samples, halo
        )
    if bins := list(selection.bins):
        result = result.assign_coords(bin_low=("bin", bins[:-1]), bin_high=("bin", bins[1:]))
    inputs = {"kind": "result", "map": describe(sky), "catalog": describe(catalog)}
    result = stamp(result.assign_attrs(inputs | _recorded(settings, opened, options)))
    if folder is not None:
        write_outputs(result, folder, overwrite)
    return result


def write_outputs(result: xr.Dataset, folder: Path, overwrite: bool) -> None:
    reports = start_reports(result)
    with new_entries(folder, OUTPUTS, overwrite) as draft:
        write_result(result, draft / "result.zarr")
        for name, content in reports().items():
            (draft / name).write_bytes(content)


def _recorded(settings: StackSettings, sky: xr.Dataset, options: dict[str, Any]) -> dict[str, Any]:
    """Every option as it was resolved, and the versions that ran."""
    legs, apertures = settings.legs, settings.apertures
    resolved = (
        legs.as_options()
        | history_used(sky, options)
        | {
            "beam": beam_used(sky, options),
            "deproject": sky.attrs.get("deproject", options.get("deproject")),
            "disk": legs.disk,
            "radii": apertures.radii,
            "aperture": apertures.kind if settings.stacks_unfiltered_map else "ring",
            "null_shift": null_shift(settings, options),
            "map_unit": sky.attrs.get("unit", "uK"),
        }
    )
    attrs = recorded(commands.STACK, options, **resolved) | {"versions": _versions()}
    if legs.origin != "none" and not legs.filters.on_product:
        attrs["caution"] = LENSING_CAUTION
    return attrs


@cache
def _versions() -> str:
    libraries = ("numpy", "numba", "ducc0", "dask", "xarray", "zarr", "astropy")
    return ", ".join([f"daskscreen {__version__}", *(f"{n} {version(n)}" for n in libraries)])
