"""The cross-spectrum of a reconstructed τ map with a catalog."""

import xarray as xr
from matplotlib.figure import Figure


def plot_cross_spectrum(tau: xr.Dataset) -> Figure:
    """L·C_L of what `reconstruct` returns, with the model at A = 1 and at the fitted A."""
    ell, amplitude = tau["L"], tau.attrs["amplitude"]
    measured, error, model = (ell * tau[name] for name in ("cross", "cross_error", "cross_model"))
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="0.7", lw=0.8)
    axes.plot(ell, model, color="0.4", ls="--", label="model, $A = 1$")
    fitted = rf"fit, $A = {amplitude:.2f} \pm {tau.attrs['amplitude_error']:.2f}$"
    axes.plot(ell, amplitude * model, color="#D55E00", label=fitted)
    name = tau.attrs["estimator"].upper()
    axes.errorbar(ell, measured, error, fmt="o", ms=4, color="#0072B2", label=name)
    axes.set(xlabel="multipole $L$", ylabel=r"$L\,C_L^{\tau g}$  [sr]")
    axes.tick_params(direction="in", top=True, right=True)
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    axes.legend(frameon=False)
    return figure
