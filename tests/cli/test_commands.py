import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer.main
import xarray as xr
from astropy.table import Table
from matplotlib.image import imread

import daskscreen as ds
from daskscreen.cli.app import app

COMMANDS = typer.main.get_command(app).commands
COARSE = {
    "planck": "--lmax 3000 --large-edge 1000,1100 --small-edge 1200,1300 --radii 2,4,6,8",
    "wmap": "--lmax 64 --lmin 2 --large-edge 20,24 --small-edge 28,32 --radii 120,240,360 "
    "--disk 300 --edge-margin 600 --hole-margin 0,300 --frame galactic --unit mK",
}


def test_the_demo_recovers_its_exaggerated_tau(cli, tmp_path):
    run = cli("demo", "--out", tmp_path)
    assert run.exit_code == 0
    assert "exaggerated 100 times" in run.output
    result = xr.open_zarr(tmp_path / "result.zarr").load()
    assert (abs(result["amplitude"] - 1) < 4 * result["amplitude_error"]).all()  # 4σ
    assert (result["amplitude_error"] < 0.15).all()
    assert json.loads((tmp_path / "truth.json").read_text())["n_objects"] == result["n_input"]

    _, *by_hand = shlex.split(run.output.splitlines()[-1])
    assert cli(*by_hand, "--scratch", tmp_path / "scratch").exit_code == 0
    xr.testing.assert_allclose(ds.open_result(tmp_path / "again"), result)


def test_stack_writes_a_result_that_plain_tools_read(cli, patch, tmp_path):
    flags = "--estimator ti --estimator qe --split-by z --bins 0,0.7,2 --null shifted --image"
    run = cli("stack", patch.map, patch.catalog, "--out", tmp_path, "--workers", 1, *flags.split())
    assert run.exit_code == 0
    result = xr.open_zarr(tmp_path / "result.zarr").load()
    assert result["covariance"].dims == ("estimator", "radius", "radius_2")
    assert result["profile"].dims == result["error"].dims == ("estimator", "radius")
    assert result["n_input"] == result["n_used"] + result["n_dropped"].sum()
    assert (result.attrs["format_version"], result.attrs["lmax"]) == (1, 5950)
    assert result.attrs["map"] == str(patch.map) and "ducc0" in result.attrs["versions"]
    options = {"estimator": ["ti", "qe"], "split_by": "z", "bins": [0, 0.7, 2], "null": "shifted"}
    xr.testing.assert_allclose(result, ds.stack(patch.map, patch.catalog, image=True, **options))

    table = Table.read(tmp_path / "profile.ecsv")
    np.testing.assert_allclose(table["qe_bin_1"], result["split_profile"][1, 1])
    assert f"{1e3 * result['profile'][0, 0].item():.3f}" in run.output
    for name in ("profile", "correlation", "split", "null", "image"):
        assert imread(tmp_path / f"{name}.png").std() > 0

    assert f"Used {result['n_used'].item():,}" in cli("info", tmp_path).output
    assert cli("stack", patch.map, patch.catalog, "--out", tmp_path, "--overwrite").exit_code == 0
    assert not (tmp_path / "split.png").exists()


