"""Options from a TOML file, whose keys are the Python keywords."""

import difflib
import glob
import os
import posixpath
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any, Self

from daskscreen import options
from daskscreen.errors import InputError, as_unicode, refuse_if
from daskscreen.options import Names, Numbers, Options, Source, checked, each, flag, kind_of, option

RUN_FILE = "run.toml"


class Arguments(Options, title="Arguments"):
    """What a function takes beside its options. In a file, `sky` is called `map`."""

    sky: Source = option(None, "The map.", metavar="FILE")
    catalog: Source = option(None, "The catalog.", metavar="FILE", repeatable=True)
    out: Source = option(None, "The output.", metavar="DIR")
    scratch: Source = option(
        None,
        "A folder or a URL (s3://…) that keeps filtered maps and simulations for later runs; "
        "safe to delete. "
        "Default: scratch/ beside the outputs of stack and photometry; others keep nothing.",
        metavar="DIR",
    )
    overwrite: bool = option(False, "Replace an earlier output.")


@dataclass(frozen=True)
class Config:
    """A file of options, as yet unchecked. `entries` has its values by their Python keywords."""

    path: Any
    entries: Mapping[str, Any]

    @classmethod
    def read(cls, source: Any) -> Self:
        """Read a TOML file, or the one in a folder that `stack` wrote."""
        # Imported here, so that `--help` stays quick.
        from daskscreen.storage.locations import locate

        refuse_if(
            not isinstance(source, str | os.PathLike), "--config takes the path of a TOML file."
        )
        path = locate(source)
        try:
            path = path / RUN_FILE if not path.is_file() and path.holds(RUN_FILE) else path
            found = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
        except OSError as error:
            cause = error.strerror or "there is no such file"
            raise InputError(f"--config {path}: {cause}. Check the path.") from None
        except UnicodeDecodeError:
            raise InputError(f"{path} is not UTF-8 text, as TOML must be. Save it so.") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path} is not TOML: {error}. Write one option on each line, as in "
                'mask = "mask.fits", radii = [2, 4, 6] or fit = true.'
            ) from None
        except (RecursionError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{path} has lists within lists, or a number of over 300 digits. No option takes "
                "either."
            ) from None
        refuse_if(not found, f"{path} holds no options. Check that it was saved.")
        entries = {}
        for key, value in found.items():
            name = "sky" if key == "map" else key.replace("-", "_")
            refuse_if(name in entries, f"{path}: '{key}' is given in two spellings. Remove one.")
            entries[name] = value
        return cls(path, entries)

    def value(self, entry: Field[Any]) -> Any:
        """An option's value, checked, with its paths taken from the file's folder."""
        value, key = self.entries[entry.name], key_of(entry.name)
        kinds, is_list, wanted = _accepted(entry)
        if any(type(item) not in kinds for item in (each(value) if is_list else [value])):
            found = "a table" if isinstance(value, dict) else f"{value!r:.200}"
            raise InputError(f"{self.path}: '{key}' is {found}. Give {wanted}.")
        try:
            checked(entry, value)
        except InputError as error:
            cause = error.text.removeprefix(flag(entry.name))
            raise InputError(f"{self.path}: '{key}'{cause}") from None
        if isinstance(value, list):
            return [located(entry, item, self.path.parent) for item in value]
        return located(entry, value, self.path.parent)

    def unwritten(self, name: str) -> list[dict[str, Any]]:
        """The records of an option's inputs that a file cannot hold: objects, and secret URLs."""
        items = each(self.entries.get(name))
        return [item for item in items if isinstance(item, dict) and {"object", "url"} & set(item)]


class ConfigOptions(Options, title="Configuration"):
    """The option that brings others."""

    config: Source = option(
        None,
        "A TOML file of options, such as the run.toml of an earlier stack. It may name the map and "
        "the catalog too. Options that are given win over it.",
        metavar="F.toml",
    )

    @classmethod
    def complete(cls, given: dict[str, Any], known: Mapping[str, Field[Any] | None]) -> None:
        if given.get("config") is None:
            return
        config = given["config"] = Config.read(given["config"])
        own = {entry.name: entry for entry in fields(Arguments)}
        entries = {name: entry or own.get(name) for name, entry in known.items()}
        entries["config"] = None
        for name in ("sky", "catalog"):  # An argument can be skipped only by leaving it empty.
            if known.get(name) is None and name in config.entries and _is_empty(given.get(name)):
                given.pop(name, None)
        lacking = []
        for name in (name for name in config.entries if name not in options.FLAGS_ONLY):
            if (entry := entries.get(name)) is None:
                raise _unknown(config, name, [key_of(n) for n in entries if entries[n]])
            if not (records := config.unwritten(name)):
                given.setdefault(name, config.value(entry))
            elif name not in given:
                lacking.append(f"'{key_of(name)}' ({'; '.join(map(summary, records))})")
        refuse_if(
            lacking,
            f"{config.path} could not keep a Python object, or a URL with a login or a query. Give "
            f"again, beside the file: {', '.join(lacking)}.",
        )
        for name in ("sky", "catalog"):
            refuse_if(
                known.get(name, True) is None and name not in given,
                f"{config.path} names no '{key_of(name)}'. Add it, or give it beside the file.",
            )


