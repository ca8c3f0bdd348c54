"""A stack's linear response to a halo, and what the halos of an object's neighbours add."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskscreen.errors import log
from daskscreen.objects.gridding import grid_catalog
from daskscreen.objects.selection import Sample, count_pixel
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.estimators import Channel
from daskscreen.physics.filters import pixel_window
from daskscreen.physics.grid import Grid
from daskscreen.physics.halo_model import HaloModel, map_per_y, measured_field
from daskscreen.physics.harmonics import divide, integrate, mode_density, multipoles
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.response import MapModel, StackModel
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.filtering import product_of
from daskscreen.sky.footprint import integrals
from daskscreen.sky.map_set import MapSet
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.small_scales import Upsampled, block_side
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.fields import Field, Formula
from daskscreen.sums.catalog_pass import CatalogPass
from daskscreen.tasks import Workspace

# With this many objects in a typical block, one with under EMPTY of that is outside the catalog.
CROWDED, EMPTY = 15, 0.15
# An object's weight rises between these distances from such a block, in blocks.
CATALOG_MARGIN = 1.5, 5.5


def stack_response(own: CatalogPass, nodes: Nodes) -> Array:
    """A `DataVector`'s response, on every map. For `mean`, τ is the map's own profile.

    A map with no beam has NaN.
    """
    settings, rows = own.settings, list[Array]()
    for number, maps in enumerate(own.maps.pairs()):
        channels = replace(settings.ratio, map=number).reported
        rows += _kernels(settings, own.stacker.apertures.rules, maps, channels, nodes)
    size = max(row.shape[-1] for row in rows)
    padded = [np.pad(row, [(0, 0), (0, 0), (0, size - row.shape[-1])]) for row in rows]
    return np.stack(padded, axis=1) * mode_density(size - 1)


def catalog_window(own: CatalogPass, catalog: Sample, lmax: int) -> Array:
    """The window by which a count map's pixels smooth the halo, or 1 for a list of objects."""
    assert catalog.rows is not None
    pixel = 0 if own.settings.legs.beam is None else count_pixel(catalog.rows[0])
    return pixel_window(lmax, pixel) if pixel else np.ones(lmax + 1)


def halo_by_channel(own: CatalogPass, model: HaloModel, lmax: int) -> Array:
    """What each channel sees of a model, then its κ_ℓ: over (2, channel, ℓ), in sr."""
    skies, seen = (own.maps.first, *own.maps.compared), []
    for channel in own.settings.joint_ratio.reported:
        on_map = replace(model, per_y=map_per_y(skies[channel.map].header.attrs))
        seen.append(on_map.by_multipole(measured_field(channel.name), lmax))
    return np.array([seen, [model.by_multipole("kappa", lmax)] * len(seen)])


def stack_model(settings: StackSettings, maps: MapSet, nodes: Nodes | None) -> StackModel:
    """This run's filters and apertures, on its maps' signal and noise at the objects."""
    sky, apertures = maps.first, settings.apertures
    rings: Any = Annuli.rings(apertures.radii)
    if apertures.stamp_step:
        rings = rings.stamp(apertures.stamp_step, sky.settings.grid.pixel)
    products = list(sky.legs.products.values()) if sky.legs else []
    # Only T_L's noise changes a profile.
    own = _map_model(sky, None if maps.large_from else nodes)
    return StackModel(
        sky.settings.filters,
        own,
        maps.large.large_window,
        rings,
        Annuli.disk(sky.settings.disk),
        terms=products[0].terms if products else (),
        large_map=_map_model(maps.large, nodes) if maps.large_from else None,
    )


def log_large_noise(large: ObservedMap, nodes: Nodes) -> None:
    """Say how much noise the model finds in a map's T_L at the objects, if that matters."""
    spectra = np.array([_map_model(large, nodes).observed, large.power.signal])
    total, cmb = integrate(large.large_window**2 * spectra)
    if (share := float(divide(total, cmb) - 1)) > 0.02:
        log.info(f"The model allows for noise in T_L, with {share:.0%} of the CMB's variance.")


