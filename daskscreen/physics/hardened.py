"""The estimator of τ that is blind to lensing and to the objects' own emission.

It is the lens-hardened estimator of Sailer et al. (2025), on legs that share no mode, and hardened
against point sources too. With w = 1/C^total and the couplings f of `products.Couplings`,

    raw^x(L) = ∫ f^x w₁w₂ T₁T₂     R^xy(L) = ∫ f^x f^y w₁w₂     τ_L = Σ_y (R⁻¹)_τy raw^y

and the noise of τ_L is N_L = (R⁻¹)_ττ. A source of width σ couples modes as a point source does,
less σ²(ℓ₁² + ℓ₂²)/2, so that is a fourth field.
"""

from typing import NamedTuple

import numpy as np

from daskscreen.physics.filters import Filters
from daskscreen.physics.harmonics import divide, eigenvalues, integrate, multipoles
from daskscreen.physics.products import Couplings, ModePairs, ProductTerm, Terms, filtered
from daskscreen.physics.units import Array

# The share of the hardening against a source's width that is applied. The bias left goes as 1 less
# this, and the added noise as its square.
WIDTH_HARDENING = 0.7


class MapWeights(NamedTuple):
    """A map's `response` to the sky by ℓ, which is its beam and its history, and its spectrum."""

    response: Array
    observed: Array

    @property
    def inverse_variance(self) -> Array:
        """The filter that turns the map into w·T, with the beam divided out."""
        return divide(self.response, self.observed)


def hardened_legs(filters: Filters, cmb: Array, weights: MapWeights) -> tuple[Array, Array]:
    """The filters of T_L, which is Wiener's, and of T_S, which is w over its largest value."""
    ell = multipoles(filters.lmax)
    small = filters.small(ell) * weights.inverse_variance
    large = filters.large(ell) * weights.inverse_variance * cmb
    return large, divide(small, np.max(small * weights.response))


def hardened_terms(
    filters: Filters,
    cmb: Array,
    large_map: MapWeights,
    small_map: MapWeights,
    tau_filter: Array | None = None,
) -> tuple[Terms, Array]:
    """The terms of a product map that holds −⟨T_L²⟩·τ_L·filter, which TI divides, and that filter.

    Unless it is given, it is N_L^(−1/2) over its largest value. Arrays end at `filters.lmax`.
    """
    ell, f = multipoles(filters.lmax), Couplings.of(cmb, cmb, filters.lmax)
    large = filters.large(ell) * large_map.inverse_variance
    _, small = hardened_legs(filters, cmb, small_map)
    one, squared = np.ones(len(ell)), eigenvalues(filters.lmax)
    widths = [ProductTerm(-squared, one, one), ProductTerm(one, -squared, one)]
    fields = f.tau, [*f.kappa_small, *f.kappa_large], f.sources, widths
    pairs = ModePairs(int(filters.large_edge[1]) + filters.lmax, filters.lmax)
    seen = large * large_map.response, small * small_map.response
    responses = np.zeros((len(ell), 4, 4))
    for x, y in zip(*np.triu_indices(4), strict=True):
        responses[:, x, y] = responses[:, y, x] = pairs.total(filtered(fields[x], *seen), fields[y])
    band = filters.product(ell) > 0
    points = np.pad(tau_row(responses[:, :3, :3], band), [(0, 1), (0, 0)])
    change = tau_row(responses, band) - points
    shares, noise = points + WIDTH_HARDENING * change, points[0] + WIDTH_HARDENING**2 * change[0]
    if tau_filter is None:
        tau_filter = filters.product(ell) * np.sqrt(divide(1, np.maximum(noise, 0)))
        tau_filter /= tau_filter.max()
    tau, kappa, sources, width = (
        -integrate((large * cmb) ** 2 * large_map.observed) * tau_filter * shares
    )
    # f^τ = −(C₁ + C₂) and f^κ = (C₁ + C₂) + (C₁ − C₂)(ℓ₁² − ℓ₂²)/L² share their first terms.
    groups = (
        (f.tau, kappa - tau),
        ([*f.kappa_small[1:], *f.kappa_large[1:]], divide(kappa, squared)),
        (f.sources, sources),
        (widths, width),
    )
    terms = [term._replace(on_product=share) for group, share in groups for term in group]
    return filtered(terms, large, small), tau_filter


def tau_row(responses: Array, wanted: Array) -> Array:
    """(R⁻¹)_τy over (y, L), from R over (L, x, y). It is 0 where nothing is measured."""
    scale = np.sqrt(np.maximum(np.einsum("lxx->lx", responses), 0))
    # Beyond the legs' reach, R is rounding error.
    wanted = wanted & (scale > 1e-5 * scale[wanted].max(axis=0)).all(axis=1)
    scale = scale[wanted]
    correlations = responses[wanted] / (scale[:, :, None] * scale[:, None, :])
    row = np.zeros(responses.shape[:2])
    row[wanted] = np.linalg.pinv(correlations, 1e-9, hermitian=True)[:, 0] / (scale * scale[:, :1])
    return row.T
