"""Notes and tables, printed."""

import textwrap
from collections.abc import Iterable
from typing import Any

from rich.console import Console

from daskscreen.display.blocks import Block, Facts, Note
from daskscreen.errors import plain

# Markup is off, so that names from users' files stay text.
console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str, style: str | None = None, *, to: Console = console, indent: int = 0) -> None:
    """In a terminal, lines break between words. In a log, a message stays on one line."""
    line = plain(text)
    if to.is_terminal:
        whole_words: Any = {"break_long_words": False, "break_on_hyphens": False}
        line = textwrap.fill(line, to.width, subsequent_indent=" " * indent, **whole_words)
    to.print(line, style=style)


def show_command(text: str) -> None:
    """On one line, so that it can be copied."""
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
