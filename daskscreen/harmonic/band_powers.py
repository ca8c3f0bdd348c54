"""The mean τ_L around the objects, in bands of L: the hardened map's cross-spectrum with them."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from daskscreen.models.response import stack_model
from daskscreen.objects.selection import Sample
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.harmonics import (
    divide,
    mode_density,
    multipoles,
    quadrature,
    to_angles,
    to_spectrum,
)
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sums.bands import Bands
from daskscreen.sums.catalog_pass import CatalogPass

# There are this many bands, unless they would be narrower than NARROWEST of the map's resolutions.
BANDS, NARROWEST = 8, 6
# The map holds too little of τ to be divided by, where its filter is under this.
FAINTEST = 3e-3
# A band's kernel ends at this share of the estimator's reach: 1.5°.
KERNEL_RADIUS = 0.75


@dataclass(frozen=True, eq=False)
class BandPowers:
    """A hardened stack's bands of L, between `edges`, and the filters of the `bands` that sum them.

    A band power is `windows` @ τ_L, in arcmin². Every mode of a band counts the same, but across
    an edge the modes pass smoothly to the next: a sharp one would ring around a far source.
    """

    edges: Array
    windows: Array
    bands: Bands

    @classmethod
    def of(cls, own: CatalogPass, catalog: Sample, nodes: Nodes, smoothing: Array) -> Self | None:
        """The bands of a stack, if it has any. The catalog has smoothed τ by `smoothing`."""
        settings, sky = own.settings, own.maps.first
        if sky.legs is None or not sky.legs.is_tiled:
            return None
        filters, ell = settings.legs.filters, multipoles(settings.legs.filters.lmax)
        at_centre = replace(stack_model(settings, own.maps, nodes), rings=Annuli.disk(0))
        response = at_centre.tau_kernel[0] * smoothing[: len(ell)]
        band = np.flatnonzero((filters.product(ell) == 1) & (response > FAINTEST))
        if band.size < 2:
            return None
        resolution = 2 * math.pi / math.sqrt(sky.footprint.area)
        count = int(np.clip(np.ptp(band) // (NARROWEST * resolution), 1, BANDS))
        edges = np.linspace(band[0], band[-1], count + 1).round().astype(int)
        channels = [n for n, some in enumerate(settings.channels) if some.in_product]
        channel = next((n for n in channels if settings.channels[n].name == "ti"), channels[0])
        reach = sky.legs.products[settings.channels[channel].field].reach
        inside = np.diff(ell < edges[:, None], axis=0)
        kernels = _within(KERNEL_RADIUS * reach, divide(inside, response))
        windows = kernels * response * mode_density(filters.lmax)
        total = windows.sum(axis=1, keepdims=True)
        bands = Bands(kernels / total / ARCMIN**2, channel, catalog.labels, reach)
        return cls(edges, windows / total, bands)

    def dataset(self, own: CatalogPass, vector: DataVector, model: Array | None) -> xr.Dataset:
        """The band powers in a data `vector`, and those of a `model` of τ_L in sr."""
        row = vector.channels.index(own.settings.channels[self.bands.channel])
        gain, ell = vector.gain[row], np.arange(self.windows.shape[1])
        values = {
            "band_power": vector.values[row] / gain,
            "band_power_error": vector.error[row] / gain,
        }
        if model is not None:
            values["band_power_model"] = self.windows @ model[: len(ell)] / ARCMIN**2
        arrays: dict[str, Any] = {n: ("band", v, {"units": "arcmin2"}) for n, v in values.items()}
        arrays["band_power_covariance"] = ("band", "band_2"), vector.covariance[row] / gain**2
        arrays["band_window"] = ("band", "ell"), self.windows
        ends = {"band_low": ("band", self.edges[:-1]), "band_high": ("band", self.edges[1:])}
        # The edges alone set the centres, so that two maps' bands line up.
        modes = np.diff(ell < self.edges[:, None], axis=0) * (2 * ell + 1)
        return xr.Dataset(arrays, {"band": modes @ ell / modes.sum(axis=1), **ends})


def _within(radius: float, filters: Array) -> Array:
    """Filters by L, smoothed so that their kernels fade out by a radius in radians."""
    lmax = filters.shape[1] - 1
    theta, areas = quadrature(3 * lmax)
    theta, areas = theta[theta < radius], areas[theta < radius]
    fading = areas * np.cos(np.pi / 2 * theta / radius) ** 2
    return np.array([to_spectrum(to_angles(own, theta) * fading, theta, lmax) for own in filters])
