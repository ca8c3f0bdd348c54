"""The mean τ_L around the objects, in bands of L: the hardened map's cross-spectrum with them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.models.response import stack_model
from daskscreen.objects.selection import Sample
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Sums
from daskscreen.physics.harmonics import divide, mode_density
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.statistics import smoothed_spectrum
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.filtering import product_of
from daskscreen.sky.small_scales import Upsampled
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Field, Formula
from daskscreen.sums.catalog_pass import CatalogPass
from daskscreen.tasks import Workspace

# There are this many bands, unless they would be narrower than NARROWEST of the map's resolutions.
BANDS, NARROWEST = 8, 6
# The map holds too little of τ to be divided by, where its filter is under this.
FAINTEST = 3e-3


def band_powers(
    passes: Sequence[CatalogPass], sample: Sample, nodes: Nodes, window: Array, model: Array | None
) -> xr.Dataset:
    """τ_L in arcmin², where every mode of a band counts the same, and likewise a `model` of it.

    Only a hardened stack has them, beside the `tau_filter` through which its profile holds τ.
    The catalog has smoothed τ by `window`. For given objects, the bands are independent, and the
    variance is Σ_LM |n_LM|²·N_L, with N_L the map's own spectrum around the objects.
    """
    settings, maps = passes[0].settings, passes[0].maps
    if (tau_filter := maps.first.tau_filter) is None:
        return xr.Dataset()
    tau_filter = np.pad(tau_filter, (0, len(window) - len(tau_filter)))
    result, area = xr.Dataset({"tau_filter": ("ell", tau_filter)}), maps.first.footprint.area
    filters, channel = settings.legs.filters, next(c for c in settings.channels if c.in_product)
    at_centre = replace(stack_model(settings, maps, nodes), rings=Annuli.disk(0))
    response = at_centre.tau_kernel[0] * window[: filters.lmax + 1]
    ell = np.arange(filters.lmax + 1)
    band = np.flatnonzero((filters.product(ell) == 1) & (response > FAINTEST))
    if not band.size:
        return result
    count = np.clip(np.ptp(band) // (NARROWEST * 2 * math.pi / math.sqrt(area)), 1, BANDS)
    edges = np.linspace(band[0], band[-1], int(count) + 1).round().astype(int)

    def in_bands(values: Array) -> Array:
        return np.add.reduceat(values[: edges[-1]], edges[:-1])

    sphere, cross, variance = Sphere(settings.legs.grid, filters.lmax), 0 * response, 0 * response
    for own in passes:
        with Workspace(own.scratch, "Band powers").inner() as space:
            product = own.maps.first.fields[channel.field]
            near = product_of(_spread(nodes, sphere), *own.stacker.apertures.weights)
            objects = own.used.among(sample.labels).density(sphere.lmax)
            fields = objects, product, product_of(near, product)
            with space.chained() as chain:
                power = sphere.power(chain, chain.each(sphere.analyse, fields))
            share = maps.first.footprint.integral(space, Formula(np.square, [near])) / area
        cross += power[0, 1]
        variance += power[0, 0] * smoothed_spectrum(power[2, 2] / share, area)

    total = Sums.unpack(nodes.total[:, settings.channels.index(channel)]).tracer_square.sum()
    modes = mode_density(filters.lmax)
    scale = total * in_bands(modes) * ARCMIN**2
    errors = np.sqrt(in_bands(divide(variance, response**2))) / scale
    values = {"band_power": -in_bands(divide(cross, response)) / scale, "band_power_error": errors}
    if model is not None:
        values["band_power_model"] = in_bands(modes * model[: len(ell)]) * total / scale
    result["band_power_covariance"] = ("band", "band_2"), np.diag(errors**2)
    result.update({name: ("band", row, {"units": "arcmin2"}) for name, row in values.items()})
    ends: Any = {"band_low": ("band", edges[:-1]), "band_high": ("band", edges[1:])}
    return result.assign_coords(band=in_bands(modes * ell) / in_bands(modes), **ends)


def _spread(nodes: Nodes, sphere: Sphere) -> Field:
    """The root of the objects' density, smoothed."""
    from scipy.ndimage import gaussian_filter

    side, shape = max(nodes.spacing // 2, 1), sphere.grid.shape
    y, x = ((np.arange(-(-n // side)) + 0.5) * side - 0.5 for n in shape)
    density = replace(nodes, counts=nodes.counts / nodes.areas(sphere.grid)).counts_at(
        y[:, None], x
    )
    # Too few objects on a node would make it rough.
    width = 2 * math.sqrt(1 + len(nodes.counts) / nodes.count)
    return Upsampled(np.sqrt(gaussian_filter(density / density.max(), width)), side, shape)
