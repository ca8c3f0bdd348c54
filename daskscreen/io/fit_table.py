"""A fit as a table for people."""

from pathlib import Path

import numpy as np
import xarray as xr


def write_fit_table(fit: xr.Dataset, path: Path) -> None:
    """One row for each estimator in the whole catalog, then in each bin."""
    from astropy.table import Table

    count, bins = fit.sizes["estimator"], fit.sizes.get("bin", 0)
    table = Table({"estimator": np.tile(fit["estimator"].values.astype(str), 1 + bins)})
    for edge in ("bin_low", "bin_high") if "bin_low" in fit.coords else ():
        table[edge] = np.r_[[np.nan] * bool(bins), fit[edge].values].repeat(count)
    for name, values in fit.items():
        if values.dims == ("estimator",) and name != "unit":
            column = np.r_[values.values, fit[f"split_{name}"].values.ravel() if bins else []]
            table[name] = column.astype(str if name == "withheld" else float)
            table[name].unit = values.attrs.get("units")
    table.meta["settings"] = dict(fit.attrs)
    table.write(path, format="ascii.ecsv")
