"""A smooth field that is held on every second row and column, in a quarter of the room."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.fields import Box, read_into

# Samples beyond each edge of the map. Twice as many give a pixel between them, to 1e-6.
BEYOND = 10
# The highest ℓ for which that holds, as a share of the samples' Nyquist multipole.
SAMPLED_BAND = 0.56


@dataclass(frozen=True, eq=False)
class HalfSampled:
    """A band-limited field of this `shape`, whose `samples` are on the `sample_grid`.

    Photometry reads only those. The other pixels are interpolated for whoever asks.
    """

    samples: Any
    shape: tuple[int, int]

    def __getitem__(self, box: Box) -> Array:
        out = np.empty([len(range(n)[s]) for n, s in zip(self.shape, box, strict=True)], np.float32)
        self.read_into(out, box)
        return out

    def read_into(self, out: Array, box: Box) -> None:
        axes = [range(n)[part] for n, part in zip(self.shape, box, strict=True)]
        if not out.size:
            return
        if all(a.start % 2 == 0 and a.step % 2 == 0 for a in axes):
            y, x = (slice(a[0] // 2 + BEYOND, a[-1] // 2 + BEYOND + 1, a.step // 2) for a in axes)
            read_into(self.samples, out, (y, x))
            return
        # Here, so that opening a store does not wait for numba.
        from daskscreen.kernels.interpolation import double_sampling
        from daskscreen.kernels.lanes import LANES

        y, x = (slice(a[0] // 2 + 1, a[-1] // 2 + 2 * BEYOND + 1) for a in axes)
        width = x.stop - x.start
        samples = np.zeros((y.stop - y.start, width + LANES), np.float32)
        read_into(self.samples, samples[:, :width], (y, x))
        pixels = double_sampling(samples, _midpoint_weights())
        out[:] = pixels[tuple(slice(a[0] % 2, a[-1] - a[0] // 2 * 2 + 1, a.step) for a in axes)]


def held(field: Any) -> Any:
    """The array in which a field is held."""
    return field.samples if isinstance(field, HalfSampled) else field


def sample_grid(grid: Grid) -> Grid:
    """Every second row and column, and BEYOND more on each side."""
    rows, columns = (-(-n // 2) + 2 * BEYOND for n in grid.shape)
    ra0, y0 = grid.ra0 - 2 * BEYOND * grid.ra_step, grid.y0 - 2 * BEYOND * grid.y_step
    steps: dict[str, Any] = {"ra_step": 2 * grid.ra_step, "y_step": 2 * grid.y_step}
    return replace(grid, shape=(rows, columns), ra0=ra0, y0=y0, **steps)


def can_half_sample(grid: Grid, band: int) -> bool:
    """Whether samples hold all of a field that ends at ℓ = `band`, and stop short of the poles."""
    samples = sample_grid(grid)
    nyquist = 180 / max(abs(samples.ra_step), abs(samples.y_step))
    inside = np.abs(samples.dec([0, samples.shape[0] - 1])).max() < 90
    return band <= SAMPLED_BAND * nyquist and bool(inside) and not grid.equal_area


@cache
def _midpoint_weights() -> Array:
    frequency = np.pi * SAMPLED_BAND * np.cos(np.linspace(0, np.pi / 2, 64))
    waves = np.cos(np.outer(frequency, np.arange(2 * BEYOND) - BEYOND + 0.5))
    return np.linalg.lstsq(waves, np.ones(len(waves)), rcond=1e-9)[0].astype(np.float32)
