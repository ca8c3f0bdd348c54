"""Built-in spectra: the lensed CMB, four experiments and three galaxy samples.

scripts/fit_builtin_spectra.py names the public curves behind the parameters, and refits them.
Beams, sky fractions and densities are those of Schutt et al. (2024).
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Literal

import numpy as np

from daskscreen.physics.filters import gaussian
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.units import ARCMIN, Array


def cmb(lmax: int, field: Literal["TT", "EE"] = "TT") -> Array:
    """The lensed C_ℓ in µK² sr for Planck 2018: CAMB's to ℓ = 12000, then a power law."""
    table = _cmb_table()
    known, power = table[0], table[{"TT": 1, "EE": 2}[field]]
    slope = np.log(power[-1] / power[-10]) / np.log(known[-1] / known[-10])
    ell = multipoles(lmax)
    tail = np.maximum(ell / known[-1], 1) ** slope
    return (ell >= 2) * np.exp(np.interp(ell, known, np.log(power))) * tail


@dataclass(frozen=True)
class Experiment:
    """A CMB map: its beam's FWHM in arcmin, its sky fraction, and its noise in µK arcmin.

    N_ℓ = white² + red²/(1 + (ℓ/knee)^slope), held constant past ℓ = `fitted_to`.
    """

    beam: float
    fsky: float
    white: float
    red: float = 0
    knee: float = 1
    slope: float = 0
    fitted_to: int = 0

    def noise(self, lmax: int) -> Array:
        """All but the CMB (instrument and foregrounds) as it is in the map, in µK² sr."""
        ell = np.minimum(multipoles(lmax), self.fitted_to)
        return (self.white**2 + self.red**2 / (1 + (ell / self.knee) ** self.slope)) * ARCMIN**2

    def observed(self, lmax: int) -> Array:
        """The map's whole spectrum, C_ℓ·b_ℓ² + N_ℓ."""
        return cmb(lmax) * gaussian(multipoles(lmax), self.beam) ** 2 + self.noise(lmax)


@dataclass(frozen=True)
class GalaxySample:
    """A galaxy sample: its number per arcmin², and two halo terms (level in sr, knee, slope).

    With x = ℓ/knee, the one-halo term is level/(1 + x^slope), and the two-halo term, which
    peaks near its knee, is level·x/(1 + x)^slope.
    """

    density: float
    one_halo: tuple[float, float, float]
    two_halo: tuple[float, float, float]

    def clustering(self, lmax: int) -> Array:
        """C_ℓ of the overdensity in sr, without shot noise."""
        ell = multipoles(lmax)
        level, knee, slope = self.one_halo
        within = level / (1 + (ell / knee) ** slope)
        level, knee, slope = self.two_halo
        return (ell > 0) * (within + level * (ell / knee) / (1 + ell / knee) ** slope)


EXPERIMENTS = {
    "spt": Experiment(1.6, 0.036, 1.0, 10.81, 3044, 3.15, 6999),
    "act": Experiment(1.6, 0.315, 14.72, 29.22, 2310, 5.617, 5950),
    "so": Experiment(1.4, 0.315, 5.993, 70.13, 500, 2.159, 7979),
    "cmb-s4": Experiment(1.0, 0.315, 1.0),
}

SAMPLES = {
    "cmass": GalaxySample(0.012, (1.560e-7, 3774, 2.267), (2.538e-4, 49.69, 3.198)),
    "unwise": GalaxySample(1.24, (6.089e-8, 2257, 2.213), (8.483e-5, 23.93, 2.921)),
    "lsst": GalaxySample(34.1, (1.061e-8, 3953, 2.122), (2.392e-5, 42.70, 2.966)),
}


def experiment(name: str) -> Experiment:
    return EXPERIMENTS[name]


@cache
def _cmb_table() -> Array:
    text = (files("daskscreen.physics") / "data" / "cmb.txt").read_text()
    return np.loadtxt(text.splitlines(), unpack=True)
