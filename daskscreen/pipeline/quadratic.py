"""The quadratic estimator's τ field: products of filtered maps, less their mean over null skies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from daskscreen.io.fields import Field, Formula, blocks
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.pipeline.footprint import Footprint
from daskscreen.pipeline.preparation import Fills, prepare
from daskscreen.pipeline.simulations import MOST_PIXELS_IN_TASK, SKIES_PER_TASK
from daskscreen.pipeline.skies import MEAN_FIELD, SkyModel
from daskscreen.pipeline.sphere import Sphere
from daskscreen.pipeline.workspace import Workspace, temporary_workspace


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An estimator on a footprint, whose holes are filled for a map of this `spectrum`.

    τ keeps L from `lowest` to the estimator's reach.
    """

    footprint: Footprint
    spectrum: Array
    estimator: QuadraticEstimator
    hardened: bool
    lowest: int

    @property
    def normalisation(self) -> Array:
        """N_L, which is 0 where τ is not kept."""
        return self.estimator.noise(self.hardened) * self._kept

    def products(self, space: Workspace, sky: Field, fills: Fills | None = None) -> list[Field]:
        """A·B and, if hardened, B∇²A − A∇²B."""
        sphere = Sphere(self.footprint.grid, self.estimator.lmax)
        prepared = prepare(space, self.footprint, sky, self.spectrum, fills)
        alm = sphere.analyse(space, prepared)
        windows = self.estimator.legs()[: 4 if self.hardened else 2]
        legs = [space.keep(sphere.synthesise(space, alm, w), sphere.grid.shape) for w in windows]
        plain = Formula(np.multiply, legs[:2])
        return [plain, Formula(_crossed, legs)] if self.hardened else [plain]

    def mean_field(self, space: Workspace, skies: SkyModel, count: int, seed: int) -> list[Field]:
        """The mean products of skies with no τ: what edges, holes and uneven noise leave."""
        seeds = [(seed, MEAN_FIELD, number) for number in range(count)]
        if self.footprint.grid.size <= MOST_PIXELS_IN_TASK:
            groups = [seeds[group] for group in blocks(count, SKIES_PER_TASK)]
            sums = space.map(partial(self._sum_in_memory, space, skies), groups)
        else:
            sums = [self._sum_over_workers(space, skies, seeds)]
        return [Formula(partial(_sum, over=count), parts) for parts in zip(*sums, strict=True)]

    def tau(self, space: Workspace, products: Sequence[Field], mean: Sequence[Field]) -> Field:
        sphere = Sphere(self.footprint.grid, self.estimator.reach)
        windows = self.estimator.product_windows(self.hardened)[: len(products)] * self._kept
        parts = [
            sphere.synthesise(space, sphere.analyse(space, Formula(np.subtract, pair)), window)
            for *pair, window in zip(products, mean, windows, strict=True)
        ]
        return space.keep(Formula(_sum, parts), sphere.grid.shape)

    @property
    def _kept(self) -> Array:
        return np.arange(self.estimator.reach + 1) >= self.lowest

    def _sum_in_memory(
        self, space: Workspace, skies: SkyModel, seeds: Sequence[Sequence[int]]
    ) -> list[Field]:
        memory, shape = Workspace(), self.footprint.grid.shape
        fills: Fills = {}
        sums = np.zeros((1 + self.hardened, *shape), np.float32)
        for seed in seeds:
            products = self.products(memory, skies.draw(memory, seed), fills)
            sums += [product[:, :] for product in products]
        targets = [space.array(shape) for _ in sums]
        for target, values in zip(targets, sums, strict=True):
            target[:, :] = values
        return targets

    def _sum_over_workers(
        self, space: Workspace, skies: SkyModel, seeds: Sequence[Sequence[int]]
    ) -> list[Field]:
        sums: list[Field] = []
        for number, seed in enumerate(seeds, 1):
            label = f"Mean field, sky {number} of {len(seeds)}"
            with temporary_workspace(Path(space.folder or ""), label) as own:
                products, earlier = self.products(own, skies.draw(own, seed)), sums
                if earlier:
                    products = [Formula(_sum, pair) for pair in zip(earlier, products, strict=True)]
                sums = [space.keep(product, self.footprint.grid.shape) for product in products]
                space.free(*earlier)
        return sums


def _crossed(a: Array, b: Array, minus_laplacian_a: Array, minus_laplacian_b: Array) -> Array:
    return a * minus_laplacian_b - b * minus_laplacian_a


def _sum(*parts: Array, over: int = 1) -> Array:
    return np.sum(parts, axis=0) / over
