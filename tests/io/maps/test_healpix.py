import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from pixell import curvedsky, enmap
from scipy.spatial import cKDTree

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.maps import read_map, tables
from daskscreen.objects.tiles import locate, tile_numbers
from daskscreen.storage.layout import grid_of

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")
FRAMES = {"C": "icrs", "G": "galactic", "E": "barycentricmeanecliptic"}


@pytest.fixture
def save(tmp_path):
    def to_file(values, name="sky.fits", **options):
        options = {"coord": "C", "column_units": "uK", "dtype": "f4", "overwrite": True} | options
        if np.ndim(values) == 2:
            options |= {key: [options[key]] * len(values) for key in ("column_units", "dtype")}
        hp.write_map(tmp_path / name, values, **options)
        return tmp_path / name

    return to_file


def centres(nside, coord="C"):
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    where = SkyCoord(lon, lat, unit="deg", frame=FRAMES[coord]).icrs
    return where.ra.deg, where.dec.deg


def rms(error, sky):
    area = np.cos(np.radians(sky.dec.values))
    return np.sqrt(np.average(np.mean(error**2, axis=1), weights=area))


@pytest.mark.parametrize(("nside", "coord"), [(64, "G"), (32, "E"), (12, "C"), (8, "C")])
def test_the_sky_comes_back_to_twice_nside(save, random_sky, nside, coord):
    truth = random_sky(2 * nside)
    sky = read_map(save(truth(*centres(nside, coord)), coord=coord, fits_IDL=False))
    error, grid = truth.error(sky), grid_of(sky)
    # The bend in the rings' spacing at the edge of the caps adds an error that goes as 1/nside.
    assert rms(error, sky) < (1e-3 if nside >= 32 else 3e-3)
    assert np.abs(error).max() < 0.03
    assert sky.band_limit == 3 * nside - 1 <= 0.6 * grid.nyquist
    assert grid.wraps and grid.shape[1] == 2 * grid.shape[0]
    assert grid.y0 == pytest.approx(grid.y_step / 2 - 90)


@pytest.mark.parametrize(("low", "high", "bound"), [(0, 1, 2e-4), (2.4, 2.5, 0.1), (2.9, 3, 0.45)])
def test_accuracy_elsewhere_in_the_band_is_as_documented(save, random_sky, low, high, bound):
    truth = random_sky(int(32 * high) - 1, 32 * low)
    sky = read_map(save(truth(*centres(32))))
    assert rms(truth.error(sky), sky) < bound


def test_every_layout_reads_as_the_clean_file(save, random_sky, monkeypatch, small_chunks):
    monkeypatch.setattr(tables, "BLOCK_PIXELS", 500)
    values = random_sky(30)(*centres(16))
    values[centres(16)[1] > 30] = hp.UNSEEN
    clean = read_map(save(values, coord="G")).compute()
    nested, unseen = hp.reorder(values, r2n=True), values == hp.UNSEEN
    forms = [
        save(nested, "nested.fits", nest=True, coord="G"),
        save(nested, "partial.fits.gz", nest=True, partial=True, coord="G"),
        save(values, "narrow.fits", fits_IDL=False, dtype="f8", coord="G"),
        save(np.where(unseen, 0, values), "zeros.fits", coord="G"),
        save(np.where(unseen, np.nan, values / 1e6), "kelvin.fits", column_units="K", coord="G"),
    ]
    for path in forms:
        assert_allclose(read_map(path).I, clean.I, atol=1e-3)
    frameless = save(values, "frameless.fits", coord=None)
    assert_array_equal(read_map(frameless, frame="Galactic").I, clean.I)
    with pytest.warns(InputWarning, match="ICRS.*`frame="):
        assert read_map(frameless).I.data.name != read_map(frameless, frame="G").I.data.name
    with pytest.warns(InputWarning, match="says that it is galactic"):
        assert read_map(forms[0], frame="icrs").source_frame == "galactic"


@pytest.mark.parametrize("centre", [(0, 10), (180, -35), (70, 80)])
def test_edges_and_holes_do_no_harm_a_few_pixels_in(save, random_sky, centre):
    nside, truth = 64, random_sky(128)
    vectors = np.transpose(hp.pix2vec(nside, np.arange(12 * nside**2)))
    angle = np.degrees(np.arccos(vectors @ hp.ang2vec(*centre, lonlat=True)))
    observed = (angle < 30) & (angle > 3)
    # The offset stands for the large scales, which a bare mask would spread everywhere.
    values = np.where(observed, truth(*centres(nside)) + 1e4, hp.UNSEEN)
    sky = read_map(save(values, partial=True))
    error, grid = truth.error(sky) - 100, grid_of(sky)
    ra, dec = np.meshgrid(sky.ra, sky.dec)
    assert_array_equal(np.isfinite(error), observed[hp.ang2pix(nside, ra, dec, lonlat=True)])
    ra_in, dec_in = (angles[observed] for angles in centres(nside))
    assert (tile_numbers(grid, locate(grid, ra_in, dec_in)) >= 0).all()
    assert grid.size < 320 * 640 / 4
    points = hp.ang2vec(ra.ravel(), dec.ravel(), lonlat=True)
    depth = cKDTree(vectors[~observed]).query(points)[0] / hp.nside2resol(nside)
    for pixels, bound in ((1, 0.2), (3, 0.04), (5, 0.015), (7, 4e-3)):
        shell = error.ravel()[(depth > pixels) & (depth < pixels + 1)]
        assert np.sqrt(np.nanmean(shell**2)) < bound


