"""Estimators of τ that are sums of products of two filtered copies of one map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskscreen.physics.units import Array


class ProductTerm(NamedTuple):
    """One product: the filters of its two legs, and the filter on the product, each by ℓ from 0."""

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
