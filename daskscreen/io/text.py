"""Text files: their encoding, the layouts that astropy reads, and what their comments say."""

import codecs
import re
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from daskscreen.errors import InputError, log

# The longer marks first: UTF-32's begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = bytes(range(256)).decode("cp1252", "replace")

# astropy changes the process's warning filters as it builds a table, so threads must take turns.
ASTROPY_LOCK = threading.RLock()

# Each layout's name, and how its text begins.
_REFUSED = {
    "a LaTeX table": r"(?s).*?^ *\\begin\{(tabular|longtable)",
    "an AASTeX (LaTeX) table": r"(?s).*?^ *\\begin\{deluxetable",
    "an HTML page": r"(?i)\s*<(!doctype html|html|table|head|div)",
    "JSON": r"\s*(\[\s*)?\{\s*\"|\s*\[\s*\[",
}
_IPAC = (
    r"\s*\\.*\n(\\.*\n| *\n)*\|"  # keywords above the names,
    r"|\s*\|.*\n\| *(char|int|long|double|float|real|[cildfr]) *\|"  # or types under them,
    r"|\s*(\|.*\| *\n){1,4} [^|\n]*\d[^|\n]*$"  # or bars in the header alone
)
_SEXTRACTOR = r"#   1 [A-Z][A-Z\d_]+\b.*\n(# +\d+ [A-Z]\w+\b.*\n)+ *[-+\d][^,;|\n]*$"
# The same, with astropy's name for each.
_READ = {
    ("ECSV", "ecsv"): r"\s*# %ECSV",
    ("MRT (CDS)", "mrt"): r"(?si).*?^ *Byte-by-byte Description",
    ("IPAC", "ipac"): _IPAC,
    ("TDAT", "tdat"): r"(#.*\n| *\n)*<HEADER>",
    ("DAOPHOT", "daophot"): r"(#K .*\n|# *\n)+#N ",
    ("SExtractor", "sextractor"): _SEXTRACTOR,
}
_RULE = re.compile(r" *(-+( +-+)+|=+( +=+)+) *")

ANGLE_UNITS = r"rad(?:ians?)?|deg(?:rees?)?|arc ?min(?:utes?)?|arc ?sec(?:onds?)?"

_SETTING = re.compile(r"^[\W_]*(\w[\w -]{0,24}?) *[:=] *['\"]?([\w.+-]+)", re.MULTILINE)
# A statement opens a line or a clause, perhaps with the column's number.
_OPENING = r"(?:^[\W_]*|[,;.\])] *)(?:(?:col(?:umn)?s?)?\W*\d*\W+)?(?:(?:the|all) )?"
_FILLER = r"and|is|are|given|units?|[jb]?(?:2000|1950)(?:\.0)?|icrs|fk[45]"


def find_encoding(address: str, start: bytes, stated: str | None = None) -> str:
    """The codec of a file that begins with `start`. A byte-order mark outranks `stated`."""
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    if stated is not None:
        try:
            "".encode(stated)
        except LookupError:
            raise InputError(f"--encoding {stated} is unknown. Try utf-8 or latin-1.") from None
        codec = codecs.lookup(stated).name
        # These would look for a mark, of which there is none, in front of every block.
        unmarked = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
        return unmarked.get(codec, codec)
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return codec
    if b"\0" in start:
        raise InputError(
            f"{address} has NUL bytes, so it is neither text nor a known kind of table. "
            "Check that it is the right file, or save it as FITS or CSV."
        )
    if "\ufffd" in start.decode("utf-8", "replace")[:-1]:
        log.info(f"{address} is not UTF-8, so it is read as Latin-1. --encoding names another.")
    return "utf-8"


