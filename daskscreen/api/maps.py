"""Opening and importing maps."""

import glob
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.masks import MASK_OPTIONS, add_ivar, add_masks
from daskscreen.display.notebook import with_progress
from daskscreen.errors import LIMITS, InputError, refuse_if, warn
from daskscreen.io.buckets import file_system, is_bucket
from daskscreen.io.catalogs.counts import HEALPIX_SIDE
from daskscreen.io.curves import read_beam, read_curve
from daskscreen.io.files import split_choice
from daskscreen.io.layout import grid_of
from daskscreen.io.maps import read_map
from daskscreen.io.maps.datasets import conformed
from daskscreen.io.maps.frames import Frames, rows_for
from daskscreen.io.maps.geometry import pixel_side
from daskscreen.io.maps.sources import split_choices
from daskscreen.io.maps.values import parse_unit
from daskscreen.io.outputs import new_store
from daskscreen.io.paths import PathLike
from daskscreen.io.stores import is_store, open_store
from daskscreen.options import Source, describe, flag, takes
from daskscreen.options.inputs import MapOptions
from daskscreen.physics.filters import TransferFunction, pixel_window
from daskscreen.physics.units import unit_attrs
from daskscreen.sky.stored import write_map
from daskscreen.tasks import Scratch, check_workers


@with_progress
@takes(MapOptions)
def open_map(source: Source, **options: Any) -> xr.Dataset:
    """Open a map, with its mask, noise and beam, without reading its pixels yet.

    Parameters
    ----------
    source : path, xarray.Dataset or pixell.enmap.ndmap
        A FITS or HEALPix file, a store, a pixell map, or a Dataset from this function.

    Returns
    -------
    xarray.Dataset
        Over (dec, ra): `I`, and `Q`, `U`, `mask`, `ivar` where the map has them. Temperatures are
        in µK, and NaN where unobserved. The attribute `quantity` is `temperature`, `y`, `tau` or
        `other`. `mask` is 0 or 1; with an apodised mask, `apodisation` has
        the product of the masks' own values. The map's history is in `transfer`, by ℓ from 0, and
        in the attributes `fourier_cut` and `pixel_window`.

    Examples
    --------
    >>> sky = ds.open_map("act.fits", mask="mask.fits", beam=1.6)
    >>> sky["I"].dims
    ('dec', 'ra')
    """
    given = MapOptions.pick(options)
    others = any(other is not None for other in (given.mask, given.exclude, given.ivar))
    frames = Frames(given.frame, shared=others)
    if isinstance(source, xr.Dataset) or is_store(source):
        sky = source if isinstance(source, xr.Dataset) else open_store(source)
        sky = conformed(sky, sky.encoding.get("source", "The Dataset"))
        # A dimensionless map can still be told what it holds, as that changes no value.
        factor, quantity = parse_unit(given.unit or "") or (0, "")
        if sky.attrs.get("unit") == "" and factor == 1 and quantity != "temperature":
            sky.attrs |= unit_attrs(quantity)
            given = replace(given, unit=None)
        _check_adjustable(sky, given)
    else:
        sky = read_map(
            source,
            unit=given.unit,
            frame=frames,
            hdu=given.map_hdu,
            field=given.map_field,
            keep_zeros=given.keep_zeros,
        )
    # A HEALPix mask that names no frame is most likely in that of the map's file.
    if (own := sky.attrs.get("source_frame")) in ("galactic", "ecliptic"):
        frames = replace(frames, guess=own)
    add_masks(sky, given, frames)
    if given.mask_sources is not None:  # They are found when the map is first filtered.
        sky.attrs["mask_sources"] = given.mask_sources
    if given.ivar is not None:
        add_ivar(sky, given.ivar, frames)
    if given.beam is not None:
        sky = _with_beam(sky, given.beam)
    return _with_history(sky, given)


@with_progress
@takes(MapOptions)
def import_map(
    source: Source, out: PathLike, *, overwrite: bool = False, **options: Any
) -> xr.Dataset:
    """Write a map, with its mask, noise and beam, as a chunked zarr store.

    Parameters
    ----------
    source : path, xarray.Dataset or pixell.enmap.ndmap
        Anything that `open_map` takes.
    out : path
        The store to write.
    overwrite : bool, default False
        Replace an earlier output.

    Returns
    -------
    xarray.Dataset
        The store, opened.

    Examples
    --------
    >>> ds.import_map("act.fits", "act.zarr", beam=1.6).attrs["beam_fwhm"]
    1.6
    """
    with new_store(out, overwrite) as draft:
        sky = open_map(source, **options)
        check_workers(input_paths(source, *options.values()), Scratch(draft.parent))
        write_map(sky, Scratch(draft))
    return open_store(out)


def beam_of(sky: xr.Dataset, lmax: int) -> Any:
    """b_ℓ up to lmax, or None for a map that has no beam."""
    if "beam_fwhm" in sky.attrs:
        return read_beam(sky.attrs["beam_fwhm"], lmax)
    return read_beam(sky["beam"].values, lmax) if "beam" in sky else None


def transfer_of(sky: xr.Dataset, lmax: int) -> TransferFunction:
    """What the map-maker did to the signal, up to lmax."""
    amplitude = np.ones(lmax + 1)
    if "transfer" in sky:
        amplitude = np.interp(np.arange(lmax + 1), np.arange(sky["transfer"].size), sky["transfer"])
    if sky.attrs.get("pixel_window"):
        amplitude = amplitude * pixel_window(lmax, _file_pixel(sky))
    lx, ly = sky.attrs.get("fourier_cut", (0, 0))
    return TransferFunction(amplitude, (lx, ly))


