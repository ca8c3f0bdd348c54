"""Expressions over a catalog's columns, as `--where` and `--weight` take them.

An expression has Python's syntax and precedence, but Python never sees it. It is parsed into steps
in postfix order, and the kind of every operand is checked before any row is read.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd

from daskscreen.errors import LIMITS, InputError, check_limit, refuse_if
from daskscreen.io.catalogs.operations import (
    COMPARISONS,
    FUNCTIONS,
    Kind,
    Operand,
    apply,
    call,
    column_operand,
    is_in,
    kind_of,
)
from daskscreen.physics.units import Array

_TOKEN = re.compile(
    r"""(?P<number>(0[xX][\da-fA-F]+|0[bB][01]+|(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?)(?![\w.]))
    |(?P<text>b?('[^']*'|"[^"]*"))
    |(?P<quoted>`[^`]+`)
    |(?P<name>\w+)
    |(?P<symbol>\*\*|//|[<>=!]=|&&|\|\||\S)""",
    re.VERBOSE,
)
_SUM = re.compile(r"\s*[-+*/%]")
_WORDS = ("and", "or", "not", "in")
_CONSTANTS = {"true": True, "false": False, "inf": np.inf}
# How tightly each operator holds its operands.
_NOT, _COMPARISON, _SIGN = 3, 4, 9
_STRENGTHS = {"or": 1, "and": 2, **dict.fromkeys((*COMPARISONS, "in", "not"), _COMPARISON)}
_STRENGTHS |= {"|": 5, "&": 6, "+": 7, "-": 7, "*": 8, "/": 8, "//": 8, "%": 8, "**": 10}
_REMEDIES = {
    "=": "Write == to compare.",
    "^": "Write ** for a power.",
    "&&": "Write 'and'.",
    "||": "Write 'or'.",
    "!": "Write 'not'.",
    "(": f"The only functions are {', '.join(FUNCTIONS)}, each of one number.",
    "`": "Close the backticks around the column's name.",
    **dict.fromkeys("'\"", "Close the quotes."),
    **dict.fromkeys(".[", "Columns have no attributes or indices. Use whole columns."),
}

# An operator or a function with None, or "column", "constant" or "in" with its name or values.
Step = tuple[str, Any]


@dataclass(frozen=True)
class Expression:
    """A checked expression, which can be evaluated on any partition of its catalog."""

    steps: tuple[Step, ...]

    @classmethod
    def parse(cls, text: str, dtypes: pd.Series, option: str, *, condition: bool = False) -> Self:
        """Parse a number for each row, or a `condition`, for a catalog with these `dtypes`."""
        check_limit("characters", len(str(text)), option)
        parser = _Parser(str(text), dict(dtypes.items()), option)
        try:
            term = parser.whole_text()
        except RecursionError:
            raise InputError(f"{option} is nested too deeply. Remove some parentheses.") from None
        expression = cls(term.steps)
        refuse_if(
            not expression.columns,
            f"{option} {text!r:.200} names no column, so it is the same for every row. Write a "
            "column's name without quotes.",
        )
        refuse_if(
            condition and term.kind != "condition",
            f"{option} {text!r:.200} is not true or false. Compare it with something, as in "
            "FLAG == 0.",
        )
        refuse_if(
            term.kind == "text", f"The column {text!r} does not hold numbers. Change {option}."
        )
        return expression

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for step, name in self.steps if step == "column"))

    def numbers(self, rows: pd.DataFrame) -> Array:
        """The value in each row as float64, with NaN where it is unknown."""
        values, unknown = self._evaluate(rows)
        return (
            np.where(unknown, np.nan, values.astype(float))
            if np.any(unknown)
            else values.astype(float, copy=False)
        )

    def holds(self, rows: pd.DataFrame) -> pd.Series:
        """The rows in which the condition is known to be true."""
        values, unknown = self._evaluate(rows)
        return pd.Series(values & ~unknown, rows.index)

    def _evaluate(self, rows: pd.DataFrame) -> Operand:
        columns = {name: column_operand(rows[name]) for name in self.columns}
        pending: list[Operand] = []
        for step, argument in self.steps:
            if step in ("column", "constant"):
                pending.append(columns[argument] if step == "column" else Operand(argument))
            elif step == "in":
                pending[-1] = is_in(pending[-1], argument)
            elif step in FUNCTIONS:
                pending[-1] = call(step, pending[-1])
            else:
                pending[-2:] = [apply(step, *pending[-2:])]
        return pending[0]


class _Token(NamedTuple):
    """A word of an expression, and the index of its first character."""

    kind: str
    text: str
    place: int


class _Term(NamedTuple):
    """A part of an expression. `last` is its last operator, unless parentheses enclose it."""

    steps: tuple[Step, ...]
    kind: Kind
    last: str = ""

    @property
    def constant(self) -> Any:
        """The value of a term that is one number or string, and else None."""
        return self.steps[0][1] if len(self.steps) == 1 and self.steps[0][0] == "constant" else None


