"""Options of the forecast and of the quadratic estimator."""

from dataclasses import dataclass, field, fields
from typing import Any

from daskscreen.options import Names, Numbers, Options, Source, option
from daskscreen.options.measurement import CovarianceOptions, FilterOptions, FitOptions


def _as_in(group: type[Options], name: str) -> Any:
    """An option that means the same here as in another group."""
    entry = next(entry for entry in fields(group) if entry.name == name)
    return field(default=entry.default, metadata=entry.metadata)


@dataclass(frozen=True)
class SurveyOptions(Options):
    title = "Surveys"

    experiment: Names | None = option(
        None,
        "A built-in CMB experiment; may be repeated. Default: all.",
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
        "A built-in galaxy sample; may be repeated. Default: all.",
        choices=("cmass", "unwise", "lsst"),
    )
    density: float | None = option(None, "Your galaxies per arcmin².", minimum=1e-12)
    galaxy_spectrum: Source = option(
        None, "Your galaxies' clustering: ℓ, C_ℓ in sr without shot noise.", metavar="FILE"
    )


@dataclass(frozen=True)
class SignalOptions(Options):
    title = "Assumed signal"

    tau_peak: float = _as_in(FitOptions, "tau_peak")
    tau_fwhm: float = _as_in(FitOptions, "tau_fwhm")
    tau_profile: Source = _as_in(FitOptions, "tau_profile")


@dataclass(frozen=True)
class ForecastOptions(Options):
    title = "Forecast"

    estimator: Names = option(
        ("ti", "signed", "qe", "lhqe"),
        "What to forecast; may be repeated. qe is the full quadratic estimator, lhqe its "
        "lens-hardened form.",
        choices=("ti", "signed", "qe", "lhqe"),
    )
    kappa: float = option(
        0.088,
        "∫κ of each halo, for the lensing bias. The default is 2e13 M☉ at z = 0.55.",
        metavar="ARCMIN²",
        minimum=0,
    )
    filters: str = option("schutt24", "For ti and signed.", choices=("schutt24", "lensing-safe"))
    lmax: int | None = _as_in(FilterOptions, "lmax")
    lmin: float | None = _as_in(FilterOptions, "lmin")
    large_edge: Numbers | None = _as_in(FilterOptions, "large_edge")
    small_edge: Numbers | None = _as_in(FilterOptions, "small_edge")
    product_edge: Numbers | None = _as_in(FilterOptions, "product_edge")
    product_end: Numbers | None = _as_in(FilterOptions, "product_end")
    mode_cut: float = option(
        0.003, "They keep correlation modes above this share of the largest.", minimum=1e-12
    )
    qe_lmin: int = option(60, "qe and lhqe use ℓ above this.", minimum=1)
    qe_lmax: Numbers | None = option(
        None,
        "They use ℓ below this; each value gets its rows. "
        "Default: 3000, and for built-in noise also 6000.",
        metavar="ℓ,…",
        minimum=3,
    )
    tau_lmax: int | None = option(
        None, "They measure τ up to this L. Default: all, to twice their ℓ.", minimum=2
    )
    simulate: bool = option(
        False, "Check TI for one experiment and sample on simulations of a 10°×10° patch."
    )
    n_sims: int = _as_in(CovarianceOptions, "n_sims")
    seed: int = option(0, "Seeds the simulations.", minimum=0)


@dataclass(frozen=True)
class ReconstructOptions(Options):
    title = "Quadratic estimator"

    estimator: str = option(
        "qe", "The standard estimator, or the lens-hardened one.", choices=("qe", "lhqe")
    )
    lmin: int = option(60, "Both legs keep ℓ above this.", minimum=1)
    lmax: int = option(3000, "Both legs keep ℓ below this.", minimum=3)
    tau_lmin: int = option(100, "τ keeps L from this.", minimum=2)
    tau_lmax: int | None = option(None, "τ keeps L up to this. Default: --lmax.", minimum=3)
    spectrum: Source = _as_in(FilterOptions, "spectrum")
    n_sims: int = option(64, "Simulated skies for the mean field.", minimum=1)
    seed: int = option(0, "Seeds those skies.", minimum=0)

    @property
    def reach(self) -> int:
        return self.tau_lmax or self.lmax


@dataclass(frozen=True)
class CrossOptions(Options):
    title = "Cross-spectrum"

    catalog: Source = option(None, "Also cross-correlate τ with these objects.", metavar="FILE")
    weight: str | None = option(None, "A catalog column to weight by.", metavar="COLUMN")
    bin_width: int = option(200, "The least width of a bin in L.", minimum=1)
