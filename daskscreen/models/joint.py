"""The joint fit of stored results: which profiles enter, what they share, and what comes out."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from daskscreen.errors import InputError, refuse_if
from daskscreen.models.fits import (
    FitModel,
    StoredSample,
    estimate,
    fit_row,
    fitted_curves,
    fitted_values,
    name_integrals,
    profile_fits,
)
from daskscreen.physics.estimators import is_filtered, measured_by
from daskscreen.physics.fitting import ProfileFit
from daskscreen.physics.grid import unit_vectors
from daskscreen.physics.halo_model import measured_field
from daskscreen.physics.joint import JointFit, Part, SharedSky
from daskscreen.physics.units import Array, quantity_of

# The share of a sample's objects that counts as none: those of a bin with no fit, or on a border.
FEW = 0.01


@dataclass(frozen=True, eq=False)
class StoredPart:
    """The estimator number `n` of a sample, in the result that is called `source`."""

    source: str
    sample: StoredSample
    n: int
    model: FitModel
    fit: ProfileFit

    @property
    def estimator(self) -> str:
        return self.sample.estimators[self.n]

    @property
    def probe(self) -> str:
        return "screening" if is_filtered(self.estimator) else self.estimator

    @property
    def entry_sample(self) -> str:
        """The sample's name among the entries of the joint covariance."""
        if not self.sample.prefix:
            return "all"
        result = self.sample.result
        return f"bin {list(result.attrs['bins']).index(result['bin_low'].item())}"

    @property
    def label(self) -> str:
        """What tells it from other parts, but for its estimator."""
        own, words = self.sample.result, [self.source]
        if self.sample.prefix:
            words.append(f"{own['bin_low']:g} ≤ {own.attrs['split_by']} < {own['bin_high']:g}")
        return ", ".join(filter(None, words))

    @property
    def count(self) -> float:
        """The number of objects. A published profile names none, and counts as one."""
        return float(self.sample["n_used"]) if "n_used" in self.sample.result else 1.0

    @property
    def withheld(self) -> str:
        return str(self.sample["withheld"][self.n])


def fit_jointly(named: Sequence[tuple[str, xr.Dataset, FitModel]]) -> tuple[xr.Dataset, list[str]]:
    """One fit of some results, each with its name and its model, and the doubts about it."""
    stacks: dict[Any, list[StoredPart]] = {}
    for source, result, model in named:
        stacks.setdefault(_identity(result), []).extend(_parts(source, result, model))
    doubts: list[str] = []
    kept = [own for parts in stacks.values() if (own := _counted_once(parts, doubts))]
    if not (parts := [part for own in kept for part in own]):
        raise InputError(f"Nothing here can be fitted. {next(iter(stacks.values()))[0].withheld}")
    doubts += _check_independent([own[0] for own in kept])
    kinds = {(measured_field(p.estimator), quantity_of(p.sample.result.attrs)) for p in parts}
    refuse_if(
        len(kinds) > 1 and parts[0].model.halo.tau is not None,
        "A Gaussian or a table cannot be the model both of τ and of a map's emission, nor of maps "
        "in different units. Give --halo or --hod, or choose with --estimator.",
    )
    joint = JointFit([_shared_sky(own) for own in kept])
    refuse_if(
        joint.fit.dof < 0,
        f"Too few modes ({len(joint.fit.modes)}) for {joint.fit.n_parameters} parameters.",
    )
    found = fitted_values(joint.fit, parts[0].model, _integrals(parts))
    found |= dict(zip(("chi2", "dof", "pte"), joint.goodness(), strict=True))
    fit = fit_row(parts[0].model, found | {"withheld": ""}).assign(_velocity_bias(joint))
    fit = fit.merge(
        xr.concat(list(_rows(parts, joint)), "part", data_vars="all", coords="all", join="outer")
    )
    if all(part.probe == "mean" for part in parts):
        name_integrals(fit, parts[0].sample.result.attrs, alone=True)
    return fit, list(dict.fromkeys(doubts))


def _identity(result: xr.Dataset) -> Any:
    """What is the same in all the selections from one stack, and in no other."""
    values = result.get("joint_profile", result["profile"]).values
    return values.tobytes(), result.attrs["covariance"], result["n_samples"].item()


def _parts(source: str, result: xr.Dataset, model: FitModel) -> Iterator[StoredPart]:
    """Every profile of a result. A selection of its bins leaves out the whole catalog."""
    count = result.sizes.get("bin", 0)
    samples = [result.isel(bin=n) for n in range(count)]
    if count in (0, len(result.attrs.get("bins") or ()) - 1):
        samples.append(result)
    for sample in map(StoredSample, samples):
        for n, fit in enumerate(profile_fits(sample, model)):
            yield StoredPart(source, sample, n, model, fit)


def _counted_once(parts: list[StoredPart], doubts: list[str]) -> list[StoredPart]:
    """Of one stack, each estimator's bins if they hold all its objects, or else the whole."""
    kept = []
    for name in dict.fromkeys(part.estimator for part in parts):
        own = {part.entry_sample: part for part in parts[::-1] if part.estimator == name}
        whole, bins = own.pop("all", None), [*own.values()][::-1]
        usable, lost = (
            [p for p in bins if bool(p.withheld) == is_lost] for is_lost in (False, True)
        )
        lost = [part for part in lost if part.count]
        if whole and not whole.withheld and sum(p.count for p in usable) < (1 - FEW) * whole.count:
            kept.append(whole)
            doubts += [f"Some bins have no fit, so {name} is fitted as a whole."] * bool(lost)
            continue
        kept += usable
        for part in lost or ([whole] if whole and not usable else []):
            doubts.append(f"{name} {part.label}".strip() + f" is left out. {part.withheld}")
    return kept


