import ducc0
import numpy as np
import pytest

from daskscreen.physics.grid import Grid
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Scratch, Workspace

SPACE = Workspace()


@pytest.mark.parametrize(
    ("ra", "dec", "fold"),
    [
        ((200, 210), (10, 20), 20),
        ((0, 2), (0, 2), 48),
        ((0, 10), (80, 89), 1),
        ((0, 170), (0, 9), 1),
    ],
)
def test_a_patch_is_folded_only_as_far_as_leaves_a_gap(ra, dec, fold):
    assert Sphere(Grid.covering(ra, dec, 0.5), 100).fold == fold


def test_a_full_sky_filter_equals_duccs_own(tmp_path):
    lmax, grid = 300, Grid.covering((0, 360), (-90, 90), 12)
    rng = np.random.default_rng(0)
    ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
    alm = rng.normal(size=len(ell)) + 1j * rng.normal(size=len(ell)) * (np.arange(len(ell)) > lmax)
    window = np.cos(np.arange(lmax + 1) / 40)
    layout = {"spin": 0, "lmax": lmax, "geometry": "F1", "ntheta": 900, "nphi": 1800}
    sky, true = (ducc0.sht.synthesis_2d(alm=a[None], **layout)[0] for a in (alm, alm * window[ell]))

    space, sphere = Workspace(Scratch(tmp_path)), Sphere(grid, lmax)
    coefficients = sphere.analyse(space, sky.astype(np.float32))
    assert (
        np.abs(sphere.synthesise(space, coefficients, window)[:, :] - true).max()
        < 1e-3 * true.std()
    )
    power = np.bincount(ell, np.abs(alm) ** 2 * (1 + (np.arange(len(ell)) > lmax)))
    np.testing.assert_allclose(sphere.power(space, [coefficients])[0, 0], power, rtol=1e-3)


def test_a_drawn_sky_has_its_variance_and_its_gradients():
    grid, ell = Grid.covering((10, 18), (50, 55), 1.0), np.arange(3001.0)
    spectrum, sphere = 1e-4 * (ell > 1000), Sphere(grid, 3000)
    alm = sphere.draw(SPACE, spectrum, [1])
    modes = (3000**2 - 1000**2) * grid.areas().sum() * grid.shape[1] / (4 * np.pi)
    tolerance = 4 * np.sqrt(2 / modes) * 1.1  # 4σ; the gradient weights the modes unevenly.
    variance = (2 * ell + 1) * spectrum / (4 * np.pi)
    assert sphere.synthesise(SPACE, alm)[:, :].var() == pytest.approx(variance.sum(), rel=tolerance)
    squared = sum(np.mean(part[:, :] ** 2) for part in sphere.gradient(SPACE, alm))
    assert squared == pytest.approx(variance @ (ell * (ell + 1)), rel=tolerance)
