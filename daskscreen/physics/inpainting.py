"""A hole's Gaussian conditional mean: what it is conditioned on, and the covariance."""

import math
from collections.abc import Callable

import numpy as np

from daskscreen.physics.harmonics import to_angles
from daskscreen.physics.units import Array

# The finest cell is this many radians times 1/lmax: about a quarter of the shortest wave.
FINEST_CELL = 1.75


def pixel_covariance(spectrum: Array, longest: float) -> Callable[..., Array]:
    """The covariance of pixels up to `longest` radians apart, as a function of a stamp.

    It takes the stamp's shape and a pixel's sides in radians, and gives µK² over (Δy, Δx), with
    (0, 0) in the middle. The spectrum keeps its last value out to Nyquist.
    """
    from scipy.interpolate import CubicSpline

    white, theta = spectrum[-1], np.arange(0, min(longest, math.pi), 0.05 / (len(spectrum) - 1))
    values = to_angles(spectrum - white, theta)
    # A constant term stands for the unknown mean level around a hole.
    smooth = CubicSpline(theta, values + abs(values[0]), bc_type=((1, 0.0), "not-a-knot"))

    def on_stamp(shape: tuple[int, ...], sides: tuple[float, float]) -> Array:
        dy, dx = np.ogrid[: shape[0], : shape[1]]
        table = smooth(np.hypot(dy * sides[0], dx * sides[1]))
        # The last term keeps the solve stable for a map with no noise.
        table[0, 0] += white / (sides[0] * sides[1]) + 1e-8 * table[0, 0]
        return np.pad(table, [(n - 1, 0) for n in shape], "reflect")

    return on_stamp


def conditional_mean(covariance: Array, reused: bool) -> Callable[[Array], Array]:
    """The function C_hs·C_ss⁻¹·s, which fills a hole's pixels h from the sums s in the cells.

    `covariance` holds the upper part of C_ss, and C_sh beside it. Only a function that is `reused`
    repays their product.
    """
    from scipy.linalg import cho_factor, cho_solve

    among, across = np.hsplit(covariance, [len(covariance)])
    factor = cho_factor(among, check_finite=False)
    if reused:
        return cho_solve(factor, across, check_finite=False).T.dot
    return lambda sums: cho_solve(factor, sums, check_finite=False) @ across


def surrounding_cells(
    hole: Array, observed: Array, sides: tuple[float, float], radius: float, lmax: int
) -> Array:
    """Rows (y, x, cell) for the observed pixels within `radius` radians of a hole, in cell order.

    Pixels are pooled into cells that grow with their distance from the rim. That keeps what
    they know of the hole, and makes the system to solve several times smaller.
    """
    from scipy.ndimage import distance_transform_edt

    distance = distance_transform_edt(~hole, sampling=sides)
    y, x = np.nonzero(observed & (distance <= max(radius, 2 * max(sides))))
    finest = max(FINEST_CELL / lmax, max(sides))
    level = np.log2(np.maximum(distance[y, x] / (2 * finest), 1)).astype(int)
    height, width = (max(round(finest / side), 1) << level for side in sides)
    _, cell = np.unique((level << 40) + (y // height << 20) + x // width, return_inverse=True)
    return np.column_stack([y, x, cell])[np.argsort(cell, kind="stable")]
