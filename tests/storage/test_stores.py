"""A store's small arrays are read without zarr, and must be what xarray reads."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numcodecs import Delta, Zlib

from daskscreen.errors import InputError
from daskscreen.storage.stores import STAMP, open_zarr

ENCODINGS = {
    "usual": {},
    "raw": {"compressors": None},
    "zlib": {"compressors": [Zlib()]},
    "filtered": {"filters": [Delta("f8")]},
    "chunked": {"chunks": (3,)},
    "big_endian": {"dtype": ">f4"},
    "scaled": {"dtype": "f4", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -9.0},
}


@pytest.fixture
def store(tmp_path: Path) -> Path:
    curves = {name: ("ell", np.arange(7.0) ** 2 + n) for n, name in enumerate(ENCODINGS)}
    curves["scaled"][1][2] = np.nan
    others = {
        "blank": ("ell", np.full(7, np.nan)),
        "cube": (("a", "b", "c"), np.arange(24.0).reshape(2, 3, 4)),
        "number": 2.5,
    }
    dataset = xr.Dataset(curves | others, attrs=STAMP)
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=ENCODINGS)
    return tmp_path / "a.zarr"


def test_small_arrays_are_what_xarray_reads_and_can_be_edited(store: Path) -> None:
    found = open_zarr(store)
    xr.testing.assert_identical(found, xr.load_dataset(store, engine="zarr"))
    for name in ENCODINGS:
        found[name][0] = -1
        assert found[name][0] == -1


@pytest.mark.parametrize("name", ["raw", "zlib"])
def test_a_small_array_that_was_cut_short_is_refused(store: Path, name: str) -> None:
    chunk = store / name / "0"
    chunk.write_bytes(chunk.read_bytes()[:-8])
    with pytest.raises(InputError, match=f"{name}/0 is missing or cut off"):
        open_zarr(store)
