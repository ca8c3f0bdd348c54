"""The binned cross-spectrum of a τ field with a catalog, and its amplitude."""

import math
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import xarray as xr

from daskscreen.errors import InputError
from daskscreen.io.fields import Field, Formula
from daskscreen.objects.gridding import grid_catalog
from daskscreen.objects.selection import Selection
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint, integrals
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Workspace

# A bin is at least this many of the footprint's resolutions wide, so that bins are independent.
NARROWEST_BIN = 2


@dataclass(frozen=True, eq=False)
class CrossSpectrum:
    """The cross-spectrum of τ with a catalog, whose objects should have the τ_L `model`."""

    frame: dd.DataFrame
    selection: Selection
    model: Array
    bin_width: int

    def bin_edges(self, footprint: Footprint, lowest: int) -> Array:
        """Even bins that stay one resolution inside τ's band, whose ends the footprint blurs."""
        resolution = math.ceil(2 * math.pi / math.sqrt(footprint.area))
        highest = len(self.model) - 1
        start, stop = lowest + resolution, highest - resolution
        count = (stop - start) // max(self.bin_width, NARROWEST_BIN * resolution)
        if count < 1:
            raise InputError(
                f"L = {lowest} to {highest} holds no bin for the cross-spectrum: this map resolves "
                f"ΔL = {resolution}. Lower --bin-width, raise --tau-lmax, or use more sky."
            )
        return np.linspace(start, stop, count + 1).round().astype(int)

    def measure(
        self, space: Workspace, footprint: Footprint, tau: Field, edges: Array
    ) -> xr.Dataset:
        """C_L of τ with n/n̄ − 1, both under the footprint's weight W, and A in C_L = A·model."""
        grid, weight, lmax = footprint.grid, footprint.weight, int(edges[-1])
        assert space.scratch is not None
        objects = grid_catalog(self.frame, self.selection, lmax, space.scratch)
        density = space.keep(objects.density(lmax), grid.shape)
        count, spread, area, squared, fourth = integrals(
            space, grid, lambda w, n: (w * n, w * np.abs(n), w, w**2, w**4), weight, density
        )
        # Objects just outside W leave only the ripples of their interpolation kernel.
        if count <= 0.05 * spread:
            raise InputError(
                "No object of the catalog lies well inside the map's observed, unmasked sky. "
                "See --edge-margin and --hole-margin."
            )
        sphere = Sphere(grid, lmax)
        fields = [
            Formula(np.multiply, [weight, tau]),
            Formula(lambda w, n: w * (n / (count / area) - 1), [weight, density]),
        ]
        with space.chained() as space:
            power = sphere.power(space, space.each(sphere.analyse, fields))
        fsky = squared**2 / (4 * math.pi * fourth)
        return _band_powers(power * 4 * math.pi / squared, self.model[: lmax + 1], edges, fsky)


def _band_powers(power: Array, model: Array, edges: Array, fsky: float) -> xr.Dataset:
    """C^τg in bands, of variance (C^ττ·C^gg + (C^τg)²)/modes, from each pair's (2L + 1)·C_L."""
    ell = np.arange(len(model))
    sums = np.vstack([power[0, 0], power[0, 1], power[1, 1], (2 * ell + 1) * [model, ell]])
    modes = np.diff(edges**2)
    tau_tau, cross, galaxies, expected, centres = (
        np.add.reduceat(sums, edges, axis=1)[:, :-1] / modes
    )
    variance = (tau_tau * galaxies + cross**2) / (modes * fsky)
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
        },
    )
