"""`config`, the run.toml that a stack writes, and the other files that let a result travel."""

import shutil
import tomllib
import warnings
from dataclasses import fields

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import daskscreen as ds
from daskscreen.api import reports
from daskscreen.api.record import run_entries, run_text
from daskscreen.io.objects import identity
from daskscreen.options import Source, commands
from daskscreen.options.config import Config, as_toml
from daskscreen.storage.locations import Location
from tests.compatibility.stores import RINGS, SCALES, inputs
from tests.skies import positions

QUICK = {"covariance": "analytic", **SCALES, **RINGS}


@pytest.fixture(scope="module")
def files(tmp_path_factory, patch):
    folder, (sky, objects) = tmp_path_factory.mktemp("in [1] ü"), inputs()
    sky.write(str(folder / "map.fits"))
    (0.5 * sky).write(str(folder / "other.fits"))
    mask = sky * 0 + 1
    mask[22:24, 22:24] = 0
    mask.write(str(folder / "mask.fits"))
    objects = objects.assign(z=np.linspace(0, 1, 60), velocity=300 * np.sin(np.arange(60)))
    objects.to_parquet(folder / "objects.parquet")
    positions(sky.shape, sky.wcs, 2000, 1).to_parquet(folder / "many.parquet")
    objects[:30].to_csv(folder / "part-1.csv", index=False)
    objects[30:].to_csv(folder / "part-2.csv", index=False)
    (folder / "fine.fits").symlink_to(patch.map)
    (folder / "fine.parquet").symlink_to(patch.catalog)
    np.savetxt(folder / "tau.txt", [[0, 1e-3], [10, 5e-4], [20, 0]])
    ds.filter_map(sky, folder / "legs.zarr", beam=1.6, deproject=3, **SCALES)
    ds.import_map(0.5 * sky, folder / "other.zarr", beam=3)
    return folder


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They take longer than these stacks do."""
    monkeypatch.setattr("daskscreen.plot.stack.figures", lambda _: {})


def with_warnings(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return ds.stack(*args, **options), {str(warning.message) for warning in caught}


RUNS = {
    "mask": {**QUICK, "mask": ["mask.fits[0]", "mask.fits"], "where": "z < 0.9", "weight": "1 + z"},
}
SLOW_RUNS = {
    "legs": {"sky": "legs.zarr", "catalog": "part-*.csv", "covariance": "analytic", **RINGS},
    "fit": {**QUICK, "beam": "1.6", "fit": True, "tau_profile": "tau.txt", "estimator": "ti"},
    "ksz": {
        **RINGS,
        **{"catalog": ["part-1.csv", "part-2.csv"], "estimator": "ksz,mean", "edge_margin": 40},
        **{"null": ["shifted", "shuffled"], "split_by": "z", "bins": np.array([0, 0.5, np.inf])},
        **{"covariance": "analytic", "seed": 3, "ivar_weights": False},
    },
    "simulations": {**QUICK, "covariance": "simulations", "n_sims": 12, "seed": 2, "image": True},
    "lensing-safe": QUICK
    | {"filters": "lensing-safe", "beam": 2, "mask": "mask.fits", "fourier_cut": "10,10"}
    | {"large_edge": (100, 120), "small_edge": (200, 220)}
    | {"product_edge": (350, 400), "product_end": (800, 850)},
    "hardened": {"sky": "fine.fits", "filters": "hardened", "beam": 1.6, "fit": True}
    | {"halo": (2e13, 0.55), "catalog": "fine.parquet", "image": True},
    "compare": {**SCALES, **RINGS, "compare": ["other.zarr", "other.fits"], "beam": 1.6}
    | {"catalog": "many.parquet", "covariance": "bootstrap", "n_resamples": 100},
    "large-from": {**QUICK, "large_from": "other.zarr", "beam": 1.6},
    "randoms": {**QUICK, "null": "randoms", "randoms": "part-1.csv", "where": "z < 0.8"},
    "clip": {**RINGS, "estimator": "ksz,mean", "clip": 3, "velocity_correlation": 0.65}
    | {"covariance": "analytic", "edge_margin": 40},
    "pool": {**QUICK, "covariance": "simulations", "pool": True},
}


@pytest.mark.parametrize(
    "name", [*RUNS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_RUNS)]
)
def test_a_run_is_repeated_from_another_folder_and_saves_as_netcdf(
    files, tmp_path, monkeypatch, name
):
    monkeypatch.chdir(files)
    options = {"sky": "map.fits", "catalog": "objects.parquet"} | (RUNS | SLOW_RUNS)[name]
    first, doubts = with_warnings(**options, out=tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    again, doubts_again = with_warnings(config="out/run.toml", out="again")
    xr.testing.assert_equal(again, first)
    assert doubts_again <= doubts
    assert not any("acts only" in doubt for doubt in doubts)
    assert (tmp_path / "again/run.toml").read_text() == (tmp_path / "out/run.toml").read_text()

    for result in (first, ds.open_result("out")):
        result.to_netcdf("result.nc")
        xr.testing.assert_equal(xr.load_dataset("result.nc"), first)
        xr.testing.assert_identical(ds.open_result("result.nc"), first)
    assert ds.info("result.nc")["kind"] == "result"
    written = np.loadtxt("out/covariance.txt").reshape(first["covariance"].shape)
    np.testing.assert_array_equal(written, first["covariance"])
    np.testing.assert_array_equal(np.loadtxt("out/joint_covariance.txt"), first["joint_covariance"])


def test_every_declared_option_survives_the_file(tmp_path):
    """So an option that is added later needs no code of its own here."""
    for group in commands.STACK:
        for entry in (entry for entry in fields(group) if entry.name != "config"):
            rules = entry.metadata
            value = (
                rules["choices"][-1] if rules["choices"] else ",".join("7" * (rules["count"] or 1))
            )
            value = not entry.default if entry.type is bool else value
            value = str(tmp_path / "a b.fits") if entry.type is Source else value
            acting = {"n_resamples": "bootstrap", "n_sims": "simulations"}.get(entry.name)
            options = {"covariance": acting, "null": "shifted", entry.name: value}
            (tmp_path / "run.toml").write_text(run_text(run_entries("m", "c", options, 1), ""))
            found = {entry.name: Config.read(tmp_path).value(entry)}
            assert group.pick(found) == group.pick({entry.name: value}), entry.name


@pytest.mark.slow
def test_the_command_takes_all_from_the_file_and_flags_win(cli, files, tmp_path):
    shutil.copytree(files, moved := tmp_path / "moved [2]")
    entries = {"map": "../map.fits", "catalog": "../part-*.csv", "out": "out", "quiet": True}
    entries |= {"image": True, "ivar-weights": False, "where": "z < 0.5", "beam": 1.6, **QUICK}
    (moved / "runs").mkdir()
    (config := moved / "runs/mine.toml").write_text(as_toml(entries, []))
    run = cli("stack", "--config", config)
    assert run.exit_code == 0 and "--where keeps" not in run.output
    first = ds.open_result(moved / "runs/out")
    assert first["n_input"] == 30 and "image" in first and not first.attrs["ivar_weights"]

    words = "--no-image", "--radii", "8,16", "--out", tmp_path / "second"
    assert cli("stack", files / "other.fits", "--config", config, *words).exit_code == 0
    second = ds.open_result(tmp_path / "second")
    assert "image" not in second and second.attrs["map"] == str(files / "other.fits")
    assert second.sizes["radius"] == 2
    assert ds.stack(config=config, where=None, out=None, image=False)["n_input"] == 60


@pytest.mark.slow
def test_a_run_is_repeated_from_a_bucket(files, tmp_path):
    bucket = Location(f"memory://bucket/{tmp_path.name}")
    (bucket / "objects.parquet").copy_from(Location(files / "objects.parquet"))
    entries = {"map": str(files / "map.fits"), "catalog": "../objects.parquet", **QUICK}
    (bucket / "runs/mine.toml").write_bytes(as_toml(entries, []).encode())
    first = ds.stack(config=bucket / "runs/mine.toml", out=bucket / "out")
    xr.testing.assert_identical(ds.stack(config=bucket / "out"), first)
    with pytest.raises(ds.InputError, match=r"none\.toml"):
        ds.stack(config=bucket / "none.toml")
    bucket.remove()


@pytest.mark.slow
def test_other_commands_take_a_file_too(cli, tmp_path):
    (config := tmp_path / "sky.toml").write_text(
        "ra_range = [0, 1]\ndec_range = '0,1'\npixel = 1.5"
    )
    assert cli("simulate", "--config", config, "--out", tmp_path / "sim").exit_code == 0
    assert ds.open_map(tmp_path / "sim/map.fits")["I"].shape[0] in (40, 41)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n_sim = 4", "'n_sim' is no option of this command. Did you mean 'n_sims'?"),
        ("config = 'other.toml'", "'config' is no option"),
        ("[errors]\nn_sims = 4", "no sections"),
        ("fit = 'false'", "'fit' is 'false'. Give true or false"),
        ("seed = true", "'seed' is True"),
        ("n_sims = 2.5", "'n_sims' is 2.5. Give a whole number"),
        ("n_sims = 1", "'n_sims' is 1. Give a finite number, 2 or more"),
        ("mask = 3", "'mask' is 3"),
        ("ivar = ['a', 'b']", "'ivar' is ['a', 'b']"),
        ("where = 1", "'where' is 1"),
        ("radii = [1, true]", "'radii' is [1, True]"),
        ("covariance = 'jack'", "'covariance': 'jack' is unknown"),
        ("n_sims = 4\nn-sims = 5", "two spellings"),
        ("mask = mask.fits", "line 1"),
        ("", "holds no options"),
        pytest.param("radii = " + "[" * 5000 + "]" * 5000, "lists within lists", id="deep"),
        pytest.param("seed = " + "9" * 5000, "300 digits", id="long"),
    ],
)
def test_a_mistake_in_the_file_is_refused_with_its_key(cli, tmp_path, text, words):
    (config := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ds.InputError) as caught:
        ds.stack("map.fits", "objects.fits", config=config)
    assert words in str(caught.value) and "bad.toml" in str(caught.value)


def test_the_command_reports_a_file_that_it_cannot_use(cli, tmp_path):
    (config := tmp_path / "a.toml").write_text("map = 'a.fits'\ncatalog = { object = 'Table' }")
    for path, words in ((config, "'catalog' (object Table)"), ("none.toml", "No such file")):
        run = cli("stack", "--config", path, "--out", tmp_path / "out")
        assert run.exit_code == 2 and words in run.output
    config.write_text("map = 'a.fits'")
    with pytest.raises(ds.InputError, match="names no 'catalog'"):
        ds.stack(config=config)


@pytest.mark.slow
def test_python_objects_are_recorded_asked_for_and_compared(tmp_path):
    sky, objects = inputs()
    curve = {"tau_profile": ([0, 10, 20], [1e-3, 5e-4, 0])}
    first = ds.stack(sky, objects, out=tmp_path, beam=1.6, fit=True, **curve, **QUICK)
    written = tomllib.loads((tmp_path / "run.toml").read_text())
    assert written["catalog"]["rows"] == 60 and written["map"]["shape"] == [48, 48]
    assert written["catalog"]["checksum"] in first.attrs["python_objects"]
    first.to_netcdf(tmp_path / "result.nc")
    with pytest.raises(ds.InputError, match=r"Give again.*'catalog' .*rows 60.*'tau_profile'"):
        ds.stack(sky, config=tmp_path)

    again, doubts = with_warnings(sky.copy(), objects.copy(), config=tmp_path, **curve)
    xr.testing.assert_identical(again, first)
    assert not any("not the same stack" in doubt for doubt in doubts)
    with pytest.warns(ds.InputWarning, match="'catalog' .* is not what"):
        ds.stack(sky, objects.assign(ra=objects.ra + 1e-9), config=tmp_path, **curve)


def test_a_checksum_follows_the_values_of_every_kind_of_input():
    def kinds(shift):
        sky, objects = inputs()
        sky[3, 4] += shift
        objects = objects.assign(ra=objects.ra + shift, name="a")
        table, names = Table.from_pandas(objects), objects.assign(ra=1.0, name=f"a{shift}")
        positions = SkyCoord(objects.ra.values, objects.dec.values, unit="deg")
        lazy = dd.from_pandas(objects, 2), ds.open_map(sky)
        return sky, objects, names, table, table.as_array(), positions, *lazy, lazy[1].load()["I"]

    for one, same, other in zip(kinds(0), kinds(0), kinds(1), strict=True):
        assert identity(one) == identity(same), type(one)
        assert identity(one)["checksum"] != identity(other)["checksum"], type(one)


def test_a_lazy_catalog_is_not_read_for_its_record():
    def fail(rows):
        raise AssertionError

    objects = inputs()[1]
    lazy = dd.from_pandas(objects, 2).map_partitions(fail, meta=objects[:0])
    record = run_entries("map.fits", lazy, {}, 60)["catalog"]
    assert record["rows"] == 60 and record["lazy"] and len(record["checksum"]) == 8


def test_no_secret_of_a_url_reaches_the_file(tmp_path):
    urls = "https://me:hunter2@host.invalid/a.fits", "https://host.invalid/b.fits?token=hunter2"
    public = "https://host.invalid/c.fits"
    text = run_text(run_entries(urls[0], public, {"mask": [public, urls[1]]}, 1), "")
    assert "hunter2" not in text and tomllib.loads(text)["catalog"] == public
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(ds.InputError, match=r"'map' \(url https://host.invalid/a.fits\), 'mask'"):
        ds.stack(config=tmp_path)


def test_an_idle_option_is_not_repeated():
    entries = run_entries("m", "c", {"n_sims": 4, "n_regions": 9, "null_shift": 20}, 1)
    assert set(entries) == {"sky", "catalog", "n_regions"}


@pytest.mark.slow
def test_a_users_own_files_are_left_alone(files, tmp_path):
    mine = as_toml({"map": str(files / "legs.zarr"), "covariance": "analytic", **RINGS}, ["Mine."])
    (tmp_path / "run.toml").write_text(mine)
    with pytest.warns(ds.InputWarning, match="run.toml was not written"):
        ds.stack(catalog=files / "objects.parquet", config=tmp_path / "run.toml", out=tmp_path)
    assert (tmp_path / "run.toml").read_text() == mine
    assert reports.check_outputs(tmp_path, overwrite=True) == Location(tmp_path)


@given(st.lists(st.text() | st.floats(allow_nan=False) | st.integers() | st.booleans()))
def test_what_is_written_as_toml_reads_back(values):
    entries = {"a": values, "b": {"c": values}}
    assert tomllib.loads(as_toml(entries, ["Note"])) == entries
