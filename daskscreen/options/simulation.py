"""Options of a simulated sky."""

from daskscreen.options import Numbers, Options, Source, option


class SkyOptions(Options, title="Sky"):
    """Options for a simulated map."""

    ra_range: Numbers = option(
        (200, 210), "The patch's RA, in degrees.", metavar="FROM,TO", count=2
    )
    dec_range: Numbers = option((10, 20), "Its Dec, in degrees.", metavar="FROM,TO", count=2)
    pixel: float = option(0.5, "The side of a pixel.", metavar="ARCMIN", minimum=0.01)
    experiment: str = option(
        "act", "Whose beam and noise to use.", choices=("spt", "act", "so", "cmb-s4")
    )
    spectrum: Source = option(
        None, "Or ℓ, C_ℓ of the map as observed, in µK² sr, with beam and noise.", metavar="FILE"
    )
    beam: Source = option(None, "Another beam: a FWHM or a file of ℓ, b_ℓ.", metavar="ARCMIN|FILE")
    noise_scale: float = option(1.0, "Multiplies the noise's rms; 0 means no noise.", minimum=0)
    seed: int = option(0, "The same seed gives the same CMB, noise and positions.", minimum=0)
    noise_seed: int | None = option(
        None, "Another seed for the noise and the atmosphere. Default: --seed.", minimum=0
    )


class SurveyEffectOptions(Options, title="Survey effects"):
    """Options that give a simulated map the troubles of a real one."""

    depth_contrast: float | None = option(
        None,
        "Uneven depth: the shallowest noise rms over the deepest. Writes ivar.fits.",
        minimum=1,
    )
    atmosphere: Numbers | None = option(
        None,
        "Add 1/f noise, (KNEE/ℓ)^SLOPE times the white noise's power, and flat below ℓ = 100.",
        metavar="KNEE,SLOPE",
        count=2,
    )
    fourier_cut: Numbers | None = option(
        None,
        "Remove the map's Fourier modes whose |ℓx| is under LX, or |ℓy| under LY.",
        metavar="LX,LY",
        count=2,
        minimum=0,
    )
    sources: int = option(
        0, "Add this many bright point sources, at random places. Writes sources.ecsv.", minimum=0
    )
    source_peak: float | None = option(
        None, "Each source's peak in the map; it may be negative. Default: 3000.", metavar="µK"
    )
    holes: int = option(
        0, "Spoil the map in this many round holes, at random places. Writes mask.fits.", minimum=0
    )
    hole_radius: float | None = option(
        None, "Each hole's radius. Default: 5.", metavar="ARCMIN", minimum=0
    )


class HaloOptions(Options, title="Halos"):
    """Options for the halos in a simulated map."""

    catalog: Source = option(
        None, "Put the halos at this catalog's positions, not at generated ones.", metavar="FILE"
    )
    sample: str = option(
        "cmass",
        "Whose density to generate and, with --clustered, whose clustering.",
        choices=("cmass", "unwise", "lsst"),
    )
    density: float | None = option(
        None, "Halos per arcmin², in place of the sample's.", minimum=1e-9
    )
    clustered: bool = option(False, "Cluster the generated positions; else they are Poisson.")
    halo: Numbers | None = option(
        None,
        "The τ and κ of a physical halo: M200c in M☉, and its redshift.",
        metavar="MASS,Z",
        count=2,
    )
    tau_peak: float = option(2.45e-4, "Or the peak of a Gaussian τ; it may be negative.")
    tau_fwhm: float = option(5.0, "Its FWHM.", metavar="ARCMIN", minimum=0.01)
    tau_profile: Source = option(None, "Or a tabulated τ: radius in arcmin, τ.", metavar="FILE")
    kappa: float = option(
        0.0, "Lensing: ∫κ of a Gaussian of σ = 0.53′; CMASS has about 0.05.", metavar="ARCMIN²"
    )
    ksz: bool = option(False, "Add kSZ: −T_CMB·(v/c)·τ, for each halo's velocity v.")
    velocity: str = option(
        "velocity", "With --catalog, its velocities in km/s, away from us.", metavar="COLUMN"
    )
    tsz: str | None = option(
        None, "Add tSZ, by a model of Schutt et al. (2024).", choices=("low", "high")
    )
    point_source: float = option(
        0.0, "The flux of a point source in each halo.", metavar="µK·ARCMIN²"
    )
