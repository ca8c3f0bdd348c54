"""The pass over a catalog's grid, and what it leaves for the covariance and the image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import dask.dataframe as dd
import numpy as np
import xarray as xr

from daskscreen.objects.apertures import Apertures
from daskscreen.objects.catalog_grid import CROWDED, CatalogGrid, Gridding
from daskscreen.objects.overview import overview
from daskscreen.objects.selection import Sample, Selection
from daskscreen.objects.tiles import Objects
from daskscreen.physics.estimators import ESTIMATORS, Channel, Sums
from daskscreen.physics.nodes import Nodes, relative_scale
from daskscreen.physics.regions import MOST_REGIONS, Regions, narrowest_region
from daskscreen.physics.units import Array, quantity_of, unit_attrs
from daskscreen.settings import StackSettings
from daskscreen.sky.legs import MapSet
from daskscreen.sums.stacker import CatalogSums, Stacker
from daskscreen.tasks import Scratch, Workspace

# The points at which the variance of T_L over the map is measured.
LATTICE_POINTS = 100_000
# The most regions by which a simulated sky is pooled. Each needs several nodes.
MOST_POOLED = 512


@dataclass(frozen=True, eq=False)
class CatalogPass:
    """A finished pass over the catalog, on one Stokes component's maps.

    Each label's sums are for its weights divided by one of the `units`.
    """

    maps: MapSet
    stacker: Stacker
    sums: CatalogSums
    units: Mapping[int, float]
    scratch: Scratch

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
        likenesses = footprints, (skies, settings.apertures.ivar_weights)
        catalogs, units = [], dict[int, float]()
        for frame, selection in (sample.rows for sample in samples if sample.rows):
            gridding = Gridding(selection, stacker.apertures, stride, stacker.by_sign, crowded)
            catalogs.append(gridding.of(frame, work, None if at_objects else kept, likenesses))
            units |= dict.fromkeys(selection.labels, catalogs[-1].unit)
        if settings.clip:
            limits = stacker.clip_limits(catalogs[0], settings.clip, work)
            stacker = replace(stacker, limits=limits)
        tiles = frozenset().union(*(catalog.tiles for catalog in catalogs))
        maps = maps.around(tiles, settings.apertures.ivar_weights, work)
        return cls(maps, stacker, stacker.sum_catalog(*catalogs), units, work)

    @property
    def used(self) -> CatalogGrid:
        """The objects that were used, with their whole weights."""
        assert self.sums.used is not None
        return self.sums.used

    def linear_weights(self, sample: Sample, slopes: Array) -> CatalogGrid:
        """A sample's objects, weighted as in the profile with these slopes by (sign, channel)."""
        return replace(
            self.used, change=partial(self.stacker.linear_weights, sample.labels, slopes)
        )

    def view(self) -> xr.Dataset:
        """What a figure of the first map shows, with the objects that were drawn."""
        space = Workspace(self.scratch, "Drawing the sky")
        view = overview(space, self.maps.first, self.stacker.apertures, self.sums.draw)
        return view.assign_attrs(unit_attrs(quantity_of(self.maps.first.header.attrs)))


@dataclass(frozen=True, eq=False)
class Stack:
    """A stack whose sums are taken: one pass for each Stokes component of its maps.

    `selection` reads the objects from the `catalog`. `kept` is the scratch that outlives the run.
    """

    settings: StackSettings
    catalog: dd.DataFrame
    selection: Selection
    passes: list[CatalogPass]
    kept: Scratch

    @property
    def maps(self) -> MapSet:
        """The maps' first Stokes component."""
        return self.passes[0].maps

    def regions(self, nodes: Nodes, small_sample: bool = False) -> Regions:
        """The regions of one sample's jackknife, or those by which its simulations are pooled."""
        settings, grid = self.settings, self.settings.legs.grid
        scale = relative_scale(settings.apertures.radii[-1], settings.legs.filters.lmax)
        narrowest = narrowest_region(nodes.density(grid), scale, settings.stacks_unfiltered_map)
        count = settings.n_regions if settings.covariance == "jackknife" else None
        most = MOST_POOLED if settings.pool else MOST_REGIONS
        return Regions.of(nodes, grid, narrowest, count, most, small_sample)

    def nodes(self, sample: Sample, grouping: str = "sky") -> Nodes | None:
        """A sample's sums over all Stokes components, with each object counted once."""
        found = [catalog_pass.sums.of(grouping, sample.labels) for catalog_pass in self.passes]
        if not (parts := [nodes for nodes in found if nodes is not None]):
            return None
        return Nodes.merged([parts[0], *(replace(c, counts=0 * c.counts) for c in parts[1:])])


def _stacker(
    settings: StackSettings, maps: MapSet, samples: Sequence[Sample], work: Scratch
) -> Stacker:
    apertures = Apertures.of(maps, settings.apertures, settings.channels)
    estimators = [channel.estimator for channel in settings.channels]
    uses_variance = any(estimator.uses_variance for estimator in estimators)
    keeps_objects = settings.covariance in ("simulations", "analytic") or settings.image
    keeps_objects |= settings.legs.filters.has_nuisances  # For its band powers.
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
    return stacker.sum_part([Objects.plain(y + 0.0, x + 0.0)._replace(weight=grid.areas()[y])])
