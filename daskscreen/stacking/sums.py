"""The map–reduce: each partition returns float64 sums by sky cell and sign, and sums add."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.kernels.compile import read_only
from daskscreen.kernels.lanes import aligned_zeros
from daskscreen.kernels.sums import accumulate
from daskscreen.objects.gridding import Gridder, TileFile
from daskscreen.objects.photometer import Batch, Photometer, Status
from daskscreen.objects.samples import Sample
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects, cell_runs, reduce_patches, scramble
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.regions import Cells
from daskscreen.physics.units import Array
from daskscreen.tasks import compute, spare_threads

# Objects are grouped by sky "cell" for the jackknife, at "random" for the bootstrap, or "whole".
# The random groups make a square of this side.
RANDOM_SIDE = 64


class ObjectWeighting(NamedTuple):
    """One channel's tracer, a and b at each object, and whether its field already holds a."""

    tracer: Array
    a: Array
    b: Array
    in_product: bool


@dataclass(frozen=True, eq=False)
class CatalogSums:
    """What a pass over some objects leaves.

    `cells` holds the sums by (grouping, label), and `counts` the rows by Status. If the objects
    were gridded, `files` holds them, and `checksum` changes whenever they do.
    """

    cells: Mapping[tuple[str, int], Cells] = field(default_factory=dict)
    counts: Array = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    files: tuple[TileFile, ...] = ()
    checksum: int = 0

    @classmethod
    def merged(cls, parts: Iterable["CatalogSums"]) -> Self:
        parts, cells = [CatalogSums(), *parts], defaultdict(list)
        for part in parts:
            for key, some in part.cells.items():
                cells[key].append(some)
        return cls(
            {key: Cells.merged(some) for key, some in cells.items()},
            np.sum([part.counts for part in parts], axis=0),
            tuple(file for part in parts for file in part.files),
            sum(part.checksum for part in parts) % 2**64,
        )

    def of(self, grouping: str, labels: Sequence[int]) -> Cells | None:
        """The objects of some labels together, or None if there are none."""
        parts = [self.cells[grouping, n] for n in labels if (grouping, n) in self.cells]
        return Cells.merged(parts) if parts else None


