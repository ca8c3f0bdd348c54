"""Noise that varies on small scales has a mean T_L·T_S, which weights by its ivar pick up."""

import math
from functools import partial

import numpy as np
import scipy.fft

from daskscreen.io.fields import Field
from daskscreen.io.layout import CHUNK
from daskscreen.objects.tiles import Tile
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.checks import Check
from daskscreen.sky.legs import MapSet
from daskscreen.sky.small_scales import NoiseLevel
from daskscreen.stacking.model import stack_model

# A false τ above this is worth a warning: it is 3% of the paper's signal, and never averages down.
NOTABLE_BIAS = 2e-6
# The mean field is worked out on this many tiles, spread over the catalog.
MOST_TILES = 32


def check_mean_field(settings: StackSettings, maps: MapSet, error: float) -> Check:
    """The false τ in the first ring, for white noise, against that ring's `error`."""
    sky, scales, bias = maps.first, maps.first.scales, 0.0
    roughness = divide(scales.ivar * scales.inverse_ivar, scales.count**2) - 1
    if scales.count.any() and np.average(roughness, weights=scales.count) > 1e-4:
        assert sky.tiles is not None
        kernel = stack_model(settings, maps, None).mean_field_kernel()
        white = np.average(sky.power.noise, weights=scales.window**2)
        task = partial(
            _tile_mean_field, scales.grid, sky.declared_level, sky.footprint.weight, kernel
        )
        tiles = sorted(sky.tiles)[:: len(sky.tiles) // MOST_TILES + 1]
        bias = white * float(divide(*np.sum(sky.space.map(task, tiles), axis=0)))
    message = (
        "--ivar varies within arcminutes, so its weights follow the noise's own T_L·T_S. That "
        f"adds {bias:.1e} to the first ring. Smooth --ivar over 30′, or give --no-ivar-weights."
    )
    # A bias far below this stack's error harms no one.
    notable = np.fmax(NOTABLE_BIAS, 0.02 * error)
    return Check("weights_mean_field", bias, 0, abs(bias) < notable, message)


def _tile_mean_field(
    grid: Grid, level: NoiseLevel, weight: Field, kernel: Array, tile: Tile
) -> tuple[float, float]:
    """Σ u·(kernel ∗ level²) and Σ u, for objects spread evenly over one flat tile."""
    assert level.ivar is not None
    box = (
        slice(tile[0] * CHUNK, (tile[0] + 1) * CHUNK),
        slice(tile[1] * CHUNK, (tile[1] + 1) * CHUNK),
    )
    power, u = level[box] ** 2, weight[box] * level.ivar[box]
    if not u.any():
        return 0, 0
    power[power == 0] = power[power > 0].mean()
    low, middle, high = np.radians(grid.dec(box[0].start + len(u) / 2 + np.array([-0.5, 0, 0.5])))
    sides = abs(high - low), math.radians(abs(grid.ra_step)) * math.cos(middle)
    ly, lx = (np.pi * np.arange(n) / (n * side) for n, side in zip(u.shape, sides, strict=True))
    response = np.interp(np.hypot(ly[:, None], lx), np.arange(len(kernel)), kernel, right=0)
    mean_field = scipy.fft.idctn(scipy.fft.dctn(power) * response)
    return float(np.sum(u * mean_field)), float(u.sum())
