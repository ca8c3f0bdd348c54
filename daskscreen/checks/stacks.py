"""The checks that need the objects: of the maps where they lie, and of the modelled errors."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.fft
from scipy.special import erfcx, stdtr

from daskscreen.checks import Check
from daskscreen.checks.maps import (
    check_cmb,
    check_dimming,
    check_end_of_power,
    check_sources,
    how_to_declare_loss,
    how_to_mask,
    note_higher_lmax,
)
from daskscreen.covariances.resampling import regions_of
from daskscreen.models.response import stack_model
from daskscreen.objects.apertures import Apertures
from daskscreen.objects.selection import Sample
from daskscreen.objects.tiles import Objects, Status, Tile
from daskscreen.physics import halos
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.data_vector import DataVector
from daskscreen.physics.estimators import Sums
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide, integrate, multipoles
from daskscreen.physics.map_power import departures, mode_area, without_cosmic_variance
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.regions import Regions
from daskscreen.physics.statistics import CHANCE, is_chance
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.settings import StackSettings
from daskscreen.sky.map_set import MapSet
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.small_scales import NoiseLevel
from daskscreen.storage.fields import Field, Formula
from daskscreen.storage.layout import CHUNK
from daskscreen.sums.catalog_pass import CatalogPass

# ∫κ in arcmin² of a halo of 2e13 M☉ at z = 0.55.
TYPICAL_KAPPA = 0.088
# Modelled errors are compared with the jackknife's, if that has so many regions.
FEWEST_REGIONS = 8
# A false τ above this is worth a warning: it is 3% of the paper's signal, and never averages down.
NOTABLE_BIAS = 2e-6
# The mean field is worked out on this many tiles, spread over the catalog.
MOST_TILES = 32
# The map is sampled at so many places among the objects, with so many points around each.
PLACES, POINTS = 48, 40


def stack_checks(
    passes: Sequence[CatalogPass], catalog: Sample, nodes: Nodes, vector: DataVector
) -> Iterator[Check]:
    """The checks of a stack, on the sums and the data vector of its whole catalog."""
    settings, maps = passes[0].settings, passes[0].maps
    modelled = settings.covariance in ("analytic", "simulations")
    if any(channel.hardened for channel in settings.channels):
        note_higher_lmax(maps)
    yield _one_place(maps.first, nodes)
    for own in passes:
        sky = own.maps.first
        yield from _of_map(sky, True, partial(_effect_of_source, settings, sky, nodes, vector))
        own_nodes = nodes if len(passes) == 1 else own.sums.of("sky", catalog.labels)
        yield from _of_power(settings, own.maps, own_nodes)
        if modelled and not settings.sim_maps:
            # A hardened stack's analytic errors take the noise at the objects from the map.
            if sky.legs and not (sky.legs.is_tiled and settings.covariance == "analytic"):
                yield _small_power(sky, nodes)
            yield from _beside_objects(own, nodes) if settings.legs.unfiltered else []
        if sky.legs and sky.depth is not None:
            yield _mean_field(settings, own.maps, vector.error[0, 0])
    for sky in filter(None, (*maps.compared, maps.large_from)):
        yield from _named(sky, _of_map(sky, sky is not maps.large_from))
    if modelled and vector.error.min() > 0:
        regions = regions_of(settings, nodes)
        if len(regions) >= FEWEST_REGIONS:
            yield from _against_jackknife(settings, regions, vector)
            yield from _emission(settings, regions, vector)
    if settings.threshold and settings.legs.filters.on_product:
        yield _threshold(settings, vector)


def _of_map(
    sky: ObservedMap, small_scales: bool, effect: Callable[[Array], str] | None = None
) -> Iterator[Check]:
    """The checks of one map. One that gives no `small_scales`, but only T_L, may end early."""
    filters, harm = sky.settings.filters, "The filters then pass no signal above that."
    if filters.name == "lensing-safe":
        harm = "That lets the lensing bias back in, at about −20% of a CMASS halo's signal."
    if sky.settings.has_legs:
        yield check_sources(sky, effect)
    if sky.legs and small_scales:
        start = max(filters.small_edge[0], filters.lmax / 4)
        yield check_end_of_power(sky, start, filters.lmax, harm)
    if "dimming" in sky.known.attrs:
        yield check_dimming(np.array(sky.known.attrs["dimming"]))


def _named(sky: ObservedMap, checks: Iterable[Check]) -> Iterator[Check]:
    return (check._replace(message=f"In {sky.name}: {check.message}") for check in checks)


def _of_power(settings: StackSettings, maps: MapSet, nodes: Nodes | None) -> Iterator[Check]:
    """Each map's power against the CMB's. Of two faults with one name, the first is reported."""
    first, large = maps.first, maps.large
    # With nothing filtered, the spectrum costs a transform, and only a model uses the beam.
    if not first.legs and not (settings.fit and settings.legs.unfiltered):
        return
    checks = [*check_cmb(first, large=large is first)]
    for sky in filter(None, (*maps.compared, maps.large_from)):
        checks += _named(sky, check_cmb(sky, small=sky is not large, large=sky is large))
    yield from checks
    # A wrong beam would fail this too, and be given another cause.
    if first.legs and nodes and all(check.passed for check in checks if check.name == "beam"):
        variance = _large_power(settings, large, nodes)
        yield from variance if large is first else _named(large, variance)
    if first.given is not None:
        yield from check_cmb(first, large=large is first, given=True)


def _effect_of_source(
    settings: StackSettings, sky: ObservedMap, nodes: Nodes, vector: DataVector, pixel: Array
) -> str:
    distance = np.abs(nodes.places * nodes.spacing - pixel).max(axis=1)
    if not (far := distance >= max(2 * sky.scales.side, nodes.spacing)).any():
        return ""
    shift = vector.values[0, 0] - settings.ratio.profile(nodes.sums[far].sum(axis=0))[0, 0]
    sigma = abs(shift / vector.error[0, 0])
    size = f" ({sigma:.1f}σ)" if np.isfinite(sigma) else ""
    return f" The objects beside it move the first ring by {shift:.1e}{size}."


def _large_power(settings: StackSettings, sky: ObservedMap, nodes: Nodes) -> Iterator[Check]:
    """Σ u·T_L²/Σ u against that of --spectrum, or of the CMB and the small scales' noise."""
    legs, spectrum, lmax = sky.settings, sky.given, sky.settings.filters.lmax
    if legs.beam is None and spectrum is None and lmax < 3000:
        return  # On so coarse a map, the beam that is not known would decide.
    if spectrum is None:
        cmb = legs.expected_cmb
        known = slice((legs.known_to or lmax) + 1)
        noise = without_cosmic_variance(sky.measured[known], cmb[known]) - cmb[known]
        noise = np.pad(noise, (0, len(cmb) - len(noise)))
        spectrum = cmb + noise * legs.transfer.kept_share
    disk = Annuli.disk(legs.disk).windows(multipoles(lmax))[0]
    power = (sky.large_window / legs.divided_beam * disk) ** 2 * spectrum[: lmax + 1]
    expected = variance = float(integrate(power))
    if cut := settings.threshold / math.sqrt(max(variance, 1e-300)):
        expected *= 1 + cut * math.sqrt(2 / math.pi) / erfcx(cut / math.sqrt(2))
    channel = next(n for n, c in enumerate(settings.channels) if c.estimator.filtered)
    sums = Sums.of_both_signs(nodes.sums[:, :, channel])
    found, share = sums.tracer_square.sum() / sums.weight.sum(), sums.weight / sums.weight.sum()
    # Each node holds one independent value of T_L, or a part of one. An object is in four.
    per_mode = np.maximum(mode_area(power) / ARCMIN**2 / nodes.areas(legs.grid), 2.25)
    modes, ratio = 1 / (share[:, 0] ** 2 @ per_mode), float(divide(found, np.array(expected)))
    if sky.given is not None:
        cause = "--spectrum gives. Check its unit and its beam, or leave it out"
    elif ratio < 1:
        cause = (
            "the CMB gives, so the map has lost large scales. --fit allows for that roughly; "
            f"{how_to_declare_loss(sky)}, and check --unit"
        )
    else:
        cause = (
            "the CMB gives. The excess is taken for noise, such as an atmosphere, which "
            "dilutes the profile; --fit allows for that. Check --unit, and give --spectrum"
        )
    message = f"T_L has {ratio:.2f} times the variance that {cause}."
    # Bin by bin, the whole map's spectrum shows lost modes far better than their sum does.
    low, _ = departures(sky.measured, spectrum, sky.footprint.area)
    passed = is_chance(ratio, modes, 0.05) and not (low and ratio < 0.85)
    yield Check("large_scale_power", found, expected, passed, message)


