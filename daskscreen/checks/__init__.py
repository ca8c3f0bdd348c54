"""Tests of what a measurement assumes, against its own data. A failure names its size and remedy.

Their thresholds are for a chance of 1e-4 in a clean sky. On a small patch, `beam` fails more often.
"""

from collections.abc import Iterable
from typing import NamedTuple

import xarray as xr

from daskscreen.errors import warn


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
