"""The pass over a catalog's grid, and what it leaves for the covariance and the image."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from daskscreen.objects.apertures import Apertures
from daskscreen.objects.catalog_grid import CatalogGrid, Content, checksum, labelled
from daskscreen.objects.gridding import CROWDED, Gridding
from daskscreen.objects.overview import NO_DRAW
from daskscreen.objects.selection import Sample
from daskscreen.objects.tiles import Objects, Tile, by_tile
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.estimators import ESTIMATORS, SCALARS, Channel, Sums
from daskscreen.physics.mean_term import OwnEmission
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.settings import StackSettings
from daskscreen.sky.map_set import MapSet
from daskscreen.sky.tiled_product import Neighbourhood
from daskscreen.storage.fields import keeping_chunks
from daskscreen.sums.at_objects import clip_limits, object_sums, object_weights
from daskscreen.sums.bands import IN_BANDS, Bands
from daskscreen.sums.on_grid import grid_sums, grid_weights
from daskscreen.sums.stacker import CatalogSums, Stacker
from daskscreen.tasks import Scratch, Workspace, compute
from daskscreen.tasks.cluster import reduction

# The points at which the variance of T_L over the map is measured.
LATTICE_POINTS = 100_000
# Tiles whose sums are held apart before they are merged.
HELD = 16

# Samples with their sums: a catalog and any bins of it, or one null test.
Group = dict[Sample, Nodes]


@dataclass(frozen=True, eq=False)
class CatalogPass:
    """A finished pass over the catalog, on one Stokes component's maps.

    Each label's sums are for its weights divided by one of the `units`. Its `scratch` lasts for
    the run, and what is in `kept` outlives it. Any `bands` have been summed as IN_BANDS.
    """

    settings: StackSettings
    maps: MapSet
    stacker: Stacker
    sums: CatalogSums
    units: Mapping[int, float]
    scratch: Scratch
    kept: Scratch
    bands: Bands | None = None

    @classmethod
    def of(
        cls,
        settings: StackSettings,
        maps: MapSet,
        samples: Sequence[Sample],
        work: Scratch,
        kept: Scratch,
        draws: bool,
    ) -> Self:
        """Grid each sample's rows, unless their grid is `kept`, and sum them on these maps."""
        stacker = replace(_stacker(settings, maps, samples, work), draws=draws)
        at_objects = bool(settings.clip) or stacker.needs_objects
        stride, crowded = None if at_objects else stacker.stride, CROWDED
        if stride and stacker.by_sign and settings.covariance == "simulations":
            # On a simulated sky, weights take the sign of T_L from their pixels: keep those small.
            stride, crowded = 1, 1.0
        footprints = settings.legs.margins, [footprint.area for footprint in maps.footprints]
        skies = [sky.key for sky in (maps.first, maps.large, *maps.compared)]
        likenesses = footprints, (skies, type(stacker.apertures.ivar).__name__)
        catalogs, units = [], dict[int, float]()
        for frame, selection in (sample.rows for sample in samples if sample.rows):
            gridding = Gridding(selection, stacker.apertures, stride, stacker.by_sign, crowded)
            catalogs.append(gridding.of(frame, work, None if at_objects else kept, likenesses))
            units |= dict.fromkeys(selection.labels, catalogs[-1].unit)
        if settings.clip:
            limits = clip_limits(stacker.apertures, catalogs[0], settings.clip, work)
            stacker = replace(stacker, limits=limits)
        tiles = frozenset().union(*(catalog.tiles for catalog in catalogs))
        maps = maps.with_tiles(kept, neighbourhood(settings, tiles))
        fields = Apertures.of(maps, settings.apertures, settings.channels).fields
        stacker = replace(stacker, apertures=replace(stacker.apertures, fields=fields))
        maps = maps.around(tiles, stacker.apertures.ivar, work)
        return cls(settings, maps, stacker, sum_catalog(stacker, *catalogs), units, work, kept)

    @property
    def used(self) -> CatalogGrid:
        """The objects that were used, with their whole weights."""
        assert self.sums.used is not None
        return self.sums.used

    @cached_property
    def own_emission(self) -> OwnEmission | None:
        """The estimate of the objects' emission in a hardened T_L, unless that is another map's."""
        legs = self.maps.first.legs
        if not (legs and legs.weights and legs.products) or self.maps.large_from:
            return None
        (estimator,), rings = legs.products.values(), Annuli.rings(self.settings.apertures.radii)
        channels = self.settings.channels
        return OwnEmission.of(estimator.terms, legs.large, legs.weights, rings, channels)

    def nodes(self, sample: Sample, kind: str = "sky") -> Nodes | None:
        """A sample's sums as its profiles take them, or None if it has no objects."""
        if (nodes := self.sums.of(kind, sample.labels)) is None or self.own_emission is None:
            return nodes
        in_bands = self.bands and sample is IN_BANDS and self.sums.of(kind, self.bands.labels)
        total = (in_bands or nodes).total
        return replace(nodes, sums=self.own_emission.removed(nodes.sums, total))

    def with_bands(self, bands: Bands) -> Self:
        """The pass, with the used objects summed in these bands too."""
        like = {g: own for g in self.stacker.groupings if (own := self.sums.of(g, bands.labels))}
        space = Workspace(self.scratch, "Band powers")
        found = bands.sums(space, self.stacker, self.used.by_tile(), like) if like else {}
        nodes = {(g, IN_BANDS.labels[0]): bands.in_place_of_rings(like[g], found[g]) for g in found}
        return replace(
            self, sums=replace(self.sums, nodes={**self.sums.nodes, **nodes}), bands=bands
        )

    def linear_weights(self, sample: Sample, slopes: Array) -> CatalogGrid:
        """A sample's objects, weighted as in the profile with these slopes by (sign, channel)."""
        change = partial(_linear_weights, self.stacker, sample.labels, slopes)
        return replace(self.used, change=change)