def _small_power(sky: ObservedMap, nodes: Nodes) -> Check:
    """The weighted variance of the small scales at the objects, against the errors' model."""
    found, expected, _ = sky.at_objects(nodes)
    scales, ratio = sky.scales, found / expected if expected else 1.0
    counts = sky.block_weights(nodes) * scales.ivar / np.maximum(scales.count, 1)
    area = divide(np.sum(counts * scales.areas) ** 2, np.sum(counts**2 * scales.areas))
    modes = area / mode_area(scales.window**2 * sky.measured[: len(scales.window)])
    remedy = "Leave out --spectrum, or use" if sky.given is not None else "Use"
    message = (
        f"At the objects, the map's small scales have {ratio:.2f} times the variance that the "
        f"errors assume, so the true errors are about {math.sqrt(ratio):.2f} times these. "
        f"{remedy} --covariance jackknife."
    )
    passed = not area or is_chance(ratio, float(modes), 0.15)
    return Check("small_scale_power", found, expected, passed, message)


def _beside_objects(own: CatalogPass, nodes: Nodes) -> Iterator[Check]:
    """The scatter of the unfiltered map's apertures beside the objects, against the errors' model.

    Unlike the jackknife, that needs no more than one object.
    """
    sky, apertures, grid = own.maps.first, own.stacker.apertures, own.settings.legs.grid
    radii, rng = np.array(own.settings.apertures.radii), np.random.default_rng(0)
    reach = max(4 * radii[-1] * ARCMIN / grid.pixel, nodes.spacing / 2)
    chosen = np.searchsorted(
        nodes.counts.cumsum(), (np.arange(PLACES) + 0.5) / PLACES * nodes.counts.sum()
    )
    points = nodes.places[chosen, None] * nodes.spacing + rng.uniform(
        -reach, reach, (PLACES, POINTS, 2)
    )
    apertures = replace(apertures, measured={"map": apertures.measured["map"]}, reweight=None)
    task = partial(_apertures_at, apertures)
    rows = np.vstack(sky.space.map(task, np.clip(points, 0, np.subtract(grid.shape, 1))))
    # Ring means share the largest scales, and their differences do not.
    mixing = np.eye(len(radii))
    mixing = mixing if own.settings.apertures.kind == "cap" else np.diff(mixing, axis=0)
    if len(rows) < POINTS or not len(mixing):
        return
    model, ell = sky.sky_models["map"], multipoles(round(grid.nyquist))
    level = 1 if model.level is None else sky.at_objects(nodes)[2]
    spectrum = np.interp(
        ell,
        ell[: len(model.smooth)],
        (model.smooth + level * model.noise)[: len(ell)],
        right=level * model.white,
    )
    powers = (mixing @ apertures.rules["map"].windows(ell)) ** 2 * spectrum
    found = np.average((rows[:, 1:] @ mixing.T) ** 2, axis=0, weights=rows[:, 0])
    ratios = divide(found, integrate(powers))
    worst = np.argmax(np.abs(np.log(ratios + 1e-300)))
    # Places may overlap, and a small catalog has few.
    cells = len(np.unique(np.round(points.reshape(-1, 2) / reach), axis=0))
    area = (
        cells * (reach * grid.pixel) ** 2 * np.cos(np.radians(grid.dec(points[..., 0]))).mean() / 4
    )
    modes = 1 / (
        np.sum(rows[:, 0] ** 2) / rows[:, 0].sum() ** 2 + divide(mode_area(powers[worst]), area)
    )
    ratio = float(ratios[worst])
    message = (
        f"Beside the objects, the map's apertures scatter {math.sqrt(ratio):.2g} times as much as "
        f"the {own.settings.covariance} errors assume, so the sky there is unlike the map's mean. "
        "Mask the parts that are unlike it, such as the Galaxy, or use --covariance jackknife."
    )
    yield Check("errors", math.sqrt(ratio), 1, is_chance(ratio, modes, 0.7), message)


