"""The time of a fit with --hod, and of each further likelihood that a sampler asks for.

Times are CPU seconds on one thread. The first fit is that of a new process, with its imports.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import daskscreen as ds

HOD = np.array([12.4, 0.5, 13.5, 1.1])
Z = np.linspace(0, 3, 301)
REDSHIFTS = {"z = 0.7": 0.7, "dN/dz": (Z, Z**2 * np.exp(-((Z / 0.5) ** 1.5)))}


def timed(path: Path, redshift: Any, steps: int) -> tuple[float, float, float]:
    """A first fit, a likelihood with another occupation, and one with a table for comparison."""
    result, rng = ds.open_result(path).isel(estimator=0), np.random.default_rng(0)
    radii = np.linspace(0, 20, 200)
    models = [{"hod": HOD + rng.normal(0, 0.05, 4), "redshift": redshift} for _ in range(steps)]
    tables = [{"tau": (radii, np.exp(-radii * rng.uniform(1, 2)))} for _ in range(steps)]
    with threadpool_limits(1):
        start = time.process_time()
        ds.fit(result, hod=HOD, redshift=redshift)
        times = [time.process_time() - start]
        for some in (models, tables):
            ds.expected_profile(result, **some[0])
            start = time.process_time()
            for model in some:
                ds.log_likelihood(result, ds.expected_profile(result, **model))
            times.append((time.process_time() - start) / steps)
    return times[0], times[1], times[2]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="likelihoods to average over")
    parser.add_argument("--estimators", nargs="+", default=["ti", "mean"])
    given = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as name:
        folder, own = Path(name), {"beam": 1.6, "frequency": 150, "covariance": "analytic"}
        ds.simulate(folder, ra_range=(0, 4), dec_range=(-2, 2), pixel=1, density=0.1)
        print(f"{'':16}{'fit, s':>8}{'likelihood, ms':>16}{'of a table, ms':>16}")
        for estimator in given.estimators:
            inputs, path = (folder / "map.fits", folder / "catalog.parquet"), folder / estimator
            ds.stack(*inputs, estimator=estimator, out=path, **own)
            for label, redshift in REDSHIFTS.items():
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    fit, step, table = pool.submit(timed, path, redshift, given.steps).result()
                print(f"{estimator:6}{label:10}{fit:8.2f}{1e3 * step:16.2f}{1e3 * table:16.2f}")


if __name__ == "__main__":
    main()
