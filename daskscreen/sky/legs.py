"""The fields that photometry reads: filtered here and cached, from a store, or the user's own."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if
from daskscreen.io.fields import ChunkFiles, Field, Thinned
from daskscreen.io.half_sampled import HalfSampled
from daskscreen.io.layout import map_dataset
from daskscreen.io.stores import THINNED, last_writes, open_fields, open_zarr
from daskscreen.physics.estimators import sampled
from daskscreen.physics.filters import fine_window
from daskscreen.physics.hardened import MapWeights
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.quadrature import stride_for
from daskscreen.physics.statistics import smoothed_spectrum
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.checks import dimming
from daskscreen.sky.filtering import LegFilters, divided_beam, leg_filters, split_legs
from daskscreen.sky.footprint import Footprint, trace_footprint
from daskscreen.sky.inpainting import inpaint, inpainted_by_own_spectrum, is_large
from daskscreen.sky.products import synthesised
from daskscreen.sky.small_scales import FineMap, SmallScales
from daskscreen.sky.sources import listed_sources, without_sources
from daskscreen.sky.stored import StoredMap
from daskscreen.sky.transforms import Sphere
from daskscreen.sky.user_legs import check_bands
from daskscreen.tasks import Scratch, Workspace, key_of

Fields = dict[str, Field]
# The curves from which a hardened store's filters follow.
WEIGHTS = ("sky_response", "weighting_spectrum")
BLOCKS = ("statistic", "block_row", "block_column")


@dataclass(frozen=True, eq=False)
class Legs:
    """One Stokes component's fields: `large`, `small`, any product maps, and the unfiltered `map`.

    `key` changes whenever their values do. Only legs that this program filtered have a footprint,
    filters, the `spectrum` that inpainted their holes, and the one that was `measured`. `sources`
    lists those that were masked, and `dimming` is what `checks.dimming` found. T_L may come from
    the legs `large_from`, and those of other maps may be `compared`. A user's store brings the
    `block_sums` of its small scales.
    """

    settings: LegSettings
    key: str
    fields: Fields
    ivar: Field | None
    footprint: Footprint | None = None
    filters: LegFilters | None = None
    spectrum: Array | None = None
    measured: Array | None = None
    dimming: Array | None = None
    sources: xr.Dataset | None = None
    block_sums: xr.DataArray | None = None
    large_from: "Legs | None" = None
    compared: tuple["Legs", ...] = ()

    @property
    def fine(self) -> FineMap:
        """The best field for a look at the noise and the sources."""
        filters = self.settings.filters
        if "fine" in self.fields:
            return FineMap(self.fields["fine"], fine_window(filters.lmax))
        own = filters.small(multipoles(filters.lmax))
        return FineMap(self.fields["small"], own if self.filters is None else self.filters.small)

    def small_scales(
        self, space: Workspace, tiles: Iterable[tuple[int, int]] | None = None
    ) -> SmallScales:
        """Stored sums serve only while no array that they were made from has been written."""
        stored = self.block_sums
        current = stored is not None and stored.attrs.get("made_from") == _state(self)
        known = np.asarray(stored) if current else None
        zone = self.footprint.zone if self.footprint else None
        return SmallScales.of(space, self.settings.grid, self.fine, zone, self.ivar, tiles, known)


def legs_of(
    sky: xr.Dataset, large: xr.Dataset | None, settings: LegSettings, scratch: Scratch, exact: bool
) -> list[Legs]:
    """The legs of each Stokes component. Only `exact` apertures need them to be band-limited."""
    stored = StoredMap.of(sky, scratch)
    if sky.attrs.get("kind") == "legs":
        _check_legs_store(sky, settings)
        footprint = _footprint(stored.fields, sky, settings)
        return [_from_store(stored.key, stored.fields, sky, settings, footprint)]
    stored = without_sources(stored, settings.margins, scratch)
    if large is not None:
        other, ivar = StoredMap.of(large, scratch), stored.fields.get("ivar")
        pairs = [{"small": stored.masked(s), "large": other.masked(s)} for s in settings.stokes]
        lmax, sources = settings.filters.lmax, listed_sources(stored.header)
        check_bands(settings.grid, pairs[0]["small"], pairs[0]["large"], lmax, exact)
        return [
            Legs(settings, stored.key + other.key, pair, ivar, sources=sources) for pair in pairs
        ]
    return [_cached_legs(stored, part, settings, scratch) for part in settings.stokes]


def write_legs_store(stored: StoredMap, settings: LegSettings, store: Scratch) -> None:
    """A store that stands in for the map: its legs, its footprint and its inverse variance."""
    field, space = stored.masked(settings.stokes), Workspace(store, "Tracing edges and holes")
    footprint = trace_footprint(space, settings.grid, field, settings.margins)
    kept = dict(footprint.fields)
    if "ivar" in stored.fields:
        kept["ivar"] = space.keep(stored.fields["ivar"], settings.grid.shape, "ivar")
    _write_legs(stored, settings, footprint, kept, store)


def cached_footprint(field: Field, key: str, settings: LegSettings, scratch: Scratch) -> Footprint:
    def build(store: Scratch) -> None:
        space = Workspace(store, "Tracing edges and holes")
        footprint = trace_footprint(space, settings.grid, field, settings.margins)
        header = map_dataset(settings.grid, {}, kind="footprint", **_footprint_attrs(footprint))
        store.finish_store(header, footprint.fields)

    address = scratch.cached_store("footprint", key_of(key, settings.margins), build)
    return _footprint(open_fields(address), open_zarr(address), settings)


def _cached_legs(stored: StoredMap, stokes: str, settings: LegSettings, scratch: Scratch) -> Legs:
    field, key = stored.masked(stokes), stored.key + stokes
    if settings.origin == "none":
        ivar, sources = stored.fields.get("ivar"), listed_sources(stored.header)
        return Legs(settings, key, {"map": field}, ivar, sources=sources)
    footprint = cached_footprint(field, key, settings, scratch)
    key = key_of(
        key,
        settings.as_options(),
        {name: sampled(a) for name, a in settings.products.items()},
        settings.spectrum if settings.needs_spectrum or footprint.has_holes else None,
        settings.beam if settings.needs_spectrum or settings.filters.on_product else None,
        settings.history if settings.needs_spectrum else None,
        None if settings.foreground is None else (settings.foreground, settings.disk),
    )
    build = partial(_write_legs, stored, replace(settings, stokes=stokes), footprint, {})
    address = scratch.cached_store("legs", key, build)
    fields = stored.fields | open_fields(address) | {"map": field}
    return _from_store(key, fields, open_zarr(address), settings, footprint)


def _write_legs(
    stored: StoredMap, settings: LegSettings, footprint: Footprint, beside: Fields, store: Scratch
) -> None:
    """Only the user's own store has arrays `beside` its legs."""
    space, sphere = Workspace(store, "Filtering"), Sphere(settings.grid, settings.filters.lmax)
    sky, field = stored.header, stored.masked(settings.stokes)
    spectrum = None if settings.spectrum is None else settings.spectrum[: sphere.lmax + 1]
    if spectrum is None and footprint.has_holes:
        measuring = Workspace(store, "Measuring the spectrum")
        inpainted = inpainted_by_own_spectrum(measuring, footprint, field, sphere.lmax)
        spectrum = inpainted.spectrum
    else:
        inpainted = inpaint(space, footprint, field, spectrum)
    alm = sphere.analyse(space, inpainted)
    measured = smoothed_spectrum(sphere.power(space, [alm])[0, 0], footprint.area)
    if spectrum is None or not (footprint.has_holes or settings.needs_spectrum):
        spectrum = measured
    from_strip = settings.spectrum is None and is_large(footprint)
    filters = leg_filters(settings, measured if from_strip else spectrum, footprint.area)
    legs: dict[str, Any] = split_legs(space, sphere, alm, filters)
    if settings.filters.name == "lensing-safe":  # Its T_S is mostly CMB, which hides the noise.
        legs["fine"] = synthesised(space, sphere, alm, fine_window(sphere.lmax), "fine")
    space.tidy()
    if beside:
        legs = {name: _in_full(space, settings, name, leg) for name, leg in legs.items()}

    options = settings.as_options()
    if settings.foreground is not None:
        options["disk"] = settings.disk  # The deprojection holds for this disk alone.
    attrs = {"kind": "legs", "band_limit": sphere.lmax, "settings": json.dumps(options)}
    header = map_dataset(settings.grid, {}, **sky.attrs | attrs | _footprint_attrs(footprint))
    if (found := dimming(space, stored, settings.stokes, footprint)) is not None:
        header.attrs["dimming"] = found.tolist()
    beam = divided_beam(settings)
    curves = {"spectrum": spectrum, "measured_spectrum": measured}
    curves |= {"large_filter": filters.large * beam, "divided_beam": beam}
    curves |= dict(zip(WEIGHTS, filters.weights or (), strict=False))
    header = header.assign({name: ("ell", curve) for name, curve in curves.items()})
    header = header.assign({name: ("tracer", a) for name, a in _weightings(settings).items()})
    header = header.assign({name: sky[name] for name in ("beam", "transfer") if name in sky})
    if beside:
        own = Legs(settings, "", legs, beside.get("ivar"), footprint, filters)
        sums = own.small_scales(Workspace(store, "Checking the map")).sums
        header["block_sums"] = BLOCKS, sums, {"made_from": _state(own)}
    store.finish_store(header.assign(listed_sources(sky).data_vars), legs | beside)


