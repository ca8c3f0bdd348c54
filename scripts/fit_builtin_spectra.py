"""Fit the built-in experiments and samples to public curves, and print each fit's accuracy.

The curves are read from data/spectra in the folder DASKSCREEN_SHARED (default: ../shared):

- act: the total power of the ACT and Planck ILC map (Coulton et al. 2024, arXiv:2307.01258)
- spt: the SPT-3G ILC residual (Raghunathan & Omori 2023, arXiv:2304.09166)
- so: the goal ILC noise (Simons Observatory Collaboration 2019, arXiv:1808.07445)
- samples: halo-model spectra from Emmanuel Schaan's HaloGen

CMB-S4 is not fitted: it is 1 µK arcmin of white noise.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from daskscreen.physics.filters import gaussian
from daskscreen.physics.spectra import EXPERIMENTS, SAMPLES, cmb
from daskscreen.physics.units import Array

SHARED = Path(os.environ.get("DASKSCREEN_SHARED", Path(__file__).parents[2] / "shared"))
FOLDER = SHARED / "data" / "spectra"
RESIDUALS = {
    "spt": "spt3g_derived.txt",
    "so": "SOV3_T_default1-4-2_noisecurves_deproj0_SENS2_mask_16000_ell_TT_yy.txt",
}
HALO_MODELS = {"cmass": "p2d_cmass.txt", "unwise": "p2d_wise.txt", "lsst": "p2d_lsstgold.txt"}
# Below this multipole a map is all CMB, and a measured spectrum shows only cosmic variance.
NOISE_FROM = 1000
# Of white, red, knee and slope. The curves do not keep a white level or a knee from running to 0.
FLOORS = (1, 0, NOISE_FROM / 2, 0)
CLUSTERING_RANGE = (10, 12_000)


def observed_curve(name: str) -> tuple[Array, Array]:
    """ℓ, and the map's whole spectrum with the beam in."""
    if name == "act":
        with np.load(FOLDER / "AdvACT_NILC_cls_fullRes_TT.npz") as file:
            return file["ells"], file["cl_tt"]
    ell, residual = np.loadtxt(FOLDER / RESIDUALS[name], usecols=(0, 1), unpack=True)
    sky = cmb(int(ell[-1]))[ell.astype(int)] + residual
    return ell, sky * gaussian(ell, EXPERIMENTS[name].beam) ** 2


def fit(
    name: str,
    model: Callable[[Any], Array],
    start: Sequence[float],
    ell: Array,
    target: Array,
    floors: Sequence[float] | float = 0,
) -> None:
    def misfit(parameters: Any) -> Array:
        spectrum = model(parameters)
        return np.log(np.interp(ell, np.arange(len(spectrum)), spectrum) / target)

    best = (
        least_squares(
            lambda x: misfit(x * start),
            np.ones(len(start)),
            bounds=(floors / np.array(start), np.inf),
        ).x
        * start
    )
    print(f"{name}, ℓ = {ell[0]:.0f} to {ell[-1]:.0f}:", ", ".join(f"{p:.4g}" for p in best))
    for label, error in (("this fit", misfit(best)), ("built in", misfit(start))):
        print(f"    {label}: rms {np.sqrt(np.mean(error**2)):.1%}, worst {abs(error).max():.1%}")


def fit_experiment(name: str) -> None:
    built_in = EXPERIMENTS[name]
    ell, power = observed_curve(name)
    used = (ell >= NOISE_FROM) & (ell <= built_in.fitted_to)
    keys = ("white", "red", "knee", "slope")

    def model(parameters: Array) -> Array:
        trial = replace(built_in, **dict(zip(keys, parameters, strict=True)))
        return trial.observed(built_in.fitted_to)

    fit(name, model, [getattr(built_in, key) for key in keys], ell[used], power[used], FLOORS)


def fit_sample(name: str) -> None:
    built_in = SAMPLES[name]
    ell, one, two = np.loadtxt(FOLDER / HALO_MODELS[name], usecols=(0, 1, 2), unpack=True)
    used = (ell >= CLUSTERING_RANGE[0]) & (ell <= CLUSTERING_RANGE[1])

    def model(parameters: Any) -> Array:
        trial = replace(built_in, one_halo=parameters[:3], two_halo=parameters[3:])
        return trial.clustering(CLUSTERING_RANGE[1])

    fit(name, model, built_in.one_halo + built_in.two_halo, ell[used], (one + two)[used])


if __name__ == "__main__":
    for name in ("spt", "act", "so"):
        fit_experiment(name)
    for name in HALO_MODELS:
        fit_sample(name)
