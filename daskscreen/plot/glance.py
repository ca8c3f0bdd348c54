"""A quick picture of a map, a catalog or an array, for `info`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.physics.units import SYMBOLS, Array, quantity_of
from daskscreen.plot.layout import (
    BAR,
    COLOURS,
    HEIGHT,
    ShownFigure,
    figure_of,
    literal,
    new_axes,
    with_unit,
)

NAMES = {"I": "the map", "large": "the large-scale leg", "small": "the small-scale leg"}
SIGNLESS = ("mask", "ivar")
# Fewer objects than this are drawn one by one.
FEW = 3000


def draw_maps(maps: xr.Dataset) -> Figure:
    """A panel for each variable over (dec, ra). Grey is unobserved."""
    ra, dec = maps["ra"].values, maps["dec"].values
    for ax, (name, field) in zip(_sky_axes(len(maps), ra, dec), maps.items(), strict=True):
        values = field.transpose("dec", "ra").values.astype(float)
        seen = values[np.isfinite(values)]
        label = ""
        if name in (*NAMES, "Q", "U") and "unit" in maps.attrs:
            symbol = str(name) if name in ("Q", "U") else SYMBOLS[quantity_of(maps.attrs)]
            label = with_unit(symbol, maps.attrs["unit"])
        if name in SIGNLESS or not seen.size or seen.min() >= 0:
            _colours(ax, ra, dec, values, label, cmap="viridis", vmin=0)
        else:
            peak = np.percentile(abs(seen), 99.5) or abs(seen).max()
            _colours(ax, ra, dec, values, label, cmap="RdBu_r", vmin=-peak, vmax=peak)
        ax.set_title(NAMES.get(str(name), literal(name)), fontsize="small", y=1)
        ax.set_facecolor("0.85")
    return figure_of(ax)


def draw_positions(ra: Array, dec: Array, counts: Array, title: str) -> Figure:
    """Where objects are. Each position stands for `counts` of them."""
    turned = (ra + 180) % 360 - 180
    ra = turned if np.ptp(turned) < np.ptp(ra) - 90 else ra
    (ax,) = _sky_axes(1, ra, dec)
    if len(ra) < FEW or not np.ptp(ra) * np.ptp(dec):
        ax.plot(ra, dec, ".", color=COLOURS[0], ms=2 if len(ra) > 300 else 5)
        ax.autoscale()
    else:
        side = np.sqrt(np.ptp(ra) * np.ptp(dec) * 30 / len(ra))  # For about 30 in a cell.
        bins = [int(np.clip(np.ptp(axis) / side, 2, 500)) for axis in (dec, ra)]
        totals, y, x = np.histogram2d(dec, ra, bins, weights=counts)
        area = 3600 * np.outer(np.degrees(np.diff(np.sin(np.radians(y)))), np.diff(x))
        centres = (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2
        _colours(ax, *centres, totals / area, "objects per arcmin²", cmap="viridis", vmin=0)
    ax.set_title(title, fontsize="small", y=1)
    return figure_of(ax)


def draw_curves(array: xr.DataArray) -> Figure:
    """An array along its last axis, with a line for each place on any other."""
    (ax,), along = new_axes([4.3], [1.2]), array.dims[-1]
    names = array[array.dims[0]].values if array.ndim > 1 else [""]
    for name, curve in zip(names, np.atleast_2d(array.values), strict=True):
        ax.plot(array[along], curve, ".-" if curve.size < 100 else "-", label=literal(name))
    ax.set(xlabel=literal(along), ylabel=literal(array.name or ""))
    if array.ndim > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure_of(ax)


def _sky_axes(count: int, ra: Array, dec: Array) -> list[Axes]:
    """East is to the left. Wide panels stand one above another."""
    squeeze = np.cos(np.radians(min(abs(dec.max() + dec.min()) / 2, 75))) if np.ptp(ra) < 90 else 1
    shape = (np.ptp(ra) * squeeze or 1) / (np.ptp(dec) or 1)
    if shape > 2:
        height = max(8 / shape, 1.2) + 0.9
        figure = ShownFigure((9.5, height * count), layout="constrained")
        axes = list(figure.subplots(count, squeeze=False)[:, 0])
    else:
        axes = new_axes([HEIGHT * max(shape, 0.5)] * count, [BAR] * count)
    for ax in axes:
        ax.set(xlabel="RA [deg]", ylabel="Dec [deg]")
        ax.xaxis.set_major_formatter(lambda ra, _: f"{round(ra, 6) % 360:g}")
        ax.xaxis.set_inverted(True)
    return axes


def _colours(ax: Axes, ra: Array, dec: Array, values: Array, label: str, **style: Any) -> None:
    colours = ax.pcolormesh(ra, dec, values, rasterized=True, **style)
    inches = ax.bbox.width / figure_of(ax).dpi
    bar = ax.inset_axes((1 + 0.1 / inches, 0, 0.12 / inches, 1))
    figure_of(ax).colorbar(colours, bar, label=label)
