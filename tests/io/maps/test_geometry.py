import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.maps import read_map
from daskscreen.objects.tiles import locate, tile_numbers
from daskscreen.storage.layout import grid_of

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
NO_STEPS = {"CDELT1": None, "CDELT2": None}
SWAPPED = {"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR", "CRVAL1": 0.0, "CRVAL2": 30.0}
UPRIGHT = {
    "east to the right, north down": {"CDELT1": 0.01, "CDELT2": -0.01},
    "across RA 0": {"CRVAL1": 359.99},
    "across RA 180": {"CRVAL1": 180.0},
    "CRPIX far away": {"CRPIX1": -18449.5, "CRVAL1": 0.004},
    "CEA": {"projection": "CEA"},
    "squeezed CEA": {"projection": "CEA", "PV2_1": 0.6},
    "CD matrix": NO_STEPS | {"CD1_1": -0.01, "CD2_2": 0.02},
    "PC matrix": {"PC1_1": -2.0, "PC2_2": 0.5},
    "arcmin": {"CUNIT1": "arcmin", "CUNIT2": "arcmin", "CDELT1": -0.5, "CDELT2": 0.5},
    "swapped axes": SWAPPED | {"CRPIX1": -900.0, "CRPIX2": 3.0},
    "swapped CEA": SWAPPED | {"CTYPE1": "DEC--CEA", "CTYPE2": "RA---CEA", "PV1_1": 0.7},
}


def assert_placed(sky, ra, dec):
    """Pixel n of the file, which holds n + 1, is at ra.flat[n], dec.flat[n]."""
    pixel = sky.I.values.astype(int) - 1
    assert_allclose((ra.ravel()[pixel] - sky.ra.values + 180) % 360, 180, atol=1e-8, rtol=0)
    assert_allclose(dec.ravel()[pixel] - sky.dec.values[:, None], 0, atol=1e-8)


def numbered(shape):
    return np.arange(1.0, shape[0] * shape[1] + 1).reshape(shape)


def positions(cards, shape):
    return WCS(cards).pixel_to_world(*np.indices(shape)[::-1]).icrs


@pytest.mark.parametrize("case", UPRIGHT)
def test_upright_pixels_stay_where_astropy_puts_them(case, write, header, small_chunks):
    sky = read_map(write(numbered((30, 50)), **UPRIGHT[case]))
    where = positions(header(**UPRIGHT[case]), (30, 50))
    assert sky.I.size == 1500
    assert_placed(sky, where.ra.deg, where.dec.deg)


@given(st.sampled_from(["car", "cea"]), st.integers(0, 300), st.integers(1, 3), st.booleans())
def test_cut_and_downgraded_maps_stay_where_pixell_puts_them(projection, left, factor, flip):
    box = np.radians([[-70, 179], [80, -179]])
    whole = enmap.zeros(*enmap.geometry(box, np.radians(1), proj=projection))
    part = enmap.downgrade(whole[7:40, left : left + 50][:, :: -1 if flip else 1], factor)
    part[:] = numbered(part.shape)
    dec, ra = np.degrees(part.posmap())
    assert_placed(read_map(part, unit="uK"), ra, dec)


@pytest.mark.parametrize("variant", ["fejer1", "cc"])
def test_a_full_sky_wraps_and_loses_a_repeated_column(variant):
    shape, wcs = enmap.fullsky_geometry(np.radians(5), variant=variant)
    values = numbered(shape)
    sky = read_map(enmap.ndmap(np.hstack([values, values[:, :1]]), wcs), unit="uK")
    dec, ra = np.degrees(enmap.posmap(shape, wcs))
    assert_array_equal(sky.I, values)
    assert_placed(sky, ra, dec)
    assert grid_of(sky).reaches_pole(0) and grid_of(sky).reaches_pole(-1)


