import tracemalloc

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from healsparse import WIDE_MASK, HealSparseMap
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from daskscreen.errors import InputError, InputWarning
from daskscreen.io import maps
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.maps import read_exclusion, read_map
from daskscreen.io.maps.chunks import outside_holes
from daskscreen.io.maps.frames import Frames
from daskscreen.physics.grid import Grid
from daskscreen.storage.layout import grid_of, wcs_header

GRID = Grid.covering((355, 5), (20, 28), pixel=12)


def read_mask(source, grid, frame=None):
    return (maps.read_mask(source, grid, Frames(frame))[0] > 0.5).astype("u1")


def read_ivar(source, grid, frame=None):
    return maps.read_ivar(source, grid, Frames(frame))[0]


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
        assert_array_equal(read_ivar(write(expected, BUNIT="uK"), grid), expected)
    with pytest.warns(InputWarning, match="inverted"):
        variance = np.divide(1, expected, out=0 * expected, where=expected > 0)
        assert_allclose(read_ivar(write(variance, BUNIT="uK^2"), grid), expected, rtol=1e-6)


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


ACT = {"CRVAL1": 0.0, "CRPIX1": 21601.0, "CRPIX2": 7560.5}


@pytest.mark.parametrize("step", [1 / 120, 0.0083333333333333, 0.008333333, 0.00833333334])
def test_a_mask_half_a_row_off_drops_both_rows_that_a_hole_overlaps(
    write, noise, small_chunks, step
):
    grid = grid_of(read_map(write(noise, **ACT)))
    keep = noise > -150
    cards = ACT | {"CRPIX2": 7561.0, "CDELT2": step, "BUNIT": None}
    # The map's row n lies between the mask's rows n and n + 1. The last has only one of them.
    expected = keep & np.vstack([keep[1:], keep[-1:]])
    assert_array_equal(read_mask(write(keep.astype("f4"), "mask.fits", **cards), grid), expected)
    upside_down = cards | {"CRPIX2": 41 - 7561.0, "CDELT2": -step}
    flipped = write(keep[::-1].astype("f4"), "flipped.fits", **upside_down)
    assert_array_equal(read_mask(flipped, grid), expected)
    below = write(keep.astype("f4"), "below.fits", **cards | {"CRPIX2": 7560.0})
    assert_array_equal(read_mask(below, grid), keep & np.vstack([keep[:1], keep[:-1]]))
    inpainted = write((~keep).astype("i1"), "inpainted.fits", **cards)
    assert [fits.getval(inpainted, key) for key in ("BITPIX", "BZERO")] == [8, -128]
    assert_array_equal(read_exclusion(inpainted, grid), expected)


def test_a_coarser_mask_whose_borders_cross_the_maps_centres_has_no_favoured_side():
    coarse, keep = Grid((20, 30), 10.0, -0.2, 50.0, 0.2), np.ones((20, 30))
    keep[7, 11] = 0
    fine = Grid((39, 59), 10.0, -0.1, 50.0, 0.1)
    expected = np.ones(fine.shape)
    expected[13:16, 21:24] = 0
    assert_array_equal(read_mask(ndmap(keep, coarse), fine), expected)


def test_an_exclusion_drops_nothing_off_its_edges_or_where_it_is_blank(write, header, noise):
    values = np.where(noise[:20, :25] < -50, np.nan, noise[:20, :25] > 50)
    for cards in OTHER_GRIDS.values():
        kept = read_exclusion(write(values, **cards), GRID)
        assert_array_equal(kept, ~(under(values, header(**cards), GRID) > 0.5))
    with pytest.warns(InputWarning, match="misses the map"):
        assert read_exclusion(write(np.ones((9, 9))), GRID).all()


def test_single_pixels_of_a_finer_exclusion_survive(tmp_path):
    fine = Grid.covering((354, 6), (19, 29), 4)
    drop = np.random.default_rng(0).random(fine.shape) < 60 / fine.size
    assert_holes_survive(read_exclusion(ndmap(drop, fine), GRID), centres(fine)[drop])
    pixels = hp.query_disc(512, hp.ang2vec(0, 24, lonlat=True), np.radians(7))[::100]
    values = np.full(12 * 512**2, hp.UNSEEN, "f4")
    values[pixels] = 1
    hp.write_map(tmp_path / "drop.fits", values, coord="C", partial=True)
    holes = SkyCoord(*hp.pix2ang(512, pixels, lonlat=True), unit="deg")
    assert_holes_survive(read_exclusion(tmp_path / "drop.fits", GRID), holes)


