import fsspec
import pytest

from daskscreen.io.files import split_choice


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("mask.fits", ("mask.fits", None)),
        ("mask.fits[GAL070]", ("mask.fits", "GAL070")),
        ("run[2]/mask.fits[1]", ("run[2]/mask.fits", "1")),
        ("run[2]/mask.fits", ("run[2]/mask.fits", None)),
        ("mask.fits[]", ("mask.fits[]", None)),
        ("http://127.0.0.1/beam.fits?v=2[TT]", ("http://127.0.0.1/beam.fits?v=2", "TT")),
    ],
)
def test_a_name_in_brackets_is_split_off(address, expected):
    assert split_choice(address) == expected


def test_an_existing_file_wins(tmp_path):
    path = tmp_path / "beam[TT]"
    assert split_choice(path) == (str(tmp_path / "beam"), "TT")
    path.touch()
    assert split_choice(path) == (str(path), None)

    fsspec.filesystem("memory").pipe("/choices/beam[TT]", b"1")
    assert split_choice("memory://choices/beam[TT]") == ("memory://choices/beam[TT]", None)
    assert split_choice("memory://choices/beam[EE]") == ("memory://choices/beam", "EE")
