"""The maps of a product estimator. lensing-safe, hardened and reconstruct are all made here."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import zip_longest

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.io.half_sampled import HalfSampled
from daskscreen.io.stores import SAMPLES
from daskscreen.physics.grid import Grid
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.transforms import Alm, FilteredSum, Sphere
from daskscreen.tasks import Workspace


class FilteredMaps:
    """The filtered copies of one map, each made once, and their products."""

    def __init__(self, space: Workspace, sphere: Sphere, alm: Alm) -> None:
        self.space, self.sphere, self.alm = space, sphere, alm
        self.made: dict[bytes, Field] = {}

    def leg(self, window: Array) -> Field:
        return self.legs([window])[0]

    def legs(self, windows: Sequence[Array], names: Sequence[str] = ()) -> list[Field]:
        """The map through each filter. Those with `names` outlive the work."""
        named = {w.tobytes(): (w, name) for w, name in zip_longest(windows, names)}
        new = {k: (*self._source(w), name) for k, (w, name) in named.items() if k not in self.made}
        fields = self.space.each(lambda s, job: synthesised(s, self.sphere, *job), new.values())
        self.made |= zip(new, fields, strict=True)
        return [self.made[window.tobytes()] for window in windows]

    def product_maps(self, estimators: Mapping[str, QuadraticEstimator]) -> dict[str, Field]:
        """Each estimator's map, under its name."""
        space, maps, before = self.space, {}, set(self.made)
        for name, estimator in estimators.items():
            alm = filter_products(space, self.sphere.grid, estimator, self.products(estimator))
            maps[name] = synthesised(space, self.sphere, alm, name=name)
            space.free(*(part for part, _ in alm.parts))
        space.free(*(self.made.pop(key) for key in set(self.made) - before))
        return maps

    def products(self, estimator: QuadraticEstimator) -> list[Field]:
        """The sum of each group of terms, before its filter."""
        self.legs([window for term in estimator.terms for window in (term.large, term.small)])
        return [
            Formula(
                partial(sum_of_products, estimator.weighting),
                [self.leg(window) for term in group for window in (term.large, term.small)],
            )
            for group in estimator.groups()
        ]

    def _source(self, window: Array) -> tuple[Alm, Array]:
        return self.alm, window


class RefilteredLegs(FilteredMaps):
    """Filtered copies of a map that are made from its finished legs, each with its filter."""

    def __init__(
        self, space: Workspace, sphere: Sphere, legs: Sequence[tuple[Array, Field]]
    ) -> None:
        super().__init__(space, sphere, {})
        self.finished = legs
        self.made = {window.tobytes(): field for window, field in legs}

    def _source(self, window: Array) -> tuple[Alm, Array]:
        number = int(np.argmax([np.count_nonzero(window * own) for own, _ in self.finished]))
        own, field = self.finished[number]
        if number not in self.alm:
            self.alm[number] = self.sphere.analyse(self.space, field)
        # The map's border spreads a leg past its band, where a sharp cut would ring.
        ell, band = np.arange(len(own)), np.flatnonzero(own)
        fading = np.cos(np.pi * np.clip(ell / band[-1] - 1, 0, 0.5)) ** 2 * (ell < 1.5 * band[-1])
        return self.alm[number], np.interp(ell, band, window[band] / own[band]) * fading


def filter_products(
    space: Workspace, grid: Grid, estimator: QuadraticEstimator, products: Sequence[Field]
) -> FilteredSum:
    """The coefficients of the estimator's map."""
    alms = space.each(Sphere(grid, estimator.tau_lmax).analyse, products)
    windows = [group[0].on_product for group in estimator.groups()]
    return FilteredSum(list(zip(alms, windows, strict=True)))


def synthesised(
    space: Workspace, sphere: Sphere, alm: Alm, window: Array | float = 1.0, name: str | None = None
) -> Field:
    """The map of some coefficients, held as pixels, or as samples if its band allows.

    The named legs of one of many skies are read band by band, so they are made as they are read.
    """
    field = synthesis = sphere.sample(space, alm, window)
    halved = synthesis.grid != sphere.grid
    if not (name and space.one_of_many):
        field = space.keep(synthesis, synthesis.grid.shape, name and name + SAMPLES * halved)
        space.free(synthesis.rings)
    return HalfSampled(field, sphere.grid.shape) if halved else field


def summed(space: Workspace, sphere: Sphere, alm: FilteredSum) -> Alm:
    """Add up filtered coefficients, and hold the sum in place of its parts."""
    target = sphere.held(space, alm)
    space.free(*(part for part, _ in alm.parts))
    return target


def product_of(*fields: Field) -> Field:
    return reduce(lambda first, second: Formula(np.multiply, [first, second]), fields)


def sum_of_products(weighting: Callable[[Array], Array], *legs: Array) -> Array:
    """Σ a(large)·small, for legs that come in such pairs."""
    pairs = zip(legs[::2], legs[1::2], strict=True)
    first, *others = (np.multiply(weighting(large), small) for large, small in pairs)
    return sum(others, first)
