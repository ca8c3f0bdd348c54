"""Panels in colour: stacked images and correlation matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.errors import refuse_if
from daskscreen.physics.units import Array
from daskscreen.plot.layout import (
    BAR,
    HEIGHT,
    figure_of,
    new_axes,
    power_of_ten,
    scaled_unit,
    with_unit,
)

CORRELATION = "correlation"


@dataclass(frozen=True)
class Picture:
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
    refuse_if(
        given and len(given) != len(pictures),
        f"This plot has {len(pictures)} panels, and ax has {len(given)}. Give one for each.",
    )
    groups: dict[tuple[str, str], list[Picture]] = {}
    for picture in pictures:
        groups.setdefault((picture.quantity, picture.unit), []).append(picture)
    rooms = [BAR * (own is group[-1]) for group in groups.values() for own in group]
    axes = iter(given or new_axes([HEIGHT] * len(pictures), rooms))
    for (quantity, unit), group in groups.items():
        peak = 1 if quantity == CORRELATION else max(np.nanmax(abs(p.values)) for p in group) or 1
        power = power_of_ten(peak)
        for picture, ax in zip(group, axes, strict=False):
            colours = _draw(ax, picture, peak, power)
        bar = ax.inset_axes((1.04, 0, 0.045, 1))
        ticks = (-1, 0, 1) if quantity == CORRELATION else None
        figure_of(ax).colorbar(colours, bar, ticks=ticks, label=with_unit(quantity, unit, power))
    return figure_of(ax)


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
    ax.set_title(title, fontsize="small", y=1)
    return colours
