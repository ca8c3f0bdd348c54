"""The maps of a product estimator. lensing-safe and the quadratic estimator are both made here."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.physics.grid import Grid
from daskscreen.physics.products import ProductEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.transforms import Alm, FilteredSum, Sphere
from daskscreen.tasks import Workspace


class FilteredMaps:
    """The filtered copies of one map, each made once, and their products."""

    def __init__(self, space: Workspace, sphere: Sphere, alm: Alm) -> None:
        self.space, self.sphere, self.alm = space, sphere, alm
        self.made: dict[bytes, Field] = {}

    def leg(self, window: Array, name: str | None = None) -> Field:
        if (key := window.tobytes()) not in self.made:
            self.made[key] = synthesised(self.space, self.sphere, self.alm, window, name)
        return self.made[key]

    def products(self, estimator: ProductEstimator) -> list[Field]:
        """The sum of each group of terms, before its filter."""
        return [
            Formula(
                partial(sum_of_products, estimator.weighting),
                [self.leg(window) for term in group for window in (term.large, term.small)],
            )
            for group in estimator.groups()
        ]


def filter_products(
    space: Workspace, grid: Grid, estimator: ProductEstimator, products: Sequence[Field]
) -> FilteredSum:
    """The coefficients of the estimator's map."""
    alms = [Sphere(grid, estimator.lmax).analyse(space, product) for product in products]
    windows = [group[0].on_product for group in estimator.groups()]
    return FilteredSum(list(zip(alms, windows, strict=True)))


def synthesised(
    space: Workspace, sphere: Sphere, alm: Alm, window: Array | float = 1.0, name: str | None = None
) -> Field:
    """The map of some coefficients, held as pixels."""
    synthesis = sphere.synthesise(space, alm, window)
    field = space.keep(synthesis, sphere.grid.shape, name)
    space.free(synthesis.rings)
    return field


def sum_of_products(weighting: Callable[[Array], Array], *legs: Array) -> Array:
    """Σ a(large)·small, for legs that come in such pairs."""
    pairs = zip(legs[::2], legs[1::2], strict=True)
    first, *others = (np.multiply(weighting(large), small) for large, small in pairs)
    return sum(others, first)
