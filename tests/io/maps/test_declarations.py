"""What a file says about its own values is honoured, or the file is refused."""

import logging

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.maps import read_ivar, read_map
from daskscreen.storage.layout import grid_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def healpix(tmp_path):
    """A map whose value is 100 times the sine of its own latitude."""

    def save(**cards):
        rows = (100 * hp.pix2vec(16, np.arange(3072))[2]).astype([("T", "f4")])
        cards = {"ORDERING": "RING", "NSIDE": 16, "TUNIT1": "uK", "COORDSYS": "C"} | cards
        table = fits.BinTableHDU(rows)
        table.header.update({key: value for key, value in cards.items() if value is not None})
        table.writeto(tmp_path / "healpix.fits", overwrite=True)
        return tmp_path / "healpix.fits"

    return save


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"WEIGHTED": True}, "times its weight"),
        ({"ISWEIGHT": True}, "holds weights"),
        ({"TEMPTYPE": "ANTENNA"}, "antenna temperature"),
        ({"BUNIT": None, "TUNIT1": None, "UNITS": "Power"}, "'Power'"),
        ({"COORDSYS": "G", "CTYPE1": "RA---CAR"}, "frame is 'G'"),
        ({"COORDSYS": "SUPERGALACTIC"}, "'SUPERGALACTIC'"),
        ({"RADESYS": "GAPPT"}, "GAPPT"),
        ({"COORDSYS": "E", "CTYPE1": "ELON-CAR", "CTYPE2": "ELAT-CAR", "EQUINOX": 1950}, "1950"),
    ],
)
def test_what_cannot_be_honoured_is_refused(write, healpix, noise, cards, cause):
    paths = [] if cards.get("COORDSYS") == "SUPERGALACTIC" else [write(noise, **cards)]
    for path in paths + ([] if cards.get("COORDSYS") == "G" else [healpix(**cards)]):
        with pytest.raises(InputError, match=cause):
            read_map(path)


def test_an_unweighted_spt3g_file_gives_its_map_in_microkelvin_and_its_weights(
    tmp_path, header, noise
):
    cards = {"BUNIT": None, "UNITS": "Tcmb", "WEIGHTED": False, "COORDREF": "Equatorial"}
    weights = fits.ImageHDU(noise**2, header(BUNIT=None, ISWEIGHT=True, WTYPE="TT"))
    sky = fits.ImageHDU(noise / 1000, header(**cards, ISWEIGHT=False, POLTYPE="T"))
    fits.HDUList([fits.PrimaryHDU(), weights, sky]).writeto(path := tmp_path / "spt.fits")
    assert_allclose(read_map(path).I, noise, rtol=1e-6)
    assert_array_equal(read_ivar(path, grid_of(read_map(path)))[0], noise**2)


def test_a_healpix_maps_equinox_turns_it_and_its_epoch_does_not(healpix):
    for cards, frame in (({"EQUINOX": 1950.0}, "fk4"), ({"EPOCH": 2030.0}, "icrs")):
        sky = read_map(healpix(**cards), keep_zeros=True)
        where = SkyCoord(*np.meshgrid(sky.ra, sky.dec), unit="deg").transform_to(frame)
        assert_allclose(sky.I, 100 * np.sin(where.dec.rad), atol=0.03)


def test_every_kind_of_fill_value_is_unobserved(tmp_path, write, header, noise):
    stored = np.round(noise * 10).astype("i2")
    stored[3, 4], noise[3, 4] = -9999, np.nan
    tiles = fits.CompImageHDU(stored.copy(), header(BLANK=-9999))
    tiles.header["BSCALE"] = 0.1
    tiles.writeto(tmp_path / "tiles.fits")
    enmap.write_map(str(tmp_path / "map.hdf"), enmap.ndmap(stored, WCS(header())))
    with h5py.File(tmp_path / "map.hdf", "a") as file:
        file["data"].attrs.update(units="mK", scale_factor=[1e-4], _FillValue=np.int16(-9999))
    floats = write(np.nan_to_num(noise, nan=-99.9), BAD_DATA=-99.9)
    for path in (floats, tmp_path / "tiles.fits", tmp_path / "map.hdf"):
        assert_allclose(read_map(path).I, noise, atol=0.051)


def test_each_guess_names_the_option_that_changes_it(tmp_path, header, noise, caplog):
    images = [fits.ImageHDU(noise, header(BUNIT=None), name) for name in ("SCI", "OTHER")]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "two.fits")
    hp.write_map(tmp_path / "iqu.fits", np.ones((3, 768)), coord="C", column_units="uK")
    with caplog.at_level(logging.INFO, "daskscreen"):
        read_map(tmp_path / "two.fits"), read_map(tmp_path / "iqu.fits")
    assert all(option in caplog.text for option in ("`map_hdu`", "`unit`", "`map_field`"))


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz", "healpix.fits"])
def test_a_file_that_changes_after_opening_is_not_read(write, healpix, noise, name):
    sky = read_map(healpix() if name == "healpix.fits" else write(noise, name))
    write(noise[:9], name)
    with pytest.raises(InputError, match="changed since it was opened"):
        sky.compute()


def write_explicit(path, columns):
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 8, "COORDSYS": "C", "BUNIT": "uK"}
    Table(columns, meta=cards | {"INDXSCHM": "EXPLICIT"}).write(path)
    return path


@pytest.mark.parametrize("names", ["I", "IQU"])
def test_a_full_sky_that_is_wrongly_called_explicit_is_read_in_order(names, tmp_path):
    values = np.random.default_rng(0).normal(0, 100, (3, 768))
    hp.write_map(tmp_path / "right.fits", values[0], coord="C", column_units="uK")
    with pytest.warns(InputWarning, match="INDXSCHM = EXPLICIT"):
        sky = read_map(
            write_explicit(tmp_path / "map.fits", dict(zip(names, values, strict=False)))
        )
    np.testing.assert_array_equal(sky.I, read_map(tmp_path / "right.fits").I)


@pytest.mark.parametrize(
    "columns",
    [
        {"I": np.arange(100.5)},
        {"I": np.arange(100) + 0.5, "Q": np.ones(100)},
        {"HITS": np.full(768, 7), "I": np.ones(768)},
    ],
)
def test_values_that_the_header_calls_pixel_numbers_are_refused_by_that_card(columns, tmp_path):
    with pytest.raises(InputError, match="INDXSCHM = EXPLICIT"):
        read_map(write_explicit(tmp_path / "map.fits", columns))
