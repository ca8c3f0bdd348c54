"""Panels of measured points with error bars, and of the curves that go with them."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from daskscreen.physics.units import Array
from daskscreen.plot import layout
from daskscreen.plot.layout import COLOURS, joined

MARKERS = "os^Dv<>"
LEGEND_ROW = 0.15  # in inches
NEGATIVE = "open: negative"

# The power of ten that values are divided by on each of our own axes, for a later plot on them.
_powers: WeakKeyDictionary[Axes, int] = WeakKeyDictionary()
_redshifts: WeakKeyDictionary[Axes, float] = WeakKeyDictionary()


class Curve(NamedTuple):
    """A line through some points' x. One that is `shared` by several series is black."""

    label: str
    values: Array
    style: str = "-"
    shared: bool = False


class Series(NamedTuple):
    """One set of points. Bands have `widths`, below and above their x."""

    label: str
    x: Array
    values: Array
    errors: Array
    curves: Sequence[Curve] = ()
    widths: Array | None = None

    def named(self, name: str) -> "Series":
        """The series with a name before its labels, by which it is told from others."""
        curves = [
            Curve(label and joined(name, label), values, style, shared and not name)
            for label, values, style, shared in self.curves
        ]
        return self._replace(label=joined(name, self.label), curves=curves)


class Panel(NamedTuple):
    """Series that share axes. The `caption` says how they were measured.

    A `redshift` gives a second axis in Mpc. The `first` series has the colour of that number.
    """

    title: str
    caption: str
    xlabel: str
    quantity: str
    unit: str
    series: Sequence[Series]
    redshift: float = 0.0
    first: int = 0


def overlaid(named: Sequence[tuple[str, Sequence[Panel]]]) -> list[Panel]:
    """Several results' panels, with those of one title, quantity and unit made one."""
    groups: dict[tuple[str, ...], list[tuple[str, Panel]]] = {}
    for name, panels in named:
        for panel in panels:
            groups.setdefault((panel.title, panel.quantity, panel.unit), []).append((name, panel))
    return [_merged(group) for group in groups.values()]


def points_axes(
    panels: Sequence[Panel], others: int = 0, strip: float = 0, log: bool = False
) -> list[Axes]:
    """A new figure's axes for these panels and some `others`, with room for their legends."""
    labels = [
        [name for s in p.series for name in (s.label, *(c.label for c in s.curves)) if name]
        for p in panels
    ]
    height = layout.HEIGHT + strip + LEGEND_ROW * max(max(map(len, labels)) - 3, 0)
    above = layout.ABOVE + layout.SECOND_AXIS * any(panel.redshift for panel in panels)
    return layout.new_axes(
        [0] * (len(panels) + others), height=height, above=above, indent=0.25 * log
    )


def draw_points(
    panels: Sequence[Panel],
    given: Sequence[Axes] = (),
    log: bool = False,
    scaled: bool = False,
    strips: Sequence[Axes] = (),
) -> Figure:
    """Draw on the `given` axes, or on a new figure. Panels of one unit share their scale.

    Values are divided by a power of ten on a new figure, and on given axes that are `scaled`.
    Any `strips`, one for each panel, get each series less its first curve, over its errors.
    """
    if len(given) == 1 < len(panels) and len({(p.quantity, p.unit) for p in panels}) == 1:
        panels = [_merged([(panel.title, panel) for panel in panels])._replace(title="")]
    layout.check_panels(given, len(panels))
    axes = given or points_axes(panels, log=log)
    for kind in dict.fromkeys((panel.quantity, panel.unit) for panel in panels):
        alike = {ax: p for ax, p in zip(axes, panels, strict=True) if (p.quantity, p.unit) == kind}
        if (scaled or not given) and not log:
            series = [some for panel in alike.values() for some in panel.series]
            sizes = np.concatenate([abs(s.values) + np.nan_to_num(s.errors) for s in series])
            largest = sizes.max(where=np.isfinite(sizes), initial=0)
            _powers.update(dict.fromkeys(alike, layout.power_of_ten(largest)))
        for ax, panel in alike.items():
            _draw(ax, panel, log)
        limits = _limits(list(alike), log)
        top = max(layout.legend_above(ax, _handles(ax), limits) for ax in alike)
        for ax in alike:
            ax.set_ylim(limits[0], top)
    for ax, panel, strip in zip(axes, panels, strips, strict=False):
        _draw_residuals(strip, ax, panel)
    return layout.figure_of(axes[0])


def _draw_residuals(strip: Axes, ax: Axes, panel: Panel) -> None:
    strip.axhspan(-1, 1, color="0.92", lw=0)
    strip.axhline(0, color="0.7", lw=0.8)
    largest = 2.0
    for series, (points, *_) in zip(panel.series, ax.containers, strict=True):
        pulls = (series.values - series.curves[0].values) / series.errors
        style: Any = {"color": points.get_color(), "marker": points.get_marker()}
        strip.plot(points.get_xdata(), pulls, ms=3, ls="", **style)
        largest = abs(pulls).max(where=np.isfinite(pulls), initial=largest)
    strip.set(xlabel=panel.xlabel, ylabel="residual / σ", ylim=(-1.4 * largest, 1.4 * largest))
    strip.locator_params(axis="y", nbins=3, steps=[1, 2, 5], symmetric=True)
    strip.tick_params(direction="in", top=True, right=True)
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)