def decode(address: str, data: bytes, codec: str) -> str:
    """Text with plain line ends. What is not valid UTF-8 is taken for Western European."""
    try:
        text = data.decode(codec)
    except UnicodeError as error:
        if codec != "utf-8":
            raise InputError(
                f"{address} is cut off, or is not in {codec} ({error}). Pass another --encoding."
            ) from None
        escaped = data.decode(codec, "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0]) - 0xDC00], escaped)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def find_layout(address: str, head: list[str]) -> Callable[[str], Any] | None:
    """A reader of the whole text, if astropy knows the layout of its first lines, `head`."""
    text = "\n".join(head)
    for (name, reader), opening in _READ.items():
        if re.match(opening, text, re.MULTILINE):
            return partial(_read_layout, address, name, format=reader)
    for name, opening in _REFUSED.items():
        if re.match(opening, text, re.MULTILINE):
            raise InputError(
                f"{address} is {name}, which is not read. Save the table as ECSV, CSV or FITS."
            )
    options = _fixed_width([line for line in head if line.strip() and not line.startswith("#")])
    if options is None:
        return None
    name = "reStructuredText" if options["format"] == "rst" else "fixed-width"
    return partial(_read_layout, address, name, **options)


def _read_layout(address: str, name: str, text: str, **keywords: Any) -> Any:
    from astropy.io import ascii

    lines = text.split("\n")
    while not lines[-1].strip():  # Some readers take an empty line for a row of blanks.
        lines.pop()
    try:
        with ASTROPY_LOCK:
            return ascii.read(lines, guess=False, **keywords)
    except MemoryError:
        raise
    except Exception as error:  # Each reader has exceptions of its own.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{address} is in the {name} format, but astropy cannot read it ({cause}). "
            "If it is cut off, copy it again. Otherwise save the table as CSV or FITS."
        ) from None


def _fixed_width(lines: list[str]) -> dict[str, Any] | None:
    """astropy's options for columns that a rule of dashes marks out, unless spaces part them."""
    rules = [index for index, line in enumerate(lines[:4]) if _RULE.fullmatch(line)]
    if not rules or rules[-1] == 0:
        return None
    rule, is_rst = lines[rules[-1]], rules[0] == 0
    spans = [slice(*run.span()) for run in re.finditer(r"\S+", rule)]
    cells = [[line[span].strip() for span in spans] for line in lines]
    words = [line.split() for line in lines]
    is_aligned = all(
        " ".join(row).split() == split for row, split in zip(cells, words, strict=True)
    )
    if not is_aligned or (cells == words and not is_rst) or rules[-1] - is_rst > 2:
        return None
    options: dict[str, Any] = {"header_rows": ["name", "unit"][: rules[-1] - is_rst]}
    if is_rst:
        return options | {"format": "rst"}
    return options | {"format": "fixed_width_two_line", "position_char": rule.strip()[0]}


def settings_in(comments: str) -> dict[str, str]:
    """The lines of the form "key = value" or "key: value", by their keys in upper case."""
    found: dict[str, set[str]] = {}
    for key, value in _SETTING.findall(comments):
        found.setdefault(re.sub("[ -]", "_", key.upper()), set()).add(value)
    return {key: values.pop() for key, values in found.items() if len(values) == 1}


def units_in(comments: str, subject: str, units: str, beside: str = "and") -> set[str]:
    """The units that statements such as "r is in degrees" or "RA, Dec [rad]" give to a subject.

    All three are patterns. `beside` matches the names that may share the subject's statement.
    """
    between = rf"(?:[ ,&/_:()-]+(?:{_FILLER}|{beside})){{0,8}}"
    lead = r"\)?(?:[ :,]+in +(?:units of +)?|[ \t]*[\[(:=] *(?:in +)?['\"]?)(?:decimal +)?"
    statement = (
        rf"{_OPENING}(?:(?:{beside})(?:[ ,&/]+|[ ,]+and ))?(?:{subject}){between}"
        rf"{lead}({units})(?![\w/^])"
    )
    return {unit.lower() for unit in re.findall(statement, comments, re.IGNORECASE | re.MULTILINE)}


def without_asides(text: str, term: str) -> str:
    """The text less phrases such as "converted from B1950", which say what the numbers are not."""
    aside = r"\b(?i:from|not|no|without|instead of|rather than|to get|to obtain)"
    return re.sub(
        rf"{aside}(?: +(?:the|an?|in|original|factor|of))* +(?:(?:{term})[ /]*)+", " ", text
    )
