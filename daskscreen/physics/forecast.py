"""The SNR and the biases of a halo profile's amplitude, for each estimator.

For a signal v with covariance Σ, SNR² = vᵀΣ⁻¹v, and a false signal f adds vᵀΣ⁻¹f/vᵀΣ⁻¹v to the
amplitude. Stacks measure v in rings, and quadratic estimators in multipoles.
"""

from collections.abc import Callable

import numpy as np

from daskscreen.physics import halos
from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.response import StackModel
from daskscreen.physics.statistics import Modes
from daskscreen.physics.units import Array

BIASES = ("lensing", *(f"tsz_{model}" for model in halos.TSZ))

# The SNRs and the biases, for the galaxies' number per sr, their C_ℓ without shot noise, and their
# area in sr.
Forecast = Callable[[float, Array, float], dict[str, float]]


def stack_forecast(
    model: StackModel, signed: bool, tau: Array, kappa: Array, mode_cut: float
) -> Forecast:
    """The forecast of TI or the signed estimator, for the mean τ and κ around a galaxy."""
    signals = [model.filtered_profile(tau), model.tau_response(tau)]
    signals.append(np.add(*model.lensing_bias(kappa)))
    signals += [model.foreground_bias(halos.tsz_profile(n, model.halo_lmax)) for n in halos.TSZ]

    def forecast(density: float, clustering: Array, area: float) -> dict[str, float]:
        covariance = model.covariance(density, clustering, signed) / area
        whiten = Modes.of(covariance, np.inf, mode_cut).whiten
        return _figures(lambda a, b: (whiten @ a) @ (whiten @ b), *signals)

    return forecast


def quadratic_forecast(
    estimator: QuadraticEstimator, beam: Array, tau: Array, kappa: Array
) -> Forecast:
    """The forecast of the cross-spectrum of a quadratic estimator's τ map with the galaxies."""
    band = slice(estimator.tau_lmax + 1)
    tsz = [halos.tsz_profile(name, estimator.lmax) for name in halos.TSZ]
    signals = [tau[band], tau[band], estimator.responses["kappa"] * kappa[band]]
    signals += [estimator.foreground_bias(beam[: len(own)] * own) for own in tsz]

    def forecast(density: float, clustering: Array, area: float) -> dict[str, float]:
        weight = divide(area, estimator.noise * (clustering[band] + 1 / density))
        return _figures(lambda a, b: integrate(weight * a * b), *signals)

    return forecast


def _figures(
    weigh: Callable[[Array, Array], Array], profile: Array, response: Array, *biases: Array
) -> dict[str, float]:
    """The SNRs and biases. `snr` is the filtered profile's; the rest use the whole response."""
    norm = weigh(response, response)
    figures = {"snr": np.sqrt(weigh(profile, profile)), "snr_exact": np.sqrt(norm)}
    for name, bias in zip(BIASES, biases, strict=True):
        figures[name] = weigh(response, bias) / norm
    return {name: float(figure) for name, figure in figures.items()}
