"""The parts of a report, and their forms as text and as HTML. A terminal prints the same parts."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from daskscreen.errors import in_python, plain

# These suit a light theme and a dark one.
STYLES = {
    None: "",
    "dim": "opacity: 0.7; font-size: 90%",
    "yellow": "border-left: 4px solid #e69f00; padding-left: 0.6em",
}
LEFT = "text-align: left"


class Note(NamedTuple):
    """A sentence or a few. Like any message, it is written with flags."""

    text: str
    style: str | None = None


class Facts(NamedTuple):
    """Values by name."""

    values: Mapping[str, Any]

    def rows(self) -> list[tuple[str, str]]:
        return [(name, plain(_in_words(fact))) for name, fact in self.values.items()]

    def lines(self) -> list[str]:
        width = max(map(len, self.values))
        return [f"{name:<{width}}  {text}" for name, text in self.rows()]


class Table(NamedTuple):
    """A table whose first column names the row. A row may stop short, and no cell is folded."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> list[str]:
        cells = [[plain(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip_longest(*cells, fillvalue="")]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]).rstrip()
            for name, *values in cells
        ]
        return [lines[0], "─" * len(lines[0]), *lines[1:], ""]


Block = Note | Facts | Table


def _in_words(fact: Any) -> str:
    if isinstance(fact, list):
        return ", ".join(map(_in_words, fact))
    return f"{fact:.12g}" if isinstance(fact, float) else str(fact)


def as_text(blocks: Iterable[Block]) -> str:
    lines = []
    for block in blocks:
        if isinstance(block, Note):
            lines.append(in_python(plain(block.text)))
        else:
            lines += [plain(block.title)] if isinstance(block, Table) else []
            lines += block.lines()
    return "\n".join(lines)


def as_html(blocks: Iterable[Block]) -> str:
    # The classes keep MathJax from reading a $ in a user's names as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_html, blocks))}</div>'


def _html(block: Block) -> str:
    if isinstance(block, Note):
        text = re.sub("`([^`]+)`", r"<code>\1</code>", _escaped(in_python(plain(block.text))))
        return text and f'<p style="margin: 0.3em 0; {STYLES[block.style]}">{text}</p>\n'
    if isinstance(block, Facts):
        head, rows = "", [_row(row, "td", LEFT) for row in block.rows()]
    else:
        head = f'<caption style="caption-side: top; color: inherit; white-space: nowrap; {LEFT}">'
        head += f"<b>{_escaped(block.title)}</b></caption><thead>{_row(block.header, 'th')}</thead>"
        rows = [_row([*row, *[""] * (len(block.header) - len(row))], "td") for row in block.rows]
    return f'<table style="margin: 0.5em 0">{head}<tbody>\n{"".join(rows)}</tbody></table>\n'


def _row(cells: Sequence[str], tag: str, style: str = "") -> str:
    name, *values = map(_escaped, cells)
    start = f'<{tag} style="{style}">' if style else f"<{tag}>"
    first = f'<th style="{LEFT}; white-space: pre">{name}</th>'
    return f"<tr>{first}{''.join(f'{start}{value}</{tag}>' for value in values)}</tr>\n"


def _escaped(text: str) -> str:
    return html.escape(plain(text), quote=False)
