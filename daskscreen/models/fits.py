"""A stored result's response to any halo, and its fit, with intervals and limits."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from daskscreen.errors import InputError, refuse_if
from daskscreen.physics.fitting import ProfileFit, Term
from daskscreen.physics.halo_model import HaloModel, measured_field
from daskscreen.physics.population import Histogram, Shell
from daskscreen.physics.radial import RoundProfile, respond
from daskscreen.physics.statistics import Modes, correlation
from daskscreen.physics.units import SYMBOLS, Array, quantity_of

ORDER = ("estimator", "mode", "radius", "radius_2", "ell", "halo_z_bin", "halo_mass_bin")
# Models are made at this many widths or slopes, and interpolated in the shape's logarithm.
NODES, SLOPE_NODES = 100, 24
# The scan that is stored has this many steps, out to so many σ.
STEPS, SCAN_SIGMAS = 200, 4
# A response to κ under this share of that to τ, as a hardened estimator's is, is only rounding.
NO_LENSING = 1e-6
# No sample of galaxies has an rms velocity above this, in km/s.
FASTEST = 10_000
CURVES = ("best_fit", "lensing_bias", "one_halo_term", "two_halo_term")
ENDINGS = ("", "_error", "_low", "_high")


@dataclass(frozen=True, eq=False)
class StoredSample:
    """The whole catalog of a result, or the one bin that was selected from it.

    It reads plain arrays, since a step of xarray's costs more than all the arithmetic.
    """

    result: xr.Dataset

    def __post_init__(self) -> None:
        refuse_if(
            not isinstance(self.result, xr.Dataset)
            or "profile" not in self.result.variables
            or "best_fit" in self.result.variables,
            "This is not a stack's result. Give what stack or open_result returns.",
        )
        for other in ("null", "compare"):
            refuse_if(
                f"{other}_profile" in self.result.variables and other not in self.result.dims,
                f"Only the catalog and its bins on the first map have a model. Leave `{other}` out "
                "of the selection, or stack that by itself.",
            )

    @cached_property
    def prefix(self) -> str:
        one_bin = "split_profile" in self.result.variables and "bin" not in self.result.dims
        return "split_" if one_bin else ""

    def require(self, name: str) -> xr.Variable:
        if (variable := self.result.variables.get(self.prefix + name)) is None:
            raise InputError(self._why_absent(name))
        return variable

    def __getitem__(self, name: str) -> Array:
        variable = self.require(name)
        order = tuple(dim for dim in ORDER if dim in variable.dims)
        return (variable if variable.dims == order else variable.transpose(*order)).values

    @property
    def estimators(self) -> list[str]:
        return np.atleast_1d(self.result.variables["estimator"].values).tolist()

    @property
    def whitening(self) -> Array:
        """The matrix over (estimator, mode, radius) that gives each mode unit variance."""
        whitening, sizes = self["whitening"], self.result.sizes
        refuse_if(
            not sizes.get("radius") == sizes["mode"] == sizes.get("radius_2", sizes["mode"])
            or (np.diff(self.result.variables["radius"].values) < 0).any(),
            "The modes of χ² mix all the radii, so a selection of radii has no likelihood. "
            "Stack again with the --radii that you want.",
        )
        return whitening

    def boost(self, neighbours: bool | None) -> Array | None:
        """1 + n̄·C_ℓ if the model has `neighbours`, which by default it has if the stack's had."""
        if self.result.attrs.get("neighbours") if neighbours is None else neighbours:
            return self["neighbour_spectrum"]
        return None

    def expected(self, kind: str, profile: RoundProfile, neighbours: bool | None) -> Array:
        """The stack of one halo's "tau" or "kappa", over (estimator, radius)."""
        return respond(self[f"{kind}_response"], self.boost(neighbours), profile)

    def own(self, model: HaloModel) -> HaloModel:
        """The model with this sample's own halos, if it takes them from the catalog."""
        return model.with_shells(self._shells) if model.of_catalog else model

    @cached_property
    def _shells(self) -> tuple[Shell, ...]:
        return Histogram(*(self[f"halo_{name}"] for name in Histogram._fields)).shells()

    def signal(self, model: HaloModel, term: str = "own") -> Array:
        """The stack of a model's term "own" or "around", over (estimator, radius)."""
        fields = np.array([measured_field(name) for name in self.estimators])
        first, *others = (
            self.expected("tau", getattr(model, term)(name), model.neighbours)
            for name in dict.fromkeys(fields.tolist())
        )
        return np.where((fields == fields[0])[:, None], first, *others) if others else first

    def lensing(self, model: HaloModel) -> Array:
        """The false τ that both terms of a model's κ make, over (estimator, radius)."""
        own = self.expected("kappa", model.own("kappa"), model.neighbours)
        return own + self.expected("kappa", model.around("kappa"), False) if model.two_halo else own

    def redshift(self, model: HaloModel) -> float:
        """The mean redshift of this sample's model, or NaN if it has none."""
        return self.own(model).mean_redshift or math.nan

    def labelled(self, like: str, values: Array, name: str) -> xr.DataArray:
        """Values with the dimensions and coordinates of another variable."""
        array = self.result[self.prefix + like]
        if array.ndim > 1 and array.dims[0] != "estimator":
            array = array.transpose()
        array = array.copy(deep=False, data=values)
        array.name = name
        return array

    def _why_absent(self, name: str) -> str:
        if name == "neighbour_spectrum" and "tau_response" in self.result.variables:
            return (
                "This result does not hold its catalog's clustering, which --neighbours needs. "
                "Stack again with --neighbours."
            )
        if name.endswith("_response") and "tau_response_by_velocity" in self.result.variables:
            return (
                "The model of a kSZ profile needs the true velocities' rms. Give --velocity-rms, "
                "such as 300."
            )
        if name.endswith("_response") and "whitening" in self.result.variables:
            return (
                "This result holds no response to a halo, because its map had no beam. Stack "
                "again with --beam, as a FWHM in arcmin (0 for no beam) or a file."
            )
        version = self.result.attrs.get("daskscreen_version", "of an earlier release")
        return (
            f"This result, from daskscreen {version}, lacks `{name}`: results of the first release "
            "store neither their response nor the modes of their χ². Stack again, with --beam."
        )


