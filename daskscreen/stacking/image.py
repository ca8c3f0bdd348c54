"""The stacked image: each profile before its rings are taken."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from daskscreen.objects.photometer import Patch, Photometer
from daskscreen.objects.samples import Sample
from daskscreen.objects.tiles import Objects
from daskscreen.physics.apertures import Stamp
from daskscreen.physics.units import Array
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.tasks import Workspace


def stacked_images(stack: Stack, sample: Sample, sums: Array) -> xr.DataArray:
    """Σ weight·T at offsets in arcmin. It is NaN past the outer radius."""
    settings, ratio = stack.settings, stack.settings.ratio
    offsets = np.linspace(-1, 1, 25) * settings.apertures.radii[-1]
    north, east = np.meshgrid(offsets, offsets, indexing="ij")
    inside = np.hypot(north, east) <= offsets[-1] * 1.001
    stamp = Stamp.at(east[inside], north[inside], np.zeros(0), settings.legs.grid.pixel)
    images = np.where(inside, np.zeros((len(ratio.reported), 1, 1)), np.nan)
    for image, channel, slopes in zip(images, ratio.reported, ratio.slopes(sums), strict=True):
        for catalog_pass in stack.passes:
            task = partial(_stamp_sum, catalog_pass.stacker.photometer, channel.field, stamp)
            tiles = catalog_pass.linear_weights.objects(sample, slopes).values()
            space = Workspace(catalog_pass.scratch, "Stacking the image")
            image[inside] += np.sum(space.map(task, tiles), axis=0)
    coords = {"north": offsets, "east": offsets}
    return xr.DataArray(images, coords, ("estimator", "north", "east"), name="image")


def _stamp_sum(
    photometer: Photometer, field: str, stamp: Stamp, load: Callable[[], Objects]
) -> Array:
    objects, total = load(), np.zeros(len(stamp.points))
    if len(objects.y):
        for index, stamps in Patch(photometer, objects).stamps(field, stamp, objects.y, objects.x):
            total += objects.weight[index] @ stamps
    return total
