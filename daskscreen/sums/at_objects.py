"""A stack's sums over loose objects, from the apertures at each of them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from daskscreen.kernels.compile import read_only
from daskscreen.kernels.lanes import HALF, aligned, whole_lanes
from daskscreen.kernels.sums import accumulate
from daskscreen.objects.apertures import Apertures, Batch
from daskscreen.objects.catalog_grid import CatalogGrid, labelled
from daskscreen.objects.overview import Draw
from daskscreen.objects.tiles import (
    Objects,
    Status,
    constant,
    count_statuses,
    distinct,
    reduce_patches,
    scramble,
)
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.harmonics import divide
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import Array
from daskscreen.sums.stacker import RANDOM_SIDE, CatalogSums, Lattice, Stacker
from daskscreen.tasks import Scratch, Workspace

# The most sums that are held for a patch's nodes, whatever its bins and rings.
MOST_IN_PATCH = 2**23


def object_sums(stacker: Stacker, objects: Objects) -> tuple[CatalogSums, list[Objects]]:
    """The objects' sums. If the stacker keeps them, also those that were used, with their T_L."""
    used: list[Objects] = []
    task = partial(_patch_sums, stacker, used, Draw.step(len(objects.y)))
    return reduce_patches(task, stacker.merged, stacker.apertures.grid, objects), used


def object_weights(stacker: Stacker, slopes: Array, used: Objects) -> Objects:
    """Objects with their apertures' weights in a profile, from its slopes by (sign, channel)."""
    used = used.take(np.flatnonzero(np.abs(used.t_large) >= stacker.threshold))
    sign, weight = (used.t_large < 0).astype(int), np.zeros(len(used.y))
    for channel, slope in zip(stacker.channels, slopes.T, strict=True):
        if slope.any():
            a = 1 if channel.in_product else _weighting(stacker, channel, used)[1]
            weight += slope[sign] * a * stacker.apertures.weight_in(channel, used)
    return used._replace(weight=weight).take(np.flatnonzero(weight))


def clip_limits(apertures: Apertures, catalog: CatalogGrid, sigmas: float, work: Scratch) -> Array:
    """The mean ∓ so many standard deviations of each aperture, over the usable objects."""
    moments = Workspace(work, "Finding outliers").map(partial(_moments, apertures), catalog.parts())
    count, total, square = sum(moments, np.zeros((3, 1)))
    mean = divide(total, count)
    spread = sigmas * np.sqrt(np.maximum(divide(square, count) - mean**2, 0))
    return np.array([mean - spread, mean + spread])


def is_outlier(stacker: Stacker, values: Array) -> Array:
    """Whether each object has an aperture outside the stacker's limits."""
    if stacker.limits is None:
        return np.zeros(len(values), bool)
    values, (low, high) = values[:, : stacker.limits.shape[1]], stacker.limits
    return ((values < low) | (values > high)).any(axis=1)


def _patch_sums(
    stacker: Stacker, used: list[Objects], step: int, objects: Objects, earlier: CatalogSums | None
) -> CatalogSums:
    """The sums of objects that lie close together, to be merged with any `earlier` ones."""
    apertures, channels = stacker.apertures, stacker.channels
    extent = [(axis.start, axis.stop - 2) for axis in objects.box()]
    labels = np.flatnonzero(np.bincount(distinct(objects.label))).tolist()
    spacing = earlier.spacing(labels) if earlier else 1
    lattices = {name: stacker.lattice(name, extent, spacing) for name in stacker.groupings}
    # A row of sums holds the apertures, the other sums, and a count.
    at_node = labels[-1] - labels[0] + 1, 2, _lanes(stacker) + SCALARS + 1
    shapes = {name: (len(channels), *own.shape, *at_node) for name, own in lattices.items()}
    if len(labels) > 1 and max(map(np.prod, shapes.values())) > MOST_IN_PATCH:
        halves = (labelled(some, objects) for some in np.array_split(labels, 2))
        return stacker.merged([_patch_sums(stacker, used, step, half, earlier) for half in halves])

    sums = {name: aligned(shape, float) for name, shape in shapes.items()}
    counts, draws = np.zeros(len(Status), np.int64), []
    for batch in apertures.at_objects(objects):
        some, status = _selected(stacker, batch, used), batch.status
        weightings = {channel.name: _weighting(stacker, channel, some) for channel in channels}
        kinds = read_only(some.label - np.int16(labels[0])), some.t_large < 0, status
        for name, (spacing, (top, left), _, cells) in lattices.items():
            where = *map(read_only, lattice_place(name, some)), *kinds
            nodes = top * spacing - 0.5, left * spacing - 0.5, 1 / spacing, cells
            for channel, target in zip(channels, sums[name], strict=True):
                first = apertures.spans[channel.source][0]
                weighting = *weightings[channel.name], channel.in_product, first
                weight = apertures.weight_in(channel, some)
                accumulate(batch.values, weight, weighting, where, nodes, target)
        counts += count_statuses(status)
        if stacker.draws:
            draws.append(Draw.of(some.y[::step], some.x[::step], status[::step], step))
    found = {
        (name, labels[0] + label): own
        for name, lattice in lattices.items()
        for label, own in _occupied(stacker, lattice, sums[name])
    }
    return CatalogSums(found, counts, Draw.merged(draws))


