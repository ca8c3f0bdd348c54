"""The profile that a run should measure for a given halo."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskscreen.errors import log
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.large_leg import cmb_spectrum
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.response import StackModel
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.filtering import assumed_beam, divided_beam
from daskscreen.stacking.map_analysis import MapAnalysis


@dataclass(frozen=True, eq=False)
class Halo:
    """The halo that a fit assumes around each object: its τ_ℓ and κ_ℓ, in sr.

    With `neighbours`, the fit's model includes the halos of the other objects.
    """

    tau: Array
    kappa: Array
    neighbours: bool = False

    def times(self, window: Array) -> "Halo":
        return replace(self, tau=self.tau * window, kappa=self.kappa * window)

    def expected(self, model: StackModel, settings: StackSettings) -> dict[str, Array]:
        """The profile for this τ and the bias from the lensing of each leg, by (channel, ring).

        Each is still to be multiplied by its channel's response, which is 1 for TI.
        """

        def profiles(model: StackModel) -> Array:
            return np.array([model.tau_response(self.tau), *model.lensing_bias(self.kappa)])

        channels = settings.ratio.reported
        if settings.threshold and model.filters.on_product:
            cuts = ((settings.threshold, channel.estimator.a) for channel in channels)
            values = np.stack([profiles(replace(model, threshold=cut)) for cut in cuts], axis=1)
        else:
            values = profiles(model)[:, None].repeat(len(channels), axis=1)
        return dict(zip(("model", "lensing_bias_small", "lensing_bias_large"), values, strict=True))


def stack_model(settings: StackSettings, analysis: MapAnalysis, nodes: Nodes | None) -> StackModel:
    """This run's filters and apertures, on the signal and noise that its map has at the objects."""
    legs, apertures, filters = settings.legs, settings.apertures, settings.legs.filters
    rings: Any = Apertures.rings(apertures.radii)
    if apertures.stamp_step:
        rings = rings.stamp(apertures.stamp_step, legs.grid.pixel)
    power, noise = analysis.power, 1.0
    if nodes is not None and legs.origin == "filtered":
        *_, noise = analysis.at_objects(nodes)
    power_in = large_window(analysis) ** 2 * np.array([noise * power.noise, power.signal])
    if (share := divide(*integrate(power_in))) > 0.02:
        log.info(f"The model allows for noise in T_L, with {share:.0%} of the CMB's variance.")
    return StackModel(
        filters,
        assumed_beam(legs),
        large_window(analysis),
        rings,
        Apertures.disk(legs.disk),
        cmb_spectrum(legs.stokes, filters.lmax) * divide(power.kept, power.transfer),
        power.signal + noise * power.noise,
        transfer=legs.history.mean * power.transfer,
    )


def large_window(analysis: MapAnalysis) -> Array:
    """The large leg's filter, after any division by the beam."""
    legs, filters = analysis.legs, analysis.legs.settings.filters
    if legs.filters is None:
        return filters.large(multipoles(filters.lmax))
    return legs.filters.large * divided_beam(legs.settings)
