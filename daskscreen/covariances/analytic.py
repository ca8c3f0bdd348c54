"""The covariance of the profiles for the observed T_L, if the small leg is Gaussian.

An entry of the data vector is then ∫ W·T, and the covariance is Σ_ℓm W_i·W_j*·C_ℓ. It is worked
out for the apertures' radial modes, which may be far fewer than the apertures.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from daskscreen.objects.catalog_grid import CatalogGrid
from daskscreen.objects.selection import Sample
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.harmonics import divide
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import RefilteredLegs, sum_of_products, summed, synthesised
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.transforms import Alm, FilteredSum, Sphere
from daskscreen.storage.fields import Field, Formula, blocks
from daskscreen.sums.catalog_pass import CatalogPass, Group, data_vector
from daskscreen.tasks import Workspace

# The orders m that a task reads, and the values that it holds at once.
ORDERS_IN_TASK, VALUES_AT_ONCE = 64, 2**21


class Weights(NamedTuple):
    """The W of some entries: the coefficients `alm`, times one of the `windows` by ℓ for each."""

    alm: Alm
    windows: Array


def analytic(passes: Sequence[CatalogPass], group: Group) -> dict[Sample, DataVector]:
    """The data vectors of a catalog and its bins, with their exact joint covariance."""
    settings = passes[0].settings
    ratio, total = settings.ratio, np.zeros(())
    for catalog_pass in passes:
        entries = [
            (channel.field, catalog_pass.linear_weights(sample, slopes))
            for sample, nodes in group.items()
            for channel, slopes in zip(ratio.reported, ratio.slopes(nodes.total), strict=True)
        ]
        models = catalog_pass.maps.first.sky_models
        model = models.get("small") or models["map"]
        with Workspace(catalog_pass.scratch, "Analytic covariance").inner() as space:
            total = total + _LinearStack(space, catalog_pass, model).covariance(entries)
    modes = [passes[0].stacker.apertures.modes[some.field].to_apertures for some in ratio.reported]
    ends, vectors = np.cumsum([len(some) for some in modes])[:-1], {}
    by_sample = np.hsplit(cholesky_rows(total), len(group))
    for (sample, nodes), rows in zip(group.items(), by_sample, strict=True):
        own = np.stack(list(map(np.matmul, np.hsplit(rows, ends), modes)), axis=1)
        vectors[sample] = data_vector(settings, nodes, deviations=own)
    return vectors


@dataclass(frozen=True, eq=False)
class _LinearStack:
    """A pass over the catalog, as weights on a Gaussian sky."""

    space: Workspace
    catalog_pass: CatalogPass
    model: SkyModel

    def covariance(self, entries: Sequence[tuple[str, CatalogGrid]]) -> Array:
        """The covariance of the radial modes of some fields, each on its own weighted objects."""
        model, by_entry = self.model, [list(self._weights(*entry)) for entry in entries]
        even, noisy = zip(*itertools.chain(*by_entry), strict=True)
        if model.level is None:
            covariance = self._products(even, model.smooth + model.noise)
        else:
            covariance = self._products(even, model.smooth) + self._products(noisy, model.noise)
        if any(on_map := [field == "map" for field, _ in entries]):
            inside = np.repeat(on_map, [sum(len(w.windows) for w, _ in own) for own in by_entry])
            own = [noisy for ((_, noisy),) in itertools.compress(by_entry, on_map)]
            covariance[np.ix_(inside, inside)] += self._beyond(own)
        return covariance

    @cached_property
    def _sphere(self) -> Sphere:
        return Sphere(self.model.grid, len(self.model.smooth) - 1)

    @cached_property
    def _legs(self) -> RefilteredLegs:
        sky = self.catalog_pass.maps.first
        assert sky.legs is not None
        sphere = Sphere(self.model.grid, sky.settings.filters.lmax)
        return RefilteredLegs(self.space, sphere, [(sky.legs.large, sky.fields["large"])])

    def _weights(self, field: str, objects: CatalogGrid) -> Iterator[tuple[Weights, Weights]]:
        """The weights on the sky, and those times the noise's level."""
        space, sphere, level = self.space, self._sphere, self.model.level
        filters = self.catalog_pass.maps.first.legs
        apertures = self.catalog_pass.stacker.apertures
        windows = apertures.rules[field].windows(sphere.ell)
        to_modes = apertures.modes[field].to_modes.T
        alm = sphere.analyse(space, objects.density(sphere.lmax))
        if filters is not None and field in filters.products:
            # The rings act before a(T_L) does, so each has a map of weights of its own.
            for ring in to_modes @ windows:
                own = Weights(
                    self._on_small_leg(filters.products[field], alm, ring), np.ones((1, len(ring)))
                )
                yield own, own if level is None else self._uneven(own, level)
            return
        if filters is not None and field != "map":
            windows = windows * self._padded(filters.small)
        own = noisy = Weights(alm, to_modes @ windows)
        if level is not None:
            alm, windows = self._uneven(Weights(alm, windows), level)
            noisy = Weights(alm, to_modes @ windows)
        yield own, noisy

    def _on_small_leg(self, estimator: QuadraticEstimator, objects: Alm, ring: Array) -> Alm:
        """Σ small ∗ [a(large ∗ T)·(on_product ∗ ring ∗ objects)] over the estimator's terms."""
        space, sphere = self.space, self._sphere
        factors: dict[bytes, list[Field]] = {}
        smoothed = []
        for group in estimator.groups():
            window = ring * self._padded(group[0].on_product)
            smoothed.append(synthesised(space, sphere, objects, window))
            for term in group:
                own = factors.setdefault(self._padded(term.small).tobytes(), [])
                own += [self._legs.leg(term.large), smoothed[-1]]
        product = partial(sum_of_products, estimator.weighting)
        parts = [
            (sphere.analyse(space, Formula(product, own)), np.frombuffer(small))
            for small, own in factors.items()
        ]
        space.free(*smoothed)
        return summed(space, sphere, FilteredSum(parts))

    def _uneven(self, even: Weights, level: Field) -> Weights:
        """The filtered weights, times the noise's level.

        Before the filter, a step in the level would scatter their large scales into the band.
        """
        space, sphere = self.space, self._sphere
        common = np.sqrt(np.mean(even.windows**2, axis=0))
        filtered = sphere.synthesise(space, even.alm, common)
        change = sphere.analyse(space, Formula(_change, [filtered, level]))
        space.free(filtered.rings)
        alm = FilteredSum([(even.alm, common), (change, np.ones(len(common)))])
        return Weights(alm, divide(even.windows, common))

    def _beyond(self, weights: Sequence[Weights]) -> Array:
        """The covariance from white noise past the transform, where the weights are shot noise."""
        ell, rule = self._sphere.ell, self.catalog_pass.stacker.apertures.rules["map"]
        tail = ell > 0.9 * ell[-1]
        seen = [Weights(alm, np.sqrt(np.mean(w**2, axis=0))[None]) for alm, w in weights]
        modes = np.sum(tail * (2 * ell + 1) * np.mean(rule.windows(ell) ** 2, axis=0))
        beyond = np.arange(ell[-1] + 1, 2 * self.model.grid.nyquist)
        windows = rule.windows(beyond)
        apertures = self.model.white * (windows * (2 * beyond + 1)) @ windows.T
        return np.kron(self._products(seen, tail / modes), apertures)

    def _products(self, weights: Sequence[Weights], spectrum: Array) -> Array:
        """Σ_ℓm W_i·W_j*·spectrum_ℓ."""
        sphere = self._sphere
        task = partial(_block_products, sphere, weights, spectrum)
        parts = self.space.map(task, blocks(len(sphere.orders), ORDERS_IN_TASK))
        return sphere.fold * sum(parts[1:], parts[0])

    def _padded(self, window: Array) -> Array:
        return np.pad(window, (0, self._sphere.lmax + 1 - len(window)))


