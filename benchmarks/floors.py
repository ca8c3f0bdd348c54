"""The time that a stack spends in each compiled step, on one core, and in all that lies between.

The steps' sum is a floor: no tuning of the Python around them can get below it.
"""

import argparse
import cProfile
import pstats
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask

import daskscreen as ds
from benchmarks.against import Inputs
from benchmarks.speed import best

# Each step is the functions whose "file:name" matches. A profile sees no deeper into these.
STEPS = {
    "reading parquet": r":read_row_groups|:to_pandas",
    "locating and sorting": r":(to_pixels|bin_numbers|cell_numbers|places_by_key|put)$",
    "spreading": r":(spread_on_planes|sharpen)$",
    "reading pixels": r":(_open_chunk|read_into)",
    "apertures": r":(sum_at_objects|sum_at_pixels|filter_in_pairs)",
    "interpolating": r":(interpolate|add_bilinear)$",
    "adding up": r":(accumulate|share_rows|mean_squares)$",
    "random numbers": r":(_drawn|_with_noise)$",
    "Legendre transforms": r"ducc0.sht|:combine_rows",
    "ring FFTs": r"fft\.(r2c|c2r)",
}
LIBRARIES = "import gc; gc.disable(); import astropy.io.fits, dask.dataframe, numba, xarray, zarr"


def steps_of(work, repeats):
    """Seconds by step, each the least of some runs, and by the run `in all`."""
    found = {name: [] for name in STEPS}
    whole = best(work, repeats + 1)
    for _ in range(repeats):
        (profile := cProfile.Profile()).runcall(work)
        own = {f"{key[0]}:{key[2]}": row[2] for key, row in pstats.Stats(profile).stats.items()}
        for name, pattern in STEPS.items():
            found[name].append(sum(t for key, t in own.items() if re.search(pattern, key)))
    return {name: min(times) for name, times in found.items()} | {"in all": whole}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=float, default=10, help="of the dense patch, in degrees")
    parser.add_argument("--repeats", type=int, default=3)
    given, figures = parser.parse_args(argv), {}
    warnings.simplefilter("ignore", ds.InputWarning)
    with tempfile.TemporaryDirectory() as name, dask.config.set(scheduler="synchronous"):
        inputs = Inputs(Path(name), given.side, 1)
        cases = {"dense": inputs.dense(), "sparse": inputs.sparse()}
        for (label, case), patch in zip(cases.items(), (inputs.patch, inputs.wide), strict=True):
            legs = patch.legs
            figures[label] = steps_of(partial(ds.stack, legs, case["catalog"]), given.repeats)
        stack = partial(ds.stack, inputs.patch.map, cases["dense"]["catalog"])
        few, more = (
            steps_of(partial(stack, covariance="simulations", n_sims=count), 1) for count in (4, 28)
        )
        figures["a simulated sky"] = {step: (more[step] - few[step]) / 24 for step in more}
    print(f"{'ms':24}" + "".join(f"{label:>18}" for label in figures))
    for step in [*STEPS, "in all"]:
        print(f"{step:24}" + "".join(f"{1e3 * own[step]:18.0f}" for own in figures.values()))
    importing = partial(subprocess.run, [sys.executable, "-c", LIBRARIES], check=True)
    print(f"Importing the libraries takes {best(importing, given.repeats):.2f} s.")
    return figures


if __name__ == "__main__":
    main()
