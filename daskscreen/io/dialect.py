"""How a text table is laid out: its delimiter, its header and where its rows start."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow.compute as pc

from daskscreen.errors import InputError, log

# A space stands for any run of spaces and tabs. Ties go to the earlier delimiter.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
BLANKS = r"(?i)|[+-]?nan|n/?a|null|none|masked|-+|\.+|\?|\*+|<na>|\\n|#(n/a|\w+!|div/0!)"
# A spreadsheet's error value, such as #N/A, is no comment.
NOT_COMMENT = r"#(N/A|[A-Z]+!|DIV/0!)"
# A whole number whose thousands are parted by points, as where decimals follow a comma.
THOUSANDS = r"[+−-]?[1-9]\d{0,2}(\.\d{3})+"
# Stands for a line break within a quoted cell, so that a row is always one line.
FOLD = "\x1e"

_NUMBER = re.compile(
    r"[+−-]?((\d+(\.\d*|,\d+)?|[.,]\d+)([ed][+−-]?\d+)?|inf(inity)?|nan"
    r"|\d{1,3}(\.\d{3})+(,\d+)?|\d+[:hd° ] ?\d+[:m'′ ] ?\d+([.,]\d*)?[s\"″]?|\d+:\d+([.,]\d*)?)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|deg(rees?)?|rad(ians?)?|arc(min|sec)|h|h(ou)?rs?|[hd]:m:s|[hd]+ms"
    r"|(m|u|µ|μ|mu)?K(_?cmb)?(\^?2|\*\*2|²).*|[kM]pc(/h)?",
    re.IGNORECASE,
)
_TYPE = re.compile(r"\d*[NS]\d*|(?i:u?int|long|float|double|real|number|numeric)\w*")
_RULE = re.compile(r"(?=.*[-=])[\s=+|;,:-]*")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_QUOTED = re.compile(r'(?<![^\s;|,])"([^"]*(?:""[^"]*)*)"(?![^\s;|,])')
_PROSE = {"and", "vs", "vs.", "versus", "against", "of", "in", "the"}
_JUDGED_ROWS = 200


@dataclass(frozen=True)
class Dialect:
    """The layout of a text table.

    `header` is the line that names the columns, folded. Those with no name are named by their
    number. `lines_above` counts the file's own lines.
    """

    delimiter: str
    decimal_comma: bool
    names: tuple[str, ...]
    units: tuple[str, ...]
    header: str | None
    lines_above: int

    def comments(self, lines: Sequence[str]) -> list[str]:
        """The lines above the rows, other than the header."""
        above, _ = fold("\n".join(lines[: self.lines_above]), "".join(DELIMITERS))
        return [line for line in above.split("\n") if line != self.header]


def find_dialect(
    address: str, lines: Sequence[str], is_expected: Callable[[list[str]], object]
) -> Dialect:
    """Judge a file by its first lines. `is_expected` tells a header from a comment as long."""
    lines = fold("\n".join(lines), "".join(DELIMITERS))[0].split("\n")
    body = [line for line in lines if not _is_comment(line) and not _is_empty(line)]
    judged = [line for line in body if re.search(r"\d", line)][-_JUDGED_ROWS:]
    unquoted = [_QUOTED.sub(_number_or_nothing, line) for line in judged]
    delimiter = max(DELIMITERS, key=lambda mark: _score(unquoted, mark))
    if delimiter == " ":  # Spaces also make numbers of names such as "Abell 1689".
        headed = (mark for mark in " \t|;" if _has_header(lines, judged, mark, is_expected))
        delimiter = next(headed, " ")
    rows = _typical([split(line, delimiter) for line in judged])
    numeric = [
        index
        for index, column in enumerate(zip(*rows, strict=True))
        if any(map(_NUMBER.fullmatch, column[len(column) // 2 :]))
    ]
    if not numeric:
        raise InputError(f"{address} has no rows of numbers. Check that it is the right file.")
    width = len(rows[0])

    def is_row(line: str) -> bool:
        fields = split(line, delimiter)
        if _is_comment(line) or len(fields) != width or _is_numbering(fields):
            return False
        return 2 * sum(is_number(fields[index]) for index in numeric) > len(numeric)

    def is_row_without_numbers(line: str) -> bool:
        """Whether a line is a row all the same, such as an object's name with no position."""
        fields = split(line, delimiter)
        if _is_comment(line) or len(fields) != width or (_is_empty(line) and width > 2):
            return False
        words = {fields[index] for index in numeric if not re.fullmatch(BLANKS, fields[index])}
        is_named = any(fields[index] for index in range(width) if index not in numeric)
        if not words:
            return is_named or (len(numeric) == width > 1 and not any(fields))
        # One word, such as "unknown", in every column of numbers.
        (word, *others) = {fields[index] for index in numeric}
        is_label = _UNIT.fullmatch(word) or _TYPE.fullmatch(word)
        return is_named and len(numeric) > 1 and not others and not is_label

    first_row = next((index for index, line in enumerate(lines) if is_row(line)), len(lines))
    above = {
        index: _header_fields(line, delimiter, width, rows)
        for index, line in enumerate(lines[:first_row])
        if not _is_empty(line)
    }
    bare = {index for index in range(first_row) if is_row_without_numbers(lines[index])}
    headers = {index: fields for index, fields in above.items() if index not in bare}
    at = _find_header(lines, headers, width, is_expected)
    units: list[str] = []
    start = 0 if at is None else at + 1
    for index in range(start, first_row):
        fields = above.get(index, [])
        if index in bare and (at is not None or index in above):
            break
        if at is not None and not units and _is_units(fields):
            units = fields if len(fields) <= width else []
        elif not _is_comment(lines[index]) and _looks_like_data(fields, at is not None):
            break  # A faulty first row is read, and so reported, like any other.
        start = index + 1
    if len(units) < width and delimiter == " ":
        units = _aligned_units(units, width)

    decimal_comma = _has_decimal_commas(address, delimiter, rows)
    names = _distinct([""] * width if at is None else above[at])
    header = None if at is None else lines[at]
    start += sum(line.count(FOLD) for line in lines[:start])
    return Dialect(delimiter, decimal_comma, names, tuple(units), header, start)


