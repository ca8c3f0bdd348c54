from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pixell import curvedsky, enmap

import daskscreen as ds
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import Margins
from daskscreen.physics.spectra import experiment
from daskscreen.sky.footprint import trace_footprint
from daskscreen.sky.inpainting import roughly_inpainted
from daskscreen.tasks import Workspace
from tests.real_skies import RealSky
from tests.skies import SMALL, error_over_rms, geometry


@pytest.mark.slow
def test_a_strip_of_a_tall_map_gives_a_spectrum_good_enough_for_its_holes(tmp_path):
    shape, wcs = geometry(30, 0, (3300, 400), 1.0)
    true = experiment("act").observed(4000) * (1 + (np.arange(4001) / 2000) ** 2)
    sky = curvedsky.rand_map(shape, wcs, true, seed=0, dtype=np.float32)
    mask, centres = enmap.ones(shape, wcs), np.arange(200, 3100, 100)
    mask[:1500, 330:] = 0  # So the best strip is not the first.
    for row in centres:
        mask[row - 2 : row + 3, 198:203] = 0
    dec, ra = np.degrees(sky.pix2sky([centres, np.full(len(centres), 212)]))
    beside = pd.DataFrame({"ra": ra, "dec": dec})

    legs, rings = {}, {}
    for name, given in {"strip": {}, "true": {"spectrum": true}}.items():
        legs[name] = ds.filter_map(sky, tmp_path / name, mask=mask, lmax=4000, **given)
        rings[name] = ds.photometry(tmp_path / name, beside).compute()[SMALL]
    ratio = legs["strip"]["spectrum"].values[1000:3800] / true[1000:3800]
    # 17° by 5° hold 10,000 modes from ℓ = 1000 to 2400, so 5% is over 3σ.
    assert [half.mean() for half in np.split(ratio, 2)] == pytest.approx([1, 1], abs=0.05)
    assert 0 < error_over_rms(rings["strip"], rings["true"]) < 0.01


def test_a_map_with_more_holes_is_the_same_when_the_unchanged_ones_are_copied():
    flat, space = RealSky(0, shape=(240, 2500)), Workspace()
    grid = Grid(flat.shape, 0.0, 1 / 60, -2.0, 1 / 60)

    def holed(*places):
        far = np.all([np.hypot(flat.y - y, flat.x - x) > 4 for y, x in places], axis=0)
        return np.where(far, np.asarray(flat.sky(0)), np.nan).astype(np.float32)

    old, margins = [(120, 300), (100, 900), (120, 2400)], Margins(smooth_scale=1)
    before, after = holed(*old), holed(*old, (104, 911), (60, 1500))
    footprint, whole = trace_footprint(space, grid, before, margins), np.s_[0:240, 0:2500]
    first = roughly_inpainted(space, footprint, before, 5950)
    afresh, reused = (
        trace_footprint(space, grid, after, margins, one) for one in (None, footprint)
    )
    assert afresh.attrs == reused.attrs
    np.testing.assert_array_equal([*afresh.fields.values()], [*reused.fields.values()])
    second = replace(first, footprint=reused, sky=after)
    marked = replace(second, earlier=(footprint, first[whole] + 1))[whole] - second[whole]
    copied = np.isnan(holed(old[0], old[2]))
    np.testing.assert_allclose(marked, copied, atol=1e-4)
