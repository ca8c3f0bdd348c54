"""A stack's result: each sample's data vector, its significance and its fit, as a Dataset."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.checks import report
from daskscreen.checks.neighbours import check_neighbours
from daskscreen.checks.stacks import stack_checks
from daskscreen.covariances import data_vectors
from daskscreen.errors import InputError, log, warn
from daskscreen.harmonic.band_powers import BandPowers
from daskscreen.models.response import (
    catalog_window,
    halo_by_channel,
    log_large_noise,
    neighbour_spectra,
    stack_response,
)
from daskscreen.objects.selection import Sample
from daskscreen.objects.tiles import Status
from daskscreen.physics.data_vector import DataVector, consistency, joint_deviations
from daskscreen.physics.estimators import KSZ_PER_VELOCITY
from daskscreen.physics.filters import equivalent_fwhm
from daskscreen.physics.fitting import ProfileFit
from daskscreen.physics.halo_model import HaloModel
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.statistics import Modes, in_sigmas
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.map_set import MapSet
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.sources import sources_of
from daskscreen.storage.results import with_joint_covariance
from daskscreen.sums.bands import IN_BANDS
from daskscreen.sums.catalog_pass import CatalogPass, data_vector, packed_total, total_nodes
from daskscreen.sums.halo_histogram import halo_histograms
from daskscreen.sums.image import stacked_images
from daskscreen.tasks.cluster import one_blas_thread

Summary = dict[str, xr.Variable]
PROFILE = ("estimator", "radius")
SIGNIFICANCE = ("chi2", "pte", "significance", "snr", "n_modes", "hartlap")
FIT = ("amplitude", "amplitude_error", "fit_chi2", "fit_pte", "fit_significance", "neighbour_boost")
MODEL = ("model", "lensing_bias_small", "lensing_bias_large")
CELLS = ("halo_z_bin", "halo_mass_bin")
HISTOGRAM = {
    "halo_weight": (CELLS, {}),
    "halo_mass": (CELLS, {"units": "solMass"}),
    "halo_redshift": (CELLS[:1], {}),
}
# What is kept of each compared map.
COMPARED = ("profile", "error", "covariance", "model", "amplitude", "amplitude_error")
# What each method can have too few of for a χ², and the remedy.
SHORTAGES = {
    "jackknife": ("regions", "Give fewer --radii, or --covariance analytic."),
    "bootstrap": ("objects", "Give fewer --radii, or --covariance analytic."),
    "simulations": ("realisations", "Raise --n-sims."),
}


@one_blas_thread()
def stack_result(
    passes: Sequence[CatalogPass], samples: Sequence[Sample], model: HaloModel | None
) -> xr.Dataset:
    """The profiles of a catalog, its bins and its null tests, fitted with any `model`.

    The `passes` of all the Stokes components are averaged. They share the first's model.
    """
    (first, *_), (catalog, *_) = passes, samples
    settings, maps = first.settings, first.maps
    nodes = {sample: own for sample in samples if (own := total_nodes(passes, sample))}
    real, boosts = [sample for sample in samples if sample.role != "null"], {}
    histograms, n_without_halo = halo_histograms(first, real)
    if (whole := nodes.get(catalog)) is None:
        counts = zip(Status, first.sums.counts, strict=True)
        raise InputError(
            f"No object can be used: {', '.join(f'{n:,} {s.name}' for s, n in counts if n)}. "
            "Objects need observed, unmasked sky around them; see --edge-margin and --hole-margin."
        )
    response = stack_response(first, whole)
    response *= (window := catalog_window(first, catalog, response.shape[-1] - 1))
    if powers := BandPowers.of(first, catalog, whole, window):
        passes = [own.with_bands(powers.bands) for own in passes]
    banded = total_nodes(passes, IN_BANDS)
    found = data_vectors(passes, nodes | ({IN_BANDS: banded} if banded else {}))
    empty = data_vector(settings, None, reason="There are no objects.")
    vectors = {sample: replace(found.get(sample, empty), response=response) for sample in samples}
    halos = {}
    if model:
        models = {sample: model.with_shells(own.shells()) for sample, own in histograms.items()}
        model, lmax = models.get(catalog, model), len(window) - 1
        halos = {
            n: halo_by_channel(first, own, lmax) for n, own in (models or {catalog: model}).items()
        }
    halo = halos.get(catalog)
    if halo is not None and settings.legs.has_legs:
        log_large_noise(maps.large, whole)
    if halo is not None or settings.neighbours:
        boosts = neighbour_spectra(first, real, len(window) - 1)

    summaries = {
        sample: _summary(
            first, sample, nodes.get(sample), own, halos.get(sample, halo), boosts.get(sample)
        )
        for sample, own in vectors.items()
    }
    for sample, histogram in histograms.items():
        for (name, (dims, attrs)), values in zip(HISTOGRAM.items(), histogram, strict=True):
            summaries[sample][name] = xr.Variable(dims, values, attrs)
    if histograms:
        summaries[catalog]["n_without_halo"] = xr.as_variable(n_without_halo)
    result = _assembled(first, summaries, whole.density(settings.legs.grid))
    checks = list(stack_checks(passes, catalog, whole, vectors[catalog]))
    tau = None
    if model and halo is not None:
        checks.append(check_neighbours(result, model))
        tau = halo[0, 0] * (boosts[catalog] if settings.neighbours else 1)
    parts = [
        result,
        _joint(settings, {sample.name: vectors[sample] for sample in real}),
        _differences(settings, maps, vectors[catalog]),
        xr.Dataset({"coverage": (("node", "node_field"), whole.coverage(settings.legs.grid))}),
        report(checks),
        sources_of(maps.first, maps.large_from, *maps.compared),
    ]
    if (tau_filter := maps.first.tau_filter) is not None:
        by_ell = powers.dataset(first, found[IN_BANDS], tau) if powers else xr.Dataset()
        by_ell["tau_filter"] = "ell", tau_filter
        parts.append(by_ell.pad(ell=(0, len(window) - len(tau_filter)), constant_values=0))
    if settings.image:
        parts.append(stacked_images(passes, catalog, whole.total))
    result = xr.merge(part for part in parts if part).assign_attrs(_beams(maps))
    return result.assign_coords(ell=np.arange(len(window))) if "ell" in result.dims else result


def _summary(
    first: CatalogPass,
    sample: Sample,
    nodes: Nodes | None,
    vector: DataVector,
    halo: Array | None,
    boost: Array | None,
) -> Summary:
    """One sample's profiles on the first map, and those on the others as `compare_*`."""
    settings, unit = first.settings, first.units[sample.labels[0]]
    if vector.reason:
        warn(("" if sample.role == "data" else "In a bin or a null test: ") + vector.reason)
    elif not np.isfinite(vector.values).all():
        warn("A profile has nothing to divide by: all velocities are equal, or T_L has one sign.")
    numerator, denominator = settings.joint_ratio.fraction(packed_total(settings, nodes))
    values: dict[str, Any] = {
        "profile": (PROFILE, vector.values),
        "error": (PROFILE, vector.error),
        "covariance": ((*PROFILE, "radius_2"), vector.covariance),
        "numerator": (PROFILE, unit * numerator),
        "denominator": ("estimator", unit * denominator[:, 0]),
        "n_used": 0 if nodes is None else nodes.count,
        "n_samples": float(vector.n_samples),
        "small_sample": vector.small_sample,
    }
    for channel, gain in zip(settings.ratio.reported, vector.gain, strict=False):
        if channel.estimator.tracer == "velocity":
            values["velocity_rms"] = gain / KSZ_PER_VELOCITY
    if vector.simulated is not None:
        values["sim_profiles"] = ("realisation", *PROFILE), vector.simulated
        values["sim_mean"] = PROFILE, vector.simulated.mean(axis=0)

    models: Any = None
    if halo is not None:
        # A null test's positions hold no halo, so it has no lensing to subtract, and no neighbours.
        alone = vector.expected(halo * [[[1]], [[sample.role != "null"]]])
        clustered = alone if boost is None else vector.expected(halo, boost)
        models = np.array([*(clustered if settings.neighbours else alone), alone[0], clustered[0]])
    rows = [_statistics(settings, vector, n, models) for n in range(len(vector.channels))]
    values |= {key: ("estimator", [row[key] for row in rows]) for key in rows[0]}
    values["whitening"] = ("estimator", "mode", "radius"), values["whitening"][1]
    tau, small, large = vector.response
    if sample.role != "null" and np.isfinite(tau[0]).all():
        for name, kernel in (("tau_response", tau), ("kappa_response", small + large)):
            values[name] = (*PROFILE, "ell"), (vector.gain * kernel.T).T.astype(np.float32)
    if halo is not None:
        values |= {name: (PROFILE, row) for name, row in zip(MODEL, models, strict=False)}
    if boost is not None:
        values["neighbour_spectrum"] = "ell", boost.astype(np.float32)

    summary = {name: xr.as_variable(own) for name, own in values.items()}
    if not (maps := np.array([channel.map for channel in vector.channels])).any():
        return summary
    summary, *others = (
        {name: own.isel(estimator=chosen, missing_dims="ignore") for name, own in summary.items()}
        for chosen in maps == np.unique(maps)[:, None]
    )
    kept = [{name: other[name] for name in COMPARED if name in other} for other in others]
    return summary | _joined(kept, "compare", "compare")


