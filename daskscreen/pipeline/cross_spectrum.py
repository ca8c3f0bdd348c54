"""The binned cross-spectrum of a τ field with a catalog, and its amplitude."""

import math
from functools import partial

import numpy as np
import xarray as xr

from daskscreen.errors import InputError
from daskscreen.io.fields import Field, Formula, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.pipeline.footprint import Footprint
from daskscreen.pipeline.sphere import Sphere
from daskscreen.pipeline.workspace import Workspace

# A bin is at least this many of the footprint's resolutions wide, so that bins are independent.
NARROWEST_BIN = 2


def bin_edges(footprint: Footprint, lowest: int, highest: int, width: int) -> Array:
    """Even bins that stay one resolution inside τ's band, whose ends the footprint blurs."""
    resolution = math.ceil(2 * math.pi / math.sqrt(footprint.area))
    start, stop = lowest + resolution, highest - resolution
    count = (stop - start) // max(width, NARROWEST_BIN * resolution)
    if count < 1:
        raise InputError(
            f"L = {lowest} to {highest} holds no bin for the cross-spectrum: this map resolves "
            f"ΔL = {resolution}. Lower --bin-width, widen --tau-lmin and --tau-lmax, or use more sky."
        )
    return np.linspace(start, stop, count + 1).round().astype(int)


def cross_spectrum(
    space: Workspace, footprint: Footprint, tau: Field, density: Field, model: Array, edges: Array
) -> xr.Dataset:
    """C_L of τ with δ = n/n̄ − 1, both under the footprint's weight W, and A in C_L = A·model.

    A bin's variance is (C^ττ·C^gg + (C^τg)²)/modes, with the fields' own spectra, and with the
    modes of a sky fraction (∫W²)²/(4π ∫W⁴).
    """
    grid, weight = footprint.grid, footprint.weight
    density = space.keep(density, grid.shape)
    bands = blocks(grid.shape[0], CHUNK)
    count, area, squared, fourth = np.sum(
        space.map(partial(_integrals, grid, weight, density), bands), axis=0
    )
    # An object that lies just outside leaves a trace of its interpolation kernel.
    if count < 0.5:
        raise InputError(
            "No object of the catalog lies well inside the map's observed, unmasked sky. "
            "See --edge-margin and --hole-margin."
        )
    sphere = Sphere(grid, int(edges[-1]))
    fields = (
        Formula(np.multiply, [weight, tau]),
        Formula(partial(_overdensity, float(count / area)), [weight, density]),
    )
    power = sphere.power(space, [sphere.analyse(space, field) for field in fields])

    def binned(values: Array) -> Array:
        return np.add.reduceat(values, edges, axis=-1)[..., :-1]

    orders = 2 * sphere.ell + 1
    (tau_tau, cross), (_, galaxies) = binned(power) / binned(orders) * 4 * math.pi / squared
    centres, expected = (
        binned(orders * x[: len(orders)]) / binned(orders) for x in (sphere.ell, model)
    )
    variance = (tau_tau * galaxies + cross**2) / (
        binned(orders) * squared**2 / (4 * math.pi * fourth)
    )
    information = np.sum(expected**2 / variance)
    spectra = {
        "cross": cross,
        "cross_error": np.sqrt(variance),
        "cross_model": expected,
        "tau_power": tau_tau,
        "galaxy_power": galaxies,
    }
    return xr.Dataset(
        {name: ("L", values, {"units": "sr"}) for name, values in spectra.items()},
        coords={"L": centres, "L_low": ("L", edges[:-1]), "L_high": ("L", edges[1:])},
        attrs={
            "amplitude": float(np.sum(cross * expected / variance) / information),
            "amplitude_error": float(information**-0.5),
            "n_weighted": float(count),
        },
    )


def _integrals(grid: Grid, weight: Field, density: Field, rows: slice) -> list[float]:
    """∫ W·n, ∫ W, ∫ W² and ∫ W⁴ over some rows."""
    w, n = weight[rows, :], density[rows, :]
    return [part.sum(axis=1, dtype=float) @ grid.areas()[rows] for part in (w * n, w, w**2, w**4)]


def _overdensity(mean: float, weight: Array, density: Array) -> Array:
    return weight * (density / mean - 1)
