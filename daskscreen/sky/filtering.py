"""From an inpainted map to its legs. Data and simulations both come through here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskscreen.io.fields import Field
from daskscreen.physics import large_leg
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.products import ProductEstimator, ProductTerm
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.products import FilteredMaps, filter_products, synthesised
from daskscreen.sky.transforms import Alm, Sphere
from daskscreen.tasks import Workspace


@dataclass(frozen=True, eq=False)
class LegFilters:
    """The filters that turn a map into its legs, by ℓ, and the estimator of each product map.

    A product map is S′·b[a(T_L)·T_S], as in eq. I15 of the erratum to Schutt et al. (2024).
    """

    large: Array
    small: Array
    products: Mapping[str, ProductEstimator]

    @classmethod
    def of(cls, settings: LegSettings, large: Array) -> Self:
        """`large` is the large leg's filter, before any division by the beam."""
        filters, beam = settings.filters, divided_beam(settings)
        ell = multipoles(filters.lmax)
        term = ProductTerm(large / beam, filters.small(ell) / beam, filters.product(ell) * beam)
        products = {
            name: ProductEstimator([term], lambda t, a=a: a(t, np.nan))  # type: ignore[misc]
            for name, a in settings.products.items()
        }
        return cls(term.large, term.small, products)


def divided_beam(settings: LegSettings) -> Array:
    """The beam that is divided out of the legs, or 1 if it is left in."""
    divided = settings.filters.on_product and settings.beam is not None
    return np.asarray(settings.beam) if divided else np.ones(settings.filters.lmax + 1)


def expected_spectra(settings: LegSettings, measured: Array | None) -> tuple[Array, Array]:
    """The CMB's spectrum, and the map's as observed: the given one, or one made from `measured`."""
    lmax = settings.filters.lmax
    cmb = large_leg.cmb_spectrum(settings.stokes, lmax)
    if settings.spectrum is not None:
        return cmb, settings.spectrum[: lmax + 1]
    signal = cmb * np.asarray(settings.beam) ** 2
    if measured is None:
        return cmb, signal
    return cmb, large_leg.without_cosmic_variance(measured[: lmax + 1], signal)


def large_filter(settings: LegSettings, measured: Array | None) -> Array:
    """F_L, with the Wiener weights and the deprojection that were asked for."""
    ell = np.arange(settings.filters.lmax + 1.0)
    large = band = settings.filters.large(ell)
    if settings.beam is None:
        return large
    cmb, observed = expected_spectra(settings, measured)
    if settings.wiener:
        large = band * large_leg.wiener(cmb * settings.beam**2, observed)
    if settings.foreground is not None:
        kept = settings.beam / divided_beam(settings)
        disk = Apertures.disk(settings.disk).windows(ell)[0]
        total = observed / divided_beam(settings) ** 2
        large = large_leg.deprojected(large, band, disk, settings.foreground * kept, total)
    return large


def split_legs(space: Workspace, sphere: Sphere, alm: Alm, filters: LegFilters) -> dict[str, Field]:
    """`large`, `small` and each product map."""
    maps = FilteredMaps(space, sphere, alm)
    legs = {"large": maps.leg(filters.large, "large"), "small": maps.leg(filters.small, "small")}
    for name, estimator in filters.products.items():
        product = filter_products(space, sphere.grid, estimator, maps.products(estimator))
        legs[name] = synthesised(space, sphere, product, name=name)
        space.free(*(part for part, _ in product.parts))
    return legs