CENTRED = {"CRPIX1": 30.2, "CRPIX2": 25.5, "CRVAL2": 40.0, "CDELT1": -0.5, "CDELT2": 0.5}
GALACTIC = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0}
RESAMPLED = {
    "TAN": {"projection": "TAN"},
    "TAN across RA 0": {"projection": "TAN", "CRVAL1": 1.0},
    "swapped TAN": {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN"},
    "ZEA on a pole": {"projection": "ZEA", "CRVAL2": -90.0},
    "oblique CAR": {},
    "CROTA2": {"CRVAL2": 0.0, "CROTA2": 25.0},
    "turned CD": NO_STEPS | {"CRVAL2": 0, "CD1_1": -0.4, "CD1_2": 0.3, "CD2_1": 0.3, "CD2_2": 0.4},
    "LONPOLE 180": {"CRVAL2": 0.0, "LONPOLE": 180.0},
    "Galactic": GALACTIC,
    "B1950": {"CRVAL2": 0.0, "EQUINOX": 1950.0},
}


@pytest.mark.parametrize("case", RESAMPLED)
def test_other_projections_are_resampled_with_their_band(case, write, header, random_sky):
    truth, cards = random_sky(lmax=250), CENTRED | RESAMPLED[case]  # 0.7 of Nyquist
    where = positions(header(**cards), (50, 60))
    sky = read_map(write(truth(where.ra.deg, where.dec.deg), **cards))
    ra, dec = np.meshgrid(sky.ra, sky.dec)
    x, y = WCS(header(**cards)).world_to_pixel(SkyCoord(ra, dec, unit="deg"))
    depth = np.nan_to_num(np.minimum(30 - np.abs(x - 29.5), 25 - np.abs(y - 24.5)), nan=-1)
    error, grid = truth.error(sky), grid_of(sky)
    assert np.isfinite(error[depth > 0.01]).all() and np.isnan(error[depth < -0.01]).all()
    assert (
        tile_numbers(grid, locate(grid, where.ra.deg.ravel(), where.dec.deg.ravel())) >= 0
    ).all()
    assert np.sqrt(np.mean(error[depth > 8] ** 2)) < 1e-3
    assert sky.band_limit == 324 <= 0.6 * grid.nyquist


def test_a_galactic_full_sky_has_no_seam(write, header, random_sky):
    cards = GALACTIC | {"CRVAL1": 0, "CRPIX1": 90.5, "CRPIX2": 45.5, "CDELT1": -2, "CDELT2": 2}
    truth, where = random_sky(lmax=50), positions(header(**cards), (90, 180))
    sky = read_map(write(truth(where.ra.deg, where.dec.deg), **cards))
    latitude = SkyCoord(*np.meshgrid(sky.ra, sky.dec), unit="deg").galactic.b.deg
    error = truth.error(sky)
    assert np.isfinite(error).all()
    assert np.abs(error[np.abs(latitude) < 74]).max() < 3e-3


def test_polarisation_on_other_axes_is_left_out_aloud(write, noise):
    path = write(np.stack([noise] * 3), projection="TAN", **CENTRED)
    with pytest.warns(InputWarning, match="only I is read"):
        assert list(read_map(path)) == ["I"]
    with pytest.raises(InputError, match="Reproject"):
        read_map(path, field="Q")


@pytest.mark.parametrize("name", ["north_small", "south_wrap_large"])
def test_the_reference_maps_match_pixell(shared, name):
    path = shared / "reference" / f"{name}.fits"
    sky, expected = read_map(path), enmap.read_map(str(path))
    dec, ra = map(np.degrees, expected.posaxes())
    assert_array_equal(sky.I, expected)
    assert_allclose(sky.dec, dec, atol=1e-9, rtol=0)
    assert_allclose((sky.ra - ra + 180) % 360, 180, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["surveyMask", "pointSourceMask"])
def test_the_act_field_is_cea_across_ra_zero(shared, name):
    path = shared / "data" / "maps" / f"{name}.fits.gz"
    grid = grid_of(read_map(path, unit="1"))
    y, x = np.array([0, 2021]), np.array([0, 14307])
    ra, dec = WCS(fits.getheader(path)).wcs_pix2world(x, y, 0)
    assert grid.equal_area and grid.shape == (2022, 14308) and ra[0] < 180 < ra[1]
    assert_allclose([grid.y(dec), grid.x(ra)], [y, x], atol=1e-6)
