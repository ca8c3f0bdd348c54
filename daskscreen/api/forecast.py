"""Forecasts of the SNR and the biases for every pairing of a map, a sample and an estimator."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskscreen.api.profiles import halo_model
from daskscreen.api.reports import figure_files, write_entries
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, check_limit, log, refuse_if
from daskscreen.io.curves import read_beam, read_curve, read_spectrum
from daskscreen.options import Source, commands, describe, flag, takes
from daskscreen.options.measurement import PlotOptions
from daskscreen.options.theory import ForecastOptions, SurveyOptions
from daskscreen.physics import halos
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.filters import CUTS, Filters
from daskscreen.physics.forecast import BIASES, Forecast, quadratic_forecast, stack_forecast
from daskscreen.physics.harmonics import integrate, multipoles
from daskscreen.physics.quadratic import HARDENINGS, MapWeights, QuadraticEstimator
from daskscreen.physics.response import MapModel, StackModel
from daskscreen.physics.spectra import EXPERIMENTS, SAMPLES, cmb
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import check_folder

OUTPUTS = ("forecast.csv", "biases.csv")
KEYS = ["experiment", "sample", "estimator", "lmax", "clustering"]
STACKS, QUADRATICS = ("ti", "signed"), ("qe", "lhqe")
QE_LMAX = (3000, 6000)
FAINTEST_BEAM = 1e-3
CAUTION = (
    "Every SNR scales with the assumed τ (here {peak:.3g} at an object), and every bias inversely."
)
WITHDRAWN = (
    "The 2.45e-4 of Schutt et al. (2024) came from a detection that was later withdrawn; --hod "
    "and --halo give a physical τ."
)
CENTRED = (
    "--halo puts every galaxy at the centre of such a halo. Most of a dense sample's are in far "
    "lighter ones: give --hod."
)
CUSTOM = "custom"


class Survey(NamedTuple):
    """A CMB map: its b_ℓ, its whole spectrum with the beam in, and its sky fraction."""

    beam: Array
    observed: Array
    fsky: float


@with_progress
@takes(*commands.FORECAST)
def forecast(
    *, out: PathLike | None = None, overwrite: bool = False, **options: Any
) -> pd.DataFrame:
    """Forecast the SNR of patchy screening, and its biases.

    All scale with an assumed τ: see the table's `attrs["caution"]`.

    Parameters
    ----------
    out : path, optional
        A folder in which to write forecast.csv, biases.csv and forecast.png.

    Returns
    -------
    pandas.DataFrame
        One row for each experiment, sample and estimator. `snr` takes the filtered τ profile as a
        stack's signal, as the paper does, and `snr_exact` the stack's whole response. `lensing`,
        `tsz_low` and `tsz_high` are biases of the amplitude, as fractions of the signal.

    Examples
    --------
    >>> table = ds.forecast(experiment="act", sample="cmass", estimator="ti")
    >>> table["clustering"].tolist()
    [True, False]
    """
    settings, sources = ForecastOptions.pick(options), SurveyOptions.pick(options)
    if settings.qe_lmax is None:
        own_curve = sources.noise is not None or sources.spectrum is not None
        settings = replace(settings, qe_lmax=QE_LMAX[:1] if own_curve else QE_LMAX)
    filters = Filters.preset(settings.filters, **{cut: getattr(settings, cut) for cut in CUTS})
    if filters.has_nuisances and "signed" in settings.estimator:
        refuse_if(
            options.get("estimator"), "signed has no hardened form. Leave it out of --estimator."
        )
        settings = replace(settings, estimator=[e for e in settings.estimator if e != "signed"])
    lmax = _highest_multipole(settings, filters)
    maps, galaxies = _surveys(sources, lmax), _samples(sources, 2 * lmax)
    assumed = halo_model(options, kappa=ForecastOptions.kappa)
    refuse_if(assumed.redshift, "--redshift acts only with --hod. Add it, or leave it out.")
    halo, tau, kappa = (assumed.by_multipole(name, 2 * lmax) for name in ("tau", "tau", "kappa"))
    if not assumed.two_halo:
        tau, kappa = map(halos.with_neighbours, (tau, kappa))
    names = [] if out is None else [*OUTPUTS, *figure_files(out, "forecast")]
    folder = None if out is None else check_folder(out, names, overwrite)
    if settings.simulate:
        from daskscreen.api.forecast_check import check_cell, simulated_snr

        check_cell(settings, sources, len(maps) * len(galaxies))
    elif {"n_sims", "seed"} & set(settings.changed()):
        raise InputError("--n-sims and --seed act only with --simulate. Add it.")

    rows = []
    for experiment, survey in maps.items():
        area = 4 * np.pi * survey.fsky
        for labels, method in _methods(settings, filters, survey, tau, kappa):
            for sample, clustering in product(galaxies, (True, False)):
                density, spectrum = galaxies[sample]
                figures = method(density / ARCMIN**2, clustering * spectrum, area)
                if settings.simulate and clustering and labels["estimator"] == "ti":
                    model = _stack_model(filters, survey)
                    figures |= simulated_snr(model, tau, area, sample, density, settings, folder)
                cell = {"experiment": experiment, "sample": sample, "clustering": clustering}
                rows.append(cell | labels | figures | {"fsky": survey.fsky, "density": density})
    table = pd.DataFrame(rows).assign(assumed_tau_peak=float(integrate(halo)))
    table = table[[*KEYS, "snr", *table.columns.drop([*KEYS, "snr"])]]
    doubt = "" if assumed.satellite_share else CENTRED if assumed.shells else WITHDRAWN
    if assumed.options["hod"] and len(galaxies) > 1:
        doubt = "Every sample has this one occupation. Choose the --sample that it describes."
    table.attrs["caution"] = f"{CAUTION.format(peak=integrate(halo))} {doubt}".strip()
    if out is not None:
        write_entries(out, names, overwrite, _files(table), PlotOptions.pick(options).plot_format)
    return table


def _highest_multipole(settings: ForecastOptions, filters: Filters) -> int:
    if not settings.estimator:
        raise InputError("--estimator is empty. Choose ti, signed, qe or lhqe.")
    if settings.mode_cut >= 1:
        raise InputError(f"--mode-cut {settings.mode_cut:g} keeps no mode. Give less than 1.")
    ends = [filters.lmax] if set(settings.estimator) & set(STACKS) else []
    if set(settings.estimator) & set(QUADRATICS):
        ends += _qe_ends(settings)
    return max(ends)


def _qe_ends(settings: ForecastOptions) -> list[int]:
    ends = sorted({int(end) for end in settings.qe_lmax or QE_LMAX})
    check_limit("lmax", ends[-1], "--qe-lmax")
    if ends[0] < settings.qe_lmin + 2:
        raise InputError(
            f"No multipole lies between --qe-lmin {settings.qe_lmin} and --qe-lmax {ends[0]}. "
            "Lower the first or raise the second."
        )
    return ends


def _methods(
    settings: ForecastOptions, filters: Filters, survey: Survey, tau: Array, kappa: Array
) -> Iterator[tuple[dict[str, Any], Forecast]]:
    """The forecast of each estimator on one map, after the columns that name it."""
    for name in STACKS:
        if name in settings.estimator:
            _check_beam(survey.beam, filters)
            model = _stack_model(filters, survey)
            labels = {"estimator": name, "lmax": filters.lmax, "filters": filters.name}
            yield labels, stack_forecast(model, name == "signed", tau, kappa, settings.mode_cut)
    if names := [name for name in QUADRATICS if name in settings.estimator]:
        for lmax in _qe_ends(settings):
            bands = (settings.qe_lmin, lmax), (2, min(settings.tau_lmax or 2 * lmax, 2 * lmax - 2))
            weights = MapWeights(survey.beam[: lmax + 1], survey.observed[: lmax + 1])
            for name in names:
                qe = QuadraticEstimator.on_one_band(*bands, cmb(lmax), weights, HARDENINGS[name])
                labels = {"estimator": name, "lmax": lmax}
                yield labels, quadratic_forecast(qe, survey.beam, tau, kappa)


def _stack_model(filters: Filters, survey: Survey) -> StackModel:
    sky = cmb(len(survey.beam) - 1)
    band, disk = slice(filters.lmax + 1), Annuli.disk(filters.default_disk)
    own = MapModel(survey.beam, sky, survey.observed)
    large = filters.large(multipoles(filters.lmax))
    model = StackModel(filters, own, large, Annuli.rings(), disk)
    if not filters.has_nuisances:
        return model
    weights = MapWeights(survey.beam[band], survey.observed[band])
    large, _ = weights.legs(filters, sky[band])
    terms = QuadraticEstimator.on_two_bands(filters, sky[band], weights, weights).terms
    return replace(model, large=large * weights.response, terms=terms)


def _check_beam(beam: Array, filters: Filters) -> None:
    needed = filters.lmax if filters.on_product else int(filters.small_edge[0])
    if beam[: needed + 1].min() < FAINTEST_BEAM:
        raise InputError(
            f"The beam leaves nothing at ℓ = {needed}, which {filters.name} needs. "
            "Lower --lmax and the filters' edges, or check that --beam is in arcmin."
        )


def _files(table: pd.DataFrame) -> dict[str, Any]:
    from daskscreen.plot.forecast import draw_forecast

    halves = table.drop(columns=list(BIASES)), table[[*KEYS, *BIASES]]
    texts = (half.to_csv(index=False, float_format="%.4g").encode() for half in halves)
    return dict(zip(OUTPUTS, texts, strict=True)) | {"forecast": draw_forecast([("", table)])}


def _surveys(options: SurveyOptions, lmax: int) -> dict[str, Survey]:
    """The chosen experiments with any of their parts replaced. One with new noise is `custom`."""
    if options.noise is not None and options.spectrum is not None:
        raise InputError("--noise and --spectrum both set the map's noise. Give one of them.")
    if options.fsky is not None and options.fsky > 1:
        raise InputError(f"--fsky is {options.fsky:g}. Give a fraction of the sky, 1 at most.")
    if options.noise is None and options.spectrum is None:
        return {name: _survey(options, name, lmax) for name in options.experiment or EXPERIMENTS}
    base = _base(options, "experiment", ("beam", "fsky"), fallback="act")
    return {CUSTOM: _survey(options, base, lmax)}


def _samples(options: SurveyOptions, lmax: int) -> dict[str, tuple[float, Array]]:
    """Each chosen sample's number per arcmin² and C_ℓ. One with new clustering is `custom`."""
    if options.galaxy_spectrum is None:
        return {
            name: (options.density or SAMPLES[name].density, SAMPLES[name].clustering(lmax))
            for name in options.sample or SAMPLES
        }
    base = SAMPLES[_base(options, "sample", ("density",), fallback="cmass")]
    clustering = _clustering(options.galaxy_spectrum, lmax)
    return {CUSTOM: (options.density or base.density, clustering)}


