"""Estimators of τ that are sums of products of two filtered copies of one map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskscreen.physics.harmonics import divide, eigenvalues, quadrature, to_angles, to_spectrum
from daskscreen.physics.units import Array


class ProductTerm(NamedTuple):
    """One product: the filters of its two legs, and the filter on the product, each by ℓ from 0.

    It is also the function large(ℓ₁)·small(ℓ₂)·on_product(L) of a pair of modes, L = ℓ₁ + ℓ₂.
    """

    large: Array
    small: Array
    on_product: Array


@dataclass(frozen=True, eq=False)
class ProductEstimator:
    """A map of τ that is Σ on_product ∗ [weighting(large ∗ T)·(small ∗ T)] over its `terms`."""

    terms: Sequence[ProductTerm]
    weighting: Callable[[Array], Array] = np.asarray

    @property
    def lmax(self) -> int:
        return len(self.terms[0].on_product) - 1

    def groups(self) -> list[list[ProductTerm]]:
        """Terms with the same filter on their product, which can share a transform."""
        groups: dict[bytes, list[ProductTerm]] = {}
        for term in self.terms:
            groups.setdefault(term.on_product.tobytes(), []).append(term)
        return list(groups.values())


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
        """For the CMB's spectrum in each leg, and L up to `highest`."""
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
