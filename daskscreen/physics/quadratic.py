"""The quadratic estimator of τ, plain and hardened against lensing and point sources.

A field x couples modes, ⟨T(ℓ₁)·T(ℓ₂)⟩ = f^x·x(L), with f^τ = −(C₁ + C₂), f^s = 1 and
f^φ = C₁ L·ℓ₁ + C₂ L·ℓ₂. With w = 1/C^total inside the band, its raw estimate is
½∫ f^x w₁w₂ T₁T₂, whose response to a field y is R^xy = ½∫ f^x f^y w₁w₂.
In the legs A = w·T and B = C·w·T, the raw τ is −A·B, the raw φ is −∇·(A∇B), and the raw s is ½A².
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
# Each estimator, and how many of the fields φ and s it is `hardened` against.
HARDENINGS = {"qe": 0, "lhqe": 1, "hardened": 2}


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

    def noise(self, hardened: int) -> Array:
        """N_L = (R⁻¹)_ττ, which is 1/R^ττ if not hardened. It is 0 where τ is not estimated."""
        tau_tau, response = self._responses[0, 0], self._combined(self._responses[0], hardened)
        measured = (multipoles(self.tau_lmax) >= 2) & (response > FAINTEST * tau_tau.max())
        return divide(measured, response)

    def as_products(self, hardened: int, lowest: int) -> ProductEstimator:
        """τ from L = `lowest` up, where the raw φ is ½[−∇²(A·B) + B∇²A − A∇²B]."""
        a = divide(self._weight, self._cut(self.beam))
        b, squared = a * self._cut(self.cmb), eigenvalues(self.lmax)
        scale = -self.noise(hardened) * (multipoles(self.tau_lmax) >= lowest)
        leak, of_sources = scale * self._leaks(hardened) / 2
        terms = [ProductTerm(a, b, scale + leak * eigenvalues(self.tau_lmax))]
        if hardened:
            terms += [ProductTerm(a, b * squared, leak), ProductTerm(-a * squared, b, leak)]
        if hardened > 1:
            terms.append(ProductTerm(a, a, of_sources))
        return ProductEstimator(terms)

    def lensing_bias(self, kappa: Array, hardened: int) -> Array:
        """The false τ_L from a convergence κ_L."""
        response = self._combined(self._responses[1], hardened)
        return self.noise(hardened) * response * potential(kappa[: self.tau_lmax + 1])

    def foreground_bias(self, profile: Array, hardened: int) -> Array:
        """The false τ_L of one object whose emission, in µK sr, is in both legs."""
        emission = self._cut(profile)
        a, b = self._in_angle(emission), self._cut(self.cmb) * emission
        tau = -self._spectrum(a * self._in_angle(b))
        phi = self._spectrum(a * self._in_angle(b, slope=True), slope=True)
        raw = np.array([tau, phi, self._spectrum(a**2) / 2])
        return self.noise(hardened) * self._combined(raw, hardened)

    def _combined(self, raw: Array, hardened: int) -> Array:
        """From the raw τ, φ and s to the hardened τ, before its normalisation."""
        return raw[0] - np.sum(self._leaks(hardened) * raw[1:], axis=0)

    def _leaks(self, hardened: int) -> Array:
        """How much of the raw φ, and of the raw s, is taken from the raw τ."""
        (_, tau_phi, tau_s), (_, phi_phi, phi_s), (_, _, s_s) = self._responses
        # Sources are taken out of what is left once lensing is.
        left = tau_s - divide(tau_phi * phi_s, phi_phi), s_s - divide(phi_s**2, phi_phi)
        sources = (hardened > 1) * divide(*left)
        return np.array([(hardened > 0) * divide(tau_phi - sources * phi_s, phi_phi), sources])

    @cached_property
    def _responses(self) -> Array:
        """R^xy over (x, y, L) for τ, φ and s, from the correlation functions of A and B.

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
        tau_s, phi_s = -self._spectrum(aa * ab), self._spectrum(aa * ab_slope, slope=True)
        s_s = self._spectrum(aa**2) / 2
        return np.array([[tau_tau, tau_phi, tau_s], [tau_phi, phi_phi, phi_s], [tau_s, phi_s, s_s]])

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
