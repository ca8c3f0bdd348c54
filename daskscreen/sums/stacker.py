"""A stack's sums: each part of a catalog's grid gives them by place and sign, and they add."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from daskscreen.io.fields import keeping_chunks
from daskscreen.io.layout import CHUNK
from daskscreen.kernels.compile import read_only
from daskscreen.kernels.lanes import HALF, aligned, whole_lanes
from daskscreen.kernels.spreading import BLOCK, BRIM
from daskscreen.kernels.sums import accumulate, share_rows
from daskscreen.objects.apertures import Apertures, Batch
from daskscreen.objects.catalog_grid import CatalogGrid, Content, labelled
from daskscreen.objects.overview import Draw
from daskscreen.objects.spreading import TileWeights, grid_stride
from daskscreen.objects.tiles import (
    Objects,
    Status,
    Tile,
    by_tile,
    count_statuses,
    distinct,
    reduce_patches,
    scramble,
)
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.harmonics import divide
from daskscreen.physics.nodes import MOST_NODES, Nodes, cell_side, first_spacing, relative_scale
from daskscreen.physics.units import Array
from daskscreen.tasks import Scratch, Workspace
from daskscreen.tasks.cluster import compute, reduction

# Objects are grouped by their place on the "sky" for the jackknife, at "random" for the bootstrap,
# or as a "whole". The random groups are the nodes of a square of this side.
RANDOM_SIDE = 64
# The most sums that are held for a patch's nodes, and for a catalog's, whatever its bins and rings.
MOST_IN_PATCH, MOST_IN_ALL = 2**23, 2**25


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

    def places(self, axis: int, pixels: Array) -> Array:
        """Where pixels lie among the nodes along an axis. Those beyond the ends are put on them."""
        places = (pixels + 0.5) / self.spacing - self.first[axis]
        return np.clip(places, 0, self.shape[axis] - 1 - 1e-9) * (self.spacing > 1)

    def shares(self, axis: int, pixels: Array) -> Array:
        """Each pixel's share in the nodes along an axis, over (pixel, node)."""
        distances = self.places(axis, pixels)[:, None] - np.arange(self.shape[axis])
        return np.maximum(1 - np.abs(distances), 0)


@dataclass(frozen=True, eq=False)
class CatalogSums:
    """What a pass over some objects leaves.

    `nodes` holds the sums by (grouping, label), and `counts` the rows by Status. `draw` is a sample
    of the objects for a figure. If the `used` ones were saved, `checksum` changes with them.
    """

    nodes: Mapping[tuple[str, int], Nodes] = field(default_factory=dict)
    counts: Array = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    draw: Draw = field(default_factory=lambda: Draw.merged([]))
    used: CatalogGrid | None = None
    checksum: int = 0

    def of(self, grouping: str, labels: Sequence[int]) -> Nodes | None:
        """The objects of some labels together, or None if there are none."""
        parts = [self.nodes[grouping, n] for n in labels if (grouping, n) in self.nodes]
        return Nodes.merged(parts) if parts else None

    def spacing(self, labels: Iterable[int]) -> int:
        """The finest spacing of these labels' jackknife nodes so far, in pixels."""
        found = (self.nodes.get(("sky", label)) for label in labels)
        return min(nodes.spacing if nodes else 1 for nodes in found)


