"""The analytic covariance of a hardened stack, from the spectra of its product map and objects.

For given objects, Σ u·(R ∗ product) has the covariance ∫_L |n_L|²·N_L·R_i·R_j. Here n_L is the
transform of the objects' weights, and N_L is the map's own spectrum around them, which follows its
T_L, its depth and its foregrounds. Both are measured on each flat tile, and the tiles are added.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from daskscreen.objects.apertures import Apertures, bilinear_product
from daskscreen.objects.catalog_grid import MARGIN, CatalogGrid
from daskscreen.objects.tiles import Objects
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import Array
from daskscreen.sky.flat_tiles import Core, FlatTile, Tiling
from daskscreen.storage.fields import keeping_chunks, pieces
from daskscreen.tasks import Workspace

# Spectra are taken in so many bins of L, and N_L is smoothed over this share of them.
BINS, SMOOTHING = 400, 0.02
# N_L is measured within a Gaussian around each object, of this width in radians times lmax: 10′.
AROUND = 17.0
# Tiles overlap by this share of their halo.
OVERLAP = 1 / 3


@dataclass(frozen=True, eq=False)
class TiledCovariance:
    """The covariance of sums over a `field` of these `apertures`, whose filters have this `reach`.

    The field's spectrum is `shape` times something smooth. Each set of weighted objects is summed
    through the same `windows` over (aperture, L), and the first through the `extra` ones too.
    """

    apertures: Apertures
    field: str
    reach: float
    shape: Array
    windows: Array
    extra: Array

    def of(self, space: Workspace, weights: Sequence[CatalogGrid]) -> tuple[Array, Array]:
        """The covariance of each set's apertures in turn, and that of the extra ones."""
        grid, parts = self.apertures.grid, [some.by_tile() for some in weights]
        cores = Tiling(grid).around(parts[0], OVERLAP * self.reach + MARGIN * grid.pixel)
        work = [(c, [[own[t] for t in tiles] for own in parts]) for c, tiles in cores.items()]
        found = [some for some in space.map(self._of_tile, work) if some]
        sizes = len(weights) * len(self.windows), len(self.extra)
        joint, extra = (sum((f[n] for f in found), np.zeros((s, s))) for n, s in enumerate(sizes))
        return joint, extra

    @keeping_chunks()
    def _of_tile(self, work: tuple[Core, list[list[CatalogGrid]]]) -> tuple[Array, Array] | None:
        (core, parts), lmax = work, len(self.shape) - 1
        tile = FlatTile(self.apertures.grid, *core, self.reach, lmax)
        modes = np.array([tile.modes_of(self._points(core, own)) for own in parts])
        if not modes[0].any():
            return None
        edges = np.linspace(0, lmax, BINS + 1)
        ell, bins = (edges[1:] + edges[:-1]) / 2, tile.in_bins(edges)
        by_bin = (modes.reshape(len(modes), -1).take(own, 1).view(np.float32) for own in bins)
        # The other half of the modes mirror these.
        power = np.array([2 * some @ some.T for some in by_bin], float)
        power *= self._noise(tile, modes[0], bins)[:, None, None] / tile.area
        own, extra = (_at(ell, windows) for windows in (self.windows, self.extra))
        power *= _at(ell, self.shape[None]).T[..., None]
        joint = np.tensordot(power, own.T[:, :, None] * own.T[:, None], (0, 0)).swapaxes(1, 2)
        return joint.reshape(len(modes) * len(own), -1), extra * power[:, 0, 0] @ extra.T

    def _points(self, core: Core, parts: list[CatalogGrid]) -> Iterator[tuple[Array, Array, Array]]:
        """Objects with their weights times the tile's window.

        A sharp border would give a dense catalog power that the next tile's objects cancel.
        """
        tiling = Tiling(self.apertures.grid)
        for some in (content for part in parts for content in part):
            y, x, weight = some[:3] if isinstance(some, Objects) else some.points
            share = tiling.share(core, y, x, OVERLAP * self.reach)
            inside = np.flatnonzero(share)
            yield y[inside], x[inside], weight[inside] * np.sqrt(share[inside])

    def _noise(self, tile: FlatTile, objects: Array, bins: list[Array]) -> Array:
        """N_L over `shape` in each bin, around the objects that have these modes."""
        from scipy.ndimage import gaussian_filter1d

        ell, grid, places = np.arange(len(self.shape)), tile.grid, Objects.plain(*tile.on_grid)
        smoothing = tile.on_modes(np.exp(-((AROUND * ell / ell[-1]) ** 2) / 2))
        maps = [pieces(field, grid, *places.box()) for field in self.apertures.weights]
        weight = np.nan_to_num(bilinear_product(maps, places.y, places.x)).reshape(tile.shape)
        weight = divide(weight, weight.max()).astype(np.float32)
        # Only the objects' density is smoothed, as the map's depth may change in a step.
        density, mean_weight = (
            np.abs(scipy.fft.irfft2(some * smoothing, tile.shape))
            for some in (objects / np.abs(objects).max(), scipy.fft.rfft2(weight))
        )
        density[density < 1e-4 * density.max()] = 0  # Rounding would let in a bright source.
        near = weight * np.sqrt(density / np.maximum(mean_weight, 1e-6))
        product = tile.sampled(self.apertures.fields[self.field], ell[-1])
        measured = np.abs(scipy.fft.rfft2(near * product)) ** 2
        # What a map with just that shape of spectrum would give, through the same window.
        spectra = np.abs(scipy.fft.rfft2(near)) ** 2, tile.on_modes(self.shape)
        correlation = math.prod(scipy.fft.irfft2(some, tile.shape) for some in spectra)
        expected = scipy.fft.rfft2(correlation).real / tile.step**2
        sums = [[some.take(own).sum(dtype=float) for own in bins] for some in (measured, expected)]
        found, unit = gaussian_filter1d(sums, SMOOTHING * BINS)
        return np.maximum(divide(found, unit), 0)


def _at(ell: Array, curves: Array) -> Array:
    rows = [np.interp(ell, np.arange(len(curve)), curve) for curve in curves]
    return np.reshape(rows, (len(curves), len(ell)))