def test_a_lone_zero_is_sky(save, random_sky):
    values = random_sky(16)(*centres(8))
    sky = read_map(save(values - values[300]))
    assert np.isfinite(sky.I).all()


@pytest.mark.parametrize(("coord", "convention"), [("C", "COSMO"), ("G", "COSMO"), ("G", "IAU")])
def test_polarisation_is_referred_to_icrs_north(save, random_sky, coord, convention):
    alm = np.array([random_sky(20, 2, seed).alm for seed in range(3)])
    turned = hp.Rotator(coord=["C", coord]).rotate_alm(alm) if coord != "C" else alm
    maps = hp.alm2map(turned, 32)
    maps[2] *= -1 if convention == "IAU" else 1
    path = save(maps, coord=coord, extra_header=[("POLCCONV", convention)])
    sky = read_map(path)
    shape, wcs = grid_of(sky).shape, fits.Header.fromstring(sky.wcs)
    truth = curvedsky.alm2map(alm, enmap.zeros((3, *shape), enmap.wcsutils.WCS(wcs)))
    away = np.abs(sky.dec.values) < 70
    for stokes, expected in zip("QU", truth[1:], strict=True):
        values = sky[stokes].values
        assert np.std((values - expected)[away]) < 1e-3 * expected.std()
        assert np.isnan(values[[0, -1]]).all()
    assert read_map(path, field="U").I.data.name == sky.U.data.name


def test_a_column_can_be_chosen(save, random_sky):
    values = random_sky(8)(*centres(8))
    path = save([values, 2 * values], column_names=["A", "B"])
    for field in (1, "b"):
        assert_allclose(read_map(path, field=field).I, 2 * read_map(path).I, atol=1e-3)
    with pytest.raises(InputError, match="`map_field` to: 0 A, 1 B"):
        read_map(path, field="Q")


@pytest.mark.parametrize(
    ("partial", "card", "value", "cause"),
    [
        (True, "NSIDE", 2**29, "over the limit"),
        (True, "NSIDE", 4, "ℓ ≤ 11"),
        (False, "NSIDE", 16, "needs 3,072"),
        (False, "ORDERING", "NUNIQ", "ORDERING"),
        (False, "TUNIT1", "MJy/sr", "`unit`"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(save, partial, card, value, cause):
    path = save(np.ones(768), partial=partial)
    fits.setval(path, card, value=value, ext=1)
    with pytest.raises(InputError, match=rf"sky\.fits.*{cause}"):
        read_map(path)


def test_empty_inconsistent_and_cut_off_maps_are_refused(save):
    for value in (0, hp.UNSEEN):
        with pytest.raises(InputError, match="zero or blank throughout"):
            read_map(save(np.full(768, value)))
    with fits.open(path := save(np.ones(768), partial=True), "update") as file:
        file[1].data["PIXEL"][5] = 4
    with pytest.raises(InputError, match="more than once"):
        read_map(path)
    for nside, last, cause in ((8, 768, "does not have"), (2**14, 2**31, "over the limit")):
        rows = np.array([(0, 1), (last, 1)], [("PIXEL", "i8"), ("T", "f4")])
        cards = fits.Header({"NSIDE": nside, "ORDERING": "RING", "COORDSYS": "C"})
        fits.writeto(path.with_name("two.fits"), rows, cards, overwrite=True)
        with pytest.raises(InputError, match=cause):
            read_map(path.with_name("two.fits"))
    with pytest.raises(InputError, match="`frame`"):
        read_map(path, frame="supergalactic")
    path.write_bytes(path.read_bytes()[:8000])
    with pytest.raises(InputError, match="cut off"):
        read_map(path)


def test_planck_keeps_its_area_and_its_pixels(shared):
    path = shared / "data/maps/planck_hfi143_partial_nside2048_derived.fits"
    sky, table = read_map(path).compute(), fits.getdata(path)[::500]
    grid, values = grid_of(sky), sky.I.values
    area = np.isfinite(values).sum(axis=1) @ grid.areas() * np.degrees(1) ** 2
    assert area == pytest.approx(1128, abs=1) and sky.band_limit == 6143
    lon, lat = hp.pix2ang(2048, table["PIXEL"], nest=True, lonlat=True)
    where = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
    y, x = np.rint([grid.y(where.dec.deg), grid.x(where.ra.deg)]).astype(int)
    # The nearest CAR pixel is up to 0.7′ away, in noise of about 30 µK a pixel.
    assert np.nanmedian(np.abs(values[y, x] - 1e6 * table["I_STOKES"])) < 15


def test_wmap_needs_its_frame_and_unit_and_keeps_its_holes(shared):
    path = shared / "data/maps/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
    with pytest.warns(InputWarning, match="`frame="), pytest.warns(InputWarning, match="`unit`"):
        assert list(read_map(path)) == ["I", "Q", "U"]
    masked = path.with_stem(f"{path.stem}_masked")
    sky = read_map(masked, frame="galactic", unit="mK")
    where = SkyCoord(*np.meshgrid(sky.ra, sky.dec), unit="deg").galactic
    under = hp.read_map(masked)[hp.ang2pix(32, where.l.deg, where.b.deg, lonlat=True)]
    values, seen = sky.I.values, under > -1e30
    assert_array_equal(np.isfinite(values), seen)
    assert values[seen].std() == pytest.approx(1e3 * under[seen].std(), rel=0.1)
