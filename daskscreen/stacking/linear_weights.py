"""For the observed T_L, a profile is linear in T_S: a weight on each object, times its apertures.

The analytic covariance and the stacked image both follow from those weights.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from daskscreen.objects.gridding import GriddedCatalog
from daskscreen.objects.photometer import Status
from daskscreen.objects.samples import Sample
from daskscreen.objects.tiles import Objects, Tile
from daskscreen.physics.units import Array
from daskscreen.stacking.sums import Stacker
from daskscreen.tasks import Scratch, Workspace


@dataclass(frozen=True, eq=False)
class LinearWeights:
    """Each tile's file of objects, with their sign of T_L and each channel's a(T_L)."""

    files: dict[Tile, Scratch]

    @classmethod
    def of(cls, scratch: Scratch, stacker: Stacker, objects: GriddedCatalog) -> Self:
        save = partial(_save_weights, scratch, stacker)
        files = Workspace(scratch, "Stacking").map(save, objects.values())
        return cls(dict(zip(objects, files, strict=True)))

    def objects(self, sample: Sample, slopes: Array) -> GriddedCatalog:
        """A sample's objects, weighted as in the profile with these slopes by (sign, channel)."""
        load = partial(_weighted, sample.labels, slopes)
        return {tile: partial(load, file) for tile, file in self.files.items()}


def _save_weights(scratch: Scratch, stacker: Stacker, load: Callable[[], Objects]) -> Scratch:
    objects = load()
    a, negative = np.zeros((len(stacker.channels), len(objects.y))), np.zeros(len(objects.y), bool)
    for batch in stacker.photometer.measure(objects):
        weightings, negative[batch.part] = stacker.weigh(batch)
        for row, some in zip(a[:, batch.part], weightings, strict=True):
            np.copyto(row, 1 if some.in_product else some.a, where=batch.status == Status.used)
    file = scratch / f"{uuid.uuid4().hex}.npy"
    file.save(a, negative, *objects)
    return file


def _weighted(labels: tuple[int, ...], slopes: Array, file: Scratch) -> Objects:
    a, negative, *columns = file.load()
    objects, (if_positive, if_negative) = Objects(*columns), slopes @ a
    weight = objects.weight * np.where(negative, if_negative, if_positive)
    wanted = np.isin(objects.label, labels) & (weight != 0)
    return objects._replace(weight=weight).take(np.flatnonzero(wanted))
