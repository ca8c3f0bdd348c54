import logging

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.catalogs import read_catalog
from tests.io.catalogs.checks import assert_at, assert_same, rows_of

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")


@pytest.fixture
def sky(clean):
    return SkyCoord(clean.ra.to_numpy(), clean.dec.to_numpy(), unit="deg")


@pytest.mark.parametrize(
    "names",
    [
        "RAJ2000 DEJ2000",
        "_RAJ2000 _DEJ2000",
        "RADeg decDeg",
        "RAdeg DEdeg",
        "ra decl",
        "coord_ra coord_dec",
        "TARGET_RA TARGET_DEC",
        "RA_ICRS DE_ICRS",
        "ALPHAWIN_J2000 DELTAWIN_J2000",
        "right_ascension declination",
        "R.A.(J2000) Dec.(J2000)",
        "raMean decMean",
        "ra_gal dec_gal",
    ],
)
def test_positions_are_found_by_their_usual_names(names, clean, caplog):
    ra, dec = names.split()
    decoys = clean.assign(ra_err=0.1, dec_err=0.1, pmra=1.0, pmdec=2.0, l=3.0, b=4.0)
    with caplog.at_level(logging.INFO, "daskscreen"):
        assert_same(rows_of(decoys.rename(columns={"ra": ra, "dec": dec})), decoys)
    assert f"{ra!r} and {dec!r}" in caplog.text


def test_a_catalog_with_no_positions_lists_its_columns(clean):
    with pytest.raises(InputError, match=r"`ra` and `dec`.*'id', 'x', 'y'"):
        read_catalog(clean.rename(columns={"ra": "x", "dec": "y"}))
    with pytest.raises(InputError, match="no column 'x'"):
        read_catalog(clean, ra="x", dec="dec")


@pytest.mark.parametrize("names", [("RAJ2000", "DEJ2000"), ("GLON", "GLAT")])
def test_two_pairs_that_disagree_are_a_question(names, clean):
    both = clean.assign(**{names[0]: clean.ra, names[1]: clean.dec + 0.01})
    with pytest.raises(
        InputError, match=f'`ra="ra", dec="dec"` or `ra="{names[0]}", dec="{names[1]}"`'
    ):
        read_catalog(both)
    assert_same(rows_of(both, ra="ra", dec="dec"), both)


def test_two_pairs_that_agree_are_none(clean):
    both = clean.assign(RAJ2000=clean.ra.round(4), DEJ2000=clean.dec.round(4))
    assert_same(rows_of(both), both)


def test_columns_that_give_way_to_the_chosen_ones_are_kept(clean):
    rows = rows_of(clean.assign(x=50.0, y=60.0), ra="X", dec="Y")
    assert (rows.ra == 50).all()
    assert rows.ra_original.tolist() == clean.ra.tolist()


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "votable", "parquet", "hdf5"])
def test_declared_units_are_honoured(form, sky, tmp_path):
    table = Table({"ra": sky.ra.rad, "dec": sky.dec.arcmin}, units=["rad", "arcmin"])
    extra = {"path": "rows", "serialize_meta": True} if form == "hdf5" else {}
    table.write(tmp_path / "catalog", format=form, **extra)
    assert_at(rows_of(tmp_path / "catalog"), sky)


@pytest.mark.parametrize(
    "header",
    ["# RA [rad] Dec [rad]", "ra_rad dec_rad", "ra dec\nrad rad", "# ra dec\n# (rad) (rad)"],
)
def test_units_in_a_text_header_are_honoured(header, sky, tmp_path):
    np.savetxt(tmp_path / "catalog", np.c_[sky.ra.rad, sky.dec.rad], header=header, comments="")
    assert_at(rows_of(tmp_path / "catalog"), sky)


@pytest.mark.parametrize("header", ["ra dec\narcmin arcmin", "ra_arcmin dec_arcmin"])
def test_arcmin_in_a_text_header_is_honoured(header, tmp_path):
    (tmp_path / "catalog").write_text(f"{header}\n90.0 30.0\n")
    assert rows_of(tmp_path / "catalog").values.tolist() == [[1.5, 0.5]]


@pytest.mark.parametrize("units", ["hr deg", "[arcmin] [arcmin]"])
def test_too_few_units_between_spaces_are_a_question(units, tmp_path):
    (tmp_path / "catalog").write_text(f"z ra dec\n{units}\n0.5 10.5 30.5\n")
    with pytest.raises(InputError, match="`position_unit`"):
        read_catalog(tmp_path / "catalog")


