"""The fit of a model to a stored result."""

import os
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.fit_options import fit_model, selected
from daskscreen.api.record import recorded
from daskscreen.api.reports import figure_files, open_result, write_entries
from daskscreen.checks.stacks import check_neighbours
from daskscreen.display.notebook import with_progress
from daskscreen.display.parts import NO_LENSING, without_idle_filters
from daskscreen.errors import InputError, warn
from daskscreen.io.outputs import check_folder
from daskscreen.io.paths import PathLike
from daskscreen.io.results import fit_table, portable
from daskscreen.io.stores import stamp
from daskscreen.models.fits import StoredSample, fit_result
from daskscreen.options import commands, takes
from daskscreen.options.fitting import ParameterOptions
from daskscreen.options.outputs import PlotOptions
from daskscreen.physics.units import quantity_of

# What a fit repeats of the stack's attributes.
INHERITED = ("map", "catalog", "filters", "covariance", "split_by", "bins", "map_unit")
# Objects per arcmin² above which a real catalog's neighbours add a tenth to the amplitude.
DENSE = 0.2


@with_progress
@takes(*commands.FIT)
def fit(
    result: xr.Dataset | PathLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Fit a model to a stack's result: its amplitude, and perhaps its width or its slope.

    The model is amplitude × τ through the run's own response, plus the lensing bias. It needs
    neither the map nor the catalog.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `stack` returned or wrote, or a selection of its estimators or of one bin.
    out : path, optional
        A folder in which to write fit.ecsv, fit.zarr and the plot.
    overwrite : bool, default False
        Replace an earlier output.

    Returns
    -------
    xarray.Dataset
        By `estimator`: `amplitude`, any `width` or `slope`, `tau_integral` and `gas_mass`, each
        with an `_error`; `upper_limit_95`; `chi2`, `dof` and `pte`; and the `best_fit`. The bins
        of a split have the same as `split_*`.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", beam=1.6, covariance="analytic")
    >>> best = ds.fit(result, free="amplitude,width").sel(estimator="ti")
    >>> bool(abs(best["width"] - 5) < 3 * best["width_error"])
    True
    """
    if out is not None:
        check_folder(out, names := [*figure_files(out, "fit"), "fit.ecsv", "fit.zarr"], overwrite)
    stored: Any = open_result(result) if isinstance(result, str | os.PathLike) else result
    StoredSample(stored).require("tau_response")
    chosen = selected(stored, ParameterOptions.pick(options))
    model, resolved = fit_model(chosen, options)
    found = fit_result(chosen, model)
    if all(np.all(found.get(name, "absent") != "") for name in ("withheld", "split_withheld")):
        raise InputError(f"This result cannot be fitted. {found['withheld'].values[0]}")
    attrs = {name: stored.attrs.get(name) for name in INHERITED} | {"kind": "fit"}
    attrs["map_quantity"] = quantity_of(stored.attrs)
    attrs |= recorded(commands.FIT, options, **resolved)
    biased = "caution" in stored.attrs and chosen["kappa_response"].any()
    if biased and not model.kappa.values.any():
        attrs["caution"] = NO_LENSING
    unconsidered = not model.neighbours and options.get("neighbours") is None
    if unconsidered and (doubt := _neighbours(stored)):
        attrs["caution"] = f"{attrs.get('caution', '')} {doubt}".strip()
    found = stamp(without_idle_filters(found.assign_attrs(portable(attrs))))
    if out is not None:
        from daskscreen.plot.fit import draw_fit

        entries = {"fit.ecsv": fit_table(found), "fit": draw_fit([("", found)]), "fit.zarr": found}
        write_entries(out, names, overwrite, entries, PlotOptions.pick(options).plot_format)
    return found if "estimator" in stored.dims else found.squeeze("estimator")


def _neighbours(result: xr.Dataset) -> str:
    """Warn if the catalog's clustering is known to matter. If it only may, give a caution."""
    if "neighbour_boost" in result:
        if not (check := check_neighbours(result["neighbour_boost"].max().item(), False)).passed:
            warn(check.message)
    elif (density := float(result.get("object_density", 0))) > DENSE:
        return (
            f"With {density:.2g} objects per arcmin², their neighbours' halos may be much of the "
            "amplitude: 1.4 times one halo's for unWISE, and 6 for LSST. Stack with --neighbours."
        )
    return ""
