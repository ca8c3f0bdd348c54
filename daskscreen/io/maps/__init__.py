"""Users' map files in, as lazy arrays on an ICRS grid; and FITS images out."""

from daskscreen.io.maps.masks import read_exclusion, read_ivar, read_mask
from daskscreen.io.maps.reading import read_map
from daskscreen.io.maps.writing import write_fits

__all__ = ["read_exclusion", "read_ivar", "read_map", "read_mask", "write_fits"]
