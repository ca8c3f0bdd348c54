"""Objects' pixel positions, and a counting sort by sky cell."""

import numpy as np

from daskscreen.kernels.compile import Floats, Integers, kernel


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
