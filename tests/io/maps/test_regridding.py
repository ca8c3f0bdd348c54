"""A map on another grid has the sky's own values there."""

import dask.array as da
import numpy as np
import pytest

from daskscreen.io.maps.regridding import regridded
from daskscreen.physics.grid import Grid
from daskscreen.storage.layout import map_dataset
from tests.skies import Harmonics

TARGET = Grid((90, 130), 1.1, -1 / 60, -41.0, 1 / 60)
SKY = Harmonics(0, -40, [200, 900, 2500])


def values(sky, grid):
    ra, dec = grid.axes()
    return sky.at(*np.meshgrid(ra, dec)).astype(np.float32)


@pytest.mark.parametrize(
    "grid",
    [
        Grid((110, 7200), 0.02, 0.05, -37.5, -0.05),
        Grid((200, 230), 356.6, 0.03, -39.0, 0.02, equal_area=True),
    ],
    ids=["round the sky", "equal area"],
)
def test_a_coarser_map_is_interpolated(grid):
    found = regridded(map_dataset(grid, {"I": values(SKY, grid)}), TARGET)
    assert found.attrs["band_limit"] == grid.lmax
    np.testing.assert_allclose(found["I"], values(SKY, TARGET), atol=0.05)


def test_a_finer_maps_small_scales_do_not_fold_into_the_band():
    grid = Grid((450, 600), -1.8, 0.006, -41.6, 0.006)
    sky = values(SKY, grid) + 20 * np.cos(17_000 * np.radians(grid.axes()[1]))[:, None]
    found = regridded(map_dataset(grid, {"I": da.from_array(sky, 100)}), TARGET)
    np.testing.assert_allclose(found["I"], values(SKY, TARGET), atol=0.05)


def test_what_is_masked_or_off_the_map_is_unobserved_and_does_not_spread():
    grid = Grid((110, 60), 0.0, 0.05, -43.0, 0.05)
    mask = np.ones(grid.shape, np.uint8)
    mask[50:53, 10:13] = 0
    clean, spoilt = (
        regridded(
            map_dataset(grid, {"I": np.where(mask, values(SKY, grid), under), "mask": mask}), TARGET
        ).compute()
        for under in (0, 1e6)
    )
    np.testing.assert_array_equal(clean["I"], spoilt["I"])
    np.testing.assert_array_equal(clean["I"].notnull(), clean["mask"])
    on_map = clean["mask"].where(clean["ra"] > -0.025, drop=True)
    assert on_map.size - 81 == on_map.sum() == clean["mask"].sum()