@pytest.mark.parametrize(
    "grid",
    [
        GRID,
        Grid.covering((0, 360), (80, 90), 30),
        Grid.covering((100, 140), (-80, -70), 12),
        Grid((30, 50), -3.0, 0.2, 40.0, -0.1, equal_area=True),
    ],
    ids=["across RA 0", "at the pole", "far south", "CEA"],
)
@pytest.mark.parametrize("radius", [1, 25, 70])
def test_holes_at_listed_positions_are_round_on_the_sky(grid, radius, monkeypatch):
    monkeypatch.setattr(maps.chunks, "CHUNK_SHAPE", (16, 170))
    y, x = np.random.default_rng(0).uniform(-4, np.add(grid.shape, 3), (25, 2)).T
    y, x = np.r_[y, grid.shape[0] - 1.2, 5], np.r_[x, 20.2, -0.3]
    ra, dec = grid.ra(x) % 360, grid.dec(y)
    distance = centres(grid)[..., None].separation(SkyCoord(ra, dec, unit="deg")).arcmin
    expected = distance.min(axis=-1) > radius
    for row, column in np.round([grid.y(dec), grid.x(ra)]).astype(int).T:
        if 0 <= row < grid.shape[0] and 0 <= column < grid.shape[1]:
            expected[row, column] = False
    assert 0 < expected.mean() < 1
    assert_array_equal(outside_holes(grid, ra, dec, radius), expected)


def test_a_data_array_is_placed_by_its_own_axes():
    keep = np.random.default_rng(0).random(GRID.shape) > 0.5
    ra, dec = GRID.axes()
    mask = xr.DataArray(keep, {"dec": dec, "ra": ra})
    for same in (mask, mask.T, mask[::-1, ::-1], mask.T.drop_vars(["ra", "dec"])):
        assert_array_equal(read_mask(same, GRID), keep)


@pytest.fixture
def planck(tmp_path):
    """Two HDUs of masks in three columns each. A mask's value tells which it is."""

    def table(name, first):
        columns = [(f"GAL0{n}0", "f4") for n in (2, 4, 6)]
        rows = np.array([tuple(first + np.arange(3) / 10)] * 768, columns)
        cards = {"ORDERING": "RING", "NSIDE": 8, "COORDSYS": "G"}
        return fits.BinTableHDU(rows, fits.Header(cards), name)

    fits.HDUList([fits.PrimaryHDU(), table("INT", 0.1)]).writeto(tmp_path / "one.fits")
    both = [fits.PrimaryHDU(), table("INT", 0.1), table("POL", 0.6)]
    fits.HDUList(both).writeto(tmp_path / "two.fits")
    return lambda name: float(maps.read_mask(f"{tmp_path}/{name}", GRID)[0].mean())


@pytest.mark.filterwarnings("error")
def test_brackets_choose_an_hdu_and_a_column(planck, tmp_path):
    chosen = {"one.fits[gal040]": 0.2, "two.fits[POL][GAL060]": 0.8, "two.fits[1][2]": 0.3}
    assert {name: planck(name) for name in chosen} == pytest.approx(chosen)
    with pytest.warns(InputWarning, match=r"reading GAL020.*one\.fits\[COLUMN\]"):
        assert planck("one.fits") == pytest.approx(0.1)
    remedies = {"two.fits": r"two\.fits\[HDU\]", "two.fits[GAL040]": r"\[HDU\]\[GAL040\]"}
    for name, remedy in (remedies | {"one.fits[GAL099]": "GAL020, GAL040, GAL060"}).items():
        with pytest.raises(InputError, match=remedy):
            planck(name)
    hp.write_map(tmp_path / "one.fits[GAL040]", np.ones(768), coord="G")
    assert planck("one.fits[GAL040]") == 1


def write_sparse(path, nside, pixels, value, dtype, coarse=32, compress=True, **kind):
    sparse = HealSparseMap.make_empty(coarse, nside, dtype, **kind)
    if "wide_mask_maxbits" in kind:
        sparse.set_bits_pix(pixels, [value])
    else:
        values = np.broadcast_to(np.asarray(value, dtype), pixels.shape).copy()
        # By blocks, since the library allocates for the whole range of the pixels that it sets.
        blocks = pixels // (nside // coarse) ** 2
        for block in np.unique(blocks):
            sparse[pixels[blocks == block]] = values[blocks == block]
    sparse.write(str(path), nocompress=not compress)
    return path


def nested(nside, grid):
    return hp.ang2pix(nside, *np.meshgrid(*grid.axes()), nest=True, lonlat=True)


