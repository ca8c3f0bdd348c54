"""Spherical harmonic transforms of a grid, as tasks over bands of rows and blocks of m.

A patch is repeated `fold` times around the polar axis, with a wide gap between the copies. Only
every fold-th m is then needed, which makes a patch as cheap as a flat FFT with no flat-sky error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import ducc0
import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special

from daskscreen.kernels.interpolation import combine_rows
from daskscreen.kernels.lanes import LANES
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.fields import Box, Computed, Field, blocks, overlaps, read_by_rows
from daskscreen.storage.half_sampled import can_half_sample, sample_grid
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Workspace

# Copies of a patch are a fifth of its width apart, and this many degrees more.
GAP = 5.0
# Rows that go through the ring FFT at once, few enough to stay in the cache.
FFT_ROWS = 32

# Coefficients a_ℓm = ∫ f Y*_ℓm of one copy, as an array over (m / fold, ℓ).
Alm = Any
# lmax over the Nyquist multipole of the rings on which Legendre functions are evaluated.
RING_BAND = 0.8
# From them, a sinc in a Kaiser window of this length and shape gives the rows to 1e-6.
RING_TAPS, KAISER = 44, 13.7


@dataclass(frozen=True)
class Sphere:
    """A grid's transforms, up to and including `lmax`. Windows and spectra start at ℓ = 0."""

    grid: Grid
    lmax: int

    @cached_property
    def fold(self) -> int:
        """How many copies go round the sky; 1 is the plain transform."""
        grid = self.grid
        narrowest = np.cos(np.radians(grid.axes()[1])).min()
        period = 1.2 * grid.shape[1] * abs(grid.ra_step) + GAP / max(narrowest, 1e-6)
        folds = range(max(int(360 / period), 1), 0, -1)
        return next((fold for fold in folds if _is_whole(grid.circle / fold)), folds[0])

    @cached_property
    def orders(self) -> Array:
        """The m that are kept. Y_ℓm vanishes quickly where m exceeds ℓ·cos Dec."""
        widest = np.cos(np.radians(self.grid.axes()[1])).max()
        mmax = min(self.lmax, widest * self.lmax + 100, self.grid.circle / 2 - 1)
        return np.arange(0, int(mmax) + 1, self.fold)

    @property
    def ell(self) -> Array:
        return np.arange(self.lmax + 1.0)

    def analyse(self, space: Workspace, field: Field) -> Alm:
        """The coefficients of a field, which is read in bands of whole rows."""
        with space.chained() as space:
            rings = self._ring_transforms(space, field)
            alm = self.held(space, Computed(partial(self._coefficients, rings)))
            space.free(rings)
        return alm

    def power_of(self, space: Workspace, field: Field) -> Array:
        """Σ_m |a_ℓm|² of one field, whose coefficients are never held."""
        with space.chained() as space:
            rings = self._ring_transforms(space, field)
            power = self.power(space, [Computed(partial(self._coefficients, rings))])[0, 0]
        space.free(rings)
        return power

    def synthesise(self, space: Workspace, alm: Alm, window: Array | float = 1.0) -> "Synthesis":
        """The field Σ window_ℓ a_ℓm Y_ℓm, whose rows are made when they are read."""
        return self._synthesised(space, alm, window, self.grid, 1)[0]

    def sample(self, space: Workspace, alm: Alm, window: Array | float = 1.0) -> "Synthesis":
        """The field Σ window_ℓ a_ℓm Y_ℓm, on the `sample_grid` if that holds all of its band."""
        band, samples = len(self._trimmed(window)) - 1, sample_grid(self.grid)
        enough = can_half_sample(self.grid, band) and _is_whole(samples.circle / self.fold)
        return self._synthesised(space, alm, window, samples if enough else self.grid, 1)[0]

    def gradient(self, space: Workspace, alm: Alm, window: Array | float = 1.0) -> list[Field]:
        """Two perpendicular components of the gradient of Σ window_ℓ a_ℓm Y_ℓm, per radian."""
        return list(self._synthesised(space, alm, window, self.grid, 2))

    def cut_modes(self, space: Workspace, field: "Synthesis", lx: float, ly: float) -> "Synthesis":
        """The field without its flat-sky modes with |ℓx| < lx or |ℓy| < ly, as map-makers cut."""
        count = field.rings.shape[1]
        rings = self._rings(space, self.grid.shape[0], count)
        space.write(partial(self._cut_modes, field, lx, ly, rings), self._blocks_to(count))
        space.free(field.rings)
        return Synthesis(self, self.grid, rings)

    def draw(self, space: Workspace, spectrum: Array, seed: Sequence[int]) -> Alm:
        """A Gaussian sky, which is drawn as it is read and takes no room in the workspace."""
        sigma = np.sqrt(spectrum[: self.lmax + 1] / (2 * self.fold)).astype(np.float32)
        return Computed(partial(_drawn, self.orders, sigma, tuple(seed)))

    def power(self, space: Workspace, alms: Sequence[Alm]) -> Array:
        """Σ_m a^i_ℓm a^j*_ℓm, over (i, j, ℓ). For a full sky this is (2ℓ + 1)·C_ℓ."""
        return np.sum(space.map(partial(self._power, alms), self._blocks), axis=0)

    @cached_property
    def _blocks(self) -> list[slice]:
        """The blocks of m that tasks take. They are few, as each is a file for every band."""
        count = len(self.orders)
        return blocks(count, max(64, min(count // 8, 256), count // 48))

    def _blocks_to(self, count: int) -> list[slice]:
        return blocks(count, self._blocks[0].stop)

    def _rings(self, space: Workspace, rings: int, orders: int, bands: int = 1) -> Any:
        """Allocate the Fourier coefficients over (ring, m), a chunk to a band and block of m."""
        return space.array(
            (bands * rings, orders), np.complex64, chunks=(rings, self._blocks[0].stop)
        )

    def _synthesised(
        self, space: Workspace, alm: Alm, window: Array | float, grid: Grid, components: int
    ) -> list["Synthesis"]:
        """Run the Legendre synthesis, for only the rings and the m that the window needs."""
        window = self._trimmed(window)
        lmax, count = len(window) - 1, int(np.count_nonzero(self.orders < len(window)))
        shape = len(_ring_sampling(grid, lmax)[0]), count
        rings = [self._rings(space, *shape) for _ in range(components)]
        space.write(partial(self._synthesis, alm, window, grid, rings), self._blocks_to(count))
        return [Synthesis(self, grid, component, lmax) for component in rings]

    def new_alm(self, space: Workspace) -> Alm:
        """Allocate coefficients over (m, ℓ). They pack well, as those with m > ℓ are 0."""
        shape = len(self.orders), self.lmax + 1
        chunks = self._blocks[0].stop, shape[1]
        return space.array(shape, np.complex64, chunks=chunks, packed=space.is_slow)

    def held(self, space: Workspace, alm: Alm) -> Alm:
        """Work out lazy coefficients once, and hold their values."""
        target = self.new_alm(space)
        space.write(partial(_copy, alm, target), self._blocks)
        return target

    def _trimmed(self, window: Array | float) -> Array:
        values = np.full(self.lmax + 1, window) if np.ndim(window) == 0 else np.asarray(window)
        values = self.fold * values[: self.lmax + 1].astype(np.float32)
        return values[: np.flatnonzero(values).max(initial=1) + 1]

    def _ring_transforms(self, space: Workspace, field: Field) -> Any:
        """What each band of rows adds to the rings of the Legendre transform, band after band."""
        shares = _band_shares(self.grid, self.lmax)
        rings = self._rings(space, shares[0][1].shape[0], len(self.orders), len(shares))
        space.write(partial(self._ring_transform, field, rings), blocks(self.grid.shape[0], CHUNK))
        return rings

    def _ring_transform(self, field: Field, rings: Any, rows: slice) -> None:
        values, count = field[rows, slice(None)], len(self.orders)
        period = self.grid.circle / self.fold
        out = np.empty((len(values), count), np.complex64)
        for part in blocks(len(values), FFT_ROWS):
            if _is_whole(period):
                out[part] = scipy.fft.rfft(values[part], round(period))[:, :count]
            else:
                out[part] = _fourier_sum(values[part], count, -1 / period)
        out *= self.grid.areas()[rows, None].astype(np.float32)
        _, to_rings = _band_shares(self.grid, self.lmax)[band := rows.start // CHUNK]
        own = slice(band * to_rings.shape[0], (band + 1) * to_rings.shape[0])
        rings[own, :] = _resampled(to_rings, slice(None), out, slice(None))

    def _coefficients(self, rings: Any, box: Box) -> Array:
        orders = self.orders[block := box[0]]
        out = np.zeros((1, len(orders) * (self.lmax + 1)), np.complex64)
        leg = np.zeros((len(_ring_sampling(self.grid, self.lmax)[0]), len(orders)), np.complex64)
        shares = _band_shares(self.grid, self.lmax)
        for (own, _), part in zip(shares, np.split(rings[:, block], len(shares)), strict=True):
            leg[own] += part
        ducc0.sht.leg2alm(leg=leg[None], alm=out, **_legendre_layout(self.grid, orders, self.lmax))
        return out.reshape(len(orders), -1)[:, box[1]]

    def _synthesis(
        self, alm: Alm, window: Array, grid: Grid, rings: list[Any], block: slice
    ) -> None:
        filtered = alm[block, slice(len(window))] * window
        transform = ducc0.sht.alm2leg if len(rings) == 1 else ducc0.sht.alm2leg_deriv1
        layout = _legendre_layout(grid, self.orders[block], len(window) - 1)
        for target, leg in zip(
            rings, transform(alm=filtered.reshape(1, -1), **layout), strict=True
        ):
            target[:, block] = leg

    def _cut_modes(
        self, field: "Synthesis", lx: float, ly: float, target: Any, block: slice
    ) -> None:
        dec = np.radians(self.grid.axes()[1])
        modes = scipy.fft.fft(field.on_rows(slice(None), block), axis=0)
        along = 2 * math.pi * np.abs(scipy.fft.fftfreq(len(dec), np.ptp(dec) / (len(dec) - 1)))
        modes[along < ly] = 0
        modes[:, self.orders[block] < lx * np.cos(dec).mean()] = 0
        target[:, block] = scipy.fft.ifft(modes, axis=0)

    def _power(self, alms: Sequence[Alm], block: slice) -> Array:
        both_signs = np.where(self.orders[block] == 0, 1, math.sqrt(2))[:, None]
        parts = np.stack([(alm[block, :] * both_signs).view(np.float64) for alm in alms])
        products = np.einsum("iml,jml->ijl", parts, parts)
        return self.fold * (products[..., ::2] + products[..., 1::2])


@dataclass(frozen=True, eq=False)
class Synthesis:
    """A field that is held as the Fourier coefficients of some rings.

    They are the rows of its `grid` or, with an `lmax`, the fewer rings that its Legendre transform
    has. That grid is the sphere's, or its samples'.
    """

    sphere: Sphere
    grid: Grid
    rings: Any
    lmax: int | None = None

    def __getitem__(self, box: Box) -> Array:
        return read_by_rows(self._pixels, self.grid.shape, box)

    def on_rows(self, rows: slice, orders: slice) -> Array:
        if self.lmax is None:
            return self.rings[rows, orders]
        _, to_rows = _ring_sampling(self.grid, self.lmax)
        return _resampled(to_rows, rows, self.rings, orders)

    def _pixels(self, rows: slice) -> Array:
        rings = self.on_rows(rows, slice(None))
        width, period = self.grid.shape[1], self.grid.circle / self.sphere.fold
        before = round((self.sphere.grid.ra0 - self.grid.ra0) / self.grid.ra_step)
        out = np.empty((len(rings), width), np.float32)
        for part in blocks(len(rings), FFT_ROWS):
            if _is_whole(period):
                turn = scipy.fft.irfft(rings[part], round(period), norm="forward")
                for _, there, here in overlaps(range(-before, width - before), turn.shape[1]):
                    out[part, here] = turn[:, there]
            else:
                positive = _fourier_sum(rings[part], width, 1 / period)
                out[part] = 2 * positive.real - rings[part, :1].real
        return out


@dataclass(frozen=True, eq=False)
class FilteredSum:
    """The coefficients Σ window_ℓ·a_ℓm of several fields, worked out as they are read."""

    parts: Sequence[tuple[Alm, Array]]

    def __getitem__(self, box: Box) -> Array:
        return np.sum([alm[box] * w[box[1]].astype(np.float32) for alm, w in self.parts], axis=0)


def _copy(source: Alm, target: Alm, orders: slice) -> None:
    target[orders, :] = source[orders, :]


def _drawn(orders: Array, sigma: Array, seed: tuple[int, ...], box: Box) -> Array:
    """Gaussian coefficients. Each m has its own random stream, so scheduling changes nothing."""
    out = np.zeros((len(orders[box[0]]), len(sigma)), np.complex64)
    for row, m in zip(out, orders[box[0]].tolist(), strict=True):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[m]))
        rng.standard_normal(dtype=np.float32, out=row[m:].view(np.float32))
        if m == 0:
            row[:] = math.sqrt(2) * row.real
    return out[:, box[1]] * sigma[box[1]]


def _is_whole(columns: float) -> bool:
    return abs(columns - round(columns)) < 1e-6 * columns


def _fourier_sum(rows: Array, count: int, frequency: float) -> Array:
    """Σ_j rows_j·exp(2πi·frequency·jk) for k < count, for pixels that do not divide the circle."""
    from scipy.signal import czt

    return czt(rows, count, np.exp(2j * np.pi * frequency))


@lru_cache(maxsize=16)
def _ring_sampling(grid: Grid, lmax: int) -> tuple[Array, Any]:
    """The colatitudes of the Legendre transform's rings, and the matrix from them to the rows.

    A transform's cost grows with its rings, and rows are usually far closer than lmax needs.
    """
    theta, step = np.radians(90 - grid.axes()[1]), RING_BAND * math.pi / (lmax + 1)
    # Counted from the equator, so that ducc0 can pair the rings north and south of it.
    position = (theta[:, None] - math.pi / 2) / step
    near = np.floor(position).astype(int) + np.arange(RING_TAPS) - (RING_TAPS // 2 - 1)
    rings = math.pi / 2 + step * np.arange(near.min(), near.max() + 1)
    if len(rings) >= len(theta) or rings[0] < 0 or rings[-1] > math.pi:
        return theta, scipy.sparse.eye_array(len(theta), dtype=np.float32, format="csr")
    shape = np.sqrt(1 - (2 * (position - near) / RING_TAPS) ** 2)
    weights = np.sinc(position - near) * scipy.special.i0(KAISER * shape) / scipy.special.i0(KAISER)
    starts = RING_TAPS * np.arange(len(theta) + 1)
    entries = weights.astype(np.float32).ravel(), (near - near.min()).ravel(), starts
    return rings, scipy.sparse.csr_array(entries)


@lru_cache(maxsize=16)
def _band_shares(grid: Grid, lmax: int) -> list[tuple[slice, Any]]:
    """For each band of rows, the rings that it adds to, and the matrix from its rows to them.

    Every band takes the same number of rings, so that each fills its own chunks.
    """
    theta, to_rows = _ring_sampling(grid, lmax)
    bands = [to_rows[rows] for rows in blocks(grid.shape[0], CHUNK)]
    count = int(max(np.ptp(band.indices) for band in bands)) + 1
    starts = (min(int(band.indices.min()), len(theta) - count) for band in bands)
    spans = [slice(start, start + count) for start in starts]
    return [(own, band[:, own].T.tocsr()) for own, band in zip(spans, bands, strict=True)]


def _legendre_layout(grid: Grid, orders: Array, lmax: int) -> dict[str, Any]:
    """ducc0's arguments for coefficients that are held over (m, ℓ)."""
    return {
        "lmax": lmax,
        "theta": _ring_sampling(grid, lmax)[0],
        "mval": orders.astype(np.uintp),
        "mstart": np.arange(len(orders), dtype=np.uintp) * (lmax + 1),
    }


def _resampled(matrix: Any, rows: slice, rings: Any, orders: slice) -> Array:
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
