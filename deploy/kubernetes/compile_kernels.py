"""Fill numba's cache, by small runs of each kind on a sparse and a dense catalog.

Every x86 processor with AVX-512 also runs the level below, so such a machine compiles both.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
from astropy.table import Table

import daskscreen as ds
from daskscreen.kernels.compile import LEVEL

STACKS = (
    {"image": True, "split_by": "ra", "bins": [0, 1.5, 3]},
    {"covariance": "analytic", "ivar": "ivar.fits"},
    {"covariance": "simulations", "n_sims": 2},
    {"covariance": "bootstrap", "n_resamples": 10, "method": "bilinear"},
    {"filters": "hardened", "beam": 1.6, "mask_sources": 6},
    {"estimator": "mean,ksz", "velocity": "dec"},
)


def run_each_kind():
    for density in (0.01, 10):
        box = {"ra_range": (0, 3), "dec_range": (0, 3), "holes": 2, "depth_contrast": 2}
        ds.simulate(".", density=density, overwrite=True, **box)
        ds.import_catalog("catalog.parquet", "sorted.parquet", overwrite=True)
        ds.filter_map("map.fits", "legs.zarr", mask="mask.fits", overwrite=True)
        ds.stack("legs.zarr", "sorted.parquet")
        ds.stack("map.fits", "catalog.parquet", out="out", overwrite=True)
        ds.stack("map.fits", "catalog.parquet", estimator="mean")
        ds.photometry("legs.zarr", "catalog.parquet").compute()
        for options in STACKS:
            ds.stack("map.fits", "catalog.parquet", mask="mask.fits", **options)
    noise = np.random.default_rng(0).normal(0, 100, 12 * 64**2).astype(np.float32)
    header = {"PIXTYPE": "HEALPIX", "NSIDE": 64, "ORDERING": "RING", "COORDSYS": "C"}
    Table({"T": noise}, units=["uK"], meta=header).write("healpix.fits")
    ds.import_map("healpix.fits", "healpix.zarr")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ds.InputWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_each_kind()
    if LEVEL == "x86-64-v4":
        below = os.environ | {"NUMBA_CPU_NAME": "x86-64-v3"}
        subprocess.run([sys.executable, "-P", __file__], env=below, check=True)
    # numba reads only a cache in which it may write, and a pod may run as any user.
    cache = Path(os.environ["NUMBA_CACHE_DIR"])
    for path in (cache, *cache.rglob("*")):
        path.chmod(0o777 if path.is_dir() else 0o644)
