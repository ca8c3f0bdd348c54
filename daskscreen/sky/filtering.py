"""From a map to its legs. Data and simulations both come through here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskscreen.io.fields import Field
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.map_power import completed, deprojected, wiener
from daskscreen.physics.quadratic import MapWeights, ProductTerm, QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.inpainting import HoleSolutions, inpaint
from daskscreen.sky.products import FilteredMaps
from daskscreen.sky.transforms import Alm, Sphere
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

    def split(
        self, space: Workspace, sky: Field, holes: HoleSolutions | None = None
    ) -> dict[str, Field]:
        """Inpaint and filter a sky. Many skies on one footprint may share the solved `holes`."""
        sphere = Sphere(self.footprint.grid, len(self.large) - 1)
        with space.chained() as space:
            inpainted = inpaint(space, self.footprint, sky, self.spectrum, holes)
            return self.fields(space, sphere, sphere.analyse(space, inpainted))

    def fields(self, space: Workspace, sphere: Sphere, alm: Alm) -> dict[str, Field]:
        """`large`, `small` and each product map, from the inpainted map's coefficients."""
        maps, names = FilteredMaps(space, sphere, alm), ("large", "small")
        legs = dict(zip(names, maps.legs([self.large, self.small], names), strict=True))
        return legs | maps.product_maps(self.products)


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
