"""A stack's sums over a tile of weights, which multiply the apertures at their pixels.

On each side of T_L = 0, an estimator's a and b are a factor times a power of its tracer. So with
w_k the grid of u·vᵏ, the sum Σ u·a·T is that factor times Σ w_0·T_Lᵖ·T, or Σ w_p·T for a velocity.
"""

from collections import defaultdict
from functools import lru_cache

import numpy as np
import scipy.sparse

from daskscreen.kernels.compile import read_only
from daskscreen.kernels.spreading import BLOCK
from daskscreen.kernels.sums import mean_squares, share_rows
from daskscreen.objects.spreading import TileWeights
from daskscreen.physics.estimators import SCALARS, Channel
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import Array
from daskscreen.sums.stacker import CatalogSums, Stacker

# A term (k, i, j) is Σ w_k·values[i]·values[j]. T_L is the first value, and NONE stands for 1.
T_LARGE, NONE = 0, -1
Term = tuple[int, int, int]


def grid_sums(
    stacker: Stacker, tile: TileWeights, earlier: CatalogSums
) -> tuple[CatalogSums, TileWeights]:
    """A tile's sums, to be merged with the `earlier` ones; and its whole weights, with T_L."""
    apertures, (grouping,), nodes = stacker.apertures, stacker.groupings, {}
    tile, values = tile.with_ivar(apertures), apertures.against_grid(tile.pixels)
    large = values[T_LARGE].copy() if "large" in apertures.spans else tile.t_large
    axes = zip(tile.pixels, apertures.grid.shape, strict=True)
    extent = [(max(axis[0], 0), min(axis[-1], size - 1)) for axis, size in axes]
    lattice = stacker.lattice(grouping, extent, earlier.spacing(tile.labels.tolist()))
    (rows, down), (columns, across) = (
        _along(lattice.spacing, lattice.cells, *axis)
        for axis in zip(lattice.first, lattice.shape, tile.pixels, strict=True)
    )
    terms, factors = _terms(stacker)
    assert terms[:, 0].max() < tile.planes.shape[2], "The grid lacks the objects' velocities."
    moments, squares = _squares(stacker, values)
    for label, planes, tallies in zip(tile.labels.tolist(), tile.planes, tile.tallies, strict=True):
        counts = down.T @ tallies[0, ..., 0] @ across
        if not (occupied := counts > 0).any():
            continue
        by_row = share_rows(read_only(_by_sign(stacker, planes, large)), values, terms, rows)
        by_node = (by_row.reshape(-1, len(columns)) @ columns).reshape(-1, counts.size)
        found = tile.scale * _on_occupied(occupied, by_node.T.astype(float))
        sums = (found @ factors[: len(by_node)]).reshape(len(found), 2, len(moments), -1)
        by_block = tallies[moments, None, ..., 1] * squares * tile.scale**2
        sums[:, 0, :, -2:] = np.moveaxis((down.T @ by_block @ across)[..., occupied], -1, 0)
        places = np.argwhere(occupied) + lattice.first
        nodes[grouping, label] = Nodes(lattice.spacing, places, counts[occupied], sums)
    return CatalogSums(nodes), tile._replace(t_large=large)


def grid_weights(stacker: Stacker, slopes: Array, used: TileWeights) -> TileWeights:
    """The weights of a tile's apertures in a profile, from its slopes by (sign, channel)."""
    total = np.zeros(used.planes.shape[-2:])
    for side, moments in enumerate(_by_sign(stacker, used.planes.sum(axis=0), used.t_large)):
        for channel, slope in zip(stacker.channels, slopes[side], strict=True):
            if slope:
                factor, (k, i, _) = _weighting(stacker, channel, side)
                weights = moments[k] if i == NONE else moments[k] * used.t_large
                total += slope * factor * used.scale * weights.astype(float)
    return used._replace(planes=total.astype(np.float32)[None, None, None], scale=1.0)


def _by_sign(stacker: Stacker, planes: Array, large: Array) -> Array:
    """From weights over (sign, k, row, column), those where T_L is positive, and negative."""
    if stacker.by_sign:
        return planes
    whole = planes.sum(axis=0, keepdims=True) if len(planes) > 1 else planes
    if "large" not in stacker.apertures.spans:
        return whole
    return whole * np.array([large >= 0, large < 0])[:, None]