def _block_products(sphere: Sphere, weights: Sequence[Weights], power: Array, rows: slice) -> Array:
    """Σ_ℓm W_i·W_j*·power_ℓ over some m. The sum over m comes first, and serves every window."""
    orders, count = sphere.orders[rows], len(weights)
    both_signs = np.where(orders == 0, 1, math.sqrt(2))
    owner = np.repeat(range(count), [len(some.windows) for some in weights])
    total = np.zeros((len(owner), len(owner)))
    step = math.ceil(VALUES_AT_ONCE / count / max(count, 2 * len(orders)))
    # No coefficient has an ℓ below its m.
    for first in range(orders[0], len(power), step):
        ell = slice(first, first + step)
        alms = np.empty((len(power[ell]), count, len(orders)), complex)
        for n, some in enumerate(weights):
            alms[:, n] = some.alm[rows, ell].T * both_signs
        cross = alms.view(float) @ alms.view(float).swapaxes(1, 2) * power[ell, None, None]
        windows = np.concatenate([some.windows[:, ell] for some in weights]).T
        for n, some in enumerate(weights):
            total[owner == n] += some.windows[:, ell] @ (cross[:, n, owner] * windows)
    return total


def _change(weights: Array, level: Array) -> Array:
    return weights * (level - 1)


def cholesky_rows(covariance: Array) -> Array:
    """The fewest rows d that give a covariance as Σ d·dᵀ, to rounding. It is overwritten."""
    sigma = np.sqrt(np.diag(covariance))
    for scale in (sigma, sigma[:, None]):  # Entries differ in their units.
        np.divide(covariance, scale, out=covariance, where=scale > 0)
    unknown = ~np.isfinite(sigma)
    covariance[unknown] = covariance[:, unknown] = 0
    factor, order, rank, _ = dpstrf(covariance.T, lower=True, overwrite_a=True)
    rows = np.zeros((max(rank, 1), len(sigma)))
    for n in range(rank):
        rows[n, order[n:] - 1] = factor[n:, n]
    rows *= sigma
    return rows
