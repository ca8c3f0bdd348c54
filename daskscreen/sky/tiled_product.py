"""A local estimator's product map, made from the finished legs, one flat tile at a time.

Whatever is sharp in ℓ, such as the cut at lmin or a map's transfer function, is already in the two
legs. Every other copy that the estimator needs is a leg through a smooth filter: C_ℓ or ℓ².
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from daskscreen.physics.grid import Grid
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.flat_tiles import Block, Core, FlatTile, Mosaic, Tiling
from daskscreen.storage.fields import Field
from daskscreen.storage.half_sampled import BEYOND, HalfSampled, can_half_sample, sample_grid
from daskscreen.tasks import Workspace

# The pixels past an aperture that its kernel and the spread weights of a catalog may reach.
SPARE_PIXELS = 100
# Tiles fade into each other within this share of their halo.
FADING = 1 / 6


class Neighbourhood(NamedTuple):
    """The sky within an `angle`, in radians, of some of a catalog's `tiles`. None is all of it."""

    tiles: frozenset[Block] | None = None
    angle: float = 0.0


EVERYWHERE, NOWHERE = Neighbourhood(), Neighbourhood(frozenset())


@dataclass(frozen=True, eq=False)
class TiledProduct:
    """An estimator's map `near` some objects, from legs with the filters `large` and `small`."""

    grid: Grid
    large: Array
    small: Array
    near: Neighbourhood
    estimator: QuadraticEstimator

    def made(self, space: Workspace, legs: Mapping[str, Field], name: str | None = None) -> Any:
        """The array of its `blocks`, each of whose tiles is one task."""
        side = self._mosaic.side + 2 * self._mosaic.brim
        held = space.array((len(self.blocks) * side, side), chunks=(side, side), name=name)
        cores = self._tiling.cores(self.blocks).items()
        work = [(core, {block: self._slots[block] for block in own}) for core, own in cores]
        whole = replace(self, near=EVERYWHERE)  # A task need not carry the catalog's tiles.
        space.write(partial(whole._write, legs["large"], legs["small"], held), work)
        return held

    def field(self, held: Field) -> Field:
        """The map, from the array that was `made`."""
        mosaic = replace(self._mosaic, held=held, slots=self._slots)
        return HalfSampled(mosaic, self.grid.shape) if self._step == 2 else mosaic

    @cached_property
    def blocks(self) -> list[Block]:
        """Those that the apertures read, and the band powers' filters, which reach further."""
        angle = max(self.near.angle + SPARE_PIXELS * self.grid.pixel, self.estimator.reach)
        return self._tiling.blocks_near(self.near.tiles, angle + FADING * self.estimator.reach)

    @cached_property
    def _slots(self) -> dict[Block, int]:
        return {block: slot for slot, block in enumerate(self.blocks)}

    @cached_property
    def _mosaic(self) -> Mosaic:
        """The blocks' layout. A sharp seam has power at low L, which a dense catalog adds up."""
        grid, side = sample_grid(self.grid) if self._step == 2 else self.grid, self._tiling.side
        brim = min(math.ceil(FADING * self.estimator.reach / self.grid.pixel), side // 2)
        return Mosaic(np.zeros(0), {}, side // self._step, -(-brim // self._step), grid.shape)

    @cached_property
    def _step(self) -> int:
        return 2 if can_half_sample(self.grid, self.estimator.tau_lmax) else 1

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self.grid, 2 * BEYOND * (self._step == 2))

    def _write(
        self, large: Field, small: Field, held: Any, work: tuple[Core, dict[Block, int]]
    ) -> None:
        (core, slots), estimator, tiling = work, self.estimator, self._tiling
        bands = [int(np.flatnonzero(leg).max(initial=0)) + 1 for leg in (self.large, self.small)]
        # The legs' product passes the Nyquist multipole, and folds back no further than lmax.
        tile = FlatTile(self.grid, *core, estimator.reach, estimator.tau_lmax + bands[0] / 2)
        first = _Copies(tile, tile.sampled(large, bands[0]), self.large)
        second = _Copies(tile, tile.sampled(small, bands[1]), self.small)
        modes: Any = 0
        for group in estimator.groups():
            legs = [leg for term in group for leg in (first[term.large], second[term.small])]
            on_product = tile.on_modes(np.append(group[0].on_product, 0))
            modes += on_product * scipy.fft.rfft2(estimator.sum_of_products(*legs))
        product = tile.filtered(modes, np.ones((1, estimator.tau_lmax + 1)))
        side = self._mosaic.side + 2 * self._mosaic.brim
        for block, slot in slots.items():
            (y, down), (x, across) = (self._mosaic.fading(*own) for own in enumerate(block))
            places = (self._step * axis - tiling.before for axis in (y[:, None], x))
            values = np.zeros((side, side), np.float32)
            values[: len(y), : len(x)] = product.at(*places).reshape(len(y), -1)
            values[: len(y), : len(x)] *= np.outer(down, across)
            held[slot * side : (slot + 1) * side, :] = values


class _Copies:
    """A leg on a tile, as it would be with other filters than its `own`. Each is made once."""

    def __init__(self, tile: FlatTile, leg: Array, own: Array) -> None:
        self.tile, self.modes, self.own = tile, scipy.fft.rfft2(leg), own
        self.made = {own.tobytes(): leg}

    def __getitem__(self, window: Array) -> Array:
        if (key := window.tobytes()) not in self.made:
            band = np.flatnonzero(self.own)
            ratio = np.interp(np.arange(len(window)), band, window[band] / self.own[band])
            self.made[key] = scipy.fft.irfft2(
                self.modes * self.tile.on_modes(ratio), self.tile.shape
            )
        return self.made[key]
