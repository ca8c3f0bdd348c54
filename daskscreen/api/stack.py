"""The whole measurement: from a map and a catalog to a profile with errors."""

from typing import Any

import xarray as xr

from daskscreen.api.map_set import open_map_set
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.api.record import with_record
from daskscreen.api.reports import check_outputs, write_outputs
from daskscreen.api.stack_options import (
    fitted_halo,
    stack_samples,
    stack_settings,
)
from daskscreen.display.notebook import with_progress
from daskscreen.io.paths import PathLike
from daskscreen.objects.catalog_grid import is_kept
from daskscreen.objects.overview import overview
from daskscreen.objects.selection import check_overlap
from daskscreen.objects.tiles import Status
from daskscreen.options import Source, commands, takes
from daskscreen.results import stack_result
from daskscreen.sums.catalog_pass import CatalogPass
from daskscreen.tasks import check_workers, open_scratch

# A catalog that misses a map of more pixels than this is refused before the map is filtered.
QUICKLY_FILTERED = 2**22


@with_progress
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
    folder = None if out is None else check_outputs(out, overwrite)
    maps, channels = open_map_set(sky, options)
    opened, settings = maps.first.header, stack_settings(maps, channels, options)
    halo, grid = fitted_halo(maps, settings, options), settings.legs.grid
    frame, selection, samples = stack_samples(catalog, settings, options)

    with open_scratch(scratch, folder and folder / "scratch") as kept, kept.temporary() as work:
        check_workers(input_paths(sky, catalog, *options.values()), kept)
        is_slow = not maps.first.is_legs_store and grid.size > QUICKLY_FILTERED
        if is_slow and not is_kept(frame, selection, kept):
            check_overlap(frame, grid, catalog_name(catalog))
        first, *_ = passes = [
            CatalogPass.of(settings, part, samples, work, kept, draws=folder is not None)
            for part in maps.prepared(kept)
        ]
        if not first.sums.counts[Status.used]:
            check_overlap(frame, grid, catalog_name(catalog))
        drawn = first.maps.first, first.stacker.apertures, first.sums.draw
        view = None if folder is None else overview(work, *drawn)
        result = stack_result(passes, samples, halo)
    if bins := list(selection.bins):
        result = result.assign_coords(bin_low=("bin", bins[:-1]), bin_high=("bin", bins[1:]))
    result = with_record(result, settings, (sky, catalog), opened, options)
    if folder is not None:
        write_outputs(result, folder, overwrite, view)
    return result
