"""What a map's numbers mean: their unit, and which of them stand for unobserved sky."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from daskscreen.errors import InputError, log, warn
from daskscreen.physics.units import Array

# Stored values outside these limits are blank. HEALPix's UNSEEN is −1.6375e30, and a change of
# unit or a rotation leaves a small share of it. No real map of each quantity comes near its own.
LIMITS = (-1e29, 1e29)
OWN_LIMITS = {"temperature": (-1e7, 1e12), "y": (-1e5, 1e5), "tau": (-1e5, 1e5)}
ANY_LIMITS = (-1e12, LIMITS[1])
MICROKELVIN = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
TEMPERATURE = re.compile(r"(m|milli|u|mu|micro|n|)k(?:elvins?)?(?:cmb|thermo(?:dynamic)?)?")
DIMENSIONLESS = {
    "y": re.compile(r"(t?sz)?(y|ycompton|comptony?)(t?sz)?(param(eter)?|map)?"),
    "tau": re.compile(r"(tau|τ|opticaldepth)(map)?"),
    "other": re.compile(r"1|none|dimensionless|unitless"),
}
POWER_OF_TEN = re.compile(r"\s*(?:1(?:\.0*)?e|10\^|10\*\*)[({]?([-+]?\d\d?)[)}]?[\s*]*(.*)", re.I)
UNIT_CARDS = ("BUNIT", "BUNITS", "UNITS", "UNIT", "TUNIT", "ZUNITS", "SIGUNIT", "MAPUNIT")
UNSTATED = {"", "unknown", "n/a"}
# In µK. A map in mK has about 0.1, a filtered leg 1 or more, the CMB 100, the dipole 2000.
USUAL_RMS = (0.5, 2e4)
# Outside these, a stated unit is wrong: the CMB in µK, taken for mK, has 7e4 µK or more.
POSSIBLE_RMS = {"temperature": (0.01, 4e4), "y": (0, 0.01)}
# The unit that a real map is likeliest to be in, if its numbers have an rms below each of these.
LIKELY_UNITS = {2e-5: "y", 5e-3: "K", 2.0: "mK", np.inf: "uK"}
# The pixels that `blank_zeros` needs around those that it judges.
ZERO_HALO = 2

# The factor from a map's numbers to µK, or to a pure number, and the quantity that they measure.
Unit = tuple[float, str]


def as_float32(stored: Array, out: Array, limits: tuple[float, float] = LIMITS) -> Array:
    """Copy stored values, with NaN for those outside the limits."""
    with np.errstate(over="ignore", invalid="ignore"):
        out[...] = stored
    for wild in (out < limits[0], out > limits[1]):
        if wild.any():
            out[wild] = np.nan
    return out


def blanked(values: Array, limits: tuple[float, float] = ANY_LIMITS) -> Array:
    """The values, or a copy with NaN for those outside the limits."""
    low, high = (extreme.reduce(values, None, initial=0) for extreme in (np.fmin, np.fmax))
    if low < limits[0] or high > limits[1]:
        return as_float32(values, np.empty(values.shape, "f4"), limits)
    return values


def limits_of(unit: Unit | None) -> tuple[float, float]:
    return OWN_LIMITS.get(unit[1] if unit else "temperature", ANY_LIMITS)


def is_fractional(mask: Array) -> bool:
    return bool(np.any((mask > 0) & (mask < 1)))


def blank_zeros(window: Array, quantised: bool) -> None:
    """Set zero-filled regions to NaN, in place.

    A zero beside another is no sky. Rounded values are often zero by chance, so among them a
    region must fill most of a 3×3 box, where pixels that are blank already count too.
    """
    zero = window == 0
    if not zero.any():
        return
    if quantised:
        core = zero & (_box_count(zero | np.isnan(window)) >= 7)
        zero &= _box_count(core) > 0
    else:
        zero &= _box_count(zero) > 1
    np.copyto(window, np.nan, where=zero)


def _box_count(flags: Array) -> Array:
    padded = np.pad(flags.view(np.uint8), 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def parse_unit(text: str) -> Unit | None:
    """What a spelling such as "mK_CMB" or "1e-6 Compton-y" means, or None if it is unknown."""
    if text == "Tcmb":  # SPT-3G's software names the kind of unit, and holds temperatures in mK.
        return MICROKELVIN["m"], "temperature"
    word, factor = unicodedata.normalize("NFKC", text).lower().replace("μ", "u"), 1.0
    if scaled := POWER_OF_TEN.fullmatch(word):
        word, factor = scaled[2] or "1", float(f"1e{scaled[1]}")
    word = re.sub(r"\\(?:math)?rm|[\s_,${}()\[\]\\-]", "", word)
    if match := TEMPERATURE.fullmatch(word):
        return factor * MICROKELVIN[match[1]], "temperature"
    return next(
        ((factor, name) for name, own in DIMENSIONLESS.items() if own.fullmatch(word)), None
    )


def declared_unit(header: fits.Header, card: str = "BUNIT") -> str:
    """The unit in `card`, or else in the cards that speak for the whole HDU."""
    cards = (str(header.get(key) or "").strip() for key in (card, *UNIT_CARDS))
    unit = next((text for text in cards if text.lower() not in UNSTATED), "")
    if str(header.get("TEMPTYPE")).upper().startswith(("ANT", "RJ", "RAYL")):
        return f"{unit} antenna temperature".strip()
    return unit


def check_unweighted(header: Mapping[str, Any], label: str) -> None:
    """SPT-3G's software stores a map times its weight, with the weights beside it."""
    for card, content in (("ISWEIGHT", "weights"), ("WEIGHTED", "the sky times its weight")):
        if str(header.get(card)).upper() in ("T", "TRUE", "1"):
            raise InputError(
                f"{label} holds {content} ({card} = T), not a temperature. Divide the weights out "
                "of the map first, as spt3g.maps.RemoveWeights does, and give them as --ivar."
            )


