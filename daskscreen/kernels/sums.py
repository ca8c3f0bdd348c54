"""Adding up objects' sums, and a map's small-scale power."""

from daskscreen.kernels.compile import Array, Floats, Integers, kernel
from daskscreen.kernels.lanes import LANES, add_scaled, add_scaled_tuple, load


@kernel
def accumulate(
    values: Floats,
    weight: Floats,
    weighting: tuple[Floats, Floats, Floats, bool, int],
    where: tuple[Floats, Floats, Integers, Array, Integers],
    lattice: tuple[float, float, float],
    sums: Floats,
) -> None:
    """Add u·a·values, the other Sums and then 1, to sums[row, column, label, sign].

    `weighting` is (tracer, a, b, whether the values already hold a, the first aperture's column).
    `where` is each object's (y, x, label, whether T_L is negative, status); objects whose status
    is not 0 are left out. An object is shared linearly between the four nodes around it, on a
    `lattice` of (first y, first x, nodes in a unit of y or x). Whole lanes of values are added,
    from the first aperture's column, or from earlier if they would pass the row's end.
    """
    (tracer, a, b, a_in_values, first), (y, x, label, negative, status) = weighting, where
    depth, width = values.shape[1], sums.shape[4]
    lanes = width // LANES * LANES
    start = min(first, depth - lanes)
    right = 2 * sums.shape[2] * width
    down = sums.shape[1] * right
    for i in range(len(y)):
        if status[i]:
            continue
        row, column = (y[i] - lattice[0]) * lattice[2], (x[i] - lattice[1]) * lattice[2]
        up, across = row - int(row), column - int(column)
        at = int(row) * down + int(column) * right + (2 * label[i] + negative[i]) * width
        nodes = at, at + right, at + down, at + down + right
        shares = (1 - up) * (1 - across), (1 - up) * across, up * (1 - across), up * across
        u, ua = weight[i], weight[i] * a[i]
        factor = u if a_in_values else ua
        for lane in range(0, lanes, LANES):
            rings = load(values, i * depth + start + lane)
            for corner in range(4):
                # This is the stack: Σ u·a·T_S, for all the rings at once.
                add_scaled(sums, nodes[corner] + lane, rings, factor * shares[corner])
        term = factor * values[i, first]
        others = ua, u * b[i], u, ua * tracer[i], u * tracer[i] ** 2, factor**2, term**2, 1.0
        for corner in range(4):
            add_scaled_tuple(sums, nodes[corner] + lanes, others, shares[corner])


@kernel
def block_statistics(values: Floats, zone: Floats, ivar: Floats, side: int, out: Floats) -> None:
    """Fill out[row, column] for each block of side × side pixels, from those whose zone is 0.

    It gets their number, Σ T², Σ 1/ivar, Σ ivar, Σ ivar·T², and the largest T² with its (y, x).
    """
    for y in range(values.shape[0]):
        for column in range(out.shape[1]):
            block = out[y // side, column]
            for x in range(column * side, min((column + 1) * side, values.shape[1])):
                square = values[y, x] ** 2
                if zone[y, x] == 0 and square >= 0 and ivar[y, x] > 0:
                    block[0] += 1
                    block[1] += square
                    block[2] += 1 / ivar[y, x]
                    block[3] += ivar[y, x]
                    block[4] += ivar[y, x] * square
                    if square > block[5]:
                        block[5], block[6], block[7] = square, y, x
