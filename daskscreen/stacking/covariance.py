"""The four ways to the covariance of several samples, from one set of regions or skies."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpstrf

from daskscreen.errors import log, refuse_if, warn
from daskscreen.io.fields import blocks
from daskscreen.objects.selection import Sample
from daskscreen.physics.estimators import Channel
from daskscreen.physics.nodes import Nodes, relative_scale
from daskscreen.physics.regions import Regions, changes
from daskscreen.physics.statistics import Modes, procrustes_aligned
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.observed import ObservedMap
from daskscreen.stacking.analytic import analytic_covariance
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.simulations import SimulatedSums, simulated_sums

FEWEST_REGIONS, FEWEST_OBJECTS = 4, 20
FILTERED_MODE_CUT, UNFILTERED_MODE_CUT = 3e-3, 1e-6
REMEDY = "--covariance analytic and simulations work for any number."
# Objects per arcmin², for the paper's rings, above which the bootstrap misjudges the errors.
BOOTSTRAP_DENSITY = 0.2
# The correlations between very many bins come from fewer resamples, to hold this many values.
MOST_DEVIATIONS = 2**24

# Samples with their sums: a catalog, and then any bins of it.
Group = dict[Sample, Nodes]


class Errors(NamedTuple):
    """One sample's covariance over (channel, radius) twice, or the `reason` why there is none.

    `n_samples` counts the regions or skies behind it; `profiles` holds the simulated ones.
    A `small_sample` had too few of the jackknife's usual regions for a χ².
    """

    matrix: Array | None
    n_samples: float = math.inf
    profiles: Array | None = None
    reason: str = ""
    small_sample: bool = False


class JointCovariance(NamedTuple):
    """A group's covariance as Σ d·dᵀ, and each sample's own errors.

    The `deviations` d are over (row, sample, channel, radius). With many bins, they are far smaller
    than the matrix. The correlations between samples rest on at most `n_samples` resamples.
    """

    deviations: Array
    errors: list[Errors]
    n_samples: float = math.inf

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """From an exact covariance over (sample, channel, radius) twice, which is overwritten."""
        errors = [Errors(matrix[n, :, :, n].copy()) for n in range(len(matrix))]
        square = matrix.reshape(math.isqrt(matrix.size), -1)
        return cls(_cholesky_rows(square).reshape(-1, *matrix.shape[:3]), errors)


class Resampled(NamedTuple):
    """Deviations d over (resample, sample, channel, radius), such that the covariance is Σ d·dᵀ.

    `n_samples` is the first sample's. With no deviations, there is a `reason`.
    """

    deviations: Array | None
    n_samples: float = math.inf
    reason: str = ""
    small_sample: bool = False


def covariance_method(stack: Stack, groups: list[Group]) -> Callable[[Group], JointCovariance]:
    """The chosen method, with whatever all the groups share already computed."""
    name = stack.settings.covariance
    if name in ("jackknife", "bootstrap"):
        return partial(_resampled, stack, _jackknife if name == "jackknife" else _bootstrap)
    if stack.maps.first.is_legs_store:
        _check_whole(name, stack.maps.first)
    if name == "analytic":
        return lambda group: JointCovariance.of(analytic_covariance(stack, group))
    wholes = [next(iter(group.items())) for group in groups if stack.settings.pool]
    pools = {sample: stack.regions(nodes) for sample, nodes in wholes}
    return partial(_simulations, stack, simulated_sums(stack, pools), pools)


def modes_of(
    settings: StackSettings, channel: Channel, covariance: Array, n_samples: float
) -> Modes:
    """The modes of one channel's covariance that its χ² and fits keep."""
    default = FILTERED_MODE_CUT if channel.estimator.filtered else UNFILTERED_MODE_CUT
    return Modes.of(covariance, n_samples, settings.mode_cut or default)


