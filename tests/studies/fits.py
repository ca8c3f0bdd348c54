"""Whether fits recover a known halo, and how long a sampler's step takes.

The skies are flat patches of a wider CMB, and made by plain FFTs apart from the package.
"""

import argparse
import timeit

import numpy as np
import xarray as xr

import daskscreen as ds
from tests.real_skies import SIGMA_TAU, WHITE, RealSky, stack

# With 0.3 objects per arcmin² on 25 deg², this gives the amplitude an SNR near 8.
PEAK = 3e-2
SPEED, SHRUNK = 25, 1.53
INTEGRAL = 2 * np.pi * SIGMA_TAU**2 * (1 - np.exp(-((6 / SIGMA_TAU) ** 2) / 2))


def screened(flat, seed, counts, peak, **options):
    """The stack of a sky with 15 µK arcmin of noise, whose halos have a FWHM of 5′."""
    sky = flat.filtered(flat.part_of_a_sky(seed) * (1 - flat.tau(counts, peak)), flat.beam)
    sky = flat.map(sky + 15 * flat.gaussian(WHITE, [seed, 1]))
    return stack(sky, flat.rows(counts), estimator="ti", **options)


def two_parameter_fits(skies, peak=PEAK, side=5, **options):
    """Fits of the amplitude and the width that start from another width, over `sky`."""
    flat = RealSky(side)
    results = (screened(flat, n, flat.counts(0.3, n), peak, **options) for n in range(skies))
    fits = [ds.fit(result, tau_peak=PEAK, tau_fwhm=3, free="width") for result in results]
    return xr.concat(fits, "sky", data_vars="all").squeeze("estimator")


def paired_fits(pairs, side=12, peak=PEAK / 10):
    """The same from pairs of skies with ±τ, whose noise cancels, each over its true value."""
    flat, found = RealSky(side), []
    for seed in range(pairs):
        plus, minus = (screened(flat, seed, flat.counts(0.3, seed), p) for p in (peak, -peak))
        paired = plus.assign(profile=(plus["profile"] - minus["profile"]) / 2)
        fit = ds.fit(paired, tau_peak=peak, tau_fwhm=3, free="width")
        found.append([fit["amplitude"].item(), fit["width"].item() / 5])
    return dict(zip(("amplitude", "width"), np.transpose(found), strict=True))


def scores(fits, amplitude=1.0):
    """Each quantity over its true value, and whether its interval and its limit hold that."""
    truths = {"amplitude": amplitude, "width": 5, "tau_integral": amplitude * PEAK * INTEGRAL}
    found = {}
    for name, truth in truths.items():
        missed = (fits[f"{name}_low"] > truth) | (fits[f"{name}_high"] < truth)
        found |= {name: fits[name].values / truth, f"{name} in 68%": ~missed.values}
    found["amplitude under 95%"] = fits["upper_limit_95"].values > amplitude
    limit = fits["tau_integral_upper_limit_95"].values
    return found | {"tau_integral under 95%": limit > truths["tau_integral"]}


def neighbours_amplitudes(sample, density, skies, side=5):
    """Amplitudes without and with neighbours, from pairs of skies with ±τ, whose noise cancels."""
    flat, peak, found = RealSky(side), 5e-3 / density, []
    for seed in range(skies):
        counts = flat.counts(density, seed, sample)
        plus, minus = (screened(flat, seed, counts, p, neighbours=True) for p in (peak, -peak))
        paired = plus.assign(profile=(plus["profile"] - minus["profile"]) / 2)
        fits = (ds.fit(paired, tau_peak=peak, neighbours=both) for both in (False, True))
        found.append([fit["amplitude"].item() for fit in fits])
    return np.array(found).T


def moving(flat, seed, sign=1, peak=PEAK, **options):
    """A split stack of ti and ksz, whose catalog has the true velocities over SHRUNK.

    The halos move at only SPEED km/s, so that the two probes weigh about the same.
    """
    counts, rng = flat.counts(0.3, seed), np.random.default_rng([seed, 4])
    y, x = (np.repeat(axis.ravel(), counts.ravel()) for axis in (flat.y, flat.x))
    np.add.at(flow := np.zeros(flat.shape), (y, x), true := rng.normal(0, SPEED, len(y)))
    rows = flat.at(y, x, velocity=true / SHRUNK, z=rng.random(len(y)))
    ksz = -2.7255e6 / 299_792.458 * flat.painted(flow, peak * 2 * np.pi * SIGMA_TAU**2, SIGMA_TAU)
    sky = flat.part_of_a_sky(seed) * (1 - sign * flat.tau(counts, peak)) + sign * ksz
    sky = flat.map(flat.filtered(sky, flat.beam) + 15 * flat.gaussian(WHITE, [seed, 1]))
    return stack(
        sky, rows, **{"estimator": "ti,ksz", "split_by": "z", "bins": (0, 0.4, 1)} | options
    )


