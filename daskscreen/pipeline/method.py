"""The settings of filtering and photometry, resolved against a map and checked once."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, check_limit, log, refuse_if
from daskscreen.io.curves import read_spectrum
from daskscreen.io.layout import grid_of
from daskscreen.options import flag
from daskscreen.options.measurement import FilterOptions, MarginOptions, PhotometryOptions
from daskscreen.physics.apertures import RADII, Apertures
from daskscreen.physics.estimators import ESTIMATORS
from daskscreen.physics.filters import CUTS, Filters, gaussian
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import Margins
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.pipeline.maps import beam_of, check_resampling
from daskscreen.pipeline.photometer import Probe
from daskscreen.pipeline.profiles import profile_from


@dataclass(frozen=True, eq=False)
class Method:
    """`filtering` is whether the legs are made here, from a map, or were given with --large."""

    grid: Grid
    band_limit: int
    estimators: tuple[str, ...]
    stokes: str
    filtering: bool
    filters: Filters
    margins: Margins
    disk: float
    wiener: bool
    foreground: Array | None
    beam: Array | None
    spectrum: Array | None
    radii: tuple[float, ...]
    aperture: str
    bilinear: bool
    ivar_weights: bool

    @classmethod
    def of(cls, sky: xr.Dataset, options: Mapping[str, Any]) -> Self:
        if sky.attrs.get("kind") == "legs":
            options = _with_stored_settings(sky, options)
        given, photometry = FilterOptions.pick(options), PhotometryOptions.pick(options)
        grid, name = grid_of(sky), given.filters or "schutt24"
        estimators = tuple(given.estimator)
        if unknown := [estimator for estimator in estimators if estimator not in ESTIMATORS]:
            known = ", ".join(ESTIMATORS)
            raise InputError(f"--estimator: '{unknown[0]}' is unknown. Choose {known}.")
        screening = any(ESTIMATORS[estimator].filtered for estimator in estimators)
        filtering = screening and photometry.large is None
        cuts = {cut: getattr(given, cut) for cut in CUTS if getattr(given, cut) is not None}
        band_limit = min(grid.lmax, sky.attrs.get("band_limit", grid.lmax))
        if screening and (lmax := cuts.get("lmax", Filters.lmax)) > band_limit:
            check_limit("lmax", lmax, "--lmax")
            raise InputError(
                f"{sky.attrs.get('source', 'The map')} is too coarse for filters that reach "
                f"ℓ = {lmax}: it supports ℓ up to {band_limit}. Set --lmax to that or less, with "
                "--small-edge and --large-edge below it, and --radii to suit its pixels."
            )
        filters = Filters.preset(name, **cuts) if filtering else Filters(name, **cuts)
        if not screening:
            filters = replace(filters, lmax=min(filters.lmax, band_limit))
        if screening:
            check_resampling(sky, filters.lmax)
        margins = MarginOptions.pick(options).changed()
        method = cls(
            grid=grid,
            band_limit=band_limit,
            estimators=estimators,
            stokes=given.stokes,
            filtering=filtering,
            filters=filters,
            margins=Margins.suiting(filters, grid.pixel / ARCMIN, **margins),
            disk=filters.default_disk if given.disk is None else given.disk,
            wiener=given.wiener,
            foreground=_foreground(given.deproject, filters.lmax),
            beam=beam_of(sky, filters.lmax),
            spectrum=None
            if given.spectrum is None
            else read_spectrum(given.spectrum, filters.lmax),
            radii=tuple(map(float, photometry.radii or RADII)),
            aperture=photometry.aperture or "cap",
            bilinear=photometry.method == "bilinear",
            ivar_weights=photometry.ivar_weights,
        )
        method._check(sky, photometry)
        if filtering and not margins and method.margins != Margins.suiting(Filters.preset(name), 0):
            log.info(f"The edge margin is {method.margins.edge_margin:.0f}′, to suit these scales.")
        return method

    @property
    def screening(self) -> bool:
        return any(ESTIMATORS[name].filtered for name in self.estimators)

    @property
    def unfiltered(self) -> bool:
        return not all(ESTIMATORS[name].filtered for name in self.estimators)

    @property
    def shaped(self) -> bool:
        """Whether the large leg's filter depends on the map's spectrum."""
        return self.wiener or self.foreground is not None

    @property
    def products(self) -> tuple[str, ...]:
        """The estimators that have a product map of their own."""
        names = (ESTIMATORS[name].product for name in self.estimators)
        return tuple(sorted({name for name in names if name and self.filters.on_product}))

    def field_of(self, estimator: str) -> str:
        """The field whose apertures an estimator stacks."""
        declared = ESTIMATORS[estimator]
        if not declared.filtered:
            return "map"
        return f"product_{declared.product}" if self.filters.on_product else "small"

    def probes(self) -> dict[str, Probe]:
        """The apertures on each field. The large leg, if there is one, comes first."""
        filters, probes = self.filters, {}
        if self.screening:
            band = filters.large_edge[1] if self.filtering else filters.lmax
            probes["large"] = Probe(Apertures.disk(self.disk), band, whole=self.filtering)
        for name in map(self.field_of, self.estimators):
            probes[name] = Probe(Apertures.rings(self.radii), filters.lmax, whole=self.filtering)
        if self.unfiltered:
            apertures = Apertures.caps if self.aperture == "cap" else Apertures.rings
            limited = self.band_limit < self.grid.lmax
            band = (
                self.band_limit
                if limited
                else np.clip(filters.lmax / self.grid.nyquist, 0.3, 0.6) * self.grid.nyquist
            )
            probes["map"] = Probe(apertures(self.radii), float(band), limited)
        return probes

    @property
    def stamp_step(self) -> float | None:
        """The paper's 0.25′, for its 6′ outer radius."""
        return self.radii[-1] / 24 if self.bilinear else None

    def check_radii(self) -> None:
        check_limit("rings", len(self.radii), "--radii")
        widths, pixel = np.diff(self.radii, prepend=0), self.grid.pixel / ARCMIN
        if widths.min() <= 0:
            raise InputError(f"--radii {self.radii}: give rising outer radii, all above 0.")
        if widths[0] < pixel / 2 or widths.min() < pixel / 4:
            raise InputError(
                f"The rings are smaller than the map's {pixel:.3g}′ pixels resolve. Set --radii "
                f"so that the first is at least {pixel / 2:.3g}′ and each is {pixel / 4:.3g}′ wide."
            )
        if (reach := max(self.radii[-1], self.disk)) > (most := min(200 * pixel, 1200)):
            raise InputError(
                f"An aperture of {reach:g}′ is over this map's limit, {most:g}′. "
                "Lower --radii or --disk, which are in arcmin, or use a coarser map."
            )

    def filter_settings(self) -> dict[str, Any]:
        """What made the legs, as options."""
        cuts = {cut: getattr(self.filters, cut) for cut in CUTS}
        own = {"filters": self.filters.name, "stokes": self.stokes, "wiener": self.wiener}
        return own | cuts | asdict(self.margins)

    def _check(self, sky: xr.Dataset, photometry: PhotometryOptions) -> None:
        is_legs, has_large = sky.attrs.get("kind") == "legs", photometry.large is not None
        refuse_if(not self.estimators, "Give at least one --estimator.")
        refuse_if(
            not is_legs and not all(part in sky for part in self.stokes),
            f"The map has no Stokes {self.stokes}. Give an IQU map, or change --stokes.",
        )
        refuse_if(is_legs and has_large, "A store from filter holds both legs. Leave out --large.")
        refuse_if(
            self.unfiltered and (is_legs or has_large),
            "mean and ksz need the unfiltered map, and this one is filtered. Give the original, "
            "without --large.",
        )
        refuse_if(
            photometry.aperture == "cap" and not self.unfiltered,
            "--aperture cap is for mean and ksz; the screening estimators use rings. Leave it out.",
        )
        if self.shaped or self.filters.name == "lensing-safe":
            refuse_if(
                not self.filtering,
                "lensing-safe, --wiener and --deproject act while the map is filtered, and nothing "
                "is filtered with --large, or for mean and ksz alone. Leave out one or the other.",
            )
            refuse_if(
                self.beam is None,
                "lensing-safe, --wiener and --deproject need the map's beam, and it has none. "
                "Give --beam, as a FWHM in arcmin or a file.",
            )
        if self.filters.on_product:
            for name in self.estimators:
                refuse_if(
                    ESTIMATORS[name].filtered and not ESTIMATORS[name].product,
                    f"{name} has no lensing-safe form: its a(T_L) diverges across the product map. "
                    "Use schutt24, or another estimator.",
                )
            refuse_if(
                np.min(np.asarray(self.beam)) < 1e-3,
                f"The beam is too small at ℓ = {self.filters.lmax} to be divided out. "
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


def _with_stored_settings(sky: xr.Dataset, options: Mapping[str, Any]) -> dict[str, Any]:
    """Legs fix the options that made them. Asking for others is a mistake."""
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
    return {**options, **settings}
