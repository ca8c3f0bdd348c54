"""A stack's linear response to a halo, from which the profile of any model follows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Channel
from daskscreen.physics.harmonics import divide, integrate, mode_density, multipoles
from daskscreen.physics.large_leg import cmb_spectrum
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.response import MapModel, StackModel
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.filtering import assumed_beam, divided_beam
from daskscreen.stacking.map_analysis import MapAnalysis


@dataclass(frozen=True, eq=False)
class Halo:
    """The halo that a fit assumes around each object: its τ_ℓ and κ_ℓ, in sr."""

    tau: Array
    kappa: Array


class Response(NamedTuple):
    """What a profile gets from each multipole of τ, and of κ through each leg.

    Each is over (channel, radius, ℓ), for τ_ℓ and κ_ℓ in sr. For `mean`, τ is the map's own
    profile.
    """

    tau: Array
    kappa_small: Array
    kappa_large: Array

    @classmethod
    def of(cls, settings: StackSettings, analyses: list[MapAnalysis], nodes: Nodes) -> Self:
        """For the channels of these maps, before each estimator's own factor. With no beam, NaN."""
        rows: list[Array] = []
        for number, analysis in enumerate(analyses):
            channels = replace(settings.ratio, map=number).reported
            rows += _kernels(settings, analysis, channels, nodes)
        size = max(row.shape[-1] for row in rows)
        padded = [np.pad(row, [(0, 0), (0, 0), (0, size - row.shape[-1])]) for row in rows]
        return cls(*np.stack(padded, axis=1) * mode_density(size - 1))

    @property
    def lmax(self) -> int:
        return self.tau.shape[-1] - 1

    def times(self, factor: Array) -> "Response":
        return Response(*(kernel * factor for kernel in self))

    def expected(self, halo: Halo) -> dict[str, Array]:
        """The profile for a halo's τ, and the bias from its lensing of each leg."""
        tau, kappa = halo.tau[: self.lmax + 1], halo.kappa[: self.lmax + 1]
        return {
            "model": self.tau @ tau,
            "lensing_bias_small": self.kappa_small @ kappa,
            "lensing_bias_large": self.kappa_large @ kappa,
        }


def stack_model(settings: StackSettings, analysis: MapAnalysis, nodes: Nodes | None) -> StackModel:
    """This run's filters and apertures, on its maps' signal and noise at the objects."""
    legs, apertures = analysis.legs, settings.apertures
    rings: Any = Annuli.rings(apertures.radii)
    if apertures.stamp_step:
        rings = rings.stamp(apertures.stamp_step, legs.settings.grid.pixel)
    products = list(legs.filters.products.values()) if legs.filters else []
    # Only T_L's noise changes a profile.
    own = _map_model(analysis, None if analysis.large_from else nodes)
    return StackModel(
        legs.settings.filters,
        own.beam,
        large_window(analysis),
        rings,
        Annuli.disk(legs.settings.disk),
        own.cmb,
        own.observed,
        own.transfer,
        terms=products[0].terms if products else (),
        large_map=_map_model(analysis.large_from, nodes) if analysis.large_from else None,
    )


def large_window(analysis: MapAnalysis) -> Array:
    """The large leg's filter, after any division by the beam."""
    legs, filters = analysis.legs, analysis.legs.settings.filters
    if legs.filters is None:
        return filters.large(multipoles(filters.lmax))
    return legs.filters.large * divided_beam(analysis.large.legs.settings)


def noise_in_large_leg(analysis: MapAnalysis, nodes: Nodes) -> float:
    """The noise's variance in T_L at the objects, over the CMB's."""
    observed, signal = _map_model(analysis.large, nodes).observed, analysis.large.power.signal
    total, cmb = integrate(large_window(analysis) ** 2 * np.array([observed, signal]))
    return float(divide(total, cmb) - 1)


def _map_model(analysis: MapAnalysis, nodes: Nodes | None) -> MapModel:
    legs, power, noise = analysis.legs.settings, analysis.power, 1.0
    cmb = cmb_spectrum(legs.stokes, legs.filters.lmax) * divide(power.kept, power.transfer)
    if nodes is not None and legs.origin == "filtered":
        *_, noise = analysis.at_objects(nodes)
        # The leaked power acts as more CMB just above the cut, to which hardened gives no weight.
        if not legs.filters.is_hardened:
            band = np.abs(multipoles(legs.filters.lmax) - legs.filters.lmin - 4) < 3
            cmb = cmb + band * analysis.leaked_power(nodes) / integrate(band)
    return MapModel(
        assumed_beam(legs),
        cmb,
        power.signal + noise * power.noise,
        legs.history.mean * power.transfer,
    )


def _kernels(
    settings: StackSettings, analysis: MapAnalysis, channels: list[Channel], nodes: Nodes
) -> list[Array]:
    """Each channel's three kernels, over (kernel, radius, ℓ)."""
    legs = analysis.legs.settings
    if legs.beam is None or (legs.origin != "none" and analysis.large.legs.settings.beam is None):
        return [np.full((3, len(settings.apertures.radii), 1), np.nan)] * len(channels)
    model, kernels = None, []
    for channel in channels:
        if not channel.estimator.filtered:
            assert legs.smoothing is not None
            ell = multipoles(len(legs.smoothing) - 1)
            windows = analysis.photometer.rules[channel.source].windows(ell) * legs.smoothing
            kernels.append(np.array([windows, 0 * windows, 0 * windows]))
            continue
        own = model = model or stack_model(settings, analysis, nodes)
        if settings.threshold and legs.filters.on_product:
            own = replace(model, threshold=(settings.threshold, channel.estimator.a))
        kernels.append(np.array([own.tau_kernel, *own.kappa_kernels]))
    return kernels
