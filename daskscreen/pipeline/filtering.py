"""From a prepared map to its legs. Data and simulations both come through here."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.physics import large_leg
from daskscreen.physics.apertures import Apertures
from daskscreen.physics.estimators import ESTIMATORS
from daskscreen.physics.filters import Filters
from daskscreen.physics.units import Array
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.sphere import Alm, Sphere
from daskscreen.pipeline.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Recipe:
    """`large` is the large leg's whole filter. `beam` is divided out, and is 1 if it is left in."""

    filters: Filters
    large: Array
    beam: Array
    products: tuple[str, ...]

    @classmethod
    def of(cls, method: Method, large: Array) -> Self:
        divided = method.filters.on_product and method.beam is not None
        beam = np.asarray(method.beam) if divided else np.ones(len(large))
        return cls(method.filters, large, beam, method.products)


def product_of(estimator: str, large: Field, small: Field) -> Field:
    """a(T_L)·T_S."""
    return Formula(partial(_product, estimator), [large, small])


def expected_spectra(method: Method, measured: Array | None) -> tuple[Array, Array]:
    """The CMB's spectrum, and the map's as observed: the given one, or one made from `measured`."""
    lmax = method.filters.lmax
    cmb = large_leg.cmb_spectrum(method.stokes, lmax)
    if method.spectrum is not None:
        return cmb, method.spectrum[: lmax + 1]
    signal = cmb * np.asarray(method.beam) ** 2
    if measured is None:
        return cmb, signal
    return cmb, large_leg.without_cosmic_variance(measured[: lmax + 1], signal)


def large_filter(method: Method, measured: Array | None) -> Array:
    """F_L, with the Wiener weights and the deprojection that were asked for."""
    ell = np.arange(method.filters.lmax + 1.0)
    large = band = method.filters.large(ell)
    if method.beam is None:
        return large
    cmb, observed = expected_spectra(method, measured)
    if method.wiener:
        large = band * large_leg.wiener(cmb * method.beam**2, observed)
    if method.foreground is not None:
        kept = method.beam / Recipe.of(method, large).beam
        disk = Apertures.disk(method.disk).windows(ell)[0]
        total = observed / Recipe.of(method, large).beam ** 2
        large = large_leg.deprojected(large, band, disk, method.foreground * kept, total)
    return large


def split_legs(space: Workspace, sphere: Sphere, alm: Alm, recipe: Recipe) -> dict[str, Field]:
    """`large` and `small`, and each `product_*` map S′·b[a(T_L)·T_S]."""

    def kept(name: str, coefficients: Alm, window: Array) -> Field:
        synthesis = sphere.synthesise(space, coefficients, window)
        field = space.keep(synthesis, sphere.grid.shape, name)
        space.free(synthesis.rings)
        return field

    windows = {"large": recipe.large, "small": recipe.filters.small(sphere.ell)}
    legs = {name: kept(name, alm, window / recipe.beam) for name, window in windows.items()}
    for estimator in recipe.products:
        product = sphere.analyse(space, product_of(estimator, legs["large"], legs["small"]))
        name = f"product_{estimator}"
        legs[name] = kept(name, product, recipe.filters.product(sphere.ell) * recipe.beam)
        space.free(product)
    return legs


def _product(estimator: str, large: Array, small: Array) -> Array:
    return ESTIMATORS[estimator].a(large, np.nan) * small
