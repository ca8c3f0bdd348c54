"""The settings that an output records, and a stack's run.toml, from which `--config` repeats it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import Field, fields
from functools import cache
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen import __version__
from daskscreen.api.profiles import KAPPA, TAU, halo_model
from daskscreen.errors import warn, without_secrets
from daskscreen.io.objects import identity
from daskscreen.options import Options, Source, commands, describe, each
from daskscreen.options.config import Arguments, Config, as_toml, key_of, located, summary
from daskscreen.physics.filters import CUTS
from daskscreen.physics.units import quantity_of
from daskscreen.settings import StackSettings
from daskscreen.storage.results import EMISSION_CAUTION, LENSING_CAUTION, portable
from daskscreen.storage.stores import STAMP

# An option that acts only if another has some value. Elsewhere it would repeat a warning.
_NEEDS = {
    "n_regions": ("covariance", "jackknife"),
    "n_resamples": ("covariance", "bootstrap"),
    "n_sims": ("covariance", "simulations"),
    "null_shift": ("null", "shifted"),
}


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
    if options.get("halo_columns") and settings.fit:  # Defaults would pass for the stack's model.
        resolved |= {name: halo_model(options).options[name] for name in (*TAU, *KAPPA)}
    if not legs.has_legs:  # Only lmax still acts: on the apertures' band, and the errors.
        resolved |= dict.fromkeys({"filters", "disk", *CUTS} - {"lmax"})
    elif not legs.filtered:
        resolved["filters"] = "user's"
    attrs = {"kind": "result", "map": describe(sky), "catalog": describe(catalog)}
    attrs |= recorded(commands.STACK, options, **resolved) | {"versions": _versions()}
    if legs.has_legs and not legs.filters.on_product:
        subject = "schutt24" if legs.filtered else "A product of two legs"
        attrs["caution"] = f"{subject} {LENSING_CAUTION}"
    elif legs.has_legs and legs.filters.has_nuisances:
        attrs["caution"] = EMISSION_CAUTION
    entries = run_entries(sky, catalog, options, result["n_input"].item())
    if options.get("config") is not None:
        check_objects(entries, options["config"])
    if objects := objects_among(entries):
        attrs["python_objects"] = objects
    result.attrs = portable(result.attrs | attrs | STAMP)
    result.encoding["run"] = run_text(entries, _versions())
    return result


def beam_used(sky: xr.Dataset, options: Mapping[str, Any]) -> Any:
    """The beam that was given, or else the map's own: its FWHM in arcmin, or its b_ℓ."""
    if options.get("beam") is not None:
        return options["beam"]
    return sky["beam"].values if "beam" in sky else sky.attrs.get("beam_fwhm")


def history_used(sky: xr.Dataset, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a map's store brought along, such as its Fourier cut, for the record."""
    names = ("fourier_cut", "pixel_window", "mask_threshold", "mask_sources", "frequency")
    used = {name: sky.attrs[name] for name in names if name in sky.attrs}
    if options.get("transfer") is None and "transfer" in sky:
        used["transfer"] = sky["transfer"].values
    return used


@cache
def _versions() -> str:
    libraries = ("numpy", "numba", "ducc0", "dask", "xarray", "zarr", "astropy")
    return ", ".join([f"daskscreen {__version__}", *(f"{n} {version(n)}" for n in libraries)])


def run_entries(
    sky: Source, catalog: Source, options: Mapping[str, Any], rows: int
) -> dict[str, Any]:
    """The inputs and the options that were given, as a file can hold them, by their keywords.

    What the run resolved for itself is left out, for giving it would not always mean the same.
    `rows` is the number of the catalog's rows that the run took.
    """
    groups = [Arguments(sky, catalog), *(group.pick(options) for group in commands.STACK)]
    values = {name: value for group in groups for name, value in vars(group).items()}
    idle = {name for name, (other, needed) in _NEEDS.items() if needed not in each(values[other])}
    given = {**options, "sky": sky, "catalog": catalog} | dict.fromkeys([*idle, "config"])
    entries = {
        entry.name: _written(entry, values[entry.name])
        for group in groups
        for entry in fields(group)
        if given.get(entry.name) is not None and values[entry.name] is not None
    }
    if isinstance(record := entries["catalog"], dict) and "lazy" in record:
        record["rows" if values["where"] is None else "rows_kept"] = rows
    return entries


def run_text(entries: Mapping[str, Any], versions: str) -> str:
    comments = [
        "To repeat this stack:  daskscreen stack --config run.toml --out DIR",
        "Options that are not here had their defaults. The result's attributes hold them all.",
        f"Written by {versions}.",
    ]
    if unwritten := objects_among(entries, "url"):
        comments.append(
            f"These cannot be kept in a file, and must be given again: {', '.join(unwritten)}."
        )
    return as_toml({key_of(name): value for name, value in entries.items()}, comments)


def objects_among(entries: Mapping[str, Any], *others: str) -> dict[str, list[dict[str, Any]]]:
    """The records of Python objects, and of any `others` that a file cannot hold, by key."""
    config, kinds = Config(Path(), entries), {"object", *others}
    found = {n: [item for item in config.unwritten(n) if kinds & set(item)] for n in entries}
    return {key_of(name): records for name, records in found.items() if records}


def check_objects(entries: Mapping[str, Any], config: Config) -> None:
    """Warn if a Python object that was given again is not the one that was recorded."""
    before = objects_among(config.entries)
    for key, records in objects_among(entries).items():
        for new, old in zip(records, before.get(key, ()), strict=False):
            # A lazy object's checksum also changes if its files are only copied.
            alike = new["object"] == old["object"] and not {"lazy"} & {*new, *old}
            facts = {"rows", "shape", *["checksum"] * alike} & set(new) & set(old)
            if any(new[fact] != old[fact] for fact in facts):
                warn(
                    f"'{key}' ({summary(new)}) is not what {config.path} records ({summary(old)}), "
                    "so this is not the same stack."
                )


def _written(entry: Field[Any], value: Any) -> Any:
    if entry.type is bool:
        return bool(value)
    if isinstance(value, list | tuple) and (
        entry.type is not Source or entry.metadata["repeatable"]
    ):
        return [_written(entry, item) for item in value]
    if isinstance(value, Real | np.bool_):
        return describe(value)
    if not isinstance(value, str | os.PathLike):
        source = describe(value) if isinstance(value, Mapping) else "<"
        return identity(value) | ({} if source.startswith("<") else {"opened_from": source})
    value = located(entry, value, Path.cwd())
    if entry.type is Source and isinstance(value, str) and without_secrets(value) != value:
        return {"url": without_secrets(value)}
    return value
