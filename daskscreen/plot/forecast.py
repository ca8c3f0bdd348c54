"""The forecast's SNR, by experiment."""

import itertools
import re
import textwrap
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from daskscreen.errors import refuse_if
from daskscreen.plot import layout
from daskscreen.plot.layout import COLOURS, joined

COLUMNS = ("experiment", "sample", "estimator", "lmax", "clustering", "snr")
NAMES = {"unwise": "unWISE", "custom": "custom", "signed": "signed", "lhqe": "lens-hardened QE"}
STYLES = {"ti": ("-", "o"), "signed": ("-.", "v"), "qe": ("--", "s"), "lhqe": (":", "D")}
OTHER_STYLE = ((0, (5, 1, 1, 1, 1, 1)), "^")


def draw_forecast(named: Sequence[tuple[str, pd.DataFrame]], given: Sequence[Axes] = ()) -> Figure:
    """Left, the SNR with clustering. Right, the factor by which ignoring it overstates the SNR."""
    rows = pd.concat([_rows(name, table) for name, table in named], ignore_index=True)
    cells = rows.set_index(["clustering", "group", "estimator", "experiment"])["snr"]
    refuse_if(cells.index.has_duplicates, "These rows hold several forecasts. Give them as a list.")
    clustered = bool(rows["clustering"].any())
    snr = cells.xs(clustered)
    ratio = (cells.xs(False) / snr).dropna() if rows["clustering"].nunique() > 1 else snr[:0]
    layout.check_panels(given, 1, 2)
    axes, count = list(given), 1 if ratio.empty else 2
    if not given:
        new = layout.ShownFigure((3.4 * count, 4.8 - 0.6 * count), layout.DPI, layout="constrained")
        axes = list(map(layout.small_print, new.subplots(1, count, squeeze=False)[0]))
    colours = dict(zip(rows["group"].unique(), itertools.cycle(COLOURS)))
    places = {name: place for place, name in enumerate(rows["experiment"].unique())}

    left = axes[0]
    _draw(left, snr, colours, places)
    left.set(ylabel=f"SNR, {'with' if clustered else 'without'} galaxy clustering")
    limits = 0, 1.08 * snr.max()
    if snr.max() > 10 * snr.min() > 0:
        layout.log_scale(left)
        limits = snr.min() / 1.3, 1.3 * snr.max()
    left.set_ylim(*limits)
    for right in axes[1:]:
        _draw(right, ratio, colours, places)
        right.set(ylabel="SNR without clustering / SNR with it")
        right.axhline(1, color="0.7", lw=0.8, zorder=0)

    figure, handles = layout.figure_of(left), _handles(rows, colours)
    if given:
        left.set_ylim(top=layout.legend_above(left, handles, limits))
        return figure
    style = layout.LEGEND | {"ncols": 1 + count, "handlelength": 3, "columnspacing": 2}
    figure.legend(handles=handles, loc="outside upper center", **style)
    cautions = dict.fromkeys(table.attrs.get("caution", "") for _, table in named)
    # A figure has no use for the advice on an option.
    caution = re.sub("; --[^.]*", "", " ".join(cautions)).strip()
    caution = caution or "Every SNR scales with the τ that was assumed."
    figure.supxlabel(textwrap.fill(caution, 60 * len(axes)), fontsize=layout.SMALL, color="0.3")
    return figure


def _rows(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Each estimator at its lowest lmax. A `group` is a sample of one table, and has one colour."""
    lowest = table[table["lmax"] == table.groupby("estimator")["lmax"].transform("min")]
    filters = lowest["filters"].fillna("") if "filters" in lowest else [""] * len(lowest)
    methods = [
        joined(f"ℓ < {lmax}", preset and f"{preset} filters")
        for lmax, preset in zip(lowest["lmax"], filters, strict=True)
    ]
    groups = [joined(name, _name(sample)) for sample in lowest["sample"]]
    return lowest.assign(group=groups, method=methods)


def _draw(axes: Axes, values: pd.Series, colours: dict[str, str], places: dict[str, int]) -> None:
    for (group, estimator), curve in values.groupby(["group", "estimator"], sort=False):
        line, marker = STYLES.get(estimator, OTHER_STYLE)
        curve = curve.droplevel(["group", "estimator"]).rename(places).sort_index()
        axes.plot(curve.index, curve.to_numpy(), color=colours[group], ls=line, marker=marker, ms=4)
    axes.set_xticks(list(places.values()), list(map(_name, places)))
    axes.set(xlim=(-0.3, len(places) - 0.7), xlabel="CMB experiment")
    axes.grid(axis="y", color="0.9")
    axes.tick_params(which="both", direction="in", right=True)


def _handles(rows: pd.DataFrame, colours: dict[str, str]) -> list[Line2D]:
    handles = [Line2D([], [], color=colour, lw=5, label=group) for group, colour in colours.items()]
    for estimator, methods in rows.groupby("estimator", sort=False)["method"]:
        line, marker = STYLES.get(estimator, OTHER_STYLE)
        label = "\n".join([_name(estimator), *methods.unique()])
        handles.append(Line2D([], [], color="0.25", ls=line, marker=marker, ms=4, label=label))
    return handles


def _name(key: str) -> str:
    return NAMES.get(key, key.upper())