def _power(tracer: str, power: int) -> Term:
    """The term Σ u·xᵖ, for a tracer x and p up to 2."""
    if tracer == "t_large":
        return 0, T_LARGE if power else NONE, T_LARGE if power > 1 else NONE
    return power if tracer == "velocity" else 0, NONE, NONE


def _weighting(stacker: Stacker, channel: Channel, side: int) -> tuple[float, Term]:
    """The u·a that multiplies a channel's field, as a multiple of a term, for one sign of T_L."""
    if channel.in_product:
        return 1.0, _power("none", 0)
    estimator, (power, _) = channel.estimator, channel.estimator.powers or (0, 0)
    factor, _ = estimator.factors(1 - 2 * side, stacker.large_variance)
    return factor, _power(estimator.tracer, power)


def _terms(stacker: Stacker) -> tuple[Array, Array]:
    """A stack's terms, and the matrix from their sums by (sign, term) to its packed Sums."""
    apertures, rings = stacker.apertures, stacker.n_apertures
    # Each term's part is over (its sign, the sums' sign, channel, sum).
    shape = 2, 2, len(stacker.channels), rings + SCALARS
    factors: dict[Term, Array] = defaultdict(lambda: np.zeros(shape))
    for number, channel in enumerate(stacker.channels):
        estimator, (p, q) = channel.estimator, channel.estimator.powers or (0, 0)
        first, _ = apertures.spans[channel.source]
        for side in range(2):
            factor, (k, i, _) = _weighting(stacker, channel, side)
            for j, in_rings in enumerate(apertures.modes[channel.source].to_apertures, first):
                factors[k, i, j][side, side, number, :rings] = factor * in_rings
            a, b = estimator.factors(1 - 2 * side, stacker.large_variance)
            # Σ u·a, Σ u·b, Σ u, Σ u·a·x and Σ u·x².
            others = (a, p), (b, q), (1, 0), (a, p + 1), (1, 2)
            for place, (factor, power) in enumerate(others, rings):
                factors[_power(estimator.tracer, power)][side, side, number, place] = factor
    by_sign = np.stack(list(factors.values()), axis=1)
    return np.array(list(factors)), by_sign.reshape(2 * len(factors), -1)


def _squares(stacker: Stacker, values: Array) -> tuple[list[int], Array]:
    """Each channel's k, and its means of a² and (a·T)² by block, for the first aperture T.

    The velocities are left out of a, as the tallies of that k have them.
    """
    moments, pairs, factors = [], [], []
    for channel in stacker.channels:
        factor, (k, i, _) = _weighting(stacker, channel, 0)
        moments.append(k)
        pairs += [(i, NONE), (i, stacker.apertures.spans[channel.source][0])]
        factors += [factor**2] * 2
    means = mean_squares(values, np.array(pairs), BLOCK) * np.reshape(factors, (-1, 1, 1))
    return moments, means.reshape(len(moments), 2, *means.shape[1:])


@lru_cache(maxsize=256)
def _along(spacing: int, cells: int, first: int, count: int, pixels: range) -> tuple[Array, ...]:
    """Along one axis of a Lattice: the shares of the pixels in its nodes, and of their blocks.

    A pixel is at the mean place of the objects around it, had they been loose and moved to cells.
    Those beyond the last nodes are put on them.
    """
    side, around = spacing / cells, (np.arange(8) - 3.5) / 8 * pixels.step
    in_cells = side * np.round((np.add.outer(pixels, around) + 0.5) / side).mean(axis=1)
    of_blocks = np.array(pixels[::BLOCK]) + BLOCK / 2 * pixels.step + 0.5
    places = (
        np.clip(some / spacing - first, 0, count - 1 - 1e-9) * (spacing > 1)
        for some in (in_cells, of_blocks)
    )
    own, by_block = (np.maximum(1 - abs(some[:, None] - np.arange(count)), 0) for some in places)
    return own.astype(np.float32), by_block


def _on_occupied(occupied: Array, sums: Array) -> Array:
    """Sums over (node, term) at the nodes with objects. The others' ripples join the nearest."""
    if occupied.all():
        return sums
    from scipy.ndimage import distance_transform_edt

    y, x = distance_transform_edt(~occupied, return_distances=False, return_indices=True)
    nearest = (np.cumsum(occupied) - 1)[(y * occupied.shape[1] + x).ravel()]
    return scipy.sparse.csc_array((np.ones(len(sums)), nearest, np.arange(len(sums) + 1))) @ sums
