"""The four ways to a profile's covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if, warn
from daskscreen.io.fields import blocks
from daskscreen.physics.regions import Cells, add_by_label, region_count, split_into_regions
from daskscreen.physics.statistics import sample_covariance
from daskscreen.physics.units import Array
from daskscreen.pipeline.linear import analytic_covariance
from daskscreen.pipeline.run import Component, Plan, Samples, cells_of
from daskscreen.pipeline.scratch import key_of
from daskscreen.pipeline.simulations import Simulations
from daskscreen.pipeline.skies import SkyModel, is_cut, sky_models

FEWEST_REGIONS, FEWEST_OBJECTS = 4, 20
# Objects per arcmin², for the paper's rings, above which resampling misjudges the errors.
BOOTSTRAP_DENSITY, JACKKNIFE_DENSITY = 0.2, 5.0


@dataclass(frozen=True, eq=False)
class Errors:
    """A covariance over (estimator, radius, radius), or the `reason` why there is none.

    `samples` counts the regions or skies behind it; `profiles` holds the simulated ones.
    """

    covariance: Array | None
    samples: float = math.inf
    profiles: Array | None = None
    reason: str = ""


def error_method(
    plan: Plan, components: list[Component], sky: xr.Dataset, scratch: Path
) -> Callable[[Samples, Cells], Errors]:
    """The chosen method, with whatever all the profiles share already computed."""
    name = plan.errors.covariance
    if name == "jackknife":
        return lambda _, cells: _jackknife(plan, cells)
    if name == "bootstrap":
        return lambda samples, cells: _bootstrap(plan, components, samples, cells)
    if sky.attrs.get("kind") == "legs":
        _check_whole(name, components[0], sky.encoding.get("source", "The store"))
    models = [sky_models(sky, some.legs, plan.method, scratch) for some in components]
    if name == "analytic":
        return lambda samples, cells: _analytic(plan, components, models, samples, cells)
    sums = sum(
        _simulations(plan, some, model, number, scratch).sums(plan.errors.n_sims)
        for number, (some, model) in enumerate(zip(components, models, strict=True))
    )
    return lambda samples, _: _scatter(plan, np.asarray(sums)[:, samples].sum(axis=1))


def _check_whole(name: str, component: Component, source: str) -> None:
    """A slice of legs has an edge that the data never had, and the whole map's mean noise."""
    legs, space = component.legs, replace(component.space, label="Checking the legs")
    if legs.footprint and (name == "simulations" or legs.ivar is not None):
        refuse_if(
            is_cut(space, legs.footprint),
            f"{source} was sliced after it was filtered, and --covariance {name} needs all of it. "
            "Select the objects instead, or slice the map before it is filtered.",
        )


def _simulations(
    plan: Plan, component: Component, models: dict[str, SkyModel], number: int, scratch: Path
) -> Simulations:
    method, summer, seed = plan.method, component.resummer, (plan.errors.seed, number)
    key = key_of(
        component.legs.key,
        component.tally.checksum,
        [(name, model.smooth, model.white) for name, model in models.items()],
        [f"{model.level.mean_power:.9g}" for model in models.values() if model.level],
        list(method.probes().items()),
        [list(summer.fields.items()), summer.samples, summer.threshold, f"{summer.variance:.9g}"],
        method.bilinear,
        seed,
    )
    folder = scratch / f"realisations-{key}"
    return Simulations(component.legs, models, summer, component.objects, seed, folder)


def _scaled_area(plan: Plan, cells: Cells) -> float:
    """The area in arcmin² that the objects would cover if the rings were the paper's."""
    return cells.area(plan.method.grid) * (6 / plan.method.radii[-1]) ** 2


def _jackknife(plan: Plan, cells: Cells) -> Errors:
    count, area = int(cells.counts.sum()), _scaled_area(plan, cells)
    wanted = plan.errors.n_regions or region_count(count, area, plan.method.unfiltered)
    label = split_into_regions(*cells.centres(plan.method.grid), cells.counts, wanted)
    if (regions := label.max() + 1) < min(FEWEST_REGIONS, plan.errors.n_regions or math.inf):
        return Errors(
            None,
            reason=f"Too few objects ({count}) or regions ({regions}) for a jackknife. "
            "--covariance analytic and simulations work for any number.",
        )
    if count / area > JACKKNIFE_DENSITY:
        warn(
            "The catalog is so dense that the jackknife overstates its errors, by 10 to 30% or "
            "more. --covariance analytic and simulations do not."
        )
    sums = add_by_label(label, cells.sums)
    left_out = plan.reduction.profile(sums.sum(axis=0) - sums)
    return Errors(sample_covariance(left_out) * (regions - 1) ** 2 / regions, regions)


def _bootstrap(plan: Plan, components: list[Component], samples: Samples, cells: Cells) -> Errors:
    """Objects were dealt at random into groups, so resampling the groups resamples the objects."""
    count, groups = int(cells.counts.sum()), cells_of(components, "random", samples)
    if groups is None or count < FEWEST_OBJECTS:
        return Errors(
            None,
            reason=f"Too few objects ({count}) for a bootstrap. "
            "--covariance analytic and simulations work for any number.",
        )
    dense = count / _scaled_area(plan, cells) > BOOTSTRAP_DENSITY
    # Ring means of an unfiltered map share the CMB over degrees, even in a sparse catalog.
    if dense or ("mean" in plan.method.estimators and plan.method.aperture == "ring"):
        warn(
            "The catalog is dense enough that neighbours share their noise, which the bootstrap "
            "ignores: its errors are too small. Use --covariance analytic or simulations."
        )
    rng, size = np.random.default_rng(plan.errors.seed), len(groups.sums)
    profiles = []
    for some in blocks(plan.errors.n_resamples, 250):
        draws = rng.integers(size, size=(some.stop - some.start, size))
        times = np.array([np.bincount(draw, minlength=size) for draw in draws], float)
        profiles.append(plan.reduction.profile(np.tensordot(times, groups.sums, 1)))
    # Both the groups and the resamples are finite, and their noises add.
    return Errors(
        sample_covariance(np.concatenate(profiles)), 1 / (1 / size + 1 / plan.errors.n_resamples)
    )


def _scatter(plan: Plan, sums: Array) -> Errors:
    profiles = plan.reduction.profile(sums)
    return Errors(sample_covariance(profiles), len(profiles), profiles)


def _analytic(
    plan: Plan,
    components: list[Component],
    models: list[dict[str, SkyModel]],
    samples: Samples,
    cells: Cells,
) -> Errors:
    method, radii = plan.method, len(plan.method.radii)
    coefficients = plan.reduction.coefficients(cells.sums.sum(axis=0))
    covariance = np.zeros((len(method.estimators), radii, radii))
    for some, model in zip(components, models, strict=True):
        space = replace(some.space, label="Analytic covariance")
        for target, name, slopes in zip(covariance, method.estimators, coefficients, strict=True):
            objects = some.terms.weighted(samples, slopes)
            target += analytic_covariance(
                space,
                some.legs,
                some.summer.photometer,
                model,
                name,
                method.field_of(name),
                objects,
            )
            space.tidy()
    return Errors(covariance)
