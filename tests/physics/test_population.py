import numpy as np
import pytest
from colossus.cosmology import cosmology

from daskscreen.api.profiles import halo_model
from daskscreen.errors import InputError
from daskscreen.physics.halo_model import HaloModel
from daskscreen.physics.halos import PhysicalHalo, gas_mass, tsz_per_y
from daskscreen.physics.population import MASS_GRID, Occupation, Shell
from daskscreen.physics.radial import ELLS, Harmonics
from daskscreen.physics.units import ARCMIN

HOD = (12.4, 0.5, 13.5, 1.1)


def at(profile, ell):
    """In 1e-6 arcmin²."""
    return profile.by_multipole(max(ell))[ell] / ARCMIN**2 * 1e6


def test_an_occupation_has_the_values_that_were_worked_out_apart():
    model, ell = (
        halo_model({"hod": "12.4,0.5,13.5,1.1", "redshift": "0.7"}),
        [1000, 3000, 6000, 10_000],
    )
    assert (model.bias, model.satellite_share) == pytest.approx((1.54, 0.165), rel=0.01)
    np.testing.assert_allclose(at(model.own("tau"), ell), [799, 588, 300, 134], rtol=0.01)
    np.testing.assert_allclose(at(model.around("tau"), ell), [1290, 104, 19, 5.3], rtol=0.03)


def test_the_pressure_has_the_values_that_were_worked_out_apart():
    y = at(PhysicalHalo(1e14, 0.4).profile("y"), [0, 1000, 3000, 6000])
    np.testing.assert_allclose(y, [22.9, 20.9, 12.3, 5.83], rtol=0.005)
    assert tsz_per_y(150) / 2.7255e6 == pytest.approx(-0.954, abs=0.001)
    assert tsz_per_y(1) / 2.7255e6 == pytest.approx(-2, abs=0.001)


def test_the_second_term_has_a_halos_ratio_of_lensing_to_gas():
    """Both hold the cosmic share of baryons."""
    model = halo_model({"halo": (3e13, 1.1), "two_halo": True})
    ratio = model.own("kappa").within(np.inf) / model.own("tau").within(np.inf)
    np.testing.assert_allclose(model.around("kappa").values / model.around("tau").values, ratio)


@pytest.mark.parametrize("name", ["tau", "kappa", "y"])
@pytest.mark.parametrize(("mass", "z"), [(1e15, 0.03), (1e14, 0.4), (1e11, 2)])
def test_a_halos_transform_agrees_with_its_projection(name, mass, z):
    shell = Shell(z, np.array([mass]), np.ones(1), np.zeros(1))
    by_ell = Harmonics(ELLS, shell.first_term(name, 3.0)).scaled(2, 1.3)
    on_sky, radii = PhysicalHalo(mass, z).profile(name, 3.0).scaled(2, 1.3), np.array([0.1, 1, 6])
    np.testing.assert_allclose(by_ell.within(radii), on_sky.within(radii), rtol=2e-3)
    assert by_ell.width == pytest.approx(on_sky.width, rel=2e-3)
    true = on_sky.by_multipole(6000)
    np.testing.assert_allclose(by_ell.by_multipole(6000), true, atol=1e-3 * true[0])


def test_a_distribution_of_redshifts_is_the_sum_over_its_shells():
    """Two humps, in an uneven table."""
    z, density = np.array([0.1, 0.3, 0.5, 0.6, 1.2, 1.4, 2]), np.array([0, 5, 1, 0, 0, 2, 0])
    model = halo_model({"hod": HOD, "redshift": (z, density)})
    fine = np.arange(0.125, 2, 0.05)
    shares = np.interp(fine, z, density) / np.interp(fine, z, density).sum()
    shells = [Occupation(*HOD).shell(*pair) for pair in zip(fine, shares, strict=True) if pair[1]]
    summed = HaloModel(tuple(shells), two_halo=True)
    found, true = (own.by_multipole("tau", 8000)[300:] for own in (model, summed))
    np.testing.assert_allclose(found, true, rtol=0.02)
    gas = sum(gas_mass(own.first_term("tau")[0], own.redshift) for own in shells)
    assert model.gas_within(200) == pytest.approx(gas, rel=0.005)


