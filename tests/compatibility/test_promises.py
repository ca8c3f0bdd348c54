import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskscreen as ds
from daskscreen.storage.outputs import FORMAT_VERSION
from tests.compatibility.interface import PINNED, interface
from tests.compatibility.stores import RINGS

FOLDERS = [Path(__file__).with_name(f"format-{n + 1}") for n in range(FORMAT_VERSION)]


def test_the_public_interface_is_the_pinned_one():
    assert interface() == set(json.loads(PINNED.read_text()))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_legs_and_catalog_give_the_stored_result_and_rows(folder):
    stored, rows = ds.open_result(folder), ds.open_catalog(folder / "rows.parquet").compute()
    again = ds.stack(
        folder / "legs.zarr", folder / "catalog.parquet", covariance="analytic", **RINGS
    )
    xr.testing.assert_allclose(again[list(stored)], stored, rtol=1e-3)

    used = rows.query("status == 'used'")
    weights = used["stack_weight"] * used["t_large"]
    first = -(weights @ used["t_small_0"]) / (weights @ used["t_large"])
    assert first == pytest.approx(stored["profile"][0, 0].item(), rel=1e-5)
    assert len(rows) == stored["n_input"] == 60


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_map_opens_whole(folder):
    sky = ds.open_map(folder / "map.zarr").load()
    plain = xr.open_zarr(folder / "map.zarr").load()
    xr.testing.assert_equal(sky, plain)
    assert set(sky) == {"I", "mask", "ivar"} and sky.attrs["beam_fwhm"] == 1.6
    np.testing.assert_array_equal(sky["mask"], sky["I"] > -250)
    assert sky["I"].shape == (48, 48) and 50 < sky["I"].std() < 150
