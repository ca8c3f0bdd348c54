"""The one pass over the catalog: its stacker, and what it leaves for the covariance and image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import xarray as xr

from daskscreen.objects.gridding import GriddedCatalog, Gridder
from daskscreen.objects.overview import overview
from daskscreen.objects.photometer import Photometer
from daskscreen.objects.samples import Sample
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects, reduce_patches
from daskscreen.physics.estimators import ESTIMATORS, Channel, Sums
from daskscreen.physics.nodes import Nodes, relative_scale
from daskscreen.physics.regions import MOST_REGIONS, Regions, narrowest_region
from daskscreen.physics.units import quantity_of, unit_attrs
from daskscreen.settings import StackSettings
from daskscreen.sky.legs import MapSet
from daskscreen.stacking.linear_weights import LinearWeights
from daskscreen.stacking.sums import CatalogSums, Stacker
from daskscreen.tasks import Scratch, Workspace

# The points at which the variance of T_L over the map is measured.
LATTICE_POINTS = 100_000
# The most regions by which a simulated sky is pooled. Each needs several nodes.
MOST_POOLED = 512


@dataclass(frozen=True, eq=False)
class CatalogPass:
    """A finished pass over the catalog, on one Stokes component's maps."""

    maps: MapSet
    stacker: Stacker
    sums: CatalogSums
    scratch: Scratch

    @cached_property
    def objects(self) -> GriddedCatalog:
        """The used objects, with their whole weights."""
        assert self.stacker.gridder is not None
        return self.stacker.gridder.merge(self.sums.files)

    @cached_property
    def gridded_stacker(self) -> Stacker:
        """The stacker for the gridded catalog, whose weights already include the mask's."""
        photometer = replace(self.stacker.photometer, weights=(), zone=None)
        plain: Any = {"groupings": ("whole",), "gridder": None, "limits": None, "draws": False}
        return replace(self.stacker, photometer=photometer, **plain)

    @cached_property
    def linear_weights(self) -> LinearWeights:
        return LinearWeights.of(self.scratch, self.gridded_stacker, self.objects)

    def view(self) -> xr.Dataset:
        """What a figure of the first map shows. The stacker must have drawn some objects."""
        assert self.sums.draw is not None
        space = Workspace(self.scratch, "Drawing the sky")
        view = overview(space, self.maps.first, self.stacker.photometer, self.sums.draw)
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


def stacker_for(
    settings: StackSettings, maps: MapSet, samples: Sequence[Sample], scratch: Scratch
) -> Stacker:
    photometer = Photometer.of(maps, settings.apertures, settings.channels)
    uses_variance = any(channel.estimator.uses_variance for channel in settings.channels)
    keeps_objects = settings.covariance in ("simulations", "analytic") or settings.image
    keeps_objects |= settings.legs.filters.has_nuisances  # For its band powers.
    return Stacker(
        photometer,
        settings.channels,
        n_labels=len({label for sample in samples for label in sample.labels}),
        groupings=("sky", "random") if settings.covariance == "bootstrap" else ("sky",),
        threshold=settings.threshold,
        large_variance=_large_variance(scratch, photometer) if uses_variance else np.nan,
        gridder=Gridder(scratch, photometer.grid, photometer.smoothness) if keeps_objects else None,
    )


def _large_variance(scratch: Scratch, photometer: Photometer) -> float:
    """The weighted mean of T_L² over the footprint, whatever the catalog."""
    stacker = Stacker(photometer, (Channel("ti", ESTIMATORS["ti"], "large"),))
    task, rows = partial(_lattice_sums, stacker), photometer.grid.shape[0]
    parts = Workspace(scratch, "Stacking").map_bands(task, rows)
    if (nodes := CatalogSums.merged(parts).of("whole", [0])) is None:
        return np.nan
    sums = Sums.unpack(nodes.sums)
    return float(sums.b.sum() / sums.weight.sum())


def _lattice_sums(stacker: Stacker, rows: slice) -> CatalogSums:
    grid = stacker.photometer.grid
    step = max(int(np.sqrt(grid.size / LATTICE_POINTS)), 1)
    first = -(-rows.start // step) * step
    y, x = np.mgrid[first : rows.stop : step, 0 : grid.shape[1] : step].reshape(2, -1)
    lattice = Objects.plain(y + 0.0, x + 0.0)._replace(weight=grid.areas()[y])
    return reduce_patches(stacker.sum_patch, CatalogSums.merged, grid, lattice)
