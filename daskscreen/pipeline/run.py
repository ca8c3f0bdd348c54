"""One stack's pass over the catalog, for each Stokes component."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import dask.dataframe as dd
import numpy as np

from daskscreen.errors import check_limit, refuse_if, warn
from daskscreen.io.fields import blocks
from daskscreen.io.layout import CHUNK
from daskscreen.options import flag
from daskscreen.options.measurement import CovarianceOptions, FitOptions, StackOptions
from daskscreen.physics.estimators import ESTIMATORS, Reduction, with_needs
from daskscreen.physics.regions import Cells
from daskscreen.pipeline import nulls
from daskscreen.pipeline.condensed import Condensed, Condenser
from daskscreen.pipeline.legs import Legs
from daskscreen.pipeline.linear import Terms
from daskscreen.pipeline.method import Method
from daskscreen.pipeline.photometer import Photometer
from daskscreen.pipeline.reduction import Summer, Tally, Variant, reduce_catalog
from daskscreen.pipeline.selection import Selection
from daskscreen.pipeline.tiles import Objects
from daskscreen.pipeline.workspace import Workspace

# The points at which the variance of T_L over the map is measured.
LATTICE_POINTS = 100_000

# The numbers of the samples that make up one profile.
Samples = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """A stack's settings. Its samples are the bins of a split, or one, and then the null tests."""

    method: Method
    selection: Selection
    stack: StackOptions
    errors: CovarianceOptions
    fit: FitOptions

    @classmethod
    def of(cls, method: Method, options: Mapping[str, Any]) -> Self:
        stack = StackOptions.pick(options)
        velocity = stack.velocity if "ksz" in method.estimators else None
        bins = tuple(map(float, stack.bins or ()))
        selection = Selection(method.grid, options.get("weight"), velocity, stack.split_by, bins)
        plan = cls(
            method, selection, stack, CovarianceOptions.pick(options), FitOptions.pick(options)
        )
        plan._check()
        plan._note_idle_options()
        return plan

    @property
    def reduction(self) -> Reduction:
        return Reduction(self.method.estimators, self.stack.balance)

    @property
    def bin_count(self) -> int:
        return max(len(self.selection.bins) - 1, 1)

    @property
    def profiles(self) -> list[Samples]:
        """The whole catalog, then each bin of a split, then each null test."""
        every = range(self.bin_count + len(self.stack.null))
        alone = every if self.stack.split_by else every[1:]
        return [tuple(range(self.bin_count)), *((sample,) for sample in alone)]

    @property
    def null_shift(self) -> float:
        return self.stack.null_shift or 5 * self.method.radii[-1]

    def variants(self) -> list[Variant]:
        moves: dict[str, Any] = {
            "shifted": partial(nulls.shifted, grid=self.method.grid, arcmin=self.null_shift),
            "shuffled": nulls.shuffled,
        }
        return [
            partial(moves[name], seed=self.errors.seed, sample=self.bin_count + number)
            for number, name in enumerate(self.stack.null)
        ]

    def _note_idle_options(self) -> None:
        owners = {"n_regions": "jackknife", "n_resamples": "bootstrap", "n_sims": "simulations"}
        for name in self.errors.changed():
            if owners.get(name, self.errors.covariance) != self.errors.covariance:
                warn(f"{flag(name)} acts only with --covariance {owners[name]}.")
        if self.stack.null_shift and "shifted" not in self.stack.null:
            warn("--null-shift acts only with --null shifted.")

    def _check(self) -> None:
        method, stack, errors, bins = self.method, self.stack, self.errors, self.selection.bins
        method.check_radii()
        check_limit("split bins", len(bins) - 1, "--bins")
        check_limit("realisations", errors.n_sims, "--n-sims")
        check_limit("realisations", errors.n_resamples, "--n-resamples")
        refuse_if(
            bool(stack.split_by) != bool(bins) or len(bins) == 1 or (np.diff(bins) <= 0).any(),
            "--split-by needs --bins, two or more rising edges, and --bins needs --split-by.",
        )
        for name in method.estimators:
            refuse_if(
                ESTIMATORS[name].needs_threshold and not stack.threshold,
                f"{name} diverges where T_L = 0. Give --threshold, such as 20 µK.",
            )
        refuse_if(
            method.unfiltered and (stack.balance or stack.threshold or self.fit.fit),
            "--balance, --threshold and --fit concern T_L and τ, which mean and ksz do not use. "
            "Stack those two in a run of their own.",
        )
        refuse_if(
            method.unfiltered and len(method.stokes) > 1,
            "Averaging Q with U has no meaning for mean and ksz. Give --stokes Q, then U.",
        )
        refuse_if(
            "shuffled" in stack.null and "ksz" not in method.estimators,
            "--null shuffled deals out the velocities, which only ksz uses. Add --estimator ksz, "
            "or use --null shifted.",
        )
        refuse_if(
            self.fit.fit and method.beam is None,
            "--fit needs the map's beam, and it has none. Give --beam, as a FWHM in arcmin (0 for "
            "no beam) or a file.",
        )
        refuse_if(
            self.fit.changed() and not self.fit.fit, "The model's options act only with --fit."
        )
        refuse_if(
            (errors.mode_cut or 0) >= 1,
            "--mode-cut is a share of the largest eigenvalue. Give a number below 1.",
        )


