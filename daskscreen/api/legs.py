"""From a run's options to its maps and their legs' settings; and legs kept for many stacks."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.maps import (
    beam_of,
    check_resampling,
    input_paths,
    open_map,
    smoothing_of,
    transfer_of,
)
from daskscreen.api.profiles import profile_from
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, NoBeamError, check_limit, log, refuse_if
from daskscreen.io.curves import read_spectrum
from daskscreen.io.maps.regridding import overlap, regridded
from daskscreen.options import Source, commands, describe, each, flag, takes
from daskscreen.options.config import Arguments, located
from daskscreen.options.inputs import MapOptions
from daskscreen.options.measurement import FilterOptions, MarginOptions, PhotometryOptions
from daskscreen.physics.apertures import RADII
from daskscreen.physics.estimators import ESTIMATORS, Channel
from daskscreen.physics.filters import CUTS, Filters, equivalent_fwhm, gaussian
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.margins import Margins
from daskscreen.physics.units import ARCMIN, Array, quantity_of
from daskscreen.settings import ApertureSettings, LegSettings
from daskscreen.sky.map_set import MapSet, write_legs_store
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.stored import origins_of
from daskscreen.sky.user_maps import UserLegs, same_grid
from daskscreen.storage.layout import grid_of, over_sky
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import new_store
from daskscreen.storage.stores import is_store, open_store
from daskscreen.tasks import Scratch, check_workers, open_scratch

# The options that say how any map's file is read, and not what one map holds.
READ_ALIKE = ("unit", "frame", "map_hdu", "map_field", "keep_zeros")
# The first map's own spectrum says nothing of another's.
NOT_SHARED = {"spectrum": None}
# No beam that is smaller than this is divided out.
FAINTEST_BEAM = 1e-3


@with_progress
@takes(*commands.FILTER)
def filter_map(
    sky: Source,
    out: PathLike,
    *,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Split a map into its large- and small-scale legs, as a store that stands in for the map.

    Parameters
    ----------
    out : path
        The zarr store to write.

    Returns
    -------
    xarray.Dataset
        The store, opened: `large` is T_L and `small` is T_S, in µK.

    Examples
    --------
    >>> legs = ds.filter_map("act.fits", "legs.zarr")
    >>> legs["large"].dims
    ('dec', 'ra')
    """
    with (
        new_store(out, overwrite, input_paths(sky, *options.values())) as draft,
        Scratch(draft.parent).temporary() as own,
        open_scratch(scratch, own.prefix) as kept,
    ):
        opened = open_map_set(sky, options)[0].first
        settings = opened.settings
        refuse_if(
            opened.is_legs_store or settings.unfiltered or len(settings.stokes) > 1,
            "filter takes an unfiltered map, one --stokes component, and screening estimators.",
        )
        check_workers(input_paths(sky, *options.values()), kept)
        if settings.foreground is not None:
            opened.header.attrs["deproject"] = describe(options["deproject"])
        write_legs_store(opened, kept, Scratch(draft))
    return open_store(out)


