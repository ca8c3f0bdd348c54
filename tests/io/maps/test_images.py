import bz2
import gzip
import lzma
import subprocess
import sys
import tracemalloc

import cloudpickle
import fsspec
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

from daskscreen.errors import InputError, InputWarning
from daskscreen.io import files
from daskscreen.io.maps import read_map
from daskscreen.storage.layout import CHUNK, grid_of

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")


def in_extension(hdu, name="form.fits", primary=None):
    def save(folder, values, header):
        fits.HDUList([fits.PrimaryHDU(header=primary), hdu(values, header)]).writeto(folder / name)
        return folder / name

    return save


def tiled(**options):
    return in_extension(lambda values, header: fits.CompImageHDU(values, header, **options))


def by_pixell(name):
    def save(folder, values, header):
        enmap.write_map(str(folder / name), enmap.ndmap(values, WCS(header)))
        return folder / name

    return save


def wcs_in_primary(folder, values, header):
    return in_extension(lambda v, _: fits.ImageHDU(v), primary=header)(folder, values, header)


def in_gzip_members(folder, values, header):
    content = in_extension(fits.ImageHDU)(folder, values, header).read_bytes()
    parts = (gzip.compress(content[start : start + 999]) for start in range(0, len(content), 999))
    (folder / "members[1].gz").write_bytes(b"".join(parts))
    return folder / "members[1].gz"


def packed(codec):
    def save(folder, values, header):
        content = in_extension(fits.ImageHDU)(folder, values, header).read_bytes()
        (folder / "packed").write_bytes(codec.compress(content))
        return folder / "packed"

    return save


def at_url(save):
    def upload(folder, values, header):
        with fsspec.open(url := f"memory://{folder.name}/map.fits", "wb") as file:
            file.write(save(folder, values, header).read_bytes())
        return url

    return upload


