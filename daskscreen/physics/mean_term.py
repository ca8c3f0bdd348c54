"""The objects' own emission in the mean term of a hardened stack.

With e their emission in the product map for each µK of T_L, a stack holds e·⟨T_L⟩, which balancing
the signs of T_L subtracts. But ⟨T_L⟩ includes the objects' own emission f_L, and the hardening has
already removed e·f_L. Subtracted twice, it would fake 13% of a CMASS halo's τ. So f_L is estimated
from e, and taken out of ⟨T_L⟩ before the signs are balanced.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Channel, Sums
from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.quadratic import MapWeights, ModePairs, ProductTerm, Terms, filtered
from daskscreen.physics.units import Array

# The estimate holds for sources of these FWHM, in arcmin. Wider ones hardly show in e.
WIDTHS = 0.0, 1.5, 3.0
# Correlations are followed this far, in radians times lmax: 1.9° by default.
FURTHEST = 200.0


@dataclass(frozen=True, eq=False)
class OwnEmission:
    """The estimate f_L = `weights` @ e, from the rings of the first `hardened` channel."""

    weights: Array
    hardened: Array

    @classmethod
    def of(
        cls, terms: Terms, large: Array, sky: MapWeights, rings: Annuli, channels: Sequence[Channel]
    ) -> Self:
        """For an estimator's `terms`, on a map whose T_L has the filter `large`.

        The weights minimise the squares of the fractional bias for each of WIDTHS, plus one
        object's variance of f_L over that of T_L.
        """
        lmax = len(large) - 1
        ell, one = multipoles(lmax), np.ones(lmax + 1)
        pairs = ModePairs(int(np.flatnonzero(large).max()) + lmax, lmax, FURTHEST / lmax)
        windows, variance = rings.windows(ell), integrate(large**2 * sky.observed)
        around = large * sky.observed / variance  # The mean map around a point where T_L is 1.
        seen = np.array(
            [
                integrate(windows * pairs.total(terms, [ProductTerm(around, source, one)]))
                / integrate(large * source)
                for source in (sky.response * gaussian(ell, fwhm) for fwhm in WIDTHS)
            ]
        )
        spectrum = pairs.total(terms, filtered(terms, sky.observed, sky.observed))
        noise = integrate(windows[:, None] * windows * spectrum) / variance**2
        weights = np.linalg.pinv(seen.T @ seen + noise, 1e-7) @ seen.sum(axis=0)
        return cls(weights, np.array([channel.hardened for channel in channels]))

    def removed(self, packed: Array, total: Array) -> Array:
        """Packed Sums with f_L taken out of Σ u·T_L. It comes from their sample's `total`.

        Both end in (sign of T_L, channel, sum), and the total's apertures are the rings.
        """
        first = Sums.unpack(total[..., np.argmax(self.hardened), :])
        emission = divide(np.diff(first.product, axis=-2), np.diff(first.a, axis=-2))
        own = (emission @ self.weights)[..., None, None] * self.hardened[:, None]
        sums = Sums.unpack(packed)
        return sums._replace(a=sums.a - own * sums.weight).pack()
