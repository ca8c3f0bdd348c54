"""The estimators, each a declaration over the same sums.

With u an object's weight, x its tracer and T an aperture's value, the sums are Σ u·a(x)·T,
Σ u·a(x), Σ u·b(x), Σ u and Σ u·a(x)·x, apart for each sign of T_L.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from daskscreen.physics.units import Array

# A function of the tracer, and of the variance of T_L over the map.
Weighting = Callable[[Array, float], Array]


class Sums(NamedTuple):
    """One estimator's sums. The last axis is the aperture in `product`, and 1 long in the rest."""

    product: Array
    a: Array
    b: Array
    weight: Array
    response: Array


SCALARS = len(Sums._fields) - 1


def _screening(own: Sums, others: Mapping[str, Sums]) -> tuple[Array, Array]:
    return -own.product, own.b


def _average(own: Sums, others: Mapping[str, Sums]) -> tuple[Array, Array]:
    return own.product, own.b


def _velocity_weighted(own: Sums, others: Mapping[str, Sums]) -> tuple[Array, Array]:
    """−std(v)·Σ u·v·T and Σ u·v², with the weighted mean of v taken out of v."""
    mean = own.a / own.weight
    scatter = own.b - mean * own.a
    return -np.sqrt(scatter / own.weight) * (own.product - mean * others["mean"].product), scatter


@dataclass(frozen=True)
class Estimator:
    """`finish` turns sums into a numerator and a denominator, and may read those of `needs`.

    `product` names the estimator whose map S′[a(T_L)·T_S] it uses under a product filter.
    """

    a: Weighting
    b: Weighting
    tracer: Literal["t_large", "velocity", "none"] = "t_large"
    finish: Callable[[Sums, Mapping[str, Sums]], tuple[Array, Array]] = _screening
    product: str | None = None
    needs: tuple[str, ...] = ()
    uses_variance: bool = False
    needs_threshold: bool = False

    @property
    def filtered(self) -> bool:
        return self.tracer == "t_large"


ESTIMATORS = {
    "ti": Estimator(lambda t, _: t, lambda t, _: t * t, product="ti"),
    "signed": Estimator(lambda t, _: np.sign(t), lambda t, _: np.abs(t), product="signed"),
    "qe": Estimator(
        lambda t, _: t, lambda t, var: np.full_like(t, var), product="ti", uses_variance=True
    ),
    "qe-local": Estimator(
        lambda t, var: var / t,
        lambda t, var: (var / t) ** 2,
        uses_variance=True,
        needs_threshold=True,
    ),
    "mean": Estimator(lambda one, _: one, lambda one, _: one, "none", _average),
    "ksz": Estimator(
        lambda v, _: v, lambda v, _: v * v, "velocity", _velocity_weighted, needs=("mean",)
    ),
}


def with_needs(names: Sequence[str]) -> tuple[str, ...]:
    """The estimators whose sums must be taken: these, then those that they read."""
    needed = [need for name in names for need in ESTIMATORS[name].needs]
    return tuple(dict.fromkeys([*names, *needed]))


@dataclass(frozen=True)
class Reduction:
    """The last step, on sums over (…, sign, estimator of `with_needs`, aperture + SCALARS)."""

    names: tuple[str, ...]
    balance: bool = False

    def fraction(self, sums: Array) -> tuple[Array, Array]:
        """Numerators over (…, estimator, aperture), and denominators over (…, estimator, 1)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            by_name = self._by_name(sums)
            parts = [ESTIMATORS[name].finish(by_name[name], by_name) for name in self.names]
        numerators, denominators = zip(*parts, strict=True)
        return np.stack(numerators, axis=-2), np.stack(denominators, axis=-2)

    def profile(self, sums: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(*self.fraction(sums))

    def response(self, sums: Array) -> Array:
        """Σ u·a·T_L / Σ u·b: each screening estimator's response to τ, over that of TI."""
        by_name = self._by_name(sums)
        return np.concatenate([by_name[name].response / by_name[name].b for name in self.names])

    def coefficients(self, sums: Array) -> Array:
        """The profile is linear in the sums Σ u·a·T. Its slopes, over (estimator, sign, summed)."""
        signs, summed, _ = sums.shape
        units = np.eye(signs * summed).reshape(signs, summed, -1)
        probe = np.concatenate([units, sums[..., -SCALARS:]], axis=-1)
        return self.profile(probe).reshape(-1, signs, summed)

    def _by_name(self, sums: Array) -> dict[str, Sums]:
        if self.balance:
            # Scaling the majority sign until Σ u·a = 0 is the mean over all random discards.
            size = np.abs(sums[..., -SCALARS, None])
            sums = sums * size.min(axis=-3, keepdims=True) / size
        both = np.moveaxis(sums.sum(axis=-3), -2, 0)
        return {
            name: Sums(*np.split(own, range(-SCALARS, 0), axis=-1))
            for name, own in zip(with_needs(self.names), both, strict=True)
        }
