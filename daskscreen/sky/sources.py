"""Finding a map's bright sources and clusters, of either sign, and cutting holes at them."""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import counted, log
from daskscreen.io.maps.chunks import outside_holes
from daskscreen.physics.filters import Filters
from daskscreen.physics.quadratic import MapWeights
from daskscreen.physics.statistics import smoothed_spectrum
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.settings import LegSettings
from daskscreen.sky.filtering import leg_weights, synthesised
from daskscreen.sky.footprint import Footprint, trace_footprint
from daskscreen.sky.inpainting import rough_spectrum, roughly_inpainted
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.small_scales import SmallScales
from daskscreen.sky.stored import masked, write_map
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Field
from daskscreen.storage.layout import DIMS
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
    sky, settings = stored.header, stored.settings
    grid, margins, lmax = settings.grid, settings.margins, len(settings.fine_window) - 1
    band_limit = min(grid.lmax, sky.attrs.get("band_limit", grid.lmax))
    stokes = next(part for part in "IQU" if part in stored.fields)
    matched = settings.matches_sources and settings.stokes == stokes

    def with_holes(sources: Array) -> xr.Dataset:
        keep = (
            da.asarray(sky["mask"].data) > 0 if "mask" in sky else da.ones(grid.shape, dtype=bool)
        )
        ra, dec, _, radius = sources.T
        keep &= outside_holes(grid, ra, dec, radius)
        listed = {
            name: ("source", column, {"units": unit})
            for (name, unit), column in zip(COLUMNS.items(), sources.T, strict=True)
        }
        return xr.Dataset({"mask": (DIMS, keep), **listed}, sky[list(DIMS)].coords)

    def build(store: Scratch) -> None:
        sources, footprint, inpainted = np.zeros((0, 4)), None, None
        with scratch.temporary() as work:
            for search in range(SEARCHES):
                space = Workspace(own := work / str(search), "Finding sources")
                mask = write_map(with_holes(sources), own / "mask") if len(sources) else {}
                field = masked({**stored.fields, **mask}, stokes)
                footprint = trace_footprint(space, grid, field, margins, footprint)
                if inpainted is None:
                    inpainted = roughly_inpainted(space, footprint, field, lmax)
                inpainted = replace(
                    inpainted, footprint=footprint, sky=field, spectrum=rough_spectrum(lmax)
                )
                with space.chained() as space:
                    values = space.keep(inpainted, grid.shape)
                    found = _brightest(
                        _small_scales(space, settings, footprint, values, matched), least
                    )
                inpainted = replace(inpainted, earlier=(footprint, values))
                (work / str(search - 1)).remove()
                if not len(found):
                    break
                y, x, snr = found.T
                unit = max(Filters.lmax / min(Filters.lmax, band_limit), grid.pixel / ARCMIN / 2)
                radius = np.minimum(
                    unit * np.ceil(RADIUS * np.cbrt(np.maximum(snr / 6, 1))), 0.4 * margins.max_hole
                )
                sources = np.vstack(
                    [sources, np.column_stack([grid.ra(x) % 360, grid.dec(y), snr, radius])]
                )
            assert footprint is not None
            # A footprint that has not changed is only copied.
            last = trace_footprint(
                Workspace(store, "Finding sources"), grid, field, margins, footprint
            )
        holes = with_holes(sources[np.argsort(-sources[:, 2])]).assign_attrs(last.attrs)
        write_map(holes, store, **last.fields)

    weights = settings.as_options(), settings.beam, settings.transfer, settings.spectrum
    key = key_of(stored.key, least, margins, lmax, weights if matched else None)
    address = scratch.cached_store("sources", key, build)
    header, fields = open_zarr(address), open_fields(address)
    listed, searched = (
        header[list(COLUMNS)].load(),
        Footprint.stored(grid, margins, fields, header.attrs),
    )
    sources = counted(listed.sizes["source"], "source")
    log.info(f"Masking {sources} above {least:g} times the local rms.")
    sky, fields = sky.assign(listed.data_vars), {**stored.fields, "mask": fields["mask"]}
    return replace(stored, header=sky, fields=fields, key=key, searched=searched)


def _small_scales(
    space: Workspace, settings: LegSettings, footprint: Footprint, inpainted: Field, matched: bool
) -> SmallScales:
    """An inpainted map through the filter that the check for sources reads: T_S if `matched`."""
    window = settings.fine_window
    sphere = Sphere(settings.grid, len(window) - 1)
    alm = sphere.analyse(space, inpainted)
    if matched:
        if (spectrum := settings.spectrum) is None:
            spectrum = smoothed_spectrum(sphere.power(space, [alm])[0, 0], footprint.area)
        weights = leg_weights(settings, spectrum[: sphere.lmax + 1], footprint.area)
        assert isinstance(weights, MapWeights)
        _, window = weights.legs(settings.filters, settings.cmb)
    fine = synthesised(space, sphere, alm, window)
    return SmallScales.of(space, settings.grid, fine, window, footprint.zone, None)


def listed_sources(header: xr.Dataset) -> xr.Dataset:
    return xr.Dataset({name: header[name].variable.load() for name in COLUMNS if name in header})


def sources_of(first: ObservedMap, *others: ObservedMap | None) -> xr.Dataset:
    """The sources that were masked in a run's maps. With several, `source_map` says in which."""
    found = [(sky, own) for sky in (first, *others) if sky and (own := listed_sources(sky.header))]
    if all(sky is first for sky, _ in found):
        return listed_sources(first.header)
    parts = [
        own.assign(source_map=("source", np.full(own.sizes["source"], sky.name)))
        for sky, own in found
    ]
    return xr.concat(parts, "source")


def _brightest(scales: SmallScales, least: float) -> Array:
    """(y, x, S/N) of the peaks above `least` that cannot be the ringing of a brighter one."""
    from scipy.ndimage import maximum_filter

    peaks = scales.peaks(least)
    real, at = peaks[:, 2] > least, tuple(peaks[:, :2].T.astype(int) // scales.side)
    for distance, share in RINGING.items():
        highest = maximum_filter(scales.peak_square, 2 * distance + 1)
        real &= scales.peak_square[at] >= share**2 * highest[at]
    return peaks[real]
