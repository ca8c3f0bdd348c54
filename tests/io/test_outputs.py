import pytest

from daskscreen.errors import InputError
from daskscreen.io.outputs import new_entries, new_store


def test_a_failed_write_leaves_the_earlier_store_and_no_litter(tmp_path):
    with new_store(tmp_path / "store", overwrite=False) as draft:
        (draft / "part").write_text("first")
    with pytest.raises(KeyboardInterrupt), new_store(tmp_path / "store", overwrite=True) as draft:
        (draft / "part").write_text("second")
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
