"""The jackknife, on regions that overlap smoothly.

A sharp border would break the cancellation of noise between neighbouring objects. So region r is
a window w_r over the sky, with Σ_r w_r² = 1 everywhere. With s_r the change in the profile for a
change in the objects' weights by w_r, the covariance is Σ_r s_r s_rᵀ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from daskscreen.physics.estimators import SCALARS, Channel, ProfileRatio, Sums
from daskscreen.physics.grid import Grid, unit_vectors
from daskscreen.physics.harmonics import divide
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.statistics import degrees_of_freedom
from daskscreen.physics.units import ARCMIN, Array

# Fewer regions would leave too few effective samples for a χ² of nine modes.
FEWEST_REGIONS, MOST_REGIONS = 40, 144
OBJECTS_PER_REGION = 5
# The change in the weights by which a profile is differentiated.
STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Regions:
    """Sparse windows over (region, node), on the nodes of one sample's sums.

    A `small_sample` may have a region for each object, and its objects count as equally noisy, as
    they are with no signal. A few bright ones would otherwise seem to leave only a few samples.
    Where the noise is uneven after all, Hotelling's test errs on the safe side (Efron 1969).
    """

    nodes: Nodes
    windows: csr_array
    small_sample: bool = False

    @classmethod
    def of(
        cls,
        nodes: Nodes,
        grid: Grid,
        narrowest: float,
        count: int | None = None,
        most: int = MOST_REGIONS,
        small_sample: bool = False,
    ) -> Self:
        """Compact regions of equal weight: `count`, or up to `most`, `narrowest` arcmin wide."""
        points = unit_vectors(*nodes.positions(grid))
        # The noise of signed follows the weights u, and that of TI its denominator, u·T_L².
        sums = Sums.of_both_signs(nodes.sums[:, :, 0])
        weight = np.add(*(divide(s[:, 0], s.sum()) for s in (sums.weight, sums.tracer_square)))
        step = nodes.spacing * grid.pixel
        *_, breadth, length = np.sort(_extents(weight[None] @ _products(points), step)[1][0])
        fitting = math.sqrt(length * breadth / max(count or 0, FEWEST_REGIONS))
        width = max(min(narrowest * ARCMIN, fitting), step)
        # Asked for a count, only the lattice limits a region's size.
        shortest = 1.2 * step if count else 1.4 * width
        wanted = count or min(most, nodes.count // (1 if small_sample else OBJECTS_PER_REGION))
        return cls(nodes, _cut(points, weight, step, width, shortest, wanted), small_sample)

    def __len__(self) -> int:
        return self.windows.shape[0]

    def over(self, part: Nodes) -> "Regions":
        """The regions' windows, on the sums of some of the objects."""
        return self if part is self.nodes else replace(self, nodes=part.on(self.nodes))

    @property
    def sums(self) -> Array:
        """The sums in each window."""
        sums = self.nodes.sums
        return (self.windows @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])

    def changes(self, statistic: Callable[[Array], Array]) -> Array:
        """The change in any statistic of the sums, for each region's window: s_r."""
        return changes(statistic, self.nodes.total, self.sums)

    def covariance(self, ratio: ProfileRatio) -> tuple[Array, float]:
        """The covariance over (channel, aperture, aperture), and its number of samples."""
        factors, samples = self.calibration(ratio)
        deviations = factors * self.changes(ratio.profile)
        return np.einsum("rci,rcj->cij", deviations, deviations), samples

    def calibration(self, ratio: ProfileRatio, pooled: bool = False) -> tuple[Array, float]:
        """The factor for each channel's s_r, as a column, and the effective number of samples.

        Both follow from the covariance G of the s_r that white noise would give. Σ s_r² then has
        the mean tr G, and about (tr G)²/tr G² degrees of freedom. That allows for the regions'
        overlap, for their unequal shares of the noise, and for the mean that the profile takes from
        them. Unless they are `pooled` with other skies', they must serve all the modes of a χ².
        """
        overlaps, factors, samples = self.nodes.overlaps(), [], []
        apertures = self.nodes.sums.shape[-1] - SCALARS
        is_filtered = all(channel.estimator.filtered for channel in ratio.reported)
        modes = 0 if pooled else apertures // 2 if is_filtered else apertures
        windows, squared = self.windows, self.windows**2
        for channel in ratio.reported:
            sums = Sums.of_both_signs(self.nodes.sums[:, :, ratio.channels.index(channel)])
            noise = 1 if self.small_sample else _noise(squared, sums, channel)
            sigma = np.sqrt(sums.a_square[:, 0] * noise)
            scaled = windows.data * sigma[windows.indices]
            noisy = csr_array((scaled, windows.indices, windows.indptr))
            shared, means = overlaps @ sigma, windows @ divide(sums.b, sums.b.sum())
            # Each window loses its mean: a multiple of the window that is 1 everywhere.
            lost = means * (noisy @ shared - means.T * (sigma @ shared) / 2)
            expected = (noisy @ overlaps @ noisy.T).toarray() - lost - lost.T
            trace = np.trace(expected)
            factors.append(np.sqrt(divide(sigma @ shared, trace)))
            samples.append(1 + degrees_of_freedom(np.linalg.eigvalsh(expected), modes))
        return np.array(factors)[:, None], float(min(samples))


