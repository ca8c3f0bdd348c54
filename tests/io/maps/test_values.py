import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskscreen import open_map
from daskscreen.errors import InputError, InputWarning
from daskscreen.io.maps import read_map

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")


SPELLINGS = {1e6: "K|K_CMB|Kcmb|Kelvin", 1e3: "mK|mK_CMB|mK, thermodynamic"}
SPELLINGS[1] = r"uK|muK|uK_CMB|microK|UK|$\mu$K|\mu{\rm K}"


@pytest.mark.parametrize(
    ("size", "unit"), [(s, u) for s in SPELLINGS for u in SPELLINGS[s].split("|")]
)
def test_units_come_to_microkelvin(write, noise, size, unit):
    assert_allclose(read_map(write(noise / size, BUNIT=unit)).I, noise, rtol=1e-6)
    assert_allclose(read_map(write(noise / size, BUNIT=None), unit=unit).I, noise, rtol=1e-6)


@pytest.mark.parametrize("unit", ["µK", "μK"])
def test_the_unit_option_overrides_the_header_aloud(write, noise, unit):
    with pytest.warns(InputWarning, match="'K'"):
        assert_array_equal(read_map(write(noise, BUNIT="K"), unit=unit).I, noise)


@pytest.mark.parametrize("unit", ["1", "none", "dimensionless"])
def test_a_dimensionless_map_keeps_its_values(write, noise, unit):
    sky = read_map(write(noise / 1e6, BUNIT=unit))
    assert sky.unit == ""
    assert_array_equal(sky.I, noise / 1e6)


@pytest.mark.parametrize("unit", ["MJy/sr", "K_RJ", "uK^2", "K km/s"])
def test_other_units_are_refused(write, noise, unit):
    with pytest.raises(InputError, match=r"map\.fits.*`unit`"):
        read_map(write(noise, BUNIT=unit))
    with pytest.raises(InputError, match=r"`unit=.* is unknown"):
        read_map(write(noise), unit=unit)


def test_only_an_odd_rms_without_a_unit_warns(write, noise):
    noise[:30] = 0
    for factor in (1, 0.1, 0.01):
        read_map(write(noise * factor, BUNIT=None))
    for factor in (1e-3, 1e-6, 1e3):
        with pytest.warns(InputWarning, match="rms.*`unit`"):
            read_map(write(noise * factor, BUNIT=None))
    noise[30:32] *= 100
    for bright in (noise[30:] / 1e3, noise[30:] / 1e6 + 2.7255):
        with pytest.warns(InputWarning, match="rms.*`unit`"):
            read_map(write(bright, BUNIT=None))


def test_blanks_and_zero_regions_are_unobserved_across_chunk_edges(write, noise, small_chunks):
    expected = noise.copy()
    for place in (np.s_[0], np.s_[:, -3:], np.s_[15:17, 5], np.s_[30, 23:25]):
        noise[place], expected[place] = 0, np.nan
    noise[8, 8:12], expected[8, 8:12] = [np.nan, np.inf, -np.inf, -1.6375e30], np.nan
    noise[16, 24] = expected[16, 24] = 0
    assert_array_equal(read_map(write(noise)).I, expected)
    assert np.isnan(read_map(write(noise), keep_zeros=True).I.values).sum() == 4


def test_a_map_of_zeros_warns(write):
    with pytest.warns(InputWarning, match="`keep_zeros=True`"):
        read_map(write(np.zeros((9, 9))))


