"""The pixel window is that of the file's pixels, against the spread of points inside them."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import daskscreen as ds
from daskscreen.api.maps import transfer_of

STEP, SHAPE = 0.05, (90, 141)


def image(path, projection, axes=("RA--", "DEC-"), **changes):
    """Pixels of 3′ around a latitude of −55°."""
    cards = {"CTYPE1": f"{axes[0]}-{projection}", "CTYPE2": f"{axes[1]}-{projection}"}
    cards |= {"CDELT1": -STEP, "CDELT2": STEP, "CRVAL1": 1.0, "CRPIX1": 70, "BUNIT": "uK"}
    zenithal = projection in ("ZEA", "TAN")
    cards |= {"CRVAL2": -55, "CRPIX2": 45} if zenithal else {"CRVAL2": 0, "CRPIX2": 1100}
    header = fits.Header(cards | changes)
    fits.writeto(path, np.random.default_rng(0).normal(0, 100, SHAPE), header)
    return WCS(header)


def spread(wcs):
    """The mean square angle from a pixel's centre to the points in it."""
    y, x = (axis.ravel() for axis in np.indices(SHAPE))
    inside = np.random.default_rng(1).uniform(-0.5, 0.5, (2, len(y)))
    centres = wcs.pixel_to_world(x, y)
    return np.mean(centres.separation(wcs.pixel_to_world(x + inside[0], y + inside[1])).rad ** 2)


def spread_in_window(sky, ell=10):
    """At low ℓ, a window is 1 − ℓ²⟨θ²⟩/4."""
    return 4 * (1 - transfer_of(ds.open_map(sky, pixel_window=True), ell).amplitude[-1]) / ell**2


@pytest.mark.parametrize(
    ("projection", "changes"),
    [
        ("CAR", {}),
        ("CEA", {"CRPIX2": 900}),
        ("ZEA", {}),
        ("TAN", {"CDELT1": -STEP / 2}),
        ("SFL", {"CRPIX1": -400}),
        ("CAR", {"axes": ("GLON", "GLAT")}),
    ],
)
def test_an_image_keeps_its_window_in_a_store_and_when_thinned(tmp_path, projection, changes):
    wcs = image(tmp_path / "map.fits", projection, **changes)
    stored = ds.import_map(tmp_path / "map.fits", tmp_path / "map.zarr")
    for sky in (tmp_path / "map.fits", tmp_path / "map.zarr", stored.thin(ra=2, dec=3)):
        assert spread_in_window(sky) == pytest.approx(spread(wcs), rel=0.02)


def test_a_slice_has_the_window_of_the_pixels_that_it_covers(tmp_path):
    wcs = image(tmp_path / "map.fits", "SFL", CDELT1=-0.5, CDELT2=0.5, CRPIX2=130, CRPIX1=70)
    sky = ds.open_map(tmp_path / "map.fits")
    middle = sky.isel(ra=slice(sky.sizes["ra"] // 2 - 3, sky.sizes["ra"] // 2 + 3))
    # On the central meridian, the pixels are not sheared.
    assert spread_in_window(middle) == pytest.approx(np.radians(0.5) ** 2 / 6, rel=0.005)
    assert spread(wcs) > 1.05 * spread_in_window(middle)


def test_a_map_that_was_averaged_has_the_window_of_its_new_pixels(tmp_path):
    image(tmp_path / "map.fits", "CAR")
    sky = ds.open_map(tmp_path / "map.fits")
    for size in (2, 3):
        averaged = sky.coarsen(ra=size, dec=size, boundary="trim").mean()
        assert spread_in_window(averaged) == pytest.approx(size**2 * spread_in_window(sky), 0.01)


def test_an_early_store_of_a_resampled_image_has_its_files_window(tmp_path):
    wcs = image(tmp_path / "map.fits", "ZEA")
    sky = ds.open_map(tmp_path / "map.fits")
    del sky.attrs["source_wcs"], sky.attrs["quantity"]
    assert spread_in_window(sky) == pytest.approx(spread(wcs), rel=0.02)


def test_a_healpix_map_has_the_window_of_its_nside(tmp_path):
    points = np.random.default_rng(0).normal(size=(3, 50_000))
    angles = hp.rotator.angdist(points, np.array(hp.pix2vec(64, hp.vec2pix(64, *points))))
    hp.write_map(tmp_path / "map.fits", 100 * points[0, : 12 * 64**2], coord="G", column_units="uK")
    sky = ds.open_map(tmp_path / "map.fits").isel(dec=slice(50, 200))
    assert spread_in_window(sky) == pytest.approx(np.mean(angles**2), rel=0.02)
