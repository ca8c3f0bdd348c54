"""The whole LSST job on a local cluster: ACT's grid, filtered, and stacked on 1.62 billion rows.

The mask keeps 13,000 deg² and a border, with one 3′ hole in each square degree. `--scale` shrinks
the area, and the rows with it.
"""

import argparse
import itertools
import json
import math
import os
import pickle
import shutil
import tempfile
import time
import warnings
from collections import defaultdict, namedtuple
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, get_task_stream

import daskscreen as ds
from daskscreen.io.fields import blocks
from daskscreen.io.layout import CHUNK, map_dataset
from daskscreen.physics.grid import Grid
from daskscreen.physics.spectra import experiment
from daskscreen.sky.gaussian import SkyModel
from daskscreen.tasks.cluster import reporting
from daskscreen.tasks.scratch import Scratch
from daskscreen.tasks.workspace import Workspace

ROWS, AREA, GIGABYTES = 1.62e9, 13_000, 30
META = {"ra": "f8", "dec": "f8"}
# Assumed in the projection: the scheduler's time for a task, and the shared disk's GB/s.
TASK_SECONDS, DISK_SPEED = 1e-3, 10

Step = namedtuple("Step", "label seconds tasks gigabytes")


class Survey:
    def __init__(self, folder, scale):
        self.folder, side = folder, math.sqrt(scale)
        self.grid = grid = Grid.covering((0, 360 * side), (-63 * side, 23 * side), 0.5)
        self.rows, border = round(ROWS * scale), 120
        self.inner = slice(border, grid.shape[0] - border)
        strip = grid.areas()[self.inner].sum() * math.degrees(1) ** 2
        self.columns = slice(border, border + round(AREA * scale / strip))

    def write_map(self):
        grid, space = self.grid, Workspace(Scratch(self.folder / "sky"))
        sky = SkyModel.split(grid, experiment("act").observed(5950)).draw(space, [0])
        values = da.from_array(sky, (CHUNK, -1), meta=np.empty((0, 0), np.float32))
        mask = values.map_blocks(partial(_mask, grid, self.columns.stop + 120), dtype=np.uint8)
        ds.import_map(map_dataset(grid, {"I": values, "mask": mask}), self.folder / "map.zarr")
        shutil.rmtree(space.folder)

    def catalog(self, rows):
        """A partition for each tile of the footprint."""
        boxes = [
            [
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(tile, (self.inner, self.columns), strict=True)
            ]
            for tile in itertools.product(*(blocks(n, CHUNK) for n in self.grid.shape))
        ]
        boxes = [box for box in boxes if all(part.start < part.stop for part in box)]
        areas = np.array([self.grid.areas()[y].sum() * (x.stop - x.start) for y, x in boxes])
        counts = np.diff(np.round(np.cumsum([0, *areas]) * rows / areas.sum())).astype(int)
        return dd.from_map(
            partial(_objects, self.grid), boxes, counts, range(len(boxes)), meta=META
        )

    def scattered(self, rows, partitions):
        """Partitions that each cover the whole footprint."""
        draw = partial(_objects, self.grid, (self.inner, self.columns), rows // partitions)
        return dd.from_map(draw, range(partitions), meta=META)

    def stack(self, catalog, **options):
        start = time.perf_counter()
        result = ds.stack(
            self.folder / "map.zarr", catalog, scratch=self.folder / "scratch", **options
        )
        return time.perf_counter() - start, result


def _mask(grid, width, band, block_id=None):
    keep, rng = np.zeros(band.shape, np.uint8), np.random.default_rng(block_id[0])
    keep[:, :width] = 1
    cos = math.cos(math.radians(grid.dec(block_id[0] * CHUNK + len(band) / 2)))
    y, x = np.ogrid[-6:7, -14:15]
    hole = np.nonzero(np.hypot(y, x * cos) < 6)
    for _ in range(round(len(band) * width * cos / 120**2) if len(band) > 13 else 0):
        keep[hole[0] + rng.integers(len(band) - 13), hole[1] + rng.integers(width - 29)] = 0
    return keep


def _objects(grid, box, count, seed):
    rng = np.random.default_rng(seed)
    heights = np.sin(np.radians(grid.dec([box[0].start - 0.5, box[0].stop - 0.5])))
    ra = rng.uniform(*np.sort(grid.ra([box[1].start - 0.5, box[1].stop - 0.5])), count)
    return pd.DataFrame(
        {"ra": ra, "dec": np.degrees(np.arcsin(rng.uniform(*heights, count)))}, copy=False
    )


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

    def peak():
        kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        Path("/proc/self/clear_refs").write_text("5")
        return kilobytes / 1e6

    return max(client.run(peak).values())


@contextmanager
def steps(client):
    """Records each graph's label, wall time, task times and peak memory."""
    record = []

    @contextmanager
    def step(label):
        start = time.perf_counter()
        with get_task_stream() as stream:
            yield lambda done, total: None
        spans = (span for task in stream.data for span in task["startstops"])
        tasks = [span["stop"] - span["start"] for span in spans if span["action"] == "compute"]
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
    shutil.rmtree(survey.folder / "scratch")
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
    draw = partial(_objects, survey.grid, (slice(150, 160), slice(150, 160)), 10)

    def schedule(expression, keys, **_):
        if (tasks := len(expression.__dask_graph__())) < partitions:
            return dask.get(expression, keys)
        size = len(pickle.dumps(expression)) / 1e6
        seconds = time.perf_counter() - start
        figures[f"graph of {partitions:,} partitions"] = {"s": seconds, "tasks": tasks, "MB": size}
        raise StopIteration

    with dask.config.set(scheduler=schedule), suppress(StopIteration):
        survey.stack(dd.from_map(draw, range(partitions), meta=META))


def realisation(survey, figures):
    with cluster(2, survey.folder) as client, steps(client) as record:
        survey.stack(survey.catalog(survey.rows), covariance="simulations", n_sims=2)
        figures["two realisations"] = by_label(record)


def main(argv=None):
    parts = {part.__name__: part for part in (tenth, order, graph, realisation, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--folder", help="where to work; the temporary folder by default")
    parser.add_argument("--also", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--rounds", type=int, default=3, help="of one worker against two")
    given, figures = parser.parse_args(argv), {}
    parts["workers"] = partial(workers, rounds=given.rounds)
    warnings.simplefilter("ignore", ds.InputWarning)
    warnings.filterwarnings("error", "Sending large graph")
    with tempfile.TemporaryDirectory(dir=given.folder) as name:
        if (free := shutil.disk_usage(name).free / 1e9) < GIGABYTES * given.scale:
            parser.error(
                f"{name} has {free:.0f} GB free, of the {GIGABYTES * given.scale:.0f} needed"
            )
        survey = Survey(Path(name), given.scale)
        survey.write_map()
        os.sync()  # The map is not written out on the run's time.
        for part in (full_run, *map(parts.get, given.also)):
            found = {}
            part(survey, found)
            print(json.dumps(found, indent=1), flush=True)
            figures |= found
    return figures


if __name__ == "__main__":
    main()
