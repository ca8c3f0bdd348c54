"""The whole measurement: from a map and a catalog to a profile with errors."""

from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskscreen import __version__
from daskscreen.errors import InputError
from daskscreen.io.catalogs import read_catalog
from daskscreen.io.outputs import check_folder, new_entries
from daskscreen.io.paths import PathLike
from daskscreen.io.results import write_result
from daskscreen.io.stores import stamp
from daskscreen.options import Source, commands, describe, takes
from daskscreen.options.measurement import CatalogOptions
from daskscreen.pipeline import engine
from daskscreen.pipeline.covariance import Errors, error_method
from daskscreen.pipeline.legs import legs_of, open_maps
from daskscreen.pipeline.linear import stacked_image
from daskscreen.pipeline.maps import input_paths
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.model import Halo
from daskscreen.pipeline.photometer import Status
from daskscreen.pipeline.reports import start_reports
from daskscreen.pipeline.results import LENSING_CAUTION, assemble, summarise
from daskscreen.pipeline.run import Component, Plan, cells_of
from daskscreen.pipeline.scratch import scratch_folder
from daskscreen.pipeline.selection import check_overlap, is_scattered, shuffled_by_tile
from daskscreen.pipeline.settings import beam_used, recorded
from daskscreen.pipeline.workspace import temporary_workspace

OUTPUTS = (
    "profile.ecsv",
    "profile.png",
    "correlation.png",
    "split.png",
    "null.png",
    "image.png",
    "result.zarr",  # Last, so that a new result means that its companions are in place.
)


@takes(*commands.STACK)
def stack(
    sky: Source,
    catalog: Source,
    *,
    out: PathLike | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Stack a map on a catalog: profile = −Σ u·a(T_L)·T_S / Σ u·b(T_L), with its covariance.

    `sky` and `catalog` are files, stores, or what `open_map` and `open_catalog` return. With
    `out`, the result, its table and its plots are written to that folder.
    """
    folder = None if out is None else check_folder(out, OUTPUTS, overwrite)
    opened, large = open_maps(sky, options)
    plan = Plan.of(Method.of(opened, options), options)
    method = plan.method
    halo = Halo.of(plan.fit, method.filters.lmax) if plan.fit.fit else None
    frame = plan.selection.columns(read_catalog(catalog, **vars(CatalogOptions.pick(options))))

    with scratch_folder(scratch, folder and folder / "scratch") as kept:
        engine.check_workers(input_paths(sky, catalog, *options.values()), kept)
        if opened.attrs.get("kind") != "legs":  # Before the long work on the map.
            check_overlap(frame, method.grid, catalog)
        rows = shuffled_by_tile(frame, method.grid) if is_scattered(frame, method.grid) else frame
        all_legs = legs_of(opened, large, method, kept)
        with temporary_workspace(kept, "Stacking") as space:
            components = [Component.reduce(space, plan, legs, rows) for legs in all_legs]
            if not components[0].tally.counts[Status.used]:
                check_overlap(frame, method.grid, catalog)
            result = _result(plan, components, halo, opened, kept)
    inputs = {"map": describe(sky), "catalog": describe(catalog)}
    result = stamp(result.assign_attrs(kind="result", **inputs, **_settings(plan, opened, options)))
    if folder is not None:
        write_outputs(result, folder, overwrite)
    return result


def write_outputs(result: xr.Dataset, folder: Path, overwrite: bool) -> None:
    reports = start_reports(result)
    with new_entries(folder, OUTPUTS, overwrite) as draft:
        write_result(result, draft / "result.zarr")
        for name, content in reports().items():
            (draft / name).write_bytes(content)


def _result(
    plan: Plan, components: list[Component], halo: Halo | None, sky: xr.Dataset, scratch: Path
) -> xr.Dataset:
    counts = components[0].tally.counts
    cells = [cells_of(components, "cell", samples) for samples in plan.profiles]
    if cells[0] is None:
        reasons = ", ".join(f"{n:,} {s.name}" for s, n in zip(Status, counts, strict=True) if n)
        raise InputError(
            f"No object can be used: {reasons}. Objects need observed, unmasked sky around them; "
            "see --edge-margin and --hole-margin."
        )
    expected = {} if halo is None else halo.expected(plan.method, components[0].legs)
    errors = error_method(plan, components, sky, scratch)
    nothing = Errors(None, reason="There are no objects.")
    summaries = [
        summarise(plan, samples, some, nothing if some is None else errors(samples, some), expected)
        for samples, some in zip(plan.profiles, cells, strict=True)
    ]
    result = assemble(plan, summaries, counts, sky.attrs.get("unit", "uK"))
    return (
        result.merge(_images(plan, components, cells[0].sums.sum(axis=0)))
        if plan.stack.image
        else result
    )


def _images(plan: Plan, components: list[Component], sums: np.ndarray) -> xr.DataArray:
    """Each profile before its rings are taken, at offsets in arcmin."""
    offsets, images = np.linspace(-1, 1, 25) * plan.method.radii[-1], []
    for name, slopes in zip(plan.method.estimators, plan.reduction.coefficients(sums), strict=True):
        parts = [
            stacked_image(
                replace(some.space, label="Stacking the image"),
                some.summer.photometer,
                plan.method.field_of(name),
                some.terms.weighted(plan.profiles[0], slopes),
                offsets,
            )
            for some in components
        ]
        images.append(np.sum(parts, axis=0))
    coords = {"north": offsets, "east": offsets}
    return xr.DataArray(np.array(images), coords, ("estimator", "north", "east"), name="image")


def _settings(plan: Plan, sky: xr.Dataset, options: dict[str, Any]) -> dict[str, Any]:
    """Every option as it was resolved, and the versions that ran."""
    method = plan.method
    resolved = method.filter_settings() | {
        "beam": beam_used(sky, options),
        "deproject": sky.attrs.get("deproject", options.get("deproject")),
        "disk": method.disk,
        "radii": method.radii,
        "aperture": method.aperture if method.unfiltered else "ring",
        "null_shift": plan.null_shift,
        "map_unit": sky.attrs.get("unit", "uK"),
    }
    settings = recorded(commands.STACK, options, **resolved)
    settings["versions"] = _versions()
    if method.screening and not method.filters.on_product:
        settings["caution"] = LENSING_CAUTION
    return settings


@cache
def _versions() -> str:
    libraries = ("numpy", "numba", "ducc0", "dask", "xarray", "zarr", "astropy")
    return ", ".join([f"daskscreen {__version__}", *(f"{n} {version(n)}" for n in libraries)])
