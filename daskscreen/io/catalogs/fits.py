"""FITS catalogs. A plain binary table is read by ranges of rows, any other kind whole."""

import io
import re
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa

from daskscreen.errors import InputError, log
from daskscreen.io.catalogs.contents import (
    SAMPLE_ROWS,
    Attributes,
    Contents,
    Piece,
    astropy_attributes,
    held_whole,
    load_of,
    with_attributes,
)
from daskscreen.io.catalogs.counts import find_count_map, open_count_map
from daskscreen.io.catalogs.declarations import choose_table, plausible_pairs, stated_frame
from daskscreen.io.catalogs.positions import Stated
from daskscreen.io.catalogs.tables import from_numpy
from daskscreen.io.files import can_jump, damaged, open_bytes
from daskscreen.io.hdus import FitsColumn, Hdu, read_table, table_columns, walk_hdus
from daskscreen.physics.units import Array

PIECE_BYTES = 2**24
# The cards that describe one column, which end in its number.
_COLUMN_CARDS = {"TUNIT": "unit", "TUCD": "ucd", "RADE": "radesys", "EQUI": "equinox"}
_AXIS_FRAMES = {"GLON": "galactic", "ELON": "ecliptic", "SLON": "supergalactic"}
_ASTROPY_NOTES = re.compile(r"(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)\n--END-ASTROPY\S*")


def open_fits(address: str, file: IO[bytes], stated: Stated) -> Contents:
    if not can_jump(file):
        file = io.BytesIO(file.read())
    hdus = list(walk_hdus(address, file))
    if hdus[-1].is_healsparse:
        raise InputError(f"{address} is a HealSparse map, not a catalog. Give it as --mask.")
    tables = {hdu.aliases: hdu for hdu in hdus if hdu.is_table}
    if any(hdu.header.get("ZTABLE") for hdu in tables.values()):
        raise InputError(f"{address} holds a tile-compressed table. Unpack it with funpack.")
    labels = {key: hdu.column_names for key, hdu in tables.items()}
    if (count_map := find_count_map(hdus, labels, stated.table)) is not None:
        return open_count_map(count_map, stated)
    table = tables[choose_table(address, labels, stated.table)]
    columns = table_columns(table)
    is_plain = table.header["XTENSION"] == "BINTABLE" and not any(at.pointer for at in columns)
    if can_jump(file) and is_plain and table.shape[0] > 1:
        contents = _in_pieces(table, columns)
    else:
        names, arrays = [at.name for at in columns], read_table(table, columns, file)
        arrays = _as_rows(address, names, arrays) if table.shape[0] == 1 else arrays
        contents = held_whole(address, pa.table(list(map(from_numpy, arrays)), names))
    return _with_cards(contents, table, hdus[0])


def _in_pieces(table: Hdu, columns: list[FitsColumn]) -> Contents:
    rows, width = table.shape
    read = partial(_read, table.path, table.offset, width, {at.name: at for at in columns})
    step = max(min(PIECE_BYTES // max(width, 1), 2**18), 1)
    spans = [range(rows)[first : first + step] for first in range(0, rows, step)]
    count = min(SAMPLE_ROWS, step)
    ends = [range(rows)[:count], range(rows)[count:][-count:]]
    row = np.zeros((1, width), "u1")
    fields = [(at.name, from_numpy(at.decode(row)).type, at.null is not None) for at in columns]
    return Contents(
        table.path,
        pa.schema(pa.field(*field) for field in fields),
        [Piece(partial(read, span), load_of(len(span), len(span) * width)) for span in spans],
        lambda names: pa.concat_tables(read(span, names) for span in ends if span),
    )


def _read(
    address: str,
    start: int,
    width: int,
    columns: dict[str, FitsColumn],
    rows: range,
    names: list[str],
) -> pa.Table:
    with open_bytes(address) as file:
        file.seek(start + rows.start * width)
        data = file.read(len(rows) * width)
    if len(data) < len(rows) * width:
        raise damaged(address, f"it ends before row {rows.stop:,}")
    cells = np.frombuffer(data, "u1").reshape(len(rows), width)
    return pa.table({name: from_numpy(columns[name].decode(cells)) for name in names})


def _as_rows(address: str, names: list[str], arrays: list[Array]) -> list[Array]:
    """The columns of a table with one row, which holds each as a vector in TOPCAT's colfits."""
    cells = dict(zip(names, (array[0] for array in arrays), strict=True))
    vectors = {name: cell for name, cell in cells.items() if np.ndim(cell)}
    scalars = [name for name in names if name not in vectors]
    pairs = plausible_pairs(list(vectors))
    if not vectors or plausible_pairs(scalars) or (scalars and not pairs):
        return arrays
    count = len(vectors[pairs[0].longitude] if pairs else next(iter(vectors.values())))
    log.info(f"{address}: its one row holds vectors, which are read as columns of {count:,} rows")
    columns = []
    for (name, cell), array in zip(cells.items(), arrays, strict=True):
        if name in vectors and len(cell) != count:
            raise InputError(
                f"{address} has one row of vectors, but {name!r} has {len(cell):,} values where "
                f"the positions have {count:,}. Save the catalog with one row for each object."
            )
        columns.append(cell if name in vectors else array.repeat(count, axis=0))
    return columns


def _with_cards(contents: Contents, table: Hdu, primary: Hdu) -> Contents:
    """Apply what the table's header declares. An empty primary HDU describes the whole file."""
    header = table.cards
    columns: dict[str, Attributes] = {}
    for number, name in enumerate(contents.schema.names, 1):
        cards = {key: header.get(f"{card}{number}") for card, key in _COLUMN_CARDS.items()}
        cards["description"] = table.description(number)
        cards["frame"] = _AXIS_FRAMES.get(str(header.get(f"TCTYP{number}"))[:4])
        columns[name] = {key: value for key, value in cards.items() if value}
        if header.get(f"TCTYP{number}") and header.get(f"TCDLT{number}", 1) != 1:
            columns[name]["unit"] = "pixels of a projection"
    own = table.keywords
    if not primary.shape and not stated_frame(own):
        own = dict(primary.header.items()) | own
    own.pop("COMMENT", None)
    comments = "\n".join(table.header.get("COMMENT", ()))
    if notes := _ASTROPY_NOTES.search(comments):
        # astropy cuts a long line after 70 characters, and marks the cut with a backslash.
        _, noted = astropy_attributes(notes[1].replace("\\\n", "").split("\n"))
        columns = {name: given | noted.get(name, {}) for name, given in columns.items()}
    return with_attributes(contents, own, columns, _ASTROPY_NOTES.sub("", comments))
