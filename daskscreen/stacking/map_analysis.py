"""What a stack learns about its own map: its signal, its noise, and Gaussian skies like it."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from daskscreen.errors import log, warn
from daskscreen.objects.photometer import Photometer
from daskscreen.objects.tiles import Tile
from daskscreen.physics.harmonics import divide, integrate
from daskscreen.physics.map_power import MapPower, completed, departures
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import expected_cmb, map_power
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import measure_spectrum
from daskscreen.sky.leakage import leaked_by_block
from daskscreen.sky.legs import Legs, cached_footprint
from daskscreen.sky.noise import NoiseLevel
from daskscreen.sky.small_scales import FineMap, SmallScales
from daskscreen.tasks import Scratch, Workspace

SkyModels = dict[str, SkyModel]


@dataclass(frozen=True, eq=False)
class MapAnalysis:
    """One Stokes component of the map `sky`, around objects that lie in `tiles`.

    Each part is worked out when it is first needed. `kept` is the scratch that outlives the run.
    T_L is this map's, unless it comes from `large_from`.
    """

    sky: xr.Dataset
    legs: Legs
    photometer: Photometer
    tiles: frozenset[Tile]
    space: Workspace
    kept: Scratch
    large_from: "MapAnalysis | None" = None

    @property
    def large(self) -> "MapAnalysis":
        """The map of T_L."""
        return self.large_from or self

    @cached_property
    def footprint(self) -> Footprint:
        return self._footprint("small" if self.legs.settings.origin == "user" else "map")

    @cached_property
    def measured(self) -> Array:
        """The map's own spectrum."""
        if self.legs.measured is not None and "map" not in self.photometer.measured:
            return self.legs.measured
        return self._measured("map")

    @cached_property
    def given(self) -> Array | None:
        """--spectrum. The user's own legs have no map whose spectrum could complete it."""
        settings = self.legs.settings
        own = (
            partial(expected_cmb, settings) if settings.origin == "user" else lambda: self.measured
        )
        return (
            None
            if settings.spectrum is None
            else completed(settings.spectrum[: self._band + 1], own)
        )

    @cached_property
    def assumed_power(self) -> MapPower:
        """The signal and noise of the errors: those of --spectrum, or else of the map."""
        if self.given is not None:
            return map_power(self.legs.settings, self.given, 4 * math.pi)
        return map_power(self.legs.settings, self.measured, self.footprint.area)

    @cached_property
    def power(self) -> MapPower:
        """The signal and noise of the model, which follow the map where --spectrum does not."""
        settings = self.legs.settings
        if settings.origin == "user":
            spectrum = expected_cmb(settings) if self.given is None else self.given
            return map_power(settings, spectrum, 4 * math.pi)
        if self.given is None:
            return self.assumed_power
        # Only the scales that hold T_L's variance matter here.
        large, area = slice(settings.filters.lmax // 3), self.footprint.area
        if not any(departures(self.measured[large], self.given[large], area)):
            return self.assumed_power
        return map_power(settings, self.measured, self.footprint.area)

    @cached_property
    def scales(self) -> SmallScales:
        """Those around the objects."""
        legs, settings = self.legs, self.legs.settings
        if settings.origin != "none":
            return legs.small_scales(self.space, self.tiles)
        fine = FineMap.of(self.space, self.footprint, legs.fields["map"], settings.filters.lmax)
        zone = self.footprint.zone
        return SmallScales.of(self.space, settings.grid, fine, zone, legs.ivar, self.tiles)

    @cached_property
    def level(self) -> NoiseLevel:
        declared = NoiseLevel.of(self.space, self.sky, self.legs.ivar, self.footprint)
        level = declared.corrected(self.scales, self._parts, exact=self.given is None)
        if level.correction is not None:
            unlike = "is uneven" if self.legs.ivar is None else "does not follow --ivar"
            log.info(f"The map's noise {unlike}, so its pattern is measured from the map.")
        return level

    @cached_property
    def sky_models(self) -> SkyModels:
        """A model of the `map`, or with --large of each leg."""
        settings, given, ivar = self.legs.settings, self.given, self.legs.ivar
        grid, filters = settings.grid, settings.filters
        if settings.origin == "user":
            if ivar is not None:
                warn("With --large, the errors take the noise to be even. Give the unfiltered map.")
            ell = np.arange(filters.lmax + 1)
            windows = {"large": filters.large(ell), "small": filters.small(ell)}
            return {
                name: SkyModel(grid, self._measured(name) if given is None else given * window**2)
                for name, window in windows.items()
            }
        spectrum = self.measured if given is None else given
        if (unfiltered := self.photometer.measured.get("map")) and unfiltered.band_limited:
            if ivar is not None:
                warn(
                    "With mean or ksz on a band-limited map, such as one from HEALPix, the errors "
                    "take the noise to be even. --covariance jackknife does not."
                )
            return {"map": SkyModel(grid, spectrum)}
        noise = self.assumed_power.noise
        return {"map": SkyModel.like_map(spectrum, noise, self.level, grid, settings.history)}

    def at_objects(self, nodes: Nodes) -> tuple[float, float, float]:
        """Weighted means at the objects: the small scales' variance, the model's, and level²."""
        scales, level = self.scales, self.level
        weighted = any(weight is self.legs.ivar for weight in self.photometer.weights)
        weight, square = scales.count, scales.square
        if weighted:
            weight, square = scales.ivar, scales.weighted_square
        steady, varying = integrate(scales.window**2 * self._parts)
        model = steady * weight + varying * level.block_sums(scales, weighted)
        if level.correction is not None:
            model = model * level.correction.values
        counts = nodes.counts_at(*scales.centres)
        total = np.sum(counts * weight)
        found, expected = (divide(np.sum(counts * some), total) for some in (square, model))
        even = level.is_even or not total or varying <= 0
        return float(found), float(expected), 1.0 if even else max((expected - steady) / varying, 0)

    def leaked_power(self, nodes: Nodes) -> float:
        """⟨T_L·(T − T_L)⟩ at the objects, in µK²."""
        counts = self.scales.count * nodes.counts_at(*self.scales.centres)
        return float(divide(np.sum(self._leaked * counts), np.sum(counts)))

    @cached_property
    def _leaked(self) -> Array:
        lmin = self.legs.settings.filters.lmin
        return leaked_by_block(self.space, self.footprint, self.scales, self.power.signal, lmin)

    @property
    def _parts(self) -> Array:
        """The errors' spectrum: the part that is the same everywhere, and the noise."""
        noise = self.assumed_power.noise
        spectrum = (self.measured if self.given is None else self.given)[: len(noise)]
        noise = np.clip(noise, 0, spectrum)
        return np.array([spectrum - noise, noise])

    @property
    def _band(self) -> int:
        """Apertures on the unfiltered map see past --lmax."""
        settings = self.legs.settings
        wide = min(settings.band_limit, round(settings.grid.nyquist / 2))
        return max(settings.filters.lmax, wide * ("map" in self.photometer.measured))

    def _footprint(self, name: str) -> Footprint:
        legs = self.legs
        key = legs.key + name
        return legs.footprint or cached_footprint(legs.fields[name], key, legs.settings, self.kept)

    def _measured(self, name: str) -> Array:
        space = Workspace(self.space.scratch, "Measuring the spectrum")
        return measure_spectrum(space, self._footprint(name), self.legs.fields[name], self._band)
