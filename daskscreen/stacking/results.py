"""A stack's result as an xarray Dataset."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from daskscreen.errors import InputError, log
from daskscreen.objects.selection import Sample, count_pixel
from daskscreen.objects.tiles import Status
from daskscreen.physics.filters import pixel_window
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.units import Array
from daskscreen.settings import StackSettings
from daskscreen.sky.checks import report
from daskscreen.sky.sources import listed_sources
from daskscreen.stacking.band_powers import band_powers
from daskscreen.stacking.catalog_pass import Stack
from daskscreen.stacking.checks import StackChecks, check_neighbours
from daskscreen.stacking.covariance import Errors, covariance_method
from daskscreen.stacking.image import stacked_images
from daskscreen.stacking.joint import joint_results
from daskscreen.stacking.model import Halo, Response, noise_in_large_leg
from daskscreen.stacking.neighbours import neighbour_spectra
from daskscreen.stacking.summary import summary


def stack_result(stack: Stack, samples: list[Sample], halo: Halo | None) -> xr.Dataset:
    """The profiles of all the samples, the first of which is the whole catalog."""
    settings, counts = stack.settings, stack.passes[0].sums.counts
    nodes = {sample: own for sample in samples if (own := stack.nodes(sample))}
    if (whole := nodes.get(samples[0])) is None:
        reasons = ", ".join(f"{n:,} {s.name}" for s, n in zip(Status, counts, strict=True) if n)
        raise InputError(
            f"No object can be used: {reasons}. Objects need observed, unmasked sky around them; "
            "see --edge-margin and --hole-margin."
        )
    real = [sample for sample in samples if sample.role != "null"]
    groups = [{sample: nodes[sample] for sample in real if sample in nodes}]
    groups += [{sample: own} for sample, own in nodes.items() if sample not in real]
    joints = list(map(covariance_method(stack, groups), groups))
    errors = dict.fromkeys(samples, Errors(None, reason="There are no objects."))
    for group, joint in zip(groups, joints, strict=True):
        errors.update(zip(group, joint.errors, strict=True))

    models = _Models(stack, real, whole, halo)
    summaries = {
        sample: summary(settings, sample, nodes.get(sample), errors[sample], models.of(sample))
        for sample in samples
    }
    for sample in samples:
        for name in ("numerator", "denominator"):
            summaries[sample][name].values *= stack.passes[0].units[sample.labels[0]]
    for sample, boost in models.boosts.items():
        summaries[sample]["neighbour_spectrum"] = "ell", boost.astype(np.float32)
    result = _assembled(
        settings, summaries, counts, stack.maps.first.header.attrs.get("unit", "uK")
    )
    checks = list(StackChecks(stack, whole, summaries[samples[0]]))
    if halo is not None:
        checks.append(check_neighbours(result["neighbour_boost"].max().item(), settings.neighbours))
    parts = [
        result.assign(object_density=whole.density(settings.legs.grid)),
        joint_results(stack, real, groups[0], joints[0], models.response),
        report(checks),
        listed_sources(stack.maps.first.header),
        models.band_powers(),
    ]
    if settings.image:
        parts.append(stacked_images(stack, samples[0], whole.total))  # type: ignore[arg-type]
    result = xr.merge(parts)
    return (
        result.assign_coords(ell=np.arange(result.sizes["ell"])) if "ell" in result.dims else result
    )


@dataclass(frozen=True, eq=False)
class _Models:
    """What is expected of each sample: its response to any halo, and the profile of this one."""

    stack: Stack
    real: list[Sample]
    whole: Nodes
    halo: Halo | None

    @cached_property
    def response(self) -> Response:
        stack = self.stack
        response = Response.of(
            stack.settings, stack.passes[0].stacker.apertures.rules, stack.maps.pairs(), self.whole
        )
        filtered = stack.settings.legs.has_legs
        if (
            self.halo
            and filtered
            and (share := noise_in_large_leg(stack.maps.large, self.whole)) > 0.02
        ):
            log.info(f"The model allows for noise in T_L, with {share:.0%} of the CMB's variance.")
        return response.times(self._window(response.lmax))

    @cached_property
    def boosts(self) -> dict[Sample, Array]:
        """Each real sample's 1 + n̄·C_ℓ, which takes another pass over the catalog."""
        if self.halo is None and not self.stack.settings.neighbours:
            return {}
        return neighbour_spectra(self.stack, self.real, self.response.lmax)

    def of(self, sample: Sample) -> dict[str, Array]:
        """Arrays over (channel, radius, …), before each estimator's own factor."""
        response, found = self.response, {}
        if sample in self.real and np.isfinite(response.tau[0]).all():
            found["tau_response"] = response.tau.astype(np.float32)
            found["kappa_response"] = (response.kappa_small + response.kappa_large).astype(
                np.float32
            )
        if self.halo is None:
            return found
        # A null test's positions hold no halo, so it has no lensing to subtract, and no neighbours.
        halo = self.halo if sample in self.real else Halo(self.halo.tau, 0 * self.halo.kappa)
        alone = response.expected(halo)
        clustered = (
            response.times(self.boosts[sample]).expected(halo) if sample in self.real else alone
        )
        found |= clustered if self.stack.settings.neighbours else alone
        return found | {"alone": alone["model"], "clustered": clustered["model"]}

    def band_powers(self) -> xr.Dataset:
        """Those of a hardened stack, and the filter through which its profile holds τ."""
        stack, sample, lmax = self.stack, self.real[0], self.response.lmax
        filters = stack.maps.first.legs
        if filters is None or filters.tau_filter is None:
            return xr.Dataset()
        tau = None if self.halo is None else self.halo.tau[: lmax + 1]
        if tau is not None and stack.settings.neighbours:
            tau = tau * self.boosts[sample]
        tau_filter = np.pad(filters.tau_filter, (0, lmax + 1 - len(filters.tau_filter)))
        powers = band_powers(stack, sample, self.whole, self._window(lmax), tau)
        return powers.assign(tau_filter=("ell", tau_filter))

    def _window(self, lmax: int) -> Array:
        """A count map's pixels smooth the halo."""
        return pixel_window(lmax, self._pixel) if self._pixel else np.ones(lmax + 1)

    @cached_property
    def _pixel(self) -> float:
        return 0 if self.stack.settings.legs.beam is None else count_pixel(self.stack.catalog)


