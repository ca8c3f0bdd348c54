"""The covariance of the profiles for the observed T_L, if the small leg is Gaussian.

An entry of the data vector is then ∫ W·T, and the covariance is Σ_ℓm W_i·W_j*·C_ℓ. It is worked
out for the apertures' radial modes, which may be far fewer than the apertures.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from daskscreen.covariances.by_tiles import TiledCovariance
from daskscreen.objects.catalog_grid import CatalogGrid
from daskscreen.objects.selection import Sample
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.harmonics import divide, multipoles
from daskscreen.physics.quadratic import QuadraticEstimator
from daskscreen.physics.units import Array
from daskscreen.sky.filtering import summed, synthesised
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.transforms import Alm, FilteredSum, Sphere
from daskscreen.storage.fields import Field, Formula, blocks
from daskscreen.sums.bands import IN_BANDS
from daskscreen.sums.catalog_pass import CatalogPass, Group, data_vector
from daskscreen.tasks import Workspace

# The orders m that a task reads, and the values that it holds at once.
ORDERS_IN_TASK, VALUES_AT_ONCE = 64, 2**21


class Weights(NamedTuple):
    """The W of some entries: the coefficients `alm`, times one of the `windows` by ℓ for each."""

    alm: Alm
    windows: Array


def analytic(passes: Sequence[CatalogPass], group: Group) -> dict[Sample, DataVector]:
    """The data vectors of a catalog and its bins, with their joint covariance, and of its bands."""
    settings, real = passes[0].settings, {s: n for s, n in group.items() if s is not IN_BANDS}
    parts = zip(*(_covariances(own, real) for own in passes), strict=True)
    total, in_bands = (reduce(np.add, some) for some in parts)
    reported = settings.ratio.reported
    modes = [passes[0].stacker.apertures.modes[some.field].to_apertures for some in reported]
    ends, vectors = np.cumsum([len(some) for some in modes])[:-1], {}
    by_sample = np.hsplit(cholesky_rows(total), len(real))
    for (sample, nodes), rows in zip(real.items(), by_sample, strict=True):
        own = np.stack(list(map(np.matmul, np.hsplit(rows, ends), modes)), axis=1)
        vectors[sample] = data_vector(settings, nodes, deviations=own)
    if IN_BANDS in group:
        own = cholesky_rows(in_bands)[:, None] * np.c_[_has_bands(passes[0])]
        vectors[IN_BANDS] = data_vector(settings, group[IN_BANDS], deviations=own)
    return vectors


def _covariances(own: CatalogPass, group: Group) -> tuple[Any, Any]:
    """The covariance of each sample's and channel's radial modes in turn, and that of any bands.

    A hardened channel is taken to be independent of one on the unfiltered map, as T_L has no mean.
    """
    ratio, sky, apertures = own.settings.ratio, own.maps.first, own.stacker.apertures
    entries = [
        (channel.field, own.linear_weights(sample, slopes))
        for sample, nodes in group.items()
        for channel, slopes in zip(ratio.reported, ratio.slopes(nodes.total), strict=True)
    ]
    products = sky.legs.products if sky.legs and sky.legs.is_tiled else {}
    sizes = [len(apertures.modes[field].to_apertures) for field, _ in entries]
    rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    total, in_bands = np.zeros((sum(sizes), sum(sizes))), np.zeros(())

    def place(numbers: list[int]) -> Any:
        return np.ix_(*2 * [np.concatenate([rows[n] for n in numbers])])

    with Workspace(own.scratch, "Analytic covariance").inner() as space:
        if others := [n for n, (field, _) in enumerate(entries) if field not in products]:
            model = sky.sky_models.get("small") or sky.sky_models["map"]
            found = _LinearStack(space, own, model).covariance([entries[n] for n in others])
            if len(others) == len(entries):
                return found, in_bands
            total[place(others)] = found
        for name, estimator in products.items():
            first, ell = np.argmax(_has_bands(own)), multipoles(estimator.tau_lmax)
            numbers = [n for n, (field, _) in enumerate(entries) if field == name]
            numbers.sort(key=lambda n: n != first)
            windows = apertures.modes[name].to_modes.T @ apertures.rules[name].windows(ell)
            extra = own.bands.filters if own.bands else windows[:0]
            shape = sky.settings.filters.product(ell) ** 2
            tiled = TiledCovariance(apertures, name, estimator.reach, shape, windows, extra)
            total[place(numbers)], in_bands = tiled.of(space, [entries[n][1] for n in numbers])
    return total, in_bands


def _has_bands(own: CatalogPass) -> list[bool]:
    """Which of the reported channels is the one of the bands."""
    channel = own.bands and own.settings.channels[own.bands.channel]
    return [some == channel for some in own.settings.ratio.reported]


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
        """small ∗ [a(T_L)·(on_product ∗ ring ∗ objects)], for an estimator of one term."""
        space, sphere, (term,) = self.space, self._sphere, estimator.terms
        smoothed = synthesised(space, sphere, objects, ring * self._padded(term.on_product))
        legs = self.catalog_pass.maps.first.fields["large"], smoothed
        alm = sphere.analyse(space, Formula(estimator.sum_of_products, legs))
        space.free(smoothed)
        return summed(space, sphere, FilteredSum([(alm, self._padded(term.small))]))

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