FORMS = {
    "extension": in_extension(fits.ImageHDU),
    "wcs in primary": wcs_in_primary,
    "gzip": in_extension(fits.ImageHDU, "form.fits.gz"),
    "bzip2": packed(bz2),
    "xz": packed(lzma),
    "xz at url": at_url(packed(lzma)),
    "gzip members": in_gzip_members,
    "float64": in_extension(lambda values, header: fits.ImageHDU(values.astype("f8"), header)),
    "unit axes": in_extension(lambda values, header: fits.ImageHDU(values[None, None], header)),
    "tiles": tiled(compression_type="GZIP_2", quantize_level=0, tile_shape=(7, 9)),
    "url": at_url(in_extension(fits.ImageHDU)),
    "tiles at url": at_url(tiled(compression_type="GZIP_1", quantize_level=0)),
    "pixell fits": by_pixell("form.fits"),
    "pixell hdf": by_pixell("form.hdf"),
    "ndmap": lambda _, values, header: enmap.ndmap(values, WCS(header)),
    "big-endian ndmap": lambda _, values, header: enmap.ndmap(values.astype(">f8"), WCS(header)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, tmp_path, noise, header, write, small_chunks):
    clean, sky = read_map(write(noise)), read_map(FORMS[form](tmp_path, noise, header()))
    assert sky.I.dtype == sky.I.values.dtype == np.float32
    assert_array_equal(sky.I, noise)
    assert_allclose(sky.ra, clean.ra, atol=1e-9, rtol=0)
    assert_allclose(sky.dec, clean.dec, atol=1e-9, rtol=0)
    assert (sky.unit, sky.band_limit) == ("uK", grid_of(clean).lmax)


def test_scaled_integers_are_unpacked_and_blank_is_unobserved(write, noise):
    stored = np.round(noise * 10).astype("i2")
    stored[3, 4] = -32768
    path = write(stored)
    for key, value in {"BSCALE": 0.1, "BZERO": 7.25, "BLANK": -32768}.items():
        fits.setval(path, key, value=value, do_not_scale_image_data=True)
    noise[3, 4] = np.nan
    assert_allclose(read_map(path).I, noise + 7.25, atol=0.051)


def test_lossy_tiles_lose_their_border_but_not_their_chance_zeros(tmp_path, noise, header):
    noise[:, :5] = 0
    path = tiled(quantize_level=4)(tmp_path, noise, header())
    expected = fits.getdata(path)
    assert np.sum(expected[:, 7:] == 0) > 100
    sky = read_map(path).I.values
    assert np.isnan(sky[:, :5]).all()
    assert_array_equal(sky[:, 7:], expected[:, 7:])


def test_dithered_tiles_warn_that_zeros_are_lost(tmp_path, noise, header):
    with pytest.warns(InputWarning, match="dithering.*`mask`"):
        read_map(tiled(quantize_method=1)(tmp_path, noise, header()))


def test_damaged_tiles_are_refused(tmp_path, noise, header):
    content = (path := tiled()(tmp_path, noise, header())).read_bytes()
    path.write_bytes(content[:-3500] + bytes(3500))
    with pytest.raises(InputError, match="damaged"):
        read_map(path).compute()


def test_a_cube_gives_each_component_on_its_own(write, noise):
    cube = np.stack([noise, noise[::-1] / 10, noise[:, ::-1] / 20])
    cube[1, :4] = np.nan
    for convention in ("COSMO", "IAU"):
        path = write(cube, POLCCONV=convention, CTYPE3="STOKES")
        sign = np.array([1, 1, -1 if convention == "IAU" else 1])[:, None, None]
        assert_array_equal(read_map(path)[["I", "Q", "U"]].to_array(), cube * sign)
        assert_array_equal(read_map(path, field="u").I, cube[2] * sign[2])


@pytest.mark.filterwarnings("ignore:FITS file has stokes axis")
@pytest.mark.parametrize("cards", [{"POLCONV": "IAU"}, {"POLCONV": "COSMO"}, {}])
def test_u_has_the_sign_that_pixell_gives_it(write, noise, cards):
    path = write(np.stack([noise] * 3), CTYPE3="STOKES", **cards)
    assert_array_equal(read_map(path).U, enmap.read_map(str(path))[2])


def test_a_stokes_axis_that_starts_at_q_is_a_question(write, noise):
    with pytest.raises(InputError, match="not I, Q and U"):
        read_map(write(np.stack([noise] * 3), CTYPE3="STOKES", CRPIX3=1, CRVAL3=2))


def test_the_primary_header_does_not_move_an_image_with_its_own_wcs(tmp_path, noise, header, write):
    primary = fits.Header({"CD1_1": -1.0, "CD2_2": 1.0, "EPOCH": 2019.4, "BUNIT": "nK"})
    sky = read_map(
        in_extension(fits.ImageHDU, primary=primary)(tmp_path, noise, header(BUNIT=None))
    )
    assert grid_of(sky) == grid_of(read_map(write(noise)))
    assert_allclose(sky.I, 1e-3 * noise, rtol=1e-6)


@pytest.mark.parametrize(("count", "axis"), [(2, None), (4, None), (3, "FREQ")])
def test_planes_that_are_not_stokes_are_a_question(write, noise, count, axis):
    path = write(np.stack([noise + plane for plane in range(count)]), CTYPE3=axis)
    for field in (None, count, "Q"):
        with pytest.raises(InputError, match="`map_field`"):
            read_map(path, field=field)
    assert_array_equal(read_map(path, field=1).I, noise + 1)


def test_several_images_are_a_question_unless_one_is_named_as_a_map(tmp_path, noise, header):
    def save(*names):
        images = [fits.ImageHDU(noise + n, header(), name) for n, name in enumerate(names)]
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / "m.fits", overwrite=True)
        return tmp_path / "m.fits"

    assert_array_equal(read_map(save("IVAR", "SCI")).I, noise + 1)
    path = save("F090", "F150")
    for hdu in (None, 0, "F220"):
        with pytest.raises(
            InputError, match=r"1 F090, 2 F150.*`map_hdu`|`map_hdu`.*1 F090, 2 F150"
        ):
            read_map(path, hdu=hdu)
    for hdu in (2, "2", "f150"):
        assert_array_equal(read_map(path, hdu=hdu).I, noise + 1)


