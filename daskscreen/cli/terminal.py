"""Notes and tables, printed, with symbols spelt out where the terminal's encoding lacks them."""

import codecs
import io
import sys
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

from rich.console import Console

from daskscreen.display.blocks import Block, Facts, Note
from daskscreen.errors import plain

# Markup is off, so that names from users' files stay text.
console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
SPELT = {"µ": "u", "μ": "u", "′": "'", "″": '"', "°": " deg", "²": "^2", "³": "^3", "√": "sqrt"}
SPELT |= {"±": "+-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "─": "-"}
SPELT |= {"☉": "sun", "∫": "integral of ", "⟨": "<", "⟩": ">", "→": "->", "≈": "~", "▶": ">>>"}


def say(text: str, style: str | None = None, *, to: Console = console, indent: int = 0) -> None:
    """Print a message: wrapped between words in a terminal, and on one line in a log."""
    line = plain(text)
    if to.is_terminal:
        whole_words: Any = {"break_long_words": False, "break_on_hyphens": False}
        line = textwrap.fill(line, to.width, subsequent_indent=" " * indent, **whole_words)
    to.print(line, style=style)


def show_command(text: str) -> None:
    """Print a shell command on one line, so that it can be copied."""
    console.print(f"  {plain(text)}")


def show(blocks: Iterable[Block]) -> None:
    for block in blocks:
        if isinstance(block, Note):
            say(*block)
        elif isinstance(block, Facts):
            for line in block.lines():
                say(line, indent=max(map(len, block.values)) + 2)
        else:
            say(block.title, "bold")
            console.print("\n".join(block.lines()))


def spell_out_symbols() -> None:
    """Make the standard streams write `tau` for τ, and so on, where they would otherwise fail."""
    codecs.register_error("daskscreen.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="daskscreen.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    symbol = error.object[error.start]
    name, simpler = unicodedata.name(symbol, ""), unicodedata.normalize("NFKC", symbol)
    if symbol in SPELT:
        spelt = SPELT[symbol]
    elif name.startswith("GREEK"):
        spelt = name.split()[-1].title() if symbol.isupper() else name.split()[-1].lower()
    else:
        spelt = simpler.encode("ascii", "backslashreplace").decode()
    return spelt, error.start + 1
