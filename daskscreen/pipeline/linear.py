"""For the observed T_L, a profile is linear in T_S: a weight on each object, times its apertures.

The analytic covariance and the stacked image both follow from those weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.physics.apertures import Stamp
from daskscreen.physics.estimators import ESTIMATORS
from daskscreen.physics.units import Array
from daskscreen.pipeline.condensed import Condensed, Condenser, Piece
from daskscreen.pipeline.filtering import product_of
from daskscreen.pipeline.legs import Legs
from daskscreen.pipeline.photometer import Patch, Photometer, Status
from daskscreen.pipeline.reduction import Summer
from daskscreen.pipeline.skies import SkyModel
from daskscreen.pipeline.sphere import Sphere
from daskscreen.pipeline.tiles import Density, Objects, Tile
from daskscreen.pipeline.workspace import Workspace

Loader = Callable[[], Objects]


@dataclass(frozen=True, eq=False)
class Terms:
    """For each summed estimator, the objects with weight u·a and sample 2·sample + sign."""

    summer: Summer
    objects: list[Condensed]

    @classmethod
    def of(cls, space: Workspace, summer: Summer, objects: Condensed) -> Self:
        assert space.folder is not None
        condenser = Condenser(space.folder, summer.photometer.grid, None)
        pieces = space.map(partial(_save_terms, summer, condenser), objects.items())
        return cls(summer, [condenser.merge(some) for some in zip(*pieces, strict=True)])

    def weighted(self, samples: tuple[int, ...], coefficients: Array) -> Condensed:
        """The objects of some samples, weighted by one profile's (sign, summed) coefficients."""
        table = np.zeros((coefficients.shape[1], self.summer.samples, 2))
        table[:, samples] = coefficients.T[:, None]
        used = [
            (row.ravel(), some) for row, some in zip(table, self.objects, strict=True) if row.any()
        ]
        return {
            tile: partial(_combine, [(row, some[tile]) for row, some in used])
            for tile in (self.objects[0] if used else ())
        }


def analytic_covariance(
    space: Workspace,
    legs: Legs,
    photometer: Photometer,
    models: dict[str, SkyModel],
    estimator: str,
    field: str,
    objects: Condensed,
) -> Array:
    """Σ_ℓm W_i·W_j*·C_ℓ, with W_i the transform of the weights that aperture i puts on the map."""
    model = models.get(field) or models["map"]
    sphere, rule = Sphere(model.grid, len(model.smooth) - 1), photometer.rules[field]
    windows, passed = rule.windows(sphere.ell), np.ones(sphere.lmax + 1)
    weights: list[Field] = [Density(model.grid, sphere.lmax, objects)]
    if legs.recipe is not None and field != "map":
        recipe, padding = legs.recipe, (0, sphere.lmax - legs.recipe.filters.lmax)
        beam = np.pad(recipe.beam, padding, mode="edge")
        passed = recipe.filters.small(sphere.ell) / beam
        if recipe.filters.on_product:
            # The rings act before a(T_L) does, so each has a map of weights of its own.
            alm, product = sphere.analyse(space, weights[0]), str(ESTIMATORS[estimator].product)
            rings = windows * recipe.filters.product(sphere.ell) * beam
            smoothed = (sphere.synthesise(space, alm, ring) for ring in rings)
            weights = [product_of(product, legs.fields["large"], ring) for ring in smoothed]
            windows = np.ones_like(windows)

    def power(fields: list[Field]) -> Array:
        alms = [sphere.analyse(space, some) for some in fields]
        crossed = sphere.power(space, alms)
        space.free(*alms)
        return crossed

    even = noisy = power(weights)
    if model.level is not None:
        noisy = power([Formula(np.multiply, [some, model.level]) for some in weights])
    total = passed**2 * (even * model.smooth + noisy * model.white)
    covariance = np.sum(windows[:, None] * windows * total, axis=-1)
    if field == "map":
        # White noise goes on past the transform, where the weights are shot noise.
        tail = slice(-sphere.lmax // 10, None)
        shot = noisy[0, 0, tail].sum() / (2 * sphere.ell[tail] + 1).sum()
        beyond = np.arange(sphere.lmax + 1, 2 * model.grid.nyquist)
        windows = rule.windows(beyond)
        covariance += model.white * shot * (windows * (2 * beyond + 1)) @ windows.T
    return covariance


def stacked_image(
    space: Workspace, photometer: Photometer, field: str, objects: Condensed, offsets: Array
) -> Array:
    """Σ weight·T at offsets in arcmin, over (north, east). It is NaN past the outer radius."""
    north, east = np.meshgrid(offsets, offsets, indexing="ij")
    inside = np.hypot(north, east) <= offsets[-1] * 1.001
    stamp = Stamp.at(east[inside], north[inside], np.zeros(0), photometer.grid.pixel)
    image = np.full(inside.shape, np.nan)
    image[inside] = np.sum(
        space.map(partial(_stamp_sum, photometer, field, stamp), objects.values()), axis=0
    )
    return image


def _save_terms(summer: Summer, condenser: Condenser, item: tuple[Tile, Loader]) -> list[Piece]:
    tile, load = item
    objects, parts = load(), []
    for batch in summer.photometer.measure(objects):
        terms, negative = summer.terms(batch)
        used = np.flatnonzero(batch.status == Status.used)
        some = batch.objects._replace(sample=2 * batch.objects.sample + negative)
        factors = [1 if a_in_field else a for _, a, _, a_in_field in terms]
        parts.append([some._replace(weight=some.weight * a).take(used) for a in factors])
    return [condenser.save(tile, Objects.joined(list(term))) for term in zip(*parts, strict=True)]


def _combine(terms: list[tuple[Array, Loader]]) -> Objects:
    loaded = [(coefficients, load()) for coefficients, load in terms]
    weight = np.sum([table[some.sample] * some.weight for table, some in loaded], axis=0)
    return loaded[0][1]._replace(weight=weight).take(np.flatnonzero(weight))


def _stamp_sum(photometer: Photometer, field: str, stamp: Stamp, load: Loader) -> Array:
    objects, total = load(), np.zeros(len(stamp.points))
    if len(objects.y):
        for index, stamps in Patch(photometer, objects).stamps(field, stamp, objects.y, objects.x):
            total += objects.weight[index] @ stamps
    return total
