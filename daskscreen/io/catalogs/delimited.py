"""Text catalogs. A plain file is read by ranges of bytes, any other as one stream."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskscreen.errors import InputError, log
from daskscreen.io.catalogs.contents import Contents, Piece, load_of, with_attributes
from daskscreen.io.catalogs.declarations import plausible_pairs
from daskscreen.io.cells import LONGEST_CELL, TEXT, convert, cut_cells, widen
from daskscreen.io.dialect import Dialect, find_dialect, fold, split
from daskscreen.io.files import can_jump, open_bytes
from daskscreen.io.text import decode

PIECE_BYTES = 2**23
# A longer file's column types are judged from stretches spread over it.
SURVEYED_BYTES = 2**23
_STRETCHES = 32
_HEAD_BYTES = 2**19
_VIZIER_COLUMN = re.compile(r"#Column\t(?P<name>[^\t]+)\t\S*\t(?P<description>.*)")

# The columns of ThumbStack's catalog.txt. Its input catalogs have the first 19.
_THUMBSTACK = (
    *("ra", "dec", "z", "coordX", "coordY", "coordZ", "dX", "dY", "dZ"),
    *("dXKaiser", "dYKaiser", "dZKaiser", "vX", "vY", "vZ", "vR", "vTheta", "vPhi", "Mstellar"),
    *("hasM", "Mvir", "integratedTau", "integratedKSZ", "integratedY"),
)


@dataclass(frozen=True)
class _Text:
    """A text catalog. Its rows start at byte `start`, which is None if it is read from the top."""

    address: str
    codec: str
    dialect: Dialect
    start: int | None

    def cells(self, span: range | None, columns: list[str]) -> Iterator[pa.Table]:
        """The rows that begin within a span of bytes, or all rows, block by block."""
        with open_bytes(self.address) as file:
            for text in self._stream(file) if span is None else [self._stretch(file, span)]:
                yield cut_cells(self.address, text, self.dialect, columns)

    def _stream(self, file: IO[bytes]) -> Iterator[str]:
        skipped, held = self.dialect.lines_above, ""
        for block in _blocks(self.address, file, self.codec, PIECE_BYTES):
            text, skipped = held + block.split("\n", skipped)[-1], 0
            _, cut = fold(text, self.dialect.delimiter)
            if cut is None or len(text) - cut > LONGEST_CELL:
                cut = len(text)
            held = text[cut:]  # A row whose quoted cell goes on in the next block.
            yield text[:cut]
        if held:
            yield held

    def _stretch(self, file: IO[bytes], span: range) -> str:
        start, stop = self._next_row(file, span.start), self._next_row(file, span.stop)
        file.seek(start)
        return decode(self.address, file.read(max(stop - start, 0)), self.codec)

    def _next_row(self, file: IO[bytes], place: int) -> int:
        """The first byte from `place` on at which a row starts: a line's, outside any quotes.

        It is judged from the bytes nearby. Were it wrong, the piece before would end in an open
        quote, which is an error.
        """
        assert self.start is not None
        if place <= self.start:
            return self.start
        first = file.seek(max(place - LONGEST_CELL, self.start))
        near = file.read(place - 1 - first) + file.readline()
        if b'"' not in near:
            return first + len(near)
        # Latin-1 has one character for each byte.
        text = (near + file.read(LONGEST_CELL) + file.readline()).decode("latin-1")
        delimiter, width = self.dialect.delimiter, len(self.dialect.names)
        readings = [fold(text, delimiter)[0]]
        if first > self.start:  # These bytes may themselves begin within quotes.
            readings.append(fold(f'"x{text}', delimiter)[0][2:])

        def misfits(folded: str) -> int:
            return sum(len(split(line, delimiter)) != width for line in folded.split("\n")[1:-1])

        ends = {read: f"{read}\n".index("\n", len(near) - 1) + 1 for read in readings}
        best = min(ends, key=misfits) if len(set(ends.values())) > 1 else readings[0]
        return first + min(ends[best], len(text))


def open_text(address: str, file: IO[bytes], codec: str, head: list[str]) -> Contents:
    """A table of delimited text, whose first lines are `head`."""
    dialect = find_dialect(address, head, plausible_pairs)
    if dialect.header is None and head[dialect.lines_above].lstrip().startswith("|"):
        raise InputError(
            f"{address} is a fixed-width table with no header, whose border leaves the numbers of "
            "its columns in doubt. Add a line of names above it, such as | ra | dec | z |."
        )
    text = _Text(address, codec, dialect, _first_row(file, codec, dialect.lines_above))
    if dialect.header is None and _is_thumbstack(text):
        log.info(
            f"{address}: no header; its columns are taken for ThumbStack's (ra, dec, z, …). "
            "--ra and --dec pick others, by their numbers."
        )
        text = replace(text, dialect=replace(dialect, names=_THUMBSTACK[: len(dialect.names)]))

    if text.start is None:
        schema, rows, size = _survey(text, [None], complete=True)
        pieces = [Piece(partial(_read, text, schema, [None]), load_of(rows, size))]
        sample = partial(_read_top, text, schema)
    else:
        body = range(text.start, file.seek(0, io.SEEK_END))
        complete = len(body) <= SURVEYED_BYTES
        stretches = [body] if complete else _spread(body, _STRETCHES, SURVEYED_BYTES // 128)
        schema, rows, _ = _survey(text, stretches, complete)
        density = rows / max(sum(map(len, stretches)), 1)
        spans = [body[at : at + PIECE_BYTES] for at in range(0, len(body), PIECE_BYTES)]
        pieces = [
            Piece(partial(_read, text, schema, [span]), load_of(density * len(span), len(span)))
            for span in spans
        ]
        sample = partial(_read, text, schema, stretches)
    return _with_comments(Contents(address, schema, pieces, sample), dialect, head)


def read_head(address: str, file: IO[bytes], codec: str) -> list[str]:
    """The first lines of a text file, by which its layout is judged."""
    return next(_blocks(address, file, codec, _HEAD_BYTES), "").split("\n")


def _with_comments(contents: Contents, dialect: Dialect, head: list[str]) -> Contents:
    """Apply the row of units, and what the lines above the rows declare."""
    names = contents.schema.names
    columns: dict[str, dict[str, str]] = {name: {} for name in names}
    for name, unit in zip(names, dialect.units, strict=False):
        columns[name]["unit"] = unit
    comments = []
    for line in dialect.comments(head):
        if (described := _VIZIER_COLUMN.match(line)) and described["name"] in columns:
            columns[described["name"]]["description"] = described["description"]
        else:
            comments.append(line)
    return with_attributes(contents, {}, columns, "\n".join(comments))


def _blocks(address: str, file: IO[bytes], codec: str, size: int) -> Iterator[str]:
    """A file's text from the top, in blocks of whole lines."""
    file.seek(0)
    newline = "\n".encode(codec)
    while data := file.read(size):
        while not data.endswith(newline) and (
            more := file.readline() if len(newline) == 1 else file.read(len(newline))
        ):
            data += more
        yield decode(address, data, codec)


