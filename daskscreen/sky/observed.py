"""A map, and all that is learnt from it: footprint, spectrum, noise, and Gaussian skies like it."""

import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from daskscreen.errors import log, warn
from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.map_power import MapPower, completed, departures
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.sensitivity import white_share
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.filtering import Legs
from daskscreen.sky.footprint import Footprint, trace_footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import measure_spectrum
from daskscreen.sky.leakage import leaked_by_block
from daskscreen.sky.small_scales import NoiseLevel, SmallScales, TotalVarianceWeight, high_passed
from daskscreen.sky.stored import masked, stored_fields
from daskscreen.storage.fields import ChunkFiles, Field
from daskscreen.storage.stores import last_writes
from daskscreen.tasks import Scratch, Workspace


@dataclass(frozen=True, eq=False)
class ObservedMap:
    """A map on its way through the rooms. It stays with the client, and tasks get its `fields`.

    It starts as its `header`, the lazy Dataset, with `settings` that hold its beam and transfer
    function, and a `name` for messages. Once `imported` it has `fields`, and a `key` that changes
    with their values. A search for sources leaves the footprint that it last `searched`. Each of
    its `components` has the masked field "map". Filtering adds "large", "small" and the product
    maps, the `legs` that made them, and what was `known` by then.

    The rest is measured in `space` when it is first needed. The noise is looked at in the `tiles`
    that hold objects, or else everywhere. They may be weighted by this map's `depth`.
    """

    header: xr.Dataset
    settings: LegSettings
    name: str = "the map"
    fields: Mapping[str, Field] = field(default_factory=dict)
    key: str = ""
    searched: Footprint | None = None
    legs: Legs | None = None
    known: xr.Dataset = field(default_factory=xr.Dataset)
    space: Workspace = field(default_factory=Workspace)
    tiles: frozenset[tuple[int, int]] | None = None
    depth: Field | None = None

    def imported(self, scratch: Scratch) -> Self:
        fields, key = stored_fields(self.header, scratch)
        return replace(self, fields=fields, key=key)

    def components(self, scratch: Scratch) -> list[Self]:
        """An imported map for each Stokes component of the settings."""
        return [
            replace(
                self,
                settings=replace(self.settings, stokes=part),
                fields={**self.fields, "map": masked(self.fields, part)},
                key=self.key + part,
            )
            for part in self.settings.stokes
        ]

    @property
    def ivar(self) -> Field | None:
        return self.fields.get("ivar")

    @property
    def is_legs_store(self) -> bool:
        """Whether the user gave a store from `filter_map`, and not the map itself."""
        return self.header.attrs.get("kind") == "legs"

    @property
    def large_window(self) -> Array:
        """The filter of this map's T_L, after any division by the beam."""
        if self.legs is None:
            return self.settings.filters.large(multipoles(self.settings.filters.lmax))
        return self.legs.large * self.settings.divided_beam

    @property
    def tau_filter(self) -> Array | None:
        """The filter through which a hardened product map holds τ."""
        products = self.legs.products.values() if self.legs else ()
        return next((some.responses.get("tau") for some in products), None)

    @cached_property
    def footprint(self) -> Footprint:
        return self.legs.footprint if self.legs else self.traced()

    @cached_property
    def measured(self) -> Array:
        """The map's own spectrum, in µK² sr."""
        if self.legs is None or self.settings.unfiltered:
            return self.spectrum_of("map", self.footprint, self._band)
        return np.asarray(self.known.get("measured_spectrum", self.legs.spectrum))

    @cached_property
    def given(self) -> Array | None:
        """The spectrum that the user gave, completed below its first bin."""
        if (given := self.settings.spectrum) is None:
            return None
        return completed(given[: self._band + 1], lambda: self.measured)

    @property
    def spectrum(self) -> Array:
        """The spectrum that the errors assume: the one given, or else the map's own."""
        return self.measured if self.given is None else self.given

    @cached_property
    def assumed_power(self) -> MapPower:
        """The signal and the noise in the `spectrum`."""
        area = self.footprint.area if self.given is None else 4 * math.pi
        return self.settings.power(self.spectrum, area)

    @cached_property
    def power(self) -> MapPower:
        """The signal and noise of the model, which follow the map where --spectrum does not."""
        # Only the scales that hold T_L's variance matter here.
        large, area = slice(self.settings.filters.lmax // 3), self.footprint.area
        if self.given is None or not any(departures(self.measured[large], self.given[large], area)):
            return self.assumed_power
        return self.settings.power(self.measured, area)

    @property
    def parts(self) -> Array:
        """The `spectrum` in two rows: the part that is the same everywhere, and the noise."""
        spectrum = self.spectrum[: self.settings.filters.lmax + 1]
        noise = np.clip(self.assumed_power.noise, 0, spectrum)
        return np.array([spectrum - noise, noise])

    @cached_property
    def scales(self) -> SmallScales:
        """The high-passed map's variance and peaks by block, in the tiles that hold objects."""
        sums = self.known.get("block_sums")
        if sums is not None and self.is_legs_store and sums.attrs.get("made_from") != self.state:
            sums = None
        known = None if sums is None else sums.values
        with self.space.chained() as space:
            grid, (fine, window, zone) = self.settings.grid, self._fine(space)
            return SmallScales.of(space, grid, fine, window, zone, self.ivar, self.tiles, known)

    @property
    def dimming(self) -> Array | None:
        """The evidence that the map was multiplied by its apodised mask, if it has one."""
        if (mask := self.fields.get("apodisation")) is None:
            return None
        return self.footprint.dimming(self.space, self.fields["map"], mask, self.ivar)

    @property
    def state(self) -> str:
        """A stamp of the arrays behind the `scales`, which changes if one is written or sliced."""
        fine, _, zone = self._fine(self.space)
        arrays = fine, zone, self.ivar
        return " ".join(last_writes(a) if isinstance(a, ChunkFiles) else "-" for a in arrays)

    @cached_property
    def declared_level(self) -> NoiseLevel:
        """The pattern of the noise, as the inverse variance has it."""
        return NoiseLevel.of(self.space, self.header, self.ivar, self.footprint)

    def total_variance_weight(self) -> TotalVarianceWeight:
        """The weights of a hardened stack, from the inverse variance and the spectrum alone."""
        settings, power = self.settings, self.assumed_power
        response = settings.assumed_beam * settings.transfer.mean
        share = white_share(settings.filters, response, power.observed, power.noise)
        # A slice of stored legs keeps the weights of the whole.
        known = self.known.attrs.get("mean_noise_power")
        level = NoiseLevel.of(self.space, self.header, self.ivar, self.footprint, known)
        return TotalVarianceWeight(level, max(share, 1e-3))

    def block_weights(self, nodes: Nodes) -> Array:
        """The objects in each block of the `scales`, times any weight that they have over ivar."""
        scales, counts = self.scales, nodes.counts_at(*self.scales.centres)
        if isinstance(self.depth, TotalVarianceWeight):
            return counts * self.depth.over_ivar(
                divide(scales.ivar, scales.count), scales.rows[:, 0]
            )
        return counts

    @cached_property
    def level(self) -> NoiseLevel:
        """The pattern of the noise, put right where the map shows another."""
        level = self.declared_level.corrected(self.scales, self.parts, exact=self.given is None)
        if level.correction is not None:
            unlike = "is uneven" if self.ivar is None else "does not follow --ivar"
            log.info(f"The map's noise {unlike}, so its pattern is measured from the map.")
        return level

    @cached_property
    def sky_models(self) -> dict[str, SkyModel]:
        """Gaussian skies like this one, by the name of the field that they stand for."""
        settings, grid = self.settings, self.settings.grid
        if settings.unfiltered and settings.band_limit < grid.lmax:
            if self.ivar is not None:
                warn(
                    "With mean or ksz on a band-limited map, such as one from HEALPix, the errors "
                    "take the noise to be even. --covariance jackknife does not."
                )
            return {"map": SkyModel(grid, self.spectrum)}
        noise = self.assumed_power.noise
        return {"map": SkyModel.like_map(self.spectrum, noise, self.level, grid, settings.transfer)}

    def at_objects(self, nodes: Nodes) -> tuple[float, float, float]:
        """Weighted means at the objects: the small scales' variance, the model's, and level²."""
        scales, level = self.scales, self.level
        weight, square = scales.count, scales.square
        if weighted := self.depth is not None:
            weight, square = scales.ivar, scales.weighted_square
        steady, varying = integrate(scales.window**2 * self.parts[:, : len(scales.window)])
        model = steady * weight + varying * level.block_sums(scales, weighted)
        if level.correction is not None:
            model = model * level.correction.values
        counts = self.block_weights(nodes)
        total = np.sum(counts * weight)
        found, expected = (divide(np.sum(counts * some), total) for some in (square, model))
        even = level.is_even or not total or varying <= 0
        return float(found), float(expected), 1.0 if even else max((expected - steady) / varying, 0)

    def leaked_power(self, nodes: Nodes) -> float:
        """⟨T_L·(T − T_L)⟩ at the objects, in µK²."""
        counts = self.scales.count * nodes.counts_at(*self.scales.centres)
        return float(divide(np.sum(self._leaked * counts), np.sum(counts)))

    def traced(
        self, name: str = "map", store: Scratch | None = None, packed: bool = True
    ) -> Footprint:
        """Trace one field's edges and holes, into a `store` or else the workspace."""
        store = store or (self.space.scratch and self.space.scratch / uuid.uuid4().hex)
        space, settings = Workspace(store, "Tracing edges and holes"), self.settings
        return trace_footprint(
            space, settings.grid, self.fields[name], settings.margins, self.searched, packed
        )

    def spectrum_of(self, name: str, footprint: Footprint, lmax: int) -> Array:
        space = replace(self.space, label="Measuring the spectrum")
        return measure_spectrum(space, footprint, self.fields[name], lmax)

    @cached_property
    def _leaked(self) -> Array:
        lmin = self.settings.filters.lmin
        return leaked_by_block(self.space, self.footprint, self.scales, self.power.signal, lmin)

    @property
    def _band(self) -> int:
        """The spectrum's last multipole. Apertures on the unfiltered map see past --lmax."""
        settings = self.settings
        wide = min(settings.band_limit, round(settings.grid.nyquist / 2))
        return max(settings.filters.lmax, wide * settings.unfiltered)

    def _fine(self, space: Workspace) -> tuple[Field, Array, Field | None]:
        """The high-passed field that best shows noise and sources, its filter, and its zones."""
        footprint, window = self.footprint, self.settings.fine_window
        if self.legs is None:
            return high_passed(space, footprint, self.fields["map"], window), window, footprint.zone
        if "fine" in self.fields:
            return self.fields["fine"], window, footprint.zone
        return self.fields["small"], self.legs.small, footprint.zone
