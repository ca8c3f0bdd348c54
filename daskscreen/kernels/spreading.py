"""Objects on their way to a grid: their pixel positions, a sort by sky cell, and spreading."""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from daskscreen.kernels.compile import Floats, Integers, inline, kernel
from daskscreen.kernels.interpolation import value_at
from daskscreen.kernels.lanes import LANES, add_tuple, load, load_half, scalar, scalar_half, store

# An object's weight goes to a square of TAPS pixels a side, and its tallies to a BLOCK of them.
TAPS, DEGREE, BLOCK = 6, 4, 4
# A tile is 2^TILE_BITS of the map's pixels wide, and its weights reach a BRIM of the grid's beyond.
TILE_BITS, BRIM = 9, 12
# Objects whose places are worked out together, ahead of their sums. With a power of two, the rows
# of their arrays would compete for the same places in the cache.
RUN = 17 * 64
# A cell's flags: T_L is negative, or may have either sign; the map's weight varies;
# unobserved sky is so near that its objects are measured one by one.
NEGATIVE, UNSURE, WEIGHTED, LOOSE = 1, 2, 4, 8
# Planes of float32 hold weights between these bounds, and speeds under the second.
FAINTEST, HEAVIEST = 2.0**-50, 2.0**30

# T_L by slot, in units of its departure from a bilinear surface; and the table and the number of
# taps that interpolate it exactly.
LargeLeg = tuple[Floats, Floats, int]
# The slot of each of the map's tiles; by slot, the cells' flags, T_L, and the maps of weights,
# which start one cell before the tile; the map's ends; the grid's pixels in one of the map's; and
# the number of planes in a slot.
Tiles = tuple[Integers, Integers, LargeLeg, Floats, tuple[float, float], float, int]
# y, x, the weights u or one for all, any velocities v, and any numbers to add to their planes'.
Columns = tuple[Floats, Floats, Floats, Floats, Integers]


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
def bin_numbers(values: Floats, edges: Floats) -> Integers:
    """Each value's bin, or −1 below the first edge. On shuffled rows, this beats a search."""
    numbers = np.full(len(values), -1, np.int16)
    for start in range(0, len(values), RUN):
        some, found = values[start : start + RUN], numbers[start : start + RUN]
        for edge in edges:
            for n in range(len(some)):
                found[n] += some[n] >= edge
    return numbers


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

    An object is in the cell of its nearest pixel. One outside −½ … ends gets the number after the
    last.
    """
    tile, side = bits[1], bits[1] - bits[0]
    inner, beyond = (1 << side) - 1, tiles[0] * tiles[1] << 2 * side
    for i in range(len(y)):
        inside = (y[i] >= -0.5) & (y[i] <= ends[0]) & (x[i] >= -0.5) & (x[i] <= ends[1])
        row = np.int32(min(y[i] + 0.5, ends[0]) if inside else 0)
        column = np.int32(min(x[i] + 0.5, ends[1]) if inside else 0)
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
def spread_on_planes(
    table: Floats, tiles: Tiles, objects: Columns, planes: Floats, tallies: Floats
) -> Integers:
    """Add each object's u·vᵏ to planes[k, plane, row, column]; return those that are left out.

    Its block of tallies[k] gets 1 and (u·vᵏ)², if there is such a k. `table` holds the taps'
    weights as polynomials in the offset.
    """
    y, _, _, velocity, _ = objects
    half = -(-len(y) // (2 * RUN)) * RUN
    offsets, places = np.zeros((2, 3, RUN), np.float32), np.empty((2, 4, RUN), np.int32)
    down, others, left_out = np.empty((2, TAPS, RUN), np.float32), np.empty(len(y), np.uint32), 0
    # In sky order, an object would wait for the pixels of the last. So two runs take turns.
    for first in range(0, half, RUN):
        for run, start in enumerate((first, first + half)):
            count, own, where = min(max(len(y) - start, 0), RUN), offsets[run], places[run]
            _locate(tiles, objects, start, count, own, where)
            left_out += _choose_planes(tiles, objects, start, count, own, where, others[left_out:])
        for power in range(len(planes)):
            for run, start in enumerate((first, first + half)):
                for n, speed in enumerate(velocity[start : start + RUN * (power > 0)]):
                    offsets[run, 2, n] *= speed
                _weights_down(table, offsets[run], down[run])
            _add(table, offsets, places, down, planes[power], tallies[power : power + 1])
    return others[:left_out]


@inline
def _add(
    table: Floats, offsets: Floats, places: Integers, down: Floats, planes: Floats, tallies: Floats
) -> None:
    """Add the weights of two runs to the pixels around their objects, and to any tallies."""
    t0, t1, t2, t3, t4 = _rows_of(table)
    for n in range(RUN):
        for run in range(2):
            corner, east = np.intp(places[run, 1, n]), scalar_half(offsets, (3 * run + 1) * RUN + n)
            if corner < 0:
                continue
            across = (((t0 * east + t1) * east + t2) * east + t3) * east + t4
            for tap in range(TAPS):
                at = corner + tap * planes.shape[2]
                share = scalar_half(down, (run * TAPS + tap) * RUN + n)
                store(planes, at, load_half(planes, at) + across * share)
            if tallies.size:
                square = np.float64(offsets[run, 2, n]) ** 2
                add_tuple(tallies, 2 * places[run, 2, n], (1.0, square))


@inline
def _locate(
    tiles: Tiles, objects: Columns, start: int, count: int, offsets: Floats, places: Integers
) -> None:
    """Set each object's offsets in its cell and its weight; and its tile, cell and block.

    One that is off the map, or unfit for a plane, is put in the row of tiles after the last.
    """
    (slots, flags, _, _, ends, scale, _), (y, x, weight, velocity, _) = tiles, objects
    across, side = np.int32(slots.shape[1]), np.int32(flags.shape[1])
    inner, last = np.int32(side - 2 * BRIM), np.int32(slots.size - 1)
    offsets[2] = weight[0]
    for n in range(count if len(weight) > 1 else 0):
        offsets[2, n] = weight[np.uintp(start + n)]
    for n in range(count if len(velocity) else 0):
        offsets[2, n] *= abs(velocity[np.uintp(start + n)]) < HEAVIEST
    for axis, pixels in enumerate((y, x)):
        for n in range(count):
            pixel = pixels[np.uintp(start + n)]
            pixel = pixel if (pixel >= -0.5) & (pixel < ends[axis]) else -1.0 - (1 << TILE_BITS)
            cell = np.floor(pixel * scale)
            offsets[axis, n] = pixel * scale - cell - 0.5
            places[axis, n], places[2 + axis, n] = np.int32(pixel + 0.5), np.int32(cell)
    for n in range(count):
        top, left = np.int32(places[0, n] >> TILE_BITS), np.int32(places[1, n] >> TILE_BITS)
        fits = (offsets[2, n] > np.float32(FAINTEST)) & (offsets[2, n] < np.float32(HEAVIEST))
        row = np.int32(places[2, n] - top * inner + BRIM)
        column = np.int32(places[3, n] - left * inner + BRIM)
        places[0, n] = np.int32(top * across + left) if fits & (top >= 0) & (left >= 0) else last
        places[1, n], places[2, n] = row * side + column, (row >> 2) * (side >> 2) + (column >> 2)


@inline
def _choose_planes(
    tiles: Tiles,
    objects: Columns,
    start: int,
    count: int,
    offsets: Floats,
    places: Integers,
    others: Integers,
) -> int:
    """Put each object's cell and block in its plane, or list it in `others`, and count those.

    Its cell is then the first pixel that its weight reaches, and is negative for the others.
    Objects in no order would defeat a branch, so bits mark those that need more work.
    """
    slots, flags, (t_large, table, taps), maps, _, scale, in_tile = tiles
    (y, x, _, _, further), lanes = objects, np.empty(LANES, np.float32)
    slot_of, flag_of, side = slots.ravel(), flags.ravel(), np.int32(flags.shape[1])
    large, weights, width = t_large.ravel(), maps.ravel(), maps.shape[1]
    slot, cell, block, flag = places[0], places[1], places[2], places[3]
    layers, left_out = len(maps) // (len(flags) - 1), 0
    for n in range(count):
        slot[n] = own = slot_of[np.uint32(slot[n])]
        flag[n] = flag_of[np.uint32(own * side * side + cell[n])]
    flag[count:], cell[count:] = 0, -1
    for first in range(0, count, 64):
        bits = _flagged(flag, first, UNSURE)
        while bits:
            n, bits = _next_of(first, bits)
            up, across = offsets[0, n] + np.float32(0.5), offsets[1, n] + np.float32(0.5)
            corner = slot[n] * side * side + cell[n]
            value = _bilinear(large, corner, side, up, across)
            if abs(value) <= 1:
                north, east = corner // side + float(up), corner % side + float(across)
                value = value_at(table, taps, north, east, t_large, lanes)
            flag[n] |= value < 0
    for first in range(0, count, 64):
        bits = _flagged(flag, first, WEIGHTED)
        while bits:
            n, bits = _next_of(first, bits)
            north = _in_maps(y[np.uintp(start + n)], scale)
            east = _in_maps(x[np.uintp(start + n)], scale)
            row, column = np.int32(north), np.int32(east)
            up, across = np.float32(north - row), np.float32(east - column)
            for layer in range(slot[n] * layers, (slot[n] + 1) * layers):
                corner = (layer * width + row) * width + column
                offsets[2, n] *= _bilinear(weights, corner, width, up, across)
            flag[n] |= LOOSE * (not offsets[2, n] > FAINTEST)
    for first in range(0, count, 64):
        bits = _flagged(flag, first, LOOSE)
        while bits:
            others[left_out], bits = _next_of(start + first, bits)
            left_out += 1
    for n in range(count):
        plane = np.int32(slot[n] * in_tile + (flag[n] & NEGATIVE))
        plane = np.int32(plane + further[np.uintp(start + n)]) if len(further) else plane
        corner = np.int32(cell[n] + plane * side * side - (TAPS // 2 - 1) * (side + 1))
        cell[n] = corner if flag[n] < LOOSE else -1
        block[n] += np.int32(plane * (side * side >> 4))
    return left_out


@inline
def _flagged(flags: Integers, first: int, wanted: int) -> np.uint64:
    """A bit for each of 64 objects that has the `wanted` flag. A LOOSE one has no other."""
    bits: Any = 0
    for n in range(64):
        bits |= np.int64(flags[np.uintp(first + n)] & (wanted | LOOSE) == wanted) << n
    return np.uint64(bits)


@inline
def _next_of(first: int, bits: np.uint64) -> tuple[Any, np.uint64]:
    """The object of the lowest bit, counted on from the `first`, and the bits that are left."""
    lowest: Any = trailing_zeros(bits)  # type: ignore[call-arg]
    return np.uintp(first) + lowest, bits & (bits - np.uint64(1))


@inline
def _in_maps(pixel: float, scale: float) -> float:
    """A position along one axis, from one cell before the tile of its nearest pixel."""
    return pixel - np.int32(np.int32(pixel + 0.5) & -(1 << TILE_BITS)) + 1 / scale


@inline
def _rows_of(table: Floats) -> Any:
    """The coefficients of a polynomial of DEGREE, for all the taps."""
    at = LANES
    first, second, third = load_half(table, 0), load_half(table, at), load_half(table, 2 * at)
    return first, second, third, load_half(table, 3 * at), load_half(table, 4 * at)


@inline
def _weights_down(table: Floats, offsets: Floats, down: Floats) -> None:
    """Set down[tap, object] to the part of its weight that goes to that row."""
    for at in range(0, RUN, LANES):
        offset, weight = load(offsets, at), load(offsets, 2 * RUN + at)
        for tap in range(TAPS):
            share = scalar(table, tap)
            for term in range(1, DEGREE + 1):
                share = share * offset + scalar(table, term * LANES + tap)
            store(down, tap * RUN + at, share * weight)


@inline
def _bilinear(pixels: Floats, corner: int, width: int, up: float, across: float) -> float:
    """The value so far `up` and `across` from a `corner`, in rows of pixels that lie end to end."""
    low, right = pixels[np.uintp(corner)], pixels[np.uintp(corner + 1)]
    high, beyond = pixels[np.uintp(corner + width)], pixels[np.uintp(corner + width + 1)]
    low, high = low + across * (right - low), high + across * (beyond - high)
    return low + up * (high - low)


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
