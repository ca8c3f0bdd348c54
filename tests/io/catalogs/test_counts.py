import gzip
import logging
import pickle

import ducc0
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.catalogs import COUNT, PIXEL_SIDE, contents, counts, read_catalog
from tests.io.catalogs.checks import assert_at, rows_of

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")

NSIDE = 16
UNSEEN = -1.6375e30
COUNTS = np.random.default_rng(3).poisson(0.7, 12 * NSIDE**2).astype("f4")
FRAMES = {"C": "icrs", "G": "galactic", "E": "barycentricmeanecliptic"}


@pytest.fixture(autouse=True)
def small_stretches(monkeypatch):
    monkeypatch.setattr(counts, "PIECE_PIXELS", 300)
    monkeypatch.setattr(contents, "PARTITION_ROWS", 400)


def write_healpix(path, columns, **cards):
    meta = {"PIXTYPE": "HEALPIX", "NSIDE": NSIDE, "ORDERING": "RING", "COORDSYS": "C"} | cards
    Table(columns, meta={key: at for key, at in meta.items() if at}).write(path, format="fits")
    return path


def centres(pixels, ordering="RING", frame="icrs"):
    theta, phi = ducc0.healpix.Healpix_Base(NSIDE, ordering).pix2ang(pixels).T
    return SkyCoord(phi, np.pi / 2 - theta, unit="rad", frame=frame).icrs


def car_header(**cards):
    placed = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 0.0, "CRVAL2": 0.0}
    steps = {"CRPIX1": 30.5, "CRPIX2": -100.0, "CDELT1": -0.5, "CDELT2": 0.4}
    return fits.Header(placed | steps | cards)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(("ordering", "shape"), [("RING", (-1, 128)), ("NEST", (-1,))])
def test_a_healpix_map_gives_a_row_at_each_filled_pixel(ordering, shape, frame, tmp_path):
    values = COUNTS.copy()
    values[5:50], values[700:720], values[900] = UNSEEN, np.nan, -1
    columns = {"T": values.reshape(shape)}
    path = write_healpix(tmp_path / "counts", columns, ORDERING=ordering, COORDSYS=frame)
    rows, filled = rows_of(path), np.flatnonzero(values > 0)
    assert rows.dtypes.to_dict() == {"ra": "f8", "dec": "f8", COUNT: "f8", PIXEL_SIDE: "f4"}
    assert rows[COUNT].tolist() == values[filled].tolist()
    assert rows.ra.between(0, 360, inclusive="left").all()
    assert_at(rows, centres(filled, ordering, FRAMES[frame]), arcsec=1e-4)


def test_a_partial_packed_map_is_read_lazily(tmp_path):
    pixels = np.flatnonzero(COUNTS)[::-1]
    columns = {"PIXEL": pixels, "N": COUNTS[pixels].astype("i2")}
    path = write_healpix(tmp_path / "counts", columns, INDXSCHM="EXPLICIT", OBJECT="PARTIAL")
    path.write_bytes(gzip.compress(path.read_bytes()))
    frame = read_catalog(path)
    assert frame.npartitions > 1
    assert pixels[:4].astype(">i8").tobytes() not in pickle.dumps(dict(frame.dask))
    assert frame[COUNT].sum().compute() == COUNTS.sum()
    assert_at(rows_of(path), centres(pixels))


def test_the_side_of_a_healpix_pixel_has_its_second_moment(tmp_path):
    coarse, fine = (ducc0.healpix.Healpix_Base(nside, "NEST") for nside in (NSIDE, 32 * NSIDE))
    points = fine.pix2vec(np.arange(fine.npix())).reshape(coarse.npix(), -1, 3)
    offsets = points - coarse.pix2vec(np.arange(coarse.npix()))[:, None]
    side = np.degrees(np.sqrt(6 * (offsets**2).sum(axis=-1).mean())) * 60
    rows = rows_of(write_healpix(tmp_path / "counts", {"T": COUNTS}))
    np.testing.assert_allclose(rows[PIXEL_SIDE], side, rtol=2e-3)


