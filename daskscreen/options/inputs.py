"""Options for reading maps and catalogs."""

from daskscreen.options import Numbers, Options, Source, option


class MapOptions(Options, title="Map"):
    """Options for how a map is read, and what comes with it."""

    mask: Source = option(
        None,
        "A mask, on any grid; 1 means keep. Repeat it to keep what all of several keep. "
        "FILE[NAME] picks an HDU or a column.",
        metavar="FILE",
        repeatable=True,
    )
    mask_threshold: float | None = option(
        None, "A mask keeps the pixels that are above this. Default: 0.5.", minimum=0
    )
    exclude: Source = option(
        None,
        "A mask in which 1 means drop, such as ACT's map of inpainted pixels. It may be repeated.",
        metavar="FILE",
        repeatable=True,
    )
    mask_sources: float | None = option(
        None,
        "Find sources and clusters above N times the local rms at small scales, and cut holes at "
        "them. 6 suits most maps.",
        metavar="N",
        minimum=4,
    )
    mask_catalog: Source = option(
        None,
        "A catalog of sources or clusters, around each of which a hole is cut. It may be repeated.",
        metavar="FILE",
        repeatable=True,
    )
    mask_radius: Numbers | None = option(
        None,
        "The radius of those holes: one for all, or one for each --mask-catalog.",
        metavar="ARCMIN",
        minimum=0,
        repeatable=True,
    )
    ivar: Source = option(
        None,
        "The noise's inverse variance, on any grid. FILE[NAME] picks an HDU or a column.",
        metavar="FILE",
    )
    unit: str | None = option(
        None,
        "The map's unit, if its header has none or is wrong: y for Compton y, 1 for any other.",
        metavar="K|mK|uK|y|1",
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
    frequency: float | None = option(
        None, "A temperature map's frequency, for a model of its tSZ.", metavar="GHZ"
    )
    fourier_cut: Numbers | None = option(
        None,
        "The map-maker removed the modes with |ℓx| below LX or |ℓy| below LY; x runs along RA.",
        metavar="LX,LY",
        minimum=0,
        maximum=5000,
        count=2,
    )
    transfer: Source = option(
        None,
        "The map-maker multiplied the signal by t_ℓ: a file of ℓ, t_ℓ. It is an amplitude, so "
        "give the square root of a power spectrum's transfer function.",
        metavar="FILE",
    )
    pixel_window: bool = option(
        False, "The signal is averaged over each pixel, and the beam does not include that."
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
    where: str | None = option(
        None,
        "Keep only the rows that meet a condition, such as 'z > 0.4 and FLAG == 0'.",
        metavar="EXPR",
    )