def open_map_set(sky: Source, options: Mapping[str, Any]) -> tuple[MapSet, tuple[Channel, ...]]:
    """Open a run's map and any others, lazily, and list each estimator's channel on each."""
    opened, large = open_map(sky, **vars(MapOptions.pick(options))), options.get("large")
    if large is not None:
        large = open_map(large, **{name: options.get(name) for name in READ_ALIKE})
        if not same_grid(one := grid_of(opened), other := grid_of(large)):
            raise InputError(
                f"The two legs are on different grids: {one}, {one.shape} pixels, and {other}, "
                f"{other.shape} pixels. Give --large on the map's own grid."
            )
    if options.get("filters") == "hardened" and opened.attrs.get("kind") != "legs":
        options = _with_earlier_edges(options)
    settings, channels = leg_settings(opened, options)
    first, sources = ObservedMap(opened, settings, _name(sky)), each(options.get("compare"))
    if large is not None:
        exact = options.get("method") != "bilinear"
        first = UserLegs(opened, settings, first.name, large=large, exact=exact)
    large_from = options.get("large_from")
    refuse_if(
        large is not None and (sources or large_from is not None),
        "--large-from and --compare filter their maps here, and --large is for legs that you "
        "filtered yourself. Leave out one or the other.",
    )
    refuse_if(
        large_from is not None and not settings.has_legs,
        "--large-from gives T_L, which mean and ksz do not use. Leave it out.",
    )
    shared = with_stored_settings(opened, options) | NOT_SHARED
    if large_from is not None:
        screening = [channel.name for channel in channels if channel.estimator.filtered]
        large_from = _other(first, "--large-from", large_from, shared | {"estimator": screening})
    compared = tuple(_other(first, "--compare", source, shared) for source in sources)
    channels = tuple(
        replace(c, map=number) for number in range(1 + len(compared)) for c in channels
    )
    return MapSet(first, large_from, compared), channels


def _name(source: Source) -> str:
    """A map's name as run.toml has it, so that a rerun from any folder gives an equal result."""
    sky, *_ = fields(Arguments)
    return str(describe(located(sky, source, Path.cwd())))


