"""From a command's options, and any stack that they are for, to its HaloModel."""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, refuse_if
from daskscreen.io.curves import read_curve
from daskscreen.models.fits import StoredSample
from daskscreen.options import Source, describe, flag
from daskscreen.options.fitting import ModelOptions
from daskscreen.options.measurement import FitOptions
from daskscreen.physics.halo_model import HaloModel, map_per_y, one_halo
from daskscreen.physics.halos import CMB_TEMPERATURE, KAPPA_SIGMA, MASSES, REDSHIFTS
from daskscreen.physics.population import Occupation, Shell, redshift_quadrature
from daskscreen.physics.radial import Profile, check_radii
from daskscreen.physics.units import FWHM_PER_SIGMA, Array, check_frequency, quantity_of

HALOS = ("halo", "hod")
TAU, KAPPA = ("tau_peak", "tau_fwhm", "tau_profile"), ("kappa", "kappa_profile")
# The model that each option describes.
MODELS = dict.fromkeys(HALOS, "gnfw") | dict.fromkeys(TAU, "gaussian") | {"tau_profile": "table"}
# The range of each of an occupation's numbers.
OCCUPATIONS = {"LOGMMIN": (10, 15.5), "SIGMA": (0, 2), "LOGM1": (10, 20), "ALPHA": (0, 3)}
# Fewer galaxies than this in a comoving Mpc³ are none in the whole sky.
RAREST = 1e-14
NUMBER = re.compile(r"[\d.]+([eE][+-]?\d+)?")


def halo_model(
    options: Mapping[str, Any], result: xr.Dataset | None = None, *, kappa: float = 0
) -> HaloModel:
    """The model that a command's `options` describe. Any of them may be absent.

    For a stack's `result`, what they leave unsaid of τ or of κ is as in the stack's own model.
    `kappa` is the ∫κ, in arcmin², of a model that has no other.
    """
    own = _given(options, kappa, is_fit=result is not None)
    attrs = options if result is None else result.attrs
    inherited = _stacks_model(attrs) if result is not None and attrs.get("fit") else {}
    if {*HALOS, *KAPPA} & set(own):
        inherited = {name: value for name, value in inherited.items() if name not in KAPPA}
    if "hod" in own:
        inherited.pop("halo", None)
    default = {"model": "gnfw" if attrs.get("halo_columns") else "gaussian"}
    chosen: dict[str, Any] = dict.fromkeys((*HALOS, *TAU, *KAPPA, "redshift"))
    chosen |= default | inherited | own

    shells, redshift = _shells(chosen, own)
    of_catalog = not shells and bool(attrs.get("halo_columns"))
    refuse_if(
        of_catalog and redshift and chosen["model"] == "gnfw",
        "The stack's --halo-columns give the redshifts. Leave out --redshift, or give --hod.",
    )
    has_mass, two_halo = bool(shells) or of_catalog, bool(own.get("two_halo") or chosen["hod"])
    refuse_if(
        not has_mass and (two_halo or chosen["model"] == "gnfw"),
        f"{'--two-halo' if two_halo else '--model gnfw'} needs the halo's mass and redshift. "
        "Give --halo, such as 2e13,0.55, or --hod; or stack with --halo-columns.",
    )
    refuse_if(
        two_halo and own.get("neighbours"),
        "--neighbours and the two-halo term, which --hod always has, both count the gas around a "
        "halo. Leave out --neighbours.",
    )
    chosen["two_halo"] = two_halo
    chosen["neighbours"] = bool(own.get("neighbours", attrs.get("neighbours"))) and not two_halo
    per_y = math.nan if result is None else _for_result(result, chosen, own)
    if result is not None and not chosen["kappa"] and chosen["kappa_profile"] is None:
        chosen["kappa"] = None if chosen["kappa"] is None and has_mass else kappa
    elif chosen["kappa"] is None and not has_mass:
        chosen["kappa"] = kappa
    tau, lens = _tau(chosen), _kappa(chosen)
    return HaloModel(
        shells,
        tau,
        lens,
        two_halo,
        chosen["neighbours"],
        of_catalog,
        redshift,
        per_y,
        options=chosen,
    )


