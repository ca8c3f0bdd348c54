"""The bias that holes leave in the first ring: masked skies against the same skies unmasked.

Both stacks have the same dense objects, and the masked map's weights. On a small periodic tile the
mean over all skies is worked out exactly. With --skies, real masks also go through the whole stack.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from pixell import enmap
from scipy import fft, ndimage, special

import daskscreen as ds
from daskscreen.api.legs import leg_settings
from daskscreen.objects.apertures import Apertures, field_apertures
from daskscreen.objects.tiles import Objects
from daskscreen.physics.estimators import ProfileRatio
from daskscreen.physics.filters import Filters, gaussian
from daskscreen.physics.grid import Grid
from daskscreen.physics.halos import TAU_PEAK, gaussian_profile
from daskscreen.physics.harmonics import integrate
from daskscreen.physics.margins import Margins
from daskscreen.physics.quadratic import MapWeights, QuadraticEstimator
from daskscreen.physics.spectra import cmb, experiment
from daskscreen.physics.units import ARCMIN
from daskscreen.settings import ApertureSettings
from daskscreen.sky.filtering import Legs, leg_weights
from daskscreen.sky.footprint import trace_footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.inpainting import inpaint, measure_spectrum
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.layout import grid_of, map_dataset
from daskscreen.sums.catalog_pass import sum_part
from daskscreen.sums.stacker import Stacker
from daskscreen.tasks.workspace import Workspace

SHARED = Path(os.environ.get("DASKSCREEN_SHARED", "../shared"))
PRESETS = ("schutt24", "lensing-safe")
# The side of the periodic tile, in pixels of 1′.
TILE = 192


def scattered(radius, density, seed=0):
    """A tile with so many round holes in each deg², at random places. They may merge."""
    y, x = np.indices((TILE, TILE))
    count, rng = round(density * (TILE / 60) ** 2), np.random.default_rng(seed)
    places = rng.uniform(radius + 3, TILE - radius - 3, (count, 2))
    return _without_gaps(np.any([np.hypot(y - a, x - b) <= radius for a, b in places], axis=0))


def lattice(radius, pitch):
    """A tile with round holes on a square lattice, whose ringing adds up in phase."""
    y, x = np.indices((TILE, TILE)) % pitch - pitch / 2
    return np.hypot(y - 0.3, x + 0.4) > radius


def irregular(seed=0):
    """A tile without the highest peaks of a smooth random field."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(TILE, TILE)), 6)
    return _without_gaps(field > 1.4 * field.std())


