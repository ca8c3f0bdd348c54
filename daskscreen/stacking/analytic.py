"""The covariance of a profile for the observed T_L, if the small leg is Gaussian."""

from functools import partial

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.objects.gridding import GriddedCatalog
from daskscreen.objects.tiles import Density
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import Array
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.products import sum_of_products
from daskscreen.sky.transforms import Alm, FilteredSum, Sphere
from daskscreen.stacking.catalog_pass import CatalogPass
from daskscreen.tasks import Workspace


def analytic_covariance(
    catalog_pass: CatalogPass, models: dict[str, SkyModel], field: str, objects: GriddedCatalog
) -> Array:
    """Σ_ℓm W_i·W_j*·C_ℓ, with W_i the transform of the weights that aperture i puts on the map."""
    model, legs = models.get(field) or models["map"], catalog_pass.legs
    space = Workspace(catalog_pass.scratch, "Analytic covariance")
    sphere = Sphere(model.grid, len(model.smooth) - 1)
    rule = catalog_pass.stacker.photometer.rules[field]
    windows, passed = rule.windows(sphere.ell), np.ones(sphere.lmax + 1)
    in_product = legs.filters is not None and field in legs.filters.products
    weights: list[Field] = [Density(model.grid, sphere.lmax, objects)]
    if legs.filters is not None and field != "map":
        padding = 0, sphere.lmax - legs.settings.filters.lmax
        passed = np.pad(legs.filters.small, padding)
        if estimator := legs.filters.products.get(field):
            # The rings act before a(T_L) does, so each has a map of weights of its own.
            alm, (term,) = sphere.analyse(space, weights[0]), estimator.terms
            rings = windows * np.pad(term.on_product, padding)
            smoothed = (sphere.synthesise(space, alm, ring) for ring in rings)
            product = partial(sum_of_products, estimator.weighting)
            weights = [Formula(product, [legs.fields["large"], ring]) for ring in smoothed]
            windows = np.ones_like(windows)

    def power(alms: list[Alm]) -> Array:
        crossed = sphere.power(space, alms)
        space.free(*alms)
        return crossed

    alms = [sphere.analyse(space, some) for some in weights]
    even = noisy = sphere.power(space, alms) * passed**2
    if model.level is not None and in_product:
        uneven = [Formula(np.multiply, [some, model.level]) for some in weights]
        noisy = power([sphere.analyse(space, some) for some in uneven]) * passed**2
    elif model.level is not None:
        # The noise meets the weights after the filter. Before it, a step in the level would
        # scatter their far greater power at large scales into the band.
        common = np.sqrt(np.mean(windows**2, axis=0))
        filtered = sphere.synthesise(space, alms[0], passed * common)
        change = sphere.analyse(space, Formula(_change, [filtered, model.level]))
        uneven_alm = FilteredSum([(alms[0], passed * common), (change, np.ones(len(common)))])
        noisy = divide(power([uneven_alm]), common**2)
    total = even * model.smooth + noisy * model.noise
    covariance = np.sum(windows[:, None] * windows * total, axis=-1)
    if field == "map":
        # White noise goes on past the transform, where the weights are shot noise.
        tail = slice(-sphere.lmax // 10, None)
        seen = np.mean(windows[:, tail] ** 2, axis=0)
        shot = noisy[0, 0, tail] @ seen / ((2 * sphere.ell[tail] + 1) @ seen)
        beyond = np.arange(sphere.lmax + 1, 2 * model.grid.nyquist)
        windows = rule.windows(beyond)
        covariance += model.white * shot * (windows * (2 * beyond + 1)) @ windows.T
    space.tidy()
    return covariance


def _change(weights: Array, level: Array) -> Array:
    return weights * (level - 1)
