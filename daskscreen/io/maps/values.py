"""What a map's numbers mean: their unit, and which of them stand for unobserved sky."""

import re
import unicodedata

import numpy as np
from astropy.io import fits

from daskscreen.errors import InputError, log, warn
from daskscreen.physics.units import Array

# HEALPix's UNSEEN is −1.6375e30.
LARGEST_VALUE = 1e29
MICROKELVIN = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
TEMPERATURE = re.compile(r"(m|milli|u|mu|micro|n|)k(?:elvins?)?(?:cmb|thermo(?:dynamic)?)?")
DIMENSIONLESS = {"1", "none", "dimensionless", "unitless", "tau", "y", "comptony"}
UNSTATED = {"", "unknown", "n/a"}
# In µK. A map in mK has about 0.1, a filtered leg 1 or more, the CMB 100, the dipole 2000.
USUAL_RMS = (0.5, 2e4)
# The pixels that `blank_zeros` needs around those that it judges.
ZERO_HALO = 2


def as_float32(stored: Array, out: Array) -> Array:
    """Copy stored values, with NaN for infinities and UNSEEN."""
    with np.errstate(over="ignore", invalid="ignore"):
        out[...] = stored
    for wild in (out > LARGEST_VALUE, out < -LARGEST_VALUE):
        if wild.any():
            out[wild] = np.nan
    return out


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


def parse_unit(text: str) -> tuple[float, str] | None:
    """The factor to the unit used here, and that unit; None if there is no such factor."""
    word = unicodedata.normalize("NFKC", text).lower().replace("μ", "u")
    word = re.sub(r"\\(?:math)?rm|[\s_,${}()\[\]\\-]", "", word)
    if word in DIMENSIONLESS:
        return 1.0, ""
    match = TEMPERATURE.fullmatch(word)
    return (MICROKELVIN[match[1]], "uK") if match else None


def declared_unit(header: fits.Header, card: str = "BUNIT") -> str:
    """The unit in `card`, or else in the cards that speak for the whole HDU."""
    cards = (str(header.get(key) or "").strip() for key in (card, "BUNIT", "UNITS", "UNIT"))
    unit = next((text for text in cards if text.lower() not in UNSTATED), "")
    if str(header.get("TEMPTYPE")).upper().startswith(("ANT", "RJ", "RAYL")):
        return f"{unit} antenna temperature".strip()
    # SPT-3G's software names the kind of unit, and holds temperatures in mK.
    return "mK" if unit == "Tcmb" else unit


def check_unweighted(header: fits.Header | dict[str, object], label: str) -> None:
    """SPT-3G's software stores a map times its weight, with the weights beside it."""
    for card, content in (("ISWEIGHT", "weights"), ("WEIGHTED", "the sky times its weight")):
        if str(header.get(card)).upper() in ("T", "TRUE", "1"):
            raise InputError(
                f"{label} holds {content} ({card} = T), not a temperature. Divide the weights out "
                "of the map first, as spt3g.maps.RemoveWeights does, and give them as --ivar."
            )


def _option_unit(option: str) -> tuple[float, str]:
    if (parsed := parse_unit(option or "1")) is None:
        raise InputError(
            f"--unit {option!r} is unknown. Choose K, mK or uK (CMB temperature), or 1 for a "
            "dimensionless map. Convert any other map to one of these first."
        )
    return parsed


def stated_unit(declared: str, option: str | None, label: str) -> tuple[float, str] | None:
    """The same as `parse_unit`, from the option or else the header; None if both are silent."""
    parsed = parse_unit(declared)
    if option is not None:
        if _option_unit(option) != parsed and declared.strip().lower() not in UNSTATED:
            warn(f"{label} says that it is in {declared!r}; following --unit {option} instead.")
        return _option_unit(option)
    if parsed is None and declared.strip().lower() not in UNSTATED:
        raise InputError(
            f"{label} is in {declared!r}, which cannot be converted to µK of CMB temperature. "
            "Convert the map to K_CMB; or, if the header is wrong, pass --unit (K, mK, uK, or 1 "
            "to leave the values as they are)."
        )
    return parsed


def polarisation_convention(header: fits.Header) -> str | None:
    """COSMO, or IAU, in which U has the other sign. The card has two spellings."""
    return str(header.get("POLCCONV") or header.get("POLCONV") or "").upper() or None


def check_sample(sample: Array, has_unit: bool, keep_zeros: bool, label: str) -> None:
    """Speak up if a sample of a map is empty, or unlike the µK that it is taken to be in."""
    sky = sample[np.isfinite(sample) & (keep_zeros | (sample != 0))]
    if not sky.size:
        warn(
            f"{label} is zero or blank wherever it was sampled, and such pixels count as "
            "unobserved. Check the file; if its zeros are real values, pass --keep-zeros."
        )
    elif not has_unit:
        # From the median deviation, which neither a monopole nor the Galaxy can raise.
        rms = 1.4826 * np.median(np.abs(sky - np.median(sky)))
        if USUAL_RMS[0] < rms < USUAL_RMS[1]:
            log.info(f"{label} states no unit: taking µK (rms {rms:.3g}). --unit names another.")
        else:
            warn(
                f"{label} states no unit, so it is taken to be in µK, but its rms of {rms:.3g} is "
                "far from the CMB's 100 µK. Pass --unit (K, mK, uK, or 1 if it is dimensionless)."
            )
