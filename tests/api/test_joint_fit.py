"""Joint fits, and the model of kSZ, on flat skies whose halos screen and move."""

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import daskscreen as ds
from tests.real_skies import RealSky
from tests.studies.fits import PEAK, SHRUNK, SPEED, joint_scores, moving, paired_joint_fits

MODEL = {"tau_peak": PEAK, "neighbours": False}
TRUE = MODEL | {"velocity_rms": SPEED}


@pytest.fixture(scope="module")
def result():
    return moving(RealSky(5), 0)


@pytest.fixture(scope="module")
def elsewhere():
    """The next patch to the east, which touches the first."""
    flat = RealSky(5)
    flat.wcs.wcs.crval[0] += flat.shape[1] / 60
    return moving(flat, 1, estimator="ksz", split_by=None, bins=None, radii=(2, 3.5, 5))


def amplitude(fit):
    return np.array([fit["amplitude"].item(), fit["amplitude_error"].item()])


def test_separate_patches_add_in_quadrature(result, elsewhere):
    patches = {"west": result.drop_dims("bin").sel(estimator="ksz"), "east": elsewhere}
    values, errors = np.transpose([amplitude(ds.fit(one, **TRUE)) for one in patches.values()])
    fit = ds.fit(patches, joint=True, **TRUE)
    expected = np.average(values, weights=errors**-2), np.sum(errors**-2) ** -0.5
    assert amplitude(fit) == pytest.approx(expected) and fit["amplitude"].dims == ()
    assert fit["sample"].values.tolist() == ["west", "east"] and fit["dof"] == 9 + 3 - 1
    assert fit["fit_significance"] == pytest.approx(np.divide(*expected))


def test_the_same_objects_count_once(result):
    """The two errors come from other modes of 40 regions, and so differ by some 5%."""
    whole, options = result.drop_dims("bin"), MODEL | {"estimator": "ti", "joint": True}
    alone, binned = ds.fit(whole, **options | {"joint": False}), ds.fit(result, **options)
    assert binned["sample"].values.tolist() == ["0 ≤ z < 0.4", "0.4 ≤ z < 1"]
    assert binned["amplitude_error"] == pytest.approx(alone["amplitude_error"].item(), rel=0.15)
    first, second = result.isel(bin=0), result.isel(bin=1)
    for same in ([result, result], [first, second], [whole, second, first, first]):
        assert amplitude(ds.fit(same, **options)) == pytest.approx(amplitude(binned))
    assert amplitude(ds.fit([first, whole], **options)) == pytest.approx(amplitude(alone))
    only = ds.fit(first, **options | {"joint": False})
    assert amplitude(ds.fit(result.isel(bin=[0]), **options)) == pytest.approx(amplitude(only))


def test_bins_that_have_no_fit_give_way_to_the_whole(result):
    poor = result.assign(
        split_withheld=result["split_withheld"].where(result["bin_low"] > 0, "Few.")
    )
    with pytest.warns(ds.InputWarning, match="ti is fitted as a whole"):
        fit = ds.fit(poor, joint=True, estimator="ti", **MODEL)
    assert amplitude(fit) == pytest.approx(amplitude(ds.fit(result, estimator="ti", **MODEL)))


@pytest.mark.slow
def test_screening_and_ksz_measure_the_velocities_bias():
    """To 3σ. Pairs of skies cancel the CMB, but each probe's signal is still the other's noise."""
    for name, values in paired_joint_fits(8).items():
        error = values.std(ddof=1) / np.sqrt(len(values))
        assert error < 0.03 and values.mean() == pytest.approx(1, abs=3 * error), name


def test_a_fit_says_what_it_assumed_of_the_velocities(result):
    assumed, true = (str(ds.info(ds.fit(result, joint=True, **own))) for own in (MODEL, TRUE))
    assert f"{result['split_velocity_rms'].max():.1f} km/s, the catalog's own" in assumed
    assert "25.0 km/s." in true and "is not 1" not in true
    assert "is not 1" in str(ds.info(ds.fit(result, joint=True, **MODEL, velocity_rms=5)))


