"""The way of a run's maps to the fields that photometry reads.

Each is imported, cleared of sources, traced, inpainted and filtered, and each of those steps is
kept in scratch. A store from `filter_map` has been through them already.
"""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if
from daskscreen.physics.estimators import sampled
from daskscreen.physics.quadratic import MapWeights
from daskscreen.physics.quadrature import stride_for
from daskscreen.physics.statistics import smoothed_spectrum
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.filtering import FilteredMaps, Legs, leg_weights, synthesised
from daskscreen.sky.flat_tiles import Mosaic
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.inpainting import inpaint, inpainted_by_own_spectrum, is_large
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.sources import listed_sources, without_sources
from daskscreen.sky.tiled_product import EVERYWHERE, NOWHERE, Neighbourhood, TiledProduct
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import ChunkFiles, Field, Thinned
from daskscreen.storage.half_sampled import HalfSampled, held
from daskscreen.storage.layout import map_dataset
from daskscreen.storage.stores import THINNED, open_fields, open_zarr
from daskscreen.tasks import Scratch, Workspace, key_of

Fields = dict[str, Field]
# The curves from which a hardened store's filters follow.
WEIGHTS = ("sky_response", "weighting_spectrum")
BLOCKS = ("statistic", "block_row", "block_column")


@dataclass(frozen=True, eq=False)
class MapSet:
    """A run's maps, on one grid. T_S is the `first`'s, and that of each map `compared` with it.

    T_L is the first's too, unless it is taken `large_from` another.
    """

    first: ObservedMap
    large_from: ObservedMap | None = None
    compared: tuple[ObservedMap, ...] = ()

    @property
    def large(self) -> ObservedMap:
        """The map of T_L."""
        return self.large_from or self.first

    @property
    def footprints(self) -> list[Footprint]:
        """The footprints that the legs were filtered on, which objects must keep inside."""
        maps = self.first, self.large_from, *self.compared
        return [sky.legs.footprint for sky in maps if sky and sky.legs]

    def pairs(self) -> list["MapSet"]:
        """Each map of T_S with the map of its T_L, starting with the first."""
        return [self, *(MapSet(sky, self.large) for sky in self.compared)]

    def prepared(self, scratch: Scratch) -> list["MapSet"]:
        """The maps with their legs and product maps, for each Stokes component.

        A product map that is made by tiles is blank until it is asked for, `with_tiles`.
        """

        def apart(sky: ObservedMap) -> list[ObservedMap]:
            return _prepared(replace(sky, settings=replace(sky.settings, products={})), scratch)

        if self.large_from is None:
            sets = [MapSet(sky) for sky in _prepared(self.first, scratch)]
        else:
            pairs = zip(apart(self.first), apart(self.large_from), strict=True)
            sets = [MapSet(_with_large(self.first, *pair, scratch), pair[1]) for pair in pairs]
        for sky in self.compared:
            for part, (maps, own) in enumerate(zip(sets, apart(sky), strict=True)):
                if maps.first.legs:
                    own = _with_large(sky, own, maps.large, scratch, maps.first.tau_filter)
                sets[part] = replace(maps, compared=(*maps.compared, own))
        return sets

    def with_tiles(self, scratch: Scratch, near: Neighbourhood = EVERYWHERE) -> "MapSet":
        """The maps, with their tiled product maps made `near` some objects."""
        first, *compared = (_with_tiles(sky, scratch, near) for sky in (self.first, *self.compared))
        return replace(self, first=first, compared=tuple(compared))

    def around(
        self, tiles: frozenset[tuple[int, int]], depth: Field | None, work: Scratch
    ) -> "MapSet":
        """The maps, to be measured in `work`, around objects in these tiles with this weight."""
        near = partial(replace, tiles=tiles, space=Workspace(work, "Checking the map"))
        first = near(self.first, depth=depth)
        return MapSet(
            first, self.large_from and near(self.large_from), tuple(map(near, self.compared))
        )


def write_legs_store(sky: ObservedMap, scratch: Scratch, store: Scratch) -> None:
    """Write a store that stands in for a map: its legs, its footprint and its inverse variance."""
    (sky,) = without_sources(sky.imported(scratch), scratch).components(scratch)
    footprint = sky.traced(store=store, packed=store.prefix.is_slow)
    beside = dict(footprint.fields)
    if sky.ivar is not None:
        beside["ivar"] = Workspace(store, "Filtering").keep(sky.ivar, footprint.grid.shape, "ivar")
    _write_legs(sky, footprint, beside, store)