def test_a_map_with_no_frame_asks_for_one(tmp_path):
    path = write_healpix(tmp_path / "counts", {"T": COUNTS}, COORDSYS=None)
    with pytest.warns(InputWarning, match='`catalog_frame="galactic"`'):
        assert_at(rows_of(path), centres(np.flatnonzero(COUNTS)))
    rows = rows_of(path, catalog_frame="galactic")
    assert_at(rows, centres(np.flatnonzero(COUNTS), frame="galactic"), arcsec=1e-4)


def test_the_column_of_counts_is_found_or_named(tmp_path, caplog):
    path = write_healpix(tmp_path / "counts", {"MASK": 1 + 0 * COUNTS, "COUNTS": COUNTS})
    with caplog.at_level(logging.INFO, "daskscreen"):
        assert rows_of(path)[COUNT].sum() == COUNTS.sum()
    assert "'COUNTS' as the counts. FILE[NAME]" in caplog.text
    assert len(rows_of(f"{path}[mask]")) == len(COUNTS)
    with pytest.raises(InputError, match="MASK, COUNTS"):
        read_catalog(f"{path}[blue]")


@pytest.mark.parametrize("cards", [{}, {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"}])
def test_a_car_map_gives_each_pixel_its_own_side(cards, tmp_path):
    values, header = COUNTS.reshape(48, 64), car_header(**cards)
    fits.writeto(tmp_path / "counts", values.astype("i2"), header)
    rows, (y, x) = rows_of(tmp_path / "counts"), np.nonzero(values)
    where = WCS(header).pixel_to_world(x, y)
    assert rows[COUNT].tolist() == values[y, x].tolist()
    assert rows.ra.between(0, 360, inclusive="left").all()
    assert_at(rows, where.icrs, arcsec=1e-4)
    width = 30 * np.cos(where.spherical.lat.rad)
    np.testing.assert_allclose(rows[PIXEL_SIDE], np.sqrt((24**2 + width**2) / 2), rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "cards", "cause"),
    [
        (COUNTS / COUNTS.mean() - 1, {}, "negative.*overdensity"),
        (np.random.default_rng(0).normal(size=len(COUNTS)), {}, "negative.*CMB map"),
        (COUNTS + 2.7, {"BUNIT": "K_CMB"}, "'K_CMB', not of counts"),
        (COUNTS, {"BUNIT": "deg-2"}, "density"),
    ],
)
def test_a_map_of_something_else_is_refused(values, cards, cause, tmp_path):
    fits.writeto(tmp_path / "car", values.reshape(48, 64), car_header(**cards))
    write_healpix(tmp_path / "healpix", {"T": values})
    for key, value in cards.items():
        fits.setval(tmp_path / "healpix", key, value=value, ext=1)
    for name in ("car", "healpix"):
        with pytest.raises(InputError, match=cause):
            read_catalog(tmp_path / name)


def test_negative_pixels_that_the_sample_missed_are_refused_when_read(tmp_path):
    values = COUNTS.copy()
    values[300:600] -= 1
    frame = read_catalog(write_healpix(tmp_path / "counts", {"T": values}))
    with pytest.raises(InputError, match="negative"):
        frame.compute()


def test_a_table_with_positions_wins_over_a_map_beside_it(tmp_path):
    table = Table({"RA": [1.0, 20], "DEC": [3.0, 4]}, meta={"NSIDE": 64, "ORDERING": "NESTED"})
    image = fits.PrimaryHDU(COUNTS.reshape(48, 64), car_header())
    fits.HDUList([image, fits.table_to_hdu(table)]).writeto(path := tmp_path / "both")
    assert rows_of(path).ra.tolist() == [1, 20]
    assert rows_of(path, hdu=0)[COUNT].sum() == COUNTS.sum()