class _Parser:
    """Reads an expression from left to right, by the strengths of its operators."""

    def __init__(self, text: str, dtypes: Mapping[str, Any], option: str) -> None:
        self.text, self.dtypes, self.option = text, dtypes, option
        self.tokens, self.end = self._scan(), _Token("end", "", len(text.rstrip()))
        self.next = next(self.tokens, self.end)

    def whole_text(self) -> _Term:
        term = self._term(0)
        self._expect("", "An operator")
        return term

    def _take(self) -> _Token:
        taken, self.next = self.next, next(self.tokens, self.end)
        return taken

    def _scan(self) -> Iterator[_Token]:
        if self.text in self.dtypes:
            yield _Token("name", self.text, 0)
            return
        # A name such as g-r, B/T or "log mass" wins over what its characters would mean.
        odd = [n for n in self.dtypes if re.match(r"\d*[^\W\d]", n) and not re.fullmatch(r"\w+", n)]
        longest_first = map(re.escape, sorted(odd, key=len, reverse=True))
        odd_name, place = re.compile(rf"({'|'.join(longest_first) or '(?!)'})(?![\w.])"), 0
        before = ""
        while found := _TOKEN.search(self.text, place):
            found = odd_name.match(self.text, found.start()) or found
            kind, word, place = found.lastgroup or "name", found[0], found.end()
            if kind == "name" and word.lower() in _WORDS and word not in self.dtypes:
                kind, word = "symbol", word.lower()
            token = _Token(kind, word, found.start())
            is_odd = kind == "name" and set(word) & set("+-*/")
            if is_odd and (_SUM.match(before[-1:]) or _SUM.match(self.text, place)):
                self._refuse(
                    token,
                    f"{word} may be a column or arithmetic. Write `{word}` in backticks for the "
                    "column, or put spaces around the operator.",
                )
            before = word
            yield token

    def _term(self, weakest: int) -> _Term:
        """Read the next term, as far as its operators are stronger than `weakest`."""
        left = self._operand()
        while self._next_strength() > weakest:
            if self._next_strength() == _COMPARISON:
                left = self._comparisons(left)
                continue
            token = self._take()
            right = self._term(_SIGN if token.text == "**" else _STRENGTHS[token.text])
            left = self._joined(token, token.text, left, right)
        return left

    def _next_strength(self) -> int:
        return _STRENGTHS.get(self.next.text, 0)

    def _comparisons(self, left: _Term) -> _Term:
        """Read a chain of comparisons: a < b < c is a < b and b < c."""
        chain = None
        while self._next_strength() == _COMPARISON:
            token = self._take()
            if token.text in ("in", "not"):
                link = self._membership(token, left)
            else:
                right = self._term(_COMPARISON)
                if right.last in ("&", "|") and self._next_strength() == _COMPARISON:
                    self._refuse(
                        self.next,
                        f"{right.last} acts before the comparisons beside it. Join conditions "
                        "with 'and' or 'or', or put each in parentheses.",
                    )
                link, left = self._joined(token, token.text, left, right), right
            chain = link if chain is None else self._joined(token, "and", chain, link)
        assert chain is not None
        return chain

    def _membership(self, token: _Token, left: _Term) -> _Term:
        if token.text == "not":
            self._expect("in", "'in'")
        closing = "]" if self.next.text == "[" else ")"
        self._expect("[" if closing == "]" else "(", "A list such as (1, 2)")
        found, listed = _constant(False), []
        while (start := self.next).text != closing:
            item = self._term(0)
            is_alike = (item.kind == "text") == (left.kind == "text")
            if item.constant is not None and is_alike:
                listed.append(item.constant)
            else:
                found = self._joined(token, "or", found, self._joined(start, "==", left, item))
            if self.next.text != closing:
                self._expect(",", f"A comma or {closing}")
        self._take()
        if listed:
            among = _Term((*left.steps, ("in", tuple(listed))), "condition")
            found = self._joined(token, "or", found, among)
        return self._negated(token, found) if token.text == "not" else found

    def _operand(self) -> _Term:
        token = self._take()
        kind, text, _ = token
        if kind == "number":
            if text[:2].lower() in ("0x", "0b") or (
                text.replace("_", "").isdecimal() and len(text) < 40
            ):
                whole = int(text, {"0x": 16, "0b": 2}.get(text[:2].lower(), 10))
                if whole > 1e300:
                    self._refuse(token, "This number is over 1e300. Check its digits.")
                return _constant(whole)
            return _constant(float(text))
        if kind == "text":
            return _constant(text.removeprefix("b")[1:-1].rstrip(" "))
        if kind in ("name", "quoted") and self.next.text == "(":
            return self._function(token)
        if kind in ("name", "quoted"):
            return self._column(token, text[1:-1] if kind == "quoted" else text)
        if text == "(":
            inner = self._term(0)
            self._expect(")", "An operator or )")
            return inner._replace(last="")
        if text == "not":
            return self._negated(token, self._term(_NOT))
        if text not in ("+", "-", "~"):
            self._unexpected(token, "A column, a number or a string")
        inner = self._term(_SIGN)
        if text != "~" and type(inner.constant) in (int, float):
            return _constant(-inner.constant if text == "-" else inner.constant)
        if text != "~":
            return self._joined(token, "*", _constant(-1 if text == "-" else 1), inner)
        if inner.kind == "whole":
            return self._joined(token, "-", _constant(-1), inner)
        return self._negated(token, inner)

    def _function(self, token: _Token) -> _Term:
        if (name := token.text.lower()) not in FUNCTIONS:
            self._refuse(token, _REMEDIES["("])
        inner = self._operand()
        if inner.kind not in ("whole", "real"):
            self._refuse(token, f"{name} needs a number in its parentheses, as in {name}(z) < 1.")
        return _Term((*inner.steps, (name, None)), inner.kind if name == "abs" else "real")

    def _column(self, token: _Token, name: str) -> _Term:
        """The column of this name, or else the only one that differs from it in case."""
        alike = [known for known in self.dtypes if known.lower() == name.lower()]
        if name in ("np", "numpy", "math") and not alike and self.next.text == ".":
            self._refuse(token, f"Leave out '{name}.'. {_REMEDIES['(']}")
        if not alike and token.kind == "name" and name.lower() in _CONSTANTS:
            return _constant(_CONSTANTS[name.lower()])
        if name not in alike and len(alike) > 1:
            self._refuse(token, f"{name!r} could be {' or '.join(map(repr, alike))}. Write one.")
        if not alike:
            known = ", ".join(map(repr, list(self.dtypes)[:40]))
            if name == self.text:
                raise InputError(
                    f"The catalog has no column {name!r}. Set {self.option} to one of {known}."
                )
            self._refuse(
                token,
                f"The catalog has no column {name!r}. Put a string in quotes, or use one of "
                f"{known}.",
            )
        name = name if name in alike else alike[0]
        if (kind := kind_of(self.dtypes[name])) is None:
            self._refuse(
                token,
                f"The column {name!r} does not hold numbers or text, but {self.dtypes[name]}. "
                "Use one with a single value in each row.",
            )
        return _Term((("column", name),), kind)

    def _negated(self, token: _Token, term: _Term) -> _Term:
        if term.kind != "condition":
            self._refuse(
                token, f"'{token.text}' needs a condition. Compare first, as in FLAG == 0."
            )
        return self._joined(token, "==", term, _constant(False))

    def _joined(self, token: _Token, operator: str, left: _Term, right: _Term) -> _Term:
        if len(left.steps) + len(right.steps) >= LIMITS["terms"]:
            self._refuse(
                token,
                f"The limit is {LIMITS['terms']:,} terms and operators. Write many values as one "
                "list, such as ID in (1, 2).",
            )
        kinds = {left.kind, right.kind}
        kind: Kind = "condition"
        if operator in ("&", "|") and kinds == {"condition"}:
            operator = "and" if operator == "&" else "or"
        if operator in ("and", "or"):
            if kinds != {"condition"}:
                self._refuse(token, f"'{operator}' needs a condition, such as z > 0, on each side.")
        elif operator in COMPARISONS:
            if "text" in kinds and len(kinds) > 1:
                self._refuse(
                    token,
                    "This compares text with a number. A string goes in quotes, and an odd name of "
                    "a column in backticks.",
                )
        elif "text" in kinds:
            self._refuse(token, f"{token.text} needs numbers, and text does not hold numbers.")
        elif operator in ("&", "|") and kinds != {"whole"}:
            self._refuse(
                token,
                f"{operator} takes the bits of two whole numbers, or two conditions in "
                "parentheses. Join comparisons with 'and' or 'or'.",
            )
        else:
            counted = isinstance(right.constant, int) and 0 <= right.constant <= 64
            inexact = "real" in kinds or operator == "/" or (operator == "**" and not counted)
            kind = "real" if inexact else "whole"
            operator = "real power" if operator == "**" and inexact else operator
        return _Term((*left.steps, *right.steps, (operator, None)), kind, token.text)

    def _expect(self, text: str, wanted: str) -> None:
        if (token := self._take()).text != text:
            self._unexpected(token, wanted)

    def _unexpected(self, token: _Token, wanted: str) -> NoReturn:
        found = f"not {token.text!r}" if token.text else "but the expression ends"
        self._refuse(token, f"{wanted} belongs here, {found}. {_REMEDIES.get(token.text, '')}")

    def _refuse(self, token: _Token, cause: str) -> NoReturn:
        marked = f"{self.text[: token.place][-60:]}▶{self.text[token.place :][:60]}"
        raise InputError(
            f'{self.option}, at character {token.place + 1} of "{marked}": {cause.strip()}'
        )


def _constant(value: bool | int | float | str) -> _Term:
    kinds: dict[type, Kind] = {bool: "condition", int: "whole", float: "real", str: "text"}
    return _Term((("constant", value),), kinds[type(value)])
