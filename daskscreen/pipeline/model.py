"""The profile that a run should measure for a given halo."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskscreen.errors import refuse_if
from daskscreen.options.measurement import FitOptions
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.halos import kappa_profile
from daskscreen.physics.response import StackModel
from daskscreen.physics.units import Array
from daskscreen.pipeline.filtering import expected_spectra
from daskscreen.pipeline.legs import Legs
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.profiles import assumed_tau, profile_from


@dataclass(frozen=True, eq=False)
class Halo:
    """τ_ℓ and κ_ℓ, in sr."""

    tau: Array
    kappa: Array

    @classmethod
    def of(cls, options: FitOptions, lmax: int) -> Self:
        refuse_if(
            options.kappa and options.kappa_profile is not None,
            "--kappa-profile and --kappa both set κ. Give one of them.",
        )
        # The product of two legs reaches past lmax, though never twice as far.
        tau = assumed_tau(options, 2 * lmax)
        kappa = kappa_profile(2 * lmax, options.kappa)
        if options.kappa_profile is not None:
            kappa = profile_from(options.kappa_profile, "κ profile", 2 * lmax)
        return cls(tau, kappa)

    def expected(self, method: Method, legs: Legs) -> dict[str, Array]:
        """TI's profile for this τ, and its bias from the lensing of each leg, by ring."""
        filters, ell = method.filters, np.arange(method.filters.lmax + 1.0)
        rings: Any = Apertures.rings(method.radii)
        if method.stamp_step:
            rings = rings.stamp(method.stamp_step, method.grid.pixel)
        large = filters.large(ell) if legs.recipe is None else legs.recipe.large
        spectra = expected_spectra(method, legs.spectrum)
        disk = Apertures.disk(method.disk)
        model = StackModel(filters, np.asarray(method.beam), large, rings, disk, *spectra)
        small_leg, large_leg = model.lensing_bias(self.kappa)
        return {
            "model": model.tau_response(self.tau),
            "lensing_bias_small": small_leg,
            "lensing_bias_large": large_leg,
        }
