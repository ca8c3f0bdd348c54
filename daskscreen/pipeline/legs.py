"""The fields that photometry reads: filtered here and cached, from a store, or given."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import InputError
from daskscreen.io.fields import Field, Thinned
from daskscreen.io.layout import map_dataset
from daskscreen.io.outputs import new_store
from daskscreen.io.paths import PathLike
from daskscreen.io.stores import THINNED, finish_store, open_fields, open_store, open_zarr
from daskscreen.options import Source, commands, describe, takes
from daskscreen.options.measurement import MapOptions
from daskscreen.physics.units import Array
from daskscreen.pipeline import engine
from daskscreen.pipeline.exact import stride_for
from daskscreen.pipeline.filtering import Recipe, large_filter, split_legs
from daskscreen.pipeline.footprint import Footprint, trace_footprint
from daskscreen.pipeline.given import check_bands, check_same_grid
from daskscreen.pipeline.maps import input_paths, masked, open_map, stored
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.photometer import Photometer
from daskscreen.pipeline.preparation import measure_spectrum, prepare, spectrum_of
from daskscreen.pipeline.scratch import cached_store, key_of, scratch_folder
from daskscreen.pipeline.sphere import Sphere
from daskscreen.pipeline.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Legs:
    """One Stokes component's fields: `large` and `small` or `product_*`, and the unfiltered `map`.

    Only legs that were filtered here have a footprint, a recipe, and the map's spectrum.
    `key` changes whenever their values do.
    """

    key: str
    fields: dict[str, Field]
    ivar: Field | None
    footprint: Footprint | None = None
    recipe: Recipe | None = None
    spectrum: Array | None = None

    def photometer(self, method: Method) -> Photometer:
        weights = [self.footprint.weight] if self.footprint else []
        if self.ivar is not None and method.ivar_weights:
            weights.append(self.ivar)
        zone = self.footprint.zone if self.footprint else None
        probes, step = method.probes(), method.stamp_step
        return Photometer(method.grid, probes, self.fields, step, tuple(weights), zone)


@takes(*commands.FILTER)
def filter_map(
    sky: Source,
    out: PathLike,
    *,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Split a map into its large- and small-scale legs, as a store that stands in for the map."""
    with new_store(out, overwrite) as draft, scratch_folder(scratch, draft / "work") as folder:
        opened, _ = open_maps(sky, options)
        method = Method.of(opened, options)
        if opened.attrs.get("kind") == "legs" or method.unfiltered or len(method.stokes) > 1:
            raise InputError(
                "filter takes an unfiltered map, one --stokes component, and screening estimators."
            )
        engine.check_workers(input_paths(sky, *options.values()), folder)
        if method.foreground is not None:
            opened.attrs["deproject"] = describe(options["deproject"])
        fields, _ = stored(opened, folder)
        field = masked(fields, method.stokes)
        space = Workspace(draft, "Tracing edges and holes")
        footprint = trace_footprint(space, method.grid, field, method.margins)
        kept = dict(footprint.fields)
        if "ivar" in fields:
            kept["ivar"] = space.keep(fields["ivar"], method.grid.shape, "ivar")
        _write_legs(opened, method, field, footprint, kept, draft, lasting=True)
    return open_store(out)