@pytest.mark.parametrize(
    ("cards", "factor", "quantity"),
    [
        ({"BUNIT": "Compton-y"}, 1, "y"),
        ({"UNITS": "y_SZ"}, 1, "y"),
        ({"BUNIT": "1e-6 y"}, 1e-6, "y"),
        ({"BUNIT": "none", "EXTNAME": "Y-MAP"}, 1, "y"),
        ({"BUNIT": "tau"}, 1, "tau"),
        ({"BUNIT": "1", "EXTNAME": "KAPPA"}, 1, "other"),
        ({"TUNIT1": "mK"}, 1e3, "temperature"),
        ({"ZUNITS": "10^-3 K"}, 1e3, "temperature"),
        ({"EXTNAME": "T [K_CMB]"}, 1e6, "temperature"),
        ({"EXTNAME": "K"}, 1, "temperature"),
        ({"BUNIT": "uK", "EXTNAME": "Y"}, 1, "temperature"),
    ],
)
def test_an_image_says_what_it_holds_in_any_card(write, noise, cards, factor, quantity):
    values = noise if quantity == "temperature" else noise / 1e8
    sky = read_map(write(values / factor, **{"BUNIT": None} | cards))
    assert sky.quantity == quantity
    assert_allclose(sky.I, values, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "size", "rms", "quantity"),
    [("COMPTON_Y", 1e-6, 1e-6, "y"), ("T_MK", 0.1, 100, "temperature")],
)
def test_a_columns_name_may_give_its_unit(tmp_path, random_sky, name, size, rms, quantity):
    values = random_sky(20)(*hp.pix2ang(16, np.arange(3072), lonlat=True)) / 100
    hp.write_map(tmp_path / "map.fits", size * values, coord="C", column_names=[name])
    sky = read_map(tmp_path / "map.fits")
    assert sky.quantity == quantity and sky.I.std().compute() == pytest.approx(rms, rel=0.2)


@pytest.mark.parametrize(
    ("stated", "rms", "likely"),
    [
        ("Tcmb", 2e-6, "y"),
        ("K", 100, "uK"),
        ("mK", 70, "uK"),
        ("K", 0.1, "mK"),
        ("uK", 1e-4, "K"),
        ("y", 100, "uK"),
    ],
)
def test_an_impossible_rms_names_the_likely_unit(write, noise, stated, rms, likely):
    with pytest.warns(InputWarning, match=f'likely.*`unit="{likely}"`'):
        read_map(write(noise * rms / 100, BUNIT=stated))
    with pytest.warns(InputWarning, match=f'likely.*`unit="{likely}"`'):
        read_map(write(noise * rms / 100, BUNIT=None), unit=stated)


def test_real_and_faint_maps_pass_as_their_unit(shared, write, noise):
    maps, halo = shared / "data/maps", np.exp(-(np.hypot(*np.ogrid[-20:20, -28:28]) ** 2) / 18)
    read_map(maps / "planck_hfi143_partial_nside2048_derived.fits")
    for field in "IQ":
        wmap = maps / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
        read_map(wmap, unit="mK", frame="galactic", field=field)
    assert read_map(maps / "ymv_full_proj0.fits", unit="y").quantity == "y"
    for values in (noise / 1000, 50 * noise, noise + 2.7255e6, halo):
        read_map(write(values))
    read_map(write(noise / 1e6), unit="uK")  # The header and the user agree.


@pytest.mark.parametrize("turn", [None, {"coord": "CG"}, {"rot": (20, 0, 0)}])
@pytest.mark.parametrize(("unit", "factor"), [("K", 1e-6), ("uK", 1), ("y", -1e-6 / 2.7255 / 2)])
def test_unseen_is_blank_after_a_rotation_and_a_change_of_unit(tmp_path, turn, unit, factor):
    values = np.random.default_rng(0).normal(0, 100, 3072)
    values[hp.query_disc(16, [1, 0, 0], 0.5)] = hp.UNSEEN
    values = hp.Rotator(**turn).rotate_map_pixel(values) if turn else values
    for name, own in (("marked", values), ("blank", np.where(values < -1e4, np.nan, values))):
        hp.write_map(tmp_path / f"{name}.fits", own * factor, coord="C", column_units=unit)
    assert_array_equal(read_map(tmp_path / "marked.fits").I, read_map(tmp_path / "blank.fits").I)


def test_other_marks_are_blank_after_a_change_of_unit(write, noise):
    marked, noise[3, 4] = noise.copy(), np.nan
    for mark in (-999, hp.UNSEEN):
        marked[3, 4] = mark
        assert_allclose(read_map(write(marked / 1e3, BUNIT="mK", BAD_DATA=mark)).I, noise, 1e-6)
    sky = read_map(write(noise)).assign(I=(("dec", "ra"), marked / 1e3, {"units": "mK"}))
    assert_allclose(open_map(sky).I, noise, 1e-6)
    masses = np.abs(noise) * 1e13
    assert_array_equal(read_map(write(masses, BUNIT="1")).I, masses)
