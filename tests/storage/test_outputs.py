import shutil
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import daskscreen as ds
from daskscreen.errors import InputError
from daskscreen.io.catalogs import write_catalog
from daskscreen.storage.locations import matches
from daskscreen.storage.origins import fingerprint
from daskscreen.storage.outputs import new_entries, new_store


def test_a_failed_write_leaves_the_earlier_store_and_no_litter(tmp_path):
    with new_store(tmp_path / "store", overwrite=False) as draft:
        (draft / "part").write_bytes(b"first")
    with pytest.raises(KeyboardInterrupt), new_store(tmp_path / "store", overwrite=True) as draft:
        (draft / "part").write_bytes(b"second")
        raise KeyboardInterrupt
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    assert (tmp_path / "store/part").read_text() == "first"


def test_a_store_with_a_users_file_in_it_is_never_replaced(tmp_path):
    with new_store(tmp_path / "store", overwrite=False):
        pass
    (tmp_path / "store/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="did not write"), new_store(tmp_path / "store", True):
        pass


def test_entries_that_are_no_longer_written_go_and_others_stay(tmp_path):
    (tmp_path / "mine").touch()
    for written in ("ab", "a"):
        with new_entries(tmp_path, ["a", "b"], overwrite=True) as draft:
            for name in written:
                (draft / name).write_text(written)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"a", "mine"}
    assert (tmp_path / "a").read_text() == "a"


LITTER = [".DS_Store", "._part-00000.parquet", "Thumbs.db", "desktop.ini", "Desktop.ini", "Icon\r"]
LITTER += ["__MACOSX/a.csv", "$RECYCLE.BIN/a.parquet", "part-00000.parquet:Zone.Identifier"]


@pytest.mark.filterwarnings("error")
def test_what_finder_and_windows_leave_is_no_part_no_change_and_no_obstacle(tmp_path):
    rows, folder = pd.DataFrame({"ra": [150.5, 151.5], "dec": [20.5, 21.5]}), tmp_path / "rows"
    ds.import_catalog(rows, folder)
    opened, state = ds.open_catalog(folder), fingerprint(folder)
    for name in LITTER:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(b"\0\5\x16\7")
    assert fingerprint(folder) == state
    assert matches(folder / "*") == [str(folder / "part-00000.parquet")]
    for frame in (opened, *map(ds.open_catalog, [folder, folder / "*", folder / "**/*.parquet"])):
        assert sorted(frame.ra.compute()) == [150.5, 151.5]
    ds.import_catalog(rows[:1], folder, overwrite=True)
    assert ds.open_catalog(folder).ra.compute().tolist() == [150.5]


ROWS = pd.DataFrame({"ra": np.linspace(10, 40, 20), "dec": 0.5})


def test_no_command_replaces_an_input_of_its_own(tmp_path, patch):
    sky, rows, out = tmp_path / "map.zarr", tmp_path / "rows", tmp_path / "out"
    ds.import_map(patch.map, sky)
    ds.import_catalog(ROWS, rows)
    (link := tmp_path / "link").symlink_to(rows)
    with new_entries(out, ["masked_sources.ecsv", "catalog.parquet"], False) as draft:
        Table.from_pandas(ROWS).write(draft / "masked_sources.ecsv")
        ROWS.to_parquet(draft / "catalog.parquet")
    before, listed = fingerprint(tmp_path), out / "masked_sources.ecsv"
    for run in (
        partial(ds.filter_map, sky, sky),
        partial(ds.filter_map, ds.open_map(sky), sky),
        partial(ds.reconstruct, sky, sky),
        partial(ds.import_map, patch.map, sky, mask=sky),
        partial(ds.photometry, sky, link, out=rows),
        partial(ds.import_catalog, rows, rows, where="ra > 20"),
        partial(ds.import_catalog, ds.open_catalog(rows, where="ra > 20"), rows),
        partial(ds.import_catalog, [ROWS, ds.open_catalog(link).query("ra > 20")], rows),
        partial(ds.photometry, sky, ds.open_catalog(rows), out=rows),
        partial(ds.photometry, sky, dd.read_parquet(rows)[["ra", "dec"]], out=rows),
        partial(ds.import_catalog, tmp_path / "[or]*/*.parquet", rows),
        partial(ds.stack, sky, rows, mask_catalog=listed, mask_radius=8, out=out),
        partial(ds.simulate, out, catalog=out / "catalog.parquet"),
    ):
        with pytest.raises(InputError, match="is an input of this run"):
            run(overwrite=True)
    assert fingerprint(tmp_path) == before
    for whole in (ds.open_catalog(rows), rows):
        assert len(ds.import_catalog(whole, rows, overwrite=True)) == len(ROWS)


@pytest.mark.slow
def test_a_fit_goes_with_the_result_beside_it_and_a_users_file_stays(tmp_path, patch):
    given = {"beam": 1.6, "radii": [2, 4], "scratch": patch.scratch, "out": tmp_path}
    ds.stack(patch.map, patch.catalog, **given)
    (tmp_path / "fit.pdf").write_text("mine")
    ds.fit(tmp_path, out=tmp_path)
    assert (tmp_path / "fit.zarr").exists()
    ds.stack(patch.map, patch.catalog, estimator="ti", overwrite=True, **given)
    assert [path.name for path in tmp_path.glob("fit*")] == ["fit.pdf"]


def write_parts(rows, out, kind):
    with new_store(out, overwrite=False) as draft:
        write_catalog(dd.from_pandas(rows, 2), draft, kind).compute()


@pytest.mark.parametrize("pattern", ["", "*", "**/*.*"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_outputs_among_a_catalogs_files_are_not_read_as_its_rows(tmp_path, pattern, suffix):
    getattr(ROWS, f"to_{suffix}")(tmp_path / f"galaxies.{suffix}", index=False)
    for out in (tmp_path, tmp_path / "out"):
        with new_entries(out, ["masked_sources.ecsv", "profile.png"], False) as draft:
            Table.from_pandas(ROWS).write(draft / "masked_sources.ecsv")
            (draft / "profile.png").touch()
    (grid := tmp_path / "scratch" / f"catalog-{'0' * 20}").mkdir(parents=True)
    (grid / "draw.npy").write_bytes(b"\x93NUMPY")
    assert len(ds.open_catalog(tmp_path / pattern)) == len(ROWS)
    write_parts(ROWS, tmp_path / "sorted", "catalog")
    write_parts(ROWS, tmp_path / "measured", "photometry")
    with pytest.warns(ds.InputWarning, match=r"measured/part-00000.*sorted/part-00001"):
        assert len(ds.open_catalog(tmp_path / pattern)) == len(ROWS)


def test_a_folder_of_imported_catalogs_gives_them_all_and_any_added_part(tmp_path, patch):
    for name, kind in (("north", "catalog"), ("south", "catalog"), ("rows", "photometry")):
        write_parts(ROWS, tmp_path / name, kind)
    shutil.copy(patch.map, tmp_path)
    with pytest.warns(ds.InputWarning, match=r"map\.fits.*rows/part"):
        assert len(ds.open_catalog(tmp_path)) == 2 * len(ROWS)
    ROWS[:3].to_parquet(tmp_path / "north/more.parquet")
    assert len(ds.open_catalog(tmp_path / "north")) == len(ROWS) + 3
    with pytest.warns(ds.InputWarning):
        assert len(ds.open_catalog(tmp_path)) == 2 * len(ROWS) + 3
    (tmp_path / "south/part-00001.parquet").unlink()
    with pytest.raises(InputError, match="south/part-00001"), pytest.warns(ds.InputWarning):
        ds.open_catalog(tmp_path)
