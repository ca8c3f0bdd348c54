import numpy as np
import pytest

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
