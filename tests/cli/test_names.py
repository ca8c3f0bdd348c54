"""Names that are not UTF-8, as files from old archives and from Windows shares have."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table

import daskscreen as ds
from daskscreen.io.catalogs import read_catalog

ODD, SPELT = os.fsdecode(b"caf\xe9"), r"caf\xe9"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, whose name is in Latin-1."""
    try:
        (tmp_path / ODD).mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    monkeypatch.chdir(tmp_path / ODD)
    return tmp_path / ODD


@pytest.mark.parametrize("kind", ["csv", "ecsv", "fits", "hdf5", "parquet", "vot"])
def test_a_catalog_is_read_by_its_name_its_folder_or_a_pattern(kind, folder, tmp_path):
    table = Table({"ra": [10.0, 20.0], "dec": [-5.0, 5.0]})
    options = {"hdf5": {"path": "rows"}, "vot": {"format": "votable"}}.get(kind, {})
    table.write(tmp_path / f"plain.{kind}", **options)
    (folder / f"field={ODD}").mkdir()
    path = (tmp_path / f"plain.{kind}").rename(folder / f"field={ODD}" / f"{ODD}.{kind}")
    for source in path, f"*/*.{kind}", f"field={SPELT}/{SPELT}.{kind}", folder:
        rows = read_catalog(source).compute()
        assert rows["ra"].tolist() == [10, 20]
    assert rows["field"].tolist() == [SPELT] * 2


def test_a_file_that_is_really_named_with_a_backslash_is_not_mistaken(folder):
    for name, ra in (ODD, 1.5), (SPELT, 2.5):
        (folder / name).write_text(f"ra,dec\n{ra},30\n")
    assert read_catalog([ODD, SPELT])["ra"].compute().tolist() == [1.5, 2.5]
    with pytest.raises(ds.InputError, match=r"caf\\xe9.csv does not exist"):
        read_catalog(f"{ODD}.csv")


@pytest.mark.slow
def test_a_stack_records_such_names_and_can_be_repeated_from_them(cli, patch, folder):
    sky = shutil.copy(patch.map, f"{ODD}.fits")
    catalog = shutil.copytree(patch.catalog, f"{ODD}.pq")
    ell = np.arange(7000)
    np.savetxt(beam := f"{ODD}.txt", np.c_[ell, np.exp(-2e-8 * ell**2)])
    flags = ["--beam", beam, "--compare", sky, "--estimator", "mean", "--scratch", f"{ODD} scratch"]
    run = cli("stack", sky, catalog, "--out", ODD, *flags)
    assert run.exit_code == 0 and SPELT in run.output
    result = ds.open_result(ODD)
    assert result.attrs["map"] == f"{SPELT}.fits"
    assert Table.read(f"{ODD}/profile.ecsv").meta["settings"]["beam"] == f"{SPELT}.txt"
    usual = ds.stack(patch.map, patch.catalog, estimator="mean", scratch=patch.scratch)
    xr.testing.assert_allclose(result["profile"], usual["profile"])

    result.to_netcdf("saved.nc")
    assert SPELT in cli("info", "saved.nc").output
    assert cli("stack", "--config", ODD, "--out", "again", *flags[-2:]).exit_code == 0
    xr.testing.assert_equal(ds.open_result("again"), result)


@pytest.mark.slow
def test_every_other_command_reads_and_writes_under_such_names(cli, folder):
    def run(words):
        done = cli(*words.replace("@", ODD).split())
        assert done.exit_code == 0, done.output
        assert "\\udc" not in done.output

    run("simulate --out @ --ra-range 200,204.5 --dec-range 10,14.5 --density 0.085")
    values, header = fits.getdata(f"{ODD}/map.fits", header=True)
    del header["BUNIT"]
    fits.writeto(f"{ODD}.mask.fits", np.ones_like(values), header)
    run("import-map @/map.fits --mask @.mask.fits --ivar @.mask.fits --beam 1.6 @.map")
    run("import-catalog @/catalog.parquet @.rows")
    run("filter @.map @.legs")
    run("photometry @.legs @.rows --out @.values")
    run("reconstruct @.map --spectrum @/spectrum.txt --catalog @.rows --out @.tau")
    run("stack @.map @.rows --spectrum @/spectrum.txt --out @.stack --plot-format pdf")
    run("fit @.stack --out @.fit")
    for name in "/map.fits", ".map", ".rows", ".legs", ".values", ".tau", ".stack":
        run(f"info @{name}")
    run("info @.fit/fit.zarr")
    assert len(read_catalog(f"{ODD}.rows")) == len(read_catalog(f"{ODD}/catalog.parquet"))
    assert ds.open_map(f"{ODD}/map.fits").attrs["source"].endswith(f"{SPELT}/map.fits")
    ds.fit(f"{ODD}.stack").to_netcdf("fit.nc")
