"""How much the halos of an object's neighbours add to its own: 1 + n̄·C_L of the catalog."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.objects.catalog_grid import grid_catalog
from daskscreen.objects.selection import Sample
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.sky.products import product_of
from daskscreen.sky.small_scales import Upsampled, block_side
from daskscreen.sky.transforms import Sphere
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.tasks import Workspace

# With this many objects in a typical block, one with under EMPTY of that is outside the catalog.
CROWDED, EMPTY = 15, 0.15
# An object's weight rises between these distances from such a block, in blocks.
CATALOG_MARGIN = 1.5, 5.5


def neighbour_spectra(stack: Stack, samples: Sequence[Sample], lmax: int) -> dict[Sample, Array]:
    """For each sample, the halos around a weighted object by L, over its own.

    That is the cross-spectrum of the weighted objects with all the objects, over its shot noise.
    """
    settings, selection = stack.settings.legs, stack.selection
    grid, space = settings.grid, Workspace(stack.passes[0].scratch, "Counting neighbours")
    sphere = Sphere(grid, min(settings.filters.lmax, int(0.6 * grid.nyquist)))
    work, used = stack.passes[0].scratch, stack.passes[0].used
    halos = grid_catalog(
        stack.catalog, replace(selection, weight=None), sphere.lmax, work, stack.kept
    )
    density = space.keep(halos.density(sphere.lmax, halos.unit), grid.shape)
    inside = _inside_catalog(space, grid, density, block_side(grid, sphere.lmax))
    window = product_of(inside, *stack.passes[0].stacker.apertures.weights)

    def integral(*fields: Field) -> float:
        task = partial(_block_sums, grid, product_of(*fields), grid.shape[1])
        return float(np.sum([part.sum() for part in space.map_bands(task, grid.shape[0])]))

    mean = integral(window, density) / max(integral(window), 1e-300)
    around, spectra = sphere.analyse(space, Formula(partial(np.add, -mean), [density])), {}
    for sample in samples:
        own = space.keep(used.among(sample.labels).density(sphere.lmax), grid.shape)
        alm, total = sphere.analyse(space, product_of(inside, own)), integral(inside, own)
        cross = sphere.power(space, [alm, around])[0, 1] * 4 * math.pi / (2 * sphere.ell + 1)
        boost = cross / total if total > 0 else np.ones(len(cross))
        beyond = boost[-len(boost) // 10 :].mean()
        spectra[sample] = np.pad(boost, (0, lmax - sphere.lmax), constant_values=beyond)
        space.free(alm, own)
    return spectra


def _inside_catalog(space: Workspace, grid: Grid, density: Field, side: int) -> Field:
    """A weight that falls to 0 near a dense catalog's edges, which would pass for clustering."""
    from scipy.ndimage import distance_transform_edt

    counts = np.vstack(space.map_bands(partial(_block_sums, grid, density, side), grid.shape[0]))
    typical, weight = np.sum(counts**2) / max(counts.sum(), 1), np.ones(counts.shape)
    if typical > CROWDED and (empty := counts < EMPTY * typical).any():
        rise = np.interp(distance_transform_edt(~empty), CATALOG_MARGIN, (0, np.pi / 2))
        weight = np.sin(rise) ** 2 if rise.any() else weight
    return Upsampled(weight, side, grid.shape)


def _block_sums(grid: Grid, field: Field, side: int, rows: slice) -> Array:
    """∫ field dΩ in each block of a band."""
    values = field[rows, :] * grid.areas()[rows, None]
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, length, side), axis)
    return values
