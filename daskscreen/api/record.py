"""The settings that an output records."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from daskscreen.options import Options, describe


def recorded(
    groups: Iterable[type[Options]], options: Mapping[str, Any], **resolved: Any
) -> dict[str, Any]:
    """Every option of these groups as JSON holds it: as `resolved`, as given, or its default."""
    given = {name: value for group in groups for name, value in vars(group.pick(options)).items()}
    return {name: describe(value) for name, value in (given | resolved).items()}


def beam_used(sky: xr.Dataset, options: Mapping[str, Any]) -> Any:
    """The beam that was given, or else the map's own: its FWHM in arcmin, or its b_ℓ."""
    if options.get("beam") is not None:
        return options["beam"]
    return sky["beam"].values if "beam" in sky else sky.attrs.get("beam_fwhm")


def history_used(sky: xr.Dataset, options: Mapping[str, Any]) -> dict[str, Any]:
    """The declarations that a map's store may have brought along."""
    names = ("fourier_cut", "pixel_window", "mask_threshold", "mask_sources")
    used = {name: sky.attrs[name] for name in names if name in sky.attrs}
    if options.get("transfer") is None and "transfer" in sky:
        used["transfer"] = sky["transfer"].values
    return used