def halo_columns(text: str | None) -> tuple[str, str] | None:
    """The mass and the redshift of --halo-columns. A comma inside brackets does not part them."""
    if text is None:
        return None
    depth, parts = 0, [""]
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        parts = [*parts, ""] if letter == "," and not depth else [*parts[:-1], parts[-1] + letter]
    refuse_if(
        len(parts) != 2 or not all(map(str.strip, parts)),
        f"--halo-columns is '{text}'. Give the mass and then the redshift, such as 10**LOGM,Z.",
    )
    # An expression must name a column, and every catalog has `ra`.
    mass, redshift = (f"{p} + 0*ra" if NUMBER.fullmatch(p) else p for p in map(str.strip, parts))
    return mass, redshift


def check_emission(model: str, has_peak: bool, two_halo: bool, per_y: float) -> None:
    """Refuse a model that says nothing of the emission that `mean` measures."""
    refuse_if(
        model == "gaussian" and not has_peak,
        "mean measures emission, so the default τ is no model of it. Give --halo for the tSZ, or "
        "--tau-peak or a table in the map's unit; or choose another --estimator.",
    )
    if model == "gnfw" or two_halo:
        refuse_if(
            math.isnan(per_y),
            "For mean, halos give the tSZ. Give a temperature map's --frequency in GHz, or "
            "--unit y for a map of y; or else a table of the profile in the map's unit.",
        )
        refuse_if(
            per_y != 1 and abs(per_y) < 0.05 * CMB_TEMPERATURE,
            "The tSZ vanishes near 217 GHz, so this --frequency has none to fit. Use another map.",
        )


def read_profile(source: Source, what: str) -> Profile:
    radii, values = read_curve(source, what=what)
    refuse_if(not values.any(), f"{describe(source)}: the {what} is 0 at every radius.")
    return Profile(check_radii(radii), values)


def profile_from(source: Source, what: str, lmax: int) -> Array:
    """∫ value·P_ℓ(cos θ) dΩ with dΩ in sr, from a table of radius in arcmin and value."""
    return read_profile(source, what).by_multipole(lmax)


def _given(options: Mapping[str, Any], kappa: float, is_fit: bool) -> dict[str, Any]:
    """The options that were given, with the `model` that they imply: gaussian, gnfw or table.

    In a fit, halos still give κ and the distance to a --model of another kind, and give way to
    --kappa. Elsewhere numbers have defaults, which contradict no table.
    """
    # Only `simulate` has a negative κ, and its own options have checked it.
    numbers = {"kappa": float(options["kappa"])} if options.get("kappa") and not is_fit else {}
    given = ModelOptions.pick({**options, **dict.fromkeys(numbers)})
    refuse_if(
        given.halo and options.get("halo_columns"),
        "--halo and --halo-columns both set the halos. Give one of them.",
    )
    own = given.changed() | numbers
    for name in ("tau_peak", "kappa"):
        refuse_if(not math.isfinite(own.get(name, 0)), f"Give a finite number for {flag(name)}.")
    if not is_fit and not own.keys() & HALOS:
        defaults = {"tau_peak": FitOptions.tau_peak, "tau_fwhm": FitOptions.tau_fwhm}
        for name, default in (defaults | {"kappa": kappa}).items():
            if own.get(name) == default and f"{name.split('_')[0]}_profile" in own:
                del own[name]
    setters = [name for name in (*HALOS, *TAU) if name in own]
    _refuse_rivals(own, "the halos", "halo", "hod")
    _refuse_rivals(own, "κ", "kappa_profile", "kappa")
    for name in () if is_fit else HALOS:
        _refuse_rivals(own, "κ", name, *KAPPA)
    if (model := given.model) is None:
        for name in (*HALOS, "tau_profile"):
            _refuse_rivals(own, "τ", name, *TAU)
        return own | ({"model": MODELS[setters[0]]} if setters else {})
    named = isinstance(model, str) and model in ("gaussian", "gnfw")
    refuse_if(
        isinstance(model, str) and model.isalpha() and not (named or Path(model).exists()),
        f"--model: '{model}' is unknown. Choose gaussian, gnfw, or a file of radius and τ.",
    )
    for name in setters:
        refuse_if(
            name in TAU and not (named and MODELS[name] == model),
            f"--model and {flag(name)} both set τ. Give one of them.",
        )
    return own if named else own | {"model": "table", "tau_profile": model}


