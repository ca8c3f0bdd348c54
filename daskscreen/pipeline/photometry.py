"""Each object's aperture values, as a table."""

import atexit
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.errors import InputError, warn
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.io.outputs import check_store, new_store
from daskscreen.io.paths import PathLike
from daskscreen.kernels.sorting import put_rows
from daskscreen.options import Source, commands, takes
from daskscreen.options.measurement import CatalogOptions
from daskscreen.pipeline import engine
from daskscreen.pipeline.legs import legs_of, open_maps
from daskscreen.pipeline.maps import input_paths
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.photometer import Photometer, Status
from daskscreen.pipeline.scratch import scratch_folder
from daskscreen.pipeline.selection import Selection, check_overlap
from daskscreen.pipeline.tiles import Objects, by_patch, in_runs

STATUS = pd.CategoricalDtype([status.name for status in Status])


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
    """The catalog's rows, in order, with `t_large`, `t_small_0` …, `stack_weight` and `status`.

    Values are in µK, and NaN where the object was dropped. Nothing is computed until the frame
    is, unless `out` names a parquet folder to write.
    """
    path = None if out is None else check_store(out, overwrite)
    opened, large = open_maps(sky, options)
    method = Method.of(opened, options)
    method.check_radii()
    if len(method.stokes) > 1:
        raise InputError("photometry takes one component at a time. Give --stokes Q, then U.")
    frame = read_catalog(catalog, **vars(CatalogOptions.pick(options)))
    selection = Selection(method.grid, options.get("weight"))
    selection.columns(frame)
    inputs = input_paths(sky, catalog, *options.values())

    def photometer(folder: Path) -> Photometer:
        return legs_of(opened, large, method, folder)[0].photometer(method)

    def rows(task: Any) -> dd.DataFrame:
        names = _columns(method)
        if replaced := [
            name for name in (*names, "stack_weight", "status") if name in frame.columns
        ]:
            warn(f"The catalog's own {', '.join(replaced)} are kept with the prefix input_.")
        renamed = frame.rename(columns={name: f"input_{name}" for name in replaced})
        threads = engine.spare_threads(frame.npartitions)
        measure = partial(_measure, selection=selection, names=names, threads=threads)
        return renamed.map_partitions(measure, task, meta=measure(renamed._meta, None))

    if path is None:
        # The frame may be computed at any later time, so its scratch lasts as long as Python does.
        lasting = ExitStack()
        atexit.register(lasting.close)
        folder = lasting.enter_context(scratch_folder(scratch))
        engine.check_workers(inputs, folder)
        return rows(dask.delayed(partial(photometer, folder))())
    with scratch_folder(scratch, path.parent / "scratch") as folder:
        engine.check_workers(inputs, folder)
        check_overlap(frame, method.grid, catalog)
        measured = rows(dask.delayed(photometer(folder), traverse=False))
        with new_store(path, overwrite) as draft:
            engine.compute(write_catalog(measured, draft, "photometry"), label="Photometry")
    return read_catalog(path)


def _columns(method: Method) -> list[str]:
    prefixes = {"small": "t_small", "map": method.aperture}
    return [
        "t_large" if name == "large" else f"{prefixes.get(name, name)}_{ring}"
        for name, probe in method.probes().items()
        for ring in range(len(probe.apertures))
    ]


def _measure(
    rows: pd.DataFrame,
    photometer: Photometer | None,
    selection: Selection,
    names: list[str],
    threads: int,
) -> pd.DataFrame:
    objects, status = selection.objects(rows)
    values, weight = np.empty((len(rows), len(names)), np.float32), np.empty(len(rows))

    def measure(patches: list[Objects]) -> None:
        assert photometer is not None
        for some in patches:
            for batch in photometer.measure(some):
                found = batch.values, batch.objects.weight, batch.status
                put_rows(found, batch.objects.row, (values, weight, status))

    if photometer is not None:
        numbered = objects._replace(row=np.arange(len(rows), dtype=np.uint32))
        in_runs(measure, by_patch(photometer.grid, numbered), threads)
    dropped = np.flatnonzero(status)
    values[dropped], weight[dropped] = np.nan, np.nan
    named = pd.Categorical.from_codes(status, dtype=STATUS, validate=False)
    fates = pd.DataFrame({"stack_weight": weight, "status": named}, rows.index, copy=False)
    return pd.concat([rows, pd.DataFrame(values, rows.index, names, copy=False), fates], axis=1)
