"""What a stack adds up, and its sums: by place, label and sign of T_L, so that any parts add."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from daskscreen.objects.apertures import Apertures
from daskscreen.objects.catalog_grid import CatalogGrid
from daskscreen.objects.overview import NO_DRAW, Draw
from daskscreen.objects.spreading import grid_stride
from daskscreen.objects.tiles import Status
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.nodes import MOST_NODES, Nodes, cell_side, first_spacing, relative_scale
from daskscreen.physics.units import Array
from daskscreen.tasks import Scratch

# Objects are grouped by their place on the "sky" for the jackknife, at "random" for the bootstrap,
# or as a "whole". The random groups are the nodes of a square of this side.
RANDOM_SIDE = 64
# The most sums that are held for a catalog's nodes, whatever its bins and rings.
MOST_SUMS = 2**25


class Lattice(NamedTuple):
    """The nodes around a patch: their spacing in pixels, the first's place, and their shape.

    Objects are moved to the nearest of some `cells` between two nodes, so that many share the work.
    """

    spacing: int
    first: tuple[int, int]
    shape: tuple[int, int]
    cells: int = 1


@dataclass(frozen=True, eq=False)
class CatalogSums:
    """What a pass over some objects leaves.

    `nodes` holds the sums by (grouping, label), and `counts` the rows by Status. `draw` is a sample
    of the objects for a figure. If the `used` ones were saved, `checksum` changes with them.
    """

    nodes: Mapping[tuple[str, int], Nodes] = field(default_factory=dict)
    counts: Array = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    draw: Draw = NO_DRAW
    used: CatalogGrid | None = None
    checksum: int = 0

    def of(self, grouping: str, labels: Sequence[int]) -> Nodes | None:
        """The objects of some labels together, or None if there are none."""
        parts = [self.nodes[grouping, n] for n in labels if (grouping, n) in self.nodes]
        return Nodes.merged(parts) if parts else None

    def spacing(self, labels: Iterable[int]) -> int:
        """The finest spacing of these labels' jackknife nodes so far, in pixels."""
        found = (self.nodes.get(("sky", label)) for label in labels)
        return min(nodes.spacing if nodes else 1 for nodes in found)


@dataclass(frozen=True, eq=False)
class Stacker:
    """Adds a catalog's objects into the estimators' sums, on the map that `apertures` measure.

    Sums are kept apart for each of `n_labels` labels, and once for each of the `groupings`. Objects
    with |T_L| under `threshold` are dropped, as are those with an aperture outside its `limits`.
    `large_variance` is that of T_L over the map, in µK². Weights on a grid keep their objects'
    sign of T_L if `by_sign`, and otherwise take that of their pixels. The objects that were used
    are saved, with their whole weights and T_L, if there is a folder to `keep` them in.
    """

    apertures: Apertures
    channels: tuple[Channel, ...]
    n_labels: int = 1
    groupings: tuple[str, ...] = ("whole",)
    threshold: float = 0.0
    large_variance: float = np.nan
    by_sign: bool = False
    keep: Scratch | None = None
    limits: Array | None = None
    draws: bool = False

    def merged(self, parts: Sequence[CatalogSums]) -> CatalogSums:
        """The sums of all these parts, on nodes as far apart as their number needs."""
        parts, nodes = [CatalogSums(), *parts], defaultdict(list)
        for part in parts:
            for key, some in part.nodes.items():
                nodes[key].append(some)
        size = self.n_labels * 2 * len(self.channels) * (self.n_apertures + SCALARS)
        most = {"sky": int(np.clip(MOST_SUMS // size, MOST_NODES // 4, MOST_NODES))}
        used = [part.used for part in parts if part.used]
        return CatalogSums(
            {key: Nodes.merged(some, most.get(key[0], MOST_NODES)) for key, some in nodes.items()},
            np.sum([part.counts for part in parts], axis=0),
            Draw.merged([part.draw for part in parts]),
            CatalogGrid.joined(used) if used else None,
            sum(part.checksum for part in parts) % 2**64,
        )

    def on_other_skies(self, grouping: str) -> "Stacker":
        """A stacker for the used objects, which have their whole weights, and no sign of T_L."""
        apertures = replace(self.apertures, weight=None, zone=None, ivar=None)
        own = self.channels, self.n_labels, (grouping,), self.threshold, self.large_variance
        return Stacker(apertures, *own)

    @property
    def needs_objects(self) -> bool:
        """Whether the sums ask more of each object than its place, weight and velocity."""
        own = not all(channel.estimator.suits_grid for channel in self.channels)
        own |= self.apertures.reweight is not None
        return own or bool(self.threshold) or "random" in self.groupings

    @property
    def stride(self) -> int | None:
        """How far apart the pixels of a catalog's grid may be, or None if no grid is exact."""
        bands = {name: some.band for name, some in self.apertures.measured.items()}
        is_smooth = all(some.band_limited for some in self.apertures.measured.values())
        if self.needs_objects or self.apertures.stamp_step or not is_smooth:
            return None
        # T_L multiplies itself, and any small leg whose product map does not hold it already.
        small = [c.source for c in self.channels if c.estimator.filtered and not c.in_product]
        large = bands.get("large", 0)
        product = large + max([large, *(bands[name] for name in small)])
        return grid_stride(self.apertures.grid, max(bands.values()), product)

    @property
    def n_apertures(self) -> int:
        return len(self.apertures.measured[self.channels[0].source].annuli)

    def lattice(self, grouping: str, extent: Sequence[tuple[int, int]], least: int) -> Lattice:
        """The nodes around the first and last rows and columns, at `least` so many pixels apart."""
        if grouping != "sky":
            side = RANDOM_SIDE if grouping == "random" else 1
            return Lattice(1, (0, 0), (side + 1, side + 1))
        annuli, band, *_ = self.apertures.measured[self.channels[0].field]
        grid = self.apertures.grid
        spacing = max(first_spacing(grid, relative_scale(annuli.annuli[-1][1], band)), least)
        (top, bottom), (left, right) = ((a // spacing, (b + 1) // spacing + 2) for a, b in extent)
        cells = max(spacing // cell_side(grid, band), 1)
        return Lattice(spacing, (top, left), (bottom - top, right - left), cells)
