"""From a catalog's rows to the objects of each sample, with a reason for every row left out."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.special import ndtri

from daskscreen.errors import InputError
from daskscreen.io.catalogs import COUNT, PIXEL_SIDE
from daskscreen.io.catalogs.expressions import Expression
from daskscreen.kernels.compile import read_only
from daskscreen.kernels.spreading import bin_numbers
from daskscreen.objects.tiles import Objects, Status, locate, scramble, tile_counts, tile_numbers
from daskscreen.physics.grid import Grid
from daskscreen.physics.halos import MASSES, REDSHIFTS
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.storage.fields import blocks
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import compute

# Rows of a partition that a first look takes.
GLANCE = 100_000
# On so few tiles, reading them all for each partition costs less than a shuffle.
FEW_TILES = 16
HALO_OPTIONS = ("--halo-columns (the mass)", "--halo-columns (the redshift)")


@dataclass(frozen=True)
class Selection:
    """The way from a catalog's rows to objects: the columns that are read beside `ra` and `dec`.

    Each is a column's name or an expression. An object's label is the number of its bin. Bins
    include their lower edge. A null test has one `label` for all, and may `derive` other objects
    from those of each partition. With `halo_columns`, every object needs a mass and a redshift.
    """

    grid: Grid
    weight: str | None = None
    velocity: str | None = None
    split_by: str | None = None
    bins: tuple[float, ...] = ()
    label: int | None = None
    derive: functools.partial[Objects] | None = None
    halo_columns: tuple[str, str] | None = None

    @property
    def labels(self) -> tuple[int, ...]:
        return tuple(range(max(len(self.bins) - 1, 1))) if self.label is None else (self.label,)

    @property
    def moving(self) -> bool:
        """Whether the objects have velocities."""
        return bool(self.velocity or (self.derive and self.derive.func is with_random_velocities))

    @property
    def key(self) -> dict[str, Any]:
        derive = self.derive and (self.derive.func.__name__, self.derive.keywords)
        return vars(self) | {"derive": derive}

    def columns(self, frame: dd.DataFrame) -> dd.DataFrame:
        needed = [name for some in self._expressions(frame).values() for name in some.columns]
        counts = (COUNT, PIXEL_SIDE) if is_count_map(frame) else ()
        return frame[list(dict.fromkeys(["ra", "dec", *needed, *counts]))]

    def objects(self, rows: pd.DataFrame) -> tuple[Objects, Array]:
        """Each row as an object, and its status. Rows that are dropped here are put off the map.

        The status is `off_map` for all the others, until photometry finds them.
        """
        return next(self.in_blocks(rows, len(rows) + 1))

    def in_blocks(self, rows: pd.DataFrame, size: int) -> Iterator[tuple[Objects, Array]]:
        """The `objects` of so many rows at a time, which then stay in the processor's cache."""
        columns = {option: some.numbers(rows) for option, some in self._expressions(rows).items()}
        names = ["ra", "dec"] + [COUNT] * is_count_map(rows)
        columns |= {name: _numbers(rows[name]) for name in names}
        for part in blocks(len(rows), size) or [slice(None)]:
            yield self._objects({name: values[part] for name, values in columns.items()})

    def halos(self, rows: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's halo mass and redshift."""
        mass, redshift = (self._expressions(rows)[option].numbers(rows) for option in HALO_OPTIONS)
        return mass, redshift

    def _objects(self, columns: Mapping[str, Array]) -> tuple[Objects, Array]:
        objects = locate(self.grid, columns["ra"], columns["dec"])
        status = np.full(len(objects.y), Status.off_map, np.uint8)
        if self.split_by:
            label = bin_numbers(read_only(columns["--split-by"]), np.array(self.bins, float))
            status[(label < 0) | (label >= len(self.bins) - 1)] = Status.outside_bins
            objects = objects._replace(label=label)
        if self.velocity:
            objects = objects._replace(velocity=columns["--velocity"])
            status[~np.isfinite(objects.velocity)] = Status.bad_value
        if factors := [columns[name] for name in ("--weight", COUNT) if name in columns]:
            objects = objects._replace(weight=functools.reduce(np.multiply, factors))
            status[~((objects.weight > 0) & (objects.weight < np.inf))] = Status.bad_value
        if self.halo_columns:
            status[~usable_halos(*(columns[option] for option in HALO_OPTIONS))] = Status.bad_value
        # A catalog has NaN in both positions, or in neither.
        status[np.isnan(objects.y)] = Status.bad_position
        objects.y[status != int(Status.off_map)] = np.nan
        if self.label is not None:
            objects = self.derive(objects) if self.derive else objects
            objects = objects._replace(label=np.broadcast_to(np.int16(self.label), len(objects.y)))
        return objects, status

    def unselected(self, rows: pd.DataFrame, status: Array) -> tuple[Array, Array, Array]:
        """The pixel positions and statuses of the rows on the map that `objects` has dropped."""
        index = np.flatnonzero(status != int(Status.off_map))
        places = locate(self.grid, *(_numbers(rows[name])[index] for name in ("ra", "dec")))
        on_map = tile_numbers(self.grid, places) >= 0
        return places.y[on_map], places.x[on_map], status[index[on_map]]

    def _expressions(self, rows: pd.DataFrame | dd.DataFrame) -> dict[str, Expression]:
        given = {"--weight": self.weight, "--velocity": self.velocity, "--split-by": self.split_by}
        given |= dict(zip(HALO_OPTIONS, self.halo_columns or (), strict=False))
        return {
            option: Expression.parse(text, rows.dtypes, option)
            for option, text in given.items()
            if text is not None
        }


@dataclass(frozen=True)
class Sample:
    """A set of objects that gets a profile of its own: those that have one of its `labels`.

    They are selected from the `rows` of a catalog. A bin has none of its own, as it is a part of
    the data.
    """

    name: str
    role: Literal["data", "bin", "null", "bands"]
    labels: tuple[int, ...]
    rows: tuple[dd.DataFrame, Selection] | None = field(default=None, compare=False)


def shifted(objects: Objects, *, grid: Grid, arcmin: float, seed: int) -> Objects:
    """Each object moved by a fixed distance, in a direction that its position and the seed pick."""
    angle = 2 * np.pi / 2**64 * scramble(objects.y, objects.x, np.full(len(objects.y), seed))
    dec = grid.dec(objects.y)
    ra = grid.ra(objects.x) + arcmin / 60 * np.sin(angle) / np.cos(np.radians(dec))
    dec = np.where(tile_numbers(grid, objects) >= 0, dec + arcmin / 60 * np.cos(angle), np.nan)
    moved = locate(grid, ra, np.where(np.abs(dec) <= 90, dec, np.nan))
    return objects._replace(y=moved.y, x=moved.x)


def shuffled(objects: Objects, *, seed: int) -> Objects:
    """The objects of a partition, with their velocities permuted."""
    objects = objects.take(np.flatnonzero(np.isfinite(objects.y)))
    # After a shuffle by tile, rows are in whatever order they arrived.
    objects = objects.take(np.argsort(scramble(objects.y, objects.x, objects.velocity)))
    own = scramble(objects.y[:1], objects.x[:1]).tolist()
    velocity = np.random.default_rng([seed, *own]).permutation(objects.velocity)
    return objects._replace(velocity=velocity)


def with_random_velocities(objects: Objects, *, seed: int) -> Objects:
    """Gaussian velocities of unit variance. A kSZ profile does not depend on their scale."""
    bits = scramble(objects.y, objects.x, np.full(len(objects.y), seed))
    return objects._replace(velocity=ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52))


