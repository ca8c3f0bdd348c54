"""The profile that a run should measure for a given halo."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskscreen.physics.apertures import Apertures
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.response import StackModel
from daskscreen.physics.units import Array
from daskscreen.settings import ApertureSettings
from daskscreen.sky.filtering import divided_beam, expected_spectra
from daskscreen.sky.legs import Legs


@dataclass(frozen=True, eq=False)
class Halo:
    """The halo that a fit assumes around each object: its τ_ℓ and κ_ℓ, in sr."""

    tau: Array
    kappa: Array

    def expected(self, legs: Legs, apertures: ApertureSettings) -> dict[str, Array]:
        """TI's profile for this τ, and its bias from the lensing of each leg, by ring."""
        settings, filters = legs.settings, legs.settings.filters
        rings: Any = Apertures.rings(apertures.radii)
        if apertures.stamp_step:
            rings = rings.stamp(apertures.stamp_step, settings.grid.pixel)
        large = filters.large(multipoles(filters.lmax))
        if legs.filters is not None:
            large = legs.filters.large * divided_beam(settings)
        spectra, disk = expected_spectra(settings, legs.spectrum), Apertures.disk(settings.disk)
        model = StackModel(filters, np.asarray(settings.beam), large, rings, disk, *spectra)
        small_leg, large_leg = model.lensing_bias(self.kappa)
        return {
            "model": model.tau_response(self.tau),
            "lensing_bias_small": small_leg,
            "lensing_bias_large": large_leg,
        }
