"""A Dataset or a store that a user made or edited, brought into the layout of a map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, log, refuse_if
from daskscreen.io.hdus import equatorial_frame
from daskscreen.io.maps.frames import frame_named
from daskscreen.io.maps.geometry import DEGREES, unthinned_wcs
from daskscreen.io.maps.values import (
    UNSTATED,
    blanked,
    check_sample,
    check_unweighted,
    limits_of,
    parse_unit,
)
from daskscreen.physics.units import quantity_of, unit_attrs
from daskscreen.storage.layout import DIMS, grid_of, over_sky

TEMPERATURES = ("I", "Q", "U", "large", "small")
# xarray leaves these among the attributes of a variable that it was told not to decode.
PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
# A τ map records the options with which its CMB map was read. They do not describe it.
READING_OPTIONS = ("frame", "fourier_cut", "pixel_window", "mask_threshold", "frequency")


def conformed(sky: xr.Dataset, label: str) -> xr.Dataset:
    """A copy over (dec, ra) in degrees, with temperatures in µK. What cannot be so is refused."""
    sky = sky.copy()
    if "map_unit" in sky.attrs:
        sky.attrs = {key: value for key, value in sky.attrs.items() if key not in READING_OPTIONS}
    for axis in set(DIMS) & set(sky.coords):
        if (degrees := _in_degrees(sky.variables[axis], axis, label)) is not sky.variables[axis]:
            sky.coords[axis] = degrees
    if own := unthinned_wcs(grid_of(sky), sky.attrs.get("wcs")):
        sky.attrs = {"source_wcs": own} | sky.attrs
    arrays = over_sky(sky)
    for attrs in (sky.attrs, *(sky.variables[name].attrs for name in (*DIMS, *arrays))):
        _check_frame(attrs, label)
    for name, values in arrays.items():
        if values.dims != DIMS or PACKING & set(values.attrs):
            sky[name] = _plane(values, name, label)
    if temperatures := [name for name in arrays if name in TEMPERATURES]:
        _to_microkelvin(sky, temperatures, label)
    return sky


def _cards(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes under the names that a FITS header would give them."""
    return {str(key).upper(): value for key, value in attrs.items()}


def _in_degrees(axis: xr.Variable, name: str, label: str) -> xr.Variable:
    unit = str(axis.attrs.get("units", axis.attrs.get("unit", ""))).lower()
    factor = DEGREES.get(unit.removesuffix("_east").removesuffix("_north"))
    if factor is None:
        raise InputError(f"{label} has {name} in {unit!r}. Give it in degrees.")
    if factor == 1:
        return axis
    attrs = {key: value for key, value in axis.attrs.items() if key != "unit"}
    return xr.Variable(axis.dims, axis.values * factor, attrs | {"units": "deg"})


def _check_frame(attrs: Mapping[Any, Any], label: str) -> None:
    cards = _cards(attrs)
    named = [str(cards.get(key) or "") for key in ("FRAME", "COORDSYS")]
    other = [name for name in named if name.lower() not in UNSTATED and frame_named(name) != "icrs"]
    dated = equatorial_frame({key: cards[key] for key in ("RADESYS", "EQUINOX") if key in cards})
    other += [dated] if dated != "icrs" else []
    other += [axis for axis in ("GLON", "ELON") if axis in str(cards.get("WCS"))]
    if other:
        raise InputError(
            f"{label} says that its frame is {other[0]}, and a Dataset must be in ICRS. Write it "
            "as a FITS image, which is resampled; or, if the attribute is wrong, remove it."
        )


def _plane(values: xr.Variable, name: str, label: str) -> xr.Variable:
    if PACKING & set(values.attrs):
        values = xr.decode_cf(xr.Dataset({name: values}))[name].variable
    if others := [dim for dim in values.dims if dim not in DIMS]:
        if values.size == values.sizes["ra"] * values.sizes["dec"]:
            values = values.squeeze(others)
        elif name in (*TEMPERATURES, "mask", "ivar"):
            raise InputError(f"{label} has {name} over {others[0]} too. Select one plane of it.")
    return values.transpose(..., *DIMS)


def _to_microkelvin(sky: xr.Dataset, names: list[str], label: str) -> None:
    """Convert temperatures to µK. A variable's own unit outranks the Dataset's."""
    held = quantity_of(sky.attrs | {"unit": ""})
    shared, units = _pop_unit(sky.attrs), set()
    for name in names:
        check_unweighted(_cards(sky.attrs | sky[name].attrs), label)
        own = _pop_unit(sky[name].attrs)
        if (declared := shared if own is None else own) is None:
            log.info(f"{label} states no unit: taking µK. Its attribute `unit` names another.")
            declared = "uK"
        scale, quantity = unit = parse_unit(declared or "1") or (0, "")
        refuse_if(
            not scale or (scale != 1 and sky.attrs.get("kind") == "legs"),
            f"{label} has {name} in {declared!r}. Convert it to µK of CMB temperature, or correct "
            "the attribute.",
        )
        # Values in memory may be a user's own, and can be looked at for nothing.
        if isinstance(values := sky[name].data, np.ndarray):
            sky[name] = sky[name].copy(data=(values := blanked(values, limits_of(unit))))
            if name == "I" and declared not in ("uK", ""):
                check_sample(values[:: len(values) // 32 + 1], declared, None, True, label)
        if scale != 1:
            sky[name] = sky[name].copy(data=values.astype("f4") * scale)
        units.add(quantity if declared else held)
    refuse_if(len(units) > 1, f"{label} has components of several kinds. Give them one unit.")
    sky.attrs |= unit_attrs(units.pop())


def _pop_unit(attrs: dict[Any, Any]) -> str | None:
    stated = [attrs.pop(key, None) for key in ("units", "BUNIT", "bunit", "unit")]
    return next((str(unit) for unit in stated if unit is not None), None)
