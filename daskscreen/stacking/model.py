"""A stack's linear response to a halo, from which the profile of any model follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Channel
from daskscreen.physics.harmonics import divide, integrate, mode_density, multipoles
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.response import MapModel, StackModel
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.legs import MapSet
from daskscreen.sky.observed import ObservedMap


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
    def of(
        cls, settings: StackSettings, rules: Mapping[str, Any], pairs: list[MapSet], nodes: Nodes
    ) -> Self:
        """For the channels of these maps, before each estimator's own factor. With no beam, NaN.

        `rules` are the apertures as they were applied to each field.
        """
        rows: list[Array] = []
        for number, maps in enumerate(pairs):
            channels = replace(settings.ratio, map=number).reported
            rows += _kernels(settings, rules, maps, channels, nodes)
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


def stack_model(settings: StackSettings, maps: MapSet, nodes: Nodes | None) -> StackModel:
    """This run's filters and apertures, on its maps' signal and noise at the objects."""
    sky, apertures = maps.first, settings.apertures
    rings: Any = Annuli.rings(apertures.radii)
    if apertures.stamp_step:
        rings = rings.stamp(apertures.stamp_step, sky.settings.grid.pixel)
    products = list(sky.legs.products.values()) if sky.legs else []
    # Only T_L's noise changes a profile.
    own = _map_model(sky, None if maps.large_from else nodes)
    return StackModel(
        sky.settings.filters,
        own.beam,
        maps.large.large_window,
        rings,
        Annuli.disk(sky.settings.disk),
        own.cmb,
        own.observed,
        own.transfer,
        terms=products[0].terms if products else (),
        large_map=_map_model(maps.large, nodes) if maps.large_from else None,
    )


def noise_in_large_leg(large: ObservedMap, nodes: Nodes) -> float:
    """The noise's variance in a map's T_L at the objects, over the CMB's."""
    spectra = np.array([_map_model(large, nodes).observed, large.power.signal])
    total, cmb = integrate(large.large_window**2 * spectra)
    return float(divide(total, cmb) - 1)


def _map_model(sky: ObservedMap, nodes: Nodes | None) -> MapModel:
    settings, power, noise = sky.settings, sky.power, 1.0
    cmb = settings.cmb * divide(power.kept, power.transfer)
    if nodes is not None and sky.legs:
        *_, noise = sky.at_objects(nodes)
        # The leaked power acts as more CMB just above the cut, to which hardened gives no weight.
        if sky.legs.weights is None:
            band = np.abs(multipoles(settings.filters.lmax) - settings.filters.lmin - 4) < 3
            cmb = cmb + band * sky.leaked_power(nodes) / integrate(band)
    observed = power.signal + noise * power.noise
    return MapModel(settings.assumed_beam, cmb, observed, settings.transfer.mean * power.transfer)


def _kernels(
    settings: StackSettings,
    rules: Mapping[str, Any],
    maps: MapSet,
    channels: list[Channel],
    nodes: Nodes,
) -> list[Array]:
    """Each channel's three kernels, over (kernel, radius, ℓ)."""
    legs = maps.first.settings
    if legs.beam is None or (legs.has_legs and maps.large.settings.beam is None):
        return [np.full((3, len(settings.apertures.radii), 1), np.nan)] * len(channels)
    model, kernels = None, []
    for channel in channels:
        if not channel.estimator.filtered:
            assert legs.smoothing is not None
            ell = multipoles(len(legs.smoothing) - 1)
            windows = rules[channel.source].windows(ell) * legs.smoothing
            kernels.append(np.array([windows, 0 * windows, 0 * windows]))
            continue
        own = model = model or stack_model(settings, maps, nodes)
        if settings.threshold and legs.filters.on_product:
            own = replace(model, threshold=(settings.threshold, channel.estimator.a))
        kernels.append(np.array([own.tau_kernel, *own.kappa_kernels]))
    return kernels
