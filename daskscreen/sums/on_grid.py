"""A stack's sums over a tile of weights, which multiply the apertures at their pixels.

On each side of T_L = 0, an estimator's a and b are a factor times a power of its tracer. So with
w_k the grid of u·vᵏ, the sum Σ u·a·T is that factor times Σ w_0·T_Lᵖ·T, or Σ w_p·T for a velocity.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from daskscreen.kernels.spreading import BLOCK
from daskscreen.kernels.sums import share_rows
from daskscreen.objects.spreading import TileWeights
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import Array
from daskscreen.sums.stacker import CatalogSums, Lattice, Stacker


def grid_sums(
    stacker: Stacker, tile: TileWeights, earlier: CatalogSums
) -> tuple[CatalogSums, TileWeights]:
    """A tile's sums, to be merged with the `earlier` ones; and its whole weights, with T_L."""
    apertures, (grouping,) = stacker.apertures, stacker.groupings
    tile, values = tile.with_ivar(apertures), apertures.against_grid(tile.pixels)
    large = values["large"][0] if "large" in values else np.zeros(tile.planes.shape[-2:], "f4")
    axes = zip(tile.pixels, apertures.grid.shape, strict=True)
    extent = [(max(axis[0], 0), min(axis[-1], size - 1)) for axis, size in axes]
    lattice = stacker.lattice(grouping, extent, earlier.spacing(tile.labels.tolist()))
    y, x = (np.array(axis, float) for axis in tile.pixels)
    rows = _places(lattice, 0, _in_cells(lattice, tile.pixels[0]))
    columns = _shares(lattice, 1, _in_cells(lattice, tile.pixels[1])).astype(np.float32)
    middle = BLOCK / 2 * tile.pixels[0].step
    down, across = (
        _shares(lattice, 0, y[::BLOCK] + middle),
        _shares(lattice, 1, x[::BLOCK] + middle),
    )

    def at_nodes(weights: Array, maps: Array) -> Array:
        """Σ weights·maps[k], over (node row, node column, k)."""
        by_column = share_rows(weights, maps, rows, lattice.shape[0]).reshape(-1, len(x))
        by_node = (by_column @ columns).reshape(lattice.shape[0], len(maps), -1)
        return tile.scale * by_node.swapaxes(1, 2).astype(float)

    powers, nodes = np.array([np.ones_like(large), large, large * large]), {}
    squares = [_mean_squares(stacker, channel, large, values) for channel in stacker.channels]
    for label, planes, tallies in zip(tile.labels.tolist(), tile.planes, tile.tallies, strict=True):
        sums = np.zeros((*lattice.shape, 2, len(squares), stacker.n_apertures + SCALARS))
        for side, moments in enumerate(_by_sign(stacker, planes, large)):
            # Σ u·xᵏ for each tracer x.
            totals = {"t_large": at_nodes(moments[0], powers)}
            totals["none"] = totals["t_large"][..., [0, 0, 0]]
            if len(moments) > 1:
                totals["velocity"] = at_nodes(powers[0], moments)
            for number, channel in enumerate(stacker.channels):
                estimator = channel.estimator
                a, b = estimator.factors(1 - 2 * side, stacker.large_variance)
                p, q = estimator.powers or (0, 0)
                others = totals[estimator.tracer][..., [p, q, 0, p + 1, 2]] * [a, b, 1, a, 1]
                factor, weights = _on_pixels(stacker, channel, side, moments, large)
                modes = factor * at_nodes(weights, values[channel.source])
                sums[:, :, side, number, :-2] = stacker.packed(channel, modes, others)
        for number, (channel, means) in enumerate(zip(stacker.channels, squares, strict=True)):
            tally = tallies[int(channel.estimator.tracer == "velocity"), ..., 1] * tile.scale**2
            sums[:, :, 0, number, -2:] = np.moveaxis(down.T @ (tally * means) @ across, 0, -1)
        if (counts := down.T @ tallies[0, ..., 0] @ across).any():
            nodes[grouping, label] = _occupied(lattice, counts, sums)
    return CatalogSums(nodes), tile._replace(t_large=large)


