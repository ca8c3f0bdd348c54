"""Each object's aperture values, as a table."""

import atexit
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.api.legs import aperture_settings, open_map_set
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, warn
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.kernels.spreading import put_rows
from daskscreen.objects.apertures import Apertures, FieldApertures, field_apertures
from daskscreen.objects.selection import Selection, check_overlap
from daskscreen.objects.tiles import Objects, Status, reduce_patches
from daskscreen.options import Source, commands, takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import check_store, new_store
from daskscreen.tasks import Scratch, check_workers, compute, open_scratch, spare_threads

STATUS = pd.CategoricalDtype([status.name for status in Status if status != Status.clipped])


@with_progress
@takes(*commands.PHOTOMETRY)
def photometry(
    sky: Source,
    catalog: Source,
    *,
    out: PathLike | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> dd.DataFrame:
    """Measure each object's apertures, without stacking them.

    Parameters
    ----------
    out : path, optional
        A parquet folder to write. Without it, nothing is computed until the frame is.

    Returns
    -------
    dask.dataframe.DataFrame
        The catalog's rows, in order, with `t_large`, `t_small_0` …, `stack_weight` and `status`.
        Values are in the map's unit, times arcmin² for `cap_0` …, and NaN
        where the object was dropped.

    Examples
    --------
    >>> rows = ds.photometry("act.fits", "galaxies.parquet").compute()
    >>> rows.filter(like="t_small").shape[1]
    9
    """
    inputs = input_paths(sky, catalog, *options.values())
    path = None if out is None else check_store(out, overwrite, inputs)
    maps, channels = open_map_set(sky, options)
    settings = maps.first.settings
    apertures = aperture_settings(settings, options)
    if len(settings.stokes) > 1:
        raise InputError("photometry takes one component at a time. Give --stokes Q, then U.")
    frame = read_catalog(catalog, **vars(CatalogOptions.pick(options)))
    selection = Selection(settings.grid, options.get("weight"))
    selection.columns(frame)

    def on_legs(folder: Scratch) -> Apertures:
        return Apertures.of(maps.prepared(folder)[0].with_tiles(folder), apertures, channels)

    def rows(task: Any) -> dd.DataFrame:
        names = _columns(field_apertures(settings, apertures, channels), apertures.kind)
        if replaced := [
            name for name in (*names, "stack_weight", "status") if name in frame.columns
        ]:
            warn(f"The catalog's own {', '.join(replaced)} are kept with the prefix input_.")
        threads = spare_threads(frame.npartitions)
        measure = partial(_measure, selection=selection, names=names, threads=threads)
        return frame.map_partitions(measure, task, meta=measure(frame._meta, None))

    if path is None:
        # The frame may be computed at any later time, so its scratch lasts as long as Python does.
        lasting = ExitStack()
        atexit.register(lasting.close)
        folder = lasting.enter_context(open_scratch(scratch))
        check_workers(inputs, folder)
        return rows(dask.delayed(partial(on_legs, folder))())
    with open_scratch(scratch, path.parent / "scratch") as folder:
        check_workers(inputs, folder)
        check_overlap(frame, settings.grid, catalog_name(catalog))
        measured = rows(dask.delayed(on_legs(folder), traverse=False))
        with new_store(path, overwrite) as draft:
            compute(write_catalog(measured, draft, "photometry"), label="Photometry")
    return read_catalog(path)


def _columns(measured: dict[str, FieldApertures], kind: str) -> list[str]:
    prefixes = {"small": "t_small", "map": kind}
    return [
        "t_large" if name == "large" else f"{prefixes.get(name, name)}_{ring}"
        for name, some in measured.items()
        for ring in range(len(some.annuli))
    ]


def _measure(
    rows: pd.DataFrame,
    apertures: Apertures | None,
    selection: Selection,
    names: list[str],
    threads: int,
) -> pd.DataFrame:
    objects, status = selection.objects(rows)
    values, weight = np.empty((len(rows), len(names)), np.float32), np.empty(len(rows))

    def measure(patch: Objects, _: object) -> None:
        assert apertures is not None
        for batch in apertures.at_objects(patch):
            means = batch.values[:, : len(apertures.to_apertures)] @ apertures.to_apertures
            found = means, batch.objects.weight, batch.status
            put_rows(found, batch.objects.row, (values, weight, status))

    if apertures is not None:
        numbered = objects._replace(row=np.arange(len(rows), dtype=np.uint32))
        reduce_patches(measure, lambda _: None, apertures.grid, numbered, threads)
    dropped = np.flatnonzero(status)
    values[dropped], weight[dropped] = np.nan, np.nan
    named = pd.Categorical.from_codes(status, dtype=STATUS, validate=False)
    fates = pd.DataFrame({"stack_weight": weight, "status": named}, rows.index, copy=False)
    # Renamed only now, as the weight may be one of these columns.
    rows = rows.rename(columns={name: f"input_{name}" for name in (*names, *fates)})
    return pd.concat([rows, pd.DataFrame(values, rows.index, names, copy=False), fates], axis=1)
