"""`where` and expressions, through every function that takes a catalog."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pixell import enmap

import daskscreen as ds
from tests.compatibility.stores import RINGS, SCALES, inputs

QUICK = {"covariance": "analytic", **SCALES, **RINGS}
WHERE = "0.2 < z < 0.9 and FLAG == 0"


@pytest.fixture(scope="module")
def sample():
    sky, objects = inputs()
    z, a, b = np.random.default_rng(0).random((3, len(objects)))
    objects = objects[["ra", "dec"]].assign(Z=z, A=a, B=b, FLAG=np.arange(len(objects)) % 4 // 3)
    return sky, objects, objects[(z > 0.2) & (z < 0.9) & (objects.FLAG == 0)]


def test_a_stack_equals_that_of_columns_made_in_python(sample):
    sky, objects, cut = sample
    written = {"where": WHERE, "weight": "A * B + 1", "split_by": "a - b"}
    found = ds.stack(sky, objects, **written, bins=(-1, 0, 1), **QUICK)
    cut = cut.assign(w=cut.A * cut.B + 1, colour=cut.A - cut.B)
    expected = ds.stack(sky, cut, weight="w", split_by="colour", bins=(-1, 0, 1), **QUICK)
    xr.testing.assert_equal(found, expected)
    assert found["n_input"] == len(cut) < 40 and found.attrs["where"] == WHERE


def test_photometry_keeps_the_rows_of_the_cut(sample):
    sky, objects, cut = sample
    found = ds.photometry(sky, objects, where=WHERE, weight="1 / A", **SCALES, **RINGS).compute()
    plain = ds.photometry(sky, cut, **SCALES, **RINGS).compute()
    np.testing.assert_array_equal(found["t_small_0"], plain["t_small_0"])
    np.testing.assert_allclose(found["stack_weight"], plain["stack_weight"] / cut.A.values)


@pytest.mark.slow
def test_the_commands_say_how_many_rows_were_kept(cli, sample, tmp_path):
    _, objects, cut = sample
    objects.to_parquet(path := tmp_path / "all.parquet")
    sky = "--ra-range", "0,1", "--dec-range", "0,1", "--pixel", 1.5
    for words in (["info", path], ["import-catalog", path, tmp_path / "cut"]):
        assert f"--where keeps {len(cut)} of 60 rows." in cli(*words, "--where", WHERE).output
    assert set(pd.read_parquet(tmp_path / "cut").A) == set(cut.A)
    objects.assign(ra=0.5, dec=0.5).to_parquet(path)
    cli("simulate", "--catalog", path, "--where", WHERE, *sky, "--out", tmp_path / "sim")
    assert set(pd.read_parquet(tmp_path / "sim/catalog.parquet").A) == set(cut.A)


def test_a_cut_that_keeps_nothing_is_refused(sample, tmp_path):
    sky, objects, _ = sample
    long = " or ".join(f"z == {n}" for n in range(2, 60))
    with pytest.raises(ds.InputError, match="no rows left"):
        ds.stack(sky, objects, where=long, **QUICK)
    with pytest.raises(ds.InputError, match="no rows left"):
        ds.import_catalog(objects, tmp_path / "none", where="z > 2")
    assert not (tmp_path / "none").exists()


@pytest.mark.slow
def test_a_count_map_is_cut_by_its_counts_and_still_weighted_by_them(sample, tmp_path):
    sky, *_ = sample
    counts = enmap.ndmap(np.random.default_rng(0).poisson(1.0, sky.shape).astype("f4"), sky.wcs)
    counts.write(every := str(tmp_path / "every.fits"))
    (counts * (counts > 2)).write(crowded := str(tmp_path / "crowded.fits"))
    found = ds.stack(sky, every, where="count > 2", **QUICK)
    xr.testing.assert_equal(found, ds.stack(sky, crowded, **QUICK))
    assert found["n_input"] == (counts > 2).sum()


@pytest.mark.slow
def test_a_cross_spectrum_equals_that_of_the_cut_catalog(patch, tmp_path):
    rows = pd.read_parquet(patch.catalog)
    cut = rows[rows.z < 0.6].assign(w=1 + rows.z)
    common = {"beam": 1.6, "n_sims": 2}
    found = ds.reconstruct(
        patch.map, tmp_path / "a", catalog=patch.catalog, where="z < 0.6", weight="1 + z", **common
    )
    expected = ds.reconstruct(patch.map, tmp_path / "b", catalog=cut, weight="w", **common)
    assert 0 < len(cut) < len(rows)
    xr.testing.assert_allclose(found["cross"], expected["cross"], atol=0)


@pytest.mark.slow
def test_photometry_can_weight_by_a_column_that_it_replaces(sample):
    sky, objects, _ = sample
    plain = ds.photometry(sky, objects, **SCALES, **RINGS).compute()
    with pytest.warns(ds.InputWarning, match="prefix input_"):
        again = ds.photometry(
            sky, objects.assign(stack_weight=2.0), weight="stack_weight", **SCALES, **RINGS
        ).compute()
    np.testing.assert_allclose(again["stack_weight"], 2 * plain["stack_weight"])