def test_the_true_rms_may_be_given_to_the_stack_or_to_the_fit(result):
    stacked = moving(RealSky(5), 0, fit=True, tau_peak=PEAK, velocity_rms=SPEED)
    xr.testing.assert_allclose(stacked["profile"], result["profile"])
    later, plain = ds.fit(result, **TRUE), ds.fit(result, **MODEL)
    for name in ("amplitude", "split_amplitude"):
        xr.testing.assert_allclose(stacked[name], later[name], rtol=1e-3)
    np.testing.assert_allclose(plain["amplitude"] / later["amplitude"], [1, SHRUNK], rtol=0.02)
    halved = ds.fit(stacked.sel(estimator="ksz"), velocity_rms=2 * SPEED, neighbours=False)
    assert halved["amplitude"] == pytest.approx(later["amplitude"][1].item() / 2, rel=1e-4)


def test_what_cannot_be_joined_is_refused(result, elsewhere):
    same_sky = elsewhere.assign(coverage=result["coverage"].roll(node=5))
    mean = ds.from_profile([2, 3], [-1, -2], np.eye(2) / 4, estimator="mean", beam=1.6)
    fitted = elsewhere.assign_attrs(fit=1, tau_fwhm=2)
    for given, options, message in [
        ([result, elsewhere], {"joint": False}, "need `joint=True`"),
        ([result, same_sky], {}, r"share sky \(100%"),
        ([result, elsewhere.drop_vars("coverage")], {}, "Stack it again"),
        (result.drop_dims("entry"), {}, "covariance between"),
        ([result, mean], {}, "both of τ and"),
        ([result, fitted], {"tau_peak": None}, "differ in `tau_fwhm`"),
        (result, {"estimator": "ti", "velocity_rms": 300}, "only on ksz"),
        (result, {"velocity_rms": 3e5}, "in km/s"),
        ([], {}, "nothing to fit"),
    ]:
        with pytest.raises(ds.InputError, match=message):
            ds.fit(given, **MODEL | {"joint": True} | options)


@pytest.mark.slow
def test_the_command_writes_a_joint_fit_with_a_panel_for_each_probe(
    cli, result, elsewhere, tmp_path
):
    for name, one in {"west.nc": result, "east.nc": elsewhere}.items():
        one.to_netcdf(tmp_path / name)
    model = "--halo", "1e15,0.3", "--two-halo", "--free", "width", "--marginalise-kappa"
    run = cli(
        "fit", tmp_path / "west.nc", tmp_path / "east.nc", "--joint", *model, "--out", tmp_path
    )
    assert run.exit_code == 0 and "ksz, east.nc" in run.output and "velocities' bias" in run.output
    fit, (row,) = xr.open_zarr(tmp_path / "fit.zarr").load(), Table.read(tmp_path / "fit.ecsv")
    assert row["velocity_bias"] == fit["velocity_bias"] and row["gas_mass"] == fit["gas_mass"]
    screening, ksz, contours, *residuals = ds.plot_fit(tmp_path).axes
    assert (len(screening.containers), len(ksz.containers), len(residuals)) == (2, 3, 2)
    assert contours.get_xlabel() == "width [arcmin]" and "Its parts" in str(ds.info(fit))


@pytest.mark.slow
def test_over_skies_the_joint_intervals_cover():
    """To 3σ, which is 22 points. `tests.studies.fits` has 200 skies."""
    found = joint_scores(skies := 40)
    for name in ("amplitude in 68%", "velocity_bias in 68%"):
        assert found[name].mean() == pytest.approx(0.683, abs=3 * np.sqrt(0.683 * 0.317 / skies))
    error = found["amplitude"].std() / np.sqrt(skies)
    assert error < 0.03 and found["amplitude"].mean() == pytest.approx(1, abs=3 * error)
