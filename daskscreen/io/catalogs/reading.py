"""Any catalog as a lazy dataframe: each file or table goes to the reader of its format."""

import logging
import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from daskscreen.errors import InputError, log, refuse_if
from daskscreen.io.catalogs.contents import (
    SAMPLE_ROWS,
    Contents,
    Piece,
    Read,
    even_runs,
    held_whole,
)
from daskscreen.io.catalogs.declarations import Declared
from daskscreen.io.catalogs.delimited import open_text, read_head
from daskscreen.io.catalogs.expressions import Expression
from daskscreen.io.catalogs.finding import File, check_listing, find_files
from daskscreen.io.catalogs.fits import open_fits
from daskscreen.io.catalogs.parquet import open_parquet, with_metadata
from daskscreen.io.catalogs.partitions import lazy_frame, output_names, whole_frame
from daskscreen.io.catalogs.positions import Positions, Stated, find_positions
from daskscreen.io.catalogs.tables import (
    from_astropy,
    from_pandas,
    in_native_order,
    open_hdf5,
    open_votable,
)
from daskscreen.io.files import first_bytes, format_of, open_bytes
from daskscreen.io.text import ASTROPY_LOCK, decode, find_encoding, find_layout
from daskscreen.storage.locations import Location, PathLike, absolute, changed, digest
from daskscreen.tasks import compute

_IN_MEMORY = "The catalog"

_REFUSED = {
    "pickle": "a pickle, which could run any code when read",
    "zip": "a zip archive or a spreadsheet",
    "numpy": "a numpy array",
}


def read_catalog(
    source: Any,
    *,
    ra: str | int | None = None,
    dec: str | int | None = None,
    hdu: int | str | None = None,
    catalog_frame: str | None = None,
    position_unit: str | None = None,
    encoding: str | None = None,
    where: str | None = None,
) -> dd.DataFrame:
    """A catalog's rows in order, with `ra` in [0, 360) and `dec` as ICRS degrees.

    `source` is a path, glob or URL, a pandas, dask, arrow, astropy or LSDB table, or a list of
    these. A row whose position is missing or impossible stays, with NaN in both. `where` is a
    condition on these columns, which a row must meet.
    """
    frame_name = catalog_frame and catalog_frame.lower()
    stated = Stated(ra, dec, frame_name, position_unit, hdu, encoding)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if all(isinstance(item, str | os.PathLike) for item in sources):
        frame = _from_files(sources, stated)
    else:
        frames = [_from_any(item, stated) for item in sources]
        frame = frames[0] if len(frames) == 1 else dd.concat(frames)
    return frame if where is None else _cut(frame, where)


def _cut(frame: dd.DataFrame, where: str) -> dd.DataFrame:
    condition = Expression.parse(where, frame.dtypes, "--where", condition=True)
    # Made from its own columns alone, so that a later choice of columns still reaches the files.
    kept = frame[condition.columns].map_partitions(condition.holds, meta=(None, bool))
    if log.isEnabledFor(logging.INFO):  # Counting takes a pass, which only a reader repays.
        counting = kept.map_partitions(_count, meta={"kept": "i8", "all": "i8"})
        counts = compute(counting, label="Counting the rows").sum()
        refuse_if(
            not counts["kept"],
            f"--where {where!r:.200} keeps none of the {counts['all']:,} rows. Check its values.",
        )
        log.info(f"--where keeps {counts['kept']:,} of {counts['all']:,} rows.")
    return frame[kept]


def _count(kept: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"kept": [kept.sum()], "all": len(kept)})


def _from_any(source: Any, stated: Stated) -> dd.DataFrame:
    if isinstance(source, str | os.PathLike):
        return _from_files([source], stated)
    if isinstance(source, dd.DataFrame):
        return _from_dask(source, stated)
    if hasattr(source, "hc_structure"):
        return _from_lsdb(source, stated)
    return _from_memory(source, stated)


