"""Any catalog as a lazy dataframe."""

import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.catalogs.columns import from_astropy, from_pandas
from daskscreen.io.catalogs.contents import SAMPLE_ROWS, Contents, even_runs, held_whole
from daskscreen.io.catalogs.finding import find_files
from daskscreen.io.catalogs.formats import open_file
from daskscreen.io.catalogs.guessing import Stated, find_positions
from daskscreen.io.catalogs.partitions import lazy_frame, output_names, whole_frame
from daskscreen.io.catalogs.positions import Positions
from daskscreen.io.paths import PathLike, fingerprint, is_url

_IN_MEMORY = "The catalog"


def read_catalog(
    source: Any,
    *,
    ra: str | int | None = None,
    dec: str | int | None = None,
    hdu: int | str | None = None,
    catalog_frame: str | None = None,
    position_unit: str | None = None,
    encoding: str | None = None,
) -> dd.DataFrame:
    """A catalog's rows in order, with `ra` in [0, 360) and `dec` as ICRS degrees.

    `source` is a path, glob or URL, a pandas, dask, arrow or astropy table, or a list of these.
    A row whose position is missing or impossible stays, with NaN in both.
    """
    stated = Stated(ra, dec, catalog_frame, position_unit)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if all(isinstance(item, str | os.PathLike) for item in sources):
        return _from_files(sources, stated, hdu, encoding)
    frames = [
        _from_files([item], stated, hdu, encoding)
        if isinstance(item, str | os.PathLike)
        else _from_dask(item, stated)
        if isinstance(item, dd.DataFrame)
        else _from_memory(item, stated)
        for item in sources
    ]
    return frames[0] if len(frames) == 1 else dd.concat(frames)


def _from_files(
    sources: list[PathLike], stated: Stated, hdu: int | str | None, encoding: str | None
) -> dd.DataFrame:
    files = find_files(sources)
    open_one = partial(open_file, hdu=hdu, encoding=encoding)
    if is_url(files[0].address):
        with ThreadPoolExecutor(8) as pool:  # Each one mostly waits for the server.
            contents = list(pool.map(open_one, files))
    else:
        contents = [open_one(file) for file in files]
    if not any(piece.load for file in contents for piece in file.pieces):
        raise InputError(f"{files[0].address} has no rows. Check the selection that made it.")
    state = repr((files, [_state(file.address) for file in files], stated, hdu, encoding))
    return lazy_frame(contents, stated, hashlib.sha256(state.encode()).hexdigest())


def _state(address: str) -> object:
    """Like `fingerprint`, without the resolving of paths, which is slow for thousands."""
    if is_url(address):
        return fingerprint(address)
    stat = Path(address).stat()
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _from_memory(table: Any, stated: Stated) -> dd.DataFrame:
    contents = _contents_of(table)
    frame = whole_frame(contents, stated)
    count = len(even_runs([contents.pieces[0].load / 1024] * 1024))
    return dd.from_pandas(frame, npartitions=count, sort=False)


def _contents_of(table: Any) -> Contents:
    if isinstance(table, pd.DataFrame):
        return from_pandas(_IN_MEMORY, table)
    if isinstance(table, pa.Table):
        return held_whole(_IN_MEMORY, table, {})
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    if isinstance(table, SkyCoord):
        table = {"coord": table.reshape(-1)}
    if isinstance(table, Table | dict) or (isinstance(table, np.ndarray) and table.dtype.names):
        return from_astropy(_IN_MEMORY, Table(table, copy=False))
    raise InputError(
        f"A {type(table).__name__} is not a catalog. "
        "Give a path, or a pandas, dask or astropy table with named columns."
    )


def _from_dask(frame: dd.DataFrame, stated: Stated) -> dd.DataFrame:
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns=str)
    plain = stated in (Stated(), Stated("ra", "dec")) and all(
        name in frame.columns and pd.api.types.is_numeric_dtype(frame.dtypes[name])
        for name in ("ra", "dec")
    )
    if plain:
        positions = Positions()
    else:
        top = frame.partitions[0].map_partitions(pd.DataFrame.head, SAMPLE_ROWS, meta=frame._meta)
        positions = find_positions([from_pandas(_IN_MEMORY, top.compute())], stated)
    names = output_names(list(frame.columns), positions)
    # Made from the two columns alone, so that a later choice of columns still reaches the files.
    icrs = frame[list(positions.columns)].map_partitions(
        _icrs, positions, meta={"ra": "f8", "dec": "f8"}, enforce_metadata=False
    )
    if changed := {old: new for new, old in names.items() if new != old}:
        frame = frame.rename(columns=changed)
    return frame.assign(ra=icrs["ra"], dec=icrs["dec"])


def _icrs(frame: pd.DataFrame, positions: Positions) -> pd.DataFrame:
    table = pa.table({name: pa.array(frame[name].array) for name in positions.columns})
    ra, dec = positions.icrs(table, _IN_MEMORY)
    return pd.DataFrame({"ra": ra, "dec": dec}, frame.index, copy=False)
