"""Putting objects in order, and adding up their sums."""

import numpy as np
from numpy.typing import NDArray

from daskscreen.kernels.compile import kernel
from daskscreen.kernels.lanes import LANES, add_scaled, load, total

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]


@kernel
def order_by_key(keys: Integers, size: int) -> tuple[Integers, Integers]:
    """A stable order of keys in 0…size − 1, and where in it each key starts; a counting sort."""
    starts = np.zeros(size + 1, np.int64)
    for key in keys:
        starts[key + 1] += 1
    starts = np.cumsum(starts)
    following, order = starts.copy(), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        order[following[keys[i]]] = i
        following[keys[i]] += 1
    return order, starts


@kernel
def finite_rows(values: Floats) -> NDArray[np.bool_]:
    """Which rows have no NaN. A row fills whole lanes."""
    finite = np.ones(len(values), np.bool_)
    for i in range(len(values)):
        for first in range(0, values.shape[1], LANES):
            finite[i] &= np.isfinite(total(load(values, i * values.shape[1] + first)))
    return finite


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
    """Add u·a·values, then u·a, u·b, u and u·a·tracer, to each object's row of sums[group, :]."""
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
