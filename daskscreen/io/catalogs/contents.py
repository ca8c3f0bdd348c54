"""What every format's reader hands over: a file's columns, and its rows in pieces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa

from daskscreen.io.catalogs.declarations import Declared

PARTITION_ROWS = 3_000_000
PARTITION_BYTES = 2**28
SAMPLE_ROWS = 20_000

Read = Callable[[list[str]], pa.Table]


@dataclass(frozen=True)
class Request:
    """What the user has said of how to open a file: which table, and its frame and encoding."""

    table: int | str | None = None
    frame: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Piece:
    """Consecutive rows that can be read on their own. `load` is their share of a partition."""

    read: Read
    load: float


@dataclass(frozen=True)
class Contents:
    """One table of a catalog, opened but not yet read.

    A field of `schema` is nullable only if it may have blanks. `sample` reads some rows, from both
    ends if that is cheap. `positions` are the columns that the file itself calls RA and Dec.
    `is_settled` says that `ra` and `dec` are ICRS degrees, whatever the options say, and
    `is_held` that the rows are in memory.
    """

    name: str
    schema: pa.Schema
    pieces: list[Piece]
    sample: Read
    declared: Declared = field(default_factory=Declared)
    positions: tuple[str, str] | None = None
    is_settled: bool = False
    is_held: bool = False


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


def held_whole(name: str, table: pa.Table) -> Contents:
    """The contents of a table that is in memory."""
    schema = pa.schema(
        column.with_nullable(values.null_count > 0)
        for column, values in zip(table.schema, table.columns, strict=True)
    )
    rows = np.arange(0, len(table), len(table) // SAMPLE_ROWS + 1)
    piece = Piece(table.select, load_of(len(table), table.nbytes))
    return Contents(
        name, schema, [piece], lambda columns: table.select(columns).take(rows), is_held=True
    )
