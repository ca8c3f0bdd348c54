"""Speed beside the peers, all in one run on the same cores. Each time is the best of a few.

The peers measure both legs with nine rings, split over as many processes as there are cores.
A shared machine's speed drifts, so `radial_sum` is timed again beside each case.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import ducc0
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from astropy.table import Table
from matplotlib.figure import Figure
from pixell import enmap, pointsrcs, reproject

import daskscreen as ds
from daskscreen.io.layout import grid_of

CORES = len(os.sched_getaffinity(0))
ARCMIN = np.radians(1 / 60)
BOSS, LSST = 0.012, 34.1


def best(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def command(*words, **environment):
    """The wall time in s and the peak memory in GB of a command, in a new process."""
    # A child starts from its parent's peak memory, so a small process stands in between.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - start, resource.getrusage(-1).ru_maxrss / 1e6)"
    )
    line = [sys.executable, "-c", measure, sys.executable, "-m", "daskscreen", *map(str, words)]
    return tuple(map(float, subprocess.check_output(line, env=os.environ | environment).split()))


class Patch:
    """A simulated map, its legs as stores, and catalogs on it in random order."""

    def __init__(self, folder, side):
        self.folder, self.side, self.map = folder, side, folder / "map.fits"
        box = {"ra_range": (200, 200 + side), "dec_range": (15 - side / 2, 15 + side / 2)}
        ds.simulate(folder, tau_peak=0, density=1e-3, **box)
        self.legs = folder / "legs.zarr"
        self.grid = grid_of(ds.filter_map(self.map, self.legs))
        self.area = self.grid.areas().sum() * self.grid.shape[1] / ARCMIN**2

    def positions(self, count, inset=0.0, seed=0):
        rng, half = np.random.default_rng(seed), self.side / 2 - inset
        heights = rng.uniform(*np.sin(np.radians([15 - half, 15 + half])), count)
        ra = 200 + self.side / 2 + rng.uniform(-half, half, count)
        return pd.DataFrame(
            {"ra": ra, "dec": np.degrees(np.arcsin(heights)), "z": rng.random(count)}
        )

    def catalog(self, count, inset=0.0):
        path = self.folder / f"{count}-{inset}.parquet"
        if not path.exists():
            path.mkdir()
            for part, start in enumerate(range(0, count, 12_000_000)):
                rows = self.positions(min(count - start, 12_000_000), inset, part)
                rows.to_parquet(path / f"{part}.parquet", use_dictionary=False)
        return path


def _peer_seconds(name, legs, wcs, rows):
    legs, places = enmap.ndmap(legs, wcs), np.radians([rows["dec"], rows["ra"]])
    if name == "thumbnails":
        return best(
            lambda: reproject.thumbnails(legs, places.T, r=8.5 * ARCMIN, res=0.25 * ARCMIN), 1
        )
    # One call for both legs is its fastest use. A tenth ring completes the large leg's disk.
    edges = np.r_[0, np.linspace(1, 6, 9), 6 * np.sqrt(2)] * ARCMIN
    return best(lambda: pointsrcs.radial_sum(legs, places, edges), 3)


def peer_seconds(pool, name, patch, count):
    """The time that a peer takes on all the cores, with its maps already in memory."""
    stored = ds.open_map(patch.legs)
    legs = np.stack([stored["large"].values, stored["small"].values])
    wcs = enmap.read_map_geometry(str(patch.map))[1]
    rows = patch.positions(count, 0.75)
    shares = [pool.submit(_peer_seconds, name, legs, wcs, rows[n::CORES]) for n in range(CORES)]
    return max(share.result() for share in shares)


def bare_transforms(grid, large=2150, repeats=2):
    """ducc0 alone, on arrays in memory: one analysis, and the two legs' syntheses."""
    rows, circle = grid.shape[0], round(grid.circle)
    rings = {
        "theta": np.radians(90 - grid.axes()[1]),
        "nphi": np.full(rows, circle, np.uint64),
        "phi0": np.zeros(rows),
        "ringstart": np.arange(rows, dtype=np.uint64) * circle,
        "spin": 0,
        "nthreads": CORES,
    }
    sky = np.random.default_rng(0).standard_normal((1, rows * circle), np.float32)

    def work():
        alm = ducc0.sht.adjoint_synthesis(map=sky, lmax=5950, **rings)
        ducc0.sht.synthesis(alm=alm, lmax=5950, **rings)
        ducc0.sht.synthesis(alm=alm[:, : (large + 1) * (large + 2) // 2], lmax=large, **rings)

    return best(work, repeats)


def photometry(patch, wide, peer, figures):
    count = round(BOSS * wide.area)
    sparse = wide.catalog(count, 0.75)
    seconds = best(lambda: ds.stack(wide.legs, sparse))
    figures["sparse stack, times the peer"] = peer() * count / seconds
    seconds = best(lambda: ds.photometry(wide.legs, sparse).compute())
    figures["sparse photometry, µs an object"] = 1e6 * seconds / count
    figures["sparse photometry, times the peer"] = peer() * count / seconds

    count = round(LSST * patch.area)
    scattered, dense = patch.catalog(count, 0.75), patch.folder / "imported.parquet"
    ds.import_catalog(scattered, dense)
    seconds = best(lambda: ds.stack(patch.legs, scattered))
    figures["dense stack in random order, times the peer"] = peer() * count / seconds
    seconds = best(lambda: ds.photometry(patch.legs, dense).map_partitions(len).compute())
    figures["dense photometry, times the peer"] = peer() * count / seconds
    seconds = best(lambda: ds.stack(patch.legs, dense))
    figures["dense stack, ns an object"] = 1e9 * seconds / count
    figures["dense stack, times the peer"] = peer() * count / seconds
    reading = best(lambda: pq.read_table(dense, columns=["ra", "dec"], use_threads=False)) / CORES
    figures["dense stack, over reading ra and dec"] = seconds / reading


def filtering(patch, wide, peer, figures):
    for some in (patch, wide):
        sky = ds.import_map(some.map, some.folder / "map.zarr")
        seconds = best(
            lambda s=some, m=sky: ds.filter_map(m, s.folder / "again.zarr", overwrite=True), 3
        )
        figures[f"filtering {some.side:g}°, s"] = seconds
        figures[f"filtering {some.side:g}°, over bare ducc0"] = seconds / bare_transforms(some.grid)


def commands(patch, wide, peer, figures):
    count, n_sims = (
        round(LSST * patch.area),
        round(128 * min(patch.side / 10, 1) ** 4) + 2 * (patch.side < 10),
    )

    def stack(objects, *flags, repeats=2):
        runs = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory(dir=patch.folder) as out:
                inputs = patch.map, patch.catalog(objects)
                runs.append(command("stack", *inputs, "--out", out, *flags))
        return min(runs)

    plain, figures["whole command, GB"] = stack(count, repeats=3)
    figures["whole command, s"], figures["whole command, times the peer"] = (
        plain,
        peer() * count / plain,
    )
    safe, split = ("--filters", "lensing-safe", "--beam", 1.6), ("--split-by", "z", "--bins")
    figures["lensing-safe, over plain"] = stack(count, *safe)[0] / plain
    hardened = stack(count, "--filters", "hardened", "--beam", 1.6)[0]
    figures["hardened, over lensing-safe"] = hardened / plain / figures["lensing-safe, over plain"]
    edges = ",".join(f"{edge:g}" for edge in np.linspace(0, 1, 11))
    figures["ten bins, over plain"] = stack(count, *split, edges)[0] / plain
    figures["analytic adds, s"] = stack(count, "--covariance", "analytic")[0] - plain
    for objects in (count // 119, count):
        flags = "--covariance", "simulations", "--n-sims", n_sims
        added = stack(objects, *flags, repeats=1)[0] - stack(objects)[0]
        figures[f"{n_sims} realisations add for {objects:,} objects, s"] = added


def several_maps(patch, wide, peer, figures):
    """Whole commands, on stored legs and a FITS catalog."""
    catalog, legs = patch.folder / "catalog.fits", patch.legs
    Table.from_pandas(patch.positions(round(LSST * patch.area))).write(catalog)
    runs = {"one": [], "four": []}
    for _ in range(3):
        for name, flags in (("one", ()), ("four", ("--compare", legs) * 3)):
            with tempfile.TemporaryDirectory(dir=patch.folder) as out:
                runs[name].append(command("stack", legs, catalog, "--out", out, *flags)[0])
    figures["four maps in one run, over four runs"] = min(runs["four"]) / (4 * min(runs["one"]))


def others(patch, wide, peer, figures):
    figures["--help, s"] = min(command("--help")[0] for _ in range(5))
    figures["forecast, s"] = command("forecast", "--out", patch.folder / "forecast")[0]
    tau = patch.folder / "tau.zarr"
    figures["reconstruct, s"] = command("reconstruct", patch.map, "--beam", 1.6, "--out", tau)[0]
    uncompiled = {"NUMBA_CACHE_DIR": str(patch.folder / "numba")}
    figures["demo, compiling, s"] = command("demo", "--out", patch.folder / "demo", **uncompiled)[0]


def plot_scaling(pool, patch, counts, path):
    """A peer is timed while that takes under a minute, and extended in proportion from there."""
    figure = Figure((5.4, 4), layout="constrained")
    ax = figure.subplots()
    for name, most in (("thumbnails", 1e3), ("radial_sum", 1e5)):
        timed = [count for count in counts if count <= most]
        seconds = [peer_seconds(pool, name, patch, count) for count in timed]
        (line,) = ax.loglog(timed, seconds, "o-", label=f"pixell {name}")
        rest = np.array(counts[len(timed) - 1 :])
        ax.loglog(rest, seconds[-1] * rest / timed[-1], ":", color=line.get_color())
    seconds = [best(lambda n=n: ds.stack(patch.legs, patch.catalog(n, 0.75)), 2) for n in counts]
    ax.loglog(counts, seconds, "ko-", label="daskscreen stack")
    ax.set(xlabel="objects", ylabel=f"seconds on {CORES} cores, legs already filtered")
    ax.legend(frameon=False, title="dotted: extended in proportion", title_fontsize="small")
    figure.savefig(path, dpi=130)


def main(argv=None):
    parts = {
        part.__name__: part for part in (photometry, filtering, commands, several_maps, others)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--side", type=float, default=10, help="of the dense patch, in degrees")
    parser.add_argument("--plot", type=Path, help="also plot time against catalog size, here")
    given = parser.parse_args(argv)
    warnings.simplefilter("ignore", ds.InputWarning)
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(CORES, get_context("spawn")) as pool,
    ):
        patch, wide = (Patch(Path(name) / str(n), n * given.side) for n in (1, 6))
        count = round(400 * given.side**2)

        def peer():
            return peer_seconds(pool, "radial_sum", patch, count) / count

        figures = {"radial_sum, µs an object": 1e6 * peer()}
        figures["thumbnails, µs an object"] = (
            1e6 * peer_seconds(pool, "thumbnails", patch, 200) / 200
        )
        for part in given.only:
            os.sync()  # The last part's files are not written out on this one's time.
            parts[part](patch, wide, peer, figures)
        if given.plot:
            counts = [10**power for power in range(3, 9) if 10**power <= 100 * given.side**6]
            plot_scaling(pool, patch, counts, given.plot)
    print(
        json.dumps({k: float(f"{v:.4g}") for k, v in figures.items()}, indent=1, ensure_ascii=False)
    )
    return figures


if __name__ == "__main__":
    main()
