"""From an inpainted map to its legs. Data and simulations both come through here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from daskscreen.io.fields import Field
from daskscreen.physics import large_leg
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.hardened import MapWeights, hardened_legs, hardened_terms
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.map_power import MapPower, completed
from daskscreen.physics.products import ProductEstimator, ProductTerm, Terms
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.products import FilteredMaps
from daskscreen.sky.transforms import Alm, Sphere
from daskscreen.tasks import Workspace


@dataclass(frozen=True, eq=False)
class LegFilters:
    """The filters that turn a map into its legs, by ℓ, and the estimator of each product map.

    A product map is S′·b[a(T_L)·T_S], as in eq. I15 of the erratum to Schutt et al. (2024). The
    hardened one follows from the map's `weights`, and holds τ through `tau_filter`.
    """

    large: Array
    small: Array
    products: Mapping[str, ProductEstimator]
    weights: MapWeights | None = None
    tau_filter: Array | None = None

    @classmethod
    def of(
        cls, settings: LegSettings, large: Array, weights: MapWeights | None = None
    ) -> "LegFilters":
        """`large` is the large leg's filter, before any division by the beam."""
        filters, beam = settings.filters, divided_beam(settings)
        if weights is None:
            own = cls(large / beam, filters.small(multipoles(filters.lmax)) / beam, {})
        else:
            own = cls(*hardened_legs(filters, _cmb(settings), weights), {}, weights)
        return own.with_large(settings, own)

    def with_large(
        self, settings: LegSettings, other: "LegFilters", tau_filter: Array | None = None
    ) -> "LegFilters":
        """This map's T_S with another's T_L, and their products."""
        filters = settings.filters
        on_product = filters.product(multipoles(filters.lmax)) * divided_beam(settings)
        terms: Terms = [ProductTerm(other.large, self.small, on_product)]
        if settings.products and self.weights and other.weights:
            maps = other.weights, self.weights
            terms, tau_filter = hardened_terms(filters, _cmb(settings), *maps, tau_filter)
        products = {
            name: ProductEstimator(terms, lambda t, a=a: a(t, np.nan))  # type: ignore[misc]
            for name, a in settings.products.items()
        }
        return LegFilters(other.large, self.small, products, self.weights, tau_filter)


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
    return _cmb(settings) * assumed_beam(settings) ** 2 * settings.history.mean_square


def map_power(settings: LegSettings, spectrum: Array, area: float) -> MapPower:
    """The signal and the noise in a map's spectrum, which holds for `area` sr."""
    spectrum, kept_share = spectrum[: settings.filters.lmax + 1], settings.history.kept_share
    return MapPower.of(spectrum, expected_cmb(settings), kept_share, area)


def leg_filters(
    settings: LegSettings, spectrum: Array | None, area: float = math.inf
) -> LegFilters:
    """The filters for a map whose `spectrum` was measured on `area` sr, unless it was given."""
    if not settings.filters.is_hardened:
        return LegFilters.of(settings, large_filter(settings, spectrum, area))
    assert spectrum is not None
    if settings.spectrum is not None:
        spectrum, area = completed(spectrum, lambda: expected_cmb(settings)), 4 * math.pi
    # Modes that the map has lost, declared or not, must not look like clean ones.
    power = map_power(settings, spectrum, area)
    response = divided_beam(settings) * settings.history.mean * power.kept
    return LegFilters.of(settings, np.zeros(0), MapWeights(response, power.observed))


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
        divided, disk = divided_beam(settings), Annuli.disk(settings.disk).windows(ell)[0]
        seen = settings.foreground * settings.beam * settings.history.mean / divided
        # Modes that the map has lost must not look like clean ones.
        floor = 0.1 * _cmb(settings) * settings.beam**2
        total = np.maximum(observed, floor) / divided**2
        large = large_leg.deprojected(large, band, disk, seen, total)
    return large


def split_legs(space: Workspace, sphere: Sphere, alm: Alm, filters: LegFilters) -> dict[str, Field]:
    """`large`, `small` and each product map."""
    maps = FilteredMaps(space, sphere, alm)
    legs = {"large": maps.leg(filters.large, "large"), "small": maps.leg(filters.small, "small")}
    return legs | maps.product_maps(filters.products)


def _cmb(settings: LegSettings) -> Array:
    return large_leg.cmb_spectrum(settings.stokes, settings.filters.lmax)
