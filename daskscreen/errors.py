"""How the package speaks up: one exception, one warning, one log, and its stated limits."""

import logging
import warnings

log = logging.getLogger("daskscreen")

LIMITS = {
    "pixels": 2**35,
    "lmax": 50_000,
    "rings": 64,
    "split bins": 100,
    "realisations": 100_000,
}


class InputError(ValueError):
    """A mistake in a file or an option. The message gives the file, the cause and the remedy."""


class InputWarning(UserWarning):
    """The run goes on, but its input or its result deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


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


def plain(text: object) -> str:
    """Text from a user's file, with anything that a terminal would act on spelt out."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