def _in_full(space: Workspace, settings: LegSettings, name: str, leg: Any) -> ChunkFiles:
    """A leg as a user's store has it: every pixel, and a thinned copy that is quicker to read."""
    if isinstance(samples := leg, HalfSampled):
        leg = space.keep(samples, settings.grid.shape, name)
        space.free(samples)
    stride = stride_for(settings.grid.nyquist, settings.band(name))
    if stride == 1 or (name == "small" and settings.products):
        return leg
    thinned = Thinned(leg, stride)
    return replace(leg, thinned=(stride, space.keep(thinned, thinned.shape, f"{THINNED}/{name}")))


def _from_store(
    key: str, fields: Fields, header: xr.Dataset, settings: LegSettings, where: Footprint
) -> Legs:
    weights = None
    if settings.filters.is_hardened:
        weights = MapWeights(*(header[name].values for name in WEIGHTS))
    filters = LegFilters.of(settings, header["large_filter"].values, weights)
    names = {"large", "small", "fine", "map", *settings.products} & set(fields)
    spectra = header["spectrum"].values, header.get("measured_spectrum", header["spectrum"]).values
    found = np.array(header.attrs["dimming"]) if "dimming" in header.attrs else None
    own = {name: fields[name] for name in names}, fields.get("ivar")
    stored = listed_sources(header), header.get("block_sums")
    return Legs(settings, key, *own, where, filters, *spectra, found, *stored)


