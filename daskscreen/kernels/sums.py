"""Adding up objects' sums."""

import numpy as np

from daskscreen.kernels.compile import Array, Floats, Integers, kernel
from daskscreen.kernels.lanes import LANES, add_scaled, load


@kernel
def accumulate(
    values: Floats,
    weight: Floats,
    weighting: tuple[Floats, Floats, Floats, bool],
    where: tuple[Integers, Integers, Array, Integers],
    sums: Floats,
) -> None:
    """Add u·a·values, then u·a, u·b, u, u·a·tracer and 1, to sums[group, label, sign].

    `weighting` is (tracer, a, b, whether the values already hold a), and `where` is each object's
    (group, label, whether T_L is negative, status). Objects whose status is not 0 are left out.
    """
    (tracer, a, b, a_in_values), (group, label, negative, status) = weighting, where
    depth, width = values.shape[1], sums.shape[3]
    rows = sums.reshape(-1, width)
    for i in range(len(group)):
        if status[i]:
            continue
        row = np.uintp(2 * (group[i] * sums.shape[1] + label[i]) + negative[i])
        weighted = weight[i] * a[i]
        factor = weight[i] if a_in_values else weighted
        for first in range(0, depth, LANES):
            # This is the stack: Σ u·a·T_S, for all the rings at once.
            add_scaled(rows, np.intp(row) * width + first, load(values, i * depth + first), factor)
        rows[row, depth] += weighted
        rows[row, depth + 1] += weight[i] * b[i]
        rows[row, depth + 2] += weight[i]
        rows[row, depth + 3] += weighted * tracer[i]
        rows[row, depth + 4] += 1
