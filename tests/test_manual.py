"""The manual's commands and code, and the notebooks, run as they are written."""

import doctest
import inspect
import os
import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from pixell import enmap

import daskscreen as ds
from benchmarks import analyses
from daskscreen.api.practice import BOOST
from daskscreen.physics.estimators import ESTIMATORS
from daskscreen.storage.results import write_result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# The recipes for clusters need their services, and are run in tests/cluster.
EXAMPLES = [page for page in PAGES if "```" in page.read_text() and page.name != "clusters.md"]
EXAMPLES = [page for page in EXAMPLES if page.parent.name != "analyses"]


@pytest.fixture(scope="module")
def users_files(patch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    sky, galaxies = enmap.read_map(str(patch.map)), pd.read_parquet(patch.catalog)
    mask = sky * 0 + 1
    mask[260:266, 300:306] = 0
    legs = ds.filter_map(sky, folder / "filtered.zarr")
    maps = {"map": sky, "act": sky, "mask": mask, "ivar": sky * 0 + 1e-3}
    maps |= {name: enmap.ndmap(legs[name].values, sky.wcs) for name in ("large", "small")}
    for name, values in maps.items():
        values.write(str(folder / f"{name}.fits"))
    galaxies.to_parquet(folder / "galaxies.parquet")
    Table.from_pandas(galaxies).write(folder / "galaxies.fits")
    parts = {"split_by": "z", "bins": (0, 0.6, 2), "null": "shifted", "compare": patch.map}
    result = ds.stack(patch.map, galaxies, image=True, scratch=patch.scratch, **parts)
    (folder / "stacked").mkdir()
    write_result(result, folder / "stacked/result.zarr")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_a_pages_examples_run(cli, users_files, tmp_path, monkeypatch, page):
    for file in users_files.iterdir():
        (tmp_path / file.name).symlink_to(file)
    monkeypatch.chdir(tmp_path)
    known = set(ESTIMATORS)
    follow(cli, page)
    for added in set(ESTIMATORS) - known:
        del ESTIMATORS[added]


def follow(cli, page):
    """Run a page's commands and code. Returns what they printed, and the code's variables."""
    outputs, variables = [], {}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, variables := {})
        for words in analyses.commands(code):
            run = cli(*words)
            assert run.exit_code == 0, run.output
            outputs.append(run.output)
        for folder in re.findall(r"^cd (.*)", code, re.M):
            os.chdir(folder)
    assert outputs or variables
    return "".join(outputs), variables


@pytest.mark.slow
def test_the_example_estimator_works_or_is_refused_by_preset(users_files, tmp_path, monkeypatch):
    monkeypatch.chdir(users_files)
    monkeypatch.setitem(ESTIMATORS, "tanh", ESTIMATORS["ti"])  # So that it is removed afterwards.
    follow(None, ROOT / "docs/contributing.md")
    ds.simulate(tmp_path, ra_range=(0, 4.5), dec_range=(0, 4), density=1, tau_peak=0.02)
    files, model = (tmp_path / "map.fits", tmp_path / "catalog.parquet"), {"tau_peak": 0.02}

    def stack(filters):
        return ds.stack(*files, filters=filters, estimator="tanh", beam=1.6, fit=True, **model)

    for preset in ("schutt24", "lensing-safe"):
        found = stack(preset).squeeze()
        assert is_detected_at(found["amplitude"], found["amplitude_error"], 1)
    with pytest.raises(ds.InputError, match=r"tanh has no hardened form.*linear in T_L"):
        stack("hardened")
    ESTIMATORS["tanh"] = replace(ESTIMATORS["tanh"], product="")
    with pytest.raises(ds.InputError, match="is not declared as a `product`"):
        stack("lensing-safe")


def is_detected_at(value, error, truth):
    return abs(value - truth) < 4 * error < truth  # 4σ