def _only_with_velocities(settings: StackSettings, null: xr.Dataset) -> xr.Dataset:
    """Shuffled velocities leave the other estimators' signal in place, and so test nothing."""
    moving = [channel.estimator.tracer == "velocity" for channel in settings.ratio.reported]
    numbers = [key for key in null if "estimator" in null[key].dims and key != "withheld"]
    return null.assign(null[numbers].where(xr.DataArray(moving, dims="estimator")))


def _assembled(
    settings: StackSettings, summaries: dict[Sample, xr.Dataset], counts: Array, unit: str
) -> xr.Dataset:
    """The whole catalog's summary, with the bins' as `split_*` and the null tests' as `null_*`."""
    result, channels = next(iter(summaries.values())), settings.ratio.reported
    for prefix, role in (("split", "bin"), ("null", "null")):
        if parts := [
            _only_with_velocities(settings, summary) if sample.name == "shuffled" else summary
            for sample, summary in summaries.items()
            if sample.role == role
        ]:
            joined = xr.concat(parts, role, data_vars="all")
            result = result.merge(joined.rename({name: f"{prefix}_{name}" for name in joined}))
    if nulls := [sample.name for sample in summaries if sample.role == "null"]:
        result = result.assign_coords(null=nulls)

    area = f"{unit} arcmin2".strip() if settings.apertures.kind == "cap" else unit
    radii, arcmin = np.array(settings.apertures.radii), {"units": "arcmin"}
    reasons = [s for s in Status if s != Status.used and (s != Status.clipped or settings.clip)]
    result = result.assign(
        n_input=counts.sum(),
        n_dropped=("reason", counts[reasons]),
        unit=("estimator", ["" if channel.estimator.filtered else area for channel in channels]),
    )
    return result.assign_coords(
        estimator=[channel.name for channel in channels],
        reason=[status.name for status in reasons],
        radius=("radius", radii, arcmin),
        radius_2=("radius_2", radii, arcmin),
    )
