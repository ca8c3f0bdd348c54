"""A reconstructed map of τ, less its mean field, and its cross-spectrum with a catalog."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import xarray as xr

from daskscreen.errors import InputError
from daskscreen.objects.gridding import grid_catalog
from daskscreen.objects.selection import Selection
from daskscreen.physics.map_power import completed
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import FilteredMaps, filter_products, synthesised
from daskscreen.sky.footprint import Footprint, integrals
from daskscreen.sky.gaussian import MEAN_FIELD, SkyModel
from daskscreen.sky.inpainting import HoleSolutions, inpaint
from daskscreen.sky.monte_carlo import SKIES_PER_TASK, monte_carlo
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Field, Formula
from daskscreen.tasks import Scratch, Workspace, key_of

# A bin is at least this many of the footprint's resolutions wide, so that bins are independent.
NARROWEST_BIN = 2


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A product estimator on a footprint, whose holes are inpainted for a map of `spectrum`."""

    footprint: Footprint
    spectrum: Array
    estimator: QuadraticEstimator

    def tau(self, space: Workspace, sky: Field, mean_field: Array | float = 0.0) -> Field:
        """The map of τ, less a mean field that is given as coefficients."""
        sphere = Sphere(self.footprint.grid, self.estimator.tau_lmax)
        alm = sphere.new_alm(space)
        alm[:, :] = self._filtered(space, self._products(space, sky, None)) - mean_field
        with space.chained() as space:
            return synthesised(space, sphere, alm)

    def mean_field(
        self, scratch: Scratch, map_key: str, model: SkyModel, count: int, seed: int
    ) -> Array:
        """The mean τ_LM of skies with no τ: what edges, holes and uneven noise leave."""
        inputs = self.footprint.margins, self.spectrum, self.estimator.terms, model.key, seed
        kept = scratch / f"mean-field-{key_of(map_key, *inputs)}"
        measure = partial(self._summed, model, seed)
        sums = monte_carlo(kept, self.footprint.grid, measure, count, SKIES_PER_TASK)
        return sum(sums, np.zeros((), np.complex64)) / count

    def _summed(
        self, model: SkyModel, seed: int, space: Workspace, numbers: range, common: Any
    ) -> Array:
        """Σ τ_LM over some null skies. Their products are added before the linear filter."""
        sums: list[Field] = []
        for number in numbers:
            with space.inner() as own:
                products = self._products(own, model.draw(own, (seed, MEAN_FIELD, number)), common)
                if earlier := sums:
                    products = [Formula(np.add, two) for two in zip(sums, products, strict=True)]
                sums = [space.keep(product, self.footprint.grid.shape) for product in products]
                space.free(*earlier)
        return self._filtered(space, sums)

    def _products(self, space: Workspace, sky: Field, kept: HoleSolutions | None) -> list[Field]:
        sphere = Sphere(self.footprint.grid, self.estimator.lmax)
        with space.chained() as space:
            alm = sphere.analyse(space, inpaint(space, self.footprint, sky, self.spectrum, kept))
            return FilteredMaps(space, sphere, alm).products(self.estimator)

    def _filtered(self, space: Workspace, products: Sequence[Field]) -> Array:
        return filter_products(space, self.footprint.grid, self.estimator, products)[:, :]


def null_skies(sky: ObservedMap, given: Array | None, lmax: int) -> tuple[SkyModel, Array]:
    """Skies like a map but with no τ, and the spectrum that they have: `given`, or the map's.

    The estimator ends at `lmax`. The noise is looked at as far as the map's settings go.
    """
    spectrum, parts = sky.measured, sky.parts
    if given is not None:
        spectrum = completed(given[: len(spectrum)], lambda: sky.measured)
    level = sky.declared_level.corrected(sky.scales, parts, exact=given is None)
    if level.is_even and not sky.footprint.has_holes:  # The smaller scales then play no part.
        spectrum = spectrum[: lmax + 1]
        if given is None:
            spectrum = sky.spectrum_of("map", sky.footprint, lmax)
    noise, settings = parts[1, : len(spectrum)], sky.settings
    return SkyModel.like_map(spectrum, noise, level, settings.grid, settings.transfer), spectrum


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
