"""The forecast's SNR, by experiment."""

import textwrap

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

NAMES = {"unwise": "unWISE", "custom": "custom", "signed": "signed"}
COLOURS = ("#009E73", "#D55E00", "#0072B2")
STYLES = {"ti": ("-", "o"), "signed": ("-.", "v"), "qe": ("--", "s"), "lhqe": (":", "D")}


def plot_forecast(table: pd.DataFrame) -> Figure:
    """Left, the SNR with clustering. Right, the factor by which ignoring it overstates the SNR."""
    lowest = table[table["lmax"] == table.groupby("estimator")["lmax"].transform("min")]
    cells = lowest.set_index(["clustering", "sample", "estimator", "experiment"])["snr"]
    clustered, unclustered = cells.xs(True), cells.xs(False)
    colours = dict(zip(table["sample"].unique(), COLOURS, strict=False))

    figure = Figure(figsize=(10, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw(left, clustered, colours)
    left.set(ylabel="SNR, with galaxy clustering")
    if clustered.max() > 10 * clustered.min():
        left.set_yscale("log")
        left.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        left.yaxis.set_major_formatter("{x:g}")
        left.yaxis.set_minor_formatter(NullFormatter())
    else:
        left.set_ylim(0, 1.08 * clustered.max())
    _draw(right, unclustered / clustered, colours)
    right.set(ylabel="SNR without clustering / SNR with it")
    right.axhline(1, color="0.7", lw=0.8, zorder=0)

    handles = [
        Line2D([], [], color=colour, lw=5, label=_name(key)) for key, colour in colours.items()
    ]
    for row in lowest.drop_duplicates("estimator").itertuples():
        line, marker = STYLES[row.estimator]
        label = rf"{_name(row.estimator)}, $\ell$ < {row.lmax}"
        if row.estimator in ("ti", "signed"):
            label += f"\n{row.filters}"
        handles.append(Line2D([], [], color="0.25", ls=line, marker=marker, ms=4, label=label))
    figure.legend(handles=handles, loc="outside right upper", frameon=False, handlelength=3)
    figure.supxlabel(textwrap.fill(table.attrs["caution"], 110), fontsize="small", color="0.3")
    return figure


def _draw(axes: Axes, values: pd.Series, colours: dict[str, str]) -> None:
    for (sample, estimator), curve in values.groupby(["sample", "estimator"], sort=False):
        line, marker = STYLES[estimator]
        experiments = [_name(key) for key in curve.index.get_level_values("experiment")]
        axes.plot(
            experiments, curve.to_numpy(), color=colours[sample], ls=line, marker=marker, ms=4
        )
    axes.grid(axis="y", color="0.9")
    axes.tick_params(which="both", direction="in", right=True)


def _name(key: str) -> str:
    return NAMES.get(key, key.upper())
