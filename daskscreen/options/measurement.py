"""Options of the measurement: inputs, filters, apertures, the stack and its errors."""

from dataclasses import dataclass

from daskscreen.options import Names, Numbers, Options, Source, option


@dataclass(frozen=True)
class MapOptions(Options):
    title = "Map"

    mask: Source = option(None, "A mask, on any grid; 1 means keep.", metavar="FILE")
    ivar: Source = option(None, "The noise's inverse variance, on any grid.", metavar="FILE")
    unit: str | None = option(None, "The map's unit, over its header's: K, mK, uK, or 1 for τ.")
    frame: str | None = option(None, "Of HEALPix files that name none: icrs, galactic, ecliptic.")
    map_hdu: str | None = option(None, "The HDU, in a file with several maps.", metavar="N|NAME")
    map_field: str | None = option(None, "The one plane or column to read.", metavar="N|NAME")
    keep_zeros: bool = option(False, "Take regions of zeros for sky, not for unobserved.")
    beam: Source = option(None, "The beam: a FWHM or a file of ℓ, b_ℓ.", metavar="ARCMIN|FILE")


@dataclass(frozen=True)
class CatalogOptions(Options):
    title = "Catalog"

    ra: str | None = option(None, "The right ascension column.", metavar="COLUMN")
    dec: str | None = option(None, "The declination column.", metavar="COLUMN")
    hdu: str | None = option(None, "The table, in a file with several.", metavar="N|NAME")
    catalog_frame: str | None = option(None, "Of the positions: icrs, galactic, ecliptic, fk4.")
    position_unit: str | None = option(None, "Of the positions: deg, rad, arcmin, arcsec, hour.")
    encoding: str | None = option(None, "A text file's encoding, such as cp1252.")


@dataclass(frozen=True)
class FilterOptions(Options):
    title = "Filters"

    filters: str | None = option(
        None,
        "The paper's filters (the default), or those of its erratum, which need a beam.",
        choices=("schutt24", "lensing-safe"),
    )
    estimator: Names = option(
        ("ti", "signed"),
        "ti, signed, qe or qe-local; or mean or ksz, on the unfiltered map. May be repeated.",
    )
    lmax: int | None = option(None, "The small leg keeps ℓ below this. Default: 5950.", minimum=2)
    lmin: float | None = option(None, "The large leg keeps ℓ above this. Default: 30.", minimum=0)
    large_edge: Numbers | None = option(
        None, "Where the large leg falls from 1 to 0.", metavar="ℓ,ℓ", count=2
    )
    small_edge: Numbers | None = option(
        None, "Where the small leg rises from 0 to 1.", metavar="ℓ,ℓ", count=2
    )
    product_edge: Numbers | None = option(
        None, "Where lensing-safe's S′ rises from 0 to 1.", metavar="L,L", count=2
    )
    product_end: Numbers | None = option(
        None, "Where lensing-safe's S′ falls from 1 to 0.", metavar="L,L", count=2
    )
    disk: float | None = option(
        None,
        "The radius in which T_L is averaged. Default: 6√2, or 0 for lensing-safe.",
        metavar="ARCMIN",
        minimum=0,
    )
    wiener: bool = option(False, "Wiener-filter T_L. Needs a beam.")
    deproject: Source = option(
        None,
        "Give T_L no response to a foreground: a Gaussian's FWHM (0 for a point source), "
        "or a file of radius, value. Needs a beam.",
        metavar="ARCMIN|FILE",
    )
    spectrum: Source = option(
        None,
        "ℓ, C_ℓ of the map as observed, in µK² sr. Default: measured from the map.",
        metavar="FILE",
    )
    stokes: str = option(
        "I", "The component to use; QU combines two in one stack.", choices=("I", "Q", "U", "QU")
    )


