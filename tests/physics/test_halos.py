import numpy as np
import pytest
from scipy import special
from scipy.integrate import cumulative_simpson, quad
from scipy.optimize import brentq

from daskscreen.api.profiles import halo_model
from daskscreen.errors import InputError
from daskscreen.physics import halos
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.halos import PhysicalHalo, gas_mass
from daskscreen.physics.harmonics import integrate, multipoles
from daskscreen.physics.radial import Profile, tabulated_profile
from daskscreen.physics.units import ARCMIN


def assumed_halo(options, lmax, **defaults):
    model = halo_model(options, **defaults)
    return [model.by_multipole(name, lmax) for name in ("tau", "kappa")]


def test_a_gaussian_has_its_peak_at_the_centre():
    assert integrate(halos.gaussian_profile(3e-4, 5, 12_000)) == pytest.approx(3e-4, rel=1e-5)


def on_the_sky(spectrum, radii):
    """A profile at radii in arcmin, by a Hankel transform of its harmonics."""
    ell = np.arange(len(spectrum)) + 0.5
    return special.j0(np.outer(radii, ell) * ARCMIN) @ (ell * spectrum) / (2 * np.pi)


def test_contaminants_look_on_the_sky_as_the_paper_describes_them():
    radii, ell = np.linspace(0, 15, 301), np.arange(40_001)

    def enclosed(spectrum):
        return cumulative_simpson(2 * np.pi * radii * on_the_sky(spectrum, radii), x=radii)

    # Through a beam of 1.4′, "low" is 6′ wide and holds −10 µK arcmin². The paper rounds to 5.8′.
    beam, low = (
        np.exp(-((ell * 1.4 * ARCMIN) ** 2) / np.log(2**16)),
        halos.tsz_profile("low", 40_000),
    )
    centre, half = on_the_sky(low * beam, [0, 3])
    assert half / centre == pytest.approx(0.5, abs=0.006)
    assert enclosed(low * beam)[-1] == pytest.approx(-10, rel=1e-3)
    # "high" is 1.3 times that, with σ = 0.88′; κ has three σ in the virial radius of 1.6′.
    high, kappa = halos.tsz_profile("high", 40_000), halos.kappa_profile(40_000, 0.05)
    assert enclosed(high)[-1] / enclosed(low)[-1] == pytest.approx(1.3, rel=1e-3)
    for spectrum, sigma in ((high, 0.88), (kappa, 1.6 / 3)):
        centre, outside = on_the_sky(spectrum, [0, sigma])
        assert outside / centre == pytest.approx(np.exp(-0.5), abs=0.005)
    assert enclosed(kappa)[-1] == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(("mass", "z"), [(2e13, 0.55), (3e12, 1.2), (5e14, 0.3)])
def test_a_physical_halo_is_the_fourier_transform_of_its_spheres(mass, z):
    """In SI units and three dimensions, with none of the package's projections or cosmology."""
    gravity, light, proton, thomson = 6.6743e-11, 299_792_458, 1.67262e-27, 6.65246e-29
    hubble, matter, baryons, radiation = 67.66e3 / 3.08568e22, 0.3111, 0.04897, 8e-5

    def rate(z):
        return hubble * np.sqrt(1 - matter + matter * (1 + z) ** 3 + radiation * (1 + z) ** 4)

    lens, source = (quad(lambda z: light / rate(z), 0, end)[0] for end in (z, 1089))
    critical, kilograms = 3 * rate(z) ** 2 / (8 * np.pi * gravity), mass * 1.98841e30
    radius, distance = (3 * kilograms / (800 * np.pi * critical)) ** (1 / 3), lens / (1 + z)
    ell = np.array([0, 1000, 3000, 6000])
    k = (ell + 0.5) * radius / distance

    # The NFW sphere's transform is known in closed form, here for a concentration of 4.
    (si, ci), (outer_si, outer_ci) = special.sici(k / 4), special.sici(5 * k / 4)
    shape = (
        np.sin(k / 4) * (outer_si - si) + np.cos(k / 4) * (outer_ci - ci) - np.sin(k) / (1.25 * k)
    )
    lensing = 4 * np.pi * gravity / light**2 * (1 - lens / source) / distance
    kappa = kilograms * lensing * shape / (np.log(5) - 0.8)

    # Battaglia (2016), table 2, for AGN feedback.
    fits = (4000, 0.29, -0.66), (0.88, -0.03, 0.19), (3.83, 0.04, -0.025)
    central, alpha, beta = (a * (mass / 1e14) ** b * (1 + z) ** c for a, b, c in fits)

    def gas(edge, k=0.0):
        def shell(x):
            density = central * (2 * x) ** -0.2 * (1 + (2 * x) ** alpha) ** ((0.2 - beta) / alpha)
            return 3 * x**2 * density / 200 * np.sinc(k * x / np.pi)

        return quad(shell, 0, edge)[0]

    edge = brentq(lambda x: gas(x) - 1, 0.1, 10)
    electrons = 0.88 * kilograms * baryons / matter / proton
    tau = thomson * electrons / distance**2 * np.array([gas(edge, own) for own in k])

    # Neutrinos are matter here, which moves the baryons' share by 0.5%.
    for found, true in zip(assumed_halo({"halo": (mass, z)}, 6000), (tau, kappa), strict=True):
        np.testing.assert_allclose(found[ell], true, rtol=0.007, atol=1e-3 * true[0])


