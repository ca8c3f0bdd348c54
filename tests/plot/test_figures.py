import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.cosmology import Planck18
from matplotlib.figure import Figure

import daskscreen as ds
from daskscreen.physics.halos import PhysicalHalo
from daskscreen.plot.stack import figures
from tests.compatibility.stores import RINGS, SCALES, inputs
from tests.skies import FlatSky, positions


@pytest.fixture(scope="module")
def result():
    flat = FlatSky(12, pixel=8)
    sky, objects = flat.observed(0), positions(flat.shape, flat.wcs, 3000, 0)
    options = {"null": "shifted", "image": True, "split_by": "z", "bins": (0, 0.6, 2), "fit": True}
    options |= {"beam": 1.6, "compare": ds.open_map(flat.observed(1), beam=2), **SCALES, **RINGS}
    return ds.stack(sky, objects.assign(z=np.linspace(0, 1, 3000)), **options)


@pytest.fixture(scope="module")
def unfiltered():
    """A cold spot at each object, on a large offset and slope."""
    sky, objects = inputs()
    dec, ra = np.degrees(sky.posmap())
    spots = sum(
        np.exp(-((dec - d) ** 2 + (ra - r) ** 2) / 0.02)
        for r, d in objects[["ra", "dec"]].values[:9]
    )
    objects = objects[:9].assign(velocity=np.arange(9.0))
    options = {"estimator": "mean,ksz", "null": "shuffled", "image": True, "edge_margin": 30}
    with pytest.warns(ds.InputWarning, match="Too few"):
        return ds.stack(500 + 40 * dec - 10 * spots, objects, unit="uK", **options, **RINGS)


def points(axes):
    return np.array([bars[0].get_ydata().astype(float) for bars in axes.containers])


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def assert_readable(figure):
    """Nothing is cut off, and the legend lies above all that is drawn."""
    drawn = figure.get_tightbbox()
    assert figure.get_figwidth() < 7  # A journal's page, in inches.
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()
    for axes in (axes for axes in figure.axes if axes.get_legend()):
        box, highest = axes.get_legend().get_window_extent(), axes.dataLim.y1
        assert axes.get_legend().get_frame_on()
        assert axes.transData.transform((1, highest))[1] < box.y0 and box.x1 < axes.bbox.x1


@pytest.mark.slow
def test_every_figure_is_readable_and_names_its_filters(result):
    made = figures(result)
    assert set(made) == {"profile", "correlation", "split", "null", "image", "compare"}
    for figure in made.values():
        assert_readable(figure)
        assert "schutt24" in figure.axes[0].get_title()


def test_the_points_times_the_labels_power_of_ten_are_the_profile(result):
    (axes,) = ds.plot_profile(result).axes
    assert axes.get_ylabel() == "filtered τ [10⁻²]"
    np.testing.assert_allclose(1e-2 * points(axes), result["profile"])
    lines = {
        line.get_label(): 1e-2 * line.get_ydata()
        for line in axes.lines
        if line.get_label() in legend(axes)
    }
    (fitted,) = (values for label, values in lines.items() if label.startswith("TI fit, A = "))
    np.testing.assert_allclose(fitted, (result["amplitude"] * result["model"])[0])
    assert len(lines) == 3

    larger = result.assign(profile=100 * result["profile"]).assign_attrs(filters="lensing-safe")
    ds.plot_profile(larger, estimator="signed", ax=axes)
    np.testing.assert_allclose(1e-2 * points(axes)[2], larger["profile"][1])
    assert {"schutt24 filters, TI", "lensing-safe filters, signed"} < set(legend(axes))


def test_a_selection_is_drawn_in_true_units_on_the_users_axes(result):
    left, middle, right = (figure := Figure(figsize=(15, 4))).subplots(1, 3)
    assert ds.plot_split(result.sel(estimator="signed").isel(bin=1), ax=left) is figure
    np.testing.assert_allclose(points(left), result["split_profile"][1:, 1])
    assert legend(left) == ["0.6 ≤ z < 2"]
    ds.plot_comparison(result.isel(radius=slice(2, 5)), ax=middle, estimator="ti")
    np.testing.assert_allclose(points(middle)[1], result["compare_profile"][0, 0, 2:5])
    assert f"PTE = {result['compare_pte'][0, 0]:.2g}" in legend(middle)[1]
    ds.plot_null(result, ax=right)
    np.testing.assert_allclose(points(right), result["null_profile"][0])


