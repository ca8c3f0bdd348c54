"""The bias that holes leave in the first ring: masked skies against the same skies unmasked.

Both stacks have the same objects, one on every second pixel, and the masked map's weights.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from pixell import enmap

import daskscreen as ds
from daskscreen.api.leg_options import leg_settings
from daskscreen.io.layout import grid_of, map_dataset
from daskscreen.objects.photometer import Photometer, field_apertures
from daskscreen.objects.tiles import Objects, reduce_patches
from daskscreen.physics.estimators import ProfileRatio
from daskscreen.physics.grid import Grid
from daskscreen.physics.spectra import experiment
from daskscreen.settings import ApertureSettings
from daskscreen.sky.filtering import LegFilters, large_filter, split_legs
from daskscreen.sky.footprint import trace_footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import inpaint, measure_spectrum
from daskscreen.sky.transforms import Sphere
from daskscreen.stacking.sums import CatalogSums, Stacker
from daskscreen.tasks.workspace import Workspace

SHARED = Path(os.environ.get("DASKSCREEN_SHARED", "../shared"))


def round_holes(radius, side=10.0):
    """A patch with one hole of `radius` arcmin in each square degree, at random places."""
    grid = Grid.covering((200, 200 + side), (10, 10 + side), 0.5)
    ra, dec = grid.axes()
    keep, rng = np.ones(grid.shape, bool), np.random.default_rng(0)
    for x, y in rng.uniform(0, side, (round(side**2), 2)):
        east = (ra - 200 - x) * np.cos(np.radians(10 + y))
        keep &= np.hypot(east, dec[:, None] - 10 - y) > radius / 60
    return grid, keep


def act_field(shared=SHARED, side=10.0):
    """A piece of ACT's E-D56 field, with its edge and its point-source mask."""
    names = ("surveyMask.fits.gz", "pointSourceMask.fits.gz")
    survey, sources = (enmap.read_map(str(shared / "data/maps" / name)) for name in names)
    size = round(120 * side)
    piece = (survey * sources)[700:, 7500:][:size, :size]
    return grid_of(ds.open_map(piece + 100, unit="uK")), np.asarray(piece) > 0.5


def hole_bias(grid, keep, skies, **options):
    """TI's bias in the first ring, and its error, in units of 1e-6."""
    space, act = Workspace(), experiment("act")
    blank = map_dataset(grid, {"I": np.zeros(grid.shape)}, beam_fwhm=act.beam)
    settings, channels = leg_settings(blank, {"estimator": "ti", **options})
    sphere, model = Sphere(grid, settings.filters.lmax), SkyModel.split(grid, act.observed(5950))
    filters = LegFilters.of(settings, large_filter(settings, None))
    masked, whole = (
        trace_footprint(space, grid, np.where(mask, 0, np.nan), settings.margins)
        for mask in (keep, np.ones_like(keep))
    )
    spectrum = measure_spectrum(space, masked, model.draw(space, [0, 0]), sphere.lmax)
    measured = field_apertures(settings, ApertureSettings((1.0,)), channels)
    photometer = Photometer(grid, measured, {}, weights=(masked.weight,))
    y, x = np.mgrid[: grid.shape[0] : 2, : grid.shape[1] : 2].reshape(2, -1)
    objects, fills = Objects.plain(y + 0.0, x + 0.0), {}

    def first_ring(sky, footprint):
        alm = sphere.analyse(space, inpaint(space, footprint, sky, spectrum, fills))
        legs = replace(photometer, fields=split_legs(space, sphere, alm, filters))
        sums = reduce_patches(Stacker(legs, channels).sum_patch, CatalogSums.merged, grid, objects)
        return ProfileRatio(channels).profile(sums.of("whole", [0]).sums[0])[0, 0]

    drawn = (model.draw(space, [1, number]) for number in range(skies))
    biases = 1e6 * np.array([first_ring(sky, masked) - first_ring(sky, whole) for sky in drawn])
    return biases.mean(), biases.std(ddof=1) / np.sqrt(skies)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=40)
    skies = parser.parse_args().skies
    masks = {
        "3′ holes": round_holes(3),
        "8′ holes": round_holes(8),
        "ACT E-D56": act_field(),
    }
    for filters in ("schutt24", "lensing-safe"):
        for name, (grid, keep) in masks.items():
            bias, error = hole_bias(grid, keep, skies, filters=filters)
            print(f"{filters:13} {name:10} {bias:6.2f} ± {error:.2f} × 1e-6", flush=True)


if __name__ == "__main__":
    main()
