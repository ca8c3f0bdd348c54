"""The recommended stack on skies with every trouble at once, made by plain FFTs.

They have uneven depth with a deep field, an atmosphere, ACT's Fourier cut, bright sources of
either sign, and holes.
"""

import argparse

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.stats import kstest

from tests.real_skies import ATMOSPHERE, RealSky, stack

PEAK = 20 * 2.45e-4
RECOMMENDED = {"filters": "hardened", "mask_sources": 6}


def troubled_stacks(flat, seed, signs):
    """One result for each sign of τ, on the same CMB, noise and objects."""
    rng = np.random.default_rng([seed, 3])
    depth = gaussian_filter(flat.deep_field(flat.shape[0] / 3, 12.0, 20.0), 15) * (
        1 + 0.2 * np.sin(flat.x / 60)
    )
    free = np.ones(flat.shape, bool)
    free[tuple(rng.integers(flat.shape, size=(flat.x.size // 14400, 2)).T)] = False
    mask = distance_transform_edt(free) > 5
    places = rng.integers(flat.shape, size=(4, 2))
    sources = sum(
        flat.source(*at, peak) for at, peak in zip(places, (3000, 900, 500, -700), strict=True)
    )
    counts, cmb = flat.counts(0.1, seed), flat.cmb([seed, 0])
    # The modes that the cut removes are independent of T_L. Screening them would only add scatter.
    cmb = flat.filtered(cmb, flat.fourier_cut())
    rest, tau = sources + depth * flat.gaussian(ATMOSPHERE, [seed, 1]), flat.tau(counts, PEAK)
    given = {"mask": flat.map(mask), "ivar": flat.map(depth**-2), "fourier_cut": (90, 50)}
    for sign in signs:
        sky = flat.filtered(cmb * (1 - sign * tau), flat.beam) + rest
        sky = flat.map(np.where(mask, flat.filtered(sky, flat.fourier_cut()), 1e4))
        fit = {"fit": True, "tau_peak": PEAK} if sign else {}
        yield stack(sky, flat.rows(counts), **given, **fit, **RECOMMENDED)


def amplitudes(flat, skies):
    """From pairs with ±τ. The CMB's cosmic variance scatters one by about 100%/side in degrees."""
    pairs = (troubled_stacks(flat, seed, (1, -1)) for seed in range(skies))
    return np.array([(plus["amplitude"] - minus["amplitude"]).item() / 2 for plus, minus in pairs])


def null_probabilities(flat, skies):
    return np.array([next(troubled_stacks(flat, seed, [0]))["pte"].item() for seed in range(skies)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=12)
    parser.add_argument("--nulls", type=int, default=100)
    given = parser.parse_args()
    found = amplitudes(RealSky(22), given.pairs)
    print(
        f"amplitude {found.mean():.3f} ± {found.std(ddof=1) / np.sqrt(len(found)):.3f}", flush=True
    )
    found = null_probabilities(RealSky(7), given.nulls)
    print(
        f"{np.sum(found < 0.05)} of {len(found)} null PTEs are under 0.05, "
        f"{np.sum(found < 0.01)} under 0.01; a KS test gives {kstest(found, 'uniform').pvalue:.2f}"
    )


if __name__ == "__main__":
    main()
