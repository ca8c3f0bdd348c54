"""Options of the forecast and of the quadratic estimator."""

from dataclasses import field, fields
from typing import Any

from daskscreen.options import Names, Numbers, Options, Source, option
from daskscreen.options.fitting import ModelOptions
from daskscreen.options.measurement import PRESETS, FilterOptions, FitOptions, PhotometryOptions


def _as_in(group: type[Options], name: str) -> Any:
    """An option that means the same here as in another group."""
    entry = next(entry for entry in fields(group) if entry.name == name)
    return field(default=entry.default, metadata=entry.metadata)


class SurveyOptions(Options, title="Surveys"):
    """Options for a forecast's maps and galaxy samples."""

    experiment: Names | None = option(
        None,
        "One or more built-in CMB experiments. Default: all.",
        choices=("spt", "act", "so", "cmb-s4"),
    )
    noise: Source = option(
        None,
        "Your own noise: a white level, or a file of ℓ, N_ℓ in µK² sr with the beam divided out.",
        metavar="µK·ARCMIN|FILE",
    )
    spectrum: Source = option(
        None, "Or your map's whole spectrum: ℓ, C_ℓ with beam and noise in.", metavar="FILE"
    )
    beam: Source = option(None, "Your beam: a FWHM or a file of ℓ, b_ℓ.", metavar="ARCMIN|FILE")
    fsky: float | None = option(None, "The sky fraction that map and sample share.", minimum=1e-6)
    sample: Names | None = option(
        None,
        "One or more built-in galaxy samples. Default: all.",
        choices=("cmass", "unwise", "lsst"),
    )
    density: float | None = option(None, "Your galaxies per arcmin².", minimum=1e-12)
    galaxy_spectrum: Source = option(
        None, "Your galaxies' clustering: ℓ, C_ℓ in sr without shot noise.", metavar="FILE"
    )


class SignalOptions(Options, title="Assumed signal"):
    """Options for the τ that is assumed."""

    tau_peak: float = _as_in(FitOptions, "tau_peak")
    tau_fwhm: float = _as_in(FitOptions, "tau_fwhm")
    tau_profile: Source = _as_in(FitOptions, "tau_profile")
    halo: Numbers | None = _as_in(FitOptions, "halo")


class OccupationOptions(Options, title="Occupation"):
    """Options for the halos of a forecast's galaxies."""

    hod: Numbers | None = _as_in(ModelOptions, "hod")
    redshift: Source = option(
        None, "For --hod: one redshift, or a table of z and dN/dz.", metavar="Z|FILE"
    )
    two_halo: bool = _as_in(ModelOptions, "two_halo")


class ForecastOptions(Options, title="Forecast"):
    """Options for a forecast's estimators."""

    estimator: Names = option(
        ("ti", "signed", "qe", "lhqe"),
        "One or more. ti and signed are stack's. qe is reconstruct's full quadratic estimator, "
        "not the stacked one, and lhqe is its lens-hardened form.",
        choices=("ti", "signed", "qe", "lhqe"),
    )
    kappa: float = option(
        0.088,
        "∫κ of each halo, for the lensing bias; 0.088 is 2e13 M☉ at z = 0.55.",
        metavar="ARCMIN²",
        minimum=0,
    )
    filters: str = option("schutt24", "For ti and signed; hardened has only ti.", choices=PRESETS)
    lmax: int | None = _as_in(FilterOptions, "lmax")
    lmin: float | None = _as_in(FilterOptions, "lmin")
    large_edge: Numbers | None = _as_in(FilterOptions, "large_edge")
    small_edge: Numbers | None = _as_in(FilterOptions, "small_edge")
    product_edge: Numbers | None = _as_in(FilterOptions, "product_edge")
    product_end: Numbers | None = _as_in(FilterOptions, "product_end")
    mode_cut: float = option(
        0.003,
        "ti and signed keep the correlation matrix's eigenvalues above this share of the largest.",
        minimum=1e-12,
    )
    qe_lmin: int = option(60, "qe and lhqe use ℓ above this.", minimum=1)
    qe_lmax: Numbers | None = option(
        None,
        "qe and lhqe use ℓ below this; each value gets its own rows. "
        "Default: 3000, and for built-in noise also 6000.",
        metavar="ℓ,…",
        minimum=3,
    )
    tau_lmax: int | None = option(
        None, "qe and lhqe measure τ up to this L. Default: twice --qe-lmax.", minimum=2
    )
    simulate: bool = option(
        False, "Check TI for one experiment and sample on simulations of a 10°×10° patch."
    )
    n_sims: int = option(128, "Skies for --simulate.", minimum=2)
    seed: int = option(0, "Seeds the simulations.", minimum=0)


class ReconstructOptions(Options, title="Quadratic estimator"):
    """Options for the quadratic estimator."""

    estimator: str = option(
        "qe",
        "The standard estimator, the lens-hardened one, or one hardened against sources too.",
        choices=("qe", "lhqe", "hardened"),
    )
    lmin: int = option(60, "Use the map's ℓ above this.", minimum=1)
    lmax: int = option(3000, "Use the map's ℓ below this.", minimum=3)
    tau_lmin: int = option(100, "The τ map's lowest multipole L.", minimum=2)
    tau_lmax: int | None = option(None, "Its highest. Default: --lmax.", minimum=3)
    spectrum: Source = _as_in(FilterOptions, "spectrum")
    n_sims: int = option(64, "Simulated skies for the mean field.", minimum=1)
    seed: int = option(0, "Seeds those skies.", minimum=0)

    @property
    def highest_tau_multipole(self) -> int:
        return self.tau_lmax or self.lmax


class CrossOptions(Options, title="Cross-spectrum"):
    """Options for the cross-spectrum of τ with a catalog."""

    catalog: Source = option(None, "Also cross-correlate τ with these objects.", metavar="FILE")
    weight: str | None = _as_in(PhotometryOptions, "weight")
    bin_width: int = option(200, "The least width of a bin in L.", minimum=1)
