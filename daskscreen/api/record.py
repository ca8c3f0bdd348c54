"""The settings that an output records."""

from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from daskscreen import __version__
from daskscreen.api.run_file import check_objects, objects_among, run_entries, run_text
from daskscreen.io.results import LENSING_CAUTION, portable
from daskscreen.io.stores import stamp
from daskscreen.options import Options, Source, commands, describe, each
from daskscreen.physics.filters import CUTS
from daskscreen.physics.units import quantity_of
from daskscreen.settings import StackSettings


def recorded(
    groups: Iterable[type[Options]], options: Mapping[str, Any], **resolved: Any
) -> dict[str, Any]:
    """Every option of these groups as JSON holds it: as `resolved`, as given, or its default."""
    given = {name: value for group in groups for name, value in vars(group.pick(options)).items()}
    given.pop("config", None)  # It has given its values to the others.
    return {name: describe(value) for name, value in (given | resolved).items()}


def with_record(
    result: xr.Dataset,
    settings: StackSettings,
    inputs: tuple[Source, Source],
    opened: xr.Dataset,
    options: Mapping[str, Any],
) -> xr.Dataset:
    """A result with its inputs, every option as it was resolved, and the versions that ran.

    `inputs` are the map and the catalog as they were given. The encoding's `run` is run.toml.
    """
    legs, apertures, (sky, catalog) = settings.legs, settings.apertures, inputs
    resolved = (
        legs.as_options()
        | history_used(opened, options)
        | {
            "beam": beam_used(opened, options),
            "deproject": opened.attrs.get("deproject", options.get("deproject")),
            "estimator": [channel.name for channel in settings.ratio.reported],
            "disk": legs.disk,
            "radii": apertures.radii,
            "aperture": apertures.kind if legs.unfiltered else "ring",
            "null_shift": settings.null_shift,
            "map_unit": opened.attrs.get("unit", "uK"),
            "map_quantity": quantity_of(opened.attrs),
        }
    )
    if not legs.has_legs:  # Only lmax still acts: on the apertures' band, and the errors.
        resolved |= dict.fromkeys({"filters", "disk", *CUTS} - {"lmax"})
    elif not legs.filtered:
        resolved["filters"] = "user's"
    attrs = {"kind": "result", "map": describe(sky), "catalog": describe(catalog)}
    attrs |= recorded(commands.STACK, options, **resolved) | {"versions": _versions()}
    if legs.has_legs and not legs.filters.on_product:
        subject = "schutt24" if legs.filtered else "A product of two legs"
        attrs["caution"] = f"{subject} {LENSING_CAUTION}"
    entries = run_entries(sky, catalog, options, result["n_input"].item())
    if options.get("config") is not None:
        check_objects(entries, options["config"])
    if "compare_name" in result.coords:  # As run.toml has them, so that a rerun is equal.
        pairs = zip(each(entries["compare"]), result["compare_name"].values, strict=True)
        names = [describe(path) if isinstance(path, str) else str(name) for path, name in pairs]
        result = result.assign_coords(compare_name=("compare", names))
    if objects := objects_among(entries):
        attrs["python_objects"] = objects
    result = stamp(result.assign_attrs(attrs))
    result.attrs = portable(result.attrs)
    result.encoding["run"] = run_text(entries, _versions())
    return result


def beam_used(sky: xr.Dataset, options: Mapping[str, Any]) -> Any:
    """The beam that was given, or else the map's own: its FWHM in arcmin, or its b_ℓ."""
    if options.get("beam") is not None:
        return options["beam"]
    return sky["beam"].values if "beam" in sky else sky.attrs.get("beam_fwhm")


def history_used(sky: xr.Dataset, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a map's store brought along, such as its Fourier cut, for the record."""
    names = ("fourier_cut", "pixel_window", "mask_threshold", "mask_sources")
    used = {name: sky.attrs[name] for name in names if name in sky.attrs}
    if options.get("transfer") is None and "transfer" in sky:
        used["transfer"] = sky["transfer"].values
    return used


@cache
def _versions() -> str:
    libraries = ("numpy", "numba", "ducc0", "dask", "xarray", "zarr", "astropy")
    return ", ".join([f"daskscreen {__version__}", *(f"{n} {version(n)}" for n in libraries)])
