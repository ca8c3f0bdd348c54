"""The hardened stack on flat skies made by plain FFTs: its amplitude, its biases and its errors.

Skies come in pairs whose noise cancels. Shifts are of the amplitude of the paper's halo.
"""

import argparse
import tempfile

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

import daskscreen as ds
from daskscreen.physics.spectra import SAMPLES, cmb, experiment
from tests.real_skies import SIGNAL, WHITE, RealSky, stack
from tests.skies import ARCMIN
from tests.studies.holes import SHARED, act_field

PEAK, FWHM_PER_SIGMA = 2.45e-4, np.sqrt(8 * np.log(2))
TROUBLES = ("holes", "footprint", "uneven noise", "Fourier cut")
SPECTRUM = (SIGNAL + 225 * WHITE)[:7000]


def fitted(result, change):
    """The amplitude that a result's own fit gives to a change in its profile."""
    whitening, model = result["whitening"].values[0], result["model"].values[0]
    return (
        (whitening @ np.asarray(change)[0]) @ (whitening @ model) / np.sum((whitening @ model) ** 2)
    )


def screened_pair(
    flat, seed, counts, fwhm=5, observe=np.asarray, depth=15, cut=1, w=None, **options
):
    """The amplitude, and the band powers over their model, from skies with ±τ."""
    sigma, peak = fwhm / FWHM_PER_SIGMA, 10 * PEAK
    tau = flat.painted(counts - counts.mean(), peak * 2 * np.pi * sigma**2, sigma)
    temperature, noise = flat.filtered(flat.cmb([seed, 0]), cut), flat.gaussian(WHITE, [seed, 1])
    options = {"filters": "hardened", "fit": True, "tau_peak": peak, "tau_fwhm": fwhm} | options
    maps = (flat.filtered(temperature * (1 - s * tau), flat.beam) + depth * noise for s in (1, -1))
    objects = flat.rows(counts)
    if w is not None:
        objects["w"] = np.repeat(w.ravel(), counts.ravel())
    plus, minus = (stack(flat.map(observe(m)), objects, **options) for m in maps)
    bands = (plus["band_power"] - minus["band_power"]) / plus["band_power_model"] / 2
    return fitted(plus, plus["profile"] - minus["profile"]) / 2, bands.values


def amplitudes(flat, skies, fwhm):
    pairs = [screened_pair(flat, seed, flat.counts(0.3, seed), fwhm) for seed in range(skies)]
    return tuple(map(np.array, zip(*pairs, strict=True)))


def even_change(flat, sky, extra, objects, **options):
    """The result on a sky, and the mean change in its profile from adding or subtracting a map."""
    options = {"estimator": "ti", "spectrum": SPECTRUM} | options
    plain = stack(sky, objects, fit=True, **options)
    plus, minus = (stack(flat.map(sky + s * extra), objects, **options)["profile"] for s in (1, -1))
    return plain, (plus + minus) / 2 - plain["profile"]


def emission_shifts(flat, fwhms, filters, seed=0, **options):
    """For −13 µK arcmin² at every object. It is made 10 times that, and the shift scaled back."""
    counts, sky, shifts = flat.counts(0.05, seed), flat.sky(seed), []
    for fwhm in fwhms:
        emission = flat.filtered(flat.painted(counts, -130, fwhm / FWHM_PER_SIGMA), flat.beam)
        found = even_change(flat, sky, emission, flat.rows(counts), filters=filters, **options)
        shifts.append(fitted(*found) / 100)
    return np.array(shifts)


def cluster_shift(flat, filters):
    """In σ, from a cluster of −600 µK and σ = 1.5′ with 300 members, at LSST's density."""
    counts, middle = flat.counts(SAMPLES["lsst"].density, 0), flat.shape[0] // 2
    places = np.random.default_rng(0).normal(middle, 1.5, (2, 300)).round().astype(int)
    np.add.at(counts, tuple(places), 1)
    cluster = flat.filtered(flat.source(middle, middle, -600, 1.5), flat.beam)
    plain, change = even_change(flat, flat.sky(0), cluster, flat.weighted(counts), filters=filters)
    return fitted(plain, change) / plain["amplitude_error"].item()


