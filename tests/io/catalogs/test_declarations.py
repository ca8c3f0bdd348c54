"""A frame, unit, scale or fill value that a catalog's file declares is honoured or refused."""

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table

from daskscreen.errors import InputError
from daskscreen.io.catalogs import read_catalog
from tests.io.catalogs.checks import assert_at, rows_of

pytestmark = pytest.mark.filterwarnings("error")

SKY = SkyCoord([200.0, 12.5, 331.25], [10.0, -45.5, 62.75], unit="deg")
OLD = {"ra": SKY.fk4.ra.deg, "dec": SKY.fk4.dec.deg}
NEW = {"ra": SKY.ra.deg, "dec": SKY.dec.deg}
RADIANS = {"ra": SKY.ra.rad, "dec": SKY.dec.rad}
GALACTIC = {"x": SKY.galactic.l.deg, "y": SKY.galactic.b.deg}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "catalog"


def write_votable(path, columns, systems, field="", inside=""):
    fields = "".join(f'<FIELD ID="{at}" name="{at}" datatype="double" {field}/>' for at in columns)
    rows = "".join(
        f"<TR><TD>{x}</TD><TD>{y}</TD></TR>" for x, y in zip(*columns.values(), strict=True)
    )
    path.write_text(
        f'<?xml version="1.0"?><VOTABLE version="1.3"><RESOURCE>{systems}<TABLE>{fields}{inside}'
        f"<DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    return path


def write_text(path, comments, columns):
    lines = "".join(f"#{line}\n" for line in comments.splitlines())
    path.write_text(lines + pd.DataFrame(columns).to_csv(index=False))
    return path


B1950 = '<COOSYS ID="old" system="eq_FK4" equinox="B1950"/>'
J2000 = '<COOSYS ID="new" system="eq_FK5" equinox="J2000"/>'


@pytest.mark.parametrize(
    ("columns", "systems", "field", "inside"),
    [
        (OLD, J2000 + B1950, 'ref="old"', ""),
        (NEW, J2000 + B1950, 'ref="new"', ""),
        (OLD, B1950, "", ""),
        (OLD, J2000 + B1950, "", '<GROUP ref="old"><FIELDref ref="ra"/></GROUP>'),
        (NEW, '<COOSYS ID="gaia" system="ICRS" epoch="J2016.0"/>', 'ref="gaia"', ""),
        (GALACTIC, J2000 + '<COOSYS ID="g" system="galactic"/>', 'ref="g"', ""),
    ],
)
def test_a_votables_fields_follow_their_system(columns, systems, field, inside, path):
    ra, dec = columns
    write_votable(path, columns, systems, field, inside)
    assert_at(rows_of(path, ra=ra, dec=dec), SKY, arcsec=0.01)


@pytest.mark.parametrize(
    ("systems", "field", "cause"),
    [
        (B1950.replace("1950", "1900"), 'ref="old"', "FK4 1900"),
        (J2000.replace("2000", "1975"), "", "FK5 1975"),
        ('<COOSYS ID="s" system="supergalactic"/>', 'ref="s"', "SUPERGALACTIC"),
        (J2000 + B1950, "", "in doubt"),
    ],
)
def test_a_votable_in_another_or_a_doubtful_system_is_refused(systems, field, cause, path):
    write_votable(path, NEW, systems, field)
    with pytest.raises(InputError, match=f"{cause}.*`catalog_frame`"):
        read_catalog(path)
    assert_at(rows_of(path, catalog_frame="icrs"), SKY)


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "parquet", "hdf5", "ascii.ipac"])
@pytest.mark.parametrize("meta", [{"EQUINOX": 1950.0}, {"frame": "fk4"}, {"COORDSYS": "B1950"}])
def test_a_tables_frame_holds_in_each_format(form, meta, path):
    if form == "ascii.ipac":
        meta = {"keywords": {key: {"value": value} for key, value in meta.items()}}
    Table(OLD, meta=meta).write(path, format=form, **({"path": "a/b"} if form == "hdf5" else {}))
    assert_at(rows_of(path), SKY, arcsec=0.01)


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "parquet", "votable", None])
def test_a_columns_description_gives_its_frame(form, path):
    table = Table(OLD, descriptions={"ra": "Right ascension (B1950)"})
    if form:
        table.write(path, format=form)
    assert_at(rows_of(path if form else table), SKY, arcsec=0.01)


@pytest.mark.parametrize("form", ["fits", "parquet", "ascii.ecsv"])
@pytest.mark.parametrize("frame", [FK5(equinox="J1975"), FK4(equinox="B1900"), "galactic"])
def test_a_saved_skycoord_is_never_taken_for_icrs(form, frame, path):
    QTable({"c": SKY.transform_to(frame)}).write(path, format=form)
    if form == "ascii.ecsv":
        assert_at(rows_of(path), SKY, arcsec=0.01)
    elif frame == "galactic":
        assert_at(rows_of(path, ra="c.l", dec="c.b"), SKY, arcsec=0.01)
    else:
        with pytest.raises(InputError, match=r"FK5 1975|FK4 1900"):
            read_catalog(path)


