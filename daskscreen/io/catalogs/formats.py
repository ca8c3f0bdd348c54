"""Telling a catalog's format from its first bytes, and opening it with that format's reader."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.catalogs.astropy_tables import from_astropy, open_hdf5, open_votable
from daskscreen.io.catalogs.contents import Contents, Read
from daskscreen.io.catalogs.delimited import open_text, read_head
from daskscreen.io.catalogs.finding import File
from daskscreen.io.catalogs.fits import open_fits
from daskscreen.io.catalogs.parquet import open_parquet
from daskscreen.io.catalogs.positions import Stated
from daskscreen.io.files import first_bytes, format_of, open_bytes
from daskscreen.io.paths import changed, fingerprint, is_url
from daskscreen.io.text import ASTROPY_LOCK, decode, find_encoding, find_layout

_REFUSED = {
    "pickle": "a pickle, which could run any code when read",
    "zip": "a zip archive or a spreadsheet",
    "numpy": "a numpy array",
}


def open_file(source: File, stated: Stated) -> tuple[Contents, object]:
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
    if contents.is_held and is_url(address) and "?" in address:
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


def _state_of(address: str) -> object:
    """What changes whenever a file is written, or None if it cannot be reached."""
    try:
        if is_url(address):
            return fingerprint(address)
        # Unlike `fingerprint`, this resolves no links, which is slow for thousands of files.
        stat = Path(address).stat()
    except (OSError, InputError):
        return None
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
