"""Pictures of the sky, with east to the left: maps, objects, and what a stack sees of both."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from daskscreen.errors import counted
from daskscreen.physics.units import SYMBOLS, Array, quantity_of
from daskscreen.plot import layout
from daskscreen.plot.layout import COLOURS, figure_of, literal, set_title, with_unit

UNOBSERVED = "0.85"
NAMES = {"I": "the map", "large": "the large-scale leg", "small": "the small-scale leg"}
STATUSES = {"used": COLOURS[0], "near_edge": COLOURS[4], "near_hole": COLOURS[1]}
OTHER_COLOURS = (COLOURS[3], "k", COLOURS[2], COLOURS[5])
# In inches: a square panel's side, and the room below a panel that has a legend.
SIDE, LEGEND = layout.WIDTH - layout.BAR, 0.9
# Fewer objects than this are drawn one by one.
FEW = 3000


def draw_sky(view: xr.Dataset, given: Sequence[Axes] = ()) -> Figure:
    """A stack's map, its weights, and its objects by status. A lone axes gets the objects."""
    layout.check_panels(given, 1, 3)
    view = view.sortby(["ra", "dec"])
    x, y = _edges(view["ra"].values), _edges(view["dec"].values)
    axes = _sky_axes(3, x, y, given, LEGEND)
    if len(axes) == 3:
        _map(axes[0], view, x, y)
        weight = view["weight"].values / (np.nanmax(view["weight"].values, initial=0) or 1)
        _colours(axes[1], x, y, weight, "share of the largest", vmin=0, vmax=1)
        set_title(axes[1], "an object's weight, from margins and depth")
    _objects(axes[-1], view, x, y)
    return figure_of(axes[0])


def draw_maps(maps: xr.Dataset) -> Figure:
    """A panel for each variable over (dec, ra). Grey is unobserved."""
    maps = maps.sortby(["ra", "dec"]).transpose("dec", "ra")
    x, y = _edges(maps["ra"].values), _edges(maps["dec"].values)
    for ax, (name, field) in zip(_sky_axes(len(maps), x, y), maps.items(), strict=True):
        values, label = field.values.astype(float), ""
        seen = values[np.isfinite(values)]
        if name in (*NAMES, "Q", "U") and "unit" in maps.attrs:
            symbol = str(name) if name in ("Q", "U") else SYMBOLS[quantity_of(maps.attrs)]
            label = with_unit(symbol, maps.attrs["unit"])
        if name in ("mask", "ivar") or not seen.size or seen.min() >= 0:
            _colours(ax, x, y, values, label, vmin=0)
        else:
            peak = np.percentile(abs(seen), 99.5) or abs(seen).max()
            _colours(ax, x, y, values, label, cmap="RdBu_r", vmin=-peak, vmax=peak)
        set_title(ax, NAMES.get(str(name), literal(name)))
    return figure_of(ax)


def draw_positions(ra: Array, dec: Array, counts: Array, title: str) -> Figure:
    """Where objects are. Each position stands for `counts` of them."""
    turned = (ra + 180) % 360 - 180
    ra = turned if np.ptp(turned) < np.ptp(ra) - 90 else ra
    (ax,) = _sky_axes(1, ra, dec)
    if len(ra) < FEW or not np.ptp(ra) * np.ptp(dec):
        ax.plot(ra, dec, ".", color=COLOURS[0], ms=2 if len(ra) > 300 else 5)
    else:
        side = np.sqrt(np.ptp(ra) * np.ptp(dec) * 30 / len(ra))  # For about 30 in a cell.
        bins = [int(np.clip(np.ptp(axis) / side, 2, 500)) for axis in (dec, ra)]
        totals, y, x = np.histogram2d(dec, ra, bins, weights=counts)
        area = 3600 * np.outer(np.degrees(np.diff(np.sin(np.radians(y)))), np.diff(x))
        _colours(ax, x, y, totals / area, "objects per arcmin²", vmin=0)
    set_title(ax, title)
    return figure_of(ax)