def test_a_unit_that_is_no_angle_is_a_question(sky):
    table = Table({"ra": sky.ra.deg, "dec": sky.dec.deg}, units=["pix", "pix"])
    with pytest.raises(InputError, match=r"'pix'.*`position_unit`"):
        read_catalog(table)
    assert_at(rows_of(table, position_unit="deg"), sky)


@pytest.mark.parametrize("unit", ["rad", "hour"])
def test_undeclared_radians_and_hours_draw_a_warning(unit, sky):
    dec = sky.dec.rad if unit == "rad" else sky.dec.deg
    table = pd.DataFrame({"ra": getattr(sky.ra, unit), "dec": dec})
    with pytest.warns(InputWarning, match=f'`position_unit="{unit}"`'):
        read_catalog(table)
    assert_at(rows_of(table, position_unit=unit), sky)


@pytest.mark.parametrize(
    ("unit", "marks", "delimiter"),
    [
        ("hour", ":", " "),
        ("hour", " ", ","),
        ("hour", " ", "\t"),
        ("hour", "fromunit", ","),
        ("deg", "dms", ";"),
    ],
)
def test_sexagesimal_positions_are_converted(unit, marks, delimiter, sky, tmp_path):
    ra = sky.ra.to_string(unit, sep=marks, precision=5, pad=True)
    dec = sky.dec.to_string(sep=marks, precision=4, pad=True, alwayssign=True)
    assert dec[0].startswith("-00")
    pd.DataFrame({"RA": ra, "Dec": dec}).to_csv(tmp_path / "catalog", sep=delimiter, index=False)
    assert_at(rows_of(tmp_path / "catalog"), sky, arcsec=2e-4)


def test_an_ra_of_more_than_24_hours_is_a_question(sky):
    table = pd.DataFrame({"ra": sky.ra.to_string(sep=":"), "dec": sky.dec.to_string(sep=":")})
    with pytest.raises(InputError, match='`position_unit="deg"`'):
        read_catalog(table)
    assert_at(rows_of(table, position_unit="deg"), sky, arcsec=1e-3)


def test_the_galactic_pole_and_centre_land_where_they_are_defined():
    known = SkyCoord([192.85948, 266.40500], [27.12825, -28.93617], unit="deg")
    table = pd.DataFrame({"GLON": [0, 360, np.nan], "GLAT": [90, 0, 0]})
    assert_at(rows_of(table)[:2], known, arcsec=0.1)
    assert rows_of(table).dec.isna().tolist() == [False, False, True]
    renamed = table.set_axis(["x", "y"], axis=1)[:2]
    assert_at(rows_of(renamed, ra="x", dec="y", catalog_frame="galactic"), known, arcsec=0.1)


def test_plancks_galactic_columns_give_its_equatorial_ones(shared):
    rows = rows_of(shared / "data/catalogs/HFI_PCCS_SZ-union_R2.08.fits", ra="GLON", dec="GLAT")
    assert_at(rows, SkyCoord(rows.RA.to_numpy(), rows.DEC.to_numpy(), unit="deg"), arcsec=1)


@pytest.mark.parametrize("names", [("RAB1950", "DEB1950"), ("RA (1950)", "Dec (1950)")])
def test_b1950_positions_are_precessed(names):
    rows = rows_of(pd.DataFrame([["12 26 33.246", "+02 19 43.29"]], columns=names))
    assert_at(rows, SkyCoord("12h29m06.70s +02d03m08.6s"), arcsec=1)  # 3C 273


def test_a_headers_equinox_holds_unless_the_names_give_one(sky, tmp_path):
    old = sky.fk4
    columns = {"RA": old.ra.deg, "DEC": old.dec.deg, "RAJ2000": sky.ra.deg, "DEJ2000": sky.dec.deg}
    Table(columns, meta={"EQUINOX": 1950.0}).write(tmp_path / "old.fits")
    assert_at(rows_of(tmp_path / "old.fits"), sky, arcsec=0.01)


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"EQUINOX": "B1950"}, "fk4"),
        ({"RADECSYS": "FK4"}, "fk4"),
        ({"EPOCH": 1950.0}, "fk4"),
        ({"EQUINOX": "J2000.0"}, "icrs"),
        ({"EPOCH": 2015.5}, "icrs"),
        ({"EQUINOX": 1950.0, "RADESYS": "ICRS"}, "icrs"),
    ],
)
def test_a_headers_frame_holds_in_each_spelling(cards, frame, sky, tmp_path):
    where = sky.transform_to(frame)
    table = Table({"RA": where.ra.deg, "DEC": where.dec.deg}, meta=cards)
    table.write(tmp_path / "old.fits")
    for source in (tmp_path / "old.fits", table):
        assert_at(rows_of(source), sky, arcsec=0.01)


