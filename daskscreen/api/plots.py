"""The public plots. Each takes a path or a result, a selection from one, or several to overlay."""

import functools
import inspect
import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from daskscreen.api.reports import open_result
from daskscreen.display.parts import selections
from daskscreen.errors import InputError, StoreError, refuse_if
from daskscreen.options import Names, each
from daskscreen.plot import stack
from daskscreen.plot.fit import draw_fit
from daskscreen.plot.forecast import COLUMNS, draw_forecast
from daskscreen.plot.layout import given_axes, joined, literal, shown_once
from daskscreen.plot.pictures import draw_pictures
from daskscreen.plot.points import draw_points, overlaid
from daskscreen.storage.locations import locate
from daskscreen.storage.stores import open_zarr

# The settings by which several results are told apart, if one of them does so.
_TELLING = ("filters", "where", "weight", "catalog", "map", "covariance", "model")
_PARAMETERS = {
    "result": """path, xarray.Dataset, or a list or dict of these
    What `stack` returned or wrote, or a selection from it. A dict's keys label the results.""",
    "tau": """path, xarray.Dataset, or a list or dict of these
    What `reconstruct` returned or wrote, given a catalog. A dict's keys label the maps.""",
    "fit": """path, xarray.Dataset, or a list or dict of these
    What `fit` returned or wrote, or a selection from it. A dict's keys label the fits.""",
    "table": """path, pandas.DataFrame, or a list or dict of these
    What `forecast` returned or wrote, or some of its rows. A dict's keys label the tables.""",
    "ax": """matplotlib.axes.Axes or a sequence of them, optional
    Where to draw. By default, on a new figure.""",
    "estimator": """str or list of str, optional
    The estimators to show. By default, all.""",
    "log": """bool, default False
    Show absolute values on a logarithmic axis, with open markers where they are negative.""",
}
_RETURNS = """Returns
-------
matplotlib.figure.Figure
    The figure, which a notebook displays and `savefig` writes."""

# Inputs, each with the label that tells it from the others.
Named = list[tuple[str, Any]]
Plot = TypeVar("Plot", bound=Callable[..., Figure])


def _public(function: Plot) -> Plot:
    """Describe a plot's parameters and what it returns, and let pyplot show its figure."""
    own = (f"{name} : {_PARAMETERS[name]}" for name in inspect.signature(function).parameters)
    sections = "\n".join(["Parameters", "----------", *own, "", _RETURNS, "", "Examples"])
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Examples", sections)

    @functools.wraps(function)
    def plot(*args: Any, **keywords: Any) -> Figure:
        return shown_once(function(*args, **keywords))

    return cast(Plot, plot)


@_public
def plot_profile(
    result: Any, *, ax: Any = None, estimator: Names | None = None, log: bool = False
) -> Figure:
    """Plot the profiles of a stack, with its model and its fits if it has them.

    Examples
    --------
    >>> figure = ds.plot_profile("stacked")
    >>> figure.axes[0].get_xlabel()
    'outer radius [arcmin]'
    """
    return _points(stack.profile_panels, _stacks(result, estimator), ax, "profile", log)


@_public
def plot_split(
    result: Any, *, ax: Any = None, estimator: Names | None = None, log: bool = False
) -> Figure:
    """Plot the profiles of each bin of `split_by`, with a panel for each bin.

    On your own axes, the bins share the panel of their estimator.

    Examples
    --------
    >>> len(ds.plot_split("stacked", estimator="ti").axes)
    2
    """
    named, find = (
        _stacks(result, estimator, "bin"),
        stack.bin_panels if ax is None else stack.split_panels,
    )
    return _points(find, named, ax, "bins. Stack with split_by", log)


@_public
def plot_null(result: Any, *, ax: Any = None, estimator: Names | None = None) -> Figure:
    """Plot the null tests of a stack, with their PTEs.

    Examples
    --------
    >>> ds.plot_null("stacked").savefig("null.pdf")
    """
    named = _stacks(result, estimator, "null")
    return _points(stack.null_panels, named, ax, "null test. Stack with null")