@dataclass(frozen=True)
class MarginOptions(Options):
    title = "Edges and holes"

    edge_margin: float | None = option(
        None,
        "Objects this far inside the edge have full weight. Default: 45, or 90 for lensing-safe.",
        metavar="ARCMIN",
        minimum=0,
    )
    hole_margin: Numbers | None = option(
        None,
        "Where an object's weight rises, in arcmin from a hole's rim. "
        "Default: 3,12, or 0,25 for lensing-safe.",
        metavar="FROM,TO",
        count=2,
        minimum=0,
    )
    max_hole: float | None = option(
        None,
        "Holes up to this wide are filled; wider ones are edges. Default: 40.",
        metavar="ARCMIN",
        minimum=0,
    )
    fill_reach: float | None = option(
        None,
        "A hole is filled from the pixels this near it. Default: 8.",
        metavar="ARCMIN",
        minimum=0,
    )


@dataclass(frozen=True)
class PhotometryOptions(Options):
    title = "Photometry"

    large: Source = option(
        None, "Filtering is done: this is the large leg, and MAP the small one.", metavar="MAP2"
    )
    method: str = option(
        "exact", "True aperture means, or the paper's stamps.", choices=("exact", "bilinear")
    )
    radii: Numbers | None = option(
        None, "The rings' outer radii. Default: nine, from 1 to 6.", metavar="ARCMIN,…", minimum=0
    )
    aperture: str | None = option(
        None,
        "For mean and ksz: disk minus equal-area ring (their default), or ring means.",
        choices=("cap", "ring"),
    )
    weight: str | None = option(None, "A catalog column to weight by.", metavar="COLUMN")
    ivar_weights: bool = option(True, "Weight by the map's inverse variance, if it has one.")


@dataclass(frozen=True)
class StackOptions(Options):
    title = "Stack"

    balance: bool = option(False, "Balance the signs of T_L, so that a common foreground cancels.")
    threshold: float = option(0.0, "Drop objects with |T_L| below this.", metavar="µK", minimum=0)
    velocity: str = option("velocity", "The velocity column, for ksz.", metavar="COLUMN")
    split_by: str | None = option(None, "Also stack in bins of this column.", metavar="COLUMN")
    bins: Numbers | None = option(None, "The bin edges for --split-by.", metavar="EDGE,…")
    null: Names = option(
        (),
        "A null test: positions shifted off the objects, or velocities shuffled (ksz).",
        choices=("shifted", "shuffled"),
    )
    null_shift: float | None = option(
        None,
        "How far the shifted null moves each object. Default: five outer radii.",
        metavar="ARCMIN",
        minimum=0,
    )
    image: bool = option(False, "Also make the stacked 2-D image.")


@dataclass(frozen=True)
class CovarianceOptions(Options):
    title = "Errors"

    covariance: str = option(
        "jackknife",
        "How to estimate the errors.",
        choices=("jackknife", "bootstrap", "simulations", "analytic"),
    )
    n_regions: int | None = option(
        None, "Jackknife regions. Default: 16 to 100, by area and density.", minimum=2
    )
    n_resamples: int = option(10_000, "Bootstrap resamples.", minimum=2)
    n_sims: int = option(128, "Simulated skies.", minimum=2)
    seed: int = option(0, "Seeds the simulations, the bootstrap and the null tests.", minimum=0)
    mode_cut: float | None = option(
        None,
        "χ² keeps correlation modes above this share of the largest. "
        "Default: 0.003, or 1e-6 for mean and ksz.",
        minimum=1e-12,
    )


@dataclass(frozen=True)
class FitOptions(Options):
    title = "Model"

    fit: bool = option(False, "Fit the amplitude of a model τ profile. Needs a beam.")
    tau_peak: float = option(2.45e-4, "The peak of the model's Gaussian τ.", minimum=1e-30)
    tau_fwhm: float = option(5.0, "Its FWHM.", metavar="ARCMIN", minimum=0.01)
    tau_profile: Source = option(None, "Or a tabulated τ: radius in arcmin, τ.", metavar="FILE")
    kappa: float = option(
        0.0,
        "∫κ of each halo, a Gaussian of σ = 0.53′. Its lensing bias is subtracted in the fit.",
        metavar="ARCMIN²",
        minimum=0,
    )
    kappa_profile: Source = option(None, "Or a tabulated κ: radius in arcmin, κ.", metavar="FILE")
