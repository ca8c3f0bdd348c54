"""The whole LSST job on a local cluster: ACT's grid, filtered, and stacked on 1.62 billion rows.

The mask keeps 13,000 deg² and a border, with one 3′ hole in each square degree. `--scale` shrinks
the area, and the rows with it. The part `bucket` needs SeaweedFS's `weed` and the extra s3.
"""

import argparse
import itertools
import json
import math
import os
import shutil
import tempfile
import threading
import time
import warnings
from collections import defaultdict, namedtuple
from contextlib import chdir, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import psutil
from astropy.table import Table
from distributed import Client, get_task_stream
from pixell import enmap

import daskscreen as ds
from benchmarks.inputs import META, ROWS, Survey, bounds
from benchmarks.object_store import object_store
from benchmarks.one_case import objects, peak_gigabytes, warm
from benchmarks.speed import bare_transforms, command
from daskscreen.io.catalogs.parquet import write_catalog
from daskscreen.sky import monte_carlo
from daskscreen.storage.fields import ChunkFiles
from daskscreen.storage.layout import CHUNK
from daskscreen.storage.locations import Location
from daskscreen.storage.outputs import publish
from daskscreen.tasks import side_by_side, workspace
from daskscreen.tasks.cluster import compute, reporting
from daskscreen.tasks.scratch import Scratch, Usage

PARQUET_ROWS, SPARSE_ROWS, GIGABYTES = 4e8, 1.4e7, 30
# Assumed in the projections: the scheduler's time for a task, and the GB/s of the shared storage.
TASK_SECONDS, DISK_SPEED = 1e-3, 10

Step = namedtuple("Step", "label seconds tasks gigabytes")


def cluster(workers, folder):
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit="4GB",
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=folder,
    )


def peak_memory(client):
    """The largest worker's peak since the last call, in GB."""
    return max(client.run(peak_gigabytes).values())


def task_seconds(stream):
    spans = (span for task in stream.data for span in task["startstops"])
    return [span["stop"] - span["start"] for span in spans if span["action"] == "compute"]


@contextmanager
def steps(client):
    """Records each graph's label, wall time, task times and peak memory."""
    record = []

    @contextmanager
    def step(label):
        start = time.perf_counter()
        with get_task_stream() as stream:
            yield lambda done, total: None
        tasks = task_seconds(stream)
        record.append(Step(label, time.perf_counter() - start, tasks, peak_memory(client)))

    with reporting(step):
        yield record


def by_label(record):
    found = defaultdict(list)
    for step in record:
        found[step.label].append(step)
    return {
        label: {
            "s": sum(step.seconds for step in some),
            "tasks": sum(len(step.tasks) for step in some),
            "longest task, s": max(max(step.tasks, default=0) for step in some),
            "GB a worker": max(step.gigabytes for step in some),
        }
        for label, some in found.items()
    }


def projection(record, cores, gigabytes):
    """Each graph takes as long as its share of the work, its longest task, or its scheduling."""
    graphs = [step.tasks for step in record if step.tasks]
    limits = np.array([[sum(t) / cores, max(t), len(t) * TASK_SECONDS] for t in graphs])
    names = ["work", "longest tasks", "scheduler"]
    seconds = {
        name: limits.max(axis=1)[limits.argmax(axis=1) == n].sum() for n, name in enumerate(names)
    }
    return {
        name: round(value, 1)
        for name, value in (seconds | {"disk": gigabytes / DISK_SPEED}).items()
    }


def full_run(survey, figures):
    with cluster(2, survey.folder) as client, steps(client) as record:
        written = client.run(lambda: psutil.Process().io_counters().write_chars)
        seconds, result = survey.stack(survey.catalog(survey.rows))
        after = client.run(lambda: psutil.Process().io_counters().write_chars)
        figures["full run"] = {"s": seconds, "GB a worker": max(step.gigabytes for step in record)}
        sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    gigabytes = (sum(after.values()) - sum(written.values())) / 1e9
    tasks = [seconds for step in record for seconds in step.tasks]
    figures["full run"] |= {
        "rows": result["n_input"].item(),
        "used": result["n_used"].item(),
        "largest |profile| / error": float(abs(result["profile"] / result["error"]).max()),
        "steps": by_label(record),
        "outside the graphs, s": seconds - sum(step.seconds for step in record),
        "tasks": len(tasks),
        "task seconds": sum(tasks),
        "GB written": gigabytes,
        "GB sent between workers": sum(sent.values()) / 1e9,
    }
    # What is written is read about once, and the map three times.
    moved = 2 * gigabytes + 3 * 5e-9 * survey.grid.size
    figures["projection, s"] = {cores: projection(record, cores, moved) for cores in (100, 1000)}


