"""Tests of what the estimators assume about a map. A failure names its size and its remedy."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskscreen.errors import warn
from daskscreen.physics.map_power import end_of_power
from daskscreen.physics.units import Array
from daskscreen.sky.small_scales import SmallScales


class Check(NamedTuple):
    """One assumption: what was found, what was expected, and what to tell a user if it fails."""

    name: str
    value: float
    expected: float
    passed: bool
    message: str


def report(checks: Iterable[Check]) -> xr.Dataset:
    """Warn of each failure, and list all the checks. Of two with one name, a failure is kept."""
    kept: dict[str, Check] = {}
    for check in checks:
        if check.name not in kept or (kept[check.name].passed and not check.passed):
            kept[check.name] = check
    for check in kept.values():
        if not check.passed:
            warn(check.message)
    columns = {
        "check_value": [float(check.value) for check in kept.values()],
        "check_expected": [float(check.expected) for check in kept.values()],
        "check_passed": [bool(check.passed) for check in kept.values()],
        "check_message": ["" if check.passed else check.message for check in kept.values()],
    }
    return xr.Dataset({name: ("check", row) for name, row in columns.items()}, {"check": [*kept]})


def check_end_of_power(spectrum: Array, cmb: Array, start: float, harm: str) -> Check:
    """`cmb` is the CMB through the beam, up to the highest multipole that is used."""
    lmax = len(cmb) - 1
    end = end_of_power(spectrum[: lmax + 1], cmb, max(int(start), 10))
    digits = 2 - len(str(end))
    advised = int(math.floor((end or lmax) * 10.0**digits) / 10.0**digits)
    message = (
        f"The map's power ends near ℓ = {end}, below --lmax {lmax}. {harm} Give --lmax {advised}."
    )
    return Check("end_of_power", end or lmax, lmax, end is None, message)


def check_sources(scales: SmallScales) -> tuple[Check, Array]:
    """The highest peak over the local rms, against the highest of Gaussian noise; and its pixel."""
    chance = math.sqrt(2 * math.log(max(scales.count.sum(), 2)))
    peaks = scales.peaks(limit := max(chance + 2, 6))
    if not len(peaks):
        return Check("bright_sources", 0, chance, True, ""), np.zeros(2)
    y, x, snr = peaks[peaks[:, 2].argmax()]
    message = (
        f"The map has an unmasked source or cluster of {snr:.0f} times the local rms, at RA "
        f"{scales.grid.ra(x) % 360:.3f}°, Dec {scales.grid.dec(y):.3f}°. A source is in both legs, "
        "and so fakes a τ that null tests miss.{effect} Give --mask-sources 6, or mask it."
    )
    return Check("bright_sources", snr, chance, snr < limit, message), np.array([y, x])


def check_dimming(found: Array) -> Check:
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