@pytest.mark.parametrize(
    ("columns", "hdu", "cards"),
    [
        (OLD, 0, {"EQUINOX": 1950.0}),
        (OLD, 1, {"EQUI1": 1950.0, "RADESYS": "ICRS"}),
        (OLD, 1, {"TTYPE1": ("ra", "RA, equinox 1950")}),
        (NEW, 1, {"TCOMM1": "Right ascension (ICRS) at Ep=J2016.0"}),
        (NEW, 1, {"TCOMM1": "RA (J2000), precessed from B1950"}),
        (RADIANS, 1, {"TCOMM1": "RA in radians", "TCOMM2": "Dec [rad]"}),
        (GALACTIC, 1, {"COORDSYS": "G"}),
        (GALACTIC, 1, {"TUCD1": "pos.galactic.lon"}),
        (GALACTIC, 1, {"TCTYP1": "GLON", "EQUINOX": 2000.0}),
    ],
)
def test_fits_cards_describe_the_positions(columns, hdu, cards, path):
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(Table(columns))])
    hdus[hdu].header.update(cards)
    hdus.writeto(path)
    ra, dec = columns
    assert_at(rows_of(path, ra=ra, dec=dec), SKY, arcsec=0.01)


def test_a_galactic_header_does_not_move_ra_and_dec_in_silence():
    table = Table(NEW, meta={"COORDSYS": "GALACTIC"})
    with pytest.raises(InputError, match=r"in doubt.*GALACTIC"):
        read_catalog(table)
    table["GLON"], table["GLAT"] = GALACTIC.values()
    assert_at(rows_of(table), SKY)


@pytest.mark.parametrize(
    ("comments", "columns"),
    [
        (" equinox = 1950", OLD),
        (" Frame: FK4", OLD),
        (" coordinate system: galactic", GALACTIC),
        ("Column\tra\t(F8.4)\tRight ascension (B1950)\nColumn\tName\t(A9)\tJ2000 position", OLD),
        (" RA and Dec are in radians", RADIANS),
        (" positions in radians", RADIANS),
        (" units: rad", RADIANS),
        (" Column 1: ra (rad)\n Column 2: dec (rad)", RADIANS),
        (" RA [hours], Dec [deg]", NEW | {"ra": SKY.ra.hour}),
        (" ra, dec in hours and degrees", NEW | {"ra": SKY.ra.hour}),
        (" Coordinates are J2000, converted from B1950", NEW),
        (" Names follow the B1950 convention\n Cut at galactic latitude |b| > 20 deg", NEW),
        (" Positions around ACT-CL J2031.8-4037 and PSR B1937+21", NEW),
        (" Masked in Galactic coordinates\n frame: rest", NEW),
        (" Errors on RA and Dec are in arcsec; the radius is in arcmin", NEW),
        (" ra, dec, radius in arcmin\n epoch = 2015.5", NEW),
    ],
)
def test_comments_describe_the_positions(comments, columns, path):
    ra, dec = columns
    assert_at(rows_of(write_text(path, comments, columns), ra=ra, dec=dec), SKY, arcsec=0.01)


@pytest.mark.parametrize(
    ("comments", "remedy"),
    [
        (" Positions are B1950", "`catalog_frame`"),
        (" The coordinates are Galactic", "`catalog_frame`"),
        (" equinox: J1975", "`catalog_frame`"),
        (" RA, Dec (arcmin)", "`position_unit`"),
    ],
)
def test_comments_that_cast_doubt_are_a_question(comments, remedy, path):
    with pytest.raises(InputError, match=remedy):
        read_catalog(write_text(path, comments, NEW))
    assert_at(rows_of(path, catalog_frame="icrs", position_unit="deg"), SKY)


PACKED = {"scale_factor": 0.25, "add_offset": 10, "_FillValue": -99}


def test_hdf5_attributes_scale_and_blank_the_columns(path):
    with h5py.File(path, "w") as file:
        file.attrs["equinox"] = b"J2000"
        file["ra"], file["dec"] = np.array([760, -99, 8], "i2"), np.radians([1.0, 2, 3])
        file["ra"].attrs.update(PACKED)
        file["dec"].attrs["units"] = np.bytes_("deg")
        file["z"] = np.array([0.5, 0.25, 1e20], "f4")
        file["z"].attrs["missing_value"] = 1e20
        file.create_dataset("n", (3,), "i8", fillvalue=-1)[:2] = 5
    rows = rows_of(path)
    np.testing.assert_array_equal(rows.ra, [200, np.nan, 12])
    np.testing.assert_array_equal(rows.z, [0.5, 0.25, np.nan])
    assert rows.n.tolist() == [5, 5, pd.NA]


