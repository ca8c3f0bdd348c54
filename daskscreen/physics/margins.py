"""How a map is apodised at its edges, and how an object's weight rises from edges and holes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskscreen.errors import InputError
from daskscreen.physics.filters import Filters
from daskscreen.physics.units import Array

# The shares of the edge margin at which the map's apodisation ends, and an object's weight starts.
APODISATION_END = 0.6
WEIGHT_START = 0.55
# A hole is inpainted as if the sky were flat, which limits its default width, in arcmin.
WIDEST_HOLE = 600.0
COARSE_PIXEL = 2.0


@dataclass(frozen=True)
class Margins:
    """The widths of the zones around edges and holes: distances in arcmin, the rim."""

    edge_margin: float = 45.0
    hole_margin: tuple[float, float] = (3.0, 12.0)
    max_hole: float = 40.0
    fill_reach: float = 8.0

    @classmethod
    def suiting(cls, filters: Filters, pixel: float, **given: Any) -> Self:
        """Those given, or the preset's, widened for a lowered small-scale cut or a coarse pixel."""
        lowered = Filters.preset(filters.name).small_edge[0] / filters.small_edge[0]
        scale = max(1.0, lowered, pixel / COARSE_PIXEL)
        base = cls(**PRESETS[filters.name])
        widened: dict[str, Any] = {
            "edge_margin": scale * base.edge_margin,
            "hole_margin": tuple(scale * distance for distance in base.hole_margin),
            "max_hole": min(scale * base.max_hole, WIDEST_HOLE),
            "fill_reach": scale * base.fill_reach,
        }
        margins = cls(**widened | given)
        if not margins.hole_margin[0] < margins.hole_margin[1]:
            raise InputError(f"--hole-margin {margins.hole_margin}: give the smaller one first.")
        if min(margins.edge_margin, margins.fill_reach) <= 0:
            raise InputError(
                "--edge-margin and --fill-reach must be above 0: a bare edge or hole fakes a τ."
            )
        return margins

    def apodisation(self, distance: Array) -> Array:
        """What multiplies the map. Its first two derivatives are continuous, so it rings little."""
        x = np.clip(distance / (APODISATION_END * self.edge_margin), 0, 1)
        return x - np.sin(2 * np.pi * x) / (2 * np.pi)

    def edge_weight(self, distance: Array, pixel: float) -> Array:
        """Full a little early, since an object takes its weight from the four pixels around it."""
        end = max(self.edge_margin - 2 * pixel, 0.7 * self.edge_margin)
        return _half_cosine(distance, WEIGHT_START * self.edge_margin, end)

    def hole_weight(self, distance: Array) -> Array:
        return _half_cosine(distance, *self.hole_margin)


PRESETS: dict[str, dict[str, Any]] = {
    "schutt24": {},
    # S′ passes waves as long as 14′, so the weight must rise over more than that.
    "lensing-safe": {"edge_margin": 90.0, "hole_margin": (0.0, 25.0)},
}


def _half_cosine(distance: Array, start: float, end: float) -> Array:
    return (1 - np.cos(np.pi * np.clip((distance - start) / (end - start), 0, 1))) / 2