def usable_halos(mass: Array, redshift: Array) -> Array:
    is_near = (redshift >= REDSHIFTS[0]) & (redshift <= REDSHIFTS[1])
    return is_near & (mass >= MASSES[0]) & (mass <= MASSES[1])


def is_count_map(rows: pd.DataFrame | dd.DataFrame) -> bool:
    """Whether each row is a pixel of a map of counts, and so stands for that many objects."""
    return COUNT in rows.columns and PIXEL_SIDE in rows.columns


def count_pixel(frame: dd.DataFrame) -> float:
    """The rms side in radians of a count map's pixels, or 0 for a catalog of objects."""
    if not is_count_map(frame):
        return 0.0
    return ARCMIN * compute((frame[PIXEL_SIDE] ** 2).mean(), label="Looking at the catalog") ** 0.5


def check_overlap(frame: dd.DataFrame, grid: Grid, name: str) -> None:
    """Refuse a catalog that misses the map. Most are cleared by their first partition."""
    positions = frame[["ra", "dec"]]
    if not _look(positions.partitions[0], grid, GLANCE)[0]["tiles"].size:
        everything = _look(positions, grid, None)
        if not any(look["tiles"].size for look in everything):
            raise InputError(_no_overlap(everything, grid, name))


def in_sky_order(frame: dd.DataFrame, grid: Grid) -> dd.DataFrame:
    """The rows with each tile whole in one partition, if they are scattered enough to repay it."""
    if not _is_scattered(frame, grid):
        return frame
    numbered = frame.map_partitions(_with_tile, grid, meta=frame._meta.assign(__tile__=np.int32(0)))
    return numbered.shuffle("__tile__", ignore_index=True)


