import numpy as np
import pytest

import daskscreen as ds
from daskscreen.plot.stack import figures


@pytest.fixture(scope="module")
def result(patch):
    options = {"null": "shifted", "image": True, "scratch": patch.scratch}
    return ds.stack(patch.map, patch.catalog, **options)


def test_no_label_is_cut_off(result):
    for name, figure in figures(result).items():
        drawn = figure.get_tightbbox()
        assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all(), name


def test_the_points_times_the_labels_power_of_ten_are_the_profile(result):
    (axes,) = ds.plot_profile(result).axes
    assert axes.get_ylabel() == "filtered τ [10⁻³]"
    points = [bars[0].get_ydata().astype(float) for bars in axes.containers]
    np.testing.assert_allclose(1e-3 * np.array(points), result["profile"])
