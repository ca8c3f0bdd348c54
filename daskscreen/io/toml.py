"""Writing TOML, which the standard library only reads."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskscreen.errors import as_unicode


def as_toml(entries: Mapping[str, Any], comments: Sequence[str]) -> str:
    """One line for each entry, whose value is a string, a number, a list or a mapping of these."""
    lines = [f"{key} = {_written(value)}" for key, value in entries.items()]
    return "\n".join([*(f"# {comment}" for comment in comments), "", *lines, ""])


def _written(value: Any) -> str:
    if isinstance(value, str):
        return f'"{"".join(map(_escaped, as_unicode(value)))}"'
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_written(item)}' for key, item in value.items())} }}"
    if isinstance(value, Sequence):
        return f"[{', '.join(map(_written, value))}]"
    return str(value).lower()


def _escaped(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08X}"
