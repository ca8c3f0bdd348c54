"""Text as astropy writes it is read with the right positions, or refused by its name."""

import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import registry
from astropy.table import MaskedColumn, Table

from daskscreen.errors import InputError
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.curves import read_curve
from tests.io.catalogs.checks import assert_at, rows_of

pytestmark = pytest.mark.filterwarnings("error")

FORMATS = [
    str(form)
    for form in registry.get_formats(Table, "Write")["Format"]
    if form not in ("fits", "hdf5") and "parquet" not in form
]
# By a word of the format's name, what the message must say.
REFUSED = {
    "aastex": "AASTeX.*Save",
    "latex": "LaTeX.*Save",
    "html": "HTML.*Save",
    "jsviewer": "HTML.*Save",
    "json": "JSON.*Save",
    "fixed_width_no_header": "fixed-width table with no header.*Add a line",
    "no_header": "no header.*`ra=0, dec=1`",
}
RA, DEC = [200.125, 10.5, 3.25, 359.75], [-0.25, 20.5, -70.125, 5.0]


def write(table, path, form, **options):
    with warnings.catch_warnings(action="ignore"):
        table.write(path, format=form, **options)
    return path


def refusal(form):
    return next((cause for word, cause in REFUSED.items() if word in form), None)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("names", [None, ["NGC 1", "A", "", "M 87 b"]])
def test_each_format_gives_the_catalog_or_is_named(form, names, tmp_path):
    table = Table({"id": [7, 8, 9, 10], "ra": RA, "dec": DEC}, units={"ra": "deg", "dec": "deg"})
    if names:
        table.add_column(MaskedColumn(names, mask=[not name for name in names]), 0, "name")
        table["z"] = MaskedColumn([0.5, 0.25, 1.5, 2], mask=[True, False, False, False])
    path = write(table, tmp_path / "catalog", form)
    # astropy does not quote the spaces in a QDP table's names, so no reader can part its cells.
    if cause := "QDP.*ECSV" if names and "qdp" in form else refusal(form):
        with pytest.raises(InputError, match=cause):
            read_catalog(path)
        return
    rows = rows_of(path)
    assert (rows.id.tolist(), rows.ra.tolist(), rows.dec.tolist()) == ([7, 8, 9, 10], RA, DEC)
    if names:
        np.testing.assert_array_equal(rows.z, [np.nan, 0.25, 1.5, 2])


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_gives_the_curve_or_is_named(form, tmp_path):
    ell, beam = np.arange(5), [1, 0.875, 0.5, 0.25, 0.125]
    path = write(Table({"ell": ell, "bl": beam}), tmp_path / "beam", form)
    if "no_header" in form or not (refusal(form) or form == "votable"):
        np.testing.assert_array_equal(read_curve(path, what="beam"), [ell, beam])
    else:
        with pytest.raises(InputError, match=refusal(form) or "VOTable.*Save"):
            read_curve(path, what="beam")


@pytest.mark.parametrize("form", ["fixed_width", "fixed_width_two_line", "rst", "ipac", "mrt"])
def test_a_fixed_width_table_keeps_its_units(form, tmp_path):
    table = Table({"id": [7, 8, 9, 10], "x": np.multiply(RA, 60), "y": np.multiply(DEC, 60)})
    table["x"].unit = table["y"].unit = "arcmin"
    options = {} if form in ("ipac", "mrt") else {"header_rows": ["name", "unit"]}
    rows = rows_of(write(table, tmp_path / "catalog", f"ascii.{form}", **options), ra="x", dec="y")
    np.testing.assert_allclose([rows.ra, rows.dec], [RA, DEC])


def test_a_skycoord_in_a_journals_table_is_joined_again(tmp_path):
    # astropy writes no minus sign for a Dec between −1° and 0°.
    sky = SkyCoord(RA, np.subtract(DEC, 1), unit="deg")
    path = write(Table({"id": [7, 8, 9, 10], "where": sky}), tmp_path / "catalog", "ascii.mrt")
    assert_at(rows_of(path), sky, arcsec=1e-3)


@pytest.mark.parametrize(
    "form", [at for at in ("ascii.ecsv", "ascii.mrt", "ascii.tdat") if at in FORMATS]
)
def test_a_file_that_ends_within_its_header_is_named(form, tmp_path):
    path = write(Table({"ra": RA, "dec": DEC}), tmp_path / "catalog", form)
    path.write_text(path.read_text().partition("dec")[0])
    with pytest.raises(InputError, match=f"(?i){form[6:]}.*format.*cut off"):
        read_catalog(path)


def test_a_sextractor_catalog_has_its_names(tmp_path):
    (tmp_path / "catalog").write_text(
        "#   1 NUMBER          Running object number\n"
        "#   2 FLUX_APER       Flux vector within fixed circular aperture(s)   [count]\n"
        "#   4 ALPHA_J2000     Right ascension of barycenter (J2000)           [deg]\n"
        "#   5 DELTA_J2000     Declination of barycenter (J2000)               [deg]\n"
        "         1  10.5  20.5  200.125  -0.25\n"
        "         2  11.5  21.5   10.500 +20.50\n"
    )
    rows = rows_of(tmp_path / "catalog")
    assert rows[["NUMBER", "ra", "dec"]].values.tolist() == [[1, 200.125, -0.25], [2, 10.5, 20.5]]
