"""Adding up the sums of objects and of grids, and a map's small-scale power."""

import numpy as np

from daskscreen.kernels.compile import Array, Floats, Integers, kernel
from daskscreen.kernels.lanes import HALF, add_doubles, add_scaled, add_tuple, load_half

# Objects whose cells are worked out together, ahead of their sums.
RUN = 256
# The cells whose sums wait to be shared out are a square of this side, for each label and sign.
WAITING = 8


@kernel
def accumulate(
    values: Floats,
    weight: Floats,
    weighting: tuple[Floats, Floats, Floats, bool, int],
    where: tuple[Floats, Floats, Integers, Array, Integers],
    lattice: tuple[float, float, float, int],
    sums: Floats,
) -> None:
    """Add u·a·values, the other Sums and then 1, to sums[row, column, label, sign].

    `weighting` is (tracer, a, b, whether the values already hold a, the first aperture's column).
    `where` is each object's (y, x, label, whether T_L is negative, status); objects whose status
    is not 0 are left out. Whole sets of HALF values are added, from the first aperture's column, or
    from earlier if they would pass the row's end.

    The `lattice` is (first y, first x, nodes in a unit of y or x, cells between two nodes). Objects
    are summed in small cells, and a cell is shared linearly between the four nodes around it.
    """
    (tracer, a, b, a_in_values, first), (y, x, label, negative, status) = weighting, where
    depth, width, kinds = values.shape[1], sums.shape[4], 2 * sums.shape[2]
    lanes, scale = width - HALF, lattice[2] * lattice[3]
    start = min(first, depth - lanes)
    waiting = np.zeros((WAITING**2 * kinds, width))
    held = np.full(len(waiting), -1, np.int32)
    cells, slots = np.empty(RUN, np.int32), np.empty(RUN, np.uint32)
    for begin in range(0, len(y), RUN):
        count = min(RUN, len(y) - begin)
        for n in range(count):
            i = np.uintp(begin + n)
            row = np.int32((y[i] - lattice[0]) * scale + 0.5)
            column = np.int32((x[i] - lattice[1]) * scale + 0.5)
            cells[n] = row << 16 | column
            place = (row & WAITING - 1) * WAITING + (column & WAITING - 1)
            slots[n] = place * kinds + 2 * label[i] + negative[i]
        for n in range(count):
            i, slot = np.uintp(begin + n), slots[n]
            if status[i]:
                continue
            if held[slot] != cells[n]:
                _share_out(waiting, slot, held[slot], lattice[3], sums)
                held[slot] = cells[n]
            u, ua = weight[i], weight[i] * a[i]
            factor, at = u if a_in_values else ua, (begin + n) * depth + start
            # This is the stack: Σ u·a·T_S, for all the rings at once.
            add_scaled(waiting, slot * width, load_half(values, at), factor)
            term = factor * values[i, np.uintp(first)]
            others = ua, u * b[i], u, ua * tracer[i], u * tracer[i] ** 2, factor**2, term**2, 1.0
            add_tuple(waiting, slot * width + lanes, others)
            lane = HALF
            while lane < lanes:
                add_scaled(waiting, slot * width + lane, load_half(values, at + lane), factor)
                lane += HALF
    for slot in range(len(waiting)):
        _share_out(waiting, slot, held[slot], lattice[3], sums)


@kernel
def _share_out(waiting: Floats, slot: int, cell: int, between: int, sums: Floats) -> None:
    """Move a cell's sums to its nodes."""
    if cell < 0:
        return
    (top, up), (left, across) = divmod(cell >> 16, between), divmod(cell & 0xFFFF, between)
    kinds, width = 2 * sums.shape[2], sums.shape[4]
    for row in range(2 if up else 1):
        for column in range(2 if across else 1):
            share = (up if row else between - up) * (across if column else between - across)
            at = (((top + row) * sums.shape[1] + left + column) * kinds + slot % kinds) * width
            for lane in range(0, width, HALF):
                add_doubles(sums, at + lane, waiting, slot * width + lane, share / between**2)
    waiting[slot] = 0


@kernel
def share_rows(weights: Floats, values: Floats, places: Floats, nodes: int) -> Floats:
    """Σ weights[row, column]·values[k, row, column] down the rows, over (node, k, column).

    Each row is shared linearly between the two nodes around its place.
    """
    out = np.zeros((nodes, len(values), weights.shape[1]), np.float32)
    for row in range(len(weights)):
        node, line = int(places[row]), weights[row]
        up = np.float32(places[row] - node)
        for k in range(len(values)):
            below, above, own = out[node, k], out[node + 1, k], values[k, row]
            for column in range(len(line)):
                term = line[column] * own[column]
                below[column] += term - up * term
                above[column] += up * term
    return out


@kernel
def block_statistics(values: Floats, zone: Floats, ivar: Floats, side: int, out: Floats) -> None:
    """Fill out[row, column] for each block of side × side pixels, from those whose zone is 0.

    It gets their number, Σ T², Σ 1/ivar, Σ ivar, Σ ivar·T², and the largest T² with its (y, x).
    """
    height, width = values.shape
    for top in range(0, height, side):
        # Down the columns first, since that is vectorised.
        count, total, inverse, weight, weighted, peak, place = np.zeros((7, width), np.float32)
        for y in range(top, min(top + side, height)):
            line, zones, ivars = values[y], zone[y], ivar[y]
            for x in range(width):
                square, own = line[x] * line[x], ivars[x]
                seen = (zones[x] == 0) & (square >= 0) & (own > 0)
                square, own = (square, own) if seen else (np.float32(0), np.float32(0))
                count[x] += np.float32(seen)
                total[x] += square
                inverse[x] += np.float32(1) / own if seen else np.float32(0)
                weight[x] += own
                weighted[x] += own * square
            for x in range(width):
                square = line[x] * line[x]
                higher = (zones[x] == 0) & (square > peak[x]) & (ivars[x] > 0)
                peak[x] = square if higher else peak[x]
                place[x] = np.float32(y) if higher else place[x]
        for column in range(out.shape[1]):
            sums, highest = (0.0, 0.0, 0.0, 0.0, 0.0), column * side
            for x in range(column * side, min((column + 1) * side, width)):
                n, t, i, w, s = sums
                sums = n + count[x], t + total[x], i + inverse[x], w + weight[x], s + weighted[x]
                highest = x if peak[x] > peak[highest] else highest
            out[top // side, column, :5] = sums
            out[top // side, column, 5:] = peak[highest], place[highest], np.float32(highest)
