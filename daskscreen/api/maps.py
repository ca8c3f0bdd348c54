"""Opening and importing a map, with its masks, its noise, its beam and its transfer function."""

import functools
import operator
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import xarray as xr

from daskscreen.display.notebook import with_progress
from daskscreen.errors import LIMITS, InputError, log, refuse_if, warn
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.catalogs.counts import HEALPIX_SIDE
from daskscreen.io.catalogs.partitions import files_of
from daskscreen.io.curves import read_beam, read_curve
from daskscreen.io.files import split_choice
from daskscreen.io.maps import read_exclusion, read_ivar, read_map, read_mask
from daskscreen.io.maps.chunks import outside_holes
from daskscreen.io.maps.datasets import conformed
from daskscreen.io.maps.frames import Frames, rows_for
from daskscreen.io.maps.geometry import pixel_side
from daskscreen.io.maps.sources import split_choices
from daskscreen.io.maps.values import parse_unit
from daskscreen.options import Source, describe, each, flag, takes
from daskscreen.options.inputs import MapOptions
from daskscreen.physics.filters import TransferFunction, pixel_window
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import check_frequency, quantity_of, unit_attrs
from daskscreen.sky.stored import Origins, origins_of, write_map
from daskscreen.storage.layout import DIMS, grid_of
from daskscreen.storage.locations import Location, PathLike, matches
from daskscreen.storage.origins import Origin
from daskscreen.storage.outputs import new_store
from daskscreen.storage.stores import is_store, open_store
from daskscreen.tasks import Scratch, check_workers
from daskscreen.tasks.cluster import compute

