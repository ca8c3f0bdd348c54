import numpy as np
import pytest

from daskscreen.objects import tiles
from daskscreen.objects.tiles import Objects, by_patch, locate
from daskscreen.physics.grid import Grid


@pytest.mark.parametrize(
    "grid",
    [
        Grid.covering((350, 20), (-10, 10), 2),
        Grid.covering((0, 360), (-60, 20), 10),
        Grid((100, 200), 30, 0.1, -40, -0.05, equal_area=True),
    ],
)
def test_objects_are_located_where_the_grid_puts_them(grid):
    ra, dec = np.random.default_rng(0).uniform((0, -90), (360, 90), (5000, 2)).T
    objects = locate(grid, ra, dec)
    np.testing.assert_allclose([objects.y, objects.x], [grid.y(dec), grid.x(ra)], atol=1e-9)


def test_patches_hold_each_object_once_and_join_only_sparse_tiles():
    grid, rng = Grid.covering((0, 40), (0, 10), 0.5), np.random.default_rng(0)
    spread = rng.uniform(-100, np.add(grid.shape, 100), (5000, 2))
    y, x = np.vstack([spread, rng.uniform(600, 700, (4000, 2))]).T.copy()
    patches = by_patch(grid, Objects.plain(y, x)._replace(row=np.arange(len(y))))
    on_map = (np.abs(y - 599.5) <= 600) & (np.abs(x - 2399.5) <= 2400)
    assert sorted(Objects.joined(patches).row) == np.flatnonzero(on_map).tolist()
    assert len(patches) < 12, "There are 30 tiles."
    for patch in patches:
        np.testing.assert_array_equal([patch.y, patch.x], [y[patch.row], x[patch.row]])
        assert np.ptp(patch.y) < 513
        assert np.ptp(patch.x) < 512 or len(patch.y) < 4000


@pytest.mark.parametrize("ordered", [True, False])
def test_tiles_hold_their_own_objects_whether_or_not_rows_come_in_sky_order(ordered):
    grid, rng = Grid.covering((0, 10), (0, 9), 0.5), np.random.default_rng(0)
    # Clumps, some off the map and some across the tiles' borders, that come back to each tile.
    centres = np.vstack([rng.uniform(-100, 1300, (300, 2)), [[512, 512], [np.nan, 3]]])
    y, x = (centres.repeat(100, axis=0) + rng.uniform(-0.3, 0.3, (30_200, 2))).T
    order = np.arange(len(y)) if ordered else rng.permutation(len(y))
    objects = Objects.plain(y[order], x[order])._replace(row=order.astype(np.int32))
    assert tiles._in_sky_order(tiles._cell_numbers(grid, objects)) == ordered
    inside = (y >= -0.5) & (y <= 1079.5) & (x >= -0.5) & (x <= 1199.5)
    found = tiles.by_tile(grid, objects)
    assert len(found) == 9
    for (row, column), some in found.items():
        own = inside & (np.maximum(y, 0) // 512 == row) & (np.maximum(x, 0) // 512 == column)
        assert sorted(some.row) == np.flatnonzero(own).tolist()
        assert (some.y == y[some.row]).all() and (some.x == x[some.row]).all()