def joint_scores(skies, peak=PEAK / 2, side=5):
    """Joint fits of two estimators in two bins: the values over the truth, and their intervals."""
    flat, model = RealSky(side), {"tau_peak": peak, "velocity_rms": SPEED, "neighbours": False}
    found = {}
    for seed in range(skies):
        fit = ds.fit(moving(flat, seed, peak=peak), joint=True, **model)
        own = {"amplitude": fit["amplitude"], "PTE under 0.1": fit["pte"] < 0.1}
        for name in ("amplitude", "velocity_bias"):
            own[f"{name} in 68%"] = not (fit[f"{name}_low"] > 1 or fit[f"{name}_high"] < 1)
        for name, value in own.items():
            found.setdefault(name, []).append(float(value))
    return {name: np.array(values) for name, values in found.items()}


def paired_joint_fits(pairs):
    """From pairs of skies with ±τ: the velocities' bias, and the amplitude at their true rms."""
    flat, model, found = RealSky(5), {"tau_peak": PEAK, "neighbours": False, "joint": True}, []
    for seed in range(pairs):
        plus, minus = (moving(flat, seed, sign) for sign in (1, -1))
        paired = plus.assign(split_profile=(plus["split_profile"] - minus["split_profile"]) / 2)
        assumed, true = (ds.fit(paired, velocity_rms=rms, **model) for rms in (None, SPEED))
        found.append([assumed["velocity_bias"].item() / SHRUNK, true["amplitude"].item()])
    return dict(zip(("velocity_bias", "amplitude"), np.transpose(found), strict=True))


def step_times(points=200):
    """In seconds, for a result with two estimators and a table whose radii change at each step."""
    flat, radii = RealSky(5), np.linspace(0, 10, points)
    result = stack(flat.sky(0), flat.rows(flat.counts(0.3, 0)), neighbours=True)
    stretches = iter(np.linspace(0.5, 2, 20_000))

    def table():
        return radii * next(stretches), 1e-4 * np.exp(-radii)

    expected = ds.expected_profile(result, table(), table())
    steps = {
        "expected_profile, τ": lambda: ds.expected_profile(result, table()),
        "expected_profile, τ and κ": lambda: ds.expected_profile(result, table(), table()),
        "log_likelihood": lambda: ds.log_likelihood(result, expected),
    }
    return {
        name: np.median(timeit.repeat(step, number=1, repeat=2000)) for name, step in steps.items()
    }


def show(title, found):
    print(title)
    for name, values in found.items():
        error, median = np.std(values, ddof=1) / np.sqrt(len(values)), np.median(values * 1.0)
        print(f"  {name:<24}{np.mean(values):.3f} ± {error:.3f}, median {median:.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, help="of each kind; by default 120 and 250")
    parser.add_argument("--pairs", type=int, default=16, help="for neighbours; fits take thrice")
    arguments = parser.parse_args()
    for name, seconds in step_times().items():
        print(f"{name}: {seconds * 1e3:.2f} ms")
    for side, amplitude, skies in ((12, 0.5, 120), (5, 0.1, 250)):
        fits = two_parameter_fits(arguments.skies or skies, amplitude * PEAK, side)
        snr = (fits["amplitude"] / fits["amplitude_error"]).median().item()
        show(f"Two parameters on {side}°, at an SNR of {snr:.1f}", scores(fits, amplitude))
    show("Two parameters on 12°, from pairs", paired_fits(3 * arguments.pairs))
    for side in (10, 5):
        scored = joint_scores(arguments.skies or 200, 2.5 * PEAK / side, side)
        show(f"Joint fits on {side}°", scored)
    show("Joint fits on 5°, from pairs", paired_joint_fits(3 * arguments.pairs))
    for sample, density in (("unwise", 1.24), ("lsst", 34)):
        found = neighbours_amplitudes(sample, density, arguments.pairs)
        show(sample, dict(zip(("without neighbours", "with them"), found, strict=True)))


if __name__ == "__main__":
    main()
