import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from daskscreen.io.maps import read_map, write_fits
from daskscreen.physics.grid import Grid


@pytest.mark.parametrize("equal_area", [False, True])
def test_pixell_reads_a_written_map(tmp_path, noise, equal_area):
    noise = np.tile(noise, (14, 1))  # More than one band.
    grid = Grid(noise.shape, 2.0, -0.1, -40.0, 0.1, equal_area)
    write_fits(tmp_path / "out.fits", grid, noise, "uK")
    written = enmap.read_map(str(tmp_path / "out.fits"))
    dec, ra = map(np.degrees, written.posaxes())
    assert_array_equal(written, noise)
    assert_allclose(dec, grid.axes()[1], atol=1e-9, rtol=0)
    assert_allclose((ra - grid.axes()[0] + 180) % 360, 180, atol=1e-9, rtol=0)
    assert read_map(tmp_path / "out.fits").unit == "uK"