def _statistics(
    settings: StackSettings, vector: DataVector, channel: int, models: Array | None
) -> dict[str, Any]:
    """One channel's χ² against zero and its fit, or the reason why they are `withheld`.

    `models` are those of MODEL, and then the profiles of a halo alone and with its neighbours.
    """
    keys, profile = SIGNIFICANCE + (() if models is None else FIT), vector.values[channel]
    whitening = np.full((len(profile),) * 2, np.nan)
    found: dict[str, Any] = dict.fromkeys(keys, math.nan) | {"whitening": whitening}
    if models is not None:  # With no modes to weigh the rings by, the first stands for all.
        model, small, large, alone, clustered = models[:, channel]
        found["neighbour_boost"] = clustered[0] / alone[0]
    if not vector.has_errors(channel):
        return found | {"withheld": vector.reason or "The errors are zero or undefined."}
    modes = vector.modes(channel)
    if vector.n_samples < modes.samples_needed:
        kind, remedy = SHORTAGES[settings.covariance]
        return found | {
            "withheld": f"Too few {kind} ({vector.n_samples:.0f}) for χ² and SNR: "
            f"{len(modes)} modes need at least {modes.samples_needed}. {remedy}"
        }
    found |= significance(modes, profile)
    if models is not None:
        fit = ProfileFit.of_amplitude(modes, profile - small - large, model)
        values = [*fit.scan.amplitude, *fit.scan.error, *fit.goodness(), fit.significance]
        values += [*ProfileFit.of_amplitude(modes, clustered, alone).scan.amplitude]
        found |= dict(zip(FIT, map(float, values), strict=True))
    return found | {"withheld": ""}


