import pandas as pd
from astropy.coordinates import SkyCoord

from daskscreen.io.catalogs import read_catalog


def rows_of(source, **options):
    """The catalog's rows, once every partition has shown the dtypes that the frame promises."""
    frame = read_catalog(source, **options)
    parts = [part.compute(scheduler="sync") for part in frame.to_delayed()]
    for part in parts:
        pd.testing.assert_series_equal(part.dtypes, frame.dtypes)
    return pd.concat(parts, ignore_index=True)


def assert_at(rows, sky, arcsec=1e-6):
    found = SkyCoord(rows.ra.to_numpy(), rows.dec.to_numpy(), unit="deg")
    assert found.separation(sky).arcsec.max() < arcsec


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), check_exact=True)
