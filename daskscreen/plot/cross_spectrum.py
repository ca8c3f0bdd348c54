"""The cross-spectrum of a reconstructed τ map with a catalog."""

import numpy as np
import xarray as xr

from daskscreen.plot.layout import with_error
from daskscreen.plot.points import Curve, Panel, Series

NAMES = {"qe": "QE", "lhqe": "lens-hardened QE", "hardened": "hardened QE"}


def cross_spectrum_panels(tau: xr.Dataset) -> list[Panel]:
    """L·C_L of what `reconstruct` returns, with the model at A = 1 and at the fitted A."""
    if "cross" not in tau:
        return []
    ell, amplitude = np.atleast_1d(tau["L"]), tau.attrs["amplitude"]
    measured, error, model = (ell * tau[n].values for n in ("cross", "cross_error", "cross_model"))
    fitted = f"fit, A = {with_error(amplitude, tau.attrs['amplitude_error'])}"
    curves = Curve(fitted, amplitude * model), Curve("model, A = 1", model, "--", True)
    series = Series(NAMES[tau.attrs["estimator"]], ell, measured, error, curves)
    caption = f"from the map's {tau.attrs['lmin']} < ℓ < {tau.attrs['lmax']}"
    return [Panel("", caption, "multipole L", r"$L\,C_L^{\tau g}$", "sr", (series,))]
