"""Filters by ℓ: those that split a map into its legs, and those that it has been through."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from daskscreen.errors import InputError, check_limit
from daskscreen.physics.units import ARCMIN, FWHM_PER_SIGMA, Array

Edge = tuple[float, float]
# Smooth filters fall to 0 over this many multipoles below lmax, or over its last tenth.
ROLL_OFF = 300


@dataclass(frozen=True)
class Filters:
    """The multipole cuts that define the legs. An edge is a quarter sine between two multipoles.

    With a `product_edge`, the beam is divided out of both legs and rings act on S′[a(T_L)·T_S].
    For `hardened`, S′ is the band in which its map of τ is kept.

    `smooth` edges are the sine's square, and T_S then has one below lmax too. Their ringing dies
    within a degree or two, where a sharp cut carries a bright source over many.
    """

    name: str = "schutt24"
    lmin: float = 30
    large_edge: Edge = (2000, 2150)
    small_edge: Edge = (2350, 2500)
    lmax: int = 5950
    product_edge: Edge | None = None
    product_end: Edge | None = None
    smooth: bool = False

    @classmethod
    def preset(cls, name: str, **cuts: Any) -> Self:
        """A preset with some cuts set by hand, checked. A cut of None is the preset's."""
        given = {key: cut for key, cut in cuts.items() if cut is not None}
        filters = cls(name, **PRESETS[name] | given)
        if name == "schutt24" and (filters.product_edge or filters.product_end):
            raise InputError("schutt24 has no product filter S′. Use --filters lensing-safe.")
        if filters.product_edge and not filters.product_end:
            end = filters.lmax - filters.large_edge[1]
            fall = end - (filters.product_edge[1] - filters.product_edge[0]), end
            filters = replace(filters, product_end=filters._end if filters.has_nuisances else fall)
        filters._check()
        return filters

    @property
    def on_product(self) -> bool:
        return self.product_edge is not None

    @property
    def has_nuisances(self) -> bool:
        """Whether the legs feed an estimator that is hardened, and weights them by the spectrum."""
        return self.name == "hardened"

    @property
    def default_disk(self) -> float:
        """The radius in arcmin over which T_L is averaged. A product map takes it at a point."""
        return 0.0 if self.on_product else 6 * math.sqrt(2)

    def large(self, ell: Array) -> Array:
        """F_L, the filter of the large leg (Schutt et al. 2024, eq. G1)."""
        return (ell > self.lmin) * self._fall(ell, self.large_edge)

    def small(self, ell: Array) -> Array:
        """F_S, the filter of the small leg (Schutt et al. 2024, eq. G2)."""
        end = self._fall(ell, self._end) if self.smooth else ell < self.lmax
        return self._rise(ell, self.small_edge) * end

    def product(self, ell: Array) -> Array:
        """S′, the filter on the legs' product (the erratum's eq. I6), or 1 if there is none."""
        if self.product_edge is None or self.product_end is None:
            return np.ones(len(ell))
        return self._rise(ell, self.product_edge) * self._fall(ell, self.product_end)

    @property
    def product_softness(self) -> float:
        """The width in multipoles of the narrower edge of S′."""
        return min(edge[1] - edge[0] for edge in (self.product_edge, self.product_end) if edge)

    @property
    def _end(self) -> Edge:
        return self.lmax - min(ROLL_OFF, self.lmax // 10), self.lmax

    def _rise(self, ell: Array, edge: Edge) -> Array:
        return rise(ell, edge) ** (1 + self.smooth)

    def _fall(self, ell: Array, edge: Edge) -> Array:
        return self._rise(-ell, (-edge[1], -edge[0]))

    def _check(self) -> None:
        check_limit("lmax", self.lmax, "--lmax")
        for name in ("large_edge", "small_edge", "product_edge"):
            _check_edge(name, getattr(self, name))
        large, small = self.large_edge[1], self.small_edge[1]
        if not 0 <= self.lmin < large:
            raise InputError(f"--lmin {self.lmin:g} leaves no large leg. Choose 0 to {large:g}.")
        if large > self.small_edge[0]:
            raise InputError(
                f"The filters overlap: the large leg ends at ℓ = {large:g}, after the small leg "
                f"starts at {self.small_edge[0]:g}. Shared modes fake a τ. "
                "Lower --large-edge or raise --small-edge."
            )
        if self.lmax <= small:
            raise InputError(
                f"--lmax {self.lmax} leaves no small leg, which rises until ℓ = {small:g}. "
                "Raise --lmax, or lower --small-edge and --large-edge."
            )
        if self.product_edge and self.product_end:
            self._check_product(self.product_edge, self.product_end)

    def _check_product(self, start: Edge, fall: Edge) -> None:
        large, small = self.large_edge[1], self.small_edge[1]
        gap, low, high = self.small_edge[0] - large, large + small, self.lmax - large
        window = f"ℓ_large + ℓ_small = {low:g} < L < lmax − ℓ_large = {high:g}"
        if not self.has_nuisances and (low >= high or start[1] > fall[0]):
            raise InputError(
                f"The S′ window is empty: it needs {window}, with room for its edges. "
                "Lower --large-edge or --small-edge, or raise --lmax."
            )
        _check_edge("product_end", fall)
        if self.has_nuisances and not gap < start[0] < fall[0] < fall[1] <= self.lmax:
            raise InputError(
                f"hardened measures τ from L = {gap:g} to --lmax {self.lmax}. Put "
                "--product-edge, and then --product-end, inside that."
            )
        if not self.has_nuisances and (start[0] < low or fall[1] > high):
            raise InputError(
                f"S′ lets lensing in unless {window}. "
                "Move --product-edge and --product-end inside that window."
            )


CUTS = tuple(field.name for field in fields(Filters) if field.name not in ("name", "smooth"))
PRESETS: dict[str, dict[str, Any]] = {
    "schutt24": {},
    "lensing-safe": {
        "large_edge": (600, 650),
        "small_edge": (850, 900),
        "product_edge": (1550, 1650),
    },
    "hardened": {
        "large_edge": (950, 1150),
        "small_edge": (1300, 1500),
        "product_edge": (1450, 1650),
        "smooth": True,
    },
}


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """What a map-maker did to the signal beyond the beam: an `amplitude` by ℓ, and a `cut`.

    The Fourier cut (LX, LY) removed the modes with |ℓx| < LX or |ℓy| < LY, of the noise too.
    """

    amplitude: Array
    cut: tuple[float, float] = (0.0, 0.0)

    @property
    def kept_share(self) -> Array:
        """The share of the modes at each ℓ that the cut leaves."""
        return share_outside_cut(np.arange(len(self.amplitude)), *self.cut)

    @property
    def mean(self) -> Array:
        """The signal's amplitude, averaged over direction."""
        return self.amplitude * self.kept_share

    @property
    def mean_square(self) -> Array:
        """The share of the signal's power that is left, averaged over direction."""
        return self.amplitude**2 * self.kept_share


def share_outside_cut(ell: Array, lx: Array | float, ly: float) -> Array:
    """The share of the flat sky's modes at each ℓ that have |ℓx| ≥ lx and |ℓy| ≥ ly."""
    x, y = (np.minimum(limit / np.maximum(ell, 1e-9), 1) for limit in (lx, ly))
    return np.maximum(np.arccos(x) - np.arcsin(y), 0) / (np.pi / 2)


def pixel_window(lmax: int, side: float) -> Array:
    """The window of a square pixel whose side is in radians, averaged over direction."""
    ell, angle = np.arange(lmax + 1)[:, None], (np.arange(8) + 0.5) * np.pi / 32
    x, y = (np.sinc(ell * side * f(angle) / (2 * np.pi)) for f in (np.cos, np.sin))
    return np.mean(x * y, axis=1)


def fine_window(lmax: int) -> Array:
    """A filter that keeps noise and compact sources, and little of the CMB. It rings little."""
    return np.sin(np.pi * np.clip((np.arange(lmax + 1) / lmax - 0.25) / 0.75, 0, 1)) ** 2


def gaussian(ell: Array, fwhm: float) -> Array:
    """exp(−ℓ(ℓ+1)σ²/2): a Gaussian beam, or a profile of unit integral, of FWHM in arcmin."""
    return np.exp(-ell * (ell + 1.0) * (fwhm * ARCMIN / FWHM_PER_SIGMA) ** 2 / 2)


def rise(ell: Array, edge: Edge) -> Array:
    """A quarter sine, from 0 below an edge to 1 above it."""
    return np.sin(np.pi / 2 * np.clip((ell - edge[0]) / (edge[1] - edge[0]), 0, 1))


def equivalent_fwhm(beam: Array) -> float:
    """The FWHM in arcmin of the Gaussian that has this b_ℓ where it has fallen to a half."""
    ell = max(int(np.sum(beam > 0.5)) - 1, 1)
    variance = -2 * math.log(np.clip(beam[ell], 1e-9, 1)) / (ell * (ell + 1))
    return math.sqrt(abs(variance)) * FWHM_PER_SIGMA / ARCMIN


def _check_edge(name: str, edge: Edge | None) -> None:
    if edge is not None and not (len(edge) == 2 and 0 <= edge[0] < edge[1] < np.inf):
        flag = name.replace("_", "-")
        raise InputError(f"--{flag} {edge}: give two multipoles, the lower one first.")
