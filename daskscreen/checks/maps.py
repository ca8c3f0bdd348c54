"""The checks that need only a map: its sources, the end of its power, its mask, and its CMB."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from daskscreen.checks import Check
from daskscreen.errors import log
from daskscreen.physics.calibration import CmbComparison, CmbFit
from daskscreen.physics.filters import equivalent_fwhm
from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.map_power import cmb_spectrum, end_of_power
from daskscreen.physics.sensitivity import information, snr_gain
from daskscreen.physics.units import Array, quantity_of
from daskscreen.sky.map_set import MapSet
from daskscreen.sky.observed import ObservedMap

# A fault of the beam, the calibration or the large scales counts if it moves an amplitude by this.
NOTABLE_SHIFT = 0.03
# No higher --lmax is advised: the CMB's own beams and foregrounds leave little beyond it.
HIGHEST_LMAX = 10_000


def check_sources(sky: ObservedMap, effect: Callable[[Array], str] | None = None) -> Check:
    """The highest peak over the local rms, against the highest of Gaussian noise.

    `effect` says what a source at a pixel (y, x) does to the result.
    """
    chance, grid = math.sqrt(2 * math.log(max(sky.scales.count.sum(), 2))), sky.settings.grid
    peaks = sky.scales.peaks(limit := max(chance + 2, 6))
    if (snr := peaks[:, 2].max(initial=0)) < limit:
        return Check("bright_sources", snr, chance, True, "")
    y, x = pixel = peaks[peaks[:, 2].argmax(), :2]
    message = (
        f"The map has an unmasked source or cluster of {snr:.0f} times the local rms, at RA "
        f"{grid.ra(x) % 360:.3f}°, Dec {grid.dec(y):.3f}°. A source is in both legs, and so fakes "
        f"a τ that null tests miss.{effect(pixel) if effect else ''} To remove it, "
        f"{how_to_mask(sky)}."
    )
    return Check("bright_sources", snr, chance, False, message)


def how_to_mask(sky: ObservedMap) -> str:
    """The remedy for a source that is left in a map."""
    if "source_snr" not in sky.header:
        can_search = not sky.is_legs_store and "map" in sky.fields
        return "give --mask-sources 6" + " when the map is filtered" * (not can_search)
    if sky.header.attrs["mask_sources"] > 6:
        return "lower --mask-sources to 6"
    return "cut a hole there in the map's mask"


def how_to_declare_loss(sky: ObservedMap) -> str:
    """The remedy for large scales that a map has lost."""
    if any(sky.settings.transfer.cut) or "transfer" in sky.header:
        return "correct the Fourier cut or transfer function that was declared"
    return "declare it with --fourier-cut or --transfer"


def check_cmb(
    sky: ObservedMap, small: bool = True, large: bool = True, given: bool = False
) -> Iterator[Check]:
    """A map's spectrum, or the one `given`, against Planck's CMB through its beam and history.

    The map gives a stack's `small` scales, its `large` ones, or both.
    """
    settings, lmax = sky.settings, sky.settings.filters.lmax
    if settings.beam is None or quantity_of(sky.header.attrs) != "temperature":
        return
    spectrum = (sky.spectrum if given else sky.measured)[: lmax + 1]
    ends = [lmax, settings.known_to, sky.header.attrs.get("exact_to")]
    ends.append(end_of_power(spectrum, settings.expected_cmb, lmax // 4 + 10))
    # Below its first bin, a given spectrum is the map's own.
    band = int(np.argmax(spectrum != sky.measured[: lmax + 1])), 0.9 * min(filter(None, ends))
    # Q or U alone has most of its power in two thirds of the modes.
    area = sky.footprint.area / (1 if settings.stokes == "I" else 1.5)
    sampling = (math.inf, 0.0) if given else (area, sky.footprint.filled)
    curves = spectrum, settings.cmb, settings.assumed_beam
    fit = CmbComparison(*curves, settings.transfer, band, *sampling).fit()
    # A map for mean or ksz need not hold the CMB.
    if fit is None or not (sky.legs or 0.7 < fit.gain < 1.4):
        return
    factor = _amplitude_factor(sky, fit, small, large and bool(sky.legs)) if fit.faults else 1.0
    passed, declared = abs(factor - 1) < NOTABLE_SHIFT, equivalent_fwhm(settings.assumed_beam)
    found, remedies = [], []
    if "beam" in fit.faults:
        found.append(f"a beam of about {fit.fwhm:.2f}′ FWHM, not {declared:.3g}′")
        remedies.append("correct the beam, which is a FWHM in arcmin or a table of b_ℓ")
    if "gain" in fit.faults:
        found.append(f"a calibration of {fit.gain:.4g}")
        scale = f"divide the map by {fit.gain:.4g}" if fit.gain else "that the map holds the CMB"
        remedies.append(f"check the unit, or {scale}")
    if "loss" in fit.faults:
        ell = min(200, lmax)
        found.append(f"{fit.lost[ell]:.0%} of its amplitude lost at ℓ = {ell}")
        remedies.append(how_to_declare_loss(sky))
    message = (
        f"Against Planck's CMB, {'--spectrum' if given else 'the map'} has {' and '.join(found)}. "
        f"That multiplies a typical halo's amplitude by about {factor:.3g}. "
        f"To mend it, {'; '.join(remedies)}."
    )
    is_beam = "beam" in fit.faults
    yield Check("beam", fit.fwhm, declared, passed or not is_beam, message)
    if not (passed or is_beam):
        yield Check("large_scale_power", factor, 1, False, message)


def _amplitude_factor(sky: ObservedMap, fit: CmbFit, small: bool, large: bool) -> float:
    """A typical halo's profile on a map that is as the `fit` has it, over the model's.

    A profile follows the response on small scales, times ⟨T_L·T_CMB⟩/⟨T_L²⟩.
    """
    settings, factor = sky.settings, np.ones(())
    beam, cmb = settings.assumed_beam, settings.cmb * settings.transfer.mean_square
    observed = fit.response**2 * cmb + fit.noise
    if small:
        weights = information(settings.filters, fit.response * settings.transfer.mean, observed)
        factor *= divide(weights.sum(), weights @ divide(beam, fit.response))
    if large:
        spectra = fit.response * cmb, observed, beam * cmb * sky.power.kept, sky.power.observed
        true, variance, modelled, assumed = integrate(sky.large_window**2 * np.array(spectra))
        factor *= divide(true * assumed, variance * modelled)
    return float(factor)


def note_higher_lmax(maps: MapSet) -> None:
    """Say so if the maps go on past lmax, and a hardened stack would gain much from that."""
    sky, settings = maps.first, maps.first.settings
    lmax, reach = settings.filters.lmax, [HIGHEST_LMAX]
    for own in (sky, *maps.compared):
        reach += [own.settings.band_limit, own.header.attrs.get("exact_to", HIGHEST_LMAX)]
        reach += [own.header["beam"].size - 1] if "beam" in own.header else []
    if (top := min(reach) // 500 * 500) <= lmax or not sky.power.transfer[-1]:
        return
    # The response goes on as a Gaussian.
    response, beyond = settings.assumed_beam * settings.transfer.mean, np.arange(lmax + 1, top + 1)
    response = np.r_[response, np.clip(response[-1], 0, 1) ** (beyond / lmax) ** 2]
    signal, noise = cmb_spectrum(settings.stokes, top) * response**2, sky.power.noise
    ends = np.arange(top, lmax, -500)[::-1]
    ends = ends[response[ends] > 0.01]
    gains = [snr_gain(settings.filters, response[: n + 1], signal[: n + 1], noise) for n in ends]
    if (most := max(gains, default=1)) > 1.1:
        end, gain = next(
            (n, g) for n, g in zip(ends, gains, strict=True) if g > max(0.98 * most, 1.1)
        )
        log.info(
            f"--lmax {end} would raise the SNR of compact gas by about {gain - 1:.0%}, if the "
            f"noise stays white past ℓ = {lmax}."
        )


def check_end_of_power(sky: ObservedMap, start: float, lmax: int, harm: str) -> Check:
    """Whether the map's power falls off a cliff between these multipoles, which would do `harm`."""
    cmb = sky.settings.cmb * sky.settings.assumed_beam**2
    end = end_of_power(sky.measured[: lmax + 1], cmb[: lmax + 1], max(int(start), 10))
    digits = 2 - len(str(end))
    advised = int(math.floor((end or lmax) * 10.0**digits) / 10.0**digits)
    message = (
        f"The map's power ends near ℓ = {end}, below --lmax {lmax}. {harm} Give --lmax {advised}."
    )
    return Check("end_of_power", end or lmax, lmax, end is None, message)


