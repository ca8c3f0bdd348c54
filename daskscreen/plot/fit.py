"""The figure of a fit: the profiles with their best models, and the parameters' contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.display.parts import along, label, parts
from daskscreen.errors import refuse_if
from daskscreen.physics.estimators import is_filtered
from daskscreen.plot.layout import check_panels, joined, literal, log_scale, new_axes, set_title
from daskscreen.plot.points import Curve, Panel, Series, draw_points, overlaid
from daskscreen.plot.stack import LABELS, RADIUS, quantity

# Δχ² that holds 95% and 68% for two parameters.
CONTOURS = (5.99, 2.30)
# A lensing bias under this share of the errors is not drawn.
VISIBLE = 0.01
SHAPES = {"width": "width [arcmin]", "slope": "slope β"}


def draw_fit(named: Sequence[tuple[str, xr.Dataset]], given: Sequence[Axes] = ()) -> Figure:
    """A panel for each estimator's profiles, then one for its contours if a shape is free."""
    shapes = {shape for _, fit in named for shape in SHAPES if shape in fit}
    refuse_if(len(shapes) > 1, "One fit has a free width, and another a slope. Plot them apart.")
    groups: dict[tuple[str, ...], list[tuple[str, xr.Dataset]]] = {}
    for name, fit in named:
        for own in along(fit, "estimator"):
            kind = own["estimator"].item(), quantity(own), own["unit"].item()
            groups.setdefault(kind, []).append((name, own))
    count, rows = len(groups), 1 + len(shapes)
    check_panels(given, count, rows * count)
    axes = list(given) or new_axes([0] * count, rows=rows)
    panels = overlaid([(name, [_panel(own)]) for fits in groups.values() for name, own in fits])
    figure = draw_points(panels, axes[:count], scaled=not given)
    for fits, above, ax in zip(groups.values(), axes, axes[count:], strict=False):
        samples = [sample for _, own in fits for sample in (own, *parts(own, "bin"))]
        colours = [bars[0].get_color() for bars in above.containers[-len(samples) :]]
        _regions(ax, samples, colours, min(shapes))
    return figure


def _regions(ax: Axes, samples: list[xr.Dataset], colours: list[Any], shape: str) -> None:
    for sample, colour in zip(samples, colours, strict=True):
        if shape in sample:
            _contours(ax, sample, shape, colour)
    # Where the filters pass little of a halo, its amplitude runs up steeply.
    low, high = ax.dataLim.intervaly
    sizes = [abs(own["scan_error"]).min().item() for own in samples if shape in own]
    least = min((size for size in sizes if size > 0), default=np.inf)
    if 0 < 10 * low < high:
        log_scale(ax, (1, 2, 5) if high < 1000 * low else (1,))
    elif low <= 0 and high - low > 100 * least:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(least)))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:.4g}".replace("-", "−"))
    ax.set(xlabel=SHAPES[shape], ylabel="amplitude")
    set_title(ax, "best fit (+), and 68% and 95% regions")
    ax.tick_params(which="both", direction="in", top=True, right=True)


def _panel(fit: xr.Dataset) -> Panel:
    series: list[Series] = []
    for own in (fit, *parts(fit, "bin")):
        is_bin = "bin_low" in own.coords and "bin" not in own.dims
        name = literal(label(own, "bin"), 60) if is_bin else "all"
        curves = [Curve("", own["best_fit"].values.ravel())]
        if not own["withheld"].item():
            name += f", χ²/dof = {own['chi2']:.1f}/{own['dof']:.0f}"
        if not series and (abs(bias := own["lensing_bias"]) > VISIBLE * own["error"]).any():
            curves.append(Curve("lensing bias, in the fit", bias.values.ravel(), ":"))
        x, values, errors = (own[key].values.ravel() for key in ("radius", "profile", "error"))
        series.append(Series(name, x, values, errors, curves))
    name, unit = fit["estimator"].item(), fit["unit"].item()
    model = {"gaussian": "Gaussian", "gnfw": "GNFW"}.get(fit.attrs["model"], "tabulated")
    filters = f"{fit.attrs['filters']} filters" * is_filtered(name)
    caption = joined(filters, f"{fit.attrs['covariance']} errors", model, "lines: best fit")
    return Panel(LABELS.get(name, name), caption, RADIUS, quantity(fit), unit, series)


def _contours(ax: Axes, fit: xr.Dataset, shape: str, colour: Any) -> None:
    for level in CONTOURS:
        room = level - fit["scan_delta_chi2"].values
        reach = fit["scan_error"].values * np.sqrt(np.maximum(room, 0))
        ends = fit["scan_amplitude"].values - reach, fit["scan_amplitude"].values + reach
        ax.fill_between(fit["scan_shape"], *ends, room >= 0, color=colour, alpha=0.2, lw=0)
    ax.plot(fit[shape], fit["amplitude"], "+", color=colour)
