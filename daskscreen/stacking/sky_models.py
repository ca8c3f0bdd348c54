"""The Gaussian skies that the analytic and simulated covariances assume."""

import numpy as np
import xarray as xr

from daskscreen.errors import warn
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import measure_spectrum
from daskscreen.sky.legs import cached_footprint
from daskscreen.stacking.catalog_pass import CatalogPass
from daskscreen.tasks import Scratch, Workspace

SkyModels = dict[str, SkyModel]


def sky_models(sky: xr.Dataset, catalog_pass: CatalogPass, scratch: Scratch) -> SkyModels:
    """A model of the `map`, or with --large of each leg. Spectra are given, or measured."""
    legs, settings = catalog_pass.legs, catalog_pass.legs.settings
    grid, filters, given = settings.grid, settings.filters, settings.spectrum
    unfiltered, band = catalog_pass.stacker.photometer.measured.get("map"), filters.lmax
    if unfiltered:
        band = max(band, min(settings.band_limit, round(grid.nyquist / 2)))
    space = Workspace(catalog_pass.scratch, "Measuring the spectrum")

    def footprint(name: str) -> Footprint:
        key = legs.key + name
        return legs.footprint or cached_footprint(legs.fields[name], key, settings, scratch)

    def measured(name: str) -> Array:
        return measure_spectrum(space, footprint(name), legs.fields[name], band)

    if settings.origin == "user":
        if legs.ivar is not None:
            warn("With --large, the errors take the noise to be even. Give the unfiltered map.")
        ell = np.arange(band + 1)
        windows = {"large": filters.large(ell), "small": filters.small(ell)}
        return {
            name: SkyModel(grid, measured(name) if given is None else given[ell] * window**2)
            for name, window in windows.items()
        }
    if given is not None:
        spectrum = given[: band + 1]
    else:
        spectrum = measured("map") if unfiltered else np.asarray(legs.spectrum)
    if unfiltered and unfiltered.band_limited:
        if legs.ivar is not None:
            warn(
                "With mean or ksz on a band-limited map, such as one from HEALPix, the errors "
                "take the noise to be even. --covariance jackknife does not."
            )
        return {"map": SkyModel(grid, spectrum)}
    return {"map": SkyModel.like_map(space, sky, footprint("map"), spectrum, legs.ivar)}
