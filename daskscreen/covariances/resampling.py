"""Covariances from the data alone: the jackknife over regions, and the bootstrap over objects."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from daskscreen.errors import log, warn
from daskscreen.objects.selection import Sample
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.nodes import Nodes, relative_scale
from daskscreen.physics.regions import MOST_REGIONS, Regions, narrowest_region
from daskscreen.physics.statistics import procrustes_aligned
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.storage.fields import blocks
from daskscreen.sums.bands import IN_BANDS
from daskscreen.sums.catalog_pass import CatalogPass, Group, data_vector, total_nodes

FEWEST_REGIONS, FEWEST_OBJECTS = 4, 20
REMEDY = "--covariance analytic and simulations work for any number."
# The most regions by which a simulated sky is pooled. Each needs several nodes.
MOST_POOLED = 512
# Objects per arcmin², for the paper's rings, above which the bootstrap misjudges the errors.
BOOTSTRAP_DENSITY = 0.2
# The correlations between very many bins come from fewer resamples, to hold this many values.
MOST_DEVIATIONS = 2**24


def resampled(passes: Sequence[CatalogPass], group: Group) -> dict[Sample, DataVector]:
    """Data vectors whose bins each have the errors of a run on that bin alone.

    The correlations between bins come from the regions of the whole catalog.
    """
    settings = passes[0].settings
    is_jackknife = settings.covariance == "jackknife"
    method = partial(_jackknife, settings) if is_jackknife else partial(_bootstrap, passes)
    vectors = dict(zip(group, method(group), strict=True))
    real = {sample: own for sample, own in vectors.items() if sample is not IN_BANDS}
    for sample, common in real.items() if len(real) > 1 else ():
        # The spare rows leave room for whatever the common ones do not span.
        rows = np.pad(common.deviations, [(0, common.values.size), (0, 0), (0, 0)])
        own = common
        if not (is_jackknife and sample.role == "data"):
            (own,) = method({sample: group[sample]})
            rows = own.deviations if common.reason else procrustes_aligned(own.deviations, rows)
        vectors[sample] = replace(own, deviations=rows, n_shared=common.n_samples)
    if names := [sample.name for sample in real if vectors[sample].small_sample]:
        log.info(
            f"Small sample ({', '.join(names)}): the jackknife's usual regions are too few for a "
            "χ². So a region may hold a single object, and bright objects do not lower their "
            "effective number."
        )
    return vectors


def regions_of(settings: StackSettings, nodes: Nodes, small_sample: bool = False) -> Regions:
    """The regions of one sample's jackknife, or those by which its simulations are pooled."""
    grid = settings.legs.grid
    narrowest = narrowest_region(nodes.density(grid), _scale(settings), settings.legs.unfiltered)
    count = settings.n_regions if settings.covariance == "jackknife" else None
    most = MOST_POOLED if settings.pool else MOST_REGIONS
    return Regions.of(nodes, grid, narrowest, count, most, small_sample)


def scatter(profiles: Array) -> Array:
    """The deviations d of some independent profiles, such that Σ d·dᵀ is their covariance."""
    return (profiles - profiles.mean(axis=0)) / math.sqrt(len(profiles) - 1)


def _jackknife(settings: StackSettings, group: Group) -> list[DataVector]:
    """The jackknife on the usual regions or, where only they give a χ², on a small sample's."""
    whole, ratio = next(iter(group.values())), settings.joint_ratio

    def over(regions: Regions) -> list[DataVector]:
        (factors, n_samples), small = regions.calibration(ratio), regions.small_sample
        changes = ((own, regions.over(own).changes(ratio.profile)) for own in group.values())
        vector = partial(data_vector, settings, n_samples=n_samples, small_sample=small)
        return [vector(own, deviations=factors * change) for own, change in changes]

    def has_chi2(vectors: list[DataVector]) -> bool:
        return any(map(vectors[0].has_chi2, range(len(settings.ratio.reported))))

    regions = regions_of(settings, whole)
    if len(regions) < min(FEWEST_REGIONS, settings.n_regions or math.inf):
        few = f"objects ({whole.count}) or regions ({len(regions)})"
        reason = f"Too few {few} for a jackknife. {REMEDY}"
        return [data_vector(settings, own, reason=reason) for own in group.values()]
    usual = over(regions)
    if settings.n_regions or settings.shares_largest_scales or has_chi2(usual):
        return usual
    small = over(regions_of(settings, whole, small_sample=True))
    return small if has_chi2(small) else usual


def _bootstrap(passes: Sequence[CatalogPass], group: Group) -> list[DataVector]:
    """The bootstrap, which resamples the random groups that the objects were put in."""
    settings, whole = passes[0].settings, next(iter(group.values()))
    if whole.count < FEWEST_OBJECTS:
        reason = f"Too few objects ({whole.count}) for a bootstrap. {REMEDY}"
        return [data_vector(settings, own, reason=reason) for own in group.values()]
    density = whole.density(settings.legs.grid) * _scale(settings) ** 2
    if density > BOOTSTRAP_DENSITY or settings.shares_largest_scales:
        warn(
            "The catalog is dense enough that neighbours share their noise, which the bootstrap "
            "ignores: its errors are too small or, for a map of counts, too large. Use another "
            "--covariance."
        )
    parts = [own for sample in group if (own := total_nodes(passes, sample, "random"))]
    rng, size = np.random.default_rng(settings.seed), len(parts[0].sums)
    count, ratio = settings.n_resamples, settings.joint_ratio
    if len(group) > 1:
        entries = len(group) * len(ratio.reported) * len(settings.apertures.radii)
        count = min(count, max(MOST_DEVIATIONS // entries, 1000))
    times = np.empty((count, size), np.uint8)
    for row in times:
        row[:] = np.bincount(rng.integers(size, size=size), minlength=size)
    # Both the groups and the resamples are finite, and their noises add.
    vectors, n_samples = [], 1 / (1 / size + 1 / count)
    for own, part in zip(group.values(), parts, strict=True):
        sums = part.on(parts[0]).sums
        profiles = [ratio.profile(np.tensordot(times[n], sums, 1)) for n in blocks(count, 250)]
        rows = scatter(np.concatenate(profiles))
        vectors.append(data_vector(settings, own, deviations=rows, n_samples=n_samples))
    return vectors


def _scale(settings: StackSettings) -> float:
    return relative_scale(settings.apertures.radii[-1], settings.legs.filters.lmax)
