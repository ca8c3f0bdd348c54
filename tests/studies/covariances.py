"""Each covariance method's errors over the exact ones, on flat skies made by plain FFTs.

For a sky's own T_L, a profile is linear in the map, so its variance is known exactly. A ratio is
an rms over the nine rings and the skies.
"""

import argparse
import tempfile

import numpy as np

from daskscreen.physics.spectra import SAMPLES
from tests.real_skies import ATMOSPHERE, PRESETS, WHITE, RealSky, stack


def error_ratios(
    flat, counts, filters, skies, *, depth=15, noise=WHITE, ivar=False, others=0, **options
):
    """One ratio of variances for each sky and estimator.

    The exact one is for that sky's T_L, or the mean over so many `others`, as simulations give it.
    """
    given = {"filters": filters} | ({"ivar": flat.map(depth**-2.0)} if ivar else {})
    u, ratios = flat.stack_weights(counts, flat.sky(0), **given), []
    objects = flat.rows(counts) if options.pop("rows", False) else flat.weighted(counts)

    def exact(sky):
        errors = [flat.exact_error(sky, u, filters, depth, noise, a) for a in (np.asarray, np.sign)]
        return np.square(errors)

    total = sum(exact(flat.sky(skies + seed, depth, noise)) for seed in range(others))
    for seed in range(skies):
        sky = flat.sky(seed, depth, noise)
        with tempfile.TemporaryDirectory() as scratch:
            found = stack(sky, objects, scratch=scratch, seed=seed, **given, **options)["error"]
        ratios.append(np.mean(found.values**2 / (total / others if others else exact(sky)), axis=1))
    return np.array(ratios)


def summary(ratios):
    """The ratio of the errors, and its own uncertainty."""
    mean, error = ratios.mean(axis=0), ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    return np.sqrt(mean), error / (2 * np.sqrt(mean))


def by_density(flat, skies):
    for sample, clustered in ((s, c) for s in SAMPLES for c in (False, True)):
        counts = flat.counts(SAMPLES[sample].density, 0, sample if clustered else None)
        for filters in PRESETS:
            ratios = error_ratios(flat, counts, filters, skies)
            yield (f"{sample}{', clustered' * clustered}", filters, "jackknife"), ratios


def by_depth(flat, skies):
    counts, depth = flat.counts(0.05, 0), 25 + 15 * np.tanh((flat.x - flat.x.mean()) / 10)
    for name, noise in (("white", WHITE), ("red", ATMOSPHERE)):
        for ivar, filters in ((i, f) for i in (True, False) for f in PRESETS):
            # With no ivar, the objects keep to the deep side, where a mean depth is most wrong.
            some = counts if ivar else counts * (depth < 12)
            for method in ({"covariance": "analytic"}, {"covariance": "simulations", "n_sims": 12}):
                sky = {"depth": depth, "noise": noise, "ivar": ivar}
                # Simulations give the mean over skies, so they are held to many skies' T_L.
                count = skies // 2 if "n_sims" in method else max(skies // 8, 2)
                ratios = error_ratios(flat, some, filters, count, **sky, **method)
                yield (f"{name}{', ivar' * ivar}", filters, method["covariance"]), ratios


def main():
    studies = {"density": by_density, "depth": by_depth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=24)
    parser.add_argument("--side", type=float, default=10, help="of the patch, in degrees")
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    given = parser.parse_args()
    for name in given.only:
        for case, ratios in studies[name](RealSky(given.side), given.skies):
            cells = (f"{value:.2f} ± {error:.2f}" for value, error in np.transpose(summary(ratios)))
            print("{:20} {:13} {:12} ti {}  signed {}".format(*case, *cells), flush=True)


if __name__ == "__main__":
    main()
