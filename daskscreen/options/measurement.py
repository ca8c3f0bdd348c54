"""Options of the measurement: filters, apertures, the stack, its errors and its figures."""

from collections.abc import Mapping
from dataclasses import Field
from typing import Any

from daskscreen.options import Names, Numbers, Options, Source, each, option

PLOT_FORMATS = ("png", "pdf")
PRESETS = ("schutt24", "lensing-safe", "hardened")


class FilterOptions(Options, title="Filters and estimators"):
    """Options for the legs' filters and the estimators."""

    filters: str | None = option(
        None,
        "hardened is recommended: it removes lensing's bias, and most of emission's. "
        "schutt24, from Schutt et al. (2024), is biased by lensing, and lensing-safe is their "
        "erratum's repair. All but schutt24 need --beam. Default: schutt24.",
        choices=PRESETS,
    )
    estimator: Names = option(
        ("ti", "signed"),
        "For τ: ti (temperature inversion, which weights by T_L), signed (by its sign), or the "
        "stacked quadratic qe and qe-local. On the unfiltered map: mean (for tSZ) or ksz. "
        "hardened has no signed form.",
        metavar="NAME,…",
    )
    lmax: int | None = option(
        None, "The small-scale leg T_S keeps ℓ below this. Default: 5950.", minimum=2
    )
    lmin: float | None = option(
        None, "The large-scale leg T_L keeps ℓ above this. Default: 30.", minimum=0
    )
    large_edge: Numbers | None = option(
        None,
        "Where T_L's filter falls from 1 to 0. Default: 2000,2150; 600,650 for lensing-safe; "
        "950,1150 for hardened.",
        metavar="ℓ,ℓ",
        count=2,
    )
    small_edge: Numbers | None = option(
        None,
        "Where T_S's filter rises from 0 to 1. Default: 2350,2500; 850,900 for lensing-safe; "
        "1300,1500 for hardened.",
        metavar="ℓ,ℓ",
        count=2,
    )
    product_edge: Numbers | None = option(
        None,
        "Where S′, the filter on the legs' product, rises from 0 to 1. "
        "Default: 1550,1650 for lensing-safe; 1450,1650 for hardened.",
        metavar="L,L",
        count=2,
    )
    product_end: Numbers | None = option(
        None,
        "Where S′ falls from 1 to 0. Default: from 750 to 650 below --lmax for lensing-safe; "
        "over the last 300 for hardened.",
        metavar="L,L",
        count=2,
    )
    disk: float | None = option(
        None,
        "The radius in which T_L is averaged. Default: 6√2 for schutt24, and else 0.",
        metavar="ARCMIN",
        minimum=0,
    )
    wiener: bool = option(False, "Wiener-filter T_L. Needs --beam.")
    deproject: Source = option(
        None,
        "Give T_L no response to a foreground: a Gaussian's FWHM (0 for a point source), "
        "or a file of radius, value. Needs --beam.",
        metavar="ARCMIN|FILE",
    )
    spectrum: Source = option(
        None,
        "ℓ, C_ℓ of the map as observed (beam and noise in), in µK² sr. "
        "Default: measured from the map.",
        metavar="FILE",
    )
    stokes: str = option(
        "I", "The component to use; QU combines two in one stack.", choices=("I", "Q", "U", "QU")
    )


class MarginOptions(Options, title="Edges and holes"):
    """Options for the zones around edges and holes."""

    edge_margin: float | None = option(
        None,
        "Objects this far inside the edge have full weight. Default: 45 for schutt24, and else 90.",
        metavar="ARCMIN",
        minimum=0,
    )
    hole_margin: Numbers | None = option(
        None,
        "Where an object's weight rises, in arcmin from a hole's rim. "
        "Default: 3,12 for schutt24, and else 0,25; wider at wide or crowded holes.",
        metavar="FROM,TO",
        count=2,
        minimum=0,
    )
    max_hole: float | None = option(
        None,
        "Holes up to this wide are inpainted; wider ones are edges. Default: 40.",
        metavar="ARCMIN",
        minimum=0,
    )
    fill_reach: float | None = option(
        None,
        "A hole is inpainted from the pixels this near it. Default: 8.",
        metavar="ARCMIN",
        minimum=0,
    )


class PhotometryOptions(Options, title="Photometry"):
    """Options for the apertures and the objects' weights."""

    large: Source = option(
        None, "For maps that you filtered yourself: this is T_L, and the map T_S.", metavar="MAP2"
    )
    large_from: Source = option(
        None,
        "Take T_L from this other unfiltered map, on any grid. One with no tSZ removes most of the "
        "bias from emission. Its beam, mask and noise come from import-map.",
        metavar="MAP2",
    )
    method: str = option(
        "exact",
        "True aperture means, or ThumbStack's bilinear stamps.",
        choices=("exact", "bilinear"),
    )
    radii: Numbers | None = option(
        None, "The rings' outer radii. Default: nine, from 1 to 6.", metavar="ARCMIN,…", minimum=0
    )
    aperture: str | None = option(
        None,
        "For mean and ksz: disk minus equal-area ring (their default), or ring means.",
        choices=("cap", "ring"),
    )
    weight: str | None = option(
        None,
        "A catalog column to weight by, or an expression such as 'W_COMP * W_ZFAIL'.",
        metavar="EXPR",
    )
    ivar_weights: bool = option(True, "Weight by the map's inverse variance, if it has one.")


