"""Tests of what a stack assumes, against its own data.

Each is set so that a clean Gaussian sky fails it about once in 10⁴ runs, or less.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import erfcx

from daskscreen.physics import halos
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Sums
from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.map_power import (
    departures,
    mode_area,
    without_cosmic_variance,
)
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.statistics import is_chance
from daskscreen.physics.units import ARCMIN
from daskscreen.sky.checks import Check, check_dimming, check_end_of_power, check_sources
from daskscreen.sky.observed import ObservedMap
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.error_checks import check_modelled_errors
from daskscreen.stacking.mean_field import NOTABLE_BIAS, check_mean_field
from daskscreen.stacking.model import Response

# ∫κ in arcmin² of a halo of 2e13 M☉ at z = 0.55.
TYPICAL_KAPPA = 0.088
MOST_BOOST = 1.1


@dataclass(frozen=True, eq=False)
class StackChecks:
    """The checks of a `stack`, on the `nodes` and the `summary` of its whole catalog."""

    stack: Stack
    nodes: Nodes
    summary: xr.Dataset

    def __iter__(self) -> Iterator[Check]:
        settings = self.stack.settings
        modelled = settings.covariance in ("analytic", "simulations")
        yield self.one_place()
        for catalog_pass in self.stack.passes:
            maps = catalog_pass.maps
            yield from self.of_map(maps.first)
            if not maps.first.legs:
                continue
            labels = range(max(len(self.stack.selection.bins) - 1, 1))
            if own := catalog_pass.sums.of("sky", labels):
                yield from self.large_power(maps.large, own)
            if modelled and not settings.sim_maps:
                yield self.small_power(maps.first)
            if maps.first.ivar is not None and settings.apertures.ivar_weights:
                yield check_mean_field(settings, maps, self.summary["error"].values[0, 0])
        maps = self.stack.maps
        for sky in filter(None, (*maps.compared, maps.large_from)):
            for check in self.of_map(sky, small_scales=sky is not maps.large_from):
                yield check._replace(message=f"In {sky.name}: {check.message}")
        if modelled and self.summary["error"].min() > 0:
            yield from check_modelled_errors(settings, self.stack.regions(self.nodes), self.summary)
        if settings.threshold and settings.legs.filters.on_product:
            yield self.threshold()

    def of_map(self, sky: ObservedMap, small_scales: bool = True) -> Iterator[Check]:
        """What each map must pass. One that gives only T_L need have no `small_scales`."""
        if sky.settings.has_legs and small_scales:
            yield self.sources(sky)
        if sky.legs and small_scales:
            yield self.end_of_power(sky)
        if "dimming" in sky.known.attrs:
            yield check_dimming(np.array(sky.known.attrs["dimming"]))

    def large_power(self, sky: ObservedMap, nodes: Nodes) -> Iterator[Check]:
        """Σ u·T_L²/Σ u against that of --spectrum, or of the CMB and the small scales' noise."""
        settings, legs = self.stack.settings, sky.settings
        spectrum, lmax = sky.given, legs.filters.lmax
        if legs.beam is None and spectrum is None and lmax < 3000:
            return  # On so coarse a map, the beam that is not known would decide.
        if spectrum is None:
            cmb = legs.expected_cmb
            noise = without_cosmic_variance(sky.measured[: lmax + 1], cmb) - cmb
            spectrum = cmb + noise * legs.transfer.kept_share
        disk = Annuli.disk(legs.disk).windows(multipoles(lmax))[0]
        power = (sky.large_window / legs.divided_beam * disk) ** 2 * spectrum[: lmax + 1]
        expected = variance = float(integrate(power))
        if cut := settings.threshold / math.sqrt(max(variance, 1e-300)):
            expected *= 1 + cut * math.sqrt(2 / math.pi) / erfcx(cut / math.sqrt(2))
        channel = next(n for n, c in enumerate(settings.channels) if c.estimator.filtered)
        sums = Sums.unpack(nodes.sums[:, :, channel].sum(axis=1))
        found, share = sums.tracer_square.sum() / sums.weight.sum(), sums.weight / sums.weight.sum()
        # Each node holds one independent value of T_L, or a part of one. An object is in four.
        per_mode = np.maximum(mode_area(power) / ARCMIN**2 / nodes.areas(legs.grid), 2.25)
        modes, ratio = 1 / (share[:, 0] ** 2 @ per_mode), float(divide(found, np.array(expected)))
        if sky.given is not None:
            cause = "--spectrum gives. Check its unit and its beam, or leave it out"
        elif ratio < 1:
            cause = (
                "the CMB gives, so the map has lost large scales. --fit allows for that roughly; "
                "declare it with --fourier-cut or --transfer, and check --unit"
            )
        else:
            cause = (
                "the CMB gives. The excess is taken for noise, such as an atmosphere, which "
                "dilutes the profile; --fit allows for that. Check --unit, and give --spectrum"
            )
        message = f"T_L has {ratio:.2f} times the variance that {cause}."
        # Bin by bin, the whole map's spectrum shows lost modes far better than their sum does.
        low, _ = departures(sky.measured, spectrum, sky.footprint.area)
        passed = is_chance(ratio, modes, 0.05) and not (low and ratio < 0.85)
        yield Check("large_scale_power", found, expected, passed, message)

    def small_power(self, sky: ObservedMap) -> Check:
        """The weighted variance of the small scales at the objects, against the errors' model."""
        found, expected, _ = sky.at_objects(self.nodes)
        scales, ratio = sky.scales, found / expected if expected else 1.0
        counts = self.nodes.counts_at(*scales.centres) * scales.ivar / np.maximum(scales.count, 1)
        area = divide(np.sum(counts * scales.areas) ** 2, np.sum(counts**2 * scales.areas))
        modes = area / mode_area(scales.window**2 * sky.measured[: len(scales.window)])
        remedy = "Leave out --spectrum, or use" if sky.given is not None else "Use"
        message = (
            f"At the objects, the map's small scales have {ratio:.2f} times the variance that the "
            f"errors assume, so the true errors are about {math.sqrt(ratio):.2f} times these. "
            f"{remedy} --covariance jackknife."
        )
        passed = not area or is_chance(ratio, float(modes), 0.15)
        return Check("small_scale_power", found, expected, passed, message)

    def sources(self, sky: ObservedMap) -> Check:
        check, pixel = check_sources(sky.scales)
        nodes, effect = self.nodes, ""
        near = np.abs(nodes.places * nodes.spacing - pixel).max(axis=1)
        near = near < max(2 * sky.scales.side, nodes.spacing)
        if (
            not check.passed
            and not near.all()
            and any(sky is own.maps.first for own in self.stack.passes)
        ):
            without = self.stack.settings.ratio.profile(nodes.sums[~near].sum(axis=0))[0, 0]
            shift = self.summary["profile"].values[0, 0] - without
            sigma = abs(shift / self.summary["error"].values[0, 0])
            size = f" ({sigma:.1f}σ)" if np.isfinite(sigma) else ""
            effect = f" The objects beside it move the first ring by {shift:.1e}{size}."
        return check._replace(message=check.message.format(effect=effect))

    def one_place(self) -> Check:
        """The largest share of the sum's variance at one node, against the share of its weight."""
        sums, grid = Sums.unpack(self.nodes.sums.sum(axis=1)), self.stack.settings.legs.grid
        found, expected = (divide(s, s.sum(axis=0)) for s in (sums.product_square, sums.a_square))
        passed = not (excess := found - 50 * expected).max() > 0.1
        worst = np.unravel_index(np.argmax(found if passed else excess), found.shape)
        ra, dec = (axis[worst[0]] for axis in self.nodes.positions(grid))
        message = (
            f"The objects near RA {ra % 360:.2f}°, Dec {dec:.2f}° hold {found[worst]:.0%} of the "
            f"stack's variance, and {expected[worst]:.2g} of its weight. If the map has a source "
            "there, give --mask-sources 6; if it is noisy there, give --ivar."
        )
        return Check("one_place", found[worst], expected[worst], passed, message)

    def end_of_power(self, sky: ObservedMap) -> Check:
        legs = sky.settings
        harm = "The filters then pass no signal above that."
        if legs.filters.name == "lensing-safe":
            harm = "That lets the lensing bias back in, at about −20% of a CMASS halo's signal."
        cmb = legs.cmb * legs.assumed_beam**2
        start = max(legs.filters.small_edge[0], legs.filters.lmax / 4)
        return check_end_of_power(sky.measured, cmb, start, harm)

    def threshold(self) -> Check:
        settings = self.stack.settings
        response = Response.of(settings, {}, [self.stack.maps], self.nodes)
        kappa = halos.kappa_profile(response.lmax, TYPICAL_KAPPA)
        bias = max((response.kappa_small @ kappa)[:, 0], key=abs)
        message = (
            "--threshold selects objects by T_L, which lets lensing back into lensing-safe: "
            f"{bias:.1e} in the first ring for ∫κ = {TYPICAL_KAPPA} arcmin². Leave out "
            "--threshold, or give --fit --kappa, which subtracts it."
        )
        return Check("threshold_lensing", bias, 0, abs(bias) < NOTABLE_BIAS / 4, message)


def check_neighbours(boost: float, in_model: bool) -> Check:
    message = (
        f"The objects are clustered, and their neighbours' halos multiply the amplitude by "
        f"{boost:.2f}. Give --neighbours to put them in the model."
    )
    return Check("neighbours", boost, 1, in_model or not boost > MOST_BOOST, message)
