"""Flat tiles, against spherical harmonics that are known in closed form."""

import numpy as np
import pytest
import scipy.fft

from daskscreen.physics.grid import Grid
from daskscreen.sky.flat_tiles import FlatTile, Tiling
from tests.skies import Harmonics

LMAX, STEP = 1200, 1 / 15
# Each grid, and a point on it. The poles lie on a row, and half a row past the last.
GRIDS = {
    "across RA = 0": (Grid((300, 5400), 0.01, STEP, 10, -STEP), (359.9, 1.0)),
    "Dec −60°": (Grid((330, 701), 40, -STEP, -70, STEP), (17.0, -59.0)),
    "coarse": (Grid((200, 231), 40, -2.2 * STEP, -14, 2.2 * STEP), (23.0, 0.5)),
    "equal area": (Grid((400, 500), -17, STEP, 25, 0.6 * STEP, True), (0.0, 36.0)),
    "south pole": (Grid((200, 5400), 180, -STEP, -90, STEP), (100.0, -89.9)),
    "north pole": (Grid((200, 5400), 0, STEP, 90 - 199.5 * STEP, STEP), (300.0, 89.8)),
}


@pytest.mark.parametrize(("grid", "centre"), GRIDS.values(), ids=GRIDS)
def test_a_filter_on_a_tile_is_that_on_the_sphere(grid, centre):
    """The scale is off by up to 0.3% at a corner, and the filters change by their size in 400."""
    waves, tiling = Harmonics(*centre, [400, 700, 1100]), Tiling(grid)
    sky = waves.at(*np.meshgrid(*grid.axes())).astype(np.float32)
    block = round(float(grid.y(centre[1]))), round(float(grid.x(centre[0]))) % grid.shape[1]
    (core,) = tiling.cores([tuple(np.floor_divide(block, tiling.side).tolist())])
    tile, ell = FlatTile(grid, *core, np.radians(3), LMAX), np.arange(LMAX + 1)
    curves = np.array([np.exp(-((ell / 900) ** 2)), np.sin(ell * np.pi / LMAX) ** 2])
    y, x = (np.linspace(axis[0], axis[-1], 40) for axis in core)
    modes = scipy.fft.rfft2(tile.sampled(sky, LMAX))
    for some in (curves, curves[:1]):
        true = waves.at(*np.meshgrid(grid.ra(x), grid.dec(y)), some[:, waves.ells])
        found = tile.filtered(modes, some).at(y[:, None], x).reshape(true.shape)
        assert np.abs(found - true).max() < 0.006 * np.abs(true).max()


@pytest.mark.parametrize("grid", [grid for grid, _ in GRIDS.values()], ids=GRIDS)
def test_the_cores_shares_of_any_position_add_up_to_one(grid):
    tiling, rng = Tiling(grid), np.random.default_rng(0)
    y, x = (rng.uniform(-0.5, n - 0.5, 2000) for n in grid.shape)
    shares = [tiling.share(core, y, x, 0.01) for core in tiling.cores(tiling.blocks_near(None, 0))]
    np.testing.assert_allclose(np.sum(shares, axis=0), 1)
    assert len(shares) > 3 and (np.max(shares, axis=0) < 0.9).any()
