"""Checks on legs that the user filtered, and gave with --large."""

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, warn
from daskscreen.io.fields import Field, blocks
from daskscreen.io.layout import grid_of
from daskscreen.physics.grid import Grid

# The side of the pieces that are looked at, in pixels.
PIECE = 128
# The share of a leg's rms that may lie beyond its band limit.
LEAK = 0.01


def check_same_grid(small: xr.Dataset, large: xr.Dataset) -> None:
    first, second = grid_of(small), grid_of(large)
    if first.shape == second.shape:
        shifts = np.concatenate([a - b for a, b in zip(first.axes(), second.axes(), strict=True)])
        if np.abs((shifts + 180) % 360 - 180).max() < 1e-6:
            return
    raise InputError(
        f"The two legs are on different grids: {first}, {first.shape} pixels, and {second}, "
        f"{second.shape} pixels. Give --large on the map's own grid."
    )


def check_bands(grid: Grid, small: Field, large: Field, lmax: int, exact: bool) -> None:
    """Warn if an observed piece of the legs looks exchanged, or is not band-limited."""
    rows = blocks(grid.shape[0], PIECE)[(grid.shape[0] - 1) // PIECE // 2]
    pieces = (np.stack([small[rows, c], large[rows, c]]) for c in blocks(grid.shape[1], PIECE))
    legs = next((p for p in pieces if min(p.shape[1:]) > 32 and np.isfinite(p).all()), None)
    if legs is None:
        return
    legs = legs - legs.mean(axis=(1, 2), keepdims=True, dtype=float)
    height, width = legs.shape[1:]
    low, centre, high = np.radians(grid.dec(rows.start + height / 2 + np.array([-0.5, 0, 0.5])))
    ly = np.fft.fftfreq(height, abs(high - low))
    lx = np.fft.fftfreq(width, np.radians(abs(grid.ra_step)) * np.cos(centre))
    ell = 2 * np.pi * np.hypot(ly[:, None], lx)
    power = np.abs(np.fft.fft2(legs * np.outer(np.blackman(height), np.blackman(width)))) ** 2
    total = power.sum(axis=(1, 2))
    # The window blurs each mode over three steps of the transform.
    beyond = power[:, ell > 1.1 * lmax + 6 * np.pi * max(ly[1], lx[1])].sum(axis=1)
    if exact and (beyond > LEAK**2 * total).any():
        warn(
            f"The legs have power above --lmax {lmax}, for which the apertures are wrong. "
            "Raise --lmax to where their power ends, or give the unfiltered map."
        )
    if total.all() and np.divide(*np.sum(power * ell, axis=(1, 2)) / total) < 0.5:
        warn(
            "The legs look exchanged: MAP is the small-scale one, and --large the large-scale one."
        )
