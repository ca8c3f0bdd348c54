"""The hardened stack by flat tiles, against the same filters by transforms on the sphere."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

from daskscreen.io.maps.chunks import outside_holes
from daskscreen.physics import quadratic
from daskscreen.physics.grid import Grid
from daskscreen.physics.spectra import SAMPLES, experiment
from daskscreen.sky.gaussian import SkyModel
from daskscreen.storage.layout import map_dataset
from daskscreen.tasks import Workspace
from tests.real_skies import RealSky, stack
from tests.skies import ARCMIN
from tests.studies.hardened import PEAK, SPECTRUM, fitted

# The ranges of RA and Dec. Each has seams between tiles along both axes, and crosses RA = 0.
PLACES = {
    "Dec 0": ((354, 7), (-5, 6)),
    "Dec -60": ((340, 8), (-66, -55)),
    "pole": ((0, 360), (-90, -80)),
}


def on_the_sphere():
    """An estimator that states no reach is made by global transforms."""
    return patch.object(quadratic, "REACHES", (0, 0))


def sky_with_holes(place, pixel=1.0, name="act", seed=0):
    """A Gaussian sky with a hole of 4′ in each deg², one of 15′, and a gap of 50′."""
    grid, rng = Grid.covering(*place, pixel), np.random.default_rng(seed)
    values = SkyModel.split(grid, experiment(name).observed(10_000)).draw(Workspace(), [seed])
    for count, radius in ((round(np.degrees(1) ** 2 * grid.area), 4), (1, 15), (1, 50)):
        values[~np.asarray(outside_holes(grid, *positions(place, count, rng), radius))] = np.nan
    return grid, map_dataset(grid, {"I": values}, kind="map", unit="uK")


def positions(place, count, rng):
    (west, east), dec = place
    ra = west + ((east - west) % 360 or 360) * rng.random(count)
    return ra % 360, np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(dec)), count)))


def shifts(place, densities, pixel=1.0, name="act", seed=0, **options):
    """For each density of objects, the tiles' profile less the sphere's, in σ."""
    grid, sky = sky_with_holes(place, pixel, name, seed)
    options |= {"filters": "hardened", "beam": experiment(name).beam}
    found, rng = [], np.random.default_rng([seed, 1])
    for density in densities:
        ra, dec = positions(place, round(density * grid.area / ARCMIN**2), rng)
        objects = pd.DataFrame({"ra": ra, "dec": dec})
        tiled = stack(sky, objects, **options)
        with on_the_sphere():
            whole = stack(sky, objects, **options)
        assert "band_power" in tiled and "band_power" not in whole
        found.append((tiled["profile"] - whole["profile"]) / whole["error"])
    return xr.concat(found, "density").values[:, 0]


def response_and_lensing(flat):
    """What the tiles add to the amplitude of the paper's halo, from its τ and from its lensing.

    Each effect is added to one sky and taken from it, at ten times its size.
    """
    counts, temperature = flat.counts(0.05, 0), np.asarray(flat.cmb([0, 0]))
    effects = -temperature * flat.tau(counts, PEAK), flat.lensing(temperature, counts, 0.088)
    sky, objects = flat.sky(0), flat.rows(counts)
    options = {"filters": "hardened", "spectrum": SPECTRUM}

    def change(effect):
        skies = (flat.map(sky + flat.filtered(s * effect, flat.beam)) for s in (10, -10))
        plus, minus = (stack(own, objects, **options)["profile"].values for own in skies)
        return (plus - minus) / 20

    tiled, plain = [change(effect) for effect in effects], stack(sky, objects, fit=True, **options)
    with on_the_sphere():
        return [fitted(plain, own - change(e)) for own, e in zip(tiled, effects, strict=True)]


def main():
    print("Added to the response and the lensing bias:", response_and_lensing(RealSky(10)))
    densities = [SAMPLES[name].density for name in ("cmass", "lsst")]
    for label, place in PLACES.items():
        for name, pixel in (("act", 1.0), ("cmb-s4", 1.0 if label == "pole" else 0.5)):
            worst = np.abs(shifts(place, densities, pixel, name)).max(axis=1).round(4)
            print(f"{label}, {name}: the worst ring for CMASS and LSST, in σ:", worst, flush=True)


if __name__ == "__main__":
    main()
