"""The power that a patch leaks across the cut at lmin, against patches of flat skies."""

import numpy as np
import pytest

from daskscreen.physics.spectra import cmb
from daskscreen.sky import leakage
from daskscreen.sky.observed import ObservedMap
from tests.real_skies import RealSky, stack
from tests.skies import FlatSky


def depths(shape):
    """How many pixels lie between each one and the nearest edge."""
    return np.minimum.outer(*(np.minimum(np.arange(n), np.arange(n)[::-1]) for n in shape))


def leaked_by_ffts(rows, columns, lmin, inside, skies=300):
    """⟨T_L·(T − T_L)⟩ and its error, on 12′ pixels that are `inside` the edge by so many arcmin."""
    wide, depth = FlatSky(51.2, pixel=12), 12 * depths((rows, columns)) + 6
    padding = (0, wide.shape[0] - rows), (0, wide.shape[1] - columns)
    rise = np.clip(depth / 27, 0, 1)
    taper, found = rise - np.sin(2 * np.pi * rise) / (2 * np.pi), []
    for seed in range(skies):
        sky = np.asarray(wide.gaussian(cmb(3000), seed))
        for part in (sky, sky[-rows:, columns:], sky[2 * rows :, -columns:]):
            part = part[:rows, :columns]
            padded = np.pad(taper * (part - np.average(part, weights=taper)), padding)
            large = np.asarray(wide.filtered(padded, wide.ell > lmin))[:rows, :columns]
            found.append(np.mean((large * (part - large))[depth > inside]))
    return np.mean(found), np.std(found) / np.sqrt(len(found))


@pytest.mark.parametrize(("lmin", "inside"), [(30, 35), (30, 240), (80, 35)])
def test_the_model_holds_the_power_that_leaks_at_the_objects(lmin, inside, monkeypatch):
    flat, found, leaked_power = RealSky(12, shape=(12 * 55, 12 * 65)), [], ObservedMap.leaked_power
    inputs = flat.sky(0), flat.rows(flat.counts(0.1, 0) * (depths(flat.shape) > inside))

    def recorded(analysis, nodes):
        found.append(leaked_power(analysis, nodes))
        return found[-1]

    models = []
    for function in (recorded, lambda *_: 0):
        monkeypatch.setattr(ObservedMap, "leaked_power", function)
        result = stack(*inputs, lmin=lmin, estimator="ti", fit=True, tau_peak=2.45e-4, tau_fwhm=5)
        models.append(result["model"].values[0, 0])
    expected, error = leaked_by_ffts(55, 65, lmin, inside)
    assert expected > 6 * error and found[0] == pytest.approx(expected, abs=3 * error)
    variance = result["check_expected"].sel(check="large_scale_power").item()
    # So long a wave is flat across a halo, whose high-passed profile is 5.88e-5 in the first ring.
    assert models[0] - models[1] == pytest.approx(5.88e-5 * found[0] / variance, rel=0.03)


def test_a_whole_sphere_leaks_nothing():
    count = np.arange(2000) + 0.5
    height, angle = 1 - count / 1000, np.pi * (1 + 5**0.5) * count
    points = np.column_stack(
        [np.sqrt(1 - height**2) * f(angle) for f in (np.cos, np.sin)] + [height]
    )
    area = 4 * np.pi / len(count)
    leaked = leakage.leaked_power(points, np.full(2000, area), area**0.5, cmb(100), 8)
    assert abs(leaked.mean()) < 1
