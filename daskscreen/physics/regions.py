"""The jackknife, on regions that overlap smoothly.

A sharp border would break the cancellation of noise between neighbouring objects. So region r is
a window w_r over the sky, with Σ_r w_r² = 1 everywhere. With s_r the change in the profile for a
change in the objects' weights by w_r, the covariance is Σ_r s_r s_rᵀ.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from daskscreen.physics.estimators import SCALARS, Channel, ProfileRatio, Sums
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.positions import unit_vectors
from daskscreen.physics.statistics import degrees_of_freedom
from daskscreen.physics.units import ARCMIN, Array

# Fewer regions would leave too few effective samples for a χ² of nine modes.
FEWEST_REGIONS, MOST_REGIONS = 40, 144
OBJECTS_PER_REGION = 5
# The change in the weights by which a profile is differentiated.
STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Regions:
    """Windows over (region, node), on the nodes of one sample's sums.

    A `small_sample` may have a region for each object, and its objects count as equally noisy, as
    they are with no signal. A few bright ones would otherwise seem to leave only a few samples.
    Where the noise is uneven after all, Hotelling's test errs on the safe side (Efron 1969).
    """

    nodes: Nodes
    windows: Array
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
        sums = Sums.unpack(nodes.sums[:, :, 0].sum(axis=1))
        weight = np.sum(
            [divide(s[:, 0], s.sum()) for s in (sums.weight, sums.tracer_square)], axis=0
        )
        step = nodes.spacing * grid.pixel
        *_, breadth, length = np.sort(_extents(points, weight, step)[1])
        fitting = math.sqrt(length * breadth / max(count or 0, FEWEST_REGIONS))
        width = max(min(narrowest * ARCMIN, fitting), step)
        # Asked for a count, only the lattice limits a region's size.
        cutter = _Cutter(points, weight, step, width, 1.2 * step if count else 1.4 * width)
        wanted = count or min(most, nodes.count // (1 if small_sample else OBJECTS_PER_REGION))
        found = list(cutter.halves(np.arange(len(weight)), np.ones(len(weight)), wanted))
        windows = np.zeros((len(found), len(weight)))
        for window, (index, values) in zip(windows, found, strict=True):
            window[index] = values
        return cls(nodes, windows, small_sample)

    def __len__(self) -> int:
        return len(self.windows)

    def over(self, part: Nodes) -> "Regions":
        """The same windows, on the sums of some of the objects."""
        return self if part is self.nodes else replace(self, nodes=part.on(self.nodes))

    @property
    def sums(self) -> Array:
        """The sums in each window."""
        return np.tensordot(self.windows, self.nodes.sums, 1)

    def changes(self, statistic: Callable[[Array], Array]) -> Array:
        """s_r, for any function of the sums."""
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
        windows = scipy.sparse.csr_array(self.windows)
        for channel in ratio.reported:
            sums = Sums.unpack(self.nodes.sums[:, :, ratio.channels.index(channel)].sum(axis=1))
            noise = 1 if self.small_sample else _noise(windows**2, sums, channel)
            sigma = np.sqrt(sums.a_square[:, 0] * noise)
            # Each window loses its mean: a multiple of a last window, which is 1 everywhere.
            noisy = scipy.sparse.vstack([windows * sigma, scipy.sparse.csr_array([sigma])])
            centred = np.hstack([np.eye(len(self)), -windows @ divide(sums.b, sums.b.sum())])
            expected = centred @ (noisy @ overlaps @ noisy.T).toarray() @ centred.T
            trace = np.trace(expected)
            factors.append(np.sqrt(divide(sigma @ overlaps @ sigma, trace)))
            samples.append(1 + degrees_of_freedom(np.linalg.eigvalsh(expected), modes))
        return np.array(factors)[:, None], float(min(samples))


def _noise(squared_windows: Any, sums: Sums, channel: Channel) -> Array:
    """The variance of an object's first aperture at each node, smoothed over the regions."""
    power = sums.product_square
    if channel.estimator.tracer == "none":  # The signal of a plain mean may dwarf its noise.
        first = sums.product[:, :1]
        power = (first - sums.b * first.sum() / sums.b.sum()) ** 2
    in_regions = divide(squared_windows @ power, squared_windows @ sums.a_square)
    return squared_windows.T @ in_regions[:, 0]


