"""Tables, plots and files name the map's own quantity, and show what was selected."""

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.text import Text
from numpy.testing import assert_allclose

import daskscreen as ds
from tests.compatibility.stores import RINGS, SCALES
from tests.skies import FlatSky, positions


def words(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text))


def drawn(figure):
    """The points of the first panel, over (series, radius), scaled to the largest."""
    values = np.array([bars[0].get_ydata() for bars in figure.axes[0].containers], float)
    return values / np.abs(values).max()


@pytest.fixture(scope="module")
def inputs():
    flat = FlatSky(12, pixel=8)
    objects = positions(flat.shape, flat.wcs, 3000, 0).assign(z=np.linspace(0, 1, 3000))
    return flat.observed(0), flat.observed(1), objects


@pytest.fixture(scope="module")
def result(inputs):
    sky, other, objects = inputs
    options = {"null": "shifted", "split_by": "z", "bins": (0, 0.3, 0.5, 2), "image": True}
    options |= {"beam": 1.6, "compare": ds.open_map(other, beam=2), **SCALES, **RINGS}
    return ds.stack(sky, objects, estimator="ti,mean", **options)


@pytest.mark.parametrize(("unit", "symbol"), [("y", "y"), ("1", "map value")])
def test_a_dimensionless_stack_names_its_quantity_and_no_filters(inputs, tmp_path, unit, symbol):
    sky, _, objects = inputs
    ds.import_map(sky / 1e8, store := tmp_path / "map.zarr", unit=unit, beam=1.6)
    result = ds.stack(store, objects, estimator="mean", image=True, out=tmp_path / "out", **RINGS)
    fit = ds.fit(result, tau_peak=1e-6, out=tmp_path / "fit")
    figures = [ds.plot_profile(result), ds.plot_image(result), ds.plot_fit(fit)]
    figures += [ds.plot_sky(store, objects, estimator="mean", **RINGS), *ds.info(store).pictures()]
    for figure in figures:
        assert f"| {symbol}" in words(figure) and "τ" not in words(figure)
    assert f"mean: {symbol} [" in str(ds.info(result)) and f"∫{symbol} [" in str(ds.info(fit))
    assert Table.read(tmp_path / "out/profile.ecsv")["mean"].description == symbol
    assert Table.read(tmp_path / "fit/fit.ecsv")["tau_integral"].description == f"∫{symbol}"
    texts = [path.read_text() for path in tmp_path.glob("*/*.[et][cxo]*")]
    assert len(texts) >= 4
    for text in (*texts, *map(words, figures), str(ds.info(result)), str(ds.info(fit))):
        assert "schutt24" not in text and "τ" not in text


def test_screening_of_a_y_map_is_not_called_tau(inputs):
    sky, _, objects = inputs
    with pytest.warns(ds.InputWarning) as caught:
        result = ds.stack(sky / 1e8, objects, unit="y", estimator="ti", beam=1, **SCALES, **RINGS)
    assert "as if the map were the CMB" in str(ds.info(ds.fit(result)))
    bands = {"band_low": 400, "band_high": 900, "band_power": 1.0, "band_power_error": 1.0}
    result = result.assign(bands).assign_coords(band=650)
    assert "τ" not in str(ds.info(result)) and "tau" not in words(ds.plot_bands(result))
    assert any('estimator="mean"' in str(warning.message) for warning in caught)
    assert ds.plot_profile(result).axes[0].get_ylabel().startswith("modulation of y")


def test_only_a_reconstructed_map_is_tau_unasked(inputs):
    sky = ds.open_map(inputs[0] / 1e8, unit="1")
    assert ds.info(sky)["quantity"] == "other" and ds.info(sky, unit="y")["quantity"] == "Compton y"
    del sky.attrs["quantity"]  # As in an early store of reconstruct's.
    assert ds.info(sky.assign_attrs(map_unit="uK"))["quantity"] == "optical depth τ"


@pytest.mark.parametrize(
    ("chosen", "name", "label"),
    [
        ({"bin": 1}, "split_profile", "0.3 ≤ z < 0.5"),
        ({"bin": [2, 0]}, "split_profile", "0.5 ≤ z < 2"),
        ({"null": 0}, "null_profile", "shifted null"),
        ({"compare": 0}, "compare_profile", "ndmap"),
        ({"compare": 0, "bin": 2}, "split_compare_profile", "0.5 ≤ z < 2, "),
        ({"bin": 0, "radius": 1}, "split_profile", "0 ≤ z < 0.3"),
        ({"radius": 1}, "profile", "mean"),
    ],
)
def test_a_selection_is_what_is_drawn_and_listed(result, chosen, name, label):
    selection = result.sel(estimator="mean").isel(chosen)
    values = selection[name].values.reshape(-1, selection["radius"].size)
    info = ds.info(selection)
    for figure in (ds.plot_profile(selection), *info.pictures()):
        assert_allclose(drawn(figure), values / np.abs(values).max(), rtol=1e-6)
        assert label in words(figure)
    assert all(f"{value:.3f} ±" in str(info) for value in values.flat) and label in str(info)
    assert "schutt24" not in str(info)
    if name != "profile":
        assert f"{selection['profile'].values.flat[0]:.3f} ±" not in str(info)


def test_a_bin_has_its_own_count_correlation_and_fit_but_no_image(result):
    one = result.sel(estimator="ti").isel(bin=1)
    for plot in (ds.plot_profile, ds.plot_split, ds.plot_comparison):
        assert f"{one['split_n_used'].item():,} objects" in words(plot(one))
    shown = ds.plot_correlation(one).axes[0].collections[0].get_array()
    assert_allclose(shown, one["split_covariance"] / np.outer(*[one["split_error"]] * 2))
    with pytest.raises(ds.InputError, match="this selection has no image"):
        ds.plot_image(one)
    fit = ds.fit(result, estimator="ti")
    for selection in (fit.isel(bin=1), fit.isel(bin=[1], estimator=0)):
        values = one["split_profile"].values[None]
        assert_allclose(drawn(ds.plot_fit(selection)), values / np.abs(values).max(), rtol=1e-6)
        assert f"{fit['split_chi2'][1, 0]:.1f}/" in str(info := ds.info(selection))
        assert f"{fit['chi2'][0]:.1f}/" not in str(info) and list(info.pictures())
    assert ds.plot_fit(fit.isel(radius=0)) and ds.info(fit.isel(radius=0))["kind"] == "fit"


def test_a_null_test_of_ksz_alone_names_no_filters(inputs):
    sky, _, objects = inputs
    objects = objects.assign(velocity=np.random.default_rng(0).normal(0, 300, len(objects)))
    result = ds.stack(sky, objects, estimator="ti,ksz", null="shuffled", **SCALES, **RINGS)
    assert "schutt24" in str(ds.info(result))
    assert "schutt24" not in str(ds.info(result.sel(null="shuffled")))