def open_maps(sky: Source, options: dict[str, Any]) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The map, and the large leg if it is given."""
    reading = vars(MapOptions.pick(options))
    opened = open_map(sky, **reading)
    if options.get("large") is None:
        return opened, None
    large = open_map(options["large"], **reading | dict.fromkeys(("mask", "ivar", "beam")))
    check_same_grid(opened, large)
    return opened, large


def legs_of(sky: xr.Dataset, large: xr.Dataset | None, method: Method, scratch: Path) -> list[Legs]:
    """The legs of each Stokes component."""
    fields, key = stored(sky, scratch)
    if sky.attrs.get("kind") == "legs":
        _check_legs_store(sky, method)
        return [_from_store(key, fields, sky, method, _footprint(fields, sky, method))]
    if large is not None:
        others, other_key = stored(large, scratch)
        pairs = [{"small": masked(fields, s), "large": masked(others, s)} for s in method.stokes]
        small, lmax = pairs[0]["small"], method.filters.lmax
        check_bands(method.grid, small, pairs[0]["large"], lmax, not method.bilinear)
        return [Legs(key + other_key, pair, fields.get("ivar")) for pair in pairs]
    return [_component(sky, fields, key + part, part, method, scratch) for part in method.stokes]


def cached_footprint(field: Field, key: str, method: Method, scratch: Path) -> Footprint:
    def build(folder: Path) -> None:
        space = Workspace(folder, "Tracing edges and holes")
        footprint = trace_footprint(space, method.grid, field, method.margins)
        header = map_dataset(method.grid, {}, kind="footprint", **_footprint_attrs(footprint))
        finish_store(folder, header, footprint.fields)

    address = cached_store(scratch, "footprint", key_of(key, method.margins), build)
    return _footprint(open_fields(address), open_zarr(address), method)


def _component(
    sky: xr.Dataset, fields: dict[str, Field], key: str, part: str, method: Method, scratch: Path
) -> Legs:
    field = masked(fields, part)
    if not method.filtering:
        return Legs(key, {"map": field}, fields.get("ivar"))
    footprint = cached_footprint(field, key, method, scratch)
    key = key_of(
        key,
        method.filter_settings(),
        method.products,
        method.spectrum if method.shaped or footprint.has_holes else None,
        method.beam if method.shaped or method.filters.on_product else None,
        None if method.foreground is None else (method.foreground, method.disk),
    )
    build = partial(_write_legs, sky, method, field, footprint, {})
    address = cached_store(scratch, "legs", key, build)
    fields = fields | open_fields(address) | {"map": field}
    return _from_store(key, fields, open_zarr(address), method, footprint)


def _write_legs(
    sky: xr.Dataset,
    method: Method,
    field: Field,
    footprint: Footprint,
    others: dict[str, Field],
    folder: Path,
    lasting: bool = False,
) -> None:
    """Legs that are `lasting` get thinned copies, which speed up their many later readings."""
    space, sphere = Workspace(folder, "Filtering"), Sphere(method.grid, method.filters.lmax)
    spectrum = None
    if footprint.has_holes or method.shaped:
        given = method.spectrum
        measure = partial(measure_spectrum, Workspace(folder, "Measuring the spectrum"))
        spectrum = (
            measure(footprint, field, sphere.lmax) if given is None else given[: sphere.lmax + 1]
        )
    recipe = Recipe.of(method, large_filter(method, spectrum))
    alm = sphere.analyse(space, prepare(space, footprint, field, spectrum))
    if spectrum is None:
        spectrum = spectrum_of(space, sphere, alm, footprint)
    legs: dict[str, Any] = split_legs(space, sphere, alm, recipe)
    space.tidy()
    for name, probe in method.probes().items():
        if lasting and (stride := stride_for(method.grid, probe.band)) > 1:
            thinned = Thinned(legs[name], stride)
            copy = space.keep(thinned, thinned.shape, f"{THINNED}/{name}")
            legs[name] = replace(legs[name], thinned=(stride, copy))

    settings = method.filter_settings()
    if method.foreground is not None:
        settings["disk"] = method.disk  # The deprojection holds for this disk alone.
    attrs = {"kind": "legs", "band_limit": sphere.lmax, "settings": json.dumps(settings)}
    header = map_dataset(method.grid, {}, **sky.attrs | attrs | _footprint_attrs(footprint))
    curves = {"spectrum": spectrum, "large_filter": recipe.large, "divided_beam": recipe.beam}
    header = header.assign({name: ("ell", curve) for name, curve in curves.items()})
    finish_store(folder, header.assign(sky[["beam"]] if "beam" in sky else {}), legs | others)


def _from_store(
    key: str, fields: dict[str, Field], header: xr.Dataset, method: Method, footprint: Footprint
) -> Legs:
    recipe = Recipe.of(method, header["large_filter"].values)
    wanted = {name: fields[name] for name in ("small", *method.probes())}
    return Legs(key, wanted, fields.get("ivar"), footprint, recipe, header["spectrum"].values)


def _check_legs_store(sky: xr.Dataset, method: Method) -> None:
    source = sky.encoding.get("source", "The store")
    if missing := [name for name in method.probes() if name not in sky]:
        raise InputError(f"{source} has no {missing[0]}. Run filter again with that --estimator.")
    divided = Recipe.of(method, sky["large_filter"].values).beam
    if not np.allclose(divided, sky["divided_beam"]):
        raise InputError(f"{source} was filtered with another beam. Leave out --beam.")


def _footprint(fields: dict[str, Field], header: xr.Dataset, method: Method) -> Footprint:
    taper, weight, zone = (fields[name] for name in ("taper", "weight", "zone"))
    area, has_holes = header.attrs["area"], header.attrs["has_holes"]
    return Footprint(method.grid, method.margins, taper, weight, zone, area, has_holes)


def _footprint_attrs(footprint: Footprint) -> dict[str, Any]:
    return {"area": footprint.area, "has_holes": footprint.has_holes}
