"""How the package speaks up: its exceptions, one warning, one log, and its stated limits.

Every message is written with the terminal's flags, and keeps that form as its `text`, which is
what travels from a worker and what a command prints. Python shows it through `in_python`.
"""

import logging
import re
import sys
import warnings
from collections.abc import Callable

LIMITS = {
    "pixels": 2**35,
    "lmax": 50_000,
    "rings": 64,
    "split bins": 100,
    "realisations": 100_000,
    "characters": 10**7,
    "terms": 20_000,
    "a hole's covariances": 2**30,
}

# A password may hold a slash, but what follows a port is a path.
_LOGIN = re.compile(r"(?<=://)(?:[^\s/?#]*|[^\s/:\[]*:(?!\d*/)[^\s?]*)@")
# Elsewhere than on the web, a question mark without a key is a wildcard.
_QUERY = re.compile(r"(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?\S*[^\s.,:;'\")]", re.I)

# The options that take no value, and the words that are a value where they follow a flag.
SWITCHES = (
    "balance|clustered|fit|image|ivar-weights|joint|keep-zeros|ksz|marginalise-kappa|"
    "neighbours|overwrite|pixel-window|pool|simulate|two-halo|wiener"
)
CHOICES = (
    "schutt24|lensing-safe|hardened|ti|signed|qe|lhqe|mean|ksz|I|Q|U|QU|exact|bilinear|cap|ring|"
    "shifted|shuffled|randoms|jackknife|bootstrap|simulations|analytic|gaussian|gnfw|"
    "amplitude|width|slope|two_halo|K|mK|uK|y|icrs|galactic|ecliptic|fk4|deg|rad|arcmin|arcsec|hour"
)
# Ours are whole words, unlike a part of a file's name.
_START, _END = r"(?<![^\s(])", r"(?=[.,:;)]*(?:\s|$))"
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`"""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_LITERAL = rf"{_NUMBER}(?:,{_NUMBER})*|\([-\d.,e+ ]+\)|{_QUOTED}"
_FLAG = rf"--([a-z]+(?:-[a-z]+)*)(?: (?:({_LITERAL})|({CHOICES})))?{_END}"
_TERMINAL_WORDS = re.compile(
    rf"(?<!\w)(?:{_QUOTED})(?!\w)"
    rf"|{_START}--ra (?!and )(?P<ra>\S+) --dec (?P<dec>\S+?){_END}"
    rf"|{_START}(?P<flags>{_FLAG}(?: {_FLAG})*)"
    rf"(?P<others>(?:(?:,|,? or|, then) (?:{CHOICES}){_END})*)"
    rf"|{_START}(?P<command>import-map|import-catalog|filter(?= again| takes| holds)){_END}"
    rf"(?: (?P<its>{_FLAG}))?"
)


class _Brief(Exception):
    """A mistake of the caller's, which IPython shows without its traceback the first time."""

    is_shown = False

    @property
    def _render_traceback_(self) -> Callable[[], list[str]]:
        def render() -> list[str]:
            self.is_shown = True
            return [f"\x1b[31m{type(self).__name__}\x1b[0m: {self}", "(%tb shows the traceback.)"]

        if self.is_shown:
            raise AttributeError
        return render


class KeywordError(_Brief, TypeError):
    """A call with an argument that its function does not take, or without one that it needs."""


class _Message(Exception):
    """An error or a warning, which reads as Python."""

    def __init__(self, message: object = "") -> None:
        super().__init__(plain(message))

    @property
    def text(self) -> str:
        return self.args[0]

    def __str__(self) -> str:
        return in_python(self.text)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"


class InputError(_Message, _Brief, ValueError):
    """A mistake in a file or an option. The message gives the file, the cause and the remedy."""


class StoreError(InputError):
    """An object store has failed or refused, which says nothing of the files that it holds."""


class NoBeamError(InputError):
    """A map lacks the beam that its filters need."""


class InputWarning(_Message, UserWarning):
    """The run goes on, but its input or its result deserves a second look."""


def warn(message: str) -> None:
    """The warning points to the line that called the package."""
    frame, level = sys._getframe(), 1
    ours = "daskscreen.", "contextlib"  # It wraps some of our functions.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(InputWarning(message), stacklevel=level)


def refuse_if(mistaken: object, message: str) -> None:
    if mistaken:
        raise InputError(message)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def check_limit(what: str, count: float, source: str) -> None:
    """Refuse an impossible size before anything is allocated for it."""
    if count > LIMITS[what]:
        raise InputError(
            f"{source}: {count:,.0f} is over the limit for {what}, {LIMITS[what]:,}. "
            "Check the value, or split the work."
        )


def without_secrets(text: str) -> str:
    """Text in which no URL has a login or a query, since a query may hold a signature."""
    return _QUERY.sub(r"\1?***", _LOGIN.sub("", text))


def as_unicode(name: str) -> str:
    r"""A file's name as any text can hold it: a byte that is not UTF-8 is spelt out, as \xe9."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"\\x{ord(byte[0]) - 0xDC00:x}", name)


def plain(text: object) -> str:
    """One line that is safe to show: no secrets, and control characters spelt out."""
    line = as_unicode(without_secrets(str(text)))
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def text_of(error: object) -> str:
    """Any error or warning as the terminal words it, to print or to quote in another."""
    return error.text if isinstance(error, _Message) else str(error)


def in_python(text: str) -> str:
    """A message with keywords for its flags and functions for its commands. Quotations stay."""
    return _TERMINAL_WORDS.sub(_as_code, text)


def _as_code(found: re.Match[str]) -> str:
    if found["ra"]:
        ra, dec = (word if word.isdigit() else f'"{word}"' for word in found.group("ra", "dec"))
        return f"`ra={ra}, dec={dec}`"
    if found["flags"]:
        keywords, others = _as_keywords(found["flags"]), found["others"]
        if keywords.endswith('"'):  # As in "--frame galactic, ecliptic or icrs".
            others = re.sub(rf"(?<= )({CHOICES}){_END}", r'`"\1"`', others)
        return f"`{keywords}`{others}"
    if command := found["command"]:
        name = "filter_map" if command == "filter" else command.replace("-", "_")
        given = found["its"] and _as_keywords(found["its"], blank="=…")
        return f"`ds.{name}({given})`" if given else f"`ds.{name}`"
    return found[0]


def _as_keywords(flags: str, blank: str = "") -> str:
    keywords = []
    for flag, literal, choice in re.findall(_FLAG, flags):
        name, value = flag.removeprefix("no-"), literal or (choice and f'"{choice}"')
        if re.fullmatch(rf"{_NUMBER}(,{_NUMBER})+", value):
            value = f"({value.replace(',', ', ')})"
        if not value and re.fullmatch(SWITCHES, name):
            value = str(name == flag)
        keywords.append(name.replace("-", "_") + (f"={value}" if value else blank))
    return ", ".join(keywords)


def _make_plain(record: logging.LogRecord) -> bool:
    record.text = text = plain(record.getMessage())
    record.msg, record.args = in_python(text), ()
    return True


log = logging.getLogger("daskscreen")
log.addFilter(_make_plain)
