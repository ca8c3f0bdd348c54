"""Figures of a stack's result."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.errors import plain
from daskscreen.physics.statistics import correlation

LABELS = {"ti": "TI", "qe": "QE", "qe-local": "local QE", "ksz": "kSZ"}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv<"
RADIUS = "outer radius of the aperture [arcmin]"


def plot_profile(result: xr.Dataset) -> Figure:
    """The profiles of a result, with its model and the fits if it has them."""
    units = list(dict.fromkeys(result["unit"].values))
    figure, axes = _panels(len(units), 4.8)
    for ax, unit in zip(axes, units, strict=True):
        shown = result.isel(estimator=np.flatnonzero(result["unit"].values == unit))
        scale = _scale(ax, shown["profile"], shown["error"], _quantity(result, unit))
        count = shown.sizes["estimator"]
        for number in range(count):
            own = shown.isel(estimator=number)
            name = own["estimator"].item()
            label = LABELS.get(name, name)
            if np.isfinite(own.get("amplitude", np.nan)):
                bias = own["lensing_bias_small"] + own["lensing_bias_large"]
                fitted = own["amplitude"] * own["model"] + bias
                ax.plot(own["radius"], fitted / scale, color=COLOURS[number % len(COLOURS)], lw=1)
                label += f", fit: A = {own['amplitude']:.3g} ± {own['amplitude_error']:.2g}"
            _points(ax, own["profile"] / scale, own["error"] / scale, number, count, label)
        if "model" in shown:
            ax.plot(
                shown["radius"], shown["model"][0] / scale, "k--", lw=1, label="expected, A = 1"
            )
        title = f"{result['n_used'].item():,} objects, {result.attrs['covariance']} errors"
        ax.legend(frameon=False, title=title, title_fontsize="small", alignment="left")
    if "title" in result.attrs:
        figure.suptitle(result.attrs["title"], fontsize="medium")
    return figure


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Every figure that a result has the data for, by name."""
    made = {"profile": plot_profile(result), "correlation": _correlation(result)}
    if "bin" in result.dims:
        edges = zip(result["bin_low"].values, result["bin_high"].values, strict=True)
        column = plain(result.attrs["split_by"]).replace("$", r"\$")
        made["split"] = _parts(result, "split", [f"{a:g} ≤ {column} < {b:g}" for a, b in edges])
    if "null" in result.dims:
        made["null"] = _parts(result, "null", result["null"].values.tolist())
    if "image" in result:
        made["image"] = _images(result)
    return made


def _parts(result: xr.Dataset, prefix: str, labels: list[str]) -> Figure:
    figure, axes = _panels(result.sizes["estimator"], 4.4, result)
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(labels)))
    for column, ax in enumerate(axes):
        own = result.isel(estimator=column)
        profiles, errors = own[f"{prefix}_profile"], own[f"{prefix}_error"]
        scale = _scale(ax, profiles, errors, _quantity(result, own["unit"].item()))
        for n, label in enumerate(labels):
            label += f", p = {own['null_pte'][n]:.2g}" if prefix == "null" else ""
            _points(ax, profiles[n] / scale, errors[n] / scale, n, len(labels), label, shades[n])
        if len(labels) <= 12:
            ax.legend(frameon=False, fontsize="small", ncols=1 + len(labels) // 7)
    return figure


def _correlation(result: xr.Dataset) -> Figure:
    figure, axes = _panels(result.sizes["estimator"], 3.5, result)
    radii = result["radius"].values
    for ax, covariance in zip(axes, result["covariance"].values, strict=True):
        mesh = ax.pcolormesh(radii, radii, correlation(covariance), cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(xlabel="outer radius [arcmin]", aspect="equal")
    axes[0].set_ylabel("outer radius [arcmin]")
    figure.colorbar(mesh, ax=axes, label="correlation", shrink=0.8)
    return figure


def _images(result: xr.Dataset) -> Figure:
    figure, axes = _panels(result.sizes["estimator"], 4.2, result)
    for ax, image, unit in zip(axes, result["image"], result["unit"].values, strict=True):
        peak = float(abs(image).max())
        mesh = ax.pcolormesh(
            image["east"], image["north"], image, cmap="RdBu_r", vmin=-peak, vmax=peak
        )
        ax.set(xlabel="east [arcmin]", ylabel="north [arcmin]", aspect="equal")
        ax.invert_xaxis()
        label = _quantity(result, unit.replace("arcmin2", "").strip())
        figure.colorbar(mesh, label=label.replace("{scale}", ""), shrink=0.8)
    return figure


def _panels(
    count: int, width: float, titled: xr.Dataset | None = None
) -> tuple[Figure, list[Axes]]:
    figure = Figure((width * count + 0.3, 3.7), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for ax, name in zip(axes, () if titled is None else titled["estimator"].values, strict=False):
        ax.set_title(LABELS.get(name, name))
    return figure, axes


def _quantity(result: xr.Dataset, unit: str) -> str:
    if not unit:
        return r"optical depth $\tau${scale}"
    symbol = "$T$" if "uK" in unit else r"$\tau$"
    return f"{symbol}{{scale}} [{unit.replace('uK', 'µK').replace('arcmin2', 'arcmin²')}]"


def _scale(ax: Axes, profile: xr.DataArray, error: xr.DataArray, quantity: str) -> float:
    """Set up an axis, and return the power of ten that its values are divided by."""
    largest = float((abs(profile) + error.fillna(0)).fillna(0).max())
    power = math.floor(math.log10(largest)) if 0 < largest < 0.1 else 0
    ax.set(
        xlabel=RADIUS,
        ylabel=quantity.replace("{scale}", rf" $\times\,10^{{{-power}}}$" if power else ""),
    )
    ax.axhline(0, color="0.7", lw=0.8, zorder=0)
    ax.tick_params(direction="in", top=True, right=True)
    return 10.0**power


def _points(
    ax: Axes,
    values: xr.DataArray,
    errors: xr.DataArray,
    number: int,
    count: int,
    label: str,
    colour: Any = None,
) -> None:
    radii = values["radius"].values
    shift = (number - (count - 1) / 2) * min(0.15, 0.6 / count) * np.diff(radii, prepend=0).min()
    colour = COLOURS[number % len(COLOURS)] if colour is None else colour
    marker = MARKERS[number % len(MARKERS)]
    ax.errorbar(
        radii + shift,
        values,
        errors,
        fmt=marker,
        color=colour,
        ms=4,
        lw=1.1,
        capsize=2,
        label=label,
    )
