"""One case of `benchmarks.against`: JSON in, JSON out. It uses only what every release exports."""

import json
import os
import subprocess
import sys
import time
import timeit
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client

import daskscreen as ds


def objects(bounds, count, seed):
    """Uniform positions between the bounds of RA and of sin Dec."""
    rng = np.random.default_rng(seed)
    ra = rng.uniform(*bounds[0], count)
    dec = np.degrees(np.arcsin(rng.uniform(*bounds[1], count)))
    return pd.DataFrame({"ra": ra, "dec": dec}, copy=False)


def peak_gigabytes():
    """This process's peak memory since the last call."""
    kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    Path("/proc/self/clear_refs").write_text("5")
    return kilobytes / 1e6


def timed(*inputs, **options):
    start = time.perf_counter()
    result = ds.stack(*inputs, **options)
    return time.perf_counter() - start, result


def warm():
    """Compile the kernels that the long cases use."""
    for density in (0.01, 5):
        ds.simulate("sky", ra_range=(0, 4), dec_range=(0, 4), density=density, overwrite=True)
        mask = ds.open_map("sky/map.fits")["I"].values < np.inf
        mask[200:206, 200:206] = False
        simulated, hardened = {"covariance": "simulations", "n_sims": 2}, {"filters": "hardened"}
        for options in ({}, simulated, simulated | hardened | {"beam": 1.6, "mask_sources": 6}):
            result = ds.stack("sky/map.fits", "sky/catalog.parquet", mask=mask, **options)
    return {}, result


def best(*inputs, repeats=10, **options):
    """The least seconds of some stacks, after one that loads the kernels, and their result."""
    os.sync()
    _, result = timed(*inputs, **options)
    return min(timed(*inputs, **options)[0] for _ in range(repeats)), result


def stack(sky, catalog, **options):
    """Each version stacks on the legs that it has stored itself."""
    ds.filter_map(sky, "legs.zarr")
    seconds, result = best("legs.zarr", catalog, **options)
    return {"s": seconds}, result


def once(sky, catalog, **options):
    """The whole job, with nothing in scratch."""
    seconds, result = timed(sky, catalog, **options)
    return {"s": seconds}, result


def one_sky(sky, catalog, count=4, **options):
    """What each simulated sky adds to a stack whose legs are in scratch."""
    timed(sky, catalog, scratch="scratch", **options)
    plain, result = timed(sky, catalog, scratch="scratch", **options)
    options |= {"scratch": "scratch", "covariance": "simulations", "n_sims": count}
    return {"s": (timed(sky, catalog, **options)[0] - plain) / count}, result


def second_map(skies, catalog):
    """Each map is stacked once. All but the first find the catalog's work in scratch."""
    stores = [f"legs-{n}.zarr" for n in range(len(skies))]
    for sky, store in zip(skies, stores, strict=True):
        ds.filter_map(sky, store)
    os.sync()
    runs = [timed(store, catalog, estimator="ti", scratch="scratch") for store in stores]
    return {"s": min(seconds for seconds, _ in runs[1:])}, runs[-1][1]


def ksz(sky, catalog, few):
    """The pass over the catalog: a stack, less one that has `few` objects on the same sky."""
    ds.import_map(sky, "map.zarr")
    options = {"estimator": "ksz", "velocity": "velocity"}
    os.sync()
    runs = [[timed("map.zarr", rows, **options) for rows in (few, catalog)] for _ in range(10)]
    fixed, whole = np.min([[seconds for seconds, _ in pair] for pair in runs], axis=0)
    return {"s": whole - fixed}, runs[0][1][1]


def command(sky, catalog):
    line = [sys.executable, "-m", "daskscreen", "stack", sky, catalog, "--out"]
    times = [
        timeit.timeit(
            lambda o=out: subprocess.run([*line, o], check=True, capture_output=True), number=1
        )
        for out in ("first", "out")
    ]
    return {"s": min(times)}, ds.open_result("out/result.zarr")


def simulations(sky, catalog, count):
    plain = min(timed(sky, catalog)[0] for _ in range(2))
    seconds, result = timed(sky, catalog, covariance="simulations", n_sims=count)
    return {f"{count} skies add, s": seconds - plain}, result


def survey(sky, tiles, counts, skies=0, **options):
    """The whole job on two workers. With `skies`, a simulated covariance on legs in scratch."""
    catalog = dd.from_map(objects, tiles, counts, range(len(tiles)), meta={"ra": "f8", "dec": "f8"})
    cluster = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "4GB"}
    with Client(**cluster, host="127.0.0.1", dashboard_address=None) as client:
        if skies:
            timed(sky, catalog.partitions[len(tiles) // 2], scratch="scratch")
            options |= {"covariance": "simulations", "n_sims": skies}
        seconds, result = timed(sky, catalog, scratch="scratch", **options)
        return {"s": seconds, "GB a worker": max(client.run(peak_gigabytes).values())}, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", ds.InputWarning)
    given = json.load(sys.stdin)
    figures, result = globals()[given.pop("case")](**given)
    found = {"figures": figures, "package": ds.__file__}
    for name in ("profile", "error"):
        parts = [result[own].values.ravel() for own in (name, f"split_{name}") if own in result]
        found[name] = np.concatenate(parts).tolist()
    print(json.dumps(found))
