import numpy as np
import pytest

from daskscreen.errors import InputWarning
from daskscreen.physics.grid import Grid
from daskscreen.physics.spectra import experiment
from daskscreen.sky.user_maps import check_bands

pytestmark = pytest.mark.filterwarnings("error")


def maps(side, seed):
    """A flat ACT-like sky on 0.5′ pixels: raw, with other noise too, and split into two legs."""
    rng, frequency = np.random.default_rng(seed), 43200 * np.fft.fftfreq(side)
    ell = np.hypot(frequency[:, None], frequency)
    amplitude = np.sqrt(experiment("act").observed(5900)[ell.clip(0, 5900).astype(int)])
    modes = np.fft.fft2(rng.normal(size=ell.shape)) * amplitude * (ell < 5900) * 6875
    raw, large, small = (np.fft.ifft2(modes * band).real for band in (1, ell < 2100, ell > 2400))
    grid = Grid((side, side), 10.0, -1 / 120, -side / 240, 1 / 120)
    return grid, raw, raw + rng.normal(0, 20, raw.shape), large, small


@pytest.mark.parametrize("holes", [False, True])
def test_maps_that_share_modes_are_not_taken_for_legs(holes):
    grid, raw, other, large, small = maps(384, 0)
    if holes:
        raw[::50, ::50] = small[::50, ::50] = np.nan
    check_bands(grid, small, large, 5950, exact=True)
    for pair in ((raw, raw), (raw, other), (raw, large), (small, raw)):
        with pytest.warns(InputWarning, match="`large` hold the same modes"):
            check_bands(grid, *pair, 5950, exact=False)


def test_true_legs_of_a_single_piece_draw_no_warning(recwarn):
    for seed in range(100):
        grid, *_, large, small = maps(128, seed)
        check_bands(grid, small, large, 5950, exact=True)
    assert not recwarn.list
