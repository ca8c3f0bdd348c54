"""Every option, declared once. Python signatures and command-line flags are both built from these.

Nothing heavy is imported here, so that `--help` is quick.
"""

import difflib
import functools
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

from daskscreen.errors import (
    InputError,
    KeywordError,
    as_unicode,
    in_python,
    refuse_if,
    without_secrets,
)

# A file on the command line; in Python, also the object that the file would hold.
Source = Any
# Numbers; on the command line, one word with commas between them.
Numbers = Sequence[float] | str
# Names; on the command line, commas part them too, or the flag is repeated.
Names = Sequence[str] | str

Result = TypeVar("Result")


def option(
    default: Any,
    help: str,
    *,
    metavar: str | None = None,
    choices: Sequence[str] = (),
    minimum: float | None = None,
    maximum: float | None = None,
    count: int | None = None,
    repeatable: bool = False,
) -> Any:
    """Declare an option: its allowed `choices`, its range, and for Numbers their `count`.

    A `repeatable` flag may be given several times, and in Python takes a list.
    """
    rules = {"metavar": metavar, "choices": choices, "minimum": minimum, "count": count}
    rules |= {"maximum": maximum, "repeatable": repeatable}
    return field(default=default, metadata={"help": help, **rules})


def kind_of(entry: Field[Any]) -> Any:
    """An option's type, whether or not it may also be None."""
    kinds = bool, int, float, str, Numbers, Names
    return next((kind for kind in kinds if entry.type in (kind, kind | None)), Source)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True)
class Options:
    """A group of options, which are parsed and checked on entry."""

    title: ClassVar[str]

    def __init_subclass__(cls, title: str) -> None:
        cls.title = title
        dataclass(frozen=True)(cls)

    def __post_init__(self) -> None:
        for entry in fields(self):
            given = getattr(self, entry.name)
            value = checked(entry, entry.default if given is None else given)
            object.__setattr__(self, entry.name, value)

    @classmethod
    def pick(cls, options: Mapping[str, Any]) -> Self:
        """This group's share of a call's keyword arguments."""
        return cls(**{f.name: options[f.name] for f in fields(cls) if f.name in options})

    @classmethod
    def complete(cls, given: dict[str, Any], known: Mapping[str, Field[Any] | None]) -> None:
        """Add to a call's arguments. `known` has all of its function's, with None for its own."""

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = {entry: getattr(self, entry.name) for entry in fields(self)}
        return {
            entry.name: value
            for entry, value in values.items()
            if value is not None and (entry.default is None or value != entry.default)
        }


def each(value: Any) -> list[Any]:
    """The values of a repeatable option."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def describe(value: Any) -> Any:
    """An option's value as JSON can hold it. A table or an array in memory is only named."""
    if isinstance(value, list | tuple) and len(value) < 1000:
        return [describe(item) for item in value]
    if isinstance(value, str | os.PathLike):
        return as_unicode(without_secrets(os.fspath(value)))
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    known = getattr(value, "encoding", {}).get("source") if isinstance(value, Mapping) else None
    return describe(known) or f"<{type(value).__name__}>"


FLAGS_ONLY = {
    "workers": "In Python, use dask.config.set(num_workers=N), or start a dask Client.",
    "scheduler": "In Python, start a dask Client with its address.",
    "quiet": "In Python, set the level of the logger 'daskscreen'.",
}
# The entries of a docstring's Parameters that several public functions share.
ARGUMENTS = """
sky : path, xarray.Dataset or pixell.enmap.ndmap
    The map: a FITS or HEALPix file, a store, or what `open_map` returns.
catalog : path, list of paths, DataFrame or astropy.table.Table
    The objects: anything that `open_catalog` takes or returns.
scratch : path, optional
    A folder or a URL that keeps filtered maps and simulations for later runs.
overwrite : bool, default False
    Replace an earlier output.
"""