def _selected(stacker: Stacker, batch: Batch, used: list[Objects]) -> Objects:
    """A batch's objects with their T_L. Outliers, and those under the threshold, are marked."""
    objects, values, status = batch
    if span := stacker.apertures.spans.get("large"):
        objects = objects._replace(t_large=values[:, span[0]].astype(float))
    if stacker.limits is not None:
        status[is_outlier(stacker, values) & (status == Status.used)] = Status.clipped
    if stacker.keep:  # On another sky, other objects are under the threshold.
        used.append(objects.take(np.flatnonzero(status == Status.used)))
    if stacker.threshold:
        faint = np.abs(objects.t_large) < stacker.threshold
        status[faint & (status == Status.used)] = Status.below_threshold
    return objects


def _weighting(stacker: Stacker, channel: Channel, objects: Objects) -> tuple[Array, Array, Array]:
    """A channel's tracer at each object, and its a and b."""
    estimator, ones = channel.estimator, constant(1.0, len(objects.y))
    tracer = {"t_large": objects.t_large, "velocity": objects.velocity, "none": ones}
    x = np.require(tracer[estimator.tracer], requirements=["C", "W"])
    with np.errstate(divide="ignore"):
        return x, estimator.a(x, stacker.large_variance), estimator.b(x, stacker.large_variance)


def lattice_place(grouping: str, objects: Objects) -> tuple[Array, Array]:
    """Where objects are on a grouping's lattice. Off the sky, each is right on one node."""
    if grouping == "sky":
        return objects.y, objects.x
    if grouping == "whole":
        return (np.full(len(objects.y), -0.5),) * 2
    row, column = np.divmod(scramble(objects.y, objects.x) % RANDOM_SIDE**2, RANDOM_SIDE)
    return row - 0.5, column - 0.5


def _lanes(stacker: Stacker) -> int:
    """The columns that `accumulate` takes for the apertures of any channel."""
    spans = (stacker.apertures.spans[channel.source] for channel in stacker.channels)
    return whole_lanes(max(end - first for first, end in spans), HALF)


def _occupied(stacker: Stacker, lattice: Lattice, sums: Array) -> Iterator[tuple[int, Nodes]]:
    """From the kernel's padded rows to packed Sums, for each label's nodes with objects."""
    counts, lanes = np.moveaxis(sums[0, ..., 0, -1] + sums[0, ..., 1, -1], -1, 0), _lanes(stacker)
    for label in np.flatnonzero(counts.any(axis=(1, 2))).tolist():
        (y, x), packed = np.nonzero(counts[label]), []
        for rows, channel in zip(sums[:, y, x, label], stacker.channels, strict=True):
            first, end = stacker.apertures.spans[channel.source]
            start = max(first + lanes - stacker.apertures.depth, 0)
            modes, others = rows[..., start : start + end - first], rows[..., lanes:-1]
            to_apertures = stacker.apertures.modes[channel.source].to_apertures
            rings = (modes.reshape(-1, end - first) @ to_apertures).reshape(len(y), 2, -1)
            packed.append(np.concatenate([rings, others], axis=-1))
        places = np.column_stack([y, x]) + lattice.first
        yield label, Nodes(lattice.spacing, places, counts[label, y, x], np.stack(packed, 2))


def _moments(apertures: Apertures, part: CatalogGrid) -> Array:
    """The count, the sum and the sum of squares of each aperture, over the usable objects."""
    columns = len(apertures.to_apertures)

    def total(parts: list[Array]) -> Array:
        return sum(parts, np.zeros((3, columns)))

    def of_patch(patch: Objects, _: object) -> Array:
        batches = apertures.at_objects(patch)
        used = (values[status == Status.used, :columns] for _, values, status in batches)
        return total([np.sum(some ** np.arange(3.0)[:, None, None], axis=1) for some in used])

    loose = (some for some in part if isinstance(some, Objects))
    return total([reduce_patches(of_patch, total, part.grid, some) for some in loose])
