"""The four ways to the covariance of several samples, from one set of regions or skies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from daskscreen.errors import refuse_if, warn
from daskscreen.io.fields import blocks
from daskscreen.objects.samples import Sample
from daskscreen.physics.nodes import Nodes, relative_scale
from daskscreen.physics.regions import Regions, changes
from daskscreen.physics.statistics import turned
from daskscreen.physics.units import Array
from daskscreen.stacking.analytic import analytic_covariance
from daskscreen.stacking.catalog_pass import CatalogPass, Stack
from daskscreen.stacking.simulations import SimulatedSums, simulated_sums
from daskscreen.tasks import Workspace

FEWEST_REGIONS, FEWEST_OBJECTS = 4, 20
REMEDY = "--covariance analytic and simulations work for any number."
# Objects per arcmin², for the paper's rings, above which the bootstrap misjudges the errors.
BOOTSTRAP_DENSITY = 0.2

# Samples with their sums: a catalog, and then any bins of it.
Group = dict[Sample, Nodes]


class Errors(NamedTuple):
    """One sample's covariance over (channel, radius) twice, or the `reason` why there is none.

    `n_samples` counts the regions or skies behind it; `profiles` holds the simulated ones.
    """

    matrix: Array | None
    n_samples: float = math.inf
    profiles: Array | None = None
    reason: str = ""


@dataclass(frozen=True, eq=False)
class JointCovariance:
    """A group's covariance over (sample, channel, radius) twice, and each sample's own errors."""

    matrix: Array
    errors: list[Errors]

    @classmethod
    def of(cls, matrix: Array, n_samples: list[float], profiles: Array | None = None) -> Self:
        """`profiles` are over (realisation, sample, channel, radius)."""
        errors = [
            Errors(matrix[n, :, :, n], count, None if profiles is None else profiles[:, n])
            for n, count in enumerate(n_samples)
        ]
        return cls(matrix, errors)


class Resampled(NamedTuple):
    """Deviations d over (resample, sample, channel, radius), such that the covariance is Σ d·dᵀ.

    `n_samples` is the first sample's. With no deviations, there is a `reason`.
    """

    deviations: Array | None
    n_samples: float = math.inf
    reason: str = ""


def covariance_method(stack: Stack, groups: list[Group]) -> Callable[[Group], JointCovariance]:
    """The chosen method, with whatever all the groups share already computed."""
    name = stack.settings.covariance
    if name in ("jackknife", "bootstrap"):
        return partial(_resampled, stack, _jackknife if name == "jackknife" else _bootstrap)
    if stack.sky.attrs.get("kind") == "legs":
        _check_whole(name, stack.passes[0], stack.sky.encoding.get("source", "The store"))
    if name == "analytic":
        return lambda group: JointCovariance.of(
            analytic_covariance(stack, group), [math.inf] * len(group)
        )
    wholes = [next(iter(group.items())) for group in groups if stack.settings.pool]
    pools = {sample: stack.regions(nodes) for sample, nodes in wholes}
    return partial(_simulations, stack, simulated_sums(stack, pools), pools)


def _check_whole(name: str, catalog_pass: CatalogPass, source: str) -> None:
    """A slice of legs has an edge that the data never had, and the whole map's mean noise."""
    legs, space = catalog_pass.legs, Workspace(catalog_pass.scratch, "Checking the legs")
    if legs.footprint and (name == "simulations" or legs.ivar is not None):
        refuse_if(
            legs.footprint.is_cut(space),
            f"{source} was sliced after it was filtered, and --covariance {name} needs all of it. "
            "Select the objects instead, or slice the map before it is filtered.",
        )


def _resampled(
    stack: Stack, method: Callable[[Stack, Group], Resampled], group: Group
) -> JointCovariance:
    """A bin has the errors of a run on it alone, whose regions suit its own sky and density.

    Its correlations with the others come from the regions of the whole catalog.
    """
    common = method(stack, group)
    alone = [common, *(method(stack, {s: nodes}) for s, nodes in group.items() if s.role == "bin")]
    shape = (
        len(group),
        len(stack.settings.joint_ratio.reported),
        len(stack.settings.apertures.radii),
    )
    deviations = np.full((1, *shape), np.nan)
    if common.deviations is not None:
        deviations = np.pad(common.deviations, [(0, math.prod(shape[1:]))] + [(0, 0)] * 3)
        for number, (own, *_) in enumerate(alone[1:], 1):
            deviations[:, number] = (
                np.nan if own is None else turned(own[:, 0], deviations[:, number])
            )
    errors = [
        Errors(None if own is None else _outer(own[:, 0]), n_samples, None, reason)
        for own, n_samples, reason in alone
    ]
    return JointCovariance(_outer(deviations), errors)