def takes(*groups: type[Options]) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Spell out a function's `**options` in its signature, and these and ARGUMENTS in its help."""
    entries = [entry for group in groups for entry in fields(group)]

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = [
            inspect.Parameter(entry.name, inspect.Parameter.KEYWORD_ONLY, default=entry.default)
            for entry in entries
        ]
        signature = signature.replace(parameters=own + added)
        function.__doc__ = _with_arguments(inspect.getdoc(function) or "", [p.name for p in own])
        known = dict.fromkeys(p.name for p in own) | {entry.name: entry for entry in entries}

        def bound(bind: Callable[..., Any], /, *args: Any, **options: Any) -> dict[str, Any]:
            try:
                return bind(*args, **options).arguments
            except TypeError as error:
                wrong = min(options.keys() - known.keys(), default="")
                close = difflib.get_close_matches(wrong.lower(), known, 1)
                cause = f"has no keyword `{wrong}`" if wrong else f"was called wrongly: {error}"
                remedy = f"Did you mean `{close[0]}`?" if close else "Its help lists its arguments."
                raise KeywordError(f"ds.{function.__name__} {cause}. {remedy}") from None

        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Result:
            if name := min(options.keys() & FLAGS_ONLY.keys() - known.keys(), default=""):
                raise KeywordError(f"`{name}` belongs to the command line. {FLAGS_ONLY[name]}")
            given = bound(signature.bind_partial, *args, **options)
            for group in groups:
                group.complete(given, known)
            return function(**bound(signature.bind, **given))

        described = "\n".join(map(_documented, entries))
        call.__doc__ = function.__doc__.replace("\n\nReturns\n", f"\n{described}\n\nReturns\n")
        call.__signature__ = signature  # type: ignore[attr-defined]
        return call

    return decorate


def _with_arguments(doc: str, names: list[str]) -> str:
    """A docstring whose Parameters has all these names, in order. Its own entries win."""
    entries = dict(re.findall(r"(?m)^(\w+) : (.*(?:\n    .*)+)", ARGUMENTS + doc))
    listed = (f"{name} : {entries[name]}" for name in names)
    return re.sub(r"(?s)(?<=Parameters\n-{10}\n).*?(?=\n\n)", lambda _: "\n".join(listed), doc)


def _documented(entry: Field[Any]) -> str:
    kinds = {Numbers: "sequence of float", Names: "str or list of str", Source: "path or object"}
    kind = kinds.get(kind_of(entry)) or kind_of(entry).__name__
    if choices := entry.metadata["choices"]:
        kind += f" {{{', '.join(map(repr, choices))}}}"
    text = textwrap.indent(textwrap.fill(in_python(entry.metadata["help"]), 84), "    ")
    return f"{entry.name} : {kind}, default {entry.default!r}\n{text}"


def checked(entry: Field[Any], value: Any) -> Any:
    """An option's value in its one form, or an InputError."""
    if entry.metadata["repeatable"] and isinstance(value, list | tuple) and len(value) < 2:
        value = value[0] if value else None
    if value is None:
        return None
    name, rules, kind = flag(entry.name), entry.metadata, kind_of(entry)
    if kind == Numbers:
        value = _numbers(name, value, rules["count"])
    elif kind == Names:
        words = [value] if isinstance(value, str) else value
        value = tuple(dict.fromkeys(part for word in words for part in str(word).split(",")))
    elif kind in (int, float):
        (number,), whole = _numbers(name, value, 1), kind is int
        refuse_if(whole and not number.is_integer(), f"{name} is {value}. Give a whole number.")
        value = int(value if isinstance(value, Integral) else number) if whole else number
    for item in value if kind in (Numbers, Names) else (value,):
        if rules["choices"] and item not in rules["choices"]:
            raise InputError(f"{name}: '{item}' is unknown. Choose {', '.join(rules['choices'])}.")
        if rules["minimum"] is not None and not rules["minimum"] <= item < math.inf:
            raise InputError(f"{name} is {item}. Give a finite number, {rules['minimum']} or more.")
        if rules["maximum"] is not None and item > rules["maximum"]:
            raise InputError(
                f"{name} is {item:g}, and its limit is {rules['maximum']:,}. Give less."
            )
    return value


def _numbers(name: str, value: Any, count: int | None) -> tuple[float, ...]:
    try:
        words: Any = value
        if all(isinstance(word, str) for word in each(value)):
            words = ",".join(each(value)).split(",")
        numbers = tuple(map(float, words)) if hasattr(words, "__iter__") else (float(words),)
    except OverflowError:
        raise InputError(f"{name} has over 300 digits. Give a smaller number.") from None
    except (TypeError, ValueError):
        numbers = ()
    if not numbers or len(numbers) != (count or len(numbers)) or any(map(math.isnan, numbers)):
        wanted = "a number" if count == 1 else f"{count or 'its'} numbers, joined by commas"
        raise InputError(f"{name} is '{value!s:.200}'. Give {wanted}.")
    return numbers
