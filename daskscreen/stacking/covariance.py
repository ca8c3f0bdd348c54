"""The four ways to a profile's covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from daskscreen.errors import refuse_if, warn
from daskscreen.io.fields import blocks
from daskscreen.objects.samples import Sample
from daskscreen.physics.regions import Cells, add_by_label, region_count, split_into_regions
from daskscreen.physics.statistics import sample_covariance
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.stacking.analytic import analytic_covariance
from daskscreen.stacking.catalog_pass import CatalogPass, Stack
from daskscreen.stacking.simulations import Simulations
from daskscreen.stacking.sky_models import SkyModels, sky_models
from daskscreen.tasks import Workspace

FEWEST_REGIONS, FEWEST_OBJECTS = 4, 20
REMEDY = "--covariance analytic and simulations work for any number."
# Objects per arcmin², for the paper's rings, above which resampling misjudges the errors.
BOOTSTRAP_DENSITY, JACKKNIFE_DENSITY = 0.2, 5.0


@dataclass(frozen=True, eq=False)
class Covariance:
    """One sample's covariance over (channel, radius, radius), or the `reason` why there is none.

    `n_samples` counts the regions or skies behind it; `profiles` holds the simulated ones.
    """

    matrix: Array | None
    n_samples: float = math.inf
    profiles: Array | None = None
    reason: str = ""


def covariance_method(stack: Stack) -> Callable[[Sample, Cells], Covariance]:
    """The chosen method, with whatever all the samples share already computed."""
    settings, name = stack.settings, stack.settings.covariance
    if name == "jackknife":
        return lambda _, cells: _jackknife(settings, cells)
    if name == "bootstrap":
        return lambda sample, cells: _bootstrap(settings, stack.cells(sample, "random"), cells)
    if stack.sky.attrs.get("kind") == "legs":
        _check_whole(name, stack.passes[0], stack.sky.encoding.get("source", "The store"))
    models = [sky_models(stack.sky, catalog_pass, stack.kept) for catalog_pass in stack.passes]
    if name == "analytic":
        return partial(_analytic, stack, models)
    sums: Array = np.zeros(())
    for stokes, (catalog_pass, model) in enumerate(zip(stack.passes, models, strict=True)):
        inputs = catalog_pass.legs, model, catalog_pass.gridded_stacker, catalog_pass.objects
        simulations = Simulations(*inputs, (settings.seed, stokes))
        sums = sums + simulations.sums(stack.kept, catalog_pass.sums.checksum, settings.n_sims)
    return lambda sample, _: _scatter(settings, sums[:, sample.labels].sum(axis=1))


def _check_whole(name: str, catalog_pass: CatalogPass, source: str) -> None:
    """A slice of legs has an edge that the data never had, and the whole map's mean noise."""
    legs, space = catalog_pass.legs, Workspace(catalog_pass.scratch, "Checking the legs")
    if legs.footprint and (name == "simulations" or legs.ivar is not None):
        refuse_if(
            legs.footprint.is_cut(space),
            f"{source} was sliced after it was filtered, and --covariance {name} needs all of it. "
            "Select the objects instead, or slice the map before it is filtered.",
        )


def _scaled_area(settings: StackSettings, cells: Cells) -> float:
    """The area in arcmin² that the objects would cover if the rings were the paper's."""
    return cells.area(settings.legs.grid) * (6 / settings.apertures.radii[-1]) ** 2


def _jackknife(settings: StackSettings, cells: Cells) -> Covariance:
    count, area = int(cells.counts.sum()), _scaled_area(settings, cells)
    wanted = settings.n_regions or region_count(count, area, settings.stacks_unfiltered_map)
    label = split_into_regions(*cells.centres(settings.legs.grid), cells.counts, wanted)
    if (regions := label.max() + 1) < min(FEWEST_REGIONS, settings.n_regions or math.inf):
        few = f"objects ({count}) or regions ({regions})"
        return Covariance(None, reason=f"Too few {few} for a jackknife. {REMEDY}")
    if count / area > JACKKNIFE_DENSITY:
        warn(
            "The catalog is so dense that the jackknife overstates its errors, by 10 to 30% or "
            "more. --covariance analytic and simulations do not."
        )
    sums = add_by_label(label, cells.sums)
    left_out = settings.ratio.profile(sums.sum(axis=0) - sums)
    return Covariance(sample_covariance(left_out) * (regions - 1) ** 2 / regions, regions)


def _bootstrap(settings: StackSettings, groups: Cells | None, cells: Cells) -> Covariance:
    """Objects were put in random groups, so resampling the groups resamples the objects."""
    count = int(cells.counts.sum())
    if groups is None or count < FEWEST_OBJECTS:
        return Covariance(None, reason=f"Too few objects ({count}) for a bootstrap. {REMEDY}")
    dense = count / _scaled_area(settings, cells) > BOOTSTRAP_DENSITY
    names = [channel.name for channel in settings.ratio.reported]
    # Ring means of an unfiltered map share the CMB over degrees, even in a sparse catalog.
    if dense or ("mean" in names and settings.apertures.kind == "ring"):
        warn(
            "The catalog is dense enough that neighbours share their noise, which the bootstrap "
            "ignores: its errors are too small. Use --covariance analytic or simulations."
        )
    rng, size = np.random.default_rng(settings.seed), len(groups.sums)
    profiles = []
    for some in blocks(settings.n_resamples, 250):
        draws = rng.integers(size, size=(some.stop - some.start, size))
        times = np.array([np.bincount(draw, minlength=size) for draw in draws], float)
        profiles.append(settings.ratio.profile(np.tensordot(times, groups.sums, 1)))
    # Both the groups and the resamples are finite, and their noises add.
    return Covariance(
        sample_covariance(np.concatenate(profiles)), 1 / (1 / size + 1 / settings.n_resamples)
    )


def _scatter(settings: StackSettings, sums: Array) -> Covariance:
    profiles = settings.ratio.profile(sums)
    return Covariance(sample_covariance(profiles), len(profiles), profiles)


def _analytic(stack: Stack, models: list[SkyModels], sample: Sample, cells: Cells) -> Covariance:
    ratio, radii = stack.settings.ratio, len(stack.settings.apertures.radii)
    slopes = ratio.slopes(cells.sums.sum(axis=0))
    matrix = np.zeros((len(ratio.reported), radii, radii))
    for catalog_pass, model in zip(stack.passes, models, strict=True):
        for target, channel, own in zip(matrix, ratio.reported, slopes, strict=True):
            objects = catalog_pass.linear_weights.objects(sample, own)
            target += analytic_covariance(catalog_pass, model, channel.field, objects)
    return Covariance(matrix)
