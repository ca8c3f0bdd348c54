"""Each covariance method's errors over the true scatter, on one clustered catalog.

The truth is the scatter of plain stacks of independent skies. Ratios are rms over the nine rings.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import daskscreen as ds

# Skies on which the bootstrap and the analytic errors are averaged.
FEW = 8


def compare(sample, *, skies, n_sims, side=10.0, pixel=1.0):
    """Ratios by method and estimator."""
    box = {"ra_range": (200, 200 + side), "dec_range": (10, 10 + side), "pixel": pixel}
    errors = {name: [] for name in ("jackknife", "bootstrap", "analytic", "simulations")}
    profiles = []
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.InputWarning)
        folder = Path(name)
        ds.simulate(folder / "objects", sample=sample, clustered=True, tau_peak=0, **box)
        catalog = ds.open_catalog(folder / "objects/catalog.parquet")[["ra", "dec"]].persist()
        for seed in range(skies):
            ds.simulate(folder, overwrite=True, tau_peak=0, seed=seed + 1, **box)
            methods = list(errors)[: 4 if seed == 0 else 3 if seed < FEW else 1]
            options = {"n_sims": n_sims, "n_resamples": 1000, "spectrum": folder / "spectrum.txt"}
            for method in methods:
                result = ds.stack(folder / "map.fits", catalog, covariance=method, **options)
                errors[method].append(result["error"].values)
            profiles.append(result["profile"].values)
    variance = np.var(profiles, axis=0, ddof=1)
    ratios = {
        method: np.sqrt(np.mean(np.square(found) / variance, axis=(0, 2)))
        for method, found in errors.items()
    }
    return pd.DataFrame(ratios, result["estimator"].values).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=300)
    parser.add_argument("--sample", nargs="+", default=["cmass", "unwise", "lsst"])
    given = parser.parse_args()
    for sample in given.sample:
        print(sample, compare(sample, skies=given.skies, n_sims=256).round(2), sep="\n", flush=True)


if __name__ == "__main__":
    main()
