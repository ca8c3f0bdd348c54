"""How a map is apodised at its edges, and how an object's weight rises from edges and holes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskscreen.errors import InputError
from daskscreen.physics.filters import Filters
from daskscreen.physics.units import ARCMIN, Array

# The shares of the edge margin at which the map's apodisation ends, and an object's weight starts.
APODISATION_END = 0.6
WEIGHT_START = 0.55
# A hole is inpainted as if the sky were flat, which limits its default width, in arcmin.
WIDEST_HOLE = 600.0
COARSE_PIXEL = 2.0
# The most pixels that each width may be given. A task holds a margin on each side of its band, and
# the time for a hole grows as the fourth power of its reach.
MOST_PIXELS = {"edge_margin": 2500, "hole_margin": 2500, "max_hole": 2500, "fill_reach": 200}

# The smooth margin, in arcmin. The weight is 0 within CLEARANCE of a hole and 1 beyond, and is then
# smoothed over SMOOTHING to each side. That leaves it almost no power above ℓ = 1550, however the
# holes lie, and so nothing to pick up the ringing of the filters around them.
CLEARANCE = 12.0
SMOOTHING = 16.0
# A hole needs that margin if it is larger than a disk of this radius, or if it is crowded.
WIDE_RADIUS = 8.3
# Crowding is the sum of the holes' radii within NEIGHBOURHOOD, per deg². The first HARMLESS_RADIUS
# of each is not counted, since so small a hole is inpainted almost exactly.
NEIGHBOURHOOD = 50.0
HARMLESS_RADIUS = 1.0


@dataclass(frozen=True)
class Margins:
    """The widths of the zones around edges and holes, as distances in arcmin from the rim.

    `hole_margin` holds for every hole if `smooth_scale` is 0. Otherwise, a hole that is wide, or
    more crowded than `most_crowding`, has the smooth margin, with its lengths times that scale.
    """

    edge_margin: float = 45.0
    hole_margin: tuple[float, float] = (3.0, 12.0)
    max_hole: float = 40.0
    fill_reach: float = 8.0
    smooth_scale: float = 0.0
    most_crowding: float = 22.0

    @classmethod
    def suiting(cls, filters: Filters, pixel: float, **given: Any) -> Self:
        """The margins given, or else the preset's, widened for a lower cut or a coarse pixel."""
        lowered = Filters.preset(filters.name).small_edge[0] / filters.small_edge[0]
        scale = max(1.0, lowered, pixel / COARSE_PIXEL)
        base = cls(**PRESETS[filters.name])
        widened: dict[str, Any] = {
            "edge_margin": scale * base.edge_margin,
            "hole_margin": tuple(scale * distance for distance in base.hole_margin),
            "max_hole": min(scale * base.max_hole, WIDEST_HOLE),
            "fill_reach": scale * base.fill_reach,
            "smooth_scale": 0.0 if "hole_margin" in given else scale,
            "most_crowding": base.most_crowding,
        }
        # Stored legs, which give their `smooth_scale`, have had this work done.
        for name in () if "smooth_scale" in given else sorted(given.keys() & MOST_PIXELS):
            most = max(MOST_PIXELS[name] * pixel, np.max(widened[name]))
            if (width := np.max(given[name])) > most:
                raise InputError(
                    f"--{name.replace('_', '-')} reaches {width:g}′, and this map's limit is "
                    f"{most:.0f}′. Lower it: it is in arcmin."
                )
        margins = cls(**widened | given)
        if not margins.hole_margin[0] < margins.hole_margin[1]:
            raise InputError(f"--hole-margin {margins.hole_margin}: give the smaller one first.")
        if min(margins.edge_margin, margins.fill_reach) <= 0:
            raise InputError(
                "--edge-margin and --fill-reach must be above 0: a bare edge or hole fakes a τ."
            )
        return margins

    def apodisation(self, distance: Array) -> Array:
        """The map's taper at a distance from an edge. Two smooth derivatives limit its ringing."""
        x = np.clip(distance / (APODISATION_END * self.edge_margin), 0, 1)
        return x - np.sin(2 * np.pi * x) / (2 * np.pi)

    def edge_weight(self, distance: Array, pixel: float) -> Array:
        """An object's weight near an edge. It is 1 a little early, as four pixels share in it."""
        end = max(self.edge_margin - 2 * pixel, 0.7 * self.edge_margin)
        return _half_cosine(distance, WEIGHT_START * self.edge_margin, end)

    def hole_weight(self, distance: Array) -> Array:
        return _half_cosine(distance, *self.hole_margin)

    @property
    def clearance(self) -> float:
        return self.smooth_scale * CLEARANCE

    @property
    def smoothing(self) -> float:
        return self.smooth_scale * SMOOTHING

    @property
    def neighbourhood(self) -> float:
        return self.smooth_scale * NEIGHBOURHOOD

    def smoothing_kernel(self, offset: Array) -> Array:
        """The kernel along one axis. It sums to 1 over the last axis of the offsets."""
        kernel = np.maximum(1 - (offset / self.smoothing) ** 2, 0) ** 3
        return (kernel / kernel.sum(axis=-1, keepdims=True)).astype(np.float32)

    def needs_smooth_margin(self, radii: Array, directions: Array) -> Array:
        """Whether each hole is wide or crowded, from its equal-area radius and its unit vector."""
        if not self.smooth_scale or not len(radii):
            return np.zeros(len(radii), bool)
        from scipy.spatial import KDTree

        radii = radii / self.smooth_scale
        counted = radii > HARMLESS_RADIUS
        pairs = KDTree(directions).sparse_distance_matrix(
            KDTree(directions[counted]), self.neighbourhood * ARCMIN, output_type="ndarray"
        )
        sums = np.bincount(pairs["i"], radii[counted][pairs["j"]] - HARMLESS_RADIUS, len(radii))
        crowding = sums / (np.pi * (NEIGHBOURHOOD / 60) ** 2)
        return (radii > WIDE_RADIUS) | (crowding > self.most_crowding)


PRESETS: dict[str, dict[str, Any]] = {
    "schutt24": {},
    # S′ passes waves as long as 14′, so the weight must rise over more than that.
    "lensing-safe": {"edge_margin": 90.0, "hole_margin": (0.0, 25.0), "most_crowding": 8.0},
}
PRESETS["hardened"] = PRESETS["lensing-safe"]


def _half_cosine(distance: Array, start: float, end: float) -> Array:
    return (1 - np.cos(np.pi * np.clip((distance - start) / (end - start), 0, 1))) / 2
