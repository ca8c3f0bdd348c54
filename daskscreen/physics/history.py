"""What a map-maker did to the signal, beyond the beam."""

from dataclasses import dataclass

import numpy as np

from daskscreen.physics.units import Array


@dataclass(frozen=True, eq=False)
class MapHistory:
    """A map's transfer function: an isotropic `amplitude` by ℓ, and a Fourier `cut`.

    The cut (LX, LY) removed the modes with |ℓx| < LX or |ℓy| < LY, of the noise too.
    """

    amplitude: Array
    cut: tuple[float, float] = (0.0, 0.0)

    @property
    def kept_share(self) -> Array:
        """The share of the modes at each ℓ that the cut leaves."""
        ell = np.maximum(np.arange(len(self.amplitude)), 1e-9)
        lx, ly = (np.minimum(limit / ell, 1) for limit in self.cut)
        return np.maximum(np.arccos(lx) - np.arcsin(ly), 0) / (np.pi / 2)

    @property
    def mean(self) -> Array:
        """The signal's amplitude, averaged over direction."""
        return self.amplitude * self.kept_share

    @property
    def mean_square(self) -> Array:
        """Its power. A mode that is cut or kept counts the same here as in the mean."""
        return self.amplitude**2 * self.kept_share


def pixel_window(lmax: int, side: float) -> Array:
    """The window of a square pixel whose side is in radians, averaged over direction."""
    ell, angle = np.arange(lmax + 1)[:, None], (np.arange(8) + 0.5) * np.pi / 32
    x, y = (np.sinc(ell * side * f(angle) / (2 * np.pi)) for f in (np.cos, np.sin))
    return np.mean(x * y, axis=1)
