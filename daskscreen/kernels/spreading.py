"""Objects on their way to a grid: their pixel positions, a sort by sky cell, and spreading."""

from typing import Any

import numpy as np

from daskscreen.kernels.compile import Floats, Integers, inline, kernel
from daskscreen.kernels.lanes import LANES, add_tuple, load, load_half, scalar, scalar_half, store

# An object's weight goes to a square of TAPS pixels a side, and its tallies to a BLOCK of them.
TAPS, DEGREE, BLOCK = 6, 4, 4
# A tile is 2^TILE_BITS of the map's pixels wide, and its weights reach a BRIM of the grid's beyond.
TILE_BITS, BRIM = 9, 12
# Objects whose places are worked out together, ahead of their sums.
RUN = 256


@kernel
def to_pixels(
    angles: Floats, origin: float, step: float, low: float, circle: float, out: Floats
) -> None:
    """(angle − origin)/step, brought into low … low + circle by whole turns if circle is not 0."""
    turns = 1 / circle if circle else 0.0
    for i in range(len(angles)):
        position = (angles[i] - origin) / step
        out[i] = position - circle * np.floor((position - low) * turns)


@kernel
def cell_numbers(
    y: Floats,
    x: Floats,
    ends: tuple[float, float],
    tiles: tuple[int, int],
    bits: tuple[int, int],
    out: Integers,
) -> None:
    """Cells, numbered tile by tile, whose sides are 2^bits[0] and 2^bits[1] pixels.

    An object outside −½ … ends gets the number after the last.
    """
    tile, side = bits[1], bits[1] - bits[0]
    inner, beyond = (1 << side) - 1, tiles[0] * tiles[1] << 2 * side
    for i in range(len(y)):
        inside = (y[i] >= -0.5) & (y[i] <= ends[0]) & (x[i] >= -0.5) & (x[i] <= ends[1])
        row, column = np.int32(y[i] if inside else 0), np.int32(x[i] if inside else 0)
        number = (row >> tile) * tiles[1] + (column >> tile)
        number = ((number << side) + (row >> bits[0] & inner) << side) + (column >> bits[0] & inner)
        out[i] = number if inside else beyond


@kernel
def places_by_key(keys: Integers, size: int) -> Integers:
    """Replace each key in 0 … size − 1 by its place in a stable order; return where keys start."""
    starts = np.zeros(size + 1, np.uint32)
    for key in keys:
        starts[key + np.uint32(1)] += 1
    for key in range(size):
        starts[key + 1] += starts[key]
    following = starts.copy()
    for i in range(len(keys)):
        key = keys[i]
        keys[i] = following[key]
        following[key] += 1
    return starts


@kernel
def put(values: Floats, places: Integers, out: Floats) -> None:
    """out[places] = values. Unlike a gather, this streams through memory."""
    for i in range(len(places)):
        out[places[i]] = values[i]


@kernel
def put_rows(
    batch: tuple[Floats, Floats, Integers], places: Integers, out: tuple[Floats, Floats, Integers]
) -> None:
    """Put objects' (values, weight, status) in their places, less any values beyond out's."""
    (values, weight, status), (all_values, all_weights, all_statuses) = batch, out
    for i in range(len(places)):
        row = places[i]
        all_weights[row], all_statuses[row] = weight[i], status[i]
        for column in range(all_values.shape[1]):
            all_values[row, column] = values[i, column]


@kernel
def look_up(
    planes: Integers, slots: Integers, ends: tuple[float, float], scale: float, y: Floats, x: Floats
) -> Integers:
    """Each object's entry in planes[slot, row, column], whose cells are 1/scale pixels wide.

    `slots` are over the map's tiles. An object outside −½ … ends gets −1.
    """
    side, across = np.int32(planes.shape[1]), np.int32(slots.shape[1])
    tiles, cells = np.empty(RUN, np.int32), np.empty(RUN, np.uint32)
    flat, slot_of, out = planes.ravel(), slots.ravel(), np.empty(len(y), np.int32)
    for start in range(0, len(y), RUN):
        count = min(RUN, len(y) - start)
        for n in range(count):
            i = np.uintp(start + n)
            inside = (y[i] >= -0.5) & (y[i] <= ends[0]) & (x[i] >= -0.5) & (x[i] <= ends[1])
            top, north = _in_tile(y[i] if inside else 0.0, scale)
            left, east = _in_tile(x[i] if inside else 0.0, scale)
            tiles[n] = top * across + left if inside else -1
            cells[n] = np.int32(north) * side + np.int32(east)
        for n in range(count):
            slot = slot_of[np.uint32(tiles[n])] if tiles[n] >= 0 else -1
            at = np.uint32(slot * side * side + cells[n])
            out[np.uintp(start + n)] = flat[at] if slot >= 0 else -1
    return out


