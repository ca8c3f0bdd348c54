"""The hardened estimator on a flat sky, from plain sums over pairs of modes."""

import numpy as np

from tests.skies import edge

STEP = 5.0
# Half of the large leg's modes, since L lies along x, and the area d²ℓ/(2π)² that each stands for.
_Y, _X = np.mgrid[STEP / 2 : 1155 : STEP, STEP / 2 - 1155 : 1155 : STEP].reshape(2, -1)
CELL = 2 * (STEP / (2 * np.pi)) ** 2


def large_filter(ell):
    return (ell > 30) * (1 - edge(ell, 950, 1150) ** 2)


def small_filter(ell, start=1300):
    return edge(ell, start, start + 200) ** 2 * (1 - edge(ell, 5650, 5950) ** 2)


def at(curve, ell):
    return np.interp(ell, np.arange(len(curve)) + 0.5, curve, right=0)  # On a plane, |ℓ| is ℓ + ½.


class Pairs:
    """The pairs of modes ℓ₁ + ℓ₂ = L, and their couplings to τ, κ and sources."""

    def __init__(self, big_l, cmb):
        self.big_l = big_l
        self.first, self.second = np.hypot(_X, _Y), np.hypot(big_l - _X, _Y)
        c1, c2 = at(cmb, self.first), at(cmb, self.second)
        self.tau = -(c1 + c2)
        self.kappa = 2 * (c1 * _X + c2 * (big_l - _X)) / big_l
        self.squares = (self.first**2 + self.second**2) / 1e7
        self.fields = np.array([self.tau, self.kappa, np.ones(len(c1)), self.squares])

    def shares(self, total):
        """Each raw field's share in τ, and then τ's noise, for a spectrum with no beam."""
        response = CELL * (self.fields * self.weight(total)) @ self.fields.T
        points, wide = np.r_[np.linalg.inv(response[:3, :3])[0], 0], np.linalg.inv(response)[0]
        shares = 0.3 * points + 0.7 * wide
        return np.r_[shares, shares @ response @ shares]

    def kept(self, lx, ly, both=True):
        """The share of the directions of L in which a Fourier cut leaves the modes of a pair."""
        share, modes = 0.0, [_X + 1j * _Y, self.big_l - _X - 1j * _Y][: 1 + both]
        for turn in np.exp(1j * np.pi * (np.arange(240) + 0.5) / 240):
            turned = np.array(modes) * turn
            share += ((abs(turned.real) >= lx) & (abs(turned.imag) >= ly)).all(axis=0) / 240
        return share

    def weight(self, total):
        legs = large_filter(self.first) * small_filter(self.second)
        return legs * at(1 / total, self.first) * at(1 / total, self.second)


def tau_map(flat, sky, cmb, beam, observed):
    """τ_L·N_L^(−1/2) over its largest value, that filter, and T_L with its expected variance."""
    total, knots = observed / beam**2, np.arange(1400, 6001, 50.0)
    *shares, noise = np.array([Pairs(big_l, cmb).shares(total) for big_l in knots]).T
    band = small_filter(knots, 1450)
    weight = noise**-0.5 / np.max(band * noise**-0.5)
    ell, power = np.maximum(flat.ell, 1), at(cmb, flat.ell)
    tau, kappa, source, width = (np.interp(ell, knots, weight * share) for share in shares)
    weighted = at(beam / observed, ell)
    large, small = large_filter(ell) * weighted, small_filter(ell) * weighted

    def product(first, second):
        return np.fft.rfft2(flat.filtered(sky, large * first) * flat.filtered(sky, small * second))

    raw_tau = -product(power, 1) - product(1, power)
    slopes = (1j * flat.ly, 1j * flat.lx)
    divergence = sum(s * (product(power * s, 1) + product(1, power * s)) for s in slopes)
    modes = tau * raw_tau - kappa * 2 * divergence / ell**2 + source * product(1, 1)
    modes += width * (product(ell**2, 1) + product(1, ell**2)) / 1e7
    modes *= small_filter(ell, 1450)
    own = np.arange(len(cmb))
    wiener = large_filter(own) * cmb * beam / observed
    variance = np.sum((2 * own + 1) / (4 * np.pi) * wiener**2 * observed)
    return modes, (knots, band * weight), np.asarray(flat.filtered(sky, large * power)), variance