@pytest.mark.slow
def test_several_results_are_told_apart(result, tmp_path):
    cut = result.assign_attrs(where="z < $1")
    (axes,) = ds.plot_profile([result, cut], estimator="ti").axes
    assert legend(axes)[:2] == ["no where, TI", r"z < \$1, TI"]
    result.to_netcdf(tmp_path / "saved.nc")
    figure = ds.plot_profile({"one": tmp_path / "saved.nc", "two": cut})
    assert legend(figure.axes[0])[:3] == ["one, TI", "one, signed", "two, TI"]
    assert_readable(figure)


def test_a_split_has_a_panel_for_each_bin(result):
    for number, axes in enumerate(ds.plot_split(result).axes):
        power = 10.0 ** -"⁰¹²³".index(axes.get_ylabel()[-2])
        np.testing.assert_allclose(power * points(axes), result["split_profile"][number])
    assert number == 1 and axes.get_title().startswith("0.6 ≤ z < 2")


@pytest.mark.slow
def test_a_fit_shows_its_terms_its_residuals_and_the_radius_in_mpc(result):
    fit = ds.fit(result, estimator="ti", halo=(1e15, 0.1), two_halo=True)
    figure = ds.plot_fit(fit)
    assert_readable(figure)
    for prefix, own, axes, below in [
        ("", fit.squeeze(), *figure.axes[::3]),
        ("split_", fit.isel(bin=1).squeeze(), *figure.axes[2::3]),
    ]:
        data, model, error = (own[prefix + name] for name in ("profile", "best_fit", "error"))
        np.testing.assert_allclose(below.lines[-1].get_ydata(), (data - model) / error)
        lines = {line.get_label(): line.get_ydata() for line in axes.lines}
        scale = data[0].item() / points(axes)[0, 0]
        terms = lines["one halo"] + lines["two halos"] + own[f"{prefix}lensing_bias"] / scale
        np.testing.assert_allclose(scale * terms, model)
        alone = ds.expected_profile(
            result.sel(estimator="ti"), PhysicalHalo(1e15, 0.1).profile("tau")
        )
        expected = own[f"{prefix}amplitude"].item() * alone
        np.testing.assert_allclose(scale * lines["one halo"], expected, rtol=1e-4)
    figure.draw_without_rendering()
    (top,) = axes.child_axes
    per_arcmin = Planck18.kpc_proper_per_arcmin(0.1).value / 1000
    assert top.get_xlim()[1] == pytest.approx(per_arcmin * axes.get_xlim()[1])
    assert top.get_tightbbox().y1 <= axes.title.get_window_extent().y0
    ds.plot_profile(result, ax=axes, estimator="ti")  # It has no redshift.
    assert not axes.child_axes


@pytest.mark.slow
def test_a_notebooks_cell_shows_each_figure_once():
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    folder = Path(__file__).parents[1] / "compatibility/format-1"
    cells = {
        f"import daskscreen as ds\nresult = ds.open_result({str(folder)!r})": 0,
        "ds.plot_profile(result)": 1,
        "import matplotlib.pyplot as plt\nds.plot_profile(result)\nplt.show()": 1,
        "_, ax = plt.subplots()\nds.plot_profile(result, ax=ax)": 1,
        "_, axes = plt.subplots(2)\nfor ax in axes: ds.plot_profile(result, ax=ax)": 1,
        "_, ax = plt.subplots()\nds.plot_profile(result, ax=ax)\nplt.show()": 1,
        "figure = ds.plot_correlation(result)\nfigure": 1,
        "figure": 1,
        "ds.info(result)": 1,
        "assert not plt.get_fignums()": 0,
    }
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    outputs = (cell.outputs for cell in nbclient.execute(notebook).cells)
    counts = [sum("image/png" in one.get("data", {}) for one in own) for own in outputs]
    assert counts == list(cells.values())


def test_a_log_axis_marks_negative_values(unfiltered):
    (axes,) = ds.plot_profile(unfiltered, estimator="mean", log=True).axes
    assert axes.get_yscale() == "log" and "open: negative" in legend(axes)
    np.testing.assert_allclose(points(axes)[0], -unfiltered["profile"][0])
    assert_readable(axes.figure)


def test_an_image_is_square_and_level_with_one_scale(unfiltered):
    assert unfiltered["image"].notnull().all() and unfiltered["image"][0].min() > 300
    mean, ksz = ds.plot_image(unfiltered).axes
    (picture,) = mean.images
    values = np.asarray(picture.get_array())
    assert mean.xaxis_inverted() and picture.get_clim() == ksz.images[0].get_clim()
    assert min(values.shape) > 100 and values[100, 100] < -6 and np.median(abs(values[0])) < 1
    assert "noise" in mean.get_title()


