import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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
