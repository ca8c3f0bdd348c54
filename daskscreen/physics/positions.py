"""Positions on the sphere, and random ones: Poisson, or clustered with a given spectrum."""

import numpy as np

from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import quadrature, to_angles, to_spectrum
from daskscreen.physics.units import ARCMIN, Array


def unit_vectors(ra: Array, dec: Array) -> Array:
    """Over (point, axis), for RA and Dec in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def lognormal_spectrum(clustering: Array) -> Array:
    """The spectrum of the Gaussian field g for which exp(g − σ²/2) − 1 has this C_ℓ."""
    lmax = len(clustering) - 1
    theta, areas = quadrature(3 * lmax)
    correlation = np.log1p(to_angles(clustering, theta))
    return np.maximum(to_spectrum(correlation * areas, theta, lmax), 0)


def scatter(
    grid: Grid, box: tuple[slice, slice], density: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """RA and Dec of a Poisson draw, for a density per arcmin² in each pixel of a box."""
    edges = np.sin(np.radians(grid.dec(np.arange(box[0].start, box[0].stop + 1) - 0.5)))
    areas = np.abs(np.diff(edges) * np.radians(grid.ra_step)) / ARCMIN**2
    counts = rng.poisson(density * areas[:, None])
    row, column = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    height = edges[row] + rng.random(len(row)) * np.diff(edges)[row]
    ra = grid.ra(box[1].start + column + rng.random(len(row)) - 0.5)
    return ra % 360, np.degrees(np.arcsin(height))