@dataclass(frozen=True, eq=False)
class Component:
    """One Stokes component's legs, and what the pass over the catalog left."""

    legs: Legs
    summer: Summer
    tally: Tally
    space: Workspace

    @classmethod
    def reduce(cls, space: Workspace, plan: Plan, legs: Legs, frame: dd.DataFrame) -> Self:
        method, covariance = plan.method, plan.errors.covariance
        photometer = legs.photometer(method)
        fields = {name: method.field_of(name) for name in with_needs(method.estimators)}
        variance = np.nan
        if any(ESTIMATORS[name].uses_variance for name in fields):
            variance = _large_variance(space, photometer)
        condenser = None
        if covariance in ("simulations", "analytic") or plan.stack.image:
            condenser = Condenser(Path(space.folder or ""), method.grid, photometer.smoothness)
        summer = Summer(
            photometer,
            fields,
            samples=plan.bin_count + len(plan.stack.null),
            groupings=("cell", "random") if covariance == "bootstrap" else ("cell",),
            threshold=plan.stack.threshold,
            variance=variance,
            condenser=condenser,
        )
        return cls(
            legs, summer, reduce_catalog(frame, plan.selection, summer, plan.variants()), space
        )

    @cached_property
    def objects(self) -> Condensed:
        """The used objects, with their whole weights."""
        assert self.summer.condenser is not None
        return self.summer.condenser.merge(self.tally.pieces)

    @cached_property
    def resummer(self) -> Summer:
        """Sums those objects again."""
        photometer = replace(self.summer.photometer, weights=(), zone=None)
        return replace(self.summer, photometer=photometer, groupings=("whole",), condenser=None)

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.space, self.resummer, self.objects)


def cells_of(components: list[Component], grouping: str, samples: Samples) -> Cells | None:
    """The sums of all components, with each object counted once."""
    found = [some.tally.of(grouping, samples) for some in components]
    if not (parts := [cells for cells in found if cells is not None]):
        return None
    return Cells.merged([parts[0], *(replace(c, counts=0 * c.counts) for c in parts[1:])])


def _large_variance(space: Workspace, photometer: Photometer) -> float:
    """The weighted mean of T_L² over the footprint, whatever the catalog."""
    summer = Summer(photometer, {"ti": "large"})
    bands = blocks(photometer.grid.shape[0], CHUNK)
    cells = Tally.merged(space.map(partial(_lattice_sums, summer), bands)).of("whole", [0])
    if cells is None:
        return np.nan
    _, _, square, weight, _ = cells.sums.sum(axis=(0, 1, 2))
    return float(square / weight)


def _lattice_sums(summer: Summer, rows: slice) -> Tally:
    grid = summer.photometer.grid
    step = max(int(np.sqrt(grid.size / LATTICE_POINTS)), 1)
    first = -(-rows.start // step) * step
    y, x = np.mgrid[first : rows.stop : step, 0 : grid.shape[1] : step].reshape(2, -1)
    return summer.objects(Objects.plain(y + 0.0, x + 0.0)._replace(weight=grid.areas()[y]))
