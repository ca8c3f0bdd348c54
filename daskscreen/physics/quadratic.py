"""Quadratic estimators of τ: sums of products of two filtered copies of a map.

A field x couples modes, ⟨T(ℓ₁)·T(ℓ₂)⟩ = f^x·x(L). With w = 1/C^total inside each leg's band,

    raw^x(L) = ∫ f^x w₁w₂ T₁T₂     R^xy(L) = ∫ f^x f^y w₁w₂     τ_L = Σ_y (R⁻¹)_τy raw^y

and the noise of τ_L is N_L = (R⁻¹)_ττ. The sum is over the target, τ, and over the nuisances that
it is hardened against: lensing, as in Sailer et al. (2025), point sources, and their widths. A
source of width σ couples modes as a point source does, less σ²(ℓ₁² + ℓ₂²)/2.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from daskscreen.physics.filters import Filters
from daskscreen.physics.harmonics import (
    divide,
    eigenvalues,
    integrate,
    multipoles,
    quadrature,
    to_angles,
    to_spectrum,
)
from daskscreen.physics.units import Array

# Toward L = 2·lmax the response vanishes. Under this part of its peak, rounding errors set it.
FAINTEST = 1e-6
# The estimators of `reconstruct`, and how many of lensing and point sources are their nuisances.
HARDENINGS = {"qe": 0, "lhqe": 1, "hardened": 2}
# The share of the hardening against a source's width that is applied. The bias left goes as 1 less
# this, and the added noise as its square.
WIDTH_HARDENING = 0.7
# An edge of S′ rings for RINGING radians over its width in ℓ. The reach allowed for has limits in
# degrees: the CMB's own correlations are as long as the first.
RINGING, REACHES = 7.0, (2.0, 12.0)


class ProductTerm(NamedTuple):
    """One product: the filters of its two legs, and the filter on the product, each by ℓ from 0.

    It is also the function large(ℓ₁)·small(ℓ₂)·on_product(L) of a pair of modes, L = ℓ₁ + ℓ₂.
    """

    large: Array
    small: Array
    on_product: Array


Terms = Sequence[ProductTerm]


class Couplings(NamedTuple):
    """The f in ⟨T(ℓ₁)·T(ℓ₂)⟩ = f·x(L), for x = τ, for κ acting on each leg, and for point sources.

    f^τ = −(C₁ + C₂), and f^κ = 2·(C₁ L·ℓ₁ + C₂ L·ℓ₂)/L², with 2 L·ℓ₁ = L² + (ℓ₁² − ℓ₂²).
    """

    tau: Terms
    kappa_small: Terms
    kappa_large: Terms
    sources: Terms

    @classmethod
    def of(cls, large_cmb: Array, small_cmb: Array, highest: int) -> "Couplings":
        """The couplings for the CMB's spectrum in each leg, and L up to `highest`."""
        one, squared = np.ones(len(large_cmb)), eigenvalues(len(large_cmb) - 1)
        flat, inverse = np.ones(highest + 1), divide(1, eigenvalues(highest))
        first, second = ProductTerm(large_cmb, one, flat), ProductTerm(one, small_cmb, flat)
        return cls(
            [term._replace(on_product=-flat) for term in (first, second)],
            [
                first,
                ProductTerm(large_cmb * squared, one, inverse),
                ProductTerm(large_cmb, -squared, inverse),
            ],
            [
                second,
                ProductTerm(-squared, small_cmb, inverse),
                ProductTerm(one, small_cmb * squared, inverse),
            ],
            [ProductTerm(one, one, flat)],
        )


class ModePairs:
    """Sums over the pairs of modes that add up to each L ≤ `highest`, for ℓ₁ + ℓ₂ ≤ `reach`.

    They are products of correlation functions. Keeping those `within` a few degrees is far
    quicker, and changes nothing for a halo that is smaller.
    """

    def __init__(self, reach: int, highest: int, within: float = math.pi) -> None:
        theta, areas = quadrature(reach + highest + 2)
        self.theta, self.areas, self.highest = theta[theta < within], areas[theta < within], highest
        if within < math.pi:
            self.areas = self.areas * np.sin(np.pi * np.minimum(1 - self.theta / within, 0.5)) ** 2
        self._correlations: dict[bytes, Array] = {}

    def total(self, first: Terms, second: Terms) -> Array:
        """∫ f·g d²ℓ₁/(2π)² by L, where f is the sum of the `first` terms and g of the `second`."""
        groups: dict[bytes, Array] = {}
        for f in first:
            for g in second:
                key = (f.on_product * g.on_product).tobytes()
                both = self._correlation(f.large * g.large) * self._correlation(f.small * g.small)
                groups[key] = groups.get(key, 0) + both
        parts = (
            np.frombuffer(key) * to_spectrum(both * self.areas, self.theta, self.highest)
            for key, both in groups.items()
        )
        return sum(parts, np.zeros(self.highest + 1))

    def _correlation(self, spectrum: Array) -> Array:
        if (key := spectrum.tobytes()) not in self._correlations:
            band = spectrum[: np.flatnonzero(spectrum).max(initial=0) + 1]
            self._correlations[key] = to_angles(band, self.theta)
        return self._correlations[key]