def _state(legs: Legs) -> str:
    """What changes with the arrays from which the small scales are measured, or a part of them."""
    assert legs.footprint is not None
    fields = legs.fine.field, legs.footprint.zone, legs.ivar
    return " ".join(last_writes(f) if isinstance(f, ChunkFiles) else "-" for f in fields)


def _weightings(settings: LegSettings) -> dict[str, Array]:
    return {f"{name}_weighting": sampled(a, 256)[0] for name, a in settings.products.items()}


def _check_legs_store(sky: xr.Dataset, settings: LegSettings) -> None:
    source, again = (
        sky.encoding.get("source", "The store"),
        "Run filter again with that --estimator",
    )
    for name in ("large", *(settings.products or ["small"])):
        refuse_if(name not in sky, f"{source} has no {name}. {again}.")
    for name, values in _weightings(settings).items():
        same = np.allclose(sky.get(name, values), values, equal_nan=True)
        refuse_if(not same, f"{source} was made with another {name}. {again}.")
    same = np.allclose(divided_beam(settings), sky["divided_beam"])
    refuse_if(not same, f"{source} was filtered with another beam. Leave out --beam.")


def _footprint(fields: Fields, header: xr.Dataset, settings: LegSettings) -> Footprint:
    apodisation, weight, zone = (fields[name] for name in ("taper", "weight", "zone"))
    area, has_holes = header.attrs["area"], header.attrs["has_holes"]
    return Footprint(settings.grid, settings.margins, apodisation, weight, zone, area, has_holes)


def _footprint_attrs(footprint: Footprint) -> dict[str, Any]:
    return {"area": footprint.area, "has_holes": footprint.has_holes}