def _without_gaps(missing):
    """What is kept, if only the patches that can be inpainted are masked."""
    labels, _ = ndimage.label(missing, np.ones((3, 3)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if any(s.start < 2 or s.stop > TILE - 2 or s.stop - s.start >= 40 for s in box):
            missing = missing & (labels != label)
    return ~missing


def _traced(keep, margins):
    half = len(keep) / 120
    grid = Grid.covering((0, 2 * half), (-half, half), 1.0)
    return trace_footprint(Workspace(), grid, np.where(keep, 0, np.nan), margins)


def tile_weights(keep, preset, **given):
    """An object's weight on a tile that has copies of itself on every side."""
    margins = Margins.suiting(Filters.preset(preset), 1.0, **given)
    return _traced(np.tile(keep, (3, 3)), margins).weight[TILE:-TILE, TILE:-TILE]


def _inpainting(keep, spectrum):
    """For each hole: its pixels, those around it, and the matrix that takes these to those."""
    kept = {}
    inpaint(Workspace(), _traced(keep, Margins()), np.zeros(keep.shape), spectrum, kept)[0:TILE, :]
    corner = np.hstack([hole.hole for hole in kept[0]]).min(axis=1) - np.argwhere(~keep).min(axis=0)

    def flat(pixels):
        return np.ravel_multi_index(pixels - corner[:, None], keep.shape)

    def matrix(hole):
        return hole.mean(np.eye(hole.cell.max() + 1))[:, hole.cell]

    return [(flat(hole.hole), flat(hole.around), matrix(hole)) for hole in kept[0]]


def _estimator(preset, name, ell):
    """A preset's terms on a tile's modes, each (large, small, on the product), and T_L's filter.

    They give the first ring in 1e-6 or, for hardened, the amplitude of the paper's halo in %.
    """
    filters, survey = Filters.preset(preset), experiment(name)
    beam = gaussian(ell, survey.beam)

    def disk(radius):
        phase = np.maximum(ell * radius * ARCMIN, 1e-9)
        return 2 * special.j1(phase) / phase

    def on_tile(curve):
        return np.interp(ell, np.arange(len(curve)), curve, right=0)

    if preset == "schutt24":
        large = filters.large(ell) * disk(filters.default_disk)
        return [(large, filters.small(ell) * disk(1), 1e6)], large
    if preset == "lensing-safe":
        large, product = filters.large(ell) / beam, filters.product(ell) * beam * disk(1)
        return [(large, filters.small(ell) / beam, 1e6 * product)], large
    lmax = filters.lmax
    weights = MapWeights(gaussian(np.arange(lmax + 1), survey.beam), survey.observed(lmax))
    estimator = QuadraticEstimator.on_two_bands(filters, cmb(lmax), weights, weights)
    terms, tau_filter = estimator.terms, estimator.responses["tau"]
    signal = tau_filter * gaussian_profile(TAU_PEAK, 5, lmax)
    matched = 100 * signal / integrate(signal**2)
    terms = [[on_tile(c) for c in (t.large, t.small, t.on_product * matched)] for t in terms]
    return terms, on_tile(weights.legs(filters, cmb(lmax))[0])


def expected_bias(keep, name="act", presets=PRESETS):
    """By preset, the exact mean bias of TI for an object on each pixel.

    Inpainting changes the covariance of the map only in the rows and columns of the holes' pixels.
    So the mean of T_L·T_S is a sum over those pixels, with a few FFTs for each.
    """
    ell = 2 * np.pi / ARCMIN * np.hypot(fft.fftfreq(TILE)[:, None], fft.rfftfreq(TILE))
    spectrum = experiment(name).observed(16000)
    power = np.interp(ell, np.arange(16001), spectrum) * (ell > 0) / ARCMIN**2
    estimators = {preset: _estimator(preset, name, ell) for preset in presets}
    windows = np.array([t[:2] for terms, _ in estimators.values() for t in terms], np.float32)
    other_leg, products = fft.irfft2(windows)[:, ::-1], np.zeros((len(windows), TILE, TILE))
    holes = _inpainting(keep, spectrum[: Filters.lmax + 1])
    for inside, around, matrix in holes:
        for pixel, row in zip(inside, matrix, strict=True):
            change = np.zeros(TILE**2)
            change[around], change[pixel] = row, -1
            column = fft.irfft2(fft.rfft2(change.reshape(keep.shape)) * power).ravel()
            # A pair of pixels that are both in holes is met twice, once from each.
            for others, their_around, their_matrix in holes:
                column[others] = (column[others] + their_matrix @ column[their_around]) / 2
            legs = fft.irfft2(fft.rfft2(column.reshape(keep.shape).astype(np.float32)) * windows)
            products += np.sum(legs * np.roll(other_leg, divmod(pixel, TILE), (2, 3)), axis=1)
    modes = iter(fft.rfft2(products))
    return {
        preset: -fft.irfft2(sum(next(modes) * term[2] for term in terms))
        / fft.irfft2(power * large**2)[0, 0]
        for preset, (terms, large) in estimators.items()
    }


def exact_biases(keep, name="act", presets=PRESETS):
    """By preset, the bias with the default margins, and with the half cosine at every hole."""
    return {
        preset: [
            np.average(bias, weights=tile_weights(keep, preset, **given))
            for given in ({}, {"smooth_scale": 0})
        ]
        for preset, bias in expected_bias(keep, name, presets).items()
    }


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
    weights = leg_weights(settings, act.observed(5950), np.inf)
    masked, whole = (
        trace_footprint(space, grid, np.where(mask, 0, np.nan), settings.margins)
        for mask in (keep, np.ones_like(keep))
    )
    spectrum = measure_spectrum(space, masked, model.draw(space, [0, 0]), sphere.lmax)
    filters = Legs.of(settings, masked, spectrum, weights)
    measured = field_apertures(settings, ApertureSettings((1.0,)), channels)
    apertures = Apertures(grid, measured, {}, weight=masked.weight)
    y, x = np.mgrid[: grid.shape[0] : 2, : grid.shape[1] : 2].reshape(2, -1)
    objects, fills = Objects.plain(y + 0.0, x + 0.0), {}

    def first_ring(sky, footprint):
        fields = replace(filters, footprint=footprint).split(space, sky, fills)
        sums = sum_part(Stacker(replace(apertures, fields=fields), channels), [objects])
        return ProfileRatio(channels).profile(sums.of("whole", [0]).sums[0])[0, 0]

    drawn = (model.draw(space, [1, number]) for number in range(skies))
    biases = 1e6 * np.array([first_ring(sky, masked) - first_ring(sky, whole) for sky in drawn])
    return biases.mean(), biases.std(ddof=1) / np.sqrt(skies)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiment", default="act", help="whose spectrum the tiles have")
    parser.add_argument("--skies", type=int, default=0, help="also stack so many ACT-like skies")
    parser.add_argument("--filters", nargs="+", default=[*PRESETS, "hardened"])
    given = parser.parse_args()
    tiles = {
        f"{radius}′, {density}/deg²": scattered(radius, density)
        for radius, density in ((3, 1), (3, 5), (3, 15), (8, 1), (8, 2.5), (12, 1))
    }
    tiles |= {
        f"{radius}′, every {pitch}′": lattice(radius, pitch)
        for radius, pitch in ((18, 96), (15, 64), (3, 24))
    }
    print("In 1e-6, or for hardened in % of the paper's halo (and with no smooth margin):")
    for name, keep in (tiles | {"irregular": irregular()}).items():
        found = exact_biases(keep, given.experiment, given.filters)
        columns = [f"{preset} {new:5.2f} ({old:5.2f})" for preset, (new, old) in found.items()]
        print(f"{name:16}", *columns, sep="   ", flush=True)
    if given.skies:
        masks = {"3′ holes": round_holes(3), "8′ holes": round_holes(8), "ACT E-D56": act_field()}
        for filters in given.filters:
            for name, (grid, keep) in masks.items():
                bias, error = hole_bias(grid, keep, given.skies, filters=filters)
                print(f"{filters:13} {name:10} {bias:6.2f} ± {error:.2f} × 1e-6", flush=True)


if __name__ == "__main__":
    main()