def _from_the_start(survey, count, rows):
    shutil.rmtree(survey.folder / "scratch", ignore_errors=True)
    os.sync()
    with cluster(count, survey.folder) as client, steps(client) as record:
        return survey.stack(survey.catalog(rows))[0], record


def workers(survey, figures, rounds):
    """Full runs on one worker and on two, in turn, since a shared machine's speed drifts."""
    times = {1: [], 2: []}
    for _, count in itertools.product(range(rounds), times):
        times[count].append(_from_the_start(survey, count, survey.rows)[0])
    figures["full runs by workers, s"] = times
    figures["2 workers against 1, best over best"] = min(times[1]) / min(times[2])


def tenth(survey, figures):
    seconds, record = _from_the_start(survey, 2, survey.rows // 10)
    figures["a tenth of the rows"] = {"s": seconds, "steps": by_label(record)}


def order(survey, figures):
    rows = round(survey.rows / 16.2)
    catalogs = {
        "sky order": survey.catalog(rows).repartition(npartitions=34),
        "random order": survey.scattered(rows, 34),
    }
    with cluster(2, survey.folder) as client:
        for name, catalog in catalogs.items():
            catalog.to_parquet(survey.folder / name, write_index=False, use_dictionary=False)
            seconds, _ = survey.stack(survey.folder / name)
            figures[f"{rows:,} rows in {name}"] = {"s": seconds, "GB a worker": peak_memory(client)}
            shutil.rmtree(survey.folder / name)


def graph(survey, figures):
    """Up to the moment when the stack's graph is whole and ready to be sent."""
    partitions, start = max(round(10_000 * survey.rows / ROWS), 100), time.perf_counter()
    draw = partial(objects, bounds(survey.grid, (slice(150, 160), slice(150, 160))), 10)

    def schedule(expression, keys, **_):
        if (tasks := len(expression.__dask_graph__())) < partitions:
            return dask.get(expression, keys)
        size = len(cloudpickle.dumps(expression)) / 1e6
        seconds = time.perf_counter() - start
        figures[f"graph of {partitions:,} partitions"] = {"s": seconds, "tasks": tasks, "MB": size}
        raise StopIteration

    with dask.config.set(scheduler=schedule), suppress(StopIteration):
        survey.stack(dd.from_map(draw, range(partitions), meta=META))


def cpu_seconds():
    """Of this process, which holds the scheduler too, and of its living children, by kind."""
    found = defaultdict(float, {"client": time.process_time()})
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            found["store" if child.name() == "weed" else "workers"] += sum(child.cpu_times()[:2])
    return found


@contextmanager
def timed(figures):
    before, start = cpu_seconds(), time.perf_counter()
    yield
    figures["s"] = time.perf_counter() - start
    figures["CPU s"] = {kind: now - before[kind] for kind, now in cpu_seconds().items()}


def write_rows(survey, rows, folder):
    """Parquet files in sky order, as import-catalog writes them."""
    frame = survey.catalog(rows)
    parts = min(math.ceil(rows / 3e6), frame.npartitions)
    write_catalog(frame.repartition(npartitions=parts), folder).compute()
    os.sync()


def forget(folder):
    """Drop a folder's files from the page cache, so that they are read from the disk."""
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def parquet(survey, figures):
    rows, folder = round(survey.rows * PARQUET_ROWS / ROWS), survey.folder / "rows"
    write_rows(survey, rows, folder)
    with cluster(2, survey.folder) as client:
        survey.stack(survey.catalog(rows // 1000))  # This filters the map, unless that is done.
        forget(folder)
        peak_memory(client)
        with timed(found := {}):
            _, result = survey.stack(folder)
        found |= {"GB a worker": peak_memory(client), "rows": result["n_input"].item()}
    found["GB of files"] = sum(path.stat().st_size for path in folder.iterdir()) / 1e9
    figures["rows from parquet, with the legs filtered"] = found
    shutil.rmtree(folder)


def bucket(survey, figures, rounds):
    """A tenth of the survey, from its map and its files to its plots: on disk, then in a bucket."""
    with tempfile.TemporaryDirectory(dir=survey.folder) as name:
        tenth = Survey(Path(name), survey.scale / 10)
        tenth.write_map()
        write_rows(tenth, tenth.rows, tenth.folder / "rows")
        with object_store(tenth.folder / "server", "survey") as traffic:
            places, runs = (
                {"disk": tenth.folder, "bucket": Location("s3://survey")},
                defaultdict(list),
            )
            ds.import_map(tenth.folder / "map.zarr", places["bucket"] / "map.zarr")
            publish(Location(tenth.folder / "rows"), places["bucket"] / "rows")
            for _, (kind, place) in itertools.product(range(rounds), places.items()):
                os.sync()
                with cluster(2, tenth.folder) as client:
                    before = traffic()
                    with timed(found := {}):
                        result = ds.stack(place / "map.zarr", place / "rows", out=place / "out")
                    found |= {name: now - before[name] for name, now in traffic().items()}
                    found |= {"GB a worker": peak_memory(client)}
                runs[kind].append(found | {"first ring": result["profile"][0, 0].item()})
                Scratch(place / "out").remove()
    best = {kind: min(some, key=lambda run: run["s"]) for kind, some in runs.items()}
    figures["a tenth of the survey"] = best | {
        "rounds, s": {kind: [run["s"] for run in some] for kind, some in runs.items()},
        "bucket over disk": best["bucket"]["s"] / best["disk"]["s"],
    }


def count_bytes():
    """On a worker: the bytes that it has read and written so far. Mapped chunks count by rows."""
    if not hasattr(read := ChunkFiles._read, "bytes"):

        def counted(files, box):
            for piece in read(files, box):
                counted.bytes += piece[0].nbytes
                yield piece

        ChunkFiles._read, counted.bytes = counted, 0
    io = psutil.Process().io_counters()
    return np.array([ChunkFiles._read.bytes + io.read_chars, io.write_chars])


def realisation(survey, figures, count=2):
    """Whole skies, one at a time so that each graph is timed alone, and a projection from them."""
    found, graphs, usages = {}, [], []

    def usage():
        usages.append(Usage())
        return usages[-1]

    def recorded(work, label):
        with get_task_stream() as stream:
            result = compute(work, label=label)
        if threading.current_thread() is not threading.main_thread():  # Each sky has its own.
            graphs.append(task_seconds(stream))
        return result

    @contextmanager
    def step(label):
        before = sum(client.run(count_bytes).values())
        with timed(times := {}):
            yield lambda done, total: None
        if label == "Simulating":
            read, written = (sum(client.run(count_bytes).values()) - before) / count / 1e9
            found.update({"s": times["s"] / count, "GB read": read, "GB written": written})
            found["CPU s"] = {kind: seconds / count for kind, seconds in times["CPU s"].items()}
            # A scheduler's heartbeats go on whatever it does, and do not grow with the skies.
            with timed(idle := {}):
                time.sleep(min(times["s"], 10))
            found["CPU s"]["client"] -= found["s"] * idle["CPU s"]["client"] / idle["s"]

    with (
        cluster(2, survey.folder) as client,
        reporting(step),
        dask.config.set({"daskscreen.scratch-limit": 0}),
        patch.object(monte_carlo, "MOST_PIXELS_IN_TASK", 0),
        patch.object(side_by_side, "Usage", usage),
        patch.object(workspace, "compute", recorded),
    ):
        catalog = survey.catalog(survey.rows)
        survey.stack(catalog, covariance="simulations", n_sims=count, pool=False)
        found["GB a worker"] = peak_memory(client)
    figures["one sky"] = found = found | {
        "GB of scratch at most": max(usage.peak for usage in usages) / 1e9,
        "graphs": len(graphs) / count,
        "tasks": sum(map(len, graphs)) / count,
        "task seconds": sum(map(sum, graphs)) / count,
        "longest tasks of its graphs, s": sum(map(max, graphs)) / count,
    }
    figures["projection of 128 skies on 1,000 cores"] = skies_projection(survey.grid, found)


def skies_projection(grid, sky, skies=128, cores=1000):
    """The time that each resource needs, were it the only limit. A run takes at least the most."""
    wanted = min(math.ceil(2 * cores / math.ceil(grid.shape[0] / CHUNK)), side_by_side.MOST_AT_ONCE)
    first, later = (
        min(wanted, int(side_by_side.SCRATCH_LIMIT / size))
        for size in (monte_carlo.BYTES_PER_PIXEL * grid.size, sky["GB of scratch at most"] * 1e9)
    )
    rounds = 1 + math.ceil(max(skies - first, 0) / later)
    limits = {
        "cores, s": skies * sky["task seconds"] / cores,
        "longest tasks, s": rounds * sky["longest tasks of its graphs, s"],
        "client and scheduler, s": skies * sky["CPU s"]["client"],
        "storage, s": skies * (sky["GB read"] + sky["GB written"]) / DISK_SPEED,
    }
    return limits | {
        "skies at once": [first, later],
        "GB of scratch": later * sky["GB of scratch at most"],
        "if all overlap, s": max(limits.values()),
        "if none does, s": sum(limits.values()),
    }


def pool(survey, figures):
    """What a pooled Monte Carlo covariance adds to the plain stack, with the legs filtered."""
    catalog = survey.catalog(survey.rows)
    with cluster(2, survey.folder) as client:
        # This filters the map, unless that is done.
        survey.stack(survey.catalog(survey.rows // 1000))
        plain, _ = survey.stack(catalog)
        seconds, result = survey.stack(catalog, covariance="simulations", pool=True, seed=1)
        figures["a pooled covariance"] = {
            "s more than the plain stack": seconds - plain,
            "skies": result.sizes["realisation"],
            "effective samples": result["n_samples"].item(),
            "GB a worker": peak_memory(client),
        }


def presets(survey, figures):
    """Full runs under the two filters that are safe from lensing."""
    times = {}
    for name in ("lensing-safe", "hardened"):
        with cluster(2, survey.folder) as client, steps(client) as record:
            options = {"filters": name, "beam": 1.6, "scratch": None}
            times[name], _ = survey.stack(survey.catalog(survey.rows), **options)
        most = max(step.gigabytes for step in record)
        figures[name] = {"s": times[name], "GB a worker": most, "steps": by_label(record)}
    figures["hardened over lensing-safe"] = times["hardened"] / times["lensing-safe"]


def reconstruction(survey, figures):
    with cluster(2, survey.folder) as client, timed(found := {}):
        sky, out = survey.folder / "map.zarr", survey.folder / "tau.zarr"
        ds.reconstruct(sky, out=out, beam=1.6, estimator="hardened", n_sims=2)
        found["GB a worker"] = peak_memory(client)
    figures["reconstruct"] = found
    shutil.rmtree(out)


def ksz(survey, figures):
    """The whole command for a sparse catalog, from FITS files, on threads."""
    sky, folder = ds.open_map(survey.folder / "map.zarr"), survey.folder / "ksz"
    folder.mkdir()
    enmap.write_map(str(folder / "map.fits"), ds.to_ndmap(sky["I"].where(sky["mask"] > 0)))
    rows = survey.scattered(round(SPARSE_ROWS * survey.scale), 1).compute()
    rows["velocity"] = np.random.default_rng(0).normal(0, 300, len(rows))
    Table.from_pandas(rows).write(folder / "galaxies.fits")
    os.sync()
    files = folder / "map.fits", folder / "galaxies.fits", "--out", folder / "out"
    seconds, gigabytes = command("stack", *files, "--estimator", "ksz", "--velocity", "velocity")
    figures[f"ksz of {len(rows):,} objects"] = {"s": seconds, "GB": gigabytes}
    shutil.rmtree(folder)


def transforms(survey, figures):
    """What a realisation needs at least: three transforms of all the rows, by ducc0 alone."""
    figures["three bare transforms, s"] = bare_transforms(survey, 5950, repeats=1)


def main(argv=None):
    others = tenth, order, parquet, graph, realisation, transforms, pool, bucket, presets
    others += reconstruction, ksz, workers
    parts = {part.__name__: part for part in others}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--folder", help="where to work; the temporary folder by default")
    parser.add_argument("--also", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--only", nargs="+", choices=parts, help="these, without the full run")
    parser.add_argument("--rounds", type=int, default=3, help="of each comparison of two runs")
    given, figures = parser.parse_args(argv), {}
    parts |= {part.__name__: partial(part, rounds=given.rounds) for part in (bucket, workers)}
    warnings.simplefilter("ignore", ds.InputWarning)
    warnings.filterwarnings("error", "Sending large graph")
    with tempfile.TemporaryDirectory(dir=given.folder) as name:
        if (free := shutil.disk_usage(name).free / 1e9) < GIGABYTES * given.scale:
            parser.error(
                f"{name} has {free:.0f} GB free, of the {GIGABYTES * given.scale:.0f} needed"
            )
        survey = Survey(Path(name), given.scale)
        with tempfile.TemporaryDirectory() as own, chdir(own):
            warm()  # No worker then compiles on the run's time.
        if given.only != ["bucket"]:
            survey.write_map()
        os.sync()  # The map is not written out on the run's time.
        for part in [full_run] * (not given.only) + [parts[n] for n in given.only or given.also]:
            found = {}
            part(survey, found)
            print(json.dumps(found, indent=1), flush=True)
            figures |= found
    return figures


if __name__ == "__main__":
    main()
