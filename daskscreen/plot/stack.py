"""Figures of a stack's result.

Every stack draws two, so they are placed by hand and use no TeX: matplotlib's layout engine and
its mathtext would take longer than all the rest.
"""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.errors import plain
from daskscreen.physics.estimators import ESTIMATORS
from daskscreen.physics.statistics import correlation

LABELS = {"ti": "TI", "qe": "QE", "qe-local": "local QE", "ksz": "kSZ"}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv<"
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# In inches: a panel's height, the margins around it, and the room for a colour bar.
HEIGHT, LEFT, RIGHT, BELOW, ABOVE, BAR = 2.9, 0.8, 0.15, 0.55, 0.35, 0.8


def plot_profile(result: xr.Dataset) -> Figure:
    """Plot the profiles of a result, with its model and the fits if it has them.

    Parameters
    ----------
    result : xarray.Dataset
        What `stack` or `open_result` returns.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each unit.

    Examples
    --------
    >>> figure = ds.plot_profile(ds.stack("act.fits", "galaxies.parquet"))
    >>> figure.axes[0].get_xlabel()
    'outer radius [arcmin]'
    """
    units = list(dict.fromkeys(result["unit"].values))
    figure, axes = _panels([result.attrs.get("title", "")] * len(units), 4.3)
    for ax, unit in zip(axes, units, strict=True):
        shown = result.isel(estimator=np.flatnonzero(result["unit"].values == unit))
        scale = _profile_axes(ax, shown, "")
        count = shown.sizes["estimator"]
        for number in range(count):
            own = shown.isel(estimator=number)
            label = _names(own)[0]
            if np.isfinite(own.get("amplitude", np.nan)):
                bias = own["lensing_bias_small"] + own["lensing_bias_large"]
                fitted = own["amplitude"] * own["model"] + bias
                ax.plot(own["radius"], fitted / scale, color=COLOURS[number % len(COLOURS)], lw=1)
                digits = max(1 - math.floor(math.log10(own["amplitude_error"])), 0)
                label += (
                    f", A = {own['amplitude']:z.{digits}f} ± {own['amplitude_error']:.{digits}f}"
                )
            _points(ax, own["profile"] / scale, own["error"] / scale, number, count, label)
        if "model" in shown:
            ax.plot(shown["radius"], shown["model"][0] / scale, "k--", lw=1, label="model, A = 1")
        errors = result.attrs["covariance"] if shown["error"].notnull().any() else "no"
        title = f"{result['n_used'].item():,} objects, {errors} errors"
        ax.legend(frameon=False, title=title, title_fontsize="small", alignment="left")
    return figure


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Every figure that a result has the data for, by name."""
    made = {"profile": plot_profile(result), "correlation": _correlation(result)}
    if "bin" in result.dims:
        edges = zip(result["bin_low"].values, result["bin_high"].values, strict=True)
        column = plain(result.attrs["split_by"]).replace("$", r"\$")
        made["split"] = _parts(result, "split_", [f"{a:g} ≤ {column} < {b:g}" for a, b in edges])
    if "null" in result.dims:
        made["null"] = _parts(result, "null_", result["null"].values.tolist())
    if "image" in result:
        made["image"] = _images(result)
    return made


def _parts(result: xr.Dataset, prefix: str, labels: list[str]) -> Figure:
    null, units = prefix == "null_", result["unit"].values
    figure, axes = _panels([f"{name}, null test" if null else name for name in _names(result)], 3.8)
    shades = colormaps["viridis"](np.linspace(0, 0.75, len(labels)))
    for column, ax in enumerate(axes):
        own, alike = result.isel(estimator=column), np.flatnonzero(units == units[column])
        scale = _profile_axes(ax, result.isel(estimator=alike), prefix)
        if alike[0] != column:
            ax.sharey(axes[alike[0]])
        profiles, errors = own[f"{prefix}profile"], own[f"{prefix}error"]
        for n, label in enumerate(labels):
            if label == "shuffled" and own["estimator"] != "ksz":
                continue  # Only ksz uses the velocities.
            label += f", PTE = {own['null_pte'][n]:.2g}" if null else ""
            _points(ax, profiles[n] / scale, errors[n] / scale, n, len(labels), label, shades[n])
        if 0 < len(ax.containers) <= 12:
            ax.legend(frameon=False, fontsize="small", ncols=1 + len(labels) // 7)
    return figure


def _correlation(result: xr.Dataset) -> Figure:
    figure, axes = _panels(_names(result), HEIGHT, last=BAR)
    edges = np.r_[0, result["radius"].values]
    for ax, covariance in zip(axes, result["covariance"].values, strict=True):
        mesh = ax.pcolormesh(edges, edges, correlation(covariance), cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(xlabel="radius [arcmin]", ylabel="radius [arcmin]")
        if np.isnan(covariance).all():
            ax.text(0.5, 0.5, "no covariance", ha="center", transform=ax.transAxes)
    figure.colorbar(mesh, _bar_beside(ax), label="correlation", ticks=[-1, 0, 1])
    return figure


def _images(result: xr.Dataset) -> Figure:
    figure, axes = _panels(_names(result), HEIGHT, each=BAR)
    for ax, image, unit in zip(axes, result["image"], result["unit"].values, strict=True):
        peak = float(abs(image).fillna(0).max())
        scale, label = _quantity(image["estimator"], unit.replace("arcmin2", "").strip(), peak)
        limits: dict[str, Any] = {"vmin": -peak / scale, "vmax": peak / scale}
        mesh = ax.pcolormesh(image["east"], image["north"], image / scale, cmap="RdBu_r", **limits)
        ax.set(xlabel="east [arcmin]", ylabel="north [arcmin]")
        ax.locator_params(nbins=7, steps=[1, 2, 5])
        ax.invert_xaxis()
        figure.colorbar(mesh, _bar_beside(ax), label=label)
    return figure


def _panels(
    titles: list[str], width: float, *, each: float = 0, last: float = 0
) -> tuple[Figure, list[Axes]]:
    """A row of panels, with extra room to the right of `each` one or of the `last`."""
    step = LEFT + width + RIGHT + each
    across, up = step * len(titles) + last, BELOW + HEIGHT + ABOVE
    figure, axes = Figure((across, up)), []
    for number, title in enumerate(titles):
        place = (number * step + LEFT) / across, BELOW / up, width / across, HEIGHT / up
        axes.append(figure.add_axes(place))
        axes[-1].set_title(title, fontsize="medium", y=1)
    return figure, axes


def _bar_beside(ax: Axes) -> Axes:
    return ax.inset_axes((1.04, 0, 0.045, 1))


def _names(result: xr.Dataset) -> list[str]:
    return [LABELS.get(name, name) for name in np.atleast_1d(result["estimator"]).tolist()]


def _quantity(estimators: xr.DataArray, unit: str, largest: float) -> tuple[float, str]:
    """The power of ten that values are divided by, and a label that says so."""
    power = math.floor(math.log10(largest)) if 0 < largest < 1 or largest >= 1000 else 0
    unit = unit.replace("uK", "µK").replace("arcmin2", "arcmin²")
    unfiltered = [name for name, estimator in ESTIMATORS.items() if not estimator.filtered]
    name = "optical depth τ" if estimators.isin(unfiltered).any() else "filtered τ"
    name = "T" if "µK" in unit else name
    unit = f"10{str(power).translate(SUPERSCRIPTS)} {unit}".strip() if power else unit
    return 10.0**power, f"{name} [{unit}]" if unit else name


def _profile_axes(ax: Axes, alike: xr.Dataset, prefix: str) -> float:
    """Set up axes for profiles of one unit, and return what their values are divided by."""
    extent = abs(alike[f"{prefix}profile"].values) + np.nan_to_num(alike[f"{prefix}error"].values)
    largest = extent.max(where=np.isfinite(extent), initial=0)
    scale, label = _quantity(alike["estimator"], alike["unit"].values[0], largest)
    ax.set(xlabel="outer radius [arcmin]", ylabel=label, xlim=(0, 1.1 * alike["radius"].values[-1]))
    ax.axhline(0, color="0.7", lw=0.8, zorder=0)
    ax.tick_params(direction="in", top=True, right=True)
    return scale


def _points(
    ax: Axes, values: Any, errors: Any, number: int, count: int, label: str, colour: Any = None
) -> None:
    radii = values["radius"].values
    shift = (number - (count - 1) / 2) * min(0.15, 0.6 / count) * np.diff(radii, prepend=0).min()
    colour = COLOURS[number % len(COLOURS)] if colour is None else colour
    style: Any = {"fmt": MARKERS[number % len(MARKERS)], "ms": 4, "lw": 1.1, "capsize": 2}
    ax.errorbar(radii + shift, values, errors, color=colour, label=label, **style)