@_public
def plot_comparison(
    result: Any, *, ax: Any = None, estimator: Names | None = None, log: bool = False
) -> Figure:
    """Plot the profile of each compared map, with the PTE of its difference from the first.

    Examples
    --------
    >>> ds.plot_comparison("stacked").savefig("compare.pdf")
    """
    named = _stacks(result, estimator, "compare")
    return _points(stack.comparison_panels, named, ax, "other map. Stack with compare", log)


@_public
def plot_bands(result: Any, *, ax: Any = None) -> Figure:
    """Plot a hardened stack's band powers: the mean τ_L in bands of L, in arcmin².

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", beam=1.6, filters="hardened")
    >>> ds.plot_bands(result).axes[0].get_xlabel()
    'multipole L'
    """
    named = _stacks(result, None)
    return _points(stack.band_panels, named, ax, "band powers. Stack with filters='hardened'")


@_public
def plot_image(result: Any, *, ax: Any = None, estimator: Names | None = None) -> Figure:
    """Plot the stacked images, with east to the left and their noise in the titles.

    Images of one quantity share a colour scale. For `mean` and `ksz`, the plane through the border
    is removed. A single `ax` gets the first image.

    Examples
    --------
    >>> ds.plot_image("stacked").axes[0].get_xlabel()
    'east [arcmin]'
    """
    named = _stacks(result, estimator)
    return _pictures(stack.image_pictures, named, ax, "image. Stack with image=True")


@_public
def plot_correlation(result: Any, *, ax: Any = None, estimator: Names | None = None) -> Figure:
    """Plot the correlation matrix of each estimator's rings. A single `ax` gets the first.

    Examples
    --------
    >>> ds.plot_correlation("stacked").savefig("correlation.pdf")
    """
    return _pictures(stack.correlation_pictures, _stacks(result, estimator), ax, "covariance")


@_public
def plot_cross_spectrum(tau: Any, *, ax: Any = None) -> Figure:
    """Plot the cross-spectrum of a τ map with a catalog, as L·C_L, with its model and its fit.

    Examples
    --------
    >>> tau = ds.reconstruct("act.fits", "tau.zarr", beam=1.6, n_sims=1, catalog="galaxies.fits")
    >>> ds.plot_cross_spectrum(tau).savefig("cross.pdf")
    """
    named = _named(tau, open_zarr, xr.Dataset)
    return _points(
        stack.cross_spectrum_panels, named, ax, "cross-spectrum. Reconstruct with a catalog"
    )


@_public
def plot_fit(fit: Any, *, ax: Any = None) -> Figure:
    """Plot a fit: the data, the model's terms, the residuals, and the contours of a free shape.

    There is a panel for each estimator and each bin or, in a joint fit, for each probe. One `ax`
    for each estimator or probe gets the profiles alone.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", beam=1.6, covariance="analytic")
    >>> figure = ds.plot_fit(ds.fit(result, estimator="ti", free="width"))
    >>> [axes.get_ylabel() for axes in figure.axes[1:]]
    ['amplitude', 'residual / σ']
    """
    named = _named(fit, _read_fit, xr.Dataset)
    refuse_if(
        any("best_fit" not in one for _, one in named),
        "This is not a fit. Give what fit returned, or the folder that it wrote.",
    )
    chosen = [(name, part) for name, one in named for part in selections(one)]
    return draw_fit(chosen, given_axes(ax))


@_public
def plot_forecast(table: Any, *, ax: Any = None) -> Figure:
    """Plot a forecast's SNRs, and the factor by which ignoring clustering overstates them.

    A single `ax` gets the SNRs alone. Each estimator is shown at the lowest `lmax` in the table.

    Examples
    --------
    >>> table = ds.forecast(experiment="act,so", sample="cmass", estimator="ti")
    >>> len(ds.plot_forecast(table).axes)
    2
    """
    named = _named(table, _read_forecast, pd.DataFrame)
    for _, rows in named:
        refuse_if(
            rows.empty or not set(COLUMNS) <= set(rows.columns),
            f"A forecast to plot needs at least one row, and the columns {', '.join(COLUMNS)}.",
        )
    return draw_forecast(named, given_axes(ax))


