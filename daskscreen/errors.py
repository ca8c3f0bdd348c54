"""How the package speaks up: its exceptions, one warning, one log, and its stated limits."""

import logging
import re
import warnings

LIMITS = {
    "pixels": 2**35,
    "lmax": 50_000,
    "rings": 64,
    "split bins": 100,
    "realisations": 100_000,
}

# A password may hold a slash, but what follows a port is a path.
_LOGIN = re.compile(r"(?<=://)(?:[^\s/?#]*|[^\s/:\[]*:(?!\d*/)[^\s?]*)@")
# Elsewhere than on the web, a question mark without a key is a wildcard.
_QUERY = re.compile(r"(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?\S*[^\s.,:;'\")]", re.I)


class InputError(ValueError):
    """A mistake in a file or an option. The message gives the file, the cause and the remedy."""

    def __init__(self, message: object = "") -> None:
        super().__init__(plain(message))


class StoreError(InputError):
    """An object store has failed or refused, which says nothing of the files that it holds."""


class InputWarning(UserWarning):
    """The run goes on, but its input or its result deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(plain(message), InputWarning, stacklevel=3)


def refuse_if(mistaken: object, message: str) -> None:
    if mistaken:
        raise InputError(message)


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


def plain(text: object) -> str:
    """One line that is safe to show: no secrets, and control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in without_secrets(str(text)))


def _make_plain(record: logging.LogRecord) -> bool:
    record.msg, record.args = plain(record.getMessage()), ()
    return True


log = logging.getLogger("daskscreen")
log.addFilter(_make_plain)
