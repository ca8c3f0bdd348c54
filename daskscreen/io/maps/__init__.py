"""Users' map files in, as lazy arrays on an ICRS grid; and FITS images out."""

from daskscreen.io.maps.images import write_fits
from daskscreen.io.maps.masks import read_exclusion, read_ivar, read_mask
from daskscreen.io.maps.reading import read_map

__all__ = ["read_exclusion", "read_ivar", "read_map", "read_mask", "write_fits"]
