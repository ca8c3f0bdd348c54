"""Gaussian skies with a map's spectrum and its pattern of noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from daskscreen.errors import warn
from daskscreen.io.fields import Box, Field, Formula, blocks
from daskscreen.io.layout import CHUNK
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.pipeline.footprint import GAP, HOLE, Footprint
from daskscreen.pipeline.legs import Legs, cached_footprint
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.preparation import measure_spectrum
from daskscreen.pipeline.sphere import Sphere
from daskscreen.pipeline.workspace import Workspace, temporary_workspace

# The random streams of one seed. numpy pads a seed with zeros, so (seed, 0) is no new stream.
CMB, NOISE, CLUSTERING, POSITIONS, MEAN_FIELD = range(5)


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """√(N/⟨N⟩), where N = area/ivar is the power of the white noise around a pixel.

    `areas` are those of the pixels that `ivar` refers to, by row and in any unit. `mean_power` is
    ⟨N⟩ across the footprint.
    """

    ivar: Field
    areas: Array
    mean_power: float = 1.0

    @classmethod
    def of(cls, space: Workspace, sky: xr.Dataset, ivar: Field, footprint: Footprint) -> Self:
        grid = footprint.grid
        equal = sky.attrs.get("ivar_equal_area", grid.equal_area)
        areas = np.ones(grid.shape[0]) if equal else np.cos(np.radians(grid.axes()[1]))
        tapered = Formula(np.multiply, [cls(ivar, areas), footprint.taper])
        return cls(ivar, areas, _square_integral(space, footprint, tapered) / footprint.area)

    def __getitem__(self, box: Box) -> Array:
        ivar, scale = self.ivar[box], self.areas[box[0], None] / self.mean_power
        return np.sqrt(scale.astype(np.float32) / np.where(ivar > 0, ivar, np.inf))


@dataclass(frozen=True, eq=False)
class SkyModel:
    """A spectrum in µK² sr: a `smooth` part, and a `white` floor that follows a noise `level`."""

    grid: Grid
    smooth: Array
    white: float = 0.0
    level: NoiseLevel | None = None

    @classmethod
    def split(cls, grid: Grid, spectrum: Array, level: NoiseLevel | None = None) -> Self:
        """The floor is the spectrum's least value, past its first twentieth."""
        white = float(spectrum[len(spectrum) // 20 :].min())
        return cls(grid, np.maximum(spectrum - white, 0), white, level)

    def draw(self, space: Workspace, seed: Sequence[int]) -> Field:
        sphere = Sphere(self.grid, len(self.smooth) - 1)
        alm = sphere.draw(space, self.smooth, [*seed, 0])
        smooth = sphere.synthesise(space, alm)
        sky = space.keep(_WithNoise(self, smooth, (*seed, 1)), self.grid.shape)
        space.free(alm, smooth.rings)
        return sky


@dataclass(frozen=True, eq=False)
class _WithNoise:
    model: SkyModel
    smooth: Field
    seed: tuple[int, ...]

    def __getitem__(self, box: Box) -> Array:
        values, model = self.smooth[box], self.model
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[box[0].start]))
        noise = rng.standard_normal(values.shape, np.float32)
        noise *= np.sqrt(model.white / np.abs(model.grid.areas()[box[0], None])).astype(np.float32)
        return values + (noise if model.level is None else noise * model.level[box])


def sky_models(sky: xr.Dataset, legs: Legs, method: Method, scratch: Path) -> dict[str, SkyModel]:
    """A model of the `map`, or with --large of each leg. Spectra are given, or measured."""
    grid, filters, given = method.grid, method.filters, method.spectrum
    band = filters.lmax
    if method.unfiltered:
        band = max(band, min(method.band_limit, round(grid.nyquist / 2)))

    def footprint(name: str) -> Footprint:
        return legs.footprint or cached_footprint(
            legs.fields[name], legs.key + name, method, scratch
        )

    with temporary_workspace(scratch, "Measuring the spectrum") as space:

        def measured(name: str) -> Array:
            return measure_spectrum(space, footprint(name), legs.fields[name], band)

        if method.screening and not method.filtering:
            if legs.ivar is not None:
                warn("With --large, the errors take the noise to be even. Give the unfiltered map.")
            ell = np.arange(band + 1)
            windows = {"large": filters.large(ell), "small": filters.small(ell)}
            return {
                name: SkyModel(grid, measured(name) if given is None else given[ell] * window**2)
                for name, window in windows.items()
            }
        if given is not None:
            spectrum = given[: band + 1]
        else:
            spectrum = measured("map") if method.unfiltered else np.asarray(legs.spectrum)
        if method.unfiltered and method.probes()["map"].band_limited:
            if legs.ivar is not None:
                warn(
                    "With mean or ksz on a band-limited map, such as one from HEALPix, the errors "
                    "take the noise to be even. --covariance jackknife does not."
                )
            return {"map": SkyModel(grid, spectrum)}
        if legs.ivar is None:
            return {"map": SkyModel.split(grid, spectrum)}
        level = NoiseLevel.of(space, sky, legs.ivar, footprint("map"))
        return {"map": SkyModel.split(grid, spectrum, level)}


def is_cut(space: Workspace, footprint: Footprint) -> bool:
    """Whether a footprint has lost some of the area that it was traced with."""
    area = _square_integral(space, footprint, footprint.taper)
    return not math.isclose(area, footprint.area, rel_tol=1e-6)


def _square_integral(space: Workspace, footprint: Footprint, field: Field) -> float:
    """∫ field² dΩ over the observed pixels, in sr."""
    bands = blocks(footprint.grid.shape[0], CHUNK)
    return sum(space.map(partial(_band_squares, footprint, field), bands))


def _band_squares(footprint: Footprint, field: Field, rows: slice) -> float:
    band = rows, slice(None)
    observed = footprint.zone[band] & (HOLE | GAP) == 0
    squares = np.sum(field[band] ** 2, axis=1, where=observed, dtype=float)
    return float(squares @ footprint.grid.areas()[rows])