def fold(text: str, delimiters: str) -> tuple[str, int | None]:
    """Text with FOLD for the line breaks in quoted cells, and the first line with an open quote.

    That line is given by the index of its start. A quote within a cell, as in 3", opens nothing.
    """
    marks = delimiters.replace(" ", " \t")
    # Arrow is many times faster than `re` to find that every quote closes on its own line.
    suspect = rf'(?m)(^|[{marks}]) *"([^"\n]|"")*$'
    if '"' not in text or not pc.match_substring_regex(text, suspect).as_py():
        return text, None
    unclosed: list[int] = []

    def folded(found: re.Match[str]) -> str:
        if found["open"] is not None:
            unclosed.append(found.start())
        return found[0].replace("\n", FOLD)

    # Between spaces, a lone quote is a ditto mark, and a comment may follow a row.
    lone, comment = ("(?![ \t])", r"(?<!\S)") if delimiters == " " else ("", "^ *")
    pattern = (
        rf'{comment}(?!{NOT_COMMENT})#.*|(?<![^\n{marks}]) *"'
        rf'(?:(?:[^"\n]*(?:""[^"\n]*)*|{lone}[^"]*(?:""[^"]*)*)"(?=[ \r]*(?:[{marks}]|$))'
        rf'|{lone}[^"\n]*(?:""[^"\n]*)*(?P<open>$))'
    )
    text = re.sub(pattern, folded, text, flags=re.MULTILINE)
    return text, text.rfind("\n", 0, unclosed[0]) + 1 if unclosed else None


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line:
            return re.sub(r"\s#(?!N/A).*", "", line).split()
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [field.strip() for field in fields]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _number_or_nothing(quoted: re.Match[str]) -> str:
    """A quoted cell, emptied unless it is a number: its text says nothing of the delimiter."""
    return quoted[0] if _NUMBER.fullmatch(quoted[1].strip()) else '""'


def _has_decimal_commas(address: str, delimiter: str, rows: list[list[str]]) -> bool:
    """Whether the decimal mark is a comma. 1,656 could be either, so other numbers settle it."""
    numbers = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    points = [cell for cell in numbers if "." in cell and "," not in cell]
    if not commas or not all(re.fullmatch(THOUSANDS, cell) for cell in points):
        return False
    if points and all(re.fullmatch(THOUSANDS, cell.replace(",", ".")) for cell in commas):
        return False
    note = f"{address}: columns parted by {DELIMITERS[delimiter]}, with decimal commas"
    log.info(f"{note}, so the point in {points[0]} parts thousands" if points else note)
    return True


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not re.match(NOT_COMMENT, line.lstrip())


def _is_empty(line: str) -> bool:
    return not line.strip(' \t;,|"#') or _RULE.fullmatch(line.lstrip("# ")) is not None