def _edges(centres: Array) -> Array:
    if len(centres) < 2:
        return centres[0] + np.array([-0.01, 0.01])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _sky_axes(
    count: int, ra: Array, dec: Array, given: Sequence[Axes] = (), below: float = layout.BELOW
) -> list[Axes]:
    """Panels for these positions: side by side, or one above another if they are wide."""
    # A wide map is drawn as it is stored, and a patch in its true shape.
    squeeze = np.cos(np.radians(min(abs(dec.max() + dec.min()) / 2, 75))) if np.ptp(ra) < 90 else 1
    shape = (np.ptp(ra) * squeeze or 1) / (np.ptp(dec) or 1)
    width, columns = (2.66 * SIDE, 1) if shape > 2 else (SIDE, 2)
    height = np.clip(width / shape, 0.9, 2 * SIDE)
    axes = list(given) or layout.new_axes([layout.BAR] * count, width, height, columns, below, 0.25)
    for ax in axes:
        ax.set(xlabel="RA [deg]", ylabel="Dec [deg]")
        ax.xaxis.set_major_formatter(lambda ra, _: f"{round(ra, 6) % 360:g}")
        ax.xaxis.set_inverted(True)
    return axes


def _colours(ax: Axes, x: Array, y: Array, values: Array, label: str | None, **style: Any) -> None:
    """Values between the edges x and y, on grey where NaN. With a `label`, a colour bar too."""
    colours = ax.pcolorfast(x, y, values, cmap=style.pop("cmap", "viridis"), **style)
    ax.set(xlim=(x[-1], x[0]), ylim=(y[0], y[-1]), facecolor=UNOBSERVED)
    if label is not None:
        layout.colour_bar(ax, colours, label)


def _map(ax: Axes, view: xr.Dataset, x: Array, y: Array) -> None:
    values = view["sky"].values
    seen = values[np.isfinite(values)]
    low, high = np.percentile(seen, [0.5, 99.5]) if seen.size else (-1, 1)
    label = with_unit(SYMBOLS[quantity_of(view.attrs)], view.attrs["unit"])
    _colours(ax, x, y, values, label, cmap="RdBu_r", vmin=low, vmax=high)
    set_title(ax, "the map's large scales" if view["sky"].attrs["is_large_leg"] else "the map")
    handles: list[Any] = []
    if view["hole"].any():
        _colours(ax, x, y, np.where(view["hole"], 1, np.nan), None, cmap=ListedColormap(["k"]))
        handles.append(Patch(color="k", label="inpainted"))
    if (np.isnan(values) & ~view["hole"].values).any():
        handles.append(Patch(color=UNOBSERVED, label="unobserved or masked"))
    if count := view.sizes.get("source", 0):
        style: Any = {"mfc": "none", "mec": COLOURS[2], "ms": 7 if count < 200 else 3}
        label = f"{counted(count, 'source')} found"
        handles += ax.plot(view["source_ra"], view["source_dec"], "o", label=label, **style)
    _legend_below(ax, handles)


def _objects(ax: Axes, view: xr.Dataset, x: Array, y: Array) -> None:
    _colours(ax, x, y, np.where(np.isnan(view["sky"]), np.nan, 1), None, cmap=ListedColormap(["w"]))
    status, handles = view["object_status"].values, []
    others = sorted(set(status) - set(STATUSES))
    colours = STATUSES | {name: OTHER_COLOURS[n % 4] for n, name in enumerate(others)}
    style: Any = {"ms": 1.5 if len(status) > 1000 else 3, "mew": 0, "rasterized": True}
    for name, colour in colours.items():
        if (own := status == name).any():
            ra, dec = view["object_ra"][own], view["object_dec"][own]
            handles += ax.plot(ra, dec, "o", c=colour, label=f"{name}, {own.mean():.1%}", **style)
    set_title(ax, f"{len(status):,} of the objects on the map")
    _legend_below(ax, handles, markerscale=3)


def _legend_below(ax: Axes, handles: list[Any], **style: Any) -> None:
    if handles:
        width, height = np.array(ax.bbox.size) / figure_of(ax).dpi
        style |= {"loc": "upper center", "bbox_to_anchor": (0.5, -0.36 / height), **layout.LEGEND}
        ax.legend(handles=handles, ncols=max(int(width / 1.6), 2), **style)
