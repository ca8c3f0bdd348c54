"""The SNR and the biases of a halo profile's amplitude, for each estimator.

For a signal v with covariance Σ, SNR² = vᵀΣ⁻¹v, and a false signal f adds vᵀΣ⁻¹f/vᵀΣ⁻¹v to the
amplitude. Stacks measure v in rings, and quadratic estimators in multipoles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskscreen.physics import halos
from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.response import StackModel
from daskscreen.physics.statistics import Modes
from daskscreen.physics.units import Array

BIASES = ("lensing", *(f"tsz_{model}" for model in halos.TSZ))


@dataclass(frozen=True, eq=False)
class Galaxies:
    """A galaxy sample: its number per sr, its C_ℓ without shot noise, and its area in sr."""

    density: float
    clustering: Array
    area: float


@dataclass(frozen=True, eq=False)
class StackForecast:
    """The forecast of TI or the signed estimator, for the mean τ and κ around a galaxy."""

    model: StackModel
    signed: bool
    tau: Array
    kappa: Array
    mode_cut: float

    def figures(self, galaxies: Galaxies) -> dict[str, float]:
        covariance = self.model.covariance(galaxies.density, galaxies.clustering, self.signed)
        whiten = Modes.of(covariance / galaxies.area, np.inf, self.mode_cut).whiten
        return _figures(lambda a, b: (whiten @ a) @ (whiten @ b), *self._signals)

    @cached_property
    def _signals(self) -> list[Array]:
        model = self.model
        return [
            model.filtered_profile(self.tau),
            model.tau_response(self.tau),
            np.add(*model.lensing_bias(self.kappa)),
            *(
                model.foreground_bias(halos.tsz_profile(name, model.halo_lmax))
                for name in halos.TSZ
            ),
        ]


@dataclass(frozen=True, eq=False)
class QuadraticForecast:
    """The forecast of the cross-spectrum of a quadratic estimator's τ map with the galaxies."""

    estimator: QuadraticEstimator
    beam: Array
    tau: Array
    kappa: Array

    def figures(self, galaxies: Galaxies) -> dict[str, float]:
        power = galaxies.clustering[: self.estimator.tau_lmax + 1] + 1 / galaxies.density
        weight = divide(galaxies.area, self.estimator.noise * power)
        return _figures(lambda a, b: integrate(weight * a * b), *self._signals)

    @cached_property
    def _signals(self) -> list[Array]:
        estimator, tau = self.estimator, self.tau[: self.estimator.tau_lmax + 1]
        tsz = [halos.tsz_profile(name, estimator.lmax) for name in halos.TSZ]
        return [
            tau,
            tau,
            estimator.responses["kappa"] * self.kappa[: len(tau)],
            *(estimator.foreground_bias(self.beam[: len(own)] * own) for own in tsz),
        ]


def _figures(
    weigh: Callable[[Array, Array], Array], profile: Array, response: Array, *biases: Array
) -> dict[str, float]:
    """`snr` is that of the filtered profile; `snr_exact` and the biases use the whole response."""
    norm = weigh(response, response)
    figures = {"snr": np.sqrt(weigh(profile, profile)), "snr_exact": np.sqrt(norm)}
    for name, bias in zip(BIASES, biases, strict=True):
        figures[name] = weigh(response, bias) / norm
    return {name: float(figure) for name, figure in figures.items()}
