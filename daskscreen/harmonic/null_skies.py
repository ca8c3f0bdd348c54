"""Skies like a map but with no τ, for its mean field; and the checks that go with making them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daskscreen.physics.harmonics import divide
from daskscreen.physics.history import MapHistory
from daskscreen.physics.map_power import MapPower, completed
from daskscreen.physics.spectra import cmb
from daskscreen.physics.units import Array
from daskscreen.sky.checks import Check, check_dimming, check_end_of_power, check_sources, dimming
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import measure_spectrum
from daskscreen.sky.noise import NoiseLevel
from daskscreen.sky.small_scales import FineMap, SmallScales
from daskscreen.sky.stored import StoredMap
from daskscreen.tasks import Workspace


@dataclass(frozen=True, eq=False)
class NullSkies:
    """The `model` of such skies, and the map's `spectrum` that they have.

    `observed` is that spectrum without its cosmic variance: weights that followed it would lower
    τ by several per cent. `cleanest` is the map's power over the CMB's, where that is least.
    """

    model: SkyModel
    spectrum: Array
    observed: Array
    cleanest: float
    checks: list[Check]

    @classmethod
    def of(
        cls,
        space: Workspace,
        stored: StoredMap,
        footprint: Footprint,
        beam: Array,
        history: MapHistory,
        given: Array | None,
    ) -> Self:
        """The estimator ends where `beam` does. The noise is looked at as far as `history` goes."""
        grid, field, ivar = footprint.grid, stored.masked("I"), stored.fields.get("ivar")
        used, band = slice(len(beam)), len(history.amplitude) - 1
        sky = cmb(band) * np.pad(beam, (0, band + 1 - len(beam)), "edge") ** 2
        signal = sky * history.mean_square
        measured = measure_spectrum(space, footprint, field, band)
        spectrum = measured if given is None else completed(given[: band + 1], lambda: measured)
        fine = FineMap.of(space, footprint, field, band)
        scales = SmallScales.of(space, grid, fine, footprint.zone, ivar)

        noise = MapPower.of(measured, signal, history.kept_share, footprint.area).noise
        noise = np.clip(noise, 0, measured)
        level = NoiseLevel.of(space, stored.header, ivar, footprint)
        level = level.corrected(scales, np.array([measured - noise, noise]), exact=given is None)
        if level.is_even and not footprint.has_holes:  # The smaller scales then play no part.
            spectrum = spectrum[used]
            if given is None:
                spectrum = measure_spectrum(space, footprint, field, len(beam) - 1)
        model = SkyModel.like_map(spectrum, noise[: len(spectrum)], level, grid, history)

        observed = spectrum[used]
        if given is None:
            kept = history.kept_share[used]
            observed = MapPower.of(observed, signal[used], kept, footprint.area).observed
        whole = (history.mean_square[used] > 0.3) & (np.arange(len(beam)) > min(60, len(beam) / 4))
        ratios = [divide(some[used], signal[used])[whole] for some in (spectrum, measured)]
        cleanest = max((np.quantile(r, 0.2) for r in ratios if r.size), key=_mismatch, default=0)
        message = (
            f"Where it is cleanest, the map has {cleanest:.2g} times the CMB's power. Unless that "
            "is noise, τ's normalisation is wrong. Check --unit, --beam and --spectrum, and "
            "declare a --fourier-cut or a --transfer."
        )
        sources, _ = check_sources(scales)
        checks = [
            Check("large_scale_power", cleanest, 1, 0.7 < cleanest < 2, message),
            check_end_of_power(measured, sky[used], len(beam) / 4, "τ is then normalised wrongly."),
            sources._replace(message=sources.message.format(effect="")),
        ]
        if (found := dimming(space, stored, "I", footprint)) is not None:
            checks.append(check_dimming(found))
        return cls(model, spectrum, observed, cleanest, checks)


def _mismatch(ratio: float) -> float:
    return abs(np.log(max(ratio, 1e-300)))
