"""What a curve's file declares is honoured or refused, and what it leaves open is printed."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from astropy.table import Column, Table

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.curves import read_beam, read_curve, read_spectrum

pytestmark = pytest.mark.filterwarnings("error")

ELL = np.arange(601.0)
POWER = 1e4 / (ELL + 30) ** 2.5 + 1e-5
BEAM = np.exp(-ELL * (ELL + 1) / 600**2)
RADII = np.linspace(0, 8, 33)
TAU = 2e-4 * np.exp(-(RADII**2) / 4)
ARCMIN2 = (np.pi / 10800) ** 2


@pytest.fixture
def text(tmp_path):
    def write(header, *columns, **options):
        np.savetxt(tmp_path / "curve.txt", np.column_stack(columns), header=header, **options)
        return tmp_path / "curve.txt"

    return write


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "daskscreen")
    return caplog


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "ascii.ipac", "ascii.mrt", None])
@pytest.mark.parametrize(
    ("unit", "size"), [("mK2", 1e6), ("K2 sr", 1e12), ("uK2 arcmin2", ARCMIN2)]
)
def test_a_columns_unit_scales_a_spectrum(form, unit, size, tmp_path):
    source = Table({"ell": ELL, "TT": POWER / size}, units={"TT": unit})
    if form:
        options = {"formats": {"TT": ".12e"}} if form == "ascii.mrt" else {}
        source.write(tmp_path / "spectrum", format=form, **options)
    found = read_spectrum(tmp_path / "spectrum" if form else source, 600)
    np.testing.assert_allclose(found, POWER, rtol=1e-11)


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("ell TT [mK^2]", 1e6),
        ("ell cl_tt_K2", 1e12),
        ("ell TT (K_CMB^2)", 1e12),
        ("ell C_l [1e-3 µK²]", 1e-3),
        ("ell cl [(uK-arcmin)^2]", ARCMIN2),
        ("ell cl\n- mK^2", 1e6),
        ("Units: mK**2\nell TT", 1e6),
        (r"The total power, in $\mu K^2$", 1),
        ("C_l in units of 1e-6 K^2", 1e6),
        ("C_ell in uK^2, converted from K^2", 1),
        ("C_l = 2 pi D_l / l(l+1)", 1),
        ("Not D_ell. White noise of 100 uK^2 arcmin^2", 1),
        ("Made for the model of Smith, with K2 = 3 and dl = 1\nell TT", 1),
    ],
)
def test_a_text_header_scales_a_spectrum(header, size, text):
    path = text(header, ELL, POWER / size, encoding="utf-8")
    np.testing.assert_allclose(read_spectrum(path, 600), POWER)


def test_arrays_and_images_keep_their_units_and_axes(tmp_path):
    late = np.r_[POWER[2], POWER[2], POWER[2:]]
    header = fits.Header({"BUNIT": "K^2", "CRVAL1": 2, "CDELT1": 1, "CRPIX1": 1})
    fits.writeto(tmp_path / "image.fits", POWER[2:] / 1e12, header)
    Table({"TT": POWER[2:]}, meta={"LMIN": 2}).write(tmp_path / "table.fits")
    np.savez(tmp_path / "keys.npz", cl=POWER[2:] / 1e6, unit="mK^2", lmin=2)
    for source in (
        *tmp_path.iterdir(),
        (ELL[2:], POWER[2:] / 1e6 * units.mK**2),
        Column(late / 1e6, unit="mK2"),
        late / 1e12 * units.K**2,
        pd.Series(POWER[2:], pd.Index(ELL[2:], name="ell")),
        xr.DataArray(POWER[2:] / 1e6, {"ell": ELL[2:]}, attrs={"units": "mK^2"}),
    ):
        np.testing.assert_allclose(read_spectrum(source, 600), late)


def test_a_scaled_fits_column_is_decoded_and_its_null_is_no_value(tmp_path):
    stored = np.round(BEAM * 1e9).astype("i4")
    hdu = fits.BinTableHDU.from_columns([fits.Column("BL", "J", array=stored)])
    hdu.writeto(path := tmp_path / "beam.fits")
    fits.setval(path, "TSCAL1", value=1e-9, ext=1)
    np.testing.assert_allclose(read_curve(path, what="beam")[1], BEAM, atol=1e-9)
    fits.setval(path, "TNULL1", value=int(stored[7]), ext=1)
    with pytest.raises(InputError, match=r"blank.*row 8"):
        read_beam(path, 600)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("ell TT [MJy^2/sr]", "cannot be converted"),
        ("ell TT [uK]", "cannot be converted"),
        ("units: Jy^2/sr\nell TT", "cannot be converted"),
        ("TT is in uK^2 or K^2", "in doubt"),
        ("ell l(l+1)Cl/2pi [uK^2]", "D_ℓ"),
        ("ell TT_Dl", "D_ℓ"),
        ("D_ell = ell(ell+1) C_ell / 2pi\nell TT", "D_ℓ, by its header"),
        ("dimensionless total [l(l+1)/2pi] C_l's", "D_ℓ, by its header"),
        ("ell 1e3*TT", "factor in its name"),
        ("ell TT [mK^2]", "looks like D_ℓ"),
        ("x [deg] TT", "against an angle"),
    ],
)
def test_a_spectrum_that_cannot_be_converted_is_refused(header, cause, text):
    with pytest.raises(InputError, match=cause):
        read_spectrum(text(header, ELL, POWER), 600)


def test_a_galaxy_spectrum_comes_in_steradians(text):
    _, power = read_curve(text("ell cl [arcmin^2]", ELL, POWER / ARCMIN2), what="galaxy spectrum")
    np.testing.assert_allclose(power, POWER)
    with pytest.raises(InputError, match="D_ℓ"):
        read_curve(text("ell Dl", ELL, POWER), what="galaxy spectrum")


@pytest.mark.parametrize(
    ("header", "radius", "value"),
    [
        ("r_deg tau", 60, 1),
        ("angle [degrees] tau [1e-5]", 60, 1e-5),
        ("theta (arcsec) tau (ppm)", 1 / 60, 1e-6),
        ("r tau\nrad %", 10800 / np.pi, 0.01),
        ("r ['] tau_1e13", 1, 1),
        ("r tau\narcsec", 1 / 60, 1),
        ("The radius is in degrees, tau in units of 10^-4", 60, 1e-4),
        ("Column 1: theta (deg)\nColumn 2: optical depth", 60, 1),
        ("R500 = 1.2 Mpc, beam FWHM in arcsec", 1, 1),
    ],
)
def test_a_text_header_scales_a_profile(header, radius, value, text):
    found = read_curve(text(header, RADII / radius, TAU / value), what="τ profile")
    np.testing.assert_allclose(found, [RADII, TAU])


def test_of_two_radii_the_angle_is_read(text):
    path = text("r_Mpc r_arcmin tau", RADII / 3, RADII, TAU)
    np.testing.assert_allclose(read_curve(path, what="τ profile"), [RADII, TAU])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("r [Mpc] tau", "'Mpc', which is not an angle"),
        ("r_kpc tau", "not an angle"),
        ("r/R500 tau", "not an angle"),
        ("Radius in Mpc/h", "not an angle"),
        ("r tau [arcmin^2]", "should have no unit"),
        ("ell tau", "against ℓ"),
    ],
)
def test_a_profile_that_cannot_be_converted_is_refused(header, cause, text):
    with pytest.raises(InputError, match=cause):
        read_curve(text(header, RADII, TAU), what="τ profile")


def test_a_foregrounds_profile_may_be_in_any_unit(text):
    path = text("r [arcmin] T [uK]", RADII, TAU)
    np.testing.assert_allclose(read_curve(path, what="foreground profile"), [RADII, TAU])


def test_a_unit_that_is_assumed_is_printed(text, notes):
    read_spectrum(text("", ELL, POWER), 600)
    assert "curve.txt states no unit: taking C_ℓ in µK² sr" in notes.text
    read_curve(text("", RADII, TAU), what="τ profile")
    assert "curve.txt states no unit for its radii: taking arcmin" in notes.text
    for size in (60, 1 / 60):
        with pytest.warns(InputWarning, match=r"unlike a halo.*r \[deg\]"):
            read_curve(text("", RADII / size, TAU), what="τ profile")
    radii, _ = read_curve(text("r [arcmin] tau", RADII / 60, TAU), what="τ profile")
    np.testing.assert_allclose(radii, RADII / 60)


def test_beams_with_no_ell_are_read_from_zero(text, notes, tmp_path):
    several = np.array([BEAM, BEAM**2, BEAM**3])
    fits.writeto(tmp_path / "image.fits", several)
    np.save(tmp_path / "array.npy", several.T)
    Table({"INT_BEAM": BEAM, "POL_BEAM": BEAM**2}).write(tmp_path / "table.fits")
    text("", *several)
    for path in tmp_path.iterdir():
        notes.clear()
        np.testing.assert_allclose(read_beam(path, 600), BEAM)
        assert "taken to be at ℓ = 0, 1" in notes.text
        assert "FILE[NAME] picks another" in notes.text
    np.testing.assert_allclose(read_beam(text("E T", BEAM**2, BEAM), 600), BEAM)
    np.testing.assert_allclose(read_spectrum(text("", POWER, POWER / 9), 600), POWER)


def test_a_comment_that_starts_with_tt_does_not_hide_ell(text):
    np.testing.assert_allclose(read_spectrum(text("TT spectrum", ELL, POWER), 600), POWER)


@pytest.mark.parametrize("label", ["B_l^2", "bl2", "beam [dB]", "TT_2_TT"])
def test_a_beams_square_is_not_taken_for_the_beam(label, text):
    with pytest.raises(InputError, match="amplitude"):
        read_beam(text(f"ell {label}", ELL, BEAM**2), 600)


def test_brackets_pick_a_column_of_text(text):
    path = text("x f090 f150", ELL, BEAM**2, BEAM)
    for choice in ("f150", "F150", "2"):
        np.testing.assert_allclose(read_beam(f"{path}[{choice}]", 600), BEAM)
    for choice in ("f220", "0", "3"):
        with pytest.raises(InputError, match=f"no column '{choice}'"):
            read_beam(f"{path}[{choice}]", 600)
    path = text("ell Dl [uK^2] Cl [mK^2]", ELL, POWER * ELL**2, POWER / 1e6)
    np.testing.assert_allclose(read_spectrum(f"{path}[Cl]", 600), POWER)


def test_brackets_pick_an_hdu_and_a_map_is_passed_over(tmp_path, notes):
    cards = {"PIXTYPE": "HEALPIX", "NSIDE": 16, "ORDERING": "RING"}
    tables = {
        "MAP": Table({"I": np.ones(12 * 16**2)}, meta=cards),
        "BEAM_100": Table({"T": BEAM**3, "E": BEAM**4}),
        "BEAM_143": Table({"T": BEAM, "E": BEAM**2, "B": BEAM**5}),
    }
    hdus = [fits.BinTableHDU(table, name=name) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "sky.fits")
    for choice, power in {"": 3, "[beam_143]": 1, "[3]": 1, "[BEAM_143,E]": 2, "[B]": 5}.items():
        np.testing.assert_allclose(read_beam(f"{path}{choice}", 600), BEAM**power)
    assert "reading HDU 2 BEAM_100. FILE[NAME] picks one of" in notes.text
    with pytest.raises(InputError, match=r"FILE\[HDU,COLUMN\].*2 BEAM_100, 3 BEAM_143"):
        read_beam(f"{path}[E]", 600)
