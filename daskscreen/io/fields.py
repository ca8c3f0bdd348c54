"""2-D arrays that tasks read and write piece by piece, knowing only an address."""

import io
import itertools
import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import fsspec
import numpy as np

from daskscreen.errors import InputError
from daskscreen.io.outputs import write_whole
from daskscreen.io.paths import is_url
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

Box = tuple[slice, slice]


class Field(Protocol):
    """Anything that returns an array for a pair of slices; a numpy array is one."""

    def __getitem__(self, box: Box, /) -> Array: ...


@dataclass(frozen=True)
class ChunkFiles:
    """The chunks of an uncompressed zarr array.

    On a local disk they are mapped into memory, so that a halo costs only the pages it touches.
    Unlike zarr, which would fill it in, this takes a missing chunk for damage.
    """

    folder: str
    shape: tuple[int, int]
    chunks: tuple[int, int]
    dtype: np.dtype[Any]
    ndim = 2

    def __getitem__(self, box: Box) -> Array:
        out = np.empty([len(range(n)[s]) for s, n in zip(box, self.shape, strict=True)], self.dtype)
        self.read_into(out, box)
        return out

    def read_into(self, out: Array, box: Box) -> None:
        for path, in_chunk, in_box in self._pieces(box):
            try:
                chunk = np.frombuffer(_opener.get()(path), self.dtype).reshape(self.chunks)
            except (FileNotFoundError, ValueError):
                raise InputError(
                    f"{path} is missing or cut off, so its store is damaged. Make it again."
                ) from None
            out[in_box] = chunk[in_chunk]

    def __setitem__(self, box: Box, values: Array) -> None:
        for path, in_chunk, in_box in self._pieces(box):
            chunk = values[in_box]
            if in_chunk[0].start or in_chunk[1].start:
                raise ValueError("Tasks must write whole chunks.")
            if chunk.shape != self.chunks:
                chunk = np.pad(chunk, [(0, n) for n in np.subtract(self.chunks, chunk.shape)])
            write_whole(Path(path), np.ascontiguousarray(chunk, self.dtype).data)

    def is_whole(self) -> bool:
        paths = (Path(path) for path, _, _ in self._pieces((slice(None), slice(None))))
        size = self.chunks[0] * self.chunks[1] * self.dtype.itemsize
        return all(path.is_file() and path.stat().st_size == size for path in paths)

    def _pieces(self, box: Box) -> Iterator[tuple[str, Box, Box]]:
        axes = map(_overlaps, box, self.shape, self.chunks)
        for (row, rows, rows_out), (column, columns, columns_out) in itertools.product(*axes):
            yield f"{self.folder}/{row}.{column}", (rows, columns), (rows_out, columns_out)


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of other fields, evaluated on whatever piece is read."""

    function: Callable[..., Array]
    fields: Sequence[Field]

    def __getitem__(self, box: Box) -> Array:
        return self.function(*(field[box] for field in self.fields))


@dataclass(frozen=True, eq=False)
class Masked:
    """A field that is NaN wherever one of `keep` is not positive."""

    values: Field
    keep: tuple[Field, ...]

    def __getitem__(self, box: Box) -> Array:
        values = self.values[box]
        for keep in self.keep:
            values = np.where(keep[box] > 0, values, np.nan)
        return values


def _open_chunk(path: str) -> Any:
    if is_url(path):
        system, name = fsspec.url_to_fs(path)
        return system.cat_file(name)
    with io.FileIO(path) as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


_opener: ContextVar[Callable[[str], Any]] = ContextVar("opener", default=_open_chunk)


@contextmanager
def keeping_chunks() -> Iterator[None]:
    """Keep the latest chunks open, for a task that goes from tile to neighbouring tile."""
    token = _opener.set(lru_cache(maxsize=96)(_open_chunk))
    try:
        yield
    finally:
        _opener.reset(token)


def window(field: Field, grid: Grid, rows: range, columns: range, outside: float) -> Array:
    """Pixels of a box that may pass the map's edges, or go round the sky, as float32."""
    out = np.empty((len(rows), len(columns)), np.float32)
    top, bottom, width = max(rows.start, 0), min(rows.stop, grid.shape[0]), grid.shape[1]
    if bottom - top < len(rows) or columns.start < 0 or columns.stop > width:
        out[:] = outside
    turns = range(columns.start // width, (columns.stop - 1) // width + 1) if grid.wraps else [0]
    for start in (turn * width for turn in turns):
        left, right = max(columns.start, start), min(columns.stop, start + width)
        if top < bottom and left < right:
            box = slice(top, bottom), slice(left - start, right - start)
            part = out[top - rows.start : bottom - rows.start]
            part = part[:, left - columns.start : right - columns.start]
            if isinstance(field, ChunkFiles):
                field.read_into(part, box)
            else:
                part[:] = field[box]
    # There are no pixels beyond a pole, and none are missing.
    if grid.reaches_pole(0):
        out[: top - rows.start] = 0
    if grid.reaches_pole(-1):
        out[bottom - rows.start :] = 0
    return out


def widened(part: range | slice, before: int, after: int | None = None) -> range:
    return range(part.start - before, part.stop + (before if after is None else after))


def blocks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _overlaps(part: slice, length: int, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that `part` meets along one axis, and the overlap within it and within `part`."""
    start, stop, _ = part.indices(length)
    for index in range(start // size, -(-stop // size) if stop > start else 0):
        low, high = max(start, index * size), min(stop, (index + 1) * size)
        yield (
            index,
            slice(low - index * size, high - index * size),
            slice(low - start, high - start),
        )
