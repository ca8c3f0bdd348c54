"""The stacked image: each profile before its rings are taken."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from daskscreen.objects.apertures import Apertures
from daskscreen.objects.catalog_grid import CatalogGrid
from daskscreen.objects.selection import Sample
from daskscreen.objects.tiles import Objects
from daskscreen.physics.apertures import Stamp
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sums.catalog_pass import CatalogPass
from daskscreen.tasks import Workspace

SIDE = 25
# The noise is measured on copies of the image at this many places, which lie between these
# distances from the objects, in outer radii. Each copy has a centre and eight points of its border.
COPIES, AWAY = 48, (2.5, 4.0)


def stacked_images(passes: Sequence[CatalogPass], sample: Sample, sums: Array) -> xr.Dataset:
    """Σ weight·T at offsets in arcmin, on a square out to the outer radius, and its rms noise.

    The noise is that of the same sum far from the objects, so it allows for their overlaps.
    On the unfiltered map, it is that of a point less the mean of the border around it.
    """
    settings, ratio = passes[0].settings, passes[0].settings.ratio
    radius, pixel = settings.apertures.radii[-1], settings.legs.grid.pixel
    offsets = np.linspace(-1, 1, SIDE) * radius
    square = (offsets + 1j * offsets[:, None]).ravel()
    # A sunflower's spiral fills a ring evenly. Past a radian, offsets are no longer a plane's.
    distances = np.sqrt(np.linspace(AWAY[0] ** 2, AWAY[1] ** 2, COPIES))
    centres = distances * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(COPIES))
    pattern = np.array([0, 1, 1 + 1j, 1j, -1 + 1j, -1, -1 - 1j, -1j, 1 - 1j])
    away = (centres[:, None] + pattern).ravel() * min(radius, 1 / ARCMIN / (AWAY[1] + 2))
    stamps = [Stamp.at(points.real, points.imag, np.zeros(0), pixel) for points in (square, away)]
    images, noises = [], []
    for channel, slopes in zip(ratio.reported, ratio.slopes(sums), strict=True):
        parts = []
        for catalog_pass in passes:
            task = partial(_stamp_sums, catalog_pass.stacker.apertures, channel.field, stamps)
            tiles = catalog_pass.linear_weights(sample, slopes).by_tile().values()
            parts += Workspace(catalog_pass.scratch, "Stacking the image").map(task, tiles)
        image, copies = np.split(np.sum(parts, axis=0), [len(square)])
        if not channel.estimator.filtered:
            copies = copies.reshape(COPIES, -1)
            copies = copies[:, 0] - copies[:, 1:].mean(axis=1)
        images.append(image.reshape(SIDE, SIDE))
        noises.append(np.sqrt(np.mean(copies**2)))
    return xr.Dataset(
        {"image": (("estimator", "north", "east"), images), "image_noise": ("estimator", noises)},
        {"north": offsets, "east": offsets},
    )


def _stamp_sums(
    apertures: Apertures, field: str, stamps: Sequence[Stamp], tile: CatalogGrid
) -> Array:
    totals = [np.zeros(len(stamp.points)) for stamp in stamps]
    for some in tile:
        y, x, weight = some[:3] if isinstance(some, Objects) else some.points
        for stamp, total in zip(stamps, totals, strict=True):
            for index, values in apertures.stamps(field, stamp, y, x) if len(y) else ():
                total += weight[index] @ _filled(values)
    return np.concatenate(totals)


def _filled(values: Array) -> Array:
    """Past its apertures, an object may have unobserved sky. That takes the mean of the rest."""
    if not (missing := np.isnan(values)).any():
        return values
    means = np.nansum(values, axis=1) / np.maximum(np.sum(~missing, axis=1), 1)
    return np.where(missing, means[:, None], values)
