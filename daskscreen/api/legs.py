"""Filtering a map once, for many stacks."""

from typing import Any

import xarray as xr

from daskscreen.api.leg_options import open_map_set
from daskscreen.api.maps import input_paths
from daskscreen.display.notebook import with_progress
from daskscreen.errors import refuse_if
from daskscreen.io.outputs import new_store
from daskscreen.io.paths import PathLike
from daskscreen.io.stores import open_store
from daskscreen.options import Source, commands, describe, takes
from daskscreen.sky.map_set import write_legs_store
from daskscreen.tasks import Scratch, check_workers, open_scratch


@with_progress
@takes(*commands.FILTER)
def filter_map(
    sky: Source,
    out: PathLike,
    *,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Split a map into its large- and small-scale legs, as a store that stands in for the map.

    Parameters
    ----------
    sky : path, xarray.Dataset or pixell.enmap.ndmap
        The map: a FITS or HEALPix file, a store, or what `open_map` returns.
    out : path
        The zarr store to write.
    scratch : path, optional
        A folder or a URL that keeps filtered maps and simulations for later runs.
    overwrite : bool, default False
        Replace an earlier output.

    Returns
    -------
    xarray.Dataset
        The store, opened: `large` is T_L and `small` is T_S, in µK.

    Examples
    --------
    >>> legs = ds.filter_map("act.fits", "legs.zarr")
    >>> legs["large"].dims
    ('dec', 'ra')
    """
    with (
        new_store(out, overwrite) as draft,
        Scratch(draft.parent).temporary() as own,
        open_scratch(scratch, own.prefix) as kept,
    ):
        opened = open_map_set(sky, options)[0].first
        settings = opened.settings
        refuse_if(
            opened.is_legs_store or settings.unfiltered or len(settings.stokes) > 1,
            "filter takes an unfiltered map, one --stokes component, and screening estimators.",
        )
        check_workers(input_paths(sky, *options.values()), kept)
        if settings.foreground is not None:
            opened.header.attrs["deproject"] = describe(options["deproject"])
        write_legs_store(opened, kept, Scratch(draft))
    return open_store(out)