@pytest.mark.slow
def test_the_analysis_of_act_and_unwise_and_its_chain_find_the_halos(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, _ = follow(cli, ROOT / "docs/analyses/act-unwise.md")
    result, fit = ds.open_result("tau"), xr.open_zarr("tau/fit.zarr").squeeze()
    assert "Warning" not in printed and result["n_dropped"].sel(reason="near_hole") > 0
    assert is_detected_at(fit["amplitude"], fit["amplitude_error"], BOOST)
    integral, truth = follow(cli, ROOT / "docs/analyses/emcee.md")[1]["chain"][:, 0], 0.039
    assert abs(integral.mean() - truth) < 3 * integral.std() and integral.min() > truth / 4  # 3σ


@pytest.mark.slow
def test_the_analysis_of_act_and_desi_finds_ksz_and_tsz(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, _ = follow(cli, ROOT / "docs/analyses/act-desi.md")
    ksz, tsz = (ds.open_result(name).squeeze() for name in ("ksz", "tsz"))
    fit = xr.open_zarr("ksz/fit.zarr").squeeze()
    assert "Warning" not in printed
    assert is_detected_at(fit["amplitude"], fit["amplitude_error"], BOOST)
    joint = xr.open_zarr("both/fit.zarr")
    assert is_detected_at(joint["amplitude"], joint["amplitude_error"], BOOST)
    assert joint["velocity_bias_pte"] > 1e-3  # 3.3σ
    assert min(ksz["compare_pte"], ksz["null_pte"], tsz["null_pte"]) > 1e-3 > tsz["compare_pte"]
    # The simulated sources end at ℓ = 9000, so they ring from one aperture to the next.
    assert is_detected_at(-tsz["profile"][1:5].mean(), tsz["error"][1:5].mean(), 200)


@pytest.mark.slow
def test_the_fit_to_desis_profile_gives_the_pages_figures(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    radius, profile, *covariance = np.loadtxt(shared / "data/profiles/desi_y1_lrg_act_ksz.txt").T
    errors, page = np.sqrt(np.diag(covariance)), ROOT / "docs/analyses/desi-profile.md"
    np.savez("fig8_fiducial.npz", R=radius, DESIxACT=profile, errors_DESIxACT=errors)
    np.savez("fig18_cor.npz", cor=covariance / np.outer(errors, errors))
    printed, variables = follow(cli, page)
    assert f"χ² is {variables['result']['chi2'].item():.1f} " in page.read_text()
    rows = re.findall(r"^\| [^|]+ \| (\d.*) \|$", page.read_text(), re.M)
    assert len(rows) == 3 and printed.count("does not fit") == 1
    for row in rows:
        assert " ".join(row.replace("fixed", "").replace("|", "").split()) in " ".join(
            printed.split()
        )


@pytest.mark.slow
def test_the_analysis_of_spts_clusters_gives_the_pages_figures(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in [*shared.glob("data/maps/ymv_*"), shared / "data/catalogs/spt3Gdeep.csv.gz"]:
        (tmp_path / file.name).symlink_to(file)
    printed, variables = follow(cli, page := ROOT / "docs/analyses/spt-clusters.md")
    assert "Warning" not in printed and 1e14 < variables["mass"].median() < 4e14
    assert "Y [1e-" in printed and "pressure of" in printed
    rows = "".join(re.findall(r"```text\n(.*?)```", page.read_text(), re.S)).splitlines()
    assert len(rows) == 5
    for row in rows:
        assert " ".join(row.split()) in " ".join(printed.split())
    assert f"a PTE of {ds.open_result('halves')['compare_pte'].item():.2f}." in page.read_text()


def test_only_a_worked_analysis_has_practice_files(tmp_path):
    with pytest.raises(ds.InputError, match="Choose act-desi or act-unwise"):
        ds.demo(tmp_path, analysis="unwise")


@pytest.mark.parametrize("name", [name for name in ds.__all__ if name.islower()])
def test_a_public_functions_docstring_is_whole_and_its_example_runs(
    users_files, tmp_path, monkeypatch, name
):
    for file in users_files.iterdir():
        (tmp_path / file.name).symlink_to(file)
    monkeypatch.chdir(tmp_path)
    function = getattr(ds, name)
    text = inspect.getdoc(function)
    parameters, _ = text.split("\nParameters\n")[1].split("\nReturns\n")
    assert re.findall(r"^(\w+) : \w", parameters, re.M) == [*inspect.signature(function).parameters]
    example = doctest.DocTestParser().get_doctest(text, {"ds": ds}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_on_the_public_api(tmp_path, path):
    if not os.environ.get("DASKSCREEN_REQUIRE_ALL"):
        pytest.importorskip("nbclient")
    import nbclient
    import nbformat

    notebook = nbformat.read(path, 4)
    assert not re.search(r"(from|import) daskscreen\.", path.read_text())
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_can_be_read_unrun(path):
    text = path.read_text()
    assert '"image/png"' in text and "<table" in text and len(text) < 500_000
    assert not re.findall(
        r'%matplotlib|<progress|"execution_count": null|[ ">]/(?:tmp|home|root)/', text
    )


@pytest.mark.parametrize("page", [*PAGES, ROOT / "deploy/README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts/write_reference.py"))
    assert script["PAGE"].read_text() == script["page"]()
    assert set(script["USAGE"]) == set(ds.__all__) - {"InputError", "InputWarning"}
