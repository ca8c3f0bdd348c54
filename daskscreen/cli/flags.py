"""Command-line flags, built from the option groups that the Python functions take."""

import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from typing import Annotated, Any

import typer

from daskscreen.options import Names, Options, flag, option

Command = Callable[..., None]


class RunOptions(Options, title="Running"):
    """Options for the cores or the cluster."""

    workers: int | None = option(None, "Local cores to use. Default: all.", minimum=1)
    scheduler: str | None = option(
        None, "Run on a dask cluster, given its address or scheduler file.", metavar="ADDRESS|FILE"
    )
    quiet: bool = option(False, "Show no progress or notes.")


class OutputOptions(Options, title="Running"):
    """Options for replacing outputs."""

    overwrite: bool = option(False, "Replace an earlier output.")


class ScratchOptions(Options, title="Running"):
    """Options for the files that are kept between runs."""

    scratch: str | None = option(
        None,
        "Keeps filtered maps and simulations for later runs; safe to delete. "
        "Default: scratch/ beside the outputs of stack and photometry; others keep nothing.",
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
    help, default = entry.metadata["help"], entry.default
    if default is None or default == () or default is False:
        return help
    values = default if isinstance(default, tuple) else ("on" if default is True else default,)
    return f"{help} Default: {','.join(v if isinstance(v, str) else f'{v:g}' for v in values)}."


def metavar_of(entry: Field[Any]) -> str:
    """The word that stands for an option's value."""
    by_type = {bool: "", int: "N", float: "NUMBER"}
    plain = next((word for t, word in by_type.items() if entry.type in (t, t | None)), "NAME")
    return entry.metadata["metavar"] or "|".join(entry.metadata["choices"]) or plain


def _parameter(entry: Field[Any], panel: str) -> inspect.Parameter:
    name, default = flag(entry.name), entry.default
    kind: Any = next((t for t in (int, float) if entry.type in (t, t | None)), str) | None
    if entry.type is bool:
        kind, name = bool, f"{name}/--no-{name[2:]}" if default else name
    elif entry.type == bool | None:
        kind, name = entry.type, f"{name}/--no-{name[2:]}"
    elif entry.type in (Names, Names | None) or entry.metadata["repeatable"]:
        kind = list[str] | None
    declared = typer.Option(
        name, help=help_of(entry), metavar=metavar_of(entry), rich_help_panel=panel
    )
    default, annotation = default if kind is bool else None, Annotated[kind, declared]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(entry.name, keyword, default=default, annotation=annotation)
