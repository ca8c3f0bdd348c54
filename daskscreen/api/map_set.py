"""From a run's options to its maps: the first, the one that gives T_L, and those compared."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from daskscreen.api.leg_options import leg_settings, with_stored_settings
from daskscreen.api.maps import open_map
from daskscreen.errors import InputError, NoBeamError, refuse_if
from daskscreen.io.layout import grid_of
from daskscreen.io.stores import is_store
from daskscreen.options import Source, describe, each
from daskscreen.options.inputs import MapOptions
from daskscreen.physics.estimators import Channel
from daskscreen.physics.units import quantity_of
from daskscreen.sky.legs import MapSet
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.user_maps import UserLegs, same_grid

# The options that say how any map's file is read, and not what one map holds.
READ_ALIKE = ("unit", "frame", "map_hdu", "map_field", "keep_zeros")
# The first map's own spectrum says nothing of another's.
NOT_SHARED = {"spectrum": None}


def open_map_set(sky: Source, options: Mapping[str, Any]) -> tuple[MapSet, tuple[Channel, ...]]:
    """The maps, and the channels of them all."""
    opened, large = open_map(sky, **vars(MapOptions.pick(options))), options.get("large")
    if large is not None:
        large = open_map(large, **{name: options.get(name) for name in READ_ALIKE})
        if not same_grid(one := grid_of(opened), other := grid_of(large)):
            raise InputError(
                f"The two legs are on different grids: {one}, {one.shape} pixels, and {other}, "
                f"{other.shape} pixels. Give --large on the map's own grid."
            )
    settings, channels = leg_settings(opened, options)
    first, sources = ObservedMap(opened, settings, describe(sky)), each(options.get("compare"))
    if large is not None:
        exact = options.get("method") != "bilinear"
        first = UserLegs(opened, settings, first.name, large=large, exact=exact)
    large_from = options.get("large_from")
    refuse_if(
        large is not None and (sources or large_from is not None),
        "--large-from and --compare filter their maps here, and --large is for legs that you "
        "filtered yourself. Leave out one or the other.",
    )
    refuse_if(
        large_from is not None and not settings.has_legs,
        "--large-from gives T_L, which mean and ksz do not use. Leave it out.",
    )
    shared = with_stored_settings(opened, options) | NOT_SHARED
    if large_from is not None:
        screening = [channel.name for channel in channels if channel.estimator.filtered]
        large_from = _other(first, "--large-from", large_from, shared | {"estimator": screening})
    compared = tuple(_other(first, "--compare", source, shared) for source in sources)
    channels = tuple(
        replace(c, map=number) for number in range(1 + len(compared)) for c in channels
    )
    return MapSet(first, large_from, compared), channels


def open_alike(source: Source, options: Mapping[str, Any]) -> xr.Dataset:
    """A further map. A file is read as the first map's is, and a store has been read before."""
    is_read = isinstance(source, xr.Dataset) or is_store(source)
    return open_map(source, **{} if is_read else {name: options.get(name) for name in READ_ALIKE})


def _other(
    first: ObservedMap, flag: str, source: Source, options: Mapping[str, Any]
) -> ObservedMap:
    sky, name, own = open_alike(source, options), describe(source), first.settings
    refuse_if(
        not same_grid(grid_of(sky), own.grid),
        f"{flag}: {name} covers {grid_of(sky)} with {grid_of(sky).shape} pixels, and the first map "
        f"{own.grid} with {own.grid.shape}. Put it on the first map's pixels, as pixell's "
        "enmap.extract or reproject.healpix2map do.",
    )
    held = {quantity_of(sky.attrs), quantity_of(first.header.attrs)}
    refuse_if(
        len(held) > 1 and ("other" not in held or "temperature" in held),
        f"{flag}: {name} holds {quantity_of(sky.attrs)}, unlike the first map. Give maps of one "
        "kind, or correct a header with --unit.",
    )
    try:
        settings, _ = leg_settings(sky, options, only_large=flag == "--large-from")
    except InputError as error:
        beam = " For this map, give it to import-map." * (isinstance(error, NoBeamError))
        raise InputError(f"{flag} {name}: {error.text}{beam}") from None
    refuse_if(
        own.has_legs and (settings.filters, settings.stokes) != (own.filters, own.stokes),
        f"{flag}: {name} was filtered otherwise than the first map. Give the original map, or "
        "filter both alike.",
    )
    return ObservedMap(sky, replace(settings, grid=own.grid), name)
