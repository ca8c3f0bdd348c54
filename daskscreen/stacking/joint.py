"""One covariance over a run's bins, maps and estimators, and the tests that they agree."""

import itertools
import math

import numpy as np
import xarray as xr

from daskscreen.errors import log, warn
from daskscreen.io.results import with_joint_covariance
from daskscreen.objects.selection import Sample
from daskscreen.physics.differences import consistency, difference_at_common_beam
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.covariance import Group, JointCovariance, modes_of
from daskscreen.stacking.model import Response
from daskscreen.stacking.summary import PROFILE


def joint_results(
    stack: Stack, samples: list[Sample], group: Group, joint: JointCovariance, response: Response
) -> xr.Dataset:
    """`joint_profile` and `joint_covariance`, and the chances that bins and maps agree.

    The `samples` are a catalog and its bins. Those with no objects are not in the `group`.
    """
    settings = stack.settings
    channels, radii = settings.joint_ratio.reported, settings.apertures.radii
    profiles = np.full((len(samples), len(channels), len(radii)), np.nan)
    deviations = np.full((len(joint.deviations), *profiles.shape), np.nan)
    places, counts = [samples.index(sample) for sample in group], np.zeros(len(samples))
    profiles[places] = [settings.joint_ratio.profile(nodes.total) for nodes in group.values()]
    counts[places] = [own.n_samples for own in joint.errors]
    deviations[:, places] = joint.deviations

    entries = [
        (sample.name, f"compare {channel.map - 1}" if channel.map else "map", channel.name, radius)
        for sample, channel, radius in itertools.product(samples, channels, radii)
    ]
    names = "entry_sample", "entry_map", "entry_estimator", "entry_radius"
    result = xr.Dataset(
        {
            "joint_profile": ("entry", profiles.ravel()),
            "joint_deviations": (("deviation", "entry"), deviations.reshape(-1, len(entries))),
        },
        {
            n: ("entry", list(column))
            for n, column in zip(names, zip(*entries, strict=True), strict=True)
        },
    )
    if len(samples) > 1:
        shared = np.minimum(counts, joint.n_samples)
        chances = [
            _split_consistency(settings, n, profiles[:, n], deviations[:, :, n], shared)
            for n in range(len(settings.ratio.reported))
        ]
        result["split_consistency_pte"] = "estimator", chances
    if stack.maps.compared:
        result = result.merge(
            _differences(stack, profiles[0], deviations[:, 0], counts[0], response)
        )
    return with_joint_covariance(result)


def _split_consistency(
    settings: StackSettings, number: int, profiles: Array, deviations: Array, counts: Array
) -> float:
    """Whether one channel's profile is the same in all the bins that have errors."""
    variances = np.einsum("dsi,dsi->si", deviations, deviations)
    (usable,) = np.nonzero((variances > 0).all(axis=1) & np.isfinite(profiles).all(axis=1))
    if len(usable) < 3 or usable[0]:
        return math.nan
    bins, least, whole = usable[1:], counts[usable].min(), deviations[:, 0]
    modes = modes_of(settings, settings.ratio.reported[number], whole.T @ whole, least)
    return consistency(profiles[bins], deviations[:, bins], modes.whiten, least)


def _differences(
    stack: Stack, profiles: Array, deviations: Array, n_samples: float, response: Response
) -> xr.Dataset:
    """Each compared map's profile less the first's, at the wider of their beams."""
    settings, (count, size) = stack.settings, profiles.shape
    own = len(settings.ratio.reported)
    differences, errors, chances = (
        np.full((count, size), np.nan),
        np.full((count, size), np.nan),
        np.full(count, np.nan),
    )
    for number, channel in enumerate(settings.joint_ratio.reported):
        pair = [number % own, number]
        if (
            not channel.map
            or (mixing := _mixing(stack, channel.map, response.tau[pair], number % own)) is None
        ):
            continue
        mixed = deviations[:, pair].reshape(-1, 2 * size) @ mixing.T
        covariance = mixed.T @ mixed
        differences[number] = mixing @ profiles[pair].ravel()
        errors[number] = np.sqrt(np.diag(covariance))
        # A map compared with itself leaves only rounding.
        if (errors[number] > 1e-5 * np.linalg.norm(deviations[:, number], axis=0)).all():
            modes = modes_of(settings, channel, covariance, n_samples)
            if n_samples >= modes.samples_needed:
                chances[number] = modes.test(differences[number])[1]
    dims = "compare", *PROFILE
    return xr.Dataset(
        {
            "compare_difference": (dims, differences[own:].reshape(-1, own, size)),
            "compare_difference_error": (dims, errors[own:].reshape(-1, own, size)),
            "compare_pte": (dims[:2], chances[own:].reshape(-1, own)),
        },
        {"compare_name": ("compare", [some.name for some in stack.maps.compared])},
    )


def _mixing(stack: Stack, number: int, responses: Array, channel: int) -> Array | None:
    """The matrix from two maps' profiles to their difference, or None if only one has a beam."""
    first, other = stack.maps.first, stack.maps.compared[number - 1]
    if np.isfinite(responses).all():
        return difference_at_common_beam(
            responses[0], responses[1], stack.settings.apertures.radii[-1]
        )
    if first.settings.beam is None and other.settings.beam is None:
        if not channel:
            log.info(
                f"Neither {first.name} nor {other.name} has a beam, so they are taken to share one."
            )
        return np.kron([-1, 1], np.eye(responses.shape[1]))
    if not channel:
        warn(
            f"{other.name} has no compare_pte, which needs the beam of every map. --beam describes "
            "only the first: give the others theirs with import-map --beam."
        )
    return None
