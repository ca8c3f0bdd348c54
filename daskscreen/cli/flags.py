"""Flags, built from the Python functions' option groups: how they are read, and their `--help`."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from daskscreen.errors import InputError, without_secrets
from daskscreen.options import Names, Options, flag, kind_of, option
from daskscreen.options.config import Arguments, Config, ConfigOptions

Command = Callable[..., None]


class RunOptions(Options, title="Running"):
    """Options for the cores or the cluster."""

    workers: int | None = option(
        None, "Local cores to use. Default: all that memory allows.", minimum=1, maximum=4096
    )
    scheduler: str | None = option(
        None, "Run on a dask cluster, given its address or scheduler file.", metavar="ADDRESS|FILE"
    )
    quiet: bool = option(False, "Show no progress or notes.")


def running(*arguments: str) -> list[Field[Any]]:
    """Some of a function's own arguments as options, such as `overwrite`, and then RunOptions."""
    return [entry for entry in fields(Arguments) if entry.name in arguments] + [*fields(RunOptions)]


def add_flags(
    command: Command, groups: Sequence[type[Options]], common: list[str], arguments: list[str]
) -> None:
    """Replace a command's `**options` by one flag for each option, with the `common` ones first."""
    signature = inspect.signature(command)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    others = {entry.name: (entry, group.title) for group in groups for entry in fields(group)}
    others |= {entry.name: (entry, RunOptions.title) for entry in running(*arguments)}
    entries = [(others.pop(name)[0], "Common options") for name in common] + [*others.values()]
    flags = [_parameter(*entry, configurable=ConfigOptions in groups) for entry in entries]
    command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in own + flags}


def help_of(entry: Field[Any]) -> str:
    help, default = entry.metadata["help"], entry.default
    if default is None or default == () or default is False:
        return help
    values = default if isinstance(default, tuple) else ("on" if default is True else default,)
    return f"{help} Default: {','.join(v if isinstance(v, str) else f'{v:g}' for v in values)}."


def metavar_of(entry: Field[Any]) -> str:
    """The word that stands for an option's value."""
    plain = {bool: "", int: "N", float: "NUMBER"}.get(kind_of(entry), "NAME")
    return entry.metadata["metavar"] or "|".join(entry.metadata["choices"]) or plain


def _parameter(entry: Field[Any], panel: str, configurable: bool) -> inspect.Parameter:
    name, default, own = flag(entry.name), entry.default, kind_of(entry)
    kind: Any = (own if own in (int, float) else str) | None
    if own is bool:
        # A switch that a file has turned on must be one that a flag can turn off.
        can_be_on = configurable or default is not False
        kind, name = bool | None, f"{name}/--no-{name[2:]}" if can_be_on else name
    elif own == Names or entry.metadata["repeatable"]:
        kind = list[str] | None
    first: Any = {"is_eager": True, "callback": _configure} if entry.name == "config" else {}
    declared = typer.Option(
        name, help=help_of(entry), metavar=metavar_of(entry), rich_help_panel=panel, **first
    )
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(
        entry.name, keyword, default=None, annotation=Annotated[kind, declared]
    )


def _configure(context: typer.Context, path: str | None) -> str | None:
    """Take from --config what the command itself needs. Its function reads all the rest."""
    if path is None:
        return None
    try:
        config = Config.read(path)
        defaults = {e.name: config.value(e) for e in running("out") if e.name in config.entries}
    except InputError as error:
        raise typer.BadParameter(error.text) from None
    # The function fills in an empty map or catalog, or says why it cannot.
    required = {p.name for p in context.command.params if p.required} & config.entries.keys()
    empty = {name: blank for name, blank in (("sky", ""), ("catalog", [""])) if name in required}
    context.default_map = defaults | empty
    return path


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
        """Refuse a flag that is given twice with different values: typer would keep the last."""
        parser = self.make_parser(ctx)
        single = [
            copy.copy(p) for p in self.params if isinstance(p, TyperOption) and not p.multiple
        ]
        for each in single:
            each.multiple = True
            each.add_to_parser(parser, ctx)
        values, _, _ = parser.parse_args(list(args))
        for each in single:
            if len(set(values.get(str(each.name), ()))) > 1:
                lists = "," in (each.metavar or "")
                ctx.fail(
                    f"{each.opts[0]} is given more than once, with different values. Give it once"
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
