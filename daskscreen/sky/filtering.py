"""From a map to its legs and their product maps, for data, simulations and reconstruct alike."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import zip_longest
from typing import Self

import numpy as np

from daskscreen.physics.apertures import Annuli
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.map_power import completed, deprojected, wiener
from daskscreen.physics.quadratic import MapWeights, ProductTerm, QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.inpainting import HoleSolutions, inpaint
from daskscreen.sky.tiled_product import EVERYWHERE, Neighbourhood, TiledProduct
from daskscreen.sky.transforms import Alm, FilteredSum, Sphere
from daskscreen.storage.fields import Field, Formula
from daskscreen.storage.half_sampled import HalfSampled
from daskscreen.storage.stores import SAMPLES
from daskscreen.tasks import Workspace


@dataclass(frozen=True, eq=False)
class Legs:
    """How a map on a `footprint` becomes its legs. It is small, and travels to tasks.

    Holes are inpainted for a sky of this `spectrum`. `large` and `small` are the filters by ℓ, and
    `products` the estimator of each product map. That is S′·b[a(T_L)·T_S], as in eq. I15 of the
    erratum to Schutt et al. (2024), or the hardened one that follows from the map's `weights`.
    """

    footprint: Footprint
    spectrum: Array
    large: Array
    small: Array
    products: Mapping[str, QuadraticEstimator]
    weights: MapWeights | None

    @classmethod
    def of(
        cls,
        settings: LegSettings,
        footprint: Footprint,
        spectrum: Array,
        weights: Array | MapWeights,
    ) -> Self:
        """The filters of the legs, for the `weights` that `leg_weights` gives."""
        filters, beam = settings.filters, settings.divided_beam
        if isinstance(weights, MapWeights):
            own = cls(footprint, spectrum, *weights.legs(filters, settings.cmb), {}, weights)
        else:
            small = filters.small(multipoles(filters.lmax))
            own = cls(footprint, spectrum, weights / beam, small / beam, {}, None)
        return own.with_large(settings, own)

    def with_large(
        self, settings: LegSettings, other: "Legs", tau_filter: Array | None = None
    ) -> Self:
        """This map's T_S with another's T_L, and their products."""
        filters = settings.filters
        on_product = filters.product(multipoles(filters.lmax)) * settings.divided_beam
        estimator = QuadraticEstimator([ProductTerm(other.large, self.small, on_product)])
        if settings.products and self.weights and other.weights:
            maps = other.weights, self.weights
            estimator = QuadraticEstimator.on_two_bands(filters, settings.cmb, *maps, tau_filter)
        products = {
            name: replace(estimator, weighting=lambda t, a=a: a(t, np.nan))  # type: ignore[misc]
            for name, a in settings.products.items()
        }
        return replace(self, large=other.large, products=products)

    @property
    def is_tiled(self) -> bool:
        """Whether the product maps are made by flat tiles, from the finished legs."""
        return any(estimator.reach for estimator in self.products.values())

    def split(
        self,
        space: Workspace,
        sky: Field,
        holes: HoleSolutions | None = None,
        near: Neighbourhood = EVERYWHERE,
    ) -> dict[str, Field]:
        """Inpaint and filter a sky. Many skies on one footprint may share the solved `holes`."""
        sphere = Sphere(self.footprint.grid, len(self.large) - 1)
        with space.chained() as space:
            inpainted = inpaint(space, self.footprint, sky, self.spectrum, holes)
            fields = self.fields(space, sphere, sphere.analyse(space, inpainted))
            for name, product in self.tiled(near).items():
                fields[name] = product.field(product.made(space, fields))
        return fields

    def fields(self, space: Workspace, sphere: Sphere, alm: Alm) -> dict[str, Field]:
        """`large`, `small` and each product map that is not tiled, from the inpainted map."""
        maps, names = FilteredMaps(space, sphere, alm), ("large", "small")
        # A leg that is made as it is read would be made again for each tile.
        lasting = () if self.is_tiled and space.one_of_many else names
        legs = dict(zip(names, maps.legs([self.large, self.small], lasting), strict=True))
        return legs if self.is_tiled else legs | maps.product_maps(self.products)

    def tiled(self, near: Neighbourhood = EVERYWHERE) -> dict[str, TiledProduct]:
        """The product maps that are made by flat tiles, each as far as it is needed."""
        own = partial(TiledProduct, self.footprint.grid, self.large, self.small, near)
        return {name: own(some) for name, some in self.products.items() if some.reach}


def leg_weights(settings: LegSettings, spectrum: Array, area: float) -> Array | MapWeights:
    """What the filters take from a map's `spectrum`, which was measured on `area` sr or given.

    That is a hardened estimator's weights, or else F_L, with Wiener's weights and a deprojection
    if they were asked for, before any division by the beam.
    """
    ell = multipoles(settings.filters.lmax)
    large = band = settings.filters.large(ell)
    if not settings.needs_spectrum:
        return large
    assert settings.beam is not None
    signal, divided = settings.expected_cmb, settings.divided_beam
    if given := settings.spectrum is not None:
        spectrum, area = completed(spectrum, lambda: signal), 4 * math.pi
    # Modes that the map has lost, declared or not, must not look like clean ones.
    if settings.filters.has_nuisances:
        power = settings.power(spectrum, area)
        return MapWeights(divided * settings.transfer.mean * power.kept, power.observed)
    observed = spectrum if given else settings.power(spectrum, area).observed
    if settings.wiener:
        large = band * wiener(signal, observed)
    if settings.foreground is not None:
        disk = Annuli.disk(settings.disk).windows(ell)[0]
        seen = settings.foreground * settings.beam * settings.transfer.mean / divided
        total = np.maximum(observed, 0.1 * settings.cmb * settings.beam**2) / divided**2
        large = deprojected(large, band, disk, seen, total)
    return large


@dataclass(eq=False)
class FilteredMaps:
    """The filtered copies of one map, and their products. Each is `made` once, by its filter."""

    space: Workspace
    sphere: Sphere
    alm: Alm
    made: dict[bytes, Field] = dataclasses.field(default_factory=dict)

    def leg(self, window: Array) -> Field:
        return self.legs([window])[0]

    def legs(self, windows: Sequence[Array], names: Sequence[str] = ()) -> list[Field]:
        """The map through each filter. Those with `names` outlive the work."""
        named = {w.tobytes(): (w, name) for w, name in zip_longest(windows, names)}
        new = {k: (self.alm, w, name) for k, (w, name) in named.items() if k not in self.made}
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
                estimator.sum_of_products,
                [self.leg(window) for term in group for window in (term.large, term.small)],
            )
            for group in estimator.groups()
        ]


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
