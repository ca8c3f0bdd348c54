import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import daskscreen as ds
from daskscreen.storage.results import write_result


@pytest.fixture(scope="module")
def folder(patch, tmp_path_factory):
    out = tmp_path_factory.mktemp("info")
    options = {"beam": 1.6, "fit": True, "null": "shifted", "split_by": "z", "bins": (0, 0.6, 2)}
    write_result(
        ds.stack(patch.map, patch.catalog, scratch=patch.scratch, **options), out / "result.zarr"
    )
    return out


@pytest.fixture(scope="module")
def result(folder):
    return ds.open_result(folder)


def pictures(info):
    return [figure.axes for figure in info.pictures()]


def test_a_result_reads_as_in_the_terminal_but_with_keywords(cli, folder, result):
    info, printed = ds.info(result), cli("info", folder).output
    assert info == ds.info(folder) == json.loads(json.dumps(info))
    assert type(pickle.loads(pickle.dumps(info))) is dict
    tables = printed.partition("\nUsed ")[0]
    assert "Significance against zero" in tables and str(info).startswith(tables)
    assert "--filters hardened" in printed and "--" not in str(info)
    page = info._repr_html_()
    assert '<code>filters="hardened"</code>' in page and "checks" in page
    assert f"<td>{result['pte'][0].item():.2g}</td>" in page
    assert pictures(info)[0][0].get_xlabel() == "outer radius [arcmin]"


def test_a_selection_shows_its_own_numbers(result):
    whole = str(ds.info(result.sel(estimator=["signed"])))
    assert str(ds.info(result.sel(estimator="signed"))) == whole and "\nti " not in whole
    assert "null: shifted" not in str(ds.info(result.isel(null=0, bin=0)))
    assert "those of all 9 apertures" in str(ds.info(result.isel(radius=[0, 1])))
    part = ds.info(result[["profile"]])
    assert part["kind"] == "part of a result" and "biased by CMB lensing" in str(part)
    profile = ds.info(result["profile"])
    assert f"{result['profile'][1, 2].item():.4g}" in str(profile)
    assert len(pictures(profile)[0][0].lines) == 2


def test_every_variable_of_a_result_is_described(result):
    for array in result.values():
        assert ds.info(array)["name"] == array.name
    assert pictures(ds.info(result["split_profile"].sel(estimator="ti")))  # Bins have no labels.


def test_a_fit_and_a_forecast_have_their_tables(cli, result, tmp_path):
    write_result(fit := ds.fit(result), tmp_path / "fit.zarr")
    assert "95% limit" in cli("info", tmp_path / "fit.zarr").output
    assert str(ds.info(fit.sel(estimator="ti"))) == str(ds.info(fit.sel(estimator=["ti"])))
    assert str(ds.info(fit.isel(bin=1))) == str(ds.info(fit.isel(bin=[1])))
    assert "Give `kappa` or `halo`" in str(ds.info(fit)) and pictures(ds.info(fit))
    table = ds.forecast(experiment="act", sample="cmass", estimator="ti")
    assert "({:#.3g})".format(table["snr"][1]) in str(ds.info(table))
    assert "(–)" in str(some := ds.info(table.query("clustering"))) and pictures(some)


def test_a_map_is_the_same_in_any_form_and_has_east_to_the_left(patch):
    sky = ds.open_map(patch.map)
    assert ds.info(sky) == ds.info(patch.map) and ds.info(sky, beam=2)["beam"] == "2′"
    for form in (sky, sky["I"], ds.to_ndmap(sky)):
        info = ds.info(form)
        assert info["covers"] == ds.info(patch.map)["covers"]
        (ax,) = pictures(info)[0]
        assert np.mod(ax.get_xlim(), 360) == pytest.approx((3.76, 357), abs=0.02)
        assert np.array_equal(ax.images[0].get_array(), sky["I"][::-2, ::2])  # North up, thinned.


def test_a_catalog_and_its_photometry_are_counted_and_drawn(patch):
    rows = pd.read_parquet(patch.catalog)
    assert ds.info(rows) == ds.info(patch.catalog) and ds.info(rows)["rows"] == len(rows)
    (ax,) = pictures(ds.info(rows))[0]
    assert ax.images[0].get_array().mean() == pytest.approx(0.085, rel=0.05)  # As simulated.
    measured = ds.photometry(patch.map, rows, scratch=patch.scratch).compute()
    used = (measured["status"] == "used").sum()
    assert f"used {used:,}" in " ".join(str(ds.info(measured)).split())


def test_the_truth_is_listed_and_a_users_names_are_not_markup(patch):
    truth = json.loads((patch.map.parent / "truth.json").read_text())
    assert next(iter(ds.info(truth).items())) == ("kind", "truth")
    page = ds.info(pd.DataFrame({"ra": [10.0], "dec": [20.0], "<b> --fit ": [0]}))._repr_html_()
    assert "&lt;b&gt; --fit" in page


@pytest.mark.slow
def test_a_script_gets_no_progress_and_no_ipython(patch):
    code = f"import sys, daskscreen as ds; ds.info('{patch.catalog}')"
    code += "; assert 'IPython' not in sys.modules"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")


def test_without_pixell_to_ndmap_says_how_to_get_it(patch, monkeypatch):
    monkeypatch.setitem(sys.modules, "pixell", None)
    with pytest.raises(ImportError, match="pip install pixell"):
        ds.to_ndmap(patch.map)