def neighbourhood(settings: StackSettings, tiles: frozenset[Tile]) -> Neighbourhood:
    """The sky that a stack reads around these tiles. Its image's noise is taken furthest out."""
    return Neighbourhood(tiles, 6 * settings.apertures.radii[-1] * ARCMIN)


def sum_catalog(stacker: Stacker, data: CatalogGrid, *nulls: CatalogGrid) -> CatalogSums:
    """The sums of a whole catalog with its bins, and of null tests, which are not counted."""
    task = partial(sum_part, stacker)
    work = [reduction(task, stacker.merged, some.parts()) for some in (data, *nulls)]
    own, *others = compute(work, label="Stacking")
    parts = [replace(sums, counts=0 * sums.counts, draw=NO_DRAW) for sums in others]
    return stacker.merged([own, CatalogSums(counts=data.counts, draw=data.draw), *parts])


@keeping_chunks()
def sum_part(stacker: Stacker, part: Iterable[Content]) -> CatalogSums:
    """The sums of some neighbouring tiles. A stacker that keeps the used objects saves them."""
    grid, sums, used = stacker.apertures.grid, [CatalogSums()], list[tuple[Tile, Content]]()
    for some in part:
        if isinstance(some, Objects):
            found, objects = object_sums(stacker, some)
            used += by_tile(grid, Objects.joined(objects)).items() if objects else []
        elif len(some.labels):
            found, weights = grid_sums(stacker, some, sums[0])
            used += [(weights.tile, weights)] if stacker.keep else []
        else:
            continue
        sums.append(found)
        if len(sums) > HELD or stacker.n_labels > HELD:
            sums = [stacker.merged(sums)]
    if stacker.keep is None:
        return stacker.merged(sums)
    saved, digest = CatalogGrid.saved(grid, stacker.keep, used), sum(checksum(c) for _, c in used)
    return replace(stacker.merged(sums), used=saved, checksum=digest % 2**64)


def _linear_weights(
    stacker: Stacker, labels: Sequence[int], slopes: Array, used: Content
) -> Content:
    if isinstance(used, Objects):
        return object_weights(stacker, slopes, labelled(labels, used))
    return grid_weights(stacker, slopes, labelled(labels, used))


def total_nodes(passes: Sequence[CatalogPass], sample: Sample, kind: str = "sky") -> Nodes | None:
    """A sample's sums over all Stokes components, with each object counted once."""
    if not (parts := [nodes for own in passes if (nodes := own.nodes(sample, kind))]):
        return None
    return Nodes.merged([parts[0], *(replace(c, counts=0 * c.counts) for c in parts[1:])])


def packed_total(settings: StackSettings, nodes: Nodes | None) -> Array:
    """A sample's packed Sums over (sign, channel). They are 0 if it has no objects."""
    shape = 2, len(settings.channels), len(settings.apertures.radii) + SCALARS
    return np.zeros(shape) if nodes is None else nodes.total


def data_vector(settings: StackSettings, nodes: Nodes | None, **errors: Any) -> DataVector:
    """A sample's profiles on all the maps, with what is known of their `errors`."""
    ratio, sums = settings.joint_ratio, packed_total(settings, nodes)
    values = ratio.profile(sums)
    known: Any = {"deviations": np.nan * values[None], "gain": ratio.response(sums)} | errors
    return DataVector(ratio.reported, values, mode_cut=settings.mode_cut, **known)


def _stacker(
    settings: StackSettings, maps: MapSet, samples: Sequence[Sample], work: Scratch
) -> Stacker:
    apertures = Apertures.of(maps, settings.apertures, settings.channels)
    estimators = [channel.estimator for channel in settings.channels]
    uses_variance = any(estimator.uses_variance for estimator in estimators)
    keeps_objects = settings.covariance in ("simulations", "analytic") or settings.image
    keeps_objects |= maps.first.tau_filter is not None  # For its band powers.
    keeps_objects |= settings.fit or settings.neighbours
    return Stacker(
        apertures,
        settings.channels,
        n_labels=len({label for sample in samples for label in sample.labels}),
        groupings=("sky", "random") if settings.covariance == "bootstrap" else ("sky",),
        threshold=settings.threshold,
        large_variance=_large_variance(work, apertures) if uses_variance else np.nan,
        by_sign=settings.balance or not all(estimator.is_linear for estimator in estimators),
        keep=work if keeps_objects else None,
    )


def _large_variance(scratch: Scratch, apertures: Apertures) -> float:
    """The weighted mean of T_L² over the footprint, whatever the catalog."""
    stacker = Stacker(apertures, (Channel("ti", ESTIMATORS["ti"], "large"),))
    task, rows = partial(_lattice_sums, stacker), apertures.grid.shape[0]
    parts = Workspace(scratch, "Stacking").map_bands(task, rows)
    if (nodes := stacker.merged(parts).of("whole", [0])) is None:
        return np.nan
    sums = Sums.unpack(nodes.sums)
    return float(sums.b.sum() / sums.weight.sum())


def _lattice_sums(stacker: Stacker, rows: slice) -> CatalogSums:
    grid = stacker.apertures.grid
    step = max(int(np.sqrt(grid.size / LATTICE_POINTS)), 1)
    first = -(-rows.start // step) * step
    y, x = np.mgrid[first : rows.stop : step, 0 : grid.shape[1] : step].reshape(2, -1)
    return sum_part(stacker, [Objects.plain(y + 0.0, x + 0.0)._replace(weight=grid.areas()[y])])
