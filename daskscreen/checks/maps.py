"""The checks that need only a map: its sources, the end of its power, its mask, and its CMB."""

import math
from collections.abc import Callable

import numpy as np

from daskscreen.checks import Check
from daskscreen.physics.harmonics import divide, multipoles
from daskscreen.physics.map_power import end_of_power
from daskscreen.physics.units import Array
from daskscreen.sky.observed import ObservedMap


def check_sources(sky: ObservedMap, effect: Callable[[Array], str] | None = None) -> Check:
    """The highest peak over the local rms, against the highest of Gaussian noise.

    `effect` says what a source at a pixel (y, x) does to the result.
    """
    chance, grid = math.sqrt(2 * math.log(max(sky.scales.count.sum(), 2))), sky.settings.grid
    peaks = sky.scales.peaks(limit := max(chance + 2, 6))
    if (snr := peaks[:, 2].max(initial=0)) < limit:
        return Check("bright_sources", snr, chance, True, "")
    y, x = pixel = peaks[peaks[:, 2].argmax(), :2]
    message = (
        f"The map has an unmasked source or cluster of {snr:.0f} times the local rms, at RA "
        f"{grid.ra(x) % 360:.3f}°, Dec {grid.dec(y):.3f}°. A source is in both legs, and so fakes "
        f"a τ that null tests miss.{effect(pixel) if effect else ''} Give --mask-sources 6, or "
        "mask it."
    )
    return Check("bright_sources", snr, chance, False, message)


def check_end_of_power(sky: ObservedMap, start: float, lmax: int, harm: str) -> Check:
    """Whether the map's power falls off a cliff between these multipoles, which would do `harm`."""
    cmb = sky.settings.cmb * sky.settings.assumed_beam**2
    end = end_of_power(sky.measured[: lmax + 1], cmb[: lmax + 1], max(int(start), 10))
    digits = 2 - len(str(end))
    advised = int(math.floor((end or lmax) * 10.0**digits) / 10.0**digits)
    message = (
        f"The map's power ends near ℓ = {end}, below --lmax {lmax}. {harm} Give --lmax {advised}."
    )
    return Check("end_of_power", end or lmax, lmax, end is None, message)


def check_dimming(found: Array) -> Check:
    """Whether the map was multiplied by its apodised mask, from `Footprint.dimming`."""
    share, mask, count, plain, divided = found
    passed = not share
    if min(count, plain, divided) > 0:
        # The map is in the clear only if it surely looks better as it is than divided by the mask.
        as_it_is, undone = abs(math.log(plain)), abs(math.log(divided))
        passed = undone > 2 * as_it_is and undone - as_it_is > 4 / math.sqrt(count)
    message = (
        f"The map may have been multiplied by its apodised mask: {share:.1%} of the pixels that "
        f"are kept have a mask below 1. That is screening, with τ = {-math.log(mask or 1):.2g} "
        "there, and it biases a profile by up to 1e-4. Give --mask-threshold 0.99."
    )
    return Check("apodised_mask", share, 0, passed, message)


def tau_map_checks(sky: ObservedMap, spectrum: Array, lmax: int) -> list[Check]:
    """What τ's normalisation assumes of a map. The first check is of its power over the CMB's."""
    settings, used = sky.settings, slice(lmax + 1)
    whole = settings.transfer.mean_square[used] > 0.3
    whole &= multipoles(lmax) > min(60, (lmax + 1) / 4)
    ratios = [divide(c[used], settings.expected_cmb[used])[whole] for c in (spectrum, sky.measured)]
    lows = [np.quantile(ratio, 0.2) for ratio in ratios if ratio.size]
    cleanest = max(lows, key=lambda low: abs(np.log(max(low, 1e-300))), default=0)
    message = (
        f"Where it is cleanest, the map has {cleanest:.2g} times the CMB's power. Unless that "
        "is noise, τ's normalisation is wrong. Check --unit, --beam and --spectrum, and "
        "declare a --fourier-cut or a --transfer."
    )
    checks = [
        Check("large_scale_power", cleanest, 1, 0.7 < cleanest < 2, message),
        check_end_of_power(sky, (lmax + 1) / 4, lmax, "τ is then normalised wrongly."),
        check_sources(sky),
    ]
    return checks if (found := sky.dimming) is None else [*checks, check_dimming(found)]