def filtered(terms: Terms, large: Array, small: Array, on_product: Array | float = 1.0) -> Terms:
    """The terms, each times these filters."""
    return [ProductTerm(t.large * large, t.small * small, t.on_product * on_product) for t in terms]


class MapWeights(NamedTuple):
    """A map's `response` to the sky by ℓ (beam times transfer function), and its spectrum."""

    response: Array
    observed: Array

    @property
    def inverse_variance(self) -> Array:
        """The filter that turns the map into w·T, with the beam divided out."""
        return divide(self.response, self.observed)

    def legs(self, filters: Filters, cmb: Array) -> tuple[Array, Array]:
        """The filters of T_L, which is Wiener's, and of T_S, which is w over its largest value."""
        ell = multipoles(filters.lmax)
        small = filters.small(ell) * self.inverse_variance
        large = filters.large(ell) * self.inverse_variance * cmb
        return large, divide(small, np.max(small * self.response))


@dataclass(frozen=True, eq=False)
class QuadraticEstimator:
    """A map of τ that is Σ on_product ∗ [weighting(large ∗ T)·(small ∗ T)] over its `terms`.

    Its `responses`, where they are known, are the filters by L through which the map holds "tau"
    and the convergence, "kappa". `noise` is N_L in sr, for one whose response to τ is 1. One with a
    `reach` is local: its map depends on its finished legs only within that many radians.
    """

    terms: Terms
    weighting: Callable[[Array], Array] = np.asarray
    noise: Array = field(default_factory=lambda: np.zeros(0))
    responses: Mapping[str, Array] = field(default_factory=dict)
    reach: float = 0.0

    @classmethod
    def on_one_band(
        cls,
        band: tuple[int, int],
        tau_band: tuple[int, int],
        cmb: Array,
        weights: MapWeights,
        nuisances: int,
    ) -> Self:
        """The estimator of Schutt et al. (2024), eqs. 9–12, whose legs both lie inside `band`.

        It is hardened against so many `nuisances`, of lensing and then point sources. The ends of
        `tau_band` are included, and are under twice the legs'. `cmb` has no beam.
        """
        (lmin, lmax), (lowest, highest) = band, tau_band
        ell, cmb = multipoles(lmax), cmb[: lmax + 1]
        leg = ((ell > lmin) & (ell < lmax)) * weights.inverse_variance[: lmax + 1]
        responses = _responses_on_one_band(leg * weights.response[: lmax + 1], cmb, highest)
        used = slice(nuisances + 1)
        raw = tau_row(responses[used, used], multipoles(highest) >= max(lowest, 2))
        shares = raw * ((raw[0] > 0) & (raw[0] * FAINTEST * responses[0, 0].max() < 1))
        # The legs are alike, so one of each pair of mirrored terms is enough.
        f = Couplings.of(cmb, cmb, highest)
        terms = _combined([f.tau[1:], f.kappa_large, f.sources][used], shares)
        tau, kappa, _ = np.einsum("xl,xyl->yl", shares, responses[used])
        held = {"tau": tau, "kappa": kappa}
        return cls(filtered(terms, leg, leg), noise=shares[0], responses=held)

    @classmethod
    def on_two_bands(
        cls,
        filters: Filters,
        cmb: Array,
        large_map: MapWeights,
        small_map: MapWeights,
        tau_filter: Array | None = None,
    ) -> Self:
        """A stack's hardened estimator, on legs that share no mode and may be of two maps.

        Its map holds −⟨T_L²⟩·τ_L·tau_filter, which TI divides by ⟨T_L²⟩. Unless that filter is
        given, it is N_L^(−1/2) over its largest value. Arrays end at `filters.lmax`.
        """
        ell, f = multipoles(filters.lmax), Couplings.of(cmb, cmb, filters.lmax)
        large = filters.large(ell) * large_map.inverse_variance
        _, small = small_map.legs(filters, cmb)
        one, squared = np.ones(len(ell)), eigenvalues(filters.lmax)
        widths = [ProductTerm(-squared, one, one), ProductTerm(one, -squared, one)]
        fields = f.tau, [*f.kappa_small, *f.kappa_large], f.sources, widths
        pairs = ModePairs(int(filters.large_edge[1]) + filters.lmax, filters.lmax)
        seen = large * large_map.response, small * small_map.response
        responses = np.zeros((4, 4, len(ell)))
        for x, y in zip(*np.triu_indices(4), strict=True):
            responses[x, y] = responses[y, x] = pairs.total(filtered(fields[x], *seen), fields[y])
        # Beyond the legs' reach, R is rounding error.
        band, own = filters.product(ell) > 0, np.einsum("xxl->lx", responses)
        reached = own > 1e-10 * own[band].max(axis=0)
        points = tau_row(responses[:3, :3], band & reached[:, :3].all(axis=1))
        points = np.pad(points, [(0, 1), (0, 0)])
        change = tau_row(responses, band & reached.all(axis=1)) - points
        noise = np.maximum(points[0] + WIDTH_HARDENING**2 * change[0], 0)
        if tau_filter is None:
            tau_filter = filters.product(ell) * np.sqrt(divide(1, noise))
            tau_filter /= tau_filter.max()
        scale = -integrate((large * cmb) ** 2 * large_map.observed) * tau_filter
        terms = _combined(fields, scale * (points + WIDTH_HARDENING * change))
        reach = float(np.clip(RINGING / filters.product_softness, *np.radians(REACHES)))
        return cls(filtered(terms, large, small), responses={"tau": tau_filter}, reach=reach)

    @property
    def lmax(self) -> int:
        """The highest multipole of its legs."""
        return len(self.terms[0].large) - 1

    @property
    def tau_lmax(self) -> int:
        return len(self.terms[0].on_product) - 1

    def groups(self) -> list[list[ProductTerm]]:
        """Terms with the same filter on their product, which can share a transform."""
        groups: dict[bytes, list[ProductTerm]] = {}
        for term in self.terms:
            groups.setdefault(term.on_product.tobytes(), []).append(term)
        return list(groups.values())

    def sum_of_products(self, *legs: Array) -> Array:
        """Σ a(large)·small, for filtered maps that come in such pairs."""
        pairs = zip(legs[::2], legs[1::2], strict=True)
        first, *others = (np.multiply(self.weighting(large), small) for large, small in pairs)
        return sum(others, first)

    def foreground_bias(self, emission: Array) -> Array:
        """The false τ_L of one object whose emission in the map, in µK sr by ℓ, is in both legs."""
        own = emission[: self.lmax + 1]
        source = ProductTerm(own, own, np.ones(self.tau_lmax + 1))
        return ModePairs(2 * self.lmax, self.tau_lmax).total(self.terms, [source])


