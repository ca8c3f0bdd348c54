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
from distributed import Client, get_task_stream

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
    ds.simulate("sky", ra_range=(0, 4), dec_range=(0, 4), density=5)
    mask = ds.open_map("sky/map.fits")["I"].values < np.inf
    mask[200:206, 200:206] = False
    options = {"mask": mask, "covariance": "simulations", "n_sims": 2}
    return {}, ds.stack("sky/map.fits", "sky/catalog.parquet", **options)


def stack(sky, catalog):
    """Each version stacks on the legs that it has stored itself."""
    ds.filter_map(sky, "legs.zarr")
    os.sync()
    result = ds.stack("legs.zarr", catalog)
    times = timeit.repeat(lambda: ds.stack("legs.zarr", catalog), number=1, repeat=10)
    return {"s": min(times)}, result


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
    return {f"{count} add, s": seconds - plain}, result


def survey(sky, tiles, counts):
    """A realisation's time is half that of two, from the first task that draws a sky."""
    catalog = dd.from_map(objects, tiles, counts, range(len(tiles)), meta={"ra": "f8", "dec": "f8"})
    cluster = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "4GB"}
    with Client(**cluster, host="127.0.0.1", dashboard_address=None) as client:
        seconds, result = timed(sky, catalog, scratch="scratch")
        figures = {"s": seconds, "GB a worker": max(client.run(peak_gigabytes).values())}
        with get_task_stream() as stream:
            total, _ = timed(sky, catalog, scratch="scratch", covariance="simulations", n_sims=2)
    spans = [(str(task["key"]), span) for task in stream.data for span in task["startstops"]]
    first = min(span["start"] for key, span in spans if key.startswith(("synthesis", "in_memory")))
    one = (max(span["stop"] for _, span in spans) - first) / 2
    return figures | {"one realisation, s": one, "stack with two, s": total}, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", ds.InputWarning)
    given = json.load(sys.stdin)
    figures, result = globals()[given.pop("case")](**given)
    figures |= {name: result[name].values.tolist() for name in ("profile", "error")}
    print(json.dumps(figures))
