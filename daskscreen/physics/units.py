"""Units, the quantities that a map may hold, and the array type."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from daskscreen.errors import refuse_if

Array = NDArray[Any]

ARCMIN = math.radians(1 / 60)
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# A temperature is in µK, and the rest have no unit.
SYMBOLS = {"temperature": "T", "y": "y", "tau": "τ", "other": "map value"}


def quantity_of(attrs: Mapping[Any, Any]) -> str:
    """What a map holds, or the map of a result or a fit, from its attributes: a key of SYMBOLS."""
    prefix = "map_" if attrs.get("kind") in ("result", "fit") else ""
    if attrs.get(f"{prefix}unit", "uK"):
        return "temperature"
    # A τ map that names no quantity still has the unit of the map that it was made from.
    unnamed = "tau" if not prefix and "map_unit" in attrs else "other"
    named = attrs.get(f"{prefix}quantity", unnamed)
    return named if named in ("y", "tau") else "other"


def unit_attrs(quantity: str) -> dict[str, str]:
    """The attributes of a map that holds a quantity."""
    return {"unit": "uK" if quantity == "temperature" else "", "quantity": quantity}


def check_frequency(frequency: float, quantity: str) -> None:
    """Refuse a frequency that is not in GHz, or is given for a map that has none."""
    refuse_if(
        not 1 <= frequency <= 1000,
        f"--frequency is {frequency:g}. Give it in GHz, from 1 to 1000, such as 150.",
    )
    refuse_if(
        quantity != "temperature",
        f"--frequency is for a temperature map, and this holds {SYMBOLS[quantity]}. Leave it out.",
    )
