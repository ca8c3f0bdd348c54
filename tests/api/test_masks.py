"""Masks as they are released, and the map's history, through open_map and the commands."""

import warnings
from types import SimpleNamespace

import dask
import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from dask.callbacks import Callback
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

import daskscreen as ds
from tests.skies import geometry

SHAPE, WCS = geometry(0, -60, (60, 80))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A map across RA 0, two apodised masks, a mask of inpainted pixels, and listed sources."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    arrays = {
        "map": rng.normal(0, 100, SHAPE),
        "edge": np.clip(np.arange(80) / 20, 0, 1) * np.ones(SHAPE),
        "top": np.clip(np.arange(60)[:, None] / 10, 0, 1) * np.ones(SHAPE),
        "inpainted": (rng.random(SHAPE) < 0.05).astype("i1"),
    }
    for name, values in arrays.items():
        enmap.write_map(f"{name}.fits", enmap.ndmap(values, WCS))
    pd.DataFrame({"RADeg": [359.99], "decDeg": [-60.1]}).to_csv("sources.csv", index=False)
    pd.DataFrame({"ra": [0.2], "dec": [-59.9]}).to_parquet("clusters.parquet")
    return SimpleNamespace(**arrays)


def distance(sky, ra, dec):
    pixels = SkyCoord(*np.meshgrid(sky.ra, sky.dec), unit="deg")
    return pixels.separation(SkyCoord(ra, dec, unit="deg")).arcmin


def test_every_mask_option_takes_effect_together(cli, files):
    words = "--mask edge.fits --mask top.fits --exclude inpainted.fits --mask-threshold 0.72 "
    words += "--mask-catalog sources.csv --mask-radius 3 "
    words += "--mask-catalog clusters.parquet --mask-radius 5"
    assert cli("import-map", "map.fits", "map.zarr", *words.split()).exit_code == 0
    lazy = ds.open_map(
        "map.fits",
        mask=["edge.fits", files.top],
        exclude=files.inpainted,
        mask_threshold=0.72,
        mask_catalog=["sources.csv", pd.read_parquet("clusters.parquet")],
        mask_radius=[3, 5],
    )
    expected = (files.edge > 0.72) & (files.top > 0.72) & (files.inpainted == 0)
    expected &= (distance(lazy, 359.99, -60.1) > 3) & (distance(lazy, 0.2, -59.9) > 5)
    for sky in (lazy, ds.open_map("map.zarr")):
        assert (sky["mask"].values.dtype, sky["apodisation"].values.dtype) == ("u1", "f4")
        assert_array_equal(sky["mask"], expected)
        assert_allclose(sky["apodisation"], files.edge * files.top, rtol=1e-6)


def test_only_a_mask_with_fractions_gives_an_apodisation(files):
    for mask in ("inpainted.fits", np.round(files.edge), files.edge > 0.5):
        assert set(ds.open_map("map.fits", mask=mask)) == {"I", "mask"}
    assert set(ds.open_map("map.fits", exclude="edge.fits")) == {"I", "mask"}


def test_an_imported_maps_mask_can_be_tightened_and_not_loosened(files):
    ds.import_map("map.fits", "map.zarr", mask=["edge.fits", "top.fits"])
    kept = (files.edge > 0.5) & (files.top > 0.5)
    more = ds.open_map("map.zarr", exclude="inpainted.fits")
    assert_array_equal(more["mask"], kept & (files.inpainted == 0))
    tighter = ds.open_map("map.zarr", mask_threshold=0.99)
    assert_array_equal(tighter["mask"], files.edge * files.top == 1)
    with pytest.raises(ds.InputError, match=r"cut at 0\.5"):
        ds.open_map("map.zarr", mask_threshold=0.2)


def test_a_datasets_own_apodised_mask_is_read_as_a_mask_file_is(files):
    own = ds.open_map("map.fits").assign(mask=(("dec", "ra"), files.edge))
    for options in ({}, {"mask_threshold": 0.2}):
        expected = ds.open_map("map.fits", mask="edge.fits", **options)
        assert ds.open_map(own, **options).equals(expected)


def test_sources_that_cut_no_hole_draw_a_warning(files):
    for rows, cause in (([(0, -60), (np.nan, 0)], "1 rows have no"), ([(0, 60)], "no position on")):
        with pytest.warns(ds.InputWarning, match=cause):
            listed = pd.DataFrame(rows, columns=["ra", "dec"])
            ds.open_map("map.fits", mask_catalog=listed, mask_radius=2)


