"""Adding up the sums of objects and of grids, and a map's small-scale power."""

import numpy as np

from daskscreen.kernels.compile import Array, Floats, Integers, kernel
from daskscreen.kernels.lanes import (
    HALF,
    LANES,
    add_doubles,
    add_scaled,
    add_tuple,
    load,
    load_half,
    scalar,
    splat,
    store,
)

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
def share_rows(planes: Floats, values: Floats, terms: Integers, shares: Floats) -> Floats:
    """Σ shares[row, node]·planes[sign, k]·values[i]·values[j] down the rows.

    Each of the `terms` is a (k, i, j), and a negative i or j leaves that factor out. The sums are
    over (sign, term, node, column). There are one or two signs, and at least LANES columns.
    """
    (signs, moments, height, width), nodes = planes.shape, shares.shape[1]
    out, size = np.empty((signs, len(terms), nodes, width), np.float32), height * width
    for node in range(nodes):
        rows = np.flatnonzero(shares[:, node])
        for term in range(len(terms)):
            k, i, j = terms[term, 0], terms[term, 1], terms[term, 2]
            for start in range(0, width, LANES):
                column, positive, negative = min(start, width - LANES), splat(0), splat(0)
                for row in rows:
                    at, factor = row * width + column, scalar(shares, row * nodes + node)
                    factor = factor * load(values, i * size + at) if i >= 0 else factor
                    factor = factor * load(values, j * size + at) if j >= 0 else factor
                    positive += factor * load(planes, k * size + at)
                    negative += factor * load(planes, ((signs - 1) * moments + k) * size + at)
                for sign, summed in ((0, positive), (signs - 1, negative)):
                    store(out, ((sign * len(terms) + term) * nodes + node) * width + column, summed)
    return out


@kernel
def mean_squares(values: Floats, pairs: Integers, side: int) -> Floats:
    """The means of (values[i]·values[j])² in blocks of side × side pixels, for pairs of (i, j).

    A negative i or j leaves that factor out.
    """
    (_, height, width), ones = values.shape, np.ones(values.shape[2], np.float32)
    out, line = np.zeros((len(pairs), height // side, width // side)), np.zeros_like(ones)
    for pair, (i, j) in enumerate(pairs):
        for row in range(height):
            first, second = values[i, row] if i >= 0 else ones, values[j, row] if j >= 0 else ones
            for column in range(width):
                line[column] += (first[column] * second[column]) ** 2
            if (row + 1) % side == 0:
                for block in range(width // side):
                    out[pair, row // side, block] = line[block * side : (block + 1) * side].sum()
                line[:] = 0
    return out / side**2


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