@pytest.mark.slow
def test_the_steps_one_by_one_equal_the_one_command(cli, patch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = [
        f"import-map {patch.map} map.zarr --beam 1.6",
        f"import-catalog {patch.catalog} objects.parquet",
        "filter map.zarr legs.zarr --filters lensing-safe",
        "photometry legs.zarr objects.parquet --out rows.parquet",
        "stack legs.zarr objects.parquet --out steps --covariance analytic",
    ]
    assert [cli(*step.split()).exit_code for step in steps] == [0] * 5
    whole = ds.stack(
        patch.map, patch.catalog, filters="lensing-safe", beam=1.6, covariance="analytic"
    )
    xr.testing.assert_allclose(ds.open_result("steps"), whole, rtol=1e-4)
    rows = pd.read_parquet("rows.parquet").query("status == 'used'")
    u = rows["stack_weight"]
    first = -(u @ rows["product_ti_0"]) / (u @ rows["t_large"] ** 2)
    assert first == pytest.approx(whole["profile"][0, 0].item(), rel=1e-4)
    for path, fact in (
        ("map.zarr", "1.6′"),
        ("legs.zarr", "lensing-safe"),
        (patch.map, "811 × 521"),
    ):
        assert fact in cli("info", path).output
    assert str(whole["n_input"].item()) in cli("info", "objects.parquet").output


@pytest.mark.slow
def test_planck_clusters_on_the_planck_map(cli, shared, tmp_path):
    files = (
        shared / "data/maps/planck_hfi143_partial_nside2048_derived.fits",
        shared / "data/catalogs/HFI_PCCS_SZ-union_R2.08.fits",
    )
    run = cli("stack", *files, "--out", tmp_path, *COARSE["planck"].split())
    assert run.exit_code == 0 and "Too few objects" in run.output
    result = ds.open_result(tmp_path)
    assert (result["n_input"], result["n_used"]) == (1653, 3)
    assert result["profile"].notnull().all() and result["error"].isnull().all()


def test_redmapper_on_wmap_with_its_mask(cli, shared, tmp_path):
    maps = shared / "data/maps"
    words = [
        "stack",
        maps / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits",
        shared / "data/catalogs/redmapper_dr8_public_v6.3_catalog_sourcery.fits",
        *("--mask", maps / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"),
        *("--out", tmp_path),
    ]
    refused = cli(*words)
    assert refused.exit_code == 2 and "supports ℓ up to 95" in refused.output
    run = cli(*words, *COARSE["wmap"].split())
    assert run.exit_code == 0
    result = ds.open_result(tmp_path)
    assert result["n_input"] == 26_111 and result["n_used"] > 1000
    assert (abs(result["profile"]) < 4 * result["error"]).all()  # 4σ


@pytest.mark.slow
def test_redmapper_on_a_simulated_patch(cli, shared, tmp_path):
    clusters = shared / "data/catalogs/redmapper_dr8_public_v6.3_catalog_sourcery.fits"
    assert (
        cli("simulate", "--out", tmp_path, "--catalog", clusters, "--tau-peak", 0.2).exit_code == 0
    )
    assert cli("stack", tmp_path / "map.fits", clusters, "--out", tmp_path).exit_code == 0
    result = ds.open_result(tmp_path)
    assert result["n_input"] - result["n_dropped"].sel(reason="off_map") == 235
    assert result["profile"][0, 0] > 5 * result["error"][0, 0]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_every_flag_in_80_columns_and_no_python_types(cli, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    text = cli(name, "--help").output
    flags = {flag for p in COMMANDS[name].params for flag in p.opts if flag.startswith("-")}
    assert flags <= set(text.replace(",", " ").split())
    assert max(map(len, text.splitlines())) <= 80
    assert not set("{<") & set(text)


def test_the_help_of_stack_leads_with_an_example_and_a_dozen_options(cli):
    start, common, rest = re.split(r"\nCommon options:|\nMap:", cli("stack", "--help").output)
    flags = re.findall(r"^  (--[\w-]+)", common, re.M)
    assert "daskscreen stack act.fits" in start and len(flags) == 12
    assert {"--beam", "--filters", "--mask"} <= set(flags) and "\n  --beam " not in rest


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"demo", "info"}))
def test_a_commands_examples_are_ones_that_it_accepts(name):
    examples = re.findall(rf"daskscreen {name} (.*)", COMMANDS[name].help.replace("\\\n", ""))
    assert examples
    for words in examples:
        COMMANDS[name].make_context(name, shlex.split(words))


def test_help_imports_nothing_heavy():
    code = "import sys, daskscreen.cli.app; print({'numpy', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