def _noise(squared_windows: csr_array, sums: Sums, channel: Channel) -> Array:
    """The variance of an object's first aperture at each node, smoothed over the regions."""
    power = sums.product_square
    if channel.estimator.tracer == "none":  # The signal of a plain mean may dwarf its noise.
        first = sums.product[:, :1]
        power = (first - sums.b * first.sum() / sums.b.sum()) ** 2
    in_regions = divide(squared_windows @ power, squared_windows @ sums.a_square)
    return squared_windows.T @ in_regions[:, 0]


def changes(statistic: Callable[[Array], Array], total: Array, in_windows: Array) -> Array:
    """A statistic's change s_r in each window, from the whole's sums and the windows' own."""
    step = STEP * in_windows
    return (statistic(total + step) - statistic(total - step)) / (2 * STEP)


def narrowest_region(density: float, scale: float, unfiltered: bool) -> float:
    """A region's least width in arcmin, for objects per arcmin² and a stack of this relative scale.

    The denser they are, the more of their noise cancels, and the smoother a window must be. An
    unfiltered map is correlated over degrees.
    """
    width = np.clip(75 * (density * scale**2) ** 0.4, 16, 75)
    return float(scale * (120 if unfiltered else width))


def _cut(
    points: Array, weight: Array, step: float, width: float, shortest: float, count: int
) -> csr_array:
    """Up to `count` windows, from cutting each in two across its length, as cos θ and sin θ.

    `points` are the nodes' unit vectors, `step` radians apart. θ rises over at least `width`
    radians, and a window that is shorter than `shortest` is not cut. A generation is cut at once.
    """
    values, index, edges = np.ones(len(weight)), np.arange(len(weight)), np.array([0, len(weight)])
    products, counts = _products(points), np.array([count])
    while (counts > 1).any():
        share, sizes = weight[index] * values**2, np.diff(edges)
        axes, extents = _extents(csr_array((share, index, edges)) @ products, step)
        _, breadth, length = np.sort(extents).T
        counts = np.where(length < shortest, 1, counts)
        longest, first = axes[np.arange(len(counts)), extents.argmax(axis=1)], counts // 2
        along = np.einsum("ij,ij->i", points.take(index, 0), longest.repeat(sizes, 0))
        # The border is as wide as the regions beside it will be.
        half = 0.5 / np.minimum(np.maximum(np.sqrt(counts * length / breadth), 2), counts)
        shares = first / counts + np.outer([-1, 0, 1], half)
        start, middle, end = _quantiles(along, share, edges, shares)
        # An uncut window has an empty first half, which is dropped.
        middle[first == 0], border = -np.inf, np.maximum(end - start, width)
        rise = np.clip((along - middle.repeat(sizes)) / border.repeat(sizes) + 0.5, 0, 1)
        sides, counts = np.array([1 - rise, rise]), np.append(first, counts - first)
        np.sin(np.pi / 2 * sides, out=sides, where=(rise > 0) & (rise < 1))
        kept, starts = np.flatnonzero(sides > 0), np.append(edges[:-1], edges[:-1] + len(index))
        values, index = (sides * values).take(kept), index.take(kept, mode="wrap")
        edges = np.append(kept.searchsorted(starts[counts > 0]), len(kept))
        counts = counts[counts > 0]
    return csr_array((values, index, edges))


def _products(points: Array) -> Array:
    """The 16 products of each point's (1, x, y, z) with itself."""
    padded = np.array([np.ones(len(points)), *points.T])
    return (padded * padded[:, None]).reshape(16, -1).T.copy()


def _extents(products: Array, step: float) -> tuple[Array, Array]:
    """The axes east, north and out of windows, and the sides of boxes with the same spread.

    `products` are each window's weighted sums of `_products`.
    """
    means = (products / products[:, :1]).reshape(-1, 4, 4)
    x, y, z = means[:, 0, 1:].T
    ra, dec = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = -np.sin(ra), np.cos(ra), 0 * ra
    north = -np.sin(dec) * east[1], np.sin(dec) * east[0], np.cos(dec)
    out = np.cos(dec) * east[1], -np.cos(dec) * east[0], np.sin(dec)
    axes = np.array([east, north, out]).transpose(2, 0, 1)
    spread = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]
    # Sharing objects between nodes has added step²/6 to their variance.
    variances = np.sum(axes @ spread * axes, axis=-1)
    return axes, np.sqrt(np.maximum(12 * variances - 2 * step**2, step**2))


def _quantiles(values: Array, weight: Array, edges: Array, shares: Array) -> Array:
    """Weighted quantiles, over (share, run), of the runs of values between the `edges`.

    They come from a smooth histogram, so that ties and rounding cannot move them.
    """
    low, sizes, bins = np.minimum.reduceat(values, edges[:-1]), np.diff(edges), 256
    width = np.maximum(np.maximum.reduceat(values, edges[:-1]) - low, 1e-12) / bins
    place, runs = (values - low.repeat(sizes)) / width.repeat(sizes), np.arange(len(sizes))
    whole, size = place.astype(int), len(runs) * (bins + 2)
    upper, whole = weight * (place - whole), whole + (runs * (bins + 2)).repeat(sizes)
    histogram = np.bincount(whole, weight - upper, size) + np.bincount(whole + 1, upper, size)
    below = np.cumsum(histogram.reshape(len(runs), -1), axis=1)
    below = (below - histogram.reshape(below.shape) / 2) / below[:, -1:]
    # Each run's shares are moved up by twice its number, so that one search serves them all.
    wanted = np.clip(shares, below[:, 0], below[:, -1]) + 2 * runs
    found = np.interp(wanted, (below + 2 * runs[:, None]).ravel(), np.arange(size))
    return low + width * (found - runs * (bins + 2))
