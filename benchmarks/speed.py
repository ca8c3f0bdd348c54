"""Speed beside the peers, all in one run on the same cores. Each time is the best of a few.

pixell's peers measure both legs with nine rings, in as many processes as there are cores. The
harmonic peer transforms the catalog with ducc0, as NaMaster does, on as many threads.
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
import pyarrow.parquet as pq
from astropy.table import Table
from matplotlib.figure import Figure
from pixell import enmap, pointsrcs, reproject
from scipy.signal.windows import tukey

import daskscreen as ds
from benchmarks.inputs import BOSS, LSST, Patch

CORES = len(os.sched_getaffinity(0))
ARCMIN = np.radians(1 / 60)
# The default filters' bands, the rings' edges and the radius of T_L's disk.
LARGE_LMAX, LMAX = 2150, 5950
EDGES, DISK = np.r_[0, np.linspace(1, 6, 9)] * ARCMIN, 6 * np.sqrt(2) * ARCMIN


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
        "run = subprocess.run(sys.argv[1:], capture_output=True, text=True);"
        "run.returncode and sys.exit(run.stderr);"
        "print(time.perf_counter() - start, resource.getrusage(-1).ru_maxrss / 1e6)"
    )
    line = [sys.executable, "-c", measure, sys.executable, "-m", "daskscreen", *map(str, words)]
    return tuple(map(float, subprocess.check_output(line, env=os.environ | environment).split()))


def _peer_seconds(name, legs, wcs, rows):
    legs, places = enmap.ndmap(legs, wcs), np.radians([rows["dec"], rows["ra"]])
    if name == "thumbnails":
        return best(
            lambda: reproject.thumbnails(legs, places.T, r=8.5 * ARCMIN, res=0.25 * ARCMIN), 1
        )
    # One call for both legs is its fastest use. A tenth ring completes the large leg's disk.
    edges = np.r_[EDGES, DISK]
    return best(lambda: pointsrcs.radial_sum(legs, places, edges), 3)


def peer_seconds(pool, name, patch, count):
    """The time that a peer takes on all the cores, with its maps already in memory."""
    stored = ds.open_map(patch.legs)
    legs = np.stack([stored["large"].values, stored["small"].values])
    wcs = enmap.read_map_geometry(str(patch.map))[1]
    rows = patch.positions(count, 0.75)
    shares = [pool.submit(_peer_seconds, name, legs, wcs, rows[n::CORES]) for n in range(CORES)]
    return max(share.result() for share in shares)


def _circles(dec, circle, first_ra=0.0):
    """A map's rows as whole circles of so many pixels, in ducc0's terms."""
    return {
        "theta": np.radians(90 - dec),
        "nphi": np.full(len(dec), circle, np.uint64),
        "phi0": np.full(len(dec), np.radians(first_ra)),
        "ringstart": np.arange(len(dec), dtype=np.uint64) * circle,
        "spin": 0,
        "nthreads": CORES,
    }


def bare_transforms(patch, large=LARGE_LMAX, repeats=2):
    """ducc0 alone, on arrays in memory: one analysis, and the two legs' syntheses."""
    dec, circle = np.arange(*patch.box["dec_range"], 1 / 120), 360 * 120
    rings = _circles(dec, circle)
    sky = np.random.default_rng(0).standard_normal((1, len(dec) * circle), np.float32)

    def work():
        alm = ducc0.sht.adjoint_synthesis(map=sky, lmax=LMAX, **rings)
        ducc0.sht.synthesis(alm=alm, lmax=LMAX, **rings)
        ducc0.sht.synthesis(alm=alm[:, : (large + 1) * (large + 2) // 2], lmax=large, **rings)

    return best(work, repeats)


def _harmonics(leg, lmax):
    """The a_ℓm of a stored leg. It is faded to 0 over its outer half degree, lest it ring."""
    leg = leg.sortby("ra")
    ra, dec = leg["ra"].values, leg["dec"].values
    circle = round(360 * (len(ra) - 1) / np.ptp(ra))
    rows = np.zeros((len(dec), circle), np.float32)
    down, across = (tukey(len(axis), 1 / np.ptp(axis)) for axis in (dec, ra))
    area = np.cos(np.radians(dec)) * (2 * np.pi / circle) ** 2
    rows[:, : len(ra)] = leg.values * np.outer(down * area, across)
    rings = _circles(dec, circle, ra[0])
    return ducc0.sht.adjoint_synthesis(map=rows.reshape(1, -1), lmax=lmax, **rings)


def _ring_windows(edges, lmax):
    """The mean of P_ℓ(cos θ) between each two radii, over (ring, ℓ)."""
    x = np.cos(edges)
    legendre = np.polynomial.legendre.legvander(x, lmax + 1)
    below = np.column_stack([np.zeros(len(x)), legendre[:, :-2]])
    integrals = (legendre[:, 1:] - below) / (2 * np.arange(lmax + 1) + 1)
    return np.diff(integrals, axis=0) / np.diff(x)[:, None]


def _degrees(lmax):
    """The ℓ of each coefficient, in ducc0's order."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int16) for m in range(lmax + 1)])


def harmonic_peer(legs, catalog, spare=0):
    """The TI profile from the catalog's harmonics, its seconds, and those of the adjoint alone.

    With c_ℓm = Σ T_L·Y*_ℓm over the objects, the profile is −Σ_ℓm ring_ℓ·c*_ℓm·T_S,ℓm / Σ T_L².
    The legs' harmonics are made before the clock starts, and the peer gives no errors. Cutting
    the legs to a patch widens their bands, so its profile is exact only with `spare` multipoles.
    """
    lmax, large_lmax = LMAX + spare, LARGE_LMAX + spare
    stored, ell, rings = ds.open_map(legs), _degrees(lmax), _ring_windows(EDGES, lmax)
    disk = _ring_windows([0, DISK], large_lmax)[0, _degrees(large_lmax)]
    large = _harmonics(stored["large"], large_lmax) * disk.astype(np.float32)
    small = _harmonics(stored["small"], lmax)
    small[:, lmax + 1 :] *= 2  # Each m above 0 stands for −m too.

    start, how = time.perf_counter(), {"spin": 0, "epsilon": 1e-4, "nthreads": CORES}
    rows = pq.read_table(catalog, columns=["ra", "dec"])
    places = np.radians(np.column_stack([90 - rows["dec"].to_numpy(), rows["ra"].to_numpy()]))
    t_large = ducc0.sht.synthesis_general(alm=large, lmax=large_lmax, loc=places, **how)
    before = time.perf_counter()
    weights = ducc0.sht.adjoint_synthesis_general(map=t_large, lmax=lmax, loc=places, **how)
    adjoint = time.perf_counter() - before
    by_degree = np.bincount(ell, (weights.conj() * small).real[0])
    profile = -(rings @ by_degree) / np.sum(t_large**2, dtype=float)
    return profile, time.perf_counter() - start, adjoint


def harmonics(patch, wide, peer, figures):
    count = round(LSST * patch.area)
    legs, catalog = patch.legs, patch.imported(count, 0.75)
    _, seconds, adjoint = harmonic_peer(legs, catalog)
    profile, *_ = harmonic_peer(legs, catalog, spare=1000)
    ours = ds.stack(legs, catalog, estimator="ti").isel(estimator=0)
    shift = float(abs((profile - ours["profile"]) / ours["error"]).max())
    if not shift < 0.01:
        raise RuntimeError(f"The harmonic peer is {shift:.2g}σ from our profile.")
    own = best(lambda: ds.stack(legs, catalog, estimator="ti"))
    figures["harmonic peer, ns an object"] = 1e9 * seconds / count
    figures["harmonic peer, shift in σ"] = shift
    figures["dense stack, times the harmonic peer"] = seconds / own
    figures["dense stack, times its adjoint transform alone"] = adjoint / own


def photometry(patch, wide, peer, figures):
    count = round(BOSS * wide.area)
    sparse = wide.catalog(count, 0.75)
    seconds = best(lambda: ds.stack(wide.legs, sparse))
    figures["sparse stack, times the peer"] = peer() * count / seconds
    seconds = best(lambda: ds.photometry(wide.legs, sparse).compute())
    figures["sparse photometry, µs an object"] = 1e6 * seconds / count
    figures["sparse photometry, times the peer"] = peer() * count / seconds

    count = round(LSST * patch.area)
    scattered, dense = patch.catalog(count, 0.75), patch.imported(count, 0.75)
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
        figures[f"filtering {some.side:g}°, over bare ducc0"] = seconds / bare_transforms(some)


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
    every = photometry, harmonics, filtering, commands, several_maps, others
    parts = {part.__name__: part for part in every}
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
