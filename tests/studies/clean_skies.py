"""How often a clean Gaussian sky with unclustered objects draws a warning.

The skies take the presets, the densities, the covariances and the noise levels in turn.
"""

import argparse
import itertools
import warnings

import daskscreen as ds
from daskscreen.physics.spectra import SAMPLES, experiment
from tests.real_skies import PRESETS, WHITE, RealSky


def warnings_drawn(skies, side):
    flat, drawn = RealSky(side), []
    presets = *PRESETS, "hardened"
    extras = {}, {"fit": True}, {}, {"covariance": "analytic"}
    noises = 225 * WHITE, experiment("act").noise(len(WHITE) - 1), 4 * WHITE
    kinds = itertools.cycle(itertools.product(noises, extras, SAMPLES.values(), presets))
    for seed, (noise, extra, sample, filters) in zip(range(skies), kinds, strict=False):
        sky, objects = flat.sky(seed, 1, noise), flat.rows(flat.counts(sample.density, seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ds.stack(sky, objects, beam=1.6, filters=filters, **extra)
        drawn += [(seed, str(warning.message)) for warning in caught]
    return drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=200)
    parser.add_argument("--side", type=float, default=6, help="of the patch, in degrees")
    drawn = warnings_drawn(**vars(parser.parse_args()))
    print(*drawn, f"{len({seed for seed, _ in drawn})} skies drew a warning.", sep="\n")


if __name__ == "__main__":
    main()