def _apertures_at(apertures: Apertures, points: Array) -> Array:
    """Rows of the weight and the apertures, for the usable ones of some pixels (y, x)."""
    rows = [
        np.column_stack([some.weight, values[:, : len(apertures.to_apertures)]])[
            status == Status.used
        ]
        for some, values, status in apertures.at_objects(Objects.plain(*points.T.copy()))
    ]
    return np.vstack(rows)


def _one_place(sky: ObservedMap, nodes: Nodes) -> Check:
    """The largest share of the sum's variance at one node, against the share of its weight."""
    sums = Sums.of_both_signs(nodes.sums)
    found, expected = (divide(s, s.sum(axis=0)) for s in (sums.product_square, sums.a_square))
    passed = not (excess := found - 50 * expected).max() > 0.1
    worst = np.unravel_index(np.argmax(found if passed else excess), found.shape)
    ra, dec = (axis[worst[0]] for axis in nodes.positions(sky.settings.grid))
    noisy = "give --ivar" if sky.ivar is None else "its inverse variance should say so"
    message = (
        f"The objects near RA {ra % 360:.2f}°, Dec {dec:.2f}° hold {found[worst]:.0%} of the "
        f"stack's variance, and {expected[worst]:.2g} of its weight. If the map has a source "
        f"there, {how_to_mask(sky)}; if it is noisy there, {noisy}."
    )
    return Check("one_place", found[worst], expected[worst], passed, message)


