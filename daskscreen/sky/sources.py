"""Finding a map's bright sources and clusters, of either sign, and cutting holes at them."""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import log
from daskscreen.io.maps.chunks import outside_holes
from daskscreen.physics.filters import Filters, fine_window
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.footprint import trace_footprint
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.small_scales import SmallScales, high_passed
from daskscreen.sky.stored import masked, write_map
from daskscreen.storage.layout import DIMS, grid_of
from daskscreen.storage.stores import open_fields, open_zarr
from daskscreen.tasks import Scratch, Workspace, key_of

# Each search finds what the brighter sources of the one before hid.
SEARCHES = 4
# A peak waits for the next search if it is under this share of a peak within so many blocks.
RINGING = {1: 1.0, 3: 0.05, 7: 0.003}
# The radius in arcmin of a hole at a peak of 6σ, for ℓ = 5950. It grows as the cube root of S/N.
RADIUS = 3.0
COLUMNS = {"source_ra": "deg", "source_dec": "deg", "source_snr": "", "source_radius": "arcmin"}


def without_sources(stored: ObservedMap, scratch: Scratch) -> ObservedMap:
    """The map with holes at the sources that its attribute `mask_sources` asks for, if any.

    Its header then lists them. They are found in the temperature, where the map has one.
    """
    if not (least := stored.header.attrs.get("mask_sources")):
        return stored
    sky, grid, margins = stored.header, grid_of(stored.header), stored.settings.margins
    lmax = min(Filters.lmax, grid.lmax, sky.attrs.get("band_limit", grid.lmax))

    def with_holes(sources: Array) -> xr.Dataset:
        keep = (
            da.asarray(sky["mask"].data) > 0 if "mask" in sky else da.ones(grid.shape, dtype=bool)
        )
        for radius in np.unique(sources[:, 3]):
            ra, dec, *_ = sources[sources[:, 3] == radius].T
            keep &= outside_holes(grid, ra, dec, radius)
        listed = {
            name: ("source", column, {"units": unit})
            for (name, unit), column in zip(COLUMNS.items(), sources.T, strict=True)
        }
        return xr.Dataset({"mask": (DIMS, keep), **listed}, sky[list(DIMS)].coords)

    def build(store: Scratch) -> None:
        sources, stokes = np.zeros((0, 4)), next(s for s in "IQU" if s in stored.fields)
        for _ in range(SEARCHES):
            with scratch.temporary() as work:
                space = Workspace(work, "Finding sources")
                mask = write_map(with_holes(sources), work / "mask") if len(sources) else {}
                field = masked({**stored.fields, **mask}, stokes)
                footprint = trace_footprint(space, grid, field, margins)
                with space.chained() as space:
                    fine = high_passed(space, footprint, field, window := fine_window(lmax))
                    scales = SmallScales.of(space, grid, fine, window, footprint.zone, None)
            if not len(found := _brightest(scales, least)):
                break
            y, x, snr = found.T
            unit = max(Filters.lmax / lmax, grid.pixel / ARCMIN / 2)
            radius = unit * np.ceil(RADIUS * np.cbrt(np.maximum(snr / 6, 1)))
            columns = grid.ra(x) % 360, grid.dec(y), snr, np.minimum(radius, 0.4 * margins.max_hole)
            sources = np.vstack([sources, np.column_stack(columns)])
        write_map(with_holes(sources[np.argsort(-sources[:, 2])]), store)

    key = key_of(stored.key, least, margins, lmax)
    address = scratch.cached_store("sources", key, build)
    listed = open_zarr(address)[list(COLUMNS)].load()
    log.info(f"Masking {listed.sizes['source']:,} sources above {least:g} times the local rms.")
    fields = {**stored.fields, **open_fields(address)}
    return replace(stored, header=sky.assign(listed.data_vars), fields=fields, key=key)


def listed_sources(header: xr.Dataset) -> xr.Dataset:
    return xr.Dataset({name: header[name].variable.load() for name in COLUMNS if name in header})


def _brightest(scales: SmallScales, least: float) -> Array:
    """(y, x, S/N) of the peaks above `least` that cannot be the ringing of a brighter one."""
    from scipy.ndimage import maximum_filter

    peaks = scales.peaks(least)
    real, at = peaks[:, 2] > least, tuple(peaks[:, :2].T.astype(int) // scales.side)
    for distance, share in RINGING.items():
        highest = maximum_filter(scales.peak_square, 2 * distance + 1)
        real &= scales.peak_square[at] >= share**2 * highest[at]
    return peaks[real]
