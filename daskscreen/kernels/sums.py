"""Adding up objects' sums."""

import numpy as np

from daskscreen.kernels.compile import Floats, Integers, kernel
from daskscreen.kernels.lanes import LANES, add_scaled, load


@kernel
def accumulate(
    values: Floats,
    weight: Floats,
    tracer: Floats,
    a: Floats,
    b: Floats,
    a_in_values: bool,
    group: Integers,
    sums: Floats,
) -> None:
    """Add u·a·values, then u·a, u·b, u, u·a·tracer and 1, to each object's row of sums[group]."""
    depth = values.shape[1]
    for i in range(len(group)):
        row, weighted = np.uintp(group[i]), weight[i] * a[i]
        factor = weight[i] if a_in_values else weighted
        for first in range(0, depth, LANES):
            at = group[i] * sums.shape[1] + first
            add_scaled(sums, at, load(values, i * depth + first), factor)
        sums[row, depth] += weighted
        sums[row, depth + 1] += weight[i] * b[i]
        sums[row, depth + 2] += weight[i]
        sums[row, depth + 3] += weighted * tracer[i]
        sums[row, depth + 4] += 1