def changes(statistic: Callable[[Array], Array], total: Array, in_windows: Array) -> Array:
    """s_r, from the sums of all the objects and those in each window."""
    step = STEP * in_windows
    return (statistic(total + step) - statistic(total - step)) / (2 * STEP)


def narrowest_region(density: float, scale: float, unfiltered: bool) -> float:
    """A region's least width in arcmin, for objects per arcmin² and a stack of this relative scale.

    The denser they are, the more of their noise cancels, and the smoother a window must be. An
    unfiltered map is correlated over degrees.
    """
    width = np.clip(75 * (density * scale**2) ** 0.4, 16, 75)
    return float(scale * (120 if unfiltered else width))


@dataclass(frozen=True, eq=False)
class _Cutter:
    """Cuts a window in two across its length, as cos θ and sin θ, and each half again.

    `points` are the nodes' unit vectors, `step` radians apart. θ rises over at least `width`
    radians, and a window that is shorter than `shortest` is not cut.
    """

    points: Array
    weight: Array
    step: float
    width: float
    shortest: float

    def halves(self, index: Array, window: Array, count: int) -> Iterator[tuple[Array, Array]]:
        if count < 2:
            yield index, window
            return
        share = self.weight[index] * window**2
        offsets, extents = _extents(self.points.take(index, 0), share, self.step)
        _, breadth, length = sorted(extents.tolist())
        if length < self.shortest:
            yield index, window
            return
        along, first = offsets[:, extents.argmax()], count // 2
        # The border is as wide as the regions beside it will be.
        half = 0.5 / min(max(math.sqrt(count * length / breadth), 2), count)
        start, middle, end = _quantiles(along, share, first / count + np.array([-half, 0, half]))
        rise = np.clip((along - middle) / max(end - start, self.width) + 0.5, 0, 1)
        for side, number in ((1 - rise, first), (rise, count - first)):
            (inside,) = np.nonzero(side)
            part = window[inside] * np.sin(np.pi / 2 * side[inside])
            yield from self.halves(index[inside], part, number)


def _extents(points: Array, weight: Array, step: float) -> tuple[Array, Array]:
    """Offsets to the east, north and out, and the sides of a box with the same weighted spread."""
    share = weight / weight.sum()
    x, y, z = centre = share @ points
    ra, dec = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    east = -math.sin(ra), math.cos(ra), 0
    north = -math.sin(dec) * east[1], math.sin(dec) * east[0], math.cos(dec)
    out = math.cos(dec) * east[1], -math.cos(dec) * east[0], math.sin(dec)
    offsets = (points - centre) @ np.array([east, north, out]).T
    # Sharing objects between nodes has added step²/6 to their variance.
    return offsets, np.sqrt(np.maximum(12 * share @ offsets**2 - 2 * step**2, step**2))


def _quantiles(values: Array, weight: Array, shares: Array) -> Array:
    """Weighted quantiles from a smooth histogram, so that ties and rounding cannot move them."""
    low, bins = values.min(), 256
    width = max(np.ptp(values), 1e-12) / bins
    whole, part = np.divmod((values - low) / width, 1)
    histogram = np.bincount(whole.astype(int), weight * (1 - part), bins + 2)
    histogram += np.bincount(whole.astype(int) + 1, weight * part, bins + 2)
    below = (np.cumsum(histogram) - histogram / 2) / histogram.sum()
    return low + width * np.interp(shares, below, np.arange(bins + 2))
