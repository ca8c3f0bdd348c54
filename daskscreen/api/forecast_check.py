"""A TI forecast by the paper's route: stack on simulations of one patch, and rescale."""

import math

import numpy as np

from daskscreen.api.maps import open_map
from daskscreen.api.simulate import simulate
from daskscreen.api.stack import stack
from daskscreen.errors import InputError
from daskscreen.options.theory import ForecastOptions, SurveyOptions
from daskscreen.physics.filters import CUTS
from daskscreen.physics.margins import Margins
from daskscreen.physics.response import StackModel
from daskscreen.physics.statistics import SPARE_SAMPLES, Modes
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.footprint import trace_footprint
from daskscreen.storage.layout import grid_of
from daskscreen.storage.locations import PathLike
from daskscreen.tasks import Workspace, open_scratch


def check_cell(settings: ForecastOptions, sources: SurveyOptions, cells: int) -> None:
    if cells > 1 or "ti" not in settings.estimator or sources.galaxy_spectrum is not None:
        raise InputError(
            "--simulate checks ti for one experiment and one built-in sample. Give one "
            "--experiment and one --sample, keep ti, and leave out --galaxy-spectrum."
        )
    if settings.n_sims < (fewest := 9 + SPARE_SAMPLES):
        raise InputError(
            f"--n-sims {settings.n_sims} is too few for nine rings. Give {fewest} or more."
        )


def simulated_snr(
    model: StackModel,
    tau: Array,
    area: float,
    sample: str,
    density: float,
    settings: ForecastOptions,
    scratch: PathLike | None,
) -> dict[str, float]:
    """The SNR with clustering over `area` sr, and its sampling error. `density` is per arcmin²."""
    filters = model.filters
    cuts = {"filters": filters.name} | {cut: getattr(filters, cut) for cut in CUTS}
    with open_scratch(scratch) as kept, kept.temporary() as work:
        folder = work.prefix
        halos = {"sample": sample, "density": density, "clustered": True, "tau_peak": 0}
        simulate(folder, seed=settings.seed, **halos)
        sky = open_map(folder / "map.fits", beam=model.sky.beam)
        grid = grid_of(sky)
        margins = Margins.suiting(filters, grid.pixel / ARCMIN)
        errors = {"covariance": "simulations", "n_sims": settings.n_sims, "seed": settings.seed}
        options = cuts | errors | {"estimator": "ti", "spectrum": model.sky.observed}
        result = stack(sky, folder / "catalog.parquet", scratch=folder / "scratch", **options)
    weight = trace_footprint(Workspace(), grid, np.zeros(grid.shape), margins).weight[:, :]
    patch = (weight.sum(axis=1) @ grid.areas()) ** 2 / ((weight**2).sum(axis=1) @ grid.areas())
    covariance = result["covariance"].values[0] * patch / area
    modes = Modes.of(covariance, settings.n_sims, settings.mode_cut)
    snr = math.sqrt(modes.test(model.filtered_profile(tau))[0])
    # An inverse sample variance scatters by √(2/(n − p − 4)), and its root by half of that.
    error = snr / math.sqrt(2 * (settings.n_sims - len(modes) - 4))
    return {"snr_simulated": snr, "snr_simulated_error": error}
