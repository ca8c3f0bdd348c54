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
    with pytest.raises(ds.InputError, match="--clustered both set the positions"):
        ds.simulate(tmp_path, catalog=objects, clustered=True)