def _check_independent(firsts: list[StoredPart]) -> Iterator[str]:
    """Refuse stacks that share sky. Of a published profile, that can only be doubted."""
    for pair in itertools.combinations(firsts, 2):
        results, both = [part.sample.result for part in pair], " and ".join(p.source for p in pair)
        if any(own.attrs["covariance"] == "published" for own in results):
            yield (
                f"A published profile does not say where its objects are, so {both} are taken as "
                "independent. If they share sky, the errors may be too small: fit them apart."
            )
            continue
        refuse_if(
            any("coverage" not in own for own in results),
            f"{both} may share sky, for a result of an earlier release does not say where its "
            "objects are. Stack it again.",
        )
        first, second = (own["coverage"].values for own in results)
        share = max(_overlap(first, second), _overlap(second, first))
        refuse_if(
            share > FEW,
            f"{both} share sky ({share:.0%} of one's objects), and their correlation is not known. "
            "Stack them in one run, with --split-by or as --estimator ti,ksz; or fit them apart.",
        )


def _overlap(own: Array, other: Array) -> float:
    """The share of one coverage's objects that are on the nodes of another."""
    own, other = (nodes[nodes[:, 3] > 0].T for nodes in (own, other))
    distances, _ = KDTree(unit_vectors(*other[:2])).query(unit_vectors(*own[:2]))
    reach = math.radians(max(own[2, 0], other[2, 0])) / math.sqrt(2)
    return float(own[3] @ (distances < reach) / own[3].sum())


def _shared_sky(parts: list[StoredPart]) -> SharedSky:
    result, own = parts[0].sample.result, [Part(p.fit, p.estimator, p.probe) for p in parts]
    if len(parts) == 1:
        covariance = parts[0].sample["covariance"][parts[0].n]
        return SharedSky(own, covariance, own[0].fit.modes.n_samples)
    labels = [
        result.get(f"entry_{name}", xr.DataArray("")) for name in ("map", "sample", "estimator")
    ]
    entries = np.concatenate(
        [
            np.flatnonzero(
                (labels[0] == "map") & (labels[1] == p.entry_sample) & (labels[2] == p.estimator)
            )
            for p in parts
        ]
    )
    covariance = np.full(1, np.nan)
    if "joint_covariance" in result and len(entries) == sum(len(p.fit.profile) for p in parts):
        covariance = result["joint_covariance"].isel(entry=entries, entry_2=entries).values
    refuse_if(
        not np.isfinite(covariance).all(),
        "This result does not hold the covariance between its estimators and bins, which --joint "
        "needs. Give the whole of what stack returns, with errors for the whole catalog.",
    )
    return SharedSky(own, covariance, result["n_samples"].item())


def _integrals(parts: list[StoredPart]) -> dict[str, Array]:
    """What the model holds at each node, as a mean over the parts' objects."""
    found: dict[str, list[tuple[Array, float]]] = {}
    has_tau = any(part.probe != "mean" for part in parts)
    for part in parts:
        own = part.model.integrals(part.sample, measured_field(part.estimator))
        for name in own.keys() - ({"tau_integral"} if has_tau and part.probe == "mean" else set()):
            found.setdefault(name, []).append((own[name], part.count))
    return {
        name: np.average([values for values, _ in own], 0, [count for _, count in own])
        for name, own in found.items()
    }


def _velocity_bias(joint: JointFit) -> dict[str, float]:
    """The amplitude of kSZ over that of screening: the true velocities over the assumed ones."""
    if (ratio := joint.ratio("ksz", "screening")) is None:
        return {}
    ksz, screening = ratio.amplitudes
    ranges = (ratio.interval(sigmas) for sigmas in (1, ratio.fit.sigmas_68))
    found = estimate("velocity_bias", ksz / screening, *ranges)
    found |= {"ksz_amplitude": ksz, "screening_amplitude": screening}
    return found | {"velocity_bias_pte": ratio.pte_of_one}


def _rows(parts: list[StoredPart], joint: JointFit) -> Iterator[xr.Dataset]:
    """Each part's data and its share of the model. Their apertures may differ, so are numbered."""
    arounds = [p.sample.signal(p.sample.own(p.model.halo), "around")[p.n] for p in parts]
    curves = fitted_curves(
        joint.fit, np.concatenate(arounds) if parts[0].model.halo.two_halo else None
    )
    split = {name: joint.by_part(values) for name, values in curves.items()}
    for number, (part, (chi2, pte)) in enumerate(zip(parts, joint.misfits, strict=True)):
        sample, result, alone = part.sample, part.sample.result, part.fit
        own = {name: values[number] for name, values in split.items()}
        own |= {"profile": alone.profile, "error": sample["error"][part.n]}
        row: dict[str, Any] = {name: ("aperture", values) for name, values in own.items()}
        row |= {"part_chi2": chi2, "part_modes": len(alone.modes), "part_pte": pte}
        at_shape = joint.alone[number]
        row |= {"part_amplitude": at_shape.amplitude[0], "part_amplitude_error": at_shape.error[0]}
        row |= {
            "unit": result["unit"].values[part.n],
            "mean_redshift": sample.redshift(part.model.halo),
        }
        if any(some.probe == "ksz" for some in parts):
            is_known = part.probe == "ksz" and "velocity_rms" in result
            row["velocity_rms"] = float(sample["velocity_rms"]) if is_known else math.nan
        labels = {"estimator": part.estimator, "probe": part.probe, "sample": part.label}
        labels["quantity"] = measured_by(part.estimator, result.attrs)
        radii = "aperture", result["radius"].values, {"units": "arcmin"}
        yield xr.Dataset(row, labels | {"radius": radii, "aperture": range(len(alone.profile))})
