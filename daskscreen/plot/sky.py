"""The sky that a stack sees: the map, the weights, and the objects that are used and dropped."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from daskscreen.errors import refuse_if
from daskscreen.physics.units import SYMBOLS, Array, quantity_of
from daskscreen.plot.layout import COLOURS, ShownFigure, figure_of, with_unit

UNOBSERVED = "0.85"
STATUSES = {"used": COLOURS[0], "near_edge": COLOURS[4], "near_hole": COLOURS[1]}
OTHER_COLOURS = (COLOURS[3], "k", COLOURS[2], COLOURS[5])
# In inches: a panel's longest side, and the room to its left, to its right, below and above it.
LONGEST, LEFT, RIGHT, BELOW, ABOVE = 3.4, 0.75, 0.95, 1.2, 0.35


def draw_sky(view: xr.Dataset, given: Sequence[Axes] = ()) -> Figure:
    """Three panels, with east to the left. A lone axes gets the objects."""
    refuse_if(len(given) not in (0, 1, 3), f"This plot has 3 panels, and ax has {len(given)}.")
    view = view.sortby(["ra", "dec"])
    x, y = _edges(view["ra"].values), _edges(view["dec"].values)
    # A wide map is drawn as it is stored, and a patch in its true shape.
    stretch = 1 / np.cos(np.radians(min(abs(y.mean()), 75))) if np.ptp(x) < 90 else 1
    axes = list(given) or _new_axes(np.ptp(x) / np.ptp(y) / stretch)
    if len(axes) == 3:
        _map(axes[0], view, x, y)
        weight = view["weight"].values / (np.nanmax(view["weight"].values, initial=0) or 1)
        _colours(axes[1], x, y, weight, "share of the largest", cmap="viridis", vmin=0, vmax=1)
        axes[1].set_title(
            "an object's weight, from the margins and the depth", fontsize="small", y=1
        )
    _objects(axes[-1], view, x, y)
    for ax in axes:
        ax.set(xlim=(x[-1], x[0]), ylim=(y[0], y[-1]), xlabel="RA [deg]", ylabel="Dec [deg]")
        ax.xaxis.set_major_formatter(lambda ra, _: f"{round(ra, 6) % 360:g}")
        ax.set_facecolor(UNOBSERVED)
    return figure_of(axes[0])


def _edges(centres: Array) -> Array:
    if len(centres) < 2:
        return centres[0] + np.array([-0.01, 0.01])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _new_axes(shape: float) -> list[Axes]:
    """Side by side, or for a map whose width is over twice its height, one above another."""
    is_wide = shape > 2
    width = 2.4 * LONGEST if is_wide else LONGEST * np.clip(shape, 0.9, 1.4)
    height = np.clip(width / shape, 1.2, 2 * LONGEST)
    cell, (rows, columns) = (
        (LEFT + width + RIGHT, BELOW + height + ABOVE),
        (3, 1) if is_wide else (1, 3),
    )
    across, up = cell[0] * columns, cell[1] * rows
    figure, axes = ShownFigure((across, up)), []
    for row, column in np.ndindex(rows, columns):
        left, bottom = column * cell[0] + LEFT, (rows - 1 - row) * cell[1] + BELOW
        axes.append(figure.add_axes((left / across, bottom / up, width / across, height / up)))
    return axes


def _map(ax: Axes, view: xr.Dataset, x: Array, y: Array) -> None:
    values = view["sky"].values
    seen = values[np.isfinite(values)]
    low, high = np.percentile(seen, [0.5, 99.5]) if seen.size else (-1, 1)
    label = with_unit(SYMBOLS[quantity_of(view.attrs)], view.attrs["unit"])
    _colours(ax, x, y, values, label, cmap="RdBu_r", vmin=low, vmax=high)
    title = "the map's large scales" if view["sky"].attrs["is_large_leg"] else "the map"
    ax.set_title(title, fontsize="small", y=1)
    handles: list[Any] = []
    if view["hole"].any():
        ax.pcolorfast(x, y, np.where(view["hole"], 1, np.nan), cmap=ListedColormap(["k"]))
        handles.append(Patch(color="k", label="inpainted"))
    if (np.isnan(values) & ~view["hole"].values).any():
        handles.append(Patch(color=UNOBSERVED, label="unobserved or masked"))
    if count := view.sizes.get("source", 0):
        style: Any = {"mfc": "none", "mec": COLOURS[2], "ms": 7 if count < 200 else 3}
        label = f"{count:,} sources found"
        handles += ax.plot(view["source_ra"], view["source_dec"], "o", label=label, **style)
    _legend(ax, handles)


def _colours(ax: Axes, x: Array, y: Array, values: Array, label: str, **style: Any) -> None:
    colours = ax.pcolorfast(x, y, values, **style)
    inches = ax.bbox.width / figure_of(ax).dpi
    figure_of(ax).colorbar(
        colours, ax.inset_axes((1 + 0.1 / inches, 0, 0.12 / inches, 1)), label=label
    )


def _objects(ax: Axes, view: xr.Dataset, x: Array, y: Array) -> None:
    ax.pcolorfast(x, y, np.where(np.isnan(view["sky"]), np.nan, 1), cmap=ListedColormap(["w"]))
    status, handles = view["object_status"].values, []
    others = sorted(set(status) - set(STATUSES))
    colours = STATUSES | {name: OTHER_COLOURS[n % 4] for n, name in enumerate(others)}
    for name, colour in colours.items():
        if (own := status == name).any():
            style: Any = {"color": colour, "ms": 1.5 if len(status) > 1000 else 3, "mew": 0}
            places = view["object_ra"][own], view["object_dec"][own]
            handles += ax.plot(
                *places, "o", label=f"{name}, {own.mean():.1%}", rasterized=True, **style
            )
    ax.set_title(f"{len(status):,} of the objects on the map", fontsize="small", y=1)
    _legend(ax, handles, markerscale=3)


def _legend(ax: Axes, handles: list[Any], **style: Any) -> None:
    if handles:
        inches = np.array(ax.bbox.size) / figure_of(ax).dpi
        style |= {"loc": "upper center", "bbox_to_anchor": (0.5, -0.42 / inches[1])}
        ax.legend(
            handles=handles,
            ncols=max(int(inches[0] / 1.6), 2),
            frameon=False,
            fontsize="small",
            **style,
        )