def test_a_mask_with_no_frame_takes_the_maps_aloud_and_the_option_quietly(tmp_path):
    sky, mask = tmp_path / "planck.fits", tmp_path / "south.fits"
    hp.write_map(sky, np.arange(1.0, 3073), coord="G", column_units="uK")
    hp.write_map(mask, hp.pix2vec(16, np.arange(3072))[2] < 0, dtype="f4")
    with pytest.warns(ds.InputWarning, match=r"south\.fits.*galactic, like the map.*`frame="):
        assert 0.1 < ds.open_map(sky, mask=mask)["mask"].sel(dec=slice(-90, -5)).mean() < 0.9
    with warnings.catch_warnings(action="error"):
        assert ds.open_map(sky, mask=mask, frame="icrs")["mask"].sel(dec=slice(-90, -5)).all()


def test_a_maps_history_is_stored_shown_and_can_be_declared_later(cli, files):
    np.savetxt("transfer.txt", [[100, 0.5], [300, 0.9], [400, 1.0]])
    words = "--fourier-cut 90,50 --transfer transfer.txt --pixel-window"
    shown = cli("import-map", "map.fits", "map.zarr", *words.split()).output
    assert all(fact in shown for fact in ("|ℓx| < 90, |ℓy| < 50", "transfer", "pixel window"))
    sky = ds.open_map("map.zarr")
    assert (sky.attrs["fourier_cut"], sky.attrs["pixel_window"]) == ([90, 50], True)
    assert sky["transfer"].dims == ("transfer_ell",)
    assert_allclose(sky["transfer"][[0, 100, 200, -1]], [0.5, 0.5, 0.7, 1])

    later = ds.open_map(sky, fourier_cut=(0, 0), transfer=([0, 20], [0, 1]))
    assert "fourier_cut" not in later.attrs and "fourier_cut" in sky.attrs
    assert_allclose(later["transfer"], np.arange(21) / 20)
    assert not {"fourier_cut", "pixel_window"} & set(ds.open_map("map.fits").attrs)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask_threshold": 0.9}, "there is none"),
        ({"mask": "edge.fits", "mask_threshold": 1}, "keeps nothing"),
        ({"mask_catalog": "sources.csv"}, "go together"),
        ({"mask_radius": 5}, "go together"),
        ({"mask_catalog": "sources.csv", "mask_radius": "1,2"}, "one for each"),
        ({"fourier_cut": 90}, "2 numbers"),
        ({"fourier_cut": "90,-1"}, "0 or more"),
        ({"transfer": ([0, 9000], [0, 100])}, "from 0 to 100"),
        ({"transfer": ([0, 9000], [0, 0])}, "from 0 to 0"),
        ({"transfer": ([0.1, 0.9], [0.5, 1])}, "first column"),
    ],
)
def test_nonsense_is_refused(files, options, cause):
    with pytest.raises(ds.InputError, match=cause):
        ds.open_map("map.fits", **options)


@pytest.mark.slow
def test_brackets_choose_the_map_and_its_noise_from_one_file(tmp_path):
    columns = np.outer([1, 2, 3], np.ones(768))
    names = {"column_names": ["T", "OTHER", "DEPTH"], "column_units": ["uK", "mK", ""]}
    hp.write_map(path := tmp_path / "all.fits", columns, coord="C", **names)
    sky = ds.open_map(f"{path}[other]", ivar=f"{path}[DEPTH]")
    assert_allclose(sky["I"], 2000, rtol=1e-3)
    assert_array_equal(sky["ivar"], 3)
    assert ds.info(f"{path}[other]")["kind"] == "map"


def test_several_masks_are_combined_with_none_whole_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("daskscreen.io.maps.chunks.CHUNK_SHAPE", (512, 512))
    (shape, wcs), held = geometry(0, -20, (30 * 512 + 7, 31), pixel=0.25), []
    sky, soft, flags = np.random.default_rng(0).random((3, *shape), np.float32)
    hp.write_map(tmp_path / "healpix.fits", np.ones(12 * 4**2), coord="C", dtype="f4")
    masks = {"mask": [enmap.ndmap(soft, wcs), tmp_path / "healpix.fits"], "exclude": flags > 0.9}

    def count(key, result, graph, state, worker):
        held.append(sum(getattr(value, "nbytes", 0) for value in state["cache"].values()))

    with dask.config.set(scheduler="synchronous"), Callback(posttask=count):
        stored = ds.import_map(enmap.ndmap(100 * sky, wcs), tmp_path / "m.zarr", unit="uK", **masks)
    assert 0 < max(held) < soft.nbytes / 4
    assert_array_equal(stored["mask"], (soft > 0.5) & (flags <= 0.9))
    assert_array_equal(stored["apodisation"], soft)