def _with_earlier_edges(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options, with the sharp edges of any further map's legs from before version 0.3."""
    for source in (*each(options.get("large_from")), *each(options.get("compare"))):
        if isinstance(source, xr.Dataset) or is_store(source):
            stored = json.loads(open_map(source).attrs.get("settings", "{}"))
            if stored.get("filters") == "hardened" and not stored.get("smooth_edges"):
                unset = {cut: stored[cut] for cut in CUTS if options.get(cut) is None}
                return {**options, **unset, "smooth_edges": False}
    return options


def open_alike(source: Source, options: Mapping[str, Any]) -> xr.Dataset:
    """Open a further map: a file with the first map's options for reading, or a store as it is."""
    is_read = isinstance(source, xr.Dataset) or is_store(source)
    return open_map(source, **{} if is_read else {name: options.get(name) for name in READ_ALIKE})


def on_grid(sky: xr.Dataset, grid: Grid, name: str) -> xr.Dataset:
    """A further map on the first map's pixels. It keeps its own band limit and pixel window."""
    if same_grid(own := grid_of(sky), grid):
        return sky
    refuse_if(
        sky.attrs.get("kind") == "legs",
        f"{name} was filtered on other pixels than the first map's. Give the original map.",
    )
    refuse_if(
        not overlap(own, grid),
        f"{name} covers {own}, and the first map {grid}. Give maps of the same sky, and check "
        "--frame.",
    )
    moved = regridded(sky, grid)
    if moved.attrs.pop("pixel_window", None):
        window = transfer_of(sky, moved.attrs["band_limit"]).amplitude
        moved = moved.drop_dims("transfer_ell", errors="ignore")
        moved["transfer"] = "transfer_ell", window
    files = [origins_of(sky, plane) for plane in over_sky(sky)]
    if None not in files:
        origins = tuple({origin: None for some in files for origin in some or ()})
        moved.encoding["origins"] = {at.data.name: origins for at in over_sky(moved).values()}
    return moved


def _other(
    first: ObservedMap, flag: str, source: Source, options: Mapping[str, Any]
) -> ObservedMap:
    name, own, only_large = _name(source), first.settings, flag == "--large-from"
    sky = on_grid(open_alike(source, options), own.grid, f"{flag}: {name}")
    if options.get("mask_sources") is not None and sky.attrs.get("kind") != "legs":
        sky.attrs.setdefault("mask_sources", options["mask_sources"])
    held = {quantity_of(sky.attrs), quantity_of(first.header.attrs)}
    refuse_if(
        len(held) > 1 and ("other" not in held or "temperature" in held),
        f"{flag}: {name} holds {quantity_of(sky.attrs)}, unlike the first map. Give maps of one "
        "kind, or correct a header with --unit.",
    )
    try:
        settings, _ = leg_settings(sky, options, only_large)
    except InputError as error:
        beam = " For this map, give it to import-map." * (isinstance(error, NoBeamError))
        raise InputError(f"{flag} {name}: {error.text}{beam}") from None
    refuse_if(
        own.has_legs and (settings.filters, settings.stokes) != (own.filters, own.stokes),
        f"{flag}: {name} was filtered otherwise than the first map. Give the original map, or "
        "filter both alike.",
    )
    return ObservedMap(sky, replace(settings, grid=own.grid), name)


def leg_settings(
    sky: xr.Dataset, options: Mapping[str, Any], only_large: bool = False
) -> tuple[LegSettings, tuple[Channel, ...]]:
    """How the legs are made, and the channels that read them.

    A map that gives `only_large` scales may be too coarse for the small leg.
    """
    options = with_stored_settings(sky, options)
    given, grid = FilterOptions.pick(options), grid_of(sky)
    names, preset = tuple(given.estimator), given.filters or "schutt24"
    hardened = preset == "hardened"
    if hardened and not options.get("estimator"):
        names = ("ti",)
    if unknown := [name for name in names if name not in ESTIMATORS]:
        remedy = f"Choose {', '.join(ESTIMATORS)}."
        if unknown[0].lower() in ("tsz", "sz", "y"):
            remedy = "For tSZ, give --estimator mean, which stacks the unfiltered map."
        raise InputError(f"--estimator: '{unknown[0]}' is unknown. {remedy}")
    if hardened:
        _check_hardened(names, given, options.get("threshold"))
    has_legs = any(ESTIMATORS[name].filtered for name in names)
    filtered = has_legs and options.get("large") is None
    cuts = {cut: getattr(given, cut) for cut in CUTS if getattr(given, cut) is not None}
    cuts |= {"smooth": options["smooth_edges"]} if "smooth_edges" in options else {}  # Stored.
    band_limit = min(grid.lmax, sky.attrs.get("band_limit", grid.lmax))
    known_to = None
    if only_large:
        wanted = Filters.preset(preset, **cuts)
        refuse_if(
            band_limit <= (end := int(wanted.large_edge[1])),
            f"It supports ℓ up to {band_limit}, and T_L reaches {end}. Lower --large-edge, or give "
            "a finer map.",
        )
        exact_to = max(min(band_limit, sky.attrs.get("exact_to", band_limit)), end)
        known_to = exact_to if exact_to < wanted.lmax else None
        band_limit = max(band_limit, wanted.lmax)
    if has_legs and (lmax := cuts.get("lmax", Filters.lmax)) > band_limit:
        check_limit("lmax", lmax, "--lmax")
        raise InputError(
            f"{sky.attrs.get('source', 'The map')} is too coarse for filters that reach "
            f"ℓ = {lmax}: it supports ℓ up to {band_limit}. Set --lmax to that or less, with "
            "--small-edge and --large-edge below it, and --radii to suit its pixels."
        )
    filters = Filters.preset(preset, **cuts) if filtered else Filters(preset, **cuts)
    filters = replace(filters, lmax=min(filters.lmax, band_limit))
    if has_legs:
        check_resampling(
            sky,
            *(int(filters.large_edge[1]), "--large-edge")
            if only_large
            else (filters.lmax, "--lmax"),
        )
    refuse_if(
        filtered and np.hypot(*sky.attrs.get("fourier_cut", (0, 0))) >= filters.lmax,
        f"--fourier-cut leaves no mode below ℓ = {filters.lmax}. Check it: ACT's is 90,50.",
    )
    margins, channels = MarginOptions.pick(options).changed(), _channels(names, filters)
    margins |= {n: options[n] for n in ("smooth_scale", "most_crowding") if n in options}  # Stored.
    settings = LegSettings(
        grid=grid,
        band_limit=band_limit,
        has_legs=has_legs,
        filtered=filtered,
        unfiltered=any(channel.field == "map" for channel in channels),
        stokes=given.stokes,
        filters=filters,
        margins=Margins.suiting(filters, grid.pixel / ARCMIN, **margins),
        disk=filters.default_disk if given.disk is None else given.disk,
        wiener=given.wiener,
        needs_spectrum=hardened or given.wiener or given.deproject is not None,
        foreground=_foreground(given.deproject, filters.lmax),
        beam=beam_of(sky, filters.lmax),
        spectrum=None if given.spectrum is None else read_spectrum(given.spectrum, filters.lmax),
        products={c.field: ESTIMATORS[c.estimator.product].a for c in channels if c.in_product},
        transfer=transfer_of(sky, filters.lmax),
        known_to=known_to,
    )
    if settings.beam is not None and only_large:
        floor = FAINTEST_BEAM * (multipoles(filters.lmax) > filters.large_edge[1])
        settings = replace(settings, beam=np.maximum(settings.beam, floor))
    if settings.beam is not None and settings.unfiltered:
        settings = replace(settings, smoothing=smoothing_of(sky, min(band_limit, 4 * Filters.lmax)))
    _check_legs(sky, settings, PhotometryOptions.pick(options))
    if filtered and not margins and settings.margins != Margins.suiting(Filters.preset(preset), 0):
        log.info(f"The edge margin is {settings.margins.edge_margin:.0f}′, to suit these scales.")
    return settings, channels


def aperture_settings(legs: LegSettings, options: Mapping[str, Any]) -> ApertureSettings:
    given = PhotometryOptions.pick(options)
    radii = tuple(map(float, given.radii or RADII))
    check_limit("rings", len(radii), "--radii")
    widths, pixel = np.diff(radii, prepend=0), legs.grid.pixel / ARCMIN
    refuse_if(widths.min() <= 0, f"--radii {radii}: give rising outer radii, all above 0.")
    refuse_if(
        widths[0] < pixel / 2 or widths.min() < pixel / 4,
        f"The rings are smaller than the map's {pixel:.3g}′ pixels resolve. Set --radii "
        f"so that the first is at least {pixel / 2:.3g}′ and each is {pixel / 4:.3g}′ wide.",
    )
    if (widest := max(radii[-1], legs.disk)) > (most := min(200 * pixel, 1200)):
        raise InputError(
            f"An aperture of {widest:g}′ is over this map's limit, {most:g}′. "
            "Lower --radii or --disk, which are in arcmin, or use a coarser map."
        )
    if legs.beam is not None and radii[0] < (half := equivalent_fwhm(legs.beam) / 2):
        log.info(
            f"Radii under {half:.2g}′ lie well inside the beam, whose FWHM is {2 * half:.2g}′, and "
            "so measure little but its shape. --radii sets others."
        )
    bilinear = given.method == "bilinear"
    return ApertureSettings(radii, given.aperture or "cap", bilinear, given.ivar_weights)


def _channels(names: tuple[str, ...], filters: Filters) -> tuple[Channel, ...]:
    """Look up each estimator by its name, once, and pair it with the field that it stacks."""
    refuse_if(not names, "Give at least one --estimator.")
    channels, needed = [], [need for name in names for need in ESTIMATORS[name].needs]
    for name in dict.fromkeys([*names, *needed]):
        estimator = ESTIMATORS[name]
        in_product = estimator.filtered and filters.on_product
        why = "diverges" if estimator.needs_threshold else "is not declared as a `product`"
        refuse_if(
            in_product and not estimator.product,
            f"{name} has no lensing-safe form: the product map needs a(T_L) everywhere, and it "
            f"{why}. Use schutt24, or another estimator.",
        )
        leg = f"product_{estimator.product}" if in_product else "small"
        field = leg if estimator.filtered else "map"
        hardened = filters.has_nuisances and name == "ti"
        channels.append(
            Channel(name, estimator, field, in_product, name in names, hardened=hardened)
        )
    return tuple(channels)


def _check_hardened(names: tuple[str, ...], given: FilterOptions, threshold: float | None) -> None:
    """Refuse what would undo the hardening, or has no meaning with it."""
    for name in names:
        refuse_if(
            ESTIMATORS[name].filtered and ESTIMATORS[name].product != "ti",
            f"{name} has no hardened form: lensing and emission cancel only in an estimator that "
            "is linear in T_L. Use ti, or leave out --estimator.",
        )
    refuse_if(
        given.wiener or given.disk or given.deproject is not None,
        "hardened sets its own T_L, which is Wiener-filtered, and removes sources itself. Leave "
        "out --wiener, --deproject and --disk.",
    )
    refuse_if(
        threshold,
        "--threshold selects objects by T_L, which would let lensing and emission back into "
        "hardened. Leave it out.",
    )


def _check_legs(sky: xr.Dataset, settings: LegSettings, given: PhotometryOptions) -> None:
    is_legs, has_large = sky.attrs.get("kind") == "legs", given.large is not None
    refuse_if(
        not is_legs and not all(part in sky for part in settings.stokes),
        f"The map has no Stokes {settings.stokes}. Give an IQU map, or change --stokes.",
    )
    refuse_if(is_legs and has_large, "A store from filter holds both legs. Leave out --large.")
    refuse_if(
        settings.unfiltered and (is_legs or has_large),
        "mean and ksz need the unfiltered map, and this one is filtered. Give the original, "
        "without --large.",
    )
    refuse_if(
        given.aperture == "cap" and not settings.unfiltered,
        "--aperture cap is for mean and ksz; the screening estimators use rings. Leave it out.",
    )
    name = settings.filters.name
    if settings.needs_spectrum or name != "schutt24":
        which = "--wiener and --deproject" if name == "schutt24" else f"The filters of {name}"
        refuse_if(
            not settings.filtered,
            f"{which} act while the map is filtered, and nothing is filtered with --large, or for "
            "mean and ksz alone. Leave out one or the other.",
        )
        if settings.beam is None:
            raise NoBeamError(
                f"{which} need the map's beam, and it has none. Give --beam, as a FWHM in arcmin "
                "or a file."
            )
    width, lmax = equivalent_fwhm(settings.assumed_beam), settings.filters.lmax
    refuse_if(
        settings.has_legs and gaussian(np.array(lmax), width) ** 2 == 0,
        f"A beam of {width:.3g}′ FWHM leaves nothing at ℓ = {lmax}. Check that --beam is in "
        "arcmin, or lower --lmax.",
    )
    refuse_if(
        settings.products and np.min(np.asarray(settings.beam)) < FAINTEST_BEAM,
        f"The beam is too small at ℓ = {settings.filters.lmax} to be divided out. "
        "Lower --lmax, or check that --beam is in arcmin.",
    )


def _foreground(source: Any, lmax: int) -> Array | None:
    if source is None:
        return None
    try:
        fwhm = float(source)
    except (TypeError, ValueError):
        return profile_from(source, "foreground profile", lmax)
    if not 0 <= fwhm < math.inf:
        raise InputError(f"--deproject is {source}. Give a FWHM in arcmin, 0 or more, or a file.")
    return gaussian(np.arange(lmax + 1), fwhm)


def with_stored_settings(sky: xr.Dataset, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with those that made a store of legs. Asking for others is refused."""
    if sky.attrs.get("kind") != "legs":
        return dict(options)
    settings = json.loads(sky.attrs["settings"])
    asked = FilterOptions.pick(options).changed() | MarginOptions.pick(options).changed()
    for name, value in asked.items():
        if name == "deproject" or (
            name in settings and json.loads(json.dumps(value)) != settings[name]
        ):
            raise InputError(
                f"{sky.encoding.get('source', 'The legs')} is already filtered, with another "
                f"{flag(name)}. Leave the option out, or give the original map."
            )
    # A store from before version 0.3 has sharp edges under every preset, and does not say so.
    return {**options, "smooth_edges": False, **settings}
