"""The cells of a text table: from lines to columns of text, and from those to numbers."""

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskscreen.errors import InputError, warn
from daskscreen.io.dialect import (
    BLANKS,
    FOLD,
    NOT_COMMENT,
    THOUSANDS,
    Dialect,
    fold,
    is_number,
    split,
)

TEXT = pa.large_string()
# In bytes: how far from the cut between two pieces of a file a quoted cell is looked for.
LONGEST_CELL = 2**16
# Each type holds what those before it hold.
_WIDENING = [pa.null(), pa.int64(), pa.uint64(), pa.float64(), TEXT]
_GROUPED = rf"{THOUSANDS}(,\d*)?"


def cut_cells(address: str, text: str, dialect: Dialect, columns: list[str]) -> pa.Table:
    """Some columns of whole lines from under the header, as text. Empty cells are null."""
    text, unclosed = fold(text, dialect.delimiter)
    if unclosed is not None and dialect.delimiter != " ":
        line = text[unclosed : unclosed + 100].partition("\n")[0]
        raise InputError(
            f"{address}: a quote in the line {line!r} is not closed. Close it; or, if its cell is "
            f"over {LONGEST_CELL:,} bytes long, save the table as parquet or FITS."
        )
    lines = _rows(text, dialect)
    if not len(lines):
        return pa.table({name: pa.array([], TEXT) for name in columns})
    delimiter, quoted = dialect.delimiter, '"' in text
    if delimiter == " ":
        rows = _single_spaced(lines, quoted, commented="#" in text)
    elif quoted:
        rows = pc.replace_substring_regex(lines, f'(^|[{delimiter}]) *("(?:[^"]|"")*)', r"\1\2")
    else:
        rows = lines
    joined = pc.binary_join(pa.LargeListArray.from_arrays([0, len(rows)], rows), _text("\n"))
    if FOLD in text:
        _check_folded(address, lines, dialect)
        joined = pc.replace_substring(joined, FOLD, "\n")
    data = pc.binary_join_element_wise(joined, _text(""), _text("\n"))[0].as_buffer()
    try:
        table = csv.read_csv(
            data,
            csv.ReadOptions(use_threads=False, block_size=len(data), column_names=dialect.names),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted),
            csv.ConvertOptions(
                column_types=dict.fromkeys(columns, TEXT),
                include_columns=columns,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid as error:
        raise _ragged(address, lines, dialect, error) from None
    return pa.table({name: pc.utf8_trim_whitespace(table[name]) for name in columns})


def convert(cells: pa.ChunkedArray, kind: pa.DataType, decimal_comma: bool) -> pa.ChunkedArray:
    """Cells as values of a type, or a ValueError. Among numbers, words such as N/A are blanks."""
    if kind == TEXT:
        return cells
    if decimal_comma and pc.any(grouped := _matches(cells, _GROUPED)).as_py():
        cells = pc.if_else(grouped, pc.replace_substring(cells, ".", ""), cells)
    with suppress(pa.ArrowInvalid):
        cells[:64].cast(kind)  # Arrow is slow to fail on many cells.
        return cells.cast(kind)
    cells = _without_blanks(cells)
    spellings = {"−": "-", r"^\+": "", r"([\d.])[dD]([+-]\d+)$": r"\1e\2"}
    for pattern, plain in (spellings | {",": "."} if decimal_comma else spellings).items():
        cells = pc.replace_substring_regex(cells, pattern, plain)
    cells.drop_null()[:64].cast(kind)
    return cells.cast(kind)


def widen(kind: pa.DataType, cells: pa.ChunkedArray, decimal_comma: bool) -> pa.DataType:
    """The narrowest type, from `kind` on, that holds these cells without loss."""
    if kind == TEXT or not len(filled := _without_blanks(cells).drop_null()):
        return kind
    if kind in (pa.null(), pa.bool_()) and _share(filled, "(?i)true|false") == 1:
        return pa.bool_()
    # Zeros in front belong to a name.
    if kind == pa.bool_() or _share(filled, r"0x.*|0\d+") > 0:
        return TEXT
    if decimal_comma and _has_doubtful_points(filled):
        return TEXT
    for wider in _WIDENING[max(_WIDENING.index(kind), 1) :]:
        if wider == pa.float64() and _share(filled, r"[+-]?(\d{16,}|\d{17,}\.0)") > 0.5:
            continue  # IDs, which would be rounded.
        with suppress(pa.ArrowInvalid):
            convert(filled, wider, decimal_comma)
            return wider
    return TEXT


def _text(value: str) -> pa.Scalar:
    return pa.scalar(value, TEXT)


def _has_doubtful_points(cells: pa.ChunkedArray) -> bool:
    """Whether, among decimal commas, a column's 1.656 may be a decimal and not a thousand."""
    either = _share(cells, r"[+−-]?[1-9]\d{0,2}\.\d{3}")
    return either == 1 or (either > 0 and _share(cells, r".*\..*") > _share(cells, _GROUPED))


def _matches(cells: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _share(cells: pa.ChunkedArray, pattern: str) -> float:
    return pc.mean(_matches(cells, pattern)).as_py()


def _without_blanks(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(_matches(cells, BLANKS), None, cells)


def _rows(text: str, dialect: Dialect) -> pa.Array:
    """The lines, less comments, empty rows and the header where files were joined."""
    lines = pc.split_pattern(pa.array([text], TEXT), "\n").flatten()
    # With two columns, a lone delimiter is an object that has no position.
    padding = " \t" + (dialect.delimiter + '"' if len(dialect.names) > 2 else "")
    keep = pc.not_equal(pc.ascii_ltrim(lines, padding), "")
    if "#" in text:
        comments = pc.match_substring_regex(lines, r"^\s*#")
        values = pc.match_substring_regex(lines, rf"^\s*{NOT_COMMENT}")
        keep = pc.and_not(keep, pc.and_not(comments, values))
    if dialect.header is not None:
        keep = pc.and_(keep, pc.not_equal(lines, dialect.header))
    return lines.filter(keep)


def _single_spaced(lines: pa.Array, quoted: bool, commented: bool) -> pa.Array:
    if quoted:
        rows = (
            [cell.replace('"', '""') for cell in split(line, " ")] for line in lines.to_pylist()
        )
        return pa.array(['"' + '" "'.join(row) + '"' for row in rows], TEXT)
    if commented:
        lines = pc.replace_substring_regex(lines, r"\s#($|[^N]|N[^/]).*", "")
    return pc.binary_join(pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines)), _text(" "))


def _ragged(address: str, lines: pa.Array, dialect: Dialect, error: Exception) -> InputError:
    width = len(dialect.names)
    for line in lines.to_pylist():
        if (count := len(split(line, dialect.delimiter))) != width:
            return InputError(
                f"{address}: the line {line[:100]!r} has {count} columns, where the table has "
                f"{width}. If the file is cut off, copy it again. Otherwise mend the line, or "
                "put # before it."
            )
    return InputError(f"{address} is not a regular table ({error}). Check its quotes.")


def _check_folded(address: str, lines: pa.Array, dialect: Dialect) -> None:
    """Warn of a cell that looks like several rows, as two stray quotes would make it."""
    for line in lines.filter(pc.match_substring(lines, FOLD))[:100].to_pylist():
        parts = line.replace('"', "").split(FOLD)
        kinds = {tuple(map(is_number, split(part, dialect.delimiter))) for part in parts}
        if len(kinds) == 1 and len(row := kinds.pop()) == len(dialect.names) and sum(row) > 1:
            warn(
                f"{address}: a quote in the line {line.partition(FOLD)[0][:100]!r} makes one cell "
                "of lines that look like rows. If they are rows, remove the stray quotes."
            )
            return
