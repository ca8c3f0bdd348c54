import numpy as np
import pandas as pd
import pytest
from pixell import curvedsky, enmap

import daskscreen as ds
from daskscreen.physics.spectra import experiment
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