def _survey(options: SurveyOptions, name: str, lmax: int) -> Survey:
    built_in = EXPERIMENTS[name]
    beam = read_beam(built_in.beam if options.beam is None else options.beam, lmax)[: lmax + 1]
    if options.spectrum is not None:
        observed = read_spectrum(options.spectrum, lmax)[: lmax + 1]
    elif options.noise is not None:
        observed = cmb(lmax) * beam**2 + _noise(options.noise, beam)
    else:
        observed = cmb(lmax) * beam**2 + built_in.noise(lmax)
    return Survey(beam, observed, options.fsky or built_in.fsky)


def _base(options: SurveyOptions, kind: str, parts: tuple[str, ...], fallback: str) -> str:
    """The built-in entry that gives a custom one the parts that the user left out."""
    chosen: list[str] = list(getattr(options, kind) or ())
    missing = [flag(part) for part in parts if getattr(options, part) is None]
    if len(chosen) > 1 or (missing and not chosen):
        raise InputError(
            f"Your own {kind} needs {' and '.join(map(flag, parts))}. "
            f"Give the values, or a single {flag(kind)} to take them from."
        )
    if missing:
        log.info("Took %s from %s.", " and ".join(missing), chosen[0])
    return chosen[0] if chosen else fallback


def _noise(source: Source, beam: Array) -> Array:
    """N_ℓ as it is in the map."""
    try:
        level = float(source)
    except (TypeError, ValueError):
        return read_spectrum(source, len(beam) - 1)[: len(beam)] * beam**2
    if not 0 <= level < np.inf:
        raise InputError(f"--noise is {source}. Give a level in µK arcmin, 0 or more, or a file.")
    return np.full(len(beam), (level * ARCMIN) ** 2)


def _clustering(source: Source, lmax: int) -> Array:
    """C_ℓ at every ℓ, as a power law between the table's points and past its end."""
    name = describe(source)
    ell, power = read_curve(source, what="galaxy spectrum")
    known = (ell > 0) & (power > 0)
    if (power < 0).any() or known.sum() < 2:
        raise InputError(f"{name}: the power is negative or zero. Give columns of ℓ and C_ℓ.")
    x, y = np.log(ell[known]), np.log(power[known])
    tail = x >= min(x[-2], x[-1] - 0.5)
    slope = min(np.polyfit(x[tail], y[tail], 1)[0], 0)
    if (last := ell[known][-1]) < lmax:
        log.info(f"{name} ends at ℓ = {last:g}; continued to {lmax} as ℓ^{slope:.1f}.")
    wanted = np.log(np.maximum(multipoles(lmax), 1))
    return np.exp(np.interp(wanted, x, y) + slope * np.maximum(wanted - x[-1], 0))
