import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_array_equal
from pixell import enmap

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.layout import grid_of, wcs_header
from daskscreen.io.maps import read_ivar, read_map, read_mask
from daskscreen.physics.grid import Grid

GRID = Grid.covering((355, 5), (20, 28), pixel=12)


def ndmap(values, grid):
    return enmap.ndmap(np.asarray(values), WCS(wcs_header(grid)))


def centres(grid):
    return SkyCoord(*np.meshgrid(*grid.axes()), unit="deg")


def under(values, cards, grid):
    """The pixel of an image under each of a grid's, according to astropy; 0 off the image."""
    y, x = WCS(cards).world_to_array_index(centres(grid))
    y, x = np.asarray(y), np.asarray(x)  # astropy 7.0 returns lists.
    inside = (y >= 0) & (y < values.shape[0]) & (x >= 0) & (x < values.shape[1])
    return np.where(inside, values[y * inside, x * inside], 0)


def test_a_mask_keeps_what_is_over_a_half_in_every_form(write, noise, small_chunks):
    sky = read_map(write(noise))
    grid, values = grid_of(sky), np.abs(noise) / 200
    values[0, :5] = [0.5, 0.51, np.nan, hp.UNSEEN, 1]
    keep = values > 0.5
    forms = [write(values, "mask.fits.gz"), write(keep.astype("u1"), "bytes.fits"), values, keep]
    for source in [*forms, ndmap(values, grid), write(np.stack([values, 0 * values]), "cube.fits")]:
        mask = read_mask(source, grid)
        assert mask.dtype == mask.compute().dtype == np.uint8 and mask.chunks == sky.I.chunks
        assert_array_equal(mask, keep)
        assert mask.name == read_mask(source, grid).name != read_mask(~keep, grid).name


def test_ivar_is_zero_where_unknown(write, noise):
    grid, values = grid_of(read_map(write(noise))), noise**2
    expected = values.copy()
    values[0, :4], expected[0, :4] = [np.nan, np.inf, -1e-9, hp.UNSEEN], 0
    path = write(np.multiply.outer(np.diag([1, 2, 2]), expected), "matrix.fits", BUNIT="uK^-2")
    for source in (path, values):
        assert read_ivar(source, grid).compute().dtype == np.float32
        assert_array_equal(read_ivar(source, grid), expected)
    with pytest.raises(InputError, match="negative"):
        read_ivar(noise, grid)
    with pytest.warns(InputWarning, match="1/σ²"):
        read_ivar(write(expected, BUNIT="uK^2"), grid)


COARSE = {"CRVAL1": 1.0, "CRPIX1": 12.3, "CRPIX2": -70.2, "CDELT1": -0.31, "CDELT2": 0.31}
GALACTIC = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 108.0, "CRPIX2": 135.0}
OTHER_GRIDS = {
    "coarser": COARSE,
    "flipped": COARSE | {"CDELT1": 0.31},
    "CEA": COARSE | {"projection": "CEA"},
    "TAN": COARSE | {"projection": "TAN", "CRVAL2": 24.0, "CRPIX2": 9.0},
    "Galactic": COARSE | GALACTIC,
    "a cut-out": {"CRVAL1": 0.1, "CRPIX1": 4, "CRPIX2": -95.5, "CDELT1": -0.2, "CDELT2": 0.2},
}


@pytest.mark.parametrize("case", OTHER_GRIDS)
def test_another_grid_gives_its_nearest_pixel(case, write, header, noise, small_chunks):
    values = np.abs(noise[:20, :25]) / 100
    path = write(values, BUNIT=None, **OTHER_GRIDS[case])
    expected = under(values, header(**OTHER_GRIDS[case]), GRID)
    assert 0.1 < np.mean(expected > 0) < 0.9
    assert_array_equal(read_ivar(path, GRID), expected)
    assert_array_equal(read_mask(path, GRID), expected > 0.5)


@pytest.mark.parametrize("pixel", [12, 36])
def test_a_full_sky_mask_is_read_across_its_seam(pixel):
    whole = Grid.covering((0, 360), (-90, 90), pixel)
    values = np.random.default_rng(0).random(whole.shape, "f4")
    assert_array_equal(
        read_ivar(ndmap(values, whole), GRID), under(values, wcs_header(whole), GRID)
    )


def assert_holes_survive(mask, holes):
    """Each hole removes a pixel at or beside it, and nothing else is removed."""
    y, x = GRID.y(holes.icrs.dec.deg), GRID.x(holes.icrs.ra.deg)
    inside = (np.abs(y - 19.5) < 19) & (np.abs(x - 24.5) < 24)
    rows, columns = np.nonzero(mask.compute() == 0)
    distance = np.maximum(np.abs(y[:, None] - rows), np.abs(x[:, None] - columns))
    assert inside.sum() > 20
    assert distance[inside].min(axis=1).max() < 1.2 and distance.min(axis=0).max() < 1.2


@pytest.mark.parametrize("pixel", [1.3, 4, 11])
def test_single_pixel_holes_of_a_finer_mask_survive(pixel):
    fine = Grid.covering((354, 6), (19, 29), pixel)
    keep = np.random.default_rng(0).random(fine.shape) > 60 / fine.size
    assert_holes_survive(read_mask(ndmap(keep, fine), GRID), centres(fine)[~keep])


def test_single_pixel_holes_of_a_finer_healpix_mask_survive(tmp_path):
    values = np.full(12 * 512**2, hp.UNSEEN, "f4")
    disk = hp.query_disc(512, hp.ang2vec(108, -37, lonlat=True), np.radians(9))
    values[disk] = np.random.default_rng(0).random(len(disk)) > 0.01
    hp.write_map(tmp_path / "mask.fits", values, coord="G", partial=True)
    lon, lat = hp.pix2ang(512, np.flatnonzero(values == 0), lonlat=True)
    holes = SkyCoord(lon, lat, unit="deg", frame="galactic")
    assert_holes_survive(read_mask(tmp_path / "mask.fits", GRID), holes)
    with pytest.raises(InputError, match="misses the map"):
        read_mask(tmp_path / "mask.fits", Grid.covering((100, 110), (-40, -30), 12))


def test_a_mask_that_does_not_fit_is_refused(write, noise):
    for read in (read_mask, read_ivar):
        with pytest.raises(InputError, match=r"RA 29\.\d+° to 30.*misses.*RA 355\.00° to 5\.00°"):
            read(write(noise), GRID)
        with pytest.raises(InputError, match=r"shape \(40, 56\)"):
            read(noise, GRID)
        with pytest.raises(InputError, match="does not exist"):
            read("absent.fits", GRID)


def test_the_wmap_mask_takes_the_frame_option(shared):
    path = shared / "data/maps/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    grid = Grid.covering((0, 360), (-90, 90), 60)
    where = centres(grid).galactic
    expected = hp.read_map(path)[hp.ang2pix(32, where.l.deg, where.b.deg, lonlat=True)]
    assert_array_equal(read_mask(path, grid, frame="galactic"), expected > 0.5)
    assert_array_equal(read_ivar(path, grid, frame="galactic"), expected)


def test_the_act_mask_is_resampled_from_gzipped_cea(shared):
    path = shared / "data/maps/surveyMask.fits.gz"
    grid = Grid.covering((359, 1), (-12, 1), 0.49)
    expected = under(fits.getdata(path), fits.getheader(path), grid)
    assert 0.1 < expected.mean() < 0.9
    assert_array_equal(read_mask(path, grid), expected)
