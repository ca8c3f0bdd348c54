import gzip

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from daskscreen.errors import InputError
from daskscreen.io.curves import read_beam, read_curve, read_spectrum

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")

ELL = np.arange(2.0, 3001)
POWER = 1e4 / (ELL + 30) ** 2.5 + 1e-5
ROWS = np.c_[ELL, POWER]
FRAME = pd.DataFrame({"ell": ELL, "cl": POWER})


def gaussian_beam(ell, fwhm=5):
    return np.exp(-ell * (ell + 1) * np.radians(fwhm / 60) ** 2 / (16 * np.log(2)))


WRITERS = {
    "plain.txt": lambda path: np.savetxt(path, ROWS),
    "comments.txt": lambda path: np.savetxt(path, ROWS, header="Made in 2024\nlmax 3000\nmy file"),
    "extra.txt": lambda path: np.savetxt(path, np.c_[ROWS, -POWER, ELL]),
    "turned.txt": lambda path: np.savetxt(path, ROWS.T),
    "falling.txt": lambda path: np.savetxt(path, ROWS[::-1]),
    "named.txt": lambda path: np.savetxt(path, np.c_[ELL * 0, ROWS[:, ::-1]], header="EE TT L"),
    "header.csv": lambda path: FRAME.to_csv(path, index=False),
    "indexed.csv": lambda path: FRAME.to_csv(path),
    "excel.csv": lambda path: FRAME.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "packed.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv(index=False).encode())),
    "rows.npy": lambda path: np.save(path, ROWS),
    "columns.npy": lambda path: np.save(path, ROWS.T),
    "keys.npz": lambda path: np.savez(path, cl_ee=0 * ELL, cl_tt=POWER, ells=ELL, fsky=0.4),
    "table.fits": lambda path: Table.from_pandas(FRAME).write(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_gives_the_clean_curve(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(read_curve(tmp_path / name, what="spectrum"), ROWS.T)


@pytest.mark.parametrize("source", [(ELL, POWER), ROWS, FRAME, np.r_[POWER[0], POWER[0], POWER]])
def test_arrays_give_the_spectrum_from_zero(source):
    assert np.array_equal(read_spectrum(source, 2000), np.r_[POWER[0], POWER[0], POWER])


def test_public_curves_open_as_numpy_reads_them(shared):
    paths = sorted((shared / "data/spectra").iterdir())
    assert len(paths) >= 8
    for path in paths:
        table = list(np.load(path).values()) if path.suffix == ".npz" else np.loadtxt(path).T
        assert np.array_equal(read_curve(path, what="curve"), table[:2])


RADII, TAU = np.array([0, 1.5, 3, 6]), np.array([4.0, 3, 2, 1])
IN_DEGREES = Table({"x": RADII / 60 * units.deg, "tau": TAU})
PROFILES = {
    "indexed.csv": lambda path: pd.DataFrame({"r": RADII, "tau": TAU}).to_csv(path),
    "long rows.txt": lambda path: np.savetxt(path, [RADII, TAU]),
    "reversed.txt": lambda path: np.savetxt(path, np.c_[TAU, RADII], header="tau radius"),
    "prose.txt": lambda path: np.savetxt(path, np.c_[RADII, TAU, TAU], header="tau vs radius"),
    "arcsec.txt": lambda path: np.savetxt(path, np.c_[60 * RADII, TAU], header="r [arcsec] tau"),
    "degrees.ecsv": IN_DEGREES.write,
    "degrees.fits": IN_DEGREES.write,
}


@pytest.mark.parametrize("name", PROFILES)
def test_a_profile_file_gives_its_radii_in_arcmin(name, tmp_path):
    PROFILES[name](tmp_path / name)
    np.testing.assert_allclose(read_curve(tmp_path / name, what="profile"), [RADII, TAU])


@pytest.mark.parametrize(
    "source", [np.c_[RADII, TAU].tolist(), ((RADII * units.arcmin).to("rad"), TAU), IN_DEGREES]
)
def test_a_profile_in_memory_gives_its_radii_in_arcmin(source):
    np.testing.assert_allclose(read_curve(source, what="profile"), [RADII, TAU])


@pytest.mark.parametrize("header", ["", "x,y\n"])
@pytest.mark.parametrize("cell", ["", "#N/A", "about 4"])
def test_a_faulty_first_row_is_not_taken_for_a_header(header, cell, tmp_path):
    (tmp_path / "profile.csv").write_text(f"{header}0,{cell}\n1,3\n2,2\n3,1\n")
    with pytest.raises(InputError, match=r"row 1|about 4"):
        read_curve(tmp_path / "profile.csv", what="profile")


def test_a_short_table_with_named_columns_is_not_turned(tmp_path):
    (tmp_path / "short.txt").write_text("# ell TT EE BB\n2 9 8 7\n3000 6 5 4\n")
    found = read_curve(tmp_path / "short.txt", what="spectrum")
    np.testing.assert_array_equal(found, [[2, 3000], [9, 6]])


def test_a_comma_before_a_space_is_no_decimal_mark(tmp_path):
    (tmp_path / "beam.csv").write_text("ell, b\n0, 1.0\n50, 0.9\n100, 0.5\n")
    found = read_curve(tmp_path / "beam.csv", what="beam")
    np.testing.assert_array_equal(found, [[0, 50, 100], [1, 0.9, 0.5]])


def test_a_binned_spectrum_is_interpolated_and_reaches_one_bin_further():
    binned = ROWS[8::20]
    found = read_spectrum(binned, 3010)
    np.testing.assert_allclose(found[100:2990], POWER[98:2988], rtol=1e-3)
    assert (found[:10] == binned[0, 1]).all()
    with pytest.raises(InputError, match=r"too short.*2990.*3011"):
        read_spectrum(binned, 3011)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("power", [np.full(3000, 1e-8), np.r_[0, 0, POWER, np.zeros(500)]])
def test_white_noise_and_trailing_zeros_are_spectra(power):
    assert np.array_equal(read_spectrum(power, 2500), power)


def test_the_cmb_is_refused_as_d_ell_or_in_kelvin(shared):
    path = shared / "data/spectra/cosmo2017_10K_acc3_lensedCls.dat"
    ell, d_ell = np.loadtxt(path, usecols=(0, 1)).T
    c_ell = 2 * np.pi * d_ell / (ell * (ell + 1))
    assert np.array_equal(read_spectrum((ell, c_ell), 6000)[2:], c_ell)
    with pytest.raises(InputError, match="D_ℓ, not C_ℓ"):
        read_spectrum(path, 6000)
    for power in (c_ell, d_ell):
        with pytest.raises(InputError, match="K²"):
            read_spectrum((ell, power * 1e-12), 6000)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ((ELL, np.where(ELL == 40, -1, POWER)), "negative at ℓ = 40"),
        ((ELL, np.where(ELL == 40, np.nan, POWER)), "NaN.*row 39"),
        ((ELL, np.ma.masked_where(ELL == 40, POWER)), "blank.*row 39"),
        (Table([ELL, MaskedColumn(POWER, mask=ELL == 40)]), "blank.*row 39"),
        ((ELL, 0 * ELL), "zero everywhere"),
        ((ELL // 2, POWER), "does not rise"),
        ((ELL, POWER[1:]), "one length"),
        ((ELL[::10], ELL[::10] + 9, POWER[::10]), "edges"),
        ({"ell": ELL, "Dl": POWER}, "D_ℓ"),
        ("absent.txt", "absent.txt does not exist"),
    ],
)
def test_a_faulty_spectrum_is_refused_with_the_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        read_spectrum(source, 2000)


def test_pickles_and_cut_off_files_are_refused(tmp_path):
    np.save(tmp_path / "pickled.npy", {"ell": ELL})
    with pytest.raises(InputError, match="pickled objects"):
        read_curve(tmp_path / "pickled.npy", what="spectrum")
    for name in ("rows.npy", "keys.npz", "table.fits", "packed.gz"):
        WRITERS[name](path := tmp_path / name)
        path.write_bytes(path.read_bytes()[:9000])
        with pytest.raises(InputError, match="cut off"):
            read_curve(path, what="spectrum")


@pytest.mark.parametrize("fwhm", [5, "5.0", np.float32(5), 300 * units.arcsec])
def test_a_number_is_a_gaussian_beam(fwhm):
    np.testing.assert_allclose(read_beam(fwhm, 3000), gaussian_beam(np.arange(3001)))


@pytest.mark.parametrize(
    ("table", "tolerance"),
    [
        (7 * gaussian_beam(np.arange(4000)), 1e-12),
        (np.c_[ELL, 3e-8 * gaussian_beam(ELL), ELL], 1e-6),
        (np.r_[0, 0, gaussian_beam(ELL)], 1e-6),
        (np.c_[ELL, gaussian_beam(ELL)][48::50], 2e-4),
    ],
)
def test_a_beam_file_is_normalised_at_ell_zero(table, tolerance, tmp_path):
    np.savetxt(tmp_path / "beam.txt", table, header="solid angle = 215 nsr")
    found = read_beam(tmp_path / "beam.txt", 3000)
    np.testing.assert_allclose(found, gaussian_beam(np.arange(3001)), rtol=tolerance)


def test_a_column_of_a_table_is_a_beam():
    beam = gaussian_beam(np.arange(100))
    assert np.array_equal(read_beam(Column(beam), 99), beam)


def test_acts_beam_is_divided_by_its_first_value(shared):
    (path,) = (shared / "data/spectra").glob("coadd_pa5_f150_*.txt")
    beam = np.loadtxt(path)[:6001, 1]
    assert np.array_equal(read_beam(path, 6000), beam / beam[0])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (-1, "FWHM"),
        ("nan", "FWHM"),
        (gaussian_beam(np.arange(1000)), "too short"),
        ({"theta_arcsec": ELL, "b": gaussian_beam(ELL)}, "against an angle"),
        ((ELL, 1 / gaussian_beam(ELL)), "peak"),
        ((ELL[1500:], gaussian_beam(ELL[1500:])), "too late"),
    ],
)
def test_a_faulty_beam_is_refused_with_the_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        read_beam(source, 3000)
