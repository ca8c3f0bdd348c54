"""Addresses of the form FILE[NAME], which pick one HDU or column of a file."""

import os
import re

from daskscreen.io.buckets import file_system
from daskscreen.io.paths import PathLike, absolute, is_url

_CHOICE = re.compile(r"(?P<file>.*[^/])\[(?P<name>[^\[\]]+)\]")


def split_choice(address: PathLike) -> tuple[str, str | None]:
    """The file and the name in FILE[NAME], or the whole address and None.

    A file whose own name ends in brackets is taken as it is.
    """
    address = os.fspath(address)
    choice = _CHOICE.fullmatch(address)
    if choice is None or _exists(address):
        return address, None
    return choice["file"], choice["name"].strip()


def _exists(address: str) -> bool:
    if not is_url(address):
        return os.path.lexists(absolute(address))
    # A web address spells its own brackets as %5B and %5D.
    if address.startswith(("http://", "https://")):
        return False
    try:
        system, path = file_system(address)
        return system.exists(path)
    except (ImportError, OSError, ValueError):
        return False  # Opening the file will report the cause.
