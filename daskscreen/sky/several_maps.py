"""The legs of several maps on one grid: T_L from one of them, and T_S from each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import xarray as xr

from daskscreen.io.layout import map_dataset
from daskscreen.io.stores import open_fields
from daskscreen.physics.estimators import sampled
from daskscreen.physics.units import Array
from daskscreen.settings import LegSettings
from daskscreen.sky.legs import Legs, legs_of
from daskscreen.sky.products import RefilteredLegs
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Scratch, Workspace, key_of


class OpenMap(NamedTuple):
    """A map, how its legs are made, and its name in messages."""

    sky: xr.Dataset
    settings: LegSettings
    name: str


@dataclass(frozen=True, eq=False)
class MapSet:
    """The `first` map, and those `compared` with it.

    T_L is the first's, or that of the map `large_from`, or the user's own `large` leg.
    """

    first: OpenMap
    large: xr.Dataset | None = None
    large_from: OpenMap | None = None
    compared: tuple[OpenMap, ...] = ()

    def legs(self, scratch: Scratch, exact: bool) -> list[Legs]:
        """The first map's legs for each Stokes component, with those of the others in them."""

        def apart(some: OpenMap) -> list[Legs]:
            return legs_of(some.sky, None, replace(some.settings, products={}), scratch, exact)

        sky, settings, _ = self.first
        if self.large_from is None:
            joined = legs_of(sky, self.large, settings, scratch, exact)
        else:
            pairs = zip(apart(self.first), apart(self.large_from), strict=True)
            joined = [_with_large(own, large, settings, scratch) for own, large in pairs]
        for some in self.compared:
            for part, (first, own) in enumerate(zip(joined, apart(some), strict=True)):
                if first.filters is not None:
                    large, tau_filter = first.large_from or first, first.filters.tau_filter
                    own = _with_large(own, large, some.settings, scratch, tau_filter)
                joined[part] = replace(first, compared=(*first.compared, own))
        return joined


def _with_large(
    own: Legs, large: Legs, settings: LegSettings, scratch: Scratch, tau_filter: Array | None = None
) -> Legs:
    """One map's legs with another's T_L, and the product maps of that pair."""
    assert own.filters is not None and large.filters is not None
    filters = own.filters.with_large(settings, large.filters, tau_filter)
    weightings = {name: sampled(a) for name, a in settings.products.items()}
    key = key_of(own.key, large.key, weightings, tau_filter)
    fields = own.fields | {"large": large.fields["large"]}

    def build(store: Scratch) -> None:
        space, sphere = Workspace(store, "Filtering"), Sphere(settings.grid, settings.filters.lmax)
        legs = (filters.large, fields["large"]), (filters.small, fields["small"])
        maps = RefilteredLegs(space, sphere, legs).product_maps(filters.products)
        space.tidy()
        store.finish_store(map_dataset(settings.grid, {}, kind="products"), maps)

    if filters.products:
        fields |= open_fields(scratch.cached_store("products", key, build))
    large = replace(large, compared=())
    return replace(
        own, settings=settings, key=key, fields=fields, filters=filters, large_from=large
    )
