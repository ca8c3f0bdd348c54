import numpy as np
import pytest

from daskscreen.errors import InputError
from daskscreen.physics import halos
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.harmonics import integrate, multipoles
from daskscreen.physics.units import ARCMIN


def test_a_gaussian_has_its_peak_at_the_centre():
    assert integrate(halos.gaussian_profile(3e-4, 5, 12_000)) == pytest.approx(3e-4, rel=1e-5)


def test_contaminants_have_their_stated_integrals():
    assert halos.kappa_profile(9, 0.05)[0] / ARCMIN**2 == pytest.approx(0.05)
    assert halos.tsz_profile("low", 9)[0] / ARCMIN**2 == pytest.approx(-10)
    assert halos.tsz_profile("high", 9)[0] / ARCMIN**2 == pytest.approx(-13)
    with pytest.raises(InputError, match="low or high"):
        halos.tsz_profile("medium", 9)


def test_a_tabulated_gaussian_equals_the_formula():
    radius = np.linspace(0, 15, 301)
    table = halos.tabulated_profile(radius, 2.0 ** -((radius / 2.5) ** 2), 8000)
    formula = halos.gaussian_profile(1, 5, 8000)
    np.testing.assert_allclose(table, formula, atol=1e-4 * formula[0])


def test_a_coarse_flat_table_is_a_disk():
    table = halos.tabulated_profile(np.array([4.0, 20.0]), np.ones(2), 8000)
    disk = 4 * np.pi * np.sin(10 * ARCMIN) ** 2 * Apertures.disk(20).windows(multipoles(8000))[0]
    np.testing.assert_allclose(table, disk, atol=1e-5 * disk[0])


@pytest.mark.parametrize("radius", [[2, 1], [-1, 1], [1, 1], [1, 1e5]])
def test_impossible_radii_are_refused(radius):
    with pytest.raises(InputError, match="rising order"):
        halos.tabulated_profile(np.array(radius), np.ones(2), 100)
