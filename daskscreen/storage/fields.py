"""2-D arrays that tasks read and write piece by piece, knowing only an address."""

import itertools
import sys
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, Protocol

import numpy as np
from numcodecs import LZ4

from daskscreen.errors import InputError, InputWarning, plain
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.locations import Location

Box = tuple[slice, slice]
Corner = tuple[int, int]
# The rows that `keeping_rows` has made at once.
KEPT_ROWS = 64
# The quickest of zarr's codecs to do well on long runs of one value.
PACKING = LZ4()
# A chunk that packs to less is nearly constant, and most likely the same as many others.
PLAINEST_BYTES = 20_000
CACHE_BYTES = 2**30
# A chunk's address, and the version of its array. What such a pair stands for never changes.
Key = tuple[Location, str]


class Field(Protocol):
    """A 2-D array that can be read with a pair of slices; a numpy array is one."""

    def __getitem__(self, box: Box, /) -> Array: ...


@dataclass(frozen=True)
class ChunkFiles:
    """The chunks of a zarr array, which are not compressed unless it is `packed`.

    On a local disk they are mapped into memory, so that a halo costs only the pages it touches.
    `thinned` is a stride, and a copy of every so many rows and columns that is quicker to read.
    `fill` is the value of an absent chunk; with None, an absent chunk is damage.
    `written` holds the times, in ns, at which the chunks had been written when they were opened.
    From a bucket, only the rows that are needed are fetched, and a process keeps the latest. There
    a chunk is written once, and `version` tells the array from others that had its address. No
    address in scratch is used twice.
    """

    folder: Location
    shape: tuple[int, int]
    chunks: tuple[int, int]
    dtype: np.dtype[Any]
    thinned: "tuple[int, ChunkFiles] | None" = None
    fill: float | None = None
    written: range | None = None
    version: str = ""
    packed: bool = False
    ndim = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "folder", Location(self.folder))

    def __getitem__(self, index: Any) -> Array:
        """Besides a box, dask passes down whatever a user asks for: integers, lists, reversals."""
        index = (*(index if isinstance(index, tuple) else [index]), slice(None))[:2]
        (y, in_y), (x, in_x) = map(_span, index, self.shape)
        out = np.empty((len(y), len(x)), self.dtype)
        self.read_into(out, (slice(y.start, y.stop, y.step), slice(x.start, x.stop, x.step)))
        return out[in_y, in_x]

    def read_into(self, out: Array, box: Box) -> None:
        stride, source = self.thinned or (0, self)
        if all(part.step == stride and part.start % stride == 0 for part in box):
            y, x = (slice(part.start // stride, -(-part.stop // stride)) for part in box)
            return source.read_into(out, (y, x))
        for rows, columns, in_box in self._read(box):
            out[in_box] = rows[:: box[0].step, columns]
        return None

    def __setitem__(self, box: Box, values: Array) -> None:
        def write(piece: tuple[Location, Box, Box]) -> None:
            path, in_chunk, in_box = piece
            chunk = values[in_box]
            if in_chunk[0].start or in_chunk[1].start:
                raise ValueError("Tasks must write whole chunks.")
            if chunk.shape != self.chunks:
                chunk = np.pad(chunk, [(0, n) for n in np.subtract(self.chunks, chunk.shape)])
            raw = np.ascontiguousarray(chunk, self.dtype).data.cast("B")
            content = PACKING.encode(raw) if self.packed else bytes(raw) if path.is_slow else raw
            path.write_bytes(content)
            if path.is_slow:
                cache.keep((path, self.version), 0, bytes(content))

        self.folder.each(write, self._pieces(box))

    def chunks_in(self, box: Box, shift: int) -> Iterator[tuple[Array, Corner]]:
        """The box's rows of each chunk, and their first pixel with `shift` added to the column."""
        for rows, columns, (down, across) in self._read(box):
            top, left = box[0].start + down.start, box[1].start + across.start - columns.start
            yield rows[:, : self.shape[1] - left], (top, left + shift)

    def _read(self, box: Box) -> Iterator[tuple[Array, slice, Box]]:
        """Each chunk's rows that the box spans, with its columns and their place in the box."""
        pieces = list(self._pieces(box))
        spans = [(path, slice(rows.start, rows.stop)) for path, (rows, _), _ in pieces]
        if self.packed or (self.folder.is_slow and self.folder.is_listed):
            along = len(range(self.shape[1])[box[1]]) == self.shape[1]
            found: Iterable[Array] = self._fetch(spans, exactly=along)
        else:
            found = (self._chunk(path)[rows] for path, rows in spans)
        for rows, (_, (_, columns), in_box) in zip(found, pieces, strict=True):
            yield rows, columns, in_box

    def _fetch(self, spans: list[tuple[Location, slice]], exactly: bool) -> list[Array]:
        height, width = self.chunks
        line = width * self.dtype.itemsize

        def fetch(span: tuple[Location, slice]) -> memoryview:
            path, rows = span
            # Whoever goes from tile to tile, and needs much of a chunk, comes back for the rest.
            some = rows if exactly or rows.stop - rows.start < height // 4 else slice(0, height)
            try:
                if self.packed:
                    some = slice(0, height)
                    content = _unpacked(path, self.version, self.written, height * line)
                else:
                    content = cache.read((path, self.version), some.start * line, some.stop * line)
            except FileNotFoundError:
                if self.fill is None:
                    raise damaged_chunk(path) from None
                return np.full((rows.stop - rows.start) * width, self.fill, self.dtype).data
            if len(content) != (some.stop - some.start) * line:
                raise damaged_chunk(path)
            return content[(rows.start - some.start) * line : (rows.stop - some.start) * line]

        if self.packed:
            contents = self.folder.each(fetch, spans)
            return [np.frombuffer(c, self.dtype).reshape(-1, width) for c in contents]
        held = [cache.held((at, self.version), y.start * line, y.stop * line) for at, y in spans]
        absent = [span for span, content in zip(spans, held, strict=True) if content is None]
        fetched = iter(self.folder.each(fetch, absent))
        return [np.frombuffer(c or next(fetched), self.dtype).reshape(-1, width) for c in held]

    def _chunk(self, path: Location) -> Array:
        chunk = _opener.get()(path, self.dtype, self.chunks, self.written)
        if chunk is not None:
            return chunk
        if self.fill is None:
            raise damaged_chunk(path)
        if not path.is_listed:  # Then this shows only now.
            warn_of_absent_chunks(self.folder)
        return np.full(self.chunks, self.fill, self.dtype)

    def _pieces(self, box: Box) -> Iterator[tuple[Location, Box, Box]]:
        axes = (overlaps(range(self.shape[n])[box[n]], self.chunks[n]) for n in (0, 1))
        for (row, rows, rows_out), (column, columns, columns_out) in itertools.product(*axes):
            yield self.folder / f"{row}.{column}", (rows, columns), (rows_out, columns_out)


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of other fields, evaluated on whatever piece is read."""

    function: Callable[..., Array]
    fields: Sequence[Field]

    def __getitem__(self, box: Box) -> Array:
        return self.function(*(field[box] for field in self.fields))


@dataclass(frozen=True, eq=False)
class Computed:
    """A field whose values are `read` by a function of the box."""

    read: Callable[[Box], Array]

    def __getitem__(self, box: Box) -> Array:
        return self.read(box)


@dataclass(frozen=True, eq=False)
class Thinned:
    """A view of every `stride`-th row and column of chunk files."""

    files: ChunkFiles
    stride: int

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.files.shape[0] // self.stride), -(-self.files.shape[1] // self.stride)

    def __getitem__(self, box: Box) -> Array:
        y, x = (range(0, n, self.stride)[s] for n, s in zip(self.files.shape, box, strict=True))
        return self.files[slice(y.start, y.stop, y.step), slice(x.start, x.stop, x.step)]


@dataclass(frozen=True, eq=False)
class Masked:
    """A field that is NaN wherever one of `keep` is not positive."""

    values: Field
    keep: tuple[Field, ...]

    def __getitem__(self, box: Box) -> Array:
        return self.read_into(None, box)

    def read_into(self, out: Array | None, box: Box) -> Array:
        kept = reduce(np.logical_and, (keep[box] > 0 for keep in self.keep))
        out = np.empty(kept.shape, np.float32) if out is None else out
        # A survey may fill few of a map's columns, and the rest need not be read.
        if (seen := np.flatnonzero(kept.any(axis=0))).size:
            part, step = slice(seen[0], seen[-1] + 1), box[1].step or 1
            start = (box[1].start or 0) + step * part.start
            columns = slice(start, start + step * (part.stop - part.start), step)
            read_into(self.values, out[:, part], (box[0], columns))
        np.copyto(out, np.nan, where=~kept)
        return out


def warn_of_absent_chunks(folder: str) -> None:
    message = (
        f"{folder} lacks some of its chunks, so the sky there counts as unobserved. zarr leaves "
        "out a chunk that is all blank; if it should not be, copy or make the store again."
    )
    # On a worker, distributed's own function also passes the warning on to the client.
    warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    warn(plain(message), InputWarning, stacklevel=2)


def _open_chunk(
    path: Location, dtype: np.dtype[Any], shape: tuple[int, int], written: range | None
) -> Array | None:
    """The values in one chunk file, or None if there is no such file."""
    try:
        content = path.mapped(written)
    except FileNotFoundError:
        return None
    if len(content) != shape[0] * shape[1] * dtype.itemsize:
        raise damaged_chunk(path)
    return np.frombuffer(content, dtype).reshape(shape)


class ChunkCache:
    """Runs of the bytes of chunks that were read or written. The least recently used go first."""

    def __init__(self) -> None:
        self.runs: OrderedDict[Key, tuple[int, bytes]] = OrderedDict()
        self.size, self.lock = 0, threading.Lock()

    def held(self, key: Key, start: int = 0, end: int | None = None) -> memoryview | None:
        with self.lock:
            first, content = self.runs.get(key, (0, b""))
            if not first <= start < (end := end or len(content)) <= first + len(content):
                return None
            self.runs.move_to_end(key)
        return memoryview(content)[start - first : end - first]

    def read(self, key: Key, start: int = 0, end: int | None = None) -> memoryview:
        self.keep(key, start, content := key[0].read_bytes(start, end))
        return memoryview(content)

    def keep(self, key: Key, start: int, content: bytes) -> None:
        with self.lock:
            self.size += len(content) - len(self.runs.pop(key, (0, b""))[1])
            self.runs[key] = start, content
            while self.size > CACHE_BYTES:
                self.size -= len(self.runs.popitem(last=False)[1][1])


cache = ChunkCache()


@lru_cache(maxsize=16)  # Neighbouring tiles share their chunks.
def _unpacked(path: Location, version: str, written: range | None, size: int) -> memoryview:
    """The `size` bytes of a packed chunk, which states that size first."""
    key = path, version
    content = (cache.held(key) or cache.read(key)) if path.is_slow else path.mapped(written)
    with suppress(RuntimeError, ValueError):
        if int.from_bytes(content[:4], "little") == size:
            is_common = len(content) < PLAINEST_BYTES
            return _common(bytes(content), size) if is_common else _decode(content, size)
    raise damaged_chunk(path)


def _decode(content: Any, size: int) -> memoryview:
    # numpy asks for large pages, which are quicker to get than those of a bytes object.
    PACKING.decode(content, values := np.empty(size, np.uint8))
    return values.data.toreadonly()


_common = lru_cache(maxsize=8)(_decode)


def damaged_chunk(path: str) -> InputError:
    return InputError(f"{path} is missing or cut off, so its store is damaged. Make it again.")


_opener: ContextVar[Callable[..., Array | None]] = ContextVar("opener", default=_open_chunk)


@contextmanager
def keeping_chunks() -> Iterator[None]:
    """Keep the latest chunks open, for a task that goes from tile to neighbouring tile."""
    token = _opener.set(lru_cache(maxsize=96)(_open_chunk))
    try:
        yield
    finally:
        _opener.reset(token)


_rows_kept: ContextVar[dict[Any, Array] | None] = ContextVar("rows_kept", default=None)


@contextmanager
def keeping_rows() -> Iterator[None]:
    """Keep the rows that `read_by_rows` makes, for a task that goes along a band of tiles."""
    token = _rows_kept.set({})
    try:
        yield
    finally:
        _rows_kept.reset(token)


def read_by_rows(make: Callable[[slice], Array], shape: tuple[int, int], box: Box) -> Array:
    """A box of a field that can only be made in whole rows."""
    if (kept := _rows_kept.get()) is None:
        return make(box[0])[:, box[1]]
    rows = range(shape[0])[box[0]]
    out = np.empty((len(rows), len(range(shape[1])[box[1]])), np.float32)
    for block, within, there in overlaps(rows, KEPT_ROWS):
        if (make, block) not in kept:
            kept[make, block] = make(slice(block * KEPT_ROWS, (block + 1) * KEPT_ROWS))
        out[there] = kept[make, block][within, box[1]]
    return out


def window(field: Field, grid: Grid, rows: range, columns: range, outside: float) -> Array:
    """Pixels, as float32, of a box that may pass the map's edges, go round the sky, or skip."""
    out = np.empty((len(rows), len(columns)), np.float32)
    laps = overlaps(rows, grid.shape[0]), overlaps(columns, grid.shape[1])
    for (lap, y, y_out), (turn, x, x_out) in itertools.product(*laps):
        if lap:  # There are no pixels beyond a pole, and none are missing.
            out[y_out, x_out] = 0 if grid.reaches_pole(0 if lap < 0 else -1) else outside
        elif turn and not grid.wraps:
            out[y_out, x_out] = outside
        else:
            read_into(field, out[y_out, x_out], (y, x))
    return out


def read_into(field: Field, out: Array, box: Box) -> None:
    """out[:] = field[box], with no copy between if the field can. Not all can skip pixels."""
    y, x = box
    if hasattr(field, "read_into"):
        field.read_into(out, box)
    else:
        out[:] = field[y.start : y.stop, x.start : x.stop][:: y.step, :: x.step]


def pieces(field: Field, grid: Grid, rows: range, columns: range) -> list[tuple[Array, Corner]]:
    """Arrays, each with its first pixel, that add up to the field in a box; it is 0 off the map.

    Chunk files are not copied, so only the pixels that are then used cost anything.
    """
    if not isinstance(field, ChunkFiles) or field.dtype != np.float32:
        return [(window(field, grid, rows, columns, 0), (rows.start, columns.start))]
    found: list[tuple[Array, Corner]] = []
    y = slice(max(rows.start, 0), rows.stop)
    for turn, x, _ in overlaps(columns, grid.shape[1]):
        if grid.wraps or not turn:
            found += field.chunks_in((y, x), turn * grid.shape[1])
    return found


def widened(part: range | slice, before: int, after: int | None = None) -> range:
    return range(part.start - before, part.stop + (before if after is None else after))


def blocks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _span(index: Any, length: int) -> tuple[range, Any]:
    """An ascending range that holds what an index picks, and the index within that range."""
    if isinstance(index, slice):
        picked = range(length)[index]
        order = slice(None, None, 1 if picked.step > 0 else -1)
        return picked[order] or range(0), order
    chosen = np.arange(length)[index]
    first = int(chosen.min(initial=length))
    return range(first, int(chosen.max(initial=first - 1)) + 1), chosen - first


def overlaps(part: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Each block of `size` that `part` meets, and the overlap within it and within `part`."""
    done = 0
    while done < len(part):
        index, first = divmod(part[done], size)
        count = min(len(range(first, size, part.step)), len(part) - done)
        last = first + (count - 1) * part.step
        yield index, slice(first, last + 1, part.step), slice(done, done + count)
        done += count