SPARSE_KINDS = {
    "float32": (0.75, "f4", {}),
    "uncompressed": (0.75, "f8", {"compress": False}),
    "floats with a sentinel of 9": (1, "f4", {"sentinel": 9.0}),
    "int8": (3, "i1", {}),
    "uint8": (128, "u1", {}),
    "the top bit of int16": (-(2**15), "i2", {"sentinel": 0}),
    "uint16": (2**15, "u2", {}),
    "uint16 with a sentinel at the top": (1, "u2", {"sentinel": 2**16 - 1}),
    "int32": (4, "i4", {}),
    "int64": (2**40, "i8", {}),
    "boolean": (True, bool, {}),
    "bit-packed": (True, bool, {"bit_packed": True}),
    "wide": (17, WIDE_MASK, {"wide_mask_maxbits": 24}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SPARSE_KINDS)
def test_every_kind_of_healsparse_mask_keeps_or_drops_the_pixels_that_it_sets(kind, tmp_path):
    value, dtype, options = SPARSE_KINDS[kind]
    pixels = hp.query_disc(128, hp.ang2vec(359, 23, lonlat=True), 0.05, nest=True)[::2]
    path = write_sparse(tmp_path / "mask.hsp", 128, pixels, value, dtype, **options)
    expected = np.isin(nested(128, GRID), pixels)
    # The frame is that of a HEALPix map beside it.
    values, is_apodised = maps.read_mask(path, GRID, Frames("galactic"))
    assert_array_equal(values, expected * (0.75 if value == 0.75 else 1))
    assert is_apodised == (value == 0.75)
    assert_array_equal(read_exclusion(path, GRID), ~expected)


def test_a_healsparse_file_with_a_row_for_each_block_and_unsigned_values(tmp_path):
    pixels = hp.query_disc(128, hp.ang2vec(359, 23, lonlat=True), 0.05, nest=True)
    path = write_sparse(tmp_path / "hits.hsp", 128, pixels, 40_000 + pixels % 7, "u2", 32, False)
    with fits.open(path, memmap=False) as file:
        # As the library saves a map of over 2³¹ pixels.
        rows = fits.ImageHDU(file[1].data.reshape(-1, 16), file[1].header)
        rows.header["RESHAPED"] = True
        fits.HDUList([file[0], rows]).writeto(tmp_path / "rows.hsp.gz")
    under = nested(128, GRID)
    for name in "hits.hsp", "rows.hsp.gz":
        expected = np.isin(under, pixels) * (40_000 + under % 7)
        assert_array_equal(read_ivar(tmp_path / name, GRID), expected)


def test_healsparse_records_give_their_primary_field_or_a_chosen_one(tmp_path, small_chunks):
    pixels = hp.query_disc(128, hp.ang2vec(359, 23, lonlat=True), 0.05, nest=True)
    records = np.rec.fromarrays([pixels % 7 + 1.0, pixels % 2 * 1.0], names="exptime,fracgood")
    path = write_sparse(
        tmp_path / "depth.hs", 128, pixels, records, records.dtype, primary="exptime"
    )
    under = nested(128, GRID)
    assert_array_equal(read_ivar(path, GRID), np.isin(under, pixels) * (under % 7 + 1))
    assert_array_equal(read_mask(f"{path}[FRACGOOD]", GRID), np.isin(under, pixels) * (under % 2))
    with pytest.raises(InputError, match=r"no field depth.*exptime, fracgood"):
        read_mask(f"{path}[depth]", GRID)


def test_the_holes_of_a_healsparse_mask_at_nside_131072_survive_in_little_memory(tmp_path):
    nside, grid = 2**17, Grid.covering((359.7, 0.4), (-60.2, -59.9), pixel=0.5)
    random = np.random.default_rng(2)
    ra, dec = random.uniform(-0.25, 0.35, 20), random.uniform(-60.18, -59.92, 20)
    holes = np.unique(hp.ang2pix(nside, ra, dec, nest=True, lonlat=True))
    # Far from the map, a block that would stretch a band of rings over most of the sky.
    pixels = np.r_[0, holes]
    path = write_sparse(tmp_path / "stars.hsp", nside, pixels, True, bool, 128, bit_packed=True)
    tracemalloc.start()
    dropped = ~read_exclusion(path, grid).compute(scheduler="sync")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100e6
    stars = SkyCoord(ra, dec, unit="deg")
    assert centres(grid)[dropped].separation(stars[:, None]).arcmin.min(axis=0).max() < 0.65
    assert centres(grid)[dropped].separation(stars[:, None]).arcmin.min(axis=1).max() < 0.35


def test_redmappers_healsparse_mask_is_what_its_format_says(shared):
    path = shared / "data/maps/redmagic_test_mask_hs.fit"
    offsets, fine = fits.getdata(path, "COV"), fits.getdata(path, "SPARSE")
    blocks = np.flatnonzero(offsets + 256 * np.arange(len(offsets)))
    ra, dec = np.median(hp.pix2ang(32, blocks, nest=True, lonlat=True), axis=1)
    grid = Grid.covering((ra - 4, ra + 5), (dec - 3, dec + 3), pixel=2)
    under = nested(512, grid)
    expected = np.fmax(fine[under + offsets[under // 256]], 0)
    assert 0.01 < expected.mean() < 0.5
    assert_array_equal(maps.read_mask(path, grid)[0], expected)
    with pytest.raises(InputError, match="misses the map"):
        read_mask(path, Grid.covering((ra, ra + 1), (dec - 20, dec - 19), pixel=2))
    for read in (read_map, read_catalog):
        with pytest.raises(InputError, match="is a HealSparse map"):
            read(path)
