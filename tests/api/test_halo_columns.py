"""The catalog's own halos as the model, for screening and for the tSZ."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskscreen as ds
from daskscreen.physics.halos import PhysicalHalo, gas_mass
from tests.real_skies import RealSky, stack


@pytest.fixture(scope="module")
def inputs():
    """Heavier halos are nearer, weigh less, and lie to the east, where some are off the map."""
    flat, rng = RealSky(5), np.random.default_rng(3)
    rows = flat.rows(flat.counts(0.002, 0))
    logm = rng.uniform(12.5, 14.5, len(rows))
    rows = rows.assign(logm=logm, z=rng.uniform(0.2, 0.6, len(rows)) * (15 - logm), w=15 - logm)
    outside = rows[:40].assign(dec=40.0, logm=15.5)
    return flat.sky(0), pd.concat([outside, rows], ignore_index=True)


@pytest.fixture(scope="module")
def result(inputs):
    """The last bin is empty."""
    split = {"split_by": "logm", "bins": [12, 13.5, 14.6, 15], "weight": "w"}
    own = {"estimator": "ti,mean", "frequency": 90, "covariance": "analytic", "fit": True}
    return stack(*inputs, halo_columns="10**logm, z", **split, **own)


@pytest.fixture(scope="module")
def rows(inputs):
    """The objects that a stack uses, with their whole weights."""
    return ds.photometry(*inputs, weight="w", estimator="ti").compute().dropna()


def test_the_model_is_the_weighted_mean_over_the_objects_that_were_used(result, rows):
    one = result.drop_dims("bin")
    each = np.array([ds.expected_profile(one, halo=(10**r.logm, r.z)) for r in rows.itertuples()])
    light = rows["logm"] < 13.5
    for part, chosen in (
        (result, rows["z"] > 0),
        (result.isel(bin=0), light),
        (result.isel(bin=1), ~light),
    ):
        mean = np.average(each[chosen], axis=0, weights=rows["stack_weight"][chosen])
        size = abs(mean).max(axis=1, keepdims=True)
        np.testing.assert_allclose(ds.expected_profile(part) / size, mean / size, atol=0.01)

    gas = [
        gas_mass(PhysicalHalo(10**r.logm, r.z).profile("tau").within(2), r.z)
        for r in rows.itertuples()
    ]
    fit = ds.fit(result, within=2).sel(estimator="ti")
    mean = np.average(gas, weights=rows["stack_weight"])
    assert fit["gas_mass"] / fit["amplitude"] == pytest.approx(mean, rel=0.01)


def test_a_fit_repeats_the_stacks_own_in_every_bin_from_a_file(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    fit = ds.fit(tmp_path / "result.nc")
    for name in ("amplitude", "amplitude_error", "split_amplitude", "split_amplitude_error"):
        xr.testing.assert_allclose(fit[name], result[name], rtol=2e-3, atol=1e-3)
    one = ds.fit(result.isel(bin=1).sel(estimator="mean"))
    assert one["y_integral"] == pytest.approx(fit["split_y_integral"][1, 1].item())
    assert np.isnan(fit["y_integral"][0]) and np.isnan(fit["gas_mass"][1])


def test_a_common_slope_or_stretch_is_recovered(result, rows):
    sample, rows = result.isel(bin=1).sel(estimator="mean"), rows[rows["logm"] >= 13.5]

    def fitted(free, profile):
        halos = (PhysicalHalo(10**r.logm, r.z) for r in rows.itertuples())
        each = [ds.expected_profile(sample, profile(halo)) for halo in halos]
        # At 90 GHz, ΔT is −1.598·T_CMB·y.
        mean = -1.598 * 2.7255e6 * np.average(each, axis=0, weights=rows["stack_weight"])
        return ds.fit(sample.assign(split_profile=("radius", mean)), free=free)

    fit = fitted("slope", lambda halo: halo.profile("y", 4))
    assert (fit["amplitude"].item(), fit["slope"].item()) == pytest.approx((1, 4), rel=0.01)
    fit = fitted("width", lambda halo: halo.profile("y").scaled(1, 1.5))
    assert fit["amplitude"] == pytest.approx(1.5**2, rel=0.01)


@pytest.mark.slow
def test_rows_with_no_halo_are_dropped_and_counted_and_a_rerun_reads_nothing(inputs, tmp_path):
    sky, rows = inputs
    rows = rows[40:].assign(m=3e13, z=0.5)
    rows.loc[50:56, "m"], rows.loc[60, "z"] = [np.nan, -1, 0, np.inf, 13.5, 1e20, -99], -1
    rows.to_parquet(path := tmp_path / "rows.parquet")
    options = {"beam": 1.6, "estimator": "mean", "frequency": 150, "scratch": tmp_path / "kept"}
    for out in ("first", "second"):
        with pytest.warns(ds.InputWarning, match=f"8 of {len(rows)} rows have no usable mass"):
            found = ds.stack(sky, path, halo_columns=("m", "z"), out=tmp_path / out, **options)
    assert len(list((tmp_path / "kept").glob("*/halos.npy"))) == 1
    assert found["n_without_halo"] == found["n_dropped"].sel(reason="bad_value") == 8
    xr.testing.assert_allclose(
        ds.expected_profile(found), ds.expected_profile(found, halo=(3e13, 0.5)), atol=0
    )
    alike = stack(sky, rows[30:], halo_columns="m, 0.5", estimator="mean")
    assert alike["halo_redshift"].item() == pytest.approx(0.5)
    with pytest.warns(ds.InputWarning):
        again = ds.stack(sky, config=tmp_path / "first" / "run.toml")
    xr.testing.assert_allclose(again["halo_mass"], found["halo_mass"])


@pytest.mark.slow
def test_each_map_keeps_its_frequency_and_has_its_own_tsz(inputs, tmp_path):
    sky, rows = inputs
    for frequency in (90, 280):
        ds.import_map(sky, tmp_path / f"{frequency}.zarr", beam=1.6, frequency=frequency)
    own = {"estimator": "mean", "fit": True, "halo": (1e14, 0.4)}
    found = stack(tmp_path / "90.zarr", rows, compare=tmp_path / "280.zarr", **own)
    of_y = stack(sky * 1e-6, rows, unit="y", **own)
    # x·coth(x/2) − 4 at 90 and 280 GHz.
    for name, factor in (("model", -1.598), ("compare_model", 1.002)):
        np.testing.assert_allclose(found[name] / of_y["model"], factor * 2.7255e6, rtol=1e-3)
    for result in (found, of_y):
        fit = ds.fit(result, within=30).squeeze()
        assert fit["amplitude"] == pytest.approx(result["amplitude"].item(), rel=1e-3)
        assert fit["y_integral"] / fit["amplitude"] == pytest.approx(22.9e-6, rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halo_columns": "logm,z"}, r"such as 10\*\*LOGM"),
        ({"halo_columns": "z,10**logm"}, "Give the mass first"),
        ({"halo_columns": "logm"}, "the mass and then the redshift"),
        ({"halo_columns": "mass,z"}, "no column 'mass'"),
        ({"halo_columns": "10**logm,z", "halo": (1e13, 1), "fit": True}, "both set the halos"),
        ({"halo": (1e13, 1), "fit": True}, "`frequency` in GHz"),
        ({"halo": (1e13, 1), "fit": True, "frequency": 217}, "vanishes"),
        ({"frequency": 150e9}, "in GHz"),
        ({"frequency": 150, "unit": "y"}, "holds y"),
    ],
)
def test_mistakes_are_refused(inputs, options, message):
    with pytest.raises(ds.InputError, match=message):
        stack(*inputs, estimator="mean", **options)