@dataclass(frozen=True, eq=False)
class FitModel:
    """What is fitted: the `halo` model of amplitude 1, whose width or slope is the `shape`.

    With no free shape, that name is empty and the `bounds` are equal. `kappa_error` is the prior on
    κ's amplitude, from 0 (fixed) to infinity (free). ∫τ is taken `within` a radius in arcmin.
    The amplitude multiplies the two-halo term too, unless the fit `frees_two_halo`.
    """

    halo: HaloModel
    shape: str
    bounds: tuple[float, float]
    kappa_error: float
    within: float
    frees_two_halo: bool = False

    @cached_property
    def nodes(self) -> Array:
        count = {"width": NODES, "slope": SLOPE_NODES}.get(self.shape, 1)
        return np.log(np.geomspace(*self.bounds, count))

    def shapes(self, sample: StoredSample, field: str) -> list[HaloModel]:
        """A sample's model at each node. A width is that of one `field`."""
        halo, values = sample.own(self.halo), np.exp(self.nodes).tolist()
        if self.shape == "width":
            own = halo.own(field).width
            return [replace(halo, stretch=width / own) for width in values]
        return [replace(halo, slope=slope) for slope in values] if self.shape else [halo]

    def interpolated(self, values: Array) -> Callable[[Array], Array]:
        """A function of the shape's logarithm, which passes through `values` at the nodes."""
        if self.shape:
            return CubicSpline(self.nodes, values)
        return lambda shapes: values.repeat(len(shapes), axis=0)

    def integrals(self, sample: StoredSample, field: str) -> dict[str, Array]:
        """What an object's own halo holds `within` the radius, at each node."""
        shapes = self.shapes(sample, field)
        found = {"tau_integral": np.array([own.own(field).within(self.within) for own in shapes])}
        if field == "emission":
            found["y_integral"] = found["tau_integral"] / self.halo.per_y
        elif self.halo.has_distance and quantity_of(sample.result.attrs) == "temperature":
            found["gas_mass"] = np.array([own.gas_within(self.within) for own in shapes])
        return {name: values for name, values in found.items() if np.isfinite(values).all()}


def check_velocity_rms(rms: float | None, has_ksz: bool) -> None:
    refuse_if(rms and not has_ksz, "--velocity-rms acts only on ksz. Add that, or leave it out.")
    refuse_if((rms or 0) > FASTEST, f"--velocity-rms is {rms}. Give it in km/s, such as 300.")


