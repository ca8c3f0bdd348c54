"""Catalogs: users' tables in, as lazy dataframes with ICRS positions; parquet parts out."""

from daskscreen.io.catalogs.counts import COUNT, PIXEL_SIDE
from daskscreen.io.catalogs.parquet import write_catalog
from daskscreen.io.catalogs.reading import read_catalog

__all__ = ["COUNT", "PIXEL_SIDE", "read_catalog", "write_catalog"]