def _from_files(sources: list[PathLike], stated: Stated) -> dd.DataFrame:
    addresses = [absolute(source) for source in sources]
    files = find_files(addresses)
    open_one = partial(_open_file, stated=stated)
    opened = Location(files[0].address).each(open_one, files)
    contents, states = map(list, zip(*opened, strict=True))
    if not any(piece.load for file in contents for piece in file.pieces):
        raise InputError(f"{files[0].address} has no rows. Check the selection that made it.")
    if (found := [file.address for file in files]) != addresses:
        pieces = next(file.pieces for file in contents if file.pieces)
        read, load = pieces[0]
        pieces[0] = Piece(partial(_read_listed, addresses, found, read), load)
    return lazy_frame(contents, stated, digest((files, states, stated)))


def _read_listed(sources: list[str], found: list[str], read: Read, columns: list[str]) -> pa.Table:
    """The catalog's first piece, which also checks that no file has been added."""
    check_listing(sources, found)
    return read(columns)


def _from_lsdb(catalog: Any, stated: Stated) -> dd.DataFrame:
    """An lsdb.Catalog, with whatever cuts were made on it. Its margins are left out."""
    info = catalog.hc_structure.catalog_info
    if info.catalog_type not in ("object", "source"):
        raise InputError(f"The LSDB {type(catalog).__name__} lists no objects. Give a Catalog.")
    if stated.ra is None:
        stated = replace(stated, ra=info.ra_column, dec=info.dec_column)
    # Early versions of LSDB have only the private attribute.
    frame = catalog.to_dask_dataframe() if hasattr(catalog, "to_dask_dataframe") else catalog._ddf
    return _from_dask(frame.map_partitions(pd.DataFrame, meta=pd.DataFrame(frame._meta)), stated)


def _from_memory(table: Any, stated: Stated) -> dd.DataFrame:
    contents = _contents_of(table)
    frame = whole_frame(contents, stated)
    count = len(even_runs([contents.pieces[0].load / 1024] * 1024))
    return dd.from_pandas(frame, npartitions=count, sort=False)


def table_in_memory(table: Any) -> pa.Table:
    """Any table that Python holds, with its columns as they are."""
    contents = _contents_of(table)
    return contents.pieces[0].read(contents.schema.names)


def _contents_of(table: Any) -> Contents:
    if isinstance(table, pd.DataFrame):
        return from_pandas(_IN_MEMORY, table)
    if isinstance(table, pa.Table):
        return with_metadata(held_whole(_IN_MEMORY, table), table.schema)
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
    if (native := in_native_order(frame._meta)) is not frame._meta:
        frame = frame.map_partitions(in_native_order, meta=native)
    declares = frame._meta.attrs and from_pandas(_IN_MEMORY, frame._meta).declared != Declared()
    plain = (
        not declares
        and stated.of_positions in ((), ("ra", "dec"))
        and all(
            name in frame.columns and pd.api.types.is_numeric_dtype(frame.dtypes[name])
            for name in ("ra", "dec")
        )
    )
    if plain:
        positions = Positions()
    else:
        top = frame.partitions[0].map_partitions(pd.DataFrame.head, SAMPLE_ROWS, meta=frame._meta)
        top = compute(top, label="Looking at the catalog")
        positions = find_positions([from_pandas(_IN_MEMORY, top)], stated)
    names = output_names(list(frame.columns), positions)
    # Made from the two columns alone, so that a later choice of columns still reaches the files.
    icrs = frame[list(positions.columns)].map_partitions(
        _icrs, positions, meta={"ra": "f8", "dec": "f8"}, enforce_metadata=False
    )
    if changed := {old: new for new, old in names.items() if new != old}:
        frame = frame.rename(columns=changed)
    frame = frame.assign(ra=icrs["ra"], dec=icrs["dec"])
    # Left in place, the frame and units would be applied again if the rows were opened again.
    return frame.map_partitions(_without_attributes) if declares else frame