def _threshold(settings: StackSettings, vector: DataVector) -> Check:
    """The lensing that a threshold on T_L lets into the first ring, for a typical halo."""
    through_small = vector.response[1, : len(settings.ratio.reported), 0]
    kappa = halos.kappa_profile(through_small.shape[-1] - 1, TYPICAL_KAPPA)
    bias = max(through_small @ kappa, key=abs)
    message = (
        "--threshold selects objects by T_L, which lets lensing back into lensing-safe: "
        f"{bias:.1e} in the first ring for ∫κ = {TYPICAL_KAPPA} arcmin². Leave out "
        f"--threshold{'' if settings.fit else ', or give --fit --kappa, which subtracts it'}."
    )
    return Check("threshold_lensing", bias, 0, abs(bias) < NOTABLE_BIAS / 4, message)


def _against_jackknife(
    settings: StackSettings, regions: Regions, vector: DataVector
) -> Iterator[Check]:
    """The jackknife's errors, which need no model of the sky, over the model's."""
    matrix, samples = regions.covariance(settings.ratio)
    ratios = np.mean(np.einsum("eii->ei", matrix) / vector.error**2, axis=1)
    for channel, ratio in zip(settings.ratio.reported, ratios, strict=True):
        # No resampling of a patch finds the scatter of its mean temperature.
        if channel.estimator.tracer == "none" and settings.apertures.kind == "ring":
            continue
        can_balance = channel.estimator.filtered and not (settings.balance or channel.hardened)
        message = (
            f"The jackknife's errors of {channel.name} are {math.sqrt(ratio):.2f} times the "
            f"{settings.covariance} ones, so the sky is not as their model has it. Use "
            f"--covariance jackknife{'; if the objects emit, give --balance' * can_balance}."
        )
        skies = min(vector.n_samples, 1e6)
        # One sky's T_L leaves fewer degrees of freedom than white noise would.
        passed = is_chance(ratio, (samples - 1) / 2, 0.2, skies - 1)
        yield Check("errors", math.sqrt(ratio), 1, passed, message)


