"""What all figures share: their panels, their labels, their legends and their files.

Every stack draws two, so they are placed by hand and use no TeX: matplotlib's layout engine and
its mathtext would take longer than all the rest.
"""

import io
import math
import sys
import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, ref

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from daskscreen.errors import plain, refuse_if
from daskscreen.physics.halos import epoch
from daskscreen.physics.units import ARCMIN

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# In inches: a panel's size and the margins around it, which together fill a journal's column.
WIDTH, HEIGHT = 2.7, 2.0
LEFT, RIGHT, BELOW, ABOVE = 0.55, 0.15, 0.42, 0.36
# The room for a colour bar, for a second axis on top, and for residuals.
BAR, SECOND_AXIS, STRIP = 0.65, 0.32, 0.6
# In points: labels, and then legends and titles.
FONT, SMALL = 8, 7
LEGEND: dict[str, Any] = {"fontsize": SMALL, "fancybox": False, "edgecolor": "0.6", "framealpha": 1}
LEGEND |= {"facecolor": "0.96", "columnspacing": 0.8, "handletextpad": 0.4, "handlelength": 1.8}
# On a screen.
DPI = 150
FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
SECOND_AXES: WeakKeyDictionary[Axes, Any] = WeakKeyDictionary()


class ShownFigure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", bbox_inches="tight")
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
    columns: int = 2,
    below: float = BELOW,
    above: float = ABOVE,
    indent: float = 0,
) -> list[Axes]:
    """Panels on a new figure, in rows. Each has one of the `rooms` free to its right.

    Each gives up an `indent` of its width to long labels on its left.
    """
    columns = min(columns, len(rooms))
    widths = [LEFT + width + RIGHT + max(rooms[column::columns]) for column in range(columns)]
    ends, step = np.cumsum([0, *widths]), below + height + above
    across, up = ends[-1], step * math.ceil(len(rooms) / columns)
    figure, axes = ShownFigure((across, up), DPI), []
    for row, column in (divmod(number, columns) for number in range(len(rooms))):
        corner = (ends[column] + LEFT + indent) / across, 1 - ((row + 1) * step - below) / up
        axes.append(small_print(figure.add_axes((*corner, (width - indent) / across, height / up))))
    return axes


def small_print(ax: Axes) -> Axes:
    """Axes whose lettering suits a journal's column."""
    ax.tick_params(which="both", labelsize=FONT)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(FONT)
        axis.get_offset_text().set_fontsize(FONT)
    return ax


def is_ours(ax: Axes) -> bool:
    """Whether the axes are on one of our figures. On a user's, their style holds."""
    return isinstance(figure_of(ax), ShownFigure)


def strip_below(ax: Axes) -> Axes:
    """New axes that take the bottom of a panel, and share its x."""
    (left, bottom, width, height), figure = ax.get_position().bounds, figure_of(ax)
    share = STRIP / figure.get_figheight()
    ax.set_position((left, bottom + share, width, height - share))
    return small_print(figure.add_axes((left, bottom, width, share), sharex=ax))


def shown_once(figure: Figure) -> Figure:
    """A figure that `plt.show` shows if it has a screen, and that a notebook's cell shows once."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot is None or threading.current_thread() is not threading.main_thread():
        return figure
    # With no screen, pyplot would only keep the figure alive, and draw its next plot on it.
    if (backend := pyplot.get_backend().lower()) in FILE_BACKENDS:
        return figure
    if isinstance(figure, ShownFigure) and figure.canvas.manager is None:
        pyplot.figure(FigureClass=lambda **_: figure)
    if backend.endswith("inline") and figure.canvas.manager is not None:
        vars(figure)["_ipython_display_"] = partial(_display_and_close, figure)
    return figure


def _display_and_close(figure: Figure) -> None:
    """Show a cell's value. If it stayed open, pyplot would show it again at the cell's end."""
    from IPython.display import display

    del vars(figure)["_ipython_display_"]
    display(figure)
    sys.modules["matplotlib.pyplot"].close(figure)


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
    """A title above the panel, and above any second axis that it has."""
    size, has_axis = SMALL if is_ours(ax) else "small", ax in SECOND_AXES
    labels = FONT if is_ours(ax) else matplotlib.rcParams["font.size"]
    ax.set_title(title, fontsize=size, y=1, pad=4 + has_axis * 72 * SECOND_AXIS * labels / FONT)


def second_axis(ax: Axes, redshift: float) -> None:
    """Give the radius in Mpc along the top, or with a redshift of 0 take that away."""
    if earlier := SECOND_AXES.pop(ax, None):
        earlier().remove()
    ax.tick_params(which="both", top=not redshift)
    if redshift:
        scale = ARCMIN * epoch(redshift).distance
        top: Any = ax.secondary_xaxis(
            "top", (partial(np.multiply, scale), partial(np.multiply, 1 / scale))
        )
        top.set_xlabel(f"proper radius at z = {redshift:.3g} [Mpc]")
        top.tick_params(direction="in", pad=2)
        SECOND_AXES[ax] = ref(small_print(top) if is_ours(ax) else top)


def colour_bar(ax: Axes, colours: Any, label: str, **style: Any) -> None:
    inches = ax.bbox.width / figure_of(ax).dpi
    bar = ax.inset_axes((1 + 0.07 / inches, 0, 0.1 / inches, 1))
    figure_of(ax).colorbar(colours, bar, label=label, **style)
    if is_ours(ax):
        small_print(bar)


def log_scale(ax: Axes, ticks: Sequence[float] = (1, 2, 5)) -> None:
    """A logarithmic y axis, with plain numbers at these `ticks` in each decade."""
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=ticks))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def legend_above(ax: Axes, handles: Sequence[Any], limits: Sequence[float]) -> float:
    """Put a legend across the top, and return the upper limit at which it clears the data.

    The data lie within `limits`. The legend has a frame, so that its markers do not pass for data.
    One that would fill the panel goes beside it.
    """
    style = LEGEND | {"handles": handles, "fontsize": SMALL if is_ours(ax) else "small"}
    for columns in (2, 1) if len(handles) > 1 else (1,):
        box = ax.legend(loc="upper left", ncols=columns, **style).get_window_extent()
        if box.width < 0.96 * ax.bbox.width:
            break
    share = box.height / ax.bbox.height + 0.05
    if share > 0.6:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **style)
        return limits[1]
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(limits, float))
    return scale.inverted().transform(np.array([low + (high - low) / (1 - share)])).item()