def _merged(group: Sequence[tuple[str, Panel]]) -> Panel:
    """Named panels as one. Its caption has what theirs share; other filters go in the legend."""
    facts = [panel.caption.split(", ") for _, panel in group]
    common = [fact for fact in facts[0] if all(fact in own for own in facts)]
    series = []
    for (name, panel), own in zip(group, facts, strict=True):
        filters = _filters(own, common)
        if not any(fact.startswith(f"{name} ") for fact in filters):
            name = joined(name, *filters)
        series += [some.named(name) for some in panel.series]
    redshifts = {panel.redshift for _, panel in group}
    redshift = redshifts.pop() if len(redshifts) == 1 else 0
    return group[0][1]._replace(caption=joined(*common), series=series, redshift=redshift)


def _draw(ax: Axes, panel: Panel, log: bool) -> None:
    power, earlier, count = _powers.get(ax, 0), len(ax.containers), len(panel.series)
    quantity = f"|{panel.quantity}|" if log else panel.quantity
    ax.set(xlabel=panel.xlabel, ylabel=layout.with_unit(quantity, panel.unit, power))
    if earlier and ax.get_title() != _heading(panel):
        panel = _beside_earlier(ax, panel)
    ax.tick_params(which="both", direction="in", right=True)
    # Points that were drawn earlier may be of another redshift.
    _redshifts[ax] = panel.redshift if _redshifts.get(ax, panel.redshift) == panel.redshift else 0
    layout.second_axis(ax, _redshifts[ax])
    layout.set_title(ax, _heading(panel))
    if log:
        ax.set_yscale("log")
    else:
        ax.axhline(0, color="0.7", lw=0.8, zorder=0)
        if ax not in _powers and ax.get_yscale() == "linear":
            ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
            ax.yaxis.get_offset_text().set_horizontalalignment("right")
    shades = colormaps["viridis"](np.linspace(0, 0.85, count))
    for number, series in enumerate(panel.series):
        turn = earlier + number
        own = (turn + panel.first) % len(COLOURS)
        colour = COLOURS[own] if count <= len(COLOURS) else shades[number]
        step = np.diff(series.x, prepend=0).min() * min(0.15, 0.6 / count)
        x = series.x + (turn - (count - 1) / 2) * step * (series.widths is None or count > 1)
        _draw_series(ax, series, x, 10.0**power, colour, MARKERS[turn % len(MARKERS)], log)
    ax.set_xlim(0, 1.08 * ax.dataLim.x1)


def _heading(panel: Panel) -> str:
    return "\n".join(filter(None, [panel.title, panel.caption]))


def _beside_earlier(ax: Axes, panel: Panel) -> Panel:
    """The heading keeps what holds for an earlier plot too. Other filters move to the legend."""
    old, new = ax.get_title().rpartition("\n")[2].split(", "), panel.caption.split(", ")
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        handle.set_label(joined(*_filters(old, new), label))
    series = [some.named(joined(*_filters(new, old))) for some in panel.series]
    return panel._replace(title="", caption=joined(*(f for f in new if f in old)), series=series)


def _filters(facts: Sequence[str], others: Sequence[str]) -> list[str]:
    return [fact for fact in facts if fact.endswith(" filters") and fact not in others]


def _draw_series(
    ax: Axes, series: Series, x: Array, scale: float, colour: Any, marker: str, log: bool
) -> None:
    shown = np.abs if log else np.asarray
    style: Any = {"color": colour, "marker": marker, "ms": 3.5, "ls": ""}
    values, errors = series.values / scale, series.errors / scale
    ax.errorbar(
        x, shown(values), errors, series.widths, lw=0.9, capsize=1.5, label=series.label, **style
    )
    if log and (negative := values < 0).any():
        ax.plot(x[negative], -values[negative], mfc="white", zorder=3, gid=NEGATIVE, **style)
    for label, curve, dashes, shared in series.curves:
        own = "k" if shared else colour
        ax.plot(series.x, shown(curve / scale), color=own, ls=dashes, lw=1, label=label)


def _limits(axes: Sequence[Axes], log: bool) -> tuple[float, float]:
    """A range that holds all that is on these axes."""
    high = max(ax.dataLim.y1 for ax in axes)
    if log:  # An error bar may reach down to nothing, so the points set the lower limit.
        points = [bars[0].get_ydata() for ax in axes for bars in ax.containers]
        values = np.concatenate(points).astype(float)
        low = values.min(where=values > 0, initial=high)
        return (low / 3, 1.3 * high) if high > 0 else (0.1, 1)
    low, high = min(0, *(ax.dataLim.y0 for ax in axes)), max(high, 0)
    margin = 0.06 * (high - low) or 1
    return low - margin, high + margin


def _handles(ax: Axes) -> list[Any]:
    """The points first, and then the lines."""
    handles, _ = ax.get_legend_handles_labels()
    handles.sort(key=lambda handle: isinstance(handle, Line2D))
    if any(line.get_gid() == NEGATIVE for line in ax.lines):
        key = Line2D([], [], color="0.3", marker="o", mfc="white", ms=4, ls="", label=NEGATIVE)
        handles.append(key)
    return handles
