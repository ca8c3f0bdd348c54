"""The maps and catalogs that are timed. Files that a folder already holds are used again."""

import itertools
import math
import shutil
import time
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd

import daskscreen as ds
from benchmarks.one_case import objects
from daskscreen.physics.grid import Grid

# Objects per arcmin².
BOSS, UNWISE, LSST = 0.012, 1.24, 34.1
# The survey's rows, its area in deg², and the side of its partitions in pixels.
ROWS, AREA, TILE = 1.62e9, 13_000, 512
META = {"ra": "f8", "dec": "f8"}


class Patch:
    """A simulated map with this side and height in degrees, and catalogs in random order."""

    def __init__(self, folder, side, height=None):
        self.folder, self.side, self.height = folder, side, (height := height or side)
        self.box = {"ra_range": (200, 200 + side), "dec_range": (15 - height / 2, 15 + height / 2)}
        self.area = side * np.degrees(np.ptp(np.sin(np.radians(self.box["dec_range"])))) * 3600
        self.map = self.sky(0)

    def sky(self, seed):
        if not (path := self.folder / f"sky-{seed}" / "map.fits").exists():
            ds.simulate(path.parent, tau_peak=0, density=1e-3, seed=seed, **self.box)
        return path

    @property
    def legs(self):
        if not (path := self.folder / "legs.zarr").exists():
            ds.filter_map(self.map, path)
        return path

    def stored(self, troubled=False):
        """The map's store. A `troubled` one has a 3′ hole a deg², and a tenth as many sources."""
        if not (path := self.folder / f"map{'-troubled' * troubled}.zarr").exists():
            sky, rng = ds.open_map(self.map).load(), np.random.default_rng(0)
            if troubled:
                values, grid = sky["I"].values, Grid.covering(*self.box.values(), 0.5)
                shape = np.exp(-(np.hypot(*np.ogrid[-7:8, -7:8]) ** 2) / 3.7)
                for y, x in rng.integers(
                    np.subtract(grid.shape, 15), size=(grid.size // 144_000, 2)
                ):
                    values[y : y + 15, x : x + 15] += 200 * (1 + rng.pareto(1.2)) * shape
                bands = enumerate(np.split(values, range(TILE, len(values), TILE)))
                mask = np.vstack([_mask(grid, grid.shape[1], band, [n]) for n, band in bands])
                sky = sky.assign(mask=(sky["I"].dims, mask))
            ds.import_map(sky, path)
        return path

    def corner(self, count):
        """A catalog within a sixth of the width and a quarter of the height from one corner."""
        if not (path := self.folder / f"{count}-corner.parquet").exists():
            (west, _), (south, _) = self.box.values()
            heights = np.sin(np.radians([south, south + self.height / 4]))
            objects([(west, west + self.side / 6), heights], count, 0).to_parquet(path)
        return path

    def positions(self, count, inset=0.0, seed=0):
        rng, half = np.random.default_rng(seed), self.side / 2 - inset
        ends = np.add(self.box["dec_range"], [inset, -inset])
        heights = rng.uniform(*np.sin(np.radians(ends)), count)
        ra = 200 + self.side / 2 + rng.uniform(-half, half, count)
        rows = {"ra": ra, "dec": np.degrees(np.arcsin(heights)), "z": rng.random(count)}
        return pd.DataFrame(rows | {"velocity": rng.normal(0, 300, count).astype(np.float32)})

    def catalog(self, count, inset=0.0):
        if not (path := self.folder / f"{count}-{inset}.parquet").exists():
            (draft := path.with_suffix(".draft")).mkdir(exist_ok=True)
            for part, start in enumerate(range(0, count, 12_000_000)):
                rows = self.positions(min(count - start, 12_000_000), inset, part)
                rows.to_parquet(draft / f"{part}.parquet", use_dictionary=False)
            draft.rename(path)
        return path

    def imported(self, count, inset=0.0):
        if not (path := self.folder / f"{count}-{inset}-imported.parquet").exists():
            ds.import_catalog(self.catalog(count, inset), path)
        return path


class Survey:
    """ACT's grid and LSST's rows, or a share of their area. Each deg² has a hole of 3′."""

    def __init__(self, folder, scale):
        self.folder, self.scale, side = folder, scale, math.sqrt(scale)
        self.box = {"ra_range": (0, 360 * side), "dec_range": (-63 * side, 23 * side)}
        self.grid = grid = Grid.covering(*self.box.values(), 0.5)
        self.rows, border = round(ROWS * scale), 120
        self.inner = slice(border, grid.shape[0] - border)
        strip = grid.areas()[self.inner].sum() * math.degrees(1) ** 2
        self.columns = slice(border, border + round(AREA * scale / strip))

    def write_map(self):
        if not (path := self.folder / "map.zarr").exists():
            folder = self.folder / "sky"
            ds.simulate(folder, tau_peak=0, density=1e-3, overwrite=True, **self.box)
            sky = ds.open_map(folder / "map.fits").chunk(dec=TILE, ra=-1)
            holes = partial(_mask, self.grid, self.columns.stop + 120)
            mask = sky["I"].data.map_blocks(holes, dtype=np.uint8)
            ds.import_map(sky.assign(mask=(sky["I"].dims, mask)), path)
            shutil.rmtree(folder)
        return path

    def tiles(self, rows):
        """The footprint's part of each tile, and its share of the rows."""
        sides = ([slice(n, n + TILE) for n in range(0, size, TILE)] for size in self.grid.shape)
        boxes = [
            [
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(tile, (self.inner, self.columns), strict=True)
            ]
            for tile in itertools.product(*sides)
        ]
        boxes = [box for box in boxes if all(part.start < part.stop for part in box)]
        areas = np.array([self.grid.areas()[y].sum() * (x.stop - x.start) for y, x in boxes])
        counts = np.diff(np.round(np.cumsum([0, *areas]) * rows / areas.sum())).astype(int)
        return boxes, counts

    def catalog(self, rows):
        """A partition for each tile of the footprint."""
        boxes, counts = self.tiles(rows)
        limits = [bounds(self.grid, box) for box in boxes]
        return dd.from_map(objects, limits, counts, range(len(boxes)), meta=META)

    def scattered(self, rows, partitions):
        """Partitions that each cover the whole footprint."""
        draw = partial(objects, bounds(self.grid, (self.inner, self.columns)), rows // partitions)
        return dd.from_map(draw, range(partitions), meta=META)

    def stack(self, catalog, **options):
        start = time.perf_counter()
        result = ds.stack(
            self.folder / "map.zarr", catalog, **{"scratch": self.folder / "scratch"} | options
        )
        return time.perf_counter() - start, result


def _mask(grid, width, band, block_id=None):
    keep, rng = np.zeros(band.shape, np.uint8), np.random.default_rng(block_id[0])
    keep[:, :width] = 1
    cos = math.cos(math.radians(grid.dec(block_id[0] * TILE + len(band) / 2)))
    y, x = np.ogrid[-6:7, -14:15]
    hole = np.nonzero(np.hypot(y, x * cos) < 6)
    for _ in range(round(len(band) * width * cos / 120**2) if len(band) > 13 else 0):
        keep[hole[0] + rng.integers(len(band) - 13), hole[1] + rng.integers(width - 29)] = 0
    return keep


def bounds(grid, box):
    """The bounds of RA and of sin Dec, for a box of pixels."""
    y, x = ([part.start - 0.5, part.stop - 0.5] for part in box)
    return np.sort(grid.ra(x)).tolist(), np.sin(np.radians(grid.dec(y))).tolist()
