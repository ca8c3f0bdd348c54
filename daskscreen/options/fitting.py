"""Options of a fit to a stored result."""

from daskscreen.options import Names, Numbers, Options, Source, option


class ModelOptions(Options, title="Model"):
    """Options for the τ and κ that a result is fitted with."""

    model: Source = option(
        None,
        "The τ profile: a Gaussian, the halos' gas, or a table of radius in arcmin and τ. "
        "Default: gnfw with --halo or --hod; else the stack's own model, or a Gaussian.",
        metavar="gaussian|gnfw|FILE",
    )
    halo: Numbers | None = option(
        None,
        "M200c in M☉, and the redshift. They give the gnfw gas and pressure, κ and the distance.",
        metavar="MASS,Z",
        count=2,
    )
    hod: Numbers | None = option(
        None,
        "Or an occupation of halos, with satellites and the two-halo term. Needs --redshift.",
        metavar="LOGMMIN,SIGMA,LOGM1,ALPHA",
        count=4,
    )
    redshift: Source = option(
        None,
        "For --hod: one redshift, or a table of z and dN/dz. With no halos, for the gas mass.",
        metavar="Z|FILE",
    )
    two_halo: bool = option(False, "Add all that is correlated with the halos, on linear scales.")
    frequency: float | None = option(
        None,
        "A temperature map's frequency, for the tSZ in mean. Default: the map's own.",
        metavar="GHZ",
    )
    tau_peak: float | None = option(
        None, "The Gaussian's peak at amplitude 1; for mean, in the map's unit. Default: 2.45e-4."
    )
    tau_fwhm: float | None = option(None, "Its FWHM. Default: 5.", metavar="ARCMIN", minimum=0.01)
    tau_profile: Source = option(None, "The same as --model FILE.", metavar="FILE")
    kappa: float | None = option(
        None,
        "The lensing: ∫κ of a Gaussian of σ = 0.53′. Default: that of --halo, or the stack's own.",
        metavar="ARCMIN²",
        minimum=0,
    )
    kappa_profile: Source = option(None, "Or a tabulated κ: radius in arcmin, κ.", metavar="FILE")
    neighbours: bool | None = option(
        None, "Put the halos of each object's neighbours in the model. Default: as the stack did."
    )
    velocity_rms: float | None = option(
        None,
        "The true velocities' rms, for the model of ksz. Default: as the stack took it.",
        metavar="KM/S",
        minimum=1,
    )


class ParameterOptions(Options, title="Parameters"):
    """Options for what is fitted, and what is reported."""

    free: Names = option(
        ("amplitude",),
        "The amplitude is always free. Add the width (a Gaussian's FWHM), or gnfw's slope β; "
        "and two_halo, for an amplitude of that term's own.",
        metavar="NAME,…",
    )
    bounds: Numbers | None = option(
        None,
        "The range of the width or the slope. Default: 0.5′ to twice the outer radius; 0.5 to 10.",
        metavar="FROM,TO",
        count=2,
        minimum=0.01,
    )
    marginalise_kappa: bool = option(False, "Leave the amplitude of the lensing bias free.")
    kappa_error: float | None = option(
        None, "Or give it a Gaussian prior, as a share of the model's κ.", minimum=1e-9
    )
    within: float | None = option(
        None,
        "The radius for ∫τ and the gas mass. Default: the outer radius.",
        metavar="ARCMIN",
        minimum=0.01,
    )
    estimator: Names | None = option(None, "Fit only these estimators.", metavar="NAME,…")
    bin: int | None = option(None, "Fit only this bin of a split, counted from 0.", minimum=0)
    joint: bool = option(
        False,
        "Fit one set of parameters to all the estimators, bins and results, with their shared "
        "covariance.",
    )
