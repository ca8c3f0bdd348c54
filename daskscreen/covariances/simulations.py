"""The stack's sums on simulated skies, which go through the same steps as the data."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskscreen.covariances.resampling import FEWEST_REGIONS, regions_of, scatter
from daskscreen.objects.catalog_grid import CatalogGrid, Content
from daskscreen.objects.selection import Sample
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.estimators import SCALARS, sampled
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.regions import Regions, changes
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.filtering import Legs
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.monte_carlo import monte_carlo
from daskscreen.sky.tiled_product import Neighbourhood
from daskscreen.sky.user_maps import UserSkies
from daskscreen.storage.fields import Field
from daskscreen.sums.bands import IN_BANDS, Bands
from daskscreen.sums.catalog_pass import CatalogPass, Group, data_vector, neighbourhood, sum_part
from daskscreen.sums.stacker import Stacker
from daskscreen.tasks import Scratch, Workspace, key_of

# Skies by default. Pooled, there are as many as give POOLED_SAMPLES, and two at least.
SKIES, POOLED_SAMPLES = 128, 400
POOL_HINT = "With --pool, far fewer skies give a better covariance."


@dataclass(frozen=True, eq=False)
class Simulations:
    """Stacks of the gridded catalog on simulated skies: the user's, or Gaussian ones.

    Gaussian realisation n is seeded by (*seed, n). Labels that have `regions` are summed in each.
    Product maps are made `near` the objects. Any `bands` precede their first label's rings.
    """

    legs: Legs | None
    map_key: str
    models: dict[str, SkyModel] | UserSkies
    stacker: Stacker
    objects: CatalogGrid
    seed: tuple[int, ...]
    regions: Mapping[int, Regions]
    near: Neighbourhood
    bands: Bands | None

    def sums(self, scratch: Scratch, checksum: int, count: int) -> Array:
        """Packed Sums over (realisation, all and then each region, label, sign, channel)."""
        stacker, models = self.stacker, self.models
        skies = (
            models.key if isinstance(models, UserSkies) else {n: m.key for n, m in models.items()}
        )
        key = key_of(
            [self.map_key, checksum, self.seed],
            skies,
            [list(stacker.apertures.measured.items()), stacker.apertures.stamp_step],
            [
                (c.field, c.estimator.tracer, sampled(c.estimator.a), sampled(c.estimator.b))
                for c in stacker.channels
            ],
            [stacker.n_labels, stacker.threshold, f"{stacker.large_variance:.9g}"],
            [(label, some.windows.toarray().round(4)) for label, some in self.regions.items()],
            self.bands,
        )
        kept = scratch / f"realisations-{key}"
        hint, grid = "" if self.regions else POOL_HINT, stacker.apertures.grid
        return np.array(list(monte_carlo(kept, grid, self._measure, count, hint=hint)))

    def sky(self, space: Workspace, number: int) -> dict[str, Field]:
        if isinstance(self.models, UserSkies):
            return {"map": self.models.read(space, number)}
        return {
            name: model.draw(space, [*self.seed, number, part])
            for part, (name, model) in enumerate(self.models.items())
        }

    def _measure(self, space: Workspace, numbers: range, common: dict[str, Any] | None) -> Array:
        fields, legs = self.sky(space, numbers[0]), self.legs
        tiles: Mapping[Any, Iterable[Content]] = self.objects.by_tile()
        holes = None
        if common is not None:
            if "read" not in common:
                common["read"] = {tile: list(part) for tile, part in tiles.items()}, {}
            tiles, holes = common["read"]
        if legs is not None:
            fields |= legs.split(space, fields["map"], holes, self.near)
        stacker = replace(self.stacker, apertures=replace(self.stacker.apertures, fields=fields))
        spacings = {label: some.nodes.spacing for label, some in self.regions.items()}
        parts = space.map_tiles(partial(_tile_sums, stacker, spacings), tiles)
        shape = stacker.n_labels, 2, len(stacker.channels), stacker.n_apertures + SCALARS
        sums = np.zeros((1 + max(map(len, self.regions.values()), default=0), *shape))
        for label in {label for part in parts for label in part}:
            nodes = Nodes.merged([part[label] for part in parts if label in part], sys.maxsize)
            sums[0, label] = nodes.total
            if regions := self.regions.get(label):
                sums[1 : 1 + len(regions), label] = regions.over(nodes).sums
        if (bands := self.bands) is None:
            return sums
        in_bands, label = np.zeros((*sums.shape[:-1], len(bands.filters))), bands.labels[0]
        regions = self.regions.get(label)
        like = regions.nodes if regions else Nodes(1, np.zeros((1, 2), int), *np.zeros((2, 1)))
        (found,) = bands.sums(space, stacker, tiles, {stacker.groupings[0]: like}).values()
        in_bands[0, label, :, bands.channel] = found.sum(axis=0)
        if regions:
            in_windows = regions.windows @ found.reshape(len(found), -1)
            in_bands[1 : 1 + len(regions), label, :, bands.channel] = in_windows.reshape(
                -1, *found.shape[1:]
            )
        return np.concatenate([in_bands, sums], axis=-1)


def simulated(passes: Sequence[CatalogPass], groups: list[Group]) -> dict[Sample, DataVector]:
    """Data vectors with the scatter of the skies or, pooled, the mean of their jackknives."""
    settings, ratio, vectors = passes[0].settings, passes[0].settings.joint_ratio, {}
    wholes = [next(iter(group.items())) for group in groups if settings.pool]
    pools = {sample: regions_of(settings, nodes) for sample, nodes in wholes}
    skies = len(sums := _sums(settings, passes, pools))
    count = sums.shape[-1] - SCALARS - len(settings.apertures.radii)
    for group in groups:
        regions = pools.get(first := next(iter(group)))
        for sample, nodes in group.items():
            both = sums[:, :, (first if sample is IN_BANDS else sample).labels].sum(axis=2)
            if emission := passes[0].own_emission:
                both = emission.removed(both, both[:, :1, ..., count:])
            own = both[..., np.r_[:count, -SCALARS:0]] if sample is IN_BANDS else both[..., count:]
            profiles = ratio.profile(own[:, 0])
            rows, n_samples = scatter(profiles), float(skies)
            if regions is not None and len(regions) >= FEWEST_REGIONS:
                factors, each = regions.over(nodes).calibration(ratio, pooled=True)
                by_sky = changes(ratio.profile, own[:, :1], own[:, 1:]) * factors
                rows, n_samples = np.concatenate(by_sky) / math.sqrt(skies), 1 + skies * (each - 1)
            errors = {"deviations": rows, "n_samples": n_samples, "simulated": profiles}
            vectors[sample] = data_vector(settings, nodes, **errors)
    return vectors


def _sums(
    settings: StackSettings, passes: Sequence[CatalogPass], pools: Mapping[Sample, Regions]
) -> Array:
    """`Simulations.sums` over all Stokes components, with the regions of the pooled samples."""
    count = len(settings.sim_maps) or settings.n_sims or SKIES
    if pools and not (settings.sim_maps or settings.n_sims):
        _, samples = next(iter(pools.values())).calibration(settings.ratio, pooled=True)
        count = int(np.clip(math.ceil(POOLED_SAMPLES / max(samples - 1, 1)), 2, SKIES))
    # The tasks need the windows, and not the data's sums.
    bare = {s: replace(r, nodes=replace(r.nodes, sums=np.zeros(0))) for s, r in pools.items()}
    regions = {label: own for sample, own in bare.items() for label in sample.labels}
    sums: Any = 0
    for part, own in enumerate(passes):
        sky = own.maps.first
        skies: dict[str, SkyModel] | UserSkies
        if settings.sim_maps:
            skies = UserSkies(settings.sim_maps, settings.legs.stokes[part], sky.footprint)
        else:
            skies = sky.sky_models
        stacker = own.stacker.on_other_skies("sky" if pools else "whole")
        near, seed = neighbourhood(settings, own.used.tiles), (settings.seed, part)
        simulations = Simulations(
            sky.legs, sky.key, skies, stacker, own.used, seed, regions, near, own.bands
        )
        sums = sums + simulations.sums(own.kept, own.sums.checksum, count)
    return sums


def _tile_sums(
    stacker: Stacker, spacings: Mapping[int, int], tile: Iterable[Content]
) -> dict[int, Nodes]:
    """Each label's sums, on nodes as far apart as its regions'."""
    found = sum_part(stacker, tile).nodes.items()
    return {n: Nodes.merged([some], sys.maxsize, spacings.get(n, 1)) for (_, n), some in found}
