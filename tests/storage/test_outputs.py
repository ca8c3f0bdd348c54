import pandas as pd
import pytest

import daskscreen as ds
from daskscreen.errors import InputError
from daskscreen.storage.locations import fingerprint, matches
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
