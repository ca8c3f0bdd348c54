import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskscreen as ds
from daskscreen.storage.outputs import FORMAT_VERSION
from tests.compatibility.interface import PINNED, interface
from tests.compatibility.stores import HARDENED, RINGS, inputs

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


def test_hardened_legs_with_sharp_edges_keep_their_filters():
    """Version 0.2.1 wrote the folder. Today's stack differs only by its mean term."""
    folder, (sky, catalog) = Path(__file__).with_name("hardened-0.2.1"), inputs()
    stored, legs = ds.open_result(folder), folder / "legs.zarr"
    again = ds.stack(legs, catalog, estimator="ti,qe", covariance="analytic", **RINGS)
    np.testing.assert_allclose(again["tau_filter"], stored["tau_filter"], atol=1e-5)
    xr.testing.assert_allclose(
        *(r["profile"].sel(estimator="qe") for r in (again, stored)), rtol=1e-3
    )
    assert np.isfinite(again["band_power"]).all()
    # A map beside such a store is filtered as the store was.
    options = {"covariance": "analytic", **HARDENED, **RINGS}
    beside = ds.stack(sky, catalog, large_from=legs, estimator="qe", **options)
    shift = (beside["profile"] - stored["profile"]) / stored["error"]
    assert abs(shift).max() < 0.1


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_map_opens_whole(folder):
    sky = ds.open_map(folder / "map.zarr").load()
    plain = xr.open_zarr(folder / "map.zarr").load()
    xr.testing.assert_equal(sky, plain)
    assert set(sky) == {"I", "mask", "ivar"} and sky.attrs["beam_fwhm"] == 1.6
    np.testing.assert_array_equal(sky["mask"], sky["I"] > -250)
    assert sky["I"].shape == (48, 48) and 50 < sky["I"].std() < 150