def _prepared(sky: ObservedMap, scratch: Scratch) -> list[ObservedMap]:
    sky = sky.imported(scratch)
    if sky.is_legs_store:
        _check_legs_store(sky.header, sky.settings)
        grid, margins = sky.settings.grid, sky.settings.margins
        return [
            _with_legs(
                sky, sky.header, Footprint.stored(grid, margins, sky.fields, sky.header.attrs)
            )
        ]
    parts = without_sources(sky, scratch).components(scratch)
    return [_filtered(part, scratch) for part in parts] if sky.settings.filtered else parts


def _filtered(sky: ObservedMap, scratch: Scratch) -> ObservedMap:
    """One component with its legs, which are made unless scratch holds them."""
    settings = sky.settings

    def trace(store: Scratch) -> None:
        footprint = sky.traced(store=store)
        header = map_dataset(settings.grid, {}, kind="footprint", **footprint.attrs)
        store.finish_store(header, footprint.fields)

    address = scratch.cached_store("footprint", key_of(sky.key, settings.margins), trace)
    footprint = Footprint.stored(
        settings.grid, settings.margins, open_fields(address), open_zarr(address).attrs
    )
    key = key_of(
        sky.key,
        settings.as_options() | {"known_to": settings.known_to},
        {name: sampled(a) for name, a in settings.products.items()},
        settings.spectrum if settings.needs_spectrum or footprint.has_holes else None,
        settings.beam if settings.needs_spectrum or settings.filters.on_product else None,
        settings.transfer if settings.needs_spectrum else None,
        None if settings.foreground is None else (settings.foreground, settings.disk),
    )
    address = scratch.cached_store("legs", key, partial(_write_legs, sky, footprint, {}))
    sky = replace(sky, key=key, fields={**sky.fields, **open_fields(address)})
    return _with_legs(sky, open_zarr(address), footprint)


def _write_legs(sky: ObservedMap, footprint: Footprint, beside: Fields, store: Scratch) -> None:
    """Inpaint and filter the map, and write T_L, T_S and their products.

    A user's own store has every pixel of them, and the arrays `beside` them.
    """
    settings, field = sky.settings, sky.fields["map"]
    sphere = Sphere(settings.grid, settings.filters.lmax)
    spectrum = None if settings.spectrum is None else settings.spectrum[: sphere.lmax + 1]
    with Workspace(store, "Filtering").chained() as space:
        if spectrum is None and footprint.has_holes:
            measuring = replace(space, label="Measuring the spectrum")
            inpainted = inpainted_by_own_spectrum(measuring, footprint, field, sphere.lmax)
            spectrum = inpainted.spectrum
        else:
            inpainted = inpaint(space, footprint, field, spectrum)
        alm = sphere.analyse(space, inpainted)
        measured = smoothed_spectrum(sphere.power(space, [alm])[0, 0], footprint.area)
        if spectrum is None or not (footprint.has_holes or settings.needs_spectrum):
            spectrum = measured
        from_strip = settings.spectrum is None and is_large(footprint)
        weights = leg_weights(settings, measured if from_strip else spectrum, footprint.area)
        legs = Legs.of(settings, footprint, spectrum, weights)
        fields = legs.fields(space, sphere, alm)
        # The checks see what a search for sources saw. And lensing-safe's T_S is mostly CMB.
        is_needed = sky.searched or settings.known_to or settings.filters.name == "lensing-safe"
        if is_needed and not settings.matches_sources:
            window = np.pad(settings.fine_window, (0, sphere.lmax))
            fields["fine"] = synthesised(space, sphere, alm, window, "fine")
        if beside:
            space.tidy()
            fields |= {
                name: own.field(own.made(space, fields)) for name, own in legs.tiled().items()
            }
            made, fields = fields, {n: _in_full(space, settings, n, f) for n, f in fields.items()}
            space.free(*(leg for leg in made.values() if isinstance(leg, HalfSampled)))
        sky = replace(sky, fields={**sky.fields, **fields, **beside}, legs=legs, space=space)
        header = _header(sky, legs, measured)
        space.tidy()
    if beside:
        header["block_sums"].attrs["made_from"] = sky.state
    store.finish_store(header, fields | beside)


