"""Other people's profiles: a published measurement as a result, and a simulation as a model."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskscreen.api.maps import open_map, smoothing_of, with_beam
from daskscreen.api.photometry import photometry
from daskscreen.display.notebook import with_progress
from daskscreen.errors import InputError, InputWarning, check_limit, refuse_if, warn
from daskscreen.io.maps.values import parse_unit
from daskscreen.models.fits import check_velocity_rms, with_velocity_rms
from daskscreen.options import Numbers, Source, describe, takes
from daskscreen.options.fitting import ModelOptions
from daskscreen.options.inputs import CatalogOptions, MapOptions
from daskscreen.options.measurement import PhotometryOptions
from daskscreen.physics.apertures import Annuli
from daskscreen.physics.data_vector import UNFILTERED_MODE_CUT
from daskscreen.physics.estimators import KSZ_PER_VELOCITY
from daskscreen.physics.harmonics import mode_density, multipoles
from daskscreen.physics.radial import Profile
from daskscreen.physics.statistics import Modes, check_covariance
from daskscreen.physics.units import ARCMIN, Array, check_frequency, quantity_of
from daskscreen.results import significance
from daskscreen.storage.layout import grid_of
from daskscreen.storage.results import portable
from daskscreen.storage.stores import STAMP, is_store
from daskscreen.tasks import compute

# A published profile's response ends where its beam is this faint, or at this ℓ.
FAINTEST, HIGHEST = 1e-6, 50_000
# No stack of a temperature map is this small in µK at every radius, and any of a y map is.
LEAST_TEMPERATURE = 1e-3
# A simulation's profile has this many rings, out to this many arcmin if its pixels allow.
RINGS, OUTER = 32, 30.0


def from_profile(
    radius: Any,
    profile: Any,
    covariance: Any,
    *,
    estimator: str,
    beam: Source,
    aperture: str = "cap",
    velocity_rms: float | None = None,
    unit: str | None = None,
    frequency: float | None = None,
) -> xr.Dataset:
    """Make a published kSZ or tSZ profile into a result, for `fit`, the likelihood and the plots.

    The covariance is taken as exact, so apply any Hartlap factor to it first.

    Parameters
    ----------
    radius : array
        Each aperture's radius in arcmin, in rising order. For rings, the outer one.
    profile : array
        The stack in `unit`, times arcmin² for "cap". kSZ is positive, and divided by the
        correlation of the reconstructed velocities with the true ones.
    covariance : array
        Its covariance over (radius, radius).
    estimator : str {'ksz', 'mean'}
        The stack weighted by velocity, or the plain one of tSZ.
    beam : float, path or pair of arrays
        The map's FWHM in arcmin, or a table of ℓ and b_ℓ.
    aperture : str {'cap', 'ring'}, default 'cap'
        A disk minus the ring of equal area around it, or means in adjacent rings from 0.
    velocity_rms : float, optional
        The true velocities' rms in km/s. A fit of kSZ needs it, here or there.
    unit : str, optional
        The map's unit, such as "uK" (the default), "K", "y" or "1e-6 y".
    frequency : float, optional
        A temperature map's frequency in GHz, for a model of the tSZ.

    Returns
    -------
    xarray.Dataset
        A result like that of `stack`, with its `chi2` against zero and its response to any halo.

    Examples
    --------
    >>> published = [1, 2], [0.2, 1.1], [[1e-3, 2e-3], [2e-3, 2e-2]]
    >>> result = ds.from_profile(*published, estimator="ksz", beam=1.6, velocity_rms=300)
    >>> bool(ds.fit(result, halo=(2e13, 0.8))["fit_significance"] > 5)
    True
    """
    refuse_if(
        estimator not in ("ksz", "mean"),
        f"--estimator is {estimator!r}. Give ksz, or mean for tSZ. A profile of screening depends "
        "on its map's filters and noise, and cannot be modelled from its values.",
    )
    refuse_if(beam is None, "Give --beam, as a FWHM in arcmin (0 for no beam) or a file.")
    aperture = PhotometryOptions(aperture=aperture).aperture or "cap"
    given = ModelOptions(velocity_rms=velocity_rms, frequency=frequency)
    check_velocity_rms(given.velocity_rms, estimator == "ksz")
    radii, values, matrix = _checked(radius, profile, covariance)
    factor, quantity = _unit(unit, values)
    refuse_if(
        estimator == "ksz" and quantity != "temperature",
        f"--unit is {unit!r}, and a kSZ profile is a temperature. Give one such as uK.",
    )
    if given.frequency is not None:
        check_frequency(given.frequency, quantity)
    values, matrix, symbol = factor * values, factor**2 * matrix, "uK" * (quantity == "temperature")

    smoothing = smoothing_of(with_beam(xr.Dataset(), beam), HIGHEST)
    lmax = int(np.flatnonzero(abs(smoothing) > FAINTEST)[-1])
    apertures = (Annuli.caps if aperture == "cap" else Annuli.rings)(tuple(radii))
    response = apertures.windows(multipoles(lmax)) * smoothing[: lmax + 1] * mode_density(lmax)
    found = significance(Modes.of(matrix, math.inf, UNFILTERED_MODE_CUT), values)
    variables: dict[str, Any] = {
        "profile": ("radius", values),
        "error": ("radius", np.sqrt(np.diag(matrix))),
        "covariance": (("radius", "radius_2"), matrix),
        "whitening": (("mode", "radius"), found.pop("whitening")),
        "unit": f"{symbol} arcmin2".strip() if aperture == "cap" else symbol,
        "withheld": "",
        "kappa_response": (("radius", "ell"), np.zeros(response.shape, np.float32)),
    }
    if estimator == "ksz":
        variables["tau_response_by_velocity"] = ("radius", "ell"), KSZ_PER_VELOCITY * response
    else:
        variables["tau_response"] = ("radius", "ell"), response
    axes = {name: (name, radii, {"units": "arcmin"}) for name in ("radius", "radius_2")}
    result = xr.Dataset(variables | found, axes | {"ell": np.arange(lmax + 1)})
    attrs = {"kind": "result", "map": "", "catalog": "", "filters": "", "covariance": "published"}
    attrs |= {"map_unit": symbol, "map_quantity": quantity, "aperture": aperture}
    options = {"estimator": [estimator], "radii": radii.tolist(), "beam": describe(beam)}
    options |= {"velocity_rms": given.velocity_rms, "frequency": given.frequency}
    result = result.expand_dims(estimator=[estimator]).copy(deep=True).assign(n_samples=math.inf)
    result = result.assign_attrs(portable(attrs | options | STAMP))
    return with_velocity_rms(result, given.velocity_rms)


def _checked(radius: Any, profile: Any, covariance: Any) -> tuple[Array, Array, Array]:
    try:
        radius = radius.to_value("arcmin") if hasattr(radius, "to_value") else radius
        given: Any = (
            np.ma.filled(np.ma.array(some, float), np.nan) for some in (radius, profile, covariance)
        )
        radii, values, matrix = map(np.array, given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Give the radii, the profile and the covariance as numbers: {error}"
        ) from None
    refuse_if(
        radii.ndim != 1 or not radii.size or values.shape != radii.shape,
        f"The radii have the shape {radii.shape}, and the profile {values.shape}. Give one value "
        "for each radius.",
    )
    check_limit("rings", len(radii), "radius")
    refuse_if(
        not ((np.diff(radii, prepend=0) > 0).all() and 0.05 <= radii[-1] <= 1200),
        f"The radii run from {radii[0]:g} to {radii[-1]:g}. Give them in arcmin, above 0 and in "
        "rising order.",
    )
    refuse_if(
        not np.isfinite(values).all(),
        "The profile has values that are not finite. Leave out those radii, in the covariance too.",
    )
    matrix = check_covariance(matrix, len(radii))
    if np.allclose(np.diag(matrix), 1) and not np.allclose(matrix, np.eye(len(radii))):
        warn("The covariance's diagonal is all 1. If it is a correlation, multiply it by σ_i·σ_j.")
    return radii, values, matrix


def _unit(text: str | None, values: Array) -> tuple[float, str]:
    """The factor to µK or to a pure number, and the quantity."""
    if text is None and 0 < abs(values).max() < LEAST_TEMPERATURE:
        warn("The profile is taken to be in µK, but is tiny. If it is y, or in K, give --unit.")
    words = "uK" if text is None else str(text).replace("²", "2").replace("^2", "2")
    found = parse_unit(words.removesuffix("arcmin2").strip(" *·") or "1")
    if found is None:
        raise InputError(f"--unit {text!r} is unknown. Give uK, mK, K or y, with any arcmin2.")
    return found


@with_progress
@takes(MapOptions, CatalogOptions)
def mean_profile(
    sky: Source,
    catalog: Source,
    *,
    weight: str | None = None,
    radii: Numbers | None = None,
    **options: Any,
) -> tuple[Array, Array]:
    """The mean profile of a simulation's τ or y map around its halos, as a model for `fit`.

    The map should have no beam. The table holds all that lies around the halos, their neighbours
    included, less the level of the last ring, which no compensated aperture or filter can see.

    Parameters
    ----------
    sky : path, xarray.Dataset or pixell.enmap.ndmap
        The map. Its zeros are real values, and with no unit it is a pure number.
    weight : str, optional
        A column or an expression by which to weight the halos.
    radii : sequence of float, optional
        The rings' outer radii in arcmin. Default: 32, from half a pixel to 30′ or 60 pixels.

    Returns
    -------
    tuple of two arrays
        Radii in arcmin and values: a table that is linear between them, and has each ring's mean.

    Examples
    --------
    >>> table = ds.mean_profile("act.fits", "galaxies.parquet", unit="uK", radii=[1, 2, 4])
    >>> [len(column) for column in table]
    [3, 3]
    """
    opened = _simulated_map(sky, MapOptions.pick(options))
    pixel = grid_of(opened).pixel / ARCMIN
    outer = min(max(OUTER, 60 * pixel), 200 * pixel, 1200)
    # Their widths rise from a third of a pixel, by a tenth each.
    usual = np.minimum(np.geomspace(3.01 * pixel, outer + 2.5 * pixel, RINGS) - 2.5 * pixel, outer)
    edges = np.r_[0, PhotometryOptions(radii=radii).radii or usual]
    refuse_if(len(edges) < 3, "The last of --radii gives only the level. Give two or more.")
    rings = {"estimator": "mean", "aperture": "ring", "radii": edges[1:], "weight": weight}
    rows = photometry(opened, catalog, **rings, **vars(CatalogOptions.pick(options)))
    weights, columns = rows["stack_weight"], [f"ring_{n}" for n in range(len(edges) - 1)]
    work = [rows[columns].mul(weights, axis=0).sum(), weights.sum()]
    sums, total = compute(work, label="Averaging")
    refuse_if(
        not total > 0,
        f"No halo lies on the map with {edges[-1]:.3g}′ of it all around, clear of its edges. "
        "Check the catalog's positions, or give smaller --radii.",
    )
    means = sums.to_numpy(float) / total
    # Each point is at its ring's centroid. The last is 0, so the table ends with no step.
    points = 2 / 3 * np.diff(edges**3) / np.diff(edges**2)
    hats = [np.diff(Profile(points, one).within(edges)) for one in np.eye(len(points))[:-1]]
    design = np.column_stack([*(hats / np.diff(np.pi * edges**2)), np.ones(len(points))])
    return points, np.r_[np.linalg.solve(design, means)[:-1], 0]


def _simulated_map(source: Source, given: MapOptions) -> xr.Dataset:
    refuse_if(
        given.beam is not None, "A model has no beam: the fit applies the data's. Leave out --beam."
    )
    if isinstance(source, xr.Dataset) or is_store(source):
        return open_map(source, **vars(given))
    given = replace(given, keep_zeros=True)
    if given.unit is None:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            stated = quantity_of(open_map(source, **vars(given)).attrs) != "temperature"
        given = given if stated else replace(given, unit="1")
    return open_map(source, **vars(given))
