"""The quadratic estimator of τ, plain and hardened against lensing.

A field x couples modes, ⟨T(ℓ₁)·T(ℓ₂)⟩ = f^x·x(L), with f^τ = −(C₁ + C₂) and
f^φ = C₁ L·ℓ₁ + C₂ L·ℓ₂. With w = 1/C^total inside the band, its raw estimate is
½∫ f^x w₁w₂ T₁T₂, whose response to a field y is R^xy = ½∫ f^x f^y w₁w₂.
In the legs A = w·T and B = C·w·T, the raw τ is −A·B and the raw φ is −∇·(A∇B).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskscreen.physics import harmonics
from daskscreen.physics.halos import potential
from daskscreen.physics.harmonics import divide, eigenvalues, multipoles
from daskscreen.physics.products import ProductEstimator, ProductTerm
from daskscreen.physics.units import Array

# Toward L = 2·lmax the response vanishes. Under this part of its peak, rounding errors set it.
FAINTEST = 1e-6


@dataclass(frozen=True, eq=False)
class QuadraticEstimator:
    """The filters, noise and biases of the quadratic estimator (Schutt et al. 2024, eqs. 9–12).

    Both legs lie in lmin < ℓ < lmax, and τ is estimated for 2 ≤ L ≤ `tau_lmax`, below 2·lmax.
    `cmb` has no beam, and `observed` is the map's spectrum. They and `beam` run at least to lmax.
    """

    lmin: int
    lmax: int
    tau_lmax: int
    beam: Array
    cmb: Array
    observed: Array

    def noise(self, hardened: bool) -> Array:
        """N_L: 1/R^ττ, or hardened, 1/(R^ττ − (R^τφ)²/R^φφ). It is 0 where τ is not estimated."""
        tau_tau, tau_phi, _ = self._responses
        response = tau_tau - self._leak(hardened) * tau_phi
        measured = (multipoles(self.tau_lmax) >= 2) & (response > FAINTEST * tau_tau.max())
        return divide(measured, response)

    def as_products(self, hardened: bool, lowest: int) -> ProductEstimator:
        """τ from L = `lowest` up, where the raw φ is ½[−∇²(A·B) + B∇²A − A∇²B]."""
        a = divide(self._weight, self._cut(self.beam))
        b, squared = a * self._cut(self.cmb), eigenvalues(self.lmax)
        scale = -self.noise(hardened) * (multipoles(self.tau_lmax) >= lowest)
        leak = scale * self._leak(hardened) / 2
        terms = [ProductTerm(a, b, scale + leak * eigenvalues(self.tau_lmax))]
        if hardened:
            terms += [ProductTerm(a, b * squared, leak), ProductTerm(-a * squared, b, leak)]
        return ProductEstimator(terms)

    def lensing_bias(self, kappa: Array, hardened: bool) -> Array:
        """The false τ_L from a convergence κ_L."""
        _, tau_phi, phi_phi = self._responses
        response = tau_phi - self._leak(hardened) * phi_phi
        return self.noise(hardened) * response * potential(kappa[: self.tau_lmax + 1])

    def foreground_bias(self, profile: Array, hardened: bool) -> Array:
        """The false τ_L of one object whose emission, in µK sr, is in both legs."""
        emission = self._cut(profile)
        a, b = self._in_angle(emission), self._cut(self.cmb) * emission
        tau = -self._spectrum(a * self._in_angle(b))
        phi = self._spectrum(a * self._in_angle(b, slope=True), slope=True)
        return self.noise(hardened) * (tau - self._leak(hardened) * phi)

    def _leak(self, hardened: bool) -> Array:
        """How much of the raw φ is taken from the raw τ."""
        _, tau_phi, phi_phi = self._responses
        return divide(tau_phi, phi_phi) if hardened else np.zeros(self.tau_lmax + 1)

    @cached_property
    def _responses(self) -> tuple[Array, Array, Array]:
        """R^ττ, R^τφ and R^φφ, from the correlation functions of A and B.

        Gradients enter as slopes: as differences of Laplacians, they would lose R^φφ at low L.
        """
        cmb, theta = self._cut(self.cmb), self._quadrature[0]
        aa, ab, bb = (self._in_angle(cmb**power) for power in range(3))
        ab_slope, bb_slope = (self._in_angle(cmb**power, slope=True) for power in (1, 2))
        tau_tau = self._spectrum(aa * bb + ab**2)
        tau_phi = -self._spectrum(aa * bb_slope + ab * ab_slope, slope=True)
        # The correlations of the vector A∇B, along and across the line between two points.
        bb_curvature = -self._in_angle(cmb**2 * eigenvalues(self.lmax)) - bb_slope / np.tan(theta)
        along, across = -aa * bb_curvature - ab_slope**2, -aa * bb_slope / np.sin(theta)
        phi_phi = eigenvalues(self.tau_lmax) * self._spectrum(along)
        phi_phi += self._spectrum((along * np.cos(theta) - across) / np.sin(theta), slope=True)
        return tau_tau, tau_phi, phi_phi

    def _in_angle(self, spectrum: Array, slope: bool = False) -> Array:
        return harmonics.to_angles(self._weight * spectrum, self._quadrature[0], slope)

    def _spectrum(self, correlation: Array, slope: bool = False) -> Array:
        theta, areas = self._quadrature
        return harmonics.to_spectrum(correlation * areas, theta, self.tau_lmax, slope)

    @property
    def _quadrature(self) -> tuple[Array, Array]:
        return harmonics.quadrature(2 * self.lmax + self.tau_lmax)

    @cached_property
    def _weight(self) -> Array:
        ell = multipoles(self.lmax)
        inside = (ell > self.lmin) & (ell < self.lmax)
        return divide(inside * self._cut(self.beam) ** 2, self._cut(self.observed))

    def _cut(self, spectrum: Array) -> Array:
        return spectrum[: self.lmax + 1]