def significance(modes: Modes, profile: Array) -> dict[str, Any]:
    """A profile's χ² against zero with what follows from it, and the `whitening` behind it."""
    chi2, pte = modes.test(profile)
    values = [chi2, pte, in_sigmas(pte, chi2), math.sqrt(max(chi2 - len(modes), 0))]
    found = dict(zip(SIGNIFICANCE, map(float, [*values, len(modes), modes.hartlap]), strict=True))
    return found | {"whitening": np.pad(modes.whiten, [(0, len(profile) - len(modes)), (0, 0)])}


def _assembled(first: CatalogPass, summaries: dict[Sample, Summary], density: float) -> xr.Dataset:
    """The whole catalog's summary, with the bins' as `split_*` and the null tests' as `null_*`."""
    settings, counts = first.settings, first.sums.counts
    whole, channels = next(iter(summaries.values())), settings.ratio.reported
    bins = [own for sample, own in summaries.items() if sample.role == "bin"]
    nulls = {sample.name: own for sample, own in summaries.items() if sample.role == "null"}
    # Shuffled velocities leave the other estimators' signal in place, and so test nothing.
    for name, own in nulls.get("shuffled", {}).items():
        if "estimator" in own.dims and name != "withheld":
            moving = xr.Variable("estimator", [c.estimator.tracer == "velocity" for c in channels])
            nulls["shuffled"][name] = own.where(moving)

    unit = first.maps.first.header.attrs.get("unit", "uK")
    area = f"{unit} arcmin2".strip() if settings.apertures.kind == "cap" else unit
    radii, arcmin = np.array(settings.apertures.radii), {"units": "arcmin"}
    reasons = [s for s in Status if s != Status.used and (s != Status.clipped or settings.clip)]
    values = whole | _joined(bins, "bin", "split") | _joined([*nulls.values()], "null", "null")
    others = {
        "n_input": counts.sum(),
        "n_dropped": ("reason", counts[reasons]),
        "unit": ("estimator", ["" if channel.estimator.filtered else area for channel in channels]),
        "object_density": density,
    }
    labels = {"estimator": [c.name for c in channels], "reason": [s.name for s in reasons]}
    axes = {name: (name, radii, arcmin) for name in ("radius", "radius_2")}
    return xr.Dataset(values | others, ({"null": [*nulls]} if nulls else {}) | labels | axes)