def troubled_ratios(flat, skies, trouble, shared=SHARED):
    """The amplitude with a trouble over that without, on the same sky and with the same weights."""
    ratios = []
    for seed in range(skies):
        counts, rng = flat.counts(0.3, seed), np.random.default_rng([seed, 3])
        troubled, same, plain = {}, {}, {}
        if trouble == "Fourier cut":
            # The modes that it removes are independent of T_L, and would only add scatter.
            troubled = {
                "fourier_cut": (90, 50),
                "cut": flat.fourier_cut(),
                "observe": lambda m: flat.filtered(m, flat.fourier_cut()),
            }
        elif trouble == "uneven noise":
            depth = gaussian_filter(flat.deep_field(flat.shape[0] / 2, 10.0, 20.0), 15)
            same, troubled = {"ivar": flat.map(depth**-2)}, {"depth": depth}
        else:
            free = np.ones(flat.shape, bool)
            free[tuple(rng.integers(free.shape, size=(free.size // 3600, 2)).T)] = False
            keep = distance_transform_edt(free) > 4
            if trouble == "footprint":
                keep = act_field(shared, max(flat.shape) / 60)[1][::2, ::2][flat.y, flat.x]
            troubled = {"mask": flat.map(keep), "observe": lambda m, k=keep: np.where(k, m, 1e4)}
            everywhere = {
                "counts": np.ones(flat.shape),
                "sky": flat.sky(0),
                "filters": "lensing-safe",
            }
            weight = flat.stack_weights(**everywhere, mask=troubled["mask"])
            plain = {"w": weight / np.maximum(flat.stack_weights(**everywhere), 1e-9)}
        found, _ = screened_pair(flat, seed, counts, **same, **troubled)
        ratios.append(found / screened_pair(flat, seed, counts, **same, **plain)[0])
    return np.array(ratios)


def null_scatter(flat, density, skies, methods, emission=-13, **common):
    """By method, the variance of null stacks over the predicted one, for objects that emit.

    The three ratios are for the profile's four leading modes, for the bands, and for their sum.
    """
    counts, ratios = flat.counts(density, 0), {}
    objects = flat.rows(counts) if density < 1 else flat.weighted(counts)
    glow = flat.filtered(flat.painted(counts - counts.mean(), emission, 0.6), flat.beam)

    def stacks(seeds, **options):
        options |= {"filters": "hardened", **common}
        return [stack(flat.sky(n) + glow, objects, seed=n, **options) for n in seeds]

    # The leading modes come from another sky, since a sample's own would flatter it.
    results, (other,) = stacks(range(skies)), stacks([skies], covariance="analytic")
    modes = np.linalg.eigh(other["covariance"].values[0])[1][:, -4:]
    bands = np.diag(1 / other["band_power_error"].values)
    tested = [("profile", "covariance", modes)]
    tested += [("band_power", "band_power_covariance", m) for m in (bands, bands.sum(1)[:, None])]
    for name, options in methods.items():
        some = stacks(range(min(skies, 12)), **options) if options else results
        # TI's errors go as 1/σ(T_L), which differs between skies. Pooled or not, simulations
        # average over that.
        power = options.get("covariance") != "simulations"
        ratios[name] = np.zeros(len(tested))
        for number, (value, covariance, mixing) in enumerate(tested):
            found = [
                r[value].values.ravel() * r["denominator"].item() ** (power / 2) for r in results
            ]
            said = [r[covariance].values.squeeze() * r["denominator"].item() ** power for r in some]
            predicted = np.diag(mixing.T @ np.mean(said, axis=0) @ mixing)
            ratios[name][number] = np.mean((found @ mixing) ** 2 / predicted)
    return ratios


def share_of_forecast(flat, name):
    """A fit's SNR over the forecast's, for the physical halo and unclustered objects."""
    survey, density, halo = experiment(name), 0.3, {"halo": "2e13,0.55", "filters": "hardened"}
    table = ds.forecast(experiment=name, sample="unwise", density=density, estimator="ti", **halo)
    forecast = table[~table["clustering"]]["snr"].item()
    beam = np.exp(-((np.arange(30_000) * survey.beam * ARCMIN / FWHM_PER_SIGMA) ** 2) / 2)
    sky = flat.map(flat.gaussian(cmb(29_999) * beam**2 + survey.noise(29_999), 0))
    counts = flat.counts(density, 0)
    with tempfile.TemporaryDirectory() as scratch:
        options = {"beam": survey.beam, "scratch": scratch} | halo
        result = stack(sky, flat.rows(counts), fit=True, covariance="analytic", **options)
        u = flat.stack_weights(counts, sky, filters="hardened", scratch=scratch)
    area = u.sum() ** 2 / np.sum(u[u > 0] ** 2 / counts[u > 0]) / density * ARCMIN**2
    # The errors go as 1/σ(T_L), which differs from patch to patch.
    power = result.sel(check="large_scale_power")
    scale = 4 * np.pi * survey.fsky / area * (power["check_expected"] / power["check_value"]).item()
    return np.sqrt(scale) / result["amplitude_error"].item() / forecast


METHODS = {
    "jackknife": {},
    "bootstrap": {"covariance": "bootstrap"},
    "analytic": {"covariance": "analytic"},
    "simulations": {"covariance": "simulations", "n_sims": 16},
    "pooled": {"covariance": "simulations", "n_sims": 3, "pool": True},
}


def with_error(values):
    return f"{np.mean(values):.4f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.4f}"


def main():
    parts = ("amplitude", "emission", "troubles", "scatter", "snr")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=14)
    parser.add_argument("--nulls", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    given, flat = parser.parse_args(), RealSky(10)
    for fwhm in (5, 1.5) if "amplitude" in given.only else ():
        found, bands = amplitudes(flat, given.pairs, fwhm)
        print(f"FWHM {fwhm}′:", with_error(found), "bands", bands.mean(axis=0).round(3), flush=True)
    for filters in ("hardened", "lensing-safe") if "emission" in given.only else ():
        shifts = [emission_shifts(RealSky(7), [0, 2, 4, 6], filters, n) for n in range(given.pairs)]
        print(filters, "emission:", [with_error(some) for some in np.transpose(shifts)])
        print(f"cluster: {cluster_shift(flat, filters):.3f}σ", flush=True)
    for trouble in TROUBLES if "troubles" in given.only else ():
        print(f"{trouble}:", with_error(troubled_ratios(flat, given.pairs, trouble)), flush=True)
    for density, flux in ((0.023, -13), (1.24, -3), (1.24, -13)) if "scatter" in given.only else ():
        ratios = null_scatter(RealSky(6), density, given.nulls, METHODS, flux)
        print(density, flux, {name: r.round(2).tolist() for name, r in ratios.items()}, flush=True)
    for name in ("act", "so", "cmb-s4") if "snr" in given.only else ():
        print(f"{name}: {share_of_forecast(flat, name):.3f} of the forecast", flush=True)


if __name__ == "__main__":
    main()
