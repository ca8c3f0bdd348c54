"""The hardened stack's tiles and band powers, against transforms on the sphere."""

import numpy as np
import pytest
import xarray as xr

import daskscreen as ds
from daskscreen.physics.spectra import cmb
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.layout import grid_of
from daskscreen.tasks import Workspace
from tests.real_skies import RealSky, stack
from tests.skies import ARCMIN, FlatSky, positions
from tests.studies import hardened, tiles


@pytest.mark.parametrize("density", [pytest.param(0.02, marks=pytest.mark.slow), 20])
def test_a_band_power_is_its_window_on_the_product_map_at_the_objects(density, tmp_path):
    flat = RealSky(0, shape=(256, 700))  # Two tiles.
    legs = ds.filter_map(flat.sky(0), tmp_path / "legs.zarr", beam=1.6, filters="hardened")
    counts = flat.counts(density, 0)
    result = stack(legs, flat.weighted(counts))
    large, u = legs["large"].values, counts * legs["weight"].values
    sizes = [np.sum(u * np.maximum(sign * large, 0)) for sign in (1, -1)]
    u = u / np.where(large > 0, *sizes)  # The signs of T_L are balanced.
    ell, windows = result["ell"].values, result["band_window"].values
    np.testing.assert_allclose(windows.sum(axis=1), 1)
    shapes = windows * 4 * np.pi / (2 * ell + 1) / np.maximum(result["tau_filter"].values, 1e-9)
    sphere, space = Sphere(grid_of(legs), len(ell) - 1), Workspace()
    alm = sphere.analyse(space, legs["product_ti"].values)
    maps = [sphere.synthesise(space, alm, shape)[:, :] for shape in shapes]
    plain = -np.sum(u * np.array(maps), axis=(1, 2)) / np.sum(u * large**2) / ARCMIN**2
    assert np.abs((result["band_power"] - plain) / result["band_power_error"]).max() < 0.02


@pytest.mark.slow
def test_only_the_tiles_near_the_catalog_are_made_and_they_are_enough(tmp_path):
    """The objects lie against the border of the catalog's first tile, past which none is made."""
    flat = FlatSky(0, pixel=4, shape=(160, 1500))
    sky = flat.gaussian(cmb(3000) + 1e-3, 0)
    edges = {"large_edge": (300, 400), "small_edge": (500, 600), "product_edge": (600, 800)}
    options = {"filters": "hardened", "lmax": 2000, **edges}
    objects, rings = positions((160, 512), flat.wcs, 3000, 0), {"radii": (4, 8, 12), "image": True}
    near = stack(sky, objects, scratch=tmp_path, **options, **rings)
    ds.photometry(sky, objects, beam=1.6, scratch=tmp_path, **options, radii=[4]).compute()
    few, every = sorted(xr.open_zarr(path)["blocks"].size for path in tmp_path.glob("products-*"))
    assert few < 0.6 * every
    whole = stack(ds.filter_map(sky, tmp_path / "legs.zarr", beam=1.6, **options), objects, **rings)
    for name in ("profile", "band_power", "image", "image_noise"):
        np.testing.assert_allclose(near[name], whole[name], atol=1e-3 * abs(whole[name]).max())


@pytest.mark.slow
@pytest.mark.study("34.1", "pole", "Dec 0")
@pytest.mark.parametrize("density", [0.1, 34.1])
@pytest.mark.parametrize("place", tiles.PLACES)
def test_tiles_agree_with_the_sphere(place, density):
    assert np.abs(tiles.shifts(tiles.PLACES[place], [density])).max() < 0.02


@pytest.mark.slow
def test_tiles_change_neither_the_response_nor_the_lensing_bias():
    assert np.abs(tiles.response_and_lensing(RealSky(0, shape=(270, 640)))).max() < 0.002


@pytest.mark.slow
def test_a_far_source_leaves_the_bands_significance_as_it_is():
    """It is of 0.1 K, and 3° from the nearest object."""
    flat, options = RealSky(9), {"filters": "hardened", "covariance": "analytic"}
    options["spectrum"] = hardened.SPECTRUM
    objects = flat.rows(flat.counts(0.02, 0) * (np.maximum(flat.y, flat.x) < 270))
    plain, lit = (
        stack(flat.sky(0) + flat.source(400, 400, peak, 1.5), objects, **options)
        for peak in (0, 1e5)
    )
    change = (
        lit["band_power"] / lit["band_power_error"]
        - plain["band_power"] / plain["band_power_error"]
    )
    assert change.size == 8 and abs(change).max() < 0.3, change.values


@pytest.mark.slow
def test_every_method_gives_the_bands_the_same_covariance():
    """The objects are in two bins, beside a kSZ stack, and a quarter of the map is far deeper."""
    flat = RealSky(8)
    depth = flat.deep_field(240, 8.0, 25.0)
    sky, objects = flat.sky(0, depth), positions(flat.shape, flat.wcs, 10_000, 0)
    options = {"filters": "hardened", "ivar": flat.map(depth**-2.0), "estimator": "ksz,ti"}
    options |= {"velocity": "velocity", "split_by": "z", "bins": [0, 0.3, 1]}
    exact = stack(sky, objects, covariance="analytic", **options)
    methods = "jackknife", "bootstrap", "simulations"
    for name, more in zip(methods, ({}, {}, {"pool": True, "n_sims": 4}), strict=True):
        found = stack(sky, objects, covariance=name, **more, **options)
        xr.testing.assert_allclose(found["band_power"], exact["band_power"])
        # The variances go as 1/⟨T_L²⟩, for which simulations have the mean and not this sky's.
        power = found.sel(check="large_scale_power")
        own = (power["check_expected"] / power["check_value"]).item() ** (name == "simulations")
        # Eight bands on some 60 effective regions scatter by 7%: 3σ.
        ratio = found["band_power_error"] / exact["band_power_error"]
        assert own * np.mean(ratio**2) == pytest.approx(1, abs=0.2), name
        ratio = (found["split_error"] / exact["split_error"]).sel(estimator="ti")
        assert own * np.mean(ratio**2) == pytest.approx(1, abs=0.2), name
