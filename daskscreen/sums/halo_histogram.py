"""The weighted histogram of the stacked objects' halo masses and redshifts, for --halo-columns."""

import math
from functools import partial

import numpy as np
import pandas as pd

from daskscreen.errors import refuse_if, warn
from daskscreen.io.catalogs.partitions import identity_of
from daskscreen.objects.apertures import bilinear_product
from daskscreen.objects.selection import Sample, Selection, in_sky_order, usable_halos
from daskscreen.objects.tiles import Objects, Status, by_patch
from daskscreen.physics.halos import MASSES, REDSHIFTS
from daskscreen.physics.harmonics import divide
from daskscreen.physics.population import Histogram
from daskscreen.physics.units import Array
from daskscreen.storage.fields import keeping_chunks, pieces
from daskscreen.storage.locations import place
from daskscreen.sums.at_objects import is_outlier
from daskscreen.sums.catalog_pass import CatalogPass
from daskscreen.sums.stacker import Stacker
from daskscreen.tasks import Scratch, compute, key_of
from daskscreen.tasks.scratch import CATALOG

# The cells' sides in ln z and ln M. Each keeps its means, so a model is good to about 0.3%.
STEPS = 0.1, 0.1 * math.log(10)
SHAPE = tuple(
    int(math.log(high / low) / step) + 1
    for (low, high), step in zip((REDSHIFTS, MASSES), STEPS, strict=True)
)


def halo_histograms(own: CatalogPass, samples: list[Sample]) -> tuple[dict[Sample, Histogram], int]:
    """The halos of a catalog and of its bins, and the number of its rows that name none."""
    assert samples[0].rows is not None
    frame, selection = samples[0].rows
    if selection.halo_columns is None:
        return {}, 0

    def build(folder: Scratch) -> None:
        task = partial(_of_rows, own.stacker, selection, own.units[0])
        rows = in_sky_order(frame, selection.grid)
        parts = rows.map_partitions(task, meta=(None, object), enforce_metadata=False)
        whole = parts.reduction(_added, meta=(None, object), split_every=8)
        (folder / "halos.npy").save(compute(whole, label="Counting halos").iloc[0])
        folder.finish_listing(None)

    maps, settings, name = own.maps, own.settings, identity_of(frame)
    skies = [sky.key for sky in (maps.first, maps.large, *maps.compared)]
    weighting = settings.legs, settings.apertures, settings.clip, skies
    key = key_of("halos", name, selection.key, weighting)
    address = (own.kept if name else own.scratch).cached_store(CATALOG, key, build)
    (found,) = (Scratch(place(address)) / "halos.npy").load()
    (rows, lacking), sums = found[:2].astype(int), found[2:].reshape(3, -1, *SHAPE)
    _report(selection.halo_columns, rows, lacking)
    occupied = np.ix_(*(sums[0].any(axis=(0, axis)) for axis in (2, 1)))
    return {
        sample: _histogram(*(total[list(sample.labels)].sum(axis=0)[occupied] for total in sums))
        for sample in samples
    }, int(lacking)


def _report(columns: tuple[str, str], rows: int, lacking: int) -> None:
    wanted = (
        f"M200c in M☉ from {MASSES[0]:g} to {MASSES[1]:g} in '{columns[0]}', and a redshift from "
        f"{REDSHIFTS[0]:g} to {REDSHIFTS[1]:g} in '{columns[1]}'"
    )
    refuse_if(
        0 < rows == lacking,
        f"--halo-columns: no row has {wanted}. Give the mass first. One in other units needs an "
        "expression, such as 10**LOGM or 1e14*M200.",
    )
    if lacking:
        warn(
            f"{lacking:,} of {rows:,} rows have no usable mass or redshift, and are dropped as "
            f"bad_value: --halo-columns needs {wanted}. Fill them in, or cut them with --where."
        )


def _histogram(weights: Array, masses: Array, moments: Array) -> Histogram:
    """From Σ u, Σ u·M and Σ u·M·z. A halo's signal grows with its mass, so that weights z."""
    redshifts = divide(moments.sum(axis=1), masses.sum(axis=1))
    return Histogram(divide(weights, weights.sum()), divide(masses, weights), redshifts)


@keeping_chunks()
def _of_rows(stacker: Stacker, selection: Selection, unit: float, rows: pd.DataFrame) -> pd.Series:
    """The numbers of rows and of those with no halo, then Σ u, Σ u·M and Σ u·M·z in each cell."""
    (objects, _), (mass, z) = selection.objects(rows), selection.halos(rows)
    weights = np.zeros(len(rows))
    for patch in by_patch(selection.grid, objects._replace(row=np.arange(len(rows), dtype="u4"))):
        _put_weights(stacker, patch._replace(weight=patch.weight / unit), weights)
    counts, used = [len(rows), np.sum(~usable_halos(mass, z))], np.flatnonzero(weights)
    mass, z, weights, shape = mass[used], z[used], weights[used], (len(selection.labels), *SHAPE)
    places = np.log([z / REDSHIFTS[0], mass / MASSES[0]]) / np.array(STEPS)[:, None]
    cells = np.ravel_multi_index((objects.label[used], *places.astype(int)), shape)
    sums = [
        np.bincount(cells, weights * factor, math.prod(shape)) for factor in (1, mass, mass * z)
    ]
    return pd.Series([np.concatenate([counts, *sums])])


def _put_weights(stacker: Stacker, patch: Objects, weights: Array) -> None:
    """Give each row that the stack used its whole weight."""
    apertures = stacker.apertures
    if all(channel.estimator.filtered for channel in stacker.channels) and apertures.zone:
        maps = [pieces(field, apertures.grid, *patch.box()) for field in apertures.weights]
        weights[patch.row] = patch.weight * bilinear_product(maps, patch.y, patch.x)
        return
    # With no footprint, only its apertures tell whether an object is on observed sky.
    for objects, values, status in apertures.at_objects(patch):
        used = (status == Status.used) & ~is_outlier(stacker, values)
        weights[objects.row] = np.where(used, objects.weight, 0)


def _added(parts: pd.Series) -> pd.Series:
    found = [some for some in np.ravel(parts.to_numpy()) if isinstance(some, np.ndarray)]
    return pd.Series([sum(found) if found else None])
