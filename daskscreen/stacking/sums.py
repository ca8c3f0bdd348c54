"""The map–reduce: each partition returns float64 sums by place and sign, and sums add."""

import itertools
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.io.layout import CHUNK
from daskscreen.kernels.compile import read_only
from daskscreen.kernels.lanes import HALF, aligned, whole_lanes
from daskscreen.kernels.sums import accumulate
from daskscreen.objects.gridding import Gridder, TileFile
from daskscreen.objects.overview import Draw
from daskscreen.objects.photometer import Batch, Photometer, Status
from daskscreen.objects.samples import Sample
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects, Tile, reduce_patches, scramble
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.nodes import Nodes, cell_side, first_spacing, relative_scale
from daskscreen.physics.units import Array
from daskscreen.tasks import compute, spare_threads

# Objects are grouped by their place on the "sky" for the jackknife, at "random" for the bootstrap,
# or as a "whole". The random groups are the nodes of a square of this side.
RANDOM_SIDE = 64


class ObjectWeighting(NamedTuple):
    """One channel's tracer, a and b at each object, and the field that they weight.

    That is a product map if it already holds a. Its apertures start at `first_column`.
    """

    tracer: Array
    a: Array
    b: Array
    in_product: bool
    first_column: int


class Lattice(NamedTuple):
    """The nodes around a patch: their spacing in pixels, the first's place, and their shape.

    Objects are moved to the nearest of some `cells` between two nodes, so that many share the work.
    """

    spacing: int
    first: tuple[int, int]
    shape: tuple[int, int]
    cells: int = 1

    @property
    def for_kernel(self) -> tuple[float, float, float, int]:
        top, left = (place * self.spacing - 0.5 for place in self.first)
        return top, left, 1 / self.spacing, self.cells


@dataclass(frozen=True, eq=False)
class CatalogSums:
    """What a pass over some objects leaves.

    `nodes` holds the sums by (grouping, label), and `counts` the rows by Status. The objects lie
    within `tiles`. If they were gridded, `files` holds them, and `checksum` changes with them.
    `draw` is a sample of them for a figure, if one was asked for.
    """

    nodes: Mapping[tuple[str, int], Nodes] = field(default_factory=dict)
    counts: Array = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    tiles: frozenset[Tile] = frozenset()
    files: tuple[TileFile, ...] = ()
    checksum: int = 0
    draw: Draw | None = None

    @classmethod
    def merged(cls, parts: Iterable["CatalogSums"]) -> Self:
        parts, nodes = [CatalogSums(), *parts], defaultdict(list)
        for part in parts:
            for key, some in part.nodes.items():
                nodes[key].append(some)
        draws = [part.draw for part in parts if part.draw]
        return cls(
            {key: Nodes.merged(some) for key, some in nodes.items()},
            np.sum([part.counts for part in parts], axis=0),
            frozenset().union(*(part.tiles for part in parts)),
            tuple(file for part in parts for file in part.files),
            sum(part.checksum for part in parts) % 2**64,
            Draw.merged(draws) if draws else None,
        )

    def of(self, grouping: str, labels: Sequence[int]) -> Nodes | None:
        """The objects of some labels together, or None if there are none."""
        parts = [self.nodes[grouping, n] for n in labels if (grouping, n) in self.nodes]
        return Nodes.merged(parts) if parts else None

    def spacing(self, labels: Array) -> int:
        """The least that the nodes of these labels have reached. Closer ones would be wasted."""
        labels = labels if labels.strides[0] else labels[:1]
        found = (self.nodes.get(("sky", n)) for n in range(labels.min(), labels.max() + 1))
        return min(nodes.spacing if nodes else 1 for nodes in found)


