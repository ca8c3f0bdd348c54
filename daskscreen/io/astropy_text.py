"""Text tables in the layouts that astropy knows: telling which it is, and handing it over."""

import re
import threading
from dataclasses import dataclass, field
from typing import Any

from daskscreen.errors import InputError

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


@dataclass(frozen=True)
class Layout:
    """A layout of text that astropy reads: its usual name, astropy's, and its reader's options."""

    name: str
    reader: str
    options: dict[str, Any] = field(default_factory=dict)


def find_layout(address: str, head: list[str]) -> Layout | None:
    """The layout of a file that begins with these lines, or None for plain delimited text."""
    text = "\n".join(head)
    for (name, reader), opening in _READ.items():
        if re.match(opening, text, re.MULTILINE):
            return Layout(name, reader)
    for name, opening in _REFUSED.items():
        if re.match(opening, text, re.MULTILINE):
            raise InputError(
                f"{address} is {name}, which is not read. Save the table as ECSV, CSV or FITS."
            )
    return _fixed_width([line for line in head if line.strip() and not line.startswith("#")])


def read_layout(address: str, text: str, layout: Layout) -> Any:
    """The astropy table that the whole text of a file holds."""
    from astropy.io import ascii

    lines = text.split("\n")
    while not lines[-1].strip():  # Some readers take an empty line for a row of blanks.
        lines.pop()
    try:
        with ASTROPY_LOCK:
            return ascii.read(lines, format=layout.reader, guess=False, **layout.options)
    except MemoryError:
        raise
    except Exception as error:  # Each reader has exceptions of its own.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{address} is in the {layout.name} format, but astropy cannot read it ({cause}). "
            "If it is cut off, copy it again. Otherwise save the table as CSV or FITS."
        ) from None


def _fixed_width(lines: list[str]) -> Layout | None:
    """Columns that a rule of dashes marks out, unless they are plain text parted by spaces."""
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
    options = {"header_rows": ["name", "unit"][: rules[-1] - is_rst]}
    if is_rst:
        return Layout("reStructuredText", "rst", options)
    return Layout(
        "fixed-width", "fixed_width_two_line", options | {"position_char": rule.strip()[0]}
    )
