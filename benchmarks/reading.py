"""Time and memory of reading a catalog, at one size and at ten times that.

Each read sums `ra` and `dec` on one thread of a new process. Times are CPU seconds. Memory is
the rise of that process's size once the libraries are loaded. The smaller catalog fills one
partition.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits
from pyarrow import csv

from daskscreen.io.catalogs import read_catalog

ROWS = 3_000_000
FORMATS = ("parquet", "fits", "csv")


def write(path: Path, rows: int, repeats: int) -> None:
    """The same random rows, `repeats` times over."""
    rng = np.random.default_rng(0)
    ra, dec, z = rng.uniform([0, -60, 0], [360, 20, 2], (rows, 3)).round(6).T
    table = pa.table({"id": np.arange(rows), "ra": ra, "dec": dec, "z": z})
    if path.suffix == ".fits":
        records = np.rec.fromarrays([np.arange(rows), ra, dec, z], ">i8,>f8,>f8,>f8")
        records.dtype.names = table.column_names
        header = fits.BinTableHDU(records[:1].copy()).header
        header["NAXIS2"] = rows * repeats
        with path.open("wb") as file:
            file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
            file.writelines([records.tobytes()] * repeats)
            file.write(bytes(-file.tell() % 2880))
        return
    with (csv.CSVWriter if path.suffix == ".csv" else pq.ParquetWriter)(path, table.schema) as out:
        for _ in range(repeats):
            out.write_table(table)


def read(path: Path) -> tuple[float, float, float]:
    """Seconds to open, seconds to read, and megabytes."""
    dask.delayed(sum)([]).compute(scheduler="sync")  # dask imports much on its first use.
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    frame = read_catalog(path)[["ra", "dec"]]
    opened = time.process_time()
    sums = frame.map_partitions(
        lambda rows: rows.ra.values.sum() + rows.dec.values.sum(), meta=(None, "f8")
    )
    sums.compute(scheduler="sync")
    done.set()
    return opened - start, time.process_time() - opened, (max(sizes) - sizes[0]) / 1e6


def read_with_pyarrow(path: Path) -> float:
    start = time.process_time()
    file = pq.ParquetFile(path)
    for group in range(file.num_row_groups):
        table = file.read_row_group(group, ["ra", "dec"], use_threads=False)
        sum(column.to_numpy().sum() for column in table.columns)
    return time.process_time() - start


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of rows")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    options = parser.parse_args(argv)
    rows = round(ROWS * options.scale)
    context = multiprocessing.get_context("spawn")
    print(f"{'format':8}{'rows':>12}{'open s':>8}{'read s':>8}{'ns/row':>8}{'MB':>6}")
    for form in options.formats:
        for repeats in (1, 10):
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
                path, count = Path(folder, f"catalog.{form}"), rows * repeats
                write(path, rows, repeats)
                opening, reading, memory = pool.submit(read, path).result()
                line = f"{form:8}{count:12,}{opening:8.2f}{reading:8.2f}"
                line += f"{reading / count * 1e9:8.0f}{memory:6.0f}"
                if form == "parquet":
                    line += f"  (pyarrow alone: {read_with_pyarrow(path) / count * 1e9:.0f} ns/row)"
                print(line, flush=True)


if __name__ == "__main__":
    main()