class StackOptions(Options, title="Stack"):
    """Options for the sums, the splits and the null tests."""

    balance: bool = option(
        False,
        "Balance the signs of T_L, so that a common foreground cancels. Under hardened, ti does so "
        "unasked.",
    )
    threshold: float = option(0.0, "Drop objects with |T_L| below this.", metavar="µK", minimum=0)
    velocity: str = option(
        "velocity", "The catalog's line-of-sight velocities, for ksz.", metavar="COLUMN"
    )
    velocity_correlation: float = option(
        1.0,
        "Those velocities' correlation r_v with the true ones. ksz is divided by it.",
        metavar="R",
        minimum=0,
    )
    velocity_rms: float | None = option(
        None,
        "The true velocities' rms, for the model of ksz. Default: the catalog's.",
        metavar="KM/S",
        minimum=1,
    )
    clip: float | None = option(
        None,
        "For mean and ksz: drop objects that are N standard deviations from the mean in any "
        "aperture.",
        metavar="N",
        minimum=1,
    )
    compare: Source = option(
        None,
        "Also stack this map, on the same objects and with the same T_L, and test its difference "
        "from the first. It may be on any grid, and may be repeated. Its beam, mask and noise "
        "come from import-map.",
        metavar="MAP2",
        repeatable=True,
    )
    split_by: str | None = option(None, "Also stack in bins of this column.", metavar="COLUMN")
    bins: Numbers | None = option(None, "The bin edges for --split-by.", metavar="EDGE,…")
    null: Names = option(
        (),
        "A null test: positions shifted off the objects, velocities shuffled (ksz), or --randoms.",
        choices=("shifted", "shuffled", "randoms"),
    )
    randoms: Source = option(None, "The random catalog for --null randoms.", metavar="CATALOG")
    null_shift: float | None = option(
        None,
        "How far the shifted null moves each object. Default: five outer radii.",
        metavar="ARCMIN",
        minimum=0,
    )
    image: bool = option(False, "Also make the stacked 2-D image.")


class CovarianceOptions(Options, title="Errors"):
    """Options for the errors."""

    covariance: str = option(
        "jackknife",
        "How to estimate the errors. The jackknife needs no model of the sky.",
        choices=("jackknife", "bootstrap", "simulations", "analytic"),
    )
    n_regions: int | None = option(
        None,
        "Jackknife regions. Default: up to 144, by area and density.",
        minimum=2,
        maximum=100_000,
    )
    n_resamples: int = option(10_000, "Bootstrap resamples.", minimum=2)
    n_sims: int = option(
        128, "Skies to simulate for the covariance; fewer by default with --pool.", minimum=2
    )
    pool: bool = option(
        False,
        "Take a sample from each region of every simulated sky, so that a few skies are enough.",
    )
    sim_maps: Source = option(
        None,
        "Your own simulated maps, on any grid, in place of Gaussian skies. Quote a glob.",
        metavar="GLOB",
        repeatable=True,
    )
    seed: int = option(0, "Seeds the simulations, the bootstrap and the null tests.", minimum=0)
    mode_cut: float | None = option(
        None,
        "χ² and fits keep the correlation matrix's eigenvalues above this share of the largest. "
        "Default: 0.003, or 1e-6 for mean and ksz.",
        minimum=1e-12,
    )


class FitOptions(Options, title="Model fit"):
    """Options for the model and its fit."""

    fit: bool = option(False, "Fit the amplitude of a model τ profile. Needs --beam.")
    tau_peak: float = option(2.45e-4, "The peak of the model's Gaussian τ.", minimum=1e-30)
    tau_fwhm: float = option(5.0, "Its FWHM.", metavar="ARCMIN", minimum=0.01)
    tau_profile: Source = option(
        None,
        "Or a tabulated τ: radius in arcmin, τ. For mean, the profile in the map's unit.",
        metavar="FILE",
    )
    halo: Numbers | None = option(
        None,
        "Or the τ, κ and tSZ of a physical halo: its M200c in M☉ and redshift, such as 2e13,0.55.",
        metavar="MASS,Z",
        count=2,
    )
    halo_columns: str | None = option(
        None,
        "Each object's own M200c in M☉ and redshift, as columns or expressions. The result keeps "
        "their histogram, which is then the default model of the whole and of each bin.",
        metavar="MASS,Z",
    )
    neighbours: bool = option(False, "Put the halos of each object's neighbours in the model.")
    kappa: float = option(
        0.0,
        "Each halo's lensing convergence, integrated over the sky: ∫κ of a Gaussian of σ = 0.53′. "
        "Its bias is subtracted in the fit.",
        metavar="ARCMIN²",
        minimum=0,
    )
    kappa_profile: Source = option(None, "Or a tabulated κ: radius in arcmin, κ.", metavar="FILE")

    @classmethod
    def complete(cls, given: dict[str, Any], known: Mapping[str, Field[Any] | None]) -> None:
        if given.get("halo_columns") is not None:  # In Python it may be a pair.
            given["halo_columns"] = ",".join(map(str, each(given["halo_columns"])))


class PlotOptions(Options, title="Plot"):
    """Options for the figures."""

    plot_format: Names = option(
        ("png",), "The figures' format, or both with a comma.", choices=PLOT_FORMATS
    )
