"""A lazy map on another grid's pixels.

Both grids have rows of one Dec and columns of one RA, so the two axes are resampled in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import i0

from daskscreen.io.maps.chunks import boxes
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.fields import blocks, overlaps
from daskscreen.storage.layout import CHUNK, DIMS, grid_of, map_dataset, over_sky

# A sinc in a Kaiser window of this shape, over so many of the larger pixels on each side. It is
# right to 1e-3 up to 0.9 of their Nyquist frequency, and lets no higher one fold into that band.
KAISER, REACH = 7.0, 24
# The rows and columns of a task, in the smaller pixels.
TASK = CHUNK, 16 * CHUNK


class _Axis:
    """Fractional `places` along an axis of a map, and the `span` of pixels that they need."""

    def __init__(self, places: Array, length: int, wraps: bool = False) -> None:
        if wraps:
            places = np.unwrap(places, period=length)
        self.inside = wraps | (np.abs(places - (length - 1) / 2) <= length / 2)
        if not wraps:
            places = np.clip(places, -0.49, length - 0.51)
        self.scale = max(np.abs(np.diff(places)).max(initial=0).round(6), 1)
        start, stop = places.min() - REACH * self.scale, places.max() + REACH * self.scale + 1
        self.span = (
            range(int(start), int(stop))
            if wraps
            else range(max(int(start), 0), min(int(stop), length))
        )
        self.places = places - self.span.start
        self.nearest = np.floor(self.places + 0.5).astype(int)

    def interpolated(self, values: Array) -> Array:
        """The band-limited values at the places, down the first axis. The end pixels repeat."""
        out, reach = np.empty((len(self.places), values.shape[1]), np.float32), REACH * self.scale
        for part in blocks(len(out), 128):
            places = self.places[part]
            taps = np.arange(np.floor(places.min() - reach), places.max() + reach).astype(int)
            lag = (places[:, None] - taps) / self.scale
            shape = np.sqrt(np.maximum(1 - (lag / REACH) ** 2, 0))
            weights = np.sinc(lag) * (i0(KAISER * shape) - 1)
            weights /= weights.sum(axis=1, keepdims=True)
            out[part] = weights.astype(np.float32) @ values.take(taps, axis=0, mode="clip")
        return out


def regridded(sky: xr.Dataset, grid: Grid) -> xr.Dataset:
    """The map on a `grid`, which is unobserved where the map does not reach.

    The sky is interpolated, and masked pixels take no part in that. A mask or an inverse variance
    takes the value of the nearest pixel.
    """
    own, planes = grid_of(sky), {name: da.asarray(at.data) for name, at in over_sky(sky).items()}
    keep = [planes[name] for name in ("mask", "ivar") if name in planes]
    arrays = {
        name: _lazy(own, grid, _interpolated, np.float32, [plane, *keep])
        if name in ("I", "Q", "U")
        else _lazy(own, grid, partial(_nearest, outside=0), plane.dtype, [plane])
        for name, plane in planes.items()
    }
    attrs = {"ivar_equal_area": own.equal_area} if "ivar" in sky else {}
    attrs |= sky.attrs | {
        "band_limit": min(sky.attrs.get("band_limit", own.lmax), own.lmax, grid.lmax)
    }
    moved = map_dataset(grid, arrays, **attrs).merge(sky.drop_dims(DIMS))
    moved.encoding = {name: sky.encoding[name] for name in {"source"} & set(sky.encoding)}
    return moved


def overlap(first: Grid, second: Grid) -> bool:
    """Whether any pixel of the second grid lies on the first."""
    ra, dec = second.axes()
    places = zip((first.y(dec), first.x(ra)), first.shape, strict=True)
    return all((np.abs(own - (length - 1) / 2) <= length / 2).any() for own, length in places)


def _lazy(own: Grid, grid: Grid, fill: Callable, dtype: Any, planes: list[da.Array]) -> da.Array:
    """The array on a `grid` whose chunks are fill(rows, columns, *pieces of the planes)."""
    ra, dec = grid.axes()
    finer = max(round(grid.pixel / own.pixel), 1)
    size, rows = (TASK[0], max(TASK[1] // finer**2 // CHUNK, 1) * CHUNK), dict[int, list]()
    for box in boxes(grid.shape, size):
        y = _Axis(own.y(dec[box[0]]), own.shape[0])
        x = _Axis(own.x(ra[box[1]]), own.shape[1], own.wraps)
        laps = [part for _, part, _ in overlaps(x.span, own.shape[1])]
        pieces = (
            da.hstack([plane[y.span.start : y.span.stop, part] for part in laps]).rechunk(-1)
            for plane in planes
        )
        shape, meta = ((len(y.places),), (len(x.places),)), np.empty((0, 0), dtype)
        chunk = da.map_blocks(
            partial(fill, y, x), *pieces, chunks=shape, meta=meta, token="regridded"
        )
        rows.setdefault(box[0].start, []).append(chunk)
    return da.block(list(rows.values()))


def _nearest(y: _Axis, x: _Axis, values: Array, outside: float) -> Array:
    out = values[y.nearest].take(x.nearest, axis=1)
    out[~y.inside], out[:, ~x.inside] = outside, outside
    return out


def _interpolated(y: _Axis, x: _Axis, values: Array, *keep: Array) -> Array:
    """Blank pixels take the nearest observed value, so that an edge makes no step."""
    from scipy.ndimage import distance_transform_edt

    blank = ~np.all([np.isfinite(values), *(some > 0 for some in keep)], axis=0)
    if (missing := _nearest(y, x, blank, True)).all():
        return np.full(missing.shape, np.nan, np.float32)
    if blank.any():
        values = values[
            tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))
        ]
    out = y.interpolated(np.ascontiguousarray(x.interpolated(values.T.astype(np.float32, "C")).T))
    out[missing] = np.nan
    return out
