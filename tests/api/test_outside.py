"""Published profiles as results, and simulated maps as models."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from pixell import enmap

import daskscreen as ds
from tests.skies import FlatSky

RADII = np.array([1.0, 2.0, 3.5, 5.0])
COVARIANCE = 0.01 * 0.8 ** abs(np.subtract.outer(range(4), range(4))) * np.outer(RADII, RADII)
FWHM = np.sqrt(8 * np.log(2))


def disk(radius, peak, sigma, beam):
    """The integral in a disk of a Gaussian that is seen through a Gaussian beam."""
    variance = sigma**2 + (beam / FWHM) ** 2
    return 2 * np.pi * sigma**2 * peak * (1 - np.exp(-(radius**2) / (2 * variance)))


def cap(*gaussian):
    return 2 * disk(RADII, *gaussian) - disk(np.sqrt(2) * RADII, *gaussian)


def test_desis_profile_has_its_published_significance(shared):
    table = np.loadtxt(shared / "data/profiles/desi_y1_lrg_act_ksz.txt")
    given = table[:, 0], table[:, 1], table[:, 2:]
    result = ds.from_profile(*given, estimator="ksz", beam=1.6, velocity_rms=300)
    assert result["chi2"].item() == pytest.approx(107.9, abs=0.05)
    fit = ds.fit(result, halo=(2e13, 0.8)).squeeze()
    assert fit["amplitude"] == pytest.approx(0.30, abs=0.005) and fit["dof"] == 8
    assert fit["amplitude_error"] == pytest.approx(0.034, abs=0.001)
    assert fit["chi2"] == pytest.approx(31.4, abs=0.1) and "does not fit ksz" in str(ds.info(fit))
    wide = ds.fit(result, halo=(2e13, 0.8), free="width").squeeze()
    assert (round(wide["width"].item(), 1), round(wide["pte"].item(), 2)) == (3.4, 0.13)
    for own in (fit, wide):
        assert own["fit_significance"] ** 2 == pytest.approx(
            result["chi2"].item() - own["chi2"].item()
        )


@pytest.mark.parametrize("beam", [0, 1.6])
def test_a_ksz_profile_is_modelled_through_its_beam(beam):
    profile = 2.7255e6 * 400 / 299_792.458 * cap(2e-4, 1.5, beam)
    result = ds.from_profile(
        RADII / 60 * u.deg,
        profile / 1e3,
        COVARIANCE / 1e6,
        estimator="ksz",
        beam=beam,
        unit="mK arcmin²",
    )
    with pytest.raises(ds.InputError, match="Give `velocity_rms`"):
        ds.fit(result)
    fit = ds.fit(result, tau_peak=1e-4, tau_fwhm=1.5 * FWHM, velocity_rms=400)
    assert fit["amplitude"].item() == pytest.approx(2, rel=1e-3) and fit["chi2"] < 1e-2
    chi2 = profile @ np.linalg.solve(COVARIANCE, profile)
    assert -2 * ds.log_likelihood(result, 0).item() == pytest.approx(chi2)


def test_rings_of_y_are_modelled_through_a_tabulated_beam(tmp_path):
    edges, ell = np.r_[0, RADII], np.arange(6000.0)
    profile = np.diff(disk(edges, 3, 1, 2.0)) / np.diff(np.pi * edges**2)
    beam = ell, np.exp(-((ell * np.radians(2 / 60) / FWHM) ** 2) / 2)
    options = {"estimator": "mean", "beam": beam, "aperture": "ring", "unit": "1e-6 y"}
    ds.from_profile(RADII, profile, COVARIANCE, **options).to_netcdf(path := tmp_path / "y.nc")
    fit = ds.fit(path, tau_peak=1e-6, tau_fwhm=FWHM)
    assert fit["amplitude"].item() == pytest.approx(3, rel=1e-3)
    assert ds.plot_profile(path).axes[0].get_ylabel() == "y [10⁻⁶]" and ds.plot_correlation(path)


def test_a_temperature_at_its_frequency_gives_the_y_of_a_y_map():
    y, factor = cap(1e-6, 1, 1.6), -0.954 * 2.7255e6
    same = {"estimator": "mean", "beam": 1.6}
    in_y = ds.from_profile(RADII, y, 1e-12 * COVARIANCE, unit="y", **same)
    in_t = ds.from_profile(RADII, factor * y, 1e-12 * factor**2 * COVARIANCE, frequency=150, **same)
    first, second = (ds.fit(one, halo=(5e13, 0.4))["y_integral"].item() for one in (in_y, in_t))
    assert first > 0 and second == pytest.approx(first, rel=2e-3)
    with pytest.warns(ds.InputWarning, match="taken as independent"):
        both = ds.fit([in_y, in_t], halo=(5e13, 0.4), joint=True, frequency=150)
    assert both["y_integral"] == pytest.approx(first, rel=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": np.diag(COVARIANCE)}, "whole matrix"),
        ({"covariance": np.triu(COVARIANCE)}, "not symmetric"),
        ({"covariance": 2 * COVARIANCE - np.diag(np.diag(COVARIANCE))}, "not positive definite"),
        ({"covariance": np.outer(RADII, RADII)}, "not positive definite"),
        ({"covariance": -COVARIANCE}, "above 0 on its diagonal"),
        ({"covariance": np.where(np.eye(4), 1, np.nan)}, "must be finite"),
        ({"covariance": "cov.txt"}, "as numbers"),
        ({"profile": np.ma.masked_greater(RADII, 4)}, "not finite"),
        ({"profile": RADII[1:]}, "one value for each"),
        ({"radius": RADII[::-1]}, "rising order"),
        ({"radius": np.radians(RADII / 60)}, "in arcmin"),
        ({"estimator": "ti"}, "cannot be modelled"),
        ({"aperture": "disk"}, "cap, ring"),
        ({"unit": "y"}, "is a temperature"),
        ({"unit": "Jy"}, "unknown"),
        ({"estimator": "mean", "velocity_rms": 300}, "only on ksz"),
        ({"beam": None}, "FWHM"),
        ({"beam": -1}, "FWHM"),
    ],
)
def test_what_is_no_profile_is_refused(change, message):
    given = {"radius": RADII, "profile": RADII, "covariance": COVARIANCE}
    with pytest.raises(ds.InputError, match=message):
        ds.from_profile(**given | {"estimator": "ksz", "beam": 1.6} | change)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 2e-3])
def test_a_simulations_halos_give_their_weighted_profile(level, tmp_path):
    """Nine halos, 40′ apart, of three sizes. With no level, most of the map is exactly 0."""
    flat, sigma = FlatSky(3.6), 1.3
    y, x = np.mgrid[-1:2, -1:2].reshape(2, -1) * 80.3 + np.array(flat.shape)[:, None] / 2
    heights, (rows, columns) = np.tile([1e-4, 2e-4, 6e-4], 3), np.indices(flat.shape)
    squares = ((rows[..., None] - y) ** 2 + (columns[..., None] - x) ** 2) / 4
    tau = np.where(squares < 100, np.exp(-squares / (2 * sigma**2)), 0) @ heights
    enmap.write_map(path := str(tmp_path / "tau.fits"), enmap.ndmap(tau + level, flat.wcs))
    ra, dec = flat.wcs.wcs_pix2world(x, y, 0)
    halos = {"ra": ra, "dec": dec, "mass": heights}
    radii, values = table = ds.mean_profile(path, pd.DataFrame(halos), weight="mass")
    peak = np.average(heights, weights=heights)
    np.testing.assert_allclose(
        values, peak * np.exp(-(radii**2) / (2 * sigma**2)), atol=0.01 * peak
    )
    data = ds.from_profile(
        RADII, cap(peak, sigma, 1.6), 1e-8 * COVARIANCE, estimator="mean", beam=1.6, unit="1"
    )
    assert ds.fit(data, model=table)["amplitude"].item() == pytest.approx(1, abs=0.003)
    with pytest.raises(ds.InputError, match="No halo lies"):
        ds.mean_profile(path, pd.DataFrame(halos).assign(dec=40))