@dataclass(frozen=True, eq=False)
class Stacker:
    """Adds a catalog's objects into the estimators' sums, on the map that `apertures` measure.

    Sums are kept apart for each of `n_labels` labels, and once for each of the `groupings`. Objects
    with |T_L| under `threshold` are dropped, as are those with an aperture outside its `limits`.
    `large_variance` is that of T_L over the map, in µK². Weights on a grid keep their objects'
    sign of T_L if `by_sign`, and otherwise take that of their pixels. The objects that were used
    are saved, with their whole weights and T_L, if there is a folder to `keep` them in.
    """

    apertures: Apertures
    channels: tuple[Channel, ...]
    n_labels: int = 1
    groupings: tuple[str, ...] = ("whole",)
    threshold: float = 0.0
    large_variance: float = np.nan
    by_sign: bool = False
    keep: Scratch | None = None
    limits: Array | None = None
    draws: bool = False

    def sum_catalog(self, data: CatalogGrid, *nulls: CatalogGrid) -> CatalogSums:
        """The sums of a whole catalog with its bins, and of null tests, which are not counted."""
        work = [reduction(self.sum_part, self.merged, some.parts()) for some in (data, *nulls)]
        own, *others = compute(work, label="Stacking")
        parts = [replace(sums, counts=0 * sums.counts, draw=Draw.merged([])) for sums in others]
        return self.merged([own, CatalogSums(counts=data.counts, draw=data.draw), *parts])

    @keeping_chunks()
    def sum_part(self, part: Iterable[Content]) -> CatalogSums:
        """The sums of some neighbouring tiles."""
        total = CatalogSums()
        used: list[tuple[Tile, Content]] = []
        for some in part:
            if isinstance(some, Objects):
                task = partial(self._sum_objects, used, len(some.y))
                found = reduce_patches(task, self.merged, self.apertures.grid, some)
            else:
                found = self._sum_weights(used, some.with_ivar(self.apertures), total)
            total = self.merged([total, found])
        if self.keep is None:
            return total
        saved = CatalogGrid.saved(self.apertures.grid, self.keep, sorted(used, key=lambda p: p[0]))
        return replace(total, used=saved, checksum=sum(_checksum(some) for _, some in used))

    def merged(self, parts: Sequence[CatalogSums]) -> CatalogSums:
        parts, nodes = [CatalogSums(), *parts], defaultdict(list)
        for part in parts:
            for key, some in part.nodes.items():
                nodes[key].append(some)
        size = self.n_labels * 2 * len(self.channels) * (self.n_apertures + SCALARS)
        most = {"sky": int(np.clip(MOST_IN_ALL // size, MOST_NODES // 4, MOST_NODES))}
        used = [part.used for part in parts if part.used]
        return CatalogSums(
            {key: Nodes.merged(some, most.get(key[0], MOST_NODES)) for key, some in nodes.items()},
            np.sum([part.counts for part in parts], axis=0),
            Draw.merged([part.draw for part in parts]),
            CatalogGrid.joined(used) if used else None,
            sum(part.checksum for part in parts) % 2**64,
        )

    def linear_weights(self, labels: Sequence[int], slopes: Array, used: Content) -> Content:
        """Used objects with the weights that their apertures have in a profile, for the data's T_L.

        `slopes` are the profile's, over (sign of T_L, channel).
        """
        used = labelled(labels, used)
        channels = [(c, own) for c, own in zip(self.channels, slopes.T, strict=True) if own.any()]
        if isinstance(used, Objects):
            used = used.take(np.flatnonzero(np.abs(used.t_large) >= self.threshold))
            sign, weight = (used.t_large < 0).astype(int), np.zeros(len(used.y))
            for channel, slope in channels:
                weight += slope[sign] * (
                    1 if channel.in_product else self._weighting(channel, used)[1]
                )
            return used._replace(weight=weight * used.weight).take(np.flatnonzero(weight))
        total = np.zeros(used.planes.shape[-2:])
        for side, moments in enumerate(self._by_sign(used.planes.sum(axis=0), used.t_large)):
            for channel, slope in channels:
                factor, weights = self._on_pixels(channel, side, moments, used.t_large)
                total += slope[side] * factor * used.scale * weights
        return used._replace(planes=total.astype(np.float32)[None, None, None], scale=1.0)

    def on_other_skies(self, grouping: str) -> "Stacker":
        """A stacker for the used objects, which have their whole weights, and no sign of T_L."""
        apertures = replace(self.apertures, weight=None, zone=None, ivar=None)
        own = self.channels, self.n_labels, (grouping,), self.threshold, self.large_variance
        return Stacker(apertures, *own)

    def clip_limits(self, catalog: CatalogGrid, sigmas: float, work: Scratch) -> Array:
        """The mean ∓ so many standard deviations of each aperture, over the usable objects."""
        moments = Workspace(work, "Finding outliers").map(self._moments, catalog.parts())
        count, total, square = sum(moments, np.zeros((3, 1)))
        mean = divide(total, count)
        spread = sigmas * np.sqrt(np.maximum(divide(square, count) - mean**2, 0))
        return np.array([mean - spread, mean + spread])

    @property
    def needs_objects(self) -> bool:
        """Whether the sums ask more of each object than its place, weight and velocity."""
        own = any(channel.estimator.powers is None for channel in self.channels)
        return own or bool(self.threshold) or "random" in self.groupings

    @property
    def stride(self) -> int | None:
        """How far apart the pixels of a catalog's grid may be, or None if no grid is exact."""
        measured = self.apertures.measured
        if (
            self.needs_objects
            or self.apertures.stamp_step
            or not all(some.band_limited for some in measured.values())
        ):
            return None
        bands = {name: some.band for name, some in measured.items()}
        # T_L multiplies itself, and any small leg whose product map does not hold it already.
        small = [
            bands[c.source] for c in self.channels if c.estimator.filtered and not c.in_product
        ]
        large = bands.get("large", 0)
        return grid_stride(self.apertures.grid, max(bands.values()), large + max([large, *small]))

    @property
    def n_apertures(self) -> int:
        return len(self.apertures.measured[self.channels[0].source].annuli)

    def _sum_objects(
        self,
        used: list[tuple[Tile, Content]],
        among: int,
        objects: Objects,
        earlier: CatalogSums | None,
    ) -> CatalogSums:
        """The sums of objects that lie close together, to be merged with any `earlier` ones."""
        extent = [(axis.start, axis.stop - 2) for axis in objects.box()]
        labels = np.flatnonzero(np.bincount(distinct(objects.label)))
        spacing = earlier.spacing(labels.tolist()) if earlier else 1
        lattices = {name: self._lattice(name, extent, spacing) for name in self.groupings}
        # A row of sums holds the apertures, the other sums, and a count.
        row = labels[-1] - labels[0] + 1, 2, self._lanes + SCALARS + 1
        shapes = {name: (len(self.channels), *own.shape, *row) for name, own in lattices.items()}
        if len(labels) > 1 and max(map(np.prod, shapes.values())) > MOST_IN_PATCH:
            halves = (labelled(some, objects) for some in np.array_split(labels, 2))
            return self.merged([self._sum_objects(used, among, half, earlier) for half in halves])  # type: ignore[arg-type]
        sums, parts = {name: aligned(shape, float) for name, shape in shapes.items()}, []
        for batch in self.apertures.at_objects(objects):
            some, status = self._selected(batch, used), batch.status
            estimators = {channel.name: channel for channel in self.channels}  # Maps share them.
            weightings = {name: self._weighting(own, some) for name, own in estimators.items()}
            own = read_only(some.label - np.int16(labels[0])), some.t_large < 0, status
            for name, lattice in lattices.items():
                where = *map(read_only, _place(name, some)), *own
                for channel, target in zip(self.channels, sums[name], strict=True):
                    first = self.apertures.spans[channel.source][0]
                    weighting = *weightings[channel.name], channel.in_product, first
                    accumulate(
                        batch.values, some.weight, weighting, where, lattice.for_kernel, target
                    )
            parts.append(CatalogSums(counts=count_statuses(status)))
            if self.draws:
                step = Draw.step(among)
                parts.append(
                    CatalogSums(draw=Draw.of(some.y[::step], some.x[::step], status[::step], step))
                )
        nodes = {
            (name, int(labels[0]) + label): some
            for name, lattice in lattices.items()
            for label, some in self._occupied(lattice, sums[name])
        }
        return replace(self.merged(parts), nodes=nodes)

    def _selected(self, batch: Batch, used: list[tuple[Tile, Content]]) -> Objects:
        """A batch's objects with their T_L. Outliers, and those under the threshold, are marked."""
        objects, values, status = batch
        if span := self.apertures.spans.get("large"):
            objects = objects._replace(t_large=values[:, span[0]].astype(float))
        if self.limits is not None:
            values, (low, high) = values[:, : self.limits.shape[1]], self.limits
            outside = ((values < low) | (values > high)).any(axis=1)
            status[outside & (status == Status.used)] = Status.clipped
        if self.keep:  # On another sky, other objects are under the threshold.
            kept = objects.take(np.flatnonzero(status == Status.used))
            used += by_tile(self.apertures.grid, kept).items()
        if self.threshold:
            faint = np.abs(objects.t_large) < self.threshold
            status[faint & (status == Status.used)] = Status.below_threshold
        return objects

    def _weighting(self, channel: Channel, objects: Objects) -> tuple[Array, Array, Array]:
        """A channel's tracer at each object, and its a and b."""
        estimator, ones = channel.estimator, np.broadcast_to(1.0, len(objects.y))
        tracer = {"t_large": objects.t_large, "velocity": objects.velocity, "none": ones}
        x = np.require(tracer[estimator.tracer], requirements=["C", "W"])
        with np.errstate(divide="ignore"):
            a, b = estimator.a(x, self.large_variance), estimator.b(x, self.large_variance)
        return x, a, b

    def _occupied(self, lattice: Lattice, sums: Array) -> Iterator[tuple[int, Nodes]]:
        """From the kernel's padded rows to packed Sums, for each label's nodes with objects."""
        counts, lanes = np.moveaxis(sums[0, ..., -1].sum(axis=-1), -1, 0), self._lanes
        for label in np.flatnonzero(counts.any(axis=(1, 2))).tolist():
            (y, x), packed = np.nonzero(counts[label]), []
            for rows, channel in zip(sums[:, y, x, label], self.channels, strict=True):
                first, end = self.apertures.spans[channel.source]
                start = max(first + lanes - self.apertures.depth, 0)
                modes, others = rows[..., start : start + end - first], rows[..., lanes:-1]
                packed.append(self._packed(channel, modes, others))
            places = np.column_stack([y, x]) + lattice.first
            yield label, Nodes(lattice.spacing, places, counts[label, y, x], np.stack(packed, 2))

    def _sum_weights(
        self, used: list[tuple[Tile, Content]], tile: TileWeights, earlier: CatalogSums
    ) -> CatalogSums:
        """The sums of a tile's weights: they multiply the apertures at their pixels."""
        if not tile.tallies.any():
            return CatalogSums()
        values, ends = self.apertures.against_grid(tile.pixels), self.apertures.grid.shape
        large = (
            values["large"][0]
            if "large" in values
            else np.zeros(tile.planes.shape[-2:], np.float32)
        )
        if self.keep:
            place = tile.pixels[0][BRIM] // CHUNK, tile.pixels[1][BRIM] // CHUNK
            used.append((place, tile._replace(t_large=large)))
        extent = [
            (max(a[0], 0), min(a[-1], end - 1)) for a, end in zip(tile.pixels, ends, strict=True)
        ]
        (grouping,), pixels = self.groupings, [np.array(axis, float) for axis in tile.pixels]
        lattice = self._lattice(grouping, extent, earlier.spacing(tile.labels.tolist()))
        rows, columns = (
            lattice.places(0, pixels[0]),
            lattice.shares(1, pixels[1]).astype(np.float32),
        )
        middles = (axis[::BLOCK] + BLOCK / 2 * (axis[1] - axis[0]) for axis in pixels)
        down, across = map(lattice.shares, (0, 1), middles)

        def at_nodes(weights: Array, maps: Array) -> Array:
            """Σ weights·maps[k], over (node row, node column, k)."""
            shared = share_rows(weights, maps, rows, lattice.shape[0])
            return (
                (shared.reshape(-1, len(columns)) @ columns)
                .reshape(*shared.shape[:2], -1)
                .swapaxes(1, 2)
                .astype(float)
            )

        powers, nodes = np.array([np.ones_like(large), large, large * large]), {}
        squares = [self._mean_squares(channel, large, values) for channel in self.channels]
        for label, planes, tallies in zip(
            tile.labels.tolist(), tile.planes, tile.tallies, strict=True
        ):
            sums = np.zeros((*lattice.shape, 2, len(self.channels), self.n_apertures + SCALARS))
            for side, moments in enumerate(self._by_sign(planes, large)):
                # Σ u·xᵏ for each tracer x.
                of_large = at_nodes(moments[0], powers)
                of_tracer = {"t_large": of_large, "none": of_large[..., [0, 0, 0]]}
                of_tracer["velocity"] = (
                    at_nodes(powers[0], moments) if len(moments) > 1 else of_large
                )
                for number, channel in enumerate(self.channels):
                    (a, b), (p, q) = (
                        self._factors(channel, side),
                        channel.estimator.powers or (0, 0),
                    )
                    factor, weights = self._on_pixels(channel, side, moments, large)
                    modes = factor * at_nodes(weights, values[channel.source])
                    others = of_tracer[channel.estimator.tracer][..., [p, q, 0, p + 1, 2]] * [
                        a,
                        b,
                        1,
                        a,
                        1,
                    ]
                    sums[:, :, side, number, :-2] = tile.scale * self._packed(
                        channel, modes, others
                    )
            for number, (channel, own) in enumerate(zip(self.channels, squares, strict=True)):
                tally = tallies[int(channel.estimator.tracer == "velocity"), ..., 1] * tile.scale**2
                sums[:, :, 0, number, -2:] = np.moveaxis(down.T @ (tally * own) @ across, 0, -1)
            if (counts := down.T @ tallies[0, ..., 0] @ across).any():
                nodes[grouping, label] = _on_occupied(lattice, counts, sums)
        return CatalogSums(nodes)

    def _by_sign(self, planes: Array, large: Array) -> Sequence[Array]:
        """From weights over (sign, k, row, column), those where T_L is positive, and negative."""
        if self.by_sign:
            return list(planes)
        whole = planes.sum(axis=0) if len(planes) > 1 else planes[0]
        negative = whole * (large < 0)
        return [whole - negative, negative] if "large" in self.apertures.measured else [whole]

    def _factors(self, channel: Channel, side: int) -> tuple[float, float]:
        return channel.estimator.factors(1 - 2 * side, self.large_variance)

    def _on_pixels(
        self, channel: Channel, side: int, moments: Array, large: Array
    ) -> tuple[float, Array]:
        """The u·a that multiplies a channel's field, as a factor and a map, for one sign of T_L."""
        estimator, (power, _) = channel.estimator, channel.estimator.powers or (0, 0)
        if channel.in_product:
            return 1.0, moments[0]
        weights = moments[power] if estimator.tracer == "velocity" else moments[0]
        return self._factors(channel, side)[
            0
        ], weights * large if estimator.filtered and power else weights

    def _mean_squares(self, channel: Channel, large: Array, values: Mapping[str, Array]) -> Array:
        """The means of a² and (a·T)² by block, for the first aperture T and a velocity of 1."""
        factor, a = self._on_pixels(channel, 0, np.ones((2, *large.shape), np.float32), large)
        squares = np.square([a, a * values[channel.source][0]])
        rows = squares.reshape(2, -1, BLOCK, large.shape[1]).sum(axis=2)
        return rows.reshape(2, len(rows[0]), -1, BLOCK) @ np.full(BLOCK, (factor / BLOCK) ** 2)

    def _packed(self, channel: Channel, modes: Array, others: Array) -> Array:
        """Sums with the apertures in place of their radial modes."""
        rings = (
            modes.reshape(-1, modes.shape[-1]) @ self.apertures.modes[channel.source].to_apertures
        )
        return np.concatenate([rings.reshape(*modes.shape[:-1], -1), others], axis=-1)

    def _moments(self, part: CatalogGrid) -> Array:
        """The count, the sum and the sum of squares of each aperture, over the usable objects."""
        columns = max(end for _, end in self.apertures.spans.values())

        def merge(parts: list[Array]) -> Array:
            return sum(parts, np.zeros((3, columns)))

        def moments(patch: Objects, _: object) -> Array:
            used = (
                b.values[b.status == Status.used, :columns]
                for b in self.apertures.at_objects(patch)
            )
            return merge(
                [np.sum(v.astype(float) ** np.arange(3)[:, None, None], axis=1) for v in used]
            )

        return merge(
            [
                reduce_patches(moments, merge, part.grid, some)
                for some in part
                if isinstance(some, Objects)
            ]
        )

    @property
    def _lanes(self) -> int:
        spans = (self.apertures.spans[channel.source] for channel in self.channels)
        return whole_lanes(max(end - first for first, end in spans), HALF)

    def _lattice(self, grouping: str, extent: list[tuple[int, int]], least: int) -> Lattice:
        if grouping != "sky":
            side = RANDOM_SIDE if grouping == "random" else 1
            return Lattice(1, (0, 0), (side + 1, side + 1))
        annuli, band, *_ = self.apertures.measured[self.channels[0].field]
        grid = self.apertures.grid
        spacing = max(first_spacing(grid, relative_scale(annuli.annuli[-1][1], band)), least)
        (top, bottom), (left, right) = ((a // spacing, (b + 1) // spacing + 2) for a, b in extent)
        return Lattice(
            spacing,
            (top, left),
            (bottom - top, right - left),
            max(spacing // cell_side(grid, band), 1),
        )


def _on_occupied(lattice: Lattice, counts: Array, sums: Array) -> Nodes:
    """The nodes that have objects. The ripples of their weights go to the nearest of them."""
    y, x = np.nonzero(counts)
    own, (stray_y, stray_x) = sums[y, x], np.nonzero((counts == 0) & sums.any(axis=(2, 3, 4)))
    if stray_y.size:
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(counts == 0, return_distances=False, return_indices=True)
        numbers = np.cumsum(counts > 0).reshape(counts.shape) - 1
        np.add.at(own, numbers[tuple(nearest[:, stray_y, stray_x])], sums[stray_y, stray_x])
    return Nodes(lattice.spacing, np.column_stack([y, x]) + lattice.first, counts[y, x], own)


def _place(grouping: str, objects: Objects) -> tuple[Array, Array]:
    """Where objects are on a grouping's lattice. Off the sky, each is right on one node."""
    if grouping == "sky":
        return objects.y, objects.x
    if grouping == "whole":
        return (np.full(len(objects.y), -0.5),) * 2
    row, column = np.divmod(scramble(objects.y, objects.x) % RANDOM_SIDE**2, RANDOM_SIDE)
    return row - 0.5, column - 0.5


def _checksum(used: Content) -> int:
    """A number that changes with any object, and for loose ones not with their order."""
    if isinstance(used, TileWeights):
        digest = hashlib.sha256(np.ascontiguousarray(used.planes).data)
        digest.update(repr((used.pixels, used.labels.tolist(), used.scale)).encode())
        return int.from_bytes(digest.digest()[:8])
    # The last digits of a weight depend on the partitioning.
    digits, power = np.frexp(used.weight)
    return int(
        scramble(*used[:2], digits.astype(np.float32), power, used.velocity, used.label).sum()
    )
