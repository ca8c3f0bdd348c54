"""What every format's reader hands over: a file's columns, and its rows in pieces."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from daskscreen.io.hdus import equatorial_frame

PARTITION_ROWS = 3_000_000
PARTITION_BYTES = 2**28
SAMPLE_ROWS = 20_000

Read = Callable[[list[str]], pa.Table]


@dataclass(frozen=True)
class Piece:
    """Consecutive rows that can be read on their own. `load` is their share of a partition."""

    read: Read
    load: float


@dataclass(frozen=True)
class Contents:
    """One table. A field of `schema` is nullable only if it may have blanks.

    `sample` reads some rows, from both ends if that is cheap. `positions` and `frame` are
    what the file itself says of them.
    """

    name: str
    schema: pa.Schema
    pieces: list[Piece]
    sample: Read
    units: dict[str, str] = field(default_factory=dict)
    positions: tuple[str, str] | None = None
    frame: str | None = None


def stated_frame(cards: Any, astropy_notes: str = "") -> str:
    """The frame of a table's RA and Dec, by its FITS cards or astropy's notes on a SkyCoord."""
    if re.search(r"\bframe: fk4", astropy_notes):
        return "fk4"
    known = {key: cards[key] for key in ("EQUINOX", "RADESYS", "RADECSYS") if key in cards}
    if cards.get("EPOCH") == 1950:  # Any other is more likely the date of the positions.
        known["EPOCH"] = 1950
    frame = equatorial_frame(known)
    return "fk4" if frame == "fk4 1950" else frame


def load_of(rows: float, size: float) -> float:
    """The share of a partition that `rows` rows of `size` bytes in all take."""
    return rows and max(rows / PARTITION_ROWS, size / PARTITION_BYTES)


def even_runs(loads: Sequence[float], limit: float = 1) -> list[slice]:
    """Cut a sequence into runs of about equal load up to `limit`: one, or an even number."""
    total = sum(loads)
    if total <= limit:
        return [slice(0, len(loads))]
    count = 2 * np.ceil(total / limit / 2)
    run = (np.cumsum(loads) - np.divide(loads, 2)) * count // total
    cuts = np.flatnonzero(np.diff(run)) + 1
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(loads)])]


def held_whole(
    name: str, table: pa.Table, units: dict[str, str], frame: str | None = None
) -> Contents:
    """The contents of a table that is in memory."""
    schema = pa.schema(
        column.with_nullable(values.null_count > 0)
        for column, values in zip(table.schema, table.columns, strict=True)
    )
    rows = np.arange(0, len(table), len(table) // SAMPLE_ROWS + 1)
    piece = Piece(table.select, load_of(len(table), table.nbytes))
    return Contents(
        name, schema, [piece], lambda columns: table.select(columns).take(rows), units, None, frame
    )