@pytest.mark.parametrize(
    "attributes",
    [{"units": ["rad", "rad"]}, {"units": "rad"}, {"ra_unit": "rad", "dec_unit": "rad"}],
)
def test_hdf5_records_take_their_units_from_the_dataset(attributes, path):
    with h5py.File(path, "w") as file:
        file["galaxies"] = Table(RADIANS).as_array()
        file["galaxies"].attrs.update(attributes)
    assert_at(rows_of(path), SKY)


def test_arrow_metadata_holds_in_memory_and_in_parquet(path):
    packed = {key: str(value) for key, value in PACKED.items()}
    fields = [pa.field(name, pa.float64(), metadata={"unit": "rad"}) for name in OLD]
    schema = pa.schema([*fields, pa.field("v", pa.int16(), metadata=packed)], {"RADESYS": "FK4"})
    table = pa.table([*map(np.radians, OLD.values()), [4, -99, 0]], schema=schema)
    pq.write_table(table, path)
    for source in (table, path):
        assert_at(rows_of(source), SKY, arcsec=0.01)
        np.testing.assert_array_equal(read_catalog(source).v.compute(), [11, np.nan, 10])


def test_a_pandas_frames_attributes_hold_in_memory_and_in_parquet(path):
    frame = pd.DataFrame({name: np.radians(values) for name, values in OLD.items()})
    frame.attrs = {"frame": "fk4", "units": {"ra": "rad", "dec": "rad"}}
    frame.to_parquet(path)
    for source in (frame, path, dd.from_pandas(frame)):
        assert_at(rows_of(source), SKY, arcsec=0.01)
        assert_at(rows_of(read_catalog(source).compute()), SKY, arcsec=0.01)


def test_a_votable_inside_parquet_gives_units_and_frames(path):
    described = write_votable(path, OLD, J2000 + B1950, 'ref="old" unit="rad"').read_text()
    table = pa.table({name: np.radians(values) for name, values in OLD.items()})
    pq.write_table(table.replace_schema_metadata({"IVOA.VOTable-Parquet.content": described}), path)
    assert_at(rows_of(path), SKY, arcsec=0.01)


@pytest.mark.parametrize("form", ["fits", "parquet", "ascii.ecsv"])
def test_what_astropy_saved_under_a_mask_is_blank(form, path):
    table = Table(NEW | {"w": MaskedColumn([1.0, 2, 3], mask=[False, True, False])})
    table.write(
        path, format=form, **({} if form == "parquet" else {"serialize_method": "data_mask"})
    )
    np.testing.assert_array_equal(read_catalog(path).w.compute(), [1, np.nan, 3])


def test_a_journals_table_gives_its_split_angles_equinox_and_blanks(path):
    rule = "-" * 80
    path.write_text(
        f"Title: Quasars\n{'=' * 80}\nByte-by-byte Description of file: table1.txt\n{rule}\n"
        f"   Bytes Format Units  Label  Explanations\n{rule}\n"
        "   1-  6 A6     ---    Name   Name\n"
        "   8-  9 I2     h      RAh    Hour of Right Ascension (B1950)\n"
        "  11- 12 I2     min    RAm    Minute of Right Ascension (B1950)\n"
        "  14- 19 F6.3   s      RAs    Second of Right Ascension (B1950)\n"
        "      21 A1     ---    DE-    Sign of the Declination (B1950)\n"
        "  22- 23 I2     deg    DEd    Degree of Declination (B1950)\n"
        "  25- 26 I2     arcmin DEm    Arcminute of Declination (B1950)\n"
        "  28- 32 F5.2   arcsec DEs    Arcsecond of Declination (B1950)\n"
        f"  34- 38 F5.3   ---    z      ?=9.999 Redshift\n{rule}\n"
        "3C 273 12 26 33.246 +02 19 43.29 0.158\n"
        "Q 1    01 00 00.000 -00 30 00.00 9.999\n"
    )
    rows = rows_of(path)
    assert_at(rows[:1], SkyCoord("12h29m06.70s +02d03m08.6s"), arcsec=1)
    assert_at(rows[1:], SkyCoord(15, -0.5, unit="deg", frame="fk4").icrs, arcsec=0.01)
    np.testing.assert_array_equal(rows.z, [0.158, np.nan])


def test_a_name_and_an_attribute_that_disagree_are_a_question():
    ra = Column(NEW["ra"], "RAJ2000", meta={"equinox": "B1950"})
    with pytest.raises(InputError, match=r"in doubt.*FK4 AND ICRS"):
        read_catalog(Table([ra, Column(NEW["dec"], "DEJ2000")]))