def test_a_file_gives_the_column_that_is_picked(tmp_path):
    z = np.arange(0.05, 2, 0.1)
    columns = np.c_[z, z - 0.05, z + 0.05, density := z**2 * np.exp(-4 * z)]
    np.savetxt(path := tmp_path / "nz.txt", columns, header="zmid zlow zhigh nz")
    with pytest.raises(InputError, match=r"FILE\[NAME\] picks dN/dz"):
        halo_model({"hod": HOD, "redshift": path})
    picked, pair = (halo_model({"hod": HOD, "redshift": z}) for z in (f"{path}[nz]", (z, density)))
    assert picked.bias == pytest.approx(pair.bias)


def test_a_sharp_step_moves_smoothly_with_its_mass():
    """A sampler would otherwise see the stairs of the grid of masses."""
    shells = [Occupation(step, 0, 20, 1).shell(0.5) for step in np.linspace(13, 13.1, 21)]
    rises = np.diff(np.log([own.centrals @ MASS_GRID for own in shells]))
    assert 0.8 < rises.min() / rises.max() <= 1


def test_the_users_own_cosmology_is_neither_used_nor_changed():
    theirs = cosmology.setCosmology("WMAP5", persistence="")
    assert halo_model({"hod": HOD, "redshift": 0.7001}).bias == pytest.approx(1.54, rel=0.005)
    assert cosmology.getCurrent() is theirs


@pytest.mark.parametrize("z", [0.005, 10])
@pytest.mark.parametrize("hod", [(10, 0, 10, 3), (10, 2, 20, 0), (12, 0.01, 11, 1)])
def test_the_ends_of_every_range_give_finite_profiles(hod, z):
    model = halo_model({"hod": hod, "redshift": z})
    for name in ("tau", "y"):
        assert (model.by_multipole(name, 10) > 0).all() and np.isfinite(model.own(name).width)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redshift": None}, "needs `redshift`"),
        ({"hod": (2.5e12, 0.5, 3e13, 1.1)}, "LOGMMIN is 2.5e.12.*log₁₀"),
        ({"hod": (12.4, -0.5, 13.5, 1.1)}, "SIGMA is -0.5"),
        ({"hod": (12.4, 0.5, 1.1, 13.5)}, "LOGM1 is 1.1"),
        ({"hod": (12.4, 0.5, 13.5, np.inf)}, "ALPHA is inf"),
        ({"hod": (13.5, 0.5, 12.4, 1.1)}, "in this order"),
        ({"hod": (12.4, 0.5, 13.5)}, "4 numbers"),
        ({"hod": (15.4, 0.1, 16, 1), "redshift": 4}, "no halos this heavy"),
        ({"redshift": 0}, "from 0.005 to 10"),
        ({"redshift": np.nan}, "from 0.005 to 10"),
        ({"redshift": 1100}, "from 0.005 to 10"),
        ({"redshift": [0.5, 0.7, 0.6]}, "z and dN/dz"),
        ({"redshift": ([0, 1, 2], [1, -1, 0])}, "never negative"),
        ({"redshift": ([0, 1, 2], [0, 0, 0])}, "not 0 everywhere"),
        ({"redshift": ([10, 400, 9000], [0.1, 0.5, 1])}, "z in the first column"),
        ({"halo": (1e13, 0.5)}, "both set the halos"),
        ({"tau_fwhm": 3}, "both set τ"),
        ({"neighbours": True}, "both count the gas"),
        ({"hod": None, "redshift": None, "two_halo": True}, "needs the halo's mass"),
        ({"hod": None, "redshift": ([0, 1], [1, 1])}, "give a number"),
    ],
)
def test_absurd_occupations_and_redshifts_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        halo_model({"hod": HOD, "redshift": 0.7} | options)