def test_names_follow_the_content_and_options_alone(write, noise, header):
    path = write(noise, BUNIT=None)
    name = read_map(path).I.data.name
    script = f"""
import sys
from daskscreen.io.maps import read_map
print(read_map({str(path)!r}).I.data.name, "pixell" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{name} False\n"
    others = [read_map(path, unit="nK"), read_map(path, keep_zeros=True), read_map(write(-noise))]
    for values, cards in ((noise, header()), (-noise, header()), (noise, header(CRVAL1=31))):
        first, second = (read_map(enmap.ndmap(values.copy(), WCS(cards))) for _ in range(2))
        assert first.I.data.name == second.I.data.name
        others.append(first)
    assert len({name, *(sky.I.data.name for sky in others)}) == 7


@pytest.mark.parametrize("name", ["tall.fits", "tall.fits.gz"])
def test_a_task_holds_only_its_own_band(write, name, monkeypatch, tmp_path):
    values = np.add.outer(np.arange(1, 12 * CHUNK + 1), np.zeros(500)).astype("f4")
    write(values, name)
    monkeypatch.setattr(files, "BOOKMARK_SPACING", 2**19)
    monkeypatch.chdir(tmp_path)
    pickled = cloudpickle.dumps(read_map(name).I.data)
    assert len(pickled) < 20_000
    monkeypatch.chdir("/")
    inflate, inflated = files._inflate, []
    counted = lambda *args: (inflated.append(len(item[0])) or item for item in inflate(*args))  # noqa: E731
    monkeypatch.setattr(files, "_inflate", counted)
    tracemalloc.start()
    band = cloudpickle.loads(pickled).blocks[10].compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(band, values[10 * CHUNK : 11 * CHUNK])
    assert peak < 4 * band.nbytes and sum(inflated) < 2 * band.nbytes


@pytest.mark.parametrize(
    "form", ["extension", "gzip", "bzip2", "xz", "tiles", "pixell fits", "pixell hdf"]
)
@pytest.mark.parametrize("share", [0.03, 0.3, 0.7])
def test_a_cut_off_file_is_refused_on_opening(tmp_path, noise, header, form, share):
    path = FORMS[form](tmp_path, noise, header())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{path.name} is cut off"):
        read_map(path)


@pytest.mark.parametrize(
    ("card", "value", "cause"),
    [
        ("NAXIS1", 10**12, "over the limit for pixels"),
        ("NAXIS1", 10**6, "calls for"),
        ("NAXIS1", -5, "header of HDU 0"),
        ("NAXIS", 900, "header of HDU 0"),
        ("BITPIX", 12, "header of HDU 0"),
        ("CDELT1", 0, "WCS"),
        ("CDELT1", 1e-30, "impossible size"),
        ("CDELT1", "'fine'", "WCS"),
        ("CDELT2", 5, "past a pole"),
        ("CTYPE1", "'RA---XYZ'", "WCS"),
    ],
)
def test_an_impossible_header_is_refused(write, noise, card, value, cause):
    content = (path := write(noise)).read_bytes()
    start = content.index(f"{card:8}=".encode())
    path.write_bytes(
        content[:start] + f"{card:8}= {value:>20}".ljust(80).encode() + content[start + 80 :]
    )
    with pytest.raises(InputError, match=rf"map\.fits.*{cause}"):
        read_map(path)


def test_what_is_not_a_map_is_refused_with_its_cause(tmp_path, noise, write):
    fits.writeto(tmp_path / "bare.fits", noise)
    fits.BinTableHDU(np.zeros(3, [("ra", "f8")])).writeto(tmp_path / "catalog.fits")
    np.save(tmp_path / "array.npy", noise)
    (tmp_path / "text.fits").write_text("<html>Not found</html>")
    (tmp_path / "empty.fits").touch()
    write(noise, "unscaled.fits", CDELT1=None, CDELT2=None)
    causes = {"bare.fits": "no WCS", "array.npy": "no WCS", "unscaled.fits": "no WCS"}
    causes |= {"catalog.fits": "catalog", "text.fits": "neither FITS", "empty.fits": "empty"}
    for name, cause in (causes | {"absent.fits": "does not exist", "": "folder"}).items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read_map(tmp_path / name)
    for source in (noise, enmap.enmap(noise)):
        with pytest.raises(InputError, match="WCS"):
            read_map(source)


def test_two_readers_of_a_file_in_memory_keep_their_own_places(tmp_path):
    fsspec.filesystem("memory").pipe_file(url := f"memory://{tmp_path.name}/digits", b"0123456789")
    with files.open_bytes(url) as first, files.open_bytes(url) as second:
        assert [first.read(2), second.read(2), first.read(2)] == [b"01", b"01", b"23"]
