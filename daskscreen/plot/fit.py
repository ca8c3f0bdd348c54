"""The figure of a fit: the profiles with their best models, and the parameters' contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.errors import refuse_if
from daskscreen.plot.layout import ShownFigure, literal
from daskscreen.plot.points import Curve, Panel, Series, draw_points
from daskscreen.plot.stack import LABELS, RADIUS

# Δχ² that holds 95% and 68% for two parameters.
CONTOURS = (5.99, 2.30)
SHAPES = {"width": "width [arcmin]", "slope": "slope β"}


def draw_fit(fit: xr.Dataset, given: Sequence[Axes] = ()) -> Figure:
    """A panel for each estimator's profiles, then one for its contours if the shape is free."""
    shape = next((name for name in SHAPES if name in fit), None)
    fits = [fit.isel(estimator=n) for n in range(fit.sizes.get("estimator", 0))] or [fit]
    count, rows = len(fits), 2 if shape else 1
    refuse_if(
        len(given) not in (0, count, rows * count),
        f"This plot has {rows * count} panels, and ax has {len(given)}. Give one for each.",
    )
    axes = list(given) or _new_axes(rows, count)
    figure = draw_points([_panel(own) for own in fits], axes[:count])
    for own, above, ax in zip(fits, axes, axes[count:], strict=False):
        samples = _samples(own)
        for (_, sample), bars in zip(samples, above.containers[-len(samples) :], strict=True):
            _contours(ax, sample, str(shape), bars[0].get_color())
        # Where the filters pass little of a halo, its amplitude runs up steeply.
        low, high = ax.dataLim.intervaly
        scale = "log" if 0 < 10 * low < high else "linear"
        ax.set(xlabel=SHAPES[str(shape)], ylabel="amplitude", yscale=scale)
        ax.set_title("68% and 95% regions", fontsize="small")
        ax.tick_params(which="both", direction="in", top=True, right=True)
    return figure


def _new_axes(rows: int, columns: int) -> list[Axes]:
    width, height = 5.3 * columns, 4.0 * rows
    margins = {"left": 0.85 / width, "right": 1 - 0.2 / width, "wspace": 0.22}
    margins |= {"bottom": 0.55 / height, "top": 1 - 0.5 / height, "hspace": 0.28}
    figure = ShownFigure((width, height))
    return list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).flat)


def _samples(fit: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """The whole catalog's fit and each bin's, under the same names, with their labels."""

    def label(part: xr.Dataset) -> str:
        return f"{part['bin_low']:g} ≤ {literal(fit.attrs['split_by'])} < {part['bin_high']:g}"

    names = {name: str(name).removeprefix("split_") for name in fit if "split_" in str(name)}
    split = fit[list(names)].rename(names)
    if "bin" not in fit.dims:
        return [(label(fit) if "bin_low" in fit.coords else "all", split if names else fit)]
    bins = [split.isel(bin=n) for n in range(fit.sizes["bin"])]
    return [("all", fit), *((label(part), part) for part in bins)]


def _panel(fit: xr.Dataset) -> Panel:
    series: list[Series] = []
    for label, own in _samples(fit):
        curves = [Curve("", own["best_fit"].values)]
        if not own["withheld"].item():
            label += f", χ² = {own['chi2']:.1f} for {own['dof']:.0f}"
        if not series and own["lensing_bias"].fillna(0).any():
            curves.append(Curve("lensing bias, in the fit", own["lensing_bias"].values, ":"))
        x, values, errors = (own[name].values for name in ("radius", "profile", "error"))
        series.append(Series(label, x, values, errors, tuple(curves)))
    name, unit = fit["estimator"].item(), fit["unit"].item()
    quantity = "profile" if name in ("mean", "ksz") else "filtered τ"
    caption = f"{fit.attrs['model']} model, {fit.attrs['covariance']} errors"
    return Panel(LABELS.get(name, name), caption, RADIUS, quantity, unit, tuple(series))


def _contours(ax: Axes, fit: xr.Dataset, shape: str, colour: Any) -> None:
    for level in CONTOURS:
        room = level - fit["scan_delta_chi2"].values
        reach = fit["scan_error"].values * np.sqrt(np.maximum(room, 0))
        ends = fit["scan_amplitude"].values - reach, fit["scan_amplitude"].values + reach
        ax.fill_between(fit["scan_shape"], *ends, room >= 0, color=colour, alpha=0.2, lw=0)
    ax.plot(fit[shape], fit["amplitude"], "+", color=colour)
