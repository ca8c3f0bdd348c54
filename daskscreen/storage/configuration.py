"""A site's settings, which are in dask's configuration so that they reach workers as dask's do."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask.config

from daskscreen.errors import InputError


def configured(name: str, default: object, parse: Callable[[Any], float]) -> float:
    """The setting `daskscreen.NAME`, as a number of seconds or bytes."""
    given = dask.config.get(f"daskscreen.{name}", default)
    with suppress(ValueError, KeyError, IndexError, AttributeError, TypeError, OverflowError):
        if (value := parse(given)) >= 0:
            return value
    raise InputError(
        f"dask's setting daskscreen.{name} is {given!r}. Give a number with its unit, as in "
        "'5 minutes' or '500 GB'."
    )
