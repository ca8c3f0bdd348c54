"""The stack's sums on simulated skies, which go through the same steps as the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from daskscreen.io.fields import Field
from daskscreen.objects.gridding import GriddedCatalog
from daskscreen.objects.tiles import Objects
from daskscreen.physics.estimators import SCALARS, sampled
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import split_legs
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import inpaint
from daskscreen.sky.legs import Legs
from daskscreen.sky.monte_carlo import monte_carlo
from daskscreen.sky.transforms import Sphere
from daskscreen.sky.user_skies import UserSkies
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.sums import Stacker
from daskscreen.tasks import Scratch, Workspace, key_of


@dataclass(frozen=True, eq=False)
class Simulations:
    """Stacks of the gridded catalog on simulated skies: the user's, or Gaussian ones.

    Gaussian realisation n is seeded by (*seed, n).
    """

    legs: Legs
    models: dict[str, SkyModel] | UserSkies
    stacker: Stacker
    objects: GriddedCatalog
    seed: tuple[int, ...]

    def sums(self, scratch: Scratch, checksum: int, count: int) -> Array:
        """Packed Sums over (realisation, label, sign, channel). `checksum` is the objects'."""
        stacker, models = self.stacker, self.models
        skies = (
            models.key if isinstance(models, UserSkies) else {n: m.key for n, m in models.items()}
        )
        key = key_of(
            [self.legs.key, checksum, self.seed],
            skies,
            [list(stacker.photometer.measured.items()), stacker.photometer.stamp_step],
            [
                (c.field, c.estimator.tracer, sampled(c.estimator.a), sampled(c.estimator.b))
                for c in stacker.channels
            ],
            [stacker.n_labels, stacker.threshold, f"{stacker.large_variance:.9g}"],
        )
        kept = scratch / f"realisations-{key}"
        return np.array(list(monte_carlo(kept, stacker.photometer.grid, self._measure, count)))

    def sky(self, space: Workspace, number: int) -> dict[str, Field]:
        if isinstance(self.models, UserSkies):
            return {"map": self.models.read(space, number)}
        return {
            name: model.draw(space, [*self.seed, number, part])
            for part, (name, model) in enumerate(self.models.items())
        }

    def _measure(self, space: Workspace, numbers: range, common: dict[str, Any] | None) -> Array:
        fields, legs = self.sky(space, numbers[0]), self.legs
        tiles, holes = list(self.objects.values()), None
        if common is not None:
            tiles, holes = common.setdefault("read", ([cache(load) for load in tiles], {}))
        if legs.footprint is not None and legs.filters is not None:
            sphere = Sphere(legs.footprint.grid, legs.settings.filters.lmax)
            inpainted = inpaint(space, legs.footprint, fields["map"], legs.spectrum, holes)
            fields |= split_legs(space, sphere, sphere.analyse(space, inpainted), legs.filters)
        stacker = replace(self.stacker, photometer=replace(self.stacker.photometer, fields=fields))
        return np.sum(space.map(partial(_tile_sums, stacker), tiles), axis=0)


def simulated_sums(stack: Stack, component: int) -> Array:
    """The sums of one Stokes component on every simulated sky."""
    settings, catalog_pass = stack.settings, stack.passes[component]
    skies: dict[str, SkyModel] | UserSkies
    if settings.sim_maps:
        skies = UserSkies(
            settings.sim_maps, settings.legs.stokes[component], stack.maps[component].footprint
        )
    else:
        skies = stack.maps[component].sky_models
    inputs = catalog_pass.legs, skies, catalog_pass.gridded_stacker, catalog_pass.objects
    simulations = Simulations(*inputs, (settings.seed, component))
    count = len(settings.sim_maps) or settings.n_sims
    return simulations.sums(stack.kept, catalog_pass.sums.checksum, count)


def _tile_sums(stacker: Stacker, load: Callable[[], Objects]) -> Array:
    apertures = stacker.photometer.measured[stacker.channels[0].field].apertures
    sums = np.zeros((stacker.n_labels, 2, len(stacker.channels), len(apertures) + SCALARS))
    for (_, label), nodes in stacker.sum_patch(load()).nodes.items():
        sums[label] = nodes.sums[0]
    return sums
