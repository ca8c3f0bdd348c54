"""Each covariance method's errors over the true scatter, on one clustered catalog.

The truth is the scatter of plain stacks of independent skies, drawn by pixell.
Ratios are rms over the nine rings.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pixell import enmap

import daskscreen as ds
from daskscreen.physics.spectra import experiment

# Skies on which the bootstrap and the analytic errors are averaged.
FEW = 6


def compare(sample, *, skies, n_sims):
    """Ratios by method and estimator."""
    errors = {name: [] for name in ("jackknife", "bootstrap", "analytic", "simulations")}
    profiles, spectrum = [], experiment("act").observed(31_000)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.InputWarning)
        folder = Path(name)
        box = {"ra_range": (0, 10), "dec_range": (-5, 5)}
        ds.simulate(folder, sample=sample, clustered=True, tau_peak=0, **box)
        catalog = ds.open_catalog(folder / "catalog.parquet")[["ra", "dec"]].persist()
        geometry = enmap.read_map_geometry(str(folder / "map.fits"))
        options = {"n_sims": n_sims, "n_resamples": 1000, "spectrum": spectrum}
        for seed in range(skies):
            sky = ds.open_map(enmap.rand_map(*geometry, spectrum, seed=seed))
            with tempfile.TemporaryDirectory() as scratch:
                for method in list(errors)[: 4 if seed == 0 else 3 if seed < FEW else 1]:
                    result = ds.stack(sky, catalog, covariance=method, scratch=scratch, **options)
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
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--sample", nargs="+", default=["cmass", "unwise", "lsst"])
    given = parser.parse_args()
    for sample in given.sample:
        print(sample, compare(sample, skies=given.skies, n_sims=128).round(2), sep="\n", flush=True)


if __name__ == "__main__":
    main()