@pytest.mark.parametrize("suffix", ["fits", "parquet", "ecsv"])
def test_a_skycoord_that_astropy_wrote_keeps_its_frame(suffix, sky, tmp_path):
    QTable({"coord": sky.fk4}).write(path := tmp_path / f"old.{suffix}")
    assert_at(rows_of(path), sky, arcsec=0.01)


def test_another_equinox_is_not_taken_for_icrs(clean, sky, tmp_path):
    Table({"RA": sky.ra, "DEC": sky.dec}, meta={"EQUINOX": 1975}).write(path := tmp_path / "a.fits")
    for source in (path, clean.rename(columns={"ra": "RA1900", "dec": "DE1900"})):
        with pytest.raises(InputError, match=r"FK4 19(75|00).*`catalog_frame`"):
            read_catalog(source)
    assert_at(rows_of(path, catalog_frame="icrs"), sky)


@pytest.mark.parametrize(
    ("lon", "lat", "frame"),
    [("GAL_LONG", "GAL_LAT", "galactic"), ("ecl_lon", "ecl_lat", "barycentricmeanecliptic")],
)
def test_named_columns_keep_the_frame_of_their_names(lon, lat, frame, sky):
    where = sky.transform_to(frame).spherical
    table = pd.DataFrame({lon: where.lon.deg, lat: where.lat.deg})
    assert_at(rows_of(table, ra=lon, dec=lat), sky, arcsec=1e-3)
    with pytest.warns(InputWarning, match="by their names"):
        read_catalog(table, ra=lon, dec=lat, catalog_frame="icrs")


def test_the_minutes_of_a_split_angle_are_no_position():
    with pytest.raises(InputError, match="no position columns"):
        read_catalog(pd.DataFrame({"RAh": [10], "RAm": [20.5], "DEd": [30], "DEm": [40]}))


def test_a_skycoord_column_brings_its_frame(sky):
    assert_at(rows_of(QTable({"where": sky.galactic})), sky)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, dd.from_pandas])
def test_ra_is_wrapped_and_impossible_positions_are_blank(convert):
    ra = [-10, 370, 360, -1e-20, 720, np.inf, 10, -999, 10]
    dec = [1, 2, 90, -90, 3, 4, np.nan, 5, 90.01]
    rows = rows_of(convert(pd.DataFrame({"ra": ra, "dec": dec})))
    np.testing.assert_array_equal(rows.ra, [350, 10, 0, 0, 0] + [np.nan] * 4)
    np.testing.assert_array_equal(rows.dec, [1, 2, 90, -90, 3] + [np.nan] * 4)


@pytest.mark.parametrize("count", [2, 60])
def test_swapped_columns_are_refused(count, clean):
    swapped = clean.assign(ra=clean.dec, dec=clean.ra)[:count]
    with pytest.raises(InputError, match=r'swapped\. Pass `ra="dec", dec="ra"`'):
        read_catalog(swapped)
    assert_same(rows_of(swapped, ra="dec", dec="ra")[clean.columns], clean[:count])


def test_swapped_columns_of_a_dask_frame_are_refused_when_read(clean):
    frame = read_catalog(dd.from_pandas(clean.assign(ra=clean.dec, dec=clean.ra)))
    with pytest.raises(InputError, match="swapped"):
        frame.compute()


def test_many_marked_rows_are_not_taken_for_a_swap(clean):
    marked = clean.assign(ra=clean.ra / 5, dec=clean.dec.where(clean.z < 0.5, 99))
    assert rows_of(marked).dec.count() == (clean.z < 0.5).sum()


def test_reading_a_frame_again_computes_and_changes_nothing(clean):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    first = read_catalog(dd.from_pandas(clean.assign(RAJ2000=1.0, DEJ2000=2.0), npartitions=5))
    with dask.config.set(scheduler=refuse):
        again = read_catalog(read_catalog(first[first.z < 1]))
    assert again.npartitions == 5
    assert_same(rows_of(again)[clean.columns], clean[clean.z < 1])
