import numpy as np
import pytest

from daskscreen.objects.tiles import Objects, by_patch, by_tile, locate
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


def test_an_object_is_in_the_tile_of_its_nearest_pixel():
    grid = Grid((1024, 700), 30, 0.01, -40, 0.01)
    y = np.array([-0.51, -0.5, 511.49, 511.5, 1023.5, 1023.51])
    tiles = by_tile(grid, Objects.plain(y, np.array([0, -0.5, 511.5, 511.49, 699.5, 0])))
    found = {tile: some.y.tolist() for tile, some in tiles.items()}
    assert found == {(0, 0): [-0.5], (0, 1): [511.49], (1, 0): [511.5], (1, 1): [1023.5]}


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
