"""The public interface as data. Run this module to add what is new to the pinned copy."""

import inspect
import json
from pathlib import Path

import typer.main

import daskscreen as ds
from daskscreen.cli.app import app

PINNED = Path(__file__).with_name("interface.json")


def interface():
    """One line for each name, each argument with its place or default, and each flag."""
    lines = set(ds.__all__)
    for name in ds.__all__:
        if inspect.isfunction(function := getattr(ds, name)):
            for place, p in enumerate(inspect.signature(function).parameters.values()):
                default = "" if p.default is p.empty else f"={p.default!r}"
                lines.add(
                    f"{name}({'*' if p.kind is p.KEYWORD_ONLY else place}, {p.name}{default})"
                )
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        lines |= {f"daskscreen {name} {flag}" for flag in flags}
    return lines


if __name__ == "__main__":
    earlier = json.loads(PINNED.read_text()) if PINNED.exists() else []
    PINNED.write_text(json.dumps(sorted(interface().union(earlier)), indent=0) + "\n")