@dataclass(frozen=True, eq=False)
class Stacker:
    """Measures objects and adds them into the estimators' sums.

    Sums are kept apart for each of `n_labels` labels, and once for each of the `groupings`. Objects
    with |T_L| under `threshold` are dropped, as are those with an aperture outside its `limits`.
    `large_variance` is that of T_L over the map, in µK². A `gridder` saves the objects that were
    used, for later passes. One that `draws` keeps a sample of all of them.
    """

    photometer: Photometer
    channels: tuple[Channel, ...]
    n_labels: int = 1
    groupings: tuple[str, ...] = ("whole",)
    threshold: float = 0.0
    large_variance: float = np.nan
    gridder: Gridder | None = None
    limits: Array | None = None
    draws: bool = False

    def __dask_tokenize__(self) -> str:
        """dask would otherwise pickle the estimators many times over, only to name the tasks."""
        return vars(self).setdefault("token", uuid.uuid4().hex)

    def sum_partition(
        self, rows: pd.DataFrame, selection: Selection, samples: Sequence[Sample], threads: int
    ) -> pd.Series:
        """The sums of some samples of a partition's objects. Null tests' are not counted."""
        objects, status = selection.objects(rows)
        grid, parts = self.photometer.grid, []
        for sample in samples:
            some = sample.objects(objects) if sample.role == "null" else objects
            sums = reduce_patches(self.sum_patch, CatalogSums.merged, grid, some, threads)
            if sample.role == "null":
                parts.append(replace(sums, counts=0 * sums.counts, draw=None))
                continue
            dropped = _count(status, Status.off_map)
            dropped[Status.off_map] -= sums.counts.sum()
            draw = (
                Draw.of(*selection.unselected(rows, status), dropped.sum()) if self.draws else None
            )
            parts += [sums, CatalogSums(counts=dropped, draw=draw)]
        return pd.Series([CatalogSums.merged(parts)])

    def sum_patch(self, objects: Objects, earlier: CatalogSums | None = None) -> CatalogSums:
        """The sums of objects that lie close together, to be merged with any `earlier` ones."""
        box = objects.box()
        extent = [(axis.start, axis.stop - 2) for axis in box]
        rows, columns = (range(max(a, 0) // CHUNK, max(b, 0) // CHUNK + 1) for a, b in extent)
        tiles = frozenset(itertools.product(rows, columns))
        spacing = earlier.spacing(objects.label) if earlier else 1
        lattices = {name: self._lattice(name, extent, spacing) for name in self.groupings}
        # A row of sums holds the apertures, the other sums, and a count.
        row = self.n_labels, 2, self._lanes + SCALARS + 1
        sums = {
            name: aligned((len(self.channels), *lattice.shape, *row), float)
            for name, lattice in lattices.items()
        }
        counts, kept, draws = CatalogSums().counts, [], []
        for batch in self.photometer.measure(objects, box):
            if self.limits is not None:
                values, (low, high) = batch.values[:, : self.limits.shape[1]], self.limits
                outside = ((values < low) | (values > high)).any(axis=1)
                batch.status[outside & (batch.status == Status.used)] = Status.clipped
            if self.gridder:
                kept.append(batch.objects.take(np.flatnonzero(batch.status == Status.used)))
            weightings, negative = self.weigh(batch)
            counts += _count(batch.status, Status.used)
            if self.draws:
                draws.append(Draw.of(*batch.objects[:2], batch.status, len(objects.y)))
            for name, lattice in lattices.items():
                place = _place(name, batch.objects)
                where = *map(read_only, (*place, batch.objects.label)), negative, batch.status
                for weighting, target in zip(weightings, sums[name], strict=True):
                    weights = batch.objects.weight, tuple(weighting)
                    accumulate(batch.values, *weights, where, lattice.for_kernel, target)
        nodes = {
            (name, label): some
            for name, lattice in lattices.items()
            for label, some in self._occupied(lattice, sums[name]).items()
        }
        found = CatalogSums(nodes, counts, tiles, draw=Draw.merged(draws) if draws else None)
        if self.gridder is None:
            return found
        used = Objects.joined(kept)
        # Rounding in a weight depends on the partitioning, and must not change the checksum.
        checksum = scramble(*used._replace(weight=used.weight.astype(np.float32))).sum()
        return replace(found, files=self.gridder.save_by_tile(used), checksum=int(checksum))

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
        weightings: dict[str, ObjectWeighting] = {}  # All the maps share an estimator's.
        for channel in self.channels:
            estimator, variance = channel.estimator, self.large_variance
            if channel.name not in weightings:
                x = np.require(tracers[estimator.tracer], requirements=["C", "W"])
                with np.errstate(divide="ignore"):
                    a, b = estimator.a(x, variance), estimator.b(x, variance)
                weightings[channel.name] = ObjectWeighting(x, a, b, channel.in_product, 0)
        firsts = {name: first for name, (first, _) in self.photometer.spans.items()}
        own = [weightings[c.name]._replace(first_column=firsts[c.source]) for c in self.channels]
        return own, large < 0

    @property
    def apertures(self) -> int:
        return len(self.photometer.measured[self.channels[0].source].apertures)

    @property
    def _lanes(self) -> int:
        spans = (self.photometer.spans[channel.source] for channel in self.channels)
        return whole_lanes(max(end - first for first, end in spans), HALF)

    def _lattice(self, grouping: str, extent: list[tuple[int, int]], least: int) -> Lattice:
        if grouping != "sky":
            side = RANDOM_SIDE if grouping == "random" else 1
            return Lattice(1, (0, 0), (side + 1, side + 1))
        apertures, band, *_ = self.photometer.measured[self.channels[0].field]
        grid = self.photometer.grid
        spacing = max(first_spacing(grid, relative_scale(apertures.annuli[-1][1], band)), least)
        (top, bottom), (left, right) = ((a // spacing, (b + 1) // spacing + 2) for a, b in extent)
        return Lattice(
            spacing,
            (top, left),
            (bottom - top, right - left),
            max(spacing // cell_side(grid, band), 1),
        )

    def _occupied(self, lattice: Lattice, sums: Array) -> dict[int, Nodes]:
        """From the kernel's padded rows to packed Sums, for each label's nodes with objects."""
        counts, nodes = np.moveaxis(sums[0, ..., -1].sum(axis=-1), -1, 0), {}
        for label in np.flatnonzero(counts.any(axis=(1, 2))).tolist():
            y, x = np.nonzero(counts[label])
            own = [
                self._packed(s[y, x, label], c) for s, c in zip(sums, self.channels, strict=True)
            ]
            places = np.column_stack([y, x]) + lattice.first
            nodes[label] = Nodes(lattice.spacing, places, counts[label, y, x], np.stack(own, 2))
        return nodes

    def _packed(self, rows: Array, channel: Channel) -> Array:
        photometer, lanes = self.photometer, self._lanes
        first, end = photometer.spans[channel.source]
        start = max(first + lanes - photometer.depth, 0)
        modes = rows[..., start : start + end - first].reshape(-1, end - first)
        rings = modes @ photometer.modes[channel.source].to_apertures
        rings = rings.reshape(*rows.shape[:-1], -1)
        return np.concatenate([rings, rows[..., lanes : lanes + SCALARS]], axis=-1)


def sum_catalog(
    frame: dd.DataFrame, selection: Selection, samples: Sequence[Sample], stacker: Stacker
) -> CatalogSums:
    """The sums of a whole catalog with its bins, and of the null tests."""
    catalogs = [(frame, selection, [s for s in samples if s.role != "bin" and not s.catalog])]
    catalogs += [(*s.catalog, [replace(s, catalog=None)]) for s in samples if s.catalog]
    totals = []
    for rows, columns, own in catalogs:
        threads = spare_threads(rows.npartitions)
        task = partial(stacker.sum_partition, selection=columns, samples=own, threads=threads)
        parts = rows.map_partitions(task, meta=(None, object), enforce_metadata=False)
        total = parts.reduction(_merge, meta=(None, object), split_every=8)
        totals.append(compute(total, label="Stacking").iloc[0])
    return totals[0] if len(totals) == 1 else CatalogSums.merged(totals)


def _count(status: Array, usual: Status) -> Array:
    """How many have each status. Few have another than the `usual` one."""
    # As a plain int, it is compared byte by byte.
    counts = np.bincount(others := status[status != int(usual)], minlength=len(Status))
    counts[usual] = len(status) - len(others)
    return counts


def _place(grouping: str, objects: Objects) -> tuple[Array, Array]:
    """Where objects are on a grouping's lattice. Off the sky, each is right on one node."""
    if grouping == "sky":
        return objects.y, objects.x
    if grouping == "whole":
        return (np.full(len(objects.y), -0.5),) * 2
    row, column = np.divmod(scramble(objects.y, objects.x) % RANDOM_SIDE**2, RANDOM_SIDE)
    return row - 0.5, column - 0.5


def _merge(parts: pd.Series) -> pd.Series:
    found = np.ravel(parts.to_numpy())
    return pd.Series([CatalogSums.merged(some for some in found if isinstance(some, CatalogSums))])
