"""A command's `--help`: its usage, then its options by group."""

from typing import Any

import typer
from typer.core import TyperCommand


class GroupedCommand(TyperCommand):
    """A command whose help lists its options by group.

    Typer's own help shows Python types, and its tables leave little room for the text.
    """

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(_label(p) for p in self.params if p.required), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        parameter: Any
        for parameter in self.params:
            title = "Required" if parameter.required else parameter.rich_help_panel or "Options"
            groups.setdefault(title, []).append((_label(parameter), parameter.help))
        for title, rows in groups.items():
            with formatter.section(typer.style(title, bold=True)):
                formatter.write_dl(rows, col_max=24)


def _label(parameter: Any) -> str:
    flags = [name for name in (*parameter.opts, *parameter.secondary_opts) if name.startswith("-")]
    return f"{', '.join(flags)} {parameter.metavar or ''}".strip()
