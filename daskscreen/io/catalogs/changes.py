"""Noticing that a catalog has changed between its opening and the reading of its rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from daskscreen.errors import InputError
from daskscreen.io.catalogs.contents import Contents, Piece, Read
from daskscreen.io.catalogs.finding import search, without_links
from daskscreen.io.paths import changed, fingerprint, is_url


def state_of(address: str) -> object:
    """What changes whenever a file is written, or None if it cannot be reached."""
    try:
        if is_url(address):
            return fingerprint(address)
        # Unlike `fingerprint`, this resolves no links, which is slow for thousands of files.
        stat = Path(address).stat()
    except (OSError, InputError):
        return None
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def watch_file(contents: Contents, state: object) -> Contents:
    """The contents, whose every piece fails to be read once its file is not in this state."""
    if contents.is_held and is_url(contents.name) and "?" in contents.name:
        return contents  # A query's answer bears the time at which it was asked.
    check = partial(_check_file, contents.name, state)
    return replace(contents, pieces=[_watched(piece, check) for piece in contents.pieces])


def watch_listing(contents: Contents, sources: list[str], addresses: list[str]) -> Contents:
    """The contents, whose first piece fails to be read once `sources` stand for other files."""
    first, *others = contents.pieces
    check = partial(_check_listing, sources, addresses)
    return replace(contents, pieces=[_watched(first, check), *others])


def _watched(piece: Piece, check: Callable[[], None]) -> Piece:
    return Piece(partial(_read, piece.read, check), piece.load)


def _read(read: Read, check: Callable[[], None], columns: list[str]) -> pa.Table:
    try:
        return read(columns)
    finally:
        # Afterwards, so that a change during the reading counts, and explains a failure.
        check()


def _check_file(address: str, state: object) -> None:
    # A file that has gone gives no wrong rows: they are in memory, or their reading has failed.
    if state_of(address) not in (state, None):
        raise changed(address)


def _check_listing(sources: list[str], addresses: list[str]) -> None:
    try:
        files, _ = search(sources)
    except InputError:
        return  # As for a file that has gone.
    others = sorted({file.address for file in files}.difference(addresses))
    known = set(map(without_links, addresses)) if others else set()
    if added := [address for address in others if without_links(address) not in known]:
        raise InputError(
            f"The catalog has changed since it was opened: {added[0]} is new. Open it again."
        )