def with_velocity_rms(result: xr.Dataset, rms: float | None) -> xr.Dataset:
    """A result whose kSZ model is for true velocities of this rms, in km/s."""
    if rms is None or "ksz" not in StoredSample(result).estimators:
        return result
    if "tau_response_by_velocity" in result:
        return result.assign(
            tau_response=rms * result["tau_response_by_velocity"], velocity_rms=rms
        )
    refuse_if(
        "velocity_rms" not in result,
        "This result does not hold the rms velocity of its model. Stack again for --velocity-rms.",
    )
    for prefix in ("", "split_") if "split_profile" in result else ("",):
        response, before = result[f"{prefix}tau_response"], result[f"{prefix}velocity_rms"]
        scaled = response.where(result["estimator"] != "ksz", response * rms / before)
        changed = {"tau_response": scaled, "velocity_rms": xr.full_like(before, rms)}
        result = result.assign({prefix + name: values for name, values in changed.items()})
    return result


def fit_result(result: xr.Dataset, model: FitModel) -> xr.Dataset:
    """The fit of each estimator, with those of a split's bins as `split_*`."""
    fit = _fit_sample(StoredSample(result), model)
    if "bin" in result.dims:
        samples = (StoredSample(result.isel(bin=n)) for n in range(result.sizes["bin"]))
        bins = xr.concat([_fit_sample(sample, model) for sample in samples], "bin", data_vars="all")
        fit = fit.merge(bins.rename({name: f"split_{name}" for name in bins}))
    labels = [name for name in ("estimator", "radius", "bin_low", "bin_high") if name in result]
    fit = fit.assign_coords({name: result[name].variable for name in labels})
    if "mean" in result["estimator"].values:
        name_integrals(fit, result.attrs, alone=result.sizes["estimator"] == 1)
    return fit.assign(unit=result["unit"].variable)


def name_integrals(fit: xr.Dataset, of_result: Mapping[Any, Any], alone: bool) -> None:
    """Say what `tau_integral` is for mean, whose model is the map's own profile and no τ."""
    held = SYMBOLS[quantity_of(of_result)]
    attrs = {"long_name": f"∫{held}" if alone else f"∫τ, or for mean ∫{held}"}
    attrs |= {"units": "uK arcmin2"} if alone and held == "T" else {}
    for name in (name for name in fit if "tau_integral" in str(name)):
        fit[name].attrs |= attrs


def profile_fits(sample: StoredSample, model: FitModel) -> list[ProfileFit]:
    """The fit of each of a sample's estimators. One that is `withheld` has no modes."""
    halo, whitening = sample.own(model.halo), sample.whitening
    lensing, around = sample.lensing(halo), sample.signal(halo, "around")
    fields = [measured_field(name) for name in sample.estimators]
    templates = {
        field: np.array([sample.signal(own) for own in model.shapes(sample, field)])
        for field in set(fields)
    }
    fits, bounds = [], (model.nodes[0], model.nodes[-1])
    for n, field in enumerate(fields):
        kept = np.nan_to_num(whitening[n]).any(axis=1)
        modes = Modes(whitening[n][kept], float(sample["n_samples"]))
        to_tau, to_kappa = (abs(sample[f"{kind}_response"][n]).max() for kind in ("tau", "kappa"))
        is_lensed = to_kappa > NO_LENSING * to_tau
        terms = {"kappa": Term(lensing[n], model.kappa_error if is_lensed else 0)}
        if model.frees_two_halo:
            terms["two_halo"] = Term(around[n], math.inf)
        signals = templates[field][:, n] + (0 if model.frees_two_halo else around[n])
        template = model.interpolated(np.nan_to_num(signals))
        fits.append(ProfileFit(modes, sample["profile"][n], template, bounds, terms))
    return fits


def _fit_sample(sample: StoredSample, model: FitModel) -> xr.Dataset:
    rows, fits = [], profile_fits(sample, model)
    around = sample.signal(sample.own(model.halo), "around")
    for n, (name, fit) in enumerate(zip(sample.estimators, fits, strict=True)):
        if not (withheld := str(sample["withheld"][n])) and fit.dof < 0:
            withheld = f"Too few modes ({len(fit.modes)}) for {fit.n_parameters} parameters."
        found, curves = (
            {},
            dict.fromkeys(CURVES[: 4 if model.halo.two_halo else 2], fit.profile * np.nan),
        )
        if not withheld:
            found = fitted_values(fit, model, model.integrals(sample, measured_field(name)))
            curves = fitted_curves(fit, around[n] if model.halo.two_halo else None)
        curves = {"profile": fit.profile, "error": sample["error"][n]} | curves
        row = fit_row(model, found | {"withheld": withheld})
        row = row.assign({key: ("radius", values) for key, values in curves.items()})
        rows.append(
            row.assign(mean_redshift=sample.redshift(model.halo))
            if model.halo.has_distance
            else row
        )
    table = xr.concat(rows, "estimator", data_vars="all")
    if "ksz" in sample.estimators and "velocity_rms" in sample.result:
        rms = np.where(np.array(sample.estimators) == "ksz", sample["velocity_rms"], np.nan)
        table["velocity_rms"] = "estimator", rms, {"units": "km / s"}
    return table


