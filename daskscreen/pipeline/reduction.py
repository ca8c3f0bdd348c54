"""The map–reduce: each partition returns float64 sums by sky cell and sign, and sums add."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.kernels.lanes import aligned_zeros
from daskscreen.kernels.sums import accumulate
from daskscreen.physics.estimators import ESTIMATORS, SCALARS
from daskscreen.physics.regions import Cells
from daskscreen.physics.units import Array
from daskscreen.pipeline import engine
from daskscreen.pipeline.condensed import Condenser, Piece
from daskscreen.pipeline.photometer import Batch, Photometer, Status
from daskscreen.pipeline.selection import Selection
from daskscreen.pipeline.tiles import Objects, by_patch, cell_runs, in_runs, scramble

# Objects are grouped by sky "cell" for the jackknife, at "random" for the bootstrap, or "whole".
# The random groups make a square of this side.
RANDOM_SIDE = 64
# Patches whose sums are held apart before they are merged.
HELD = 32

# Makes a null test's sample from a partition's objects.
Variant = Callable[[Objects], Objects]


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums by (grouping, sample), rows by Status, and the condensed objects with their checksum."""

    cells: Mapping[tuple[str, int], Cells] = field(default_factory=dict)
    counts: Array = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    pieces: tuple[Piece, ...] = ()
    checksum: int = 0

    @classmethod
    def merged(cls, tallies: Iterable["Tally"]) -> Self:
        tallies, cells = [Tally(), *tallies], defaultdict(list)
        for tally in tallies:
            for key, some in tally.cells.items():
                cells[key].append(some)
        return cls(
            {key: Cells.merged(parts) for key, parts in cells.items()},
            np.sum([tally.counts for tally in tallies], axis=0),
            tuple(piece for tally in tallies for piece in tally.pieces),
            sum(tally.checksum for tally in tallies) % 2**64,
        )

    def of(self, grouping: str, samples: Sequence[int]) -> Cells | None:
        """Some samples together, or None if they have no objects."""
        parts = [self.cells[grouping, n] for n in samples if (grouping, n) in self.cells]
        return Cells.merged(parts) if parts else None


