"""The few rings on which a Legendre transform is made, and the way between them and the rows."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from daskscreen.io.fields import blocks
from daskscreen.io.layout import CHUNK
from daskscreen.kernels.interpolation import combine_rows
from daskscreen.kernels.lanes import LANES
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array

# lmax over the Nyquist multipole of the rings on which Legendre functions are evaluated.
RING_BAND = 0.8
# From them, a sinc in a Kaiser window of this length and shape gives the rows to 1e-6.
RING_TAPS, KAISER = 44, 13.7


class RingSampling(NamedTuple):
    """Colatitudes for the Legendre transform, and the matrix from them to the rows."""

    theta: Array
    to_rows: Any


class BandShare(NamedTuple):
    """The rings that a band of rows adds to, and the matrix from those rows to them."""

    rings: slice
    to_rings: Any


@lru_cache(maxsize=16)
def ring_sampling(grid: Grid, lmax: int) -> RingSampling:
    """A transform's cost grows with its rings, and rows are usually far closer than lmax needs."""
    theta, step = np.radians(90 - grid.axes()[1]), RING_BAND * math.pi / (lmax + 1)
    # Counted from the equator, so that ducc0 can pair the rings north and south of it.
    position = (theta[:, None] - math.pi / 2) / step
    near = np.floor(position).astype(int) + np.arange(RING_TAPS) - (RING_TAPS // 2 - 1)
    rings = math.pi / 2 + step * np.arange(near.min(), near.max() + 1)
    if len(rings) >= len(theta) or rings[0] < 0 or rings[-1] > math.pi:
        return RingSampling(
            theta, scipy.sparse.eye_array(len(theta), dtype=np.float32, format="csr")
        )
    shape = np.sqrt(1 - (2 * (position - near) / RING_TAPS) ** 2)
    weights = np.sinc(position - near) * scipy.special.i0(KAISER * shape) / scipy.special.i0(KAISER)
    starts = RING_TAPS * np.arange(len(theta) + 1)
    entries = weights.astype(np.float32).ravel(), (near - near.min()).ravel(), starts
    return RingSampling(rings, scipy.sparse.csr_array(entries))


@lru_cache(maxsize=16)
def band_shares(grid: Grid, lmax: int) -> list[BandShare]:
    """Every band takes the same number of rings, so that each fills its own chunks."""
    theta, to_rows = ring_sampling(grid, lmax)
    bands = [to_rows[rows] for rows in blocks(grid.shape[0], CHUNK)]
    count = int(max(np.ptp(band.indices) for band in bands)) + 1
    starts = (min(int(band.indices.min()), len(theta) - count) for band in bands)
    spans = [slice(start, start + count) for start in starts]
    return [BandShare(own, band[:, own].T.tocsr()) for own, band in zip(spans, bands, strict=True)]


def legendre_layout(grid: Grid, orders: Array, lmax: int) -> dict[str, Any]:
    """ducc0's arguments for coefficients that are held over (m, ℓ)."""
    return {
        "lmax": lmax,
        "theta": ring_sampling(grid, lmax).theta,
        "mval": orders.astype(np.uintp),
        "mstart": np.arange(len(orders), dtype=np.uintp) * (lmax + 1),
    }


def resampled(matrix: Any, rows: slice, rings: Any, orders: slice) -> Array:
    """matrix[rows] @ rings[:, orders], for which only the rings that count are read."""
    part = matrix[rows]
    near = slice(part.indices.min(), part.indices.max() + 1) if part.nnz else slice(0, 0)
    values = np.ascontiguousarray(rings[near, orders]).view(np.float32)
    if values.shape[1] < 4 * LANES:
        return (part[:, near] @ values).view(np.complex64)
    out = np.empty((part.shape[0], values.shape[1]), np.float32)
    entries = part.indptr.astype(int), part.indices.astype(int), part.data
    combine_rows(entries, values, int(near.start), out)
    return out.view(np.complex64)