def _header(sky: ObservedMap, legs: Legs, measured: Array) -> xr.Dataset:
    """What a store of legs holds besides its maps: how they were made, and what they showed."""
    settings, source = sky.settings, sky.header
    options = settings.as_options() | {"smooth_edges": settings.filters.smooth}
    if settings.foreground is not None:
        options["disk"] = settings.disk  # The deprojection holds for this disk alone.
    attrs = {"kind": "legs", "band_limit": settings.filters.lmax, "settings": json.dumps(options)}
    curves = {"spectrum": legs.spectrum, "measured_spectrum": measured}
    curves |= {"large_filter": sky.large_window, "divided_beam": settings.divided_beam}
    curves |= dict(zip(WEIGHTS, legs.weights or (), strict=False))
    values: dict[Any, Any] = {name: ("ell", curve) for name, curve in curves.items()}
    values |= {name: ("tracer", a) for name, a in _weightings(settings).items()}
    values |= {name: source[name] for name in ("beam", "transfer") if name in source}
    values |= {"block_sums": (BLOCKS, sky.scales.sums), **listed_sources(source).data_vars}
    if (found := sky.dimming) is not None:
        attrs["dimming"] = found.tolist()
    if legs.weights and sky.ivar is not None:
        attrs["mean_noise_power"] = sky.declared_level.mean_power
    attrs = source.attrs | attrs | legs.footprint.attrs
    return map_dataset(settings.grid, {}, **attrs).assign(values)


def _in_full(space: Workspace, settings: LegSettings, name: str, leg: Any) -> ChunkFiles:
    """A leg as a user's store has it: every pixel, and a thinned copy that is quicker to read."""
    if not isinstance(leg, ChunkFiles):
        leg = space.keep(leg, settings.grid.shape, name)
    stride = stride_for(settings.grid.nyquist, settings.band(name))
    if stride == 1 or (name == "small" and settings.products):
        return leg
    thinned = Thinned(leg, stride)
    return replace(leg, thinned=(stride, space.keep(thinned, thinned.shape, f"{THINNED}/{name}")))


def _with_legs(sky: ObservedMap, header: xr.Dataset, footprint: Footprint) -> ObservedMap:
    """A map whose fields hold the legs of a store, with what that store's `header` knows."""
    weights: Array | MapWeights = header["large_filter"].values
    if WEIGHTS[0] in header:
        weights = MapWeights(*(header[name].values for name in WEIGHTS))
    legs = Legs.of(sky.settings, footprint, header["spectrum"].values, weights)
    return replace(sky, legs=legs, known=header, fields={**_blank(legs), **sky.fields})


def _blank(legs: Legs) -> Fields:
    """The product maps that are made by tiles, with no tile made yet."""
    return {name: own.field(np.zeros(0)) for name, own in legs.tiled(NOWHERE).items()}


def _with_tiles(sky: ObservedMap, scratch: Scratch, near: Neighbourhood) -> ObservedMap:
    """A map with the tiles of its product, unless a user's store has all of that."""
    fields = dict(sky.fields)
    for name, product in sky.legs.tiled(near).items() if sky.legs else ():
        if not product.blocks or not isinstance(held(fields[name]), Mosaic):
            continue

        def build(store: Scratch, product: TiledProduct = product) -> None:
            made = product.made(Workspace(store, "Hardening"), sky.fields, "blocks")
            store.finish_store(xr.Dataset(attrs={"kind": "products"}), {"blocks": made})

        address = scratch.cached_store("products", key_of(sky.key, name, product.blocks), build)
        fields[name] = product.field(open_fields(address)["blocks"])
    return replace(sky, fields=fields)


def _with_large(
    opened: ObservedMap,
    own: ObservedMap,
    large: ObservedMap,
    scratch: Scratch,
    tau_filter: Array | None = None,
) -> ObservedMap:
    """Pair a map's `own` T_S with another's T_L, and make the products that `opened` asks for."""
    assert own.legs is not None and large.legs is not None
    settings = replace(own.settings, products=opened.settings.products)
    legs = own.legs.with_large(settings, large.legs, tau_filter)
    weightings = {name: sampled(a) for name, a in settings.products.items()}
    key = key_of(own.key, large.key, weightings, tau_filter)
    fields = {**own.fields, "large": large.fields["large"], **_blank(legs)}

    def build(store: Scratch) -> None:
        sphere = Sphere(settings.grid, settings.filters.lmax)
        made = {legs.large.tobytes(): fields["large"], legs.small.tobytes(): fields["small"]}
        with Workspace(store, "Filtering").chained() as space:
            maps = FilteredMaps(space, sphere, None, made).product_maps(legs.products)
            space.tidy()
        store.finish_store(map_dataset(settings.grid, {}, kind="products"), maps)

    if legs.products and not legs.is_tiled:
        fields |= open_fields(scratch.cached_store("products", key, build))
    return replace(own, settings=settings, key=key, fields=fields, legs=legs)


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
    same = np.allclose(settings.divided_beam, sky["divided_beam"])
    refuse_if(not same, f"{source} was filtered with another beam. Leave out --beam.")
