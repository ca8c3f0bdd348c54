"""Options for reading maps and catalogs."""

from daskscreen.options import Options, Source, option


class MapOptions(Options, title="Map"):
    """Options for how a map is read, and what comes with it."""

    mask: Source = option(None, "A mask, on any grid; 1 means keep.", metavar="FILE")
    ivar: Source = option(None, "The noise's inverse variance, on any grid.", metavar="FILE")
    unit: str | None = option(
        None,
        "The map's unit, if its header has none or is wrong; 1 is for a τ map.",
        metavar="K|mK|uK|1",
    )
    frame: str | None = option(
        None,
        "The frame of HEALPix maps and masks whose headers name none: icrs, galactic or ecliptic.",
    )
    map_hdu: str | None = option(None, "The map's HDU, in a file with several.", metavar="N|NAME")
    map_field: str | None = option(None, "The one plane or column to read.", metavar="N|NAME")
    keep_zeros: bool = option(
        False, "Treat regions of zeros as sky. By default they are unobserved."
    )
    beam: Source = option(
        None, "The map's beam: a Gaussian's FWHM, or a file of ℓ, b_ℓ.", metavar="ARCMIN|FILE"
    )


class CatalogOptions(Options, title="Catalog"):
    """Options for how a catalog is read."""

    ra: str | None = option(
        None, "The right ascension column. Default: found by its name.", metavar="COLUMN"
    )
    dec: str | None = option(
        None, "The declination column. Give both or neither.", metavar="COLUMN"
    )
    hdu: str | None = option(None, "The catalog's table, in a file with several.", metavar="N|NAME")
    catalog_frame: str | None = option(
        None, "The positions' frame: icrs, galactic, ecliptic or fk4."
    )
    position_unit: str | None = option(
        None, "The positions' unit: deg, rad, arcmin, arcsec or hour."
    )
    encoding: str | None = option(None, "A text file's encoding, such as cp1252.")