def _refuse_rivals(given: Collection[str], what: str, name: str, *others: str) -> None:
    if name in given and (both := sorted(set(others) & set(given) - {name})):
        raise InputError(f"{flag(name)} and {flag(both[0])} both set {what}. Give one of them.")


def _stacks_model(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `stack --fit` that took effect."""
    found = {name: attrs[name] for name in ("halo", *TAU, *KAPPA) if str(attrs.get(name, ""))}
    found = {"halo": found["halo"]} if "halo" in found else found
    setters = [name for name in ("halo", "tau_profile", "tau_peak") if name in found]
    return found | ({"model": MODELS[setters[0]]} if setters else {})


def _for_result(result: xr.Dataset, chosen: dict[str, Any], own: Mapping[str, Any]) -> float:
    """Refuse what does not suit a result, and find what its `mean` holds for y = 1."""
    refuse_if(own.get("tau_peak") == 0, "Give --tau-peak a finite number, not 0.")
    for name in ("tau_profile",) * (chosen["model"] == "table") + ("kappa_profile",):
        if name not in own and chosen[name] is not None:
            _check_stacks_table(result, name, chosen[name])
    quantity, has_mean = quantity_of(result.attrs), "mean" in StoredSample(result).estimators
    if "frequency" in own:
        check_frequency(own["frequency"], quantity)
        refuse_if(not has_mean, "--frequency acts only on the estimator mean. Leave it out.")
    chosen["frequency"] = own.get("frequency") or result.attrs.get("frequency") or None
    if not has_mean:
        return math.nan
    per_y = map_per_y({**result.attrs, "frequency": chosen["frequency"]})
    check_emission(chosen["model"], chosen["tau_peak"] is not None, chosen["two_halo"], per_y)
    return per_y


def _check_stacks_table(result: xr.Dataset, name: str, source: Any) -> None:
    """Refuse a table that no longer gives the stack's model. A result holds only its name."""
    sample, kind = StoredSample(result), name.removesuffix("_profile")
    parts = ["model"] if kind == "tau" else ["lensing_bias_small", "lensing_bias_large"]
    stacks, same = np.nan_to_num(sum(sample[part] for part in parts)), False
    with suppress(InputError, OSError):
        found = np.nan_to_num(sample.expected(kind, read_profile(source, "profile"), None))
        same = np.allclose(found, stacks, atol=1e-3 * np.nan_to_num(abs(sample[parts[0]])).max())
    refuse_if(
        not same,
        f"The stack's own model had {flag(name)} {source!s:.80}, which is not here or has changed. "
        f"Give {flag(name)} again, or another model.",
    )


def _tau(chosen: dict[str, Any]) -> Profile | None:
    """The τ that takes the place of the halos' gas. `chosen` is left with what took effect."""
    for name in TAU:
        default = getattr(FitOptions, name) if chosen[name] is None else chosen[name]
        chosen[name] = default if MODELS[name] == chosen["model"] else None
    if chosen["model"] == "gaussian":
        tau = Profile.gaussian(chosen["tau_peak"], chosen["tau_fwhm"])
        check_radii(tau.radii)
        return tau
    return read_profile(chosen["tau_profile"], "τ profile") if chosen["model"] == "table" else None


def _kappa(chosen: dict[str, Any]) -> Profile | None:
    """The κ that takes the place of the halos' own. `chosen` is left with what took effect."""
    if chosen["kappa_profile"] is not None:
        chosen["kappa"] = None
        return read_profile(chosen["kappa_profile"], "κ profile")
    if chosen["kappa"] is None:
        return None
    peak = chosen["kappa"] / (2 * math.pi * KAPPA_SIGMA**2)
    return Profile.gaussian(peak, KAPPA_SIGMA * FWHM_PER_SIGMA)


def _shells(
    chosen: dict[str, Any], own: Mapping[str, Any]
) -> tuple[tuple[Shell, ...], float | None]:
    """The halos of --halo or --hod, and any --redshift that is only for the gas mass."""
    refuse_if(
        "halo" in own and "redshift" in own,
        "--halo and --redshift both set the redshift. Give one of them.",
    )
    redshift, table = None, chosen["redshift"]
    if np.isscalar(table) or getattr(table, "shape", None) == ():
        with suppress(ValueError):
            redshift, table = float(chosen["redshift"]), None
    if redshift is not None:
        chosen["redshift"] = redshift
        refuse_if(
            not REDSHIFTS[0] <= redshift <= REDSHIFTS[1],
            f"--redshift is {redshift:g}. Give one from {REDSHIFTS[0]:g} to {REDSHIFTS[1]:g}.",
        )
    if chosen["hod"] is not None:
        refuse_if(
            chosen["redshift"] is None,
            "--hod needs --redshift: the sample's redshift, or a file of z and dN/dz.",
        )
        nodes = ([redshift], [1.0]) if redshift else _redshifts(table)
        shells = _occupied(Occupation(*chosen["hod"]), *nodes)
        model = HaloModel(shells)
        chosen |= {"galaxy_bias": model.bias, "satellite_share": model.satellite_share}
        return shells, None
    refuse_if(table is not None, f"--redshift is {describe(table)}. With no --hod, give a number.")
    if chosen["halo"] is None:
        return (), redshift
    mass, z = map(float, chosen["halo"])
    refuse_if(
        not (MASSES[0] <= mass <= MASSES[1] and REDSHIFTS[0] <= z <= REDSHIFTS[1]),
        f"--halo is {mass:g},{z:g}. Give M200c in M☉, from {MASSES[0]:g} to {MASSES[1]:g}, "
        f"and then a redshift from {REDSHIFTS[0]:g} to {REDSHIFTS[1]:g}, such as 2e13,0.55.",
    )
    chosen["redshift"] = redshift or z
    return one_halo(mass, z), redshift


def _occupied(occupation: Occupation, redshifts: Any, shares: Any) -> tuple[Shell, ...]:
    for (name, (low, high)), value in zip(OCCUPATIONS.items(), occupation, strict=True):
        refuse_if(
            not low <= value <= high,
            f"--hod: {name} is {value:g}. Give one from {low:g} to {high:g}. The masses are "
            "log₁₀ of M200c in M☉, as in 12.4,0.5,13.5,1.1.",
        )
    refuse_if(
        occupation.log_m1 < occupation.log_m_min - 1,
        "--hod: LOGM1 is so far below LOGMMIN that the lightest halos hold many satellites. Give "
        "LOGMMIN,SIGMA,LOGM1,ALPHA in this order, as in 12.4,0.5,13.5,1.1.",
    )
    typical = float(np.dot(redshifts, shares))
    refuse_if(
        occupation.galaxies(typical).sum() < RAREST,
        f"--hod: at z = {typical:.2g} there are no halos this heavy. Lower LOGMMIN or --redshift.",
    )
    return tuple(map(occupation.shell, map(float, redshifts), shares))


def _redshifts(source: Source) -> tuple[Array, Array]:
    """A few redshifts and their shares, for a table of dN/dz that is linear between its rows."""
    name, (z, density) = describe(source), read_curve(source, what="redshift distribution")
    refuse_if(
        len(z) < 2 or (density < 0).any() or not density.any(),
        f"--redshift: {name} is no distribution. Give two rows or more of z and dN/dz, which is "
        "never negative, and not 0 everywhere.",
    )
    edges = np.union1d(z, np.clip(np.geomspace(*REDSHIFTS, 1000), z[0], z[-1]))
    middles = (edges[1:] + edges[:-1]) / 2
    weights = np.interp(middles, z, density) * np.diff(edges)
    inside = (middles >= REDSHIFTS[0]) & (middles <= REDSHIFTS[1])
    refuse_if(
        (outside := weights[~inside].sum() / weights.sum()) > 0.02,
        f"--redshift: {outside:.0%} of {name} lies outside z = {REDSHIFTS[0]:g} to "
        f"{REDSHIFTS[1]:g}. Give z in the first column, and dN/dz in the second.",
    )
    return redshift_quadrature(middles[inside], weights[inside])