def _typical(rows: list[list[str]]) -> list[list[str]]:
    """The rows of the width that holds most numbers."""
    votes: Counter[int] = Counter()
    for row in rows:
        votes[len(row)] += _numeric_length(row)
    return [row for row in rows if len(row) == votes.most_common(1)[0][0]]


def _numeric_length(row: list[str]) -> int:
    return sum(len(cell) for cell in row if _NUMBER.fullmatch(cell))


def _score(lines: list[str], delimiter: str) -> int:
    """How much of the text a delimiter turns into numbers, in rows of one width."""
    rows = _typical([split(line, delimiter) for line in lines])
    if rows and len(rows[0]) == 1:  # A last resort: 150,2 is two numbers rather than one.
        return 0 if delimiter == " " else -1
    # Spaces also pad other delimiters and part sexagesimal fields, so they must win clearly.
    return sum(map(_numeric_length, rows)) * (9 if delimiter == " " else 10)


def _has_header(
    lines: Sequence[str], judged: list[str], delimiter: str, is_expected: Callable
) -> bool:
    """Whether a delimiter gives one of the first lines the expected names, one for each column."""
    rows = _typical([split(line, delimiter) for line in judged])
    width = len(rows[0]) if rows else 0
    headers = (_header_fields(line, delimiter, width, rows) for line in lines[:_JUDGED_ROWS])
    return width > 1 and any(len(names) == width and is_expected(names) for names in headers)


def _is_numbering(fields: list[str]) -> bool:
    """Whether this is the header that pandas writes for columns with no names."""
    labels = fields if fields[0] else fields[1:]
    return len(labels) > 2 and labels == [str(index) for index in range(len(labels))]


def _is_units(fields: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, fields)) and not any(map(_NUMBER.fullmatch, fields))


def _looks_like_data(fields: list[str], under_header: bool) -> bool:
    numbers = sum(is_number(field) for field in fields)
    blanks = sum(bool(re.fullmatch(BLANKS, field)) for field in fields if field)
    if under_header and len(fields) > 1:
        return numbers + blanks > 0
    # At half and half, a number in front marks a faulty row, and a word a title.
    return len(fields) > 1 and (2 * (numbers + blanks) + is_number(fields[0]) > len(fields))


def _header_fields(line: str, delimiter: str, width: int, rows: list[list[str]]) -> list[str]:
    text = re.sub(r"^ *(#+|%+|!|//) *((columns?|fields?) *:)?", "", line, flags=re.IGNORECASE)
    fields = split(text.strip() if delimiter == " " else text, delimiter)
    if len(fields) == width - 1 and not any(row[-1] for row in rows):
        return [*fields, ""]  # Only the rows end with a delimiter.
    if len(fields) == width + 1 and not fields[0 if delimiter == "\t" else -1]:
        return fields[1:] if delimiter == "\t" else fields[:-1]
    if delimiter == " " or (_is_comment(line) and len(fields) == 1):
        # Written by hand: a unit belongs to the name before it, and commas may part the names.
        words = re.findall(r'[^\s,"\[(]+(?:\s*[\[(][^\])]*[\])])?', text)
        if len(words) == width or (words and len(fields) == width and " [" in text):
            return words
    return fields


def _find_header(
    lines: Sequence[str],
    above: dict[int, list[str]],
    width: int,
    is_expected: Callable[[list[str]], object],
) -> int | None:
    fitting = [
        index
        for index, fields in above.items()
        if len(fields) == width
        and (_is_numbering(fields) or not _looks_like_data(fields, False))
        and not (_is_comment(lines[index]) and _PROSE.intersection(fields))
    ]
    expected = [index for index in fitting if is_expected(above[index])]
    bare = [index for index in fitting if not _is_comment(lines[index])]
    named = [index for index in bare if not _is_units(above[index])] or bare
    last = [index for index in fitting if index == max(above)]
    choices = [index for index in expected if index in bare] or expected or named or last
    return choices[-1] if choices else None


def _aligned_units(units: list[str], width: int) -> list[str]:
    """The columns' units from a row with too few. One that may not be degrees stays in doubt."""
    row = " ".join(units).lower()
    if re.search(r"rad|\b(h|h(ou)?rs?)\b(?![:^/-])", row) or ("arc" in row and "deg" not in row):
        return ["one of " + " ".join(units)] * width
    return []


def _distinct(fields: list[str]) -> tuple[str, ...]:
    names: list[str] = []
    for index, field in enumerate(fields):
        name = " ".join(field.split()) or str(index)
        while name in names:
            name += "_"
        names.append(name)
    return tuple(names)
