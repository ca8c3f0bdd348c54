"""The stack's sums on simulated skies, which go through the same steps as the data."""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from daskscreen.errors import log
from daskscreen.io.fields import Field, blocks
from daskscreen.io.outputs import write_whole
from daskscreen.physics.estimators import SCALARS
from daskscreen.physics.units import Array
from daskscreen.pipeline.condensed import Condensed
from daskscreen.pipeline.filtering import split_legs
from daskscreen.pipeline.legs import Legs
from daskscreen.pipeline.preparation import Fills, prepare
from daskscreen.pipeline.reduction import Summer
from daskscreen.pipeline.skies import SkyModel
from daskscreen.pipeline.sphere import Sphere
from daskscreen.pipeline.tiles import Objects
from daskscreen.pipeline.workspace import Workspace, temporary_workspace

# Up to this many pixels a task holds whole skies. Above it, each sky is spread over the workers.
MOST_PIXELS_IN_TASK = 2**24
# Skies that share one task, and so the reading of the objects and the solving for the holes.
SKIES_PER_TASK = 4


@dataclass(frozen=True, eq=False)
class Simulations:
    """Finished realisations are files in `folder`. Realisation n is seeded by (*seed, n)."""

    legs: Legs
    models: dict[str, SkyModel]
    summer: Summer
    objects: Condensed
    seed: tuple[int, ...]
    folder: Path

    def sums(self, count: int) -> Array:
        """Sums over (realisation, sample, sign, estimator, aperture + SCALARS)."""
        missing = [number for number in range(count) if self._read(number) is None]
        if len(missing) < count:
            log.info(f"Reusing {count - len(missing)} of {count} realisations.")
        if self.summer.photometer.grid.size <= MOST_PIXELS_IN_TASK:
            groups = blocks(len(missing), SKIES_PER_TASK)
            Workspace(self.folder, "Simulating").map(self._in_memory, [missing[g] for g in groups])
        else:
            for number in missing:
                label = f"Simulating sky {number + 1} of {count}"
                with temporary_workspace(self.folder, label) as space:
                    self._realise(space, number, None)
        return np.array([np.load(self._path(number)) for number in range(count)])

    def sky(self, space: Workspace, number: int) -> dict[str, Field]:
        return {
            name: model.draw(space, [*self.seed, number, part])
            for part, (name, model) in enumerate(self.models.items())
        }

    def _in_memory(self, numbers: list[int]) -> None:
        fills: Fills = {}
        held = replace(self, objects={tile: cache(load) for tile, load in self.objects.items()})
        for number in numbers:
            held._realise(Workspace(), number, fills)

    def _realise(self, space: Workspace, number: int, fills: Fills | None) -> None:
        fields, legs = self.sky(space, number), self.legs
        if legs.footprint is not None and legs.recipe is not None:
            sphere = Sphere(legs.footprint.grid, legs.recipe.filters.lmax)
            prepared = prepare(space, legs.footprint, fields["map"], legs.spectrum, fills)
            fields |= split_legs(space, sphere, sphere.analyse(space, prepared), legs.recipe)
        summer = replace(self.summer, photometer=replace(self.summer.photometer, fields=fields))
        sums = np.sum(space.map(partial(_tile_sums, summer), self.objects.values()), axis=0)
        content = io.BytesIO()
        np.save(content, sums)
        write_whole(self._path(number), content.getbuffer())

    def _read(self, number: int) -> Array | None:
        with suppress(OSError, ValueError, EOFError):
            return np.load(self._path(number))
        return None

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:06}.npy"


def _tile_sums(summer: Summer, load: Callable[[], Objects]) -> Array:
    tally = summer.patch(load())
    start, end = summer.photometer.spans[next(iter(summer.fields.values()))]
    sums = np.zeros((summer.samples, 2, len(summer.fields), end - start + SCALARS))
    for (_, sample), cells in tally.cells.items():
        sums[sample] = cells.sums[0]
    return sums