def unit_in_names(declared: str, *names: object) -> str:
    """The declared unit, unless a name such as "T [mK]", "MAP_UK" or "COMPTON_Y" says more."""
    if declared and parse_unit(declared) != (1, "other"):
        return declared
    for name in (str(name or "").strip() for name in names):
        ending = re.search(r"(?i)[\[(](.+?)[\])]|(?:^|[_ ])([mun]k(?:_?cmb)?|k_?cmb)$", name)
        text = ending[1] or ending[2] if ending else name
        # Alone, K may be the band's name, and a number says nothing.
        quantity = (parse_unit(text) or (1, "other"))[1]
        if quantity in ("y", "tau") or (quantity == "temperature" and ending and not declared):
            return text
    return declared


def stated_unit(declared: str, option: str | None, label: str) -> Unit | None:
    """The unit that --unit gives, or else the file; None if both are silent."""
    if option is None and declared and parse_unit(declared) is None:
        raise InputError(
            f"{label} is in {declared!r}, which cannot be converted to µK of CMB temperature. "
            "Convert the map to K_CMB; or, if the header is wrong, pass --unit (K, mK, uK, y, or 1 "
            "to leave the values as they are)."
        )
    if option is not None and parse_unit(option or "1") is None:
        raise InputError(
            f"--unit {option!r} is unknown. Choose K, mK or uK (CMB temperature), y for Compton y, "
            "or 1 for any other dimensionless map. Convert any other map to one of these first."
        )
    return parse_unit(declared if option is None else option or "1")


def polarisation_convention(header: fits.Header) -> str | None:
    """COSMO, or IAU, in which U has the other sign. The card has two spellings."""
    return str(header.get("POLCCONV") or header.get("POLCONV") or "").upper() or None


def check_sample(
    sample: Array, declared: str, option: str | None, keep_zeros: bool, label: str
) -> None:
    """Speak up if a sample of a map is empty, or unlike the unit that the file or --unit gives."""
    sky = sample[np.isfinite(sample) & (keep_zeros | (sample != 0))].astype(float)
    if not sky.size:
        warn(
            f"{label} is zero or blank wherever it was sampled, and such pixels count as "
            "unobserved. Check the file; if its zeros are real values, pass --keep-zeros."
        )
        return
    # From the median deviation, which neither a monopole nor the Galaxy can raise.
    rms = 1.4826 * np.median(np.abs(sky - np.median(sky)))
    likely = next(name for most, name in LIKELY_UNITS.items() if rms < most)
    remedy = "Compton y: pass --unit y" if likely == "y" else f"in {likely}: pass --unit {likely}"

    def is_possible(unit: Unit | None) -> bool:
        low, high = POSSIBLE_RMS.get(unit[1], (0, np.inf)) if unit else (0, np.inf)
        # A map of a few halos is nearly 0 in most pixels, so its plain rms must be too low.
        return not unit or not (0 < sky.std() * unit[0] < low or rms * unit[0] > high)

    own, taken = parse_unit(declared), stated_unit(declared, option, label)
    if taken is None and USUAL_RMS[0] < rms < USUAL_RMS[1]:
        log.info(f"{label} states no unit: taking µK (rms {rms:.3g}). --unit names another.")
    elif taken is None:
        warn(
            f"{label} states no unit, so it is taken to be in µK, but its rms of {rms:.3g} is far "
            f"from the CMB's 100 µK. It may be {remedy}, or any other --unit (K, mK, uK, y or 1)."
        )
    elif option is not None and declared and own != taken:
        # It is no surprise to name a pure number, whose header has none or an impossible unit.
        is_number = own and own[0] == taken[0] and own[1] != "temperature"
        expected = taken[1] != "temperature" and (is_number or not is_possible(own))
        (log.info if expected else warn)(
            f"{label} says that it is in {declared!r}; following --unit {option} instead."
        )
    if taken and not is_possible(taken) and (option is None or own != taken):
        name = declared if option is None else option
        size = f"{rms * taken[0]:.2g}{' µK' * (taken[1] == 'temperature')}"
        confirm = f" If the unit is right, --unit {name} confirms it." * (option is None)
        warn(
            f"{label} is taken to be in the unit {name!r}, but its rms is then {size}, which no "
            f"real map has. It is likely {remedy}.{confirm}"
        )
