"""FITS tables of every kind, against astropy's reading of them."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.catalogs import read_catalog
from tests.io.catalogs.checks import rows_of

pytestmark = pytest.mark.filterwarnings("error")

RA, DEC = [200.5, 201.25, 12.0], [1.5, -2.25, 3.0]


def write(path, *columns, kind=fits.BinTableHDU, **cards):
    hdu = kind.from_columns(list(columns))
    hdu.writeto(path)
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(cards)
    return path


def positions(form="D"):
    return fits.Column("ra", form, array=RA), fits.Column("dec", form, array=DEC)


@pytest.mark.parametrize("ragged", [False, True])
def test_every_binary_format_is_read_as_astropy_reads_it(ragged, tmp_path, small_pieces):
    numbers = np.arange(18).reshape(3, 6)
    columns = [
        *(fits.Column(f"one_{code}", code, array=[1, 2, 100]) for code in "BIJKED"),
        fits.Column("flag", "L", array=[True, False, True]),
        fits.Column("bits", "11X", array=np.arange(33).reshape(3, 11) % 3 == 0),
        fits.Column("text", "5A", array=["ab", "", "a b c"]),
        fits.Column("texts", "6A", dim="(3,2)", array=[["a", "bcd"], ["", "e"], ["fg", "h"]]),
        fits.Column("matrix", "6E", dim="(3,2)", array=numbers.reshape(3, 2, 3)),
        fits.Column("u2", "I", bzero=2**15, array=np.array([0, 2**15, 2**16 - 1], "u2")),
        fits.Column("u8", "K", bzero=2**63, array=np.array([0, 2**63 + 1, 2**64 - 1], "u8")),
        fits.Column("scaled", "2E", bscale=0.5, bzero=-3, array=numbers[:, :2].astype("f4")),
    ]
    if ragged:
        columns += [fits.Column(at, at, array=[[1], [], [2, 3]]) for at in ("PE", "QK")]
    path = write(tmp_path / "all", *columns, *positions())
    rows, expected = rows_of(path), fits.getdata(path, memmap=False)
    for name in expected.names:
        for found, cell in zip(rows[name], expected[name], strict=True):
            assert np.ravel(found).tolist() == np.ravel(cell).tolist(), name


def test_tnull_is_compared_before_scaling(tmp_path):
    whole = fits.Column("n", "I", array=[4, -99, 8], null=-99)
    rows = rows_of(write(tmp_path / "scaled", whole, *positions(), TSCAL1=0.5, TZERO1=100))
    np.testing.assert_array_equal(rows.n, [102, np.nan, 104])
    assert rows_of(write(tmp_path / "plain", whole, *positions())).n.tolist() == [4, pd.NA, 8]


def test_a_pass_over_a_wide_table_parses_no_header(tmp_path, small_pieces, monkeypatch):
    others = [fits.Column(f"c{index}", "E", array=[index] * 3) for index in range(200)]
    frame = read_catalog(write(tmp_path / "wide", *others, *positions()))
    monkeypatch.delattr(fits, "Header")
    rows = frame[["ra", "c150"]].compute()
    assert (rows.ra.tolist(), rows.c150.tolist()) == (RA, [150] * 3)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((blank, np.nan) for blank in ("---", "", "NaN", "*****", "NULL")),
        ("1.5D+02", 150),
        ("1234", 1.234),
    ],
)
def test_an_ascii_tables_cells_are_read_as_fortran_wrote_them(cell, value, tmp_path):
    z = fits.Column("z", "F8.3", array=[7.777, 0.25, 0.5])
    path = write(tmp_path / "ascii", *positions("F8.3"), z, kind=fits.TableHDU)
    path.write_bytes(path.read_bytes().replace(b"   7.777", cell.rjust(8).encode()))
    rows = rows_of(path)
    assert rows.ra.tolist() == RA
    np.testing.assert_array_equal(rows.z, [value, 0.25, 0.5])


def test_a_word_among_an_ascii_tables_numbers_is_named(tmp_path):
    path = write(tmp_path / "ascii", *positions("F8.3"), kind=fits.TableHDU)
    path.write_bytes(path.read_bytes().replace(b"-2.250", b" south"))
    with pytest.raises(InputError, match=r"'dec'.*south.*TNULL"):
        read_catalog(path)


def test_one_row_of_vectors_is_read_as_columns(tmp_path):
    columns = [
        fits.Column("ra", "3D", unit="arcmin", array=[np.multiply(RA, 60)]),
        fits.Column("dec", "PD", array=[DEC]),
        fits.Column("name", "6A", dim="(2,3)", array=[["a", "bb", "c"]]),
        fits.Column("flux", "6E", dim="(2,3)", array=np.arange(6).reshape(1, 3, 2)),
        fits.Column("n", "3J", null=-1, array=[[5, -1, 6]]),
        fits.Column("version", "I", array=[2]),
    ]
    rows = rows_of(write(tmp_path / "turned", *columns))
    assert {name: rows[name].tolist() for name in rows} == {
        "ra": RA,
        "dec": DEC,
        "name": ["a", "bb", "c"],
        "flux": [[0, 1], [2, 3], [4, 5]],
        "n": [5, pd.NA, 6],
        "version": [2, 2, 2],
    }
    with pytest.raises(InputError, match="'band' has 2 values"):
        read_catalog(
            write(tmp_path / "uneven", *columns, fits.Column("band", "2E", array=[[1, 2]]))
        )


@pytest.mark.parametrize("names", [("ra", "dec"), ("x", "y")])
def test_one_object_with_a_vector_stays_one_row(names, tmp_path):
    columns = [fits.Column(name, "D", array=[20.5]) for name in names]
    path = write(tmp_path / "one", *columns, fits.Column("flux", "3E", array=[[1, 2, 3]]))
    assert rows_of(path, ra=names[0], dec=names[1]).flux.tolist() == [[1, 2, 3]]


def write_query(path, **cards):
    """A table of 400 rows, with cards changed behind astropy's back."""
    kinds = np.array(["GALAXY", "STAR"] * 200)
    columns = [fits.Column(name, "D", array=np.linspace(10, 20, 400)) for name in ("ra", "dec")]
    fits.BinTableHDU.from_columns([*columns, fits.Column("kind", "6A", array=kinds)]).writeto(path)
    data = path.read_bytes()
    header = fits.Header.fromstring(data[2880:5760])
    header.update(cards)
    path.write_bytes(data[:2880] + header.tostring().encode() + data[5760:])
    return path