def _without_attributes(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame.attrs = {}
    return frame


def _icrs(frame: pd.DataFrame, positions: Positions) -> pd.DataFrame:
    table = pa.table({name: pa.array(frame[name].array) for name in positions.columns})
    ra, dec = positions.icrs(table, _IN_MEMORY)
    return pd.DataFrame({"ra": ra, "dec": dec}, frame.index, copy=False)


def _open_file(source: File, stated: Stated) -> tuple[Contents, object]:
    """A file's contents and its state. Its rows fail to be read once that state has changed."""
    address, choice = source.address, source.choice
    state = _state_of(address)  # Taken first, so that a change during the opening counts.
    with open_bytes(address) as file:
        has_tables = format_of(file) in ("FITS", "HDF5") or first_bytes(file, 1) == b"<"
        contents = _open(address, file, stated if choice is None else replace(stated, table=choice))
    if choice is not None and not has_tables:
        raise InputError(f"{address} holds one table, so [{choice}] picks nothing. Remove it.")
    if source.positions and set(source.positions) <= set(contents.schema.names):
        contents = replace(contents, positions=source.positions)
    for name, text in source.labels:
        if name not in contents.schema.names:
            contents = _with_label(contents, name, unquote(text))
    if contents.is_held and not Location(address).is_listed and "?" in address:
        return contents, state  # A query's answer bears the time at which it was asked.
    return contents.through(partial(_read_unchanged, address, state)), state


def _open(address: str, file: IO[bytes], stated: Stated) -> Contents:
    if (kind := format_of(file)) == "parquet":
        return open_parquet(address, file)
    if kind == "FITS":
        return open_fits(address, file, stated)
    if kind == "HDF5":
        with ASTROPY_LOCK:
            return open_hdf5(address, file, stated.table)
    if kind is not None:
        raise InputError(f"{address} is {_REFUSED[kind]}. Save the table as parquet, FITS or CSV.")
    codec = find_encoding(address, start := first_bytes(file, 2**16), stated.encoding)
    if re.match(r"[\ufeff\s]*<(\?xml|VOTABLE)", start.decode(codec, "ignore")):
        with ASTROPY_LOCK:
            return open_votable(address, file, stated.table)
    head = read_head(address, file, codec)
    if layout := find_layout(address, head):
        file.seek(0)
        text = decode(address, file.read(), codec)
        with ASTROPY_LOCK:
            return from_astropy(address, layout(text))
    try:
        return open_text(address, file, codec, head)
    except InputError as error:
        if not head[0].startswith(("!", "READ ")):
            raise
        raise InputError(f"{error.text} If it is a QDP table, save it as ECSV instead.") from None


def _with_label(contents: Contents, name: str, text: str) -> Contents:
    """Add the column that a folder such as field=north stands for."""
    label = pa.scalar(None if text == "__HIVE_DEFAULT_PARTITION__" else text)
    # Not Python's int, which reads tile=1_23 and tile=12_3 as one number.
    for kind in (pa.int64(), pa.uint64(), pa.float64()) if label.is_valid else ():
        with suppress(pa.ArrowInvalid):
            label = label.cast(kind)
            break
    step = partial(_read_labelled, contents.schema.names[0], name, label)
    field = pa.field(name, label.type, not label.is_valid)
    return contents.through(step, schema=contents.schema.append(field))


def _read_labelled(
    any_column: str, name: str, label: pa.Scalar, read: Read, columns: list[str]
) -> pa.Table:
    table = read([column for column in columns if column != name] or [any_column])
    return table.append_column(name, pa.repeat(label, len(table))).select(columns)


def _read_unchanged(address: str, state: object, read: Read, columns: list[str]) -> pa.Table:
    try:
        return read(columns)
    finally:
        # Afterwards, so that a change during the reading counts, and explains a failure. A file
        # that has gone gives no wrong rows: they are in memory, or their reading has failed.
        if _state_of(address) not in (state, None):
            raise changed(address)


def _state_of(address: str) -> str | None:
    """What changes whenever a file is written, or None if it cannot be reached."""
    try:
        return digest(Location(address).state())
    except (OSError, InputError):
        return None