def tau_row(responses: Array, wanted: Array) -> Array:
    """(R⁻¹)_τy over (y, L), from R over (x, y, L) with τ first. It is 0 where L is not `wanted`.

    Each nuisance in turn is taken out of the other fields' raw estimates.
    """
    rows = np.eye(len(responses))[..., None] * wanted
    for last in range(len(responses) - 1, 0, -1):
        leaks = divide(responses[:, last], responses[last, last])[:, None]
        rows, responses = rows - leaks * rows[last], responses - leaks * responses[last]
    return divide(rows[0], responses[0, 0])


def _combined(couplings: Sequence[Terms], shares: Array) -> Terms:
    """Σ share·coupling over the fields, in which terms that have the same legs are one."""
    merged: dict[bytes, ProductTerm] = {}
    for terms, share in zip(couplings, shares, strict=True):
        for large, small, on_product in terms:
            legs = large.tobytes() + small.tobytes()
            earlier = merged[legs].on_product if legs in merged else 0
            merged[legs] = ProductTerm(large, small, earlier + share * on_product)
    return list(merged.values())


def _responses_on_one_band(weight: Array, cmb: Array, highest: int) -> Array:
    """R^xy over (x, y, L) for τ, κ and point sources, from the correlations of w·T and C·w·T.

    Gradients enter as slopes. As the differences of Laplacians that `ModePairs` would take, they
    would lose R^κκ at the low L which overlapping legs reach.
    """
    lmax, squared = len(weight) - 1, eigenvalues(highest)
    theta, areas = quadrature(2 * lmax + highest)

    def spectrum(correlation: Array, slope: bool = False) -> Array:
        return to_spectrum(correlation * areas, theta, highest, slope)

    aa, ab, bb = (to_angles(weight * cmb**power, theta) for power in range(3))
    ab_slope, bb_slope = (to_angles(weight * cmb**power, theta, slope=True) for power in (1, 2))
    tau_tau = spectrum(aa * bb + ab**2)
    tau_phi = -spectrum(aa * bb_slope + ab * ab_slope, slope=True)
    # The correlations of the vector A∇B, along and across the line between two points.
    bb_curvature = -to_angles(weight * cmb**2 * eigenvalues(lmax), theta) - bb_slope / np.tan(theta)
    along, across = -aa * bb_curvature - ab_slope**2, -aa * bb_slope / np.sin(theta)
    phi_phi = squared * spectrum(along)
    phi_phi += spectrum((along * np.cos(theta) - across) / np.sin(theta), slope=True)
    tau_s, phi_s, s_s = -spectrum(aa * ab), spectrum(aa * ab_slope, slope=True), spectrum(aa**2) / 2
    matrix = np.array([[tau_tau, tau_phi, tau_s], [tau_phi, phi_phi, phi_s], [tau_s, phi_s, s_s]])
    # κ = L²φ/2, and a source's one term is its own mirror image, so it counts twice.
    scale = np.array([np.ones(highest + 1), divide(2, squared), np.full(highest + 1, 2)])
    return matrix * scale * scale[:, None]
