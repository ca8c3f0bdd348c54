"""Stacked images and correlation matrices in colour, and any array of a result at a glance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.physics.units import Array
from daskscreen.plot import layout
from daskscreen.plot.layout import literal, power_of_ten, scaled_unit, with_unit

CORRELATION = "correlation"
SIDE = layout.WIDTH - layout.BAR


class Picture(NamedTuple):
    """An image with its offsets `x` to the east and `y` to the north, and its rms `noise`.

    With no `y` it is a correlation matrix, and `x` holds the edges of its rings.
    """

    title: str
    values: Array
    x: Array
    y: Array | None = None
    quantity: str = CORRELATION
    unit: str = ""
    noise: float = np.nan


def draw_pictures(pictures: Sequence[Picture], given: Sequence[Axes] = ()) -> Figure:
    """Pictures of one quantity stand together, on one scale. A lone axes gets the first."""
    pictures = pictures[:1] if len(given) == 1 else pictures
    layout.check_panels(given, len(pictures))
    groups: dict[tuple[str, str], list[Picture]] = {}
    for picture in pictures:
        groups.setdefault((picture.quantity, picture.unit), []).append(picture)
    rooms = [layout.BAR * (own is group[-1]) for group in groups.values() for own in group]
    axes = iter(given or layout.new_axes(rooms, SIDE, SIDE))
    for (quantity, unit), group in groups.items():
        peak = 1 if quantity == CORRELATION else max(np.nanmax(abs(p.values)) for p in group) or 1
        power = power_of_ten(peak)
        for picture, ax in zip(group, axes, strict=False):
            colours = _draw(ax, picture, peak, power)
        ticks = (-1, 0, 1) if quantity == CORRELATION else None
        layout.colour_bar(ax, colours, with_unit(quantity, unit, power), ticks=ticks)
    return layout.figure_of(ax)


def _draw(ax: Axes, picture: Picture, peak: float, power: int) -> Any:
    x, y, title, scale = picture.x, picture.y, picture.title, 10.0**power
    style: Any = {"cmap": "RdBu_r", "vmin": -peak / scale, "vmax": peak / scale}
    if y is None:
        colours: Any = ax.pcolormesh(x, x, picture.values, rasterized=True, **style)
        ax.set(xlabel="radius [arcmin]", ylabel="radius [arcmin]", aspect="equal")
    else:
        from scipy.ndimage import zoom

        # A cubic spline through the samples, whose corners are those of the finer grid.
        whole = np.isfinite(picture.values).all()
        values = zoom(picture.values, 8, order=3, mode="nearest") if whole else picture.values
        extent = x[0], x[-1], y[0], y[-1]
        colours = ax.imshow(
            values / scale, origin="lower", extent=extent, interpolation="bilinear", **style
        )
        ax.set(xlabel="east [arcmin]", ylabel="north [arcmin]", xlim=(x[-1], x[0]))
        ax.locator_params(nbins=7, steps=[1, 2, 5])
    if np.isfinite(picture.noise):
        times = "× " * bool(power)
        noise = f"{picture.noise / scale:.2g} {times}{scaled_unit(picture.unit, power)}"
        title += f"\nnoise {noise.strip()} rms at the centre"
    layout.set_title(ax, title)
    return colours


def draw_array(array: xr.DataArray) -> Figure | None:
    """Stacked images, or up to ten curves along the last axis. Other arrays have no figure."""
    if array.dims[-2:] == ("north", "east"):
        axes = array["east"].values, array["north"].values
        images = array.values.reshape(-1, *array.shape[-2:])[:3]
        labels = np.atleast_1d(array.coords.get("estimator", [""] * 3))
        # Estimators differ in their units, so each has a scale of its own.
        pairs = zip(labels, images, strict=False)
        return draw_pictures([Picture("", image, *axes, str(name)) for name, image in pairs])
    curves, along = np.atleast_2d(array.values), array.dims[-1]
    if array.ndim > 2 or len(curves) > 10 or array[along].dtype.kind not in "fi":
        return None
    (ax,) = layout.new_axes([0.8])
    names: Any = array[array.dims[0]].values if array.ndim > 1 else [""]
    for name, curve in zip(names, curves, strict=True):
        ax.plot(array[along], curve, ".-" if curve.size < 100 else "-", label=literal(name))
    ax.set(xlabel=literal(along), ylabel=literal(array.name or ""))
    if array.ndim > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **layout.LEGEND)
    return layout.figure_of(ax)