def _jackknife(stack: Stack, group: Group) -> Resampled:
    whole = next(iter(group.values()))
    regions, ratio = stack.regions(whole), stack.settings.joint_ratio
    if len(regions) < min(FEWEST_REGIONS, stack.settings.n_regions or math.inf):
        few = f"objects ({whole.count}) or regions ({len(regions)})"
        return Resampled(None, reason=f"Too few {few} for a jackknife. {REMEDY}")
    factors, n_samples = regions.calibration(ratio)
    deviations = [regions.over(nodes).changes(ratio.profile) for nodes in group.values()]
    return Resampled(np.stack(deviations, axis=1) * factors, n_samples)


def _bootstrap(stack: Stack, group: Group) -> Resampled:
    """Objects were put in random groups, so resampling the groups resamples the objects."""
    settings, whole = stack.settings, next(iter(group.values()))
    if whole.count < FEWEST_OBJECTS:
        return Resampled(None, reason=f"Too few objects ({whole.count}) for a bootstrap. {REMEDY}")
    scale = relative_scale(settings.apertures.radii[-1], settings.legs.filters.lmax)
    density = whole.density(settings.legs.grid) * scale**2
    names = [channel.name for channel in settings.ratio.reported]
    # Ring means of an unfiltered map share the CMB over degrees, even in a sparse catalog.
    if density > BOOTSTRAP_DENSITY or ("mean" in names and settings.apertures.kind == "ring"):
        warn(
            "The catalog is dense enough that neighbours share their noise, which the bootstrap "
            "ignores: its errors are too small or, for a map of counts, too large. Use another "
            "--covariance."
        )
    parts = [own for sample in group if (own := stack.nodes(sample, "random"))]
    sums = np.stack([part.on(parts[0]).sums for part in parts], axis=1)
    rng, size, profiles = np.random.default_rng(settings.seed), len(sums), []
    for some in blocks(settings.n_resamples, 250):
        draws = rng.integers(size, size=(some.stop - some.start, size))
        times = np.array([np.bincount(draw, minlength=size) for draw in draws], float)
        profiles.append(settings.joint_ratio.profile(np.tensordot(times, sums, 1)))
    # Both the groups and the resamples are finite, and their noises add.
    return Resampled(
        _deviations(np.concatenate(profiles)), 1 / (1 / size + 1 / settings.n_resamples)
    )


def _simulations(
    stack: Stack, sums: SimulatedSums, pools: dict[Sample, Regions], group: Group
) -> JointCovariance:
    """The scatter of the skies or, pooled, the mean of their jackknives."""
    ratio = stack.settings.joint_ratio
    totals, in_windows = (
        np.stack([some[..., sample.labels, :, :, :].sum(axis=-4) for sample in group], axis=-4)
        for some in sums
    )
    profiles, skies = ratio.profile(totals), len(totals)
    regions = pools.get(next(iter(group)))
    if regions is None or len(regions) < FEWEST_REGIONS:
        return JointCovariance.of(_outer(_deviations(profiles)), [skies] * len(group), profiles)
    parts = (regions.over(nodes) for nodes in group.values())
    factors, counts = zip(*(part.calibration(ratio, pooled=True) for part in parts), strict=True)
    deviations = changes(ratio.profile, totals[:, None], in_windows) * factors
    matrix = _outer(np.concatenate(deviations)) / skies
    return JointCovariance.of(matrix, [1 + skies * (count - 1) for count in counts], profiles)


def _deviations(profiles: Array) -> Array:
    return (profiles - profiles.mean(axis=0)) / math.sqrt(len(profiles) - 1)


def _outer(deviations: Array) -> Array:
    """Σ d·dᵀ over the first axis."""
    rows = deviations.reshape(len(deviations), -1)
    return (rows.T @ rows).reshape(deviations.shape[1:] * 2)
