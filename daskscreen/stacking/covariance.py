"""The four ways to a profile's covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from daskscreen.errors import refuse_if, warn
from daskscreen.io.fields import blocks
from daskscreen.objects.samples import Sample
from daskscreen.physics.nodes import Nodes, relative_scale
from daskscreen.physics.statistics import sample_covariance
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.stacking.analytic import analytic_covariance
from daskscreen.stacking.catalog_pass import CatalogPass, Stack
from daskscreen.stacking.simulations import simulated_sums
from daskscreen.tasks import Workspace

FEWEST_REGIONS, FEWEST_OBJECTS = 4, 20
REMEDY = "--covariance analytic and simulations work for any number."
# Objects per arcmin², for the paper's rings, above which the bootstrap misjudges the errors.
BOOTSTRAP_DENSITY = 0.2


@dataclass(frozen=True, eq=False)
class Covariance:
    """One sample's covariance over (channel, radius, radius), or the `reason` why there is none.

    `n_samples` counts the regions or skies behind it; `profiles` holds the simulated ones.
    """

    matrix: Array | None
    n_samples: float = math.inf
    profiles: Array | None = None
    reason: str = ""


def covariance_method(stack: Stack) -> Callable[[Sample, Nodes], Covariance]:
    """The chosen method, with whatever all the samples share already computed."""
    settings, name = stack.settings, stack.settings.covariance
    if name == "jackknife":
        return lambda _, nodes: _jackknife(stack, nodes)
    if name == "bootstrap":
        return lambda sample, nodes: _bootstrap(settings, stack.nodes(sample, "random"), nodes)
    if stack.sky.attrs.get("kind") == "legs":
        _check_whole(name, stack.passes[0], stack.sky.encoding.get("source", "The store"))
    if name == "analytic":
        return partial(_analytic, stack)
    sums = sum(simulated_sums(stack, stokes) for stokes in range(len(stack.passes)))
    return lambda sample, _: _scatter(settings, np.asarray(sums)[:, sample.labels].sum(axis=1))


def _check_whole(name: str, catalog_pass: CatalogPass, source: str) -> None:
    """A slice of legs has an edge that the data never had, and the whole map's mean noise."""
    legs, space = catalog_pass.legs, Workspace(catalog_pass.scratch, "Checking the legs")
    if legs.footprint and (name == "simulations" or legs.ivar is not None):
        refuse_if(
            legs.footprint.is_cut(space),
            f"{source} was sliced after it was filtered, and --covariance {name} needs all of it. "
            "Select the objects instead, or slice the map before it is filtered.",
        )


def _jackknife(stack: Stack, nodes: Nodes) -> Covariance:
    regions = stack.regions(nodes)
    if len(regions) < min(FEWEST_REGIONS, stack.settings.n_regions or math.inf):
        few = f"objects ({nodes.count}) or regions ({len(regions)})"
        return Covariance(None, reason=f"Too few {few} for a jackknife. {REMEDY}")
    return Covariance(*regions.covariance(stack.settings.ratio))


def _bootstrap(settings: StackSettings, groups: Nodes | None, nodes: Nodes) -> Covariance:
    """Objects were put in random groups, so resampling the groups resamples the objects."""
    count = nodes.count
    if groups is None or count < FEWEST_OBJECTS:
        return Covariance(None, reason=f"Too few objects ({count}) for a bootstrap. {REMEDY}")
    scale = relative_scale(settings.apertures.radii[-1], settings.legs.filters.lmax)
    density = nodes.density(settings.legs.grid) * scale**2
    names = [channel.name for channel in settings.ratio.reported]
    # Ring means of an unfiltered map share the CMB over degrees, even in a sparse catalog.
    if density > BOOTSTRAP_DENSITY or ("mean" in names and settings.apertures.kind == "ring"):
        warn(
            "The catalog is dense enough that neighbours share their noise, which the bootstrap "
            "ignores: its errors are too small. Use another --covariance."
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


def _analytic(stack: Stack, sample: Sample, nodes: Nodes) -> Covariance:
    ratio, radii = stack.settings.ratio, len(stack.settings.apertures.radii)
    slopes = ratio.slopes(nodes.total)
    matrix = np.zeros((len(ratio.reported), radii, radii))
    for catalog_pass, analysis in zip(stack.passes, stack.maps, strict=True):
        for target, channel, own in zip(matrix, ratio.reported, slopes, strict=True):
            objects = catalog_pass.linear_weights.objects(sample, own)
            target += analytic_covariance(catalog_pass, analysis.sky_models, channel.field, objects)
    return Covariance(matrix)
