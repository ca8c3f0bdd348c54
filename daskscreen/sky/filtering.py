"""From an inpainted map to its legs. Data and simulations both come through here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskscreen.io.fields import Field
from daskscreen.physics import large_leg
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.map_power import MapPower, completed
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


def assumed_beam(settings: LegSettings) -> Array:
    """The map's beam or, if it has none, one that suits --lmax as ACT's suits the default."""
    lmax, beam = settings.filters.lmax, settings.beam
    return (
        gaussian(multipoles(lmax), 1.6 * Filters.lmax / lmax) if beam is None else beam[: lmax + 1]
    )


def expected_cmb(settings: LegSettings) -> Array:
    """The CMB's power in the map."""
    cmb = large_leg.cmb_spectrum(settings.stokes, settings.filters.lmax)
    return cmb * assumed_beam(settings) ** 2 * settings.history.mean_square


def map_power(settings: LegSettings, spectrum: Array, area: float) -> MapPower:
    """The signal and the noise in a map's spectrum, which holds for `area` sr."""
    spectrum, kept_share = spectrum[: settings.filters.lmax + 1], settings.history.kept_share
    return MapPower.of(spectrum, expected_cmb(settings), kept_share, area)


def large_filter(settings: LegSettings, spectrum: Array | None, area: float = math.inf) -> Array:
    """F_L, with the Wiener weights and the deprojection that were asked for."""
    ell = multipoles(settings.filters.lmax)
    large = band = settings.filters.large(ell)
    if not settings.needs_spectrum:
        return large
    assert settings.beam is not None and spectrum is not None
    signal = expected_cmb(settings)
    if settings.spectrum is None:
        observed = map_power(settings, spectrum, area).observed
    else:
        observed = completed(spectrum, lambda: signal)
    if settings.wiener:
        large = band * large_leg.wiener(signal, observed)
    if settings.foreground is not None:
        divided, disk = divided_beam(settings), Apertures.disk(settings.disk).windows(ell)[0]
        seen = settings.foreground * settings.beam * settings.history.mean / divided
        # Modes that the map has lost must not look like clean ones.
        floor = 0.1 * large_leg.cmb_spectrum(settings.stokes, len(ell) - 1) * settings.beam**2
        total = np.maximum(observed, floor) / divided**2
        large = large_leg.deprojected(large, band, disk, seen, total)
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
