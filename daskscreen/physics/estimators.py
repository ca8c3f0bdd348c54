"""The estimators, each a declaration over the same sums.

With u an object's weight, x its tracer and T an aperture's value, the sums are Σ u·a(x)·T,
Σ u·a(x), Σ u·b(x), Σ u and Σ u·a(x)·x, apart for each sign of T_L. A screening estimator is
−Σ u·a·T_S / Σ u·b: eq. 24 of Schutt et al. (2024) for ti, eq. 25 for qe and eq. 27 for signed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from daskscreen.physics.units import SYMBOLS, Array, quantity_of

# A function of the tracer, and of the variance of T_L over the map.
Weighting = Callable[[Array, float], Array]
# T_CMB/c, in µK per km/s.
KSZ_PER_VELOCITY = 2.7255e6 / 299_792.458
# T_L counts as having one sign if the other has under this share of its Σ u·a.
ONE_SIGN = 0.01


class Sums(NamedTuple):
    """One estimator's sums. The last axis is the aperture in `product`, and 1 long in the rest.

    The last three serve the errors and the checks: Σ u·x², Σ (u·a)², and Σ (u·a·T)² in the first
    aperture.
    """

    product: Array
    a: Array
    b: Array
    weight: Array
    response: Array
    tracer_square: Array
    a_square: Array
    product_square: Array

    @classmethod
    def unpack(cls, packed: Array) -> Self:
        """The sums in one array, whose last axis holds the apertures and then the other sums."""
        return cls(packed[..., :-SCALARS], *(packed[..., n, None] for n in range(-SCALARS, 0)))

    @classmethod
    def of_both_signs(cls, packed: Array) -> Self:
        """The sums at each node, from packed ones over (node, sign of T_L, …)."""
        return cls.unpack(np.einsum("ns...->n...", packed))

    def pack(self) -> Array:
        return np.concatenate(self, axis=-1)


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
    """A way to weight objects: `a` in the numerator and `b` in the denominator.

    `finish` turns sums into a numerator and a denominator, and may read those of `needs`.
    `product` names the estimator whose map S′[a(T_L)·T_S] it uses under a product filter.
    `powers` says that a and b go as these powers of the tracer, on each side of its zero. With
    low ones it can be summed on a grid, and otherwise it is summed object by object.
    """

    a: Weighting
    b: Weighting
    tracer: Literal["t_large", "velocity", "none"] = "t_large"
    finish: Callable[[Sums, Mapping[str, Sums]], tuple[Array, Array]] = _screening
    product: str = ""
    needs: tuple[str, ...] = ()
    uses_variance: bool = False
    needs_threshold: bool = False
    powers: tuple[int, int] | None = None

    def factors(self, sign: int, variance: float) -> tuple[float, float]:
        """a and b over their powers of the tracer, where T_L has this sign."""
        assert self.powers is not None
        sign = sign if self.filtered else 1
        pairs = zip((self.a, self.b), self.powers, strict=True)
        a, b = (float(f(np.array([sign + 0.0]), variance)[0]) * sign**n for f, n in pairs)
        return a, b

    @property
    def suits_grid(self) -> bool:
        """Whether no sum has more than the square of the tracer, which is all that a grid holds."""
        return self.powers is not None and self.powers[0] in (0, 1) and self.powers[1] in (0, 1, 2)

    @property
    def is_linear(self) -> bool:
        """Whether a and b are the same powers on both sides of zero, so that no sign is needed."""
        return self.powers is not None and self.factors(1, 1) == self.factors(-1, 1)

    @property
    def filtered(self) -> bool:
        return self.tracer == "t_large"


ESTIMATORS = {
    "ti": Estimator(lambda t, _: t, lambda t, _: t * t, product="ti", powers=(1, 2)),
    "signed": Estimator(
        lambda t, _: np.sign(t), lambda t, _: np.abs(t), product="signed", powers=(0, 1)
    ),
    "qe": Estimator(
        lambda t, _: t,
        lambda t, var: np.full_like(t, var),
        product="ti",
        uses_variance=True,
        powers=(1, 0),
    ),
    "qe-local": Estimator(
        lambda t, var: var / t,
        lambda t, var: (var / t) ** 2,
        uses_variance=True,
        needs_threshold=True,
    ),
    "mean": Estimator(lambda one, _: one, lambda one, _: one, "none", _average, powers=(0, 0)),
    "ksz": Estimator(
        lambda v, _: v,
        lambda v, _: v * v,
        "velocity",
        _velocity_weighted,
        needs=("mean",),
        powers=(1, 2),
    ),
}


def is_filtered(name: str) -> bool:
    """Whether a result's estimator read the legs. One that is no longer declared did."""
    return name not in ESTIMATORS or ESTIMATORS[name].filtered


def measured_by(name: str, attrs: Mapping[str, str]) -> str:
    """The quantity in an estimator's profile, from the attributes of its result or fit."""
    held = SYMBOLS[quantity_of(attrs)]
    if not is_filtered(name):
        return held
    return "filtered τ" if held == "T" else f"modulation of {held}"