def fitted_curves(fit: ProfileFit, two_halo: Array | None) -> dict[str, Array]:
    """The best fit and its terms, by their names in CURVES. Any `two_halo` term has amplitude 1."""
    terms = fit.fitted_terms
    curves = [fit.best_fit, terms["kappa"]]
    if two_halo is not None:
        around = terms.get("two_halo", fit.scan.amplitude[fit.best] * two_halo)
        curves += [fit.best_fit - terms["kappa"] - around, around]
    return dict(zip(CURVES, curves, strict=False))


def fitted_values(fit: ProfileFit, model: FitModel, integrals: dict[str, Array]) -> dict[str, Any]:
    """The parameters with their intervals and limits, and those of the `integrals` at each node."""
    scan, (chi2, pte), covariance = fit.scan, fit.goodness(), fit.covariance()
    levels = 1, fit.sigmas_68
    found: dict[str, Any] = {"chi2": chi2, "dof": fit.dof, "pte": pte}
    found |= {"fit_significance": fit.significance}
    factors = {"amplitude": np.ones(len(scan.shape))}
    factors |= {name: model.interpolated(own)(scan.shape) for name, own in integrals.items()}
    for name, factor in factors.items():
        ranges = (fit.interval(factor, sigmas) for sigmas in levels)
        found |= estimate(name, (factor * scan.amplitude)[fit.best], *ranges)
        found[_limit_name(name)] = fit.upper_limit(factor)
    if model.shape:
        shapes = (np.exp(fit.shape_interval(sigmas)) for sigmas in levels)
        found |= estimate(model.shape, math.exp(scan.shape[fit.best]), *shapes)
        found["correlation"] = correlation(covariance)[0, 1]
        ends = np.array(fit.shape_interval(SCAN_SIGMAS))
        ends = np.where(np.isnan(ends), fit.bounds, ends)
        shown = fit.at(np.linspace(ends[0], ends[1], STEPS))
        found |= {"scan_shape": np.exp(shown.shape), "scan_amplitude": shown.amplitude}
        found |= {"scan_error": shown.error, "scan_delta_chi2": shown.chi2 - scan.chi2[fit.best]}
    for n, name in enumerate(fit.free_terms, 1 + fit.has_shape):
        found[f"{name}_amplitude"] = fit.term_amplitudes[name]
        found[f"{name}_amplitude_error"] = math.sqrt(covariance[n, n])
    return found


def estimate(name: str, best: float, one_sigma: Any, interval: Any) -> dict[str, float]:
    """A parameter's value, its error from the range where Δχ² < 1, and its 68% interval."""
    low, high = interval
    error = math.inf if math.isnan(high - low) else (one_sigma[1] - one_sigma[0]) / 2
    return {name: best, f"{name}_error": error, f"{name}_low": low, f"{name}_high": high}


def _limit_name(name: str) -> str:
    return "upper_limit_95" if name == "amplitude" else f"{name}_upper_limit_95"


def fit_row(model: FitModel, found: dict[str, Any]) -> xr.Dataset:
    """Every variable that this model has, with NaN for what was not found."""
    units = {"amplitude": "", "tau_integral": "arcmin2"}
    units |= {"gas_mass": "solMass"} if model.halo.has_distance else {}
    units |= {"y_integral": "arcmin2"} if math.isfinite(model.halo.per_y) else {}
    names = {_limit_name(name): unit for name, unit in units.items()}
    units |= {model.shape: "arcmin" if model.shape == "width" else ""} if model.shape else {}
    names = {name + end: unit for name, unit in units.items() for end in ENDINGS} | names
    others = ["correlation"] if model.shape else []
    others += ["kappa_amplitude", "kappa_amplitude_error"] if model.kappa_error else []
    others += ["two_halo_amplitude", "two_halo_amplitude_error"] if model.frees_two_halo else []
    names |= dict.fromkeys([*others, "fit_significance", "chi2", "dof", "pte"], "")
    row: dict[str, Any] = {
        name: ((), float(found.get(name, math.nan)), {"units": unit} if unit else {})
        for name, unit in names.items()
    }
    for name in ("shape", "amplitude", "error", "delta_chi2") if model.shape else ():
        row[f"scan_{name}"] = "step", found.get(f"scan_{name}", np.full(STEPS, math.nan))
    return xr.Dataset(row | {"withheld": found["withheld"]})