def _is_scattered(frame: dd.DataFrame, grid: Grid) -> bool:
    if frame.npartitions <= 2 or np.prod(tile_counts(grid)) <= FEW_TILES:
        return False
    looks = _look(frame[["ra", "dec"]].partitions[[0, frame.npartitions // 2]], grid, GLANCE)
    if not all(look["tiles"].size for look in looks):
        return False
    # Partitions that are each spread thinly over the same tiles would all read the whole map.
    first, second = (look["tiles"] for look in looks)
    shared = np.intersect1d(first, second).size / first.size
    per_pixel = looks[0]["on_map"] / min(first.size * CHUNK**2, grid.size)
    return first.size > FEW_TILES and shared > 0.5 and per_pixel < 1


def _with_tile(rows: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    tiles = tile_numbers(grid, locate(grid, _numbers(rows["ra"]), _numbers(rows["dec"])))
    # Rows off the map need only be counted, and must not all land in one partition.
    off = np.flatnonzero(tiles < 0)
    tiles[off] = -1 - off % 4096
    return rows.assign(__tile__=tiles)


def _numbers(column: pd.Series) -> Array:
    if column.dtype == np.float64:
        return column.to_numpy()
    return column.to_numpy(float, na_value=np.nan)


def _look(positions: dd.DataFrame, grid: Grid, most: int | None) -> list[dict[str, Any]]:
    describe = dask.delayed(_describe)
    work = [describe(part, grid, most) for part in positions.to_delayed()]
    return compute(work, label="Looking at the catalog")


def _describe(rows: pd.DataFrame, grid: Grid, most: int | None) -> dict[str, Any]:
    stride = len(rows) // most + 1 if most else 1
    ra, dec = (_numbers(rows[name])[::stride] for name in ("ra", "dec"))
    good = np.isfinite(ra) & np.isfinite(dec)
    ra, dec = ra[good], dec[good]
    tiles = tile_numbers(grid, locate(grid, ra, dec))
    tiles = tiles[tiles >= 0]
    signed = (ra + 180) % 360 - 180
    return {
        "rows": len(rows),
        "tiles": np.unique(tiles),
        "on_map": len(tiles) * stride,
        "swapped": (tile_numbers(grid, locate(grid, dec, signed))[np.abs(signed) <= 90] >= 0).any(),
        "bounds": [[f(axis) for f in (np.min, np.max)] for axis in (ra, signed, dec) if len(ra)],
    }


def _no_overlap(looks: list[dict[str, Any]], grid: Grid, name: str) -> str:
    if not any(look["rows"] for look in looks):
        return f"{name} has no rows left. Check --where, or any other cut that was made on it."
    bounds = np.array([look["bounds"] for look in looks if look["bounds"]])
    if not bounds.size:
        return f"{name} has no row with a position. Check the file, and --ra and --dec."
    low, high = bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)
    turn = np.argmin((high - low)[:2])
    remedy = (
        "It would with RA and Dec exchanged, so they look swapped: name them with --ra and --dec."
        if any(look["swapped"] for look in looks)
        else "Check the positions' columns and unit (--ra, --dec, --position-unit), and the "
        "frames (--frame, --catalog-frame)."
    )
    return (
        f"{name} does not overlap the map. The catalog covers RA {low[turn] % 360:.2f}° to "
        f"{high[turn] % 360:.2f}°, Dec {low[2]:.2f}° to {high[2]:.2f}°; the map covers {grid}. "
        + remedy
    )
