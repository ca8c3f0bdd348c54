"""A stack's run.toml, from which `--config` repeats it."""

import os
from collections.abc import Mapping
from dataclasses import Field, fields
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from daskscreen.errors import warn, without_secrets
from daskscreen.io.objects import identity
from daskscreen.options import Source, commands, describe, each
from daskscreen.options.config import Arguments, Config, as_toml, key_of, located, summary

# An option that acts only if another has some value. Elsewhere it would repeat a warning.
_NEEDS = {
    "n_regions": ("covariance", "jackknife"),
    "n_resamples": ("covariance", "bootstrap"),
    "n_sims": ("covariance", "simulations"),
    "null_shift": ("null", "shifted"),
}


def run_entries(
    sky: Source, catalog: Source, options: Mapping[str, Any], rows: int
) -> dict[str, Any]:
    """The inputs and the options that were given, as a file can hold them, by their keywords.

    What the run resolved for itself is left out, for giving it would not always mean the same.
    `rows` is the number of the catalog's rows that the run took.
    """
    groups = [Arguments(sky, catalog), *(group.pick(options) for group in commands.STACK)]
    values = {name: value for group in groups for name, value in vars(group).items()}
    idle = {name for name, (other, needed) in _NEEDS.items() if needed not in each(values[other])}
    given = {**options, "sky": sky, "catalog": catalog} | dict.fromkeys([*idle, "config"])
    entries = {
        entry.name: _written(entry, values[entry.name])
        for group in groups
        for entry in fields(group)
        if given.get(entry.name) is not None and values[entry.name] is not None
    }
    if isinstance(record := entries["catalog"], dict) and "lazy" in record:
        record["rows" if values["where"] is None else "rows_kept"] = rows
    return entries


def run_text(entries: Mapping[str, Any], versions: str) -> str:
    comments = [
        "To repeat this stack:  daskscreen stack --config run.toml --out DIR",
        "Options that are not here had their defaults. The result's attributes hold them all.",
        f"Written by {versions}.",
    ]
    if unwritten := objects_among(entries, "url"):
        comments.append(
            f"These cannot be kept in a file, and must be given again: {', '.join(unwritten)}."
        )
    return as_toml({key_of(name): value for name, value in entries.items()}, comments)


def objects_among(entries: Mapping[str, Any], *others: str) -> dict[str, list[dict[str, Any]]]:
    """The records of Python objects, and of any `others` that a file cannot hold, by key."""
    config, kinds = Config(Path(), entries), {"object", *others}
    found = {n: [item for item in config.unwritten(n) if kinds & set(item)] for n in entries}
    return {key_of(name): records for name, records in found.items() if records}


def check_objects(entries: Mapping[str, Any], config: Config) -> None:
    """Warn if a Python object that was given again is not the one that was recorded."""
    before = objects_among(config.entries)
    for key, records in objects_among(entries).items():
        for new, old in zip(records, before.get(key, ()), strict=False):
            # A lazy object's checksum also changes if its files are only copied.
            alike = new["object"] == old["object"] and not {"lazy"} & {*new, *old}
            facts = {"rows", "shape", *["checksum"] * alike} & set(new) & set(old)
            if any(new[fact] != old[fact] for fact in facts):
                warn(
                    f"'{key}' ({summary(new)}) is not what {config.path} records ({summary(old)}), "
                    "so this is not the same stack."
                )


def _written(entry: Field[Any], value: Any) -> Any:
    if entry.type is bool:
        return bool(value)
    if isinstance(value, list | tuple) and (
        entry.type is not Source or entry.metadata["repeatable"]
    ):
        return [_written(entry, item) for item in value]
    if isinstance(value, Real | np.bool_):
        return describe(value)
    if not isinstance(value, str | os.PathLike):
        source = describe(value) if isinstance(value, Mapping) else "<"
        return identity(value) | ({} if source.startswith("<") else {"opened_from": source})
    value = located(entry, value, Path.cwd())
    if entry.type is Source and isinstance(value, str) and without_secrets(value) != value:
        return {"url": without_secrets(value)}
    return value
