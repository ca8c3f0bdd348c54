"""Opening and importing maps."""

import glob
from pathlib import Path
from typing import Any

import xarray as xr

from daskscreen.errors import LIMITS, InputError, refuse_if, warn
from daskscreen.io.curves import read_beam, read_curve
from daskscreen.io.layout import DIMS, grid_of
from daskscreen.io.maps import has_equal_pixels, read_ivar, read_map, read_mask
from daskscreen.io.outputs import new_store
from daskscreen.io.paths import PathLike, absolute
from daskscreen.io.stores import is_store, open_store
from daskscreen.options import Source, flag, takes
from daskscreen.options.inputs import MapOptions
from daskscreen.sky.stored import write_map
from daskscreen.tasks import Scratch, check_workers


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
        in µK, and NaN where unobserved.

    Examples
    --------
    >>> sky = ds.open_map("act.fits", mask="mask.fits", beam=1.6)
    >>> sky["I"].dims
    ('dec', 'ra')
    """
    given = MapOptions.pick(options)
    if isinstance(source, xr.Dataset) or is_store(source):
        sky = source.copy() if isinstance(source, xr.Dataset) else open_store(source)
        _check_adjustable(sky, given)
    else:
        sky = read_map(
            source,
            unit=given.unit,
            frame=given.frame,
            hdu=given.map_hdu,
            field=given.map_field,
            keep_zeros=given.keep_zeros,
        )
        sky.encoding["source"] = sky.attrs["source"]
    grid = grid_of(sky)
    # A HEALPix mask that names no frame is most likely in that of the map's file.
    own = sky.attrs.get("source_frame")
    frame = given.frame or (own if own in ("galactic", "ecliptic") else None)
    if given.mask is not None:
        mask = read_mask(given.mask, grid, frame=frame)
        sky["mask"] = DIMS, mask & (sky["mask"].data > 0) if "mask" in sky else mask
    if given.ivar is not None:
        sky["ivar"] = DIMS, read_ivar(given.ivar, grid, frame=frame)
        sky.attrs["ivar_equal_area"] = has_equal_pixels(given.ivar, grid, frame=frame)
    if given.beam is not None:
        sky = _with_beam(sky, given.beam)
    return sky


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


def check_resampling(sky: xr.Dataset, lmax: int) -> None:
    if lmax > (exact_to := sky.attrs.get("exact_to", lmax)):
        warn(
            f"The map was resampled from HEALPix, exactly up to ℓ = {exact_to} and with some "
            "loss above. If it has signal there, and not only noise, lower --lmax to that."
        )


def input_paths(*sources: Any) -> list[str]:
    """The sources that are files or folders here, as workers must be able to see them."""
    items = [item for s in sources for item in (s if isinstance(s, list | tuple) else [s])]
    names = [
        item.encoding.get("source") if isinstance(item, xr.Dataset) else item for item in items
    ]
    paths = [absolute(name) for name in names if isinstance(name, str | Path) and str(name)]
    # A pattern's first match stands for the rest.
    found = (p if Path(p).exists() else next(glob.iglob(p), None) for p in paths)  # noqa: PTH207
    return [path for path in found if path]


def catalog_name(catalog: Any) -> str:
    return str(catalog) if input_paths(catalog) else "The catalog"


def _check_adjustable(sky: xr.Dataset, given: MapOptions) -> None:
    """Refuse options that only act while a file is read, or while a map is filtered."""
    fixed = {"unit", "map_hdu", "map_field", "keep_zeros"}
    if sky.attrs.get("kind") == "legs":
        fixed |= {"mask", "ivar"}
    if wrong := fixed & set(given.changed()):
        raise InputError(
            f"{flag(wrong.pop())} cannot change a map that is already imported or filtered. "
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
            isinstance(beam, str) and beam[:1].isdigit() and not Path(beam).exists(),
            f"--beam {beam} is no number and no file. Give a FWHM in arcmin, such as 1.6.",
        )
        last = min(int(read_curve(beam, what="beam")[0][-1]), LIMITS["lmax"])
        return sky.assign(beam=("beam_ell", read_beam(beam, last)))
    read_beam(fwhm, 0)  # This checks the width.
    return sky.assign_attrs(beam_fwhm=fwhm)
