"""The quadratic estimator's τ map: products of filtered maps, less their mean over null skies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.physics.map_power import completed
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import FilteredMaps, filter_products, synthesised
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.gaussian import MEAN_FIELD, SkyModel
from daskscreen.sky.inpainting import HoleSolutions, inpaint
from daskscreen.sky.monte_carlo import SKIES_PER_TASK, monte_carlo
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Scratch, Workspace, key_of


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A product estimator on a footprint, whose holes are inpainted for a map of `spectrum`."""

    footprint: Footprint
    spectrum: Array
    estimator: QuadraticEstimator

    def tau(self, space: Workspace, sky: Field, mean_field: Array | float = 0.0) -> Field:
        """The map of τ, less a mean field that is given as coefficients."""
        sphere = Sphere(self.footprint.grid, self.estimator.tau_lmax)
        alm = sphere.new_alm(space)
        alm[:, :] = self._filtered(space, self._products(space, sky, None)) - mean_field
        with space.chained() as space:
            return synthesised(space, sphere, alm)

    def mean_field(
        self, scratch: Scratch, map_key: str, model: SkyModel, count: int, seed: int
    ) -> Array:
        """The mean τ_LM of skies with no τ: what edges, holes and uneven noise leave."""
        inputs = self.footprint.margins, self.spectrum, self.estimator.terms, model.key, seed
        kept = scratch / f"mean-field-{key_of(map_key, *inputs)}"
        measure = partial(self._summed, model, seed)
        sums = monte_carlo(kept, self.footprint.grid, measure, count, SKIES_PER_TASK)
        return sum(sums, np.zeros((), np.complex64)) / count

    def _summed(
        self, model: SkyModel, seed: int, space: Workspace, numbers: range, common: Any
    ) -> Array:
        """The filter is linear, so the skies' products are added up before it."""
        sums: list[Field] = []
        for number in numbers:
            with space.inner() as own:
                products = self._products(own, model.draw(own, (seed, MEAN_FIELD, number)), common)
                if earlier := sums:
                    products = [Formula(np.add, two) for two in zip(sums, products, strict=True)]
                sums = [space.keep(product, self.footprint.grid.shape) for product in products]
                space.free(*earlier)
        return self._filtered(space, sums)

    def _products(self, space: Workspace, sky: Field, kept: HoleSolutions | None) -> list[Field]:
        sphere = Sphere(self.footprint.grid, self.estimator.lmax)
        with space.chained() as space:
            alm = sphere.analyse(space, inpaint(space, self.footprint, sky, self.spectrum, kept))
            return FilteredMaps(space, sphere, alm).products(self.estimator)

    def _filtered(self, space: Workspace, products: Sequence[Field]) -> Array:
        return filter_products(space, self.footprint.grid, self.estimator, products)[:, :]


def null_skies(sky: ObservedMap, given: Array | None, lmax: int) -> tuple[SkyModel, Array]:
    """Skies like a map but with no τ, and the spectrum that they have: `given`, or the map's.

    The estimator ends at `lmax`. The noise is looked at as far as the map's settings go.
    """
    spectrum, parts = sky.measured, sky.parts
    if given is not None:
        spectrum = completed(given[: len(spectrum)], lambda: sky.measured)
    level = sky.declared_level.corrected(sky.scales, parts, exact=given is None)
    if level.is_even and not sky.footprint.has_holes:  # The smaller scales then play no part.
        spectrum = spectrum[: lmax + 1]
        if given is None:
            spectrum = sky.spectrum_of("map", sky.footprint, lmax)
    noise, settings = parts[1, : len(spectrum)], sky.settings
    return SkyModel.like_map(spectrum, noise, level, settings.grid, settings.transfer), spectrum