@dataclass(frozen=True, eq=False)
class Summer:
    """`fields` names the field of each summed estimator. `variance` is that of T_L, in µK²."""

    photometer: Photometer
    fields: Mapping[str, str]
    samples: int = 1
    groupings: tuple[str, ...] = ("whole",)
    threshold: float = 0.0
    variance: float = np.nan
    condenser: Condenser | None = None

    def patch(self, objects: Objects) -> Tally:
        """The sums of objects that lie close together."""
        groups = {name: self._groups(name, objects) for name in self.groupings}
        # One row after the last takes the dropped objects. Rows are padded to whole cache lines.
        rows, width = 2 * self.samples, self.photometer.depth + 2 * SCALARS
        sums = {
            name: aligned_zeros((len(self.fields), len(places) * rows + 1, width), float)
            for name, (places, _) in groups.items()
        }
        counts, kept = Tally().counts, []
        for batch in self.photometer.measure(objects):
            if self.condenser:
                kept.append(batch.objects.take(np.flatnonzero(batch.status == Status.used)))
            terms, negative = self.terms(batch)
            dropped = np.flatnonzero(batch.status)
            counts += np.bincount(batch.status[dropped], minlength=len(Status))
            counts[Status.used] += len(batch.status) - len(dropped)
            for name, (_, group) in groups.items():
                row = 2 * group[batch.part] + negative
                row[dropped] = sums[name].shape[1] - 1
                for term, target in zip(terms, sums[name], strict=True):
                    accumulate(batch.values, batch.objects.weight, *term, row, target)
        cells = {
            (name, sample): some
            for name, (places, _) in groups.items()
            for sample, some in self._occupied(places, sums[name]).items()
        }
        if self.condenser is None:
            return Tally(cells, counts)
        used = Objects.joined(kept)
        # Rounding in a weight depends on the partitioning, and must not change the checksum.
        checksum = scramble(*used._replace(weight=used.weight.astype(np.float32))).sum()
        return Tally(cells, counts, self.condenser.save_by_tile(used), int(checksum))

    def terms(self, batch: Batch) -> tuple[list[tuple[Array, Array, Array, bool]], Array]:
        """Each estimator's (tracer, a, b, whether a is in its field), and where T_L is negative.

        Objects below the threshold are marked as such in the batch.
        """
        count, has_large = len(batch.status), "large" in self.photometer.spans
        large = batch.values[:, 0].astype(float) if has_large else np.ones(count)
        if self.threshold:
            faint = np.abs(large) < self.threshold
            batch.status[faint & (batch.status == Status.used)] = Status.below_threshold
        terms = []
        for name, field_name in self.fields.items():
            estimator = ESTIMATORS[name]
            x = large
            if not estimator.filtered:
                moving = estimator.tracer == "velocity"
                x = np.array(batch.objects.velocity) if moving else np.ones(count)
            with np.errstate(divide="ignore"):
                a, b = estimator.a(x, self.variance), estimator.b(x, self.variance)
            terms.append((x, a, b, field_name.startswith("product")))
        return terms, large < 0

    def objects(self, objects: Objects, threads: int = 1) -> Tally:
        patches = by_patch(self.photometer.grid, objects)
        return Tally.merged(in_runs(self._patches, patches, threads))

    def _patches(self, patches: list[Objects]) -> Tally:
        held: list[Tally] = []
        for objects in patches:
            held.append(self.patch(objects))
            if len(held) > HELD:
                held = [Tally.merged(held)]
        return Tally.merged(held)

    def _groups(self, grouping: str, objects: Objects) -> tuple[Array, Array]:
        """Each group's (row, column), and each object's number over (group, sample)."""
        if grouping == "cell":
            places, group = cell_runs(self.photometer.grid, objects)
        elif grouping == "random":
            places = np.indices((RANDOM_SIDE, RANDOM_SIDE)).reshape(2, -1).T
            group = (scramble(objects.y, objects.x) % len(places)).astype(np.int32)
        else:
            places, group = np.zeros((1, 2), int), np.zeros(len(objects.y), np.int32)
        return places, group if self.samples == 1 else group * self.samples + objects.sample

    def _occupied(self, places: Array, sums: Array) -> dict[int, Cells]:
        """Each sample's groups that have objects."""
        depth, cells = self.photometer.depth, {}
        sums = sums[:, :-1].reshape(len(sums), len(places), self.samples, 2, -1)
        members = sums[0, ..., depth + SCALARS].sum(axis=-1).astype(np.int64).T
        channels = [
            [*range(*self.photometer.spans[name]), *range(depth, depth + SCALARS)]
            for name in self.fields.values()
        ]
        for sample in np.flatnonzero(members.any(axis=1)).tolist():
            (used,) = np.nonzero(members[sample])
            own = [s[used, sample].take(c, axis=-1) for s, c in zip(sums, channels, strict=True)]
            cells[sample] = Cells(0, places[used], members[sample, used], np.stack(own, axis=2))
        return cells


def reduce_catalog(
    frame: dd.DataFrame, selection: Selection, summer: Summer, variants: Sequence[Variant] = ()
) -> Tally:
    """The sums of a whole catalog. Its counts leave out the `variants`."""
    summed = partial(summer.objects, threads=engine.spare_threads(frame.npartitions))
    chunk = partial(_partition, selection=selection, summed=summed, variants=variants)
    tallies = frame.map_partitions(chunk, meta=(None, object), enforce_metadata=False)
    total = tallies.reduction(_merge, meta=(None, object), split_every=8)
    return engine.compute(total, label="Stacking").iloc[0]


def _partition(
    rows: pd.DataFrame,
    selection: Selection,
    summed: Callable[[Objects], Tally],
    variants: Sequence[Variant],
) -> pd.Series:
    objects, status = selection.objects(rows)
    tally = summed(objects)
    counts = tally.counts + np.bincount(status[status != Status.off_map], minlength=len(Status))
    counts[Status.off_map] = len(rows) - counts.sum()
    tally = Tally.merged([tally, *(summed(variant(objects)) for variant in variants)])
    return pd.Series([Tally(tally.cells, counts, tally.pieces, tally.checksum)])


def _merge(tallies: pd.Series) -> pd.Series:
    found = np.ravel(tallies.to_numpy())
    return pd.Series([Tally.merged(tally for tally in found if isinstance(tally, Tally))])