def grid_weights(stacker: Stacker, slopes: Array, used: TileWeights) -> TileWeights:
    """The weights of a tile's apertures in a profile, from its slopes by (sign, channel)."""
    total = np.zeros(used.planes.shape[-2:])
    for side, moments in enumerate(_by_sign(stacker, used.planes.sum(axis=0), used.t_large)):
        for channel, slope in zip(stacker.channels, slopes[side], strict=True):
            if slope:
                factor, weights = _on_pixels(stacker, channel, side, moments, used.t_large)
                total += slope * factor * used.scale * weights.astype(float)
    return used._replace(planes=total.astype(np.float32)[None, None, None], scale=1.0)


def _by_sign(stacker: Stacker, planes: Array, large: Array) -> Sequence[Array]:
    """From weights over (sign, k, row, column), those where T_L is positive, and negative."""
    if stacker.by_sign:
        return list(planes)
    whole = planes.sum(axis=0) if len(planes) > 1 else planes[0]
    negative = whole * (large < 0)
    return [whole - negative, negative] if "large" in stacker.apertures.measured else [whole]


def _on_pixels(
    stacker: Stacker, channel: Channel, side: int, moments: Array, large: Array
) -> tuple[float, Array]:
    """The u·a that multiplies a channel's field, as a factor and a map, for one sign of T_L."""
    if channel.in_product:
        return 1.0, moments[0]
    estimator, (power, _) = channel.estimator, channel.estimator.powers or (0, 0)
    factor, _ = estimator.factors(1 - 2 * side, stacker.large_variance)
    if estimator.tracer == "velocity":
        return factor, moments[power]
    return factor, moments[0] * large if estimator.filtered and power else moments[0]


def _mean_squares(
    stacker: Stacker, channel: Channel, large: Array, values: Mapping[str, Array]
) -> Array:
    """The means of a² and (a·T)² by block, for the first aperture T and a velocity of 1."""
    factor, a = _on_pixels(stacker, channel, 0, np.ones((2, *large.shape), np.float32), large)
    squares = np.square([a, a * values[channel.source][0]])
    rows = squares.reshape(2, -1, BLOCK, large.shape[1]).sum(axis=2)
    return rows.reshape(2, len(rows[0]), -1, BLOCK) @ np.full(BLOCK, (factor / BLOCK) ** 2)


def _in_cells(lattice: Lattice, pixels: range) -> Array:
    """The mean place of the objects around each pixel, had they been loose and moved to cells."""
    side, around = lattice.spacing / lattice.cells, (np.arange(8) - 3.5) / 8 * pixels.step
    return (side * np.round((np.add.outer(pixels, around) + 0.5) / side) - 0.5).mean(axis=1)


def _places(lattice: Lattice, axis: int, pixels: Array) -> Array:
    """Where pixels lie among the nodes along an axis. Those beyond the ends are put on them."""
    places = (pixels + 0.5) / lattice.spacing - lattice.first[axis]
    return np.clip(places, 0, lattice.shape[axis] - 1 - 1e-9) * (lattice.spacing > 1)


def _shares(lattice: Lattice, axis: int, pixels: Array) -> Array:
    """Each pixel's share in the nodes along an axis, over (pixel, node)."""
    distances = _places(lattice, axis, pixels)[:, None] - np.arange(lattice.shape[axis])
    return np.maximum(1 - np.abs(distances), 0)


def _occupied(lattice: Lattice, counts: Array, sums: Array) -> Nodes:
    """The nodes that have objects. The ripples of their weights go to the nearest of them."""
    occupied = counts > 0
    places, own = np.argwhere(occupied), sums[occupied]
    if (strays := ~occupied & sums.any(axis=(2, 3, 4))).any():
        from scipy.ndimage import distance_transform_edt

        y, x = distance_transform_edt(~occupied, return_distances=False, return_indices=True)
        numbers = np.cumsum(occupied).reshape(occupied.shape) - 1
        np.add.at(own, numbers[y[strays], x[strays]], sums[strays])
    return Nodes(lattice.spacing, places + lattice.first, counts[occupied], own)