def sampled(weighting: Weighting, points: int = 100_000) -> Array:
    """A weighting's values over all likely tracers. Unlike its name, they tell it from another."""
    tracer = np.sinh(np.linspace(-12, 12.1, points))
    with np.errstate(all="ignore"):
        return np.array([np.broadcast_to(weighting(tracer, v), points) for v in (40.0, 8000.0)])


@dataclass(frozen=True)
class Channel:
    """One estimator on one of a map's fields: what gives a row of the result.

    `field` holds the apertures that it stacks, and its estimator names the tracer that weights
    them. In a product map, a(T_L) is already applied. A channel that is not `reported` is summed
    only because another needs it. `map` is 0 for the first map, and then counts those compared.
    The `hardened` TI always has its signs balanced, and weights objects by its total variance.
    """

    name: str
    estimator: Estimator
    field: str
    in_product: bool = False
    reported: bool = True
    map: int = 0
    hardened: bool = False

    @property
    def source(self) -> str:
        """The name of the channel's field among those of all the maps."""
        return field_of_map(self.field, self.map)


def field_of_map(field: str, number: int) -> str:
    return f"{field} of map {number}" if number else field


@dataclass(frozen=True)
class ProfileRatio:
    """The last step of a stack, from packed Sums over (…, sign, channel) to profiles.

    They are those of one `map`, or with None of all. A kSZ profile is divided by the
    `velocity_correlation` of the catalog's velocities with the true ones. Those have the
    rms `velocity_rms` in km/s, or else the catalog's.
    """

    channels: tuple[Channel, ...]
    balance: bool = False
    velocity_correlation: float = 1.0
    map: int | None = 0
    velocity_rms: float | None = None

    @property
    def reported(self) -> list[Channel]:
        return [c for c in self.channels if c.reported and self.map in (None, c.map)]

    def fraction(self, sums: Array) -> tuple[Array, Array]:
        """Numerators over (…, channel, aperture), and denominators over (…, channel, 1)."""
        numerators, denominators = [], []
        with np.errstate(divide="ignore", invalid="ignore"):
            by_map = self._by_map(sums)
            for channel in self.reported:
                own, estimator = by_map[channel.map], channel.estimator
                numerator, denominator = estimator.finish(own[channel.name], own)
                numerators.append(numerator)
                moving = estimator.tracer == "velocity"
                denominators.append(denominator * (self.velocity_correlation if moving else 1))
        return np.stack(numerators, axis=-2), np.stack(denominators, axis=-2)

    def profile(self, sums: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(*self.fraction(sums))

    def response(self, sums: Array) -> Array:
        """Each channel's response to a halo, over that of TI or of the plain mean.

        It is Σ u·a·x / Σ u·b or, for kSZ, T_CMB·σ_v/c in µK, with σ_v the true velocities' rms.
        """
        factors = []
        with np.errstate(divide="ignore", invalid="ignore"):
            by_map = self._by_map(sums)
            for channel in self.reported:
                own = by_map[channel.map][channel.name]
                if channel.estimator.tracer == "velocity":
                    variance = own.tracer_square / own.weight - (own.a / own.weight) ** 2
                    rms = np.full(1, self.velocity_rms) if self.velocity_rms else np.sqrt(variance)
                    factors.append(KSZ_PER_VELOCITY * rms)
                else:
                    factors.append(own.response / own.b)
        return np.concatenate(factors)

    def slopes(self, sums: Array) -> Array:
        """A profile is linear in the sums Σ u·a·T. Its slopes, over (reported, sign, channel)."""
        shape = sums.shape[:-1]
        one_each = np.eye(sums[..., 0].size).reshape(*shape, -1)
        return self.profile(Sums.unpack(sums)._replace(product=one_each).pack()).reshape(-1, *shape)

    def _by_map(self, sums: Array) -> dict[int, dict[str, Sums]]:
        asked = np.c_[[self.balance and c.estimator.filtered for c in self.channels]]
        unasked = np.c_[[c.hardened for c in self.channels]]
        if asked.any() or unasked.any():
            # Scaling the majority sign until Σ u·a = 0 is the mean over all random discards.
            size = np.abs(Sums.unpack(sums).a)
            shares = size.min(axis=-3, keepdims=True) / size
            # Where T_L has one sign, nothing tells emission from screening.
            both_signs = shares.min(axis=-3, keepdims=True) > ONE_SIGN
            sums = sums * np.where(np.where(unasked, both_signs, asked), shares, 1)
        by_map: dict[int, dict[str, Sums]] = {channel.map: {} for channel in self.channels}
        for channel, own in zip(self.channels, np.moveaxis(sums.sum(axis=-3), -2, 0), strict=True):
            by_map[channel.map][channel.name] = Sums.unpack(own)
        return by_map