@inline
def _in_tile(pixel: float, scale: float) -> tuple[Any, float]:
    """Along one axis, a position's tile, and its place on that tile's grid."""
    tile = np.int32(np.int32(pixel) >> TILE_BITS)
    return tile, (pixel - np.int32(tile << TILE_BITS)) * scale + BRIM


@kernel
def spread_on_planes(
    table: Floats,
    scale: float,
    objects: tuple[Floats, Floats, Floats, Integers],
    planes: Floats,
    tallies: Floats,
) -> None:
    """Add each object's weight u to planes[plane, row, column], and (1, u²) to its block's tallies.

    `objects` are (y, x, u, plane), and those whose plane is negative are left out. A plane covers
    a tile and its brim, at `scale` of its pixels to one of the map's. `table` holds the taps'
    weights as polynomials in the offset. There are no tallies if that array is empty.
    """
    (y, x, weight, plane), width = objects, planes.shape[2]
    offsets, down = np.zeros((3, RUN), np.float32), np.empty((TAPS, RUN), np.float32)
    corners, blocks = np.empty(RUN, np.int32), np.empty(RUN, np.int32)
    side, back = np.int32(width), np.int32((TAPS // 2 - 1) * (width + 1))
    for start in range(0, len(y), RUN):
        count = min(RUN, len(y) - start)
        for n in range(count):
            i = np.uintp(start + n)
            north = _in_tile(y[i] if plane[i] >= 0 else 0.0, scale)[1]
            east = _in_tile(x[i] if plane[i] >= 0 else 0.0, scale)[1]
            row, column = np.int32(north), np.int32(east)
            offsets[0, n], offsets[1, n] = north - row - 0.5, east - column - 0.5
            offsets[2, n], line = weight[i], np.int32(plane[i] * side + row)
            corners[n] = line * side + column - back
            blocks[n] = 2 * ((line >> 2) * (side >> 2) + (column >> 2))
        for tap in range(TAPS):
            for at in range(0, RUN, LANES):
                offset, share = load(offsets, at), scalar(table, tap)
                for power in range(1, DEGREE + 1):
                    share = share * offset + scalar(table, power * LANES + tap)
                store(down, tap * RUN + at, share * load(offsets, 2 * RUN + at))
        for n in range(count):
            corner = np.intp(corners[n])
            if corner < 0:
                continue
            offset_x, across = scalar_half(offsets, RUN + n), load_half(table, 0)
            for power in range(1, DEGREE + 1):
                across = across * offset_x + load_half(table, power * LANES)
            for tap in range(TAPS):
                at = corner + tap * width
                store(planes, at, load_half(planes, at) + across * scalar_half(down, tap * RUN + n))
        for n in range(count if tallies.size else 0):
            if corners[n] >= 0:
                u = np.float64(offsets[2, n])
                add_tuple(tallies, blocks[n], (1.0, u * u))


@kernel
def sharpen(planes: Floats, taps: Floats) -> None:
    """Convolve planes[plane, row, column] along both axes. They must be 0 near their edges."""
    reach, (_, height, width) = len(taps) // 2, planes.shape
    padded = np.zeros((height + 2 * reach) * width + LANES, np.float32)
    across = padded.copy()
    for number in range(len(planes)):
        plane = planes[number].ravel()
        padded[reach : reach + len(plane)] = plane
        _convolve(padded, taps, 1, across[reach * width : reach * width + len(plane)])
        _convolve(across, taps, width, plane)


@kernel
def _convolve(source: Floats, taps: Floats, jump: int, out: Floats) -> None:
    """out[n] = Σ taps[k]·source[n + k·jump], for symmetric taps."""
    reach = len(taps) // 2
    for at in range(0, len(out), LANES):
        summed = scalar(taps, reach) * load(source, at + reach * jump)
        for tap in range(reach):
            pair = load(source, at + tap * jump) + load(source, at + (2 * reach - tap) * jump)
            summed += scalar(taps, tap) * pair
        store(out, at, summed)