def _emission(settings: StackSettings, regions: Regions, vector: DataVector) -> Iterator[Check]:
    """The scatter that the objects' emission f adds, f·Σ u·a/Σ u·b, which Gaussian skies lack."""
    for number, channel in enumerate(settings.ratio.reported):
        if settings.balance or channel.hardened or not channel.estimator.filtered:
            continue

        def terms(packed: Array, index: int = settings.channels.index(channel)) -> Array:
            sums = Sums.unpack(packed[..., index, :])
            emission = divide(sums.product, sums.a)[..., 0].mean(axis=-1)
            return np.array([emission, sums.a.sum(axis=(-1, -2)) / sums.b.sum(axis=(-1, -2))]).T

        emission, _ = terms(regions.nodes.total)
        noise, imbalance = np.sum(regions.changes(terms) ** 2, axis=0)
        error = vector.error[number, 0]
        ratio = math.sqrt(1 + max(emission**2 - noise, 0) * imbalance / error**2)
        chance = 2 * stdtr(len(regions) / 2, -abs(emission) / math.sqrt(noise or 1))
        message = (
            f"The objects emit {emission:.2g} µK in T_S, which makes the true errors of "
            f"{channel.name} about {ratio:.1f} times the {settings.covariance} ones. Give "
            "--balance."
        )
        yield Check("emission", ratio, 1, ratio < 1.1 or chance > CHANCE, message)


def _mean_field(settings: StackSettings, maps: MapSet, error: float) -> Check:
    """The false τ in the first ring, against that ring's `error`.

    Noise that varies on small scales has a mean T_L·T_S, which weights by its ivar pick up.
    """
    sky, scales, bias = maps.first, maps.first.scales, 0.0
    roughness = divide(scales.ivar * scales.inverse_ivar, scales.count**2) - 1
    if scales.count.any() and np.average(roughness, weights=scales.count) > 1e-4:
        assert sky.tiles is not None and sky.depth is not None
        kernel = stack_model(settings, maps, None).mean_field_kernel()
        white = np.average(sky.power.noise, weights=scales.window**2)
        weight = Formula(np.multiply, [sky.footprint.weight, sky.depth])
        task = partial(_tile_mean_field, scales.grid, sky.declared_level, weight, kernel)
        tiles = sorted(sky.tiles)[:: len(sky.tiles) // MOST_TILES + 1]
        bias = white * float(divide(*np.sum(sky.space.map(task, tiles), axis=0)))
    message = (
        "--ivar varies within arcminutes, so its weights follow the noise's own T_L·T_S. That "
        f"adds {bias:.1e} to the first ring. Smooth --ivar over 30′, or give --no-ivar-weights."
    )
    # A bias far below this stack's error harms no one.
    notable = np.fmax(NOTABLE_BIAS, 0.02 * error)
    return Check("weights_mean_field", bias, 0, abs(bias) < notable, message)


def _tile_mean_field(
    grid: Grid, level: NoiseLevel, weight: Field, kernel: Array, tile: Tile
) -> tuple[float, float]:
    """Σ u·(kernel ∗ level²) and Σ u, for objects spread evenly over one flat tile."""
    box = (
        slice(tile[0] * CHUNK, (tile[0] + 1) * CHUNK),
        slice(tile[1] * CHUNK, (tile[1] + 1) * CHUNK),
    )
    power, u = level[box] ** 2, np.nan_to_num(weight[box])
    if not u.any():
        return 0, 0
    power[power == 0] = power[power > 0].mean()
    low, middle, high = np.radians(grid.dec(box[0].start + len(u) / 2 + np.array([-0.5, 0, 0.5])))
    sides = abs(high - low), math.radians(abs(grid.ra_step)) * math.cos(middle)
    ly, lx = (np.pi * np.arange(n) / (n * side) for n, side in zip(u.shape, sides, strict=True))
    response = np.interp(np.hypot(ly[:, None], lx), np.arange(len(kernel)), kernel, right=0)
    mean_field = scipy.fft.idctn(scipy.fft.dctn(power) * response)
    return float(np.sum(u * mean_field)), float(u.sum())