def as_toml(entries: Mapping[str, Any], comments: Sequence[str]) -> str:
    """TOML for strings, numbers, lists and mappings, which the standard library only reads."""
    lines = [f"{key} = {_toml_value(value)}" for key, value in entries.items()]
    return "\n".join([*(f"# {comment}" for comment in comments), "", *lines, ""])


def _toml_value(value: Any) -> str:
    if isinstance(value, str):
        return f'"{"".join(map(_escaped, as_unicode(value)))}"'
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_toml_value(item)}' for key, item in value.items())} }}"
    if isinstance(value, Sequence):
        return f"[{', '.join(map(_toml_value, value))}]"
    return str(value).lower()


def _escaped(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08X}"


def key_of(name: str) -> str:
    return "map" if name == "sky" else name


def summary(record: Mapping[str, Any]) -> str:
    """An unwritten input in words."""
    return ", ".join(f"{key} {value}" for key, value in record.items())


def located(entry: Field[Any], value: Any, folder: Path | str) -> Any:
    """A value as it is, or if it is a path, as one that holds in any working directory."""
    forms = entry.metadata["metavar"] or ""
    if not isinstance(value, str | os.PathLike) or not (entry.type is Source or "FILE" in forms):
        return value
    text = os.fspath(value).removeprefix("file://")
    is_address = "://" in text or ("ADDRESS" in forms and ":" in text)
    if is_address or ("|" in forms and text in forms.split("|")):
        return text
    if "|" in forms and re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", text):
        return float(text)
    scheme, _, inner = str(folder).partition("://")
    if inner:
        is_own = text.startswith(("/", "~"))
        return text if is_own else f"{scheme}://{posixpath.normpath(f'{inner}/{text}')}"
    if set(text) & set("*?") and not Path(folder, text).exists():
        folder = glob.escape(str(folder))
    path = Path(folder) / Path(text).expanduser()
    # Only the folder is resolved, as a link's own name may tell what it holds.
    return str(path.parent.resolve() / path.name)


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)


def _unknown(config: Config, name: str, keys: list[str]) -> InputError:
    if isinstance(config.entries[name], dict) and not config.unwritten(name):
        remedy = "The file takes no sections: remove the heading, and keep the lines below it."
    elif close := difflib.get_close_matches(key_of(name).lower(), keys, 1):
        remedy = f"Did you mean '{close[0]}'?"
    else:
        remedy = "The keys are the options' names, such as mask_sources."
    return InputError(f"{config.path}: '{key_of(name)}' is no option of this command. {remedy}")


def _accepted(entry: Field[Any]) -> tuple[tuple[type, ...], bool, str]:
    """The TOML types that an option takes, whether a list may hold them, and that in words."""
    forms, is_list = entry.metadata["metavar"] or "", entry.metadata["repeatable"]
    by_type: dict[Any, tuple[tuple[type, ...], bool, str]] = {
        bool: ((bool,), False, "true or false"),
        int: ((int, float), False, "a whole number, without quotes"),
        float: ((int, float), False, "a number, without quotes"),
        Numbers: ((int, float, str), True, "a list of numbers"),
        Names: ((str,), True, "a name in quotes, or a list of them"),
    }
    if kind_of(entry) in by_type:
        return by_type[kind_of(entry)]
    if entry.type is Source and "|" in forms:
        return (str, int, float), is_list, "a number, or a path in quotes"
    if entry.type is Source:
        is_list = is_list or entry.name == "catalog"
        return (str,), is_list, "a path in quotes" + ", or a list of them" * is_list
    is_numbered = forms.startswith("N|") or entry.name in ("ra", "dec")
    return (str, int) if is_numbered else (str,), is_list, "a string, in quotes"
