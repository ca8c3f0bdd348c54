"""Opening a catalog, and importing it: its rows in sky order, as a folder of parquet parts."""

from typing import Any

import dask.dataframe as dd
import ducc0
import numpy as np
import pandas as pd

from daskscreen.api.maps import input_paths
from daskscreen.display.notebook import with_progress
from daskscreen.errors import refuse_if
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.options import takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.physics.units import Array
from daskscreen.storage.locations import PathLike, locate
from daskscreen.storage.outputs import new_store
from daskscreen.tasks import Scratch, active_client, check_workers, compute

# Nested order is the same at every resolution. Fine pixels let even a small patch be cut evenly.
_NSIDE = 2**20
_NO_POSITION = 12 * _NSIDE**2
_KEY, _PART, _ROW = "__sky_key__", "__sky_part__", "__input_row__"
_SAMPLES = 256


@with_progress
@takes(CatalogOptions)
def open_catalog(source: Any, **options: Any) -> dd.DataFrame:
    """Open a catalog, without reading its rows yet.

    Parameters
    ----------
    source : path, DataFrame, astropy.table.Table, lsdb.Catalog or a list of these
        A path may be a file, a folder, a glob or a URL. ``FILE[NAME]`` picks one table of a file.
        A HEALPix or CAR map of counts gives a row for each pixel that holds objects, with the
        columns `count` and `pixel_side` (in arcmin).

    Returns
    -------
    dask.dataframe.DataFrame
        The rows, with their positions as ICRS degrees in `ra` and `dec`. A row whose position is
        missing or impossible stays, with NaN in both. Reading them is an error once the files
        have changed.

    Examples
    --------
    >>> galaxies = ds.open_catalog("galaxies.fits")
    >>> list(galaxies.columns[:2])
    ['ra', 'dec']
    """
    return read_catalog(source, **vars(CatalogOptions.pick(options)))


@with_progress
@takes(CatalogOptions)
def import_catalog(
    source: Any, out: PathLike, *, overwrite: bool = False, **options: Any
) -> dd.DataFrame:
    """Write a catalog as parquet in nested HEALPix order, rows with no position last.

    Parameters
    ----------
    source : path, DataFrame, astropy.table.Table or a list of these
        Anything that `open_catalog` takes.
    out : path
        The folder to write.

    Returns
    -------
    dask.dataframe.DataFrame
        The written catalog, opened.

    Examples
    --------
    >>> imported = ds.import_catalog("galaxies.fits", "sorted.parquet")
    >>> len(imported) == len(ds.open_catalog("galaxies.fits"))
    True
    """
    # A catalog may be sorted in its own place, if no row is cut.
    if _is_all_of(source, out):
        source = out
    inputs, whole = input_paths(source), None if options.get("where") else source
    with new_store(out, overwrite, inputs, whole) as draft:
        frame = open_catalog(source, **options)
        check_workers(inputs, Scratch(draft.parent))
        gathered = _gather_by_sky(frame) if frame.npartitions > 1 else frame
        ordered = gathered.map_partitions(_sort, meta=frame._meta, clear_divisions=True)
        rows = compute(write_catalog(ordered, draft), label="Importing the catalog").sum()
        refuse_if(not rows, "The catalog has no rows left. Check --where, or any other cut on it.")
    return read_catalog(out)


def _is_all_of(source: Any, folder: PathLike) -> bool:
    """Whether a source is just what `open_catalog` gives for a folder."""
    if not isinstance(source, dd.DataFrame):
        return False
    is_inside = any(locate(at).parent == locate(folder) for at in input_paths(source))
    return is_inside and source._name == read_catalog(folder)._name


def _gather_by_sky(frame: dd.DataFrame) -> dd.DataFrame:
    """Move the rows into as many partitions of about equal size, each a run of HEALPix pixels."""
    sampled = frame[["ra", "dec"]].map_partitions(_sample, meta={_KEY: "i8", "rows": "f8"})
    sample = compute(sampled, label="Looking at the catalog")
    if sample.empty:
        return frame
    shares = np.arange(1, frame.npartitions) / frame.npartitions
    cuts = np.quantile(sample[_KEY], shares, weights=sample["rows"], method="inverted_cdf")
    cuts = np.unique(cuts)
    labelled = frame.map_partitions(_label, cuts, meta=_label(frame._meta, cuts, {"number": 0}))
    # A cluster's default shuffle cannot rebuild pandas' arrow dtypes, which vectors have.
    has_vectors = any(isinstance(kind, pd.ArrowDtype) for kind in frame.dtypes)
    method = "tasks" if has_vectors and active_client() is not None else None
    divisions = [*range(len(cuts) + 1), len(cuts)]
    return labelled.set_index(_PART, divisions=divisions, shuffle_method=method).reset_index(
        drop=True
    )


def _keys(rows: pd.DataFrame) -> Array:
    angles = np.column_stack([90 - rows["dec"].to_numpy(), rows["ra"].to_numpy()])
    np.radians(angles, out=angles)
    missing = np.isnan(angles[:, 0])
    angles[missing] = 0
    keys = ducc0.healpix.Healpix_Base(_NSIDE, "NEST").ang2pix(angles)
    keys[missing] = _NO_POSITION
    return keys


def _sample(rows: pd.DataFrame) -> pd.DataFrame:
    """Some rows' keys, each with the number of rows that it stands for."""
    count = min(len(rows), _SAMPLES)
    chosen = np.random.default_rng(0).choice(len(rows), count, replace=False)
    return pd.DataFrame({_KEY: _keys(rows.iloc[chosen]), "rows": len(rows) / max(count, 1)})


def _label(rows: pd.DataFrame, cuts: Array, partition_info: dict | None = None) -> pd.DataFrame:
    assert partition_info is not None
    part = np.searchsorted(cuts, _keys(rows), side="right").astype("i4")
    return rows.assign(
        **{_PART: part, _ROW: partition_info["number"] * 2**32 + np.arange(len(rows))}
    )


def _sort(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort by HEALPix pixel. Ties keep the input's order, however the rows arrived."""
    order = np.lexsort([rows[_ROW], _keys(rows)] if _ROW in rows else [_keys(rows)])
    return rows.drop(columns=_ROW, errors="ignore").iloc[order]