def test_no_empty_frame_is_drawn(unfiltered):
    made = figures(unfiltered)
    assert "correlation" not in made and len(made["null"].axes) == 1


def test_what_cannot_be_plotted_is_refused(result, unfiltered):
    for call, words in [
        (lambda: ds.plot_split(unfiltered), "Stack with split_by"),
        (lambda: ds.plot_profile(result["profile"]), "A DataArray cannot"),
        (lambda: ds.plot_profile(xr.Dataset()), "not a stack's result"),
        (lambda: ds.plot_profile(result.assign(best_fit=0)), "not a stack's result"),
        (lambda: ds.plot_profile(result, estimator="qe"), "Choose from ti, signed"),
        (lambda: ds.plot_profile([result, unfiltered], ax=Figure().subplots()), "has 2 panels"),
        (lambda: ds.plot_forecast("nowhere"), "not a forecast"),
    ]:
        with pytest.raises(ds.InputError, match=words):
            call()


def test_a_result_of_the_first_release_is_plotted():
    folder = Path(__file__).parents[1] / "compatibility/format-1"
    assert len(points(ds.plot_profile(folder).axes[0])) == 2


@pytest.mark.slow
def test_pdf_replaces_png(tmp_path):
    options = {"covariance": "analytic", "estimator": "ti", **SCALES, **RINGS}
    ds.stack(*inputs(), out=tmp_path, plot_format="pdf", **options)
    assert (tmp_path / "profile.pdf").read_bytes().startswith(b"%PDF")
    assert not list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_a_forecast_is_plotted_from_its_folder_and_in_part(tmp_path):
    surveys = {"experiment": "act,so", "sample": "cmass", "estimator": "ti"}
    table = ds.forecast(out=tmp_path, plot_format="png,pdf", **surveys)
    assert (tmp_path / "forecast.pdf").exists()
    clustered, axes = table[table["clustering"]], Figure().subplots()
    ds.plot_forecast({"file": tmp_path, "rows": clustered}, ax=axes)
    for line in axes.lines:
        np.testing.assert_allclose(line.get_ydata(), clustered["snr"], rtol=1e-3)
    assert legend(axes)[:2] == ["file, CMASS", "rows, CMASS"]
    assert len(ds.plot_forecast(clustered).axes) == 1


@pytest.mark.slow
def test_band_powers_span_their_bands(patch, tmp_path):
    options = {"filters": "hardened", "beam": 1.6, "fit": True, "tau_peak": 2.45e-2}
    result = ds.stack(patch.map, patch.catalog, out=tmp_path, **options)
    assert (tmp_path / "bands.png").exists()
    assert_readable(ds.plot_bands(result))
    (axes,) = ds.plot_bands(tmp_path, ax=Figure().subplots()).axes
    np.testing.assert_allclose(points(axes)[0], result["band_power"])
    ends = np.array(axes.containers[0][2][0].get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, [result["band_low"], result["band_high"]])


@pytest.mark.slow
def test_a_figure_shows_itself_without_pyplot():
    folder = Path(__file__).parents[1] / "compatibility/format-1"
    code = f"""
import sys, daskscreen as ds
from IPython.core.interactiveshell import InteractiveShell
shown, _ = InteractiveShell.instance().display_formatter.format(ds.plot_profile({str(folder)!r}))
assert shown["image/png"] and "matplotlib.pyplot" not in sys.modules"""
    pytest.importorskip("IPython")
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::daskscreen.InputWarning")
@pytest.mark.parametrize(("estimator", "count"), [("ti", 30_000), ("mean", 1000)])
def test_an_images_noise_is_its_scatter_over_skies(estimator, count):
    """With 40 skies the scatter is known to 11%, and 3σ is allowed. 30,000 objects overlap."""
    flat = FlatSky(12, pixel=8)
    objects, centres, stated = positions(flat.shape, flat.wcs, count, 0), [], []
    options = {"estimator": estimator, "image": True, "radii": (8, 16), **SCALES}
    for seed in range(40):
        result = ds.stack(flat.observed(seed), objects, **options)
        image = result["image"].values[0]
        border = np.r_[image[0], image[-1], image[:, 0], image[:, -1]].mean()
        centres.append(image[12, 12] - border * (estimator == "mean"))
        stated.append(result["image_noise"].item())
    assert np.linalg.norm(stated) / np.linalg.norm(centres) == pytest.approx(1, abs=0.33)