def _points(find: Callable, named: Named, ax: Any, lacking: str, log: bool = False) -> Figure:
    return draw_points(overlaid(_found(find, named, lacking)), given_axes(ax), log)


def _pictures(find: Callable, named: Named, ax: Any, lacking: str) -> Figure:
    found = _found(find, named, lacking)
    titled = [one._replace(title=joined(name, one.title)) for name, some in found for one in some]
    return draw_pictures(titled, given_axes(ax))


def _found(find: Callable[[xr.Dataset], list], named: Named, lacking: str) -> Named:
    """Each result's panels or pictures. `lacking` says what one with none lacks, and the remedy."""
    found = []
    for name, result in named:
        cause = f"the result has no {lacking}"
        if "selection" in result.attrs:
            cause = f"this selection has no {lacking.partition('.')[0]}. Plot the whole result"
        found.append((name, panels := find(result)))
        refuse_if(not panels, f"{name and f'{name}: '}There is nothing to plot, for {cause}.")
    return found


def _stacks(source: Any, estimator: Names | None, but: str = "") -> Named:
    """The results or their selected parts. The dimension `but` is left for the plot to show."""
    named = _named(source, open_result, xr.Dataset)
    wanted = [name for word in each(estimator) for name in word.split(",")]
    known: list[str] = []
    for number, (label, result) in enumerate(named):
        refuse_if(
            not {"estimator", "unit", "withheld", "error"} <= set(result.variables)
            or "best_fit" in result,
            "This is not a stack's result. Select from the whole of one, as in "
            "result.sel(estimator='ti').",
        )
        known += (own := np.atleast_1d(result["estimator"]).tolist())
        if wanted and "estimator" in result.dims:
            named[number] = label, result.sel(estimator=[name for name in wanted if name in own])
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"There is no estimator '{unknown[0]}'. Choose from {', '.join(known)}.")
    parts = [(label, part) for label, result in named for part in selections(result, but)]
    own = [literal(part.attrs.get("selection", ""), 60) for _, part in parts]
    # Parts of one result need no numbers to tell them apart.
    distinct = all(own) and len(set(own)) == len(own)
    return [
        (joined("" if distinct and label.startswith("result ") else label, name), part)
        for (label, part), name in zip(parts, own, strict=True)
    ]


def _named(source: Any, read: Callable[[Any], Any], kind: type) -> Named:
    """Each input, opened, with its label. A lone one has none."""
    is_labelled = isinstance(source, Mapping) and not isinstance(source, xr.Dataset)
    sources = list(source.values()) if is_labelled else each(source)
    refuse_if(not sources, "There is nothing to plot. Give a result, or its path.")
    opened = [read(one) if isinstance(one, str | os.PathLike) else one for one in sources]
    for one in opened:
        refuse_if(
            not isinstance(one, kind),
            f"A {type(one).__name__} cannot be plotted here. Give a path, or the {kind.__name__} "
            "that was returned, or a selection from it.",
        )
    if is_labelled or len(sources) == 1:
        return list(zip(map(str, source) if is_labelled else [""], opened, strict=True))
    choices = [[Path(one).name if isinstance(one, str | os.PathLike) else "" for one in sources]]
    for key in _TELLING:
        words = [str(one.attrs.get(key) or f"no {key}") for one in opened]
        choices.append([Path(word).name for word in words] if key in ("map", "catalog") else words)
    for names in ([literal(word, 24) for word in words] for words in choices):
        if all(names) and len(set(names)) == len(names):
            return list(zip(names, opened, strict=True))
    return [(f"result {number}", one) for number, one in enumerate(opened, 1)]


def _read_fit(path: Any) -> xr.Dataset:
    folder = os.fspath(path).rstrip("/")
    return open_zarr(folder if folder.endswith(".zarr") else f"{folder}/fit.zarr").load()


def _read_forecast(path: Any) -> pd.DataFrame:
    file = at / "forecast.csv" if (at := locate(path)).holds("forecast.csv") else at
    try:
        return pd.read_csv(io.BytesIO(file.read_bytes()))
    except StoreError:
        raise
    except (OSError, ValueError):
        raise InputError(
            f"{file} is not a forecast. Give the folder that forecast wrote."
        ) from None
