"""What a stack is expected to measure around a halo, and with what noise.

A halo couples the modes of the CMB, as `quadratic.Couplings` has it. A profile is then linear in
the halo's τ_L and κ_L: ∫_L kernel·τ_L, with one kernel for each ring.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from daskscreen.physics import harmonics
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Weighting
from daskscreen.physics.filters import Filters
from daskscreen.physics.harmonics import convolve, divide, integrate, multipoles
from daskscreen.physics.quadratic import Couplings, ModePairs, ProductTerm, Terms, filtered
from daskscreen.physics.units import Array

# A stack feels nothing of a halo beyond this many radians, times 1/lmax: 14° for the paper's.
FURTHEST = 1500


class MapModel(NamedTuple):
    """What a map holds, by ℓ: the `cmb` through a `beam`, in an `observed` spectrum with noise.

    `transfer` is what the map keeps of the sky's amplitude, beyond the beam.
    """

    beam: Array
    cmb: Array
    observed: Array
    transfer: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class StackModel:
    """The expected profile and noise of a stack. Its arrays run at least to `filters.lmax`.

    `large` is the large leg's whole filter, applied after any division by the beam, and `disk`
    is the aperture of t_large. Both legs come from `sky`, unless T_L has a `large_map` of its own.
    Halo profiles have no beam, and run at least to `halo_lmax`.

    Under a product filter, `terms` are those of the product map, if not the preset's one term. A
    `threshold` (on |T_L| at the object, in µK; the estimator's a) then changes the profile.

    Profiles are those of TI. To first order, the signed estimator and the stacked QE share them.
    """

    filters: Filters
    sky: MapModel
    large: Array
    rings: Annuli
    disk: Annuli
    threshold: tuple[float, Weighting] | None = None
    terms: Terms = ()
    large_map: MapModel | None = None

    @property
    def halo_lmax(self) -> int:
        """The highest multipole of a halo's profile that enters the stack."""
        return self.filters.lmax if self.filters.on_product else self._reach

    @cached_property
    def large_power(self) -> Array:
        """The spectrum of t_large, whose integral is the denominator ⟨t_large²⟩."""
        return self._large_filter**2 * self._maps[0].observed

    @cached_property
    def tau_kernel(self) -> Array:
        """The response to a τ_L that screens both legs, over (ring, L)."""
        return self._kernel(self._couplings.tau)

    @cached_property
    def kappa_kernels(self) -> tuple[Array, Array]:
        """The false τ from κ_L through the lensing of the small leg, and through the large."""
        return self._kernel(self._couplings.kappa_small), self._kernel(self._couplings.kappa_large)

    def tau_response(self, tau: Array) -> Array:
        """The profile of a halo that screens both legs."""
        return integrate(self.tau_kernel * self._halo(tau))

    def filtered_profile(self, tau: Array) -> Array:
        """τ through the beam, filters and rings: the response if T_L were flat across the halo."""
        if len(self._terms) > 1:  # The hardened estimator's response is its filter.
            return self.tau_response(tau)
        (term,), (large, small) = self._terms, self._responses
        signal = integrate((self._large_filter * large) ** 2 * self._maps[0].cmb)
        seen = self._ring_windows * self._cut(term.on_product) * term.small * small
        return signal / integrate(self.large_power) * integrate(seen * self._cut(tau))

    def lensing_bias(self, kappa: Array) -> tuple[Array, Array]:
        """The false τ from a halo's lensing of the small leg, and that from the large leg."""
        small, large = (integrate(kernel * self._halo(kappa)) for kernel in self.kappa_kernels)
        return small, large

    def foreground_bias(self, profile: Array) -> Array:
        """The false τ, −f_L·f_S/⟨t_large²⟩, from the same emission (µK sr) at every object."""
        emission, variance = self._cut(profile), integrate(self.large_power)
        bias = integrate(self._kernel(filtered(self._couplings.sources, emission, emission)))
        at_centre = integrate(self._large_filter * self._responses[0] * emission)
        return bias * variance / (variance + at_centre**2)

    def mean_field_kernel(self) -> Array:
        """The first ring's false τ, by L, for each µK² sr of structure in white noise's power."""
        unseen = (divide(1, response) for response in self._responses)
        return self._kernel(filtered(self._couplings.sources, *unseen), slice(1))[0]

    def covariance(self, density: float, clustering: Array, signed: bool = False) -> Array:
        """The profile's covariance over 1 sr, for objects per sr and their C_ℓ up to `halo_lmax`.

        With P the spectrum of a(t_large), the weights n·a have P + ⟨a²⟩/n̄ + P ⊛ C^g. Under a
        product filter, the product's spectrum meets the objects' 1/n̄ + C^g.
        """
        lmax, variance = self.filters.lmax, float(integrate(self.large_power))
        if signed:
            weights = self._sign_power
            mean_square, denominator = 1.0, np.sqrt(2 * variance / np.pi)
        else:
            weights, mean_square, denominator = self.large_power, variance, variance
        first = self._terms[0]
        small = first.small**2 * self._maps[1].observed
        if not self.filters.on_product:
            clustered = convolve(weights, self._halo(clustering), lmax)
            power = small * (self._cut(weights) + mean_square / density + clustered)
        else:
            power = convolve(weights, small, lmax) * first.on_product**2 if signed else self._noise
            power = power * (1 / density + self._cut(clustering))
        windows = self._ring_windows
        return integrate(windows[:, None] * windows * power) / denominator**2

    def _kernel(self, coupling: Terms, rings: slice = slice(None)) -> Array:
        """The profile for each L of a field with this coupling. Rings act on L, or on ℓ₂."""
        terms, windows = filtered(self._terms, *self._responses), self._ring_windows[rings]
        on_product, on_small = (windows, None) if self.filters.on_product else (None, windows)
        if on_product is not None and self.threshold is not None:
            on_product, on_small = self._selected(on_product * terms[0].on_product)
            terms = [terms[0]._replace(on_product=np.ones(self.halo_lmax + 1))]
        kernel = np.zeros((len(windows), self.halo_lmax + 1))
        if on_product is not None:
            kernel += on_product * self._pairs.total(terms, coupling)
        if on_small is not None:
            # No pair has an L within the gap between the legs, where 1/L² would magnify rounding.
            gap = self.filters.small_edge[0] - self.filters.large_edge[1]
            totals = [self._near.total(filtered(terms, np.ones(1), w), coupling) for w in on_small]
            kernel += np.array(totals) * (multipoles(self.halo_lmax) >= gap)
        return -kernel / integrate(self.large_power)

    def _selected(self, windows: Array) -> tuple[Array, Array]:
        """Under a threshold, the windows that act on the product, and those on the small leg."""
        theta, areas, slopes = self._selection
        rings = [harmonics.to_angles(window, theta) * areas for window in windows]
        on_product, on_small = (
            np.array([harmonics.to_spectrum(ring * slope, theta, self.halo_lmax) for ring in rings])
            for slope in slopes
        )
        return on_product, on_small

    @cached_property
    def _selection(self) -> tuple[Array, Array, Array]:
        """Angles from the object, their rings' areas, and the mean slopes of a·Θ at each.

        a(T_L) is taken in the product map, and the threshold Θ at the object. For a Gaussian T_L,
        a halo's effect is correlated with T_L at either place, times the mean slope there. The
        second term is outside the product filter, and so lets lensing in.
        """
        assert self.threshold is not None
        threshold, weighting = self.threshold
        theta, areas = harmonics.quadrature(4 * self.filters.lmax)
        near = theta < 300 / self.filters.lmax
        sigma = float(np.sqrt(integrate(self.large_power)))
        rho = harmonics.to_angles(self.large_power, theta[near])[:, None] / sigma**2
        cut, spread = threshold / sigma, np.sqrt(1 - rho**2)
        x = np.linspace(-7, 7, 2000)
        chance = np.exp(-(x**2) / 2) / np.sum(np.exp(-(x**2) / 2))

        def a(values: Array) -> Array:
            return weighting(sigma * values, sigma**2)

        at_object = np.sqrt(2 / np.pi) * np.exp(-(cut**2) / 2) * a(rho * cut + spread * x) @ chance
        passing = ndtr((rho * x - cut) / spread) + ndtr((-rho * x - cut) / spread)
        in_map = (passing * a(x) * x) @ chance - rho[:, 0] * at_object
        denominator = ((np.abs(x) > cut) * a(x) * x) @ chance
        return theta[near], areas[near], np.array([in_map, at_object]) / denominator

    @cached_property
    def _sign_power(self) -> Array:
        """The spectrum of sgn t_large, which turns a correlation ρ into (2/π)·arcsin ρ."""
        # The cusp at θ = 0 has no band limit, so the quadrature needs nodes to spare.
        theta, areas = harmonics.quadrature(8 * self.filters.lmax)
        rho = harmonics.to_angles(self.large_power / integrate(self.large_power), theta)
        correlation = 2 / np.pi * np.arcsin(np.clip(rho, -1, 1))
        return harmonics.to_spectrum(correlation * areas, theta, 2 * self.filters.lmax)

    @cached_property
    def _noise(self) -> Array:
        """The product map's spectrum."""
        observed = (some.observed for some in self._maps)
        return self._pairs.total(filtered(self._terms, *observed), self._terms)

    @cached_property
    def _maps(self) -> list[MapModel]:
        """The maps of the large leg and of the small one, up to lmax."""
        maps, cut = (self.large_map or self.sky, self.sky), self._cut
        return [MapModel(cut(m.beam), cut(m.cmb), cut(m.observed), m.transfer) for m in maps]

    @cached_property
    def _responses(self) -> list[Array]:
        return [some.beam * some.transfer for some in self._maps]

    @cached_property
    def _couplings(self) -> Couplings:
        return Couplings.of(self._maps[0].cmb, self._maps[1].cmb, self.halo_lmax)

    @cached_property
    def _large_filter(self) -> Array:
        """The filter by ℓ that takes the map to t_large."""
        window = self._cut(self.large) * self.disk.windows(multipoles(self.filters.lmax))[0]
        return divide(window, self._maps[0].beam) if self.filters.on_product else window

    @cached_property
    def _terms(self) -> Terms:
        """The terms that take the map to the product of the legs, before the rings."""
        ell, beam = multipoles(self.filters.lmax), self._maps[1].beam
        small = self.filters.small(ell)
        if not self.filters.on_product:
            return [ProductTerm(self._large_filter, small, np.ones(self.halo_lmax + 1))]
        large = divide(self._cut(self.large), self._maps[0].beam)
        return self.terms or [ProductTerm(large, small / beam, self.filters.product(ell) * beam)]

    @cached_property
    def _ring_windows(self) -> Array:
        return self.rings.windows(multipoles(self.filters.lmax))

    @cached_property
    def _reach(self) -> int:
        return self.filters.lmax + int(np.flatnonzero(self._large_filter).max())

    @cached_property
    def _pairs(self) -> ModePairs:
        return ModePairs(self._reach, self.halo_lmax)

    @cached_property
    def _near(self) -> ModePairs:
        return ModePairs(self._reach, self.halo_lmax, FURTHEST / self.filters.lmax)

    def _cut(self, spectrum: Array) -> Array:
        return spectrum[: self.filters.lmax + 1]

    def _halo(self, profile: Array) -> Array:
        if len(profile) <= self.halo_lmax:
            raise ValueError(
                f"The profile ends before ℓ = {self.halo_lmax}, which the stack needs."
            )
        return profile[: self.halo_lmax + 1]