MASK_OPTIONS = {"mask", "mask_threshold", "exclude", "mask_catalog", "mask_radius"}
DEFAULT_THRESHOLD = 0.5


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
        `other`. `mask` is 0 or 1; with an apodised mask, `apodisation` has the product of the
        masks' own values. What the map-maker did to the signal is in `transfer`, by ℓ from 0, and
        in the attributes `fourier_cut` and `pixel_window`. Any `frequency` is in GHz.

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
    _add_masks(sky, given, frames)
    if given.mask_sources is not None:  # They are found when the map is first filtered.
        sky.attrs["mask_sources"] = given.mask_sources
    if given.ivar is not None:
        origins = _file_origins(given.ivar)
        values, sky.attrs["ivar_equal_area"] = read_ivar(given.ivar, grid_of(sky), frames)
        _assign(sky, "ivar", values, origins)
    if given.beam is not None:
        sky = with_beam(sky, given.beam)
    if given.frequency is not None:
        check_frequency(given.frequency, quantity_of(sky.attrs))
        sky.attrs["frequency"] = given.frequency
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

    Returns
    -------
    xarray.Dataset
        The store, opened.

    Examples
    --------
    >>> ds.import_map("act.fits", "act.zarr", beam=1.6).attrs["beam_fwhm"]
    1.6
    """
    inputs = input_paths(source, *options.values())
    with new_store(out, overwrite, inputs, source) as draft:
        sky = open_map(source, **options)
        check_workers(inputs, Scratch(draft.parent))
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


def smoothing_of(sky: xr.Dataset, lmax: int) -> Any:
    """The beam times the transfer function. A table that ends early goes on as a Gaussian."""
    end = min(sky["beam"].size - 1, lmax) if "beam" in sky else lmax
    beam = beam_of(sky, end)
    tail = np.clip(beam[-1], 0, 1) ** ((np.arange(end + 1, lmax + 1) / end) ** 2)
    return np.concatenate([beam, tail]) * transfer_of(sky, lmax).mean


def _file_pixel(sky: xr.Dataset) -> float:
    """The rms side, in radians, of the pixels that the map had in its file."""
    grid, attrs = grid_of(sky), sky.attrs
    if nside := attrs.get("exact_to", 0) / 2:
        return HEALPIX_SIDE * np.sqrt(np.pi / 3) / nside
    cards, band = attrs.get("source_wcs"), attrs.get("band_limit", grid.lmax)
    # An early store of a resampled image tells its pixels only by the band limit that they gave.
    is_resampled = attrs.get("kind") == "map" and np.isclose(grid.y_step * rows_for(band), 180)
    if cards is None and is_resampled:
        return 0.9 * np.pi / band
    return pixel_side(grid, cards, attrs.get("source_frame", "icrs"))


def check_resampling(sky: xr.Dataset, lmax: int, option: str = "--lmax") -> None:
    if lmax > (exact_to := sky.attrs.get("exact_to", lmax)):
        warn(
            f"The map was resampled from HEALPix, exactly up to ℓ = {exact_to} and with some "
            f"loss above. If it has signal there, and not only noise, lower {option} to that."
        )


def input_paths(*sources: Any) -> list[str]:
    """The sources that are files or folders here or in a bucket, which workers must see too."""
    items = [item for source in sources for item in each(source)]
    names = [one.encoding.get("source") if isinstance(one, xr.Dataset) else one for one in items]
    paths = [split_choices(name)[0] for name in names if isinstance(name, str | Path) and str(name)]
    for frame in (one for one in items if isinstance(one, dd.DataFrame)):
        paths += _one_of_each(files_of(frame))
    return [found for path in paths for found in _examples(Location(path))]


def _examples(path: Location) -> list[str]:
    """A path if it exists. Of those that a pattern matches, one of each kind in each folder."""
    return _one_of_each(matches(path) if path.is_listed else [])


def _one_of_each(files: list[str]) -> list[str]:
    return list({(Location(at).parent, Path(at).suffix): str(at) for at in files}.values())


def catalog_name(catalog: Any) -> str:
    is_named = not any(isinstance(one, dd.DataFrame) for one in each(catalog))
    return str(catalog) if is_named and input_paths(catalog) else "The catalog"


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


def with_beam(sky: xr.Dataset, beam: Source) -> xr.Dataset:
    """A Gaussian is kept as its FWHM, and any other beam as b_ℓ over all the ℓ that it has."""
    sky = sky.drop_vars("beam", errors="ignore")
    sky.attrs.pop("beam_fwhm", None)
    try:
        fwhm = float(beam)
    except (TypeError, ValueError):
        is_numeric = isinstance(beam, str) and beam[:1].isdigit()
        refuse_if(
            is_numeric and not Path(split_choice(beam)[0]).exists(),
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


def _add_masks(sky: xr.Dataset, given: MapOptions, frames: Frames) -> None:
    """Set `mask` to what all the masks keep, the map's own among them.

    If any is apodised, `apodisation` is the product of their values, each held within 0 and 1.
    """
    own = {name: da.asarray(sky[name].data) for name in ("mask", "apodisation") if name in sky}
    is_ready = "mask" not in own or own["mask"].dtype.kind != "f"
    if is_ready and not MASK_OPTIONS & set(given.changed()):
        return
    threshold = _threshold(sky, given, has_values=bool(own or each(given.mask)))
    parts = [origins_of(sky, name) for name in own]
    parts += [_file_origins(source) for source in each(given.mask) + each(given.exclude)]
    origins = None if None in parts else tuple(origin for part in parts for origin in part or ())

    grid = grid_of(sky)
    masks = [read_mask(source, grid, frames) for source in each(given.mask)]
    keep = [own["mask"] > 0] if "mask" in own and is_ready else []
    masks += [] if is_ready else [(da.fmax(own["mask"], 0), True)]
    masks += [(own["apodisation"], True)] if "apodisation" in own else []
    # The map's own mask has had its threshold. Only a new one is applied to its apodisation.
    settled = own.get("apodisation") if given.mask_threshold is None else None
    keep += [values > threshold for values, _ in masks if values is not settled]
    keep += [read_exclusion(source, grid, frames) for source in each(given.exclude)]
    keep += [_holes(grid, catalog, radius) for catalog, radius in _catalogs(given)]
    _assign(sky, "mask", functools.reduce(operator.and_, keep).astype(np.uint8), origins)
    if any(apodised for _, apodised in masks):
        factors = (da.minimum(values.astype(np.float32), 1) for values, _ in masks)
        _assign(sky, "apodisation", functools.reduce(operator.mul, factors), origins)
        sky.attrs["mask_threshold"] = max(threshold, sky.attrs.get("mask_threshold", 0))


def _assign(sky: xr.Dataset, name: str, values: da.Array, origins: Origins | None) -> None:
    """Set a variable, and note the files that its dask name stands for, if they are known."""
    sky[name] = DIMS, values
    if origins is not None:
        sky.encoding["origins"] = sky.encoding.get("origins", {}) | {values.name: origins}


def _file_origins(source: Any) -> Origins:
    """The file that a source names, with its state. An array in memory has none."""
    is_file = isinstance(source, str | os.PathLike)
    return (Origin.of(split_choices(source)[0]),) if is_file else ()


def _threshold(sky: xr.Dataset, given: MapOptions, has_values: bool) -> float:
    if (threshold := given.mask_threshold) is None:
        return DEFAULT_THRESHOLD
    refuse_if(not has_values, "--mask-threshold acts on a mask, and there is none. Give --mask.")
    refuse_if(
        threshold == 1, "A mask keeps what is above --mask-threshold, so 1 keeps nothing. Try 0.99."
    )
    earlier = sky.attrs.get("mask_threshold", 0)
    refuse_if(
        threshold < earlier and given.mask is None,
        f"The map's mask was cut at {earlier:g}, and a lower --mask-threshold cannot bring its "
        "pixels back. Give it with the original files.",
    )
    return threshold


def _catalogs(given: MapOptions) -> list[tuple[Source, float]]:
    """Each --mask-catalog with its radius."""
    catalogs, radii = each(given.mask_catalog), each(given.mask_radius)
    refuse_if(
        bool(catalogs) != bool(radii) or len(radii) not in (1, len(catalogs)),
        "--mask-catalog and --mask-radius go together. Give one radius in arcmin for all the "
        "catalogs, or one for each.",
    )
    refuse_if(max(radii, default=0) > 10800, "--mask-radius is over 180°. Give it in arcmin.")
    return list(zip(catalogs, radii * len(catalogs), strict=False))


def _holes(grid: Grid, catalog: Source, radius: float) -> da.Array:
    rows = compute(read_catalog(catalog)[["ra", "dec"]], label="Reading the sources to mask")
    placed, name = rows.dropna(), f"--mask-catalog {describe(catalog)}"
    if len(placed) < len(rows):
        warn(
            f"{name}: {len(rows) - len(placed):,} rows have no position, and get no hole. "
            "Mend or remove them."
        )
    ra, dec = placed.to_numpy(float).T
    y, x = grid.y(dec) + 0.5, grid.x(ra) + 0.5
    inside = np.count_nonzero((y >= 0) & (y < grid.shape[0]) & (x >= 0) & (x < grid.shape[1]))
    if inside:
        log.info(f"{name}: cutting holes of radius {radius:g}′ at {inside:,} positions on the map.")
    else:
        warn(f"{name} has no position on the map, which covers {grid}. Check its columns.")
    return outside_holes(grid, ra, dec, radius)