def _check_whole(name: str, sky: ObservedMap) -> None:
    """A slice of legs has an edge that the data never had, and the whole map's mean noise."""
    source = sky.header.encoding.get("source", "The store")
    if name == "simulations" or sky.ivar is not None:
        refuse_if(
            sky.footprint.is_cut(sky.space),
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
    entries = len(stack.settings.joint_ratio.reported), len(stack.settings.apertures.radii)
    deviations = np.full((1, len(group), *entries), np.nan)
    if common.deviations is not None:
        spare = math.prod(entries) if len(group) > 1 else 0
        deviations = np.pad(common.deviations, [(0, spare)] + [(0, 0)] * 3)
    errors = []
    for number, (sample, nodes) in enumerate(group.items()):
        is_common = len(group) == 1 or (number == 0 and method is _jackknife)
        own, n_samples, reason, small = common if is_common else method(stack, {sample: nodes})
        matrix = None if own is None else _outer(own[:, 0])
        errors.append(Errors(matrix, n_samples, None, reason, small))
        if not is_common and common.deviations is not None:
            deviations[:, number] = (
                np.nan if own is None else procrustes_aligned(own[:, 0], deviations[:, number])
            )
    if names := [
        sample.name for sample, own in zip(group, errors, strict=True) if own.small_sample
    ]:
        log.info(
            f"Small sample ({', '.join(names)}): the jackknife's usual regions are too few for a "
            "χ². So a region may hold a single object, and bright objects do not lower their "
            "effective number."
        )
    return JointCovariance(deviations, errors, common.n_samples)


def _jackknife(stack: Stack, group: Group) -> Resampled:
    """On the usual regions or, where only they give a χ², on those of a small sample."""
    settings, whole = stack.settings, next(iter(group.values()))
    regions = stack.regions(whole)
    if len(regions) < min(FEWEST_REGIONS, settings.n_regions or math.inf):
        few = f"objects ({whole.count}) or regions ({len(regions)})"
        return Resampled(None, reason=f"Too few {few} for a jackknife. {REMEDY}")
    usual = _on_regions(settings, regions, group)
    if settings.n_regions or _shares_largest_scales(settings) or _has_chi2(settings, usual):
        return usual
    small = _on_regions(settings, stack.regions(whole, small_sample=True), group)
    return small if _has_chi2(settings, small) else usual


def _on_regions(settings: StackSettings, regions: Regions, group: Group) -> Resampled:
    ratio = settings.joint_ratio
    factors, n_samples = regions.calibration(ratio)
    deviations = [regions.over(nodes).changes(ratio.profile) for nodes in group.values()]
    return Resampled(np.stack(deviations, axis=1) * factors, n_samples, "", regions.small_sample)


def _has_chi2(settings: StackSettings, found: Resampled) -> bool:
    """Whether the first sample has enough regions for the χ² of any of its estimators."""
    assert found.deviations is not None
    covariances = (_outer(own) for own in found.deviations[:, 0].swapaxes(0, 1))
    return any(
        found.n_samples >= modes_of(settings, channel, covariance, found.n_samples).samples_needed
        for channel, covariance in zip(settings.ratio.reported, covariances, strict=False)
        if (np.diag(covariance) > 0).all()
    )


def _shares_largest_scales(settings: StackSettings) -> bool:
    """Ring means of an unfiltered map share the CMB over degrees, even in a sparse catalog."""
    plain = any(channel.estimator.tracer == "none" for channel in settings.ratio.reported)
    return plain and settings.apertures.kind == "ring"


def _bootstrap(stack: Stack, group: Group) -> Resampled:
    """Objects were put in random groups, so resampling the groups resamples the objects."""
    settings, whole = stack.settings, next(iter(group.values()))
    if whole.count < FEWEST_OBJECTS:
        return Resampled(None, reason=f"Too few objects ({whole.count}) for a bootstrap. {REMEDY}")
    scale = relative_scale(settings.apertures.radii[-1], settings.legs.filters.lmax)
    density = whole.density(settings.legs.grid) * scale**2
    if density > BOOTSTRAP_DENSITY or _shares_largest_scales(settings):
        warn(
            "The catalog is dense enough that neighbours share their noise, which the bootstrap "
            "ignores: its errors are too small or, for a map of counts, too large. Use another "
            "--covariance."
        )
    parts = [own for sample in group if (own := stack.nodes(sample, "random"))]
    rng, size = np.random.default_rng(settings.seed), len(parts[0].sums)
    count, ratio = settings.n_resamples, settings.joint_ratio
    if len(group) > 1:
        entries = len(group) * len(ratio.reported) * len(settings.apertures.radii)
        count = min(count, max(MOST_DEVIATIONS // entries, 1000))
    times = np.empty((count, size), np.uint8)
    for row in times:
        row[:] = np.bincount(rng.integers(size, size=size), minlength=size)
    deviations = []
    for part in parts:
        sums = part.on(parts[0]).sums
        profiles = [ratio.profile(np.tensordot(times[n], sums, 1)) for n in blocks(count, 250)]
        deviations.append(_deviations(np.concatenate(profiles)))
    # Both the groups and the resamples are finite, and their noises add.
    return Resampled(np.stack(deviations, axis=1), 1 / (1 / size + 1 / count))


def _simulations(
    stack: Stack, sums: SimulatedSums, pools: dict[Sample, Regions], group: Group
) -> JointCovariance:
    """The scatter of the skies or, pooled, the mean of their jackknives."""
    ratio, regions = stack.settings.joint_ratio, pools.get(next(iter(group)))
    skies, deviations, errors = len(sums.totals), [], []
    for sample, nodes in group.items():
        totals, in_windows = (some[..., sample.labels, :, :, :].sum(axis=-4) for some in sums)
        profiles, n_samples = ratio.profile(totals), float(skies)
        own = _deviations(profiles)
        if regions is not None and len(regions) >= FEWEST_REGIONS:
            factors, count = regions.over(nodes).calibration(ratio, pooled=True)
            by_sky = changes(ratio.profile, totals[:, None], in_windows) * factors
            own, n_samples = np.concatenate(by_sky) / math.sqrt(skies), 1 + skies * (count - 1)
        deviations.append(own)
        errors.append(Errors(_outer(own), n_samples, profiles))
    return JointCovariance(np.stack(deviations, axis=1), errors)


def _deviations(profiles: Array) -> Array:
    return (profiles - profiles.mean(axis=0)) / math.sqrt(len(profiles) - 1)


def _outer(deviations: Array) -> Array:
    """Σ d·dᵀ over the first axis."""
    rows = deviations.reshape(len(deviations), -1)
    return (rows.T @ rows).reshape(deviations.shape[1:] * 2)


def _cholesky_rows(covariance: Array) -> Array:
    """As few rows d as give a covariance as Σ d·dᵀ, to rounding. The covariance is overwritten."""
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
