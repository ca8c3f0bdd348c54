"""Command-line flags, built from the option groups that the Python functions take."""

import inspect
from collections.abc import Callable
from dataclasses import Field, dataclass, fields
from typing import Annotated, Any

import typer

from daskscreen.options import Names, Options, flag, option

Command = Callable[..., None]


@dataclass(frozen=True)
class RunOptions(Options):
    title = "Running"

    workers: int | None = option(None, "Local cores to use. Default: all.", minimum=1)
    scheduler: str | None = option(
        None, "Run on a dask cluster, given its address or scheduler file.", metavar="ADDRESS|FILE"
    )
    quiet: bool = option(False, "Show no progress or notes.")


@dataclass(frozen=True)
class OutputOptions(Options):
    title = "Running"

    overwrite: bool = option(False, "Replace an earlier output.")


@dataclass(frozen=True)
class ScratchOptions(Options):
    title = "Running"

    scratch: str | None = option(
        None,
        "Holds filtered legs and realisations for later runs; safe to delete. "
        "Default: scratch/ in the output folder.",
        metavar="DIR",
    )


def add_flags(command: Command, groups: tuple[type[Options], ...]) -> None:
    """Replace a command's `**options` by one flag for each option of these groups."""
    signature = inspect.signature(command)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    flags = [_parameter(entry, group.title) for group in groups for entry in fields(group)]
    command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in own + flags}


def help_of(entry: Field[Any]) -> str:
    help, choices, default = entry.metadata["help"], entry.metadata["choices"], entry.default
    if choices:
        help += f" One of: {', '.join(choices)}."
    if default is not None and default != () and default is not False:
        shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
        help += f" Default: {'on' if default is True else shown}."
    return help


def _parameter(entry: Field[Any], panel: str) -> inspect.Parameter:
    name, rules, default = flag(entry.name), entry.metadata, entry.default
    kind: Any = next((t for t in (int, float) if entry.type in (t, t | None)), str) | None
    if entry.type is bool:
        kind, name = bool, f"{name}/--no-{name[2:]}" if default else name
    elif entry.type in (Names, Names | None):
        kind = list[str] | None
    metavar = rules["metavar"] or {int | None: "N", float | None: "NUMBER"}.get(kind, "NAME")
    declared = typer.Option(
        name,
        help=help_of(entry),
        metavar="" if kind is bool else metavar,
        rich_help_panel=panel,
        show_default=False,
    )
    return inspect.Parameter(
        entry.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default if kind is bool else None,
        annotation=Annotated[kind, declared],
    )