def _file_pixel(sky: xr.Dataset) -> float:
    """The rms side, in radians, of the pixels that the map had in its file."""
    grid, attrs = grid_of(sky), sky.attrs
    if nside := attrs.get("exact_to", 0) / 2:
        return HEALPIX_SIDE * np.sqrt(np.pi / 3) / nside
    cards, band = attrs.get("source_wcs"), attrs.get("band_limit", grid.lmax)
    # An early store of a resampled image tells its pixels only by the band limit that they gave.
    if (
        cards is None
        and attrs.get("kind") == "map"
        and np.isclose(grid.y_step * rows_for(band), 180)
    ):
        return 0.9 * np.pi / band
    return pixel_side(grid, cards, attrs.get("source_frame", "icrs"))


def check_resampling(sky: xr.Dataset, lmax: int) -> None:
    if lmax > (exact_to := sky.attrs.get("exact_to", lmax)):
        warn(
            f"The map was resampled from HEALPix, exactly up to ℓ = {exact_to} and with some "
            "loss above. If it has signal there, and not only noise, lower --lmax to that."
        )


def input_paths(*sources: Any) -> list[str]:
    """The sources that are files or folders here or in a bucket, which workers must see too."""
    items = [item for s in sources for item in (s if isinstance(s, list | tuple) else [s])]
    names = [
        item.encoding.get("source") if isinstance(item, xr.Dataset) else item for item in items
    ]
    paths = [split_choices(name)[0] for name in names if isinstance(name, str | Path) and str(name)]
    return [path for path in map(_first_match, paths) if path]


def _first_match(path: str) -> str | None:
    """A path if it exists, or the first file that it matches as a pattern, or None."""
    if is_bucket(path):
        system, name = file_system(path)
        return path if system.exists(name) else None
    # Path.exists would fail on an option that is too long for a file's name, as a cut may be.
    return path if os.path.exists(path) else next(glob.iglob(path), None)  # noqa: PTH110, PTH207


def catalog_name(catalog: Any) -> str:
    return str(catalog) if input_paths(catalog) else "The catalog"


def _check_adjustable(sky: xr.Dataset, given: MapOptions) -> None:
    """Refuse options that only act while a file is read, or while a map is filtered."""
    fixed = {"unit", "map_hdu", "map_field", "keep_zeros"}
    if sky.attrs.get("kind") == "legs":
        fixed |= MASK_OPTIONS | {"ivar", "mask_sources"}
        refuse_if(
            "mask" in sky,
            "These legs were given a mask after they were filtered, where it has no effect. "
            "Mask the map, and filter it again.",
        )
    if wrong := fixed & set(given.changed()):
        raise InputError(
            f"{flag(min(wrong))} cannot change a map that is already imported or filtered. "
            "Give it with the original file."
        )


def _with_beam(sky: xr.Dataset, beam: Source) -> xr.Dataset:
    """A Gaussian is kept as its FWHM, and any other beam as b_ℓ over all the ℓ that it has."""
    sky = sky.drop_vars("beam", errors="ignore")
    sky.attrs.pop("beam_fwhm", None)
    try:
        fwhm = float(beam)
    except (TypeError, ValueError):
        refuse_if(
            isinstance(beam, str)
            and beam[:1].isdigit()
            and not Path(split_choice(beam)[0]).exists(),
            f"--beam {beam!r} is no number and no file. Give a FWHM in arcmin, such as 1.6.",
        )
        last = min(int(read_curve(beam, what="beam")[0][-1]), LIMITS["lmax"])
        return sky.assign(beam=("beam_ell", read_beam(beam, last)))
    read_beam(fwhm, 0)  # This checks the width.
    return sky.assign_attrs(beam_fwhm=fwhm)


def _with_history(sky: xr.Dataset, given: MapOptions) -> xr.Dataset:
    """A map with its Fourier cut, pixel window and transfer function. New ones replace its own."""
    if given.fourier_cut is not None:
        sky.attrs["fourier_cut"] = list(given.fourier_cut)
        if not any(given.fourier_cut):
            del sky.attrs["fourier_cut"]
    if given.pixel_window:
        sky.attrs["pixel_window"] = True
    if given.transfer is None:
        return sky
    sky = sky.drop_dims("transfer_ell", errors="ignore")
    return sky.assign(transfer=("transfer_ell", _read_transfer(given.transfer)))


def _read_transfer(source: Source) -> Any:
    """t_ℓ from ℓ = 0 to the end of its table."""
    ell, values = read_curve(source, what="transfer function")
    name = f"--transfer {describe(source)}" if isinstance(source, str | Path) else "--transfer"
    refuse_if(
        ell[0] < 0 or not 10 <= ell[-1] <= 1e7,
        f"{name} runs from {ell[0]:g} to {ell[-1]:g}. Give ℓ as its first column.",
    )
    # A measured curve scatters about 0 where the signal is gone, and about 1 where it is whole.
    refuse_if(
        values.min() < -0.1 or not 0.01 < values.max() <= 2,
        f"{name} has values from {values.min():.3g} to {values.max():.3g}. Give the share of the "
        "signal's amplitude that the map keeps at each ℓ, from 0 to about 1.",
    )
    last = min(int(np.ceil(ell[-1])), LIMITS["lmax"])
    return np.interp(np.arange(last + 1), ell, values.clip(0))