@pytest.mark.parametrize("dim", ["(1)", "(6)", "(6,1)", "(1,1)", "(12)"])
def test_a_tdim_neither_cuts_text_nor_makes_lists_of_single_values(dim, tmp_path):
    path = write_query(tmp_path / "query.fits", TDIM1="(1)", TDIM2="(1,1)", TDIM3=dim)
    rows = rows_of(path, where="kind != 'STAR'")
    assert rows.kind.tolist() == ["GALAXY"] * 200
    np.testing.assert_array_equal(rows.dec, np.linspace(10, 20, 400)[::2])


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"TFORM1": "E"}, "contradicts.*NAXIS1 = 22.*TFORM.*18 bytes"),
        ({"TFORM3": "8A"}, "contradicts.*NAXIS1 = 22.*TFORM.*24 bytes"),
        ({"TFIELDS": 2}, "contradicts.*TFIELDS = 2"),
        ({"TFIELDS": 4}, "contradicts.*TFIELDS = 4.*no TFORM4"),
        ({"NAXIS2": 4000}, "NAXIS2 = 4000"),
    ],
)
def test_a_card_that_contradicts_the_table_is_named(cards, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        rows_of(write_query(tmp_path / "query.fits", **cards))


@pytest.mark.parametrize("count", [100, 399])
def test_rows_that_the_header_does_not_count_are_named(count, tmp_path):
    with pytest.warns(InputWarning, match=f"past the NAXIS2 = {count} rows"):
        rows_of(write_query(tmp_path / "query.fits", NAXIS2=count))
