"""A look at a map and a catalog together, before or after they are stacked."""

from typing import Any

from matplotlib.figure import Figure

from daskscreen.api.legs import aperture_settings, open_map_set
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.display.notebook import with_progress
from daskscreen.io.catalogs import read_catalog
from daskscreen.objects.apertures import Apertures
from daskscreen.objects.gridding import Gridding
from daskscreen.objects.overview import overview
from daskscreen.objects.selection import Selection, check_overlap
from daskscreen.options import Source, commands, takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.plot.layout import given_axes, shown_once
from daskscreen.plot.sky import draw_sky
from daskscreen.storage.locations import PathLike
from daskscreen.sums.catalog_pass import sum_catalog
from daskscreen.sums.stacker import Stacker
from daskscreen.tasks import check_workers, open_scratch


@with_progress
@takes(*commands.PHOTOMETRY)
def plot_sky(
    sky: Source, catalog: Source, *, ax: Any = None, scratch: PathLike | None = None, **options: Any
) -> Figure:
    """Plot a map with its holes and sources, its weights, and where objects are used and dropped.

    East is to the left. The map is prepared as for a stack, which can reuse that from `scratch`.

    Parameters
    ----------
    catalog : path, list of paths, DataFrame or astropy.table.Table
        The objects, of which a few thousand are drawn at random.
    ax : matplotlib.axes.Axes or a sequence of three, optional
        Where to draw. A single one gets the objects.
    scratch : path, optional
        A folder that keeps filtered maps for later runs.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which a notebook displays and `savefig` writes.

    Examples
    --------
    >>> figure = ds.plot_sky("act.fits", "galaxies.parquet", mask="mask.fits", estimator="mean")
    >>> figure.axes[0].get_title()
    'the map'
    """
    axes, (maps, channels) = given_axes(ax), open_map_set(sky, options)
    apertures = aperture_settings(maps.first.settings, options)
    selection = Selection(maps.first.settings.grid, options.get("weight"))
    frame = selection.columns(read_catalog(catalog, **vars(CatalogOptions.pick(options))))
    with open_scratch(scratch) as kept:
        check_workers(input_paths(sky, catalog, *options.values()), kept)
        check_overlap(frame, selection.grid, catalog_name(catalog))
        maps = maps.prepared(kept)[0]
        stacker = Stacker(Apertures.of(maps, apertures, channels), channels, draws=True)
        gridding = Gridding(selection, stacker.apertures, stacker.stride)
        with kept.temporary() as work:
            sums = sum_catalog(stacker, gridding.of(frame, work))
        view = overview(kept, maps.first, stacker.apertures, sums.draw)
    return shown_once(draw_sky(view, axes))
