"""Tests of the analytic and the simulated errors, which take the sky to be Gaussian."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import stdtr

from daskscreen.physics.estimators import Sums
from daskscreen.physics.harmonics import divide
from daskscreen.physics.regions import Regions
from daskscreen.physics.statistics import CHANCE, is_chance
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.checks import Check

FEWEST_REGIONS = 8


def check_modelled_errors(
    settings: StackSettings, regions: Regions, summary: xr.Dataset
) -> Iterator[Check]:
    if len(regions) >= FEWEST_REGIONS:
        yield from _against_jackknife(settings, regions, summary)
        yield from _emission(settings, regions, summary)


def _against_jackknife(
    settings: StackSettings, regions: Regions, summary: xr.Dataset
) -> Iterator[Check]:
    """The jackknife's errors, which need no model of the sky, over the model's."""
    errors = summary["error"].values
    matrix, samples = regions.covariance(settings.ratio)
    ratios = np.mean(np.einsum("eii->ei", matrix) / errors**2, axis=1)
    for channel, ratio in zip(settings.ratio.reported, ratios, strict=True):
        # No resampling of a patch finds the scatter of its mean temperature.
        if channel.estimator.tracer == "none" and settings.apertures.kind == "ring":
            continue
        message = (
            f"The jackknife's errors of {channel.name} are {math.sqrt(ratio):.2f} times the "
            f"{settings.covariance} ones, so the sky is not as their model has it. Use "
            "--covariance jackknife; if the objects emit, give --balance."
        )
        skies = min(summary["n_samples"].item(), 1e6)
        # One sky's T_L leaves fewer degrees of freedom than white noise would.
        passed = is_chance(ratio, (samples - 1) / 2, 0.2, skies - 1)
        yield Check("errors", math.sqrt(ratio), 1, passed, message)


def _emission(settings: StackSettings, regions: Regions, summary: xr.Dataset) -> Iterator[Check]:
    """Emission f in T_S at the objects adds f·Σ u·a/Σ u·b, which Gaussian skies lack."""
    for number, channel in enumerate(settings.ratio.reported):
        if settings.balance or not channel.estimator.filtered:
            continue

        def terms(packed: Array, index: int = settings.channels.index(channel)) -> Array:
            sums = Sums.unpack(packed[..., index, :])
            emission = divide(sums.product, sums.a)[..., 0].mean(axis=-1)
            return np.array([emission, sums.a.sum(axis=(-1, -2)) / sums.b.sum(axis=(-1, -2))]).T

        emission, _ = terms(regions.nodes.total)
        noise, imbalance = np.sum(regions.changes(terms) ** 2, axis=0)
        error = summary["error"].values[number, 0]
        ratio = math.sqrt(1 + max(emission**2 - noise, 0) * imbalance / error**2)
        chance = 2 * stdtr(len(regions) / 2, -abs(emission) / math.sqrt(noise or 1))
        message = (
            f"The objects emit {emission:.2g} µK in T_S, which makes the true errors of "
            f"{channel.name} about {ratio:.1f} times the {settings.covariance} ones. Give "
            "--balance."
        )
        yield Check("emission", ratio, 1, ratio < 1.1 or chance > CHANCE, message)
