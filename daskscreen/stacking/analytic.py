"""The covariance of a profile for the observed T_L, if the small leg is Gaussian."""

from functools import partial

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.objects.gridding import GriddedCatalog
from daskscreen.objects.tiles import Density
from daskscreen.physics.units import Array
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.products import sum_of_products
from daskscreen.sky.transforms import Sphere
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
    space.tidy()
    return covariance