def _first_row(file: IO[bytes], codec: str, lines_above: int) -> int | None:
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    if not can_jump(file) or len("\n".encode(codec)) > 1 or re.search(rb"\r[^\n]", head):
        return None
    return sum(len(line) + 1 for line in head.split(b"\n")[:lines_above])


def _spread(body: range, count: int, size: int) -> list[range]:
    return [body[at : at + size] for at in np.linspace(0, len(body) - size, count).astype(int)]


def _is_thumbstack(text: _Text) -> bool:
    """Whether a table has ThumbStack's width, and begins with an RA, a Dec and a redshift."""
    if len(text.dialect.names) not in (19, 24) or text.dialect.delimiter != " ":
        return False
    cells = next(text.cells(None, ["0", "1", "2"]))
    try:
        ra, dec, z = (convert(column, pa.float64(), False).to_numpy() for column in cells.columns)
    except pa.ArrowInvalid:
        return False
    fits = (np.abs(ra) <= 360) & (ra % 1 != 0) & (np.abs(dec) <= 90) & (z > -0.1) & (z < 10)
    return fits.mean() > 0.9


def _survey(
    text: _Text, spans: Iterable[range | None], complete: bool
) -> tuple[pa.Schema, int, int]:
    """The columns' types, and the rows and bytes that were seen."""
    names, comma = list(text.dialect.names), text.dialect.decimal_comma
    kinds = dict.fromkeys(names, pa.null())
    blanks = dict.fromkeys(names, not complete)
    rows = size = 0
    for span in spans:
        for cells in text.cells(span, names):
            _check_order(text, cells)
            rows, size = rows + len(cells), size + cells.nbytes
            for name in names:
                kind = kinds[name] = widen(kinds[name], cells[name], comma)
                if not blanks[name] and kind not in (TEXT, pa.float64()):
                    blanks[name] = (
                        kind == pa.null() or convert(cells[name], kind, comma).null_count > 0
                    )
    # Text holds whatever turns up in a column that has been empty so far.
    empty = pa.float64() if complete else TEXT
    fields = [
        (name, empty if kind == pa.null() else kind, blanks[name]) for name, kind in kinds.items()
    ]
    return pa.schema(pa.field(*field) for field in fields), rows, size


def _check_order(text: _Text, cells: pa.Table) -> None:
    """Refuse files joined end to end whose headers have the same names in another order."""
    names = cells.column_names
    if any(map(str.isdecimal, names)):
        return
    for name in names:
        cells = cells.filter(pc.is_in(cells[name], pa.array(names, TEXT)))
    for row in cells.to_pylist():
        if (found := list(row.values())) != names and set(found) == set(names):
            raise InputError(
                f"{text.address} has a second header, with its columns in another order "
                f"({', '.join(found)}). Give the files that were joined one by one."
            )


def _read(
    text: _Text, schema: pa.Schema, spans: Iterable[range | None], columns: list[str]
) -> pa.Table:
    return pa.concat_tables(
        _typed(text, schema, cells) for span in spans for cells in text.cells(span, columns)
    )


def _read_top(text: _Text, schema: pa.Schema, columns: list[str]) -> pa.Table:
    return _typed(text, schema, next(text.cells(None, columns)))


def _typed(text: _Text, schema: pa.Schema, cells: pa.Table) -> pa.Table:
    columns = {}
    for name in cells.column_names:
        kind = schema.field(name).type
        try:
            columns[name] = convert(cells[name], kind, text.dialect.decimal_comma)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{text.address}: column {name!r} holds {kind} in the rows that were sampled, "
                f"but not in all ({error}). Mend that value; or, if it is right, move its row "
                "to the top."
            ) from None
    return pa.table(columns)
