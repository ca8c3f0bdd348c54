import logging
import os
import shutil

import numpy as np
import pytest
import xarray as xr
from pixell import enmap

import daskscreen as ds
from tests import skies
from tests.skies import FlatSky, edge, error_over_rms, geometry, positions, unit_vectors


def reused(caplog):
    return "Reusing the legs" in caplog.text


@pytest.mark.parametrize(
    ("ra", "dec", "options"),
    [(0, -58, {}), (205, 15, {"projection": "CEA", "signs": (1, -1)}), (30, 40, {"pixel": 0.47})],
)
def test_the_legs_of_a_round_source_are_its_legendre_sums(tmp_path, ra, dec, options):
    shape, wcs = geometry(ra, dec, (400, 700), **options)
    y, x = np.indices(shape)
    cosine = unit_vectors(*wcs.wcs_pix2world(x, y, 0)) @ unit_vectors(ra + 0.1, dec - 0.1)
    angles, ell = np.arange(0, 0.08, 4e-6), np.arange(20_001)
    source = ell * (ell + 1.0) * (2 * ell + 1) * np.exp(-((ell / 4000) ** 2)) * 1e-12

    def image(window):
        profile = np.polynomial.legendre.legval(np.cos(angles), np.trim_zeros(source * window, "b"))
        return np.interp(np.arccos(cosine), angles, profile)

    sky = enmap.ndmap(image(1) + 1000, wcs)
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", unit="uK")
    for name, window in (("large", skies.large_filter), ("small", skies.small_filter)):
        true = image(window(ell))
        assert np.abs(legs[name].values - true).max() < 1e-3 * true.max()


def test_the_product_maps_follow_the_erratum(tmp_path):
    flat = FlatSky(5)
    sky = flat.observed(0)
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", filters="lensing-safe", beam=1.6).load()
    tapered = (sky - sky.mean()) * legs["taper"].values
    small = flat.filtered(
        tapered, skies.small_filter(flat.ell, 850, 900) / np.maximum(flat.beam, 0.1)
    )
    window = flat.beam * edge(flat.ell, 1550, 1650) * (1 - edge(flat.ell, 5200, 5300) ** 2) ** 0.5
    large, centre = legs["large"].values, np.s_[180:-180, 180:-180]
    for name, a in (("ti", large), ("signed", np.sign(large))):
        true = flat.filtered(a * small, window)[centre]
        assert error_over_rms(legs[f"product_{name}"].values[centre].ravel(), true.ravel()) < 0.05


def test_a_legs_store_opens_with_xarray_and_stands_in_for_its_map(patch, tmp_path):
    ds.filter_map(patch.map, tmp_path / "legs.zarr", lmax=5000)
    stored = xr.open_zarr(tmp_path / "legs.zarr")
    assert {"large", "small", "weight"} <= set(stored)
    assert (stored.attrs["format_version"], stored.attrs["band_limit"]) == (1, 5000)
    direct = ds.stack(patch.map, patch.catalog, lmax=5000)
    xr.testing.assert_allclose(ds.stack(tmp_path / "legs.zarr", patch.catalog), direct, rtol=1e-9)
    with pytest.raises(ds.InputError, match="already filtered, with another `lmax`"):
        ds.stack(tmp_path / "legs.zarr", patch.catalog, lmax=5950)


def test_an_imported_map_gives_the_same_result_and_follows_the_users_edits(patch, tmp_path):
    sky = ds.import_map(patch.map, tmp_path / "map.zarr", beam=1.6)
    plain = ds.stack(patch.map, patch.catalog, scratch=patch.scratch, beam=1.6)
    xr.testing.assert_allclose(ds.stack(sky, patch.catalog), plain, rtol=1e-9)
    assert xr.open_zarr(tmp_path / "map.zarr").attrs["unit"] == "uK"

    sky["I"] = 2 * sky["I"]
    doubled = ds.stack(sky, patch.catalog, estimator="ti")
    assert doubled["denominator"] == pytest.approx(4 * plain["denominator"][0].item())
    assert ds.stack(sky.isel(dec=slice(0, 300)), patch.catalog)["n_used"] < plain["n_used"] / 2


def test_legs_are_reused_only_while_nothing_has_changed(patch, tmp_path, caplog):
    sky, mask = tmp_path / "map.fits", tmp_path / "mask.fits"
    shutil.copy(patch.map, sky)
    keep = enmap.read_map(str(sky)) * 0 + 1
    keep.write(str(mask))

    def stack(**options):
        caplog.clear()
        with caplog.at_level(logging.INFO, "daskscreen"):
            return ds.stack(sky, patch.catalog, mask=mask, scratch=tmp_path / "scratch", **options)

    first = stack()
    assert not reused(caplog)
    assert stack(spectrum=patch.spectrum, radii=(1, 2)) and reused(caplog)
    assert stack(lmax=5000) and not reused(caplog)

    next(tmp_path.glob("scratch/legs-*")).joinpath("small_samples/0.0").unlink()
    for legs in tmp_path.glob("scratch/legs-*"):
        (legs / "large_samples/0.0").write_bytes(b"cut off")
    xr.testing.assert_equal(stack(), first)
    assert not reused(caplog)

    keep[200:204, 200:204] = 0
    keep.write(str(mask))
    assert stack()["n_dropped"].sel(reason="near_hole") > 0

    # The same size and the same time of change, as after `cp -p`.
    before = sky.stat()
    with sky.open("r+b") as file:
        file.seek(before.st_size // 2 // 4 * 4)
        file.write(np.full(100, 500, ">f4").tobytes())
    os.utime(sky, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert stack() and not reused(caplog)


def test_given_legs_that_are_not_what_they_should_be_draw_a_warning(recwarn):
    flat = FlatSky(2)
    sky, objects = flat.observed(0), positions(flat.shape, flat.wcs, 50, 30)
    large, small = (
        flat.filtered(sky, f(flat.ell)) for f in (skies.large_filter, skies.small_filter)
    )
    ds.stack(small, objects, large=large)
    assert not recwarn.list
    with pytest.warns(ds.InputWarning, match="exchanged"):
        ds.stack(large, objects, large=small)
    with pytest.warns(ds.InputWarning, match="power above `lmax=5950`"):
        ds.stack(sky - large, objects, large=large)
    with pytest.raises(ds.InputError, match="different grids"):
        ds.stack(small[1:], objects, large=large[:-1])