def _map_model(sky: ObservedMap, nodes: Nodes | None) -> MapModel:
    settings, power, noise = sky.settings, sky.power, 1.0
    cmb = settings.cmb * divide(power.kept, power.transfer)
    if nodes is not None and sky.legs:
        *_, noise = sky.at_objects(nodes)
        # The leaked power acts as more CMB just above the cut, to which hardened gives no weight.
        if sky.legs.weights is None:
            band = np.abs(multipoles(settings.filters.lmax) - settings.filters.lmin - 4) < 3
            # It is the map's, and `cmb` is the sky's, before the transfer function.
            in_map = integrate(band * settings.transfer.amplitude[: len(band)] ** 2)
            cmb = cmb + band * divide(sky.leaked_power(nodes), in_map)
    observed = power.signal + noise * power.noise
    return MapModel(settings.assumed_beam, cmb, observed, settings.transfer.mean * power.transfer)


def _kernels(
    settings: StackSettings,
    rules: Mapping[str, Any],
    maps: MapSet,
    channels: list[Channel],
    nodes: Nodes,
) -> list[Array]:
    """Each channel's three kernels, over (kernel, radius, ℓ)."""
    legs = maps.first.settings
    if legs.beam is None or (legs.has_legs and maps.large.settings.beam is None):
        return [np.full((3, len(settings.apertures.radii), 1), np.nan)] * len(channels)
    model, kernels = None, []
    for channel in channels:
        if not channel.estimator.filtered:
            assert legs.smoothing is not None
            ell = multipoles(len(legs.smoothing) - 1)
            windows = rules[channel.source].windows(ell) * legs.smoothing
            kernels.append(np.array([windows, 0 * windows, 0 * windows]))
            continue
        own = model = model or stack_model(settings, maps, nodes)
        if settings.threshold and legs.filters.on_product:
            own = replace(model, threshold=(settings.threshold, channel.estimator.a))
        kernels.append(np.array([own.tau_kernel, *own.kappa_kernels]))
    return kernels


def neighbour_spectra(
    own: CatalogPass, samples: Sequence[Sample], lmax: int
) -> dict[Sample, Array]:
    """For a catalog and its bins, 1 + n̄·C_L: the halos around a weighted object, over its own.

    That is the cross-spectrum of the weighted objects with all the objects, over its shot noise.
    """
    assert samples[0].rows is not None
    (frame, selection), grid, spectra = samples[0].rows, own.settings.legs.grid, {}
    sphere = Sphere(grid, min(own.settings.legs.filters.lmax, int(0.6 * grid.nyquist)))
    halos = grid_catalog(frame, replace(selection, weight=None), sphere.lmax, own.scratch, own.kept)
    with Workspace(own.scratch, "Counting neighbours").chained() as space:
        density = space.keep(halos.density(sphere.lmax, halos.unit), grid.shape)
        inside = _inside_catalog(space, grid, density, block_side(grid, sphere.lmax))
        window = product_of(inside, *own.stacker.apertures.weights)
        count, area = integrals(space, grid, lambda w, n: (w * n, w), window, density)
        mean = count / max(area, 1e-300)
        around = sphere.analyse(space, Formula(partial(np.add, -mean), [density]))
        for sample in samples:
            objects = own.used.among(sample.labels).density(sphere.lmax)
            alm = sphere.analyse(space, product_of(inside, objects))
            cross = sphere.power(space, [alm, around])[0, 1] * 4 * math.pi / (2 * sphere.ell + 1)
            total = math.sqrt(4 * math.pi) * alm[0:1, 0:1].real.item()
            boost = cross / total if total > 0 else np.ones(len(cross))
            beyond = boost[-len(boost) // 10 :].mean()
            spectra[sample] = np.pad(boost, (0, lmax - sphere.lmax), constant_values=beyond)
            space.free(alm)
    return spectra


def _inside_catalog(space: Workspace, grid: Grid, density: Field, side: int) -> Field:
    """A weight that falls to 0 near a dense catalog's edges, which would pass for clustering."""
    from scipy.ndimage import distance_transform_edt

    counts = np.vstack(space.map_bands(partial(_block_sums, grid, density, side), grid.shape[0]))
    typical, weight = np.sum(counts**2) / max(counts.sum(), 1), np.ones(counts.shape)
    if typical > CROWDED and (empty := counts < EMPTY * typical).any():
        rise = np.interp(distance_transform_edt(~empty), CATALOG_MARGIN, (0, np.pi / 2))
        weight = np.sin(rise) ** 2 if rise.any() else weight
    return Upsampled(weight, side, grid.shape)


def _block_sums(grid: Grid, field: Field, side: int, rows: slice) -> Array:
    """∫ field dΩ in each block of a band."""
    values = field[rows, :] * grid.areas()[rows, None]
    for axis, length in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, length, side), axis)
    return values