def check_dimming(found: Array) -> Check:
    """Whether the map was multiplied by its apodised mask, from `Footprint.dimming`."""
    share, mask, count, plain, divided = found
    passed = not share
    if min(count, plain, divided) > 0:
        # The map is in the clear only if it surely looks better as it is than divided by the mask.
        as_it_is, undone = abs(math.log(plain)), abs(math.log(divided))
        passed = undone > 2 * as_it_is and undone - as_it_is > 4 / math.sqrt(count)
    message = (
        f"The map may have been multiplied by its apodised mask: {share:.1%} of the pixels that "
        f"are kept have a mask below 1. That is screening, with τ = {-math.log(mask or 1):.2g} "
        "there, and it biases a profile by up to 1e-4. Give --mask-threshold 0.99."
    )
    return Check("apodised_mask", share, 0, passed, message)


def tau_map_checks(sky: ObservedMap, spectrum: Array, lmax: int) -> list[Check]:
    """What τ's normalisation assumes of a map. The first check is of its power over the CMB's."""
    settings, used = sky.settings, slice(lmax + 1)
    whole = settings.transfer.mean_square[used] > 0.3
    whole &= multipoles(lmax) > min(60, (lmax + 1) / 4)
    ratios = [divide(c[used], settings.expected_cmb[used])[whole] for c in (spectrum, sky.measured)]
    lows = [np.quantile(ratio, 0.2) for ratio in ratios if ratio.size]
    cleanest = max(lows, key=lambda low: abs(np.log(max(low, 1e-300))), default=0)
    message = (
        f"Where it is cleanest, the map has {cleanest:.2g} times the CMB's power. Unless that "
        "is noise, τ's normalisation is wrong. Check --unit, --beam and --spectrum, and if "
        f"the map has lost power, {how_to_declare_loss(sky)}."
    )
    checks = [
        Check("large_scale_power", cleanest, 1, 0.7 < cleanest < 2, message),
        check_end_of_power(sky, (lmax + 1) / 4, lmax, "τ is then normalised wrongly."),
        check_sources(sky),
    ]
    return checks if (found := sky.dimming) is None else [*checks, check_dimming(found)]