@dataclass(frozen=True, eq=False)
class Stacker:
    """Measures objects and adds them into the estimators' sums.

    Sums are kept apart for each of `n_labels` labels, and once for each of the `groupings`. Objects
    with |T_L| under `threshold` are dropped. `large_variance` is that of T_L over the map, in µK².
    A `gridder` saves the objects that were used, for later passes.
    """

    photometer: Photometer
    channels: tuple[Channel, ...]
    n_labels: int = 1
    groupings: tuple[str, ...] = ("whole",)
    threshold: float = 0.0
    large_variance: float = np.nan
    gridder: Gridder | None = None

    def sum_partition(
        self, rows: pd.DataFrame, selection: Selection, nulls: Sequence[Sample], threads: int
    ) -> pd.Series:
        """The sums of a partition's objects and of their null tests, which are not counted."""
        objects, status = selection.objects(rows)
        data, *others = (
            reduce_patches(self.sum_patch, CatalogSums.merged, self.photometer.grid, some, threads)
            for some in (objects, *(null.objects(objects) for null in nulls))
        )
        counts = data.counts + np.bincount(status[status != Status.off_map], minlength=len(Status))
        counts[Status.off_map] = len(rows) - counts.sum()
        return pd.Series([replace(CatalogSums.merged([data, *others]), counts=counts)])

    def sum_patch(self, objects: Objects) -> CatalogSums:
        """The sums of objects that lie close together."""
        groups = {name: self._groups(name, objects) for name in self.groupings}
        # The last axis is padded to whole cache lines.
        shape = self.n_labels, 2, self.photometer.depth + 2 * SCALARS
        sums = {
            name: aligned_zeros((len(self.channels), len(places), *shape), float)
            for name, (places, _) in groups.items()
        }
        counts, kept = CatalogSums().counts, []
        for batch in self.photometer.measure(objects):
            if self.gridder:
                kept.append(batch.objects.take(np.flatnonzero(batch.status == Status.used)))
            weightings, negative = self.weigh(batch)
            counts += np.bincount(batch.status[batch.status > 0], minlength=len(Status))
            counts[Status.used] += np.count_nonzero(batch.status == Status.used)
            for name, (_, group) in groups.items():
                where = group[batch.part], read_only(batch.objects.label), negative, batch.status
                for weighting, target in zip(weightings, sums[name], strict=True):
                    accumulate(batch.values, batch.objects.weight, tuple(weighting), where, target)
        cells = {
            (name, label): some
            for name, (places, _) in groups.items()
            for label, some in self._occupied(places, sums[name]).items()
        }
        if self.gridder is None:
            return CatalogSums(cells, counts)
        used = Objects.joined(kept)
        # Rounding in a weight depends on the partitioning, and must not change the checksum.
        checksum = scramble(*used._replace(weight=used.weight.astype(np.float32))).sum()
        return CatalogSums(cells, counts, self.gridder.save_by_tile(used), int(checksum))

    def weigh(self, batch: Batch) -> tuple[list[ObjectWeighting], Array]:
        """Each channel's weighting, and where T_L is negative.

        Objects below the threshold are marked as such in the batch.
        """
        ones, span = np.ones(len(batch.status)), self.photometer.spans.get("large")
        large = batch.values[:, span[0]].astype(float) if span else ones
        if self.threshold:
            faint = np.abs(large) < self.threshold
            batch.status[faint & (batch.status == Status.used)] = Status.below_threshold
        tracers = {"t_large": large, "velocity": batch.objects.velocity, "none": ones}
        weightings = []
        for channel in self.channels:
            estimator, variance = channel.estimator, self.large_variance
            x = np.require(tracers[estimator.tracer], requirements=["C", "W"])
            with np.errstate(divide="ignore"):
                a, b = estimator.a(x, variance), estimator.b(x, variance)
            weightings.append(ObjectWeighting(x, a, b, channel.in_product))
        return weightings, large < 0

    def _groups(self, grouping: str, objects: Objects) -> tuple[Array, Array]:
        """Each group's (row, column), and each object's group."""
        if grouping == "cell":
            return cell_runs(self.photometer.grid, objects)
        if grouping == "random":
            places = np.indices((RANDOM_SIDE, RANDOM_SIDE)).reshape(2, -1).T
            return places, (scramble(objects.y, objects.x) % len(places)).astype(np.int32)
        return np.zeros((1, 2), int), np.zeros(len(objects.y), np.int32)

    def _occupied(self, places: Array, sums: Array) -> dict[int, Cells]:
        """From the kernel's padded rows to packed Sums, for each label's groups with objects."""
        depth, cells = self.photometer.depth, {}
        members = sums[0, ..., depth + SCALARS].sum(axis=-1).astype(np.int64).T
        columns = [
            [*range(*self.photometer.spans[channel.field]), *range(depth, depth + SCALARS)]
            for channel in self.channels
        ]
        for label in np.flatnonzero(members.any(axis=1)).tolist():
            (used,) = np.nonzero(members[label])
            own = [s[used, label].take(c, axis=-1) for s, c in zip(sums, columns, strict=True)]
            cells[label] = Cells(0, places[used], members[label, used], np.stack(own, axis=2))
        return cells


def sum_catalog(
    frame: dd.DataFrame, selection: Selection, samples: Sequence[Sample], stacker: Stacker
) -> CatalogSums:
    """The sums of a whole catalog, and of the null tests that are derived from it."""
    nulls, threads = [s for s in samples if s.derive], spare_threads(frame.npartitions)
    task = partial(stacker.sum_partition, selection=selection, nulls=nulls, threads=threads)
    parts = frame.map_partitions(task, meta=(None, object), enforce_metadata=False)
    total = parts.reduction(_merge, meta=(None, object), split_every=8)
    return compute(total, label="Stacking").iloc[0]


def _merge(parts: pd.Series) -> pd.Series:
    found = np.ravel(parts.to_numpy())
    return pd.Series([CatalogSums.merged(some for some in found if isinstance(some, CatalogSums))])
