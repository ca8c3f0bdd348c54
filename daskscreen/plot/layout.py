"""What all figures share: their panels, their labels, their legends and their files.

Every stack draws two, so they are placed by hand and use no TeX: matplotlib's layout engine and
its mathtext would take longer than all the rest.
"""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from daskscreen.errors import plain, refuse_if

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# In inches: a panel's size, the margins around it, and the room for a colour bar.
WIDTH, HEIGHT = 4.3, 2.9
LEFT, RIGHT, BELOW, ABOVE, BAR = 0.8, 0.2, 0.55, 0.5, 0.9


class ShownFigure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110, bbox_inches="tight")
        return picture.getvalue()

    def write(self, path: Path, dpi: int) -> None:
        """Save as PNG or PDF, by the path's suffix. The same figure gives the same bytes."""
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse Type 3 fonts.
            self.savefig(path, dpi=dpi, metadata=undated)


def new_axes(
    rooms: Sequence[float],
    width: float = WIDTH,
    height: float = HEIGHT,
    rows: int = 1,
    below: float = BELOW,
) -> list[Axes]:
    """Rows of panels on a new figure. Each column has one of the `rooms` free to its right."""
    ends = np.cumsum([0, *(LEFT + width + RIGHT + room for room in rooms)])
    across, up = ends[-1], (below + height + ABOVE) * rows
    figure = ShownFigure((across, up))
    return [
        figure.add_axes((left / across, row / rows + below / up, width / across, height / up))
        for row in reversed(range(rows))
        for left in ends[:-1] + LEFT
    ]


def check_panels(given: Sequence[Axes], *counts: int) -> None:
    """Refuse a user's axes, unless their number is one of those that the plot can fill."""
    refuse_if(
        len(given) not in (0, *counts),
        f"This plot has {max(counts)} panels, and ax has {len(given)}. Give one for each.",
    )


def given_axes(ax: Any) -> list[Axes]:
    """A user's axes, of which there may be none, one or an array."""
    axes = [] if ax is None else list(np.ravel(ax))
    refuse_if(not all(isinstance(one, Axes) for one in axes), "ax takes matplotlib's Axes.")
    return axes


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    return figure.figure  # The whole figure, even if the axes are in a subfigure.


def literal(text: object, longest: int = 40) -> str:
    """Words from a user's files, short enough for a label, and never read as TeX."""
    words = plain(text)
    return (words if len(words) <= longest else f"{words[: longest - 1]}…").replace("$", r"\$")


def joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def power_of_ten(largest: float) -> int:
    """The power that leaves values up to `largest` easy to read."""
    return math.floor(math.log10(largest)) if 0 < largest < 1 or largest >= 1000 else 0


def with_unit(quantity: str, unit: str, power: int = 0) -> str:
    unit = scaled_unit(unit, power)
    return f"{quantity} [{unit}]" if unit else quantity


def scaled_unit(unit: str, power: int) -> str:
    unit = unit.replace("uK", "µK").replace("arcmin2", "arcmin²")
    return f"10{str(power).translate(SUPERSCRIPTS)} {unit}".strip() if power else unit


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, fontsize="small", y=1)


def colour_bar(ax: Axes, colours: Any, label: str, **style: Any) -> None:
    inches = ax.bbox.width / figure_of(ax).dpi
    bar = ax.inset_axes((1 + 0.1 / inches, 0, 0.12 / inches, 1))
    figure_of(ax).colorbar(colours, bar, label=label, **style)


def log_scale(ax: Axes, ticks: Sequence[float] = (1, 2, 5)) -> None:
    """A logarithmic y axis, with plain numbers at these `ticks` in each decade."""
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=ticks))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def legend_above(ax: Axes, handles: Sequence[Any], limits: Sequence[float]) -> float:
    """Put a legend across the top, and return the upper limit at which it clears the data.

    The data lie within `limits`. A legend that would fill the panel goes beside it.
    """
    style: Any = {"handles": handles, "frameon": False, "fontsize": "small", "columnspacing": 1.2}
    for columns in (2, 1) if len(handles) > 1 else (1,):
        box = ax.legend(loc="upper left", ncols=columns, **style).get_window_extent()
        if box.width < 0.96 * ax.bbox.width:
            break
    share = box.height / ax.bbox.height + 0.04
    if share > 0.6:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **style)
        return limits[1]
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(limits, float))
    return scale.inverted().transform(np.array([low + (high - low) / (1 - share)])).item()