def test_a_tabulated_gaussian_equals_the_formula():
    radius = np.linspace(0, 15, 301)
    table = tabulated_profile(radius, 2.0 ** -((radius / 2.5) ** 2), 8000)
    formula = halos.gaussian_profile(1, 5, 8000)
    np.testing.assert_allclose(table, formula, atol=1e-4 * formula[0])


def test_a_coarse_flat_table_is_a_disk():
    table = tabulated_profile(np.array([4.0, 20.0]), np.ones(2), 8000)
    disk = 4 * np.pi * np.sin(10 * ARCMIN) ** 2 * Annuli.disk(20).windows(multipoles(8000))[0]
    np.testing.assert_allclose(table, disk, atol=1e-5 * disk[0])


@pytest.mark.parametrize("radius", [[2, 1], [-1, 1], [1, 1], [1, 1e5]])
def test_impossible_radii_are_refused(radius):
    with pytest.raises(InputError, match="rising order"):
        tabulated_profile(np.array(radius), np.ones(2), 100)


def test_a_physical_halo_has_the_values_that_were_worked_out_apart():
    halo = PhysicalHalo(2e13, 0.55)
    assert (halo.radius, halo.sphere("tau").edge) == pytest.approx((1.18, 1.85), rel=0.01)
    tau, kappa = np.array(assumed_halo({"halo": "2e13,0.55"}, 30_000)) / ARCMIN**2
    np.testing.assert_allclose(tau[:6001:2000], [1.467e-3, 1.346e-3, 1.045e-3, 7e-4], rtol=0.01)
    np.testing.assert_allclose(kappa[:6001:2000], [0.0885, 0.0864, 0.0803, 0.0713], rtol=0.01)
    ell = multipoles(30_000)
    seen = tau * ARCMIN**2 * np.exp(-((ell * 1.6 * ARCMIN) ** 2) / (16 * np.log(2)))
    assert integrate(seen) == pytest.approx(2.56e-4, rel=0.01)
    caps = integrate(Annuli.caps().windows(ell) * seen)[:5] / 1e-4
    np.testing.assert_allclose(caps, [2.61, 8.16, 12.49, 14.24, 14.62], rtol=0.01)


@pytest.mark.parametrize("halo", [(1e11, 0.1), (2e13, 0.55), (1e15, 0.02), (1e14, 3)])
def test_a_halo_holds_its_share_of_baryons_at_any_slope(halo):
    compact, wide = (PhysicalHalo(*halo).profile("tau", slope) for slope in (6, 2))
    assert compact.width < PhysicalHalo(*halo).profile("tau").width < wide.width
    for tau in (compact, wide):
        total = np.trapezoid(2 * np.pi * tau.radii * tau.values, tau.radii)
        assert gas_mass(total, halo[1]) == pytest.approx(0.0490 / 0.3097 * halo[0], rel=2e-3)


def test_a_profiles_integral_and_width():
    gaussian = Profile.gaussian(2, 3)
    assert gaussian.width == pytest.approx(3, rel=1e-5)
    assert gaussian.within(np.inf) == pytest.approx(2 * np.pi * 9 / (4 * np.log(2)), rel=1e-5)
    disk = Profile(np.array([1.0, 4.0]), np.array([-3.0, -3.0]))
    np.testing.assert_allclose(disk.within(np.array([0.5, 9])), -3 * np.pi * np.array([0.25, 16]))
    assert disk.width == pytest.approx(8 / np.sqrt(2), rel=1e-5)


def test_the_default_convergence_gives_way_to_any_option():
    def integral(**options):
        return assumed_halo(options, 9, kappa=0.05)[1][0] / ARCMIN**2

    assert (integral(), integral(kappa=0)) == pytest.approx((0.05, 0))
    assert integral(kappa_profile=([0, 1], [1, 1])) == pytest.approx(np.pi)
    assert integral(halo=(2e13, 0.55)) == pytest.approx(0.0885, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halo": "2e13,0.5", "tau_peak": 1e-3}, "`halo` and `tau_peak` both set τ"),
        ({"halo": "2e13,0.5", "kappa": 0}, "`halo` and `kappa` both set κ"),
        ({"tau_profile": ([0, 1], [1, 0]), "tau_fwhm": 3}, "both set τ"),
        ({"kappa_profile": ([0, 1], [1, 0]), "kappa": 3}, "both set κ"),
        ({"halo": (13.3, 0.55)}, "such as 2e13,0.55"),
        ({"halo": (2e13, 0)}, "a redshift from"),
        ({"halo": 2e13}, "2 numbers"),
        ({"tau_peak": np.inf}, "finite"),
    ],
)
def test_contradictions_and_impossible_halos_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        assumed_halo(options, 9)
