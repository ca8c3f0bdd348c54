"""What a stack is expected to measure around a halo, and with what noise.

A halo couples the modes of the CMB: ⟨T(ℓ₁)·T(ℓ₂)⟩ = f·x(L), with L = ℓ₁ + ℓ₂, where
f = −(C₁ + C₂) for x = τ, and f = C₁ L·ℓ₁ + C₂ L·ℓ₂ for the lensing potential x = φ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from daskscreen.physics import harmonics
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.estimators import Weighting
from daskscreen.physics.filters import Filters
from daskscreen.physics.halos import potential
from daskscreen.physics.harmonics import convolve, divide, eigenvalues, integrate, multipoles
from daskscreen.physics.units import Array


@dataclass(frozen=True, eq=False)
class StackModel:
    """The expected profile and noise of a stack. Its arrays run at least to `filters.lmax`.

    `large` is the large leg's whole filter, applied after any division by the beam, and `disk`
    is the aperture of t_large. `cmb` has no beam; `observed` is the map's spectrum, with beam
    and noise. Halo profiles have no beam, and run at least to `halo_lmax`.

    `transfer` is what the map keeps of the sky's amplitude, beyond the beam. Under a product
    filter, a `threshold` (on |T_L| at the object, in µK; the estimator's a) changes the profile.

    Profiles are those of TI. To first order, the signed estimator and the stacked QE share them.
    """

    filters: Filters
    beam: Array
    large: Array
    rings: Apertures
    disk: Apertures
    cmb: Array
    observed: Array
    transfer: Array | float = 1.0
    threshold: tuple[float, Weighting] | None = None

    @property
    def halo_lmax(self) -> int:
        """The highest multipole of a halo's profile that enters the stack."""
        if self.filters.on_product:
            return self.filters.lmax
        return self.filters.lmax + int(np.flatnonzero(self._large_leg).max())

    @cached_property
    def large_power(self) -> Array:
        """The spectrum of t_large, whose integral is the denominator ⟨t_large²⟩."""
        return self._large_window**2 * self._map_power

    def tau_response(self, tau: Array) -> Array:
        """The profile of a halo that screens both legs."""
        large, small, cmb = self._large_leg, self._small_leg, self._cut(self.cmb)
        tau = self._halo(tau)
        pairs = self._stack(large * cmb, small, tau) + self._stack(large, small * cmb, tau)
        return pairs / integrate(self.large_power)

    def filtered_profile(self, tau: Array) -> Array:
        """τ through the beam, filters and rings: the response if T_L were flat across the halo."""
        cmb_share = integrate(self._large_leg**2 * self._cut(self.cmb)) / integrate(
            self.large_power
        )
        return cmb_share * integrate(self._ring_windows * self._small_leg * self._cut(tau))

    def lensing_bias(self, kappa: Array) -> tuple[Array, Array]:
        """The false τ from a halo's lensing of the small leg, and that from the large leg."""
        large, small, cmb = self._large_leg, self._small_leg, self._cut(self.cmb)
        phi, squared = potential(self._halo(kappa)), eigenvalues(self.filters.lmax)
        terms = []
        # 2 L·ℓ₁ = L² + (ℓ₁² − ℓ₂²), and 2 L·ℓ₂ = L² − (ℓ₁² − ℓ₂²).
        for sign, first, second in ((1, large * cmb, small), (-1, large, small * cmb)):
            common = self._stack(first, second, phi * eigenvalues(self.halo_lmax))
            difference = self._stack(first * squared, second, phi)
            difference -= self._stack(first, second * squared, phi)
            terms.append(-(common + sign * difference) / (2 * integrate(self.large_power)))
        return terms[0], terms[1]

    def foreground_bias(self, profile: Array) -> Array:
        """The false τ, −f_L·f_S/⟨t_large²⟩, from the same emission (µK sr) at every object."""
        large, small = self._large_leg * self._cut(profile), self._small_leg * self._cut(profile)
        pairs = self._stack(large, small, np.ones(self.halo_lmax + 1))
        return -pairs / (integrate(self.large_power) + integrate(large) ** 2)

    def mean_field_kernel(self) -> Array:
        """The first ring's false τ, by L, for each µK² sr of structure in white noise's power."""
        divided = self._cut(self.beam) if self.filters.on_product else 1
        large, small = self._large_window / divided, self.filters.small(self._ell) / divided
        if self.filters.on_product:
            kernel = self._ring_windows[0] * convolve(large, small, self.filters.lmax)
        else:
            kernel = convolve(large, small * self._ring_windows[0], self.filters.lmax)
        return -kernel / integrate(self.large_power)

    def covariance(self, density: float, clustering: Array, signed: bool = False) -> Array:
        """The profile's covariance over 1 sr, for objects per sr and their C_ℓ up to `halo_lmax`.

        With P the spectrum of a(t_large), the weights n·a have P + ⟨a²⟩/n̄ + P ⊛ C^g. Under a
        product filter, the product's spectrum P ⊛ (C·F_S²) meets the objects' 1/n̄ + C^g.
        """
        lmax, variance = self.filters.lmax, float(integrate(self.large_power))
        if signed:
            weights = self._sign_power
            mean_square, denominator = 1.0, np.sqrt(2 * variance / np.pi)
        else:
            weights, mean_square, denominator = self.large_power, variance, variance
        small = self.filters.small(self._ell) ** 2 * self._map_power
        if self.filters.on_product:
            power = convolve(weights, small, lmax) * (1 / density + self._cut(clustering))
        else:
            clustered = convolve(weights, self._halo(clustering), lmax)
            power = small * (self._cut(weights) + mean_square / density + clustered)
        windows = self._ring_windows
        return integrate(windows[:, None] * windows * power) / denominator**2

    def _stack(self, large: Array, small: Array, halo: Array) -> Array:
        """∫∫ large(ℓ₁)·small(ℓ₂)·halo(L) in each ring, which acts on L or on ℓ₂."""
        lmax = self.filters.lmax
        if not self.filters.on_product:
            return integrate(self._ring_windows * small * convolve(large, halo, lmax))
        in_product = halo * convolve(large, small, lmax)
        if self.threshold is not None:
            theta, areas, slopes = self._selection
            pairs = in_product, small * convolve(large, halo, lmax)
            by_angle = np.sum(slopes * [harmonics.to_angles(pair, theta) for pair in pairs], axis=0)
            in_product = harmonics.to_spectrum(by_angle * areas, theta, lmax)
        return integrate(self._ring_windows * in_product)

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
    def _ell(self) -> Array:
        return multipoles(self.filters.lmax)

    @cached_property
    def _leg_beam(self) -> Array:
        beam = np.ones(len(self._ell)) if self.filters.on_product else self._cut(self.beam)
        return beam * self.transfer

    @cached_property
    def _large_window(self) -> Array:
        return self._cut(self.large) * self.disk.windows(self._ell)[0]

    @cached_property
    def _large_leg(self) -> Array:
        """The response of t_large to the sky."""
        return self._large_window * self._leg_beam

    @cached_property
    def _small_leg(self) -> Array:
        return self.filters.small(self._ell) * self._leg_beam

    @cached_property
    def _ring_windows(self) -> Array:
        windows = self.rings.windows(self._ell)
        if self.filters.on_product:
            return windows * self.filters.product(self._ell) * self._cut(self.beam)
        return windows

    @cached_property
    def _map_power(self) -> Array:
        """The spectrum of what the filters act on."""
        observed = self._cut(self.observed)
        return divide(observed, self._cut(self.beam) ** 2) if self.filters.on_product else observed

    def _cut(self, spectrum: Array) -> Array:
        return spectrum[: self.filters.lmax + 1]

    def _halo(self, profile: Array) -> Array:
        if len(profile) <= self.halo_lmax:
            raise ValueError(
                f"The profile ends before ℓ = {self.halo_lmax}, which the stack needs."
            )
        return profile[: self.halo_lmax + 1]