def _joint(settings: StackSettings, vectors: dict[str, DataVector]) -> xr.Dataset:
    """One profile and covariance for a catalog and its bins, and the chance that the bins agree."""
    whole, *bins = vectors.values()
    entries = [
        (name, f"compare {channel.map - 1}" if channel.map else "map", channel.name, radius)
        for name, channel, radius in itertools.product(
            vectors, whole.channels, settings.apertures.radii
        )
    ]
    names = "entry_sample", "entry_map", "entry_estimator", "entry_radius"
    rows = joint_deviations(whole, bins).reshape(-1, len(entries))
    values: dict[str, Any] = {
        "joint_profile": ("entry", np.ravel([own.values for own in vectors.values()])),
        "joint_deviations": (("deviation", "entry"), rows),
    }
    if bins:
        chances = [consistency(whole, bins, n) for n in range(len(settings.ratio.reported))]
        values["split_consistency_pte"] = "estimator", chances
    labels = {name: ("entry", [entry[n] for entry in entries]) for n, name in enumerate(names)}
    return with_joint_covariance(xr.Dataset(values, labels))


def _differences(settings: StackSettings, maps: MapSet, vector: DataVector) -> xr.Dataset:
    """Each compared map's profile less the first's, at the wider of their beams."""
    if not maps.compared:
        return xr.Dataset()
    first, radii, count = maps.first, settings.apertures.radii, len(settings.ratio.reported)
    values, errors = np.full((2, len(maps.compared), count, len(radii)), np.nan)
    chances = np.full(values.shape[:2], np.nan)
    for number, other in enumerate(maps.compared):
        pairs = [(own, own + count * (number + 1)) for own in range(count)]
        if first.settings.beam is None and other.settings.beam is None:
            both = f"{first.name} nor {other.name}"
            log.info(f"Neither {both} has a beam, so they are taken to share one.")
        elif not np.isfinite(vector.response[0, list(pairs[0])]).all():
            warn(
                f"{other.name} has no compare_pte, which needs the beam of every map. --beam "
                "describes only the first: give the others theirs with import-map --beam."
            )
            continue
        for own, theirs in pairs:
            found = vector.difference(own, theirs, radii[-1])
            values[number, own], errors[number, own] = found.values[0], found.error[0]
            # A map compared with itself leaves only rounding.
            if (found.error > 1e-5 * vector.error[theirs]).all() and found.has_chi2(0):
                chances[number, own] = found.modes(0).test(found.values[0])[1]
    dims = "compare", *PROFILE
    tables = {"compare_difference": (dims, values), "compare_difference_error": (dims, errors)}
    names = {"compare_name": ("compare", [other.name for other in maps.compared])}
    return xr.Dataset({**tables, "compare_pte": (dims[:2], chances)}, names)


def _beams(maps: MapSet) -> dict[str, Any]:
    """The FWHM in arcmin of each map's beam, or of the Gaussian that is like it; 0 for none."""

    def fwhm(sky: ObservedMap) -> float:
        beam = sky.settings.beam
        return 0.0 if beam is None else round(equivalent_fwhm(beam), 4)

    if maps.first.settings.beam is None:
        return {}
    found: dict[str, Any] = {"beam_fwhm": fwhm(maps.first)}
    others = {"large_from": [maps.large_from] if maps.large_from else [], "compare": maps.compared}
    return found | {
        f"{name}_beam_fwhm": list(map(fwhm, own)) for name, own in others.items() if own
    }


def _joined(parts: list[Summary], dim: str, prefix: str) -> Summary:
    """The variables of some `parts`, joined along `dim` and renamed. What one lacks is NaN."""
    joined = {}
    for name, like in {name: own for part in parts for name, own in part.items()}.items():
        rows = [part[name].data if name in part else np.nan * like.data for part in parts]
        joined[f"{prefix}_{name}"] = xr.Variable((dim, *like.dims), np.array(rows))
    return joined
