"""A result's expected profile and likelihood, for a model and a sampler of your own."""

import math
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.profiles import halo_model
from daskscreen.errors import InputError, refuse_if
from daskscreen.io.curves import read_curve
from daskscreen.models.fits import StoredSample
from daskscreen.options import Numbers, Source
from daskscreen.physics.radial import Profile, check_radii
from daskscreen.physics.units import Array


def expected_profile(
    result: xr.Dataset,
    tau: Source = None,
    kappa: Source = None,
    *,
    halo: Numbers | None = None,
    hod: Numbers | None = None,
    redshift: Source = None,
    two_halo: bool = False,
    frequency: float | None = None,
    neighbours: bool | None = None,
) -> xr.DataArray:
    """The profile that a stack would measure if each object had this τ and κ.

    It allows for the run's beam, filters and apertures, and needs neither map nor catalog.

    Parameters
    ----------
    result : xarray.Dataset
        What `stack` or `open_result` returns, or a selection such as `result.sel(estimator="ti")`
        or `result.isel(bin=0)`.
    tau : pair of arrays, optional
        Radii in arcmin and τ, with no beam. It is flat inside the first radius, linear between
        radii, and 0 past the last. For `mean`, it is the halo's emission in the map's unit.
    kappa : pair of arrays, optional
        The same for the lensing convergence, whose bias is added.
    halo : pair of floats, optional
        M200c in M☉ and the redshift of a physical halo, in place of both tables. For `mean`, halos
        give their tSZ. With no model at all, they are those of the stack's `halo_columns`.
    hod : four floats, optional
        Or an occupation of halos, log M_min, σ, log M_1 and α, with the two-halo term.
    redshift : float, path or pair of arrays, optional
        For `hod`: one redshift, or a table of z and dN/dz.
    two_halo : bool, default False
        Add the two-halo term of the halos.
    frequency : float, optional
        A temperature map's frequency in GHz, for the tSZ. Default: the map's own.
    neighbours : bool, optional
        Whether the model includes the neighbours' halos. Default: as the stack's own model did.

    Returns
    -------
    xarray.DataArray
        Over `estimator` and `radius`, in the unit of the result's `profile`.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", beam=1.6)
    >>> ds.expected_profile(result, tau=([0, 2, 5], [3e-4, 1e-4, 0])).dims
    ('estimator', 'radius')
    """
    sample, tables = StoredSample(result), {"tau": tau, "kappa": kappa}
    profiles = {kind: _table(kind, table) for kind, table in tables.items() if table is not None}
    physical = {"halo": halo, "hod": hod, "redshift": redshift, "two_halo": two_halo or None}
    is_physical = any(value is not None for value in physical.values())
    refuse_if(
        is_physical if profiles else not (is_physical or result.attrs.get("halo_columns")),
        "Give tau=(arcmin, values), kappa=(arcmin, values) or both; or else halo=(mass, z) or hod.",
    )
    parts = [sample.expected(kind, profile, neighbours) for kind, profile in profiles.items()]
    if not profiles:
        options = physical | {"model": "gnfw", "frequency": frequency, "neighbours": neighbours}
        model = sample.own(halo_model(options, result))
        parts = [sample.signal(model), sample.signal(model, "around"), sample.lensing(model)]
    return sample.labelled("profile", sum(parts[1:], parts[0]), "expected_profile")


def log_likelihood(
    result: xr.Dataset, expected: Any, *, n_parameters: int | None = None
) -> xr.DataArray:
    """The log-likelihood of an expected profile, −χ²/2.

    χ² has the result's own modes and Hartlap factor, so that a model of 0 gives its `chi2`.

    Parameters
    ----------
    result : xarray.Dataset
        What `stack` or `open_result` returns, or a selection of its estimators or of one bin.
    expected : xarray.DataArray or array
        The model over `estimator` and `radius`, such as `expected_profile` gives.
    n_parameters : int, optional
        How many parameters you sample. With it, the likelihood is the t distribution whose
        intervals also allow for the noise in a covariance from few regions or skies.

    Returns
    -------
    xarray.DataArray
        Over `estimator`. The estimators share their data, so choose one and do not add them.

    Examples
    --------
    >>> result = ds.stack("act.fits", "galaxies.parquet", covariance="analytic")
    >>> bool(abs(-2 * ds.log_likelihood(result, 0) / result["chi2"] - 1).max() < 1e-9)
    True
    """
    sample = StoredSample(result)
    whitening, profile = sample.whitening, sample["profile"]
    if np.isnan(sample["hartlap"]).all():
        raise InputError(f"This result has no likelihood. {sample['withheld'].flat[0]}")

    def square(residual: Array) -> Array:
        return np.sum((whitening @ residual[..., None]) ** 2, axis=(-2, -1))

    misfit, n = square(profile - _aligned(sample, expected)), float(sample["n_samples"])
    chi2 = sample["hartlap"] * misfit
    if n_parameters is not None:
        refuse_if(
            not 1 <= n_parameters <= np.nanmin(sample["n_modes"]),
            f"n_parameters is {n_parameters}. Give from 1 to the result's n_modes.",
        )
        if math.isfinite(n):
            # With this power, a linear model's posterior is its exact confidence distribution.
            power, null = n - 1 - sample["n_modes"] + 2 * n_parameters, square(profile)
            chi2 = sample["hartlap"] * null + power * np.log((n - 1 + misfit) / (n - 1 + null))
    return sample.labelled("hartlap", -chi2 / 2, "log_likelihood")


def _table(kind: str, source: Source) -> Profile:
    """A table as a Profile. Two plain, ordered columns skip the reader, which is the slow part."""
    plain = isinstance(source, tuple) and len(source) == 2
    if plain and all(type(column) is np.ndarray and column.dtype == float for column in source):
        radii, values = source
        fine = radii.ndim == 1 and radii.shape == values.shape and len(radii) > 1
        if fine and math.isfinite(values.sum()) and (radii[1:] > radii[:-1]).all():
            return Profile(check_radii(radii), values)
    radii, values = read_curve(source, what=f"{'τ' if kind == 'tau' else 'κ'} profile")
    return Profile(check_radii(radii), values)


def _aligned(sample: StoredSample, expected: Any) -> Array:
    """A model's values in the order of the result's, by their labels if they have any."""
    shape, labels = sample["profile"].shape, sample.result.variables
    if isinstance(expected, xr.DataArray):
        own = expected.coords.variables
        for name in ("estimator", "radius"):
            if name in own and not np.array_equal(own[name].values, labels[name].values):
                try:
                    whole = expected if own[name].ndim else expected.expand_dims(name)
                    expected = whole.sel({name: labels[name].values})
                except KeyError:
                    raise InputError(
                        f"The model is for the {name} {own[name].values}, and the result has "
                        f"{labels[name].values}. Select the same from both."
                    ) from None
        if expected.dims == ("radius", "estimator"):
            expected = expected.transpose()
    values = np.asarray(expected, float)
    refuse_if(
        values.shape not in (shape, shape[-1:], ()),
        f"The model has the shape {values.shape}, and the profile {shape}. Give one model.",
    )
    return values
