import pytest
import xarray as xr

import daskscreen as ds
from tests.compatibility.stores import RINGS, SCALES, inputs

FIT = {"beam": 1.6, "fit": True, "covariance": "analytic", "estimator": "ti", **SCALES, **RINGS}


def test_lensing_is_subtracted_from_the_objects_and_not_from_a_null_test():
    plain, lensed = (ds.stack(*inputs(), null="shifted", kappa=k, **FIT) for k in (0, 5))
    assert abs(lensed["amplitude"] - plain["amplitude"]) > 1
    assert plain["null_amplitude"].notnull().all()
    xr.testing.assert_allclose(lensed["null_amplitude"], plain["null_amplitude"])


def test_one_of_two_options_for_the_same_thing_is_not_dropped(tmp_path):
    sky, objects = inputs()
    with pytest.raises(ds.InputError, match="both set κ"):
        ds.stack(sky, objects, kappa=0.05, kappa_profile=([0, 2], [0.1, 0]), **FIT)
    with pytest.raises(ds.InputError, match="`clustered=True` both set the positions"):
        ds.simulate(tmp_path, catalog=objects, clustered=True)


def test_an_option_of_another_covariance_is_not_ignored_in_silence():
    with pytest.warns(ds.InputWarning, match='`n_sims` acts only with `covariance="simulations"`'):
        ds.stack(*inputs(), n_sims=4, **FIT)


def test_a_stack_of_deprojected_legs_records_the_foreground(tmp_path):
    sky, objects = inputs()
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", beam=1.6, deproject=3, **SCALES)
    assert ds.stack(legs, objects, covariance="analytic", **RINGS).attrs["deproject"] == 3


def test_a_b1950_map_takes_a_mask():
    sky, _ = inputs()
    old = sky.copy()
    old.wcs = old.wcs.deepcopy()
    old.wcs.wcs.radesys, old.wcs.wcs.equinox = "FK4", 1950
    opened = ds.open_map(old, mask=old * 0 + 1)
    assert opened["mask"].values[opened["I"].notnull().values].all()
