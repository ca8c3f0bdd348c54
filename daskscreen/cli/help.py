"""How a command reads its flags, and its `--help`: its usage, then its options by group."""

import copy
from typing import Any

import typer
from typer.core import TyperCommand, TyperOption

from daskscreen.errors import without_secrets


class GroupedCommand(TyperCommand):
    """A command that drops no flag's value, and whose help lists its options by group.

    Typer's own help shows Python types, and its tables leave little room for the text.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            self._refuse_repeats(ctx, args)
            return super().parse_args(ctx, args)
        except Exception as error:
            if hasattr(error, "message"):  # A usage error may quote a URL.
                error.message = without_secrets(error.message)
            raise

    def _refuse_repeats(self, ctx: Any, args: list[str]) -> None:
        """Typer keeps only a flag's last value, so the words are first read keeping them all."""
        parser = self.make_parser(ctx)
        single = [
            copy.copy(p) for p in self.params if isinstance(p, TyperOption) and not p.multiple
        ]
        for flag in single:
            flag.multiple = True
            flag.add_to_parser(parser, ctx)
        values, _, _ = parser.parse_args(list(args))
        for flag in single:
            if len(set(values.get(str(flag.name), ()))) > 1:
                lists = "," in (flag.metavar or "")
                ctx.fail(
                    f"{flag.opts[0]} is given more than once, with different values. Give it once"
                    + (", with commas between its numbers." if lists else ".")
                )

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
    # Only against --config is there a use in turning off a switch that is off by default.
    off = parameter.secondary_opts if "Default:" in (parameter.help or "") else ()
    flags = [name for name in (*parameter.opts, *off) if name.startswith("-")]
    return f"{', '.join(flags)} {parameter.metavar or ''}".strip()
