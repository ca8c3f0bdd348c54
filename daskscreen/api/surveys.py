"""The maps, samples and halos that a forecast's options describe."""

from dataclasses import dataclass

import numpy as np

from daskscreen.errors import InputError, log
from daskscreen.io.curves import read_beam, read_curve, read_spectrum
from daskscreen.options import Source, describe, flag
from daskscreen.options.theory import SurveyOptions
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.spectra import EXPERIMENTS, SAMPLES, cmb
from daskscreen.physics.units import ARCMIN, Array

CUSTOM = "custom"


@dataclass(frozen=True, eq=False)
class Survey:
    """A CMB map: its b_ℓ, its whole spectrum with the beam in, and its sky fraction."""

    beam: Array
    observed: Array
    fsky: float

    @property
    def area(self) -> float:
        return 4 * np.pi * self.fsky


def surveys(options: SurveyOptions, lmax: int) -> dict[str, Survey]:
    """The chosen experiments with any of their parts replaced. One with new noise is `custom`."""
    if options.noise is not None and options.spectrum is not None:
        raise InputError("--noise and --spectrum both set the map's noise. Give one of them.")
    if options.fsky is not None and options.fsky > 1:
        raise InputError(f"--fsky is {options.fsky:g}. Give a fraction of the sky, 1 at most.")
    if options.noise is None and options.spectrum is None:
        return {name: _survey(options, name, lmax) for name in options.experiment or EXPERIMENTS}
    base = _base(options, "experiment", ("beam", "fsky"), fallback="act")
    return {CUSTOM: _survey(options, base, lmax)}


def samples(options: SurveyOptions, lmax: int) -> dict[str, tuple[float, Array]]:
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
